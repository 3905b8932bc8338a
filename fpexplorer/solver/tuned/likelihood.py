"""Training the autoregressive network: the likelihood of the pilot's points, after the weak form has weighted them."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from fpexplorer.paths import clouds
from fpexplorer.solver import layers
from fpexplorer.solver.networks.autoregressive import Autoregressive, Encoded, context_of, encoded, prediction_of
from fpexplorer.solver.networks.frame import Frame, FrameTable
from fpexplorer.solver.networks.orbit import Orbit
from fpexplorer.solver.networks.tuned_sampler import TimeNode
from fpexplorer.solver.run import TrainingError, is_finite
from fpexplorer.solver.tuned import agreement
from fpexplorer.solver.tuned.calibration import calibrated
from fpexplorer.solver.tuned.fitting import UNFITTED, evenly_picked, held_back, misfit_of
from fpexplorer.solver.tuned.reweighting import ResidualMeter
from fpexplorer.solver.tuned.soap import Soap
from fpexplorer.solver.tuned.task import Cloud, Result, Task, Training, Update
from fpexplorer.work import checkpoint

ALL_PARENTS = 12  # in up to this many dimensions, a variable looks at all the earlier ones
NEAR_PARENTS = 6  # beyond, it looks at up to so many just before it
FAR_PARENTS = 4  # and at up to so many others
CHAIN_DECAY = 0.8  # of a tie, with each variable that it passes through
WEAKEST_TIE = 0.15  # of the strongest, for a near parent: a weak tie nearby mostly repeats a nearer one
WIDTHS = (40, 24)  # of the hidden layers, in the two cases
COMPONENTS = 8  # of each variable's mixture
LEAST_BATCH = 96  # examples in an update, at the default budget
MOST_BATCH = (320, 800)  # in the two cases
BATCH_NUMBERS = 12_288  # the batch shrinks in many dimensions, where each update costs more
UPDATES_PER_STEP = 30
SECONDS = 11.0  # nominal, at the default budget
FIRST_STEPS = 8
UPDATE_SECONDS = 5e-3  # for an update's overhead
WEIGHT_SECONDS = 4.5e-10  # and for each weight and example
RATES = (0.015, 0.035)  # in the two cases: the more variables, the less noise in their mean gradient
FARTHEST = 40.0  # spreads: an example that is farther out would rule its whole batch
AVERAGED = 0.2  # of a round: the weights are averaged over its end, which takes out the batches' noise
COOLING = 1.5  # the power with which the rate falls to zero. A slow end leaves less of that noise
WARM_UP = 30  # updates over which the rate rises
DECAY = 0.01  # of the weights, which keeps a network from learning the paths' noise
MOST_RETREATS = 8
CORRECTED_TIMES = 4  # from the first to the last, at which the result is calibrated. More gain too little


def _ties(task: Task, x: Tensor, t: float) -> Tensor:
    """How strongly each two variables act on each other's drift or noise. Every row adds up to 1 or 0."""
    equation = task.at_first_setting().equation
    n = equation.dimension
    points = x[:1, :, :4].permute(2, 1, 0)
    spread = clouds.spread_of(x[:1], equation.domain)
    nudged = equation.domain.fold(points + 0.1 * torch.diag_embed(spread[..., 0]))
    ties = torch.zeros(n, n)
    for change in (
        (equation.drift(nudged, t) - equation.drift(points, t)) / spread,
        (equation.noise(nudged, t).variances() - equation.noise(points, t).variances()) / spread.square(),
    ):
        ties = ties + change.nan_to_num(0, 0, 0).abs().reshape(-1, n, change.shape[-1]).mean(0).float()
    ties = (ties + ties.T).fill_diagonal_(0)
    return ties / ties.sum(1, keepdim=True).clamp(min=1e-30)


def choose_parents(task: Task, x: Tensor, t: float) -> Tensor:
    """For each variable, the earlier ones that it is tied to most, through any chain of others.

    A chain through later variables counts too, so the last sites of a ring see the first, on which it must close.
    Near parents and far ones have columns of their own, so that a column means the same to all networks.
    """
    n = task.equation.dimension
    behind = torch.arange(n)[:, None] - 1 - torch.arange(max(n - 1, 1))
    if n <= ALL_PARENTS:
        return behind.where(behind >= 0, n)
    reach = torch.linalg.inv(torch.eye(n) - CHAIN_DECAY * _ties(task, x, t)).tril(-1)
    strongest = reach.amax(1, keepdim=True)
    behind = behind[:, :NEAR_PARENTS]
    tied = (behind >= 0) & (reach.gather(1, behind.clamp(min=0)) > WEAKEST_TIE * strongest)
    strengths, far = reach.tril(-1 - NEAR_PARENTS).topk(FAR_PARENTS)
    table = torch.cat([behind.where(tied, n), far.where(strengths > 0, n).sort().values], 1)
    used = (table < n).any(0)
    return table[:, used] if used.any() else table[:, :1]


class Examples:
    """All the clouds' points as rows, each with its node's and its setting's context."""

    def __init__(self, task: Task, cloud_list: Sequence[Cloud], nodes: Sequence[TimeNode]) -> None:
        rows = []
        contexts = []
        settings = torch.as_tensor(task.grid.settings)
        shaped = [node for node in nodes if node.shaped]
        for index, (cloud, node) in enumerate(zip(cloud_list, shaped, strict=True)):
            checkpoint()
            frame = node.frame.at(task.terms)
            points = encoded(task.charted(cloud.x, cloud.t), frame, task.chart)
            filler = torch.randn(points.second.shape, generator=task.random) * ~(frame.alive | task.chart.periodic)
            parts = [
                points.first,
                (points.second + filler).clamp(-FARTHEST, FARTHEST),
                points.third,
                prediction_of(points, frame, task.chart),
            ]
            rows.append(torch.stack(parts, 1).permute(0, 3, 1, 2).flatten(0, 1))
            contexts.append(context_of(index / max(len(shaped) - 1, 1), settings))
        self._rows = torch.cat(rows)
        self._contexts = torch.cat(contexts, 1)
        self._each = cloud_list[0].x.shape[-1]

    def batch(self, count: int, random: torch.Generator) -> tuple[Encoded, Tensor, Tensor]:
        """Points, the frame's predictions, and contexts."""
        picks = torch.randint(len(self._rows), (count,), generator=random)
        first, second, third, prediction = self._rows.index_select(0, picks).permute(1, 2, 0).contiguous()
        return Encoded(first, second, third), prediction, self._contexts[:, picks // self._each]


def frame_nodes(task: Task, frames: dict[float, Frame], cloud_list: Sequence[Cloud]) -> list[TimeNode]:
    shaped = {cloud.t for cloud in cloud_list}
    return [
        TimeNode(task.fraction(t), FrameTable.of(frame, task.terms), None, t in shaped) for t, frame in frames.items()
    ]


def _untrained(task: Task, parents: Tensor) -> Autoregressive:
    context_size = len(context_of(0, torch.as_tensor(task.grid.settings)))
    many = len(parents) > ALL_PARENTS
    network = Autoregressive(parents, context_size, WIDTHS[many], COMPONENTS)
    network.reset(task.random)
    return network


def plain(task: Task) -> Autoregressive:
    """A network that gives the frame's own Gaussian, kept within the walls."""
    n = task.equation.dimension
    return layers.frozen_copy(_untrained(task, torch.full((n, 1), n)))


class _Descent:
    """Descent on the examples' likelihood. If it blows up, it goes back and takes a tenth of the rate."""

    def __init__(self, task: Task, network: Autoregressive, examples: Examples) -> None:
        self._task = task
        self._network = network
        self._examples = examples
        many = network.dimension > ALL_PARENTS
        batch = np.clip(BATCH_NUMBERS // network.dimension, LEAST_BATCH, MOST_BATCH[many])
        self._batch = int(batch * max(task.generosity, 1) ** 0.5)
        self._peak = RATES[many] if task.settings.learning_rate is None else task.settings.learning_rate
        self._retreats = 0
        self._first_misfit: Tensor | None = None
        self._optimiser = self._fresh_optimiser()
        self.safe = layers.frozen_copy(network)
        weights = sum(weight.numel() for weight in network.parameters())
        self.step_seconds = UPDATES_PER_STEP * (UPDATE_SECONDS + self._batch * weights * WEIGHT_SECONDS)

    def _fresh_optimiser(self) -> Soap:
        net = self._network
        parts = [[net.first, net.first_bias], [net.second, net.second_bias], [net.last, net.last_bias], [net.shortcut]]
        return Soap(parts, DECAY)

    def _update(self, schedule: float) -> Tensor:
        checkpoint()
        network = self._network
        points, prediction, context = self._examples.batch(self._batch, self._task.random)
        network.zero_grad()
        misfit = -network.log_densities(points, prediction, context, self._task.chart).mean(1).sum()
        misfit.backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), network.dimension**0.5, foreach=True)
        self._optimiser.step(self._peak * schedule * 0.1**self._retreats)
        return misfit.detach()

    def _keep(self, share: float) -> None:
        """The network that is shown moves by this share towards the one that descends."""
        latest = layers.frozen_copy(self._network)
        for weights, earlier in zip(latest.parameters(), self.safe.parameters(), strict=True):
            weights.lerp_(earlier, 1 - share)
        self.safe = latest

    def step(self, index: int, steps: int) -> None:
        """One of a round's steps. Over a round, the rate rises quickly and falls to zero."""
        updates = range(index * UPDATES_PER_STEP, (index + 1) * UPDATES_PER_STEP)
        misfits = [
            self._update(min((k + 1) / WARM_UP, (1 - k / (steps * UPDATES_PER_STEP)) ** COOLING)) for k in updates
        ]
        self._task.effort.add(self.step_seconds)
        self._first_misfit = misfits[0] if self._first_misfit is None else self._first_misfit
        if is_finite(self._network) and misfits[-1] < self._first_misfit + self._network.dimension:
            self._keep(1 / max(index + 1 - int((1 - AVERAGED) * steps), 1))
            return
        self._retreats += 1
        if self._retreats > MOST_RETREATS:
            raise TrainingError("The weights kept blowing up. Lower learning_rate.")
        self._network.load_state_dict(self.safe.state_dict())
        self._optimiser = self._fresh_optimiser()


def train_network(task: Task, nodes: list[TimeNode], cloud_list: Sequence[Cloud]) -> Training:
    """A short round, and a long one if the paths still object."""
    last = cloud_list[-1]
    network = _untrained(task, choose_parents(task, last.x, last.t / 2))
    parts = [held_back(task, cloud) for cloud in cloud_list]
    descent = _Descent(task, network, Examples(task, [seen for seen, _ in parts], nodes))
    meter = ResidualMeter(task)
    affordable = max(FIRST_STEPS, int((task.allowance(SECONDS) - task.effort.spent) / descent.step_seconds))
    picked = evenly_picked(parts, 2 * CORRECTED_TIMES - 1)
    corrected = [seen for seen, _ in evenly_picked(parts, CORRECTED_TIMES)]
    tested = [*picked[1:-1:2], picked[-1]]  # a correction flatters its own time, so the tests lie between those
    noise = agreement.chance(corrected[0].effective_size, task.equation.dimension)
    own_noise = agreement.chance(agreement.SAMPLES * task.generosity, network.dimension) / 2
    first_steps = task.settings.steps or (FIRST_STEPS if len(cloud_list) == 1 and not task.grid.names else affordable)
    orbit = Orbit.of(task.structure.flips, task.structure.like_sites)
    yield Update(task.sampler(nodes, network=descent.safe, orbit=orbit), "warm start", first_steps)
    for steps, phase in ((first_steps, "training"), (affordable - first_steps, "training on")):
        for index in range(steps):
            descent.step(index, steps)
            sampler = task.sampler(nodes, network=descent.safe, orbit=orbit)
            yield Update(sampler, phase, steps - index - 1, *meter(sampler))
        sampler = calibrated(task, sampler, [c.t for c in cloud_list], corrected)
        misfit = max(misfit_of(task, sampler, *part) for part in tested)
        if misfit < math.hypot(task.tolerance, noise, own_noise) or affordable < 2 * first_steps:
            break
    return Result(sampler, math.hypot(misfit, noise), (UNFITTED,) * (misfit > task.tolerance + 2 * noise))
