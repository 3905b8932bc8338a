"""How far apart two clouds are: the largest Kolmogorov-Smirnov (KS) distance over several one-dimensional views."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch

RANDOM_DIRECTIONS = 8
LEVELS = 2_000  # quantiles kept per view, which fixes a distance to within 1/LEVELS


def _shares_below(ordered: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The distribution function, with ties counted half."""
    below = np.searchsorted(ordered, points)
    tied = ordered[np.minimum(below + 1, len(ordered) - 1)] == points
    below[tied] += (np.searchsorted(ordered, points[tied], "right") - below[tied]) // 2
    return (below + 0.5) / len(ordered)


class Views:
    """The coordinates, principal and random directions, the sum, the radius and (in the plane) the angle of a cloud.

    Clouds have shape (count, dimension). Only quantiles of the reference cloud are kept.
    """

    def __init__(self, cloud: np.ndarray, variables: Sequence[str]) -> None:
        n = cloud.shape[1]
        few = cloud[: 2_000_000 // n].astype(float)
        self._centre, spread = few.mean(0), few.std(0)
        # A variable with no spread is compared by its position alone: to KS, an atom that is 1e-9 off is all wrong.
        self._fixed = spread <= 1e-9 * np.abs(self._centre) + 1e-12 * spread.max()
        self._unit = np.where(self._fixed, np.inf, spread)
        self._tolerance = 2e-3 * np.abs(self._centre) + 1e-9 * spread.max() + 1e-12
        self._variables, self._directions, self._planar = list(variables), np.zeros((0, n)), False
        self.names = list(variables)
        if n > 1:
            # In many dimensions a cloud is unusually wide along its own main axes, so other points must choose them.
            if n > 8:
                few, cloud = cloud[: len(cloud) // 8], cloud[len(cloud) // 8 :]
            y = torch.from_numpy((few - self._centre) / self._unit)
            variances, axes = (part.numpy() for part in torch.linalg.eigh(y.T @ y / len(y)))
            thick = axes.T[variances > 1e-4] if len(few) > 2 * n else axes.T[-4:]
            principal = thick if len(thick) <= 6 else thick[[0, 1, -4, -3, -2, -1]]
            random = np.random.default_rng(7).standard_normal((RANDOM_DIRECTIONS, n))
            directions = np.concatenate([principal, random, np.ones((1, n))])
            names = ["a principal axis"] * len(principal) + ["an oblique direction"] * len(random)
            names.append("the variables' sum")
            alive = np.square(directions @ axes) @ variances > 1e-4 * np.square(directions).sum(1)
            self._directions, self._planar = directions[alive], n == 2 and variances[0] > 1e-3
            self.names += [name for name, keep in zip(names, alive, strict=True) if keep]
            self.names += ["the radius"] + ["the angle"] * int(self._planar)
        picks = ((np.arange(LEVELS) + 0.5) * len(cloud) / LEVELS).astype(int)
        self._quantiles = [view[picks] for view in self._sorted(cloud)]
        self._levels = [_shares_below(quantiles, quantiles) for quantiles in self._quantiles]

    def _sorted(self, cloud: np.ndarray) -> Iterator[np.ndarray]:
        y = np.empty(cloud.shape[::-1], np.float32)
        for start in range(0, len(cloud), 4096):
            y[:, start : start + 4096] = ((cloud[start : start + 4096] - self._centre) / self._unit).T
        for index, row in enumerate(y):  # float32 would merge the values that crowd against a wall
            yield np.sort(cloud[:, index] if len(y) <= 4 and not self._fixed[index] else row)
        if len(y) > 1:
            yield from np.sort((torch.from_numpy(self._directions).float() @ torch.from_numpy(y)).numpy())
            yield np.sort(np.einsum("ij,ij->j", y, y))
        if self._planar:
            yield np.sort(np.arctan2(y[1], y[0]))

    def distances(self, cloud: np.ndarray) -> np.ndarray:
        """The KS distance in each view."""
        if not np.isfinite(cloud).all():
            return np.ones(len(self.names))
        found = np.empty(len(self.names))
        for i, view in enumerate(self._sorted(cloud)):
            found[i] = np.abs(_shares_below(view, self._quantiles[i]) - self._levels[i]).max()
        astray = (np.abs(cloud[:4096] - self._centre) > self._tolerance).mean(0)
        found[: len(astray)] = np.where(self._fixed, astray, found[: len(astray)])
        return found

    def distance(self, cloud: np.ndarray) -> float:
        return float(self.distances(cloud).max())

    def chance(self, *counts: float) -> float:
        """The distance that independent clouds of these sizes from one law seldom exceed."""
        return float(np.sqrt(np.log(20 * len(self.names)) / 2 * sum(1 / count for count in counts)))
