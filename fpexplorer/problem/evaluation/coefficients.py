"""Drift, potential and noise as functions of a cloud of points, from typed formulas.

A coefficient is called with points x of shape (..., dimension, count) and with the other inputs by name: the time,
and any parameter that varies. Each of those broadcasts to (..., 1, count).
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from fpexplorer import formula, limits
from fpexplorer.errors import ProblemError
from fpexplorer.formula import Node
from fpexplorer.problem.reading.entries import Scope

Inputs = Mapping[str, Tensor]
Coefficient = Callable[[Tensor, Inputs], Tensor]


@dataclass(frozen=True)
class Typed:
    """Formulas: one that serves every coordinate, one per coordinate, or the rows of a matrix with `columns`.

    The trees of a noise always multiply independent Wiener processes. Where the equations correlate theirs,
    `stated` holds the matrix that multiplies those, and `correlations` holds theirs by pair of columns k < m.
    `labels` are the subscripts that those processes were typed with, by column or else by coordinate.
    """

    trees: list[Node]
    columns: int = 0
    stated: list[Node] | None = None
    correlations: Mapping[tuple[int, int], Node] = field(default_factory=dict)
    labels: Sequence[str] = ()

    @property
    def as_stated(self) -> "Typed":
        return Typed(self.stated or self.trees, self.columns)

    @property
    def rows(self) -> list[list[Node]]:
        return [self.trees[start : start + self.columns] for start in range(0, len(self.trees), self.columns)]

    def require_small(self, scope: Scope, where: str) -> None:
        limits.at_most(where, "a matrix's entries", len(self.trees), limits.MATRIX_ENTRIES)
        if not scope.words.arguments.isdisjoint(formula.names(*self.trees)):
            limits.at_most(where, "the entries of a matrix that varies", len(self.trees), limits.VARYING_MATRIX_ENTRIES)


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
    matrix = Typed([scope.tree(*cell) for cell in cells], columns)
    matrix.require_small(scope, where)
    return matrix


def evaluator(trees: Sequence[Node], scope: Scope, varied: Collection[str] = ()) -> Coefficient:
    """The formulas' values, one row each; a vector formula on its own gives a row per coordinate."""
    program = formula.Program(trees, scope.constants(without=varied), len(scope.variables))
    rows = {name: i for i, name in enumerate(scope.variables)}
    whole = "x" if scope.indexed else None  # the name of all variables together
    constant: dict[tuple[torch.device, torch.dtype], Tensor] = {}

    def evaluate(x: Tensor, inputs: Inputs) -> Tensor:
        def lookup(name: str) -> Tensor:
            if name == whole:
                return x
            return x.narrow(-2, rows[name], 1) if name in rows else inputs[name]

        values = [value if value.ndim >= 2 else value.reshape(1, 1) for value in program(lookup, x)]
        if len({value.shape for value in values}) > 1:
            values = list(torch.broadcast_tensors(*values))
        return values[0] if len(values) == 1 else torch.cat(values, -2)

    def evaluate_once(x: Tensor, inputs: Inputs) -> Tensor:
        if (x.device, x.dtype) not in constant:
            with torch.inference_mode(False):  # a later call may need gradients
                constant[x.device, x.dtype] = evaluate(x, inputs)
        return constant[x.device, x.dtype]

    return evaluate if program.inputs else evaluate_once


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
