"""Where a stop condition ends the stretch of the line on which one variable is free."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch

from fpexplorer.passages.chain import Unsuited
from fpexplorer.passages.spans import BISECTIONS, CERTAIN, INSTANT, TABULATED_TIMES, Span, StopLevel
from fpexplorer.paths.forcing import abrupt_times
from fpexplorer.paths.timeline import subdivided
from fpexplorer.problem.evaluation.equation import Equation

SCANNED = np.geomspace(1e-12, 1e12, 20_000)  # distances at which a stop condition and the coefficients are looked at
SCANNED_TIMES = 65  # at least, at which a condition that moves is scanned
MOST_SCANS = 1000  # a thin region that travels far would need more
THINNING = 8  # those scans take one in so many of the distances
ZOOM, ZOOMS = 32, 8  # a dip is looked at so much more closely, so many times, which reaches the rounding of its place
PARTS = 32  # into which the time between two abrupt changes is cut, where an end is tabulated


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
        finer = subdivided(abrupt, PARTS)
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
