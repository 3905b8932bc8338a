"""How far a sampler is from the pilot's paths. This decides between the solver's own candidates, and is no verdict."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from fpexplorer.solver.networks.tuned_sampler import Node, TunedSampler
from fpexplorer.solver.parameter_grid import equation_at
from fpexplorer.solver.tuned.pilot import Cloud
from fpexplorer.solver.tuned.task import Task, even_normals, on_cpu

SAMPLES = 2**14  # evenly spread, so in few dimensions their own noise is about 0.002
MOST_PATHS = 32_768
PATH_BIAS = 0.003  # by which their time steps may put the paths themselves off
STRAY = 1e-4  # of the typical density
LEVELS = 200
SETTINGS = 9  # of a family: its middle and its corners come first


def _views(x: Tensor, drift: Tensor, centre: Tensor, unit: Tensor) -> Tensor:
    """Each variable, neighbours' sums and differences, the radius, and the drift's parts and length, in order."""
    y = (x - centre) / unit
    mixed = [y[1:] + y[:-1], y[1:] - y[:-1], y.square().sum(0, keepdim=True)] if len(x) > 1 else []
    speeds = drift / unit
    curved = [speeds, speeds.square().sum(0, keepdim=True)] if len(x) > 2 else []
    return torch.cat([x, *mixed, *curved]).sort().values


def distance_to(task: Task, sampler: TunedSampler, cloud: Cloud) -> float:
    """The largest Kolmogorov-Smirnov distance over some views."""
    with on_cpu():
        z = even_normals(sampler.noise_width + 1, SAMPLES)
        worst = 0.0
        for setting, paths in zip(task.grid.settings[:SETTINGS], cloud.x[:SETTINGS, :, :MOST_PATHS].cpu(), strict=True):
            samples = sampler.push(z[1:], torch.special.ndtr(z[0]), None, task.fraction(cloud.t), setting)
            equation = equation_at(task.grid.equation, setting[None])
            unit, centre = torch.std_mean(paths, 1, keepdim=True)
            theirs, ours = (
                _views(x, equation.drift(x[None], cloud.t)[0], centre, unit.clamp(min=1e-300))
                for x in (paths, samples.nan_to_num(0))
            )
            places = ((torch.arange(LEVELS) + 0.5) * theirs.shape[1] / LEVELS).long()
            levels = theirs[:, places].contiguous()
            shares = [torch.searchsorted(view, levels, right=True) / view.shape[1] for view in (theirs, ours)]
            worst = max(worst, float((shares[0] - shares[1]).abs().max()))
    return worst


def likelihood(task: Task, nodes: Sequence[Node], cloud: Cloud) -> float:
    """The mean log-density of the paths at the first setting. A stray one cannot rule it."""
    sampler = task.sampler(nodes)
    with on_cpu():
        heights = sampler.density(cloud.x[0, :, : MOST_PATHS // 2].cpu(), task.fraction(cloud.t), task.grid.settings[0])
    return float((heights + STRAY * heights.median()).log().mean())


def chance(cloud: Cloud) -> float:
    """The distance that the paths' own noise seldom exceeds."""
    views = (3 * cloud.x.shape[1] - 2) * min(len(cloud.x), SETTINGS)
    return math.sqrt(math.log(40 * views) / 2 / min(cloud.worth, MOST_PATHS))
