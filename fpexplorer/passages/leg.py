"""What became of the paths on one mesh, as a law of the passage times and as stopped points."""

from typing import NamedTuple

import numpy as np
import torch

from fpexplorer.passages.crossings import on_exits
from fpexplorer.passages.jump_table import JumpTable, overshoot_edges
from fpexplorer.passages.law import PassageLaw, stops_on_walls
from fpexplorer.passages.mesh import Mesh
from fpexplorer.passages.stops import GOLDEN, NO_EXIT, NODES, Stops
from fpexplorer.passages.stretch import SIDES
from fpexplorer.paths.exits import exits_of
from fpexplorer.paths.timeline import subdivided

STEP_PARTS = 4  # rows to a step in the table of a law, which is linear between its rows
ON_THE_END = 1e-4  # in lengths of the core: how far from an end its projection onto the exit may lie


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
    parts = np.concatenate(outflows[:, None] * (1 + _tilts(times, outflows)[:, None] * middles)) / STEP_PARTS
    return subdivided(times, STEP_PARTS), np.r_[0 * parts[:1], parts.cumsum(0)]


def on_ends(mesh: Mesh, stops: Stops) -> Stops:
    """Points that are numbered by the mesh's ends, put exactly on the exits there and numbered by those."""
    exits = mesh.to_exits.argmax(1)[stops.exits]
    numbers = torch.tensor(list(exits_of(mesh.equation)))[exits]
    x = mesh.folded(stops.places[:, 0])
    exact = on_exits(mesh.equation, numbers, torch.from_numpy(x)[None], torch.from_numpy(stops.times)[None])
    near = np.abs(exact[0].numpy() - x) < ON_THE_END * mesh.stretches[0].length  # a level may be discontinuous
    return stops._replace(exits=exits, places=np.where(near, exact[0].numpy(), x)[:, None])


class Leg(NamedTuple):
    """`outflows` (steps, ends, bins) is what each step took through each end, by its overshoot.

    The survivors are at `x` with their `weights`. In an endless span they leave at the rates `tail` instead, or have
    `escaped` through an end. They count as gone for good, even if some `may_return`.
    """

    mesh: Mesh
    times: np.ndarray
    outflows: np.ndarray
    tables: list[JumpTable]
    x: np.ndarray
    weights: np.ndarray
    tail: np.ndarray
    escaped: np.ndarray
    may_return: bool = False

    def law(self) -> PassageLaw:
        to_exits = self.mesh.to_exits
        times, gone = _tabulated(self.times, self.outflows.sum(-1))
        return PassageLaw(times, gone @ to_exits, self.tail @ to_exits, never=self.escaped.sum())

    def _on_ends(self) -> Stops:
        mesh = self.mesh
        times, absorbed = _tabulated(self.times, self.outflows[..., 0] * mesh.to_exits.any(1))
        by_end = PassageLaw(times, absorbed, self.tail, never=1 - absorbed[-1].sum() - self.weights.sum())
        places = [lambda t, end=end: end.place_at(t[0].numpy()) for end in mesh.ends]
        return on_ends(mesh, stops_on_walls(by_end, places))

    def _beyond_end(self, index: int, exit: int) -> Stops:
        """Some points for each step and each bin of overshoots, which lie evenly within both, where jumps can land."""
        edges = overshoot_edges(self.mesh.stretches[index // 2], self.outflows.shape[-1])
        side = SIDES[index % 2]
        flows = self.outflows[:, index, 1:]
        steps, bins = np.nonzero(flows)
        counts = 1 + (2 * NODES * np.abs(flows[steps, bins]) / np.abs(flows).sum()).astype(int)
        rows = np.arange(counts.sum())
        steps, bins, counts = np.repeat([steps, bins, counts], counts, 1)
        shares = (rows % counts + (bins * GOLDEN + steps * 2**0.5) % 1) / counts
        shares += shares * (1 - shares) / 2 * _tilts(self.times, flows.sum(1, keepdims=True))[steps, 0]
        times = self.times[steps] + np.diff(self.times)[steps] * shares
        evenly = (rows * GOLDEN + steps * 3**0.5 + 0.5) % 1
        ends = self.mesh.ends[index].place_at(times)
        plain = ends - side * (edges[bins + 1] + np.diff(edges)[bins + 1] * evenly)
        lows, highs = np.stack([table.bounds[:, index, bins + 1] for table in self.tables], 1)
        x = np.fmin(np.fmax(plain, np.fmin.reduce(lows)), np.fmax.reduce(highs))
        x = self.mesh.folded(np.where(side * (ends - x) > 0, x, plain))
        return Stops.of(times, exit, x[:, None], flows[steps, bins] / counts)

    def stops(self) -> Stops:
        ends = self.mesh.ends
        parts = [Stops.of(np.inf, NO_EXIT, np.array([[end.place] for end in ends]), self.escaped)]
        exits = {index: end.exit for index, end in enumerate(ends) if end.exit is not None}
        if exits and self.outflows.any():
            parts.append(self._on_ends())
        if self.tables:
            parts += [self._beyond_end(index, exit) for index, exit in exits.items()]
        return Stops.joined(*parts)
