"""The weak form on plane waves: the kernel of both methods.

For a test function f = φ(w·u + β), the generator is 𝒜f = (b·w) φ′ + ½ (wᵀa w) φ″. A steady state has E[𝒜f] = 0,
and an evolution has d/dt E[f] = E[∂f/∂t + 𝒜f]. The waves are plane in the coordinates u of a Chart.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from fpexplorer.problem import Equation
from fpexplorer.problem.domain import Domain, mirror, wrap
from fpexplorer.problem.equation import Time
from fpexplorer.problem.noise import Noise

WALL_WIDTH = 0.25  # in spreads: how near a wall the chart flattens
TAIL_START = 3.0  # in spreads: beyond this, a chart for heavy tails grows like a logarithm


def generator(slope: Tensor, curvature: Tensor, speed: Tensor, diffusion: Tensor, out: Tensor | None = None) -> Tensor:
    """𝒜f from φ′, φ″, b·w and wᵀa w."""
    return torch.mul(speed, slope, out=out).addcmul_(diffusion, curvature, value=0.5)


@dataclass(frozen=True, eq=False)
class Chart:
    """Coordinates u(y), one variable at a time, on the standardised domain from `low` to `high`.

    u is flat at a wall, so every wave in u meets the condition of no flux. With `tails`, it also pulls far points in.
    The bounds have shape (..., dimension, 1).
    """

    domain: Domain
    low: Tensor
    high: Tensor
    periodic: Tensor
    tails: bool = False

    @classmethod
    def standardised(cls, domain: Domain, centre: Tensor, unit: Tensor, tails: bool = False) -> "Chart":
        low, high = (((bound - centre) / unit).clamp(-1e20, 1e20).float() for bound in (domain.low, domain.high))
        return cls(domain, low, high, domain.periodic, tails)

    def __getitem__(self, index: Tensor) -> "Chart":
        return replace(self, low=self.low[index], high=self.high[index])

    def to(self, device: torch.device) -> "Chart":
        return replace(self, low=self.low.to(device), high=self.high.to(device), periodic=self.periodic.to(device))

    def fold(self, y: Tensor) -> Tensor:
        """Points inside the walls, with each angle within half a period of 0."""
        if self.domain.has_periods:
            half = (self.high - self.low) / 2
            y = wrap(y, -half, half, self.periodic)
        return torch.where(self.periodic, y, mirror(y, self.low, self.high)) if self.domain.has_walls else y

    def _wall_terms(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """Exponentials that decay away from each wall, scaled so that the two add up to 1 at both walls."""
        scale = ~self.periodic / (1 + ((self.low - self.high) / WALL_WIDTH).exp())
        lower, upper = (((d / WALL_WIDTH).clamp(-40, 0)).exp() * scale for d in (self.low - y, y - self.high))
        return lower, upper

    def _pulled_in(self, u: Tensor) -> Tensor:
        return torch.where(self.periodic, u, TAIL_START * (u / TAIL_START).asinh()) if self.tails else u

    def __call__(self, y: Tensor) -> Tensor:
        if self.domain.has_walls:
            lower, upper = self._wall_terms(y)
            y = y + WALL_WIDTH * (lower - upper)
        return self._pulled_in(y)

    def carry(self, y: Tensor, drift: Tensor, noise: Noise) -> tuple[Tensor, Tensor, Noise]:
        """u, and its drift and noise from those of y, by Itô's formula."""
        if self.domain.has_walls:
            lower, upper = self._wall_terms(y)
            slope = 1 - lower - upper
            y = y + WALL_WIDTH * (lower - upper)
            drift, noise = generator(slope, (lower - upper) / WALL_WIDTH, drift, noise.variances()), noise.scaled(slope)
        if self.tails:
            slope = torch.where(self.periodic, 1, (1 + (y / TAIL_START).square()).rsqrt())
            curvature = -y / TAIL_START**2 * slope**3 * ~self.periodic
            drift, noise = generator(slope, curvature, drift, noise.variances()), noise.scaled(slope)
        return self._pulled_in(y), drift, noise


def standardised_coefficients(equation: Equation, x: Tensor, t: Time, unit: Tensor) -> tuple[Tensor, Noise]:
    """The drift and the noise of x/unit, in single precision."""
    return (equation.drift(x, t) / unit).float(), equation.noise(x, t).scaled(1 / unit).to(torch.float32)


def fit_to_periods(vectors: Tensor, chart: Chart) -> Tensor:
    """Wave vectors, of shape (..., waves, dimension), rounded so that each wave closes round every period."""
    if not chart.domain.has_periods:
        return vectors
    lowest = (2 * torch.pi / (chart.high - chart.low)).mT
    return torch.where(chart.periodic.T, (vectors / lowest).round() * lowest, vectors)
