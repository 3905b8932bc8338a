"""From typed text to a tree. The text is only ever data."""

import math
import re
import unicodedata
from functools import cache, lru_cache, reduce
from itertools import accumulate, pairwise
from typing import NamedTuple, cast

from lark import Lark, Token, Transformer, UnexpectedCharacters, UnexpectedToken, v_args

from fpexplorer import limits
from fpexplorer.errors import ProblemError
from fpexplorer.formula.tree import FUNCTIONS, Node, number

_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹"
_NAME = rf"[^\W\d{_SUPERSCRIPTS}π][^\W{_SUPERSCRIPTS}π]*"
_PREFIX = r"(?:(?:np|numpy|math|torch)\.)?"
_ALIASES = {"ln": "log", "arctan": "atan", "arctan2": "atan2", "minimum": "min", "maximum": "max", "√": "sqrt"}
_GRAMMAR = rf"""
?sum: product | sum PLUS product -> add | sum MINUS product -> subtract
?product: signed | product TIMES signed -> multiply | product OVER signed -> divide
?signed: run | MINUS signed -> negate | PLUS signed -> keep
run: power+
?power: atom | atom CARET exponent -> raised | atom SUPERSCRIPT -> superscript
?exponent: power | MINUS exponent -> negate | PLUS exponent -> keep
?atom: NUMBER -> number | NAME -> name | OPEN sum CLOSE -> group | FUNCTION OPEN sum ("," sum)* CLOSE -> call

NUMBER: /([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+−]?[0-9]+)?/
NAME: /π|√|{_PREFIX}{_NAME}/
SUPERSCRIPT: /[⁻⁺]?[{_SUPERSCRIPTS}]+/
PLUS: "+"
MINUS: /[-−–]/
CARET.2: "^" | "**"
TIMES: /[*·×⋅∗∙]/
OVER: /[\/÷∕]/
OPEN: /[(\[{{]/
CLOSE: /[)\]}}]/
%declare FUNCTION
%ignore /[\s\u200b\u2062\ufeff]+/
"""


class _Piece(NamedTuple):
    """A parsed stretch of text, with what the rules on ambiguity need to know of its spelling."""

    node: Node
    start: int
    first: str = ""  # "number" or "name", if the piece begins with one
    juxtaposed: bool = False  # a product with no sign between its factors
    bare_exponential: bool = False  # e^2 with no brackets round the exponent


def canonical(name: str) -> str:
    """One spelling for names that look alike, such as the micro sign and the Greek mu."""
    return unicodedata.normalize("NFKC", name.strip())


def _function(word: str) -> str | None:
    word = word.rpartition(".")[2]
    return word if word in FUNCTIONS else _ALIASES.get(word)


def is_name(word: str) -> bool:
    """Whether a variable or parameter may be called this."""
    return re.fullmatch(_NAME, word) is not None and not _function(word) and word not in ("t", "pi")


def _refuse(cause: str, hint: str, position: int | None) -> ProblemError:
    return ProblemError("formula", cause, hint, position)


def _start(token: Token) -> int:
    return token.start_pos or 0


def _joined(op: str, left: _Piece, right: _Piece) -> _Piece:
    return _Piece(Node(op, (left.node, right.node)), left.start, left.first)


def _matched(opening: Token, closing: Token) -> None:
    if "([{".index(opening) != ")]}".index(closing):
        raise _refuse(f"'{opening}' is closed by '{closing}'", "Use the same kind of bracket.", _start(closing))


@v_args(inline=True)
class _Builder(Transformer):
    def number(self, token: Token) -> _Piece:
        value = float(token.replace("−", "-"))
        if not math.isfinite(value):
            raise _refuse("this number is too large", "Change the units.", _start(token))
        return _Piece(number(value), _start(token), "number")

    def name(self, token: Token) -> _Piece:
        name = canonical(token.rpartition(".")[2]).replace("π", "pi")
        if name != "pi" and name != "t" and not is_name(name):
            raise _refuse(f"'{token[:20]}' is not a name", "Use letters, digits and _.", _start(token))
        limits.at_most("formula", "a name's length", len(name), limits.NAME_LENGTH)
        return _Piece(Node("name", name=name, position=_start(token)), _start(token), "name")

    def group(self, opening: Token, inner: _Piece, closing: Token) -> _Piece:
        _matched(opening, closing)
        return _Piece(inner.node, _start(opening))

    def call(self, token: Token, opening: Token, *rest: _Piece) -> _Piece:
        _matched(opening, cast(Token, rest[-1]))
        function, operands = cast(str, _function(token)), tuple(piece.node for piece in rest[:-1])
        if function in ("min", "max") and len(operands) > 2:
            return _Piece(reduce(lambda a, b: Node(function, (a, b)), operands), _start(token))
        if len(operands) != FUNCTIONS[function]:
            cause = f"{function} takes {FUNCTIONS[function]} argument(s), not {len(operands)}"
            raise _refuse(cause, "Commas separate arguments; decimals take a point.", _start(token))
        return _Piece(Node(function, operands, position=_start(token)), _start(token))

    def raised(self, base: _Piece, _: Token, exponent: _Piece) -> _Piece:
        return _joined("^", base, exponent)._replace(bare_exponential=base.node.name == "e" and bool(exponent.first))

    def superscript(self, base: _Piece, token: Token) -> _Piece:
        digits = Token("NUMBER", canonical(token), _start(token))
        return _joined("^", base, self.number(digits))

    def run(self, *factors: _Piece) -> _Piece:
        for before, factor in pairwise(factors):
            if factor.first == "number":
                raise _refuse("a number follows with no operator", "Write * or ^ before it.", factor.start)
            if before.bare_exponential and factor.first:
                raise _refuse("it is unclear where the exponent ends", "Write e^(a*b) or (e^a)*b.", factor.start)
        return reduce(lambda a, b: _joined("*", a, b), factors)._replace(juxtaposed=len(factors) > 1)

    def negate(self, sign: Token, piece: _Piece) -> _Piece:
        return piece._replace(node=Node("neg", (piece.node,)), start=_start(sign))

    def keep(self, _: Token, piece: _Piece) -> _Piece:
        return piece

    def multiply(self, left: _Piece, _: Token, right: _Piece) -> _Piece:
        return _joined("*", left, right)

    def divide(self, left: _Piece, sign: Token, right: _Piece) -> _Piece:
        if right.juxtaposed:
            raise _refuse("a/bc can be read in two ways", "Write (a/b)*c or a/(b*c).", _start(sign))
        return _joined("/", left, right)

    def add(self, left: _Piece, _: Token, right: _Piece) -> _Piece:
        return _joined("+", left, right)

    def subtract(self, left: _Piece, _: Token, right: _Piece) -> _Piece:
        return _joined("-", left, right)


@cache
def _parser() -> Lark:
    def mark_function(token: Token) -> Token:
        return token.update(type="FUNCTION") if _function(token) else token

    callbacks = {"NAME": mark_function}
    return Lark(_GRAMMAR, start="sum", parser="lalr", lexer="basic", transformer=_Builder(), lexer_callbacks=callbacks)


def _explain(error: UnexpectedCharacters | UnexpectedToken, source: str) -> ProblemError:
    if isinstance(error, UnexpectedCharacters):
        hints = {
            "=": "Type the right-hand side alone.",
            "|": "Write abs(x).",
            "\\": "Type plain text such as sqrt(x)/2, not LaTeX.",
            **dict.fromkeys("<>", "Use heaviside, min or max for a condition."),
            **dict.fromkeys("\"'“”‘’", "Leave out the quotes."),
        }
        hint = hints.get(error.char, "Formulas hold numbers, names, + - * / ^, brackets and functions.")
        return _refuse(f"{error.char!r} has no meaning here", hint, error.pos_in_stream)
    token, ended = error.token, error.token.type == "$END"
    position = len(source.rstrip()) if ended else _start(token)
    if error.expected == {"OPEN"}:
        return _refuse("a function needs brackets", "Write sin(x)*y or sin(x*y), and sin(x)^2 for a power.", position)
    if ended:
        if sum(map(source.count, "([{")) > sum(map(source.count, ")]}")):
            return _refuse("a bracket is never closed", "Add ')'.", position)
        return _refuse("the formula ends too early", "Add a number or a name.", position)
    hint = "Decimals take a point, as in 0.5." if token == "," else "Look for a missing term or a stray sign."
    return _refuse(f"'{token[:20]}' is not expected here", hint, position)


@lru_cache(maxsize=4096)
def _parse(source: str) -> Node:
    limits.at_most("formula", "a formula's length", len(source), limits.FORMULA_LENGTH)
    nesting = max(accumulate((c in "([{") - (c in ")]}") for c in source), default=0)
    limits.at_most("formula", "nested brackets", nesting, limits.FORMULA_NESTING)
    try:
        return cast(_Piece, _parser().parse(source)).node
    except (UnexpectedCharacters, UnexpectedToken) as error:
        raise _explain(error, source) from None


def parse(source: str, field: str = "formula") -> Node:
    """The tree of a formula, or a ProblemError on `field` with the position of the mistake."""
    try:
        return _parse(source)
    except ProblemError as error:
        raise ProblemError(field, error.cause, error.hint, error.position) from None
