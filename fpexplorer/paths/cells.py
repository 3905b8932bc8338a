"""Cutting a cloud (dimension, count) into cells round centres (cells, dimension), by k-means."""

import torch
from torch import Tensor

SEEDING_POINTS = 4096


def nearest(centres: Tensor, y: Tensor) -> Tensor:
    """The cell of each point."""
    return torch.addmm(centres.square().sum(1) / 2, y.T, centres.T, alpha=-1).min(1).indices


def find_centres(y: Tensor, weights: Tensor, cells: int, rounds: int, random: torch.Generator) -> Tensor:
    """Seeds that lie far apart, as Arthur and Vassilvitskii choose them, and then Lloyd's iteration."""
    stride = 1 + y.shape[1] // SEEDING_POINTS
    few = y[:, ::stride]
    squares = torch.full_like(few[0], 1e30)
    seeds = []
    for pick in torch.rand(cells, generator=random):
        chances = (weights[::stride] * (squares + 1e-12)).cumsum(0)
        seeds.append(few[:, torch.searchsorted(chances, pick * chances[-1]).clamp(max=len(chances) - 1)])
        squares = squares.minimum((few - seeds[-1][:, None]).square().sum(0))
    centres = torch.stack(seeds)
    for _ in range(rounds):
        members = nearest(centres, y)
        totals = weights.new_zeros(cells).index_add_(0, members, weights)[:, None]
        sums = torch.zeros_like(centres).index_add_(0, members, (y * weights).T)
        centres = torch.where(totals > 0, sums / totals, centres)
    return centres


def systematic_picks(weights: Tensor, count: int, random: torch.Generator) -> Tensor:
    """Indices along the last axis, each about `count` times its share, in order."""
    below = weights.cumsum(-1)
    levels = (torch.arange(count) + torch.rand(*weights.shape[:-1], 1, generator=random).double()) / count
    return torch.searchsorted(below, levels * below[..., -1:]).clamp(max=weights.shape[-1] - 1)
