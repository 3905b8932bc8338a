"""Samples and densities from a trained network, at one setting of its parameters."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
import torch
from torch import Tensor

from fpexplorer.errors import ProblemError
from fpexplorer.paths import clouds
from fpexplorer.problem import Equation
from fpexplorer.problem.stated.domain import Domain
from fpexplorer.results.density import kernel_density
from fpexplorer.solver.networks.tuned_sampler import TunedSampler, no_density
from fpexplorer.solver.sampler import HasDensity, Sampler
from fpexplorer.work import checkpoint, one_core

CHUNK_VALUES = 2**17  # drawn at a time. Released files give the same samples only with this number
LEAST_CHUNK = 2048
KERNEL_SAMPLES = 2**15


def _gaussian(count: int, source: torch.Generator, rows: int) -> Tensor:
    return torch.randn(rows, count, generator=source)


@lru_cache(maxsize=6)
def even_noise(rows: int, count: int) -> Tensor:
    """Gaussian Sobol noise of shape (rows, count)."""
    points = torch.quasirandom.SobolEngine(rows, scramble=True, seed=2).draw(count).T
    return torch.special.ndtri(points.clamp(1e-6, 1 - 1e-6)).contiguous()


@dataclass(frozen=True, eq=False)
class Drawing:
    """`shared` is the equation at any setting. `own` gives that at this one, which only an evolution's start needs.

    A `fraction` is a time as a share of t_end, and 0 for a steady state.
    """

    sampler: Sampler
    setting: np.ndarray
    shared: Equation
    own: Callable[[], Equation]

    @property
    def rides(self) -> bool:
        """Whether the sampler is a mixture that rode with simulated paths."""
        return isinstance(self.sampler, TunedSampler) and bool(self.sampler.pieces)

    @property
    def _domain(self) -> Domain:
        return self.shared.model.domain

    def _is_start(self, fraction: float) -> bool:
        return self.shared.t_end is not None and not fraction

    def _require_survivors(self, fraction: float) -> None:
        until = self.sampler.known_until if isinstance(self.sampler, TunedSampler) else 1
        hint = "survival() and passages() still work."
        if until < 0 and self.shared.t_end:
            raise ProblemError("t_end", "the survivors could not be followed so far", f"Shorten t_end. {hint}")
        if until < 0:
            raise ProblemError("t_end", "the survivors never settle to a law", f"Give t_end to follow them. {hint}")
        if fraction > until * (1 + 1e-9):
            cause = f"too few paths survive beyond t = {until * (self.shared.t_end or 0):.3g} to learn their law from"
            raise ProblemError("t", cause, f"Ask for an earlier time. {hint}")

    def _starts(self, z: Tensor) -> Tensor:
        equation = self.own()
        assert equation.initial is not None
        x = self._domain.fold(equation.initial.push(z.double()))
        if not equation.absorbs or x.shape[-1] < 2:
            return x
        return clouds.refilled(x, ~clouds.surviving(equation, x[None], 0.0)[0], torch.Generator().manual_seed(0))

    def _push(self, noise: Callable[[int], Tensor], picks: Tensor, fraction: float) -> Tensor:
        """Samples (dimension, count), from a source of Gaussian noise with a given number of rows."""
        if self._is_start(fraction):
            return self._starts(noise(self.shared.dimension))
        start = self._starts(noise(self.shared.dimension)) if self.sampler.needs_start else None
        return self._domain.fold(
            self.sampler.push(noise(self.sampler.noise_width), picks, start, fraction, self.setting)
        )

    def random(self, count: int, fraction: float, source: torch.Generator) -> np.ndarray:
        self._require_survivors(fraction)
        samples = np.empty((count, self.shared.dimension))
        size = max(LEAST_CHUNK, CHUNK_VALUES // max(self.shared.dimension, 2))
        with one_core():
            for part in torch.from_numpy(samples).split(size) if count else ():
                checkpoint()
                picks = torch.rand(len(part), generator=source)
                part.T.copy_(self._push(partial(_gaussian, len(part), source), picks, fraction))
        return samples

    def _even_noise(self, count: int) -> Tensor:
        """Row 0 picks the component."""
        return even_noise(1 + self.sampler.noise_width + self.shared.dimension * self.sampler.needs_start, count)

    def even(self, count: int, fraction: float) -> np.ndarray:
        z = self._even_noise(count)
        used = 1

        def noise(rows: int) -> Tensor:
            nonlocal used
            used += rows
            return z[used - rows : used]

        with one_core():
            return self._push(noise, torch.special.ndtr(z[0]), fraction).T.numpy()

    def noise_behind(self, count: int, variable: int) -> np.ndarray:
        return self._even_noise(count)[1 + min(variable, self.sampler.noise_width - 1)].numpy()

    def _estimated(self, variables: list[int], points: Tensor, fraction: float) -> Tensor:
        samples = torch.from_numpy(self.even(KERNEL_SAMPLES, fraction).T[variables])
        return kernel_density(samples, points, self._domain.marginal(variables))

    def density(self, points: Tensor, fraction: float) -> Tensor:
        """At points (dimension, count). Exact if the sampler has a density of its own, and else a kernel estimate."""
        self._require_survivors(fraction)
        if self._is_start(fraction):
            start = self.own().initial
            assert start is not None
            if start.kind != "samples" and not start.width.all():
                raise no_density()
            if start.kind == "uniform" and not self._domain.has_periods:
                return ((points - start.centre).abs() <= start.width).all(0) / (2 * start.width).prod()
        if isinstance(self.sampler, HasDensity):
            return self.sampler.density(points, fraction, self.setting)
        return self._estimated(list(range(self.shared.dimension)), points, fraction)

    def marginal(self, variables: list[int], points: Tensor, fraction: float) -> Tensor:
        """In closed form where the sampler has one, and else a kernel estimate."""
        self._require_survivors(fraction)
        if len(variables) == self.shared.dimension:
            return self.density(points[np.argsort(variables)], fraction)
        if isinstance(self.sampler, TunedSampler) and not self._is_start(fraction):
            exact = self.sampler.at(fraction, self.setting).marginal(variables, points)
            if exact is not None:
                return exact
        return self._estimated(variables, points, fraction)
