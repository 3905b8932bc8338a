"""Masses in the cells of a grid in one or two dimensions, and evenly spread draws from them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fpexplorer.reference.reference import cloud_size, even_uniforms


def middles(edges: np.ndarray) -> np.ndarray:
    return (edges[1:] + edges[:-1]) / 2


def mesh(axes: Sequence[np.ndarray]) -> np.ndarray:
    """Every combination of the axes' points, with shape (dimension, count)."""
    return np.stack(np.meshgrid(*axes, indexing="ij")).reshape(len(axes), -1)


@dataclass(frozen=True, eq=False)
class Table:
    edges: Sequence[np.ndarray]
    masses: np.ndarray

    def cloud(self) -> np.ndarray:
        """By inverse distribution functions: the first variable's, then the second's given the first's cell."""
        masses = self.masses.clip(0).reshape(len(self.edges[0]) - 1, -1)
        u = even_uniforms(2, cloud_size(2))
        ahead = np.r_[0, masses.sum(1).cumsum()] / masses.sum()
        first = np.interp(u[:, 0], ahead, self.edges[0])
        if len(self.edges) == 1:
            return first[:, None]
        rows = (np.searchsorted(ahead, u[:, 0]) - 1).clip(0, len(masses) - 1)
        masses = masses + 1e-15 * masses.max()
        ladder = np.r_[0, (masses / masses.sum(1, keepdims=True)).cumsum()]  # row r climbs from r to r + 1
        place = np.interp(rows + u[:, 1], ladder, np.arange(len(ladder))) - rows * masses.shape[1]
        return np.stack([first, np.interp(place, np.arange(len(self.edges[1])), self.edges[1])], 1)
