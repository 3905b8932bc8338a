"""The tree that a formula becomes. Nothing that walks it recurses, so a long sum cannot overflow the stack."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TypeVar

T = TypeVar("T")

REDUCTIONS = ("sum", "mean")
_OF_ONE = "sin cos tan sinh cosh tanh atan exp log sqrt abs sign erf heaviside"
FUNCTIONS = dict.fromkeys([*_OF_ONE.split(), *REDUCTIONS], 1) | {"atan2": 2, "min": 2, "max": 2}


@dataclass(frozen=True, eq=False, repr=False)
class Node:
    """A "number", a "name", one of + - * / ^ neg, or a function, with its operands."""

    op: str
    operands: tuple[Node, ...] = ()
    value: float = 0.0
    name: str = ""
    position: int | None = None

    def equals(self, value: float) -> bool:
        return self.op == "number" and self.value == value

    def __add__(self, other: Node) -> Node:
        return other if self.equals(0) else self if other.equals(0) else Node("+", (self, other))

    def __sub__(self, other: Node) -> Node:
        return -other if self.equals(0) else self if other.equals(0) else Node("-", (self, other))

    def __neg__(self) -> Node:
        if self.op == "number":
            return number(-self.value)
        return self.operands[0] if self.op == "neg" else Node("neg", (self,))

    def __mul__(self, other: Node) -> Node:
        if self.op == other.op == "number":
            return number(self.value * other.value)
        return other if self.equals(1) else self if other.equals(1) else Node("*", (self, other))

    def __truediv__(self, other: Node) -> Node:
        return Node("/", (self, other))

    def __pow__(self, other: Node) -> Node:
        return self if other.equals(1) else Node("^", (self, other))


def number(value: float) -> Node:
    return Node("number", value=float(value))


def call(function: str, *operands: Node) -> Node:
    return Node(function, operands)


def ordered(roots: Iterable[Node]) -> list[Node]:
    """Every node once, operands before the nodes that use them."""
    done: dict[Node, None] = {}
    stack = list(roots)[::-1]
    while stack:
        if waiting := [operand for operand in stack[-1].operands if operand not in done]:
            stack += waiting[::-1]
        else:
            done[stack.pop()] = None
    return list(done)


def fold(root: Node, combine: Callable[[Node, list[T]], T]) -> T:
    """Combine the results of the operands into each node's result, from the leaves up."""
    results: dict[Node, T] = {}
    for node in ordered([root]):
        results[node] = combine(node, [results[operand] for operand in node.operands])
    return results[root]


def names(*roots: Node) -> list[str]:
    """The names in the formulas, in reading order."""
    return list(dict.fromkeys(node.name for node in ordered(roots) if node.op == "name"))


def vector_nodes(root: Node, vectors: Iterable[str]) -> set[Node]:
    """The nodes that hold one value per coordinate, given the names that do."""
    vector_names = set(vectors)
    found: set[Node] = set()
    for node in ordered([root]):
        if node.name in vector_names or (node.op not in REDUCTIONS and not found.isdisjoint(node.operands)):
            found.add(node)
    return found
