"""The tuned method for a steady state."""

from dataclasses import replace

import torch

from fpexplorer.paths.starts import first_cloud
from fpexplorer.solver.networks.frame import Frame
from fpexplorer.solver.networks.mixture import Mixture, widest_allowed
from fpexplorer.solver.networks.tuned_sampler import TunedSampler
from fpexplorer.solver.tuned import agreement, fitting, likelihood, newton
from fpexplorer.solver.tuned.balance import with_balanced_wells
from fpexplorer.solver.tuned.clustering import with_tails
from fpexplorer.solver.tuned.components import COMPONENTS, split_gaussian
from fpexplorer.solver.tuned.pilot import Cloud, SteadyPilot, bend_tails, refine_chart
from fpexplorer.solver.tuned.relaxation import Relaxation
from fpexplorer.solver.tuned.reweighting import has_waves, tilted_masses
from fpexplorer.solver.tuned.task import Task, Training, Update

# Nominal seconds at the default budget:
PATH_SECONDS = 11.0
MANY_PATH_SECONDS = 7.0  # before the autoregressive network, whose own training takes as long again
RELAXING_SECONDS = 3.0
NOISE_SECONDS = 10.0

QUICK_GROWTH = 10.0  # of the step, from a start that is nearly right
WATCHED_GROWTH = 1.6  # from noise, where the way to the answer is worth seeing
FINISHING_STEPS = 10
ANCHORED_STEP = 100.0  # in the long waves' own time: too short to shift the shares that the paths have measured

UNSETTLED = "From noise, the weak form alone could not settle this problem. Use the default, warm_start=True."


def suits_newton(task: Task) -> bool:
    """Newton's steps need one or two variables, and a network that is smooth up to every wall.

    A step for each of a family's settings would cost more than the paths do, unless there are none.
    """
    most = 0 if task.grid.names and task.settings.warm_start else newton.MOST_DIMENSIONS
    return task.equation.dimension <= most and task.equation.stop_level is None and has_waves(task)


def _can_relax(task: Task, cloud: Cloud) -> bool:
    """The law must have a density too."""
    if not suits_newton(task):
        return False
    return bool(Frame.of_cloud(task.charted(cloud.x, 0.0), task.chart).alive.all())


def _with_encore(task: Task, relaxation: Relaxation, longest: float | None = None) -> None:
    task.encore = lambda: relaxation.steps("training on", QUICK_GROWTH, FINISHING_STEPS, torch.inf, longest)


def _carried(task: Task, previous: TunedSampler | None) -> Mixture | None:
    """The mixture for the earlier parameter values, if Newton's steps can go on from it."""
    if previous is None or previous.nodes[0].mixture is None or previous.invariants is not None:
        return None
    old = previous.chart.tensors()
    same_walls = all(
        torch.equal(old[name], value.cpu()) for name, value in task.chart.tensors().items() if "tail" not in name
    )
    if not same_walls or task.equation.dimension > newton.MOST_DIMENSIONS or previous.chart.tail_scale.isfinite().any():
        return None
    node = previous.nodes[0].to(task.terms.device)
    return task.mixture_of(node) if node.frame.at(task.terms).alive.all() else None


def _from_glance(task: Task, glance: Cloud, carried: Mixture | None) -> Training:
    """A first picture, and in one or two dimensions the weak form's answer. It leaves an encore if that is settled."""
    refine_chart(task, glance.x)
    bend_tails(task, glance.x)
    phase = "warm start" if carried is None else "carrying on"
    if not fitting.suits(task):
        frame = Frame.of_cloud(task.charted(glance.x, 0.0), task.chart)
        yield Update(
            task.sampler(likelihood.frame_nodes(task, {0.0: frame}, [glance]), likelihood.plain(task)), phase, 1
        )
        return
    node = fitting.first_node(task, glance)
    yield Update(task.sampler([node]), phase, 2 * FINISHING_STEPS)
    if _can_relax(task, glance):
        relaxation = Relaxation(task, with_tails(task.mixture_of(node), task))
        yield from relaxation.steps("training", QUICK_GROWTH, FINISHING_STEPS, task.allowance(RELAXING_SECONDS))
        yield from _concluded(task, relaxation)


def _concluded(task: Task, relaxation: Relaxation) -> Training:
    """Leaves an encore if the weak form has settled the law, if need be with the shares from detailed balance."""
    if relaxation.settled:
        _with_encore(task, relaxation)
    elif relaxation.fits and (balanced := with_balanced_wells(task, relaxation.mixture)) is not None:
        relaxation = Relaxation(task, balanced)
        yield from relaxation.steps("training on", QUICK_GROWTH, FINISHING_STEPS // 3, torch.inf, ANCHORED_STEP)
        if relaxation.fits:
            _with_encore(task, relaxation, ANCHORED_STEP)


def with_paths(task: Task, previous: TunedSampler | None) -> Training:
    """A glance at some paths gives the start. Many are simulated only if the weak form cannot finish the job."""
    pilot = SteadyPilot(task)
    carried = _carried(task, previous)
    if carried is not None and previous is not None:
        yield Update(task.sampler(previous.nodes), "carrying on", 2 * FINISHING_STEPS)
    plain_chart = task.chart
    if glance := pilot.glance():
        yield from _from_glance(task, glance, carried)
    if task.encore:
        return
    task.chart = plain_chart
    uses_mixture = fitting.suits(task)
    cloud = pilot.thorough(PATH_SECONDS if uses_mixture else MANY_PATH_SECONDS)
    refine_chart(task, cloud.x)
    bend_tails(task, cloud.x)
    u = task.charted(cloud.x, 0.0)
    relaxes = _can_relax(task, cloud)
    masses = None if relaxes or cloud.exact else tilted_masses(task, u)
    frame = Frame.of_cloud(u, task.chart, masses)
    if not uses_mixture:
        yield from likelihood.train_network(task, likelihood.frame_nodes(task, {0.0: frame}, [cloud]), [cloud], masses)
        return
    fit = fitting.SteadyFit(task, cloud, task.frame_table(frame), masses)
    yield from fit.steps()
    task.encore = fit.steps
    if relaxes:
        yield from _polished(task, fit, cloud)


def _polished(task: Task, fit: fitting.SteadyFit, cloud: Cloud) -> Training:
    """Newton's steps from the fit, kept only for as long as they agree with the paths."""
    best = task.sampler([fit.node])
    allowed = max(agreement.distance_to(task, best, cloud), agreement.chance(cloud)) + agreement.PATH_BIAS
    relaxation = Relaxation(task, with_tails(task.mixture_of(fit.node), task))
    for update in relaxation.steps(
        "training on", QUICK_GROWTH, FINISHING_STEPS // 2, task.allowance(RELAXING_SECONDS), ANCHORED_STEP
    ):
        if agreement.distance_to(task, update.sampler, cloud) > allowed:
            yield replace(update, sampler=best, left=0, loss=None)
            return
        yield update
    _with_encore(task, relaxation, ANCHORED_STEP)


def _blob(task: Task) -> Mixture:
    """A standard normal law in the chart, or the problem's own start, as components that are free to part."""
    n = task.equation.dimension
    chart = task.chart
    centre = torch.zeros(len(task.grid), n, 1, dtype=torch.float64)
    scale = torch.ones_like(centre)
    if task.equation.initial is not None:
        frame = Frame.of_cloud(chart(first_cloud(task.equation, len(task.grid), 1024, task.random)), chart)
        centre = frame.centre.clamp(-30, 30).where(chart.logarithmic, frame.centre)
        scale = frame.scale.where(frame.alive, scale)
    length = chart.high - chart.low
    scale = scale.minimum(length / 5)
    centre = torch.where(
        length.isfinite(), (chart.low + chart.high) / 2, centre.clamp(chart.low + 2 * scale, chart.high - 2 * scale)
    )
    shape = split_gaussian(COMPONENTS[n], n)
    shape = replace(shape, log_weights=shape.log_weights.expand(len(centre), -1))
    return shape.placed(Frame(centre, torch.diag_embed(scale[..., 0]))).narrowed(widest_allowed(chart))


def from_noise(task: Task, previous: TunedSampler | None) -> Training:
    """The weak form alone moves a blob to the answer."""
    carried = _carried(task, previous)
    mixture = _blob(task) if carried is None else carried
    frame = Frame.of_cloud(mixture.means[..., 0].mT, task.chart, mixture.shares)
    yield Update(task.sampler([task.node(0.0, frame, mixture)]), "pure noise" if carried is None else "carrying on", 40)
    relaxation = Relaxation(task, mixture, from_afar=True)
    growth = WATCHED_GROWTH if carried is None else QUICK_GROWTH
    yield from relaxation.steps("training", growth, FINISHING_STEPS, task.allowance(NOISE_SECONDS))
    yield from _concluded(task, relaxation)
    if not task.encore:
        task.remark(UNSETTLED)
        _with_encore(task, relaxation)
