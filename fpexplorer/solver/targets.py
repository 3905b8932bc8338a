"""What the weak form says that the waves' means must be, and the adversary who holds the sampler to that.

Write a wave as φ = 𝒜g + r, where g is the combination of waves for which the rest r varies least. The weak form
says E[𝒜g] = 0 exactly, so only E[r] has to come from simulated paths. The sampler's misfit is then

    E[φ] − target = E[𝒜g] + (E[r] − the paths' mean of r):

its own weak residual, plus the part that the weak form can hardly see, such as the shares of two deep wells.
In an evolution, the residual of the weak form integrated over each time interval stands in for 𝒜g.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from fpexplorer.solver.waves import Waves, sine_and_cosine, slopes_of

RIDGE = 1e-3  # on a correlation matrix: keeps a few far points from ruling a combination
DOUBT = 300  # a quadrature error adds up over intervals and rounds, where noise averages out
LARGEST_CORRECTION = 0.5  # the root mean square of the weights' change; beyond it a linear correction is a guess
METRIC_RIDGE = 0.01  # keeps the adversary from combinations that are flat wherever the mass is
METRIC_POINTS = 2048
GAP_POINTS = 512


def _halves(rows: Tensor) -> Tensor:
    """(..., functions, count) as (..., 2, functions, count/2). The two halves of a cloud are independent."""
    return rows.unflatten(-1, (2, -1)).transpose(-2, -3)


def _reweighting(rows: Tensor, change: Tensor, doubt: Tensor | float = 0.0) -> Tensor:
    """The smallest change of each half's weights that moves its means of `rows` by `change`.

    `rows` has shape (..., 2, functions, count) and the result (..., 2, 1, count). `doubt` adds to each variance.
    """
    count, centre = rows.shape[-1], rows.mean(-1, keepdim=True)
    rows = torch.sub(rows, centre, out=rows.new_empty(rows.shape))
    covariance = (rows @ rows.mT).double() / count
    variances = covariance.diagonal(dim1=-2, dim2=-1)[..., None]
    slack = RIDGE * variances + 1e-6 * centre.square() + doubt + 1e-30
    factors = torch.linalg.solve_ex(covariance + torch.diag_embed(slack[..., 0]), change.double())[0]
    size = (factors * change).sum(-2, keepdim=True).abs().sqrt()
    factors = factors * (LARGEST_CORRECTION / size).clamp(max=1)
    return (factors.mT.float() @ rows).nan_to_num(0, 0, 0)


def _cancelling(residuals: Tensor, doubt: Tensor | float = 0.0) -> Tensor:
    """Weights, less one, that cancel the mean of `residuals` over the whole cloud.

    Each half cancels the other half's mean. Cancelling its own would shrink the tails, by about functions/count.
    """
    halves = _halves(residuals)
    return _reweighting(halves, -halves.mean(-1, keepdim=True).flip(-3), doubt)


def steady_weights(applied: Tensor) -> Tensor:
    """Weights, less one, under which the mean of every 𝒜φ vanishes."""
    return _cancelling(applied)


def interval_weights(
    excess: Tensor | None, times: Sequence[float], values: Sequence[Tensor], rates: Sequence[Tensor]
) -> Tensor:
    """Carry the weights, less one, over an interval, so that f(end) − f(start) − ∫(∂f/∂t + 𝒜f) dt has mean zero.

    `values` and `rates` hold f and ∂f/∂t + 𝒜f along the paths at the three `times`. The integral is Simpson's. Where
    the trapezoid rule disagrees with it, the wave changes too fast for these times and is trusted less.
    """
    first, second = times[1] - times[0], times[2] - times[1]
    span = first + second
    simpson = np.array([2 - second / first, span**2 / (first * second), 2 - first / second]) * span / 6
    trapezoid = np.array([first, span, second]) / 2
    residual = values[2] - values[0]
    for weight, rate in zip(simpson, rates, strict=True):
        residual.sub_(rate, alpha=weight)
    gaps = [weight * rate[..., :GAP_POINTS] for weight, rate in zip(simpson - trapezoid, rates, strict=True)]
    gap = gaps[0] + gaps[1] + gaps[2]
    doubt = DOUBT * gap.square().mean(-1, keepdim=True) + residual.shape[-1] * gap.mean(-1, keepdim=True).square()
    added = _cancelling(residual, doubt[..., None, :, :])
    # Keep only what the weights say about the present positions, or they would gather noise from every interval.
    ends = _halves(values[2])
    return _reweighting(ends, ends @ (added if excess is None else excess + added).mT / ends.shape[-1])


@dataclass(frozen=True, eq=False)
class Targets:
    """For each node and block: the waves, their `means`, and the inverse of E[∇φ ∇φᵀ]."""

    waves: Waves
    means: Tensor
    metric: Tensor

    @classmethod
    def measure(cls, waves: Waves, values: Tensor, excess: Tensor | None) -> "Targets":
        """From the waves' values on the paths, and the paths' weights less one."""
        means = values.mean(-1, keepdim=True)
        if excess is not None:
            means += values @ excess.flatten(-3)[..., None] / values.shape[-1]
        slopes, overlaps = slopes_of(values[..., :METRIC_POINTS]), waves.overlaps().repeat(1, 1, 2, 2)
        ridge = torch.diag_embed(METRIC_RIDGE * overlaps.diagonal(dim1=-2, dim2=-1) + 1e-4)
        return cls(waves, means, torch.linalg.inv(slopes @ slopes.mT / slopes.shape[-1] * overlaps + ridge))

    def _tensors(self) -> list[Tensor]:
        return [*vars(self.waves).values(), self.means, self.metric]

    def _with(self, tensors: Sequence[Tensor]) -> "Targets":
        return Targets(type(self.waves)(*tensors[:-2]), *tensors[-2:])

    @staticmethod
    def join(parts: Sequence["Targets"]) -> "Targets":
        return parts[0]._with([torch.cat(column) for column in zip(*(part._tensors() for part in parts), strict=True)])

    def __getitem__(self, nodes: Tensor) -> "Targets":
        return self._with([tensor[nodes] for tensor in self._tensors()])

    def to(self, device: torch.device) -> "Targets":
        return self._with([tensor.to(device) for tensor in self._tensors()])


def objection(targets: Targets, phases: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The adversary's loss, and a stand-in with the same gradient that is cheaper to differentiate.

    For misfits m, the worst combination of waves is c = metric·m, and the loss is c·m: about the squared distance
    that the samples must move. The square of a batch mean is biased, so each half of the batch meets the other half's
    c. `phases` has shape (nodes, blocks, waves, 2·count), and `weights` (nodes, count) serves both halves.
    """
    with torch.no_grad():
        values, mass = sine_and_cosine(phases).unflatten(-1, (2, -1)), weights[:, None, None, None]
        misfit = (values.flatten(1, 3) @ weights[..., None]).view(values.shape[:-1]) - targets.means
        worst = targets.metric @ misfit.flip(-1)  # (nodes, blocks, waves, halves)
        loss = (worst * misfit).sum(-2).mean()
        height = (worst.flatten(1)[:, None] @ values.flatten(1, 3))[:, 0]
        (sine, cosine), (of_sine, of_cosine) = values.chunk(2, 2), worst[..., None].chunk(2, 2)
        slope = (cosine * of_sine).addcmul_(sine, of_cosine, value=-1).mul_(mass).flatten(-2)
    return loss, (phases.flatten() @ slope.flatten() + (weights * height).sum()) / (phases.shape[0] * phases.shape[1])
