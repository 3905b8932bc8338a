"""Reading the smallest parts of a problem: numbers, formulas, names, choices and tables."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fpexplorer import formula, limits
from fpexplorer.errors import ProblemError, shown, suggestion
from fpexplorer.formula import Node
from fpexplorer.formula.tree import REDUCTIONS, ordered, vector_nodes


def plain(value: Any, where: str, depth: int = 0) -> Any:
    """A copy in which arrays, tensors and tuples have become lists."""
    limits.at_most(where, "nested lists and tables", depth, 4)
    if isinstance(value, np.ndarray | np.generic | Tensor):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [plain(item, where, depth + 1) for item in value]
    if isinstance(value, Mapping):
        return {key: plain(item, where, depth + 1) for key, item in value.items()}
    return value


def finite(value: object, where: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise ProblemError(where, f"{shown(value)} is not a number", "Give a number, such as 0.5.")
    if not -1e300 < value < 1e300:  # type: ignore[operator]
        raise ProblemError(where, f"{shown(value)} is not a finite number", "Give an ordinary number.")
    return float(value)


def whole(value: object, where: str, least: int, most: int) -> int:
    """A whole number within bounds, which may stand in quotes."""
    if isinstance(value, int | np.integer) and not isinstance(value, bool):
        count: float = int(value)
    else:
        count = Scope().number(value, where)
    if count != int(count) or count < least:
        raise ProblemError(where, f"{shown(value)} is not a whole number of at least {least}", "Give one.")
    limits.at_most(where, where, int(count), most)
    return int(count)


def choice(value: object, where: str, choices: Collection[str]) -> str:
    word = value.strip().lower().replace("ô", "o") if isinstance(value, str) else None
    if word is None or word not in choices:
        raise ProblemError(where, f"{shown(value)} is not one of {', '.join(choices)}", suggestion(value, choices))
    return word


def name(value: object, where: str) -> str:
    word = formula.canonical(value) if isinstance(value, str) else ""
    if not formula.is_name(word) or len(word) > limits.NAME_LENGTH:
        hint = "Use letters, digits and _, starting with a letter. t, pi and the functions' names are taken."
        raise ProblemError(where, f"{shown(value)} cannot be a name", hint)
    return word


def mapping(value: object, where: str) -> Mapping[Any, Any]:
    if not isinstance(value, Mapping):
        raise ProblemError(where, f"{shown(value)} is not a table", "Write it as { key = value, ... }.")
    return value


def table(value: object, where: str, keys: Collection[str]) -> dict[str, Any]:
    """A table with its keys in lower case. No key is ignored."""
    found: dict[str, Any] = {}
    for written, item in mapping(value, where).items():
        key = str(written).strip().lower().replace("-", "_").replace(" ", "_")
        path = f"{where}.{str(written)[:60]}".lstrip(".")
        if key not in keys:
            hint = " In a file, a key belongs to the last [table] above it." if where else ""
            raise ProblemError(path, "this key is unknown", suggestion(key, keys) + hint)
        if key in found:
            raise ProblemError(path, "this key is given twice", "Remove one of them.")
        found[key] = item
    return found


@dataclass(frozen=True)
class Scope:
    """The names that formulas may use. With `indexed`, x is the vector of the variables x1...xn."""

    variables: Sequence[str] = ()
    values: Mapping[str, float | list[float]] = field(default_factory=dict)
    indexed: bool = False
    timed: bool = False

    @property
    def vectors(self) -> list[str]:
        return ["x"] * self.indexed + [key for key, value in self.values.items() if isinstance(value, list)]

    @property
    def known(self) -> list[str]:
        return [*["x"] * self.indexed, *self.variables, *self.values, *["t"] * self.timed]

    def constants(self, without: Collection[str] = ()) -> dict[str, Tensor]:
        values = {**({} if "e" in self.variables else {"e": math.e}), **self.values}
        tensors = {key: torch.tensor(value, dtype=torch.float64) for key, value in values.items() if key not in without}
        return {key: value[:, None] if value.ndim else value for key, value in tensors.items()}

    def is_vector(self, tree: Node) -> bool:
        return tree in vector_nodes(tree, self.vectors)

    def tree(self, entry: object, where: str, vector: bool = False) -> Node:
        """A number or formula as a tree; `vector` allows one value per coordinate."""
        if not isinstance(entry, str):
            return formula.number(finite(entry, where))
        tree = formula.parse(entry, where)
        formula.require_declared(tree, self.known, where)
        if set(formula.names(tree)) & set(self.vectors):
            load = len(entry) * len(self.variables)
            limits.at_most(where, "a formula's length times the dimension", load, limits.LENGTH_TIMES_DIMENSION)
        if not self.indexed and (node := next((n for n in ordered([tree]) if n.op in REDUCTIONS), None)):
            hint = "Give dimension instead of variables, or write the terms out."
            raise ProblemError(where, f"{node.op}() needs a vector", hint, node.position)
        if not vector and self.is_vector(tree):
            hint = "Use x1, x2, ..., or wrap it in sum() or mean()."
            raise ProblemError(where, "this has one value per coordinate, where a single value is needed", hint)
        return tree

    def numbers(self, entry: object, where: str, vector: bool = False) -> Tensor:
        """The value of an entry that may use parameters but neither variables nor time."""
        if not isinstance(entry, str):
            return torch.tensor([finite(entry, where)], dtype=torch.float64)
        program = formula.Program([self.tree(entry, where, vector)], self.constants(), len(self.variables))
        if program.inputs:
            raise ProblemError(where, f"this cannot depend on {next(iter(program.inputs))}", "Use parameters only.")
        value = program(torch.tensor, torch.zeros((), dtype=torch.float64))[0].reshape(-1)
        if not value.isfinite().all():
            raise ProblemError(where, f"{shown(entry)} is not a finite number", "Check the formula and its parameters.")
        return value

    def number(self, entry: object, where: str) -> float:
        return self.numbers(entry, where).item()

    def one_each(self, entries: list[Any], where: str) -> None:
        """Refuse a list that does not have one entry per variable."""
        if len(entries) != len(self.variables):
            comma = " Decimals take a point, not a comma." * (len(entries) > len(self.variables))
            cause = f"there are {len(entries)} entries for {len(self.variables)} variable(s)"
            raise ProblemError(where, cause, "Give one entry per variable." + comma)

    def column(self, entry: object, where: str) -> Tensor:
        """One number for all variables, or one each, with shape (dimension, 1)."""
        if isinstance(entry, list):
            self.one_each(entry, where)
            return torch.stack([self.numbers(item, f"{where}[{i + 1}]") for i, item in enumerate(entry)])
        return self.numbers(entry, where, vector=True).expand(len(self.variables))[:, None]
