"""Where an evolution starts."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fpexplorer import limits
from fpexplorer.errors import ProblemError
from fpexplorer.formula import Node
from fpexplorer.problem.evaluation.coefficients import evaluator
from fpexplorer.problem.reading import entries
from fpexplorer.problem.stated.domain import Domain
from fpexplorer.problem.stated.start_density import points_of

KEYS = ("mean", "std", "low", "high", "density", "samples")
PROBES = 512  # points of a uniform start at which the stop condition is tried


@dataclass(frozen=True, eq=False)
class Initial:
    """A law made from Gaussian noise z of shape (..., dimension, count).

    "gaussian" is centre + width·z, "uniform" is centre ± width, and "samples" picks columns of `centre`.
    A density is held as evenly spread samples.
    """

    kind: str
    centre: Tensor
    width: Tensor

    def push(self, z: Tensor) -> Tensor:
        """The starting points that the noise z stands for."""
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
        hint = f"Give one row per sample, with {dimension} column(s). For one point, give mean."
        raise ProblemError("initial", f"the samples have shape {array.shape}", hint)
    if not np.isfinite(array).all():
        row = int(np.isfinite(array).all(1).argmin()) + 1
        raise ProblemError("initial", f"sample {row} is not finite", "Remove that row.")
    return np.array(array, dtype=float)


def _levels(stop_level: Node, scope: entries.Scope, x: Tensor) -> Tensor:
    return evaluator([stop_level], scope)(x, {"t": x.new_zeros(())})


def _from_density(entry: object, scope: entries.Scope, domain: Domain, stop_level: Node | None) -> Initial:
    """The density is cut off at the bounds, and where the stop condition holds."""
    formula = evaluator([scope.tree(entry, "initial.density")], scope)

    def density(x: Tensor) -> Tensor:
        values = formula(x, {"t": x.new_zeros(())})
        return values if stop_level is None else torch.where(_levels(stop_level, scope, x) > 0, values, 0)

    points = points_of(density, *domain.bounds_at(0.0))
    if stop_level is not None:
        points = points[:, _levels(stop_level, scope, points)[0] > 0]
    return Initial("samples", points, torch.zeros(()))


def _from_numbers(keys: dict[str, Any], scope: entries.Scope) -> Initial:
    if set(keys) == {"samples"}:
        return Initial("samples", torch.from_numpy(keys["samples"]).T, torch.zeros(()))
    if set(keys) in ({"mean"}, {"mean", "std"}):
        mean = scope.column(keys["mean"], "initial.mean")
        std = scope.column(keys.get("std", 0), "initial.std")
        if (std < 0).any():
            raise ProblemError("initial.std", "a standard deviation cannot be negative", "Use 0 for a point start.")
        return Initial("gaussian", mean, std)
    if set(keys) == {"low", "high"}:
        low = scope.column(keys["low"], "initial.low")
        high = scope.column(keys["high"], "initial.high")
        if (low > high).any():
            raise ProblemError("initial.low", "low is above high", "Swap them.")
        return Initial("uniform", (low + high) / 2, (high - low) / 2)
    cause = f"{' and '.join(keys) or 'an empty table'} does not make a start"
    raise ProblemError("initial", cause, "Give mean (with std for a Gaussian), low and high, a density, or samples.")


def _require_inside(initial: Initial, extremes: Tensor, scope: entries.Scope, domain: Domain) -> None:
    low, high = domain.bounds_at(0.0)
    outside = ((extremes < low) | (extremes > high)).any(1) & ~domain.periodic[:, 0]
    if outside.any():
        name = scope.variables[int(outside.int().argmax())]
        raise ProblemError("initial", f"the start of {name} lies outside its walls", "Move the start or the walls.")
    for wall in domain.absorbing_walls:
        on_wall = (initial.centre[wall.rows] == wall.place_at(0.0)).all(1)
        if on_wall.any():
            name = scope.variables[wall.variables[int(on_wall.int().argmax())]]
            raise ProblemError("initial", f"the start of {name} lies on its absorbing wall", "Move it further inside.")


def read_initial(keys: dict[str, Any], scope: entries.Scope, domain: Domain, stop_level: Node | None) -> Initial:
    """The start. It must lie where a path may go on; of a Gaussian, only the mean must."""
    if set(keys) == {"density"}:
        return _from_density(keys["density"], scope, domain, stop_level)
    initial = _from_numbers(keys, scope)
    extremes = probes = initial.centre
    if initial.kind == "uniform":
        extremes = torch.cat([scope.column(keys[key], f"initial.{key}") for key in ("low", "high")], 1)
        random = torch.Generator().manual_seed(0)
        probes = initial.push(torch.randn(domain.dimension, PROBES, dtype=torch.float64, generator=random))
    _require_inside(initial, extremes, scope, domain)
    if stop_level is not None and (_levels(stop_level, scope, domain.fold(probes)) <= 0).any():
        cause = "the start lies where the stop condition holds, or on its edge"
        raise ProblemError("initial", cause, "Move the start, or turn the condition round: it says when a path ends.")
    return initial
