"""From an equation for the density to a drift and a diffusion tensor.

Once it has the form ∂p/∂t = g p + Σ_i ∂_i (g_i p) + Σ_{i≤j} ∂_i ∂_j (g_ij p), the drift is b_i = −g_i, and the tensor
is a_ii = 2 g_ii and a_ij = g_ij. It conserves probability only if g is zero.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from fpexplorer import formula, limits
from fpexplorer.errors import ProblemError
from fpexplorer.formula import Node
from fpexplorer.formula.derivative import ONE, TWO, ZERO
from fpexplorer.formula.leibniz import GRADIENT
from fpexplorer.formula.tidying import tidy_text
from fpexplorer.formula.tree import call, fold
from fpexplorer.problem.evaluation.coefficients import Typed, evaluator
from fpexplorer.problem.reading.entries import Scope
from fpexplorer.problem.reading.text import forms
from fpexplorer.problem.reading.text.density import Density
from fpexplorer.problem.reading.text.forms import RATE, Form
from fpexplorer.problem.reading.text.operators import Reading

DEEPEST = 100  # levels of a side's tree, which `Reading` walks by recursion
MOST_VARIABLES = 30
MOST_READINGS = 64
PROBES = 256  # points at which a coefficient is compared with zero
PROBED_SCALES = (-3, 3)  # their distances from the origin, as powers of ten
NUDGE = 0.1  # parameters are moved by up to this share, since an equation must hold wherever its sliders stand
ROUNDING = 1e-9  # a sum this much smaller than its terms is zero


@dataclass
class _RandomPoints:
    """Values of formulas at fixed random points, times and means."""

    scope: Scope

    @cached_property
    def _random(self) -> Tensor:
        """Rows of uniform numbers: one for the time, one for the means, and one for each parameter."""
        generator = torch.Generator().manual_seed(0)
        return torch.rand(2 + len(self.scope.values), 1, PROBES, dtype=torch.float64, generator=generator)

    @cached_property
    def _points(self) -> Tensor:
        z = torch.randn(
            len(self.scope.variables), PROBES, dtype=torch.float64, generator=torch.Generator().manual_seed(1)
        )
        return z * torch.logspace(*PROBED_SCALES, PROBES, dtype=torch.float64)

    def values(self, tree: Node, nudged: bool = False) -> Tensor:
        inputs = {"t": self._random[0] * self._points[:1].abs()} | dict.fromkeys(formula.means(tree), self._random[1])
        numbers = {name: value for name, value in self.scope.values.items() if nudged and isinstance(value, float)}
        for row, (name, value) in zip(self._random[2:], numbers.items(), strict=False):
            inputs[name] = value + NUDGE * row * (value or 1)
        return evaluator([tree], self.scope, numbers)(self._points, inputs).expand(-1, PROBES)

    def vanishes(self, tree: Node) -> bool:
        """Whether a formula is zero, but for rounding, wherever it is defined."""

        def size(node: Node, sizes: list[Node]) -> Node:
            if node.op in ("+", "-", "*"):
                return Node("*" if node.op == "*" else "+", tuple(sizes))
            if node.op == "/":
                return sizes[0] / call("abs", node.operands[1])
            return sizes[0] if node.op in ("neg", "defined") else call("abs", node)

        values = self.values(tree, nudged=True)
        bound = ROUNDING * self.values(fold(tree, size), nudged=True) + torch.finfo(torch.float64).tiny ** 0.5
        defined = values.isfinite() & bound.isfinite()
        return bool(defined.any() and (values.abs() <= bound)[defined].all())


def _doubled(tree: Node) -> Node | None:
    """Twice a formula, if it has a ½ to cancel."""
    if tree.op == "number":
        return formula.number(2 * tree.value)
    if tree.op == "/" and tree.operands[1].equals(2):
        return tree.operands[0]
    if tree.op in ("*", "/") and (left := _doubled(tree.operands[0])) is not None:
        return left * tree.operands[1] if tree.op == "*" else left / tree.operands[1]
    return None


def _tensor(form: Form, variables: list[str]) -> Typed:
    """Its diagonal, or its rows if there is a mixed derivative."""

    def entry(first: str, second: str) -> Node:
        g = form.get(tuple(sorted((first, second))), ZERO)
        return g if first != second else _doubled(g) or forms.times(TWO, g)

    if all(len(set(alpha)) < 2 for alpha in form):
        return Typed([entry(name, name) for name in variables])
    return Typed([entry(first, second) for first in variables for second in variables], len(variables))


def _is_negative(tensor: Typed, points: _RandomPoints) -> bool:
    """Whether the tensor has a negative eigenvalue wherever it is defined. In part of space, paths may keep away."""
    entries = torch.cat([points.values(tree) for tree in tensor.trees]).T
    entries = entries[entries.isfinite().all(1)]
    if tensor.columns:
        entries = torch.linalg.eigvalsh(entries.unflatten(1, (tensor.columns, -1)))
    least = entries.amin(1)
    is_negative = least < -ROUNDING * entries.abs().amax(1) if tensor.columns else least < 0
    return bool(is_negative.any() and (is_negative | (entries == 0).all(1)).all())


def _leak(form: Form, density: Density, points: _RandomPoints) -> ProblemError:
    """The error for an equation that does not conserve probability, with what it looks like instead."""
    scope = points.scope
    p = density.name
    left_over = tidy_text(forms.times(form[()], Node("name", name=p)))
    cause = f"this equation does not conserve probability: the term {left_over[:100]} is left over"
    for variable in density.variables if not scope.indexed else ():
        radius = Node("name", name=variable)
        for weight in (radius**TWO, radius, call("sin", radius)):
            if points.vanishes(forms.multiplied(weight, form, scope).get((), ZERO)):
                product = f"{formula.text(weight)} {p}"
                hint = f"It looks like a density in polar coordinates. Write the equation for q = {product} instead."
                return ProblemError("equations", cause, hint)
    on_constant = ZERO  # what the right side makes of p = 1
    for alpha, g in form.items():
        for by in alpha:
            g = formula.gradient(g, scope.vectors).get(by, ZERO)
        on_constant = on_constant + g
    if points.vanishes(on_constant):
        hint = f"It looks like a backward equation. A forward one reads −∂_x(b {p}) + ∂_x²(D {p})."
        return ProblemError("equations", cause, hint)
    return ProblemError(
        "equations", cause, f"Check the signs and the brackets: every term must be a derivative, as ∂_x(f {p}) is."
    )


def _solved(reading: Reading, sides: list[Node], density: Density, points: _RandomPoints) -> Form:
    """The right side of ∂p/∂t = …, if it is that of a Fokker-Planck equation."""
    left, right = map(reading.form, sides)
    form = forms.added(right, forms.negated(left))
    if RATE in form:
        rate = -form.pop(RATE)
        if points.vanishes(rate):
            raise ProblemError("equations", f"the terms with ∂{density.name}/∂t cancel", "Check their signs.")
        form = forms.divided(form, rate, reading.scope)
    elif reading.scope.timed:
        raise ProblemError(
            "equations", f"an evolution needs a term ∂{density.name}/∂t", "Add it, or leave out the end time."
        )
    elif _is_negative(_tensor(form, density.variables), points):
        form = forms.negated(form)  # the steady equation holds with either sign
    if () in form and (reading.scope.indexed or not points.vanishes(form[()])):
        raise _leak(form, density, points)
    form.pop((), None)
    if _is_negative(_tensor(form, density.variables), points):
        hint = "Check the signs: with ∂p/∂t on the left, the second derivatives on the right have a plus sign."
        raise ProblemError("equations", "the diffusion is negative, so this equation runs backwards in time", hint)
    return form


def _readings(sides: list[Node], density: Density, points: _RandomPoints) -> list[tuple[Reading, Form]]:
    """Each way to read the derivatives without brackets that gives a Fokker-Planck equation."""
    found = []
    errors = []
    waiting: list[tuple[bool, ...]] = [()]
    for choices in waiting:
        reading = Reading(density.name, density.variables, points.scope, choices)
        try:
            found.append((reading, _solved(reading, sides, density, points)))
        except ProblemError as error:
            errors.append(error)
        waiting += [(*choices, *[False] * skipped, True) for skipped in range(len(reading.doubts) - len(choices))]
        if len(waiting) > MOST_READINGS:
            raise _doubt(reading.doubts[0], density)
    if not found:
        raise errors[0]
    return found


def _doubt(operator: Node, density: Density) -> ProblemError:
    hint = f"Use brackets, as in ∂_x(f {density.name}) or (∂_x f) {density.name}."
    return ProblemError("equations", "it is unclear how far this derivative reaches", hint, operator.position)


def _chosen(readings: list[tuple[Reading, Form]], density: Density, points: _RandomPoints) -> Form:
    """The one reading that is left, once those that would lose a variable's diffusion are set aside."""

    def diffusing(form: Form) -> set[tuple[str, ...]]:
        return {alpha for alpha, g in form.items() if len(alpha) == 2 and not points.vanishes(g)}

    spreads = [diffusing(form) for _, form in readings]
    (reading, form), *others = [
        each for each, own in zip(readings, spreads, strict=True) if not any(own < other for other in spreads)
    ]
    for other, rival in others:
        differences = forms.added(form, forms.negated(rival)).values()
        padded = [[*each.choices, *[False] * len(each.doubts)] for each in (reading, other)]
        place = next(node for node, a, b in zip(other.doubts, *padded, strict=False) if a != b)
        is_force = place.name == GRADIENT and place.operands[0].op == "defined"  # ∇V p is (∇V) p
        if not is_force and not all(map(points.vanishes, differences)):
            raise _doubt(place, density)
    return form


def read_fokker_planck(density: Density, sides: list[Node], scope: Scope) -> tuple[Typed, Typed]:
    """The drift and the diffusion tensor, from the trees of the two sides."""
    limits.at_most("equations", "the variables of an equation for a density", len(density.variables), MOST_VARIABLES)
    for side in sides:
        depth: int = fold(side, lambda _, depths: 1 + max(depths, default=0), as_typed=True)
        limits.at_most("equations", "the terms and factors of an equation for a density", depth, DEEPEST)
    points = _RandomPoints(scope)
    try:
        form = _chosen(_readings(sides, density, points), density, points)
    except ProblemError as error:
        position = density.right.span.start if error.position is None else error.position
        raise error.but(position=position, text=density.right.span.source) from None
    drift = Typed([forms.times(-ONE, form.get((name,), ZERO)) for name in density.variables])
    return drift, _tensor(form, density.variables)
