"""The Fokker-Planck operator by finite volumes, of second order, in one or two dimensions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy import sparse, special
from scipy.sparse.linalg import splu

from fpexplorer.paths.exits import exits_of, resets
from fpexplorer.paths.timeline import subdivided
from fpexplorer.problem import Equation
from fpexplorer.problem.stated.boundaries import HIGH, LOW, Edge
from fpexplorer.reference.table import cell_volumes, mesh, middles, shared_out
from fpexplorer.reference.walls import ROOT, wall_powers

GAMMA = 1 - 0.5**0.5  # of Alexander's diagonally implicit Runge-Kutta method, which is L-stable and of order 2
SHIFT = 1e-14  # of a typical rate on the grid: wells that trade mass faster than this find their shares
MOST_ITERATIONS = 200
LANDINGS = 600  # for each cell and kind of jump

Solver = Callable[[np.ndarray], np.ndarray]
Transfers = tuple[np.ndarray, np.ndarray, np.ndarray]  # cells that gain, cells whose mass drives it, and the rates


@dataclass(frozen=True, eq=False)
class Operator:
    """d(masses)/dt = `matrix`·masses. `exit_rates` (exits, cells) say how fast each exit takes a cell's mass."""

    flows: list[Transfers]
    returns: list[Transfers]  # of absorbed mass, to its reset
    exit_rates: np.ndarray

    def _assembled(self, parts: list[Transfers]) -> sparse.csc_array:
        rows, columns, rates = (np.concatenate([part[k].ravel() for part in parts]) for k in range(3))
        return sparse.csc_array((rates, (rows, columns)), shape=(self.exit_rates.shape[1],) * 2)

    @cached_property
    def matrix(self) -> sparse.csc_array:
        return self._assembled(self.flows + self.returns)

    def without_reset(self) -> "Operator":
        return Operator(self.flows, [], self.exit_rates)

    def returned(self, masses: np.ndarray) -> np.ndarray:
        """The rate at which mass comes back into each cell."""
        return self._assembled(self.returns) @ masses

    def resolvent(self, rate: float) -> Solver:
        """v ↦ (I − L/rate)⁻¹ v: an implicit step of length 1/rate."""
        cells = np.arange(self.exit_rates.shape[1])
        shifted = self._assembled([*self.flows, *self.returns, (cells, cells, np.full(len(cells), -rate))])
        factors = splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0.001)
        return lambda v: factors.solve(-rate * v)


def _coefficients(equation: Equation, axes: Sequence[np.ndarray], t: float, i: int) -> tuple[np.ndarray, np.ndarray]:
    """b_i and D = a_ii/2 on a mesh, with the axis i first and the other, if there is one, second."""
    x = torch.from_numpy(mesh(axes))
    shape = [len(axis) for axis in axes]
    rows = equation.drift(x, t)[i], equation.noise(x, t).variances().expand_as(x)[i] / 2
    drift, diffusion = (row.numpy().reshape(shape).swapaxes(0, i).reshape(shape[i], -1) for row in rows)
    return drift, diffusion


def _face_speeds(
    nodes: np.ndarray, drift: np.ndarray, diffusion: np.ndarray, central: bool
) -> tuple[np.ndarray, np.ndarray]:
    """f and g in the flux f·ρ(before) − g·ρ(after), from coefficients at nodes that alternate: centre, face, centre.

    The flux bρ − ∂(Dρ) is Scharfetter and Gummel's, with the integral of b/D by Simpson's rule, so a barrier's height
    is right to fourth order. It adds diffusion of its own where the drift is strong. The `central` flux does not, and
    is always taken along a variable with no noise.
    """
    before = (nodes[1::2] - nodes[:-1:2])[:, None]
    after = (nodes[2::2] - nodes[1::2])[:, None]
    gap = before + after
    speed = drift[1::2]
    if central or not diffusion.any():
        return (diffusion[:-1:2] + speed * after) / gap, (diffusion[2::2] - speed * before) / gap
    slope = drift / diffusion
    weights = 2 - after / before, gap**2 / (before * after), 2 - before / after
    peclet = gap / 6 * (weights[0] * slope[:-1:2] + weights[1] * slope[1::2] + weights[2] * slope[2::2])
    forward = diffusion[:-1:2] / gap / special.exprel(-peclet)
    backward = diffusion[2::2] / gap / special.exprel(peclet)
    noisy = np.isfinite(peclet)
    return np.where(noisy, forward, speed.clip(0)), np.where(noisy, backward, (-speed).clip(0))


def _absorbing_speed(gap: float, outward: np.ndarray, diffusion: np.ndarray) -> np.ndarray:
    """The flux into a wall at which ρ = 0, per unit of ρ at the nearest centre. Row 0 is at the wall, row 1 there."""
    outward = np.where(np.isfinite(outward[0]), outward, outward[1])
    peclet = gap * outward.sum(0) / diffusion.sum(0)
    return np.where(np.isfinite(peclet), diffusion[1] / gap / special.exprel(-peclet), outward[0].clip(0))


def _fullness(gap: float, inward: np.ndarray, diffusion: np.ndarray, power: float) -> np.ndarray:
    """ρ at the centre of the cell at a quiet wall, over its mean there, where ρ ∝ distance^(α − 1). An atom has 0.

    Only the drift takes a path off the wall, even if the noise vanishes more slowly than a root.
    """
    alpha = np.nan_to_num(inward * gap / diffusion + 1 - max(power, 1), nan=1).clip(0, 1)
    return alpha * 2 ** (1 - alpha)


def _cross_flows(
    equation: Equation, edges: Sequence[np.ndarray], t: float, joined: list[bool], fullness: np.ndarray
) -> list[Transfers]:
    """The flux −∂_j(a_ij ρ/2) through the faces of each axis i, by central differences."""
    mixed = equation.noise(torch.from_numpy(mesh([middles(axis) for axis in edges])), t).tensor()[:, 0, 1].numpy()
    if not mixed.any():
        return []
    divergences = []
    slopes = []
    for axis, closed in zip(edges, joined, strict=True):
        widths = np.diff(axis)
        faces = np.arange(len(widths) - (not closed))
        identity = sparse.eye_array(len(widths), format="csr")
        before = identity[faces]
        after = identity[(faces + 1) % len(widths)]
        differences = sparse.diags_array(2 / ((before + after) @ widths)) @ (after - before)
        divergences.append((after - before).T @ (before + after) / 2)
        slopes.append(sparse.diags_array(widths / (before + after).sum(0)) @ (before + after).T @ differences)
    both = sparse.kron(divergences[0], slopes[1]) + sparse.kron(slopes[0], divergences[1])
    total = (both @ sparse.diags_array(-mixed / 2 * fullness / cell_volumes(edges))).tocoo()
    return [(total.row, total.col, total.data)]


def suits(equation: Equation) -> bool:
    """Jumps tie every cell to every other, which only a steady state on a line can afford."""
    jumps_fit = not equation.jumps or (equation.dimension == 1 and equation.t_end is None and not equation.absorbs)
    return equation.dimension <= 2 and equation.stop_level is None and not equation.has_crowd and jumps_fit


def _jump_flows(equation: Equation, edges: np.ndarray) -> list[Transfers]:
    """Each cell's mass lands on the two centres round each place that it can jump to."""
    centres = middles(edges)
    x = torch.from_numpy(centres)[None]
    cells = np.arange(len(centres))
    flows: list[Transfers] = []
    for term in equation.jumps:
        moves, rates = term.landings(x, equation.inputs(x, 0.0), torch.from_numpy(np.diff(edges)), LANDINGS)
        places = np.interp(equation.domain.fold(x + moves)[:, 0].numpy(), centres, cells)
        below = places.astype(int).clip(max=len(cells) - 2)
        weights = rates.expand_as(moves)[:, 0].numpy()
        sources = np.broadcast_to(cells, below.shape)
        flows += [(below, sources, weights * (below + 1 - places)), (below + 1, sources, weights * (places - below))]
        flows.append((cells, cells, -weights.sum(0)))
    return flows


def operator(
    equation: Equation, edges: Sequence[np.ndarray], t: float, speeds: np.ndarray | None = None, central: bool = False
) -> Operator:
    """An edge of the grid that lies on a boundary does what that declares, and any other is sealed.

    In one dimension the cells' edges may move, at `speeds`.
    """
    domain = equation.domain
    centres = [middles(axis) for axis in edges]
    index = np.arange(np.prod([len(axis) for axis in centres])).reshape([len(axis) for axis in centres])
    exits = list(exits_of(equation))
    reset_values = {number: value for number, _, value in resets(equation)}
    exit_rates = np.zeros((len(exits), index.size))
    flows: list[Transfers] = []
    returns: list[Transfers] = []
    joined = []
    fullness = np.ones(index.size)
    for i, axis in enumerate(edges):
        cells = index.swapaxes(0, i).reshape(len(axis) - 1, -1)
        nodes = subdivided(axis, 2)
        drift, diffusion = _coefficients(equation, [nodes if k == i else c for k, c in enumerate(centres)], t, i)
        if speeds is not None:
            drift = drift - np.interp(nodes, axis, speeds)[:, None]
        densities = np.repeat(1 / np.diff(axis)[:, None], cells.shape[1], 1)  # per unit of mass, times a face's area
        kinds = []
        for k, (side, end, ends) in enumerate([(LOW, 0, [0, 1]), (HIGH, -1, [-1, -2])]):
            boundary = domain.boundary_of(i, side)
            reached = boundary is not None and abs(boundary.place_at(t) - axis[end]) <= 1e-9 * (axis[-1] - axis[0])
            kinds.append(boundary.edge if boundary and reached else None)
            gap = abs(nodes[ends[1]] - nodes[end])
            if kinds[k] is Edge.SEALED and (power := wall_powers(equation)[k, i].item()) > ROOT:
                full = _fullness(gap, side * drift[ends[1]], diffusion[ends[1]], power)
                densities[end] *= full
                fullness[cells[end]] *= full
            if kinds[k] is Edge.ABSORBING:
                rates = _absorbing_speed(gap, -side * drift[ends], diffusion[ends]) * densities[end]
                number = 2 * i + 1 + k
                exit_rates[exits.index(number), cells[end]] = rates
                flows.append((cells[end], cells[end], -rates))
                if number in reset_values:
                    shares = shared_out(np.array([[reset_values[number]]]), [axis])
                    returns += [(cells[j], cells[end], shares[j] * rates) for j in np.flatnonzero(shares)]
        joined.append(kinds == [Edge.JOINED] * 2)
        inner = np.r_[1 : len(nodes) - 1]
        if joined[i]:  # the first cell comes again after the last
            inner = np.r_[inner, len(nodes) - 1, 1]
            cells = np.r_[cells, cells[:1]]
            densities = np.r_[densities, densities[:1]]
        places = nodes[inner]
        places[-1] += (axis[-1] - axis[0]) * joined[i]
        forward, backward = _face_speeds(places, drift[inner], diffusion[inner], central)
        for source, target, rates in (
            (cells[:-1], cells[1:], forward * densities[:-1]),
            (cells[1:], cells[:-1], backward * densities[1:]),
        ):
            flows += [(target, source, rates), (source, source, -rates)]
    if len(edges) == 2 and equation.matrix:
        flows += _cross_flows(equation, edges, t, joined, fullness)
    return Operator(flows + _jump_flows(equation, edges[0]), returns, exit_rates)


def long_time_masses(grid: Operator, starts: np.ndarray) -> np.ndarray:
    """Where each column of `starts` ends up, renormalised, by implicit steps so long that only rounding limits them.

    Columns that still differ show wells that the grid cannot connect.
    """
    solve = grid.resolvent(SHIFT * float(np.median(np.abs(grid.matrix.diagonal()))))
    for _ in range(MOST_ITERATIONS if grid.exit_rates.any() else 3):
        before = starts
        starts = solve(starts)
        starts /= starts.sum(0)
        if np.abs(starts - before).sum(0).max() < 1e-7:
            break
    return starts


class Stage:
    """One of the two implicit stages of a step of length `dt`."""

    def __init__(self, grid: Operator, dt: float) -> None:
        self.solve = grid.resolvent(1 / (GAMMA * dt))
        self.absorbed = grid.exit_rates * dt


def step(masses: np.ndarray, first: Stage, second: Stage) -> tuple[np.ndarray, np.ndarray]:
    """The masses after a step whose stages lie at the share GAMMA of it and at its end, and what each exit took."""
    early = first.solve(masses)
    late = second.solve(masses + (1 - GAMMA) / GAMMA * (early - masses))
    return late, (1 - GAMMA) * first.absorbed @ early + GAMMA * second.absorbed @ late
