"""The weak form in any dimension: it corrects the pilot's points, and measures a sampler's residual on its own samples.

The points' weights are tilted by the adversary, 1 − c·𝒜f, until every wave's E[𝒜f] is zero. That is the smallest
change which satisfies the weak form, so it can only bring the cloud nearer to the steady state. It removes much of the
paths' noise and of their time steps' bias.
"""

import numpy as np
import torch
from torch import Tensor

from fpexplorer.paths import cells, clouds
from fpexplorer.solver.networks.frame import Frame
from fpexplorer.solver.networks.tuned_sampler import TunedSampler
from fpexplorer.solver.tuned.agreement import even_samples
from fpexplorer.solver.tuned.task import Cloud, Task
from fpexplorer.solver.weak.adversary import Adversary, Whitener, relative_residuals
from fpexplorer.solver.weak.coordinates import Coordinates, Window
from fpexplorer.solver.weak.waves import PlaneWaves, can_test
from fpexplorer.work import announce, checkpoint

AXIS_NUMBERS = (0.5, 1.4)  # of the waves along each axis, in inverse spreads
OBLIQUE_WAVES = 56
OBLIQUE_NUMBERS = (0.6, 2.5)
MOST_WAVES = 192
WALL_WIDTH = 0.3  # in spreads
TAIL = 1e-3  # the share of the points beyond the waves' reach, on each side
RIDGE = 1e-4
LIGHTEST = 0.05  # a point's weight, where the tilt would make it negative
POINTS_PER_FUNCTION = 60  # with fewer, the tilt would fit the noise
CHUNK = 1024
WINDOWED_CHUNK = 4096  # a window takes hundreds of small operations, whose overhead would rule a smaller one
DECAY_CHUNKS = 2  # from which the survivors' rate of decay is first estimated
RESIDUAL_SAMPLES = 1024
RESIDUAL_WAVES = 48


def waves_for(task: Task, u: Tensor, t: float, most: int = MOST_WAVES) -> PlaneWaves:
    """Along each axis, and in planes of two variables, where most of an equation's coupling shows."""
    equation = task.equation
    n = equation.dimension
    few = u[..., : max(512, 4096 // len(u))]
    frame = Frame.of_cloud(few, task.chart)
    unit = clouds.positive(frame.scale, frame.centre)
    pairs = torch.zeros(OBLIQUE_WAVES, n).scatter_(
        1, torch.rand(OBLIQUE_WAVES, n, generator=task.random).topk(min(n, 2)).indices, 1
    )
    directions = torch.nn.functional.normalize(pairs * clouds.gaussian(pairs.shape, task.random))
    numbers = torch.linspace(*OBLIQUE_NUMBERS, int(np.clip(most - 2 * n, 1, OBLIQUE_WAVES)))
    oblique = directions[: len(numbers)] * numbers[:, None]
    vectors = (
        torch.cat([*(number * torch.eye(n)[:most] for number in AXIS_NUMBERS), oblique])[:most]
        * frame.alive.mT
        / unit.mT
    )
    masses = torch.ones_like(few[:, 0])
    coordinates = Coordinates.for_cloud(equation, task.chart, few, masses, WALL_WIDTH * unit, TAIL)
    x = task.chart.at(equation.domain, t).inverse(few)
    return PlaneWaves.admissible(
        equation, coordinates, vectors, Window(equation, x, masses, t) if equation.absorbs else None
    )


def has_waves(task: Task) -> bool:
    """A conserved sum leaves the chart, and a logarithm that has been bent is too steep at its wall."""
    bent_logarithm = (task.chart.logarithmic & task.chart.tail_scale.isfinite()).any()
    return can_test(task.equation) and task.invariants is None and not bent_logarithm


def _rough_decay(waves: PlaneWaves, u: Tensor, size: Tensor) -> Tensor:
    """The λ in E[𝒜f] = −λ E[f], by least squares. `size` is that of each 𝒜f."""
    values, rates = (part.mean(-1, keepdim=True) / size for part in waves.applied(u, 0.0))
    return -(values * rates).sum(1, keepdim=True) / values.square().sum(1, keepdim=True)


def tilted_masses(task: Task, u: Tensor) -> Tensor | None:
    """Weights for a steady cloud, or None where the weak form gives none. For survivors, 𝒜f + λf stands for 𝒜f."""
    if not (has_waves(task) and task.structure.is_diffusion):
        return None
    announce("correcting the paths by the weak form")
    waves = waves_for(task, u, 0.0, min(MOST_WAVES, u.shape[-1] // (2 * POINTS_PER_FUNCTION)))

    chunk = max(64, (CHUNK if waves.window is None else WINDOWED_CHUNK) // len(u))
    size = waves.applied(u[..., :chunk], 0.0)[1].square().mean(-1, keepdim=True).sqrt().clamp(min=1e-30)
    decay = _rough_decay(waves, u[..., : DECAY_CHUNKS * chunk], size) if task.equation.model.loses_mass else 0
    parts = []
    value_sums = torch.zeros_like(size)
    for part in u.split(chunk, -1):
        checkpoint()
        values, rates = waves.applied(part, 0.0)
        value_sums += values.sum(-1, keepdim=True) / size
        parts.append((rates + decay * values).div_(size).float())
    means = torch.stack([part.sum(-1, keepdim=True).double() for part in parts]).sum(0) / u.shape[-1]
    gram = sum((part @ part.mT).double() for part in parts) / u.shape[-1] - means @ means.mT
    whiten = Whitener.of_gram(gram, RIDGE)
    misfits = means
    if task.equation.model.loses_mass:  # with the change of λ that needs the least tilt
        along = whiten(value_sums)
        change = (along * whiten(means)).sum(1, keepdim=True) / along.square().sum(1, keepdim=True)
        misfits = means - value_sums * change
    coefficients = whiten.combination(misfits)
    tilt = torch.cat([coefficients.mT.float() @ part for part in parts], -1).double() - coefficients.mT @ means
    return (1 - tilt[:, 0]).nan_to_num(1).clamp(LIGHTEST, 1 / LIGHTEST)


def reweighted(task: Task, cloud: Cloud) -> Cloud:
    """A steady cloud with each point as often as its weight says."""
    masses = tilted_masses(task, task.charted(cloud.x, 0.0))
    if masses is None:
        return cloud
    picks = cells.systematic_picks(masses, masses.shape[-1], task.random)
    return cloud._replace(x=cloud.x.take_along_dim(picks[:, None], -1))


class ResidualMeter:
    """The mean squared weak residual of a sampler's own samples, as a share of the size of 𝒜f.

    Its noise sets a floor near 1/RESIDUAL_SAMPLES. An evolution is measured within `reach` of `time`, which are
    shares of t_end.
    """

    def __init__(self, task: Task, time: float = 0.5, reach: float = 0.02) -> None:
        self._task = task
        self._t = (task.equation.t_end or 0) * time
        self._moment = (task.equation.t_end or 0) * reach
        self._waves: PlaneWaves | None = None

    def _samples(self, sampler: TunedSampler, t: float) -> Tensor:
        task = self._task
        x = even_samples(task, sampler, t, count=RESIDUAL_SAMPLES)
        return task.chart.at(task.equation.domain, t)(x.to(task.terms.device)[None])

    def __call__(self, sampler: TunedSampler) -> tuple[float, Adversary]:
        task = self._task
        u = self._samples(sampler, self._t)
        if self._waves is None:
            self._waves = waves_for(task.at_first_setting(), u, self._t, RESIDUAL_WAVES)
        values, rates = self._waves.applied(u, self._t)
        residuals = rates.mean(-1, keepdim=True)
        means = values.mean(-1, keepdim=True)
        if moment := self._moment:
            later, earlier = (
                self._waves.values(self._samples(sampler, t), t) for t in (self._t + moment, self._t - moment)
            )
            residuals = residuals - (later - earlier).mean(-1, keepdim=True) / (2 * moment)
        if task.equation.model.loses_mass:
            residuals = residuals - means * (means * residuals).sum() / means.square().sum()
        relative = relative_residuals(residuals, rates, torch.ones_like(u[:, 0]) / u.shape[-1])
        return float(relative.square().mean()), Adversary.of(self._waves, self._t, relative)
