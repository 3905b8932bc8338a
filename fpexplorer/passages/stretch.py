"""The stretch of the line on which one variable moves until it is absorbed, and the chain that stands for it there.

A periodic variable is unrolled: its stretch runs from one side of a stop region round to the other.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch

from fpexplorer.passages.chain import Chain, Unsuited
from fpexplorer.passages.spans import INSTANT, TABULATED_TIMES, Span, StopLevel
from fpexplorer.passages.stop_ends import SCANNED, StopEnds
from fpexplorer.paths.exits import exits_of
from fpexplorer.paths.stepping import STOP
from fpexplorer.problem.evaluation.equation import Equation
from fpexplorer.problem.stated.boundaries import HIGH, LOW, Absorbing, Boundary, Quiet, Unreachable

SIDES = (LOW, HIGH)
FAR = 1e8  # in lengths of the core, which holds the start and the walls: where an open side is cut off
LARGEST = 1e100  # of a coefficient, beyond which an open side is cut off sooner
CORE_TAIL = 1e-4  # the share of the start on either side that the core need not hold
NEAREST = 1e-4  # in lengths of the core: cells grow geometrically from this distance to a wall or the start
NEAREST_QUIET = 1e-6  # the same where the noise vanishes, on the coarsest mesh
QUIET = 1e-6  # a variance at a wall below this share of that at the start counts as vanishing
LARGEST_PECLET = 1e9  # of a cell. It stands in for no diffusion at all between jumps
RETURNING = 1.5  # in distances from a far end to the core: the longest jump that counts as bringing a path back
LOOKS = 9  # times, evenly spread over a span, at which an end that moves counts towards the core
USUAL = 4.0  # times its median distance may the first one be, as that of an end which sweeps through the start is
RUSHING = 30.0  # in lengths of the core: an end that is ever so far away would drag the mesh past the paths
GAUSS_TIMES = 0.5 + np.array([-1, 1]) / 12**0.5  # shares of a step, whose mean is exact for a cubic


class End(NamedTuple):
    """Its `place` is that at the start of the span, and a `course` gives it at any times.

    `exit` counts from 0. An end that `leaks` and is no exit loses paths for good. An `open` one only cuts off the line.
    """

    place: float
    exit: int | None = None
    leaks: bool = False
    open: bool = False
    wall: Boundary | None = None
    course: Callable[[np.ndarray], np.ndarray] | None = None
    short_of_exit: Callable[[np.ndarray], np.ndarray] | None = None  # 1 at the times when it stops short of its exit

    def place_at(self, times: np.ndarray) -> np.ndarray:
        return self.course(times) if self.course else np.full(len(times), self.place)


def quantile(x: np.ndarray, weights: np.ndarray, shares: list[float]) -> np.ndarray:
    return np.quantile(x, shares, weights=weights.clip(0), method="inverted_cdf")


def _course(wall: Absorbing, span: Span) -> Callable[[np.ndarray], np.ndarray] | None:
    """None if the wall stands still for this span, as one that only leaps does. One chain then serves every step."""

    def course(times: np.ndarray) -> np.ndarray:
        return np.ravel(wall.place_at(torch.from_numpy(times)[None]))

    return course if wall.motion and np.ptp(course(np.linspace(*span, TABULATED_TIMES))) != 0 else None


def _ends_round(level: StopLevel, centre: float) -> tuple[Span, list[End]]:
    """The ends, and the span for which they last. A side that nothing bounds is at infinity."""
    equation = level.equation
    domain = equation.domain
    numbers = list(exits_of(equation))
    stop = StopEnds(level, centre) if equation.model.stop else None

    def end(k: int) -> End:
        wall = domain.boundary_of(0, SIDES[k])
        if stop and stop.holds[k]:
            edge = partial(stop.place_at, k) if level.moves else None
            return End(stop.places[0, k], numbers.index(STOP), leaks=True, course=edge)
        if wall is None or domain.has_periods:
            return End(-SIDES[k] * np.inf, open=True)
        if not isinstance(wall, Absorbing):
            return End(wall.place, wall=wall)
        place = domain.bounds_at(level.span.first)[k].item()
        return End(
            place, numbers.index(wall.exit_numbers()[0]), leaks=True, wall=wall, course=_course(wall, level.span)
        )

    return stop.span if stop else level.span, [end(0), end(1)]


def _usual_place(end: End, span: Span, centre: float) -> float:
    """Its first one, unless it rushes in from far away."""
    if not end.course:
        return end.place
    reach = USUAL * np.median(np.abs(end.course(np.linspace(*span, LOOKS)) - centre))
    return float(np.clip(end.place, centre - reach, centre + reach))


@dataclass(frozen=True, eq=False)
class Stretch:
    """Within one span of time. The paths start about `centre`, and `length` is that of the core.

    A mesh keeps its places at the start of the span, and is stretched between ends that move. It `repeats` in
    every cycle of a periodic forcing.
    """

    level: StopLevel
    span: Span
    ends: list[End]
    centre: float
    length: float
    repeats: bool = False

    @classmethod
    def round_paths(cls, level: StopLevel, x: np.ndarray, weights: np.ndarray) -> "Stretch":
        """The one that holds the median of these free points."""
        centre = float(quantile(x, weights, [0.5])[0])
        span, ends = _ends_round(level, centre)
        rough = cls(level, span, ends, centre, 0.0)
        held = rough.holds(x)
        start = quantile(rough.unrolled(x)[held], weights[held], [CORE_TAIL, 1 - CORE_TAIL])
        length = np.ptp(np.r_[start, centre, [_usual_place(end, span, centre) for end in ends if not end.open]])
        if all(end.exit is None for end in rough.ends):
            if span.endless:
                raise Unsuited
            drift, diffusion = np.ravel(rough.coefficients(np.array([centre]), span.typical))
            duration = span.last - span.first
            length = max(length, abs(drift) * duration, (2 * diffusion * duration) ** 0.5)
        if not length > 0:
            raise Unsuited
        rough = replace(rough, length=length)
        return replace(rough, ends=[rough._cut_off(k) for k in range(2)])

    def other_round(self, place: float) -> "Stretch":
        """The stretch that holds this free place, to which a jump has led from here. Its mesh has a like scale."""
        span, ends = _ends_round(self.level, place)
        low, high = (end.place for end in ends)
        depth = min((high - low) / 2, self.length)
        centre = low + depth if low > self.centre or ends[1].open else high - depth
        rough = Stretch(self.level, span, ends, centre, depth if np.isinf(high - low) else high - low)
        return replace(rough, ends=[rough._cut_off(k) for k in range(2)])

    @property
    def equation(self) -> Equation:
        return self.level.equation

    @cached_property
    def moves(self) -> bool:
        return any(end.course for end in self.ends)

    @property
    def has_rushing_end(self) -> bool:
        places = [end.course(np.linspace(*self.span, LOOKS)) for end in self.ends if end.course]
        return bool((np.abs(np.array(places) - self.centre) > RUSHING * self.length).any())

    @cached_property
    def varies(self) -> bool:
        return self.moves or (bool(self.equation.t_end) and self.equation.mentions_time)

    @cached_property
    def limits(self) -> np.ndarray:
        return np.array([end.place for end in self.ends])

    @property
    def anchors(self) -> np.ndarray:
        """The places at which a mesh is finest."""
        return np.array([self.centre] + [end.place for end in self.ends if not end.open])

    @cached_property
    def kept(self) -> slice:
        """The nodes of a chain. That at an end which leaks is left out, so that hops to it leave."""
        return slice(int(self.ends[0].leaks), -1 if self.ends[1].leaks else None)

    def unrolled(self, x: np.ndarray, limits: np.ndarray | None = None) -> np.ndarray:
        """Points on a circle, each on the lap that is nearest to the stretch, which may have moved to other limits."""
        if not self.equation.domain.has_periods:
            return x
        lap = self.equation.domain.period.item()
        middle = self.centre if self.ends[0].open else np.mean(self.limits if limits is None else limits)
        return x - lap * np.round((x - middle) / lap)

    def holds(self, x: np.ndarray) -> np.ndarray:
        low, high = self.ends
        x = self.unrolled(x)
        return (low.open | (x >= low.place)) & (high.open | (x <= high.place))

    def coefficients(self, x: np.ndarray, t: float) -> tuple[np.ndarray, np.ndarray]:
        """b and D = a/2."""
        equation = self.equation
        points = torch.from_numpy(x)[None]
        points = equation.domain.fold(points) if equation.domain.has_periods else points
        variances = equation.noise(points, t).variances().expand_as(points)
        return equation.drift(points, t)[0].numpy(), variances[0].numpy() / 2

    def _cut_off(self, k: int) -> End:
        """An open end is put far away. Within a finite time it leaks, so that any path which gets there is noticed."""
        end = self.ends[k]
        if end.open:
            x = self.centre - SIDES[k] * self.length * SCANNED[SCANNED <= FAR]
            drift, diffusion = self.coefficients(x, self.span.typical)
            noisy = (diffusion > 1 / LARGEST) | bool(self.equation.jumps)
            usable = (np.abs(drift) < LARGEST) & (diffusion < LARGEST) & noisy
            end = end._replace(place=float(x[max(int(np.argmin(np.r_[usable, False])) - 1, 0)]))
        if end.leaks or (self.equation.jumps and not (end.open or isinstance(end.wall, Unreachable))):
            return end
        return end._replace(leaks=self._traps(end, SIDES[k]) if self.span.endless else end.open)

    def _traps(self, end: End, side: int) -> bool:
        """Whether paths that come near an end that is no exit stay there for good, or for an infinite mean time.

        They do if the speed measure, with the density exp(∫b/D)/D, has no less mass in each doubling towards that end.
        Seen from so far away, jumps of up to about that distance add to the drift and the diffusion.
        """
        ladder = np.geomspace(1, 2, 65)
        origin = self.centre if end.open else end.place
        reach = (end.place - origin) * ladder / 2 if end.open else side * self.length / FAR / ladder
        drift, diffusion = self.coefficients(origin + reach, 0.0)
        x = torch.from_numpy(origin + reach)[None]
        distance = torch.from_numpy(np.abs(reach))[None]
        for term in self.equation.jumps:
            moves, rates = term.landings(x, self.equation.inputs(x, 0.0), distance / 100, 1024)
            if not end.open and rates[(moves.abs() > FAR**0.5 * distance).expand_as(rates)].any():
                return False  # a jump leads straight back to the core
            moves = moves * (moves.abs() < RETURNING * distance)
            drift = drift + (rates * moves).sum(0)[0].numpy()
            diffusion = diffusion + (rates * moves**2).sum(0)[0].numpy() / 2
        growth = np.trapezoid(drift / diffusion, reach) + np.log(reach[-1] / reach[0] * diffusion[0] / diffusion[-1])
        return bool(growth > -1e-3)

    def plain_mesh(self, level: int) -> tuple[np.ndarray, list[np.ndarray]]:
        """Places, and the share of the nodes below each: in a geometric mesh, and in one that is even over the core."""
        anchors = self.anchors
        diffusion = self.coefficients(anchors, self.span.typical)[1]
        nearest = self.length * np.where(diffusion >= QUIET * diffusion[0], NEAREST, NEAREST_QUIET / 8**level)
        nearest = np.maximum(nearest, 1e-11 * np.abs(anchors))
        ladder = self.length * np.geomspace(1e-14, FAR, 4096)
        x = np.unique(np.r_[self.limits, np.add.outer(anchors, np.r_[-ladder, ladder]).ravel()].clip(*self.limits))
        geometric = np.arcsinh((x[:, None] - anchors) / nearest).sum(1)
        even = np.arctan((x - (anchors.min() + anchors.max()) / 2) / self.length)
        return x, [(shares - shares[0]) / np.ptp(shares) for shares in (geometric, even)]

    def placed(self, x: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Where the points of a mesh are, with a row for each time."""
        times = times.clip(max=self.span.last * (1 - INSTANT))  # bounds may meet at t_end
        low, high = (end.place_at(times)[:, None] - end.place for end in self.ends)
        if self.ends[0].open or self.ends[1].open:
            return x + low + high
        return x + low + (x - self.limits[0]) / np.ptp(self.limits) * (high - low)

    def chain(self, nodes: np.ndarray, t: float, later: float) -> Chain:
        """For a step between two times. On a mesh that moves, the drift is that relative to the mesh."""
        middles = (nodes[1:] + nodes[:-1]) / 2
        widths = np.diff(nodes)
        if self.moves:
            times = t + GAUSS_TIMES * (later - t)
            before, after, *within = self.placed(middles, np.r_[t, later, times])
            drift, diffusion = np.mean(list(map(self.coefficients, within, times.tolist())), 0)
            drift = drift - (after - before) / (later - t)
            widths = widths * (np.ptp(before + after) / 2 / np.ptp(middles))
        else:
            drift, diffusion = self.coefficients(middles, (t + later) / 2)
        if self.equation.jumps:
            diffusion = diffusion.clip(np.abs(drift) * widths / LARGEST_PECLET + 1 / LARGEST)
        chain = Chain.of_cells(widths, drift, diffusion)
        for end, inward, node in zip(self.ends, (chain.up, chain.down), (0, -1), strict=True):
            if isinstance(end.wall, Quiet) and not isinstance(end.wall, Unreachable):  # only the drift leads off it
                inward[node] = max(end.wall.side * drift[node], 0) / widths[node]
        if not (np.isfinite(chain.down + chain.up).all() and (widths > 0).all()):
            raise Unsuited
        return chain.part(self.kept)
