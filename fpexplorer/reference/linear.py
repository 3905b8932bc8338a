"""The exact answer for a linear drift with additive noise: the start, moved by a matrix, plus a Gaussian."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from scipy import linalg, sparse
from scipy.integrate import RK45, OdeSolution

from fpexplorer.paths import forcing
from fpexplorer.problem import Equation
from fpexplorer.reference.laws import Function, PushedLaw, even_uniforms
from fpexplorer.reference.reference import Reference
from fpexplorer.work import checkpoint

PROBES = 2048
FAR = 2.0**60  # where the matrix is read off, so that the offset is lost in the rounding
LAST = 1 - 1e-7  # of t_end, at which a drift may be singular, as a bridge's is
SINGULAR = 1e-12  # an eigenvalue of a correlation that counts as 0
DOUBLE_DIMENSIONS = 128  # beyond, products of matrices rule the time, and noise is coloured in single precision
SPARSE_SHARE = 0.02  # of a matrix's entries, below which its products skip the zeros
TAYLOR_TERMS = 20  # the last is 2²⁰/21! = 2·10⁻¹⁴ of the first
# For coefficients that change in time, whose moments need an ODE solver:
MOST_VARYING_DIMENSIONS = 100
MOST_ODE_STEPS = 4000
MOST_ODE_NUMBERS = 1e7  # steps times unknowns


class Terms(NamedTuple):
    """b = matrix·x + offset, and a = tensor."""

    matrix: np.ndarray
    offset: np.ndarray
    tensor: np.ndarray


class Transition(NamedTuple):
    """X(t) = move·X(0) + mean + a Gaussian with this covariance."""

    move: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray


def linear_terms(equation: Equation, t: float) -> Terms:
    """On the assumption that the equation is linear."""
    n = equation.dimension
    points = torch.cat([torch.zeros(n, 1), FAR * torch.eye(n)], 1).double()
    drift = equation.drift(points, t).numpy()
    tensor = equation.noise(points[:, :1], t).tensor()[0].numpy()
    return Terms((drift[:, 1:] - drift[:, :1]) / FAR, drift[:, 0], tensor)


def _holds(equation: Equation, t: float, x: torch.Tensor) -> bool:
    """Whether the drift is linear and the noise constant at these points."""
    checkpoint()
    matrix, offset, _ = (torch.from_numpy(part) for part in linear_terms(equation, t))
    gap = (equation.drift(x, t) - matrix @ x - offset[:, None]).abs()
    noise = equation.noise(x[:, ::8], t).values
    fits = gap <= 1e-6 * (matrix.abs() @ x.abs() + offset.abs()[:, None])
    return bool(fits.all() and matrix.isfinite().all() and (noise == equation.noise(x[:, :1] * 0, t).values).all())


class _Spectrum(NamedTuple):
    """A covariance as its spreads and its correlation's eigenpairs, which stay accurate in very different units."""

    spread: np.ndarray
    values: np.ndarray
    vectors: np.ndarray

    @classmethod
    def of(cls, covariance: np.ndarray) -> "_Spectrum":
        spread = np.sqrt(covariance.diagonal().clip(1e-300))
        return cls(spread, *np.linalg.eigh(covariance / spread / spread[:, None]))

    def colouring(self) -> Function:
        """Turns rows of standard normal noise into rows with this covariance."""
        root = (self.vectors * np.sqrt(np.where(self.values > SINGULAR, self.values, 0))) @ self.vectors.T
        root = root.astype(np.float32) if len(root) > DOUBLE_DIMENSIONS else root
        return lambda z: (z.astype(root.dtype, copy=False) @ root) * self.spread


def _gaussian(mean: np.ndarray, covariance: np.ndarray) -> PushedLaw:
    spread, values, vectors = spectrum = _Spectrum.of(covariance)
    coloured = spectrum.colouring()

    def heights(points: np.ndarray) -> np.ndarray:
        squares = np.square((points - mean) / spread @ vectors) / values
        return np.exp(-(squares + np.log(2 * np.pi * values)).sum(1) / 2 - np.log(spread).sum())

    return PushedLaw(lambda z: mean + coloured(z), len(mean), heights if values[0] > SINGULAR else None)


def _short_moments(terms: Terms, span: float) -> Transition:
    """Taylor's series of M′ = AM, m′ = Am + c and C′ = AC + CAᵀ + a, for ‖A‖·span ≤ 1."""
    step = terms.matrix * span
    if len(step) > DOUBLE_DIMENSIONS and np.count_nonzero(step) < SPARSE_SHARE * step.size:
        step = sparse.csr_array(step)
    term = Transition(terms.matrix * span, terms.offset * span, terms.tensor * span)
    total = Transition(np.eye(len(terms.offset)) + term.move, term.mean.copy(), term.covariance.copy())
    for order in range(2, TAYLOR_TERMS + 1):
        checkpoint()
        move, mean, growth = ((step / order) @ part for part in term)
        term = Transition(move, mean, growth + growth.T)
        for part, more in zip(total, term, strict=True):
            part += more
    return total


def _constant_moments(terms: Terms, span: float) -> Transition:
    """Over a short time, and then by doubling."""
    doublings = max(0, int(np.log2(np.abs(terms.matrix).sum(0).max() * span + 1e-300)) + 1)
    move, mean, covariance = _short_moments(terms, span / 2**doublings)
    for _ in range(doublings):
        checkpoint()
        mean = mean + move @ mean
        covariance = covariance + move @ covariance @ move.T
        move = move @ move
    return Transition(move, mean, covariance)


def _varying_moments(equation: Equation, t_end: float, steps: int) -> Callable[[float], Transition] | None:
    """None if the equation is too stiff or too fast for an explicit solver."""
    n = equation.dimension

    def split(state: np.ndarray) -> Transition:
        return Transition(state[: n * n].reshape(n, n), state[n * n : n * n + n], state[n * n + n :].reshape(n, n))

    def change(t: float, state: np.ndarray) -> np.ndarray:
        matrix, offset, tensor = linear_terms(equation, float(t))
        move, mean, covariance = split(state)
        growth = matrix @ covariance
        return np.r_[(matrix @ move).ravel(), matrix @ mean + offset, (growth + growth.T + tensor).ravel()]

    start = np.r_[np.eye(n).ravel(), np.zeros(n * n + n)]
    variance = (
        max(np.abs(linear_terms(equation, share * t_end).tensor).max() for share in (0, 0.37, 0.83)) * t_end or 1e-30
    )
    floors = 1e-12 * np.repeat([1, variance**0.5, variance], [n * n, n, n * n])
    solver = RK45(change, 0, start, LAST * t_end, max_step=t_end / steps, rtol=1e-7, atol=floors)
    times = [0.0]
    pieces = []
    while solver.status == "running" and len(times) < min(MOST_ODE_STEPS, MOST_ODE_NUMBERS / len(start)):
        checkpoint()
        if solver.step() is None:
            times.append(solver.t)
            pieces.append(solver.dense_output())
    if solver.status != "finished":
        return None
    solution = OdeSolution(times, pieces)
    return lambda t: split(solution(min(t, times[-1])))


def _steady(equation: Equation) -> Reference | None:
    matrix, offset, tensor = linear_terms(equation, 0.0)
    rates = np.linalg.eigvals(matrix).real
    if rates.max() >= -1e-10 * np.abs(rates).max():
        return None
    stirred = tensor.diagonal() > 0  # the variables that the noise reaches; rounding must not spread the others
    while (further := stirred | matrix[:, stirred].any(1)).sum() > stirred.sum():
        stirred = further
    balanced, (units, _) = linalg.matrix_balance(matrix, permute=False, separate=True)
    with warnings.catch_warnings(action="ignore"):  # rates that lie far apart look ill-conditioned
        covariance = linalg.solve_continuous_lyapunov(balanced, -tensor / units / units[:, None])
    law = _gaussian(-np.linalg.solve(matrix, offset), covariance * np.outer(units * stirred, units * stirred))
    return Reference(equation, "exact", "the exact Gaussian answer", lambda _: law)


def _moments(equation: Equation, t_end: float) -> Callable[[float], Transition] | None:
    first = linear_terms(equation, 0.0)
    abrupt = forcing.abrupt_times(equation)
    times = np.r_[abrupt, t_end * even_uniforms(1, 64)[:, 0]] if equation.mentions_time else ()
    if all(all(map(np.array_equal, first, linear_terms(equation, float(t)))) for t in times):
        return partial(_constant_moments, first)
    if equation.dimension > MOST_VARYING_DIMENSIONS:
        return None
    return _varying_moments(equation, t_end, forcing.SCANNED // 2 if len(abrupt) else 64)  # each step looks six times


def _evolving(equation: Equation, t_end: float) -> Reference | None:
    n = equation.dimension
    initial = equation.initial
    assert initial is not None
    if (moments := _moments(equation, t_end)) is None:
        return None

    def law(fraction: float) -> PushedLaw:
        move, mean, covariance = moments(fraction * t_end)
        if initial.kind == "gaussian":
            width = move * initial.width.numpy().T
            return _gaussian(mean + move @ initial.centre.numpy()[:, 0], covariance + width @ width.T)
        coloured = _Spectrum.of(covariance).colouring()
        return PushedLaw(
            lambda z: mean + initial.push(torch.from_numpy(z[:, :n].T)).numpy().T @ move.T + coloured(z[:, n:]), 2 * n
        )

    return Reference(equation, "exact", "the exact answer of the linear equation", law)


def is_linear(equation: Equation) -> bool:
    """Whether the drift is linear and the noise constant at points of every magnitude, with no wall and no crowd."""
    if equation.model.domain.bounded or equation.absorbs or equation.has_crowd:
        return False
    z = torch.randn(equation.dimension, PROBES, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    everywhere = z * torch.logspace(-12, 12, PROBES, dtype=torch.float64)
    shares = (0, 0.013, 0.17, 0.37, 0.61, 0.83, LAST) if equation.t_end and equation.mentions_time else (0,)
    return all(_holds(equation, share * (equation.t_end or 0), everywhere) for share in shares)


def linear_reference(equation: Equation) -> Reference | None:
    """Linearity is tried again where the answer lies."""
    if equation.jumps or not is_linear(equation):
        return None
    t_end = equation.t_end or 0
    reference = _evolving(equation, t_end) if t_end else _steady(equation)
    for fraction in (0.01, 0.2, 0.55, LAST) if t_end else (0.0,):
        if reference is None:
            break
        if not _holds(equation, fraction * t_end, torch.from_numpy(reference.law(fraction).cloud(PROBES).T)):
            return None
    return reference
