"""Where the jumps from each node of a mesh land.

(J f)(x) = ∫ (f(x + g) − f(x)) ν(x, dg) is a sum over each node's landings. Within the stretch, f is the cubic through
the four nearest nodes, so even a jump that is far shorter than a cell keeps its first three moments. A landing beyond
an exit leaves, and is counted in a bin for its overshoot.
"""

from collections.abc import Callable

import numpy as np
import torch

from fpexplorer.passages.chain import Unsuited
from fpexplorer.passages.stretch import SIDES, Stretch
from fpexplorer.problem.evaluation.jumps import Jumps
from fpexplorer.work import checkpoint

LANDINGS_PER_NODE = 2  # times the number of nodes, so that the quadrature is refined with the mesh
FEW_LANDINGS = 8  # are enough to show how the rates have changed, and whether the sizes have
LANDING_SECONDS = 2e-7  # nominal, for each landing from each node
OVERSHOOTS = (-3.2, 5.0)  # asinh(log(overshoot/core)) at the first and the last edge: from 10⁻⁵ to 10³²
WIDEST_ARC = 0.02  # in laps: a wider range of landings on a circle counts as a point, since it may wrap round
ORDERLY = 1.001  # times their range is the way through sizes that are in order, but for rounding
STRAY_RATE = 1e-9  # of a node's jumps: so many may land where the stretch has no place for them


def overshoot_edges(stretch: Stretch, bins: int) -> np.ndarray:
    """The first bin has no width. It is for the paths that reach an end without a jump."""
    return np.r_[0, 0, stretch.length * np.exp(np.sinh(np.linspace(*OVERSHOOTS, bins - 1)))]


def _summed(rows: np.ndarray, columns: np.ndarray, rates: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    return np.bincount((rows * shape[1] + columns).ravel(), rates.ravel(), shape[0] * shape[1]).reshape(shape)


def _cut(y: np.ndarray, widths: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, ...]:
    """Ranges round `y`, cut at the edges. For each piece: its range, its share of that, its ends and its cell."""
    low = y - widths / 2
    high = y + widths / 2
    first = np.searchsorted(edges[1:-1], low, "right")
    counts = np.maximum(np.searchsorted(edges[1:-1], high) - first, 0) + 1
    owners = np.arange(len(y)).repeat(counts)
    cells = np.arange(len(owners)) + (first + counts - counts.cumsum())[owners]
    low = np.maximum(low[owners], edges[cells])
    high = np.minimum(high[owners], edges[cells + 1])
    lengths = high - low
    shares = np.where(counts[owners] > 1, lengths / np.bincount(owners, lengths)[owners], 1)
    return owners, shares, np.array([low, high]), cells


def _onto_nodes(y: np.ndarray, cell: np.ndarray, rates: np.ndarray, nodes: np.ndarray) -> tuple[np.ndarray, ...]:
    """The parts of the rates that go to the four nodes round each cell.

    f(y) = (1 − s) f(a) + s f(b) + (y − a)(y − b) f″/2 at the share s of a cell from a to b.

    f″ is a mean of the second differences at a and at b. On an even mesh that gives the cubic through four nodes. On an
    uneven one the side with the longer cell counts more, or its neighbour's short cell would amplify every error.
    """
    widths = np.diff(nodes)
    width = widths[cell]
    s = (y - nodes[cell]) / width
    outer = np.r_[0, widths, 0]  # an end has no second difference
    below = outer[cell]
    above = outer[cell + 2]
    bend = rates * s * (s - 1) * width**2 / (below * (2 - s) + above * (1 + s))
    at_a = bend * (2 - s) / (below + width)
    at_b = bend * (1 + s) / (above + width)
    shift = rates * s + (at_a * below - at_b * above) / width
    return at_a * (below > 0), rates - shift - at_a * (below > 0), shift - at_b * (above > 0), at_b * (above > 0)


def _spacing(y: np.ndarray) -> np.ndarray:
    """How far each row is from the nearer of its two neighbours."""
    steps = np.abs(np.diff(y, axis=0))
    return np.r_[steps[:1], np.minimum(steps[1:], steps[:-1]), steps[-1:]]


class JumpTable:
    """The rates of one term's jumps from each node: `within` (nodes, nodes) the chain, and `beyond` (nodes, 2, bins).

    Their sum is `leaving`. At the time that the table was last `set_to`, each node's rates are `scale` times these,
    and its jumps of any size come at the `rates`. `bounds` (2, 2, bins) are the lowest and the highest
    place that a jump into each bin has had.
    """

    def __init__(self, stretch: Stretch, term: Jumps, nodes: np.ndarray, spend: Callable[[float], None]) -> None:
        self._stretch = stretch
        self._term = term
        self._nodes = nodes
        self._spend = spend
        self._frozen_at = np.nan
        self.bounds = np.full((2, 2, len(nodes)), np.nan)
        self._filled_sizes = self._filled_rates = np.full(1, np.nan)

    def _landings(self, t: float, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The places of the nodes at this time, and the moves and their rates with shape (landings, nodes)."""
        stretch = self._stretch
        nodes = stretch.placed(self._nodes, np.array([t]))[0]
        x = stretch.equation.domain.fold(torch.from_numpy(nodes[stretch.kept])[None])
        finest = torch.from_numpy(_spacing(nodes)[stretch.kept] / 4)[None]
        moves, rates = self._term.landings(x, stretch.equation.inputs(x, t), finest, count, far=True)
        return nodes, moves[:, 0].numpy(), rates.expand_as(moves)[:, 0].numpy()

    def set_to(self, t: float, frozen_at: float) -> None:
        """The rates are those at `t`, and the sizes those at `frozen_at`.

        The table is filled anew only if the sizes have changed against the mesh, or a node has begun to jump.
        """
        self.rates = self._landings(t, FEW_LANDINGS)[2].sum(0)
        stale = ((self.rates > 0) & (self._filled_rates == 0)).any()
        if stale or frozen_at != self._frozen_at:
            self._frozen_at = frozen_at
            nodes, moves, _ = self._landings(frozen_at, FEW_LANDINGS)
            sizes = moves / np.ptp(nodes)
            if stale or self._stretch.level.moves or not np.allclose(sizes, self._filled_sizes, atol=0):
                self._filled_rates = self.rates
                self._filled_sizes = sizes
                self._fill(t)
        self.scale = np.nan_to_num(self.rates / self._filled_rates)

    def _widths(self, nodes: np.ndarray, moves: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Of the range that each landing stands for.

        A jump of one size has none. Only at an exit does it stand for the jumps from all the points round its node.
        """
        stretch = self._stretch
        if self._term.random_numbers > 1 and (np.abs(np.diff(moves, axis=0)).sum(0) > ORDERLY * np.ptp(moves, 0)).any():
            raise Unsuited  # the marks were picked by the sizes at one node, which come in another order at others
        if len(moves) > 1:
            return _spacing(moves)
        widths = _spacing(nodes[stretch.kept] + moves[0])
        depths = (np.array(SIDES)[:, None] * (nodes[[0, -1], None] - y))[[end.exit is not None for end in stretch.ends]]
        drift, diffusion = stretch.coefficients(nodes, self._frozen_at)
        resting = (diffusion == 0) & (np.r_[drift[0], drift[:-1]] * np.r_[drift[1:], drift[-1]] <= 0)
        if (resting[stretch.kept] & (np.abs(depths) < widths / 2)).any():
            raise Unsuited  # paths pile up on one point of that range, and all or none of them get out
        return widths * (depths > -widths / 2).any(0, keepdims=True)

    def _pieces(self, t: float) -> tuple[np.ndarray, ...]:
        """The places of the nodes, and the ranges of the landings cut at those and at the edges of the overshoots.

        Each piece has the node that it comes from, two ends, a rate, and a cell, whose count goes on beyond the ends.
        """
        stretch = self._stretch
        domain = stretch.equation.domain
        count = LANDINGS_PER_NODE * len(self._nodes)
        nodes, moves, rates = self._landings(self._frozen_at, count)
        rates = rates if t == self._frozen_at else self._landings(t, count)[2]
        y = domain.fold(torch.from_numpy(nodes[stretch.kept] + moves)[:, None])[:, 0].numpy()
        y = stretch.unrolled(y, nodes[[0, -1]])
        widths = self._widths(nodes, moves, y)
        if domain.has_periods:
            widths *= widths < WIDEST_ARC * domain.period.item()
        overshoots = np.r_[overshoot_edges(stretch, len(nodes))[2:-1], np.inf]
        edges = np.r_[nodes[0] - overshoots[::-1], nodes, nodes[-1] + overshoots]
        owners, shares, ends, cells = _cut(y.T.ravel(), widths.T.ravel(), edges)
        self._spend(LANDING_SECONDS * len(cells))
        return nodes, owners // len(moves), ends, rates.T.ravel()[owners] * shares, cells - len(overshoots)

    def _require_stopped(self, sources: np.ndarray, y: np.ndarray, rates: np.ndarray) -> None:
        """Jumps beyond the edge of a stop region must end in it."""
        domain = self._stretch.equation.domain
        low, high = (bound.item() for bound in domain.bounds_at(self._frozen_at))
        astray = (self._stretch.level(y, self._frozen_at) > 0) | ~(domain.has_periods | ((y > low) & (y < high)))
        if (np.bincount(sources, rates * astray, len(self.rates)) > STRAY_RATE * self.rates).any():
            raise Unsuited

    def _fill(self, t: float) -> None:
        checkpoint()
        stretch = self._stretch
        nodes, sources, (low, high), rates, cells = self._pieces(t)
        y = (low + high) / 2
        count = len(self.rates)
        self.beyond = np.zeros((count, 2, len(nodes)))
        inner_cells = cells.clip(0, len(nodes) - 2)
        stays = np.ones(len(y), bool)
        for k, (side, end) in enumerate(zip(SIDES, stretch.ends, strict=True)):
            if end.exit is not None:
                bins = side * (inner_cells - cells)
                out = bins > 0
                if end.wall is None:
                    self._require_stopped(sources[out], y[out], rates[out])
                self.beyond[:, k] = _summed(sources[out], bins[out], rates[out], (count, len(nodes)))
                np.fmin.at(self.bounds[0, k], bins[out], low[out])
                np.fmax.at(self.bounds[1, k], bins[out], high[out])
                stays &= ~out
        sources, y, rates, cells = sources[stays], y[stays], rates[stays], inner_cells[stays]
        weights = _onto_nodes(y.clip(*nodes[[0, -1]]), cells, rates, nodes)
        within = _summed(sources, cells + np.arange(4)[:, None], np.array(weights), (count, len(nodes) + 2))[:, 1:-1]
        diffusions = stretch.coefficients(nodes[[1, -2]], self._frozen_at)[1]
        for k, end in enumerate(stretch.ends):
            if end.leaks:  # what lands next to an end gets there by diffusion, or else by a very short jump
                self.beyond[:, k, int(diffusions[k] == 0)] += within[:, -k]
        self.within = within[:, stretch.kept].copy()
        np.fill_diagonal(self.within, 0)
        self.leaks = self.beyond.sum((1, 2))
        self.leaving = self.within.sum(1) + self.leaks
        if not np.isfinite(self.leaving).all():
            raise Unsuited
