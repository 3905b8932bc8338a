"""Paths of an evolution, and a grid of times that is fine enough for them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from fpexplorer.paths import clouds, faults
from fpexplorer.paths.effort import Effort
from fpexplorer.paths.ensemble import Ensemble
from fpexplorer.paths.forcing import abrupt_times
from fpexplorer.paths.starts import first_cloud
from fpexplorer.paths.step_size import GROWTH, step_seconds
from fpexplorer.problem.evaluation.equation import Equation

INTERVALS = 48  # equal in √t, in which a diffusion from a point spreads evenly
EARLY = np.geomspace(1e-5, 1 / 64, 24)  # shares of t_end. Up to the last, each step is a third of the time so far
STEPS_PER_CHOICE = 16
WALL_STEPS = 4000  # the most that a wall may ask for: a cloud that leaves a point on it would ask for ever more
MOVED = 0.006  # spreads, beyond chance, by which halving the steps may move the cloud. In KS that is 0.4 times as much
CLEAN = 0.25  # of that move: a larger one shows that an error has been building up
WAVE_NUMBERS = (1.0, 3.0)  # in inverse spreads, of the waves that measure it
KNOTS = 64  # quantiles, between which a rank is interpolated
DIED_OUT = 1e-100  # a smaller value is 0 but for rounding, which must not rank it
CHANCE = 3.5  # standard errors
FIRST_LOOK = 12  # steps: before that, a cloud that leaves a point has no shape to get right
LOOKS = 24  # times at which that is tested
MOST_HALVINGS = 4
TESTING_NUMBERS = 4096  # in the paths that test the steps. Fewer would cost no less
RETRIED_PIECES = (1, 8, 64)
PREVIEWS = 8  # clouds of the first paths that are kept, to show what coordinates the law will need


@dataclass(frozen=True, eq=False)
class Schedule:
    """The `times` of the steps' ends, beginning with the start, and whether each step is `implicit`."""

    times: np.ndarray
    implicit: np.ndarray

    def including(self, wanted: np.ndarray) -> "Schedule":
        """With these times too, and without those of its own that all but meet one of them."""
        times = merged(self.times, wanted)
        middles = (times[1:] + times[:-1]) / 2
        return Schedule(times, self.implicit[np.searchsorted(self.times[1:-1], middles)])

    def from_time(self, t: float) -> "Schedule":
        """From the step in which `t` lies."""
        first = int(np.searchsorted(self.times, t, "right")) - 1
        return Schedule(self.times[first:], self.implicit[first:])

    def halved(self, steps: int | None = None, first: int = 0) -> "Schedule":
        """With its first `steps` steps, or all, cut in two. Those before the `first` stay whole."""
        return self.including(((self.times[1:] + self.times[:-1]) / 2)[first:steps])

    def seconds(self, equation: Equation, paths: int) -> float:
        """The nominal time that this many paths take."""
        return sum(step_seconds(equation, paths, kind) * int((self.implicit == kind).sum()) for kind in (False, True))

    def __iter__(self) -> Iterator[tuple[float, float, bool]]:
        """Each step's start, length and scheme."""
        return zip(self.times[:-1].tolist(), np.diff(self.times).tolist(), self.implicit.tolist(), strict=True)


class Moment(NamedTuple):
    """The survivors at the time `t`, and the logarithm of their share, with shape (settings,)."""

    t: float
    x: Tensor
    log_survival: Tensor


def merged(times: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Both sets in order, without those of `times` that all but meet a wanted one."""
    if not len(times):
        return np.unique(wanted)
    fenced = np.r_[-np.inf, np.sort(wanted), np.inf]
    after = np.searchsorted(fenced, times)
    apart = np.minimum(fenced[after] - times, times - fenced[after - 1])
    return np.union1d(times[apart > 1e-9 * times], wanted)


def subdivided(edges: np.ndarray, parts: int) -> np.ndarray:
    """With each gap between these times or places cut into equal parts."""
    return np.interp(np.arange(parts * (len(edges) - 1) + 1) / parts, np.arange(len(edges)), edges)


def _advance(ensemble: Ensemble, dt: float, implicit: bool) -> None:
    """A step in which paths leave the numbers is taken again in ever more pieces, before that is believed."""
    before = ensemble.x, ensemble.t, ensemble.log_survival, ensemble.replaced
    for pieces in RETRIED_PIECES:
        ensemble.x, ensemble.t, ensemble.log_survival, ensemble.replaced = before
        for _ in range(pieces):
            ensemble.advance(dt / pieces, implicit)
            if not faults.is_finite(ensemble.x):
                break
        else:
            return
    ensemble.require_finite(before[0])


def evolve(ensemble: Ensemble, schedule: Schedule) -> Iterator[Moment]:
    """The cloud at each of the schedule's times, beginning with the present one."""
    yield Moment(ensemble.t, ensemble.x, ensemble.log_survival)
    for (_, dt, implicit), later in zip(schedule, schedule.times[1:].tolist(), strict=True):
        _advance(ensemble, dt, implicit)
        ensemble.t = later
        yield Moment(later, ensemble.x, ensemble.log_survival)


def _stable_schedule(ensemble: Ensemble, most: int) -> tuple[Schedule, list[Moment]]:
    """With the cloud at a few times, of which the last is t_end unless no path survives until then."""
    equation = ensemble.equation
    assert equation.t_end is not None
    even = (np.arange(1, INTERVALS + 1) / INTERVALS) ** 2
    goals = equation.t_end * np.r_[EARLY[:-1], even[even >= EARLY[-1] * (1 - 1e-9)]]
    shortest = equation.t_end / (4 * most)
    times = [0.0]
    pieces = 0.0
    schemes: list[bool] = []
    previews = [Moment(0.0, ensemble.x, ensemble.log_survival)]
    for goal in merged(abrupt_times(equation), goals):
        while (t := times[-1]) < goal:
            pace = ensemble.pace(goal - t, equation.t_end / WALL_STEPS)
            longest = np.inf if ensemble.is_extinct else max(float(pace.dt.min()), shortest)
            batch = STEPS_PER_CHOICE
            if pace.implicit and not ensemble.is_extinct:
                last = t - times[-2] if schemes else float(pace.plain_dt.min()) / GROWTH
                if longest > GROWTH * last:
                    longest = GROWTH * last
                    batch = 1
            needed = max(1.0, np.ceil((goal - t) / longest * (1 - 1e-9)))
            ahead = t + (goal - t) * np.arange(min(needed, batch) + 1) / needed
            if needed <= batch:
                ahead[-1] = goal
            part = Schedule(ahead, np.full(len(ahead) - 1, pace.implicit))
            times += [moment.t for moment in evolve(ensemble, part)][1:]
            schemes += part.implicit.tolist()
            # A step that is held at the shortest length is taken in pieces, which count too.
            pieces += len(part.implicit) * ensemble.waste * (longest == shortest)
            if len(times) + pieces > most:
                raise faults.too_many_steps(most)
        if goal in goals[:: -len(goals) // PREVIEWS] and not ensemble.is_extinct:
            previews.append(Moment(goal, ensemble.x, ensemble.log_survival))
    return Schedule(np.array(times), np.array(schemes)), previews


def _gap(coarse: Tensor, fine: Tensor) -> float:
    """In spreads, beyond chance. Both are ranked within the fine cloud, so a narrow peak counts as a wide one does."""
    coarse, fine = (values * (values.abs() > DIED_OUT) for values in (coarse, fine))
    knots = fine.sort().values[..., :: 1 + fine.shape[-1] // KNOTS].contiguous()
    has_width = knots[..., -2:-1] - knots[..., 1:2] > clouds.POINT * knots[..., 1:2].abs()
    numbers = torch.tensor(WAVE_NUMBERS).view(-1, 1, 1, 1)

    def phases(values: Tensor) -> Tensor:
        above = torch.searchsorted(knots, values.contiguous()).clamp(1, knots.shape[-1] - 1)
        low, high = knots.gather(-1, above - 1), knots.gather(-1, above)
        ranks = above + ((values - low) / (high - low)).nan_to_num(0).clamp(0, 1)
        return numbers * 12**0.5 * (ranks / knots.shape[-1] - 0.5)

    a, b = phases(coarse), phases(fine)
    gaps = torch.stack([a.sin() - b.sin(), a.cos() - b.cos()]) * has_width / numbers
    excess = gaps.mean(-1).abs() - CHANCE * clouds.deviation(gaps)[..., 0] / gaps.shape[-1] ** 0.5
    return float(excess.max()) if coarse.isfinite().all() else 1.0


def _moved(equation: Equation, coarse: Tensor, fine: Tensor, t: float) -> float:
    """How far the same paths, with a step and with its half, differ in the law of some variable.

    Where the noise varies, a step may err across a thin valley, which shows in the drift.
    """
    domain = equation.domain
    centre = clouds.centre_and_spread(fine, domain)[0]
    gap = _gap(clouds.unwrap(coarse, centre, domain), clouds.unwrap(fine, centre, domain))
    if equation.additive or equation.dimension == 1:
        return gap
    return max(gap, _gap(equation.drift(coarse, t), equation.drift(fine, t)))


def _moves(coarse: Ensemble, fine: Ensemble, schedule: Schedule, until: float) -> dict[int, float]:
    """How far halving the steps moves the cloud at some times before `until`, by the step of the next such time."""
    steps = len(schedule.times) - 1
    looks = np.union1d(
        np.linspace(0, steps, LOOKS + 1).astype(int), np.geomspace(FIRST_LOOK, steps, LOOKS // 3).astype(int)
    )
    looks = looks[looks >= FIRST_LOOK].tolist()
    moves: dict[int, float] = {}
    for i, (t, dt, implicit) in enumerate(schedule):
        if t >= until:
            break
        before = fine.x
        quarters = [fine.increments(dt / 2) for _ in range(2)]
        for halves in quarters:
            fine.step(dt / 2, implicit, halves)
        coarse.step(dt, implicit, torch.stack(quarters).sum(1))
        fine.require_finite(before)
        if i + 1 in looks:
            following = min((look for look in looks if look > i + 1), default=steps)
            moves[following] = max(moves.get(following, 0), _moved(fine.equation, coarse.x, fine.x, t + dt))
    return moves


def plan_steps(
    equation: Equation,
    settings: int,
    random: torch.Generator,
    most: int,
    strictness: float = 1,
    effort: Effort | None = None,
) -> tuple[Schedule, list[Moment]]:
    """Steps from 0 to t_end that are stable, and so short that halving them moves the cloud by MOVED/`strictness`.

    Paths that are absorbed or that jump cannot be compared with their twins, so they keep their own short steps.
    Some clouds of the first paths come with them.
    """
    affordable = TESTING_NUMBERS // (settings * equation.dimension) // 2 * 2
    x = first_cloud(equation, settings, max(affordable, clouds.PROBED_PATHS), random)
    schedule, previews = _stable_schedule(Ensemble(equation, x, random, effort), most)
    x = x[..., : max(affordable, clouds.PROBED_PATHS // 4)] if settings > 1 else x
    until = np.inf
    worst = 0.0
    allowed = MOVED / strictness
    for _ in range(0 if equation.absorbs or equation.jumps else MOST_HALVINGS):
        if 2 * len(schedule.times) > most or not until:
            break
        coarse, fine = (Ensemble(equation, x, random, effort) for _ in range(2))
        moves = _moves(coarse, fine, schedule, until)
        if not (wrong := [steps for steps, move in moves.items() if move > allowed]):
            break
        # Halving divides the error by 2, or by up to 4 if it did so last time. Only a larger one needs another test.
        before, worst = worst, max(moves.values())
        gain = np.clip(before / worst, 2, 4)
        unsure = max((steps for steps, move in moves.items() if move > gain * allowed), default=0)
        # An error that appears all at once spares the steps before it, unless that has failed to halve it.
        earlier = [steps for steps in moves if steps < wrong[0]]
        sudden = len(earlier) > 1 and moves[earlier[-1]] < CLEAN * allowed and not 0 < before < 2 * worst
        first = earlier[-2] if sudden else 0
        until = schedule.times[wrong[-1] if first else unsure]
        schedule = schedule.halved(wrong[-1], first)
    return schedule, previews
