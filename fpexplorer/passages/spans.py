"""The spans of time between the moments at which an exit switches or leaps, and the level of `stop` within one."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from fpexplorer import formula
from fpexplorer.formula.tree import COMPARISONS, Node, call, fold, number, ordered
from fpexplorer.passages.stops import NO_EXIT
from fpexplorer.paths.exits import exits_of, gaps_of
from fpexplorer.problem.evaluation.coefficients import evaluator
from fpexplorer.problem.evaluation.equation import Equation
from fpexplorer.problem.stated.stopping import level_of

TABULATED_TIMES = 4097  # between which an end moves evenly, and a comparison of the time switches once at most
BISECTIONS = 128  # enough to go from the largest distance to the rounding of the smallest
LEAST_STEP = 1e-3  # of its whole range, by which an exit must leap for that to count as a switch
INSTANT = 1e-9  # of the time so far: how long a switch is taken to last
CERTAIN = 1e30  # the level of a comparison that is settled, which outweighs that of any other


class Span(NamedTuple):
    """A part of the time. Without t_end, the last one is endless."""

    first: float
    last: float

    @property
    def endless(self) -> bool:
        return bool(np.isinf(self.last))

    @property
    def typical(self) -> float:
        """A time within it that is no symmetry point of a forcing."""
        return self.first if self.endless else self.first + (self.last - self.first) / 3


def _timers(equation: Equation) -> list[Node]:
    """The comparisons in `stop` that name the time and no variable, as t > 1 does."""
    model = equation.model
    comparisons = [node for node in ordered([model.stop] if model.stop else []) if node.op in COMPARISONS]
    return [node for node in comparisons if "t" in formula.names(node) and not model.scope.varies(node)]


def _truths(equation: Equation, timers: list[Node], times: np.ndarray) -> np.ndarray:
    """With shape (timers, times)."""
    x = equation.example[:, :1].expand(-1, len(times))
    evaluate = evaluator(timers, equation.model.scope, list(equation.settings))
    return evaluate(x, equation.inputs(x, torch.from_numpy(times)[None])).reshape(len(timers), -1).numpy() > 0


def _steps_in(values_at: Callable[[np.ndarray], np.ndarray], times: np.ndarray) -> np.ndarray:
    """The moments at which any row of the values has a step, found by halving the gaps between these times."""
    values = values_at(times)
    least = LEAST_STEP * np.ptp(values, axis=1, keepdims=True)
    rows, gaps = np.nonzero(np.abs(np.diff(values)) > least)
    if not len(rows):
        return np.zeros(0)
    own = rows, np.arange(len(rows))
    before, after = times[gaps], times[gaps + 1]
    first, last = values[rows, gaps], values[rows, gaps + 1]
    for _ in range(BISECTIONS):
        middle = (before + after) / 2
        value = values_at(middle)[own]
        early = np.abs(value - first) > np.abs(value - last)
        before, first = np.where(early, before, middle), np.where(early, first, value)
        after, last = np.where(early, middle, after), np.where(early, value, last)
    next_ones = np.nextafter(after, times[-1])  # heaviside(0) is a half, so that step ends one number later
    after = np.where(np.abs(values_at(next_ones)[own] - last) > least[rows, 0], next_ones, after)
    return after[np.abs(last - first) > least[rows, 0]]


def spans_of(equation: Equation) -> list[Span]:
    """The parts of the time within which `stop` does not switch, and no exit leaps. An instant lies between two."""
    switches = np.zeros(0)
    if equation.t_end and (equation.stop_moves or equation.domain.moves):
        timers = _timers(equation)
        x = equation.example[:, :1]

        def values_at(times: np.ndarray) -> np.ndarray:
            gaps = gaps_of(equation, x.expand(-1, len(times)), torch.from_numpy(times)[None]).nan_to_num(0, 0, 0)
            return np.r_[gaps, _truths(equation, timers, times)] if timers else gaps.numpy()

        switches = _steps_in(values_at, np.linspace(0, equation.t_end, TABULATED_TIMES))
        switches = np.unique(switches.clip(INSTANT * equation.t_end))
        switches = switches[np.diff(np.r_[switches, np.inf]) > 2 * INSTANT * switches]
    lasts = [*(switches * (1 - INSTANT)).tolist(), equation.t_end or np.inf]
    return [Span(first, last) for first, last in zip([0.0, *switches.tolist()], lasts, strict=True)]


def _with_timers(stop: Node | None, timers: list[Node], truths: list[Node]) -> Node | None:
    """The condition in which each timer holds, or does not, by a margin that outweighs any other comparison."""
    margins = [call("where", truth, number(CERTAIN), number(-CERTAIN)) for truth in truths]
    settled = {timer: call(">", margin, number(0)) for timer, margin in zip(timers, margins, strict=True)}
    return stop and fold(stop, lambda node, parts: settled.get(node) or replace(node, operands=tuple(parts)))


def with_sharp_switches(equation: Equation) -> Equation:
    """In x > 1 and t > 2, the level of t > 2 is small just before it switches. A bridge would absorb paths there."""
    timers = _timers(equation)
    return equation.with_stop(_with_timers(equation.model.stop, timers, timers)) if timers else equation


class StopLevel:
    """The level of `stop` within a span, which is positive where a path may go on. It `moves` if it names the time."""

    def __init__(self, equation: Equation, span: Span) -> None:
        timers = _timers(equation)
        truths = _truths(equation, timers, np.array([span.first]))[:, 0].tolist() if timers else []
        stop = _with_timers(equation.model.stop, timers, list(map(number, truths)))
        level = (stop and level_of(stop)) or number(CERTAIN)
        self.equation = equation
        self.span = span
        self.moves = "t" in formula.names(level)
        self._level = evaluator([level], equation.model.scope, list(equation.settings))

    def __call__(self, x: np.ndarray, times: np.ndarray | float) -> np.ndarray:
        """`x` has a row for each time. A periodic variable may be any number of laps away."""
        points = torch.from_numpy(x)[..., None, :]
        points = self.equation.domain.fold(points) if self.equation.domain.has_periods else points
        inputs = self.equation.inputs(points, torch.as_tensor(times, dtype=torch.float64)[..., None, None])
        return self._level(points, inputs).expand_as(points)[..., 0, :].numpy()


def exits_at(stop: StopLevel, x: np.ndarray) -> np.ndarray:
    """The exit that takes each of these points as soon as the span begins, if any does."""
    equation = stop.equation
    numbers = list(exits_of(equation))
    taken = np.full(len(x), NO_EXIT)
    for wall in equation.domain.absorbing_walls:
        beyond = wall.gap(torch.from_numpy(x)[None], stop.span.first)[0].numpy() < 0
        taken[beyond] = numbers.index(wall.exit_numbers()[0])
    return np.where(stop(x, stop.span.first) > 0, taken, len(numbers) - 1)
