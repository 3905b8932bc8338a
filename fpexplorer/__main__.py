import sys

from fpexplorer.cli import main

sys.exit(main())
