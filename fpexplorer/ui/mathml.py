"""Equations as HTML that wraps like text.

Browsers set MathML themselves, so no script is loaded. But they never break a formula's line. So each term becomes a
formula of its own, and the rows of an aligned block become those of a CSS grid.
"""

from collections.abc import Iterable, Iterator
from functools import lru_cache
from html import unescape
from itertools import pairwise
from xml.etree.ElementTree import Element, tostring

from latex2mathml.converter import convert_to_element
from markupsafe import Markup

LONG = 16  # characters: a line may break inside a bracket that holds more, if its term fits on no line
MINUS = "−"
SIGNS = ("+", MINUS)
OPENINGS = ("(", "[")


def _symbol(element: Element) -> str:
    return (element.text or "") if element.tag == "mo" else ""


def _parsed(latex: str) -> Element:
    """The converter's tree, with its characters as they are shown and its slips mended."""
    root = convert_to_element(latex.replace("{aligned}", "{align*}"), display="block")
    for element in root.iter():
        element.text = element.text and unescape(element.text)
        if (element.tag, element.text) == ("mi", "~"):  # it takes \sim for a letter
            element.tag = "mo"
            element.text = "∼"
        if _symbol(element) == "∞":  # and this for an operator, with space on both sides
            element.tag = "mi"
    for parent in root.iter():
        for before, element in pairwise(parent):
            if _symbol(element) == MINUS and _follows_no_operand(before):
                element.set("form", "prefix")
            if _symbol(before).isalpha() and element.get("width") == "negativethinmathspace":  # which browsers ignore
                before.attrib |= {"lspace": "0", "rspace": "0"}  # a function's name stands close to its bracket
    return root


def _follows_no_operand(before: Element) -> bool:
    return _symbol(before) in (*OPENINGS, "=", ",")


def _terms(elements: Iterable[Element]) -> list[list[Element]]:
    """Split before each plus or minus that joins two terms."""
    terms: list[list[Element]] = [[]]
    for element in elements:
        if terms[-1] and _symbol(element) in SIGNS and element.get("form") != "prefix":
            element.set("form", "infix")  # which keeps its spacing at the head of a formula
            terms.append([])
        terms[-1].append(element)
    return terms


def _is_bracket(element: Element) -> bool:
    return element.tag == "mrow" and len(element) > 0 and _symbol(element[0]) in OPENINGS


def _factors(term: list[Element]) -> list[list[Element]]:
    """Split between two brackets that multiply each other."""
    factors: list[list[Element]] = [[]]
    for element in term:
        written = [earlier for earlier in factors[-1] if earlier.tag != "mspace"]
        if written and _is_bracket(written[-1]) and _is_bracket(element):
            factors.append([])
        factors[-1].append(element)
    return factors


def _opened(elements: Iterable[Element]) -> Iterator[Element]:
    """With the contents of long brackets in their place. Those brackets keep one size, so that each pair matches."""
    for element in elements:
        if _is_bracket(element) and len("".join(element.itertext())) > LONG and element.find(".//mtable") is None:
            for bracket in (element[0], element[-1]):
                bracket.set("stretchy", "false")
            yield from _opened(element)
        else:
            yield element


def _holding(tag: str, children: Iterable[Element], **attributes: str) -> Element:
    element = Element(tag, attributes)
    element.extend(list(children))
    return element


def _side(cell: Iterable[Element]) -> Element:
    """One side of an equation."""
    terms = []
    for term in _terms(cell):
        pieces = (factor for part in _terms(_opened(term)) for factor in _factors(part))
        terms.append(_holding("span", (_holding("math", piece, displaystyle="true") for piece in pieces)))
    return _holding("div", terms)


@lru_cache(maxsize=64)
def mathml(latex: str) -> Markup:
    """The LaTeX is built from trees, and never typed."""
    (body,) = _parsed(latex)
    aligned = len(body) == 1 and body[0].tag == "mtable"
    rows = [list(row) for row in body[0]] if aligned else [[body]]
    cells = [_side(cell) for row in rows for cell in [Element("mtd"), *row][-2:]]
    return Markup(tostring(_holding("div", cells, **{"class": "aligned"}), encoding="unicode", method="html"))
