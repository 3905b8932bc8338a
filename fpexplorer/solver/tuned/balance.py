"""The shares of wells from detailed balance, with no path crossing between them.

If the steady state carries no current, the difference of its log-density between two points is the line integral of
a⁻¹(2b − ∇·a). That fixes how much each well holds, however high the barrier. Particles in a heat bath have a
current, but it runs along their orbits, and their log-density's gradient is known too.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.distributions import MultivariateNormal

from fpexplorer.paths import cells, clouds
from fpexplorer.problem import Equation
from fpexplorer.solver.networks.mixture import Mixture
from fpexplorer.solver.tuned import heat_bath
from fpexplorer.solver.tuned.task import Task, even_normals
from fpexplorer.work import checkpoint

CELLS = 16
MOST_DIMENSIONS = 24
SHORT_NODES = 6  # of Gauss and Legendre's rule, within a cell
LONG_NODES = 24  # on each piece of a line between cells
PIECES = 12
LOOPS = 32
LOOP_TOLERANCE = 0.03  # of the log-density round a closed loop
WIDENING = 1.5  # over the dimension: the extra variance of a proposal, so that its tails cover the cell's
WELL_OVERLAP = 6.0  # in widths: components that are nearer belong to one well
COUNTED_SHARE = 1e-5  # a lighter component lies on a barrier or in a tail, and joins no two wells
LEAST_EFFICIENCY = 0.2  # the effective number of proposals, over the number of points wanted


def _slope(equation: Equation, points: Tensor) -> heat_bath.Slope:
    return heat_bath.log_slope(equation, points) or equation.log_slope


def _rise(slope: heat_bath.Slope, start: Tensor, end: Tensor, pieces: int = 1) -> Tensor:
    """The line integral from `start` to `end`, each (dimension, count)."""
    rule = np.polynomial.legendre.leggauss(SHORT_NODES if pieces == 1 else LONG_NODES)
    nodes, weights = (torch.as_tensor(part) for part in rule)
    total = torch.zeros(())
    for piece in range(pieces):
        checkpoint()
        along = (piece + (nodes[:, None, None] + 1) / 2) / pieces
        slopes = slope(start + along * (end - start))
        total = total + weights @ (slopes * (end - start)).sum(-2) / (2 * pieces)
    return total


def has_current(equation: Equation, points: Tensor) -> bool:
    """Whether the integral fails to vanish round triangles of points, or round a period."""
    if equation.matrix and equation.dimension > MOST_DIMENSIONS:  # too dear to find out
        return True
    slope = _slope(equation, points)
    a, b, c = points[:, : 3 * LOOPS].chunk(3, -1)
    loops = [_rise(slope, a, b, PIECES) + _rise(slope, b, c, PIECES) + _rise(slope, c, a, PIECES)]
    for lap in torch.diag(equation.domain.period[:, 0])[equation.domain.periodic[:, 0]]:
        loops.append(_rise(slope, a, a + lap[:, None], PIECES))
    return not torch.cat(loops).abs().max() < LOOP_TOLERANCE


def _proposals(y: Tensor, random: torch.Generator) -> MultivariateNormal:
    """A Gaussian round each cell of the cloud, with the batch shape (cells, 1)."""
    n = len(y)
    members = cells.nearest(cells.find_centres(y, torch.ones_like(y[0]), CELLS, 6, random), y)
    parts = [part for cell in range(CELLS) if (part := y[:, members == cell]).shape[1] > 2 * n]
    shapes = torch.stack([part.cov().reshape(n, n) for part in parts])
    shapes = shapes * (1 + 2 * WIDENING / n) + 1e-12 * torch.eye(n)
    return MultivariateNormal(
        torch.stack([part.mean(1) for part in parts])[:, None], shapes[:, None], validate_args=False
    )


def rebalanced(equation: Equation, x: Tensor, count: int, random: torch.Generator) -> Tensor | None:
    """`count` points like the cloud x (dimension, size) with the right shares, by importance sampling.

    None where the shares cannot be found this way.
    """
    n = len(x)
    if n > MOST_DIMENSIONS or equation.absorbs or equation.domain.needs_paths:
        return None
    if has_current(equation, x[:, torch.randperm(x.shape[1], generator=random)]):
        return None
    centre, spread = clouds.centre_and_spread(x, equation.domain)
    unit = clouds.positive(spread, centre)
    gaussians = _proposals((x - centre) / unit, random)
    each = count // (4 if n <= 2 else 2)
    proposals = gaussians.loc + even_normals(n, each).T @ gaussians.scale_tril[:, 0].mT
    log_proposal = torch.cat([gaussians.log_prob(part).logsumexp(0) for part in proposals])
    hubs = centre + unit * gaussians.loc[:, 0].T
    points = centre + unit * proposals.flatten(0, 1).T
    inside = equation.domain.contains(points)
    own_hubs = hubs.repeat_interleave(each, 1)
    slope = _slope(equation, x)
    heights = _rise(slope, hubs[:, :1], hubs, PIECES).repeat_interleave(each)
    heights = heights + _rise(slope, own_hubs, points.where(inside, own_hubs))
    weights = (heights - log_proposal).where(inside, -torch.inf).softmax(0)
    if not 1 / weights.square().sum() > LEAST_EFFICIENCY * count:
        return None
    order = points[0].argsort()  # on a line, the picks are then the law's own quantiles
    picks = order[cells.systematic_picks(weights[order], count, random)]
    return points[:, picks[torch.randperm(count, generator=random)]]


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
