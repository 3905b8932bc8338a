"""Finding a steady log-density L, which is used only after it is seen to satisfy the stationary equation.

With the current's velocity j = b − ½∇·a − ½a∇L, that equation reads ∇·j + j·∇L = 0. Points are (dimension, count).
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import torch
from scipy import linalg
from torch import Tensor

from fpexplorer.errors import ProblemError
from fpexplorer.formula.tree import CONDITIONS, Node, fold
from fpexplorer.problem import Equation
from fpexplorer.problem.evaluation.coefficients import Coefficient, evaluator
from fpexplorer.work import checkpoint

PROBES = 96
NODES = (2, 4, 8, 16, 32, 64)  # of Gauss and Legendre's rule along a ray: the fewest that agree with the next
TOLERANCE = 1e-4  # of the residual, against the dissipation ½∇Lᵀa∇L, which alone shapes a lightly damped law
CHUNK_NUMBERS = 2**17
DEFINITIONS = 4
JUMPING = (*CONDITIONS, "where", "heaviside", "sign", "floor", "ceil", "mod", "atan2")

Field = Callable[[Tensor], Tensor]


@dataclass(frozen=True, eq=False)
class LogDensity:
    """L up to a constant, and ∇L. A height costs as much as `nodes` slopes."""

    raw_height: Field
    slope: Field
    nodes: int = 1

    def height(self, x: Tensor) -> Tensor:
        parts = []
        for part in x.split(max(256, CHUNK_NUMBERS // len(x) // self.nodes), -1):
            checkpoint()
            parts.append(self.raw_height(part).nan_to_num(-torch.inf, torch.inf, -torch.inf))
        return torch.cat(parts)


def _gradient(function: Field, x: Tensor, again: bool = False) -> Tensor:
    with torch.enable_grad():
        x = x if again else x.detach().requires_grad_()
        return torch.autograd.grad(function(x).sum(), x, create_graph=again)[0]


def _along_rays(slope: Field, origin: Tensor, points: Tensor) -> LogDensity | None:
    """The integral of `slope` from the origin, to which a rotation about it adds nothing."""

    def integral(nodes: int) -> LogDensity:
        places, weights = (torch.from_numpy(part)[:, None, None] for part in np.polynomial.legendre.leggauss(nodes))

        def height(x: Tensor) -> Tensor:
            slopes = slope(origin + (places + 1) / 2 * (x - origin))
            return ((weights / 2 * slopes).sum(0) * (x - origin)).sum(0)

        return LogDensity(height, slope, nodes)

    for nodes in NODES:
        found = integral(nodes)
        finer = integral(nodes + 3).height(points)
        if torch.allclose(found.height(points), finer, rtol=1e-9, atol=1e-9):
            return found if nodes <= 4 else integral(2 * nodes)  # a rule that is not exact needs room for far points
    return None


def _mobility(equation: Equation, tensor: Tensor, points: Tensor) -> Tensor:
    """M = a/2 + A with an antisymmetric A, such that b = M∇L if any such M exists. Langevin's equation has one.

    The drift's Jacobian J = M∇∇L then makes J Mᵀ symmetric: J A + A Jᵀ = (J a − a Jᵀ)/2. That is linear in J, so it
    holds for a mean of Jacobians too, and it is a Lyapunov equation for A.
    """
    unit = points.std(1)
    mean_drift = lambda shift: equation.drift(points + (shift * unit)[:, None]).mean(1) / unit  # noqa: E731
    with torch.enable_grad():
        jacobian = torch.autograd.functional.jacobian(mean_drift, 0 * unit).numpy()
    a = (tensor / unit / unit[:, None]).numpy()
    with warnings.catch_warnings(action="ignore"):  # if it is singular, the result fails the test that follows
        turning = linalg.solve_continuous_lyapunov(jacobian, (jacobian @ a - a @ jacobian.T) / 2)
    return torch.from_numpy(a + turning - turning.T) / 2 * unit * unit[:, None]


def _is_continuous(potential: object) -> bool:
    """A jump in a potential has no force, so the equation does not feel it, though a height would."""
    return isinstance(potential, Node) and not fold(potential, lambda node, inner: node.op in JUMPING or any(inner))


def _potentials(equation: Equation) -> Iterator[Coefficient]:
    """The stated potential, and the last few definitions, since the drift may have been typed as a slope of one."""
    scope = equation.model.scope
    if equation.potential is not None and _is_continuous(equation.model.potential):
        yield equation.potential
    for name in list(scope.definitions)[-DEFINITIONS:]:
        with suppress(ProblemError):
            tree = scope.tree(name, "definitions", vector=True)
            if scope.varies(tree) and _is_continuous(tree):
                yield evaluator([tree], scope)


def _candidates(equation: Equation, points: Tensor) -> Iterator[LogDensity | None]:
    noise = equation.noise(points).values
    origins = [torch.zeros_like(points[:, :1]), points.median(1, keepdim=True).values]
    if not (noise == noise[..., :1]).all():
        if not equation.noise_has_step(points):
            yield from (_along_rays(equation.log_slope, origin, points) for origin in origins)
        return
    tensor = equation.noise(points[:, :1]).tensor()[0]
    factor = 2 / tensor[0, 0]
    for potential in _potentials(equation):
        yield LogDensity(lambda x: -factor * potential(x, {}).sum(-2), lambda x: factor * equation.drift(x))  # noqa: B023
    for mobility in (lambda: tensor / 2, lambda: _mobility(equation, tensor, points)):
        inverse, singular = torch.linalg.inv_ex(mobility())
        for origin in [] if singular else origins:
            yield _along_rays(lambda x, inverse=inverse: inverse @ equation.drift(x), origin, points)  # type: ignore[misc]


def _probes(points: Tensor) -> Tensor:
    """Some of the points, and some on the lines between them, which cross the barriers."""
    few = points[:, :: max(1, points.shape[1] // PROBES)]
    return torch.cat([few, few.lerp(few.roll(1, 1), torch.linspace(0.05, 0.5, few.shape[1]).double())], 1)


def satisfies(equation: Equation, candidate: LogDensity, points: Tensor) -> bool:
    """Whether it is stationary around these points, with no current through a wall, and the same after a lap."""
    with torch.enable_grad():
        x = _probes(points).requires_grad_()
        slope = _gradient(candidate.raw_height, x, again=True)
        drift = equation.drift(x)
        spreading = (equation.noise(x).tensor() @ slope.T[..., None])[..., 0].T / 2
        current = drift - equation.divergence(x) / 2 - spreading + 0 * x
        divergence = [torch.autograd.grad(row.sum(), x, retain_graph=True)[0][i] for i, row in enumerate(current)]
    residual = (sum(divergence) + (current * slope).sum(0)).abs()
    dissipation = (spreading * slope).sum(0)
    allowed = TOLERANCE * (dissipation.median() + dissipation / 100) + 1e-12 * (drift * slope).abs().sum(0)
    if not ((residual <= allowed).all() and dissipation.median() > 0):
        return False
    domain = equation.domain
    if (current.abs().amax(1) > 1e-6 * drift.abs().amax(1))[domain.walled[:, 0]].any():
        return False
    heights = candidate.height(x.detach())
    laps = torch.diag(domain.period[:, 0])[domain.periodic[:, 0]]
    return all(torch.allclose(candidate.height(x.detach() + lap[:, None]), heights, atol=1e-4) for lap in laps)


def find_log_density(equation: Equation, points: Tensor) -> LogDensity | None:
    """Tried at `points`. With no current ∇L = a⁻¹(2b − ∇·a), and with a constant mobility ∇L = M⁻¹b."""
    few = _probes(points)
    with suppress(RuntimeError, ValueError):  # a Python function may have no derivative, or a matrix no inverse
        for candidate in _candidates(equation, few):
            if candidate is not None and satisfies(equation, candidate, points):
                height = candidate.raw_height
                true_slope = _gradient(height, few)
                if ((candidate.slope(few) - true_slope).abs().amax(1) <= 1e-5 * true_slope.abs().amax(1)).all():
                    return candidate
                return LogDensity(height, lambda x: _gradient(height, x), candidate.nodes)  # noqa: B023
    return None
