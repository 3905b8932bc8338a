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
MEDIAN_POINTS = 24  # of each group, from which its middle is guessed before it is halved
BYTE_STEPS = 64  # per median deviation from that middle. Under one point in 200 then ties with the true median
OVERLAP = 1.1  # in a group's own widths. Groups with sharp borders would leave ripples of 40% in the density
SMOOTHED_RANKS = 120  # on a line, over fewer the points' own noise would show as peaks
SMOOTHED_GROUPS = 2.0  # likewise, in groups: a wide group also passes smoothly from one peak to another
OVERLAPPING_DIMENSIONS = 2
POINT_SECONDS = 3.5e-8  # nominal, for halving


def _covariances(points: Tensor) -> Tensor:
    """Of groups of points (dimension, groups, size)."""
    few = points[..., :: max(1, points.shape[-1] // AXIS_POINTS)].transpose(0, 1).contiguous()
    few = few - few.mean(-1, keepdim=True)
    return few @ few.mT / few.shape[-1]


def _widest_directions(points: Tensor) -> Tensor:
    """With shape (dimension, groups, 1). A covariance's 16th power has hardly any direction left but the widest."""
    power = _covariances(points)
    for _ in range(4):
        power = power / power.amax((1, 2), keepdim=True).clamp(min=1e-30)
        power = power @ power
    return power.take_along_dim(power.diagonal(dim1=1, dim2=2).argmax(1)[:, None, None], 1).permute(2, 0, 1)


def _lower_half_first(values: Tensor) -> Tensor:
    """Indices into each row. The values are rounded to one byte round their median, since bytes sort in one pass."""
    stride = max(1, values.shape[1] // MEDIAN_POINTS)
    offsets = values - values[:, ::stride].median(1, keepdim=True).values
    usual = offsets[:, ::stride].abs().median(1, keepdim=True).values
    rounded = offsets.mul_(BYTE_STEPS / usual).nan_to_num_(0).clamp_(-127, 127).floor_().to(torch.int8)
    return torch.as_tensor(rounded.cpu().numpy().argsort(1, kind="stable"))


def gathered(y: Tensor, order: Tensor) -> Tensor:
    """The points y (dimension, count) in their groups, with shape (dimension, groups, size)."""
    return y.index_select(1, order.flatten()).unflatten(1, order.shape)


def _halved(y: Tensor, groups: int) -> Tensor:
    """The indices (groups, size) of the points y (dimension, count)."""
    order = torch.arange(y.shape[1])[None]
    while len(order) < groups:
        checkpoint()
        points = gathered(y, order)
        along = points.mul_(_widest_directions(points)).sum(0)
        order = order.gather(1, _lower_half_first(along)).view(2 * len(order), -1)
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
    y = ((u - u.mean(1, keepdim=True)) / clouds.deviation(u)).float().nan_to_num_(0, 0, 0)
    order = _halved(y, groups)
    if len(u) > OVERLAPPING_DIMENSIONS:
        return order, shares
    points = gathered(y, order)
    roots = lower_root(_covariances(points).double()).float()
    moves = OVERLAP * roots @ torch.randn(groups, len(u), order.shape[1], generator=random)
    return order.take(_halved(points.add_(moves.transpose(0, 1)).flatten(1), groups)), shares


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
