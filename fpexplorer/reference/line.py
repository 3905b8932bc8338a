"""The exact steady state in one dimension, by quadrature: ρ = (2/a) e^Φ (C − J ∫e^−Φ), with Φ′ = 2b/a.

The current J is zero unless the variable is periodic.
"""

import numpy as np
import torch

from fpexplorer.problem import Equation
from fpexplorer.reference.reference import Reference
from fpexplorer.reference.table import Table, middles

CELLS = 40_000
DECADES = 12  # how far the grid reaches, and how closely it nears a wall, in powers of ten of the spread


def _edges(equation: Equation, centre: float, spread: float, cells: int) -> np.ndarray:
    """Cells that are fine around the cloud and against each wall, and grow geometrically away from them."""
    low, high = equation.domain.low.item(), equation.domain.high.item()
    reach = np.arcsinh(10.0**DECADES)
    parts = [centre + spread * np.sinh(np.linspace(-reach, reach, cells)), centre + spread * np.linspace(-8, 8, cells)]
    for wall, side in ((low, 1), (high, -1)):
        if np.isfinite(wall):
            nearest = max(1e-40 * spread, 1e-13 * abs(wall))
            parts.append(np.r_[wall, wall + side * np.geomspace(nearest, max(spread, 10 * nearest), cells // 2)])
    if np.isfinite(high - low):
        parts.append(np.linspace(low, high, cells))
    edges = np.unique(np.concatenate(parts))
    return edges[(edges >= low) & (edges <= high)]


def _table(equation: Equation, edges: np.ndarray, centre: float) -> Table | None:
    x, widths = torch.from_numpy(middles(edges))[None], np.diff(edges)
    drift, variance = equation.drift(x)[0].numpy(), equation.noise(x).variances().expand_as(x)[0].numpy()
    rises = np.clip(2 * drift / variance * widths, -1e6, 1e6)
    if np.isnan(rises).any() or not (variance > 0).all():
        return None
    # Summing outwards from the cloud keeps the far cells' huge terms out of the ones that matter.
    pivot = min(int(np.searchsorted(edges, centre)), len(rises))
    height = middles(np.r_[-rises[:pivot][::-1].cumsum()[::-1], 0, rises[pivot:].cumsum()])
    logs = height + np.log(widths) - np.log(variance)
    if equation.domain.has_periods:  # the integral of e^−Φ over the period that lies ahead of each point
        terms = np.log(widths) - height
        ahead, behind = np.logaddexp.accumulate(terms[::-1])[::-1], np.logaddexp.accumulate(terms)
        logs = logs + np.logaddexp(ahead, np.r_[-np.inf, behind[:-1]] - rises.sum())
    masses = np.exp(logs - logs.max())
    ends = masses[: len(masses) // 200].sum() + masses[-len(masses) // 200 :].sum()
    if not equation.domain.has_periods and ends > 2e-3 * masses.sum():  # the density cannot be normalised
        return None
    return Table([edges], masses)


def line_reference(equation: Equation, rough: np.ndarray) -> Reference | None:
    """`rough` is a cloud that shows roughly where the mass is. Mass that it missed is still found."""
    low, centre, high = np.quantile(rough, [0.1, 0.5, 0.9])
    if equation.dimension > 1 or low == high:
        return None
    cloud = None
    with np.errstate(all="ignore"):
        for cells in (CELLS // 4, CELLS):  # the second grid is centred on the first one's answer
            table = _table(equation, _edges(equation, centre, high - low, cells), centre)
            if table is None:
                return None
            cloud = table.cloud()
            width, (low, centre, high) = high - low, np.quantile(cloud, [0.02, 0.5, 0.98])
    if high - low < 0.1 * width:  # it shrinks with the cells: all the mass is on a point where the noise vanishes
        return None
    assert cloud is not None
    return Reference("exact", "the exact one-dimensional steady state", lambda _: cloud, equation.variables)
