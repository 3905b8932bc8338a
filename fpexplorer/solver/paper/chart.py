"""The coordinates in which the waves are plane, so that each wave meets the conditions at walls and periods."""

import torch
from torch import Tensor

from fpexplorer.problem.evaluation.noise import Noise
from fpexplorer.problem.stated.domain import Domain, mirror, wrap

WALL_WIDTH = 0.25  # how near a wall the chart flattens
FAR = 1e20  # stands for a missing bound, in single precision


class WaveChart:
    """u(x), one variable at a time. It is flat at a wall, so that every wave in u has no slope there."""

    def __init__(self, domain: Domain, device: torch.device) -> None:
        self._has_walls = domain.has_walls
        self._has_periods = domain.has_periods
        self._low = domain.low.clamp(-FAR, FAR).float().to(device)
        self._high = domain.high.clamp(-FAR, FAR).float().to(device)
        self._periodic = domain.periodic.to(device)
        self._laps = [part.float().to(device) for part in domain.laps]

    def fold(self, x: Tensor) -> Tensor:
        """Points wrapped round the periods and mirrored at the walls."""
        x = wrap(x, *self._laps) if self._has_periods else x
        return mirror(x, self._low, self._high) if self._has_walls else x

    def fit_to_periods(self, vectors: Tensor) -> Tensor:
        """Wave vectors (waves, dimension), rounded so that each wave closes round every period."""
        if not self._has_periods:
            return vectors
        lowest = (2 * torch.pi / (self._high - self._low)).T
        return torch.where(self._periodic.T, (vectors / lowest).round() * lowest, vectors)

    def _wall_terms(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Exponentials that decay away from each wall, scaled so that the two add up to 1 at both walls."""
        scale = ~self._periodic / (1 + ((self._low - self._high) / WALL_WIDTH).exp())
        lower, upper = ((gap / WALL_WIDTH).clamp(-40, 0).exp() * scale for gap in (self._low - x, x - self._high))
        return lower, upper

    def __call__(self, x: Tensor) -> Tensor:
        if not self._has_walls:
            return x
        lower, upper = self._wall_terms(x)
        return x + WALL_WIDTH * (lower - upper)

    def carry(self, x: Tensor, drift: Tensor, noise: Noise) -> tuple[Tensor, Tensor, Noise]:
        """u, and by Itô's formula its drift u′b + ½ u″a and its noise u′B."""
        if not self._has_walls:
            return x, drift, noise
        lower, upper = self._wall_terms(x)
        slope = 1 - lower - upper
        curvature = (lower - upper) / WALL_WIDTH
        return x + WALL_WIDTH * (lower - upper), slope * drift + curvature * noise.variances() / 2, noise.scaled(slope)
