"""The nodes on which the paths of one variable are followed: on their own stretch, and on those that jumps lead to."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from fpexplorer.passages.chain import Chain, Unsuited
from fpexplorer.passages.spans import Span
from fpexplorer.passages.stretch import End, Stretch
from fpexplorer.paths.exits import exits_of
from fpexplorer.paths.timeline import subdivided
from fpexplorer.problem.evaluation.equation import Equation
from fpexplorer.problem.stated.boundaries import Unreachable

CELLS = (150, 307, 601, 1213, 2411, 4801)  # by level. No mesh holds another's nodes, so that none errs just as it does
DENSE_SHARE = 0.5  # of those cells, if jumps or a whole cycle link every node with every other
PARTS = 32  # points to a cell when masses are spread out, so that a threshold may cut the cell
REMOTE = 1e-2  # of the way from an end that paths never reach: nodes that are nearer to it count as far out

Crowding = tuple[np.ndarray, np.ndarray]  # places, and the share of the nodes that is wanted below each


class Misfit(Unsuited):
    """The paths have shown that the mesh needs these `stretches` instead of its own."""

    def __init__(self, stretches: list[Stretch]) -> None:
        self.stretches = stretches


def holding(stretches: Sequence[Stretch], x: np.ndarray) -> np.ndarray:
    """Which points lie on any of them."""
    return np.any([stretch.holds(x) for stretch in stretches], 0)


def shared_out(x: np.ndarray, weights: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Each point's weight is shared between the nodes beside it, so that its mean stays."""
    place = np.interp(x, nodes, np.arange(len(nodes)))
    below = place.astype(int).clip(max=len(nodes) - 2)
    above = weights * (place - below)
    return np.bincount(below, weights - above, len(nodes)) + np.bincount(below + 1, above, len(nodes))


def _heights(masses: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Of the density, linear between the nodes, that would be shared out into these masses.

    Sharing moves the mass h Δρ/6 downhill across each cell, and would widen the law at every switch of an exit. That is
    moved back first, but no more than leaves each node some.
    """
    widths = np.diff(nodes)
    rooms = np.convolve(widths, [0.5, 0.5])
    most = np.minimum(masses[1:], masses[:-1]).clip(0) / 2
    moves = (widths * np.diff(masses / rooms) / 6).clip(-most, most)
    return (masses - np.diff(moves, prepend=0, append=0)) / rooms


def _nodes_on(stretch: Stretch, level: int, crowding: Crowding | None) -> np.ndarray:
    x, (geometric, even) = stretch.plain_mesh(level)
    shares = geometric + even + (geometric if crowding is None else np.interp(x, *crowding))
    cells = int(CELLS[level] * (DENSE_SHARE if stretch.equation.jumps or stretch.repeats else 1))
    return np.unique(np.interp(np.linspace(0, shares[-1], cells + 1), shares, x))


@dataclass(frozen=True, eq=False)
class Mesh:
    """The `nodes` of each of the `stretches`, which share one span. Masses stand side by side in the same order."""

    stretches: Sequence[Stretch]
    nodes: Sequence[np.ndarray]

    @classmethod
    def of(cls, stretches: Sequence[Stretch], level: int, crowdings: dict[int, Crowding]) -> "Mesh":
        return cls(stretches, [_nodes_on(stretch, level, crowdings.get(k)) for k, stretch in enumerate(stretches)])

    def __iter__(self) -> Iterator[tuple[Stretch, np.ndarray]]:
        return zip(self.stretches, self.nodes, strict=True)

    @property
    def equation(self) -> Equation:
        return self.stretches[0].equation

    @property
    def span(self) -> Span:
        return self.stretches[0].span

    @cached_property
    def varies(self) -> bool:
        return any(stretch.varies for stretch in self.stretches)

    @cached_property
    def ends(self) -> list[End]:
        """The lower and the upper one of each stretch in turn."""
        return [end for stretch in self.stretches for end in stretch.ends]

    @cached_property
    def to_exits(self) -> np.ndarray:
        """The matrix that takes what leaves through the ends to the exits. One `stop` may make several ends."""
        return np.array([[end.exit == k for k in range(len(exits_of(self.equation)))] for end in self.ends], float)

    def folded(self, x: np.ndarray) -> np.ndarray:
        return self.equation.domain.fold(torch.from_numpy(x)[..., None, :])[..., 0, :].numpy()

    def placed(self, t: float) -> list[np.ndarray]:
        """Where the nodes are at this time."""
        return [stretch.placed(nodes, np.array([t]))[0] for stretch, nodes in self]

    def kept(self, values: Sequence[np.ndarray]) -> np.ndarray:
        """From values at all the nodes of each stretch, those at the nodes of the chain."""
        return np.concatenate([own[stretch.kept] for stretch, own in zip(self.stretches, values, strict=True)])

    def by_stretch(self, masses: np.ndarray) -> list[np.ndarray]:
        return np.split(masses, np.cumsum([len(nodes[stretch.kept]) for stretch, nodes in self])[:-1], -1)

    def chain(self, t: float, later: float) -> Chain:
        chains = [stretch.chain(nodes, t, later) for stretch, nodes in self]
        return chains[0] if len(chains) == 1 else Chain.joined(chains)

    def gathered(self, x: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The masses of these points, and what falls on each end and so leaves at once."""
        shared = [shared_out(stretch.unrolled(x), weights * stretch.holds(x), nodes) for stretch, nodes in self]
        return self.kept(shared), np.concatenate([own[[0, -1]] for own in shared]) * [end.leaks for end in self.ends]

    def spread_out(self, masses: np.ndarray, t: float) -> tuple[np.ndarray, np.ndarray]:
        """Places and weights under a density that is linear between the nodes."""
        places = []
        weights = []
        for stretch, nodes, own in zip(self.stretches, self.placed(t), self.by_stretch(masses), strict=True):
            at_nodes = np.zeros(len(nodes))
            at_nodes[stretch.kept] = own
            heights = _heights(at_nodes, nodes)
            places.append(subdivided(nodes, 2 * PARTS)[1::2])
            weights.append(np.interp(places[-1], nodes, heights) * np.diff(nodes).repeat(PARTS) / PARTS)
        return self.folded(np.concatenate(places)), np.concatenate(weights)

    def crowdings(self, snapshots: np.ndarray, stakes: np.ndarray) -> dict[int, Crowding]:
        """The next mesh follows the cube root of the density, averaged over snapshots by that of what is at stake."""
        roots = np.cbrt(np.abs(snapshots) * self.kept([np.gradient(nodes) for nodes in self.nodes]) ** 2)
        averages = self.by_stretch(np.cbrt(stakes + 1e-300) @ (roots / roots.sum(1, keepdims=True).clip(1e-300)))
        found = {}
        for k, (stretch, nodes) in enumerate(self):
            wanted = np.zeros(len(nodes))
            wanted[stretch.kept] = averages[k]
            below = np.r_[0, (wanted[1:] + wanted[:-1]).cumsum()]
            found[k] = nodes, below / (below[-1] or 1)
        return found

    def far_out(self, index: int) -> np.ndarray:
        """Which nodes of the chain lie far out towards this end. There are none unless it is open or unreachable."""
        own = self.stretches[index // 2]
        end = self.ends[index]
        reach = REMOTE**2 * own.length * isinstance(end.wall, Unreachable)
        if end.open:
            reach = (1 - REMOTE) * abs(end.place - own.centre)
        return self.kept([(np.abs(nodes - end.place) < reach) & (stretch is own) for stretch, nodes in self])
