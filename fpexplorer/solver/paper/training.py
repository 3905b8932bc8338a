"""The paper's game: the network descends the mean squared residual of the waves, and the waves ascend it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from fpexplorer import formula
from fpexplorer.errors import ProblemError
from fpexplorer.problem import Equation, Problem
from fpexplorer.settings import Settings
from fpexplorer.solver import layers
from fpexplorer.solver.paper.chart import WaveChart
from fpexplorer.solver.paper.draws import Draws
from fpexplorer.solver.paper.network import PaperSampler, Pushforward
from fpexplorer.solver.paper.waves import Batch, TrainedWaves
from fpexplorer.solver.run import Run, TrainingError, is_finite
from fpexplorer.solver.weak.adversary import Adversary
from fpexplorer.work import checkpoint

EARLIEST = 1e-3  # the paper's ε, as a fraction of t_end
CHUNK_VALUES = 500_000  # wave values at a time, so that they stay in the cache: the largest recipe has 80 million
CROWD_TIMES = 8  # among which one more batch is shared out, for the means of a crowd that evolves
GUARD_STEPS = 100  # between looks for NaN, each of which waits for the device


def _require_suitable(equation: Equation) -> None:
    model = equation.model
    if equation.absorbs:
        cause = "the paper's method keeps all of the probability, so it cannot absorb paths"
    elif model.domain.needs_paths:
        cause = "the paper's waves cannot meet this kind of boundary"
    elif model.domain.has_walls and equation.oblique:
        cause = "the paper's waves cannot meet walls under correlated noise"
    elif model.domain.has_periods and formula.text(model.recipe.profile) not in ("sin(u)", "cos(u)"):
        cause = "the paper's waves cannot meet a period unless they are sines"
    elif equation.jumps and (model.domain.has_walls or formula.text(model.recipe.profile) not in ("sin(u)", "cos(u)")):
        cause = "the paper's waves follow jumps only if they are sines and meet no wall"
    else:
        return
    raise ProblemError("method", cause, 'Use method="tuned".')


class PaperRun(Run):
    def __init__(self, problem: Problem, settings: Settings, previous: PaperSampler | None = None) -> None:
        super().__init__(problem, settings)
        equation = self._equation = problem.equation
        recipe = self._recipe = equation.model.recipe
        _require_suitable(equation)
        self._network = Pushforward(recipe, equation.dimension, equation.t_end is not None)
        layers.initialise(self._network, self.random)
        self._network.sharpen(recipe.sharpness)
        if previous is not None:
            self._network.load_state_dict(previous.network.state_dict())
            self._recipe = replace(recipe, cooling=1.0)  # heat would undo what has been learned
        self.phase = "pure noise" if previous is None else "carrying on"
        self._network.to(self.device)
        self._chart = WaveChart(equation.model.domain, self.device)
        self._waves = TrainedWaves(recipe, equation.dimension, self._chart, self.random).to(self.device)
        self._draws = Draws(recipe, equation.dimension, self.device_random, self.device)
        self._latest_residuals: Tensor | None = None
        self._initial = equation.initial and equation.initial.to(self._waves.offsets.detach())
        self._rate = recipe.rates[0] if settings.learning_rate is None else settings.learning_rate
        fused = self.device.type in ("cpu", "cuda")
        self._descent = torch.optim.Adam(self._network.parameters(), self._rate, fused=fused)
        self._ascent = torch.optim.SGD(self._waves.parameters(), recipe.rates[1], maximize=True)
        self.planned = recipe.steps if settings.steps is None else settings.steps

    def sampler(self) -> PaperSampler:
        return PaperSampler(layers.frozen_copy(self._network), self._equation.t_end)

    @torch.no_grad()
    def adversary(self) -> Adversary | None:
        """The trained waves at the end time, weighted by their latest residuals as in the loss's gradient."""
        if self._latest_residuals is None:
            return None
        waves = self._waves
        chart = WaveChart(self._equation.model.domain, torch.device("cpu"))
        vectors = chart.fit_to_periods(waves.vectors.detach().cpu())
        order = vectors.norm(dim=1).argsort()
        offsets = (waves.offsets + waves.frequencies * (self._equation.t_end or 0)).detach().cpu()[order]
        vectors = vectors[order]

        def phases(points: np.ndarray) -> np.ndarray:
            return (vectors @ chart(torch.tensor(points, dtype=torch.float32).T) + offsets).numpy()

        of_sines = self._latest_residuals.cpu()[order].numpy()
        residuals = np.concatenate([0 * of_sines, of_sines])
        return Adversary(phases, residuals)

    @property
    def _progress(self) -> float:
        return self.step / max(self.planned, 1)

    def _starts(self, count: int) -> Tensor:
        assert self._initial is not None
        return self._chart.fold(self._initial.push(self._draws.for_starts(count)))

    def _push(self, count: int, t: Tensor | None) -> Tensor:
        z = self._draws.for_network(count)
        return self._chart.fold(self._network(z, None if t is None else self._starts(count), t))

    def _with_coefficients(self, x: Tensor, t: Tensor | None) -> Batch:
        time = 0.0 if t is None else t
        equation = self._among_crowd(x, t)
        noise = equation.noise(x, time)
        if (heat := self._recipe.heat(self._progress)) != 1:
            noise = noise.scaled(x.new_full((1, 1), heat**0.5))

        def symbols(vectors: Tensor) -> list[tuple[Tensor, Tensor]]:
            return [term.symbol(x, equation.inputs(x, time), vectors, x.new_ones(())) for term in equation.jumps]

        batch = Batch(*self._chart.carry(x, equation.drift(x, time), noise), t)
        return replace(batch, symbols=symbols) if equation.jumps else batch

    def _among_crowd(self, x: Tensor, t: Tensor | None) -> Equation:
        """The gradient flows through the crowd's means. In time they are taken at some knots, and interpolated."""
        equation = self._equation
        if t is None or equation.t_end is None or not equation.has_crowd:
            return equation.among(x, 0.0)
        knots = torch.linspace(0, equation.t_end, CROWD_TIMES, device=t.device)
        each = max(self._recipe.batch // CROWD_TIMES, 1)
        crowds = self._push(CROWD_TIMES * each, knots.repeat_interleave(each)[None])
        at_knots = equation.among(crowds.unflatten(1, (CROWD_TIMES, -1)).transpose(0, 1), knots[:, None, None]).means
        hats = (1 - (t - knots[:, None]).abs() / knots[1]).clamp(min=0)
        return equation.with_means({name: means[..., 0].T @ hats for name, means in at_knots.items()})

    def _batch(self) -> Batch:
        t_end = self._equation.t_end
        count = self._recipe.batch
        if t_end is None:
            return self._with_coefficients(self._push(count, None), None)
        edge = self._recipe.boundary_batch
        t = t_end * (EARLIEST + (1 - EARLIEST) * torch.special.ndtr(self._draws.for_times(count)))
        inner = self._with_coefficients(self._push(count, t), t)
        last = self._push(edge, t.new_full((1, edge), t_end))
        return replace(inner, first=self._chart(self._starts(edge)), last=self._chart(last))

    def _residuals(self, part: slice, batch: Batch) -> Tensor:
        """E[𝒜f], or E[f(T)] − E[f(0)] − ∫E[∂f/∂t + 𝒜f] dt."""
        t_end = self._equation.t_end
        rates = self._waves.rates(part, batch)
        if t_end is None or batch.first is None or batch.last is None:
            return rates
        first = self._waves.means(part, batch.first, rates.new_zeros(()))
        last = self._waves.means(part, batch.last, rates.new_full((), t_end))
        return last - first - (1 - EARLIEST) * t_end * rates

    def _update(self, optimiser: torch.optim.Optimizer) -> Tensor:
        """One step on the mean squared residual, for the network or for the waves."""
        descending = optimiser is self._descent
        count = self._recipe.waves
        self._waves.requires_grad_(not descending)
        with torch.set_grad_enabled(descending):
            batch = self._batch()
        size = max(1, CHUNK_VALUES // max(self._recipe.batch, self._recipe.boundary_batch))
        optimiser.zero_grad()
        # Each chunk of waves sends its gradient back only as far as the samples; the network is then passed once.
        made = {key: value for key, value in vars(batch).items() if getattr(value, "requires_grad", False)}
        shortcut = size < count and not batch.symbols
        leaves = {key: value.detach().requires_grad_() for key, value in made.items()} if shortcut else {}
        # The product of two batches' residuals has no part from their noise, unlike the square of one.
        with torch.no_grad():
            other = self._batch() if descending and self._recipe.square == "two batches" else None
        parts = []
        for first in range(0, count, size):
            checkpoint()
            residuals = self._residuals(slice(first, first + size), replace(batch, **leaves))
            with torch.no_grad():
                others = None if other is None else self._residuals(slice(first, first + size), other)
            loss = residuals.square() if others is None else 2 * residuals * others
            (loss.sum() / count).backward(retain_graph=size < count)
            parts.append(residuals.detach())
        if leaves:
            torch.autograd.backward(list(made.values()), [leaf.grad for leaf in leaves.values()])
        optimiser.step()
        self._latest_residuals = torch.cat(parts)
        return self._latest_residuals.square().mean()

    def advance(self) -> Iterator[None]:
        yield
        self.phase = "training"
        recipe = self._recipe
        while self.step < self.planned:
            self._descent.param_groups[0]["lr"] = self._rate * recipe.rate_share(self._progress)
            for _ in range(recipe.ascents_between if self.step % recipe.ascent_every else recipe.ascents):
                self._update(self._ascent)
            self._record(self._update(self._descent))
            if (self.step % GUARD_STEPS == 0 or self.step == self.planned) and not is_finite(self._network):
                raise TrainingError(f"The weights turned into NaN by step {self.step}. Lower the learning rates.")
            yield
