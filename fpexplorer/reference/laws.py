"""A reference's answer at one time. Points have shape (count, dimension), as a user's samples do."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple, Protocol

import numpy as np
import torch
from scipy import special

from fpexplorer.errors import ProblemError
from fpexplorer.paths import clouds
from fpexplorer.paths.structure import Structure
from fpexplorer.problem import Equation

CLOUD_VALUES = 2**24
BLOCKS = 8  # of Sobol points. Each is evenly spread by itself, so their scatter measures an integral's error
SOBOL_DIMENSIONS = 128  # beyond, a cloud is so small that some pairs of columns seem dependent, so each is shuffled
WIDENING = 2.0  # of Gaussian nodes, which puts one in sixty into a tail of 10⁻⁵
WIDENED_DIMENSIONS = 4
LEAST_CARRIERS = 10  # points that must share a formula's variance before its error can be trusted

Function = Callable[[np.ndarray], np.ndarray]


def cloud_size(dimension: int) -> int:
    return min(2**17 if dimension <= 64 else 2**16, 2 ** int(np.log2(CLOUD_VALUES / dimension)))


@lru_cache(maxsize=4)
def even_uniforms(dimension: int, count: int) -> np.ndarray:
    """Sobol points of shape (count, dimension) in the open unit cube. Every prefix is evenly spread too."""
    points = torch.quasirandom.SobolEngine(dimension, scramble=True, seed=1).draw(count, dtype=torch.float64)
    return points.clamp(1e-9, 1 - 1e-9).numpy()


@lru_cache(maxsize=2)
def even_normals(dimension: int, count: int) -> np.ndarray:
    normals = special.ndtri(even_uniforms.__wrapped__(dimension, count))
    return normals if dimension <= SOBOL_DIMENSIONS else np.random.default_rng(1).permuted(normals, axis=0)


class Mean(NamedTuple):
    """It is not `resolved` if so few points carry it that its error may be far larger than it seems."""

    value: float
    error: float
    resolved: bool = True


class Law(Protocol):
    def cloud(self, count: int) -> np.ndarray:
        """At most this many points, as evenly spread as the law can make them, and always the same."""

    def draw(self, count: int, random: np.random.Generator) -> np.ndarray: ...

    def mean(self, function: Function) -> Mean: ...

    def density(self, points: np.ndarray) -> np.ndarray | None:
        """None if it is known only through its points."""


def _is_resolved(deviations: np.ndarray) -> bool:
    squares = np.square(deviations / (np.abs(deviations).max() or 1))
    return bool(squares.sum() ** 2 > LEAST_CARRIERS * np.square(squares).sum())


def weighted_mean(values: np.ndarray, weights: np.ndarray) -> Mean:
    """Of values at Sobol points."""
    value = np.average(values, weights=weights)
    deviations = (values - value) * weights / weights.mean()
    error = deviations.reshape(BLOCKS, -1).mean(1).std(ddof=1) / BLOCKS**0.5
    return Mean(float(value), float(error), _is_resolved(deviations))


@dataclass(frozen=True, eq=False)
class CloudLaw:
    """Points that are as noisy as `effective_size` independent draws. Each chain's or path's points stand together."""

    points: np.ndarray
    effective_size: float

    def cloud(self, count: int) -> np.ndarray:
        return self.points[:count]

    def symmetrised(self, equation: Equation, random: torch.Generator) -> "CloudLaw":
        """Of a steady state. Mirrored wells then have even shares, however seldom a chain crosses between them."""
        points = Structure(equation).symmetrised(torch.from_numpy(self.points.T), random)
        return CloudLaw(points.T.numpy(), self.effective_size)

    def draw(self, count: int, random: np.random.Generator) -> np.ndarray:
        return random.choice(self.points, count, replace=count > len(self.points)).astype(float)

    def mean(self, function: Function) -> Mean:
        values = function(self.points)
        return Mean(
            float(values.mean()), float(values.std() / self.effective_size**0.5), _is_resolved(values - values.mean())
        )

    def density(self, points: np.ndarray) -> np.ndarray | None:
        return None


@dataclass(frozen=True, eq=False)
class PushedLaw:
    """The image under `push` of Gaussian noise with `width` columns."""

    push: Function
    width: int
    heights: Function | None = None

    @property
    def _noise(self) -> np.ndarray:
        return even_normals(self.width, cloud_size(self.width))

    def cloud(self, count: int) -> np.ndarray:
        return self.push(self._noise[:count])

    def draw(self, count: int, random: np.random.Generator) -> np.ndarray:
        return self.push(random.standard_normal((count, self.width)))

    @cached_property
    def _widened(self) -> tuple[np.ndarray, np.ndarray]:
        z = self._noise
        return self.push(WIDENING * z), np.exp((1 - WIDENING**2) * np.square(z).sum(1) / 2)

    def mean(self, function: Function) -> Mean:
        if self.width <= WIDENED_DIMENSIONS:
            points, weights = self._widened
            try:
                return weighted_mean(function(points), weights)
            except ProblemError:  # the formula is undefined far out, where the law has next to no mass
                pass
        return weighted_mean(function(self.push(self._noise)), np.ones(len(self._noise)))

    def density(self, points: np.ndarray) -> np.ndarray | None:
        return None if self.heights is None else self.heights(points)


def start_law(equation: Equation) -> PushedLaw:
    """The problem's own start, without any part that is absorbed at once."""
    initial = equation.initial
    assert initial is not None

    def push(z: np.ndarray) -> np.ndarray:
        x = equation.domain.fold(initial.push(torch.from_numpy(z.T)))
        if equation.absorbs and len(z) > 1:
            x = clouds.refilled(x, ~clouds.surviving(equation, x[None], 0.0)[0], torch.Generator().manual_seed(0))
        return x.T.numpy()

    return PushedLaw(push, equation.dimension)
