"""When and where paths are first absorbed, and the rate of absorption in the long run, from simulated paths."""

from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from fpexplorer.passages.cohort import LEAST_PATHS, Cohort, exit_shares
from fpexplorer.passages.crossings import Crossings
from fpexplorer.passages.law import PassageLaw, Rate
from fpexplorer.passages.spans import spans_of, with_sharp_switches
from fpexplorer.paths import clouds
from fpexplorer.paths.ensemble import Ensemble
from fpexplorer.paths.exits import exits_of, hides_crossings, require_start, resets, sweeping_step, without_reset
from fpexplorer.paths.forcing import abrupt_times
from fpexplorer.paths.settling import BLOCK, SteadyEnsemble
from fpexplorer.paths.splitting import event_rates
from fpexplorer.paths.starts import first_cloud
from fpexplorer.paths.stepping import Scheme, Step, Stepper, lost_paths
from fpexplorer.paths.survivors import MOST_ABSORBED, Survivors, first_step, nearness, opened
from fpexplorer.problem.evaluation.equation import Equation
from fpexplorer.work import announce, found_once

START_NUMBERS = 2**17  # paths times variables: in one dimension, a share is then right to 0.0014
MOST_SECONDS = 12.0
AGE_SHARE = 1 / 16  # the longest step, as a share of the time so far
SHORTEST_SHARE = 1e-4  # and the shortest, which a cloud with no noise would go on shortening
OLDEST = 1e15  # in first steps: paths that are left by then stay
END_STEPS = (200, 4000)  # up to t_end: the least, and the most that a wall may ask for
HIDDEN_FINENESS = 4  # times as many steps, of as many times fewer paths, where a step can hide a crossing
FOLLOWED = 1e-4  # the share of survivors at which the simulation ends
LONG_WAIT = 128  # steps; survivors of which under a quarter leave in so many are handed to the long-time law
SETTLING_PATHS = 2048
COUNTED_PATHS = 8192
RATE_SECONDS = 1.6
PATIENCE = 5  # times as long for what may be slow to forget its start: the survivors, and the weights of split paths
RATE_FINENESS = 2.0  # a rate across a barrier is more sensitive to the step than a law is
RARE = 1e-4  # absorptions per path and step, below which paths are split
PRECISIONS = (0.004, 0.012)  # of a rate that is counted, and of one from split paths
ALIKE = 0.25  # in spreads: settled clouds whose centres are this near are in the same well
BATCHES = 16  # of a long run, which are taken to be independent
STRAGGLING = 1.25  # times the time at which the survivors first seem to be in a safer well: by then all are
STEP_ERRORS = (0.003, 0.015)  # allowed in each for the step. The larger also holds where a step can hide a crossing


class Passages:
    """The `law` of the first passages of an equation that absorbs, and without t_end its `rate`. Each is found once.

    With a `roughness`, the errors of chance are that many times as large, and the work is far less.
    """

    def __init__(self, equation: Equation, seed: int, roughness: int = 1, scheme: type[Scheme] = Stepper) -> None:
        self._scheme = scheme
        self._equation = equation
        self._first = with_sharp_switches(without_reset(equation))
        self._fineness = HIDDEN_FINENESS if hides_crossings(equation) else 1
        self._seed = seed
        self._roughness = roughness
        self._patience = RATE_SECONDS * max(1, PATIENCE / roughness**2)
        numbers = list(exits_of(equation))
        self._exits = len(numbers)
        self._ranks = torch.zeros(2 * equation.dimension + 2, dtype=torch.long)  # of the exits, counted from 1
        self._ranks[numbers] = torch.arange(1, len(numbers) + 1)

    def _source(self, purpose: int) -> torch.Generator:
        """Each result has its own random numbers, so that it does not depend on what was asked before."""
        return torch.Generator().manual_seed(self._seed + purpose)

    def _arrivals(self, step: Step) -> Tensor:
        return self._ranks[step.exits][:, 0]

    def _settled(self, equation: Equation, x: Tensor | None = None) -> Survivors:
        random = self._source(1)
        x = first_cloud(equation, 1, SETTLING_PATHS, random) if x is None else x[..., :SETTLING_PATHS]
        ensemble = Survivors(equation, opened(equation, x, random), random, scheme=self._scheme)
        ensemble.settle(torch.inf, self._patience)
        return ensemble

    def _counted_block(self, ensemble: SteadyEnsemble, crossings: Crossings) -> np.ndarray:
        began = float(ensemble.time)
        hazards = np.zeros(self._exits)
        for _ in range(BLOCK):
            exits = ensemble.advance(*ensemble.next_step())
            lost = lost_paths(ensemble.equation, exits)
            assert exits is not None
            assert lost is not None
            crossings.keep(exits, ensemble.leapt, 1.0, torch.arange(exits.numel()))
            share = min(float(lost.double().mean()), 0.999)  # a hazard is −log(1 − share)
            hazards += exit_shares(ensemble, exits) * (-np.log1p(-share) / share if share else 1)
        return hazards / (float(ensemble.time) - began)

    def _rate_of(self, settled: SteadyEnsemble) -> Rate:
        """Counted if paths are absorbed often enough, and else from a weighted ensemble."""
        announce("measuring the rate of absorption")
        counted_precision, split_precision = (self._roughness * precision for precision in PRECISIONS)
        equation = settled.equation
        x = settled.x.repeat(1, 1, max(1, COUNTED_PATHS // SETTLING_PATHS // self._roughness))
        ensemble = SteadyEnsemble(equation, x, settled.random, scheme=self._scheme)
        ensemble.fineness = RATE_FINENESS * self._fineness
        ensemble.chosen = settled.chosen
        ensemble.run(2 * BLOCK)
        crossings = Crossings(ensemble)
        blocks = [self._counted_block(ensemble, crossings) for _ in range(2)]
        if np.mean(blocks, 0).sum() * float(ensemble.chosen.dt) / ensemble.fineness < RARE:
            progress = nearness(equation, ensemble.x)
            crossings = Crossings(ensemble)

            def witness(exits: Tensor, weights: Tensor) -> None:
                crossings.keep(exits, ensemble.leapt, weights, ensemble.steps // (4 * BLOCK))

            found = event_rates(
                ensemble, progress, self._arrivals, self._exits, self._patience, split_precision, witness
            )
            rates = found.values[0].numpy()
            error = np.hypot(found.errors.norm().item(), STEP_ERRORS[1] * rates.sum())
        else:
            while True:
                blocks += [self._counted_block(ensemble, crossings) for _ in range(BATCHES - len(blocks) % BATCHES)]
                rates = np.mean(blocks, 0)
                error = float(np.reshape(blocks, (BATCHES, -1, self._exits)).mean(1).sum(1).std(ddof=1) / BATCHES**0.5)
                if error < counted_precision * rates.sum() or not ensemble.effort.within(RATE_SECONDS):
                    break
            error = np.hypot(error, STEP_ERRORS[self._fineness > 1] * rates.sum())
        doubt = "" if settled.settled.all() else "the simulated survivors had not yet settled to a long-time law"
        if not rates.any():
            doubt = "no simulated path was absorbed, not even among those that were split towards the exit"
        return Rate(rates, float(error), doubt, crossings.stops)

    @found_once
    def _long_run(self) -> SteadyEnsemble:
        return self._settled(self._equation)

    @found_once
    def rate(self) -> Rate:
        """With `reset`, absorbed paths come back, and this is the firing rate."""
        return self._rate_of(self._long_run)

    def _alike(self, x: Tensor, settled: Tensor) -> bool:
        centre, spread = clouds.centre_and_spread(settled, self._equation.domain)
        other = clouds.centre_and_spread(x[..., :SETTLING_PATHS], self._equation.domain)[0]
        return bool(((other - centre).abs() <= ALIKE * spread).all())

    def _tail_rate(self, survivors: SteadyEnsemble) -> Rate:
        """At which settled survivors leave. That is the `rate`, unless its own paths have settled to another law."""
        comparable = not self._equation.domain.resets and self._long_run.settled.all()
        if comparable and self._alike(self._long_run.x, survivors.x):
            return self.rate
        return self._rate_of(survivors)

    def _just_reset(self) -> Tensor:
        """Where the steady state's paths are put back. If that is rare, the other variables have time to forget it."""
        equation = self._equation
        if equation.dimension == 1:
            return torch.full((1, 1, 1), resets(equation)[0][2], dtype=torch.float64)
        ensemble = self._settled(equation)
        found = []
        for _ in range(16 * BLOCK):
            exits = ensemble.step(*ensemble.next_step())
            assert exits is not None
            for number, variable, value in resets(equation):
                found.append(ensemble.x[..., exits[0, 0] == number].index_fill(1, torch.tensor(variable), value))
        if sum(part.shape[-1] for part in found) < 2 * BLOCK:
            return ensemble.x.index_fill(1, torch.tensor(variable), value)
        return torch.cat(found, -1)

    def _start(self, random: torch.Generator) -> Tensor:
        count = max(START_NUMBERS // self._equation.dimension, LEAST_PATHS) // (self._roughness**2 * self._fineness)
        if self._equation.initial is not None:
            return first_cloud(self._first, 1, count, random)
        require_start(self._equation)
        x = self._just_reset()
        return x[..., torch.randint(x.shape[-1], (count,), generator=random)]

    def _cohort(self, purpose: int) -> Cohort:
        random = self._source(purpose)
        return Cohort(Ensemble(self._first, self._start(random), random, scheme=self._scheme))

    def _goals(self) -> np.ndarray:
        """Times that no step passes. The last is t_end, or infinite."""
        return np.union1d(abrupt_times(self._equation), spans_of(self._equation))

    def _coarser(self, times: list[float], implicit: list[bool], rate: Rate | None) -> list[tuple[float, PassageLaw]]:
        """Other paths, with every second step left out. At first order, the difference is the error of the step."""
        announce("measuring the error of the time step")
        cohort = self._cohort(2)
        goals = {*self._goals(), times[-1]}
        for i, later in enumerate(times[1:]):
            if (i % 2 or later in goals) and cohort.survival:
                cohort.tried(later, implicit[i])
                cohort.keep()
        return [(1.0, cohort.law(rate))]

    @found_once
    def law(self) -> PassageLaw:
        """Paths are followed to t_end, or until nearly all are absorbed, or until they have forgotten their start."""
        announce("simulating passages")
        equation = self._first
        cohort = self._cohort(0)
        times = cohort.times
        t_end = equation.t_end or np.inf
        goals = self._goals()
        first = allowed = first_step(equation, cohort.x, t_end / END_STEPS[0], cohort.paths.random)
        shortest = (equation.t_end or 0) / END_STEPS[1]
        settled = rate = None
        horizon = np.inf  # by which the survivors have forgotten their start
        while (t := times[-1]) < min(t_end, OLDEST * first) and cohort.survival > FOLLOWED:
            if not cohort.paths.effort.within(MOST_SECONDS):
                break
            waiting = len(times) > 2 * LONG_WAIT and cohort.survival > 0.75 * (1 - cohort.absorbed[-LONG_WAIT].sum())
            if waiting and settled is None and equation.t_end is None:
                settled = self._settled(equation, cohort.x)
                horizon = t + float(settled.time) / 2 if settled.settled.all() and not settled.changed_wells else np.inf
            if settled and settled.changed_wells and horizon == np.inf and self._alike(cohort.x, settled.x):
                horizon = STRAGGLING * t
            if settled and t >= horizon:
                rate = self._tail_rate(settled)
                break
            if len(times) < 4 or len(times) % 8 == 0:
                pace = cohort.ready().pace(min(t_end / END_STEPS[0], 4 * allowed), max(shortest, first))
                swept = max(float(sweeping_step(equation, cohort.x, t, pace.plain_dt)), SHORTEST_SHARE * t, first)
            dt = min(float(pace.dt), swept, allowed, max(first, AGE_SHARE * t)) / self._fineness
            later = min(t + dt, float(goals[goals > t][0]))
            share = cohort.tried(later, pace.implicit and t > 0)
            if share > 2 * MOST_ABSORBED and later - t > SHORTEST_SHARE * max(t, first):
                allowed = (later - t) / 3
                continue
            allowed = min(2 * allowed, max((later - t) * MOST_ABSORBED / (share + 1e-9), SHORTEST_SHARE * t))
            cohort.keep()
        return replace(cohort.law(rate), find_rivals=partial(self._coarser, times, cohort.implicit, rate))
