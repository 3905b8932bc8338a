"""Passages and rates in one variable with no simulated path, from a chain that is refined until they stop moving.

The paths move on the free stretches of the line, each of which lasts for a span: until an exit switches or leaps, or
a region appears, vanishes or passes a wall. Those that are then beyond an exit are absorbed at once. The others go on.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from typing import TypeVar

import numpy as np
import torch

from fpexplorer.passages.chain import LOST, Unsuited
from fpexplorer.passages.glide import glide_in
from fpexplorer.passages.law import DOUBTFUL_SURVIVAL, RIVAL_SHARES, PassageLaw, Rate, passage_distances
from fpexplorer.passages.leg import Leg
from fpexplorer.passages.mesh import CELLS, holding
from fpexplorer.passages.propagation import RATE_ROUNDING, Propagator
from fpexplorer.passages.repetition import RepeatedLeg, Repeater
from fpexplorer.passages.spans import INSTANT, Span, StopLevel, exits_at, spans_of
from fpexplorer.passages.stop_ends import free_point
from fpexplorer.passages.stops import NO_EXIT, Stops
from fpexplorer.passages.stretch import Stretch, quantile
from fpexplorer.passages.window import REACHES, window_in
from fpexplorer.paths.exits import exits_of, resets
from fpexplorer.problem.evaluation.equation import Equation

START_NOISE = np.linspace(-8, 8, 2**14 + 1)  # Gaussian nodes, for a start that is spread out
MOST_WORK = 1.0  # nominal seconds by which another level must be expected to end
PATIENCE = 3.0  # such seconds while there is no answer yet, since paths would take that long too
THREE_LEVELS = 12  # times the first run's work, that is allowed if turns or switches make that long. Paths fare worse
LEVEL_COST = (3, 6)  # of a level, as a multiple of the last one's: without jumps, and with them
JUMP_SCATTER = 1e-4  # the least relative error with jumps, whose few nodes err less regularly
MOST_STRETCHES = 1024  # in all spans together
WANTED = 3e-4  # the error, in a share or relative to a time, at which refinement ends
BORNE = (2e-3, 0.1)  # beyond this, simulated paths do better: usually, and if they could not be followed to their end
MOST_JUMPS = 1e5  # that a simulated path can take. Splitting is no help where one rare jump leads out

Answer = TypeVar("Answer")


def _start_of(level: StopLevel) -> tuple[np.ndarray, np.ndarray]:
    """Points that have not been absorbed, and their weights. A rate needs no start, so any point will do for it."""
    equation = level.equation
    initial = equation.initial
    if initial is None:
        return np.array([resets(equation)[0][2] if resets(equation) else free_point(level)], float), np.ones(1)
    x = initial.centre
    weights = np.ones(x.shape[-1])
    if initial.width.any():
        x = initial.push(torch.from_numpy(START_NOISE)[None])
        weights = np.exp(-(START_NOISE**2) / 2)
    x = equation.domain.fold(x)
    alive = equation.domain.contains(x).numpy() & (level(x[0].numpy(), 0.0) > 0)
    return x[0].numpy()[alive], weights[alive] / weights[alive].sum()


def _joined(legs: list[Leg | RepeatedLeg], at_once: list[Stops], outlasting: list[Stops], exits: int) -> PassageLaw:
    """The law of all paths. Each lot of those that are absorbed `at_once` has one time and one exit."""
    laws = [leg.law() for leg in legs]
    for stops in at_once:
        absorbed = np.zeros((2, exits))
        absorbed[1, stops.exits[0]] = stops.weights.sum()
        laws.append(PassageLaw(stops.times[0] * np.array([1 - INSTANT, 1]), absorbed, np.zeros(exits)))
    times = np.unique(np.concatenate([[0], *(law.times for law in laws)]))
    absorbed = np.array([[np.interp(times, law.times, column) for column in law.absorbed.T] for law in laws]).sum(0).T

    def find_stops() -> Stops:
        return Stops.joined(*(leg.stops() for leg in legs), *at_once, *outlasting)

    tail = min((law.tail for law in laws), key=lambda rates: rates.sum() or np.inf)  # next to no path is left for it
    never = sum(law.never for law in laws)
    doubt = f"{never:.1%} of the paths wander so far that they count as lost, although some of them would return"
    doubt = doubt if any(leg.may_return for leg in legs) else max(law.doubt for law in laws)
    cycles = next((law.cycles for law in laws if law.cycles), None)
    return PassageLaw(times, absorbed, tail, doubt=doubt, never=never, cycles=cycles, find_stops=find_stops)


class Backward:
    """For one equation. It raises `Unsuited` where it cannot be trusted, or would take too long."""

    def __init__(self, equation: Equation) -> None:
        if equation.dimension > 1 or equation.model.means or equation.domain.needs_paths:
            raise Unsuited
        self._equation = equation
        self._t_end = equation.t_end
        self._spans = spans_of(equation)
        level = StopLevel(equation, self._spans[0])
        self._start = _start_of(level)
        if len(self._spans) > MOST_STRETCHES or not np.isfinite(self._start[0]).any():
            raise Unsuited
        self._scatter = JUMP_SCATTER * bool(equation.jumps)
        self._level_cost = LEVEL_COST[bool(equation.jumps)]
        self._work = 0.0
        self._patience = PATIENCE
        self._first = Stretch.round_paths(level, *self._start)
        self._propagators: dict[Span, list[Propagator | Repeater]] = {}
        self._reach = 0.0  # of the windows, in standard deviations. With 0 there are none
        self._windowed = False  # whether a window has been used

    def _spend(self, seconds: float) -> None:
        self._work += seconds
        if self._work > self._patience + MOST_WORK:
            raise Unsuited

    def _outlasts_paths(self, wait: float) -> bool:
        """Whether paths that jump would have to be followed too far, if this is their mean wait."""
        equation = self._equation
        x = torch.tensor([[[self._first.centre]]], dtype=torch.float64)
        pace = sum(float(term.pace(x, equation.inputs(x, 0.0), 0 * x + self._first.length)) for term in equation.jumps)
        return equation.t_end is None and bool(wait * pace > MOST_JUMPS)

    def _refined(
        self,
        answer_at: Callable[[int], Answer],
        change: Callable[[Answer, Answer], float],
        wait: Callable[[Answer], float],
    ) -> tuple[list[Answer], str]:
        """The last three answers, finest first, or two if a third would take too long. And a doubt about them.

        The first run only finds where the nodes are needed. Refinement also ends if the error has ceased to fall.
        """
        began = self._work  # after any attempts that were given up
        outlasts_paths = self._outlasts_paths(wait(answer_at(0)))
        if not self._equation.jumps:
            self._patience = max(self._patience, THREE_LEVELS * (self._work - began))
        borne = BORNE[outlasts_paths or self._patience > PATIENCE]
        answers = [answer_at(0)]
        error = np.inf
        for level in range(1, len(CELLS)):
            before = self._work
            earlier_error = error
            answers.append(answer_at(level))
            rivals = zip(RIVAL_SHARES, answers[-2::-1], strict=False)
            error = np.max([share * change(rival, answers[-1]) for share, rival in rivals])
            expected = self._work + self._level_cost * (self._work - before)
            has_answer = error < (borne if level > 1 else WANTED)
            finished = (level > 1 and error < WANTED) or (level > 2 and not error < earlier_error)
            patience = PATIENCE if error < BORNE[0] else self._patience
            if finished or expected > patience or (has_answer and expected > began + MOST_WORK):
                break
        if not error < borne:
            raise Unsuited
        doubt = f"the wait is so long that the backward equation is solved only to about {error:.1%}"
        return answers[:-4:-1], doubt if error > DOUBTFUL_SURVIVAL else ""

    def _new_propagator(self, stretch: Stretch, x: np.ndarray, weights: np.ndarray) -> Propagator | Repeater:
        """If the noise is weak, the paths first travel in a window. If there is none, they glide until they jump."""
        if stretch is self._first and (glide := glide_in(stretch, x)):
            return Propagator(glide.stretch, self._spend, glide)
        if self._reach and (stretch is self._first or stretch.has_rushing_end):
            with suppress(Unsuited):
                stretch = window_in(stretch, x, weights, self._reach)
                self._windowed = True
        return Propagator(stretch, self._spend)

    def _propagator_for(self, stop: StopLevel, x: np.ndarray, weights: np.ndarray) -> Propagator | Repeater:
        """On the stretch that holds the median of these points. It is kept for the finer levels."""
        known = self._propagators.setdefault(stop.span, [])
        for propagator in known:
            if holding(propagator.stretches, quantile(x, weights, [0.5])):
                return propagator
        if (count := sum(map(len, self._propagators.values()))) >= MOST_STRETCHES:
            raise Unsuited
        known.append(self._new_propagator(Stretch.round_paths(stop, x, weights) if count else self._first, x, weights))
        return known[-1]

    def _after(self, span: Span) -> float:
        """The time at which the next span begins."""
        switches = {own.last: later.first for own, later in pairwise(self._spans)}
        return switches.get(span.last, span.last / (1 - INSTANT))

    def _law_at(self, level: int) -> PassageLaw:
        """The survivors of each leg wait until its span ends, and are then dealt out among the stretches anew."""
        equation = self._equation
        exits = len(exits_of(equation))
        waiting = {0.0: [self._start]}
        legs = []
        at_once = []
        outlasting = []
        while waiting:
            t = min(waiting)
            x, weights = map(np.concatenate, zip(*waiting.pop(t), strict=True))
            span = next((Span(max(t, first), last) for first, last in self._spans if t < last or t <= first), None)
            if span:
                stop = StopLevel(equation, span)
                taken = exits_at(stop, x)
                lots = [Stops.of(span.first, k, x[taken == k, None], weights[taken == k]) for k in range(exits)]
                at_once += [lot for lot in lots if lot.weights.sum() > LOST]
                x, weights = x[taken == NO_EXIT], weights[taken == NO_EXIT]
            if span is None or span.first == span.last:
                outlasting.append(Stops.of(self._t_end or t, NO_EXIT, x[:, None], weights * bool(equation.t_end)))
                continue
            free = np.ones(len(x), bool)
            while weights[free].sum() > LOST:
                propagator = self._propagator_for(stop, x[free], weights[free])
                held = free & holding(propagator.stretches, x)
                if not held.any():
                    raise Unsuited
                legs.append(leg := propagator.leg(level, x[held], weights[held]))
                survivors = waiting.setdefault(self._after(leg.mesh.span), [])
                survivors.append((leg.x, leg.weights))
                if (glide := propagator.glide) and glide.last.exits[0] == NO_EXIT:
                    survivors.append((glide.last.places[0], glide.last.weights))
                elif glide:
                    at_once.append(glide.last)
                free &= ~held
        return _joined(legs, at_once, outlasting, exits)

    def _law_with(self, reach: float) -> PassageLaw:
        def change(coarse: PassageLaw, fine: PassageLaw) -> float:
            """Where paths may stay for good, the others' mean time may be infinite too, and is not waited for."""
            in_mean = 0 if fine.never else abs(coarse.mean_time / fine.mean_time - 1)
            return max(passage_distances(coarse, fine).max(), in_mean)

        def wait(law: PassageLaw) -> float:
            return np.inf if law.never and self._equation.flights else law.mean_time

        self._reach = reach
        self._windowed = False
        self._propagators = {}
        (fine, *coarser), doubt = self._refined(self._law_at, change, wait)
        least_error = max(fine.least_error, self._scatter, WANTED * (len(coarser) == 1))  # two may agree by chance
        return replace(fine, least_error=least_error, doubt=fine.doubt or doubt).beside(*coarser)

    def law(self) -> PassageLaw:
        """If paths get out of a window, a wider one is tried, and then none."""
        for reach in REACHES:
            try:
                return self._law_with(reach)
            except Unsuited:
                if not self._windowed:
                    raise
        return self._law_with(0.0)

    def ends_early(self) -> bool:
        """Whether all paths have left before t_end, as far as one rough and hasty run can tell."""
        self._patience = 0
        law = self._law_at(0)
        return bool(law.left < 2 * LOST and law.times[-1] < (self._t_end or 0) * (1 - 2 * INSTANT))

    def rate(self) -> Rate:
        returning = resets(self._equation)
        x, weights = (np.array([returning[0][2]], float), np.ones(1)) if returning else self._start
        if len(returning) not in (0, len(exits_of(self._equation))):
            raise Unsuited
        propagator = Propagator(self._first, self._spend)
        rates, doubt = self._refined(
            lambda level: propagator.rates(level, x, weights, bool(returning)),
            lambda coarse, fine: abs(coarse.sum() / fine.sum() - 1),
            lambda rates: 1 / rates.sum(),
        )
        fine, *coarser = np.sum(rates, 1)
        errors = np.abs(fine - np.array(coarser)) * RIVAL_SHARES
        return Rate(rates[0], float(max(*errors, RATE_ROUNDING * fine, self._scatter * fine)), doubt)
