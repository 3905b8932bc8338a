"""Last corrections of the autoregressive network, in which the small errors of its many variables add up.

Likelihood hardly notices if each variable is drawn a percent too wide, but in twenty variables the samples are then
plainly too rough, or too far from the centre. So at a few times the radial layer gives them the paths' own radii, and
a common factor on all widths gives them the paths' own roughness, which is the drift's length.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from fpexplorer.paths.clouds import SORTED_POINTS
from fpexplorer.solver.networks.autoregressive import context_of
from fpexplorer.solver.networks.radial import radial_table, stretched
from fpexplorer.solver.networks.tuned_sampler import TunedSampler
from fpexplorer.solver.tuned import agreement
from fpexplorer.solver.tuned.task import Cloud, Task, on_cpu

TRIED_WIDENING = -0.02  # of the logarithm of every width, to see how the roughness responds
MOST_WIDENING = 0.04  # a larger error is none of the widths, and would only be hidden
WEAK_RESPONSE = 0.2  # of the mean rank to the widening. Below that, the widths are not to blame and are left alone
POSITIONS = np.linspace(0, 1, 50)  # from the first shape to the last, at which the network is told its widening


def _widened(sampler: TunedSampler, amounts: np.ndarray) -> TunedSampler:
    """With the logarithms of all widths raised by these amounts, at the POSITIONS."""
    assert sampler.network is not None
    contexts = torch.cat([context_of(position, torch.zeros(1, 0)) for position in POSITIONS], 1)
    return replace(sampler, network=sampler.network.widened(contexts, torch.from_numpy(amounts).float()))


def _corrections(task: Task, plain: TunedSampler, tried: TunedSampler, cloud: Cloud) -> tuple[float, np.ndarray]:
    """The widening and the radial table for one cloud, by the secant through the `plain` and the `tried` sampler."""
    paths = cloud.x[0].cpu()
    instant = plain.at(task.fraction(cloud.t), task.grid.settings[0])
    frame = instant.frame
    chart = instant.chart
    equation = plain.equation.among(paths, cloud.t)
    drift = equation.drift(paths, cloud.t)
    units = drift[:, :SORTED_POINTS].abs().nanmedian(1, keepdim=True).values.clamp(min=1e-150)
    ranked = (drift / units).square().sum(0).sort().values

    def fitted(sampler: TunedSampler) -> tuple[Tensor, float]:
        """Its radial table, and the mean rank of its roughness after that layer, which should be a half."""
        u = chart(agreement.even_samples(task, sampler, cloud.t))
        table = radial_table(u, chart(paths), frame, chart)
        x = chart.inverse(stretched(u, table[0], table[1], frame, chart)[0])
        ranks = torch.searchsorted(ranked, (equation.drift(x, cloud.t) / units).square().sum(0))
        return table, float(ranks.double().mean()) / len(ranked)

    table, rank = fitted(plain)
    tried_table, tried_rank = fitted(tried)
    response = (tried_rank - rank) / TRIED_WIDENING
    widening = np.clip((0.5 - rank) * response / (response**2 + WEAK_RESPONSE**2), -MOST_WIDENING, MOST_WIDENING)
    return widening, table.lerp(tried_table, widening / TRIED_WIDENING).numpy()


def calibrated(task: Task, sampler: TunedSampler, times: list[float], compared: list[Cloud]) -> TunedSampler:
    """`times` are those of the shapes. The corrections are found for the `compared` clouds, and interpolated.

    A family gets none, nor does a law that lies on a surface.
    """
    with on_cpu():
        clouds = [c for c in compared if sampler.at(task.fraction(c.t), task.grid.settings[0]).frame.alive.all()]
        if task.grid.names or not clouds:
            return sampler
        tried = _widened(sampler, np.full_like(POSITIONS, TRIED_WIDENING))
        places = [times.index(cloud.t) for cloud in clouds]
        widenings, tables = zip(*(_corrections(task, sampler, tried, cloud) for cloud in clouds), strict=True)
        radii = np.apply_along_axis(lambda row: np.interp(range(len(times)), places, row), 0, np.array(tables))
        sampler = _widened(sampler, np.interp(POSITIONS * (len(times) - 1), places, widenings))
    return replace(sampler, radii=torch.from_numpy(radii)) if (np.diff(radii) > 0).all() else sampler
