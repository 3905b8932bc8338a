"""Soft clusters of a standardised cloud, which become the mixture's components. Clouds are (..., dimension, count)."""

from itertools import pairwise

import torch
from torch import Tensor

POINTS = 4096  # enough to place the centres
SOFTENINGS = 3
CLEARLY = 1.15
THINNEST = 1e-4  # a variance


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


def _covariance_power(y: Tensor, power: float) -> Tensor:
    values, vectors = torch.linalg.eigh(y[:, :POINTS].cov().reshape(len(y), len(y)))
    return vectors * (values.clamp(min=0) + THINNEST) ** power @ vectors.T


def _stretched(centres: Tensor, source: Tensor, target: Tensor) -> Tensor:
    return centres @ _covariance_power(source, -0.5) @ _covariance_power(target, 0.5)


def _swept_along(centres: Tensor, source: Tensor, target: Tensor) -> Tensor:
    owned = members(centres, source[:, :POINTS])
    return (owned @ target[:, :POINTS].T + centres) / (owned.sum(-1, keepdim=True) + 1)


def _gap(centres: Tensor, y: Tensor) -> Tensor:
    return torch.cdist(y[:, :POINTS].T, centres).amin(1).mean()


def follow(centres: Tensor, clouds: list[Tensor]) -> list[Tensor]:
    """Centres for each of several clouds of the same paths, from those of the first.

    Centres that only stretch with the covariance move least, which suits the splines between the clouds. But a crescent
    that circles leaves them behind, so they travel with their paths if that fits clearly better.
    """
    tracks, gaps = [], []
    for carry in (_stretched, _swept_along):
        track = [move_centres(centres, clouds[0], 3)]
        for source, target in pairwise(clouds):
            track.append(move_centres(carry(track[-1], source, target), target, 3))
        tracks.append(track)
        gaps.append(torch.stack([_gap(*pair) for pair in zip(track, clouds, strict=True)]))
    return tracks[bool((gaps[0] / gaps[1]).max() > CLEARLY * (gaps[1] / gaps[0]).max())]


def tightest(clouds: Tensor, clusters: int, random: torch.Generator) -> tuple[int, Tensor]:
    """Which cloud has the finest structure, and its centres. They serve a blurred cloud too, but not the reverse."""
    found = [move_centres(seed_centres(y, clusters, random), y, 12) for y in clouds]
    gaps = [_gap(centres, y) for y, centres in zip(clouds, found, strict=True)]
    best = int(torch.stack(gaps).argmin())
    return best, found[best]


def responsibilities(centres: Tensor, y: Tensor) -> Tensor:
    """How much each point belongs to each cluster, after a few rounds of EM; shape (..., clusters, count)."""
    if centres.shape[-2] == 1:
        return torch.ones_like(y[..., :1, :])
    n, belongs = y.shape[-2], members(centres, y)
    lifted = torch.cat([y, torch.ones_like(y[..., :1, :])], -2)
    products = (lifted[..., None, :] * lifted[..., None, :, :]).flatten(-3, -2)
    for _ in range(SOFTENINGS):
        sums = (belongs @ products.mT).unflatten(-1, (n + 1, n + 1)).double()
        mass = sums[..., n:, n:] + 1e-3
        mean = (sums[..., :n, n:] + 1e-3 * centres[..., None]) / mass
        scatter = sums[..., :n, :n] / mass - mean * mean.mT * (1 - 1e-3 / mass)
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
