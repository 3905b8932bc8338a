"""From the equations of a text to a drift, a noise and jumps."""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

from fpexplorer import formula
from fpexplorer.errors import ProblemError
from fpexplorer.formula import Node
from fpexplorer.formula.derivative import ONE, ZERO
from fpexplorer.formula.tokens import Phrase
from fpexplorer.formula.tree import fold
from fpexplorer.problem.evaluation.coefficients import Typed
from fpexplorer.problem.reading.entries import Scope
from fpexplorer.problem.reading.text.correlations import correlated, read_covariance
from fpexplorer.problem.reading.text.differentials import CIRCLED, typed_labels
from fpexplorer.problem.reading.text.fokker_planck import read_fokker_planck
from fpexplorer.problem.reading.text.forms import plus
from fpexplorer.problem.reading.text.laws import JumpTerms, read_jumps, require_no_marks
from fpexplorer.problem.reading.text.lines import EquationLine
from fpexplorer.problem.reading.text.moments import WHITE_HINT, NoiseMoment
from fpexplorer.problem.reading.text.notation import Notation
from fpexplorer.problem.reading.text.slips import equation_words, explained, sides_of

Terms = dict[str, Node]  # the coefficient of each differential
REST = ""  # the key of what has no differential


class Coefficients(NamedTuple):
    drift: Typed
    noise: Typed  # the diffusion tensor, for an equation for the density
    circled: bool = False  # whether the text says Stratonovich
    jumps: JumpTerms = JumpTerms()


def _times(a: Node, b: Node) -> Node:
    return -b if a.equals(-1) else -a if b.equals(-1) else a * b


def _sum(first: Terms, second: Terms, sign: str) -> Terms:
    return first | {key: plus(first.get(key, ZERO), value if sign == "+" else -value) for key, value in second.items()}


def _terms(tree: Node, differentials: Collection[str]) -> Terms:
    """A formula that is linear in the differentials, as their coefficients."""

    def combine(node: Node, parts: list[Terms]) -> Terms:
        if node.op == "name" and node.name in differentials:
            return {node.name: ONE}
        plain = [list(part) == [REST] for part in parts]
        hidden = formula.names(*node.shown, *formula.means(*node.shown).values())
        if all(plain) and not any(name in differentials for name in hidden):
            return {REST: node}
        if node.op == "neg":
            return {key: -value for key, value in parts[0].items()}
        if node.op in ("+", "-"):
            return _sum(parts[0], parts[1], node.op)
        if node.op == "*" and plain[0]:
            return {key: _times(node.operands[0], value) for key, value in parts[1].items()}
        if node.op == "*" and plain[1]:
            return {key: _times(value, node.operands[1]) for key, value in parts[0].items()}
        if node.op == "/" and plain[1]:
            return {key: value / node.operands[1] for key, value in parts[0].items()}
        last = [part for part in formula.tree.ordered([node, *node.shown]) if part.name in differentials][-1:] or [node]
        if last[0].name.endswith("'"):
            hint = f"Solve the equation for {last[0].name}, or write it as a plain factor."
            raise ProblemError("equations", f"the equation is not linear in {last[0].name}", hint, last[0].position)
        hint = "Give each term one dt or one noise, as a factor outside any function or power."
        raise ProblemError("equations", "a term is not a formula times dt or a noise", hint, last[0].position)

    return fold(tree, combine, as_typed=True)


def _tree(notation: Notation, phrase: Phrase, scope: Scope, vector: bool, words: formula.Vocabulary) -> Node:
    try:
        return scope.tree(phrase, "equations", vector, words)
    except ProblemError as error:
        raise explained(notation, phrase, error) from None


def _read(notation: Notation, phrase: Phrase, scope: Scope, vector: bool, words: formula.Vocabulary) -> Terms:
    tree = _tree(notation, phrase, scope, vector, words)
    try:
        return _terms(tree, words.differentials)
    except ProblemError as error:
        raise explained(notation, phrase, error) from None


def _divided(value: Node, factor: Node) -> Node:
    """The factor of dS in dS/S is 1/S, and that of dx is 1."""
    if factor.op == "/" and factor.operands[0].equals(1):
        return _times(value, factor.operands[1])
    return _times(value, factor) if value.equals(0) or factor.equals(1) or factor.equals(-1) else value / factor


def _line_terms(notation: Notation, line: EquationLine, scope: Scope, vector: bool) -> Terms:
    """The line, solved for its highest derivative."""
    left, right = (_read(notation, side, scope, vector, words) for side, words in sides_of(notation, line, scope))
    if line.derivative not in left:
        left, right = right, left
    terms = _sum(right, left, "-")
    factor = -terms.pop(line.derivative, ZERO)
    if factor.equals(0):
        raise line.left.refusal(f"the derivative of {line.variable} has the factor 0", "Give it another factor.")
    if line.langevin:
        if "dt" in terms:
            raise line.right.refusal("a rate has no dt on its right side", "Remove dt.")
        terms["dt"] = terms.pop(REST, ZERO)
    elif not (rest := terms.pop(REST, ZERO)).equals(0):
        cause = f"{formula.text(rest)[:60]} has neither dt nor dW"
        raise line.right.refusal(cause, "Put brackets round a sum, as in (a - x) dt, and give every term its dt or dW.")
    terms = {key: ZERO if value.equals(0) else _divided(value, factor) for key, value in terms.items()}
    require_no_marks([value for key, value in terms.items() if key not in notation.processes], scope, line.right)
    return terms


def _without_circles(notation: Notation, line: EquationLine, row: Terms, scope: Scope) -> Terms:
    """One calculus serves all noises. A plain dW may stand beside a circled one only where the two agree."""
    circled = any(name.endswith(CIRCLED) for name in notation.differentials)
    merged: Terms = {}
    for name, value in row.items():
        is_wiener = name != "dt" and name not in notation.processes
        if circled and is_wiener and not name.endswith(CIRCLED) and scope.varies(value):
            hint = "Write ∘ before every noise whose strength depends on a variable, or before none."
            raise line.right.refusal("Itô's and Stratonovich's noises are mixed", hint)
        noise = name.removesuffix(CIRCLED)
        merged[noise] = merged.get(noise, ZERO) + value
    return merged


def _rows(notation: Notation, scope: Scope, vector: bool) -> list[Terms]:
    """The terms of each variable's differential. A second-order line for x gives dx = x' dt too."""
    rows: list[Terms] = []
    for line in notation.lines:
        rows += [{"dt": Node("name", name=velocity)} for velocity in line.variables[1:]]
        rows.append(_without_circles(notation, line, _line_terms(notation, line, scope, vector), scope))
    return rows


def _moment_rate(notation: Notation, moment: NoiseMoment, scope: Scope) -> Node:
    """The right side of a statement about noises, per unit time. A correlation needs no dt."""
    terms = _read(notation, moment.right, scope, False, equation_words(notation, scope))
    rate = next(iter(terms.values()))
    if len(moment.noises) == 1 and not (len(terms) == 1 and rate.equals(0)):
        raise moment.right.refusal("a noise has the mean 0", "Add its mean to the drift, and remove this.")
    if list(terms) != ["dt"] and not (list(terms) == [REST] and (moment.normalised or rate.equals(0))):
        if moment.white_letters:
            raise moment.right.refusal("this noise is not white", WHITE_HINT)
        raise moment.right.refusal("this is not a constant times dt", "Write (...) dt.")
    return rate


def _noise(notation: Notation, rows: list[Terms], scope: Scope, vector: bool) -> Typed:
    """The noise is diagonal if every line has at most one noise, and neither shares it nor correlates it."""
    rates = [(moment, _moment_rate(notation, moment, scope)) for moment in notation.moments]
    covariance = read_covariance([pair for pair in rates if len(pair[0].noises) == 2], scope)
    rows = [{name: value * covariance.deviations.get(name, ONE) for name, value in row.items()} for row in rows]
    noises = list(dict.fromkeys(name for row in rows for name in row))
    is_own = all(len(row) <= 1 for row in rows) and sum(map(len, rows)) == len(noises)
    if is_own and not covariance.correlations:
        labels = typed_labels([next(iter(row), "") for row in rows])
        return Typed([next(iter(row.values()), ZERO) for row in rows], labels=labels)
    if vector:
        hint = "Write one dW, which gives each coordinate a noise of its own."
        raise notation.lines[0].right.refusal("a vector's equation has several noises", hint)
    noise = Typed([row.get(name, ZERO) for row in rows for name in noises], len(noises))
    noise.require_small(scope, "equations")
    if covariance.correlations:
        noise = correlated(noise, noises, covariance.correlations)
    return replace(noise, labels=typed_labels(noises))


def read_coefficients(notation: Notation, scope: Scope) -> Coefficients:
    vector = scope.indexed and notation.variables == ["x"]
    if density := notation.density:
        sides = [
            _tree(notation, side, scope, vector, equation_words(notation, scope))
            for side in (density.left, density.right)
        ]
        return Coefficients(*read_fokker_planck(density, sides, scope))
    rows = _rows(notation, scope, vector)
    drift = Typed([row.pop("dt", ZERO) for row in rows])
    sizes = {name: Typed([row.pop(name, ZERO) for row in rows]) for name in notation.processes}
    noise = _noise(notation, rows, scope, vector)
    circled = any(name.endswith(CIRCLED) for name in notation.differentials)
    return Coefficients(drift, noise, circled, read_jumps(notation, sizes, scope, vector))
