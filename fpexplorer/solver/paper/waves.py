"""The adversary: test functions f = φ(w·u + κt + β), on which the generator is 𝒜f = (b·w) φ′ + ½ (wᵀa w) φ″."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from fpexplorer import formula
from fpexplorer.formula.derivative import ZERO
from fpexplorer.problem.evaluation.noise import DiagonalNoise, Noise
from fpexplorer.problem.stated.recipe import Recipe
from fpexplorer.solver.paper.chart import WaveChart


@dataclass(frozen=True, eq=False)
class Batch:
    """Samples in the chart with their coefficients, and for an evolution the samples at its two ends."""

    u: Tensor
    drift: Tensor
    noise: Noise
    t: Tensor | None = None
    first: Tensor | None = None
    last: Tensor | None = None
    symbols: Callable[[Tensor], list[tuple[Tensor, Tensor]]] | None = None  # of the terms that jump, for wave vectors


class SineSums(torch.autograd.Function):
    """cos(Θ) Pᵀ and sin(Θ) Qᵀ, for phases Θ of shape (waves, count) and weights P and Q of shape (rows, count).

    Tables the size of Θ are what a step costs. Taking the sums first, and keeping both tables, makes few of them.
    """

    @staticmethod
    def forward(context: Any, phases: Tensor, cosine_weights: Tensor, sine_weights: Tensor) -> tuple[Tensor, Tensor]:
        cosines = phases.cos()
        sines = phases.sin()
        context.save_for_backward(cosines, sines, cosine_weights, sine_weights)
        return (cosine_weights @ cosines.T).T, (sine_weights @ sines.T).T

    @staticmethod
    def backward(context: Any, by_cosines: Tensor, by_sines: Tensor) -> tuple[Tensor | None, ...]:
        cosines, sines, cosine_weights, sine_weights = context.saved_tensors
        by_phases = (-by_cosines @ cosine_weights).mul_(sines)
        by_phases.addcmul_(cosines, by_sines @ sine_weights)
        by_cosine_weights = by_cosines.T @ cosines if context.needs_input_grad[1] else None
        by_sine_weights = by_sines.T @ sines if context.needs_input_grad[2] else None
        return by_phases, by_cosine_weights, by_sine_weights


class TrainedWaves(nn.Module):
    """K test functions. The derivatives of φ come from its formula, and a sine takes a faster way."""

    def __init__(self, recipe: Recipe, dimension: int, chart: WaveChart, random: torch.Generator) -> None:
        super().__init__()
        self.vectors = nn.Parameter(torch.randn(recipe.waves, dimension, generator=random) * recipe.wave_deviation)
        self.frequencies = nn.Parameter(torch.randn(recipe.waves, 1, generator=random) * recipe.frequency_deviation)
        self.offsets = nn.Parameter(2 * torch.pi * torch.rand(recipe.waves, 1, generator=random))
        self._chart = chart
        self._is_sine = formula.text(recipe.profile) == "sin(u)"
        slope = formula.gradient(recipe.profile).get("u", ZERO)
        constants = {"e": torch.tensor(torch.e)}
        self._profile = formula.Program([recipe.profile], constants)
        self._derivatives = formula.Program([slope, formula.gradient(slope).get("u", ZERO)], constants)

    def _phases(self, part: slice, vectors: Tensor, u: Tensor, t: Tensor | None) -> Tensor:
        """w·u + κt + β as one product of matrices."""
        ones = torch.ones_like(u[:1])
        if t is None:
            return torch.cat([vectors, self.offsets[part]], 1) @ torch.cat([u, ones])
        return torch.cat([vectors, self.offsets[part], self.frequencies[part]], 1) @ torch.cat([u, ones, t * ones])

    def means(self, part: slice, u: Tensor, t: Tensor) -> Tensor:
        """E[f] for a part of the waves."""
        phases = self._phases(part, self._chart.fit_to_periods(self.vectors[part]), u, t)
        return self._profile(lambda _: phases, phases)[0].mean(-1)

    def rates(self, part: slice, batch: Batch) -> Tensor:
        """E[∂f/∂t + 𝒜f] for a part of the waves."""
        vectors = self._chart.fit_to_periods(self.vectors[part])
        phases = self._phases(part, vectors, batch.u, batch.t)
        ones = torch.ones_like(batch.u[:1])
        # The time is one more coordinate, whose drift is 1.
        directions = vectors if batch.t is None else torch.cat([vectors, self.frequencies[part]], 1)
        drift = batch.drift if batch.t is None else torch.cat([batch.drift, ones])
        noise = batch.noise
        uniform = noise.values.shape[-1] == 1
        if self._is_sine and not batch.symbols and (uniform or isinstance(noise, DiagonalNoise)):
            cosine_sums, sine_sums = SineSums.apply(phases, drift, ones if uniform else noise.variances())
            spreads = noise.along(vectors) if uniform else vectors.square()
            return ((directions * cosine_sums).sum(1) - (spreads * sine_sums).sum(1) / 2) / phases.shape[1]
        slope, curvature = self._derivatives(lambda _: phases, phases)
        rates = directions @ drift * slope + noise.along(vectors) * curvature / 2
        for real, imaginary in batch.symbols(vectors) if batch.symbols else ():  # for a sine, φ″ is −φ
            rates = rates - real * curvature + imaginary * slope
        return rates.mean(-1)
