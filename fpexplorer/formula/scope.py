"""Which names a formula may use, and what the writer of any other name probably meant."""

import re
from collections.abc import Collection

from fpexplorer.errors import ProblemError, suggestion
from fpexplorer.formula.tree import FUNCTIONS, Node, names, ordered

CONSTANTS = ("pi", "e")
_NOT_OFFERED = "asin acos arcsin arccos cot sec csc coth sech log10 log2 floor ceil mod pow erfc sigmoid relu sgn"


def _factors(word: str, known: Collection[str]) -> list[str] | None:
    """`word` cut into known names, if it can be."""
    cuts: dict[int, list[str]] = {0: []}
    for end in range(1, len(word) + 1):
        for start in list(cuts):
            if word[start:end] in known:
                cuts.setdefault(end, [*cuts[start], word[start:end]])
    return cuts.get(len(word))


def _misreading(word: str, known: Collection[str]) -> str | None:
    """A hint, if `word` looks more like a slip than like a new parameter."""
    if word == "t":
        return "Time belongs in the drift, potential or noise of an evolution: give t_end."
    if word.lower() in (*FUNCTIONS, "ln", "pi"):
        return f"Write it in lower case: {word.lower()}."
    if word.lower() in _NOT_OFFERED.split():
        return f"The functions are: {', '.join(FUNCTIONS)}."
    for function in sorted(FUNCTIONS, key=len, reverse=True):
        if word.startswith(function) and word[len(function) :] in known:
            return f"Write {function}({word[len(function) :]}), or declare {word} as a parameter."
    if factors := _factors(word, known):
        return f"Write {'*'.join(factors)} for the product, or declare {word} as a parameter."
    if (power := re.fullmatch(r"(\D+)(\d+)", word)) and f"{power[1]}1" in known and power[1] in known:
        return f"The coordinates are numbered from {power[1]}1 up to the dimension."
    return None


def undeclared(tree: Node, known: Collection[str]) -> list[str]:
    """The unknown names that could well be new parameters."""
    return [name for name in names(tree) if name not in (*known, *CONSTANTS) and not _misreading(name, known)]


def require_declared(tree: Node, known: Collection[str], field: str) -> None:
    """Refuse the first unknown name."""
    for node in ordered([tree]):
        if node.op == "name" and node.name not in known and node.name not in CONSTANTS:
            hint = _misreading(node.name, known)
            hint = hint or f"Declare it as a parameter, or use a known name. {suggestion(node.name, known)}"
            raise ProblemError(field, f"{node.name} is not declared", hint, node.position)
