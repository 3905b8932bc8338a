"""The error of a density in one or two dimensions, and its false peaks, from histograms on shared cells."""

from itertools import product
from typing import NamedTuple

import numpy as np

from fpexplorer.reference.table import cell_volumes, mesh, middles

BINS = {1: (24, 256), 2: (12, 44)}  # per axis, by dimension: the least and the most
POINTS_PER_BIN = {1: 400, 2: 60}
TRIMMED = 2e-4  # the share on each side that the outermost cells take in
PROMINENT = 1.3  # a peak's height over that of the dip that parts it from a higher one
LEAST_MASS = 0.002  # above the level of that dip
SIGNIFICANT = 5.0  # standard errors


class DensityError(NamedTuple):
    """The total variation distance, and the places of the peaks that the reference lacks."""

    variation: float
    false_peaks: list[np.ndarray]


def _edges(values: np.ndarray, bins: int) -> np.ndarray:
    """Half of the cells are spread evenly, and half follow the mass."""
    levels = np.linspace(TRIMMED, 1 - TRIMMED, 8 * bins)
    places = np.quantile(values, levels)
    shares = (levels + (places - places[0]) / (np.ptp(places) or 1)) / 2
    return np.unique(np.interp(np.linspace(shares[0], shares[-1], bins + 1), shares, places))


def _masses(cloud: np.ndarray, edges: list[np.ndarray]) -> np.ndarray:
    cells = [np.searchsorted(axis[1:-1], values) for axis, values in zip(edges, cloud.T, strict=True)]
    shape = [len(axis) - 1 for axis in edges]
    return np.bincount(np.ravel_multi_index(cells, shape), minlength=np.prod(shape)) / len(cloud)


def _lesser_peaks(heights: np.ndarray, shape: list[int]) -> list[tuple[int, int, list[int]]]:
    """Every peak but the highest: its cell, the dip that joins it to a higher one, and its basin above that."""
    basins: dict[tuple[int, ...], list[int]] = {}
    offsets = list(product((-1, 0, 1), repeat=len(shape)))
    order = np.argsort(-heights)
    places = [tuple(place) for place in np.indices(shape).reshape(len(shape), -1).T.tolist()]
    found = []
    for cell in order.tolist():
        beside = (tuple(map(sum, zip(places[cell], offset, strict=True))) for offset in offsets)
        touching = {basins[place][0]: basins[place] for place in beside if place in basins}
        highest, *others = sorted(touching.values(), key=lambda basin: -heights[basin[0]]) or [[]]
        for basin in others:
            found.append((basin[0], cell, basin))
            highest += basin
            basins.update({places[member]: highest for member in basin})
        highest.append(cell)
        basins[places[cell]] = highest
    return found


def density_error(reference: np.ndarray, effective_size: float, samples: np.ndarray) -> DensityError:
    """`effective_size` is infinite for a reference that is evenly spread, as the samples should be."""
    n = reference.shape[1]
    bins = int(np.clip((min(effective_size, len(reference)) / POINTS_PER_BIN[n]) ** (1 / n), *BINS[n]))
    edges = [_edges(np.r_[theirs[::4], ours[::4]], bins) for theirs, ours in zip(reference.T, samples.T, strict=True)]
    if min(map(len, edges)) < 3:
        return DensityError(0.0, [])
    truth = _masses(reference, edges)
    learned = _masses(samples, edges)
    by_chance = np.sqrt(2 / np.pi * truth / effective_size).sum() / 2
    variation = np.sqrt(max((np.abs(learned - truth).sum() / 2) ** 2 - by_chance**2, 0))

    volumes = cell_volumes(edges)
    heights = learned / volumes
    true_heights = truth / volumes
    variances = (learned / len(samples) + truth / min(effective_size, len(reference))) / volumes**2
    centres = mesh([middles(axis) for axis in edges]).T
    false = []
    for peak, dip, basin in _lesser_peaks(heights, [len(axis) - 1 for axis in edges]):
        rise = heights[peak] - heights[dip]
        true_rise = max(true_heights[peak] - true_heights[dip], 0)
        if (
            heights[peak] > PROMINENT * heights[dip]
            and true_rise < rise / 4
            and rise - true_rise > SIGNIFICANT * np.sqrt(variances[peak] + variances[dip])
            and (learned[basin] - heights[dip] * volumes[basin]).sum() > LEAST_MASS
            and heights[peak] > 1.1 * true_heights[peak]
        ):
            false.append(centres[peak])
    return DensityError(float(variation), false)
