"""The reference behind a check, with the members of a solution."""

from functools import cached_property
from typing import Any

import numpy as np
import torch

from fpexplorer import limits
from fpexplorer.passages.law import PassageLaw, Rate
from fpexplorer.paths.exits import require_start
from fpexplorer.problem import Equation, Problem
from fpexplorer.problem.reading import entries
from fpexplorer.problem.stated.observables import fraction_of
from fpexplorer.reference import Reference
from fpexplorer.reference.simulation import simulated_passages
from fpexplorer.results.absorption import Absorption
from fpexplorer.results.arguments import read_points, read_seed
from fpexplorer.results.density import kernel_density
from fpexplorer.results.drawing import KERNEL_SAMPLES
from fpexplorer.results.estimate import Estimate, over_times
from fpexplorer.results.means import Formula
from fpexplorer.work import one_core


class ReferenceSolution(Absorption):
    """An answer that owes nothing to the training. Get one from `Solution.reference`. `t` is as for a Solution."""

    def __init__(self, problem: Problem, source: Reference) -> None:
        self._problem = problem
        self.source = source

    @property
    def kind(self) -> str:
        """One of "exact", "grid" or "simulation", as in a check."""
        return self.source.kind

    @property
    def _stated(self) -> Problem:
        return self._problem

    @property
    def _equation(self) -> Equation:
        return self.source.equation

    def _find_passages(self) -> PassageLaw:
        require_start(self._equation)
        return self.source.absorptions.law

    @cached_property
    def _law_with_places(self) -> PassageLaw:
        """A grid in a plane does not keep where along a wall its mass left, so the reference's own paths tell."""
        law = self._find_passages()
        return law if law.find_stops else (simulated_passages(self._equation) or self.source.absorptions).law

    def _find_stops(self) -> PassageLaw:
        return self._law_with_places

    def _find_rate(self) -> Rate:
        return self.source.absorptions.rate

    def sample(self, n: int = 10_000, t: float | None = None, seed: int | None = None) -> np.ndarray:
        """`n` draws, with shape (n, dimension). A reference that consists of points draws from among them."""
        n = entries.whole(n, "n", 0, limits.SAMPLE_VALUES // self._equation.dimension)
        random = np.random.default_rng(read_seed(seed))
        with one_core():
            return self.source.law(fraction_of(t, self._equation.t_end)).draw(n, random)

    def expect(self, formula: str, n: int = 100_000, t: Any = None, seed: int | None = None) -> Estimate:
        """The mean of a formula, as an integral over the whole reference. So `n` and `seed` have no effect."""
        typed = Formula(self._problem, formula)
        with one_core():
            return over_times(t, self._equation.t_end, lambda fraction: typed.under(self.source, fraction))

    def density(self, points: Any, t: float | None = None) -> np.ndarray:
        """At points of shape (..., dimension). Where the reference consists of points, it is a kernel estimate."""
        x, shape = read_points(points, self._equation.dimension)
        domain = self._equation.domain
        with one_core():
            law = self.source.law(fraction_of(t, self._equation.t_end))
            heights = law.density(torch.where(domain.periodic, domain.fold(x), x).T.numpy())
            if heights is None:
                samples = torch.from_numpy(law.draw(KERNEL_SAMPLES // 2, np.random.default_rng(0)).T)
                heights = kernel_density(samples, x, domain).numpy()
        return heights.reshape(shape)

    def __repr__(self) -> str:
        return f"<Reference: {self.source.description}>"
