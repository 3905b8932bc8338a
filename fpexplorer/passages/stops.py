"""Stopped paths as weighted points, over which a formula of the time and the place of an exit has its mean."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

NO_EXIT = -1  # of a path that outlasts t_end, or is never absorbed
NODES = 2**16  # of a quadrature over time, which places a threshold such as t < 1 to a share of 10⁻⁵
GOLDEN = (5**0.5 - 1) / 2  # its multiples fill the unit interval evenly, in an order that looks random
LONGEST_WAIT = 25.0  # in mean waits, up to which an exponential law is integrated


class Stops(NamedTuple):
    """One row for each point. `exits` are counted from 0, and `places` has shape (count, dimension).

    Rows with the same `kin` err together, as do simulated paths with one ancestor. The nodes of a quadrature all have
    the same kin. `slack` is how much later a row would be, were the long-time rate too high by its error.
    """

    times: np.ndarray
    exits: np.ndarray
    places: np.ndarray
    weights: np.ndarray
    kin: np.ndarray
    slack: np.ndarray

    @classmethod
    def of(cls, times: np.ndarray | float, exits: np.ndarray | int, places: np.ndarray, weights: np.ndarray) -> "Stops":
        """Nodes of a quadrature."""
        zeros = np.zeros(len(weights), int)
        return cls(times + 0.0 * zeros, exits + zeros, places, weights, zeros, 0.0 * zeros)

    @classmethod
    def joined(cls, *parts: "Stops") -> "Stops":
        whole = cls(*map(np.concatenate, zip(*parts, strict=True)))
        return whole.rows(whole.weights != 0)

    def rows(self, chosen: np.ndarray) -> "Stops":
        return Stops(*(column[chosen] for column in self))

    def after_waiting(self, start: float, share: float, rate: float, error: float = 0.0) -> "Stops":
        """These exits and places for a `share` of the paths, after a wait from `start` that is exponential."""
        count = NODES // 2
        waits = LONGEST_WAIT * ((np.arange(count) * GOLDEN + 0.5 / count) % 1) ** 2
        weights = np.sqrt(waits) * np.exp(-waits)
        ladder = self.weights.cumsum()
        picked = self.rows(np.searchsorted(ladder, (np.arange(count) + 0.5) / count * ladder[-1]))
        waits /= rate
        return picked._replace(times=start + waits, weights=share * weights / weights.sum(), slack=waits * error / rate)

    def mean(self, function: "Observable") -> tuple[float, float]:
        """With its error of chance. For independent groups g, that is the root of Σ_g (Σ_{i∈g} w_i (f_i − mean))²."""
        values = function(self)
        weights = self.weights / self.weights.sum()
        mean = float(weights @ values)
        if not np.isfinite(mean):
            return mean, np.inf
        chance = np.linalg.norm(np.bincount(self.kin, weights * (values - mean)))
        later = weights @ function(self._replace(times=self.times + self.slack)) if self.slack.any() else mean
        return mean, float(np.hypot(chance, later - mean))


Observable = Callable[[Stops], np.ndarray]
