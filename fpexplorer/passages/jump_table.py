"""Where the jumps from each node of a mesh land.

(J f)(x) = ∫ (f(x + g) − f(x)) ν(x, dg) is a sum over each node's landings. Within the stretch, f is the cubic through
the four nearest nodes, so even a jump that is far shorter than a cell keeps its first three moments. A landing beyond
an exit leaves, and is counted in a bin for its overshoot.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

from fpexplorer.passages import marks
from fpexplorer.passages.chain import Unsuited
from fpexplorer.passages.mesh import Mesh, Misfit, holding
from fpexplorer.passages.stretch import SIDES, Stretch
from fpexplorer.problem.evaluation.jumps import Jumps
from fpexplorer.work import checkpoint

LANDINGS_PER_NODE = 2  # times the number of nodes, so that the quadrature is refined with the mesh
FEW_LANDINGS = 8  # are enough to show how the rates have changed, and whether the sizes have
LANDING_SECONDS = 2e-7  # nominal, for each landing from each node
OVERSHOOTS = (-3.2, 5.0)  # asinh(log(overshoot/core)) at the first and the last edge: from 10⁻⁵ to 10³²
WIDEST_ARC = 0.02  # in laps: a wider range of landings on a circle counts as a point, since it may wrap round
STRAY_RATE = 1e-9  # of a node's jumps: so many may land where the stretch has no place for them


class Pieces(NamedTuple):
    """Parts of the landings' ranges: which landing each belongs to, its share of that, its two ends, and its cell.

    The count of the cells goes on beyond the ends of the stretch.
    """

    owners: np.ndarray
    shares: np.ndarray
    low: np.ndarray
    high: np.ndarray
    cells: np.ndarray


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


def _catchments(mesh: Mesh, placed: list[np.ndarray]) -> np.ndarray:
    """For each stretch, the range of the landings that are nearer to it than to any other."""
    domain = mesh.equation.domain
    lap = domain.period.item() if domain.has_periods and len(placed) > 1 else np.inf
    limits = np.array([nodes[[0, -1]] for nodes in placed])
    gaps = limits[:, 0] - limits[:, 1, None]  # from the top of one stretch up to the bottom of another
    gaps = np.where(gaps < 0, np.inf, gaps) if np.isinf(lap) else gaps % lap
    return limits + np.c_[-gaps.min(0), gaps.min(1)] / 2


class JumpTable:
    """The rates of one term's jumps from each node: `within` (nodes, nodes) the chain, `beyond` (nodes, ends, bins).

    Their sum is `leaving`. At the time that the table was last `set_to`, each node's rates are `scale` times these,
    and its jumps of any size come at the `rates`. `bounds` (2, ends, bins) are the lowest and the highest
    place that a jump into each bin has had.
    """

    def __init__(self, mesh: Mesh, term: Jumps, spend: Callable[[float], None]) -> None:
        self._mesh = mesh
        self._term = term
        self._spend = spend
        self._frozen_at = np.nan
        self._bins = max(map(len, mesh.nodes))
        self.bounds = np.full((2, len(mesh.ends), self._bins), np.nan)
        self._filled_sizes = self._filled_rates = np.full(1, np.nan)

    def _landings(self, t: float, count: int, quadrature: Callable = marks.in_order) -> tuple[np.ndarray, np.ndarray]:
        """The moves and their rates at this time, with shape (landings, nodes)."""
        mesh = self._mesh
        placed = mesh.placed(t)
        x = torch.from_numpy(mesh.folded(mesh.kept(placed)))[None]
        finest = torch.from_numpy(mesh.kept([_spacing(nodes) for nodes in placed]) / 4)[None]
        moves, rates = quadrature(self._term, x, mesh.equation.inputs(x, t), finest, count)
        return moves[:, 0].numpy(), rates.expand_as(moves)[:, 0].numpy()

    def set_to(self, t: float, frozen_at: float) -> None:
        """The rates are those at `t`, and the sizes those at `frozen_at`.

        The table is filled anew only if the sizes have changed against the mesh, or a node has begun to jump.
        """
        self.rates = self._landings(t, FEW_LANDINGS)[1].sum(0)
        stale = ((self.rates > 0) & (self._filled_rates == 0)).any()
        if stale or frozen_at != self._frozen_at:
            self._frozen_at = frozen_at
            placed = self._mesh.placed(frozen_at)
            sizes = self._landings(frozen_at, FEW_LANDINGS)[0] / np.ptp(placed[0])
            moves = self._mesh.stretches[0].level.moves or (len(placed) > 1 and self._mesh.equation.domain.moves)
            if stale or moves or not np.allclose(sizes, self._filled_sizes, atol=0):
                self._filled_rates = self.rates
                self._filled_sizes = sizes
                self._fill(t, placed)
        self.scale = np.nan_to_num(self.rates / self._filled_rates)

    def _widths_of_one_size(self, placed: list[np.ndarray], moves: np.ndarray, y: np.ndarray, k: int) -> np.ndarray:
        """It has none. Only at an exit does it stand for the jumps from all the points round its node."""
        mesh = self._mesh
        widths = []
        resting = []
        for stretch, nodes, own in zip(mesh.stretches, placed, mesh.by_stretch(moves[0]), strict=True):
            widths.append(_spacing(nodes[stretch.kept] + own))
            drift, diffusion = stretch.coefficients(nodes, self._frozen_at)
            resting.append((diffusion == 0) & (np.r_[drift[0], drift[:-1]] * np.r_[drift[1:], drift[-1]] <= 0))
        reach = np.concatenate(widths) / 2
        exits = [end.exit is not None for end in mesh.stretches[k].ends]
        depths = (np.array(SIDES)[:, None] * (placed[k][[0, -1], None] - y))[exits]
        if (mesh.kept(resting) & (np.abs(depths) < reach)).any():
            raise Unsuited  # paths pile up on one point of that range, and all or none of them get out
        return 2 * reach * (depths > -reach).any(0, keepdims=True)

    def _pieces(self, y: np.ndarray, widths: np.ndarray, nodes: np.ndarray, k: int, catchment: np.ndarray) -> Pieces:
        """The ranges of the landings within a stretch's catchment, cut at its nodes and at the edges of overshoots."""
        domain = self._mesh.equation.domain
        if domain.has_periods:
            widths = widths * (widths < WIDEST_ARC * domain.period.item())
        overshoots = np.r_[overshoot_edges(self._mesh.stretches[k], self._bins)[2:-1], np.inf]
        edges = np.r_[nodes[0] - overshoots[::-1], nodes, nodes[-1] + overshoots].clip(*catchment)
        owners, shares, ends, cells = _cut(y.T.ravel(), widths.T.ravel(), np.r_[-np.inf, edges, np.inf])
        self._spend(LANDING_SECONDS * len(cells))
        own = (cells > 0) & (cells < len(edges))
        return Pieces(owners[own], shares[own], ends[0, own], ends[1, own], cells[own] - 1 - len(overshoots))

    def _require_stopped(self, sources: np.ndarray, y: np.ndarray, rates: np.ndarray) -> None:
        """Jumps beyond the edge of a stop region must end in it."""
        mesh = self._mesh
        first = mesh.stretches[0]
        astray = (first.level(y, self._frozen_at) > 0) & (rates > 0)
        if (np.bincount(sources, rates * astray, len(self.rates)) > STRAY_RATE * self.rates).any():
            low, high = (bound.item() for bound in mesh.equation.domain.bounds_at(mesh.span.first))
            places = mesh.folded(y[astray]).clip(low, high)
            places = places[(first.level(places, mesh.span.first) > 0) & ~holding(mesh.stretches, places)]
            if not len(places):
                raise Unsuited
            raise Misfit([*mesh.stretches, first.other_round(places[np.abs(places - first.centre).argmin()])])

    def _onto_stretch(self, k: int, nodes: np.ndarray, pieces: Pieces, rates: np.ndarray) -> np.ndarray:
        """The columns of `within` for one stretch. Its rows of `beyond` are filled in."""
        stretch = self._mesh.stretches[k]
        count = len(self.rates)
        sources = pieces.owners // len(rates)
        rates = rates.T.ravel()[pieces.owners] * pieces.shares
        y = (pieces.low + pieces.high) / 2
        cells = pieces.cells.clip(0, len(nodes) - 2)
        stays = np.ones(len(y), bool)
        for index, (side, end) in enumerate(zip(SIDES, stretch.ends, strict=True), 2 * k):
            if end.exit is not None:
                bins = side * (cells - pieces.cells)
                out = bins > 0
                if end.wall is None:
                    self._require_stopped(sources[out], y[out], rates[out])
                self.beyond[:, index] = _summed(sources[out], bins[out], rates[out], (count, self._bins))
                np.fmin.at(self.bounds[0, index], bins[out], pieces.low[out])
                np.fmax.at(self.bounds[1, index], bins[out], pieces.high[out])
                stays &= ~out
        weights = np.array(_onto_nodes(y[stays].clip(*nodes[[0, -1]]), cells[stays], rates[stays], nodes))
        within = _summed(sources[stays], cells[stays] + np.arange(4)[:, None], weights, (count, len(nodes) + 2))[
            :, 1:-1
        ]
        diffusions = stretch.coefficients(nodes[[1, -2]], self._frozen_at)[1]
        for j, end in enumerate(stretch.ends):
            if end.leaks:  # what lands next to an end gets there by diffusion, or else by a very short jump
                self.beyond[:, 2 * k + j, int(diffusions[j] == 0)] += within[:, -j]
        return within[:, stretch.kept]

    def _fill(self, t: float, placed: list[np.ndarray]) -> None:
        checkpoint()
        mesh = self._mesh
        count = LANDINGS_PER_NODE * self._bins
        quadrature: Callable = marks.in_order
        moves, rates = self._landings(self._frozen_at, count)
        if self._term.random_numbers > 1 and not marks.are_in_order(moves):
            quadrature = marks.sorted_at_each_point
            moves, rates = self._landings(self._frozen_at, count, quadrature)
        rates = rates if t == self._frozen_at else self._landings(t, count, quadrature)[1]
        landed = mesh.folded(mesh.kept(placed) + moves)
        self.beyond = np.zeros((len(self.rates), len(mesh.ends), self._bins))
        columns = []
        for k, (nodes, catchment) in enumerate(zip(placed, _catchments(mesh, placed), strict=True)):
            y = mesh.stretches[k].unrolled(landed, catchment if len(placed) > 1 else nodes[[0, -1]])
            widths = _spacing(moves) if len(moves) > 1 else self._widths_of_one_size(placed, moves, y, k)
            columns.append(self._onto_stretch(k, nodes, self._pieces(y, widths, nodes, k, catchment), rates))
        self.within = np.hstack(columns)
        np.fill_diagonal(self.within, 0)
        self.leaks = self.beyond.sum((1, 2))
        self.leaving = self.within.sum(1) + self.leaks
        if not np.isfinite(self.leaving).all():
            raise Unsuited
