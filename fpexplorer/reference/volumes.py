"""The Fokker-Planck operator by finite volumes, of second order, in one or two dimensions."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch
from scipy import sparse, special
from scipy.sparse.linalg import splu

from fpexplorer.problem import Equation
from fpexplorer.reference.table import mesh, middles
from fpexplorer.work import checkpoint


def _coefficients(equation: Equation, axes: Sequence[np.ndarray], t: float) -> tuple[np.ndarray, np.ndarray]:
    """b (dimension, ...) and a/2 (dimension, dimension, ...) on a mesh."""
    x, shape, n = torch.from_numpy(mesh(axes)), [len(axis) for axis in axes], len(axes)
    tensor = equation.noise(x, t).tensor().expand(x.shape[1], n, n).permute(1, 2, 0)
    return equation.drift(x, t).numpy().reshape(n, *shape), tensor.numpy().reshape(n, n, *shape) / 2


def _along(matrix: sparse.sparray, axis: int, shape: Sequence[int]) -> sparse.sparray:
    """A matrix for one axis, acting on the whole flattened grid."""
    if len(shape) == 1:
        return matrix
    other = sparse.eye_array(shape[1 - axis])
    return sparse.kron(*((matrix, other) if axis == 0 else (other, matrix)), format="csr")


def _neighbours(edges: np.ndarray, periodic: bool) -> tuple[sparse.sparray, sparse.sparray, np.ndarray, np.ndarray]:
    """For each face between two cells: the cell before it, the cell after it, its place, and their distance."""
    cells, widths = len(edges) - 1, np.diff(edges)
    faces = np.arange(cells if periodic else cells - 1)
    identity = sparse.eye_array(cells, format="csr")
    return identity[faces], identity[(faces + 1) % cells], edges[faces + 1], (widths + np.roll(widths, -1))[faces] / 2


def operator(equation: Equation, edges: Sequence[np.ndarray], t: float) -> sparse.sparray:
    """The matrix L with d(masses)/dt = L·masses. Nothing crosses the outer edges, unless they are periodic.

    The flux b ρ − ∂(a ρ/2) is Scharfetter and Gummel's, which is exact across a barrier where the drift is constant.
    Along a variable with no noise it is the central flux, because an upwind one would add diffusion of its own.
    """
    centres, shape = [middles(axis) for axis in edges], [len(axis) - 1 for axis in edges]
    widths, periodic = [np.diff(axis) for axis in edges], equation.domain.periodic[:, 0].tolist()
    volumes, half = mesh(widths).prod(0), _coefficients(equation, centres, t)[1]
    total = sparse.csr_array((len(volumes), len(volumes)))
    for i in range(len(edges)):
        before, after, places, gaps = _neighbours(edges[i], periodic[i])
        before, after = _along(before, i, shape), _along(after, i, shape)
        drift, face_half = _coefficients(equation, [places if k == i else c for k, c in enumerate(centres)], t)
        drift, diffusion, own = drift[i].ravel(), face_half[i, i].ravel(), half[i, i].ravel()
        sizes = mesh([gaps if k == i else w for k, w in enumerate(widths)])
        gap, area = sizes[i], sizes.prod(0) / sizes[i]
        if diffusion.any():
            peclet = np.clip(drift * gap / np.maximum(diffusion, 1e-300), -600, 600)
            forward, backward = before @ own / gap / special.exprel(-peclet), after @ own / gap / special.exprel(peclet)
            forward, backward = np.where(peclet == 600, drift, forward), np.where(peclet == -600, -drift, backward)
        else:
            forward, backward = drift / 2, -drift / 2
        flux = sparse.diags_array(forward) @ before - sparse.diags_array(backward) @ after
        if len(edges) == 2 and half[0, 1].any():
            behind, ahead, _, spans = _neighbours(edges[1 - i], periodic[1 - i])
            means = sparse.diags_array(1 / (behind + ahead).sum(0)) @ (behind + ahead).T
            across = _along(means @ sparse.diags_array(1 / spans) @ (ahead - behind), 1 - i, shape)
            flux = flux - (before + after) / 2 @ across @ sparse.diags_array(half[0, 1].ravel())
        total = total + (after - before).T @ sparse.diags_array(area) @ flux
    return (total @ sparse.diags_array(1 / volumes)).tocsc()


def steady_masses(matrix: sparse.sparray, starts: np.ndarray) -> np.ndarray:
    """Where each column of `starts` ends up after an implicit step so long that only rounding limits it.

    Columns that still differ show wells that the grid cannot connect.
    """
    shift = 1e-11 * np.median(np.abs(matrix.diagonal()))
    solver = splu((shift * sparse.eye_array(matrix.shape[0]) - matrix).tocsc())
    for _ in range(3):
        starts = solver.solve(starts)
        starts = starts / starts.sum(0)
    return starts


def evolved_masses(
    equation: Equation, edges: Sequence[np.ndarray], masses: np.ndarray, times: Sequence[float], steps: int, timed: bool
) -> list[np.ndarray]:
    """The masses at each of `times`, with `steps` steps between two, by an L-stable Runge-Kutta method of order 2."""
    gamma, found = 1 - 0.5**0.5, [masses]
    identity, matrix = sparse.eye_array(len(masses), format="csc"), operator(equation, edges, 0.0)
    factored, solver = 0.0, None
    for start, end in pairwise(times):
        dt = (end - start) / steps
        for step in range(steps):
            checkpoint()
            if timed:
                matrix = operator(equation, edges, start + (step + 0.5) * dt)
            if timed or solver is None or abs(dt / factored - 1) > 1e-9:
                factored, solver = dt, splu((identity - gamma * dt * matrix).tocsc())
            masses = solver.solve(masses + (1 - gamma) / gamma * (solver.solve(masses) - masses))
        found.append(masses)
    return found
