"""The gradient of the steady log-density of particles in a heat bath, whose positions get no noise of their own.

    dx = M v dt        dv = (F(x) − Γv) dt + B dW

With K = 2a⁻¹Γ, friction and noise balance if ∇ᵥ log ρ = −Kv. The motion then keeps ρ if Mᵀ ∇ₓ log ρ = KᵀF.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from fpexplorer.problem import Equation

ROUNDING = 1e-9  # of a drift's size, by which it may differ from that form

Slope = Callable[[Tensor], Tensor]


def log_slope(equation: Equation, points: Tensor) -> Slope | None:
    """None unless the equation has that form at the `points` (dimension, count)."""
    if not equation.additive or equation.domain.has_walls:
        return None
    n = equation.dimension
    x = points[None]
    noisy = equation.noise(x).variances().expand_as(x)[0, :, 0] != 0
    if 2 * int(noisy.sum()) != n:
        return None

    def force(x: Tensor) -> Tensor:
        return equation.drift(x * ~noisy[:, None])

    speeds = points[noisy].std(1)
    at_rest = x[..., :1] * ~noisy[:, None]
    response = (equation.drift(at_rest + torch.eye(n)[:, noisy] * speeds) - force(at_rest))[0] / speeds
    drift = equation.drift(x)[0]
    modelled = force(x)[0] * noisy[:, None] + response @ points[noisy]
    if not ((drift - modelled).abs() <= ROUNDING * drift.abs().amax(1, keepdim=True)).all():
        return None
    tensor = equation.noise(x[..., :1]).tensor().reshape(n, n)[noisy][:, noisy]
    coldness = torch.linalg.solve_ex(tensor, -2 * response[noisy])[0]
    pull = torch.linalg.solve_ex(response[~noisy].T, coldness.T)[0]

    def slope(x: Tensor) -> Tensor:
        result = torch.empty_like(x)
        result[..., noisy, :] = -coldness @ x[..., noisy, :]
        result[..., ~noisy, :] = pull @ force(x)[..., noisy, :]
        return result

    return slope
