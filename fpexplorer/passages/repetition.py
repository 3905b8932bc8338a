"""The paths of one variable under a periodic forcing, for any number of its cycles.

One cycle is a matrix. Its square is two cycles, and that one's square is four. So a million cost little more than one.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fpexplorer.passages.chain import LOST, Unsuited
from fpexplorer.passages.cycles import Cycles
from fpexplorer.passages.law import DOUBTFUL_SURVIVAL, PassageLaw
from fpexplorer.passages.leg import on_ends
from fpexplorer.passages.mesh import Crowding, Mesh
from fpexplorer.passages.monodromy import NO_END, Monodromy, monodromy, with_shared_nodes
from fpexplorer.passages.propagation import matters
from fpexplorer.passages.stops import GOLDEN, NO_EXIT, NODES, Stops
from fpexplorer.passages.stretch import Stretch
from fpexplorer.work import checkpoint

BLOCKS = 32  # of each length on the coarsest level, so that a block is short against the time so far
NEGLIGIBLE = 1e-150  # an entry whose products would underflow, which is slow
FAINT = 1e-12  # of the whole: a smaller part gets no point, since far out its rounding would show in the mean of x²
PHASED_CYCLES = 1e12  # a later time has too few digits for its phase


class RepeatedLeg(NamedTuple):
    """`flows` (blocks, outlets) is what has left. The survivors are at `x` with their `weights`."""

    meshes: list[Mesh]
    cycle: Monodromy
    edges: np.ndarray
    flows: np.ndarray
    x: np.ndarray
    weights: np.ndarray
    may_return: bool = False

    @property
    def mesh(self) -> Mesh:
        return self.meshes[-1]

    def law(self) -> PassageLaw:
        times, outlets, *_ = self.cycle
        shape = len(times) - 1, self.mesh.to_exits.shape[1]
        used = np.flatnonzero(outlets.exits != NO_EXIT)
        columns = np.ravel_multi_index((outlets.steps[used], outlets.exits[used]), shape)
        sums = sparse.csr_array((np.ones(len(used)), (used, columns)), (len(outlets.exits), np.prod(shape)))
        cycles = Cycles(times, self.edges, (self.flows @ sums).reshape(-1, *shape))
        absorbed = np.pad(cycles.flows.sum(1).cumsum(0), [(1, 0), (0, 0)])
        late = cycles.flows[self.edges[1:] > PHASED_CYCLES].sum() > DOUBTFUL_SURVIVAL
        doubt = "their times have too few digits to tell the phase of the forcing" if late else ""
        return PassageLaw(cycles.block_times, absorbed, 0 * absorbed[0], doubt=doubt, cycles=cycles)

    def stops(self) -> Stops:
        """Some points for each outlet in each block, which lie evenly within its step and among the block's cycles."""
        times, outlets, *_ = self.cycle
        sizes = np.abs(self.flows) * (outlets.exits != NO_EXIT)
        blocks, taken = np.nonzero(sizes > FAINT * sizes.sum(1, keepdims=True))
        counts = 1 + (2 * NODES * sizes[blocks, taken] / sizes.sum()).astype(int)
        blocks, taken, counts = np.repeat([blocks, taken, counts], counts, 1)
        steps, exits, ends, places = (column[taken] for column in outlets)
        rows = np.arange(len(counts))
        phases = times[steps + 1] - np.diff(times)[steps] * (rows % counts + 0.5) / counts * (ends != NO_END)
        stops = Stops.of(phases, ends % 2, places[:, None], self.flows[blocks, taken] / counts)
        for index, mesh in enumerate(self.meshes):
            if (own := ends // 2 == index).any():
                stops.places[own, 0] = np.choose(ends[own] % 2, [end.place_at(phases[own]) for end in mesh.ends])
                stops.places[own] = on_ends(mesh, stops.rows(own)).places
        turns = self.edges[blocks] + np.floor(np.diff(self.edges)[blocks] * (rows * GOLDEN % 1))
        return stops._replace(times=phases + turns * np.ptp(times), exits=exits)


def _counts(cycles: int, usual: int) -> Iterator[int]:
    """How many blocks of 1, 2, 4 and more cycles make up all of them. Each count leaves an even number."""
    while cycles:
        yield (count := min(cycles, usual + (cycles - usual) % 2))
        cycles = (cycles - count) // 2


def _conserving(onward: np.ndarray, leaving: np.ndarray) -> np.ndarray:
    """Each row keeps just what does not leave, since its rounding would soon outgrow a slow leak."""
    kept = 1 - leaving.sum(1)
    onward = onward * np.where(kept > 0.5, kept / onward.sum(1), 1)[:, None]
    return np.where(np.abs(onward) > NEGLIGIBLE, onward, 0)


class Repeater:
    """It stands in for a `Propagator`. The spans of the stretches in `turn` make up the first of so many `cycles`."""

    glide = None

    def __init__(self, turn: list[Stretch], period: float, cycles: int, spend: Callable[[float], None]) -> None:
        self.stretches = turn[:1]
        self._turn = turn
        self._period = period
        self._cycles = cycles
        self._spend = spend
        self._crowdings: list[dict[int, Crowding]] = [{} for _ in turn]

    def leg(self, level: int, x: np.ndarray, weights: np.ndarray) -> RepeatedLeg:
        meshes = [Mesh.of([stretch], level, own) for stretch, own in zip(self._turn, self._crowdings, strict=True)]
        meshes = with_shared_nodes(meshes)
        cycle = monodromy(meshes, level, self._period, self._spend)
        onward, leaving = cycle.onward, cycle.leaving
        masses, at_once = meshes[0].gathered(x, weights)
        edges = [0]
        flows = []
        starts = []
        for doublings, count in enumerate(_counts(self._cycles, BLOCKS * 2**level)):
            checkpoint()
            if doublings:
                onward, leaving = onward @ onward, leaving + onward @ leaving
            onward = _conserving(onward, leaving)
            for _ in range(count):
                starts.append(masses)
                masses = masses @ onward
                edges.append(edges[-1] + 2**doublings)
            flows.append(np.array(starts[-count:]) @ leaving)
            if not matters(np.abs(masses).sum(), edges[-1] / self._cycles):
                masses = 0 * masses
                break
        taken = np.concatenate(flows)
        taken[0, :2] += at_once
        lost = np.abs(taken[:, cycle.outlets.exits == NO_EXIT]).sum()
        if not (lost < LOST and np.abs(masses).sum() < 2):  # too coarse a mesh may create paths
            raise Unsuited
        snapshots = np.array(starts[:: 2**level])
        stakes = np.abs(snapshots).sum(1) * np.array(edges[1 :: 2**level], float)
        self._crowdings = [
            own.crowdings(snapshots @ way, stakes) for own, way in zip(meshes, cycle.entering, strict=True)
        ]
        masses = masses * (np.abs(masses) > FAINT * np.abs(masses).sum())
        survivors = meshes[0].spread_out(masses, meshes[0].span.first)
        return RepeatedLeg(meshes, cycle, np.array(edges, float), taken, *survivors)
