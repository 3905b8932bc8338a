"""The weak form on the longest waves, which settles a Gaussian sampler in any dimension.

As w → 0, the waves' equations become those of the mean and the covariance:

    dm/dt = A m + c        dC/dt = A C + C Aᵀ + a

For a linear drift A x + c with additive noise, that is the whole answer. No path is needed.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from fpexplorer.paths import clouds, faults
from fpexplorer.paths.crowding import feedback_rate
from fpexplorer.paths.forcing import leaps
from fpexplorer.paths.starts import first_cloud
from fpexplorer.paths.timeline import merged
from fpexplorer.solver.networks.chart import Chart
from fpexplorer.solver.networks.frame import Frame, FrameTable
from fpexplorer.solver.networks.moments import SHORT, Linear, Moments, carried
from fpexplorer.solver.networks.tuned_sampler import TimeNode
from fpexplorer.solver.tuned import likelihood
from fpexplorer.solver.tuned.relaxation import UNSETTLED
from fpexplorer.solver.tuned.task import Result, Task, Training, Update, even_normals
from fpexplorer.solver.weak.adversary import Adversary

PROBES = 512  # of the answer, at which the drift must be linear too
CROWD_POINTS = 2048  # and as many opposite ones, over which a Gaussian crowd's means are taken
FOLDING_POINTS = 4096
DOUBLINGS = 42  # of the pseudo-time: beyond that, rounding would decide whether the law settles
STEPS_PER_DOUBLING = 4  # with which a blob's way to the answer can be followed
FOLLOWED_DIMENSIONS = 128  # beyond this one step each will do, since every step costs a factorisation
FORGOTTEN = 1e-18  # the largest entry of the propagator
ROUNDING = 1e-14  # by which a first step may change a conserved quantity
INTERVALS = 32  # of an evolution
ROUGH_STEPS = 4  # in each of them, for a drift that is not linear
MOST_PARTS = 16  # times as many, into which each of those is cut if the means of a crowd act faster still
# Shares of t_end before a pole of the drift there, as a bridge has. The last of these laws stands for the end.
BEFORE_POLE = np.geomspace(1e-2, 1e-7, 11)
SHOWN_WAVES = 8
LONG_WAVE = 0.5  # in inverse spreads
UNFOLLOWED = "The forcing turns too often for the moments to be followed exactly. Shorten t_end."

Step = tuple[float, Moments, Linear, float]  # a time, the law then, its coefficients, and the share that is unsolved


def first_moments(task: Task) -> Moments:
    """The start's, or those of a plain blob."""
    shape = (len(task.grid), task.equation.dimension, 1)
    start = task.equation.initial
    if start is not None and start.kind == "gaussian" and not (task.equation.has_crowd and not task.equation.t_end):
        start = start.to(task.terms)
        return Moments(start.centre.expand(shape), torch.diag_embed(start.width.expand(shape)[..., 0].square()))
    x = first_cloud(task.equation, len(task.grid), 8192, task.random)
    frame = Frame.of_cloud(x, Chart.of(task.equation.domain).straight_in(torch.ones(shape[1:], dtype=torch.bool)))
    return Moments(frame.centre, frame.root @ frame.root.mT)


def _adversary(law: Moments, residuals: Tensor) -> Adversary:
    """Long waves along the first axes: a cosine objects to the variance, and a sine to the mean."""
    mean = law.mean[0, :SHOWN_WAVES].cpu().numpy()
    scale = clouds.positive(law.scale, law.mean)[0, :SHOWN_WAVES].cpu().numpy()
    coefficients = (residuals[0, :SHOWN_WAVES].cpu().numpy() * [-(LONG_WAVE**2) / 2, LONG_WAVE]).T.flatten()

    def phases(points: np.ndarray) -> np.ndarray:
        return LONG_WAVE * (np.asarray(points).T[:SHOWN_WAVES] - mean) / scale

    return Adversary(phases, coefficients)


def _crowd_of(task: Task, law: Moments) -> Tensor:
    """The points over which the means in the coefficients are taken. Without any such mean, two will do."""
    z = even_normals(task.equation.dimension, CROWD_POINTS if task.equation.has_crowd else 1)
    return law.frame.placed(torch.cat([z, -z], 1))


def _best_line(task: Task, law: Moments, t: float) -> Linear:
    """Differences across √3 spreads give a cubic drift the slope that a Gaussian cloud sees on average."""
    equation = task.equation.among(_crowd_of(task, law), t)
    return Linear.near(equation, law.mean, 3**0.5 * law.scale + 1e-6 * law.mean.abs() + 1e-30, t)


def _rough_step(task: Task, law: Moments, t: float, dt: float) -> tuple[Moments, Linear]:
    """With the best line in the middle of the step."""
    linear = _best_line(task, _best_line(task, law, t).over(dt / 2)(law), t + dt / 2)
    return linear.over(dt)(law), linear


def _feedback(task: Task, law: Moments, t: float) -> float:
    return float(feedback_rate(task.equation, _crowd_of(task, law), t).max())


def _relaxing(task: Task, law: Moments, exact: bool) -> Iterator[Step]:
    """Steps in pseudo-time that double, until the start is forgotten or nothing changes any more."""
    linear = Linear.exactly(task.equation, law.mean, 0.0) if exact else _best_line(task, law, 0.0)
    step = linear.over(SHORT / (linear.rate or 1))
    for doubling in range(DOUBLINGS):
        before = law
        for _ in range(STEPS_PER_DOUBLING if task.equation.dimension <= FOLLOWED_DIMENSIONS else 1):
            if exact:
                law = step(law)
            else:
                rate = max(linear.rate, _feedback(task, law, 0.0))
                law, linear = _rough_step(task, law, 0.0, min(2**doubling, 8) * SHORT / (rate or 1))
            yield 0.0, law, linear, 1.0
        if exact and step.matrix.abs().max() < FORGOTTEN:
            yield 0.0, step.added, linear, 1.0
            return
        change = (law.scale - before.scale).abs() + (law.mean - before.mean).abs()
        change = (change / (law.scale + law.mean.abs())).nan_to_num(0).amax((0, 2))
        if change.max() < ROUNDING * 2**doubling:  # what is left of the start is conserved
            return
        step = step.twice() if exact else step
    if exact:
        raise faults.no_steady_state(task.equation.variables[int(change.argmax())], "keeps spreading or drifting away")


def _evolving(task: Task, law: Moments, exact: bool, errors: list[float], steps: int = ROUGH_STEPS) -> Iterator[Step]:
    """Each step's error is added to `errors`. A rough law is only interpolated, so its steps are even in √t."""
    equation = task.equation
    t_end = equation.t_end or 0.0
    shares = np.linspace(0, 1, INTERVALS + 1) if exact else np.linspace(0, 1, steps * INTERVALS + 1) ** 2
    linear = Linear.exactly(equation, law.mean, t_end / 2)
    constant_step = cache(linear.over)
    has_pole = not Linear.exactly(equation, law.mean, t_end).slopes.isfinite().all()
    shares = np.union1d(shares, 1 - BEFORE_POLE) if has_pole else shares
    # Whatever is smoother than a leap, `carried` follows itself.
    for t, later in pairwise(merged(np.unique(leaps(task.grid.equation)), t_end * shares).tolist()):
        if has_pole and later == t_end:
            pass
        elif not exact:
            parts = int(np.clip(np.ceil(steps * (later - t) * _feedback(task, law, t)), 1, steps * MOST_PARTS))
            for begins in np.linspace(t, later, parts, endpoint=False).tolist():
                law, linear = _rough_step(task, law, begins, (later - t) / parts)
        elif equation.mentions_time:
            law, error = carried(equation, law, t, later)
            errors.append(error)
        else:
            law = constant_step(t_end / INTERVALS)(law)
        yield later, law, linear, 1 - later / t_end


def _trained(task: Task, exact: bool, shown: Callable[[TimeNode], TimeNode], **parts: object) -> Training:
    def node_of(t: float, law: Moments) -> TimeNode:
        if not (law.mean.abs().max() < faults.FAR and law.scale.max() < faults.FAR):
            lost = torch.cat([law.mean, law.scale], -1).nan_to_num(torch.inf).abs().amax((0, 2))
            raise faults.runaway(task.equation, task.equation.variables[int(lost.argmax())], t)
        return shown(TimeNode(task.fraction(t), FrameTable.of(law.frame, task.terms)))

    start = first_moments(task)
    nodes = [node_of(0.0, start)]
    yield Update(task.sampler(nodes, **parts), "pure noise", INTERVALS)
    errors = [0.0]
    steps = _relaxing(task, start, exact) if task.equation.t_end is None else _evolving(task, start, exact, errors)
    for count, (t, law, linear, unsolved) in enumerate(steps):
        nodes = [*(nodes if t else []), node_of(t, law)]
        residuals = linear.residuals(law)
        loss = max(unsolved * float(residuals.square().mean()), 1e-16)  # below that it is rounding
        left = max(INTERVALS - count, 1)
        yield Update(task.sampler(nodes, **parts), "training", left, loss, _adversary(law, residuals))
    return Result(task.sampler(nodes, **parts), max(errors), (UNFOLLOWED,) * (max(errors) > task.tolerance))


def _crowd_error(task: Task, frame: Frame) -> float:
    """In spreads: what further steps change in the last frame, or in an evolution what half as many would change."""
    if task.equation.t_end is None:
        *_, (_, other, _, _) = _relaxing(task, Moments(frame.centre, frame.root @ frame.root.mT), False)
    else:
        *_, (_, other, _, _) = _evolving(task, first_moments(task), False, [], ROUGH_STEPS // 2)
    change = ((other.mean - frame.centre).abs() + (other.scale - frame.scale).abs()) / frame.scale
    return float(change.nan_to_num(0).max())


def solve_linear(task: Task) -> Training:
    """It returns nothing if the drift turns out not to be linear where the answer lies.

    A crowd that is linear once its means are given keeps its Gaussian too, which gives those means step by step.
    """
    exact = not task.equation.has_crowd
    task = replace(task, chart=Chart.of(task.equation.model.domain.to(task.terms.device)))
    result = yield from _trained(task, exact, lambda node: node, linear=exact and task.equation.t_end is not None)
    assert result is not None
    z = even_normals(task.equation.dimension, PROBES)
    nodes = result.sampler.nodes[:: -max(1, len(result.sampler.nodes) // 4)]
    frames = [node.to(z.device).frame.at(task.terms) for node in nodes]
    if not task.structure.is_linear_at(torch.cat([frame.placed(z) for frame in frames], -1)):
        return None
    return result if exact else result._replace(error=_crowd_error(task, frames[0]))


def approximate(task: Task) -> Training:
    """All that the weak form alone can do beyond two dimensions: the drift's best line across a Gaussian."""
    z = even_normals(task.equation.dimension, FOLDING_POINTS)

    def folded(node: TimeNode) -> TimeNode:
        """The network keeps samples within the walls, which a bare Gaussian would not."""
        t = node.time * (task.equation.t_end or 0)
        x = task.equation.domain.fold(node.frame.at(task.terms).placed(z))
        x = clouds.refilled(x, ~clouds.surviving(task.equation, x, t), task.random)
        return replace(node, frame=FrameTable.of(Frame.of_cloud(task.charted(x, t), task.chart), task.terms))

    result = yield from _trained(task, False, folded, network=likelihood.plain(task))
    return result and Result(result.sampler, math.inf, (UNSETTLED,))
