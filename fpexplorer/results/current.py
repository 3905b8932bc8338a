"""The probability current of a density."""

from collections.abc import Callable

import torch
from torch import Tensor

from fpexplorer.errors import ProblemError
from fpexplorer.problem import Equation
from fpexplorer.problem.stated.domain import Domain

NUDGE = 2e-3  # in spreads: small against any feature of a density, and large against a network's rounding
EXIT_MARGIN = 0.15  # in spreads: the current changes only with the square of the distance
WALL_SHARE = 1 / 16  # of the distance to a wall, beside which a density may go like a power


def _off_absorbing_walls(domain: Domain, x: Tensor, t: float, spread: Tensor) -> Tensor:
    """Points just inside an absorbing wall, moved a little farther in.

    So little mass lies there that the current is all but the same, and the network's slope cannot be trusted.
    """
    x = x.clone()
    for wall in domain.absorbing_walls:
        gap = wall.gap(x, t)
        x[wall.rows] += wall.side * (EXIT_MARGIN * spread[wall.rows] - gap).clamp(min=0) * (gap >= 0)
    return x


def current(equation: Equation, density: Callable[[Tensor], Tensor], x: Tensor, t: float, spread: Tensor) -> Tensor:
    """J = bρ − ½∇·(aρ) = (b − ½∇·a)ρ − ½ a∇ρ at points (dimension, count), with ∇ρ from central differences."""
    if equation.jumps:
        raise ProblemError("current", "jumps carry probability from afar, so it has no local current", "Use density().")
    domain = equation.domain
    low, high = domain.bounds_at(t)
    x = _off_absorbing_walls(domain, x, t, spread)
    low = low.masked_fill(domain.periodic, -torch.inf)
    high = high.masked_fill(domain.periodic, torch.inf)
    gap = torch.minimum(x - low, high - x)
    nudge = torch.where(gap > 0, torch.minimum(NUDGE * spread, WALL_SHARE * gap), NUDGE * spread)
    slopes = torch.empty_like(x)
    for i, axis in enumerate(torch.eye(len(x))[..., None]):
        ahead = (x + nudge * axis).clamp(low, high)
        behind = (x - nudge * axis).clamp(low, high)
        slopes[i] = (density(ahead) - density(behind)) / (ahead - behind)[i]
    heights = density(x)
    diffusive = (equation.noise(x, t).tensor() @ slopes.T[..., None])[..., 0].T
    flow = (equation.drift(x, t) - equation.divergence(x, t) / 2) * heights - diffusive / 2
    return flow.where((gap >= 0).all(0) & ((heights > 0) | flow.isfinite()), 0)
