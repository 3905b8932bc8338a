"""The stages for a steady state: relaxing by the weak form, or a fit to paths."""

import math
from dataclasses import replace

import torch

from fpexplorer.paths.starts import first_cloud
from fpexplorer.solver.networks.frame import Frame
from fpexplorer.solver.networks.mixture import Mixture, widest_allowed
from fpexplorer.solver.tuned import agreement, fitting, likelihood
from fpexplorer.solver.tuned.balance import with_balanced_wells
from fpexplorer.solver.tuned.clustering import OVERLAP, with_tails
from fpexplorer.solver.tuned.components import COMPONENTS, split_gaussian
from fpexplorer.solver.tuned.far_jumps import for_steady_flights
from fpexplorer.solver.tuned.newton import Trial, suits_newton
from fpexplorer.solver.tuned.pilot import SteadyPilot, first_picture
from fpexplorer.solver.tuned.relaxation import QUICK_GROWTH, UNSETTLED, Relaxation
from fpexplorer.solver.tuned.reweighting import reweighted
from fpexplorer.solver.tuned.task import Cloud, Result, Task, Training, Update

# Nominal seconds at the default budget:
PATH_SECONDS = 14.0
NETWORK_PATH_SECONDS = 10.0  # before the autoregressive network, whose own training takes longer still
RELAXING_SECONDS = 3.0
NOISE_SECONDS = 10.0

WATCHED_GROWTH = 1.6  # of the step from noise, where the way to the answer is worth seeing
BLOB_POINTS = 8192  # which place the blob to about 1% of its width
LOGARITHMIC_BLOB = 0.3  # its width round a point in a logarithm, where the usual 1 would shift the mean
FINISHING_STEPS = 10
HIDDEN = 0.3  # of a long wave's variance: waves that leave so much unexplained at first will never vouch for the shares
ANCHORED_STEP = 100.0  # in the long waves' own time: too short to shift shares that are known from elsewhere


def _carried(task: Task) -> Mixture | None:
    """The mixture for the earlier parameter values, if Newton's steps can go on from it."""
    previous = task.previous
    if previous is None or previous.nodes[0].mixture is None or previous.invariants is not None:
        return None
    old = previous.chart.tensors()
    same_walls = all(
        torch.equal(old[name], value.cpu()) for name, value in task.chart.tensors().items() if "tail" not in name
    )
    node = previous.nodes[0].to(task.terms.device)
    few = previous.nodes[0].mixture.shape[1] <= 2 * COMPONENTS[task.equation.dimension]
    usable = same_walls and few and not previous.chart.has_tails
    return task.mixture_of(node) if usable and node.frame.at(task.terms).alive.all() else None


def _can_relax(task: Task, cloud: Cloud) -> bool:
    """The law must have a density too."""
    has_density = Frame.of_cloud(task.charted(cloud.x, 0.0), task.chart).alive.all()
    return suits_newton(task) and not task.grid.names and bool(has_density)


def _relaxed(task: Task, relaxation: Relaxation, growth: float, seconds: float) -> Training:
    """If the weak form cannot see the shares of some wells, they may come from detailed balance."""
    yield from relaxation.steps("training", growth, FINISHING_STEPS, task.allowance(seconds))
    known = relaxation.settled
    if not known and relaxation.fits and (balanced := with_balanced_wells(task, relaxation.mixture)) is not None:
        relaxation = Relaxation(task, balanced)
        yield from relaxation.steps("training on", QUICK_GROWTH, FINISHING_STEPS // 3, torch.inf, ANCHORED_STEP)
        known = relaxation.fits
    if relaxation.node is None:
        return None
    return Result(task.sampler([relaxation.node]), relaxation.error if known else math.inf, (UNSETTLED,) * (not known))


def _smoothed(mixture: Mixture, task: Task) -> Mixture:
    """A fit to few paths has ripples too short for any wave to see. Wider components even them out."""
    return replace(mixture, roots=mixture.roots * OVERLAP**0.5).narrowed(widest_allowed(task.chart))


def relax_from_pilot(task: Task) -> Training:
    """A few paths give the start, and the weak form does the rest."""
    carries_on = _carried(task) is not None
    if carries_on and task.previous is not None:
        yield Update(task.sampler(task.previous.nodes), "carrying on", 2 * FINISHING_STEPS)
    if (cloud := first_picture(task)) is None:
        return None
    task = task.fitted_to(cloud)
    if not _can_relax(task, cloud):
        return None
    node = fitting.first_node(task, cloud)
    yield Update(task.sampler([node]), "carrying on" if carries_on else "warm start", 2 * FINISHING_STEPS)
    mixture = with_tails(_smoothed(task.mixture_of(node), task), task)
    if Trial(task.equation, task.chart, mixture, 0.0, task.random).unexplained().max() > HIDDEN:
        return None
    return (yield from _relaxed(task, Relaxation(task, mixture), QUICK_GROWTH, RELAXING_SECONDS))


def _blob(task: Task) -> Mixture:
    """A Gaussian in the chart, where paths would start, as components that are free to part."""
    n = task.equation.dimension
    chart = task.chart
    frame = Frame.of_cloud(chart(first_cloud(task.equation, len(task.grid), BLOB_POINTS, task.random)), chart)
    round_point = torch.where(chart.logarithmic, LOGARITHMIC_BLOB, 1.0)
    scale = frame.scale.where(frame.alive, round_point).minimum((chart.high - chart.low) / 5)
    centre = frame.centre.clamp(-30, 30).where(chart.logarithmic, frame.centre)
    centre = centre.where(chart.periodic, centre.clamp(chart.low + 2 * scale, chart.high - 2 * scale))
    shape = split_gaussian(COMPONENTS[n], n)
    shape = replace(shape, log_weights=shape.log_weights.expand(len(centre), -1))
    return shape.placed(Frame(centre, torch.diag_embed(scale[..., 0]))).narrowed(widest_allowed(chart))


def relax_from_noise(task: Task) -> Training:
    """The weak form alone moves a blob to the answer. A crowd never carries on: its state may have turned unstable."""
    task = for_steady_flights(task)
    carried = None if task.equation.has_crowd else _carried(task)
    mixture = _blob(task) if carried is None else carried
    frame = Frame.of_cloud(mixture.means[..., 0].mT, task.chart, mixture.shares)
    yield Update(task.sampler([task.node(0.0, frame, mixture)]), "pure noise" if carried is None else "carrying on", 40)
    growth = WATCHED_GROWTH if carried is None else QUICK_GROWTH
    return (yield from _relaxed(task, Relaxation(task, mixture, from_afar=True), growth, NOISE_SECONDS))


def _polished(task: Task, fitted: Result, cloud: Cloud) -> Training:
    """Newton's steps from a fit, which smooth it and give it tails. They are kept if they agree with the paths."""
    views = agreement.Projections(task, cloud.x[0], 0.0)
    allowed = (
        max(views.distance(fitted.sampler), agreement.chance(cloud.effective_size, task.equation.dimension))
        + task.tolerance / 2
    )
    node = fitted.sampler.nodes[0].to(task.terms.device)
    relaxation = Relaxation(task, with_tails(task.mixture_of(node), task))
    until = task.allowance(RELAXING_SECONDS)
    for update in relaxation.steps("training on", QUICK_GROWTH, FINISHING_STEPS // 2, until, ANCHORED_STEP):
        if not views.distance(update.sampler) <= allowed:
            return fitted
        yield update
    return fitted._replace(sampler=update.sampler) if relaxation.fits else fitted


def fit_mixture(task: Task) -> Training:
    if not task.effort.spent and (cloud := first_picture(task)):
        first = task.fitted_to(cloud)
        yield Update(first.sampler([fitting.first_node(first, cloud)]), "warm start", fitting.STEPS)
    pilot = SteadyPilot(task)
    cloud = pilot.thorough(PATH_SECONDS)
    task = task.fitted_to(cloud)
    relaxes = _can_relax(task, cloud)
    result = yield from fitting.grow_mixture(task, cloud if relaxes else reweighted(task, cloud))
    assert result is not None
    if relaxes and result.sampler.size < fitting.POLISHED_SIZE:
        result = yield from _polished(task, result, cloud)
    return result and result._replace(remarks=pilot.remarks + result.remarks)


def fit_network(task: Task) -> Training:
    if cloud := first_picture(task):
        first = task.fitted_to(cloud)
        nodes = likelihood.frame_nodes(first, {0.0: Frame.of_cloud(first.charted(cloud.x, 0.0), first.chart)}, [cloud])
        yield Update(first.sampler(nodes, network=likelihood.plain(first)), "warm start", 1)
    pilot = SteadyPilot(task)
    cloud = pilot.thorough(NETWORK_PATH_SECONDS)
    task = task.fitted_to(cloud)
    cloud = reweighted(task, cloud)
    nodes = likelihood.frame_nodes(task, {0.0: Frame.of_cloud(task.charted(cloud.x, 0.0), task.chart)}, [cloud])
    result = yield from likelihood.train_network(task, nodes, [cloud])
    return result and result._replace(remarks=pilot.remarks + result.remarks)
