"""A start that is given as a density, turned into evenly spread points."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from fpexplorer.errors import ProblemError

CELLS = {1: 50_000, 2: 600}  # along each axis, by dimension
POINTS = 2**17  # their distribution function is within about 1e-4 of the density's
NEAREST = 1e-9  # the first grid is even in the logarithm, between these distances from zero
FARTHEST = 1e9
REFINEMENTS = 3  # of the grid, each towards the mass that the one before has found
KEPT_SHARE = 0.1  # of the edges stay spread as they were, in case a peak was missed
MOST_FAR_MASS = 1e-3  # in the last decade before FARTHEST; a density with more has no finite integral

DensityFunction = Callable[[Tensor], Tensor]  # from points (dimension, count) to values that broadcast to (1, count)


def _refuse(cause: str, hint: str) -> ProblemError:
    return ProblemError("initial.density", cause, hint)


def _first_edges(low: float, high: float, cells: int) -> np.ndarray:
    """An even grid between two bounds. Without them, one that is even in the logarithm of the distance."""
    if np.isfinite(high - low):
        return np.linspace(low, high, cells + 1)
    if np.isinf(low) and np.isinf(high):
        distances = np.geomspace(NEAREST, FARTHEST, cells // 2)
        return np.r_[-distances[::-1], 0, distances]
    distances = np.r_[0, np.geomspace(NEAREST, FARTHEST, cells)]
    return np.unique(low + distances if np.isfinite(low) else high - distances)


def _masses(density: DensityFunction, edges: list[np.ndarray]) -> np.ndarray:
    """Each cell's share by the midpoint rule. Where the formula is undefined there is no mass."""
    centres = np.stack(np.meshgrid(*[(axis[1:] + axis[:-1]) / 2 for axis in edges], indexing="ij"))
    points = torch.from_numpy(centres.reshape(len(edges), -1))
    values = density(points).expand(1, points.shape[1]).numpy().reshape(centres.shape[1:])
    if (values < 0).any():
        place = ", ".join(f"{value:.3g}" for value in points[:, int(np.nanargmin(values))])
        raise _refuse(f"it is negative at ({place})", "Multiply it by a condition, as in (1 - x^2)*(abs(x) < 1).")
    volumes = np.prod(np.meshgrid(*map(np.diff, edges), indexing="ij"), axis=0)
    with np.errstate(over="ignore", invalid="ignore"):
        masses = np.where(np.isnan(values), 0, values) * volumes
        total = masses.sum()
    if not np.isfinite(total):
        raise _refuse("its integral is not finite", "Make it fall off, or give the variables bounds.")
    if total == 0:
        raise _refuse("no place was found where it is above zero", "Check it, or give bounds round a narrow peak.")
    return masses / total


def _marginal(masses: np.ndarray, axis: int) -> np.ndarray:
    return np.moveaxis(masses, axis, 0).reshape(masses.shape[axis], -1).sum(1)


def _refined(edges: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """Edges that crowd where the mass is and beside it. The root serves the tails."""
    padded = np.pad(masses, 1)
    weights = np.sqrt(np.maximum.reduce([padded[:-2], masses, padded[2:]]))
    cumulative = np.r_[0, np.cumsum((1 - KEPT_SHARE) * weights / weights.sum() + KEPT_SHARE / len(weights))]
    return np.unique(np.interp(np.linspace(0, cumulative[-1], len(edges)), cumulative, edges))


def _invert(edges: np.ndarray, masses: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    """The quantiles of a histogram."""
    cumulative = np.r_[0, masses.cumsum()]
    return np.interp(uniforms * cumulative[-1], cumulative, edges)


def points_of(density: DensityFunction, low: Tensor, high: Tensor) -> Tensor:
    """Points (dimension, POINTS) from an unnormalised density between bounds, by inverting it one axis at a time."""
    dimension = len(low)
    if dimension not in CELLS:
        raise _refuse(f"a density is read in one or two variables, not {dimension}", "Give samples instead.")
    bounds = list(zip(low[:, 0].tolist(), high[:, 0].tolist(), strict=True))
    edges = [_first_edges(*pair, CELLS[dimension]) for pair in bounds]
    masses = _masses(density, edges)
    for axis, (lower, upper) in enumerate(bounds):
        far = np.abs(edges[axis][1:]) > FARTHEST / 10
        if np.isinf(upper - lower) and _marginal(masses, axis)[far].sum() > MOST_FAR_MASS:
            raise _refuse("its integral is not finite", "Make it fall off, or give the variables bounds.")
    for _ in range(REFINEMENTS):
        edges = [_refined(edges[axis], _marginal(masses, axis)) for axis in range(dimension)]
        masses = _masses(density, edges)
    first = _invert(edges[0], _marginal(masses, 0), (np.arange(POINTS) + 0.5) / POINTS)
    if dimension == 1:
        return torch.from_numpy(first)[None]
    uniforms = (0.5 + np.arange(POINTS) * (5**0.5 - 1) / 2) % 1  # the golden ratio spreads them most evenly
    second = np.empty(POINTS)
    ends = np.searchsorted(first, edges[0])
    for row, start, end in zip(masses, ends[:-1], [*ends[1:-1], POINTS], strict=True):
        second[start:end] = _invert(edges[1], row, uniforms[start:end])
    return torch.from_numpy(np.stack([first, second]))
