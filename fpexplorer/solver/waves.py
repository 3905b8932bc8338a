"""Random sets of plane waves for the tuned method. Each wave vector gives a sine and a cosine.

Waves come in blocks, and the adversary combines only the waves of one block. Values have shape
(nodes, blocks, waves, count), where a node is one time and one parameter setting.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from fpexplorer.problem.noise import Noise
from fpexplorer.solver.weak import Chart, fit_to_periods, generator

DENSE_DIMENSIONS = 3  # up to here one block of waves can cover all directions
DENSE_COUNTS = {1: 20, 2: 48, 3: 48}
LOWEST = 0.3  # wave numbers are in units of the cloud's spread
HARMONICS = 3
SLICE_BASE = (0.5, 1.1)
OBLIQUE_SLICES = 16
ROUNDED_TIP = 0.25  # under the radius's square root, which keeps its second derivative small at the centre
RADIAL_DISCOUNT = 2.0  # beside a whole block of plane waves, the radius is one view among many


def sine_and_cosine(phases: Tensor) -> Tensor:
    """The sines above the cosines. No gradient passes. On a CPU, NumPy's are about three times as fast as torch's."""
    if phases.device.type != "cpu" or type(phases) is not Tensor:
        return torch.cat([phases.sin(), phases.cos()], -2).detach()
    values = phases.new_empty(*phases.shape[:-2], 2 * phases.shape[-2], phases.shape[-1])
    with np.errstate(invalid="ignore"):
        for function, part in zip((np.sin, np.cos), values.chunk(2, -2), strict=True):
            function(phases.detach().numpy(), out=part.numpy())
    return values


def slopes_of(values: Tensor) -> Tensor:
    """φ′ from φ."""
    sine, cosine = values.chunk(2, -2)
    return torch.cat([cosine, -sine], -2)


def _radius(u: Tensor) -> Tensor:
    return (u.square().sum(-2, keepdim=True) + ROUNDED_TIP).sqrt()


def _radial_rates(u: Tensor, drift: Tensor, noise: Noise) -> tuple[Tensor, Tensor]:
    """The drift and the diffusion of the radius, by Itô's formula."""
    radius = _radius(u)
    diffusion = noise.along_own(u / radius)
    return (
        (u * drift).sum(-2, keepdim=True) + (noise.variances().sum(-2, keepdim=True) - diffusion) / 2
    ) / radius, diffusion


@dataclass(frozen=True, eq=False)
class DenseWaves:
    """One block, with `vectors` of shape (nodes, waves, dimension), from the longest wave to the shortest.

    Plane waves hardly see a thin shell, so a few waves in the radius follow them, with numbers (nodes, waves, 1).
    `straight` (nodes, dimension, 1) is 0 for the angles, which the radius leaves out, and 1 elsewhere.
    """

    vectors: Tensor
    radial: Tensor
    straight: Tensor

    def longest(self) -> "DenseWaves":
        return replace(self, vectors=self.vectors[:, : self.vectors.shape[1] // 3])

    def phases(self, u: Tensor) -> Tensor:
        if not self.radial.shape[1]:
            return (self.vectors @ u)[:, None]
        return torch.cat([self.vectors @ u, self.radial * _radius(u * self.straight)], -2)[:, None]

    def rates(self, u: Tensor, drift: Tensor, noise: Noise) -> tuple[Tensor, Tensor]:
        """b·w and wᵀa w."""
        speeds, diffusions = self.vectors @ drift, noise.along(self.vectors)
        if self.radial.shape[1]:
            speed, diffusion = _radial_rates(u * self.straight, drift, noise.scaled(self.straight))
            diffusions = torch.cat([diffusions.expand_as(speeds), self.radial.square() * diffusion], -2)
            speeds = torch.cat([speeds, self.radial * speed], -2)
        return speeds[:, None], diffusions[:, None]

    def overlaps(self) -> Tensor:
        """w·w′ for each pair of waves in a block. The radius counts in its own spreads."""
        harmonics = RADIAL_DISCOUNT * torch.arange(1.0, self.radial.shape[1] + 1)
        return torch.stack([torch.block_diag(w @ w.T, harmonics.outer(harmonics)) for w in self.vectors])[:, None]


@dataclass(frozen=True, eq=False)
class SlicedWaves:
    """A block of harmonics along each axis, along a few oblique directions, and in the radius, at a cost of O(n).

    The fundamentals are `axes` (nodes, n, 1), `vectors` (nodes, directions, n) and `radial` (nodes, 1, 1).
    """

    axes: Tensor
    vectors: Tensor
    radial: Tensor
    straight: Tensor
    harmonics: Tensor  # (nodes, 1, waves, 1)

    def longest(self) -> "SlicedWaves":
        return replace(self, harmonics=self.harmonics[:, :, :2])

    def phases(self, u: Tensor) -> Tensor:
        rows = [self.axes * u, self.vectors @ u, self.radial * _radius(u * self.straight)]
        return torch.cat(rows, -2)[:, :, None] * self.harmonics

    def rates(self, u: Tensor, drift: Tensor, noise: Noise) -> tuple[Tensor, Tensor]:
        speed, diffusion = _radial_rates(u * self.straight, drift, noise.scaled(self.straight))
        speeds = torch.cat([self.axes * drift, self.vectors @ drift, self.radial * speed], -2)
        parts = [self.axes.square() * noise.variances(), noise.along(self.vectors), self.radial.square() * diffusion]
        diffusions = torch.cat([part.expand(-1, -1, u.shape[-1]) for part in parts], -2)
        return speeds[:, :, None] * self.harmonics, diffusions[:, :, None] * self.harmonics.square()

    def overlaps(self) -> Tensor:
        """Every direction counts in its own spreads."""
        blocks = self.axes.shape[1] + self.vectors.shape[1] + 1
        return (self.harmonics * self.harmonics.mT).expand(-1, blocks, -1, -1)


Waves = DenseWaves | SlicedWaves


def apply_generator(waves: Waves, chart: Chart, y: Tensor, drift: Tensor, noise: Noise) -> tuple[Tensor, Tensor]:
    """φ and 𝒜φ at each point."""
    u, drift, noise = chart.carry(y, drift, noise)
    (speed, diffusion), values = waves.rates(u, drift, noise), sine_and_cosine(waves.phases(u))
    applied, (sine, cosine) = torch.empty_like(values), values.chunk(2, -2)
    of_sine, of_cosine = applied.chunk(2, -2)
    generator(cosine, sine, speed, diffusion.neg_(), out=of_sine)
    generator(sine, cosine, speed.neg_(), diffusion, out=of_cosine)
    return values, applied


class WaveDraw:
    """One round's random choices, which every node of that round shares. `highest` is the largest wave number."""

    def __init__(self, dimension: int, highest: float, principal: Tensor, random: torch.Generator) -> None:
        self.dense = dimension <= DENSE_DIMENSIONS
        if self.dense:
            index, shifts = torch.arange(DENSE_COUNTS[dimension]), torch.rand(2, generator=random)
            numbers = LOWEST + (highest - LOWEST) * ((index + shifts[0]) / len(index)) ** 1.7
            directions = torch.randn(len(index), dimension, generator=random)
            if dimension == 2:  # steps of the golden angle spread the directions evenly at every wave number
                angles = math.pi * (index * (5**0.5 - 1) / 2 + shifts[1])
                directions = torch.stack([angles.cos(), angles.sin()], 1)
        else:
            pairs = torch.zeros(OBLIQUE_SLICES // 2, dimension)
            pairs.scatter_(1, torch.rand(pairs.shape, generator=random).topk(2).indices, 1.0)
            mixed = torch.cat([pairs, torch.ones_like(pairs)]) * torch.randn(
                OBLIQUE_SLICES, dimension, generator=random
            )
            directions = torch.cat([principal, torch.ones(1, dimension), mixed])
            numbers = torch.empty(len(directions) + dimension).uniform_(*SLICE_BASE, generator=random)
        self.directions, self.numbers = torch.nn.functional.normalize(directions), numbers[:, None]
        self.radial = torch.empty(1).uniform_(*SLICE_BASE, generator=random)

    def waves(self, chart: Chart, y: Tensor) -> Waves:
        """The waves for standardised clouds y, of shape (nodes, dimension, count)."""
        count, u, harmonics = len(self.directions), chart(y[..., :1024]), torch.arange(1.0, HARMONICS + 1)[:, None]
        straight = (~chart.periodic).float().expand(len(y), -1, -1)
        radial = self.radial / _radius(u * straight).std(-1, keepdim=True).clamp(min=0.02)
        if self.dense:
            vectors = fit_to_periods((self.directions * self.numbers).expand(len(y), -1, -1), chart)
            return DenseWaves(vectors, radial * harmonics[: HARMONICS * (y.shape[1] > 1)], straight)
        widths = (self.directions @ u).std(-1, keepdim=True).clamp(min=0.05)
        lowest, axes = 2 * torch.pi / (chart.high - chart.low), self.numbers[count:].expand(len(y), -1, -1)
        axes = torch.where(chart.periodic, (axes / lowest).round().clamp(min=1) * lowest, axes)
        vectors = fit_to_periods(self.directions * self.numbers[:count] / widths, chart)
        return SlicedWaves(axes, vectors, radial, straight, harmonics.expand(len(y), 1, -1, -1))
