"""An evolution fitted to paths, piece by piece, each as long and as detailed as the paths allow.

A piece sees the paths at its knots. Clouds between them are held back to test it. Where they object, the piece gets
fresh groups, more of them, a shorter span, or paths with shorter steps. So an easy stretch costs little, and a larger
budget buys a smaller error.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch

from fpexplorer.paths import clouds
from fpexplorer.paths.ensemble import Ensemble
from fpexplorer.paths.timeline import Schedule
from fpexplorer.solver.networks.polynomials import lagrange_weights
from fpexplorer.solver.networks.riding import Piece
from fpexplorer.solver.tuned import agreement, groups
from fpexplorer.solver.tuned.evolving_pilot import EvolvingPilot
from fpexplorer.solver.tuned.fitting import UNFITTED, evenly_picked
from fpexplorer.solver.tuned.pieces import ChartedCloud, Groups, faded
from fpexplorer.solver.tuned.reweighting import ResidualMeter
from fpexplorer.solver.tuned.task import Result, Task, Training, Update

PATHS = 49_152  # at the default budget, as the nominal seconds are
PATH_SECONDS = 8.0
FIT_SECONDS = 20.0  # a fit that would take longer bears a larger error
KNOTS = 5  # of a piece, which makes its polynomials quartic
LONGEST = 32  # steps in a piece, whose clouds are all in memory at once
FEWEST_GROUPS = (128, 256, 512)  # in one, two and more variables. Fewer leave lumps where the density is low
FRESH = 0.7  # of the tolerance, that fresh groups may use up. The rest is room for them to blur
PATIENCE = 1.15  # by which the span that a kind of piece may try grows with every piece
UNEVEN = 2.0  # the ratio of two gaps between knots, from which each gap is tested
STRAYING = 2.5  # a Gaussian that is shifted by this many times d of its spreads is a KS distance d away
MOST_HALVINGS = 2  # of the planned steps
UNSHAPED = 1e-4  # of t_end: until then a cloud that leaves a point has taken too few steps to have its shape


class Attempt(NamedTuple):
    """A piece, its distance to the paths, and the number of steps that it covers."""

    piece: Piece
    misfit: float
    steps: int


def _tested_gaps(span: list[ChartedCloud], knots: list[ChartedCloud]) -> list[list[ChartedCloud]]:
    """The last gap between two knots, where the groups have blurred most, and the first, since a polynomial errs
    most at its ends. If the knots are uneven, all gaps.
    """
    places = [span.index(knot) for knot in knots if knot in span]
    gaps = [span[a : b + 1] for a, b in pairwise(places)][::-1]
    lengths = np.diff([knot.t for knot in knots])
    return gaps[:: max(len(gaps) - 1, 1)] if lengths.max() < UNEVEN * lengths.min() else gaps


def _centre_strays(span: list[ChartedCloud], tolerance: float) -> bool:
    """Whether the cloud's centre leaves the polynomial through the knots. That is far cheaper to see than a misfit."""
    knots = evenly_picked(span, KNOTS)
    weights = np.array([lagrange_weights([knot.t for knot in knots], moment.t) for moment in span])
    centres, spreads = (torch.cat([getattr(moment, name) for moment in span], 1) for name in ("centre", "spread"))
    guesses = torch.cat([knot.centre for knot in knots], 1) @ torch.as_tensor(weights.T)
    return bool(((guesses - centres).abs() > STRAYING * tolerance * spreads + clouds.POINT * centres.abs()).any())


class Fit:
    """It holds the moments that are not yet covered, and covers them from the front."""

    def __init__(self, pilot: EvolvingPilot) -> None:
        self._task = task = pilot.task
        self._pilot = pilot
        self._schedule = pilot.schedule
        self._run = pilot.run()
        self._moments: list[ChartedCloud] = []
        self._fewest = FEWEST_GROUPS[min(task.equation.dimension, 3) - 1]
        self._most = min(2 ** int(math.log2(pilot.paths / groups.LEAST_SIZE)), pilot.paths & -pilot.paths)
        self._count: float = self._fewest  # of fresh groups, before it is rounded up to a power of 2
        self._untested: list[Groups] = []  # made for the present piece, and not yet compared with their own cloud
        self._haste = 2.0  # by which a piece with room to spare lengthens the next. After a failure it starts small
        self._groups: Groups | None = None
        self._spans: dict[Callable[[list[ChartedCloud]], Attempt], float] = {self._riding: 4, self._fading: 2}
        self.aim = task.tolerance
        self._fresh_misfit = 0.0

    @property
    def tolerance(self) -> float:
        """The aim, unless even the finest groups miss it. No shorter span could mend that."""
        return max(self.aim, math.hypot(self._fresh_misfit, (1 - FRESH**2) ** 0.5 * self.aim))

    def _ahead(self, steps: int) -> list[ChartedCloud]:
        """The present moment and this many more, or as many as there are."""
        while len(self._moments) <= steps and (ensemble := next(self._run, None)):
            self._moments.append(ChartedCloud(self._task, ensemble, self._moments[-1] if self._moments else None))
        return self._moments[: steps + 1]

    def _restarted(self, moment: ChartedCloud) -> Ensemble:
        task = self._task
        ensemble = Ensemble(task.equation, moment.x[None], task.random, task.effort, t=moment.t)
        ensemble.replaced = moment.replaced
        return ensemble

    def _middle(self, gap: list[ChartedCloud]) -> ChartedCloud:
        """In a gap of one step, the cloud comes from half a step with noise of its own."""
        if len(gap) > 2:
            return gap[len(gap) // 2]
        first, second = gap
        if first.halfway is None:
            ensemble = self._restarted(first)
            ensemble.advance((second.t - first.t) / 2, bool(self._schedule.from_time(first.t).implicit[0]))
            first.halfway = ChartedCloud(self._task, ensemble, first)
        return first.halfway

    def _shorten_steps(self) -> bool:
        """Run the paths again from the present moment, with the next steps halved, unless they are short already."""
        now = self._moments[0]
        rest = self._schedule.from_time(now.t)
        planned = self._pilot.schedule.from_time(now.t)
        if np.diff(rest.times[:2]) < 1.01 * np.diff(planned.times[:2]) / 2**MOST_HALVINGS:
            return False
        self._schedule = rest.halved(KNOTS - 1)
        self._run = self._pilot.survivors(self._restarted(now), self._schedule)
        next(self._run)
        self._moments = [now]
        now.halfway = None
        return True

    def _misfit(self, piece: Piece, moments: Iterable[ChartedCloud]) -> float:
        """The largest distance to these moments, or the first that is too large."""
        sampler = self._task.sampler((), pieces=(piece.cpu(),))
        worst = 0.0
        for moment in moments:
            if self._task.fraction(moment.t) >= UNSHAPED:
                worst = max(worst, moment.views.distance(sampler))
            if worst > self.tolerance:
                break
        return worst

    def _fresh_groups(self, anchor: ChartedCloud) -> Groups:
        self._untested.append(Groups(anchor, min(2 ** math.ceil(math.log2(self._count)), self._most)))
        return self._untested[-1]

    def _anchored(self) -> Groups:
        if self._groups is None or self._groups.anchor is not self._moments[0]:
            self._groups = self._fresh_groups(self._moments[0])
        return self._groups

    def _adds_groups(self) -> bool:
        """After a piece has failed: whether its groups miss even their own cloud, and can be more."""
        while self._untested:
            fresh = self._untested.pop()
            misfit = self._misfit(fresh.piece([fresh.anchor], fresh.anchor.t), [fresh.anchor])
            if misfit > FRESH * self.aim and fresh.count < self._most:
                self._count = max(self._count, min(fresh.count * (2 if misfit < self.aim else 4), self._most))
                self._groups = None
                self._untested.clear()
                return True
            self._fresh_misfit = misfit
        return False

    def _riding(self, span: list[ChartedCloud]) -> Attempt:
        """With the groups of the last piece if they still serve. A short piece has knots beyond its end."""
        knots = evenly_picked(span if len(span) >= KNOTS else self._ahead(KNOTS - 1), KNOTS)
        gaps = _tested_gaps(span, knots)
        if self._groups is not None and self._groups.anchor is not span[0]:
            piece = self._groups.piece(knots, span[-1].t)
            if (misfit := self._misfit(piece, map(self._middle, gaps))) <= self.tolerance:
                return Attempt(piece, misfit, len(span) - 1)
        piece = self._anchored().piece(knots, span[-1].t)
        return Attempt(piece, self._misfit(piece, map(self._middle, gaps)), len(span) - 1)

    def _fading(self, span: list[ChartedCloud]) -> Attempt:
        last = self._fresh_groups(span[-1])
        knots = evenly_picked(span, KNOTS)
        piece = faded(self._anchored(), last, knots)
        gaps = [span, *_tested_gaps(span, knots)]  # the two mixtures blur each other most in the middle of the span
        misfit = self._misfit(piece, map(self._middle, gaps))
        if misfit <= self.tolerance:
            self._groups = last
        return Attempt(piece, misfit, len(span) - 1)

    def _attempts(self) -> Iterator[Attempt]:
        """Ever shorter ones. The kind that has lately reached farther comes first, and each is tried at least once."""
        spans = self._spans
        spans[self._riding] = max(spans[self._riding], 1)
        spans[self._fading] = max(spans[self._fading], 2)
        while spans[kind := max(spans, key=spans.__getitem__)] >= 1:
            span = self._ahead(2 ** int(math.log2(spans[kind])))
            steps = len(span) - 1
            if steps >= KNOTS and _centre_strays(span, self.tolerance):
                spans[kind] = steps / 2
                continue
            yield (attempt := kind(span))
            if self._adds_groups():
                continue
            self._haste = PATIENCE
            spans[kind] = steps / 2 if steps > 2 or kind == self._riding else 0
            # A piece that is right at its knots and wrong between them needs more knots, not a shorter span.
            between = (
                kind == self._riding and steps < KNOTS and self._misfit(attempt.piece, span[-1:]) <= self.tolerance
            )
            if between and self._shorten_steps():
                spans[kind] = KNOTS - 1

    def next_piece(self) -> Attempt | None:
        """The first that is good enough, or else the best."""
        if len(self._ahead(1)) < 2:
            return None
        failed: list[tuple[Attempt, Schedule]] = []
        for attempt in self._attempts():
            if attempt.misfit <= self.tolerance:
                break
            failed.append((attempt, self._schedule))
        else:
            if self._shorten_steps():
                return self.next_piece()
            attempt = min(
                (each for each, schedule in failed if schedule is self._schedule), key=lambda each: each.misfit
            )
        kind = max(self._spans, key=self._spans.__getitem__)
        self._spans = {each: min(PATIENCE * length, LONGEST) for each, length in self._spans.items()}
        if attempt.misfit < FRESH * self.tolerance:
            self._spans[kind] = min(self._haste * self._spans[kind], 2 * attempt.steps, LONGEST)
            self._haste = min(self._haste**2, 2)
            self._count = max(self._count / PATIENCE, self._fewest)
        elif kind == self._riding:
            self._groups = None
        del self._moments[: attempt.steps]
        self._untested = [each for each in self._untested if each is self._groups and each.anchor is self._moments[0]]
        return attempt


def ride_the_flow(task: Task) -> Training:
    # A variable without noise that leaves its wall does so too evenly for a polynomial to follow its logarithm.
    absorbing = task.equation.domain.marked(task.equation.domain.absorbing_walls)
    task = replace(task, chart=task.chart.mirrored_in(~task.structure.noisy & ~absorbing))
    pilot = EvolvingPilot(task, PATH_SECONDS, int(PATHS * task.generosity))
    task = pilot.task
    fit = Fit(pilot)
    usual = task.tolerance * (PATHS * task.generosity / pilot.paths) ** 0.5
    fit.aim = usual
    times = pilot.schedule.times / pilot.schedule.times[-1]
    began = task.effort.spent
    pieces: list[Piece] = []
    worst = 0.0
    noise = agreement.chance(pilot.paths, task.equation.dimension)
    while attempt := fit.next_piece():
        piece = attempt.piece.cpu()
        pieces.append(piece)
        worst = max(worst, attempt.misfit)
        done = float(np.interp(float(piece.until), times, np.linspace(0, 1, len(times))))
        left = math.ceil(len(pieces) * (1 - done) / done)
        sampler = task.sampler((), pieces=tuple(pieces))
        if len(pieces) == 1:
            yield Update(sampler, "warm start", left)
        middle = float(piece.knots[0] + piece.until) / 2
        loss, adversary = ResidualMeter(task, middle, float(piece.until) - middle)(sampler)
        paused = task.effort.spent
        yield Update(sampler, "training", left, loss, adversary, math.hypot(worst, noise))
        began += task.effort.spent - paused  # another stage may have had its turn
        foreseen = ((task.effort.spent - began) / (0.1 + 0.9 * done) - pilot.seconds) / task.generosity
        fit.aim = usual * max(1, foreseen / FIT_SECONDS) ** 2
    sampler = replace(sampler, known_until=float(piece.until))
    return Result(sampler, math.hypot(worst, noise), pilot.remarks + (UNFITTED,) * (worst > 2 * usual))
