"""The paths of one variable are carried through the chain of a mesh, which is finer at each level."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from fpexplorer.passages.chain import LOST, Chain, Unsuited
from fpexplorer.passages.glide import Glide
from fpexplorer.passages.jump_chain import JumpChain
from fpexplorer.passages.jump_table import JumpTable
from fpexplorer.passages.leg import Leg
from fpexplorer.passages.mesh import Crowding, Mesh, Misfit, holding, shared_out
from fpexplorer.passages.spans import TABULATED_TIMES
from fpexplorer.passages.stretch import Stretch
from fpexplorer.paths.forcing import abrupt_times
from fpexplorer.paths.timeline import merged, subdivided
from fpexplorer.work import checkpoint

STEP_TOLERANCE = 0.016  # of a first-order step's error on the coarsest level. A quarter of it halves the steps
LEAP = 16  # times as long as the last may a step be, if its error was next to nothing
LEAST_STEPS = 24  # within a finite span, on the coarsest level
STEPS_PER_SWEEP = 4  # more, each time that an exit moves across its whole range or the core
FROZEN_STEPS = 6  # of those steps share one table of jumps with random sizes, which is costly to fill
STEP_SECONDS = (72e-6, 84e-9)  # nominal: a step's fixed part, and its part per node
JUMPING_COST = 5 / 3  # times as much with jumps, whose steps take more solves
DENSE_SECONDS = 5e-9  # and with jumps, its part per pair of nodes
VARYING_COST = 3  # times as much, if each step has coefficients of its own
FOLLOWED = 1e-9  # the share of survivors at which the steps end
ROUNDED = 1e-5  # the share that rounding may create or destroy
OLDEST = 1e250  # a time near the largest number
CUT_OFF = 2e-4  # the share of the paths that may depend on where the line is cut off
TIME_FAR_OUT = 1e-4  # the share of their time that paths with jumps may spend near a cut-off that holds them back
MOST_JOINED = 6  # stretches between which paths jump. Each adds its nodes to a dense matrix
MOST_ITERATIONS = 2000  # towards the survivors' long-time law
RATE_ROUNDING = 1e-6  # relative: what those iterations and the far ends may leave, which refinement does not show

Found = TypeVar("Found")


def matters(left: float, elapsed: float) -> bool:
    """Whether the survivors that are left after the `elapsed` share of a span could still show in the mean of t²."""
    return left > FOLLOWED * elapsed**2


def goals_of(mesh: Mesh, level: int) -> np.ndarray:
    """Times that no step passes. They crowd where an exit moves quickly.

    Each level has others, so that no two place an unseen switch alike.
    """
    span = mesh.span
    if not mesh.varies:
        return np.array([min(span.last, OLDEST)])
    ticks = np.linspace(*span, TABULATED_TIMES)
    clock = np.linspace(0, LEAST_STEPS + level, len(ticks))
    for end in mesh.ends:
        if end.exit is not None and end.short_of_exit is None:
            moves = np.abs(np.diff(end.place_at(ticks)))
            clock[1:] += STEPS_PER_SWEEP * moves.cumsum() / max(mesh.stretches[0].length, np.ptp(end.place_at(ticks)))
    times = np.interp(np.linspace(0, clock[-1], round(clock[-1]) + 1), clock, ticks)
    times = merged(abrupt_times(mesh.equation).clip(*span), times)
    return subdivided(times, 2**level)[1:]


def step_seconds(mesh: Mesh) -> float:
    nodes = sum(map(len, mesh.nodes))
    seconds = (STEP_SECONDS[0] + STEP_SECONDS[1] * nodes) * (VARYING_COST if mesh.varies else 1)
    seconds *= JUMPING_COST if mesh.equation.jumps else 1
    return seconds + (seconds + DENSE_SECONDS * nodes**2) * len(mesh.equation.jumps)


def _require_near(mesh: Mesh, visits: np.ndarray) -> None:
    """Whether an end traps paths that jump is only estimated. One that was taken not to, and does, must leak."""
    for index, end in enumerate(mesh.ends if mesh.equation.jumps else ()):
        if not end.leaks and np.abs(visits[mesh.far_out(index)]).sum() > TIME_FAR_OUT * np.abs(visits).sum():
            raise Misfit(
                [replace(s, ends=[e._replace(leaks=e.leaks or e is end) for e in s.ends]) for s in mesh.stretches]
            )


def _may_return(mesh: Mesh, chain: Chain, escaped: np.ndarray) -> bool:
    """Whether some of the paths that have escaped through the ends would, from so far out, still reach an exit."""
    if not escaped.any():
        return False
    far_out = np.sum([share * mesh.far_out(k) / max(mesh.far_out(k).sum(), 1) for k, share in enumerate(escaped)], 0)
    return bool((chain.outflow(chain.visits(far_out)).sum(-1) @ mesh.to_exits).sum() > CUT_OFF)


def _lost(mesh: Mesh, times: np.ndarray, flows: np.ndarray) -> float:
    """The share that has left through an end which, at the time, was no exit."""
    lost = [end.exit is None or (end.short_of_exit is not None and end.short_of_exit(times) == 1) for end in mesh.ends]
    return float(sum((flows[:, k].sum(-1) * when).sum() for k, when in enumerate(lost)))


class Propagator:
    """Each level has about twice the nodes and the steps of the last, and puts its nodes where that found the paths.

    `spend` is told the nominal seconds of each step. With a `glide`, the paths enter the chain at their first jump.
    """

    def __init__(self, stretch: Stretch, spend: Callable[[float], None], glide: Glide | None = None) -> None:
        self.glide = glide
        self.stretches = [stretch]
        self._spend = spend
        self._crowdings: dict[int, Crowding] = {}

    def _on_mesh(self, level: int, find: Callable[[Mesh], Found]) -> Found:
        """It is found again for as long as the paths ask for other stretches, as jumps over a stop region do."""
        while len(self.stretches) <= MOST_JOINED:
            try:
                return find(Mesh.of(self.stretches, level, self._crowdings))
            except Misfit as misfit:
                span = min(stretch.span for stretch in misfit.stretches)
                if self.glide and span != self.glide.stretch.span:
                    raise
                self.stretches = [replace(stretch, span=span) for stretch in misfit.stretches]
        raise Unsuited

    def _tables(self, mesh: Mesh) -> list[JumpTable]:
        return [JumpTable(mesh, term, self._spend) for term in mesh.equation.jumps]

    def _chain(self, mesh: Mesh, tables: list[JumpTable], t: float, later: float, frozen_at: float) -> Chain:
        chain = mesh.chain(t, later)
        for table in tables:
            table.set_to((t + later) / 2, frozen_at)
        return JumpChain(chain, tables, self._spend) if tables else chain

    def _entering(self, chain: Chain, mesh: Mesh, t: float, later: float) -> tuple[np.ndarray | float, ...]:
        """Of the gliding paths that jump within a step: those that land in the chain, and those that leave."""
        if not (self.glide and isinstance(chain, JumpChain)):
            return 0.0, 0.0
        own = mesh.placed((t + later) / 2)[0][mesh.stretches[0].kept]
        return chain.after_a_jump(np.pad(shared_out(*self.glide.way(t, later), own), (0, len(chain.up) - len(own))))

    def _leg(self, mesh: Mesh, level: int, x: np.ndarray, weights: np.ndarray) -> Leg:
        span = mesh.span
        goals = goals_of(mesh, level)
        masses, at_once = mesh.gathered(x, weights)
        tables = self._tables(mesh)
        every = FROZEN_STEPS if any(term.random_numbers for term in mesh.equation.jumps) else 1
        turns = np.r_[span.first, goals[every - 1 : -1 : every], goals[-1]]
        frozen = (turns[1:] + turns[:-1]) / 2 if mesh.varies else turns
        chain = self._chain(mesh, tables, span.first, span.first if span.endless else goals[0], frozen[0])
        longest = min((span.last - span.first) / LEAST_STEPS / 2**level, OLDEST)
        dt = 2.0 ** np.floor(np.log2(min(1 / (np.abs(masses) @ chain.pace), longest)))
        if self.glide:
            at_once = 0 * at_once
            masses = 0 * masses
        times = [span.first]
        outflows: list[np.ndarray] = []
        snapshots = []
        all_visits = np.zeros(len(masses))
        while (t := times[-1]) < goals[-1]:
            left = np.abs(masses).sum() + (self.glide.weight_at(t) if self.glide else 0)
            if outflows and not matters(left, 1 if span.endless else t / span.last):
                masses = masses * span.endless  # they would count as having lasted to the span's end
                break
            checkpoint()
            self._spend(step_seconds(mesh))
            goal = goals[np.searchsorted(goals, t, "right")]
            later = goal if t + 1.001 * dt > goal else t + dt
            if mesh.varies:
                chain = self._chain(mesh, tables, t, later, frozen[np.searchsorted(turns, t, "right") - 1])
            added, leaving = self._entering(chain, mesh, t, later)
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
        flows[0, :, 0] += at_once
        leg = Leg(mesh, np.array(times), flows, tables, *mesh.spread_out(masses, times[-1]), 0 * at_once, 0 * at_once)
        no_exit = ~mesh.to_exits.any(1)
        to_come = np.abs(flows[::-1].sum(-1)).cumsum(0)[::-1] + FOLLOWED  # nothing is at stake once the rest escape
        stakes = to_come @ ~no_exit / to_come.sum(1) if span.endless else leg.times[1:] - span.first
        self._crowdings = mesh.crowdings(np.array(snapshots[:: 2**level]), stakes[:: 2**level])
        if not span.endless:
            if _lost(mesh, leg.times[1:], flows) > LOST:
                raise Unsuited
            return leg
        _require_near(mesh, all_visits)
        flows *= (weights.sum() - masses.sum()) / flows.sum()  # or the steps' rounding would pass for late survivors
        visits = chain.visits(masses.clip(0))
        # Where the few that are left will go, after a wait with the right mean.
        last = chain.outflow(visits).sum(-1).clip(0)
        tail = last * ~no_exit * np.nan_to_num(last.sum() / visits.sum() / (last @ ~no_exit), posinf=0)
        escaped = (flows.sum((0, 2)) + last) * no_exit
        return leg._replace(tail=tail, escaped=escaped, may_return=_may_return(mesh, chain, escaped))

    def leg(self, level: int, x: np.ndarray, weights: np.ndarray) -> Leg:
        """For paths that start at these points."""
        return self._on_mesh(level, lambda mesh: self._leg(mesh, level, x, weights))

    def _rates(self, mesh: Mesh, x: np.ndarray, weights: np.ndarray, returning: bool) -> np.ndarray:
        chain = self._chain(mesh, self._tables(mesh), 0.0, 0.0, 0.0)
        if any(end.leaks and end.exit is None for end in mesh.ends) or not holding(mesh.stretches, x).all():
            raise Unsuited
        masses = mesh.gathered(x, weights)[0]
        for _ in range(MOST_ITERATIONS):
            checkpoint()
            visits = chain.visits(masses)
            stay = chain.masses_of(visits) if mesh.equation.jumps else visits
            # No node may still be gaining, however little it holds: it may lie in a safer well.
            gain = np.max(stay / stay.sum() / np.abs(masses).clip(chain.faintest))
            outflow = chain.outflow(visits).sum(-1)
            if not abs(outflow.sum() / masses.sum() - 1) < ROUNDED:
                break
            masses = stay / stay.sum()
            if returning or gain < 1 + RATE_ROUNDING / 10:
                _require_near(mesh, masses)
                self._crowdings = mesh.crowdings(masses[None], np.ones(1))
                return outflow / stay.sum() @ mesh.to_exits
        raise Unsuited

    def rates(self, level: int, x: np.ndarray, weights: np.ndarray, returning: bool) -> np.ndarray:
        """At each exit. If paths are `returning` to these points, the sum is one over the mean time from there.

        Otherwise it is the lowest eigenvalue, which inverse iteration finds.
        """
        return self._on_mesh(level, lambda mesh: self._rates(mesh, x, weights, returning))
