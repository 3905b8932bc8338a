"""How a crowd acts back on the weak form, which makes a time step implicit in the crowd's means too.

E[𝒜f] depends on the law twice: as the law of the mean, and through the means m = E[g] in the coefficients. To first
order in a change of the law, it is the mean of

    𝒜f + Σ ∂E[𝒜f]/∂m · (g − m)

with the present m in 𝒜. That is linear in the masses again, as Newton's steps need.

The steps towards a steady state grow without bound, and would then reach an unstable one too. So there only a mean that
pulls itself back is implicit, and the others lag by a step.
"""

from dataclasses import replace

import torch
from torch import Tensor

from fpexplorer.paths.crowding import gains
from fpexplorer.solver.weak.waves import PlaneWaves

NUDGE = 1e-3  # of a mean, in the spread of what is averaged


def add_feedback(rates: Tensor, waves: PlaneWaves, u: Tensor, t: float, masses: Tensor) -> bool:
    """`rates` are 𝒜f at the points `u`, among the crowd that has these `masses` there.

    Returns whether every mean has become implicit.
    """
    if not waves.equation.has_crowd:
        return True
    shares = (masses / masses.sum(-1, keepdim=True))[..., None]
    x = waves.chart_at(t).inverse(u)
    equation = waves.equation.among(x, t, shares[..., 0])
    present = rates @ shares
    implicit = {name: torch.ones_like(mean, dtype=torch.bool) for name, mean in equation.means.items()}
    if equation.t_end is None:
        own_gains = gains(waves.equation, x, t, shares[..., 0])
        implicit = {name: own_gains[name, name][0] < 0 for name in equation.means}
    for name, values in equation.averaged(x, t).items():
        mean = equation.means[name]
        for row in torch.eye(mean.shape[-2], dtype=u.dtype)[..., None]:
            if not (row * implicit[name]).any():
                continue
            offsets = ((values - mean) * row * implicit[name]).sum(-2, keepdim=True)
            nudge = NUDGE * (offsets.square() @ shares).sqrt()
            nudged = replace(waves, equation=equation.with_means(equation.means | {name: mean + nudge * row}))
            slopes = (nudged.applied(u, t, masses)[1] @ shares - present) / nudge
            rates += (slopes * offsets).nan_to_num(0, 0, 0)
    return all(each.all() for each in implicit.values())
