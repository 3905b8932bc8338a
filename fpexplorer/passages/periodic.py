"""The backward equation under a forcing that turns many times."""

from dataclasses import replace

import numpy as np

from fpexplorer.passages.backward import WANTED, Backward
from fpexplorer.passages.chain import Unsuited
from fpexplorer.passages.law import PassageLaw
from fpexplorer.passages.period import period_of
from fpexplorer.passages.propagation import Propagator
from fpexplorer.passages.repetition import Repeater
from fpexplorer.passages.spans import INSTANT, Span, StopLevel, exits_at
from fpexplorer.passages.stops import NO_EXIT
from fpexplorer.passages.stretch import Stretch
from fpexplorer.problem.evaluation.equation import Equation

FEWEST_CYCLES = 12  # fewer are stepped through more quickly, and on a finer mesh
FOLLOWED_CYCLES = 100  # about as many as simulated paths get through
SLIVER = 100 * INSTANT  # of the time so far
LEVEL_COST = 8  # of a level over the last one's, with twice the steps and twice the rows and columns


def _between(spans: list[Span], first: float, last: float) -> list[Span]:
    """With none that only rounding has left of a switch at either time."""
    cut = [Span(max(span.first, first), min(span.last, last * (1 - INSTANT))) for span in spans]
    return [span for span in cut if span.last - span.first > SLIVER * last]


class Periodic(Backward):
    """The start is followed for a cycle or more, so that whole cycles lead on to t_end."""

    def __init__(self, equation: Equation) -> None:
        period = period_of(equation)
        if not (period and equation.t_end and equation.t_end > FEWEST_CYCLES * period) or equation.jumps:
            raise Unsuited
        cycles, rest = divmod(equation.t_end, period)
        first = rest + period
        super().__init__(equation.until(first + period))
        self._t_end = equation.t_end
        self._period = period
        self._cycles = round(cycles) - 1
        self._turn = _between(self._spans, first, first + period)
        self._spans = _between(self._spans, 0.0, first) + self._turn
        self._first = Stretch.round_paths(StopLevel(self._equation, self._spans[0]), *self._start)
        self._level_cost = LEVEL_COST

    def _outlasts_paths(self, wait: float) -> bool:
        return wait > FOLLOWED_CYCLES * self._period

    def _repeating(self, span: Span, x: np.ndarray, weights: np.ndarray) -> Stretch:
        """The one stretch that must serve all paths for this span of every cycle."""
        level = StopLevel(self._equation, span)
        free = exits_at(level, x) == NO_EXIT
        if not weights[free].sum() > 0 or (stretch := Stretch.round_paths(level, x[free], weights[free])).span != span:
            raise Unsuited
        return replace(stretch, repeats=True)

    def _new_propagator(self, stretch: Stretch, x: np.ndarray, weights: np.ndarray) -> Propagator | Repeater:
        if stretch.span.last < self._turn[0].first:
            return Propagator(stretch, self._spend)
        if self._propagators[self._turn[0]]:
            raise Unsuited
        turn = [self._repeating(span, x, weights) for span in self._turn]
        return Repeater(turn, self._period, self._cycles, self._spend)

    def _law_at(self, level: int) -> PassageLaw:
        law = super()._law_at(level)
        if law.absorbed_by(np.array(FEWEST_CYCLES * self._period)).sum() > 1 - WANTED:
            raise Unsuited
        return law
