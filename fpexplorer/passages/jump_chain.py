"""The chain of one variable that also jumps: q′ = Lᵀp + Jᵀq, in the notation of `chain`.

(J f)(x) = ∫ (f(x + g) − f(x)) ν(x, dg) is a sum over each node's landings. Within the stretch, f is the cubic through
the four nearest nodes, so even a jump that is far shorter than a cell keeps its first three moments. A landing beyond
an exit leaves, and is counted in a bin for its overshoot. J is dense, so the mesh must be a modest one.
"""

import numpy as np
import torch
from scipy import linalg

from fpexplorer.passages.chain import Chain, Unsuited
from fpexplorer.passages.stretch import SIDES, Stretch
from fpexplorer.problem.evaluation.jumps import Jumps
from fpexplorer.work import checkpoint

LANDINGS_PER_NODE = 4  # times the number of nodes, so that the quadrature is refined with the mesh
OVERSHOOTS = (-3.2, 5.0)  # asinh(log(overshoot/core)) at the first and the last edge: from 10⁻⁵ to 10³²
KEPT_FACTORS = 8  # those of the last two lengths of step
WIDEST_ARC = 0.02  # in laps: a wider range of landings on a circle counts as a point, since it may wrap round
STRAY_RATE = 1e-9  # of a node's jumps: so many may land where the stretch has no place for them


def overshoot_edges(stretch: Stretch, bins: int) -> np.ndarray:
    """The first bin has no width. It is for the paths that reach an end without a jump."""
    return np.r_[0, 0, stretch.length * np.exp(np.sinh(np.linspace(*OVERSHOOTS, bins - 1)))]


def _summed(columns: np.ndarray, rates: np.ndarray, width: int) -> np.ndarray:
    """A matrix with a row for each node, from arrays of shape (landings, nodes)."""
    count = rates.shape[-1]
    return np.bincount((columns + width * np.arange(count)).ravel(), rates.ravel(), count * width).reshape(count, width)


def _onto_nodes(y: np.ndarray, rates: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """f(y) = (1 − s) f(a) + s f(b) + (y − a)(y − b) f″/2 at the share s of a cell from a to b.

    f″ is a mean of the second differences at a and at b. On an even mesh that gives the cubic through four nodes. On an
    uneven one the side with the longer cell counts more, or its neighbour's short cell would amplify every error.
    """
    widths = np.diff(nodes)
    cell = (np.searchsorted(nodes, y) - 1).clip(0, len(widths) - 1)
    width = widths[cell]
    s = (y - nodes[cell]) / width
    outer = np.r_[0, widths, 0]  # an end has no second difference
    below = outer[cell]
    above = outer[cell + 2]
    bend = rates * s * (s - 1) * width**2 / (below * (2 - s) + above * (1 + s))
    at_a = bend * (2 - s) / (below + width)
    at_b = bend * (1 + s) / (above + width)
    shift = rates * s + (at_a * below - at_b * above) / width
    weights = at_a * (below > 0), rates - shift - at_a * (below > 0), shift - at_b * (above > 0), at_b * (above > 0)
    return np.sum([_summed(cell + k, weight, len(nodes) + 2) for k, weight in enumerate(weights)], 0)[:, 1:-1]


def _landings(stretch: Stretch, term: Jumps, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The places, the rates, and the width of the range that each place stands for, with shape (landings, nodes)."""
    if term.random_numbers > 1:  # their quadrature converges too slowly
        raise Unsuited
    equation = stretch.equation
    x = torch.from_numpy(nodes[stretch.kept])[None]
    cells = np.diff(nodes)
    finest = torch.from_numpy(np.minimum(np.r_[cells, np.inf], np.r_[np.inf, cells])[stretch.kept] / 4)[None]
    folded = equation.domain.fold(x)
    inputs = equation.inputs(x, stretch.span.typical)
    moves, rates = term.landings(folded, inputs, finest, LANDINGS_PER_NODE * len(nodes), far=True)
    y = stretch.unrolled(equation.domain.fold(folded + moves)[:, 0].numpy())
    steps = np.pad(np.abs(np.diff(moves[:, 0].numpy(), axis=0)), [(1, 1), (0, 0)], constant_values=np.inf)
    widths = np.nan_to_num(np.minimum(steps[1:], steps[:-1]), posinf=0)
    if equation.domain.has_periods:
        widths *= widths < WIDEST_ARC * equation.domain.period.item()
    return y, rates.expand_as(moves)[:, 0].numpy(), widths


def _require_absorbed(stretch: Stretch, k: int, y: np.ndarray, rates: np.ndarray) -> None:
    """Jumps beyond an end must leave through its exit, and may not pass over a stop region."""
    domain = stretch.equation.domain
    if stretch.ends[k].wall is None:
        within_walls = domain.has_periods | ((y > domain.low.item()) & (y < domain.high.item()))
        astray = (stretch.level(y, stretch.span.typical) > 0) | ~within_walls
        if ((rates * astray).sum(0) > STRAY_RATE * rates.sum(0)).any():
            raise Unsuited


class JumpChain(Chain):
    """`_overshoots` (nodes, 2, bins) holds the rates at which each node's mass jumps out."""

    faintest = 1e-12

    def __init__(self, hops: Chain, stretch: Stretch, nodes: np.ndarray) -> None:
        super().__init__(hops.down, hops.up, hops.lent_down, hops.lent_up)
        bins = 2 * len(nodes)
        edges = overshoot_edges(stretch, bins)
        jumps = np.zeros((len(self.up), len(nodes)))
        self._overshoots = np.zeros((len(self.up), 2, bins))
        for term in stretch.equation.jumps:
            checkpoint()
            y, rates, widths = _landings(stretch, term, nodes)
            for k, (side, end) in enumerate(zip(SIDES, stretch.ends, strict=True)):
                if end.exit is not None:
                    # A range that straddles the end is split there.
                    beyond = side * (end.place - y)
                    share = np.where(widths > 0, 0.5 + beyond / widths, beyond >= 0).clip(0, 1)
                    y = end.place + side * np.maximum(-beyond, (1 - share) * widths / 2)
                    beyond = np.maximum(beyond, share * widths / 2)
                    _require_absorbed(stretch, k, end.place - side * beyond, rates * share)
                    self._overshoots[:, k] += _summed(
                        np.searchsorted(edges, beyond).clip(2, bins) - 1, rates * share, bins
                    )
                    rates = rates * (1 - share)
            jumps += _onto_nodes(y.clip(*stretch.limits), rates, nodes)
        diffusions = stretch.coefficients(nodes[[1, -2]], stretch.span.typical)[1]
        for k, end in enumerate(stretch.ends):
            if end.leaks:  # what lands next to an end gets there by diffusion, or else by a very short jump
                self._overshoots[:, k, int(diffusions[k] == 0)] += jumps[:, -k]
        jumps = jumps[:, stretch.kept]
        np.fill_diagonal(jumps, 0)
        self._leaving = jumps.sum(1) + self._overshoots.sum((1, 2))
        if not np.isfinite(self._leaving).all():
            raise Unsuited
        own, from_above, from_below = self._diagonals
        self._mass = np.diag(own) + np.diag(from_above, 1) + np.diag(from_below, -1)
        hopping = np.diag(self.down[1:], 1) + np.diag(self.up[:-1], -1) - np.diag(self.down + self.up)
        self._generator = hopping + (jumps.T - np.diag(self._leaving)) @ self._mass

    @property
    def pace(self) -> np.ndarray:
        return super().pace + np.abs(self._leaving)

    def visits(self, masses: np.ndarray, rate: float = 0.0) -> np.ndarray:
        if rate not in self._factors:
            if len(self._factors) > KEPT_FACTORS:
                del self._factors[next(iter(self._factors))]
            self._factors[rate] = linalg.lapack.dgetrf(rate * self._mass - self._generator)[:2]
        self._factors[rate] = factors = self._factors.pop(rate)  # so the one that was used least lately comes first
        return linalg.lapack.dgetrs(*factors, masses)[0]

    def outflow(self, visits: np.ndarray) -> np.ndarray:
        flow = np.tensordot(self.masses_of(visits), self._overshoots, 1)
        flow[:, :1] += super().outflow(visits)
        return flow
