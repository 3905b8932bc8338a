"""Training the autoregressive network: the likelihood of the pilot's points, after the weak form has weighted them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.optim.adamw import adamw

from fpexplorer.paths import cells, clouds
from fpexplorer.solver import layers
from fpexplorer.solver.networks.autoregressive import Autoregressive, Encoded, context_of, encoded, prediction_of
from fpexplorer.solver.networks.frame import Frame, FrameTable
from fpexplorer.solver.networks.tuned_sampler import Node
from fpexplorer.solver.run import TrainingError, is_finite
from fpexplorer.solver.tuned import agreement
from fpexplorer.solver.tuned.pilot import WANTED_WORTH, Cloud
from fpexplorer.solver.tuned.reweighting import ResidualMeter
from fpexplorer.solver.tuned.task import Task, Training, Update
from fpexplorer.work import checkpoint

ALL_PARENTS = 12  # in up to this many dimensions, a variable looks at all the earlier ones
MOST_PARENTS = 6  # beyond
WIDTHS = (48, 24)  # of the hidden layers, in the two cases
BATCH = 512
BATCH_NUMBERS = 12_288  # the batch shrinks in many dimensions, where each update costs more
LEAST_BATCH = 96
NOISY_SHARE = 0.5  # of the batch, at least, for paths so noisy that a more precise gradient would be wasted
UPDATES_PER_STEP = 25
SECONDS = 8.0
FIRST_STEPS = 28
UPDATE_SECONDS = 1.2e-3  # nominal, for an update's overhead
WEIGHT_SECONDS = 1.5e-10  # and for each weight and example
POOR_FIT = 0.008  # the distance to the paths, beyond chance
MOMENTA = (0.9, 0.99)
RATE = 1e-2
WARM_UP = 50  # updates over which the rate rises
DECAY = 0.03  # of the weights, which keeps a network from learning the paths' noise
MOST_RETREATS = 8


def choose_parents(task: Task, x: Tensor, t: float) -> Tensor:
    """Earlier variables that the drift or the noise ties to each, directly or through a few others."""
    equation = task.at_first_setting().equation
    n = equation.dimension
    earlier = torch.ones(n, n).tril(-1)
    ties = earlier
    if n > ALL_PARENTS:
        points = x[:1, :, :4].permute(2, 1, 0)
        spread = clouds.spread_of(x[:1], equation.domain)
        nudged = equation.domain.fold(points + 0.1 * torch.diag_embed(spread[..., 0]))
        ties = torch.zeros(n, n)
        for change in (
            (equation.drift(nudged, t) - equation.drift(points, t)) / spread,
            (equation.noise(nudged, t).variances() - equation.noise(points, t).variances()) / spread.square(),
        ):
            ties = ties + change.nan_to_num(0, 0, 0).abs().reshape(-1, n, change.shape[-1]).mean(0).float()
        ties = ties + ties.T
        ties = ties / ties.sum(1, keepdim=True).clamp(min=1e-30)
        ties = (ties + ties @ ties / 4 + ties @ ties @ ties / 16) * earlier
    strengths, parents = ties.topk(max(1, n - 1) if n <= ALL_PARENTS else MOST_PARENTS)
    return parents.where(strengths > 0, n)


class Examples:
    """All the clouds' points as rows, each with its node's and its setting's context."""

    def __init__(self, task: Task, cloud_list: Sequence[Cloud], nodes: Sequence[Node], masses: Tensor | None) -> None:
        rows = []
        contexts = []
        settings = torch.as_tensor(task.grid.settings)
        shaped = [node for node in nodes if node.shaped]
        for index, (cloud, node) in enumerate(zip(cloud_list, shaped, strict=True)):
            checkpoint()
            frame = node.frame.at(task.terms)
            points = encoded(task.charted(cloud.x, cloud.t), frame, task.chart)
            filler = torch.randn(points.second.shape, generator=task.random) * ~(frame.alive | task.chart.periodic)
            parts = [points.first, points.second + filler, points.third, prediction_of(points, frame, task.chart)]
            rows.append(torch.stack(parts, 1).permute(0, 3, 1, 2).flatten(0, 1))
            contexts.append(context_of(index / max(len(shaped) - 1, 1), settings))
        self._rows = torch.cat(rows)
        self._contexts = torch.cat(contexts, 1)
        self._each = cloud_list[0].x.shape[-1]
        self._masses = None if masses is None else masses.flatten().float()
        self.worth = sum(cloud.worth * len(cloud.x) for cloud in cloud_list)

    def batch(self, count: int, random: torch.Generator) -> tuple[Encoded, Tensor, Tensor, Tensor]:
        """Points, the frame's predictions, contexts and weights."""
        picks = torch.randint(len(self._rows), (count,), generator=random)
        first, second, third, prediction = self._rows[picks].permute(1, 2, 0).contiguous()
        weights = torch.ones(()) if self._masses is None else self._masses[picks]
        return Encoded(first, second, third), prediction, self._contexts[:, picks // self._each], weights


def frame_nodes(task: Task, frames: dict[float, Frame], cloud_list: Sequence[Cloud]) -> list[Node]:
    shaped = {cloud.t for cloud in cloud_list}
    return [Node(task.fraction(t), FrameTable.of(frame, task.terms), None, t in shaped) for t, frame in frames.items()]


def _untrained(task: Task, parents: Tensor) -> Autoregressive:
    context_size = len(context_of(0, torch.as_tensor(task.grid.settings)))
    network = Autoregressive(parents, context_size, WIDTHS[len(parents) > ALL_PARENTS])
    network.reset(task.random)
    return network


def plain(task: Task) -> Autoregressive:
    """A network that gives the frame's own Gaussian, kept within the walls."""
    n = task.equation.dimension
    return layers.frozen_copy(_untrained(task, torch.full((n, 1), n)))


class _Adam:
    """torch's AdamW by its function. Its class would import the compiler, which takes seconds."""

    def __init__(self, weights: Sequence[Tensor], decay: float) -> None:
        self._weights = list(weights)
        self._decay = decay
        self._means = [torch.zeros_like(weight) for weight in weights]
        self._squares = [torch.zeros_like(weight) for weight in weights]
        self._counts = [weight.new_zeros(()) for weight in weights]

    @torch.no_grad()
    def step(self, rate: float) -> None:
        slopes = [weight.grad for weight in self._weights if weight.grad is not None]
        adamw(
            self._weights,
            slopes,
            self._means,
            self._squares,
            [],
            self._counts,
            fused=True,
            amsgrad=False,
            beta1=MOMENTA[0],
            beta2=MOMENTA[1],
            lr=rate,
            weight_decay=self._decay,
            eps=1e-8,
            maximize=False,
        )


class _Descent:
    """Adam's method on the examples' likelihood. If it blows up, it goes back and takes a tenth of the rate."""

    def __init__(self, task: Task, network: Autoregressive, examples: Examples) -> None:
        self._task = task
        self._network = network
        self._examples = examples
        largest = BATCH * np.clip(examples.worth / WANTED_WORTH, NOISY_SHARE, 1)
        self._batch = int(np.clip(BATCH_NUMBERS // network.dimension, LEAST_BATCH, largest))
        self._peak = RATE if task.settings.learning_rate is None else task.settings.learning_rate
        self._retreats = 0
        self._first_misfit: Tensor | None = None
        self._optimisers = self._fresh_optimisers()
        self.safe = layers.frozen_copy(network)
        weights = sum(weight.numel() for weight in network.parameters())
        self.step_seconds = UPDATES_PER_STEP * (UPDATE_SECONDS + self._batch * weights * WEIGHT_SECONDS)

    def _fresh_optimisers(self) -> list[_Adam]:
        named = list(self._network.named_parameters())
        matrices = [weight for name, weight in named if "bias" not in name]
        biases = [weight for name, weight in named if "bias" in name]
        return [_Adam(matrices, DECAY), _Adam(biases, 0.0)]

    def _update(self, schedule: float) -> Tensor:
        checkpoint()
        network = self._network
        points, prediction, context, weights = self._examples.batch(self._batch, self._task.random)
        network.zero_grad()
        misfit = -(network.log_densities(points, prediction, context, self._task.chart) * weights).mean(1).sum()
        misfit.backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), network.dimension**0.5, foreach=True)
        for optimiser in self._optimisers:
            optimiser.step(self._peak * schedule * 0.1**self._retreats)
        return misfit.detach()

    def step(self, index: int, steps: int) -> None:
        """One of a round's steps. Over a round, the rate rises quickly and falls to zero."""
        updates = range(index * UPDATES_PER_STEP, (index + 1) * UPDATES_PER_STEP)
        misfits = [self._update(min((k + 1) / WARM_UP, 1 - k / (steps * UPDATES_PER_STEP))) for k in updates]
        self._task.effort.add(self.step_seconds)
        self._first_misfit = misfits[0] if self._first_misfit is None else self._first_misfit
        if is_finite(self._network) and misfits[-1] < self._first_misfit + self._network.dimension:
            self.safe = layers.frozen_copy(self._network)
            return
        self._retreats += 1
        if self._retreats > MOST_RETREATS:
            raise TrainingError("The weights kept blowing up. Lower learning_rate.")
        self._network.load_state_dict(self.safe.state_dict())
        self._optimisers = self._fresh_optimisers()


def _weighed(cloud: Cloud, masses: Tensor) -> Cloud:
    """The cloud that the network is to learn, with each point as often as its weight says."""
    picks = cells.systematic_picks(masses, masses.shape[-1], torch.Generator(masses.device).manual_seed(0))
    return replace(cloud, x=cloud.x.take_along_dim(picks[:, None], -1))


def train_network(task: Task, nodes: list[Node], cloud_list: Sequence[Cloud], masses: Tensor | None) -> Training:
    """A short round, and a long one if the network does not yet agree with the paths."""
    last = cloud_list[-1]
    network = _untrained(task, choose_parents(task, last.x, last.t / 2))
    descent = _Descent(task, network, Examples(task, cloud_list, nodes, masses))
    meter = ResidualMeter(task)
    affordable = max(FIRST_STEPS, int((task.allowance(SECONDS) - task.effort.spent) / descent.step_seconds))

    compared = cloud_list[:: -max(1, len(cloud_list) // 3)][:3] if masses is None else [_weighed(last, masses)]

    def round_of(steps: int, phase: str) -> Training:
        for index in range(steps):
            descent.step(index, steps)
            sampler = task.sampler(nodes, descent.safe)
            yield Update(sampler, phase, steps - index - 1, *meter(sampler))

    def excess() -> float:
        sampler = task.sampler(nodes, descent.safe)
        return max(agreement.distance_to(task, sampler, cloud) - agreement.chance(cloud) for cloud in compared)

    task.encore = lambda: round_of(FIRST_STEPS, "training on")
    first_steps = task.settings.steps or (FIRST_STEPS if len(cloud_list) == 1 and not task.grid.names else affordable)
    yield Update(task.sampler(nodes, descent.safe), "warm start", first_steps)
    yield from round_of(first_steps, "training")
    left_over = excess()
    if first_steps < affordable and left_over > agreement.PATH_BIAS:
        yield from round_of(affordable - first_steps // 2, "training on")
        left_over = excess()
    if left_over > POOR_FIT:
        task.remark("The network did not fit the simulated paths within its budget. Raise budget to go on.")
