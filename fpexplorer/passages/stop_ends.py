"""When a stop condition switches, and where it ends the stretch of the line on which one variable is free."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from fpexplorer import formula
from fpexplorer.formula.tree import COMPARISONS, Node, call, fold, number, ordered
from fpexplorer.passages.chain import Unsuited
from fpexplorer.problem.evaluation.coefficients import evaluator
from fpexplorer.problem.evaluation.equation import Equation
from fpexplorer.problem.stated.stopping import level_of

SCANNED = np.geomspace(1e-12, 1e12, 20_000)  # distances at which a stop condition and the coefficients are looked at
SCANNED_TIMES = 65  # at which a condition that moves is scanned, each with a share of those distances
TABULATED_TIMES = 4097  # between which an end moves evenly, and a comparison of the time switches once at most
BISECTIONS = 128  # enough to go from the largest distance to the rounding of the smallest
INSTANT = 1e-9  # of the time so far: how long a switch is taken to last
CERTAIN = 1e30  # the level of a comparison that is settled, which outweighs that of any other


class Span(NamedTuple):
    """A part of the time. Without t_end, the last one is endless."""

    first: float
    last: float

    @property
    def endless(self) -> bool:
        return bool(np.isinf(self.last))

    @property
    def typical(self) -> float:
        """A time within it that is no symmetry point of a forcing."""
        return self.first if self.endless else self.first + (self.last - self.first) / 3


def _timers(equation: Equation) -> list[Node]:
    """The comparisons in `stop` that name the time and no variable, as t > 1 does."""
    model = equation.model
    comparisons = [node for node in ordered([model.stop] if model.stop else []) if node.op in COMPARISONS]
    return [node for node in comparisons if "t" in formula.names(node) and not model.scope.varies(node)]


def _truths(equation: Equation, timers: list[Node], times: np.ndarray) -> np.ndarray:
    """With shape (timers, times)."""
    x = equation.example[:, :1].expand(-1, len(times))
    evaluate = evaluator(timers, equation.model.scope, list(equation.settings))
    return evaluate(x, equation.inputs(x, torch.from_numpy(times)[None])).reshape(len(timers), -1).numpy() > 0


def spans_of(equation: Equation) -> list[Span]:
    """The parts of the time within which `stop` does not switch. An instant lies between two of them."""
    switches = np.zeros(0)
    if equation.t_end and (timers := _timers(equation)):
        times = np.linspace(0, equation.t_end, TABULATED_TIMES)
        truths = _truths(equation, timers, times)
        which, step = np.nonzero(np.diff(truths))
        before = times[step]
        switches = times[step + 1]
        for _ in range(BISECTIONS if len(step) else 0):
            middle = (before + switches) / 2
            switched = _truths(equation, timers, middle)[which, np.arange(len(step))] != truths[which, step]
            before = np.where(switched, before, middle)
            switches = np.where(switched, middle, switches)
        switches = np.unique(switches.clip(INSTANT * equation.t_end))
        switches = switches[np.diff(np.r_[switches, np.inf]) > 2 * INSTANT * switches]
    lasts = [*(switches * (1 - INSTANT)).tolist(), equation.t_end or np.inf]
    return [Span(first, last) for first, last in zip([0.0, *switches.tolist()], lasts, strict=True)]


def _with_timers(stop: Node | None, timers: list[Node], truths: list[Node]) -> Node | None:
    """The condition in which each timer holds, or does not, by a margin that outweighs any other comparison."""
    margins = [call("where", truth, number(CERTAIN), number(-CERTAIN)) for truth in truths]
    settled = {timer: call(">", margin, number(0)) for timer, margin in zip(timers, margins, strict=True)}
    return stop and fold(stop, lambda node, parts: settled.get(node) or replace(node, operands=tuple(parts)))


def with_sharp_switches(equation: Equation) -> Equation:
    """In x > 1 and t > 2, the level of t > 2 is small just before it switches. A bridge would absorb paths there."""
    timers = _timers(equation)
    return equation.with_stop(_with_timers(equation.model.stop, timers, timers)) if timers else equation


class StopLevel:
    """The level of `stop` within a span, which is positive where a path may go on. It `moves` if it names the time."""

    def __init__(self, equation: Equation, span: Span) -> None:
        timers = _timers(equation)
        truths = _truths(equation, timers, np.array([span.first]))[:, 0].tolist() if timers else []
        stop = _with_timers(equation.model.stop, timers, list(map(number, truths)))
        level = (stop and level_of(stop)) or number(CERTAIN)
        self.equation = equation
        self.span = span
        self.moves = "t" in formula.names(level)
        self._level = evaluator([level], equation.model.scope, list(equation.settings))

    def __call__(self, x: np.ndarray, times: np.ndarray | float) -> np.ndarray:
        """`x` has a row for each time. A periodic variable may be any number of laps away."""
        points = torch.from_numpy(x)[..., None, :]
        points = self.equation.domain.fold(points) if self.equation.domain.has_periods else points
        inputs = self.equation.inputs(points, torch.as_tensor(times, dtype=torch.float64)[..., None, None])
        return self._level(points, inputs).expand_as(points)[..., 0, :].numpy()


def _scan_limits(equation: Equation, times: np.ndarray, origin: float) -> np.ndarray:
    """The lower and the upper bound, with a row for each time. On a circle they are a lap away from the origin."""
    domain = equation.domain
    lap = domain.period.item()
    bounds = [origin - lap, origin + lap] if domain.has_periods else [domain.low.item(), domain.high.item()]
    limits = np.tile(bounds, (len(times), 1))
    for wall in domain.absorbing_walls:
        limits[:, int(wall.side < 0)] = np.ravel(wall.place_at(torch.from_numpy(times)[None]))
    return limits


def _scan(equation: Equation, times: np.ndarray, origin: float, distances: np.ndarray = SCANNED) -> np.ndarray:
    """Places on both sides of the origin, with a row for each time."""
    return (origin + np.r_[-distances[::-1], 0, distances]).clip(*_scan_limits(equation, times, origin).T[..., None])


def _free_stretch(x: np.ndarray, levels: np.ndarray, start: float | None) -> tuple[float, float, float]:
    """A point below the free stretch round `start`, one within it, and one above it. All are NaN if none is free.

    Without a start there must be one stretch only. Where it reaches an end of the scan, that is the outer point.
    """
    free = levels > 0
    if not free.any():
        return np.nan, np.nan, np.nan
    inner = int(free.argmax() if start is None else np.searchsorted(x, start))
    stopped = np.r_[-1, np.flatnonzero(~free), len(x)]
    below = stopped[stopped < inner].max()
    above = stopped[stopped >= inner].min()
    outer = [max(below, 0), min(above, len(x) - 1)]
    slopes = np.diff(levels[below + 1 : above])
    dips = (np.diff(np.sign(slopes[slopes != 0])) > 0).any()  # one may hide a stop region too thin for the scan
    if dips or not free[inner] or np.isnan(levels[outer]).any() or (start is None and free[above:].any()):
        raise Unsuited
    low, high = x[outer]
    depth = min((x[above - 1] - x[below + 1]) / 2, 1 + min(abs(low), abs(high)))
    nearest_to_zero = float(np.clip(0, x[below + 1] + depth, x[above - 1] - depth))
    return low, nearest_to_zero if start is None else start, high


def free_point(level: StopLevel) -> float:
    """A point well within the only free stretch that there is."""
    times = np.array([level.span.first])
    x = _scan(level.equation, times, 0.0)[0]
    if level.equation.domain.has_periods:  # cut the circle open where it is stopped
        x = x[level(x, times[0]).argmin()] + np.linspace(0, level.equation.domain.period.item(), len(SCANNED))
    return _free_stretch(x, level(x, times[0]), None)[1]


class StopEnds:
    """The lower and the upper end of the free stretch round a start, as `places` (times, 2). They are NaN once met.

    `holds` says on which sides the condition, and not a wall or nothing, ends the stretch.
    """

    def __init__(self, level: StopLevel, start: float) -> None:
        equation = level.equation
        span = level.span
        self.times = np.linspace(*span, TABULATED_TIMES) if level.moves or equation.domain.moves else np.array(span[:1])
        every = (TABULATED_TIMES - 1) // (SCANNED_TIMES - 1)
        scanned_times = self.times[::every]
        x = _scan(equation, scanned_times, start, SCANNED[:: 4 if len(self.times) > 1 else 1])
        levels = level(x, scanned_times)
        stays_free = (levels[x == start] > 0).all() and (x == start).any(1).all()
        rows = zip(x, levels, strict=True)
        low, inner, high = np.transpose([_free_stretch(*row, start if stays_free else None) for row in rows])
        lasting = int(np.argmax(np.r_[np.isnan(inner), True]))
        scanned_ends = np.c_[low, high][:lasting]
        holds = level(scanned_ends, scanned_times[:lasting]) <= 0
        if not lasting or (holds != holds[0]).any():
            raise Unsuited
        self.holds = holds[0]

        # The farthest that an end was seen to go brackets it, even beside another region or a lap. Else the limits do.
        inside = np.interp(self.times, scanned_times[:lasting], inner[:lasting])[:, None]
        limits = _scan_limits(equation, self.times, start).clip(x.min(), x.max())
        outside = np.array([low[:lasting].min(), high[:lasting].max()]).clip(limits[:, :1], limits[:, 1:])
        outside = np.where(level(outside, self.times) <= 0, outside, limits)
        lost = (level(inside, self.times) <= 0) | (level(outside, self.times) > 0) & self.holds
        for _ in range(BISECTIONS if self.holds.any() else 0):
            middle = (inside + outside) / 2
            free = level(middle, self.times) > 0
            inside = np.where(free, middle, inside)
            outside = np.where(free, outside, middle)
        self.places = np.where(lost, np.nan, outside)
        beyond = (self.places[::every][:lasting] - scanned_ends) * [-1, 1] > INSTANT * np.abs(scanned_ends).max(0)
        if (beyond & self.holds).any():  # the bisection has found the edge of another region
            raise Unsuited

    def place_at(self, k: int, t: np.ndarray) -> np.ndarray:
        return np.interp(t, self.times, self.places[:, k])
