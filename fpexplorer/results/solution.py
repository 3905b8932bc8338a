"""What a user does with a trained sampler."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from fpexplorer import formula, limits
from fpexplorer.errors import ProblemError, shown, suggestion
from fpexplorer.files import storage
from fpexplorer.files.storage import Trained
from fpexplorer.passages.best import BestPassages
from fpexplorer.passages.law import PassageLaw, Rate
from fpexplorer.problem import Equation, Problem
from fpexplorer.problem.reading import entries
from fpexplorer.problem.stated.observables import fraction_of
from fpexplorer.reference import Candidate, Check, Reference, find_reference, judge, quick_reference
from fpexplorer.results.absorption import Absorption
from fpexplorer.results.advice import advice_for
from fpexplorer.results.arguments import read_points, read_seed
from fpexplorer.results.current import current
from fpexplorer.results.drawing import Drawing
from fpexplorer.results.estimate import Estimate, over_times
from fpexplorer.results.means import Formula, Vouched, anchors_of, sampled, vouched
from fpexplorer.results.reference_solution import ReferenceSolution
from fpexplorer.solver.parameter_grid import setting_of
from fpexplorer.work import one_core, progress_bar

if TYPE_CHECKING:
    import holoviews

JUDGING_SEED = 97
CROWD_SAMPLES = 4096  # over which the means in a crowd's coefficients are taken


class Solution(Absorption):
    """A sampler for the answer to `problem`. Get one from `solve`, `load`, a Trainer or a Family.

    For an evolution, `t` is a time from 0 to t_end, and defaults to t_end. Without a `seed`, each call draws afresh.
    If paths are absorbed, samples, means and densities describe the survivors.

    >>> import fpexplorer as fp
    >>> solution = fp.solve(fp.Problem("dx = -x dt + sqrt(2) dW"))
    >>> solution.sample(5).shape
    (5, 1)
    >>> value, error = solution.expect("x^2", seed=0)
    >>> abs(value - 1) < 2 * error < 0.03
    True
    >>> solution.density([0]).round(2).tolist()
    [0.4]
    >>> solution.check().verdict
    'accurate'
    """

    def __init__(self, trained: Trained, values: Mapping[str, float] | None = None) -> None:
        """`values` pick a member of a family. Sampling needs no more, so its own problem is built only on demand."""
        self._source = trained
        self._values = dict(values or {})
        self._shared = trained.problem.equation  # the variables, the domain and t_end are the same for all members
        self._setting = setting_of(trained.problem, trained.over, self._values)
        self._check: Check | None = None
        self._reference: Reference | ProblemError | None = None

    @cached_property
    def trained(self) -> Trained:
        source = self._source
        return replace(source, problem=source.problem.at(**self._values)) if self._values else source

    @property
    def _drawing(self) -> Drawing:
        return Drawing(self._source.sampler, self._setting, self._shared, lambda: self._equation)

    @property
    def _stated(self) -> Problem:
        return self.trained.problem

    @property
    def _equation(self) -> Equation:
        return self.trained.problem.equation

    @property
    def problem(self) -> Problem:
        """A copy of the problem that was solved."""
        return self.trained.problem.replace()

    @property
    def variables(self) -> list[str]:
        """The names of the columns of `sample`, however the problem was stated.

        >>> import fpexplorer as fp
        >>> fp.solve(fp.Problem("dx = -x dt + dW", dimension=2), steps=0).variables
        ['x1', 'x2']
        """
        return list(self._shared.variables)

    @property
    def settings(self) -> dict[str, Any]:
        """The keywords of `solve` that it was trained with."""
        return dict(self.trained.settings)

    def _sample(self, n: int, fraction: float, seed: int | None = JUDGING_SEED) -> np.ndarray:
        n = entries.whole(n, "n", 0, limits.SAMPLE_VALUES // self._shared.dimension)
        return self._drawing.random(n, fraction, torch.Generator().manual_seed(read_seed(seed)))

    def sample(self, n: int = 10_000, t: float | None = None, seed: int | None = None) -> np.ndarray:
        """Independent draws from the network, with shape (n, dimension).

        Args:
            n: How many.
            t: The time of an evolution.
            seed: The same seed gives the same draws.
        """
        return self._sample(n, fraction_of(t, self._shared.t_end), seed)

    def even_sample(self, count: int, t: float | None = None) -> np.ndarray:
        """Samples from fixed, evenly spread noise: smooth in a histogram, and gliding as the sampler changes."""
        return self._drawing.even(count, fraction_of(t, self._shared.t_end))

    def noise_behind(self, count: int, variable: int) -> np.ndarray:
        """The coordinate of the noise that `even_sample` turns most directly into the variable with this index."""
        return self._drawing.noise_behind(count, variable)

    def _vouched(self, values: np.ndarray, typed: Formula, fraction: float) -> Vouched:
        """A family's member takes its own reference only if that is at hand or quick."""
        if not typed.varies:
            return Vouched(float(values[0]), 0.0)
        if self._source.over and self._reference is None and not self._shared.t_end:
            self._reference = quick_reference(self._equation)
        try:
            if self._source.over and self._reference is None:
                return anchors_of(self._source).vouched(values, typed.text, fraction)
            reference = reference_of(self)
        except ProblemError as error:
            return sampled(values)._replace(doubt=f"there is no reference, since {error.cause}")
        return vouched(values, typed.under(reference, fraction))

    def expect(self, formula: str, n: int = 100_000, t: Any = None, seed: int | None = None) -> Estimate:
        """The mean of a formula over samples of the network, as `value, error`.

        The error covers the sampler's own, which is measured against the reference. So the first call waits for
        that. Where the reference cannot vouch for the value, a warning says why.

        Args:
            formula: In the variables, the parameters, the definitions and (for an evolution) t.
            n: The number of samples.
            t: A time, or an array of times, which gives arrays.
            seed: The same seed gives the same value.
        """
        typed = Formula(self.trained.problem, formula)
        n = entries.whole(n, "n", 2, limits.SAMPLE_VALUES)

        def estimate_at(fraction: float) -> Vouched:
            return self._vouched(typed.at(fraction)(self._sample(n, fraction, seed)), typed, fraction)

        with one_core(), progress_bar("taking the mean"):
            return over_times(t, self._shared.t_end, estimate_at)

    def density(self, points: Any, t: float | None = None) -> np.ndarray:
        """The network's density. The tuned method's is exact, and integrates to 1.

        Args:
            points: Shape (..., dimension). In one dimension, any array of values.
            t: The time of an evolution.
        """
        x, shape = read_points(points, self._shared.dimension)
        with one_core():
            return self._drawing.density(x, fraction_of(t, self._shared.t_end)).numpy().reshape(shape)

    def marginal(self, variables: str | Sequence[str], points: Any, t: float | None = None) -> np.ndarray:
        """The joint density of some of the variables.

        Args:
            variables: A name, or several.
            points: Shape (..., their number).
            t: The time of an evolution.
        """
        known = self._shared.variables
        names = [formula.canonical(str(name)) for name in ([variables] if isinstance(variables, str) else variables)]
        if not names or len(set(names) & set(known)) < len(names):
            cause = f"{shown(variables)} does not name different variables"
            raise ProblemError("variables", cause, suggestion("", known))
        x, shape = read_points(points, len(names))
        fraction = fraction_of(t, self._shared.t_end)
        with one_core():
            return self._drawing.marginal([known.index(name) for name in names], x, fraction).numpy().reshape(shape)

    def current(self, points: Any, t: float | None = None) -> np.ndarray:
        """The probability current bρ − ½∇·(aρ) of the learned density, with shape (..., dimension).

        Args:
            points: Shape (..., dimension).
            t: The time of an evolution.
        """
        x, shape = read_points(points, self._shared.dimension)
        fraction = fraction_of(t, self._shared.t_end)
        if self._drawing.rides and self._shared.absorbs:
            doubt = "this density was fitted to paths, and its slope there is rough"
            warnings.warn(f"The current near an exit is in doubt: {doubt}. Use passage_density().", stacklevel=2)
        quartiles = np.quantile(self._drawing.even(256, fraction), [0.25, 0.75], 0)
        spread = torch.from_numpy(np.diff(quartiles, axis=0).T)
        time = fraction * (self._shared.t_end or 0)
        with one_core():
            equation = self._equation.among(torch.from_numpy(self._drawing.even(CROWD_SAMPLES, fraction).T), time)
            flow = current(equation, lambda y: self._drawing.density(y, fraction), x, time, spread)
        return flow.T.numpy().reshape(*shape, len(x))

    @cached_property
    def _passages(self) -> BestPassages:
        return BestPassages(self._equation, self.trained.settings.get("seed", 0))

    def _find_passages(self) -> PassageLaw:
        return self._passages.law

    def _find_rate(self) -> Rate:
        return self._passages.rate

    def reference(self) -> ReferenceSolution:
        """The independent answer behind `check`, with `sample`, `expect` and `density` like a solution's.

        In one and two dimensions its numbers are the best that there are, above all in the tails.

        >>> import fpexplorer as fp
        >>> reference = fp.solve(fp.Problem("dx = -x dt + sqrt(2) dW")).reference()
        >>> print(f"{reference.kind}: {reference.expect('x > 4').value:.1e}")
        exact: 3.2e-05
        """
        if self._reference is None:
            with one_core(), progress_bar("finding a reference"):
                try:
                    self._reference = find_reference(self._equation)
                except ProblemError as error:
                    self._reference = error
        if isinstance(self._reference, ProblemError):
            raise self._reference
        return ReferenceSolution(self.trained.problem, self._reference)

    def check(self) -> Check:
        """Compare the sampler with the best independent reference that applies. docs/verdict.md says how."""
        if self._check is None:
            with progress_bar("checking"):
                try:
                    return self.check_against(reference_of(self))
                except ProblemError as error:
                    self._check = no_reference(error, self.trained.remarks)
        return self._check

    def check_against(self, reference: Reference) -> Check:
        """The check, with a reference of the same problem that has been found already."""
        trained = self.trained
        absorptions = self._passages if self._equation.absorbs else None
        candidate = Candidate(self._sample, self._drawing.even, absorptions, trained.remarks, advice_for(trained))
        with one_core():
            self._check = judge(reference, candidate)
        self._reference = reference
        return self._check

    def save(self, path: str | PathLike[str]) -> None:
        """Write one file at `path`, which `fpexplorer.load` opens."""
        storage.write_atomically(path, storage.to_bytes(self.trained, family=False))

    def plot(
        self,
        t: float | None = None,
        variables: list[str] | None = None,
        reference: bool = True,
        *,
        kind: str | None = None,
        formula: str = "",
        parameter: str = "",
    ) -> holoviews.Overlay:
        """One figure as HoloViews. docs/python.md lists the kinds, and so does the error for an unknown one.

        Args:
            t: The time of an evolution.
            variables: One or two names. By default, the first two.
            reference: Whether to find the reference, and lay it over the figure.
            kind: By default "samples" for two variables, and "marginal" for one.
            formula: What the kinds "integral" and "response" take the mean of.
            parameter: What a family's member is drawn against. By default, the first that the family covers.
        """
        from fpexplorer.plots import holo
        from fpexplorer.plots.request import Request

        request = Request(kind, t, variables, reference, formula, parameter)
        request.chosen_kind(self._equation)  # a mistake should not wait for the reference
        comparison = request.comparison(self._equation, lambda: reference_of(self))
        return holo.overlay(request.figure(self, comparison, Solution))

    def __repr__(self) -> str:
        trained = self.trained
        verdict = f", {self._check.verdict}" if self._check else ""
        name = trained.problem.name or "a problem"
        method = trained.settings["method"]
        return f"<Solution of {name!r}: {method}, {trained.steps} steps{verdict}>"

    def _repr_html_(self) -> str:
        from fpexplorer.plots import slide
        from fpexplorer.plots.request import Request

        comparison = Request().comparison(self._equation, lambda: reference_of(self))
        png = slide.cell_picture(Request().figure(self, comparison, Solution))
        picture = slide.image_tag(png, "The learned samples, under the reference")
        return self.trained.problem._repr_html_() + picture + self.check()._repr_html_()


def reference_of(solution: Solution) -> Reference:
    return solution.reference().source


def no_reference(error: ProblemError, remarks: Sequence[str] = ()) -> Check:
    message = " ".join([f"Undetermined: {error.cause}.", error.hint, *remarks])
    return Check("undetermined", float("nan"), "simulation", message)
