"""Soft clusters of a standardised cloud, which become the mixture's components. Clouds are (..., dimension, count)."""

import torch
from torch import Tensor

POINTS = 4096  # enough to place the centres
SOFTENINGS = 3


def _squared_distances(centres: Tensor, y: Tensor) -> Tensor:
    """Up to a term per point; shape (..., count, clusters)."""
    return centres.square().sum(-1)[..., None, :] - 2 * y.mT @ centres.mT


def members(centres: Tensor, y: Tensor) -> Tensor:
    distances = _squared_distances(centres, y)
    return torch.zeros_like(distances).scatter_(-1, distances.argmin(-1, keepdim=True), 1.0).mT


def seed_centres(y: Tensor, clusters: int, random: torch.Generator) -> Tensor:
    """k-means++ on one cloud; shape (clusters, dimension)."""
    y = y[:, :POINTS]
    centres, nearest = [], torch.full(y.shape[1:], 1e6)
    for _ in range(clusters):
        centres.append(y[:, int(torch.multinomial(nearest + 1e-12, 1, generator=random))])
        nearest = torch.minimum(nearest, (y - centres[-1][:, None]).square().sum(0))
    return torch.stack(centres)


def move_centres(centres: Tensor, y: Tensor, rounds: int) -> Tensor:
    """Lloyd's iteration. A centre moves only within its own cell, so it follows a changing cloud without jumps."""
    y = y[..., :POINTS]
    for _ in range(rounds):
        owned = members(centres, y)
        centres = (owned @ y.mT + centres) / (owned.sum(-1, keepdim=True) + 1)
    return centres


def tightest(clouds: Tensor, clusters: int, random: torch.Generator) -> tuple[int, Tensor]:
    """Which cloud has the finest structure, and its centres. They serve a blurred cloud too, but not the reverse."""
    found = [move_centres(seed_centres(y, clusters, random), y, 12) for y in clouds]
    gaps = [torch.cdist(y[:, :POINTS].T, centres).amin(1).mean() for y, centres in zip(clouds, found, strict=True)]
    best = int(torch.stack(gaps).argmin())
    return best, found[best]


def responsibilities(centres: Tensor, y: Tensor) -> Tensor:
    """How much each point belongs to each cluster, after a few rounds of EM; shape (..., clusters, count)."""
    if centres.shape[-2] == 1:
        return torch.ones_like(y[..., :1, :])
    n, belongs = y.shape[-2], members(centres, y)
    lifted = torch.cat([y, torch.ones_like(y[..., :1, :])], -2)
    products = (lifted[..., None, :] * lifted[..., None, :, :]).flatten(-3, -2)
    anchor = torch.nn.functional.pad(centres, (0, 1), value=1)[..., None].double()
    for _ in range(SOFTENINGS):
        sums = (belongs @ products.mT).unflatten(-1, (n + 1, n + 1)).double()
        sums = sums + 1e-3 * anchor * anchor.mT  # a speck of mass at the centre holds an empty cluster in place
        mass = sums[..., n:, n:]
        mean = sums[..., :n, n:] / mass
        scatter = sums[..., :n, :n] / mass - mean * mean.mT
        # A cluster with few points gets a round shape, and none is thinner than single precision can tell.
        covariance = scatter + (2e-4 + 0.05 / (1 + mass)) * torch.eye(n)
        precision = torch.linalg.inv(covariance)
        pull = precision @ mean
        constant = mean.mT @ pull + torch.linalg.slogdet(covariance)[1][..., None, None] - 2 * mass.log()
        form = torch.cat([torch.cat([precision, -pull], -1), torch.cat([-pull.mT, constant], -1)], -2)
        logits = (form.flatten(-2).float() / -2) @ products
        belongs = (logits - logits.amax(-2, keepdim=True)).clamp_(min=-25).exp_()
        belongs = belongs / belongs.sum(-2, keepdim=True)
    return belongs
