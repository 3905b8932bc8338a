"""The exact steady state in one dimension, by quadrature: ρ = (2/a) e^Φ (C − J ∫e^−Φ), with Φ′ = 2b/a.

The current J is zero unless the variable is periodic.
"""

import numpy as np
import torch

from fpexplorer.problem import Equation
from fpexplorer.reference.reference import Reference
from fpexplorer.reference.table import Table, middles

CELLS = 16_000  # in each of the sets that make up the finest grid
DECADES = 12  # how far the grid reaches, in powers of ten of the spread
SEARCH = (1e-40, 70)  # the spread and the decades of the first grid, which knows nothing of the units
MOST_ROUNDS = 8
SETTLED = 0.002  # the KS distance between the answers on two grids
STEEPEST = 0.3  # the rise of Φ across a cell, beyond which its middle does not stand for it in the integral of e^−Φ
LASTING = 20.0  # in kT: a barrier that holds the law for longer than anyone waits
LEVELS = np.linspace(0.02, 0.98, 49)


def _edges(equation: Equation, centre: float, spread: float, cells: int, decades: int = DECADES) -> np.ndarray:
    """Cells that are fine around the cloud and against each wall, and grow geometrically away from them."""
    low = equation.domain.low.item()
    high = equation.domain.high.item()
    reach = np.arcsinh(10.0**decades)
    parts = [centre + spread * np.sinh(np.linspace(-reach, reach, cells)), centre + spread * np.linspace(-8, 8, cells)]
    for wall, side in ((low, 1), (high, -1)):
        if np.isfinite(wall):
            nearest = max(1e-40 * spread, 1e-13 * abs(wall))
            parts.append(np.r_[wall, wall + side * np.geomspace(nearest, max(spread, 10 * nearest), cells // 2)])
    if np.isfinite(high - low):
        parts.append(np.linspace(low, high, cells))
    edges = np.unique(np.concatenate(parts))
    edges = edges[(edges >= low) & (edges <= high)]
    return edges[np.r_[True, np.diff(edges) > 1e-15 * np.abs(edges[1:])]]


def _held(equation: Equation, rises: np.ndarray) -> slice:
    """The cells inside any barrier beyond which paths run away, as they do below absolute zero under a law in T⁴."""
    low = np.isinf(equation.domain.low.item()) and rises[0] < -1
    high = np.isinf(equation.domain.high.item()) and rises[-1] > 1
    return slice(int((rises > 0).argmax()) * low, len(rises) - int((rises[::-1] < 0).argmax()) * high)


def _table(equation: Equation, edges: np.ndarray, centre: float) -> Table | None:
    x = torch.from_numpy(middles(edges))[None]
    widths = np.diff(edges)
    variance = equation.noise(x).variances().expand_as(x)[0].numpy()
    rises = np.clip(2 * equation.drift(x)[0].numpy() / variance * widths, -1e6, 1e6)
    defined = np.flatnonzero(~np.isnan(rises) & (variance > 0) & (variance < np.inf))
    if len(defined) < 100 or np.ptp(defined) >= len(defined):  # only the far ends may overflow
        return None
    held = _held(equation, rises[defined])
    cut = [held.start > 0, held.stop < len(defined)]
    defined = defined[held]
    if len(defined) < 100:
        return None
    edges = edges[defined[0] : defined[-1] + 2]
    rises, widths, variance = (values[defined] for values in (rises, widths, variance))
    # Summing outwards from the cloud keeps the far cells' huge terms out of the ones that matter.
    pivot = min(int(np.searchsorted(edges, centre)), len(rises))
    height = middles(np.r_[-rises[:pivot][::-1].cumsum()[::-1], 0, rises[pivot:].cumsum()])
    if (height[[0, -1]][cut] > height.max() - LASTING).any():
        return None
    logs = height + np.log(widths) - np.log(variance)
    if equation.domain.has_periods:  # the integral of e^−Φ over the period that lies ahead of each point
        terms = np.log(widths) - height
        ahead = np.logaddexp.accumulate(terms[::-1])[::-1]
        behind = np.logaddexp.accumulate(terms)
        logs = logs + np.logaddexp(ahead, np.r_[-np.inf, behind[:-1]] - rises.sum())
    masses = np.exp(logs - logs.max())
    if equation.domain.has_periods and masses[np.abs(rises) > STEEPEST].sum() > SETTLED * masses.sum():
        return None
    return Table([edges], masses / masses.sum())


def _spills(equation: Equation, table: Table) -> bool:
    """Whether mass crowds at an open end of the grid, as it does if the density cannot be normalised."""
    rim = len(table.masses) // 200
    low = table.masses[:rim].sum() * (table.edges[0][0] > equation.domain.low.item())
    high = table.masses[-rim:].sum() * (table.edges[0][-1] < equation.domain.high.item())
    return bool(low + high > 1e-3 and not equation.domain.has_periods)


def line_reference(equation: Equation) -> Reference | None:
    """Each grid is centred on the answer of the one before, until the answer stays."""
    if equation.dimension > 1 or equation.t_end is not None or equation.absorbs or equation.jumps or equation.has_crowd:
        return None
    centre = float(np.clip(0, equation.domain.low.item(), equation.domain.high.item()))
    table = _table(equation, _edges(equation, centre, SEARCH[0], CELLS // 2, SEARCH[1]), centre)
    for attempt in range(MOST_ROUNDS):
        if table is None:
            return None
        coarser = table
        places = coarser.quantiles(0, LEVELS)
        centre = places[len(places) // 2]
        spread = places[-3] - places[2]
        if not spread > 1e-12 * abs(centre) + 1e-60:  # all the mass is on a point where the noise vanishes
            return None
        table = _table(equation, _edges(equation, centre, spread, CELLS if attempt else CELLS // 2), centre)
        if table is not None and attempt:
            below = np.interp(places, table.edges[0], np.r_[0, table.masses.cumsum()])
            if np.abs(below - LEVELS).max() < SETTLED:
                law = Table(table.edges, table.masses, coarser)
                description = "the exact one-dimensional steady state"
                return None if _spills(equation, law) else Reference(equation, "exact", description, lambda _: law)  # noqa: B023
    return None
