"""Symbolic gradients by reverse accumulation, so a gradient is only a few times as large as its formula."""

import math
from collections.abc import Callable, Collection

from fpexplorer.formula.tree import Node, call, number, ordered, vector_nodes

ZERO, ONE, TWO = number(0), number(1), number(2)

# The derivative of f(u), from u and from f(u) itself.
_SLOPES: dict[str, Callable[[Node, Node], Node]] = {
    "sin": lambda u, f: call("cos", u),
    "cos": lambda u, f: -call("sin", u),
    "tan": lambda u, f: ONE + f**TWO,
    "sinh": lambda u, f: call("cosh", u),
    "cosh": lambda u, f: call("sinh", u),
    "tanh": lambda u, f: ONE - f**TWO,
    "atan": lambda u, f: ONE / (ONE + u**TWO),
    "exp": lambda u, f: f,
    "log": lambda u, f: ONE / u,
    "sqrt": lambda u, f: number(0.5) / f,
    "abs": lambda u, f: call("sign", u),
    "erf": lambda u, f: number(2 / math.sqrt(math.pi)) * call("exp", -(u**TWO)),
    "sign": lambda u, f: ZERO,
    "heaviside": lambda u, f: ZERO,
    "sum": lambda u, f: ONE,
    "mean": lambda u, f: ONE / call("sum", ONE),
}


def _pull_back(node: Node, adjoint: Node) -> tuple[Node, ...]:
    """The adjoint that each operand receives from `node`."""
    if node.op == "neg":
        return (-adjoint,)
    if node.op in _SLOPES:
        return (adjoint * _SLOPES[node.op](node.operands[0], node),)
    u, v = node.operands
    match node.op:
        case "+":
            return adjoint, adjoint
        case "-":
            return adjoint, -adjoint
        case "*":
            return adjoint * v, adjoint * u
        case "/":
            return adjoint / v, -(adjoint * node / v)
        case "^":
            lowered = number(v.value - 1) if v.op == "number" else v - ONE
            return ZERO if v.equals(0) else adjoint * v * u**lowered, adjoint * node * call("log", u)
        case "atan2":
            share = adjoint / (u**TWO + v**TWO)
            return share * v, -(share * u)
    first = call("heaviside", u - v if node.op == "max" else v - u)
    return adjoint * first, adjoint * (ONE - first)


def gradient(root: Node, vectors: Collection[str] = ()) -> dict[str, Node]:
    """The derivative of `root` by each name in it. A root that is a vector is summed over its coordinates."""
    wide = vector_nodes(root, vectors)
    adjoints = {root: ONE}
    found: dict[str, Node] = {}
    for node in reversed(ordered([root])):
        if node.op == "name":
            found[node.name] = found.get(node.name, ZERO) + adjoints[node]
        elif node.operands:
            broadcasts = node in wide or node.op in ("sum", "mean")
            for operand, part in zip(node.operands, _pull_back(node, adjoints[node]), strict=True):
                gathered = call("sum", part) if broadcasts and operand not in wide else part
                adjoints[operand] = adjoints.get(operand, ZERO) + gathered
    return found
