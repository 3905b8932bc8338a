"""What every kind of reference gives: a large, evenly spread cloud from the answer, at fixed times."""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np
import torch

from fpexplorer.distance import Views

# The times at which an evolution has a reference, as fractions of t_end. A steady state has the time 0 alone.
FRACTIONS = (0.0, 0.01, *(step / 20 for step in range(1, 21)))
JUDGED = (0.05, 0.1, 0.2, 0.35, 0.5, 0.75, 1.0)
CLOUD_VALUES = 2**24


def cloud_size(dimension: int) -> int:
    return min(2**17 if dimension <= 64 else 2**16, 2 ** int(np.log2(CLOUD_VALUES / dimension)))


@lru_cache(maxsize=2)
def even_uniforms(dimension: int, count: int) -> np.ndarray:
    """Sobol points of shape (count, dimension) in the open unit cube. Every prefix is evenly spread too."""
    points = torch.quasirandom.SobolEngine(dimension, scramble=True, seed=1).draw(count, dtype=torch.float64)
    return points.clamp(1e-9, 1 - 1e-9).numpy()


class Reference:
    """`kind` is "exact", "grid" or "simulation". A `doubt` says why the reference did not settle.

    `worth` is the number of independent draws that would be as noisy as a cloud.
    """

    def __init__(
        self,
        kind: str,
        description: str,
        cloud: Callable[[float], np.ndarray],
        variables: Sequence[str],
        doubt: str = "",
        worth: float = np.inf,
    ) -> None:
        self.kind, self.description, self.doubt, self.worth = kind, description, doubt, worth
        self.cloud, self._variables = lru_cache(maxsize=2)(cloud), variables
        self._views: dict[float, Views] = {}

    def views(self, fraction: float) -> Views:
        if fraction not in self._views:
            self._views[fraction] = Views(self.cloud(fraction), self._variables)
        return self._views[fraction]

    def glimpse(self, fraction: float, count: int) -> Views:
        """Rougher views, from the cloud's first points."""
        return Views(self.cloud(fraction)[:count], self._variables)
