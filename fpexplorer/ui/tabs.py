"""Which figures each tab shows. A tab that puts none on the stage is a grid of equals."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import torch

from fpexplorer.plots.kinds import KINDS
from fpexplorer.plots.kinds.kind import ABSORPTION
from fpexplorer.problem import Equation
from fpexplorer.ui.state.selection import Selection
from fpexplorer.ui.state.session import Session

SNAPSHOT_TIMES = (0.01, 0.2, 0.5, 1.0)  # the paper's
MOST_INTEGRALS = 6
MOST_FOR_CURRENT = 3  # variables; in more, a slice through the means says little


@dataclass(frozen=True)
class Tile:
    """A place in a tab: a kind of figure, with the `changes` to the scene that it is drawn from."""

    kind: str
    changes: dict[str, Any] = field(default_factory=dict)
    title: str = ""
    staged: bool = False  # whether it is a large picture, which the others stand beside

    @property
    def follows_time(self) -> bool:
        return KINDS[self.kind].timed and "fraction" not in self.changes


@dataclass(frozen=True)
class Tab:
    help: str
    tiles: Callable[[Session, Selection], list[Tile]] = lambda session, selection: []


_LEARNING = (Tile("loss"), Tile("distance"))


def _turns_alike(equation: Equation) -> bool:
    """Whether the drift in a plane looks the same from every direction, so that radius and angle mean something."""
    if equation.dimension != 2 or equation.model.domain.bounded:
        return False
    turn = torch.tensor([[0.6, -0.8], [0.8, 0.6]], dtype=torch.float64)  # by 53°, which is no polygon's symmetry
    points = equation.example
    return torch.allclose(equation.drift(turn @ points), turn @ equation.drift(points))


def _marginals(selection: Selection) -> list[Tile]:
    if len(selection.pair) == 1:
        return [Tile("marginal")]
    return [Tile("marginal", {"pair": (variable,)}, "Marginal density") for variable in selection.pair]


def _live(session: Session, selection: Selection) -> list[Tile]:
    equation = session.problem.equation
    if ABSORPTION.holds(equation):
        return [Tile("passages", staged=True), Tile("landscape", staged=True), Tile("survival"), *_LEARNING]
    if equation.t_end is not None:
        beside = [Tile("mean"), Tile("spread")]
    elif equation.dimension == 1:
        beside = [Tile("map")]
    else:
        beside = [Tile("radius"), Tile("angle")] if _turns_alike(equation) else _marginals(selection)
    return [Tile("landscape", staged=True), *beside, *_LEARNING]


def _density(session: Session, selection: Selection) -> list[Tile]:
    if len(selection.pair) == 1 and session.problem.equation.t_end is None:
        return [Tile("marginal"), Tile("difference")]
    return [Tile("density"), Tile("reference"), Tile("difference"), *_marginals(selection)]


def _time(session: Session, selection: Selection) -> list[Tile]:
    equation = session.problem.equation
    if equation.t_end is None:
        return []
    snapshots = [
        Tile("marginal", {"fraction": fraction, "fixed_axes": False}, f"t = {fraction * equation.t_end:.3g}")
        for fraction in SNAPSHOT_TIMES
    ]
    errors = [Tile("errors"), Tile("errors by variable")] if equation.dimension > 1 else []
    return [*snapshots, Tile("mean"), Tile("variance"), *errors]


def _integrals(session: Session, selection: Selection) -> list[Tile]:
    texts = [text.strip() for text in selection.integrals.split(";") if text.strip()]
    return [Tile("integral", {"formula": text}) for text in texts[:MOST_INTEGRALS]]


def _method(session: Session, selection: Selection) -> list[Tile]:
    """With more variables, no single input of the network explains a sample, so the map would show no curve."""
    beside = Tile("map") if session.problem.equation.dimension == 1 else Tile("distance")
    return [Tile("adversary", staged=True), Tile("loss"), beside]


def _flow(session: Session, selection: Selection) -> list[Tile]:
    equation = session.problem.equation
    if equation.dimension > MOST_FOR_CURRENT or equation.jumps:  # which have no local current
        return [Tile("drift")]
    return [Tile("current"), Tile("drift")]


def parameters(session: Session) -> tuple[str, ...]:
    """Those that the Sliders tab can draw against."""
    return session.covered or tuple(session.problem.model.ranges)


def against(session: Session, selection: Selection) -> str:
    return selection.parameter if selection.parameter in parameters(session) else parameters(session)[0]


def _sliders(session: Session, selection: Selection) -> list[Tile]:
    if session.learning or not parameters(session):
        return []
    changes = {"parameter": against(session, selection)}
    tiles = [Tile("passage time", changes)] if ABSORPTION.holds(session.problem.equation) else []
    if session.family:
        pair = [Tile("bifurcation", changes), Tile("response", changes | {"formula": selection.formula})]
        tiles += pair[::-1] if session.lesson and session.lesson.formula else pair  # such a lesson is about the mean
    elif session.lesson and session.lesson.formula:
        tiles += [Tile("response", changes | {"formula": selection.formula, "sweeps": True}), Tile("marginal")]
    return [replace(tile, staged=not index) for index, tile in enumerate(tiles)]


TABS = {
    "Live": Tab("The samples as they are learned, with the loss and the distance to the reference.", _live),
    "Density": Tab("The learned density beside the reference's.", _density),
    "Time": Tab("An evolution at a glance.", _time),
    "Integrals": Tab("Means of formulas, by Monte Carlo.", _integrals),
    "Flow": Tab("The probability current, and the drift.", _flow),
    "Method": Tab("The adversary that trains the network.", _method),
    "Sliders": Tab("The answer against a parameter.", _sliders),
    "Theory": Tab("The Fokker-Planck equation, its weak form, and what the verdict means."),
    "Gallery": Tab("The presets."),
    "Share": Tab("A link, downloads and uploads."),
}
