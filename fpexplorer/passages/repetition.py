"""The paths of one variable under a periodic forcing, for any number of its cycles.

One cycle is a matrix, which takes the masses at its start to those at its end (Floquet's monodromy matrix). Its square
is two cycles, and that one's square is four. So a million cycles cost little more than one.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from fpexplorer.passages.chain import LOST, Unsuited
from fpexplorer.passages.cycles import Cycles
from fpexplorer.passages.law import DOUBTFUL_SURVIVAL, PassageLaw
from fpexplorer.passages.leg import on_ends
from fpexplorer.passages.mesh import Crowding, Mesh
from fpexplorer.passages.propagation import goals_of, matters, step_seconds
from fpexplorer.passages.stops import GOLDEN, NODES, Stops
from fpexplorer.passages.stretch import Stretch
from fpexplorer.work import checkpoint

BLOCKS = 32  # of each length on the coarsest level, so that a block is short against the time so far
PAIR_SECONDS = 4e-8  # nominal, for a step and a pair of nodes
NEGLIGIBLE = 1e-150  # an entry whose products would underflow, which is slow
PHASED_CYCLES = 1e12  # a later time has too few digits for its phase


class RepeatedLeg(NamedTuple):
    """The `cycles` have a column for each end of the mesh. The survivors are at `x` with their `weights`."""

    mesh: Mesh
    cycles: Cycles
    x: np.ndarray
    weights: np.ndarray
    may_return: bool = False

    def law(self) -> PassageLaw:
        cycles = Cycles(self.cycles.times, self.cycles.edges, self.cycles.flows @ self.mesh.to_exits)
        absorbed = np.pad(cycles.flows.sum(1).cumsum(0), [(1, 0), (0, 0)])
        late = cycles.flows[cycles.edges[1:] > PHASED_CYCLES].sum() > DOUBTFUL_SURVIVAL
        doubt = "their times have too few digits to tell the phase of the forcing" if late else ""
        return PassageLaw(cycles.block_times, absorbed, 0 * absorbed[0], doubt=doubt, cycles=cycles)

    def stops(self) -> Stops:
        """Some points for each step of each block, which lie evenly within the step and among the block's cycles."""
        cycles = self.cycles
        flows = cycles.flows * self.mesh.to_exits.any(1)
        blocks, steps, ends = np.nonzero(flows)
        counts = 1 + (2 * NODES * np.abs(flows[blocks, steps, ends]) / np.abs(flows).sum()).astype(int)
        blocks, steps, ends, counts = np.repeat([blocks, steps, ends, counts], counts, 1)
        rows = np.arange(len(counts))
        phases = cycles.times[steps] + np.diff(cycles.times)[steps] * (rows % counts + 0.5) / counts
        places = np.choose(ends, [end.place_at(phases) for end in self.mesh.ends])
        stops = on_ends(self.mesh, Stops.of(phases, ends, places[:, None], flows[blocks, steps, ends] / counts))
        turns = cycles.edges[blocks] + np.floor(np.diff(cycles.edges)[blocks] * (rows * GOLDEN % 1))
        return stops._replace(times=phases + turns * cycles.period)


def _counts(cycles: int, usual: int) -> Iterator[int]:
    """How many blocks of 1, 2, 4 and more cycles make up all of them. Each count leaves an even number."""
    while cycles:
        yield (count := min(cycles, usual + (cycles - usual) % 2))
        cycles = (cycles - count) // 2


def _conserving(onward: np.ndarray, flows: np.ndarray) -> np.ndarray:
    """Each row keeps just what does not leave, since its rounding would soon outgrow a slow leak."""
    kept = 1 - flows.sum((1, 2))
    onward = onward * np.where(kept > 0.5, kept / onward.sum(1), 1)[:, None]
    return np.where(np.abs(onward) > NEGLIGIBLE, onward, 0)


class Repeater:
    """It stands in for a `Propagator` on a stretch whose span is the first of its `cycles`."""

    glide = None

    def __init__(self, stretch: Stretch, spend: Callable[[float], None]) -> None:
        self.stretches = [stretch]
        self._spend = spend
        self._crowdings: dict[int, Crowding] = {}

    def _one_cycle(self, mesh: Mesh, times: np.ndarray, nodes: int) -> tuple[np.ndarray, np.ndarray]:
        """For a unit mass on each node: the masses at the end, and what each step takes through each end."""
        self._spend(len(times) * (step_seconds(mesh) + PAIR_SECONDS * nodes**2))
        onward = np.eye(nodes)
        flows = []
        for t, later in zip(times[:-1].tolist(), times[1:].tolist(), strict=True):
            checkpoint()
            chain = mesh.chain(t, later)
            onward, visits, _ = chain.step(onward, 0.0, later - t)
            flows.append(chain.outflow(visits)[..., 0])
        return onward, np.stack(flows, 1)

    def leg(self, level: int, x: np.ndarray, weights: np.ndarray) -> RepeatedLeg:
        mesh = Mesh.of(self.stretches, level, self._crowdings)
        times = np.r_[mesh.span.first, goals_of(mesh, level)]
        masses, at_once = mesh.gathered(x, weights)
        onward, leaving = self._one_cycle(mesh, times, len(masses))
        edges = [0]
        flows = []
        snapshots = []
        for doublings, count in enumerate(_counts(self.stretches[0].cycles, BLOCKS * 2**level)):
            checkpoint()
            if doublings:
                onward, leaving = onward @ onward, leaving + np.tensordot(onward, leaving, 1)
            onward = _conserving(onward, leaving)
            for _ in range(count):
                flows.append(np.tensordot(masses, leaving, 1))
                masses = masses @ onward
                edges.append(edges[-1] + 2**doublings)
                snapshots.append(masses)
            if not matters(np.abs(masses).sum(), edges[-1] / self.stretches[0].cycles):
                masses = 0 * masses
                break
        flows[0][0] += at_once
        cycles = Cycles(times, np.array(edges, float), np.array(flows))
        lost = np.abs(cycles.flows).sum((0, 1)) @ ~mesh.to_exits.any(1)
        if not (lost < LOST and np.abs(masses).sum() < 2):  # too coarse a mesh may create paths
            raise Unsuited
        self._crowdings = mesh.crowdings(np.array(snapshots), np.abs(snapshots).sum(1) * cycles.edges[1:])
        return RepeatedLeg(mesh, cycles, *mesh.spread_out(masses, times[-1]))
