"""The quantiles of many values, and the shares of other values below them.

Values are counted into bins, which on some processors is ten times as fast as sorting them. Only those that crowd into
one bin, as an atom's do, are sorted.
"""

import numpy as np
import torch
from torch import Tensor

LEVELS = (np.arange(200) + 0.5) / 200  # the shares at which quantiles are taken
BINS = 4096  # in the middle each is then a two-thousandth of the spread, and they widen to cover any tail
CROWDED = 0.005  # the share in one bin, within which a difference could hide
PLACING_VALUES = 512  # from which the bins are placed
ONE_SPREAD = (0.16, 0.5, 0.84)  # the quantiles at a Gaussian's mean, and a standard deviation from it


def middles_and_spreads(values: Tensor) -> tuple[Tensor, Tensor]:
    """Of each row, with shape (rows, 1). Heavy tails sway neither."""
    ordered = np.sort(values[:, :: 1 + values.shape[1] // PLACING_VALUES].numpy())
    ranks = [int(share * ordered.shape[1]) for share in ONE_SPREAD]
    low, middle, high = torch.from_numpy(ordered[:, ranks]).split(1, 1)
    return middle, high / 2 - low / 2


class Quantiles:
    """Of each row of `values` (rows, count), which are on the CPU."""

    def __init__(self, values: Tensor) -> None:
        self._middles, self._spreads = middles_and_spreads(values)
        self._bins: dict[int, np.ndarray] = {}  # for each row that is counted, the bins in which its quantiles lie
        self._places: dict[int, np.ndarray] = {}  # for each row that is sorted, the quantiles themselves
        self._shares: list[np.ndarray] = []
        count = values.shape[1]
        for index, row in enumerate(values):
            counts = self._counts(row, index)
            if counts.max() <= CROWDED * count:
                below = counts.cumsum()
                self._bins[index] = below.searchsorted(LEVELS * count)
                self._shares.append(below[self._bins[index]] / count)
            else:
                ordered = np.sort(row.numpy())
                self._places[index] = ordered[(LEVELS * count).astype(int)]
                self._shares.append(ordered.searchsorted(self._places[index], "right") / count)

    def _counts(self, row: Tensor, index: int) -> np.ndarray:
        offsets = row - self._middles[index]
        middle = (BINS - 1) / 2
        bins = row.new_tensor(middle).addcdiv(offsets, offsets.abs().add_(self._spreads[index]), value=middle)
        return bins.nan_to_num_(middle, BINS - 1, 0).short().bincount(minlength=BINS).numpy()

    def _below(self, row: Tensor, index: int) -> np.ndarray:
        if index in self._places:
            return np.sort(row.numpy()).searchsorted(self._places[index], "right") / len(row)
        return self._counts(row, index).cumsum()[self._bins[index]] / len(row)

    def distance(self, values: Tensor) -> float:
        """The largest Kolmogorov-Smirnov distance between a row of these values and its own."""
        gaps = (np.abs(self._below(row, index) - self._shares[index]).max() for index, row in enumerate(values))
        return float(max(gaps, default=0))
