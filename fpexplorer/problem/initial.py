"""Where an evolution starts."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fpexplorer import limits
from fpexplorer.errors import ProblemError
from fpexplorer.problem import entries
from fpexplorer.problem.domain import Domain

KEYS = ("mean", "std", "low", "high", "samples")


@dataclass(frozen=True, eq=False)
class Initial:
    """A law made from Gaussian noise z of shape (..., dimension, count).

    "gaussian" is centre + width·z, "uniform" is centre ± width, and "samples" picks columns of `centre`.
    """

    kind: str
    centre: Tensor
    width: Tensor

    def push(self, z: Tensor) -> Tensor:
        if self.kind == "samples":
            count = self.centre.shape[-1]
            picks = (torch.special.ndtr(z[..., 0, :]) * count).long().clamp(max=count - 1)
            return self.centre.to(z).T[picks].mT
        shape = z if self.kind == "gaussian" else torch.erf(z / 2**0.5)
        return self.centre.to(z) + self.width.to(z) * shape

    def to(self, like: Tensor) -> "Initial":
        return Initial(self.kind, self.centre.to(like), self.width.to(like))


def sample_array(samples: Any, dimension: int) -> np.ndarray:
    """Initial samples as an array of shape (count, dimension)."""
    try:
        array = np.asarray(samples)
    except ValueError:
        array = np.array(None)
    if array.dtype.kind not in "fiu":
        raise ProblemError("initial", "the samples are not a table of numbers", "Give one row per sample.")
    limits.at_most("initial", "numbers in the initial samples", array.size, limits.INITIAL_VALUES)
    array = array[:, None] if array.ndim == 1 and dimension == 1 else array
    if array.ndim != 2 or array.shape[1] != dimension or not len(array):
        hint = f"Give one row per sample, with {dimension} column(s). For one point, give mean, and std = 0."
        raise ProblemError("initial", f"the samples have shape {array.shape}", hint)
    if not np.isfinite(array).all():
        row = int(np.isfinite(array).all(1).argmin()) + 1
        raise ProblemError("initial", f"sample {row} is not finite", "Remove that row.")
    return np.array(array, dtype=float)


def read_initial(keys: dict[str, Any], scope: entries.Scope, domain: Domain) -> Initial:
    """The start. A Gaussian's tails are folded into the domain; any other start must lie inside the walls."""
    if set(keys) == {"samples"}:
        extremes = torch.from_numpy(keys["samples"]).T
        initial = Initial("samples", extremes, torch.zeros(()))
    elif set(keys) == {"mean", "std"}:
        extremes, std = scope.column(keys["mean"], "initial.mean"), scope.column(keys["std"], "initial.std")
        if (std < 0).any():
            raise ProblemError("initial.std", "a standard deviation cannot be negative", "Use 0 for a point start.")
        initial = Initial("gaussian", extremes, std)
    elif set(keys) == {"low", "high"}:
        low, high = scope.column(keys["low"], "initial.low"), scope.column(keys["high"], "initial.high")
        if (low > high).any():
            raise ProblemError("initial.low", "low is above high", "Swap them.")
        extremes, initial = torch.cat([low, high], 1), Initial("uniform", (low + high) / 2, (high - low) / 2)
    else:
        cause = f"{' and '.join(keys) or 'an empty table'} does not make a start"
        raise ProblemError("initial", cause, "Give mean and std (0 for a point), or low and high, or samples.")
    outside = (((extremes < domain.low) | (extremes > domain.high)) & domain.walled).any(1)
    if outside.any():
        name = scope.variables[int(outside.int().argmax())]
        raise ProblemError("initial", f"the start of {name} lies outside its walls", "Move the start or the walls.")
    return initial
