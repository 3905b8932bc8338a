"""The tuned method for an evolution."""

import math
from collections.abc import Sequence

from fpexplorer.solver.networks.mixture import Mixture
from fpexplorer.solver.networks.tuned_sampler import Node
from fpexplorer.solver.tuned import agreement, fitting, likelihood
from fpexplorer.solver.tuned.evolving_pilot import EvolvingPilot, Keeping
from fpexplorer.solver.tuned.marching import FEWEST_STEPS, March, Stride, first_mixture
from fpexplorer.solver.tuned.pilot import Cloud
from fpexplorer.solver.tuned.reweighting import ResidualMeter
from fpexplorer.solver.tuned.steady import UNSETTLED, suits_newton
from fpexplorer.solver.tuned.task import Task, Training, Update

# Nominal seconds at the default budget:
PATH_SECONDS = {1: 3.0, 2: 6.0}  # by dimension
MANY_PATH_SECONDS = 8.0
MARCH_SECONDS = 7.0
NOISE_SECONDS = 30.0

MOST_PATHS = {1: 32_768, 2: 65_536}
MANY_PATHS = 65_536
USUAL_CLOUDS = Keeping(100)
FAMILY_CLOUDS = Keeping(33)
PLANE_CLOUDS = Keeping(180, change=0.045)  # a thin shape may turn within its frame, and two of them then blend badly
EDGE_AGEING = 3.0  # of the time, in which the noise widens a start's sharp edges by √3
NETWORK_CLOUDS = Keeping(32)  # for the autoregressive network, which tells about ten times apart
FIRST_COMPARED = 0.004  # of t_end: before it, the paths have taken too few steps to be trusted
HEAD_START = 0.45  # of the march's allowance, which its first, short steps may take
SURE_MISFIT = 2e-3  # on a line, a march whose objections add up to less is more likely right than the paths are
SURE_SLACK = 0.015  # by which it may then differ from them, beyond chance
RINGING = {1: 0.004, 2: 0.015}  # the log-likelihood per path by which the fit, which has seen them, may beat the march
LISTENING = 1.5  # the factor by which the time grows between two such tests
SUMMED_MISFIT = 0.05  # the adversary's objections, added over a march, at which its errors may near the bar


def _steps_left(task: Task, stride: Stride) -> int:
    t_end = task.equation.t_end or 0.0
    return min(round((t_end - stride.t) / stride.duration), 4 * FEWEST_STEPS)


class _Loss:
    """The mean squared weak residual over all times: of the steps taken, and of what stands in for the rest."""

    def __init__(self, task: Task) -> None:
        self._task = task
        self._behind = 0.0

    def after(self, stride: Stride, ahead: float) -> float:
        self._behind += stride.residual * self._task.fraction(stride.duration)
        return self._behind + ahead * (1 - self._task.fraction(stride.t))


def from_noise(task: Task, t: float, mixture: Mixture) -> Training:
    """The network starts as the initial law at every time, and the weak form carries it forward."""
    march = March(task, t, mixture)
    nodes = [march.first]
    yield Update(task.sampler(nodes), "pure noise", 2 * FEWEST_STEPS)
    until = task.allowance(NOISE_SECONDS)
    loss = _Loss(task)
    objections = 0.0
    for stride in march:
        nodes.append(stride.node)
        objections += stride.misfit
        yield Update(
            task.sampler(nodes),
            "training",
            _steps_left(task, stride),
            loss.after(stride, stride.frozen),
            stride.adversary,
        )
        if not task.effort.within(until):
            break
    if nodes[-1].time < 1 or objections > SUMMED_MISFIT:
        task.remark(UNSETTLED)
    task.encore = lambda: _unchanged(task, nodes)


def _unchanged(task: Task, nodes: Sequence[Node]) -> Training:
    """A march that has reached t_end has nothing left to learn, so a further step only tests it with fresh waves."""
    sampler = task.sampler(nodes)
    yield Update(sampler, "training on", 0, *ResidualMeter(task)(sampler))


def _may_have_edges(task: Task) -> bool:
    assert task.equation.initial is not None
    return task.equation.initial.kind != "gaussian"


class _CheckedMarch:
    """A march that replaces the fit, for as long as it agrees with the paths and is affordable.

    Waves ring beside a sharp edge, so the fit also stays until the march has stopped ringing.
    """

    def __init__(self, task: Task, fit: fitting.EvolvingFit, clouds: list[Cloud]) -> None:
        self._task = task
        self._fit = fit
        self._waiting = list(clouds)
        self._nodes: list[Node] = []
        self._trusted = 0
        self._objections = 0.0
        self._listened = 0.0  # the time of the last cloud at which it was tested for ringing
        self._calm_since = 0.0  # a fraction of t_end, and infinite while the march rings

    @property
    def used(self) -> list[Node]:
        """The nodes that replace the fit's. One alone covers no time."""
        calm = [node for node in self._nodes if node.time >= self._calm_since]
        return calm if len(calm) > 1 else []

    def covers(self, t: float) -> bool:
        used = self.used
        return bool(used) and self._calm_since <= self._task.fraction(t) <= used[-1].time

    def joined(self) -> list[Node]:
        """The used nodes between the fitted ones, leaving out any of those that all but meet them."""
        fitted = self._fit.nodes
        if not (used := self.used):
            return list(fitted)
        first = used[0].time - (used[1].time - used[0].time) / 2
        last = used[-1].time + (used[-1].time - used[-2].time) / 2
        earlier = [node for node in fitted if node.time < first or node is fitted[0]] if self._calm_since else []
        later = [node for node in fitted if node.time > last or node is fitted[-1]] if used[-1].time < 1 else []
        return [*earlier, *used, *later]

    def _listen_for_ringing(self, cloud: Cloud) -> None:
        """A KS distance misses the light false peaks, and a likelihood does not."""
        task = self._task
        self._listened = cloud.t
        marched, fitted = (agreement.likelihood(task, nodes, cloud) for nodes in (self._nodes, self._fit.nodes))
        if fitted - marched > RINGING[task.equation.dimension]:
            self._calm_since = math.inf
        else:
            self._calm_since = min(self._calm_since, task.fraction(cloud.t))

    def _agrees(self, t: float) -> bool:
        """With every cloud that the march has passed."""
        task = self._task
        while self._waiting and self._waiting[0].t <= t:
            cloud = self._waiting.pop(0)
            if cloud.t > LISTENING * self._listened and _may_have_edges(task):
                self._listen_for_ringing(cloud)
            if task.fraction(cloud.t) <= max(self._nodes[0].time, FIRST_COMPARED):
                continue
            distance = agreement.distance_to(task, task.sampler(self._nodes), cloud)
            sure = task.equation.dimension == 1 and self._objections < SURE_MISFIT
            if distance > agreement.chance(cloud) + (SURE_SLACK if sure else 2 * agreement.PATH_BIAS):
                return False
            if distance < agreement.chance(cloud):
                self._trusted = len(self._nodes)
        return True

    def steps(self, t: float, mixture: Mixture, ahead: float) -> Training:
        task = self._task
        began = task.effort.spent
        allowed = task.allowance(MARCH_SECONDS) - began
        march = March(task, t, mixture)
        self._nodes = [march.first]
        loss = _Loss(task)
        for stride in march:
            self._nodes.append(stride.node)
            self._objections += stride.misfit
            if not self._agrees(stride.t):
                del self._nodes[self._trusted :]
                return
            sampler = task.sampler(self.joined())
            yield Update(sampler, "training", _steps_left(task, stride), loss.after(stride, ahead), stride.adversary)
            if not task.effort.within(began + allowed * min(1, HEAD_START + task.fraction(stride.t) ** 0.5)):
                return


def _keeping(task: Task) -> Keeping:
    """The pilot's waves are too long to see a sharp edge blur, so the age of the cloud stands in for them."""
    if task.grid.names:
        return FAMILY_CLOUDS
    keeping = PLANE_CLOUDS if task.equation.dimension == 2 else USUAL_CLOUDS
    return keeping._replace(ageing=EDGE_AGEING) if _may_have_edges(task) else keeping


def with_paths(task: Task) -> Training:
    """A fit to simulated paths is the start, and stays wherever the weak form cannot do better."""
    n = task.equation.dimension
    if not fitting.suits(task):
        pilot = EvolvingPilot(task, MANY_PATH_SECONDS, min(MANY_PATHS, 2**22 // n), NETWORK_CLOUDS)
        nodes = likelihood.frame_nodes(task, pilot.frames, pilot.clouds)
        yield from likelihood.train_network(task, nodes, pilot.clouds, None)
        return
    seconds = MANY_PATH_SECONDS if task.grid.names else PATH_SECONDS.get(n, MANY_PATH_SECONDS)
    keeping = _keeping(task)
    pilot = EvolvingPilot(task, seconds, MOST_PATHS.get(n, MANY_PATHS), keeping)
    fit = fitting.EvolvingFit(task, pilot.frames, pilot.clouds, keeping.ageing)
    sampler = task.sampler(fit.nodes)
    yield Update(sampler, "warm start", 2 * FEWEST_STEPS)
    meter = ResidualMeter(task)
    march = _CheckedMarch(task, fit, pilot.clouds)
    if suits_newton(task) and (start := first_mixture(task)):
        yield from march.steps(*start, meter(sampler)[0])
    for left in fit.refine([cloud for cloud in pilot.clouds if not march.covers(cloud.t)]):
        sampler = task.sampler(march.joined())
        yield Update(sampler, "training on" if march.used else "training", left, *meter(sampler))
    task.encore = lambda: _unchanged(task, march.joined())
