"""How far a sampler is from simulated paths. This tells a fit where to work, and is no verdict."""

import math
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from fpexplorer.paths import clouds
from fpexplorer.solver.networks.tuned_sampler import TunedSampler
from fpexplorer.solver.parameter_grid import equation_at
from fpexplorer.solver.tuned.quantiles import Quantiles, middles_and_spreads
from fpexplorer.solver.tuned.task import Cloud, Task, even_normals, on_cpu

SOBOL_BLOCK = 8192  # points that are evenly spread by themselves
SAMPLES = 3 * SOBOL_BLOCK  # at the default budget. In few dimensions their own noise is then about 0.002
MOST_NUMBERS = 2**20  # of the paths that are compared
MOST_ROWS = 8  # of each kind of view
FRAMING_PATHS = 1024
BLUR = 0.02  # of a view's spread among unrelated variables. Without it, a law on a curve would fail by a rounding error
SETTINGS = 9  # of a family: its middle and its corners come first
VALUE_SECONDS = 1.2e-8  # nominal, for one view of one point


@lru_cache(maxsize=3)
def _noise(rows: int, count: int) -> tuple[Tensor, Tensor]:
    z = even_normals(rows + 1, count)
    return z[1:], torch.special.ndtr(z[0])


@lru_cache(maxsize=1)
def _blur() -> Tensor:
    return BLUR * torch.randn(MOST_NUMBERS, generator=torch.Generator().manual_seed(0))


def _sample_count(task: Task) -> int:
    wanted = min(SAMPLES * task.generosity, MOST_NUMBERS / task.equation.dimension)
    return SOBOL_BLOCK * math.ceil(wanted / SOBOL_BLOCK) if wanted > SOBOL_BLOCK else 2 ** round(math.log2(wanted))


def even_samples(task: Task, sampler: TunedSampler, t: float, setting: int = 0, count: int | None = None) -> Tensor:
    """At one of the grid's settings, with shape (dimension, count), on the CPU."""
    with on_cpu():
        noise = _noise(sampler.noise_width, count or _sample_count(task))
        return sampler.push(*noise, None, task.fraction(t), task.grid.settings[setting])


class Projections:
    """The distribution of some paths (dimension, count) in one-dimensional views.

    Those are the variables, the principal axes, the sum, the radius, neighbours' products, and the drift: its parts,
    its length, and how much it points outwards. They are compared on the CPU, where the samples are.
    """

    def __init__(self, task: Task, paths: Tensor, t: float, setting: int = 0) -> None:
        self._task = task
        self._t = t
        self._setting = setting
        self._equation = equation_at(task.grid.equation, task.grid.settings[setting, None])
        n = len(paths)
        self._rows = slice(None, None, -(-n // MOST_ROWS))
        with on_cpu():
            paths = paths[:, : MOST_NUMBERS // n].cpu()
            few = paths[:, :: 1 + paths.shape[1] // FRAMING_PATHS]
            self._equation = self._equation.among(few[None], t)
            spread, self._centre = torch.std_mean(few, 1, keepdim=True)
            self._unit = spread.where(spread > clouds.POINT * self._centre.abs(), torch.inf)
            y = (few - self._centre) / self._unit
            axes = torch.linalg.eigh(y @ y.T)[1].T
            total = torch.ones(int(n > 2), n)  # in a plane the sum is one of the axes
            self._directions = torch.cat([axes[:2], axes[2:][-MOST_ROWS // 2 :], total]).float()
            drift = self._drift(few)
            self._usual_drift = drift.nanmedian(1, keepdim=True).values
            self._drift_unit = drift.abs().nanmedian(1, keepdim=True).values.clamp(min=1e-150)
            unrelated = torch.stack([row.roll(7 * i) for i, row in enumerate(few)])
            middles, self._blurs = middles_and_spreads(self._values(unrelated))
            self._seen = (2 * self._blurs > clouds.POINT + 1e-6 * (middles + self._blurs).abs())[:, 0]
            # A variable itself is seen sharply, unless it has an atom. Only a logarithm's wall keeps that in its place.
            atoms = clouds.atoms(few)
            loose = (atoms > task.chart.log_low.cpu()) & (atoms < task.chart.log_high.cpu())
            self._blurs[: len(y[self._rows])] *= loose[self._rows]
            self._quantiles = Quantiles(self._blurred(paths))

    def _drift(self, x: Tensor) -> Tensor:
        return self._equation.drift(x[None], self._t)[0]

    def _values(self, x: Tensor) -> Tensor:
        y = ((x - self._centre) / self._unit).float()
        if len(x) == 1:
            return y
        changes = ((self._drift(x) - self._usual_drift) / self._drift_unit).float()  # which keeps their digits
        speed = (changes + 2 * (self._usual_drift / self._drift_unit).float()).mul_(changes).sum(0, keepdim=True)
        products = (y[self._rows] * y.roll(1, 0)[self._rows])[: 1 if len(x) == 2 else None]
        radius = y.square().sum(0, keepdim=True)
        outwards = (y * changes).sum(0, keepdim=True)
        rows = [y[self._rows], self._directions @ y, products, changes[self._rows], radius, speed, outwards]
        return torch.cat(rows).nan_to_num_(0)

    def _blurred(self, x: Tensor) -> Tensor:
        values = self._values(x).addcmul_(self._blurs, _blur()[: x.shape[1]])
        values = values if self._seen.all() else values[self._seen]
        self._task.effort.add(VALUE_SECONDS * values.numel())
        return values

    def distance_of(self, samples: Tensor) -> float:
        """The largest Kolmogorov-Smirnov distance."""
        with on_cpu():
            return self._quantiles.distance(self._blurred(samples))

    def distance(self, sampler: TunedSampler) -> float:
        return self.distance_of(even_samples(self._task, sampler, self._t, self._setting))


def distances_to(task: Task, sampler: TunedSampler, *same_time: Cloud) -> list[float]:
    """To each of these clouds, at the worst of some settings."""
    t = same_time[0].t
    found = []
    for k in range(min(len(task.grid), SETTINGS)):
        samples = even_samples(task, sampler, t, k)
        found.append([Projections(task, cloud.x[k], t, k).distance_of(samples) for cloud in same_time])
    return np.max(found, 0).tolist()


def chance(effective_size: float, dimension: int) -> float:
    """The distance from the truth that the noise of so many independent points seldom exceeds."""
    views = 1 + 4 * min(dimension - 1, MOST_ROWS)
    return math.sqrt(math.log(20 * views) / 2 / effective_size)
