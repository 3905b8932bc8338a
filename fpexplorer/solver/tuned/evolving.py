"""The stages for an evolution: a march by the weak form, or a fit to paths. `riding` has the usual fit."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fpexplorer.solver.networks.tuned_sampler import TimeNode
from fpexplorer.solver.tuned import far_jumps, fitting, likelihood
from fpexplorer.solver.tuned.evolving_pilot import EvolvingPilot
from fpexplorer.solver.tuned.march_start import Start, find_start
from fpexplorer.solver.tuned.marching import FEWEST_STEPS, March
from fpexplorer.solver.tuned.relaxation import UNSETTLED
from fpexplorer.solver.tuned.task import Cloud, Result, Task, Training, Update

# Nominal seconds at the default budget:
PATH_SECONDS = 10.0
MARCH_SECONDS = {1: 15.0, 2: 2.0}  # by dimension, before paths take over
NOISE_SECONDS = 30.0

FAMILY_PATHS = 600_000  # over all settings, since the polynomials pool them
NETWORK_NUMBERS = 2**22  # paths times variables
NETWORK_PATHS = 65_536
DOUBTFUL = 0.02  # an error from noise that calls for a remark


def _fewest_steps_left(times: list[float]) -> float:
    """Until t_end, if the steps go on from the longest so far, and grow in proportion to the time."""
    return -math.log(times[-1]) / math.log1p(np.diff(times).max() / times[-1])


def _marched(start: Start | None, seconds: float, insists: bool) -> Training:
    """The network starts as the initial law at every time, and the weak form carries it forward.

    Unless it `insists`, the march is given up once it is bound to overrun its allowance, or its error grows too large.
    So it is if it needs more components: on such laws its estimate of the error has proved too low.
    """
    if start is None:
        return None
    task, t, mixture, earlier = start
    march = March(task, t, mixture, hurried=not insists)
    nodes = [*earlier, march.first]
    yield Update(task.sampler(nodes), "pure noise", 4 * FEWEST_STEPS)
    began = task.effort.spent
    behind = 0.0  # the loss is the mean squared residual over all times: of the steps taken, and of stopping there
    for step in march:
        nodes.append(step.node)
        done = task.fraction(step.t)
        behind += step.residual * task.fraction(step.duration)
        left = min(round((1 - done) / task.fraction(step.duration)), 6 * FEWEST_STEPS)
        yield Update(task.sampler(nodes), "training", left, behind + step.frozen * (1 - done), step.adversary)
        foreseen = 0.0
        if not insists and len(nodes) > FEWEST_STEPS:  # the very first steps are short on purpose
            foreseen = _fewest_steps_left([node.time for node in nodes]) * (task.effort.spent - began) / len(nodes)
        late = not task.effort.within(began + seconds * task.generosity - foreseen)
        unsure = march.error > task.tolerance * (1 + done / 2) or march.has_grown
        if late or (unsure and not insists):
            break
    error = march.error if nodes[-1].time == 1 else math.inf
    return Result(task.sampler(nodes), error, (UNSETTLED,) * (error > DOUBTFUL))


def march_from_noise(task: Task) -> Training:
    return (yield from _marched(find_start(task), NOISE_SECONDS, insists=True))


def march_with_jumps(task: Task) -> Training:
    return (yield from _marched(far_jumps.find_start(task), NOISE_SECONDS, insists=True))


def march_while_sure(task: Task) -> Training:
    return (yield from _marched(find_start(task), MARCH_SECONDS[task.equation.dimension], insists=False))


def _fitted(task: Task, most_paths: int, fit: Callable[[Task, list[TimeNode], list[Cloud]], Training]) -> Training:
    """The frames follow the paths, and `fit` gives the shapes within them."""
    pilot = EvolvingPilot(task, PATH_SECONDS, int(most_paths * task.generosity))
    frames, clouds = pilot.frames_and_clouds()
    nodes = likelihood.frame_nodes(pilot.task, frames, clouds)
    result = yield from fit(pilot.task, nodes, clouds)
    assert result is not None
    return Result(replace(result.sampler, known_until=nodes[-1].time), result.error, pilot.remarks + result.remarks)


def fit_family(task: Task) -> Training:
    return _fitted(task, FAMILY_PATHS, fitting.follow_family)


def fit_network(task: Task) -> Training:
    most = FAMILY_PATHS if task.grid.names else min(NETWORK_PATHS, NETWORK_NUMBERS // task.equation.dimension)
    return _fitted(task, most, likelihood.train_network)
