"""Evenly spaced points on which a mixture's expectations are summed, in one or two dimensions.

The midpoint rule converges faster than any power on a smooth density, so the weak residuals carry no sampling noise.
The points follow the mixture from step to step, and only those where it has mass are kept.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import threshold

from fpexplorer.solver.networks.chart import Chart
from fpexplorer.solver.networks.frame import Frame
from fpexplorer.solver.networks.mixture import Mixture, monomials, pairs_of
from fpexplorer.solver.weak.coordinates import quantiles

NEGLIGIBLE = {1: 1e-13, 2: 1e-7}  # by dimension: the share of the mass that the points may leave out
MOST_CELLS = {1: 1024, 2: 128}  # per axis
FEWEST_CELLS = {1: 192, 2: 24}
FEWEST_CELLS_AT_WALL = {1: 384, 2: 48}  # where the midpoint rule is only of second order
POINTS_PER_COMPONENT = 6  # at the least, since there are more than four test functions for each
MOST_POINTS = 3072
THIN_SPACING = {1: 0.6, 2: 1.0}  # by dimension, times the width of a thin component, which sums it to 1e-8
THIN_SHARES = {1: 1e-3, 2: 0.2}  # of the mass, that lies in thinner components still
USUAL_SPACING = {1: 0.4, 2: 0.75}  # times the usual component's width, which resolves the shortest waves
COARSE = 1.1  # times the wanted spacing
LOWEST_EXPONENT = -70.0  # exp is many times slower where it underflows
SMALLEST_PART = 1e-24  # products of smaller masses would leave the fast range of single precision
REACH = 6.5  # in widths: a fold that is farther from every component needs no image


def _thickness(inverse_roots: Tensor) -> Tensor:
    """A Gaussian's width along each axis while the other variables are held."""
    return inverse_roots.square().sum(-2)[..., None].rsqrt()


def _box(mixture: Mixture, chart: Chart) -> tuple[Tensor, Tensor]:
    reach = (2 * (mixture.shares / NEGLIGIBLE[mixture.dimension]).clamp(min=1).log()).sqrt()[..., None, None]
    means = mixture.means.where(reach > 0, (mixture.shares[..., None, None] * mixture.means).sum(1, keepdim=True))
    first = (means - reach * mixture.widths).amin(1)
    last = (means + reach * mixture.widths).amax(1)
    middle = (first + last) / 2
    low = torch.where(chart.periodic, middle - chart.period / 2, chart.low)
    high = torch.where(chart.periodic, middle + chart.period / 2, chart.high)
    mirrored_first = torch.where(chart.periodic, first, first.minimum(2 * high - last))
    mirrored_last = torch.where(chart.periodic, last, last.maximum(2 * low - first))
    return mirrored_first.maximum(low), mirrored_last.minimum(high)


def reached_folds(mixture: Mixture, chart: Chart) -> Tensor:
    """The variables in which the mixture meets a fold, with shape (dimension, 1)."""
    first = (mixture.means - REACH * mixture.widths).amin(1)
    last = (mixture.means + REACH * mixture.widths).amax(1)
    return torch.where(chart.periodic, last - first > chart.period, (first < chart.low) | (last > chart.high)).any(0)


def _unwrapped(mixture: Mixture, chart: Chart, middle: Tensor) -> Mixture:
    return replace(mixture, means=chart.unwrapped(mixture.means, middle[:, None])) if chart.has_folds else mixture


@dataclass(frozen=True, eq=False)
class Quadrature:
    """`points` (settings, dimension, count) lie in the chart, `spacing` apart.

    They are `too_coarse` if the mixture reaches too far for them to be as close as its components need.
    """

    points: Tensor
    spacing: Tensor
    too_coarse: bool
    _images: Tensor
    _frame: Frame  # round the points, so that squares of coordinates lose no digits
    _chart: Chart
    _latest: list[tuple[Mixture, Mixture, Tensor]] = field(default_factory=list, init=False)

    @classmethod
    def under(cls, mixture: Mixture, chart: Chart) -> "Quadrature":
        n = mixture.dimension
        heaviest = mixture.means.take_along_dim(mixture.log_weights.argmax(1)[:, None, None, None], 1)[:, 0]
        mixture = _unwrapped(mixture, chart, heaviest)
        first, last = _box(mixture, chart)
        reached = reached_folds(mixture, chart)
        thin = quantiles(_thickness(mixture.inverse_roots)[..., 0].mT, mixture.shares, [THIN_SHARES[n]])
        usual = _thickness(torch.linalg.inv(mixture.usual_root))
        wanted = torch.minimum(THIN_SPACING[n] * thin, USUAL_SPACING[n] * usual)
        cells = ((last - first) / wanted).amax(0).nan_to_num(0).ceil().clamp(FEWEST_CELLS[n], MOST_CELLS[n])
        at_wall = reached & ~chart.periodic if n > 1 else chart.folded
        cells = cells.clamp(min=FEWEST_CELLS_AT_WALL[n]).where(at_wall, cells)[:, 0].long()
        cells = cells.clamp(min=math.ceil((POINTS_PER_COMPONENT * mixture.components) ** (1 / n)))
        whole = cls._even(first, last, cells, wanted, reached, chart)
        if n == 1:
            return whole
        masses = whole.masses(mixture.normalised())
        # Too many points are thinned out evenly. To drop the lightest would cut the tails off.
        if (excess := int((masses > NEGLIGIBLE[n]).sum(-1).max()) / MOST_POINTS) > 1:
            whole = cls._even(first, last, (cells / excess ** (1 / n)).long(), wanted, reached, chart)
            masses = whole.masses(mixture.normalised())
        count = int((masses > NEGLIGIBLE[n] / 100).sum(-1).max().clamp(1, MOST_POINTS))
        images = whole._images.take_along_dim(masses.topk(count, sorted=False).indices[:, None, None], -1)
        return replace(whole, points=images[:, 0], _images=images)

    @classmethod
    def _even(
        cls, first: Tensor, last: Tensor, cells: Tensor, wanted: Tensor, reached: Tensor, chart: Chart
    ) -> "Quadrature":
        """The middles of so many cells between two corners, with their images in the folds that are `reached`."""
        spacing = (last - first) / cells[:, None]
        # A drift may jump where a period ends, so that end must lie between two cells.
        seam = chart.unwrapped(chart.low.where(chart.periodic, 0), (first + last) / 2)
        shift = ((seam - first) / spacing - ((seam - first) / spacing).round()) * spacing * chart.periodic
        first = first + shift
        last = last + shift
        shares = torch.meshgrid(
            [(torch.arange(size, dtype=torch.float64) + 0.5) / size for size in cells.tolist()], indexing="ij"
        )
        points = first + (last - first) * torch.stack(shares).flatten(1)
        frame = Frame((first + last) / 2, torch.diag_embed((last - first)[..., 0]))
        images = torch.stack(chart.straight_in(~reached).images(points) if reached.any() else [points], 1)
        return cls(points, spacing, bool((spacing > COARSE * wanted).any()), images, frame, chart)

    @cached_property
    def _monomials(self) -> Tensor:
        y = (self._images - self._frame.centre[:, None]) / self._frame.scale[:, None]
        return monomials(y.transpose(1, 2).flatten(2))

    @cached_property
    def _log_cell(self) -> Tensor:
        return (self.spacing / self._frame.scale).log().sum(1)

    def _local(self, mixture: Mixture) -> Mixture:
        mixture = _unwrapped(mixture, self._chart, self._frame.centre)
        scale = self._frame.scale[:, None]
        return Mixture(
            mixture.log_weights, (mixture.means - self._frame.centre[:, None]) / scale, mixture.roots / scale
        )

    def _parts(self, mixture: Mixture) -> tuple[Mixture, Tensor]:
        """The mixture in the points' frame, and its components' masses (settings, components, images, count).

        The latest are kept, since a mixture whose masses were good is next asked for its tangents.
        """
        if not (self._latest and self._latest[0][0] is mixture):
            local = self._local(mixture)
            exponents = local.exponents()
            exponents[..., 0] += self._log_cell
            parts = (exponents @ self._monomials).clamp_(min=LOWEST_EXPONENT).exp_()
            self._latest[:] = [(mixture, local, parts.unflatten(-1, (self._images.shape[1], -1)))]
        return self._latest[0][1:]

    def masses(self, mixture: Mixture) -> Tensor:
        return self._parts(mixture)[1].sum((1, 2))

    def tangents(self, mixture: Mixture, dtype: torch.dtype) -> Tensor:
        """How the masses change with each weight of the network, with shape (settings, weights, count).

        Per component, the changes are its mass times the Hermite polynomials of its own noise z up to the second
        degree: 1 for its share, z for its mean, and the rest for its covariance. These are orthonormal.
        """
        n = mixture.dimension
        local, parts = self._parts(mixture)
        parts = threshold(parts.to(dtype), SMALLEST_PART, 0)
        affine = torch.cat([-local.inverse_roots @ local.means, local.inverse_roots], -1)
        z = (affine.flatten(1, 2).to(dtype) @ self._monomials[:, : 1 + n].to(dtype)).unflatten(1, (-1, n))
        changes = parts.new_empty(*z.shape[:2], self._monomials.shape[1], z.shape[-1])
        changes[:, :, 0] = parts.flatten(2)
        torch.mul(z, changes[:, :, :1], out=changes[:, :, 1 : 1 + n])
        for k, (row, column) in enumerate(zip(*pairs_of(n), strict=True)):
            torch.mul(changes[:, :, 1 + row], z[:, :, column], out=changes[:, :, 1 + n + k])
            if row == column:
                changes[:, :, 1 + n + k].sub_(changes[:, :, 0]).mul_(0.5**0.5)
        changes = changes.flatten(1, 2)
        return changes if parts.shape[2] == 1 else changes.unflatten(-1, parts.shape[2:]).sum(2)
