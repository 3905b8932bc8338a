"""The shares of wells from detailed balance, with no path crossing between them.

If the steady state carries no current, the difference of its log-density between two points is the line integral of
a⁻¹(2b − ∇·a). That fixes how much each well holds, however high the barrier. Particles in a heat bath have a
current, but it runs along their orbits, and their log-density's gradient is known too.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from fpexplorer.paths import cells, clouds
from fpexplorer.paths.structure import Structure
from fpexplorer.problem import Equation
from fpexplorer.problem.stated.boundaries import Samples
from fpexplorer.problem.stated.domain import Domain
from fpexplorer.solver.networks.chart import Chart
from fpexplorer.solver.networks.mixture import Mixture
from fpexplorer.solver.tuned import clustering, groups
from fpexplorer.solver.tuned.task import Task, even_normals
from fpexplorer.work import checkpoint

CELLS = 32
FURTHER_ROUNDS = 2  # in one or two variables, where they are cheap
MOST_DIMENSIONS = 24
NODES = (3, 5)  # of the two rules on each piece of a line
PIECES = 64  # of a line between groups, at first
FINEST = 1024
MOST_PIECES = 2**20  # of all lines together
CHUNK = 2**15  # points at a time
PRECISION = 0.003  # of a line's integral, between the two rules
NEGLIGIBLE = -20.0  # a fall of the log-density after which a point has no weight, however exactly it is known
CAUTION = 10.0  # times the gap between the rules, by which such a fall might be overstated
ORIGINS = 4  # groups from which the others' heights are measured
UNKNOWN_SHARE = 0.01  # of the points, whose height may stay unknown
WIDENING = 1.5  # over the dimension: the extra variance of a proposal, so that its tails cover the cell's
WELL_OVERLAP = 6.0  # in widths: components that are nearer belong to one well
COUNTED_SHARE = 1e-5  # a lighter component lies on a barrier or in a tail, and joins no two wells
LEAST_EFFICIENCY = 0.2  # the effective number of proposals, over the number of points wanted

Slope = Callable[[Tensor], Tensor]


def _by_rule(slope: Slope, start: Tensor, way: Tensor, pieces: int, count: int) -> Tensor:
    """The line integrals by Gauss and Legendre's rule with `count` nodes on each piece."""
    nodes, weights = (torch.as_tensor(part) for part in np.polynomial.legendre.leggauss(count))
    along = ((torch.arange(pieces)[:, None] + (nodes + 1) / 2) / pieces).flatten()
    rises = []
    for first, own_way in zip(*(x.split(max(1, CHUNK // len(along)), -1) for x in (start, way)), strict=True):
        checkpoint()
        points = first[..., None] + own_way[..., None] * along
        mean_slopes = slope(points.flatten(1)).reshape(points.shape) @ weights.repeat(pieces) / (2 * pieces)
        rises.append((mean_slopes * own_way).sum(0))
    return torch.cat(rises)


def _rise(slope: Slope, start: Tensor, end: Tensor, pieces: int = 1, floor: float = -torch.inf) -> Tensor:
    """The line integral from `start` to `end`, each (dimension, count), or NaN where it does not converge.

    Lines on which two rules disagree are cut into more pieces, unless the integral lies clearly below the `floor`.
    """
    start = start.expand_as(end)
    coarse, fine = (_by_rule(slope, start, end - start, pieces, count) for count in NODES)
    gap = (fine - coarse).abs()
    unsure = ~((gap < PRECISION * fine.abs().clamp(min=1)) | (fine + CAUTION * gap < floor))
    if pieces * unsure.sum() > MOST_PIECES or pieces > FINEST:
        return fine.masked_fill(unsure, torch.nan)
    if unsure.any():
        fine[unsure] = _rise(slope, start[:, unsure], end[:, unsure], 4 * pieces, floor)
    return fine


def rebalanced(equation: Equation, x: Tensor, count: int, random: torch.Generator) -> Tensor | None:
    """`count` points like the cloud x (dimension, size) with the right shares. None if they cannot be found this way.

    They are found in the chart, since Gaussian proposals would miss the pole of a density at a quiet wall.
    """
    if len(x) > MOST_DIMENSIONS or (slope := Structure(equation).log_slope(x)) is None:
        return None
    chart = Chart.of(equation.domain)

    def slope_in_chart(u: Tensor) -> Tensor:
        points = chart.inverse(u)
        stretch, curvature = chart.derivatives(points)
        return (slope(points) - curvature / stretch) / stretch

    domain = equation.domain
    folds = replace(domain, boundaries=tuple(b for b in domain.boundaries if b.samples is not Samples.LOGARITHMIC))
    u = _resampled(slope_in_chart if chart.logarithmic.any() else slope, folds, chart(x), count, random, FURTHER_ROUNDS)
    return None if u is None else chart.inverse(u)


def _resampled(
    slope: Slope, domain: Domain, x: Tensor, count: int, random: torch.Generator, rounds: int
) -> Tensor | None:
    """By importance sampling from a Gaussian on each group of the cloud. If that is poor, more `rounds` follow.

    Each starts from the points of the last, and so reaches farther along a valley than the paths have come.
    """
    n = len(x)
    centre, spread = clouds.centre_and_spread(x, domain)
    unit = clouds.positive(spread, centre)
    # A small group of strays would give a line a start so low that its integral has no digits left.
    gaussians = groups.as_mixture((x - centre) / unit, CELLS, random, widening=1 + 2 * WIDENING / n, even=True)
    gaussians = replace(gaussians, log_weights=torch.zeros_like(gaussians.log_weights))  # each proposes as many points
    each = count * (4 if n <= 2 else 8) // CELLS
    proposals = (gaussians.means + gaussians.roots @ even_normals(n, each))[0].transpose(0, 1).flatten(1)
    log_proposal = clustering.log_densities(gaussians, proposals[None])
    points = centre + unit * proposals
    # Each line starts on the path nearest to its group's mean, which itself may lie on a ridge.
    hubs = x[:, torch.cdist(gaussians.means[0, :, :, 0], ((x - centre) / unit).T).argmin(1)]
    own_hubs = hubs.repeat_interleave(each, 1)
    inside = domain.contains(points)
    levels = torch.stack([_rise(slope, hub[:, None], hubs, PIECES) for hub in hubs.T[:: CELLS // ORIGINS]])
    levels = (levels - levels[:, :1]).nanmedian(0).values  # a line may pass a point where the slope is singular
    heights = levels.repeat_interleave(each) + _rise(slope, own_hubs, points.where(inside, own_hubs), floor=NEGLIGIBLE)
    # Both rules can miss a narrow ridge, and one such point would outweigh all others.
    heaviest = (
        (heights - log_proposal).nan_to_num(-torch.inf).where(inside, -torch.inf).topk(len(inside) // 256).indices
    )
    heights[heaviest] = levels[heaviest // each] + _rise(slope, own_hubs[:, heaviest], points[:, heaviest], 4 * PIECES)
    if heights.isnan().double().mean() > UNKNOWN_SHARE:
        return None
    weights = (heights - log_proposal).nan_to_num(-torch.inf).where(inside, -torch.inf).softmax(0)
    order = points[0].argsort()  # on a line, the picks are then the law's own quantiles
    picks = order[cells.systematic_picks(weights[order].nan_to_num(1), count, random)]
    picked = points[:, picks[torch.randperm(count, generator=random)]]
    if 1 / weights.square().sum() > LEAST_EFFICIENCY * count:
        return picked
    return _resampled(slope, domain, picked, count, random, rounds - 1) if rounds and n <= 2 else None


def _wells_of(mixture: Mixture) -> Tensor:
    """For each component of one setting, a number that it shares with the others in its well."""
    means = mixture.means[0]
    covariances = mixture.roots[0] @ mixture.roots[0].mT
    gaps = means[:, None] - means
    apart = (gaps.mT @ torch.linalg.solve((covariances[:, None] + covariances) / 2, gaps))[..., 0, 0].sqrt()
    counted = mixture.shares[0] > COUNTED_SHARE
    linked = ((apart < WELL_OVERLAP) & counted & counted[:, None]).double()
    for _ in range(mixture.components.bit_length()):
        linked = (linked @ linked).sign()
    return linked.argmax(1)[apart.where(counted, torch.inf).argmin(1)]


def with_balanced_wells(task: Task, mixture: Mixture) -> Mixture | None:
    """With the shares that detailed balance gives to wells which no wave can tell apart."""
    wells = _wells_of(mixture)
    if task.grid.names or len(wells.unique()) < 2:
        return None
    # Each well gets as many proposals, since one that is nearly empty may deserve most of the mass.
    totals = torch.zeros_like(mixture.shares[0]).index_add_(0, wells, mixture.shares[0])[wells]
    z = even_normals(mixture.dimension + 1, 8192)
    owners = torch.searchsorted((mixture.shares[0] / totals).cumsum(0), torch.special.ndtr(z[0]) * len(wells.unique()))
    owners = owners.clamp(max=mixture.components - 1)
    u = (mixture.means[0, owners] + mixture.roots[0, owners] @ z[1:].T[..., None])[..., 0].T
    x = rebalanced(task.equation, task.chart.inverse(task.chart.fold(u)), 2**15, task.random)
    if x is None:
        return None
    scores = mixture.inverse_roots[0] @ (task.chart.unwrapped(task.chart(x), mixture.means[0]) - mixture.means[0])
    homes = wells[(mixture.log_peaks[0, :, None] - totals.log()[:, None] - scores.square().sum(1) / 2).argmax(0)]
    shares = (homes.bincount(minlength=mixture.components)[wells] + 1e-3) / len(homes)
    return replace(mixture, log_weights=mixture.shares.log() + (shares / totals).log())
