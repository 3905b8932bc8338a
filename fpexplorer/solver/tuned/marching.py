"""An evolution by the weak form: the waves' means are marched through time, and the network follows them.

The steps are Gear's backward differences of order 3, each solved by `Trial.solve`.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from fpexplorer.paths.forcing import abrupt_times
from fpexplorer.solver.networks.frame import Frame
from fpexplorer.solver.networks.mixture import Mixture, widest_allowed
from fpexplorer.solver.networks.polynomials import lagrange_weights
from fpexplorer.solver.networks.tuned_sampler import TimeNode
from fpexplorer.solver.tuned import clustering
from fpexplorer.solver.tuned.components import COMPONENTS, revived
from fpexplorer.solver.tuned.newton import Outcome, State, Trial
from fpexplorer.solver.tuned.task import Task
from fpexplorer.solver.weak.adversary import Adversary
from fpexplorer.solver.weak.coordinates import quantiles
from fpexplorer.solver.weak.quadrature import reached_folds

ORDER = 3
TOLERANCE = {1: 6e-3, 2: 3e-3}  # by dimension: of the long waves' means, between their extrapolation and the step
BLENDING = 0.003  # the KS distance that the sampler may be off by between two steps
MEMORY = {1: 0.6, 2: 0.93}  # the share of the earlier slips that is left after a step; measured against known laws
REFUSED = 4.0  # times the tolerance
GROWTH = 1.4  # of the step; backward differences turn unstable beyond about 1.5
SAFETY = 0.9  # of the step that would just meet the tolerance
FEWEST_STEPS = 14
SHORTEST = 1e-9  # step, as a share of t_end
FIRST_STEP = 0.05  # in the long waves' own time
FLOOR = 1e-3  # see `Trial.solve`: an evolution's tails are always forming
MOMENTUM = 0.9  # of the components' motion that is carried on: the rest dies away, since no wave may be holding it
GUIDED_SHARE = 1e-5  # a lighter component's motion is mostly noise, and is not carried on
ITERATIONS = {1: 4, 2: 2}  # by dimension: on a line they are cheap
POOR_FIT = {1: 2e-5, 2: 3e-4}  # the adversary's squared misfit that calls for components in new places
UNRESOLVED = 0.2  # so does this share of components that are held at their least width
UNRESOLVED_ERROR = 0.06  # times the square of that share, as a KS distance; measured against grids
MOST_COMPONENTS = {1: 48, 2: 56}
STEPS_PER_REFIT = 5  # for the least fault that calls for one. A greater fault waits less
ERROR_PER_MISFIT = {1: 0.2, 2: 0.1}  # by dimension; measured against grids


def _combined(weights: np.ndarray, means: list[Tensor]) -> Tensor:
    return torch.stack([float(weight) * mean for weight, mean in zip(weights, means, strict=True)]).sum(0)


class Solved(NamedTuple):
    """A step, with the `error` of its length in tolerances, and its relative weak `residuals`.

    `slip` is the KS distance by which it misses the waves' demands. Later steps carry that on.
    """

    trial: Trial
    outcome: Outcome
    error: float
    residuals: Tensor
    slip: float

    @property
    def unresolved(self) -> float:
        return self.trial.unresolved(self.outcome.state.mixture)

    @property
    def fault(self) -> float:
        """Above 1, the components need new places: the adversary objects, or the law is too thin for the waves."""
        poor_fit = POOR_FIT[self.outcome.state.mixture.dimension]
        return max(float(self.outcome.misfit.max()) / poor_fit, self.unresolved / UNRESOLVED)


@dataclass(frozen=True, eq=False)
class TimeStep:
    """One step that was kept. `residual` is its mean squared weak residual, and `frozen` that of stopping there."""

    t: float
    duration: float
    node: TimeNode
    residual: float
    frozen: float
    adversary: Adversary


class March:
    """A `hurried` march leaves each step as soon as the adversary's misfit has ceased to matter."""

    def __init__(self, task: Task, t: float, mixture: Mixture, hurried: bool) -> None:
        self._enough = hurried * POOR_FIT[mixture.dimension] / 4
        self._task = task
        self._t_end = task.equation.t_end or 0.0
        trial = Trial(task.equation, task.chart, mixture, t, task.random)
        self._history = [trial.state]
        self._dt = min(FIRST_STEP * float(trial.time_scale.min()), self._t_end / FEWEST_STEPS**3)
        self._jumps = np.append(abrupt_times(task.grid.equation), self._t_end)
        self._frames: list[Frame] = []  # of the states in the history
        self._velocity: Tensor | None = None
        self._misfits = 0.0
        self._slipped = 0.0
        self._worst = 0.0  # the largest so far of the errors that the adversary's misfits do not show
        self._since_refit = 0
        self._components = COMPONENTS[mixture.dimension]
        self._same_components = True  # in the last two states
        self.first = self._node(trial.state)

    @property
    def error(self) -> float:
        """An estimate of the KS distance. The adversary's misfits in the steps add up as independent errors do."""
        return math.hypot(ERROR_PER_MISFIT[self._task.equation.dimension] * self._misfits**0.5, self._worst)

    @property
    def has_grown(self) -> bool:
        return self._components > COMPONENTS[self._task.equation.dimension]

    def _node(self, state: State) -> TimeNode:
        near = self._frames[-1].centre if self._frames else None
        frame = Frame.of_cloud(state.points, self._task.chart, state.masses, near)
        self._frames = [*self._frames[1 - ORDER :], frame]
        return self._task.node(state.t, frame, state.mixture)

    def _blending_error(self, trial: Trial) -> float:
        """Between two steps the sampler blends their shapes. Over two steps that errs four times as much."""
        if len(self._history) < ORDER:
            return 0.0
        chart = self._task.chart
        first, middle, last = (state.t**0.5 for state in self._history)
        weights = np.array([last - middle, first - last, middle - first]) / (last - first)
        shapes = [
            frame.standardised(chart.unwrapped(state.points, frame.centre))
            for state, frame in zip(self._history, self._frames, strict=True)
        ]
        masses = [float(w) * s.masses / s.masses.sum(-1, True) for w, s in zip(weights, self._history, strict=True)]
        values = trial.waves.values(chart.fold(self._frames[1].placed(torch.cat(shapes, -1))), trial.state.t)
        return trial.as_distance((values @ torch.cat(masses, -1)[..., None])[..., 0]) / 4

    def _predicted(self, t: float) -> Mixture:
        """The components go on as they were moving, unless they have just been placed anew."""
        last = self._history[-1]
        if (fresh := revived(last.mixture)) or len(self._history) < 2 or not self._same_components:
            return fresh or last.mixture
        before = self._history[-2]
        shares = last.mixture.shares.minimum(before.mixture.shares)[..., None]
        ahead = MOMENTUM * (t - last.t) / (last.t - before.t) * shares / (shares + GUIDED_SHARE)
        packed = last.mixture.normalised().packed()
        predicted = Mixture.unpacked(
            packed + ahead * (packed - before.mixture.normalised().packed()), last.mixture.dimension
        )
        return predicted.narrowed(widest_allowed(self._task.chart))

    def _follow_motion(self, state: State) -> None:
        """The waves travel with the components, if these mostly move together and no mirror holds the cloud."""
        if not self._same_components:
            return
        last = self._history[-1]
        velocities = (state.mixture.means - last.mixture.means)[..., 0].mT / (state.t - last.t)
        slower, median, faster = quantiles(velocities, state.mixture.shares, [0.25, 0.5, 0.75]).split(1, -1)
        free = self._task.chart.periodic | ~reached_folds(state.mixture, self._task.chart)
        self._velocity = median * (free & (median.abs() > faster - slower))

    def _solve(self, mixture: Mixture, t: float, iterations: int) -> Solved:
        task = self._task
        trial = Trial(task.equation, task.chart, mixture, t, task.random, self._velocity)
        times = [state.t for state in self._history]
        means = [state.means(trial.waves) for state in self._history]
        slope = lagrange_weights([*times, t], t, 1)
        tau = 1 / float(slope[-1])
        target = -tau * _combined(slope[:-1], means)
        outcome = trial.solve(target, tau, iterations, floor=FLOOR, enough=self._enough)
        task.effort.add(trial.seconds)
        masses = outcome.state.masses
        found = trial.values @ masses[..., None]
        surprise = (found - _combined(lagrange_weights(times, t, 0), means))[..., 0] / masses.sum(-1, keepdim=True)
        # The first steps extrapolate from fewer states, and are short instead.
        allowed = TOLERANCE[mixture.dimension] * 5 ** (ORDER - len(times))
        error = trial.as_distance(surprise) / allowed
        missed = (found - target - tau * trial.rates @ masses[..., None])[..., 0] / masses.sum(-1, keepdim=True)
        residuals = trial.residuals(masses, (found - target) / tau)
        return Solved(trial, outcome, error, residuals, trial.as_distance(missed))

    def _afresh(self, state: State, components: int) -> Solved:
        task = self._task
        fresh = clustering.fitted_to_masses(
            state.points, state.masses, task.chart, components, task.random, state.spacing
        )
        fresh = clustering.with_survivor_tails(fresh, task)
        fresh = replace(fresh, log_weights=fresh.log_weights + state.masses.sum(-1, keepdim=True).log())
        return self._solve(fresh, state.t, 2 * ITERATIONS[fresh.dimension])

    def _refitted(self, step: Solved) -> Solved:
        """The same step from freshly placed components if that is better, and from twice as many if that mends it."""
        state = step.outcome.state
        self._since_refit = 0
        best = min(step, self._afresh(state, self._components), key=lambda each: each.fault)
        if best.fault > 1 and self._components < MOST_COMPONENTS[state.mixture.dimension]:
            larger = self._afresh(state, 2 * self._components)
            if larger.fault <= 1:
                self._components *= 2
                best = larger
        self._same_components &= best is step
        return best._replace(error=step.error)

    def _next_time(self) -> float:
        """Steps end on every abrupt change, and never leave a sliver before one."""
        now = self._history[-1].t
        goal = float(self._jumps[self._jumps > now * (1 + 1e-12)][0])
        steps = np.ceil((goal - now) / self._dt - 1e-9)
        return goal if steps <= 1 else now + (goal - now) / steps

    def __iter__(self) -> Iterator[TimeStep]:
        """It ends early if the steps shrink to nothing."""
        task = self._task
        n = task.equation.dimension
        while (now := self._history[-1].t) < self._t_end and self._dt > SHORTEST * self._t_end:
            t = self._next_time()
            step = self._solve(self._predicted(t), t, ITERATIONS[n])
            if not step.error < REFUSED:
                self._dt = (t - now) / 2.5
                continue
            self._since_refit += 1
            self._same_components = revived(self._history[-1].mixture) is None
            if step.fault > 1 and self._since_refit * step.fault**0.5 >= STEPS_PER_REFIT and not task.grid.names:
                step = self._refitted(step)
            trial, outcome, error, residuals, slip = step
            self._follow_motion(outcome.state)
            self._history = [*self._history[1 - ORDER :], outcome.state]
            node = self._node(outcome.state)
            blending = self._blending_error(trial)
            self._slipped = MEMORY[n] * self._slipped + slip
            self._worst = max(self._worst, self._slipped, blending, UNRESOLVED_ERROR * step.unresolved**2)
            growth = float(np.clip(SAFETY / max(error, blending / BLENDING, 1e-9) ** (1 / ORDER), 0.5, GROWTH))
            self._dt = min((t - now) * growth, self._t_end / FEWEST_STEPS)
            frozen = float(trial.residuals(outcome.state.masses).square().mean())
            self._misfits += float(outcome.misfit.max())
            residual = float(residuals.square().mean())
            yield TimeStep(t, t - now, node, residual, frozen, outcome.adversary)
