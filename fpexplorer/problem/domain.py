"""Walls and periods."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from fpexplorer import formula
from fpexplorer.errors import ProblemError, shown, suggestion
from fpexplorer.problem import entries

BOUNDARIES = ("reflecting", "periodic")


def wrap(x: Tensor, low: Tensor, high: Tensor, periodic: Tensor) -> Tensor:
    """Bring the periodic variables between their bounds."""
    period, start = torch.where(periodic, high - low, 1), torch.where(periodic, low, 0)
    return x - ((x - start) / period).floor() * (period * periodic)


def mirror(x: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Reflect points at the bounds, which may be infinite. What is still outside after two bounces is clamped."""
    for _ in range(2):
        inside = x.clamp(low, high)
        x = inside + (inside - x)
    return x.clamp(low, high)


@dataclass(frozen=True, eq=False)
class Domain:
    """A box. Each tensor has shape (dimension, 1), and a missing bound is infinite."""

    low: Tensor
    high: Tensor
    periodic: Tensor

    @cached_property
    def walled(self) -> Tensor:
        return (self.low.isfinite() | self.high.isfinite()) & ~self.periodic

    @cached_property
    def has_walls(self) -> bool:
        return bool(self.walled.any())

    @cached_property
    def has_periods(self) -> bool:
        return bool(self.periodic.any())

    @property
    def bounded(self) -> bool:
        return self.has_walls or self.has_periods

    @cached_property
    def period(self) -> Tensor:
        """Each periodic variable's period, and 1 for the others."""
        return torch.where(self.periodic, self.high - self.low, 1)

    def fold(self, x: Tensor) -> Tensor:
        """`x`, of shape (..., dimension, count), brought inside."""
        if not self.bounded:
            return x
        low, high = self.low.to(x), self.high.to(x)
        if self.has_periods:
            x = wrap(x, low, high, self.periodic.to(x.device))
        return mirror(x, low, high)

    def contains(self, x: Tensor) -> Tensor:
        return ((x >= self.low) & (x <= self.high)).all(-2)

    def same_as(self, other: "Domain") -> bool:
        return all(torch.equal(getattr(self, key), getattr(other, key)) for key in ("low", "high", "periodic"))


def _bound(keys: dict, key: str, infinite: float, where: str, scope: entries.Scope) -> float:
    entry = keys.get(key, infinite)
    return infinite if entry in (infinite, str(infinite)) else scope.number(entry, f"{where}.{key}")


def read_domain(table: object, scope: entries.Scope) -> Domain:
    low = torch.full((len(scope.variables), 1), -math.inf, dtype=torch.float64)
    high, periodic, seen = -low, torch.zeros_like(low, dtype=torch.bool), torch.zeros_like(low, dtype=torch.bool)
    for key, entry in entries.mapping(table, "domain").items():
        name = formula.canonical(str(key))
        if name not in scope.variables and not (scope.indexed and name == "x"):
            raise ProblemError("domain", f"{shown(key)} is not a variable", suggestion(name, scope.variables))
        rows, where = scope.variables.index(name) if name in scope.variables else slice(None), f"domain.{name}"
        if seen[rows].any():
            raise ProblemError(where, "this variable is bounded twice", "Remove one of the entries.")
        keys = entries.table(entry, where, ("low", "high", "boundary"))
        lower, upper = _bound(keys, "low", -math.inf, where, scope), _bound(keys, "high", math.inf, where, scope)
        wraps = entries.choice(keys.get("boundary", "reflecting"), f"{where}.boundary", BOUNDARIES) == "periodic"
        if lower >= upper:
            raise ProblemError(where, f"low ({lower:g}) is not below high ({upper:g})", "Swap or change them.")
        if wraps and math.isinf(upper - lower):
            raise ProblemError(where, "a periodic variable needs both bounds", "Give low and high.")
        low[rows], high[rows], periodic[rows], seen[rows] = lower, upper, wraps, True
    return Domain(low, high, periodic)
