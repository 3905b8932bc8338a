"""A mixture whose components ride the flow, for an evolution that is fitted to paths.

Each component stands for a group of paths, and has the group's mean and covariance at a few times, the knots.
Between them its numbers follow a polynomial in time, so a thin cloud can turn and bend without being blurred.
"""

from dataclasses import dataclass, fields, replace

import numpy as np
import torch
from torch import Tensor

from fpexplorer.solver.networks.mixture import Mixture
from fpexplorer.solver.networks.polynomials import lagrange_weights

THINNEST = 1e-6  # a component's variance in one variable given the others, over its whole; the sums are no more exact
DEEPEST_DIP = 0.8  # of a width on a line, between two knots. A polynomial that overshoots would leave a spike


def _roots(covariances: Tensor) -> Tensor:
    """Interpolation may leave a thin component with a negative variance in some direction. Its sign is dropped."""
    scale = covariances.diagonal(dim1=-2, dim2=-1).abs().sqrt()[..., None]
    correlations = (covariances / scale / scale.mT).nan_to_num(0, 0, 0) + THINNEST * torch.eye(scale.shape[-2])
    roots, failed = torch.linalg.cholesky_ex(correlations)
    if failed.any():
        values, vectors = torch.linalg.eigh(correlations[failed > 0])
        roots[failed > 0] = torch.linalg.cholesky_ex(vectors * (values.abs() + THINNEST)[:, None] @ vectors.mT)[0]
    return scale * roots.contiguous()


@dataclass(frozen=True, eq=False)
class Piece:
    """The mixture from the first of `knots` up to the time `until`. Times are fractions of t_end.

    `shares` has shape (knots, components). A component's covariance is S Sᵀ + N. The `stretches` S say what the flow
    has made of its shape at the first knot, and the `noises` N are what has been added since. Each is smooth in time,
    which the covariance's own root is not.
    """

    until: Tensor
    knots: Tensor
    shares: Tensor
    means: Tensor
    stretches: Tensor
    noises: Tensor

    def tensors(self) -> dict[str, Tensor]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def cpu(self) -> "Piece":
        return Piece(**{name: value.cpu() for name, value in self.tensors().items()})

    def _least_widths(self, time: float) -> Tensor:
        """On a line, the smaller of each component's widths at the knots on either side of this time."""
        later = int(np.searchsorted(self.knots.tolist(), min(time, float(self.until))))
        near = slice(max(later - 1, 0), later + 1)
        return (self.stretches[near].square() + self.noises[near]).double().abs().amin(0).sqrt()

    def at(self, time: float) -> Mixture:
        """In the chart. After `until`, it stays as it is then."""
        weights = lagrange_weights(self.knots.tolist(), min(time, float(self.until)))
        shares, means, stretches, noises = (
            torch.tensordot(torch.as_tensor(weights, device=part.device), part.double(), 1)
            for part in (self.shares, self.means, self.stretches, self.noises)
        )
        roots = _roots(stretches @ stretches.mT + noises)
        if roots.shape[-1] == 1:
            roots = roots.maximum(DEEPEST_DIP * self._least_widths(time))
        mixture = Mixture(shares.clamp(min=np.finfo(float).tiny).log()[None], means[None], roots[None]).normalised()
        missing = (THINNEST * mixture.moments()[1].mT - roots.diagonal(dim1=-2, dim2=-1)).clamp(min=0)
        return replace(mixture, roots=mixture.roots + missing.diag_embed())
