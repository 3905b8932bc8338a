"""How a family's sampler depends on its parameters: each of its weights is a polynomial in them."""

import math
from collections.abc import Sequence
from itertools import product

import numpy as np
import torch
from scipy.special import eval_legendre
from torch import Tensor

MOST_DEGREE = 8
MOST_TERMS = 56
WIDE_RANGE = 1.5  # the ratio of a range's ends from which the parameter's logarithm is used, which suits a power law
RIDGE = 1e-12  # keeps a weighted fit solvable where a component has no weight at all


def degree_for(parameters: int) -> int:
    affordable = [d for d in range(MOST_DEGREE + 1) if math.comb(d + parameters, d) <= MOST_TERMS]
    return max(affordable) if parameters else 0


class Polynomials:
    """Products of Legendre polynomials up to a total `degree`, for parameters with these `ranges`.

    With no parameter there is one term, which is 1. A setting has each parameter scaled evenly to [−1, 1].
    """

    def __init__(self, ranges: Sequence[tuple[float, float]], degree: int) -> None:
        self.parameters = len(ranges)
        self.degree = degree
        powers = [p for p in product(range(degree + 1), repeat=self.parameters) if sum(p) <= degree]
        self.terms = len(powers)
        self._powers = np.array(powers, dtype=int).reshape(self.terms, self.parameters)
        self.degrees = self._powers.sum(1)
        ratios = np.array([high / low if low * high > 0 else 1.0 for low, high in ranges])
        self._logarithmic = np.abs(np.log(ratios)) > np.log(WIDE_RANGE)
        self._ratios = np.where(self._logarithmic, ratios, 2.0)

    def settings_at(self, arguments: np.ndarray) -> np.ndarray:
        """The settings at which the polynomials have these arguments."""
        shares = (self._ratios ** ((arguments + 1) / 2) - 1) / (self._ratios - 1)
        return np.where(self._logarithmic, 2 * shares - 1, arguments)

    def __call__(self, settings: np.ndarray) -> Tensor:
        """Shape (count, terms), from settings of shape (count, parameters)."""
        shares = np.log1p((settings + 1) / 2 * (self._ratios - 1)) / np.log(self._ratios)
        arguments = np.where(self._logarithmic, 2 * shares - 1, settings)
        return torch.as_tensor(eval_legendre(self._powers, arguments[:, None]).prod(-1))


def evaluated(terms: Tensor, table: Tensor) -> Tensor:
    """The values (settings, ...) of a table (terms, ...), from the polynomials' values (settings, terms)."""
    if len(table) == 1:
        return table.expand(len(terms), *table.shape[1:])
    return (terms.to(table) @ table.flatten(1)).unflatten(1, table.shape[1:])


def fitted(terms: Tensor, values: Tensor, weights: Tensor | None = None, ridge: float = RIDGE) -> Tensor:
    """The table whose values come nearest to `values` (settings, ...), by least squares.

    With `weights` (settings, groups), the values have shape (settings, groups, size), and each group has its own fit.
    """
    if len(terms) == 1:
        return values
    if weights is None:
        return evaluated(torch.linalg.pinv(terms), values)
    weighted = terms.T * (weights / weights.mean(0)).T[:, None]
    normal = weighted @ terms + ridge * torch.eye(terms.shape[1])
    return torch.linalg.solve(normal, weighted @ values.transpose(0, 1)).transpose(0, 1)


def lagrange_weights(times: Sequence[float], at: float, derivative: int = 0) -> np.ndarray:
    """The weights of values at `times` in their polynomial's value, or slope, at the time `at`."""
    weights = []
    for i, own in enumerate(times):
        value, slope = 1.0, 0.0
        for other in (*times[:i], *times[i + 1 :]):
            slope = (slope * (at - other) + value) / (own - other)
            value *= (at - other) / (own - other)
        weights.append(slope if derivative else value)
    return np.array(weights)
