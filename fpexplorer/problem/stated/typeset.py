"""The equation in LaTeX, built from the trees, so that it shows what was understood and nothing that was typed."""

import math

from fpexplorer import formula
from fpexplorer.formula import Node, latex, latex_name
from fpexplorer.problem.evaluation.coefficients import Typed
from fpexplorer.problem.stated.boundaries import HIGH, LOW, Absorbing, Boundary, Periodic
from fpexplorer.problem.stated.model import Model
from fpexplorer.problem.stated.typeset_density import (
    aligned,
    fokker_planck,
    fokker_planck_lines,
    signed_sum,
    times,
    weak_form,
)

__all__ = ["fokker_planck", "typeset", "weak_form"]

MOST_ROWS = 6  # more equations than this are cut short
MOST_BOUNDS = 3
MOST_TURNS = 100  # beyond so many times π, any large number would pass for a multiple
_PRODUCTS = {"ito": "dW", "stratonovich": r"\circ dW", "kinetic": r"\bullet dW"}


def _pick(typed: Typed, index: int) -> Node:
    return typed.trees[index if len(typed.trees) > 1 else 0]


def _drift(model: Model, index: int, name: str) -> list[str]:
    terms = [] if model.potential is None else [rf"-\partial_{{{name}}} V"]
    tree = _pick(model.drift, index) if isinstance(model.drift, Typed) else None
    if callable(model.drift):
        terms.append(f"b_{{{name}}}")
    elif tree is not None and not tree.equals(0):
        if not terms:
            return [times(tree, "dt")]
        terms.append(latex(tree))
    return [rf"\left({signed_sum(terms)}\right) dt" if len(terms) > 1 else rf"{term}\,dt" for term in terms[:1]]


def _label(model: Model, index: int) -> str:
    """A noise's subscript: as it was typed, or else its number."""
    labels = model.noise.labels if isinstance(model.noise, Typed) else ()
    label = labels[index] if labels else str(index + 1)
    return label if label.isdigit() or not label else latex_name(label)


def _noise(model: Model, index: int, label: str) -> list[str]:
    noise = model.noise
    d = _PRODUCTS[model.calculus]
    if not isinstance(noise, Typed) or (noise.columns and model.noise_field == "diffusion_tensor"):
        return [rf"\left(B\,{d}\right)_{{{label}}}"]
    if noise.columns:
        row = noise.as_stated.rows[index]
        terms = [times(tree, f"{d}_{{{_label(model, k)}}}") for k, tree in enumerate(row) if not tree.equals(0)]
        return terms if len(terms) <= MOST_ROWS else [*terms[:2], r"\dots"]
    tree = _pick(noise, index)
    if tree.equals(0):
        return []
    size = tree if model.noise_field == "noise" else Node("sqrt", (tree,))
    return [times(size, f"{d}_{{{label}}}")]


def _jumps(model: Model, index: int) -> list[str]:
    sizes = [(_pick(term.sizes, index), latex_name(term.name)) for term in model.jump_terms]
    return [times(size, f"d{name}") for size, name in sizes if not size.equals(0)]


def _laws(model: Model) -> list[str]:
    marks = {mark.name: mark for term in model.jumps for mark in term.marks}
    laws = [(term.name, "Poisson", (term.rate,)) for term in model.jumps]
    laws += [(term.name, "Stable", (term.alpha,)) for term in model.flights]
    described = [*laws, *((name, mark.law.capitalize(), mark.arguments) for name, mark in marks.items())]
    return [
        rf"{latex_name(name)} &\sim \mathrm{{{law}}}\!\left({', '.join(map(latex, arguments))}\right)"
        for name, law, arguments in described
    ]


def _definition(model: Model, name: str) -> str:
    arguments = ", ".join(map(latex_name, model.scope.signatures.get(name, ())))
    return f"{latex_name(name)}{f'({arguments})' * bool(arguments)} &= {latex(model.scope.definitions[name])}"


def _has_one_noise(model: Model) -> bool:
    """Whether only one variable of several is stirred, so that its dW needs no number."""
    noise = model.noise
    if not isinstance(noise, Typed) or noise.columns or len(noise.trees) == 1:
        return False
    return sum(not tree.equals(0) for tree in noise.trees) == 1


def _correlations(model: Model) -> list[str]:
    correlations = model.noise.correlations if isinstance(model.noise, Typed) else {}
    return [
        rf"dW_{{{_label(model, k)}}}\,dW_{{{_label(model, m)}}} &= {times(tree, 'dt')}"
        for (k, m), tree in correlations.items()
    ]


def _tensor(model: Model) -> list[str]:
    noise = model.noise
    if not isinstance(noise, Typed) or model.noise_field == "noise" or not 0 < noise.columns <= MOST_ROWS:
        return []
    rows = (" & ".join(map(latex, row)) for row in noise.rows)
    return [r"B B^\top &= \begin{pmatrix}" + r" \\ ".join(rows) + r"\end{pmatrix}"]


def _kind(boundary: Boundary) -> str:
    return "absorbing" if isinstance(boundary, Absorbing) else "periodic" if isinstance(boundary, Periodic) else "wall"


def _place(value: float) -> str:
    """A whole multiple of π is written as one."""
    turns = round(value / math.pi)
    if not turns or turns * math.pi != value or abs(turns) > MOST_TURNS:
        return latex(formula.number(value))
    return {1: "", -1: "-"}.get(turns, str(turns)) + r"\pi"


def _interval(model: Model, index: int) -> str | None:
    name = model.scope.variables[index]
    sides = {"low": model.domain.boundary_of(index, LOW), "high": model.domain.boundary_of(index, HIGH)}
    present = {key: boundary for key, boundary in sides.items() if boundary is not None}
    if not present:
        return None
    ends = {"low": r"(-\infty", "high": r"\infty)"}
    for key, boundary in present.items():
        moving = model.moving_bounds.get((name, key)) or (model.scope.indexed and model.moving_bounds.get(("x", key)))
        place = latex(moving) if moving else _place(boundary.place)
        ends[key] = f"[{place}" if key == "low" else f"{place}]"
    kinds = list(dict.fromkeys(map(_kind, present.values())))
    words = r",\ ".join(kinds) + "s" * (kinds == ["wall"] and len(present) == 2)
    line = rf"{latex_name(name)} &\in {ends['low']}, {ends['high']}\ \mathrm{{{words}}}"
    resets = [wall.reset for wall in present.values() if isinstance(wall, Absorbing) and wall.reset is not None]
    return line + (rf",\ \mathrm{{reset\ to}}\ {latex(formula.number(resets[0]))}" if resets else "")


def _bounds(model: Model) -> list[str]:
    lines = [line for index in range(len(model.scope.variables)) if (line := _interval(model, index))]
    lines = lines if len(lines) <= MOST_BOUNDS else [lines[0], r"&\;\vdots"]
    return lines + ([rf"\mathrm{{stop}} &: {latex(model.stop)}"] if model.stop else [])


def _cut_short(lines: list[str]) -> list[str]:
    return lines[:MOST_ROWS] + [r"&\;\vdots"] * (len(lines) > MOST_ROWS)


def typeset(model: Model) -> str:
    """The stochastic equation, with its definitions, bounds and stop condition.

    Where the problem was typed as an equation for the density, that follows as it was understood.
    """
    scope = model.scope
    shared = all(not isinstance(part, Typed) or len(part.trees) == 1 for part in (model.drift, model.noise))
    names = ["x"] if scope.indexed and shared else [latex_name(name) for name in scope.variables[: MOST_ROWS + 1]]
    lines = []
    for i, name in enumerate(names):
        label = _label(model, i) if len(names) > 1 and not _has_one_noise(model) else ""
        lines.append(f"d{name} &= {signed_sum(_drift(model, i, name) + _noise(model, i, label) + _jumps(model, i))}")
    lines = _cut_short(lines) + _cut_short(_correlations(model)) + _cut_short(_laws(model))
    if model.notation and model.notation.density:
        lines += fokker_planck_lines(model)
    if isinstance(model.potential, Node):
        summed = scope.is_vector(model.potential)
        lines.append(f"V &= {latex(Node('sum', (model.potential,)) if summed else model.potential)}")
    lines += _cut_short([_definition(model, name) for name in scope.definitions])
    if scope.indexed:
        lines.append(rf"x &\in \mathbb{{R}}^{{{len(scope.variables)}}}")
    return aligned(lines + _tensor(model) + _bounds(model))
