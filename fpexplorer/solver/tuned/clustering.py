"""Fitting a mixture to weighted points, by expectation and maximisation (EM)."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from fpexplorer.paths import cells
from fpexplorer.solver.networks.chart import Chart
from fpexplorer.solver.networks.frame import Frame
from fpexplorer.solver.networks.mixture import Mixture, joined, monomials, pairs_of, widest_allowed
from fpexplorer.solver.tuned.components import blurred
from fpexplorer.solver.tuned.task import Task, even_normals
from fpexplorer.solver.weak.coordinates import quantiles
from fpexplorer.work import checkpoint

OVERLAP = 2.0  # a seeded component's variance over its cell's, so that neighbours blend into a smooth density
PRIOR_POINTS = 1.0  # of a narrow usual shape, added to each component so that none collapses onto a point
PRIOR_VARIANCE = 0.3  # of that shape, over the usual component's
NARROWEST = 1e-5  # in the frame's spreads
SINGLE_PRECISION_WIDTH = 0.03  # if every component is wider, single precision serves, and is twice as fast
LOWEST_EXPONENT = -60.0  # exp is many times slower where it underflows
CHUNK_VALUES = 2**18  # of components times points, which stay in the cache
TAIL_PLACES = (-4.0, -2.0, 2.0, 4.0)  # in spreads, of the components that are added in the tails
TAIL_SHARES = (1e-5, 1e-3, 1e-3, 1e-5)
TAIL_RATIO = 10  # such a component is as wide as the stretch over which the tail thins by this factor
EXIT_DEPTHS = (1.2, 1.7, 2.4, 3.3, 4.5, 6.0)  # beyond the mean, in the logarithm, of those towards an absorbing wall
EXIT_WIDTH = 0.15  # over the depth, so that none reaches past the mean into the opposite tail
EXIT_SHARE = 0.01  # that one at no depth would have
TEMPERING = 0.4  # the power of a smooth law by which its components are placed
UNSEEN_POINTS = 64  # per component
NEAR_FOLD = 2.0  # in spreads: the cloud's edge must come this close to a fold for its images to matter


def _with_images(u: Tensor, chart: Chart, middle: Tensor, variables: Tensor) -> Tensor:
    """u with its nearest images in every combination of the marked variables, along a new second axis."""
    images = u[:, None]
    for i in (variables & chart.folded[:, 0]).nonzero()[:, 0].tolist():
        other = images.clone()
        other[:, :, i] = chart.nearest_image(u, middle)[:, None, i]
        images = torch.cat([images, other], 1)
    return images


@dataclass(frozen=True, eq=False)
class Points:
    """A cloud in its frame. `y` has shape (settings, images, dimension, count), and `masses` (settings, count)."""

    y: Tensor
    masses: Tensor
    widest: Tensor
    stopped: Callable[[Tensor], Tensor] | None = None  # which points y lie in a region where paths stop

    @classmethod
    def of(cls, u: Tensor, masses: Tensor | None, frame: Frame, chart: Chart, random: torch.Generator) -> "Points":
        """A variable with no noise of its own gets some here, which the frame takes away again."""
        u = chart.unwrapped(u, frame.centre)
        first, last = u.aminmax(dim=-1, keepdim=True)
        room = torch.where(
            chart.periodic, chart.period - (last - first), (first - chart.low).minimum(chart.high - last)
        )
        images = _with_images(u, chart, frame.centre, ((room < NEAR_FOLD * frame.scale) & frame.alive).any(0)[:, 0])
        y = frame.standardised(images.transpose(1, 2).flatten(2)).unflatten(-1, (images.shape[1], -1)).transpose(1, 2)
        if not frame.alive.all():
            y = y + torch.randn(u.shape, generator=random)[:, None] * ~frame.alive[:, None]
        masses = torch.ones_like(u[:, 0]) if masses is None else masses / masses.mean(-1, keepdim=True)
        widest = (widest_allowed(chart) / frame.scale).nan_to_num(torch.inf, torch.inf)
        return cls(y, masses, widest[:, None])

    def part(self, count: int, turn: int = 0) -> "Points":
        """The next `count` points at each turn."""
        size = self.masses.shape[-1]
        first = turn % max(size // count, 1) * count
        return replace(self, y=self.y[..., first : first + count], masses=self.masses[:, first : first + count])

    def with_unseen(self, mixture: Mixture) -> "Points":
        """With the mixture's own points in the stop region, which the sampler will draw again.

        Without them the fit would thin out before the region's edge, and lose that mass twice.
        """
        if self.stopped is None:
            return self
        z = even_normals(mixture.dimension, UNSEEN_POINTS * mixture.components).unflatten(1, (mixture.components, -1))
        y = (mixture.means + mixture.roots @ z.transpose(0, 1)).transpose(1, 2).flatten(2)
        shares = mixture.shares.repeat_interleave(UNSEEN_POINTS, -1) / UNSEEN_POINTS * self.stopped(y)
        masses = shares * self.masses.sum(-1, keepdim=True) / (1 - shares.sum(-1, keepdim=True))
        unseen = y[:, None].expand(-1, self.y.shape[1], -1, -1)
        return replace(self, y=torch.cat([self.y, unseen], -1), masses=torch.cat([self.masses, masses], -1))

    def seconds(self, components: int) -> float:
        """The nominal time of one iteration."""
        return 5e-4 + 4e-9 * components * self.y[:, :, 0].numel()


def _from_sums(sums: Tensor, dimension: int, prior: Tensor, fallback: Tensor) -> Mixture:
    """From each component's sums of `monomials`. One with hardly any points keeps the mean `fallback`."""
    counts, firsts, seconds = sums[..., None].tensor_split([1, 1 + dimension], -2)
    means = (firsts + 1e-6 * fallback) / (counts + 1e-6)
    products = sums.new_zeros(*sums.shape[:-1], dimension, dimension)
    rows, columns = pairs_of(dimension)
    products[..., rows, columns] = products[..., columns, rows] = seconds[..., 0]
    scatter = products - means @ firsts.mT - firsts @ means.mT + counts * means @ means.mT
    covariances = (scatter + PRIOR_POINTS * prior) / (counts + PRIOR_POINTS) + NARROWEST**2 * torch.eye(dimension)
    roots, failed = torch.linalg.cholesky_ex(covariances)
    roots = roots.where(failed[..., None, None] == 0, prior.diagonal(dim1=-2, dim2=-1).sqrt().diag_embed())
    return Mixture((counts[..., 0, 0] + 1e-12).log().log_softmax(-1), means, roots)


def seeded(points: Points, components: int, random: torch.Generator, tempering: float = 1.0) -> Mixture:
    """A component on each cell of the cloud, pooled over the settings. `tempering` below 1 favours the tails."""
    y = points.y[:, 0].transpose(0, 1).flatten(1)
    masses = points.masses.flatten()
    n = len(y)
    weights = masses**tempering
    centres = cells.find_centres(y, weights, components, 8, random)
    members = cells.nearest(centres, y)
    offsets = y - centres[members].T
    pooled = offsets * weights @ offsets.T / weights.sum() + NARROWEST**2 * torch.eye(n)

    def sums(values: Tensor) -> Tensor:
        return values.new_zeros(components, len(values)).index_add_(0, members, values.T)[None]

    shapes = _from_sums(sums(monomials(y) * weights / weights.mean()), n, pooled, centres[None, ..., None])
    log_weights = (sums(masses[None])[..., 0] + 1e-30).log().log_softmax(-1)
    first = Mixture(log_weights, shapes.means, shapes.roots * (OVERLAP * (2 if n == 1 else 1)) ** 0.5)
    each = [part.expand(len(points.y), *part.shape[1:]) for part in (first.log_weights, first.means, first.roots)]
    return Mixture(*each).narrowed(points.widest)


def improved(mixture: Mixture, points: Points) -> Mixture:
    """One iteration. A point's images share it out among them, as the components do."""
    checkpoint()
    settings, images, n, _ = points.y.shape
    thinnest = mixture.roots.diagonal(dim1=-2, dim2=-1).min()
    dtype = torch.float32 if thinnest > SINGLE_PRECISION_WIDTH else torch.float64
    exponents = mixture.exponents().to(dtype)
    sums = torch.zeros_like(exponents, dtype=torch.float64)
    size = max(64, CHUNK_VALUES // (settings * images * mixture.components))
    for y, masses in zip(points.y.split(size, -1), points.masses.split(size, -1), strict=True):
        features = monomials(y.to(dtype).transpose(1, 2).flatten(2))
        logs = (exponents @ features).view(settings, mixture.components * images, -1)
        heights = logs.sub_(logs.amax(1, keepdim=True)).clamp_(min=LOWEST_EXPONENT).exp_()
        owed = (masses.to(dtype) / heights.sum(1)).repeat(1, images)[:, None]
        sums += heights.view(settings, mixture.components, -1) @ (features * owed).mT
    usual = mixture.usual_root
    prior = PRIOR_VARIANCE * (usual @ usual.mT)[:, None]
    return _from_sums(sums, n, prior, mixture.means).narrowed(points.widest)


def log_densities(mixture: Mixture, images: Tensor) -> Tensor:
    """At the first setting, of points whose `images` have shape (images, dimension, count)."""
    exponents = mixture.exponents()[0]
    parts = []
    for y in images.split(CHUNK_VALUES // len(exponents), -1):
        logs = (exponents @ monomials(y)).flatten(0, 1)
        highest = logs.amax(0)
        parts.append(highest + logs.sub_(highest).clamp_(min=LOWEST_EXPONENT).exp_().sum(0).log())
    return torch.cat(parts)


def _towards_exit(mean: Tensor, side: int) -> Mixture:
    """Survivors thin out in proportion to their distance from an absorbing wall, which is e^(−2d) in its logarithm."""
    depths = torch.tensor(EXIT_DEPTHS, dtype=mean.dtype)
    means = mean[:, None] - side * depths[:, None, None]
    log_weights = (math.log(EXIT_SHARE) - 2 * depths).expand(len(mean), -1)
    return Mixture(log_weights, means, (EXIT_WIDTH * depths)[:, None, None].expand_as(means))


def with_survivor_tails(mixture: Mixture, task: Task) -> Mixture:
    """On a line, with the tail that survivors have towards each absorbing wall, and no fit to their bulk has."""
    mixture = mixture.normalised()
    mean = mixture.moments()[0]
    for wall in task.equation.domain.absorbing_walls if mixture.dimension == 1 else ():
        mixture = joined(mixture, _towards_exit(mean, wall.side))
    return mixture


def with_tails(mixture: Mixture, task: Task) -> Mixture:
    """On a line, with light and wide components added far out: a tail is thinned more easily than it is grown."""
    if mixture.dimension > 1:
        return mixture
    chart = task.chart
    mean, spread = mixture.moments()
    means = chart.fold(mean[:, None] + spread[:, None] * torch.tensor(TAIL_PLACES)[:, None, None])
    log_weights = torch.tensor(TAIL_SHARES).log().expand(len(mean), -1)
    tails = Mixture(log_weights, means, spread[:, None].expand_as(means)).narrowed(widest_allowed(chart))
    return joined(with_survivor_tails(mixture, task), tails)


def _tails_of(u: Tensor, masses: Tensor) -> Mixture:
    """On a line, light components as far out as the points reach. A fit by likelihood would cut those tails off."""
    levels = sorted(set(TAIL_SHARES))
    places = quantiles(u, masses, [*levels, *(1 - share for share in levels)])[:, 0, :, None, None]
    inner = quantiles(
        u, masses, [TAIL_RATIO * share for share in levels] + [1 - TAIL_RATIO * share for share in levels]
    )
    widths = (places - inner[:, 0, :, None, None]).abs().clamp(min=NARROWEST * float(u.std()))
    return Mixture(torch.tensor(2 * levels).log().expand(len(u), -1), places, widths)


def fitted_to_masses(
    u: Tensor, masses: Tensor, chart: Chart, components: int, random: torch.Generator, spacing: Tensor | None = None
) -> Mixture:
    """A fresh mixture in the chart for points that carry a smooth law, with components in its tails too.

    If the points are a lattice with this `spacing`, no component may shrink onto one of its rows.
    """
    frame = Frame.of_cloud(u, chart, masses)
    points = Points.of(u, masses, frame, chart, random)
    mixture = seeded(points, components, random, tempering=TEMPERING)
    heavy = replace(points, masses=points.masses * 1e3)  # these are no noisy samples, so the prior may count for less
    for _ in range(12):
        mixture = improved(mixture, heavy)
        if spacing is not None:
            mixture = blurred(mixture.placed(frame), spacing).standardised(frame)
    mixture = mixture.placed(frame)
    return joined(mixture, _tails_of(u, masses).narrowed(widest_allowed(chart))) if mixture.dimension == 1 else mixture
