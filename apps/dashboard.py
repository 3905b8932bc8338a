"""panel serve apps/dashboard.py --address 127.0.0.1 --allow-websocket-origin 127.0.0.1:5006"""

import fpexplorer as fp

fp.explore().servable()
