"""The points at which the drift alone comes to rest: the bottoms of the wells."""

import torch
from torch import Tensor

from fpexplorer.paths import clouds
from fpexplorer.paths.structure import jacobian
from fpexplorer.problem.evaluation.equation import Equation
from fpexplorer.work import checkpoint

PROBES = 256
DECADES = (-9, 6)  # of the starts' sizes
NEAR_DECADES = (0.3, 1.7)  # of the further starts' distances from the cloud, in its spreads
DESCENT_STEPS = 160
WANTED_CHANGE = 0.5  # of the drift during a step, relative to its size
REFUSED_CHANGE = 0.7
NEWTON_DIMENSIONS = 24
FARTHEST = 1e12
SHORT = 100  # nudges
NEWTON_STEPS = 20  # on the steep side of a valley they are short too, until they reach its floor
FINE = 1e-3  # of the nudge, for the slopes: a coarse one would climb the side of a thin valley


def _length(v: Tensor) -> Tensor:
    return v.square().sum(-2, keepdim=True).sqrt()


def _newton_step(equation: Equation, x: Tensor, nudge: Tensor) -> Tensor:
    drift = equation.drift(x)
    slopes = jacobian(equation, x, 0.0, FINE * nudge, drift).movedim(-1, -3).nan_to_num()
    return torch.linalg.solve_ex(slopes, drift.mT[..., None])[0][..., 0].mT


def _at_rest(equation: Equation, x: Tensor, nudge: Tensor) -> Tensor:
    """A small drift is not enough, because a point may be creeping along a slow manifold or lie on a neutral line:
    Newton's steps must be short, and die out. Where that would cost too much, the drift must have all but vanished.
    """
    n = equation.dimension
    if n > NEWTON_DIMENSIONS:
        drift = equation.drift(x)
        response = equation.drift(x + nudge * torch.arange(1, n + 1).sin()[:, None]) - drift
        return (drift.abs() < 1e-5 * response.abs()).all(-2)
    step = _newton_step(equation, x, nudge)
    resting = (step.abs() < SHORT * nudge).all(-2)
    for _ in range(NEWTON_STEPS):
        x = equation.domain.fold(x - step.nan_to_num(0, 0, 0))
        step = _newton_step(equation, x, nudge)
        resting &= ~(step.nan_to_num(0, 0, 0).abs() > SHORT * nudge).any(-2)
    return resting & ~(step.abs() > nudge).any(-2)


def resting_points(equation: Equation, centre: Tensor, unit: Tensor, random: torch.Generator) -> tuple[Tensor, Tensor]:
    """Follow the drift alone from starts of every magnitude, and from many round a cloud with this centre and unit.

    Returns the ends, and which of them are at rest.
    Each step uses the drift at its own far end, which damps any oscillation.
    """
    fold = equation.domain.fold
    sizes = torch.logspace(*DECADES, PROBES // 2, dtype=torch.float64)
    z = clouds.gaussian((len(unit), equation.dimension, PROBES // 2), random)
    rays = z[..., ::2] / z[..., ::2].square().mean(-2, keepdim=True).sqrt()
    around = unit * rays * torch.logspace(*NEAR_DECADES, rays.shape[-1], dtype=torch.float64)
    x = fold(torch.cat([z * sizes, -z * sizes, centre + around, centre - around], -1))
    dt = 0.1 * _length(x) / _length(equation.drift(x))
    for _ in range(DESCENT_STEPS):
        checkpoint()
        drift = equation.drift(x)
        ahead = equation.drift(fold(x + drift * dt))
        change = _length(ahead - drift) / _length(drift)
        x = torch.where(change < REFUSED_CHANGE, fold(x + ahead * dt), x)
        dt = torch.where(change < REFUSED_CHANGE, dt * (WANTED_CHANGE / change).clamp(max=3), dt / 4)
    return x, _at_rest(equation, x, 1e-4 * (unit + 0.1 * x.abs())) & (x.abs() < FARTHEST).all(-2)
