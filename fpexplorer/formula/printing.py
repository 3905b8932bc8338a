"""From a tree back to plain text, and to LaTeX."""

import re
import unicodedata

from fpexplorer.formula.tree import Node, fold

_SUM, _PRODUCT, _SIGN, _POWER, _ATOM = range(5)
_GREEK_NAMES = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi chi psi "
    "omega Gamma Delta Theta Lambda Xi Sigma Phi Psi Omega"
)
_GREEK = set(_GREEK_NAMES.split())

Printed = tuple[str, int]  # the text, and how tightly its outermost operation binds


def _wrap(part: Printed, level: int, opening: str = "(", closing: str = ")") -> str:
    return part[0] if part[1] >= level else opening + part[0] + closing


def _text(node: Node, parts: list[Printed]) -> Printed:
    match node.op:
        case "number":
            return repr(node.value).removesuffix(".0"), _SIGN if repr(node.value)[0] == "-" else _ATOM
        case "name":
            return node.name, _ATOM
        case "neg":
            return "-" + _wrap(parts[0], _SIGN), _SIGN
        case "+" | "-":
            return f"{parts[0][0]} {node.op} {_wrap(parts[1], _PRODUCT)}", _SUM
        case "*" | "/":
            return _wrap(parts[0], _PRODUCT) + node.op + _wrap(parts[1], _SIGN), _PRODUCT
        case "^":
            return f"{_wrap(parts[0], _ATOM)}^{_wrap(parts[1], _POWER)}", _POWER
    return f"{node.op}({', '.join(part[0] for part in parts)})", _ATOM


def text(root: Node) -> str:
    """The formula with every operator written out. Parsing it gives the same tree."""
    return fold(root, _text)[0]


def _latex_word(word: str) -> str:
    if len(word) == 1 and (letter := re.fullmatch(r"GREEK SMALL LETTER (\w+)", unicodedata.name(word, ""))):
        spelt = letter[1].lower().replace("lamda", "lambda")
        word = spelt if spelt in _GREEK else word
    if word in _GREEK:
        return f"{{\\{word}}}"
    return word if len(word) == 1 and word != "_" else r"\mathit{" + word.replace("_", r"\_") + "}"


def latex_name(name: str) -> str:
    """Greek names as their letters; trailing digits, and what follows an underscore, as a subscript."""
    if parts := re.fullmatch(r"([^_]+)_(\w+)", name) or re.fullmatch(r"([^\d_]+)(\d+)", name):
        return f"{{{_latex_word(parts[1])}_{{{parts[2] if parts[2].isdigit() else _latex_word(parts[2])}}}}}"
    return _latex_word(name)


def _latex(node: Node, parts: list[Printed]) -> Printed:
    def wrap(index: int, level: int) -> str:
        negative = index > 0 and parts[index][0].startswith("-")
        return _wrap(parts[index], _ATOM + 1 if negative else level, r"\left(", r"\right)")

    match node.op:
        case "number":
            digits, _, exponent = f"{node.value:.6g}".partition("e")
            if exponent:
                return rf"{digits} \cdot 10^{{{int(exponent)}}}", _PRODUCT
            return digits, _SIGN if digits[0] == "-" else _ATOM
        case "name":
            return latex_name(node.name), _ATOM
        case "neg":
            return "-" + wrap(0, _ATOM if parts[0][0].startswith("-") else _PRODUCT), _PRODUCT
        case "+" | "-":
            return f"{parts[0][0]} {node.op} {wrap(1, _PRODUCT)}", _SUM
        case "*":
            right = wrap(1, _PRODUCT)
            between = r" \cdot " if right[0].isdigit() or right.startswith(r"\frac") else r"\,"
            return wrap(0, _PRODUCT) + between + right, _PRODUCT
        case "/":
            return rf"\frac{{{parts[0][0]}}}{{{parts[1][0]}}}", _POWER
        case "^":
            return f"{wrap(0, _ATOM)}^{{{parts[1][0]}}}", _POWER
        case "sqrt":
            return rf"\sqrt{{{parts[0][0]}}}", _POWER
        case "abs":
            return rf"\left|{parts[0][0]}\right|", _ATOM
    return rf"\operatorname{{{node.op}}}\!\left({', '.join(part[0] for part in parts)}\right)", _ATOM


def latex(root: Node, factor: bool = False) -> str:
    """The formula as LaTeX; as a `factor`, a sum gets brackets."""
    return _wrap(fold(root, _latex), _PRODUCT if factor else _SUM, r"\left(", r"\right)")
