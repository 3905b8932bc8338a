"""Survival, passages and rates as a user gets them, from a solution or from its reference."""

import warnings
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from fpexplorer import limits
from fpexplorer.errors import ProblemError, shown, suggestion
from fpexplorer.passages.density import density, density_error
from fpexplorer.passages.law import PassageLaw, Rate
from fpexplorer.passages.stops import NO_EXIT, Observable, Stops
from fpexplorer.paths.exits import exits_of
from fpexplorer.problem import Equation, Problem
from fpexplorer.problem.evaluation.coefficients import evaluator
from fpexplorer.problem.reading import entries
from fpexplorer.reference.laws import LEAST_CARRIERS
from fpexplorer.results.arguments import read_seed, read_times
from fpexplorer.results.estimate import Estimate
from fpexplorer.results.tails import DEEPEST, HEAVY_TAIL, has_heavy_tail
from fpexplorer.work import one_core, progress_bar

if TYPE_CHECKING:
    import pandas as pd

UNSEEN = "too few simulated paths show the event that the formula asks about"
ENDLESS = "some paths are never absorbed, or so late that the mean wait is infinite"
DEEPEST_SOLVED = 1e-6  # the chance down to which the tail of a law that was solved for is looked at
ROUGH_DENSITY = 0.05  # of the highest value asked for: a larger error of a passage density brings a warning
UNSEEN_SHARE = 1e-9  # of the paths, below which a solved law follows none
TAIL_STEPS = 3  # a few paths that wait in a safer well would pass for a heavy tail over two


def require_absorption(equation: Equation, what: str) -> None:
    if not equation.absorbs:
        hint = 'Give a bound with boundary = "absorbing", or a stop condition.'
        raise ProblemError("domain", f"nothing is absorbed in this problem, so it has no {what}", hint)


def at_stops(problem: Problem, text: str, where: str = "formula") -> Observable:
    """A typed formula of the time and the place of an exit. It has a `t` even without t_end."""
    require_absorption(problem.equation, "passages")
    scope = replace(problem.model.scope, timed="t" not in problem.model.scope.known or problem.model.scope.timed)
    evaluate = evaluator([scope.tree(text, where)], scope)

    def values(stops: Stops) -> np.ndarray:
        times = torch.from_numpy(stops.times)[None]
        found = evaluate(torch.from_numpy(stops.places.T), {"t": times}).expand_as(times)[0].numpy()
        if not np.isfinite(found[np.isfinite(stops.times)]).all():
            raise ProblemError(where, "it is not finite at some exits", "Look for a log, root or division.")
        return np.where(np.isnan(found), 0, found)  # 0·∞, as in t (x > 0) for a path that never gets there

    return values


def _with_unseen(values: np.ndarray, stops: Stops, error: float) -> tuple[float, str]:
    """The error and a doubt, for a formula that is the same on all simulated paths but a few, or on all."""
    usual = np.median(values)
    if len(np.unique(stops.kin[values != usual])) >= LEAST_CARRIERS:
        return error, ""
    one_path = np.median(stops.weights) * (np.ptp(values) or 1)
    return max(error, one_path), UNSEEN if np.ptp(values) or usual == 0 else ""


class Absorption:
    """The members that describe absorption. A subclass says where the passages and the rate come from."""

    @property
    def _equation(self) -> Equation:
        raise NotImplementedError

    @property
    def _stated(self) -> Problem:
        raise NotImplementedError

    def _find_passages(self) -> PassageLaw:
        raise NotImplementedError

    def _find_stops(self) -> PassageLaw:
        """A law that knows the places of its exits."""
        return self._find_passages()

    def _find_rate(self) -> Rate:
        raise NotImplementedError

    def _passage_law(self, places: bool = False) -> PassageLaw:
        require_absorption(self._equation, "passages")
        with one_core(), progress_bar("finding the passages"):
            law = self._find_stops() if places else self._find_passages()
        if law.doubt:
            warnings.warn(f"Long passages are in doubt: {law.doubt}.", stacklevel=3)
        return law

    def survival(self, t: Any) -> Any:
        """The chance that a path from the start has not been absorbed by `t`. It is 1 if nothing absorbs.

        Args:
            t: A time, or an array of times, which gives an array. Without t_end, any time from 0 on.

        >>> import fpexplorer as fp
        >>> decision = fp.solve(fp.Problem("dx = dW", t_end=1, initial={"mean": 0}, stop="x > 1"), steps=0)
        >>> decision.survival([0, 1]).round(1).tolist()
        [1.0, 0.7]
        """
        times = read_times(t, self._equation.t_end or np.inf)
        absorbed = self._passage_law().absorbed_by(times).sum(-1) if self._equation.absorbs else 0 * times
        chances = (1 - absorbed).clip(0, 1)
        return chances if times.ndim else float(chances)

    def passages(self, n: int = 10_000, seed: int | None = None, places: bool = False) -> "pd.DataFrame":
        """A table of first passages from the start, with their `time` and `exit` ("x low", "x high" or "stop").

        One that outlasts t_end has an infinite time and no exit. With `reset` and no start, a passage begins at a
        reset, so the times are the intervals between firings. docs/passages.md says where they come from.

        Args:
            n: The number of rows.
            seed: The same seed gives the same table.
            places: Whether to add a column for each variable at the exit, or at t_end for a path that outlasts it.
        """
        import pandas as pd  # it takes a third of a second, which most programs need not spend

        variables = self._equation.variables
        n = entries.whole(n, "n", 0, limits.SAMPLE_VALUES // (4 + len(variables) * bool(places)))
        random = np.random.default_rng(read_seed(seed))
        law = self._passage_law(places)
        columns = {}
        if places:
            chances = law.stops.weights.clip(0)
            rows = law.stops.rows(random.choice(len(chances), n, p=chances / chances.sum()))
            times, exits = np.where(rows.exits == NO_EXIT, np.inf, rows.times), rows.exits
            names = [f"{name} at the exit" if name in ("time", "exit") else name for name in variables]
            columns = dict(zip(names, rows.places.T, strict=True))
        else:
            times, exits = law.draw(n, random)
        taken = pd.Categorical.from_codes(exits, list(exits_of(self._equation).values()))
        return pd.DataFrame({"time": times, "exit": taken, **columns})

    def passage_density(self, t: Any, exit: str | None = None, error: bool = False) -> Any:
        """The density of the passage time. Through one exit, its integral is that exit's share.

        Args:
            t: A time, or an array of times, which gives an array.
            exit: Such as "x high" or "stop". By default, any.
            error: Whether to give `value, error`. If not, an error above 5% of the highest value brings a warning.

        >>> import fpexplorer as fp
        >>> rising = fp.solve(fp.Problem("dx = dt + dW", t_end=2, initial={"mean": 0}, stop="x > 1"), steps=0)
        >>> round(rising.passage_density(1), 2)
        0.4
        """
        require_absorption(self._equation, "passages")
        times = read_times(t, self._equation.t_end or np.inf)
        names = list(exits_of(self._equation).values())
        if exit is not None and not (isinstance(exit, str) and exit in names):
            raise ProblemError("exit", f"there is no exit {shown(exit)}", suggestion(str(exit), names))
        law = self._passage_law()
        exits = [k for k, name in enumerate(names) if exit in (name, None)]
        with one_core(), progress_bar("finding the density"):
            found = density(law, times, exits), density_error(law, times, exits)
        heights, errors = found if times.ndim else map(float, found)
        if error:
            return Estimate(heights, errors)
        # A density that would add up to no visible share, such as that just after the start, is as good as 0.
        doubtful = (errors > ROUGH_DENSITY * np.max(heights, initial=0)) & (errors * times > UNSEEN_SHARE)
        if np.any(doubtful):
            worst = np.argmax(errors * doubtful)
            value = Estimate(np.ravel(heights)[worst], np.ravel(errors)[worst])
            doubt = f"at t = {times.flat[worst]:.3g} it is {value}"
            warnings.warn(f"This density is rough: {doubt}. With error=True, all errors are given.", stacklevel=2)
        return heights

    def expect_exit(self, formula: str) -> Estimate:
        """The mean of a formula over stopped paths, as `value, error`.

        A path that outlasts t_end counts with t_end and its place then. With `reset`, a path is one interval.
        The error covers chance and the time step. Where it cannot, a warning says why.

        Args:
            formula: In t, which is the time of the exit, and in the variables, which are its place.

        >>> import fpexplorer as fp
        >>> strip = {"x": {"low": -1, "high": 1, "boundary": "absorbing"}}
        >>> decision = fp.solve(fp.Problem("dx = dt + dW", initial={"mean": 0}, domain=strip), steps=0)
        >>> [round(decision.expect_exit(text).value, 2) for text in ("t", "x > 0")]
        [0.76, 0.88]
        """
        function = at_stops(self._stated, formula)
        law = self._passage_law(places=True)
        with one_core(), progress_bar("taking the mean"), np.errstate(all="ignore"):
            value, error = law.mean(function)
            values = function(law.stops)
            doubt = ""
            if not np.isfinite(value):
                doubt = ENDLESS
            elif has_heavy_tail(values, law.stops.weights, DEEPEST if law.simulated else DEEPEST_SOLVED, TAIL_STEPS):
                doubt = HEAVY_TAIL
            elif law.simulated:
                error, doubt = _with_unseen(values, law.stops, error)
        if doubt:
            warnings.warn(f"This mean cannot be vouched for: {doubt}.", stacklevel=2)
        return Estimate(value, error)

    def exit_summary(self, t: float | None = None) -> dict[str, tuple[Estimate, Estimate]]:
        """For each exit and for "any": its share, and the mean time of the passages through it, which may be NaN.

        Args:
            t: Only passages that end by this time count. By default, all do.
        """
        law = self._passage_law(places=True)
        latest = np.inf if t is None else float(read_times(t, self._equation.t_end or np.inf))

        def summary(exits: list[int]) -> tuple[Estimate, Estimate]:
            def taken(stops: Stops) -> np.ndarray:
                return np.isin(stops.exits, exits) & (stops.times <= latest)

            share = law.mean(lambda stops: 1.0 * taken(stops))
            return Estimate(*share), Estimate(*law.mean(lambda stops: stops.times, taken))

        names = exits_of(self._equation).values()
        with one_core():
            return {name: summary([k]) for k, name in enumerate(names)} | {"any": summary(list(range(len(names))))}

    def rate(self) -> Estimate:
        """Absorptions per unit time among the long-time survivors, or with `reset` the firing rate.

        >>> import fpexplorer as fp
        >>> strip = fp.Problem("dx = dW", domain={"x": {"low": 0, "high": 1, "boundary": "absorbing"}})
        >>> value, error = fp.solve(strip, steps=0).rate()
        >>> abs(value - 3.14159**2 / 2) < 4 * error < 0.2
        True
        """
        require_absorption(self._equation, "rate")
        if self._equation.t_end is not None:
            raise ProblemError("t_end", "a rate belongs to the long run", "Leave t_end out, or use survival(t).")
        with one_core(), progress_bar("finding the rate"):
            rate = self._find_rate()
        if rate.doubt:
            warnings.warn(f"The rate is in doubt: {rate.doubt}.", stacklevel=2)
        return Estimate(rate.total, rate.error)
