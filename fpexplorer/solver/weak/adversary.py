"""The adversary: the combination of waves to which the sampler's misfit is largest.

Among the functions h = c·(f − τ𝒜f) of unit mean square, the one with the largest misfit has c = E[h hᵀ]⁻¹ r, where r
holds the single waves' misfits. So it needs no ascent. Its squared misfit r·c is a lower bound on the χ² distance from
the sampler to the law that has none.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from fpexplorer.solver.weak.waves import PlaneWaves

LEAST_SIZE = 0.01  # of the median wave's E[(𝒜f)²]: on the very longest waves, 𝒜 all but vanishes
GRAM_ROWS = 66  # per block, so that little of the upper triangle is computed


def whitener(functions: Tensor, masses: Tensor, ridge: float) -> "Whitener":
    """v ↦ W v with WᵀW = (E[h hᵀ] + ridge)⁻¹, for functions h (settings, functions, count).

    The ridge is relative to each function's own mean square.
    """
    weighted = functions * masses.sqrt()[:, None].to(functions)
    gram = weighted.new_zeros(*weighted.shape[:-1], weighted.shape[-2])
    for first in range(0, weighted.shape[-2], GRAM_ROWS):  # the factorisation reads only the lower triangle
        last = first + GRAM_ROWS
        gram[:, first:last, :last] = weighted[:, first:last] @ weighted[:, :last].mT
    return Whitener.of_gram(gram, ridge)


@dataclass(frozen=True, eq=False)
class Whitener:
    factor: Tensor
    scale: Tensor

    @classmethod
    def of_gram(cls, gram: Tensor, ridge: float) -> "Whitener":
        scale = gram.diagonal(dim1=-2, dim2=-1)[..., None].rsqrt().nan_to_num(0, 0, 0)
        correlations = gram * scale * scale.mT + ridge * torch.eye(gram.shape[-1], dtype=gram.dtype)
        return cls(torch.linalg.cholesky_ex(correlations)[0], scale)

    def __call__(self, misfits: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.factor, self.scale * misfits, upper=False)

    def combination(self, misfits: Tensor) -> Tensor:
        """The adversary's coefficients c."""
        return self.scale * torch.cholesky_solve(self.scale * misfits, self.factor)


def relative_residuals(residuals: Tensor, rates: Tensor, masses: Tensor) -> Tensor:
    """Each function's weak residual as a share of the root mean square of 𝒜f, with shape (settings, functions)."""
    squares = (rates.square() @ masses[..., None])[..., 0] * masses.sum(-1, keepdim=True)
    cosines, sines = squares.chunk(2, 1)
    sizes = (cosines + sines) / 2
    sizes = sizes + LEAST_SIZE * sizes.median(1, keepdim=True).values
    return (residuals[..., 0] * sizes.repeat(1, 2).rsqrt()).nan_to_num(0, 0, 0)


@dataclass(frozen=True, eq=False)
class Adversary:
    """What a training step used, at its first setting. Points have shape (count, dimension).

    `phases` gives every wave's phase at points, with shape (waves, count). `coefficients` has an entry
    for each cosine and then each sine.
    """

    phases: Callable[[np.ndarray], np.ndarray]
    coefficients: np.ndarray

    @classmethod
    def of(cls, waves: PlaneWaves, t: float, coefficients: Tensor) -> "Adversary":
        chart = waves.coordinates.chart.at(waves.equation.domain, t)
        coordinates = waves.coordinates
        vectors = waves.vectors[0]

        def phases(points: np.ndarray) -> np.ndarray:
            x = torch.as_tensor(np.asarray(points, float).T, device=vectors.device)
            return (vectors @ coordinates(chart(x)[None])[0]).cpu().numpy()

        return cls(phases, coefficients[0].flatten().cpu().numpy())

    def test_function(self, points: np.ndarray) -> np.ndarray:
        """The test function itself. It means something only where the sampler has mass."""
        phases = self.phases(points)
        return self.coefficients @ np.concatenate([np.cos(phases), np.sin(phases)])
