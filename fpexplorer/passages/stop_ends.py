"""When a stop condition switches, and where it ends the stretch of the line on which one variable is free."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from fpexplorer import formula
from fpexplorer.formula.tree import COMPARISONS, Node, call, fold, number, ordered
from fpexplorer.passages.chain import Unsuited
from fpexplorer.paths.exits import gaps_of
from fpexplorer.paths.forcing import abrupt_times
from fpexplorer.problem.evaluation.coefficients import evaluator
from fpexplorer.problem.evaluation.equation import Equation
from fpexplorer.problem.stated.stopping import level_of

SCANNED = np.geomspace(1e-12, 1e12, 20_000)  # distances at which a stop condition and the coefficients are looked at
SCANNED_TIMES = 65  # at least, at which a condition that moves is scanned
MOST_SCANS = 1000  # a thin region that travels far would need more
THINNING = 8  # those scans take one in so many of the distances
ZOOM, ZOOMS = 32, 8  # a dip is looked at so much more closely, so many times, which reaches the rounding of its place
TABULATED_TIMES = 4097  # between which an end moves evenly, and a comparison of the time switches once at most
BISECTIONS = 128  # enough to go from the largest distance to the rounding of the smallest
LEAST_STEP = 1e-3  # of its whole range, by which an exit must leap for that to count as a switch
PARTS = 32  # into which the time between two abrupt changes is cut, where an end is tabulated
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


def _steps_in(values_at: Callable[[np.ndarray], np.ndarray], times: np.ndarray) -> np.ndarray:
    """The moments at which any row of the values has a step, found by halving the gaps between these times."""
    values = values_at(times)
    least = LEAST_STEP * np.ptp(values, axis=1, keepdims=True)
    rows, gaps = np.nonzero(np.abs(np.diff(values)) > least)
    if not len(rows):
        return np.zeros(0)
    own = rows, np.arange(len(rows))
    before, after = times[gaps], times[gaps + 1]
    first, last = values[rows, gaps], values[rows, gaps + 1]
    for _ in range(BISECTIONS):
        middle = (before + after) / 2
        value = values_at(middle)[own]
        early = np.abs(value - first) > np.abs(value - last)
        before, first = np.where(early, before, middle), np.where(early, first, value)
        after, last = np.where(early, middle, after), np.where(early, value, last)
    next_ones = np.nextafter(after, times[-1])  # heaviside(0) is a half, so that step ends one number later
    after = np.where(np.abs(values_at(next_ones)[own] - last) > least[rows, 0], next_ones, after)
    return after[np.abs(last - first) > least[rows, 0]]


def spans_of(equation: Equation) -> list[Span]:
    """The parts of the time within which `stop` does not switch, and no exit leaps. An instant lies between two."""
    switches = np.zeros(0)
    if equation.t_end and (equation.stop_moves or equation.domain.moves):
        timers = _timers(equation)
        x = equation.example[:, :1]

        def values_at(times: np.ndarray) -> np.ndarray:
            gaps = gaps_of(equation, x.expand(-1, len(times)), torch.from_numpy(times)[None]).nan_to_num(0, 0, 0)
            return np.r_[gaps, _truths(equation, timers, times)] if timers else gaps.numpy()

        switches = _steps_in(values_at, np.linspace(0, equation.t_end, TABULATED_TIMES))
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


def _limits(equation: Equation, times: np.ndarray, origin: float) -> np.ndarray:
    """The lower and the upper bound, with a row for each time. On a circle they are a lap away from the origin."""
    domain = equation.domain
    lap = domain.period.item()
    bounds = [origin - lap, origin + lap] if domain.has_periods else [domain.low.item(), domain.high.item()]
    limits = np.tile(bounds, (len(times), 1))
    for wall in domain.absorbing_walls:
        limits[:, int(wall.side < 0)] = np.ravel(wall.place_at(torch.from_numpy(times)[None]))
    return limits.clip(origin - SCANNED[-1], origin + SCANNED[-1])


def _places(equation: Equation, t: float, origin: float, distances: np.ndarray = SCANNED) -> np.ndarray:
    """On both sides of the origin, in order."""
    return np.unique((origin + np.r_[-distances, 0, distances]).clip(*_limits(equation, np.array([t]), origin)[0]))


def _bottoms(level: Callable[[np.ndarray], np.ndarray], x: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Of the dips in the level between these places or times. One may hold a stop region too small for them to show."""
    dips = 1 + np.flatnonzero((levels[1:-1] < levels[:-2]) & (levels[1:-1] <= levels[2:]))
    bottoms = x[dips]
    reach = np.maximum(x[dips + 1] - bottoms, bottoms - x[dips - 1])
    for _ in range(ZOOMS if len(dips) else 0):
        near = bottoms[:, None] + reach[:, None] * np.linspace(-1, 1, 2 * ZOOM + 1)
        bottoms = near[np.arange(len(dips)), level(near).argmin(1)]
        reach = reach / ZOOM
    return bottoms


def _run(free: np.ndarray, k: int) -> slice:
    """The places round the k-th that are all free, or all stopped."""
    changes = np.r_[0, 1 + np.flatnonzero(np.diff(free)), len(free)]
    return slice(changes[changes <= k].max(), changes[changes > k].min())


class Scan:
    """The free stretch round a free origin at the time `t`: the places `within` it, and the free ones `elsewhere`.

    Each `outer` point lies well within the stop region on one side. Where none `holds`, it is as far as paths can go.
    The `inner` point is the deepest dip of the level, where a new region would begin, or else well within the stretch.
    """

    def __init__(self, level: StopLevel, t: float, origin: float, distances: np.ndarray = SCANNED) -> None:
        x = _places(level.equation, t, origin, distances)
        levels = level(x, t)
        own = _run(levels > 0, int(np.searchsorted(x, origin)))
        bottoms = _bottoms(partial(level, times=t), x[own], levels[own])
        if len(bottoms):
            x = np.union1d(x, bottoms)
            levels = level(x, t)
        free = levels > 0
        own = _run(free, int(np.searchsorted(x, origin)))
        self.t = t
        self.within = x[own]
        self.elsewhere = np.delete(x, own)[np.delete(free, own)]
        self.holds = np.array([own.start > 0, own.stop < len(x)])
        self.outer = x[[0, -1]] if level.equation.domain.has_periods else np.array([-CERTAIN, CERTAIN])
        for k, beside in enumerate([own.start - 1, own.stop]):
            if self.holds[k]:
                if np.isnan(levels[beside]):
                    raise Unsuited
                self.outer[k] = _well_within(x[_run(free, beside)], x[beside])
        dips = self.within[np.isin(self.within, bottoms)]
        self.inner = float(dips[level(dips, t).argmin()] if len(dips) else _well_within(self.within, origin))

    def _takes_in(self, other: "Scan") -> bool:
        return bool(((other.elsewhere > self.within[0]) & (other.elsewhere < self.within[-1])).any())

    def continues(self, other: "Scan") -> bool:
        """Whether the same kinds of end bound both, and no region has appeared or vanished."""
        return (self.holds == other.holds).all() and not (self._takes_in(other) or other._takes_in(self))


def _well_within(x: np.ndarray, wanted: float) -> float:
    """The nearest point that is half-way in from the ends of these places, or about as far in as they are from 0."""
    depth = min((x[-1] - x[0]) / 2, 1 + min(abs(x[0]), abs(x[-1])))
    return float(np.clip(wanted, x[0] + depth, x[-1] - depth))


def free_point(level: StopLevel) -> float:
    """A point well within the only free stretch that there is."""
    t = level.span.first
    x = _places(level.equation, t, 0.0)
    free = x[level(x, t) > 0]
    if not len(free):
        raise Unsuited
    scan = Scan(level, t, free[np.abs(free).argmin()])
    domain = level.equation.domain
    reach = domain.period.item() / 2 if domain.has_periods else np.inf
    if (np.abs(scan.elsewhere - scan.within[[0, -1]].mean()) < reach).any():
        raise Unsuited
    return scan.inner


def _stays_free(level: StopLevel, before: Scan, after: Scan) -> bool:
    """Whether no region comes and goes between two scans, at their inner point."""

    def levels_at(times: np.ndarray) -> np.ndarray:
        places = np.interp(times, [before.t, after.t], [before.inner, after.inner])
        return level(places[..., None], times)[..., 0]

    # One time beyond each scan lets a dip show that lies right beside it.
    times = before.t + (after.t - before.t) * np.arange(-1, 2 * ZOOM + 2) / (2 * ZOOM)
    times = np.r_[times, _bottoms(levels_at, times, levels_at(times))]
    return bool((levels_at(times.clip(before.t, after.t)) > 0).all())


def _followed(level: StopLevel, start: float) -> tuple[list[Scan], Span]:
    """Scans of a stretch that moves, and the span for which it keeps its kinds of end, neither split nor joined."""
    first, last = level.span
    longest = dt = (last - first) / (SCANNED_TIMES - 1)
    scans = [Scan(level, first, start)]
    for _ in range(MOST_SCANS):
        t = min(scans[-1].t + dt, last)
        inner = scans[-1].inner
        low, high = _limits(level.equation, np.array([t]), inner)[0]
        free = low <= inner <= high and level(np.array([inner]), t)[0] > 0
        scan = Scan(level, t, inner, SCANNED[::THINNING]) if free else None
        if scan and scan.continues(scans[-1]) and _stays_free(level, scans[-1], scan):
            scans.append(scan)
            dt = min(2 * dt, longest)
        else:
            dt /= 2
        if scans[-1].t == last or dt < INSTANT * last:
            return scans, Span(first, t)
    raise Unsuited


class StopEnds:
    """The lower and the upper end of the free stretch round a start, as `places` (times, 2).

    `holds` says on which sides the condition, and not a wall or nothing, ends the stretch. That is so for the `span`.
    """

    def __init__(self, level: StopLevel, start: float) -> None:
        moves = level.moves or level.equation.domain.moves
        scans, self.span = _followed(level, start) if moves else ([Scan(level, level.span.first, start)], level.span)
        self.holds = scans[0].holds
        scanned = [scan.t for scan in scans]
        abrupt = np.r_[scanned[0], abrupt_times(level.equation)].clip(scanned[0], scanned[-1])
        finer = np.interp(np.arange(PARTS * len(abrupt)) / PARTS, np.arange(len(abrupt)), abrupt)
        self.times = np.unique(np.r_[scanned, finer, np.linspace(scanned[0], scanned[-1], TABULATED_TIMES)])
        points = np.array([[scan.inner, *scan.outer] for scan in scans])
        inside, *outer = (np.interp(self.times, scanned, column)[:, None] for column in points.T)
        outside = np.hstack(outer)
        if not level.equation.domain.has_periods:
            outside = outside.clip(*_limits(level.equation, self.times, start).T[..., None])
        lost = (level(inside, self.times) <= 0) | ((level(outside, self.times) <= 0) != self.holds)
        if lost.any():
            raise Unsuited
        for _ in range(BISECTIONS if self.holds.any() else 0):
            middle = (inside + outside) / 2
            free = level(middle, self.times) > 0
            inside = np.where(free, middle, inside)
            outside = np.where(free, outside, middle)
        self.places = outside

    def place_at(self, k: int, t: np.ndarray) -> np.ndarray:
        return np.interp(t, self.times, self.places[:, k])
