"""Drift, potential and noise as functions of a cloud of points, whether they were typed or written in Python.

A coefficient is called with points x of shape (..., dimension, count) and with the other inputs by name: the time,
and any parameter that varies. Each of those broadcasts to (..., 1, count).
"""

import inspect
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from fpexplorer import formula, limits
from fpexplorer.errors import ProblemError
from fpexplorer.formula import Node
from fpexplorer.problem.entries import Scope

Inputs = Mapping[str, Tensor]
Coefficient = Callable[[Tensor, Inputs], Tensor]


@dataclass(frozen=True)
class Typed:
    """Formulas: one that serves every coordinate, one per coordinate, or the rows of a matrix with `columns`."""

    trees: list[Node]
    columns: int = 0


def read_drift(entry: object, scope: Scope) -> Typed:
    if isinstance(entry, list) and not (scope.indexed and len(entry) == 1):
        scope.one_each(entry, "drift")
        return Typed([scope.tree(item, f"drift[{i + 1}]") for i, item in enumerate(entry)])
    if isinstance(entry, str) and not scope.indexed:
        scope.one_each([entry], "drift")
    return Typed([scope.tree(entry[0] if isinstance(entry, list) else entry, "drift", vector=True)])


def read_noise(entry: object, where: str, scope: Scope) -> Typed:
    if not isinstance(entry, list):
        return Typed([scope.tree(entry, where, vector=True)])
    scope.one_each(entry, where)
    if not any(isinstance(row, list) for row in entry):
        return Typed([scope.tree(item, f"{where}[{i + 1}]") for i, item in enumerate(entry)])
    columns = len(entry) if where == "diffusion_tensor" else max(len(row) for row in entry if isinstance(row, list))
    if not columns or not all(isinstance(row, list) and len(row) == columns for row in entry):
        raise ProblemError(where, "the rows do not make a matrix", f"Give every row {columns or 1} entries.")
    limits.at_most(where, "a matrix's entries", len(entry) * columns, limits.MATRIX_ENTRIES)
    cells = [(item, f"{where}[{i + 1}][{j + 1}]") for i, row in enumerate(entry) for j, item in enumerate(row)]
    trees = [scope.tree(*cell) for cell in cells]
    if not set(formula.names(*trees)) <= {"pi", *scope.constants()}:
        limits.at_most(where, "the entries of a matrix that varies", len(trees), limits.VARYING_MATRIX_ENTRIES)
    return Typed(trees, columns)


def evaluator(trees: Sequence[Node], scope: Scope, varied: Collection[str] = ()) -> Coefficient:
    """The formulas' values, one row each; a vector formula on its own gives a row per coordinate."""
    program = formula.Program(trees, scope.constants(without=varied), len(scope.variables))
    rows = {name: slice(i, i + 1) for i, name in enumerate(scope.variables)}
    if scope.indexed:
        rows["x"] = slice(None)
    constant: dict[tuple[torch.device, torch.dtype], Tensor] = {}

    def evaluate(x: Tensor, inputs: Inputs) -> Tensor:
        if (x.device, x.dtype) in constant:
            return constant[x.device, x.dtype]
        values = program(lambda name: x[..., rows[name], :] if name in rows else inputs[name], x)
        values = [value if value.ndim >= 2 else value.reshape(1, 1) for value in values]
        result = values[0] if len(values) == 1 else torch.cat(torch.broadcast_tensors(*values), -2)
        if not program.inputs:
            constant[x.device, x.dtype] = result
        return result

    return evaluate


def typed_drift(drift: Typed | None, potential: Node | None, scope: Scope, varied: Collection[str]) -> Coefficient:
    """b − ∇V."""
    zero = formula.number(0)
    slopes = {} if potential is None else formula.gradient(potential, scope.vectors)
    given = drift.trees if drift else [zero]
    shared = (given[0] if len(given) == 1 else zero) - (slopes.get("x", zero) if scope.indexed else zero)
    own = given if len(given) > 1 else [zero] * len(scope.variables)
    own = [tree - slopes.get(name, zero) for tree, name in zip(own, scope.variables, strict=True)]
    if not scope.indexed:
        return evaluator([shared + tree for tree in own], scope, varied)
    parts = [trees for trees in ([shared], own) if not all(tree.equals(0) for tree in trees)]
    return total([evaluator(trees, scope, varied) for trees in parts or [[zero]]])


def total(parts: Sequence[Coefficient]) -> Coefficient:
    if len(parts) == 1:
        return parts[0]
    return lambda x, inputs: sum((part(x, inputs) for part in parts[1:]), parts[0](x, inputs))


class Written:
    """A Python function f(x) or f(t, x) of points with shape (count, dimension), as a coefficient.

    Further arguments get the parameters of the same name. The time and the parameters arrive as 0-d tensors.
    """

    def __init__(self, function: Callable[..., Tensor], where: str, scope: Scope, example: Tensor) -> None:
        self.function, self.where = function, where
        self.constants = {name: value.squeeze() for name, value in scope.constants().items()}
        self.arguments = self._arguments(scope)
        self.dtype: torch.dtype | None = None
        failure = None
        for self.dtype in (None, torch.float32):  # one that holds float32 matrices cannot take float64 points
            try:
                self._uniform = self._call(example.T, {}).shape[:1] != example.shape[1:]
                self(example, {})
                return
            except Exception as error:
                failure = failure or error
        hint = "It gets a tensor of shape (count, dimension), and must use torch operations."
        raise ProblemError(where, f"the function failed with {failure!r:.200}", hint) from failure

    def _arguments(self, scope: Scope) -> list[str]:
        """What each argument receives: "" for the points, "t", or a parameter's name."""
        try:
            listed = inspect.signature(getattr(self.function, "forward", self.function)).parameters.values()
        except ValueError:  # torch's own functions have no signature
            return [""]
        names = [p.name for p in listed if p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD]
        free = [name for name in names if name not in scope.values and name != "t"]
        if len(free) + ("t" in names) not in (1, 2) or not free:
            raise ProblemError(self.where, "the function's arguments are unclear", "Write f(x) or f(t, x).")
        return ["" if name == free[-1] else "t" if name in free else name for name in names]

    def _call(self, points: Tensor, inputs: Inputs) -> Tensor:
        given = {"t": points.new_zeros(()), **self.constants, **inputs, "": points}
        result = self.function(*[given[name].to(points.device, self.dtype or points.dtype) for name in self.arguments])
        return torch.as_tensor(result, dtype=points.dtype, device=points.device)

    def __call__(self, x: Tensor, inputs: Inputs) -> Tensor:
        points = x.mT.reshape(-1, x.shape[-2])
        used = {name: value for name, value in inputs.items() if name in self.arguments}
        if all(value.numel() == 1 for value in used.values()):
            values = self._call(points, {name: value.reshape(()) for name, value in used.items()})
        else:
            each = {name: value.expand_as(x[..., :1, :]).reshape(-1) for name, value in used.items()}
            values = torch.vmap(lambda point, own: self._pointwise(self._call(point[None], own), 1)[0])(points, each)
        values = self._pointwise(values, len(points))
        return values.reshape(*x.shape[:-2], x.shape[-1], *values.shape[1:]).movedim(x.ndim - 2, -1)

    def _pointwise(self, values: Tensor, count: int) -> Tensor:
        """A result with one leading row per point, even if the function gave one answer for all."""
        if self._uniform:
            values = values.expand(count, *values.shape)
        return values[:, None] if values.ndim == 1 else values


def downhill(potential: Coefficient) -> Coefficient:
    """−∇V by automatic differentiation."""

    def drift(x: Tensor, inputs: Inputs) -> Tensor:
        with torch.enable_grad():
            point = x if x.requires_grad else x.detach().requires_grad_()
            height = potential(point, inputs).sum()
            if not height.requires_grad:
                raise ProblemError("potential", "the function has no gradient in x", "Use torch operations on x.")
            return -torch.autograd.grad(height, point, create_graph=x.requires_grad)[0]

    return drift
