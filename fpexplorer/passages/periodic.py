"""The backward equation under a forcing that turns many times."""

from dataclasses import replace

import numpy as np

from fpexplorer.passages.backward import WANTED, Backward
from fpexplorer.passages.chain import Unsuited
from fpexplorer.passages.law import PassageLaw
from fpexplorer.passages.period import period_of
from fpexplorer.passages.propagation import Propagator
from fpexplorer.passages.repetition import Repeater
from fpexplorer.passages.spans import INSTANT, Span, StopLevel
from fpexplorer.passages.stretch import Stretch
from fpexplorer.problem.evaluation.equation import Equation

FEWEST_CYCLES = 12  # fewer are stepped through more quickly, and on a finer mesh
FOLLOWED_CYCLES = 100  # about as many as simulated paths get through
LEVEL_COST = 8  # of a level over the last one's, with twice the steps and twice the rows and columns


class Periodic(Backward):
    """There are two spans. The first lasts for a cycle or more, so that whole cycles of the second lead to t_end."""

    def __init__(self, equation: Equation) -> None:
        period = period_of(equation)
        if not (period and equation.t_end and equation.t_end > FEWEST_CYCLES * period) or equation.jumps:
            raise Unsuited
        cycles, rest = divmod(equation.t_end, period)
        first = rest + period
        super().__init__(equation.until(first + period))
        if len(self._spans) > 1:
            raise Unsuited
        self._t_end = equation.t_end
        self._period = period
        self._cycles = round(cycles) - 1
        self._spans = [Span(0.0, first * (1 - INSTANT)), Span(first, first + period)]
        self._first = Stretch.round_paths(StopLevel(self._equation, self._spans[0]), *self._start)
        self._level_cost = LEVEL_COST

    def _outlasts_paths(self, wait: float) -> bool:
        return wait > FOLLOWED_CYCLES * self._period

    def _new_propagator(self, stretch: Stretch, x: np.ndarray, weights: np.ndarray) -> Propagator | Repeater:
        if stretch.span.last <= self._spans[0].last:
            return Propagator(stretch, self._spend)
        if stretch.span != self._spans[1] or self._propagators[stretch.span]:  # one stretch must serve all cycles
            raise Unsuited
        return Repeater(replace(stretch, cycles=self._cycles), self._spend)

    def _law_at(self, level: int) -> PassageLaw:
        law = super()._law_at(level)
        if law.absorbed_by(np.array(FEWEST_CYCLES * self._period)).sum() > 1 - WANTED:
            raise Unsuited
        return law
