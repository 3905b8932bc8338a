"""Cutting a cloud into compact groups, each of which one Gaussian can stand for.

The cloud is halved along its widest direction, again and again. That needs no iteration, and as the groups get smaller
their Gaussians add up to any law.
"""

import torch
from torch import Tensor

from fpexplorer.paths import clouds
from fpexplorer.solver.networks.frame import lower_root
from fpexplorer.solver.networks.mixture import Mixture
from fpexplorer.solver.tuned.clustering import NARROWEST
from fpexplorer.work import checkpoint

LEAST_SIZE = 24  # points in a group, from which its covariance is still worth having
AXIS_POINTS = 96  # of each group, from which its widest direction is found
OVERLAP = 1.1  # in a group's own widths. Groups with sharp borders would leave ripples of 40% in the density
SMOOTHED_RANKS = 120  # on a line, over fewer the points' own noise would show as peaks
SMOOTHED_GROUPS = 2.0  # likewise, in groups: a wide group also passes smoothly from one peak to another
OVERLAPPING_DIMENSIONS = 2
POINT_SECONDS = 3.5e-8  # nominal, for halving


def _covariances(points: Tensor) -> Tensor:
    few = points[:, :: max(1, points.shape[1] // AXIS_POINTS)]
    few = few - few.mean(1, keepdim=True)
    return few.mT @ few / few.shape[1]


def _halved(y: Tensor, groups: int) -> Tensor:
    """The indices (groups, size) of the points y (count, dimension)."""
    order = torch.arange(len(y))[None]
    while len(order) < groups:
        checkpoint()
        points = y.index_select(0, order.flatten()).view(*order.shape, -1)
        power = _covariances(points)
        for _ in range(4):  # the covariance's 16th power has hardly any direction left but the widest
            power = power / power.amax((1, 2), keepdim=True).clamp(min=1e-30)
            power = power @ power
        widest = power.take_along_dim(power.diagonal(dim1=1, dim2=2).argmax(1)[:, None, None], 1)
        halves = (widest @ points.mT)[:, 0].cpu().numpy().argpartition(order.shape[1] // 2, 1)
        order = order.gather(1, torch.as_tensor(halves)).view(2 * len(order), -1)
    return order


def by_rank(count: int, groups: int, random: torch.Generator, even: bool = False) -> tuple[Tensor, Tensor]:
    """On a line: the ranks (groups, size) of `count` points, and the share for which each group stands.

    Unless they are `even`, groups get smaller towards the ends, where one Gaussian would make a bump in a tail.
    The random move is one of rank, so that no far point is thrown among the crowded ones.
    """
    usual = count // groups
    ranks = torch.arange(count)
    inward = ranks.minimum(count - ranks)
    sizes = inward.clamp(usual if even else min(LEAST_SIZE, usual), usual)
    smoothing = (inward / 4).clamp(max=max(SMOOTHED_RANKS, SMOOTHED_GROUPS * usual)).maximum(OVERLAP * sizes / 12**0.5)
    order = (ranks + smoothing * torch.randn(count, generator=random)).argsort()
    below = sizes.double().reciprocal().cumsum(0)
    members = (below / below[-1] * groups).long().clamp(max=groups - 1).bincount()[:, None]
    places = members.cumsum(0) - members + members * torch.arange(usual) // usual
    return order[places], members[:, 0].double() / count


def grouped(u: Tensor, groups: int, random: torch.Generator, even: bool = False) -> tuple[Tensor, Tensor]:
    """The indices (groups, size) of points u (dimension, count), and the share for which each group stands.

    `groups` is a power of 2 that divides the count. Where a density can be looked at whole, the points are sorted by
    where they land after a random move of their group's own size, so that neighbours overlap. In more variables that
    would take far more groups.
    """
    if len(u) == 1:
        ranks, shares = by_rank(u.shape[1], groups, random, even)
        return u[0].argsort()[ranks], shares
    shares = u.new_full((groups,), 1 / groups)
    y = ((u - u.mean(1, keepdim=True)) / clouds.deviation(u)).float().nan_to_num_(0, 0, 0).T.contiguous()
    order = _halved(y, groups)
    if len(u) > OVERLAPPING_DIMENSIONS:
        return order, shares
    points = y[order]
    roots = lower_root(_covariances(points).double()).float()
    points += OVERLAP * torch.randn(points.shape, generator=random) @ roots.mT
    return order.flatten()[_halved(points.flatten(0, 1), groups)], shares


def as_mixture(y: Tensor, groups: int, random: torch.Generator, widening: float = 1.0, even: bool = False) -> Mixture:
    """A component for each group of the points y (dimension, count), with its covariance times `widening`."""
    y = y[:, : y.shape[1] // groups * groups]
    order, shares = grouped(y, groups, random, even)
    members = y[:, order].transpose(0, 1)
    means = members.mean(-1, keepdim=True)
    covariances = (members - means) @ (members - means).mT * (widening / members.shape[-1])
    roots = lower_root(covariances + NARROWEST**2 * torch.eye(len(y)))
    return Mixture(shares.log()[None], means[None], roots[None])


def seconds(u: Tensor, groups: int) -> float:
    return POINT_SECONDS * u.shape[1] * groups.bit_length() * (1 + (len(u) <= OVERLAPPING_DIMENSIONS))
