"""The paths of one variable are carried through the chain of a stretch, on meshes that are finer at each level."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

from fpexplorer.passages.chain import Chain, Unsuited
from fpexplorer.passages.crossings import on_exits
from fpexplorer.passages.glide import Glide
from fpexplorer.passages.jump_chain import JumpChain
from fpexplorer.passages.jump_table import JumpTable, overshoot_edges
from fpexplorer.passages.law import PassageLaw, stops_on_walls
from fpexplorer.passages.stops import GOLDEN, NO_EXIT, NODES, Stops
from fpexplorer.passages.stretch import SIDES, Stretch
from fpexplorer.paths.exits import exits_of
from fpexplorer.paths.forcing import abrupt_times
from fpexplorer.problem.stated.boundaries import Unreachable
from fpexplorer.work import checkpoint

CELLS = (150, 307, 601, 1213, 2411, 4801)  # by level. No mesh holds another's nodes, so that none errs just as it does
DENSE_SHARE = 0.5  # of those cells, if there are jumps
STEP_TOLERANCE = 0.016  # of an Euler step's error on the coarsest level. A quarter of it halves the steps
LEAP = 16  # times as long as the last may a step be, if its error was next to nothing
LEAST_STEPS = 24  # within a finite span, on the coarsest level
FROZEN_STEPS = 6  # of those steps share one table of jumps with random sizes, which is costly to fill
STEP_SECONDS = (120e-6, 140e-9)  # nominal: a step's fixed part, and its part per node
DENSE_SECONDS = 5e-9  # and with jumps, its part per pair of nodes
VARYING_COST = 3  # times as much, if each step has coefficients of its own
FOLLOWED = 1e-9  # the share of survivors at which the steps end
LOST = 1e-7  # the share of the paths that may go unaccounted for
ROUNDED = 1e-5  # the share that rounding may create or destroy
OLDEST = 1e250  # a time near the largest number
REMOTE = (1e-2, 1e-4)  # jumps may spend no more than the second share of their time within the first of a false end
PARTS = 32  # points to a cell when masses are spread out, so that a threshold may cut the cell
STEP_PARTS = 4  # rows to a step in the table of a law, which is linear between its rows
ON_THE_END = 1e-4  # in lengths of the core: how far from an end its projection onto the exit may lie
MOST_ITERATIONS = 2000  # towards the survivors' long-time law
RATE_ROUNDING = 1e-6  # relative: what those iterations and the far ends may leave, which refinement does not show


def _shared_out(x: np.ndarray, weights: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Each point's weight is shared between the nodes beside it, so that its mean stays."""
    place = np.interp(x, nodes, np.arange(len(nodes)))
    below = place.astype(int).clip(max=len(nodes) - 2)
    above = weights * (place - below)
    return np.bincount(below, weights - above, len(nodes)) + np.bincount(below + 1, above, len(nodes))


def _tilts(times: np.ndarray, outflows: np.ndarray) -> np.ndarray:
    """Within a step the flux is linear in time. This is its rise over its mean, from what left in each step."""
    steps = np.diff(times)[:, None]
    fluxes = outflows / steps
    inner = fluxes[:-1] + np.diff(fluxes, axis=0) * (steps[:-1] / (steps[:-1] + steps[1:]))
    rises = np.diff(np.r_[fluxes[:1], inner, fluxes[-1:]], axis=0)
    return np.divide(rises, fluxes, out=0 * fluxes, where=fluxes != 0).clip(-2, 2)  # so that no flux turns negative


def _tabulated(times: np.ndarray, outflows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Finer times, and what has left by each."""
    middles = (np.arange(STEP_PARTS)[:, None] + 0.5) / STEP_PARTS - 0.5
    parts = (outflows[:, None] * (1 + _tilts(times, outflows)[:, None] * middles)).reshape(-1, 2) / STEP_PARTS
    finer = np.interp(np.arange(len(parts) + 1) / STEP_PARTS, np.arange(len(times)), times)
    return finer, np.r_[np.zeros((1, 2)), parts.cumsum(0)]


def _to_exits(stretch: Stretch) -> np.ndarray:
    """The matrix that takes what leaves through the two ends to the exits. One `stop` may end both sides."""
    return np.array([[end.exit == k for k in range(len(exits_of(stretch.equation)))] for end in stretch.ends], float)


def _folded(stretch: Stretch, x: np.ndarray) -> np.ndarray:
    return stretch.equation.domain.fold(torch.from_numpy(x)[None])[0].numpy()


class Leg(NamedTuple):
    """What became of the paths on one stretch. `outflows` (steps, 2, bins) is what each step took through each end.

    The survivors are at `x` with their `weights`. In an endless span they leave at the rates `tail` instead, or have
    `escaped` through an end for good.
    """

    stretch: Stretch
    times: np.ndarray
    outflows: np.ndarray
    tables: list[JumpTable]
    x: np.ndarray
    weights: np.ndarray
    tail: np.ndarray
    escaped: np.ndarray

    def law(self) -> PassageLaw:
        to_exits = _to_exits(self.stretch)
        times, gone = _tabulated(self.times, self.outflows.sum(-1))
        return PassageLaw(times, gone @ to_exits, self.tail @ to_exits, never=self.escaped.sum())

    def _on_ends(self) -> Stops:
        stretch = self.stretch
        equation = stretch.equation
        to_exits = _to_exits(stretch)
        times, absorbed = _tabulated(self.times, self.outflows[..., 0] * to_exits.any(1))
        by_end = PassageLaw(times, absorbed, self.tail, never=1 - absorbed[-1].sum() - self.weights.sum())
        stops = stops_on_walls(by_end, [lambda t, end=end: end.place_at(t[0].numpy()) for end in stretch.ends])
        exits = to_exits.argmax(1)[stops.exits]
        numbers = torch.tensor(list(exits_of(equation)))[exits]
        x = _folded(stretch, stops.places[:, 0])
        exact = on_exits(equation, numbers, torch.from_numpy(x)[None], torch.from_numpy(stops.times)[None])[0].numpy()
        places = np.where(np.abs(exact - x) < ON_THE_END * stretch.length, exact, x)  # a level may be discontinuous
        return stops._replace(exits=exits, places=places[:, None])

    def _beyond_end(self, k: int, exit: int) -> Stops:
        """Some points for each step and each bin of overshoots, which lie evenly within both, where jumps can land."""
        edges = overshoot_edges(self.stretch, self.outflows.shape[-1])
        flows = self.outflows[:, k, 1:]
        steps, bins = np.nonzero(flows)
        counts = 1 + (2 * NODES * np.abs(flows[steps, bins]) / np.abs(flows).sum()).astype(int)
        index = np.arange(counts.sum())
        steps, bins, counts = np.repeat([steps, bins, counts], counts, 1)
        shares = (index % counts + (bins * GOLDEN + steps * 2**0.5) % 1) / counts
        shares += shares * (1 - shares) / 2 * _tilts(self.times, flows.sum(1, keepdims=True))[steps, 0]
        times = self.times[steps] + np.diff(self.times)[steps] * shares
        overshoots = edges[bins + 1] + np.diff(edges)[bins + 1] * ((index * GOLDEN + steps * 3**0.5 + 0.5) % 1)
        ends = self.stretch.ends[k].place_at(times)
        lows, highs = np.stack([table.bounds[:, k, bins + 1] for table in self.tables], 1)
        x = np.fmin(np.fmax(ends - SIDES[k] * overshoots, np.fmin.reduce(lows)), np.fmax.reduce(highs))
        x = _folded(self.stretch, np.where(SIDES[k] * (ends - x) > 0, x, ends - SIDES[k] * overshoots))
        return Stops.of(times, exit, x[:, None], flows[steps, bins] / counts)

    def stops(self) -> Stops:
        parts = [Stops.of(np.inf, NO_EXIT, self.stretch.limits[:, None], self.escaped)]
        exits = {k: end.exit for k, end in enumerate(self.stretch.ends) if end.exit is not None}
        if exits and self.outflows.any():
            parts.append(self._on_ends())
        if self.stretch.equation.jumps:
            parts += [self._beyond_end(k, exit) for k, exit in exits.items()]
        return Stops.joined(*parts)


class Propagator:
    """Each level has about twice the nodes and the steps of the last, and puts its nodes where that found the paths.

    `spend` is told the nominal seconds of each step. With a `glide`, the paths enter the chain at their first jump.
    """

    def __init__(self, stretch: Stretch, spend: Callable[[float], None], glide: Glide | None = None) -> None:
        self.glide = glide
        self.stretch = stretch
        self._spend = spend
        self._crowding: tuple[np.ndarray, np.ndarray] | None = None

    def _nodes(self, level: int) -> np.ndarray:
        x, (geometric, even) = self.stretch.plain_mesh(level)
        shares = geometric + even + (geometric if self._crowding is None else np.interp(x, *self._crowding))
        cells = int(CELLS[level] * (DENSE_SHARE if self.stretch.equation.jumps else 1))
        return np.unique(np.interp(np.linspace(0, shares[-1], cells + 1), shares, x))

    def _crowd(self, nodes: np.ndarray, snapshots: np.ndarray, stakes: np.ndarray) -> None:
        """The next mesh follows the cube root of the density, averaged over snapshots by that of what is at stake."""
        roots = np.cbrt(np.abs(snapshots) * np.gradient(nodes)[self.stretch.kept] ** 2)
        wanted = np.zeros(len(nodes))
        wanted[self.stretch.kept] = np.cbrt(stakes + 1e-300) @ (roots / roots.sum(1, keepdims=True).clip(1e-300))
        below = np.r_[0, (wanted[1:] + wanted[:-1]).cumsum()]
        self._crowding = nodes, below / below[-1]

    def _tables(self, nodes: np.ndarray) -> list[JumpTable]:
        return [JumpTable(self.stretch, term, nodes, self._spend) for term in self.stretch.equation.jumps]

    def _chain(self, nodes: np.ndarray, tables: list[JumpTable], t: float, later: float, frozen_at: float) -> Chain:
        chain = self.stretch.chain(nodes, t, later)
        for table in tables:
            table.set_to((t + later) / 2, frozen_at)
        return JumpChain(chain, tables, self._spend) if tables else chain

    def _step_seconds(self, nodes: int) -> float:
        seconds = (STEP_SECONDS[0] + STEP_SECONDS[1] * nodes) * (VARYING_COST if self.stretch.varies else 1)
        return seconds + (seconds + DENSE_SECONDS * nodes**2) * len(self.stretch.equation.jumps)

    def _goals(self, level: int) -> np.ndarray:
        """Times that no step passes. Each level has others, so that no two place an unseen switch alike."""
        span = self.stretch.span
        if not self.stretch.varies:
            return np.array([min(span.last, OLDEST)])
        times = np.union1d(abrupt_times(self.stretch.equation).clip(*span), np.linspace(*span, LEAST_STEPS + level + 1))
        return np.interp(np.arange(1, (len(times) - 1) * 2**level + 1) / 2**level, np.arange(len(times)), times)

    def _require_near(self, nodes: np.ndarray, visits: np.ndarray) -> None:
        """Whether an end traps paths that jump is only estimated. So one that was taken not to must not matter."""
        stretch = self.stretch
        for end in stretch.ends if stretch.equation.jumps else ():
            distances = np.abs(nodes[stretch.kept] - end.place)
            if end.open:
                remote = distances < (1 - REMOTE[0]) * abs(end.place - stretch.centre)
            else:
                remote = (distances < REMOTE[0] ** 2 * stretch.length) & isinstance(end.wall, Unreachable)
            if not end.leaks and np.abs(visits[remote]).sum() > REMOTE[1] * np.abs(visits).sum():
                raise Unsuited

    def _spread_out(self, nodes: np.ndarray, masses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Places and weights under a density that is linear between the nodes."""
        heights = np.zeros(len(nodes))
        heights[self.stretch.kept] = masses / np.convolve(np.diff(nodes), [0.5, 0.5])[self.stretch.kept]
        x = np.interp((np.arange(PARTS * (len(nodes) - 1)) + 0.5) / PARTS, np.arange(len(nodes)), nodes)
        return _folded(self.stretch, x), np.interp(x, nodes, heights) * np.diff(nodes).repeat(PARTS) / PARTS

    def _entering(self, chain: Chain, nodes: np.ndarray, t: float, later: float) -> tuple[np.ndarray | float, ...]:
        """Of the gliding paths that jump within a step: those that land in the chain, and those that leave."""
        if not (self.glide and isinstance(chain, JumpChain)):
            return 0.0, 0.0
        kept = self.stretch.placed(nodes, np.array([(t + later) / 2]))[0, self.stretch.kept]
        return chain.after_a_jump(_shared_out(*self.glide.way(t, later), kept))

    def leg(self, level: int, x: np.ndarray, weights: np.ndarray) -> Leg:
        """For paths that start at these points."""
        stretch = self.stretch
        span = stretch.span
        nodes = self._nodes(level)
        goals = self._goals(level)
        start = _shared_out(stretch.unrolled(x), weights, nodes)
        masses = start[stretch.kept]
        tables = self._tables(nodes)
        every = FROZEN_STEPS if any(term.random_numbers for term in stretch.equation.jumps) else 1
        turns = np.r_[span.first, goals[every - 1 : -1 : every], goals[-1]]
        frozen = (turns[1:] + turns[:-1]) / 2 if stretch.varies else turns
        chain = self._chain(nodes, tables, span.first, span.first if span.endless else goals[0], frozen[0])
        longest = min((span.last - span.first) / LEAST_STEPS / 2**level, OLDEST)
        dt = 2.0 ** np.floor(np.log2(min(1 / (np.abs(masses) @ chain.pace), longest)))
        if self.glide:
            start = 0 * start
            masses = 0 * masses
        times = [span.first]
        outflows: list[np.ndarray] = []
        snapshots = []
        all_visits = np.zeros(len(masses))
        while (t := times[-1]) < goals[-1]:
            left = np.abs(masses).sum() + (self.glide.weight_at(t) if self.glide else 0)
            if outflows and not left > FOLLOWED:
                break
            checkpoint()
            self._spend(self._step_seconds(len(nodes)))
            goal = goals[np.searchsorted(goals, t, "right")]
            later = goal if t + 1.001 * dt > goal else t + dt
            if stretch.varies:
                chain = self._chain(nodes, tables, t, later, frozen[np.searchsorted(turns, t, "right") - 1])
            added, leaving = self._entering(chain, nodes, t, later)
            moved, visits, correction = chain.step(masses, added, dt if later < goal else later - t)
            # The distance that mass has been moved, counted in nodes, and the change in what has left.
            shifts = correction.cumsum()
            excess = (np.abs(shifts).mean() + abs(shifts[-1])) / (STEP_TOLERANCE / 4**level * (left + 1e-300) ** 0.75)
            if not np.isfinite(excess) or later == t or masses.sum() > 2:  # too coarse a mesh may create paths
                raise Unsuited
            if excess > 2:
                dt /= 2
                continue
            if excess < 0.4 and dt < 2 * (later - t):
                dt = min(dt * (2 if excess > 0.4 / LEAP**2 else LEAP), longest)
            masses = moved
            all_visits += visits
            times.append(later)
            outflows.append(chain.outflow(visits) + leaving)
            snapshots.append(masses)
        if not outflows or times[-1] >= OLDEST:
            raise Unsuited
        flows = np.array(outflows)
        flows[0, :, 0] += start[[0, -1]] * [end.leaks for end in stretch.ends]
        survivors = self._spread_out(stretch.placed(nodes, np.array(times[-1:]))[0], masses)
        leg = Leg(stretch, np.array(times), flows, tables, *survivors, np.zeros(2), np.zeros(2))
        no_exit = np.array([end.exit is None for end in stretch.ends])
        to_come = np.abs(flows[::-1].sum(-1)).cumsum(0)[::-1] + FOLLOWED  # nothing is at stake once the rest escape
        stakes = to_come @ ~no_exit / to_come.sum(1) if span.endless else leg.times[1:] - span.first
        self._crowd(nodes, np.array(snapshots[:: 2**level]), stakes[:: 2**level])
        if not span.endless:
            if flows[:, no_exit].sum() > LOST:
                raise Unsuited
            return leg
        self._require_near(nodes, all_visits)
        flows *= (weights.sum() - masses.sum()) / flows.sum()  # or the steps' rounding would pass for late survivors
        visits = chain.visits(masses.clip(0))
        # Where the few that are left will go, after a wait with the right mean.
        last = chain.outflow(visits).sum(-1).clip(0)
        tail = last * ~no_exit * np.nan_to_num(last.sum() / visits.sum() / (last @ ~no_exit), posinf=0)
        return leg._replace(tail=tail, escaped=(flows.sum((0, 2)) + last) * no_exit)

    def rates(self, level: int, x: np.ndarray, weights: np.ndarray, returning: bool) -> np.ndarray:
        """At each exit. If paths are `returning` to these points, the sum is one over the mean time from there.

        Otherwise it is the lowest eigenvalue, which inverse iteration finds.
        """
        nodes = self._nodes(level)
        chain = self._chain(nodes, self._tables(nodes), 0.0, 0.0, 0.0)
        masses = _shared_out(self.stretch.unrolled(x), weights, nodes)[self.stretch.kept]
        for _ in range(MOST_ITERATIONS):
            checkpoint()
            visits = chain.visits(masses)
            stay = chain.masses_of(visits) if self.stretch.equation.jumps else visits
            # No node may still be gaining, however little it holds: it may lie in a safer well.
            gain = np.max(stay / stay.sum() / np.abs(masses).clip(chain.faintest))
            outflow = chain.outflow(visits).sum(-1)
            if not abs(outflow.sum() / masses.sum() - 1) < ROUNDED:
                break
            masses = stay / stay.sum()
            if returning or gain < 1 + RATE_ROUNDING / 10:
                self._require_near(nodes, masses)
                self._crowd(nodes, masses[None], np.ones(1))
                return outflow / stay.sum() @ _to_exits(self.stretch)
        raise Unsuited
