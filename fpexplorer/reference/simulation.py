"""A reference from many paths that take the reference's own steps, shortened until they obey the weak form."""

from collections import deque
from collections.abc import Iterator
from itertools import chain

import numpy as np
import torch
from torch import Tensor

from fpexplorer.paths import cells, clouds, faults
from fpexplorer.paths.passages import Passages
from fpexplorer.paths.settling import BLOCK
from fpexplorer.paths.starts import first_cloud
from fpexplorer.paths.step_size import GROWTH, Pace
from fpexplorer.paths.stepping import Step, lost_paths
from fpexplorer.paths.timeline import Schedule
from fpexplorer.paths.watchful import WatchfulEnsemble
from fpexplorer.paths.wells import Wells
from fpexplorer.problem import Equation
from fpexplorer.reference.laws import CloudLaw, by_chain, chain_worth, kin_worth
from fpexplorer.reference.reference import JUDGED, LEAST_SURVIVAL, Reference, judged_before
from fpexplorer.reference.residuals import Residuals
from fpexplorer.reference.scheme import SplitStepper
from fpexplorer.reference.survey import SEED, EvolvingSurvey, SteadySurvey
from fpexplorer.work import announce, checkpoint

# Work is counted in the nominal seconds of the solver's steps. The reference's own cost about three times as much.
USUAL_SECONDS = 0.5
MOST_SECONDS = 3.0
PATHS = (32_768, 100_000)  # of an evolution: what is wanted even at a price, and the most
LEAST_PATHS = 1024
BATCH_NUMBERS = 32_768  # which stay in the cache
KEPT_NUMBERS = 2_500_000  # per time
TESTED_STEPS = 4  # one in so many adds to the weak residuals
MOST_HALVINGS = 3
STIFF_STEPS = 120  # that are aimed at: the linearised step can be far longer than the solver's implicit one
MOST_MERGED = 8  # of the solver's steps in one
EARLY_STEPS = 10  # before any time: a variable without noise of its own has its width right to about 1/steps²
EARLY = 0.04  # of t_end, after which the usual steps are as many
LEAST_STIFFNESS = 30.0
PLAIN_STRETCH = 2.0  # the Runge-Kutta flow is accurate over this many of Heun's steps
STEADY_PATHS = 4096
WANTED_WORTH = 40_000
FIRST_LAGS = 1.5  # the first run's length, in times over which paths forget
SNAPSHOTS = 48
WELL_STEPS = 1024  # paths that have not mixed by then may be held in wells
DOUBTFUL_SHARE = 0.012  # the standard error of a well's share that leaves the verdict open
DISOBEYED = "the simulated paths did not obey the weak form, even with shorter steps"


class SplitEnsemble(WatchfulEnsemble):
    """An ensemble that takes the reference's steps, and adds some of them to its `residuals`."""

    residuals: Residuals | None = None

    def choose_step(self) -> None:
        """A linearised step pays only if it is far longer than a plain one."""
        super().choose_step()
        dt, implicit, plain = self.pace
        if implicit and (dt < LEAST_STIFFNESS * plain).all():
            self.pace = Pace(dt.minimum(PLAIN_STRETCH * plain), False, plain)

    def step(self) -> Step:
        checkpoint()
        step = SplitStepper(self.equation, self._spread, self.random, self.pace.implicit)(self.x, 0.0, self._dt)
        if self.residuals is not None and self.steps % TESTED_STEPS == 0:
            self.residuals.add(self.x, step.x, 0.0, float(self._dt))
        self.x = step.x
        self.time = self.time + self._dt
        self._dt = torch.minimum(GROWTH * self._dt, self.pace.dt / self.fineness)
        self.steps += 1
        self.effort.add(self.step_seconds)
        return step


class SplitPassages(Passages):
    stepper_type = SplitStepper
    ensemble_type = SplitEnsemble


def _residuals(equation: Equation) -> Residuals | None:
    """Bumps in one variable cannot test paths that a wall in another removes or pushes aside."""
    return None if equation.absorbs or equation.oblique or equation.domain.needs_paths else Residuals(equation)


def _evolve(
    equation: Equation, x: Tensor, schedule: Schedule, random: torch.Generator, residuals: Residuals | None = None
) -> Iterator[Tensor]:
    """The survivors at the end of each step."""
    for i, (t, dt, stiff) in enumerate(schedule):
        checkpoint()
        if i < 4 or i % 8 == 0:
            spread = clouds.spread_of(x, equation.domain) if i or t else torch.tensor(torch.inf)
        before = x
        x, exits = SplitStepper(equation, spread, random, stiff and t > 0)(x, t, dt)
        if (lost := lost_paths(equation, exits)) is not None:
            x = clouds.refilled(x, lost, random)
        faults.require_finite(equation, x, before, t + dt)
        if residuals is not None and i % TESTED_STEPS == 0:
            residuals.add(before, x, t, dt)
        yield x


def _batch(survey: EvolvingSurvey, schedule: Schedule, count: int, residuals: Residuals | None) -> list[np.ndarray]:
    """Some paths at each of the judged times."""
    equation = survey.equation
    kept = np.isin(schedule.times[1:], np.array(JUDGED) * survey.t_end)
    run = _evolve(equation, first_cloud(equation, 1, count, survey.random), schedule, survey.random, residuals)
    precision = np.float64 if equation.dimension <= 8 else np.float32
    return [x[0].T.numpy().astype(precision) for x, keep in zip(run, kept, strict=True) if keep]


def _merged(survey: EvolvingSurvey) -> Schedule:
    """The survey's steps, with the implicit ones merged unless a forcing or a wall may have asked for them."""
    schedule = survey.schedule
    if survey.equation.mentions_time or survey.equation.absorbs:
        return schedule
    stride = int(np.clip(schedule.implicit.sum() / STIFF_STEPS, 1, MOST_MERGED))
    kept = ~(schedule.implicit & np.roll(schedule.implicit, 1)) | (np.arange(len(schedule.implicit)) % stride == 0)
    kept[:2] = True
    merged = Schedule(schedule.times[np.r_[kept, True]], schedule.implicit[kept])
    return merged.including(np.array(JUDGED) * survey.t_end)


def _with_early_steps(survey: EvolvingSurvey, schedule: Schedule) -> Schedule:
    """Where the noise reaches some variables only through the drift, which takes several steps to get right."""
    equation = survey.equation
    x = first_cloud(equation, 1, clouds.PROBED_PATHS, torch.Generator().manual_seed(SEED))
    noisy = (equation.noise(x).variances().expand_as(x) != 0).any(-1)
    if equation.dimension == 1 or (noisy.all() and equation.width >= equation.dimension):
        return schedule
    first = np.linspace(0, JUDGED[0], EARLY_STEPS + 1)[1:]
    later = np.geomspace(JUDGED[0], EARLY, int(EARLY_STEPS * np.log(EARLY / JUDGED[0])))[1:]
    return schedule.including(np.r_[first, later] * survey.t_end).including(np.array(JUDGED) * survey.t_end)


def _kinship(survey: EvolvingSurvey) -> float:
    """How many survivors are worth one independent draw. Each time that they are renewed, more share an ancestor."""
    if not survey.equation.absorbs:
        return 1.0
    return 2 - max(float(survey.moments[-1].log_survival), np.log(LEAST_SURVIVAL))


def evolving_simulation(survey: EvolvingSurvey) -> Reference:
    announce("simulating reference paths")
    equation = survey.equation
    schedule = _with_early_steps(survey, _merged(survey))
    size = max(BATCH_NUMBERS // max(equation.dimension, 2), LEAST_PATHS)
    while size > LEAST_PATHS and schedule.seconds(equation, size) > MOST_SECONDS:
        size //= 2
    if schedule.seconds(equation, size) * PATHS[1] / size < USUAL_SECONDS / 2:
        schedule = schedule.halved()
    for halvings in range(MOST_HALVINGS + 1):
        residuals = _residuals(equation)
        batches = [_batch(survey, schedule, size, residuals)]
        obeyed = residuals is None or residuals.hold
        if obeyed or halvings == MOST_HALVINGS or schedule.seconds(equation, size) > MOST_SECONDS / 3:
            break
        schedule = schedule.halved()
    per_second = size / schedule.seconds(equation, size)
    count = min(np.clip(USUAL_SECONDS * per_second, *PATHS), MOST_SECONDS * per_second)
    while len(batches) * size < min(count, KEPT_NUMBERS / equation.dimension):
        batches.append(_batch(survey, schedule, size, None))
    kept = {fraction: np.concatenate([batch.pop(0) for batch in batches]) for fraction in JUDGED}
    paths = len(kept[1.0])
    worth = paths / _kinship(survey)

    def law(fraction: float) -> CloudLaw:
        start = judged_before(fraction)
        if fraction <= start * (1 + 1e-9):
            return CloudLaw(kept[start], worth)
        random = torch.Generator().manual_seed(SEED)
        x = torch.from_numpy(kept[start].T).double()[None] if start else first_cloud(equation, 1, paths, random)
        whole = schedule.including(np.array([fraction * survey.t_end]))
        first, last = (int(np.abs(whole.times - share * survey.t_end).argmin()) for share in (start, fraction))
        rest = Schedule(whole.times[first : last + 1], whole.implicit[first:last])
        x = deque(chain([x], _evolve(equation, x, rest, random)), maxlen=1).pop()
        return CloudLaw(x[0].T.numpy(), worth)

    return Reference(
        equation,
        "simulation",
        f"{paths:,} simulated paths",
        law,
        worth=worth,
        doubt="" if obeyed else DISOBEYED,
        absorptions=SplitPassages(equation, SEED) if equation.absorbs else None,
    )


def _worth(ensemble: SplitEnsemble, snapshots: Tensor) -> float:
    return kin_worth(snapshots) if ensemble.generations else chain_worth(snapshots)


def _snapshots(ensemble: SplitEnsemble, lag: int, wanted_worth: float) -> Tensor:
    """Shape (times, dimension, paths). The run is doubled until they have that worth, or the work is spent."""
    _, n, paths = ensemble.x.shape
    count = 2 * int(np.clip(KEPT_NUMBERS / n / paths, 2, SNAPSHOTS / 2))
    until = ensemble.effort.spent + MOST_SECONDS
    steps = min(FIRST_LAGS * lag * ensemble.fineness, MOST_SECONDS / ensemble.step_seconds)
    gap = max(2, int(steps / count))
    ensemble.run(gap * count // 4)
    snapshots = [ensemble.run(gap) for _ in range(count)]
    while _worth(ensemble, torch.cat(snapshots)) < min(wanted_worth, count * paths / 2):
        if not ensemble.effort.within(until - gap * count * ensemble.step_seconds):
            break
        gap *= 2
        snapshots = snapshots[1::2] + [ensemble.run(gap) for _ in range(count // 2)]
    return torch.cat(snapshots)


def _obedient_snapshots(ensemble: SplitEnsemble, lag: int, wanted_worth: float) -> tuple[Tensor, str]:
    """With a doubt, if they do not obey the weak form."""
    for halvings in range(MOST_HALVINGS + 1):
        ensemble.residuals = _residuals(ensemble.equation)
        ensemble.fineness = 2**halvings if ensemble.residuals else 2
        snapshots = _snapshots(ensemble, lag, wanted_worth)
        if ensemble.residuals is None or ensemble.residuals.hold:
            return snapshots, ""
        if not ensemble.effort.within(1.5 * MOST_SECONDS):
            break
    return snapshots, DISOBEYED


def _with_wells(ensemble: SplitEnsemble, wells: Wells) -> Reference:
    """Each well's shape from its own paths, and its share from the rates between the wells."""
    snapshots, doubt = _obedient_snapshots(ensemble, WELL_STEPS // 3, 0)
    announce("measuring the rates between wells")
    shares, error = wells.shares(ensemble, ensemble.effort.spent + 3 * MOST_SECONDS)
    points = torch.from_numpy(by_chain(snapshots))
    homes = wells.of(points.T)
    weights = (shares / homes.bincount(minlength=len(wells)))[homes]
    worth = float(weights.sum() ** 2 / weights.square().sum()) / 4
    picks = cells.systematic_picks(weights, len(points), ensemble.random)
    if error > DOUBTFUL_SHARE:
        doubt = "simulated paths so seldom cross between the wells that their shares are not known well enough"
    law = CloudLaw(points[picks].numpy(), 1 / (1 / worth + 4 * error**2))
    description = "simulated paths, with shares from the rates between the wells"
    return Reference(ensemble.equation, "simulation", description, lambda _: law, worth=worth, bias=error, doubt=doubt)


def steady_simulation(survey: SteadySurvey) -> Reference:
    announce("simulating reference paths")
    equation = survey.equation
    rough = survey.ensemble
    if not rough.settle(WELL_STEPS, MOST_SECONDS / 2) and rough.still and not equation.absorbs:
        wells = Wells.between(rough.x[0], rough.run(WELL_STEPS // 2)[0], equation.domain, survey.random)
    else:
        wells = None
    if wells is None and not rough.settle(np.inf, 2 * MOST_SECONDS):
        rough.require_confined()
    copies = int(np.clip(BATCH_NUMBERS / equation.dimension, rough.x.shape[-1], STEADY_PATHS)) // rough.x.shape[-1]
    ensemble = SplitEnsemble(equation, rough.x.repeat(1, 1, copies), survey.random)
    ensemble.pace = rough.pace
    ensemble.run(BLOCK)
    if wells is not None:
        return _with_wells(ensemble, wells)
    lag = int(rough.lag * max(1, float(rough.pace.dt / ensemble.pace.dt)))
    snapshots, doubt = _obedient_snapshots(ensemble, lag, WANTED_WORTH)
    if not rough.settled.all():
        doubt = "the reference's simulated paths had not forgotten their start when its work was spent"
    law = CloudLaw(by_chain(snapshots), _worth(ensemble, snapshots))
    return Reference(
        equation,
        "simulation",
        f"{len(law.points):,} points on simulated paths",
        lambda _: law,
        worth=law.worth,
        doubt=doubt,
        absorptions=SplitPassages(equation, SEED) if equation.absorbs else None,
    )
