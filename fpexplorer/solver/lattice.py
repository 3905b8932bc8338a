"""Evenly spread Gaussian noise. A randomly shifted lattice is unbiased, and far less noisy than independent draws."""

from functools import cache

import numpy as np
import torch
from torch import Tensor

SIZES = (17, 31, 61, 89, 127, 251, 509, 1021)  # primes, so that every coordinate takes every level


@cache
def lattice(dimension: int, least: int) -> Tensor:
    """Points (dimension, count) in the unit cube, with at least `least` of them if SIZES allows."""
    count = next((size for size in SIZES if size >= least), SIZES[-1])
    index = np.arange(count)

    def points(factor: int, rows: int) -> np.ndarray:
        return np.array([pow(factor, row, count) for row in range(rows)])[:, None] * index % count / count

    def roughness(factor: int) -> float:
        """The lattice's worst-case error on smooth functions of the first few coordinates."""
        u = points(factor, min(dimension, 8))
        return (1 + 6 * (u * u - u + 1 / 6)).prod(0).sum()

    factors = list(range(2, count // 2))
    if dimension > 8:  # a factor of low order would repeat coordinates early
        factors = [f for f in factors if len({pow(f, k, count) for k in range(count)}) == count - 1]
    return torch.from_numpy(points(min(factors, key=roughness), dimension)).float()


def shifted_noise(points: Tensor, groups: int, random: torch.Generator | None) -> Tensor:
    """Shape (groups, dimension, 2·count): each group holds two independent shifts of the lattice, side by side."""
    shifts = torch.rand(groups, len(points), 2, 1, generator=random, device=points.device)
    return (((points[:, None] + shifts).frac() * 2 - 1) * (1 - 1e-6)).erfinv().flatten(-2) * 2**0.5
