"""The equation in LaTeX, built from the trees, so that it shows what was understood and nothing that was typed."""

from fpexplorer import formula
from fpexplorer.formula import Node, latex, latex_name
from fpexplorer.problem.coefficients import Typed
from fpexplorer.problem.model import Model

MOST_ROWS = 6  # more equations than this are cut short


def _pick(typed: Typed, index: int) -> Node:
    return typed.trees[index if len(typed.trees) > 1 else 0]


def _times(tree: Node, differential: str) -> str:
    return differential if tree.equals(1) else rf"{latex(tree, factor=True)}\,{differential}"


def _drift(model: Model, index: int, name: str) -> list[str]:
    terms = [] if model.potential is None else [rf"-\partial_{{{name}}} V"]
    tree = _pick(model.drift, index) if isinstance(model.drift, Typed) else None
    if callable(model.drift):
        terms.append(f"b_{{{name}}}")
    elif tree is not None and not tree.equals(0):
        if not terms:
            return [_times(tree, "dt")]
        terms.append(latex(tree))
    return [rf"\left({_sum(terms)}\right) dt" if len(terms) > 1 else rf"{term}\,dt" for term in terms[:1]]


def _noise(model: Model, index: int, label: str) -> list[str]:
    noise, d = model.noise, r"\circ dW" if model.stratonovich else "dW"
    if not isinstance(noise, Typed) or (noise.columns and model.noise_field == "diffusion_tensor"):
        return [rf"\left(B\,{d}\right)_{{{label}}}"]
    if noise.columns:
        row = noise.trees[index * noise.columns : (index + 1) * noise.columns]
        terms = [_times(tree, f"{d}_{{{k + 1}}}") for k, tree in enumerate(row) if not tree.equals(0)]
        return terms if len(terms) <= MOST_ROWS else [*terms[:2], r"\dots"]
    tree = _pick(noise, index)
    if tree.equals(0):
        return []
    return [_times(tree if model.noise_field == "noise" else Node("sqrt", (tree,)), f"{d}_{{{label}}}")]


def _sum(terms: list[str]) -> str:
    return "".join(term if not i or term.startswith("-") else f" + {term}" for i, term in enumerate(terms)) or "0"


def _tensor(model: Model) -> list[str]:
    noise = model.noise
    if not isinstance(noise, Typed) or model.noise_field == "noise" or not 0 < noise.columns <= MOST_ROWS:
        return []
    cells = [latex(tree) for tree in noise.trees]
    rows = (" & ".join(cells[i : i + noise.columns]) for i in range(0, len(cells), noise.columns))
    return [r"B B^\top &= \begin{pmatrix}" + r" \\ ".join(rows) + r"\end{pmatrix}"]


def _walls(model: Model) -> list[str]:
    domain, lines = model.domain, []
    for name, low, high, periodic in zip(model.scope.variables, domain.low, domain.high, domain.periodic, strict=True):
        if low.isfinite() or high.isfinite():
            lower = f"[{latex(formula.number(low.item()))}" if low.isfinite() else r"(-\infty"
            upper = f"{latex(formula.number(high.item()))}]" if high.isfinite() else r"\infty)"
            lines.append(rf"{latex_name(name)} &\in {lower}, {upper}\ \mathrm{{{'periodic' if periodic else 'walls'}}}")
    return lines if len(lines) <= 3 else [lines[0], r"&\;\vdots"]


def typeset(model: Model) -> str:
    variables = model.scope.variables
    shared = all(not isinstance(part, Typed) or len(part.trees) == 1 for part in (model.drift, model.noise))
    rows = [("x", "x")] if model.scope.indexed and shared else []
    rows = rows or [(latex_name(name), str(i + 1) * (len(variables) > 1)) for i, name in enumerate(variables)]
    lines = [
        f"d{name} &= {_sum(_drift(model, i, name) + _noise(model, i, '' if label == 'x' else label))}"
        for i, (name, label) in enumerate(rows[:MOST_ROWS])
    ]
    if len(rows) > MOST_ROWS:
        lines.append(r"&\;\vdots")
    if isinstance(model.potential, Node):
        summed = model.scope.is_vector(model.potential)
        lines.append(f"V &= {latex(Node('sum', (model.potential,)) if summed else model.potential)}")
    if model.scope.indexed:
        lines.append(rf"x &\in \mathbb{{R}}^{{{len(variables)}}}")
    return r"\begin{aligned}" + r" \\ ".join(lines + _tensor(model) + _walls(model)) + r"\end{aligned}"
