"""A formula's mean under a sampler, with an error that a reference vouches for."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from fpexplorer.errors import ProblemError
from fpexplorer.files.storage import Trained
from fpexplorer.problem import Problem
from fpexplorer.problem.stated.observables import integrand
from fpexplorer.reference import Reference, find_reference
from fpexplorer.reference.laws import Function
from fpexplorer.results.drawing import Drawing
from fpexplorer.results.tails import HEAVY_TAIL, has_heavy_tail
from fpexplorer.solver.parameter_grid import values_at

ANCHOR_SAMPLES = 2**15
ANCHOR_SHIFT = 0.13  # of the inner anchor from the middle of the ranges, where a family's fit is at its best
UNSEEN = "no sample shows the event that the formula asks about; raise n, or ask reference().expect"
UNRESOLVED = "it rests on events that are too rare for the reference to measure"


class Vouched(NamedTuple):
    value: float
    error: float
    doubt: str = ""


@dataclass(frozen=True, eq=False)
class Formula:
    """A typed formula of one problem."""

    problem: Problem
    text: str

    @cached_property
    def varies(self) -> bool:
        scope = self.problem.model.scope
        return scope.varies(scope.tree(self.text, "formula"))

    def at(self, fraction: float) -> Function:
        """As a function of samples, at a fraction of t_end."""
        return partial(integrand(self.problem, self.text), t=fraction * (self.problem.equation.t_end or 0))  # type: ignore[call-arg]

    @np.errstate(all="ignore")
    def under(self, reference: Reference, fraction: float) -> Vouched:
        """The reference's own mean."""
        value, error, resolved = reference.law(fraction).mean(self.at(fraction))
        if self.varies and has_heavy_tail(self.at(fraction)(reference.cloud(fraction))):
            return Vouched(value, error, HEAVY_TAIL)
        if resolved or not self.varies or (value and error <= 1e-12 * abs(value)):
            return Vouched(value, error, reference.doubt)
        return Vouched(value, max(error, 0 if value else 1 / reference.effective_size), reference.doubt or UNRESOLVED)


def sampled(values: np.ndarray) -> Vouched:
    """With the error of the sampling alone."""
    return Vouched(float(values.mean()), float(values.std(ddof=1) / len(values) ** 0.5))


def vouched(values: np.ndarray, truth: Vouched) -> Vouched:
    """error² = max(the sampling's error, the distance to the reference's mean)² + the reference's own error²."""
    value, sampling, _ = sampled(values)
    miss = abs(value - truth.value)
    unseen = not np.ptp(values) and miss > 0 and value in (0, 1) and miss > 1e-12 * value
    return Vouched(value, float(np.hypot(max(sampling, miss), truth.error)), truth.doubt or UNSEEN * unseen)


class Anchors:
    """A family's references at three settings. The sampler's errors there stand for its errors in between."""

    def __init__(self, family: Trained) -> None:
        turns = (-1.0) ** np.arange(len(family.over))
        self._members = []
        for setting in (-np.abs(turns), ANCHOR_SHIFT * turns, np.abs(turns)):
            problem = family.problem.at(**values_at(family.problem, family.over, setting))
            drawing = Drawing(family.sampler, setting, family.problem.equation, lambda own=problem: own.equation)  # type: ignore[misc]
            self._members.append((problem, drawing, find_reference(problem.equation)))
        self._errors: dict[tuple[str, float], tuple[float, str]] = {}

    def _relative_error(self, text: str, fraction: float) -> tuple[float, str]:
        """The largest error of the formula's mean, in its standard deviations, and any doubt."""
        if (text, fraction) not in self._errors:
            errors = [0.0]
            doubts = []
            for problem, drawing, reference in self._members:
                formula = Formula(problem, text)
                values = formula.at(fraction)(drawing.even(ANCHOR_SAMPLES, fraction))
                truth = formula.under(reference, fraction)
                errors += [np.hypot(values.mean() - truth.value, truth.error) / values.std()] if np.ptp(values) else []
                doubts.append(truth.doubt if reference.doubt or np.ptp(values) else "")
            self._errors[text, fraction] = max(errors), next(filter(None, doubts), UNRESOLVED * (len(errors) == 1))
        return self._errors[text, fraction]

    def vouched(self, values: np.ndarray, text: str, fraction: float) -> Vouched:
        value, sampling, _ = sampled(values)
        try:
            relative, doubt = self._relative_error(text, fraction)
        except ProblemError:
            return Vouched(value, sampling, "the formula is undefined at other settings, where the error is measured")
        unseen = not np.ptp(values) and value in (0, 1)
        error = 1 / len(values) if unseen else np.hypot(sampling, relative * values.std())
        return Vouched(value, float(error), UNSEEN if unseen else doubt)


_anchors: "WeakKeyDictionary[Trained, Anchors]" = WeakKeyDictionary()


def anchors_of(family: Trained) -> Anchors:
    if family not in _anchors:
        _anchors[family] = Anchors(family)
    return _anchors[family]
