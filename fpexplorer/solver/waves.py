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


@dataclass(frozen=True, eq=False)
class DenseWaves:
    """One block, with `vectors` of shape (nodes, waves, dimension), from the longest wave to the shortest."""

    vectors: Tensor

    def __getitem__(self, nodes: Tensor | slice) -> "DenseWaves":
        return DenseWaves(self.vectors[nodes])

    def to(self, device: torch.device) -> "DenseWaves":
        return DenseWaves(self.vectors.to(device))

    def longest(self) -> "DenseWaves":
        return DenseWaves(self.vectors[:, : self.vectors.shape[1] // 3])

    def phases(self, u: Tensor, y: Tensor) -> Tensor:
        return (self.vectors @ u)[:, None]

    def rates(self, drift: Tensor, noise: Noise) -> tuple[Tensor, Tensor]:
        """b·w and wᵀa w."""
        return (self.vectors @ drift)[:, None], noise.along(self.vectors)[:, None]

    def overlaps(self) -> Tensor:
        """w·w′ for each pair of waves in a block."""
        return (self.vectors @ self.vectors.mT)[:, None]


@dataclass(frozen=True, eq=False)
class SlicedWaves:
    """A block of harmonics along each axis, along a few oblique directions, and in the radius. The cost is O(dimension).

    `axes` (nodes, dimension, 1) and `vectors` (nodes, directions, dimension) are the fundamentals. The radial phase
    is `radial[:, 0]` times the radius. It is no plane wave, so the weak form is not asked about it.
    """

    axes: Tensor
    vectors: Tensor
    radial: Tensor
    harmonics: Tensor

    def __getitem__(self, nodes: Tensor | slice) -> "SlicedWaves":
        return replace(self, axes=self.axes[nodes], vectors=self.vectors[nodes], radial=self.radial[nodes])

    def to(self, device: torch.device) -> "SlicedWaves":
        return SlicedWaves(*(part.to(device) for part in (self.axes, self.vectors, self.radial, self.harmonics)))

    def longest(self) -> "SlicedWaves":
        return replace(self, harmonics=self.harmonics[:2])

    def phases(self, u: Tensor, y: Tensor) -> Tensor:
        radius = (y.square().sum(-2, keepdim=True) + 1e-6).sqrt()
        return torch.cat([self.axes * u, self.vectors @ u, self.radial * radius], -2)[:, :, None] * self.harmonics

    def rates(self, drift: Tensor, noise: Noise) -> tuple[Tensor, Tensor]:
        speeds = torch.cat([self.axes * drift, self.vectors @ drift], -2)
        diffusions = torch.cat([self.axes.square() * noise.variances(), noise.along(self.vectors)], -2)
        return speeds[:, :, None] * self.harmonics, diffusions[:, :, None] * self.harmonics.square()

    def overlaps(self) -> Tensor:
        lengths = torch.cat([self.axes.square(), self.vectors.square().sum(-1, keepdim=True), self.radial.square()], -2)
        return lengths[..., None] * (self.harmonics * self.harmonics.T)


Waves = DenseWaves | SlicedWaves


def apply_generator(waves: Waves, chart: Chart, y: Tensor, drift: Tensor, noise: Noise) -> tuple[Tensor, Tensor]:
    """φ and 𝒜φ at each point, for the blocks of plane waves."""
    u, drift, noise = chart.carry(y, drift, noise)
    speed, diffusion = waves.rates(drift, noise)
    values = sine_and_cosine(waves.phases(u, y)[:, : speed.shape[1]])
    applied, (sine, cosine) = torch.empty_like(values), values.chunk(2, -2)
    of_sine, of_cosine = applied.chunk(2, -2)
    generator(cosine, sine, speed, -diffusion, out=of_sine)
    generator(sine, cosine, speed.neg_(), -diffusion, out=of_cosine)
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
            mixed = torch.cat([pairs, torch.ones_like(pairs)]) * torch.randn(OBLIQUE_SLICES, dimension, generator=random)
            directions = torch.cat([principal, torch.ones(1, dimension), mixed])
            numbers = torch.empty(len(directions) + dimension + 1).uniform_(*SLICE_BASE, generator=random)
        self.directions, self.numbers = torch.nn.functional.normalize(directions), numbers[:, None]

    def waves(self, chart: Chart, y: Tensor) -> Waves:
        """The waves for standardised clouds y, of shape (nodes, dimension, count)."""
        if self.dense:
            return DenseWaves(fit_to_periods((self.directions * self.numbers).expand(len(y), -1, -1), chart))
        count, few = len(self.directions), y[..., :1024]
        widths = (self.directions @ chart(few)).std(-1, keepdim=True).clamp(min=0.05)
        lowest = 2 * torch.pi / (chart.high - chart.low)
        axes = self.numbers[count:-1].expand(len(y), -1, -1)
        axes = torch.where(chart.periodic, (axes / lowest).round().clamp(min=1) * lowest, axes)
        radial = self.numbers[-1] / few.square().sum(-2, keepdim=True).sqrt().std(-1, keepdim=True).clamp(min=0.02)
        vectors = fit_to_periods(self.directions * self.numbers[:count] / widths, chart)
        return SlicedWaves(axes, vectors, radial, torch.arange(1.0, HARMONICS + 1)[:, None])
