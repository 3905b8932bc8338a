"""The network for few dimensions: one layer of Gaussian units.

The noise picks a component j, whose affine map turns a Gaussian vector into a sample: u = mean_j + root_j · z.
So the density is known exactly, and is smooth. In one dimension a small mixture is drawn through its quantiles instead,
which makes the map from noise to sample one monotone curve.
"""

import math
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
import torch
from torch import Tensor

from fpexplorer.solver.networks.chart import Chart
from fpexplorer.solver.networks.frame import Frame, lower_root
from fpexplorer.solver.networks.polynomials import evaluated, fitted

LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
WIDEST_FOLDED = 1 / 6  # of the room between two folds: a wider component would need more than one image
LIGHT = 1e-3  # a component below this share counts as this much when a family's polynomials are fitted
LARGEST_GROWTH = 1.5  # of a share's logarithm in one step of scoring
SCORING_RIDGE = 1.0  # in settings: a polynomial that fewer of them hold moves only slowly
HALVES_APART = 0.4  # in widths, from the middle of a component that is split
CURVE_SCORES = (-6.5, 6.5)  # the range of the noise over which the quantile curve is tabulated
CURVE_POINTS = 2048  # spread evenly over the components
CURVE_COMPONENTS = 128  # with more, the curve would cost more than all else
PICK_CELLS = 4096
PAIRS = 2_000_000  # of a component and a point, at a time


@cache
def pairs_of(dimension: int, strict: bool = False) -> tuple[list[int], list[int]]:
    """The rows and the columns of a lower triangle."""
    rows, columns = np.tril_indices(dimension, -int(strict))
    return rows.tolist(), columns.tolist()


def monomials(y: Tensor) -> Tensor:
    """1, y_a and y_a·y_b for a ≥ b, as rows."""
    rows = y.split(1, -2)
    return torch.cat([torch.ones_like(rows[0]), y, *(row * y[..., : a + 1, :] for a, row in enumerate(rows))], -2)


@dataclass(frozen=True, eq=False)
class Mixture:
    """Shapes: `log_weights` (settings, components), `means` (..., dimension, 1), `roots` (..., dimension, dimension).

    The weights need not add up to 1: for survivors, their sum is the chance to have survived.
    """

    log_weights: Tensor
    means: Tensor
    roots: Tensor

    @property
    def dimension(self) -> int:
        return self.means.shape[-2]

    @property
    def components(self) -> int:
        return self.means.shape[1]

    @cached_property
    def shares(self) -> Tensor:
        return self.log_weights.softmax(-1)

    @cached_property
    def widths(self) -> Tensor:
        """Each component's standard deviations, with the shape of the means."""
        return self.roots.norm(dim=-1, keepdim=True)

    @cached_property
    def inverse_roots(self) -> Tensor:
        if self.dimension == 1:
            return self.roots.reciprocal()
        identity = torch.eye(self.dimension, dtype=self.roots.dtype).expand_as(self.roots)
        return torch.linalg.solve_triangular(self.roots, identity, upper=False)

    @cached_property
    def log_peaks(self) -> Tensor:
        """The logarithm of each weighted component's density at its mean."""
        log_volumes = self.roots.diagonal(dim1=-2, dim2=-1).abs().log().sum(-1)
        return self.log_weights - log_volumes - self.dimension * LOG_ROOT_TWO_PI

    @cached_property
    def usual_root(self) -> Tensor:
        """The root of the components' mean covariance, each scaled to the geometric mean of their sizes."""
        shares = self.shares[..., None, None]
        log_sizes = self.roots.diagonal(dim1=-2, dim2=-1).log().mean(-1)[..., None, None]
        log_usual = (shares * log_sizes).sum(1, keepdim=True)
        if self.dimension == 1:
            return log_usual[:, 0].exp()
        roots = self.roots * (log_usual - log_sizes).exp()
        return lower_root((shares * roots @ roots.mT).sum(1))

    def moments(self) -> tuple[Tensor, Tensor]:
        """Each variable's mean and standard deviation before any folding, with shape (settings, dimension, 1)."""
        shares = self.shares[..., None, None]
        mean = (shares * self.means).sum(1)
        return mean, (shares * ((self.means - mean[:, None]).square() + self.widths.square())).sum(1).sqrt()

    def exponents(self) -> Tensor:
        """The coefficients that turn `monomials` into each weighted component's log-density."""
        precision = self.inverse_roots.mT @ self.inverse_roots
        linear = precision @ self.means
        constant = self.log_peaks - (linear * self.means).sum((-2, -1)) / 2
        pairs = zip(*pairs_of(self.dimension), strict=True)
        quadratic = [precision[..., a, b] * (-0.5 if a == b else -1) for a, b in pairs]
        return torch.stack([constant, *linear[..., 0].unbind(-1), *quadratic], -1)

    def normalised(self) -> "Mixture":
        return replace(self, log_weights=self.log_weights.log_softmax(-1))

    def mapped(self, matrix: Tensor, offset: Tensor) -> "Mixture":
        """The law of offset + matrix · u, for a lower triangular matrix."""
        return Mixture(self.log_weights, offset[:, None] + matrix[:, None] @ self.means, matrix[:, None] @ self.roots)

    def placed(self, frame: Frame) -> "Mixture":
        return self.mapped(frame.root, frame.centre)

    def standardised(self, frame: Frame) -> "Mixture":
        both = torch.cat([self.means - frame.centre[:, None], self.roots], -1)
        solved = torch.linalg.solve_triangular(frame.root[:, None], both, upper=False)
        return Mixture(self.log_weights, solved[..., :1], solved[..., 1:])

    def where(self, chosen: Tensor, other: "Mixture") -> "Mixture":
        """This mixture at the `chosen` settings, and the other at the rest."""
        each = chosen[:, None, None, None]
        log_weights = self.log_weights.where(chosen[:, None], other.log_weights)
        return Mixture(log_weights, self.means.where(each, other.means), self.roots.where(each, other.roots))

    def narrowed(self, most: Tensor) -> "Mixture":
        """With no component wider than `most` (..., dimension, 1)."""
        return replace(self, roots=self.roots * (most / self.widths).clamp(max=1))

    def recycled(self, least_share: float) -> "Mixture | None":
        """Each component with a smaller share becomes half of a large one, which keeps that one's moments.

        None if there is no such component.
        """
        idle = (self.shares.amax(0) < least_share).nonzero()[: self.components // 3, 0]
        if not len(idle):
            return None
        coarseness = self.shares.sqrt() * self.roots.diagonal(dim1=-2, dim2=-1).prod(-1) ** (1 / self.dimension)
        large = coarseness.mean(0).index_fill(0, idle, -1).topk(len(idle)).indices
        roots = self.roots[:, large]
        longest = torch.arange(self.dimension) == roots[:1].norm(dim=-2, keepdim=True).argmax(-1, keepdim=True)
        apart = HALVES_APART * (roots * longest).sum(-1, keepdim=True)
        both = torch.cat([idle, large])
        halves = Mixture(self.log_weights.clone(), self.means.clone(), self.roots.clone())
        halves.log_weights[:, both] = (self.log_weights[:, large] - math.log(2)).repeat(1, 2)
        halves.means[:, both] = torch.cat([self.means[:, large] + apart, self.means[:, large] - apart], 1)
        halves.roots[:, both] = (roots * (1 - HALVES_APART**2 * longest).sqrt()).repeat(1, 2, 1, 1)
        return halves

    def packed(self) -> Tensor:
        """Shape (settings, components, numbers), in terms that may take any value and so can be interpolated."""
        diagonal = self.roots.diagonal(dim1=-2, dim2=-1)
        rows, columns = pairs_of(self.dimension, strict=True)
        slopes = (self.roots / diagonal[..., None, :])[..., rows, columns]
        return torch.cat([self.log_weights[..., None], self.means[..., 0], diagonal.log(), slopes], -1)

    @classmethod
    def unpacked(cls, numbers: Tensor, dimension: int) -> "Mixture":
        log_weights, means, log_diagonal, slopes = numbers.tensor_split([1, 1 + dimension, 1 + 2 * dimension], -1)
        pattern = torch.eye(dimension, dtype=numbers.dtype).repeat(*numbers.shape[:-1], 1, 1)
        rows, columns = pairs_of(dimension, strict=True)
        pattern[..., rows, columns] = slopes
        return cls(log_weights[..., 0], means[..., None], pattern * log_diagonal.exp()[..., None, :])

    def table(self, terms: Tensor) -> Tensor:
        """Its numbers as polynomials in a family's parameters, fitted best where a component has weight."""
        return fitted(terms, self.normalised().packed(), self.shares + LIGHT)

    def table_from(self, table: Tensor, terms: Tensor) -> Tensor:
        """A table moved towards this mixture, by one step of Fisher's scoring on each component's polynomials.

        A setting counts as much as the component has weight there, so a well that is empty there distorts nothing.
        """
        if len(terms) == 1:
            return self.packed()
        old = Mixture.of_table(table, terms, self.dimension)
        growth = ((self.shares / (old.shares + 1e-12)) - 1).clamp(max=LARGEST_GROWTH)[..., None]
        moves = (self.packed() - old.packed())[..., 1:]
        parts = [
            fitted(terms, growth, old.shares + 1e-6, SCORING_RIDGE),
            fitted(terms, moves, self.shares + 1e-9, SCORING_RIDGE),
        ]
        return table + torch.cat(parts, -1)

    @classmethod
    def of_table(cls, table: Tensor, terms: Tensor, dimension: int) -> "Mixture":
        return cls.unpacked(evaluated(terms, table), dimension).normalised()


def joined(first: Mixture, second: Mixture) -> Mixture:
    """The components of both, with their weights."""
    log_weights = torch.cat([first.log_weights, second.log_weights], 1)
    return Mixture(log_weights, torch.cat([first.means, second.means], 1), torch.cat([first.roots, second.roots], 1))


def blended(first: Mixture, second: Mixture, share: float) -> Mixture:
    """The mixture of both, in which the second has this `share`."""
    first = replace(first, log_weights=first.log_weights + math.log1p(-share))
    return joined(first, replace(second, log_weights=second.log_weights + math.log(share)))


def widest_allowed(chart: Chart) -> Tensor:
    return WIDEST_FOLDED * (chart.high - chart.low)


class MixtureLaw:
    """A mixture at one time and one setting, folded into the chart."""

    def __init__(self, mixture: Mixture, chart: Chart) -> None:
        middle = torch.where(chart.periodic, (chart.low + chart.high) / 2, 0)
        self._mixture = replace(mixture.normalised(), means=chart.unwrapped(mixture.means, middle))
        self._chart = chart

    @cached_property
    def _curve(self) -> tuple[np.ndarray, np.ndarray]:
        """In one dimension: normal scores, and the quantiles at them."""
        mixture = self._mixture
        chart = self._chart
        means = mixture.means[0, :, 0]
        widths = mixture.widths[0, :, 0].clamp(min=1e-300)
        scores = torch.linspace(*CURVE_SCORES, max(CURVE_POINTS // mixture.components, 17), dtype=means.dtype)
        ends = torch.cat([chart.low, chart.high])[:, 0]
        u = torch.cat([chart.fold((means + widths * scores).view(1, -1))[0], ends[ends.isfinite()]]).unique()[None]
        below = torch.zeros_like(u[0])
        for i, image in enumerate(chart.images(u)):
            sign = 1 if i == 0 or chart.periodic.all() else -1
            below += sign * (1 + mixture.shares[0] @ (image - means).div_(2**0.5 * widths).erf_()) / 2
        if chart.low.isfinite().all():
            below = below - below[0]
        elif chart.high.isfinite().all():
            below = below + 1  # all of the mirror's image lies above the far left
        below = below / below[-1] if chart.high.isfinite().all() else below
        levels = torch.special.ndtri(below.clamp(1e-15, 1 - 1e-15)).cummax(0).values
        return levels.numpy(), u[0].numpy()

    @cached_property
    def _lookup(self) -> tuple[np.ndarray, np.ndarray]:
        """The shares' edges, and the component at each of some evenly spaced picks."""
        edges = self._mixture.shares[0].cumsum(0)[:-1].numpy()
        return edges, np.searchsorted(edges, np.arange(PICK_CELLS + 2) / PICK_CELLS, "right")

    def _components(self, picks: np.ndarray) -> np.ndarray:
        """A table answers for most picks, which is far faster than a search."""
        edges, table = self._lookup
        cells = (picks * PICK_CELLS).astype(np.intp)
        components = table.take(cells)
        unsure = np.flatnonzero(components != table[1:].take(cells))
        components[unsure] = np.searchsorted(edges, picks[unsure], "right")
        return components

    def push(self, z: Tensor, picks: Tensor) -> Tensor:
        noise = z.numpy()
        if len(noise) == 1 and self._mixture.components <= CURVE_COMPONENTS:
            return torch.from_numpy(np.interp(noise, *self._curve))
        components = self._components(picks.numpy())
        means = self._mixture.means[0, :, :, 0].numpy()
        roots = self._mixture.roots[0].numpy()
        u = means.T.take(components, 1)
        for row, column in zip(*pairs_of(len(noise)), strict=True):
            u[row] += roots[:, row, column].take(components) * noise[column]
        return self._chart.fold(torch.from_numpy(u))

    def density(self, u: Tensor) -> Tensor:
        mixture = self._mixture
        parts = []
        for part in u.split(PAIRS // (mixture.components * mixture.dimension), -1):
            scores = [mixture.inverse_roots[0] @ (image - mixture.means[0]) for image in self._chart.images(part)]
            heights = [(mixture.log_peaks[0, :, None] - z.square().sum(1) / 2).exp().sum(0) for z in scores]
            parts.append(torch.stack(heights).sum(0))
        return torch.cat(parts)

    def marginal(self, variables: list[int]) -> "MixtureLaw | None":
        """None if these variables have no joint density."""
        rows = self._mixture.roots[:, :, variables]
        roots, failed = torch.linalg.cholesky_ex(rows @ rows.mT)
        marginal = Mixture(self._mixture.log_weights, self._mixture.means[:, :, variables], roots)
        flat = failed.any() or (roots.diagonal(dim1=-2, dim2=-1)[..., None] < 1e-6 * marginal.widths).any()
        return None if flat else MixtureLaw(marginal, self._chart.marginal(variables))
