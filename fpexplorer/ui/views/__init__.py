"""The dashboard's tabs of plots, one file each. To add one, subclass View and list it in TABS."""

from fpexplorer.ui.views.density import DensityView
from fpexplorer.ui.views.integrals import IntegralsView
from fpexplorer.ui.views.live import LiveView
from fpexplorer.ui.views.method import MethodView
from fpexplorer.ui.views.sliders import SlidersView
from fpexplorer.ui.views.time import TimeView
from fpexplorer.ui.views.view import View

TABS: dict[str, type[View]] = {
    "Live": LiveView,
    "Density": DensityView,
    "Time": TimeView,
    "Integrals": IntegralsView,
    "Method": MethodView,
    "Sliders": SlidersView,
}
