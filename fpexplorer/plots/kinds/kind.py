"""The register of figures."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from fpexplorer.plots.figure import Figure, PlotAxis
from fpexplorer.plots.scene import Scene
from fpexplorer.problem import Equation


def loses_paths(equation: Equation) -> bool:
    return equation.absorbs and not equation.domain.resets


@dataclass(frozen=True)
class Need:
    """Something that a figure needs of the problem."""

    holds: Callable[[Equation], bool]
    words: str


ANY = Need(lambda equation: True, "")
PLANE = Need(lambda equation: equation.dimension > 1, "two variables")
EVOLUTION = Need(lambda equation: equation.t_end is not None, "an evolution, which has t_end")
MAP = Need(lambda equation: equation.dimension > 1 or equation.t_end is not None, "two variables, or an evolution")
ABSORPTION = Need(
    lambda equation: equation.absorbs and (equation.initial is not None or equation.domain.resets),
    "an absorbing wall or a stop condition, and a start",
)


@dataclass(frozen=True)
class Kind:
    """A `timed` figure changes with the time of the process, and a `slow` one may take seconds to draw."""

    title: str
    draw: Callable[[Scene], Figure]
    need: Need
    timed: bool
    slow: bool
    log: str  # the axis that is always logarithmic, if any: "across" or "up"

    def blank(self, note: str) -> Figure:
        """Empty axes of the right kind, since a plot cannot change the scale that it was made with."""
        axes = {self.log: PlotAxis(limits=(1, 10), log=True)} if self.log else {}
        return Figure(self.title, axes.get("across", PlotAxis()), axes.get("up", PlotAxis()), note=note)

    @property
    def explanation(self) -> str:
        """The first paragraph of the drawing function's docstring, which is written for whoever sees the figure."""
        return " ".join((self.draw.__doc__ or "").partition("\n\n")[0].split())

    def figure(self, scene: Scene) -> Figure:
        figure = self.draw(scene)
        return replace(figure, title=figure.title or self.title)


KINDS: dict[str, Kind] = {}


def kind(
    name: str, title: str, need: Need = ANY, timed: bool = True, slow: bool = False, log: str = ""
) -> Callable[[Callable[[Scene], Figure]], Callable[[Scene], Figure]]:
    """Offer a function as `plot(kind=name)`, and to the dashboard's tabs. A figure with no title gets this one."""

    def register(draw: Callable[[Scene], Figure]) -> Callable[[Scene], Figure]:
        KINDS[name] = Kind(title, draw, need, timed, slow, log)
        return draw

    return register
