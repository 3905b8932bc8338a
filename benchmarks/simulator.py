"""torchsde at the cheapest of its settings that reaches a given error."""

from itertools import product

import numpy as np
import torch
import torchsde

from benchmarks.report import timed
from fpexplorer.problem.problem import equation_of
from fpexplorer.problem.settling import first_cloud

SCHEMES = {"euler": 1, "heun": 2}  # evaluations per step
STEPS = [2**power for power in range(3, 12)]
HORIZONS = (1, 2, 4, 8, 16, 32)


class Additive(torch.nn.Module):
    noise_type = "diagonal"

    def __init__(self, equation, scheme):
        super().__init__()
        self.equation, self.sde_type = equation, "ito" if scheme == "euler" else "stratonovich"

    def f(self, t, x):
        return self.equation.drift(x.T, t).T

    def g(self, t, x):
        return self.equation.noise(x.T, t).values.T.expand_as(x)


@torch.no_grad()
def simulate(problem, count, scheme, horizon, steps):
    equation, random, parts = equation_of(problem), torch.Generator().manual_seed(0), []
    for size in map(len, torch.arange(count).split(2**18 // equation.dimension)):
        start = first_cloud(equation, 1, size, random, mirrored=False)[0].T.float()
        times = torch.tensor([0.0, horizon])
        parts.append(torchsde.sdeint(Additive(equation, scheme), start, times, method=scheme, dt=horizon / steps)[-1])
    return np.nan_to_num(torch.cat(parts).numpy(), nan=1e6, posinf=1e6, neginf=-1e6).clip(-1e6, 1e6)


def cheapest(problem, views, bar, count):
    """The setting, its error and its time for `count` paths. The search itself is not charged."""
    settings = product(SCHEMES, [problem.t_end] if problem.t_end else HORIZONS, STEPS)
    for setting in sorted(settings, key=lambda setting: SCHEMES[setting[0]] * setting[2]):
        if all(views.distance(simulate(problem, few, *setting)) < bar + views.chance(few) for few in (1000, 16_000)):
            cloud, seconds = timed(simulate, problem, count, *setting)
            if (error := views.distance(cloud)) <= bar:
                return setting, error, seconds
    raise RuntimeError("torchsde did not reach the bar")
