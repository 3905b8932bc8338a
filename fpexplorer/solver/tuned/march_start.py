"""Where a march begins: the start as a mixture, or if the start is a point, the law a moment later."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch

from fpexplorer.paths import clouds
from fpexplorer.problem import Equation
from fpexplorer.solver.networks.chart import Chart
from fpexplorer.solver.networks.frame import Frame
from fpexplorer.solver.networks.mixture import Mixture
from fpexplorer.solver.networks.moments import Linear, Moments
from fpexplorer.solver.networks.tuned_sampler import TimeNode
from fpexplorer.solver.tuned import clustering
from fpexplorer.solver.tuned.components import COMPONENTS, split_gaussian
from fpexplorer.solver.tuned.gaussian import first_moments
from fpexplorer.solver.tuned.task import Task, even_normals

FIRST_TIMES = (3e-3, 1e-3, 3e-4, 1e-4)  # shares of t_end, until one of which a cloud that leaves a point is Gaussian
EDGE = 3.0  # in spreads
NONLINEARITY = 0.01  # in spreads, by which the true paths at the edge may then differ from the linearised ones
CLEAR_OF_WALLS = 8.0  # in spreads
START_POINTS = 2**14
# Shares of the first time, at which that Gaussian is stored too. The sampler extrapolates from them.
EARLIER = (0.25, 0.5)


class Start(NamedTuple):
    """The task to march on, the time and the mixture at which the march begins, and the nodes before it."""

    task: Task
    t: float
    mixture: Mixture
    earlier: Sequence[TimeNode] = ()


def _is_still_gaussian(equation: Equation, chart: Chart, linear: Linear, law: Moments, t: float) -> bool:
    """Whether the linearised equation has served up to the time t, as far as the edge of its cloud can tell."""
    low, high = equation.domain.bounds_at(t)
    if ((law.mean - low).minimum(high - law.mean) < CLEAR_OF_WALLS * law.scale).any():
        return False
    edge = law.mean + EDGE * torch.cat([law.frame.root, -law.frame.root], -1)
    bend = (equation.drift(edge, t) - linear.slopes @ edge - linear.offset).abs() * t / law.scale
    variances = linear.tensor.diagonal(dim1=-2, dim2=-1)[..., None]
    change = (equation.noise(edge, t).variances() - variances).abs() / variances
    stretch = (chart.derivatives(edge)[0] / chart.derivatives(law.mean)[0] - 1).abs()
    return bool((bend + change.nan_to_num(0) / EDGE**2 + stretch < NONLINEARITY).all())


def linearised(task: Task, start: Moments, share: float) -> tuple[float, Moments, Linear]:
    """A time of at most this share of t_end, the law that the linearised equation gives by then, and that equation."""
    equation = task.equation.among(start.mean, 0.0)
    t = share * (equation.t_end or 0)
    linear = Linear.near(equation, start.mean, 1e-6 * start.mean.abs() + start.scale + 1e-9, t / 2)
    t = min(t, NONLINEARITY / (linear.rate or 1e-300))
    return t, linear.over(t)(start), linear


def _time_of_first_shape(task: Task, start: Moments) -> tuple[float, Moments, Linear | None]:
    """A start with no spread in some variable is first followed for a moment by the linearised equation.

    That equation is returned too, if it has served well.
    """
    if start.frame.alive.all():
        return 0.0, start, None
    equation = task.equation.among(start.mean, 0.0)
    for share in FIRST_TIMES:
        t, law, linear = linearised(task, start, share)
        if _is_still_gaussian(equation, task.chart, linear, law, t):
            return t, law, linear
    return t, law, None


def _charted(task: Task, law: Moments, t: float) -> Frame:
    """For a Gaussian that is so narrow that the chart is straight across it."""
    chart = task.chart.at(task.equation.domain, t)
    return Frame(chart(law.mean), chart.derivatives(law.mean)[0] * law.frame.root)


def find_start(task: Task) -> Start | None:
    """None if the law has no density, or if most paths are absorbed before the march could begin."""
    equation = task.equation
    n = equation.dimension
    assert equation.initial is not None
    initial = first_moments(task)
    t, law, linear = _time_of_first_shape(task, initial)
    if not (law.frame.alive.all() and law.covariance.isfinite().all()):
        return None
    chart = task.chart.at(equation.domain, t)
    low, high = equation.domain.bounds_at(t)
    room = torch.where(chart.periodic, chart.period / 2, (law.mean - low).minimum(high - law.mean)) / law.scale
    slope, curvature = chart.derivatives(law.mean)
    straight = (curvature.abs() * law.scale < 0.02 * slope).all()
    if (equation.initial.kind == "gaussian" or t > 0) and (room > CLEAR_OF_WALLS).all() and straight:
        frames = {s * t: _charted(task, linear.over(s * t)(initial), s * t) for s in EARLIER} if linear else {}
        earlier = [
            TimeNode(task.fraction(time), task.frame_table(frame), None, False) for time, frame in frames.items()
        ]
        shape = split_gaussian(COMPONENTS[n], n)
        shape = replace(shape, log_weights=shape.log_weights.expand(len(slope), -1))
        return Start(task, t, shape.placed(_charted(task, law, t)), earlier)
    z = even_normals(n, START_POINTS).expand(len(task.grid), -1, -1)
    x = equation.domain.fold(law.frame.placed(z) if t > 0 else equation.initial.push(z))
    if equation.absorbs:
        lost = ~clouds.surviving(equation, x, t)
        if t > 0 and lost.double().mean() > 0.5:
            return None
        x = clouds.refilled(x, lost, task.random)
    frame = Frame.of_cloud(chart(x), chart)
    points = clustering.Points.of(chart(x), None, frame, chart, task.random)
    shape = clustering.seeded(points, COMPONENTS[n], task.random)
    for _ in range(20):
        shape = clustering.improved(shape, points.part(START_POINTS // min(len(x), 8)))
    return Start(task, t, shape.placed(frame))
