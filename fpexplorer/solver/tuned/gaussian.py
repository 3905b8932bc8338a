"""The weak form on the longest waves, which settles a Gaussian sampler in any dimension.

As w → 0, the waves' equations become those of the mean and the covariance:

    dm/dt = A m + c        dC/dt = A C + C Aᵀ + a

For a linear drift A x + c with additive noise, that is the whole answer. No path is needed.
"""

from dataclasses import replace
from functools import cache

import numpy as np
import torch
from torch import Tensor

from fpexplorer.errors import ProblemError
from fpexplorer.paths import clouds, faults
from fpexplorer.paths.forcing import abrupt_times
from fpexplorer.paths.starts import first_cloud
from fpexplorer.solver.networks.chart import Chart
from fpexplorer.solver.networks.frame import Frame, FrameTable
from fpexplorer.solver.networks.tuned_sampler import Node
from fpexplorer.solver.tuned.moments import SHORT, Linear, Moments, Propagator
from fpexplorer.solver.tuned.task import Task, Training, Update
from fpexplorer.solver.weak.adversary import Adversary

PROBES = 512
FAR = 2.0**20  # where a linear drift's slopes are read, so that the rounding of its constant is lost
TOLERANCE = 1e-9  # of a linear drift, relative to its terms
PROBED_TIMES = (0.013, 0.17, 0.37, 0.61, 0.83, 0.97)  # as shares of t_end
DOUBLINGS = 42  # of the pseudo-time: beyond that, rounding would decide whether the law settles
STEPS_PER_DOUBLING = 4  # with which a blob's way to the answer can be followed
FOLLOWED_DIMENSIONS = 128  # beyond this one step each will do, since every step costs a factorisation
FORGOTTEN = 1e-18  # the largest entry of the propagator
ROUNDING = 1e-14  # by which a first step may change a conserved quantity
COARSEST = 5  # an evolution's steps are t_end over powers of 2, from this exponent
FINEST = 17
BEND = 0.02  # in spreads: how far the middle of a step may lie from the straight line between its ends
HALVING_WEIGHT = 30  # what halving a step changes counts this much more, since it adds up over the steps
MOST_NODES = 6000
SHOWN_WAVES = 8
LONG_WAVE = 0.5  # in inverse spreads


def _exactly(task: Task, t: float) -> Linear:
    origin = torch.zeros(len(task.grid), task.equation.dimension, 1, dtype=torch.float64)
    return Linear.near(task.equation, origin, origin + FAR, t)


def is_linear(task: Task, clouds_of_answer: Tensor | None = None) -> bool:
    """Whether the answer is Gaussian, as far as points of every magnitude, or the given ones, can tell."""
    equation = task.equation
    start = equation.initial
    if equation.model.domain.bounded or equation.absorbs or (start is not None and start.kind != "gaussian"):
        return False
    x = clouds_of_answer
    if x is None:
        z = clouds.gaussian(
            (len(task.grid), equation.dimension, PROBES), torch.Generator(task.terms.device).manual_seed(0)
        )
        x = z * torch.logspace(9, -9, PROBES, dtype=torch.float64)
    timed = equation.t_end is not None and equation.mentions_time
    for t in [(equation.t_end or 0) * share for share in PROBED_TIMES] if timed else [0.0]:
        linear = _exactly(task, t)
        gap = (equation.drift(x, t) - linear.slopes @ x - linear.offset).abs()
        noise = equation.noise(x, t).values
        straight = gap <= TOLERANCE * (
            linear.slopes.abs() @ x.abs() + linear.offset.abs() * (1 + x.abs().sum(1, True) / FAR)
        )
        if not (straight.all() and (noise == noise[..., :1]).all()):
            return False
    return True


def first_moments(task: Task) -> Moments:
    """The start's, or those of a plain blob."""
    shape = (len(task.grid), task.equation.dimension, 1)
    start = task.equation.initial
    if start is not None and start.kind == "gaussian":
        start = start.to(task.terms)
        return Moments(start.centre.expand(shape), torch.diag_embed(start.width.expand(shape)[..., 0].square()))
    x = first_cloud(task.equation, len(task.grid), 8192, task.random)
    frame = Frame.of_cloud(x, Chart.of(task.equation.domain).straight_in(torch.ones(shape[1:], dtype=torch.bool)))
    return Moments(frame.centre, frame.root @ frame.root.mT)


def _adversary(law: Moments, residuals: Tensor) -> Adversary:
    """Long waves along the first axes: a cosine objects to the variance, and a sine to the mean."""
    mean = law.mean[0, :SHOWN_WAVES].cpu().numpy()
    scale = clouds.positive(law.scale, law.mean)[0, :SHOWN_WAVES].cpu().numpy()
    objections = (residuals[0, :SHOWN_WAVES].cpu().numpy() * [-(LONG_WAVE**2) / 2, LONG_WAVE]).T.flatten()

    def phases(points: np.ndarray) -> np.ndarray:
        return LONG_WAVE * (np.asarray(points).T[:SHOWN_WAVES] - mean) / scale

    return Adversary(phases, objections)


class GaussianTraining:
    """A drift that is not `linear` is replaced at each step by its best line across the cloud."""

    def __init__(self, task: Task, linear: bool) -> None:
        self._task = task
        self._linear = linear
        self._constant = linear and not (task.equation.t_end is not None and task.equation.mentions_time)
        self._fixed = _exactly(task, 0.0) if self._constant else None
        self.last = first_moments(task)

    def _coefficients(self, law: Moments, t: float) -> Linear:
        if self._linear:
            return self._fixed or _exactly(self._task, t)
        # Differences across √3 spreads give a cubic drift the slope that a Gaussian cloud sees on average.
        return Linear.near(self._task.equation, law.mean, 3**0.5 * law.scale + 1e-6 * law.mean.abs() + 1e-30, t)

    def _node(self, t: float, law: Moments) -> Node:
        self.last = law
        if not (law.mean.abs().max() < faults.FAR and law.scale.max() < faults.FAR):
            lost = torch.cat([law.mean, law.scale], -1).nan_to_num(torch.inf).abs().amax((0, 2))
            raise faults.runaway(self._task.equation, self._task.equation.variables[int(lost.argmax())], t)
        return Node(self._task.fraction(t), FrameTable.of(law.frame, self._task.terms))

    def _update(self, nodes: list[Node], law: Moments, t: float, left: int, unsolved: float = 1.0) -> Update:
        residuals = self._coefficients(law, t).residuals(law)
        loss = max(unsolved * float(residuals.square().mean()), 1e-16)  # below that it is rounding
        return Update(self._task.sampler(nodes), "training", left, loss, _adversary(law, residuals))

    def _first_update(self, law: Moments) -> Update:
        task = self._task
        return Update(task.sampler([self._node(0.0, law)]), "pure noise", 2**COARSEST)

    def steady(self) -> Training:
        """Steps in pseudo-time that double, until the start is forgotten or nothing changes any more."""
        task = self._task
        law = first_moments(task)
        yield self._first_update(law)
        linear = self._coefficients(law, 0.0)
        step = linear.over(SHORT / (linear.rate or 1))
        for doubling in range(DOUBLINGS):
            before = law
            for _ in range(STEPS_PER_DOUBLING if task.equation.dimension <= FOLLOWED_DIMENSIONS else 1):
                if not self._linear:
                    linear = self._coefficients(law, 0.0)
                    step = linear.over(min(2**doubling, 8) * SHORT / (linear.rate or 1))
                law = step(law)
                yield self._update([self._node(0.0, law)], law, 0.0, STEPS_PER_DOUBLING * max(1, 9 - doubling))
            if self._linear and step.matrix.abs().max() < FORGOTTEN:
                law = step.added
                break
            change = (law.scale - before.scale).abs() + (law.mean - before.mean).abs()
            change = (change / (law.scale + law.mean.abs())).nan_to_num(0).amax((0, 2))
            if change.max() < ROUNDING * 2**doubling:  # what is left of the start is conserved
                break
            step = step.twice()
        else:
            if self._linear:
                name = task.equation.variables[int(change.argmax())]
                raise faults.no_steady_state(name, "keeps spreading or drifting away")
        yield self._update([self._node(0.0, law)], law, 0.0, 0)

    def evolution(self) -> Training:
        """Steps that halve wherever the law's way bends, or a coefficient jumps."""
        task = self._task
        t_end = task.equation.t_end or 0.0
        ticks = 2**FINEST
        jumps = abrupt_times(task.grid.equation) / t_end * ticks
        law = first_moments(task)
        yield self._first_update(law)
        nodes = [self._node(0.0, law)]

        @cache
        def fixed_step(size: int) -> Propagator:
            assert self._fixed is not None
            short = size < 2 or self._fixed.rate * size / ticks * t_end <= SHORT
            if short and size != ticks >> COARSEST:
                return self._fixed.over(size / ticks * t_end)
            return fixed_step(size // 2).twice()

        def advanced(start: Moments, tick: float, size: float) -> Moments:
            if self._fixed and size >= 1:
                return fixed_step(int(size))(start)
            return self._coefficients(start, (tick + size / 2) / ticks * t_end).over(size / ticks * t_end)(start)

        tick = 0
        size = ticks >> COARSEST
        while tick < ticks:
            middle = advanced(law, tick, size / 2)
            end = advanced(middle, tick + size / 2, size / 2)
            bend = _bend(law, middle, end, (tick, size))
            if not self._constant:
                bend = max(bend, HALVING_WEIGHT * _apart(advanced(law, tick, size).frame, end.frame))
            if size > 1 and (bend > BEND or ((jumps > tick + 0.5) & (jumps < tick + size - 0.5)).any()):
                size //= 2
                continue
            law = end
            tick += size
            nodes.append(self._node(tick / ticks * t_end, law))
            if len(nodes) > MOST_NODES * task.settings.budget:
                hint = "Shorten t_end, leave it out to get the steady state, or raise budget."
                raise ProblemError("t_end", f"following every turn to t_end takes more than {len(nodes):,} steps", hint)
            left = (ticks - tick) // max(size, tick // len(nodes))
            yield self._update(nodes, law, (tick - size / 2) / ticks * t_end, left, 1 - tick / ticks)
            if bend < BEND / 4 and tick % (2 * size) == 0 and size < ticks >> COARSEST:
                size *= 2


def _apart(frame: Frame, other: Frame) -> float:
    """How far a frame's centre and root lie from another's, in that one's narrowest widths."""
    floor = torch.diag_embed(1e-3 * clouds.positive(other.scale, 1e6 * other.centre)[..., 0])
    gaps = torch.cat([frame.centre - other.centre, frame.root - other.root], -1)
    return float(torch.linalg.solve_triangular(other.root + floor, gaps, upper=False).abs().nan_to_num(0).max())


def _bend(start: Moments, middle: Moments, end: Moments, span: tuple[int, int]) -> float:
    """Against a line in √t, in which the sampler interpolates, or in t where that fits better."""
    tick, size = span
    in_root = ((tick + size / 2) ** 0.5 - tick**0.5) / ((tick + size) ** 0.5 - tick**0.5)
    centre = start.mean.lerp(end.mean, 0.5 if tick >= 2 * size else in_root)
    return _apart(
        replace(middle.frame, centre=centre, root=start.frame.root.lerp(end.frame.root, in_root)), middle.frame
    )
