"""What a figure is drawn from: a sampler at one time, in one or two variables, and whatever it is compared with."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any, Protocol
from weakref import WeakKeyDictionary, ref

import numpy as np
import torch

from fpexplorer.files.storage import Trained
from fpexplorer.plots import palette, shapes
from fpexplorer.plots.shapes import Limits
from fpexplorer.problem import Equation, Problem
from fpexplorer.reference import FRACTIONS, Reference
from fpexplorer.reference.crowd import Turn, orientation
from fpexplorer.reference.laws import CloudLaw
from fpexplorer.work import checkpoint

if TYPE_CHECKING:
    import pandas as pd

MOST_SAMPLES = 2**13  # evenly spread, these give a smooth histogram
DRAWN_VALUES = 200_000  # samples times variables
DRAWN_WORK = 2e9  # samples times weights: a stranger's huge network must not stall every page
FEWEST_SAMPLES = 2**8  # however large the network
REFERENCE_VALUES = 400_000  # samples times variables, kept for each time
LAST_REFERENCE_SAMPLES = 2**17  # at the last time, where the picture rests and its contours must be smooth
EARLIER_REFERENCE_SAMPLES = 2**15
KEPT_CLOUDS = 64  # every time of two evolutions, and some to spare
LARGEST = 1e30  # of a number that is drawn: the browser gets single precision
FRAMED_TIMES = (0.0, 0.1, 0.25, 0.5, 0.75, 1.0)  # the axes of an evolution cover these fractions of t_end
REFERENCE_PLACES = (0, 4, 7, 2, 5, 1, 3, 6)  # eighths of a parameter's range, ordered so that the first few span it
WALL_ROOM = 0.05  # of an axis, beyond an absorbing wall
WALL_REACH = 3  # an axis grows to show an absorbing wall that is within this many of its lengths

WithError = tuple[float, float]  # a value, and its error


class Learned(Protocol):
    """What the figures need of a solution."""

    @property
    def trained(self) -> Trained: ...
    def sample(self, n: int, t: float | None = None, seed: int | None = None) -> np.ndarray: ...
    def even_sample(self, count: int, t: float | None = None) -> np.ndarray: ...
    def noise_behind(self, count: int, variable: int) -> np.ndarray: ...
    def density(self, points: Any, t: float | None = None) -> np.ndarray: ...
    def current(self, points: Any, t: float | None = None) -> np.ndarray: ...
    def survival(self, t: Any) -> Any: ...
    def passages(self, n: int, seed: int | None = None) -> "pd.DataFrame": ...
    def exit_summary(self, t: float | None = None) -> Mapping[str, tuple[WithError, WithError]]: ...


def _time(equation: Equation, fraction: float) -> float | None:
    return None if equation.t_end is None else fraction * equation.t_end


def last_fraction(equation: Equation) -> float:
    """A steady state has the fraction 0 alone."""
    return float(equation.t_end is not None)


_clouds: dict[tuple[ref, float], np.ndarray] = {}


def cloud_of(solution: Learned, fraction: float) -> np.ndarray:
    """The samples that figures show. They come from fixed noise, so they glide as the sampler or the time changes."""
    key = ref(solution), fraction
    if (cloud := _clouds.pop(key, None)) is None:
        trained = solution.trained
        equation = trained.problem.equation
        affordable = min(MOST_SAMPLES, DRAWN_VALUES / equation.dimension, DRAWN_WORK / trained.sampler.size)
        count = max(2 ** int(np.log2(max(affordable, 1))), FEWEST_SAMPLES)
        cloud = solution.even_sample(count, _time(equation, fraction)).clip(-LARGEST, LARGEST)
    _clouds[key] = cloud
    for old in list(_clouds)[:-KEPT_CLOUDS]:
        _clouds.pop(old, None)
    return cloud


def survival_at(solution: Learned, t: float) -> WithError:
    checkpoint()
    (absorbed, error), _ = solution.exit_summary(t)["any"]
    return max(1 - absorbed, 0.0), error


def survival_of(solution: Learned) -> tuple[WithError, ...]:
    """Of an evolution, at each of the FRACTIONS."""
    t_end = solution.trained.problem.equation.t_end or 0
    return tuple(survival_at(solution, fraction * t_end) for fraction in FRACTIONS)


class Comparison:
    """A reference, with a small cloud of it for each time. With `fractions`, it shows those times alone."""

    def __init__(self, reference: Reference, equation: Equation, fractions: Collection[float] | None = None) -> None:
        self.reference = reference
        self._equation = equation
        self._fractions = fractions
        self._clouds: dict[float, np.ndarray] = {}
        self._distances: WeakKeyDictionary[Learned, float] = WeakKeyDictionary()
        self._turns: WeakKeyDictionary[Learned, Turn] = WeakKeyDictionary()

    def cloud(self, fraction: float) -> np.ndarray | None:
        if self._fractions is not None and fraction not in self._fractions:
            return None
        if fraction not in self._clouds:
            checkpoint()
            last = fraction == last_fraction(self._equation)
            most = LAST_REFERENCE_SAMPLES if last else EARLIER_REFERENCE_SAMPLES
            count = min(most, REFERENCE_VALUES // self._equation.dimension)
            self._clouds[fraction] = self.reference.cloud(fraction)[:count].copy()
        return self._clouds[fraction]

    @property
    def may_turn(self) -> bool:
        """Whether the problem is a crowd with no start, which is as right at one phase, or on one side, as at any."""
        return self._equation.has_crowd and self._equation.initial is None

    def cloud_facing(self, solution: Learned, fraction: float) -> np.ndarray | None:
        """The cloud, turned to the solution's phase or side where the verdict allows for that too."""
        cloud = self.cloud(fraction)
        if cloud is None or not self.may_turn:
            return cloud
        if solution not in self._turns:
            learned = np.nan_to_num(cloud_of(solution, fraction))
            goal = Reference(self._equation, "simulation", "", lambda _: CloudLaw(learned, len(learned)))
            self._turns[solution] = orientation(goal, cloud[:MOST_SAMPLES])
        return self._turns[solution](cloud)

    def distance(self, solution: Learned) -> float:
        """A quick KS distance at the last time, from the samples that are drawn. The verdict uses many more."""
        if solution not in self._distances:
            fraction = last_fraction(self._equation)
            cloud = cloud_of(solution, fraction)
            if self.may_turn:
                cloud = orientation(self.reference, cloud)(cloud)
            self._distances[solution] = self.reference.views(fraction).distance(cloud)
        return self._distances[solution]


Distances = tuple[tuple[int, float], ...]  # pairs of a training step and a KS distance


@dataclass(frozen=True, eq=False)
class Pin:
    """Another run, to draw under this one."""

    solution: Learned
    distances: Distances = ()


@dataclass(frozen=True, eq=False)
class Scene:
    """`member` makes the solution at other parameter values, which only the layer above can do."""

    solution: Learned
    fraction: float  # the time, as a fraction of t_end
    pair: tuple[int, ...]  # the indices of one or two variables
    comparison: Comparison | None = None
    pin: Pin | None = None
    distances: Distances = ()
    verdict: float | None = None  # the distance that the verdict found, once there is one
    steady: Learned | None = None  # the steady state that an evolution is on its way to
    survival: tuple[WithError, ...] = ()  # the share that is left at each of the FRACTIONS, if it is to show
    present: Problem | None = None  # the problem as it stands, if the parameters have moved on without this solution
    fixed_axes: bool = True  # whether the axes cover every time, and not only this one
    formula: str = ""
    parameter: str = ""  # the one that a family is drawn against
    references: int = len(REFERENCE_PLACES)  # how many a figure finds along that parameter
    simulates: bool = True  # whether it also measures along it on simulated paths
    sweeps: bool = False  # whether `member` solves for each value of that parameter, since there is no family
    member: Callable[[Trained, Mapping[str, float]], Learned] | None = field(default=None, repr=False)

    def key(self) -> tuple[object, ...]:
        """Equal for two scenes that look the same. It keeps no sampler and no reference alive."""
        values = (getattr(self, part.name) for part in fields(self))
        return tuple(value if isinstance(value, float | int | str | tuple | None) else ref(value) for value in values)

    @property
    def problem(self) -> Problem:
        return self.solution.trained.problem

    @property
    def equation(self) -> Equation:
        return self.problem.equation

    @property
    def t(self) -> float | None:
        return _time(self.equation, self.fraction)

    @property
    def names(self) -> list[str]:
        return [self.equation.variables[index] for index in self.pair]

    @property
    def colour(self) -> str:
        return palette.EARLIER if self.present else palette.LEARNED

    def share(self, fraction: float | None = None) -> float:
        """The mass that the samples stand for."""
        fraction = self.fraction if fraction is None else fraction
        return float(np.interp(fraction, FRACTIONS, np.array(self.survival)[:, 0])) if self.survival else 1.0

    def learned(self, fraction: float | None = None) -> np.ndarray:
        return cloud_of(self.solution, self.fraction if fraction is None else fraction)

    def reference(self, fraction: float | None = None) -> np.ndarray | None:
        fraction = self.fraction if fraction is None else fraction
        return self.comparison.cloud_facing(self.solution, fraction) if self.comparison else None

    def pinned(self) -> np.ndarray | None:
        return cloud_of(self.pin.solution, self.fraction) if self.pin else None

    def among_samples(self, equation: Equation) -> Equation:
        """The equation of one particle, with any means over its crowd taken from the learned samples."""
        if not equation.has_crowd:
            return equation
        return equation.among(torch.from_numpy(np.nan_to_num(self.learned()).T).double(), self.t or 0.0)

    def points_over(self, chosen: np.ndarray) -> np.ndarray:
        """Points with these values (count, pair) of the chosen variables, and the others at their means."""
        points = np.tile(np.nan_to_num(self.learned()).mean(0), (len(chosen), 1))
        points[:, self.pair[: chosen.shape[1]]] = chosen
        return points

    @property
    def framed_times(self) -> tuple[float, ...]:
        """The fractions of t_end that the axes cover."""
        return FRAMED_TIMES if self.fixed_axes and self.equation.t_end is not None else (self.fraction,)

    def limits(self, slot: int = 0) -> Limits:
        """The axis of a chosen variable. Where the reference's range serves, it is kept, so only the cloud moves."""
        variable = self.pair[slot]
        times = self.framed_times
        clouds = [self.reference(fraction) for fraction in times]
        if all(cloud is not None for cloud in clouds):
            times = (self.fraction,)  # which saves drawing samples at the other times
        learned = shapes.union(shapes.bulk(self.learned(fraction)[:, variable]) for fraction in times)
        known = shapes.union(shapes.bulk(cloud[:, variable]) for cloud in clouds if cloud is not None)
        if self.steady:
            known = shapes.union([known, shapes.bulk(cloud_of(self.steady, 0.0)[:, variable])])
        low, high = shapes.padded(known)
        if known is None or (learned and not low <= learned[0] <= learned[1] <= high):
            low, high = shapes.rounded(shapes.padded(shapes.union([learned, known])))
        domain = self.equation.domain
        low = max(low, domain.low[variable].item())
        high = min(high, domain.high[variable].item())
        if not low < high:  # a sampler that lies wholly beyond a wall
            low, high = shapes.padded(learned)
        absorbing = [wall.place for wall in domain.absorbing_walls if variable in wall.variables]
        reach = WALL_REACH * (high - low)
        near = [place for place in absorbing if low - reach < place < high + reach]
        room = WALL_ROOM * (high - low)
        return min([low, *(place - room for place in near)]), max([high, *(place + room for place in near)])
