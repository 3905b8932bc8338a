"""A last layer that moves each point along its ray from the frame's centre.

A network that draws one variable after another adds up many small errors in their total size. This layer takes them out
again. It is monotone, so the density stays exact.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from fpexplorer.solver.networks.autoregressive import AutoregressiveLaw
from fpexplorer.solver.networks.chart import Chart
from fpexplorer.solver.networks.frame import Frame

LEVELS = torch.special.ndtr(torch.linspace(-2.7, 2.7, 10, dtype=torch.float64))  # the quantiles that are matched
MOST_STRETCH = 0.05  # of the radius. A larger miss is one far variable, and stretching all would tie them to it
REACH = 50.0  # in the radius's logarithm, over which the layer goes on beyond them as a plain stretch


def _scaled(u: Tensor, frame: Frame, chart: Chart) -> Tensor:
    """In spreads from the centre, and 0 in a variable that is folded, which the layer leaves alone."""
    return ((u - frame.centre[0]) / frame.scale[0]).where(~chart.folded, 0)


def _log_radii(y: Tensor) -> Tensor:
    return y.square().sum(0).log() / 2  # across the rows, torch's norm takes a hundred times as long


def radial_table(drawn: Tensor, wanted: Tensor, frame: Frame, chart: Chart) -> Tensor:
    """The logarithms of the radii before and after the layer, from two clouds in the chart.

    With under two variables that are free to move there is no radius to speak of, and the layer does nothing.
    """
    table = LEVELS.expand(2, -1)
    if (~chart.folded).sum() > 1:
        table = torch.stack([_log_radii(_scaled(u, frame, chart)).quantile(LEVELS) for u in (drawn, wanted)])
        table[1] = table[1].clamp(table[0] - MOST_STRETCH, table[0] + MOST_STRETCH)
    return torch.cat([table[:, :1] - REACH, table, table[:, -1:] + REACH], 1)


def stretched(u: Tensor, old: Tensor, new: Tensor, frame: Frame, chart: Chart) -> tuple[Tensor, Tensor]:
    """The points with their radii moved from one row of a table to the other, and the factor by which volumes grow."""
    y = _scaled(u, frame, chart)
    logs = _log_radii(y).clamp(old[0], old[-1])
    stretch = (torch.from_numpy(np.interp(logs, old, new)) - logs).exp()
    slopes = (new.diff() / old.diff())[torch.searchsorted(old[1:-1], logs)]
    return u + (stretch - 1) * y * frame.scale[0], slopes * stretch ** int((~chart.folded).sum())


@dataclass(frozen=True, eq=False)
class RadialLaw:
    """The `inner` law after the layer."""

    inner: AutoregressiveLaw
    table: Tensor
    frame: Frame
    chart: Chart

    def push(self, z: Tensor, picks: Tensor) -> Tensor:
        return stretched(self.inner.push(z, picks), self.table[0], self.table[1], self.frame, self.chart)[0]

    def density(self, u: Tensor) -> Tensor:
        origins, growth = stretched(u, self.table[1], self.table[0], self.frame, self.chart)
        return self.inner.density(origins) * growth

    def marginal(self, variables: list[int]) -> None:
        """There is no closed form."""
