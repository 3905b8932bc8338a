"""Last corrections of the autoregressive network, in which the small errors of its many variables add up.

Likelihood hardly notices if each variable is drawn a percent too wide or too far to one side, but in twenty variables
the samples are then plainly wrong. So at a few times they are given the paths' own centre by a shift of the frame, the
paths' own radii by the radial layer, and the paths' own roughness, which is the drift's length, by a common factor on
all widths.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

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
BULK = 2.0  # in spreads: points that lie farther out count as if they lay here when the centres are compared
POSITIONS = np.linspace(0, 1, 50)  # from the first shape to the last, at which the network is told its widening


def _widened(sampler: TunedSampler, amounts: Tensor) -> TunedSampler:
    """With the logarithms of all widths raised by these amounts, at the POSITIONS."""
    assert sampler.network is not None
    contexts = torch.cat([context_of(position, torch.zeros(1, 0)) for position in POSITIONS], 1)
    return replace(sampler, network=sampler.network.widened(contexts, amounts.float()))


def _shifted(sampler: TunedSampler, times: Sequence[float], shifts: Sequence[Tensor]) -> TunedSampler:
    """With the frames moved by these numbers of spreads (times, dimension, 1), and by interpolated ones between."""
    between = _interpolated([node.time for node in sampler.nodes], times, shifts)
    nodes = [
        replace(node, frame=replace(node.frame, centre=node.frame.centre + shift * node.frame.log_scale.exp()))
        for node, shift in zip(sampler.nodes, between, strict=True)
    ]
    return replace(sampler, nodes=tuple(nodes))


def _interpolated(wanted: Any, known: Sequence[float], values: Sequence[Any]) -> Tensor:
    """Along the first axis."""
    return torch.from_numpy(np.apply_along_axis(partial(np.interp, wanted, known), 0, np.array(values)))


def _corrections(task: Task, plain: TunedSampler, tried: TunedSampler, cloud: Cloud) -> tuple[Tensor, Tensor, float]:
    """The shift, the radial table and the widening for one cloud, by the secant through the two samplers."""
    paths = cloud.x[0].cpu()
    instant = plain.at(task.fraction(cloud.t), task.grid.settings[0])
    frame = instant.frame
    chart = instant.chart
    equation = plain.equation.among(paths, cloud.t)
    drift = equation.drift(paths, cloud.t)
    units = drift[:, :SORTED_POINTS].abs().nanmedian(1, keepdim=True).values.clamp(min=1e-150)
    ranked = (drift / units).square().sum(0).sort().values

    def in_bulk(u: Tensor) -> Tensor:
        return ((u - frame.centre[0]) / frame.scale[0]).clamp(-BULK, BULK)

    wanted = chart(paths)
    drawn = [chart(agreement.even_samples(task, sampler, cloud.t)) for sampler in (plain, tried)]
    shift = (in_bulk(wanted).mean(1, True) - in_bulk(drawn[0]).mean(1, True)) * ~chart.folded

    def fitted(u: Tensor) -> tuple[Tensor, float]:
        """The radial table, and the mean rank of the roughness after that layer, which should be a half."""
        table = radial_table(u, wanted, frame, chart)
        x = chart.inverse(stretched(u, table[0], table[1], frame, chart)[0])
        ranks = torch.searchsorted(ranked, (equation.drift(x, cloud.t) / units).square().sum(0))
        return table, float(ranks.double().mean()) / len(ranked)

    (table, rank), (tried_table, tried_rank) = (fitted(u + shift * frame.scale[0]) for u in drawn)
    response = (tried_rank - rank) / TRIED_WIDENING
    widening = np.clip((0.5 - rank) * response / (response**2 + WEAK_RESPONSE**2), -MOST_WIDENING, MOST_WIDENING)
    return shift, table.lerp(tried_table, widening / TRIED_WIDENING), widening


def calibrated(task: Task, sampler: TunedSampler, times: list[float], compared: list[Cloud]) -> TunedSampler:
    """`times` are those of the shapes. The corrections are found for the `compared` clouds, and interpolated.

    A family gets none, nor does a law that lies on a surface.
    """
    with on_cpu():
        clouds = [c for c in compared if sampler.at(task.fraction(c.t), task.grid.settings[0]).frame.alive.all()]
        if task.grid.names or not clouds:
            return sampler
        tried = _widened(sampler, torch.full(POSITIONS.shape, TRIED_WIDENING))
        places = [times.index(cloud.t) for cloud in clouds]
        shifts, tables, widenings = zip(*(_corrections(task, sampler, tried, cloud) for cloud in clouds), strict=True)
        sampler = _widened(sampler, _interpolated(POSITIONS * (len(times) - 1), places, widenings))
        sampler = _shifted(sampler, [task.fraction(cloud.t) for cloud in clouds], shifts)
        radii = _interpolated(range(len(times)), places, tables)
    return replace(sampler, radii=radii) if (radii.diff() > 0).all() else sampler
