"""The derivatives of the noise that other calculi add to the Itô drift.

Stratonovich's adds half of the `stratonovich_term` Σ_jk B_jk ∂B_ik/∂x_j, and the kinetic one half of the `divergence`
Σ_j ∂a_ij/∂x_j. For a diagonal B, the first is half of the second.
"""

from collections.abc import Callable, Collection
from functools import cached_property

import torch
from torch import Tensor

from fpexplorer import formula
from fpexplorer.formula import Node
from fpexplorer.formula.derivative import ZERO
from fpexplorer.formula.tree import MIXING, ordered, square
from fpexplorer.problem.evaluation.coefficients import Coefficient, Typed, evaluator
from fpexplorer.problem.evaluation.noise import Noise
from fpexplorer.problem.stated.model import Model

MOST_SYMBOLIC_ENTRIES = 400  # the formulas of a larger matrix cost more than automatic differentiation
STEP_LINES = 128  # between points of a cloud, so that some cross a step with a few percent of the mass beyond it
HALVINGS = 44  # of a line, after which even a fourth root changes by less than LEAST_STEP along it
LEAST_STEP = 0.01  # of the noise's usual size

NoiseAt = Callable[[Tensor], Noise]


class SymbolicSlopes:
    """Both terms as formulas. Each is None where the noise is not of a form that has one."""

    def __init__(self, model: Model, varied: Collection[str]) -> None:
        self._noise = model.noise
        self._squared = model.noise_field == "diffusion_tensor"
        self._scope = model.scope
        self._varied = varied

    def _compiled(self, trees: list[Node] | None) -> Coefficient | None:
        return None if trees is None else evaluator(trees, self._scope, self._varied)

    def _names_the_vector(self, trees: list[Node]) -> bool:
        return self._scope.indexed and "x" in formula.names(*trees)

    def _diagonal_divergence(self, noise: Typed) -> list[Node] | None:
        """∂a_ii/∂x_i for each i, or one formula that serves every coordinate."""
        scope = self._scope
        variances = noise.trees if self._squared else [square(tree) for tree in noise.trees]
        if len(variances) == 1 and (self._names_the_vector(variances) or scope.is_vector(variances[0])):
            mixes = any(node.op in MIXING for node in ordered(variances))
            if mixes or not set(scope.variables).isdisjoint(formula.names(*variances)):
                return None
            return [formula.gradient(variances[0], scope.vectors).get("x", ZERO)]
        if self._names_the_vector(variances):
            return None
        slopes = [formula.gradient(tree, scope.vectors) for tree in variances]
        return [slopes[i % len(slopes)].get(name, ZERO) for i, name in enumerate(scope.variables)]

    def _matrix_sums(self, noise: Typed, divergence: bool) -> list[Node] | None:
        """Σ_jk B_jk ∂B_ik/∂x_j for each i. The `divergence` adds Σ_jk B_ik ∂B_jk/∂x_j, by the product rule."""
        if len(noise.trees) > MOST_SYMBOLIC_ENTRIES or self._names_the_vector(noise.trees):
            return None
        variables = self._scope.variables
        entries = noise.rows
        slopes = [[formula.gradient(tree, self._scope.vectors) for tree in row] for row in entries]
        if self._squared:
            return [sum((row[j].get(name, ZERO) for j, name in enumerate(variables)), ZERO) for row in slopes]
        sums = [ZERO] * len(variables)
        for k in range(noise.columns):
            column_divergence = sum((slopes[j][k].get(name, ZERO) for j, name in enumerate(variables)), ZERO)
            for i in range(len(variables)):
                pairs = [(entries[j][k], slopes[i][k].get(name, ZERO)) for j, name in enumerate(variables)]
                pairs += [(entries[i][k], column_divergence)] * divergence
                sums[i] = sum((a * b for a, b in pairs if not (a.equals(0) or b.equals(0))), sums[i])
        return sums

    @cached_property
    def divergence(self) -> Coefficient | None:
        noise = self._noise
        if not isinstance(noise, Typed):
            return None
        trees = self._matrix_sums(noise, divergence=True) if noise.columns else self._diagonal_divergence(noise)
        return self._compiled(trees)

    @cached_property
    def stratonovich_term(self) -> Coefficient | None:
        """For a matrix B only."""
        noise = self._noise
        return self._compiled(self._matrix_sums(noise, divergence=False)) if isinstance(noise, Typed) else None


def _slope(function: Callable[[Tensor], Tensor], x: Tensor, direction: Tensor) -> Tensor:
    """The derivative of a function of points along a direction, by automatic differentiation."""
    return torch.autograd.functional.jvp(function, x, direction.expand_as(x), create_graph=x.requires_grad)[1]


def _axes(x: Tensor) -> Tensor:
    return torch.eye(x.shape[-2], dtype=x.dtype, device=x.device)[..., None]


def is_own(noise: NoiseAt, x: Tensor) -> bool:
    """Whether each variable's noise depends on that variable alone. Each pair differs in a bit of its indices."""
    index = torch.arange(len(x))[:, None]
    halves = [(index >> bit) % 2 == side for bit in range(len(x).bit_length()) for side in (0, 1)]
    slopes = (_slope(lambda point: noise(point).values, x, half * x) * ~half for half in halves)
    return not any(slope.nan_to_num().any() for slope in slopes)


def has_step(noise: NoiseAt, x: Tensor) -> bool:
    """Whether the noise jumps somewhere between these points (dimension, count). No derivative shows that.

    Lines between them are halved again and again, and each time the half with the larger change is kept.
    """

    def entries(points: Tensor) -> Tensor:
        return noise(points).values.flatten(0, -2).expand(-1, points.shape[-1])

    first = x[:, :: 1 + x.shape[1] // STEP_LINES].double()
    last = first.roll(1, -1)
    size = entries(first).abs().nanmean(-1, keepdim=True)

    def change(a: Tensor, b: Tensor) -> Tensor:
        return ((entries(a) - entries(b)).abs() / size).nan_to_num(0, 0).amax(0)

    for _ in range(HALVINGS):
        middle = (first + last) / 2
        earlier = change(first, middle) > change(middle, last)
        first, last = first.where(earlier, middle), middle.where(earlier, last)
        if not (change(first, last) > LEAST_STEP).any():
            return False
    return True


def diagonal_divergence(noise: NoiseAt, x: Tensor, own: bool) -> Tensor:
    """∂a_ii/∂x_i. If each noise depends on its `own` variable alone, one derivative gives them all."""

    def variances(point: Tensor) -> Tensor:
        return noise(point).variances()

    if own:
        return _slope(variances, x, x.new_ones(()))
    return torch.stack([_slope(variances, x, axis) * axis for axis in _axes(x)]).sum(0)


def matrix_divergence(noise: NoiseAt, x: Tensor) -> Tensor:
    """Σ_j ∂a_ij/∂x_j."""
    slopes = [_slope(lambda point: noise(point).tensor(), x, axis)[..., j].mT for j, axis in enumerate(_axes(x))]
    return torch.stack(slopes).sum(0)


def matrix_stratonovich_term(noise: NoiseAt, x: Tensor) -> Tensor:
    """Σ_jk B_jk ∂B_ik/∂x_j: the derivative of each column of B along itself."""
    columns = noise(x).values.unbind(-2)
    slopes = [_slope(lambda point: noise(point).values, x, column)[..., k, :] for k, column in enumerate(columns)]
    return torch.stack(slopes).sum(0)
