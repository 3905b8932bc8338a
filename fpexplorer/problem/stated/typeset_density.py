"""The Fokker-Planck equation and its weak form in LaTeX, with the problem's own coefficients where they are few."""

from itertools import combinations_with_replacement

from fpexplorer.formula import Node, latex, latex_name
from fpexplorer.formula.derivative import ONE, ZERO
from fpexplorer.formula.tree import square
from fpexplorer.problem.evaluation.coefficients import Typed
from fpexplorer.problem.stated.model import Model
from fpexplorer.problem.stated.typeset_jumps import backward_jumps, forward_jumps

MOST_WRITTEN_OUT = 3  # variables; with more, the coefficients are shown as b, a and B

# For each calculus, the noise's term in the Fokker-Planck equation and in the generator.
_GENERAL = {
    "ito": (
        r"\tfrac12 \sum_{i,j} \partial_i \partial_j \left[a_{ij}\,RHO\right]",
        r"\tfrac12 \sum_{i,j} a_{ij}\,\partial_i \partial_j TEST",
    ),
    "stratonovich": (
        r"\tfrac12 \sum_{i,j,k} \partial_i \left[B_{ik}\,\partial_j \left(B_{jk}\,RHO\right)\right]",
        r"\tfrac12 \sum_{i,j,k} B_{jk}\,\partial_j \left(B_{ik}\,\partial_i TEST\right)",
    ),
    "kinetic": (
        r"\tfrac12 \nabla \cdot \left[a\,\nabla RHO\right]",
        r"\tfrac12 \nabla \cdot \left(a\,\nabla TEST\right)",
    ),
}


def signed_sum(terms: list[str]) -> str:
    return "".join(term if not i or term.startswith("-") else f" + {term}" for i, term in enumerate(terms)) or "0"


def times(tree: Node, factor: str) -> str:
    """A formula times a factor that is LaTeX already."""
    return factor if tree.equals(1) else rf"{latex(tree, factor=True)}\,{factor}"


def aligned(lines: list[str]) -> str:
    return r"\begin{aligned}" + r" \\ ".join(lines) + r"\end{aligned}"


def _free_letter(model: Model, *letters: str) -> str:
    """The first letter that the problem does not use itself."""
    taken = {latex_name(name) for name in model.scope.known}
    return next((latex_name(letter) for letter in letters if latex_name(letter) not in taken), r"\varrho")


def _is_small(model: Model) -> bool:
    """Whether the coefficients are written out."""
    typed = not any(map(callable, (model.drift, model.potential, model.noise)))
    return typed and not model.scope.indexed and len(model.scope.variables) <= MOST_WRITTEN_OUT


def _drifts(model: Model) -> list[tuple[str, Node]]:
    """Each variable whose drift is not zero, with that drift."""
    found = []
    for i, name in enumerate(model.scope.variables):
        drift = model.drift.trees[i] if isinstance(model.drift, Typed) else ZERO
        if model.potential is not None:
            drift = drift - Node("defined", (ZERO,), name="V", by=(name,))
        found.append((latex_name(name), drift))
    return [(name, drift) for name, drift in found if not drift.equals(0)]


def _tensor_entry(noise: Typed, squared: bool, i: int, j: int) -> Node:
    """a_ij = Σ_km S_ik C_km S_jm, with the noise matrix S as it was stated and the noises' correlations C."""
    if not noise.columns:
        own = noise.trees[i % len(noise.trees)]
        return ZERO if i != j else own if squared else square(own)
    if squared:
        return noise.rows[i][j]
    rows = noise.as_stated.rows
    products = [(ONE, a, b) for a, b in zip(rows[i], rows[j], strict=True)]
    for (k, m), correlation in noise.correlations.items():
        products += [(correlation, rows[i][k], rows[j][m]), (correlation, rows[i][m], rows[j][k])]
    present = [(weight, a, b) for weight, a, b in products if not (a.equals(0) or b.equals(0))]
    return sum((weight * square(a) if a is b else weight * a * b for weight, a, b in present), ZERO)


def _noise_terms(model: Model, rho: str, test: str) -> list[tuple[str, str]]:
    """The noise's terms in the Fokker-Planck equation, each with its partner in the generator."""
    noise = model.noise
    if isinstance(noise, Typed) and all(tree.equals(0) for tree in noise.trees):
        return []
    calculus = "ito" if isinstance(noise, Typed) and not model.scope.varies(*noise.trees) else model.calculus
    if not isinstance(noise, Typed) or not _is_small(model) or (noise.columns and calculus != "ito"):
        forward, backward = _GENERAL[calculus]
        return [(forward.replace("RHO", rho), backward.replace("TEST", test))]
    squared = model.noise_field == "diffusion_tensor"
    partials = [rf"\partial_{{{latex_name(name)}}}" for name in model.scope.variables]
    terms = []
    for i, j in combinations_with_replacement(range(len(partials)), 2):
        if (a := _tensor_entry(noise, squared, i, j)).equals(0):
            continue
        d = partials[i]
        if calculus == "ito":
            both = f"{d}^2" if i == j else f"{d} {partials[j]}"
            half = r"\tfrac12\," * (i == j)
            weighted = times(a, f"{both} {test}")
            weighted = rf"\left({weighted}\right)" if half and not a.equals(1) else weighted
            terms.append((rf"{half}{both} \left[{times(a, rho)}\right]", half + weighted))
        elif calculus == "kinetic":
            forward, backward = (rf"\tfrac12\,{d} \left[{times(a, f'{d} {f}')}\right]" for f in (rho, test))
            terms.append((forward, backward))
        else:
            root = Node("sqrt", (a,)) if squared else noise.trees[i % len(noise.trees)]
            flux = times(root, rf"{d} \left({times(root, rho)}\right)")
            backward = times(root, rf"{d} \left({times(root, f'{d} {test}')}\right)")
            terms.append((rf"\tfrac12\,{d} \left[{flux}\right]", rf"\tfrac12 \left[{backward}\right]"))
    return terms


def _continued(left: str, terms: list[str]) -> list[str]:
    """An equation with two terms to a line."""
    lines = [signed_sum(terms[i : i + 2]) for i in range(0, len(terms), 2)] or ["0"]
    return [f"{left} &= {lines[0]}", *(rf"&\quad {'' if line[0] == '-' else '+ '}{line}" for line in lines[1:])]


def fokker_planck(model: Model) -> str:
    return aligned(fokker_planck_lines(model))


def fokker_planck_lines(model: Model) -> list[str]:
    """∂ρ/∂t = −∇·(bρ) + ½ ∇·∇·(aρ), or its form in the problem's calculus.

    The left side is 0 for a steady state, and −λρ where paths are lost at the rate λ.
    """
    typed = [model.notation.density.name] if model.notation and model.notation.density else []
    rho = _free_letter(model, *typed, "rho", "p", "P")
    terms = [rf"-\nabla \cdot \left[b\,{rho}\right]"]
    if _is_small(model):
        terms = [rf"-\partial_{{{name}}} \left[{times(drift, rho)}\right]" for name, drift in _drifts(model)]
    terms += [forward for forward, _ in _noise_terms(model, rho, "f")]
    terms += forward_jumps(model, rho, _is_small(model))
    terms += [r"J_{\mathrm{out}}\,\delta_{\mathrm{reset}}"] * model.domain.resets
    steady = rf"-{_free_letter(model, 'lambda', 'Lambda')}\,{rho}" if model.loses_mass else "0"
    lines = _continued(steady if model.t_end is None else rf"\partial_t {rho}", terms)
    if model.loses_mass or model.domain.resets:
        lines.append(rf"{rho} &= 0\ \mathrm{{where\ paths\ are\ absorbed}}")
    return lines


def weak_form(model: Model) -> str:
    """d/dt E[f] = E[𝒜f] for every test function f, with the generator 𝒜 written out."""
    test = _free_letter(model, "f", "phi", "psi")
    terms = [rf"b \cdot \nabla {test}"]
    if _is_small(model):
        terms = [times(drift, rf"\partial_{{{name}}} {test}") for name, drift in _drifts(model)]
    terms += [backward for _, backward in _noise_terms(model, "p", test)]
    terms += backward_jumps(model, test, _is_small(model))
    mean = rf"\mathbb{{E}}\left[{test}\right]"
    steady = rf"-{_free_letter(model, 'lambda', 'Lambda')}\,{mean}" if model.loses_mass else "0"
    change = steady if model.t_end is None else rf"\tfrac{{d}}{{dt}}\,{mean}"
    generator = rf"\mathcal{{A}} {test}"
    lines = [rf"\mathbb{{E}}\left[{generator}\right] &= {change}\quad \mathrm{{for\ every}}\ {test}"]
    lines += _continued(generator, terms)
    if model.loses_mass:
        lines.append(rf"{test} &= 0\ \mathrm{{where\ paths\ are\ absorbed}}")
    if model.domain.resets:
        lines.append(rf"{test}(\mathrm{{wall}}) &= {test}(\mathrm{{reset}})")
    return aligned(lines)
