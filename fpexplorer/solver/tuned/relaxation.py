"""A steady state by the weak form: implicit steps in pseudo-time, which grow without bound."""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from fpexplorer.solver.networks.frame import Frame
from fpexplorer.solver.networks.mixture import Mixture
from fpexplorer.solver.networks.tuned_sampler import TimeNode
from fpexplorer.solver.tuned.clustering import fitted_to_masses, with_survivor_tails
from fpexplorer.solver.tuned.components import COMPONENTS, revived, without_faint_parts
from fpexplorer.solver.tuned.newton import Outcome, Trial
from fpexplorer.solver.tuned.task import Task, Update

FIRST_STEP = 3.0  # in the long waves' own time
FIRST_STEP_FROM_AFAR = 0.05
LONGEST_STEP = {1: 1e7, 2: 1e4}  # by dimension, likewise: beyond it, the mass that the points leave out would matter
FIRST_FLOOR = {1: 1e-3, 2: 0.0}  # see `Trial.solve`; on a line the adversary reaches far into the tails
FLOOR_DECAY = 0.3  # per step. A law with heavy tails keeps it, since they go farther than any mixture reaches
WANTED_MOVE = 0.12  # the share of the mass that one step should move
SETTLED_SHIFT = 0.003  # of the law in one step, as a KS distance, which overlooks the ripples that fresh waves stir
QUICK_GROWTH = 10.0  # of the step, where the law is nearly right
LAGGING_MOVE = {1: 3e-4, 2: 2e-3}  # of the mass, that counts as settled if a lagging coefficient slows the steps
ITERATIONS = {1: 4, 2: 2}  # by dimension: on a line they are cheap
POOR_FIT = 2e-3  # the adversary's squared misfit that is hopeless after one refit. After two, any that is not settled
STEPS_PER_REFIT = 6
SETTLED_MISFIT = {1: 3e-4, 2: 1e-3}  # by dimension. Above it the components get new places
POLISHED_MISFIT = {1: 1e-7, 2: 3e-4}  # above it, the finishing steps are doubled
UNEXPLAINED = 0.01  # of a long wave's variance, that the waves' 𝒜f may leave: see `Trial.unexplained`
MOST_STEPS = 160
UNSETTLED = "From noise, the weak form alone could not settle this problem. Use the default, warm_start=True."


class Relaxation:
    """It carries a mixture in the chart, at every setting of the grid, towards the steady state."""

    def __init__(self, task: Task, mixture: Mixture, from_afar: bool = False) -> None:
        self._task = task
        self.mixture = mixture
        self.node: TimeNode | None = None
        self.fits = False
        self.settled = False
        self.error = 1.0  # half the root of a χ² distance bounds the KS distance
        self._tau: Tensor | None = None
        self._from_afar = from_afar
        self._since_refit = 0

    def _keep(self, outcome: Outcome) -> TimeNode:
        task = self._task
        state = outcome.state
        near = None if self.node is None else self.node.frame.at(task.terms).centre
        self.node = task.node(0.0, Frame.of_cloud(state.points, task.chart, state.masses, near), state.mixture)
        self.mixture = task.mixture_of(self.node)
        return self.node

    def _refitted(self, trial: Trial, outcome: Outcome, tau: Tensor) -> Outcome:
        """The same step from freshly placed components, if that leaves the adversary less.

        They may be thinner than the lattice, since a law that contracts is about to be.
        """
        task = self._task
        state = outcome.state
        components = COMPONENTS[task.equation.dimension]
        mixture = with_survivor_tails(
            fitted_to_masses(state.points, state.masses, task.chart, components, task.random), task
        )
        fresh = Trial(task.equation, task.chart, mixture, 0.0, task.random)
        other = fresh.solve(trial.state.means(fresh.waves), tau, 2 * ITERATIONS[mixture.dimension])
        task.effort.add(fresh.seconds)
        self._since_refit = 0
        return replace(other, moved=outcome.moved) if other.misfit.max() < outcome.misfit.max() else outcome

    def steps(
        self, phase: str, growth: float, finish: int, until: float, longest: float | None = None
    ) -> Iterator[Update]:
        """The step grows by at most `growth` while the law moves. After `finish` steps at its longest, it ends."""
        task = self._task
        n = task.equation.dimension
        longest = longest or LONGEST_STEP[n]
        first = FIRST_STEP_FROM_AFAR if self._from_afar else FIRST_STEP
        left = finish
        for step in range(MOST_STEPS):
            trial = Trial(task.equation, task.chart, revived(self.mixture) or self.mixture, 0.0, task.random)
            time_scale = trial.time_scale
            tau = first * time_scale if self._tau is None else self._tau.minimum(longest * time_scale)
            floor = FIRST_FLOOR[n] * (1 if task.chart.has_tails else FLOOR_DECAY**step)
            # Towards the end the damping rises, so that the last steps average over their waves.
            damping = 1.0 if left > finish / 2 else 10.0
            outcome = trial.solve(trial.values @ trial.state.masses[..., None], tau, ITERATIONS[n], damping, floor)
            task.effort.add(trial.seconds)
            if not (outcome.misfit + outcome.moved + (time_scale / tau).log().flatten()).isfinite().all():
                self.fits = self.settled = False  # and the last good step stays
                return
            self._since_refit += 1
            masses = outcome.state.masses
            loss = float(trial.residuals(masses).square().mean())
            gains = masses / masses.sum(-1, keepdim=True) - trial.state.masses
            shift = trial.as_distance((trial.values @ gains[..., None])[..., 0])
            due = self._since_refit >= STEPS_PER_REFIT and not task.grid.names
            if due and outcome.misfit.max() > SETTLED_MISFIT[n]:
                outcome = self._refitted(trial, outcome, tau)
            misfit = float(outcome.misfit.max())
            still = shift < SETTLED_SHIFT and not trial.lags
            most = QUICK_GROWTH if still and task.settings.warm_start else growth  # a run from noise is for watching
            self._tau = tau * (WANTED_MOVE / outcome.moved).clamp(0.3, most)[:, None, None]
            remaining = float((longest * time_scale / tau).log().max() / torch.tensor(most).log())
            left -= remaining < 1 and shift < 5 * SETTLED_SHIFT
            self.fits = misfit < SETTLED_MISFIT[n] and shift < SETTLED_SHIFT
            self.error = math.hypot(misfit**0.5 / 2, shift)
            polished = self.fits and misfit < POLISHED_MISFIT[n]
            if trial.lags and outcome.moved.max() > LAGGING_MOVE[n]:
                self.fits = False
                left = max(left, 1)
            bearable = (torch.inf, POOR_FIT, SETTLED_MISFIT[n])[min(step // STEPS_PER_REFIT, 2)]
            hopeless = not self._from_afar and misfit > bearable  # paths will do better
            finished = hopeless or left <= (0 if polished else -finish) or not task.effort.within(until)
            # One draw of waves that pins the law down will do, for as long as later ones leave it where it is.
            ending = self.fits and remaining < 1 and (finished or left <= finish / 2)
            self.settled = ending and (self.settled or bool(trial.unexplained().max() < UNEXPLAINED))
            yield Update(
                task.sampler([self._keep(outcome)]), phase, max(left, 0) + round(remaining), loss, outcome.adversary
            )
            if finished:
                return
            if trial.too_coarse and self._from_afar and n > 1:
                self.mixture = without_faint_parts(self.mixture)
