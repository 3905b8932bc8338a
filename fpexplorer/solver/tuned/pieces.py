"""Pieces of a riding mixture, from the paths at a few moments. A group of paths gives one component."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from fpexplorer.paths import clouds
from fpexplorer.paths.ensemble import Ensemble
from fpexplorer.solver.networks.riding import Piece
from fpexplorer.solver.tuned import agreement, groups
from fpexplorer.solver.tuned.task import Task

SPREAD_PATHS = 8192
ROUNDING = 1e-6  # of a covariance that was summed in single precision
UNWOUND = 0.1  # of its period: an angle with a smaller spread has not yet gone round


class ChartedCloud:
    """The paths after one step. In `u`, which is in the chart, an angle counts on past its period.

    `y` is u less its `centre`, in its `unit`. Single precision does for that.
    """

    def __init__(self, task: Task, ensemble: Ensemble, before: "ChartedCloud | None") -> None:
        self.task = task
        self.t = ensemble.t
        self.x = ensemble.x[0]
        self.replaced = ensemble.replaced
        u = task.charted(ensemble.x, self.t)[0]
        self.u: Tensor = u if before is None else task.chart.unwrapped(u, before.u)
        bulk = clouds.bulk(task.equation, self.u, SPREAD_PATHS)
        self.centre = bulk.mean(1, keepdim=True)
        self.spread = clouds.deviation(bulk[:, :SPREAD_PATHS])
        self.unit = clouds.positive(self.spread, self.centre)
        self.halfway: ChartedCloud | None = None  # to the next step, once a fit has been tested there

    @cached_property
    def y(self) -> Tensor:
        return ((self.u - self.centre) / self.unit).float()

    @cached_property
    def views(self) -> agreement.Projections:
        return agreement.Projections(self.task, self.x, self.t)


def _products(first: Tensor, second: Tensor) -> Tensor:
    """Each group's sum of first·secondᵀ over its points. For small groups this is far faster than a matrix product."""
    return torch.stack([(row * second).sum(-1) for row in first]).permute(2, 0, 1).double()


class Groups:
    """Groups of paths that were compact at the moment `anchor`.

    On a line they hold ranks instead of paths. Ranks never overtake each other, so such groups never blur.
    """

    def __init__(self, anchor: ChartedCloud, count: int) -> None:
        task = anchor.task
        self.anchor = anchor
        self._laps = None
        u = anchor.u
        if task.equation.domain.has_periods:
            middle = clouds.centre_and_spread(anchor.x[None, :, : clouds.SORTED_POINTS], task.equation.domain)[0][0]
            u = task.chart.unwrapped(u, task.chart.unwrapped(middle, anchor.centre))
            self._laps = (u - anchor.u).float()
        self._order, self._shares = groups.grouped(u, count, task.random)
        if len(u) == 1:
            self._order = u[0].argsort().argsort()[self._order]
        task.effort.add(groups.seconds(u, count))

    def _offsets(self, moment: ChartedCloud) -> tuple[Tensor, Tensor, Tensor]:
        """The groups' shares and means, and their points' offsets (dimension, groups, size), in the moment's units.

        The offsets are scaled so that their products add up to the covariances. A path that has been absorbed since the
        anchor no longer counts, although another has taken its place.
        """
        y = moment.y if self._laps is None else moment.y + self._laps / moment.unit.float()
        if len(y) == 1:
            y = torch.as_tensor(np.sort(y.cpu().numpy()))
        points = y.index_select(1, self._order.flatten()).unflatten(1, self._order.shape)
        weights = torch.ones_like(points[0, :1])
        if moment.replaced is not None and len(y) > 1:
            alive = moment.replaced == (0 if self.anchor.replaced is None else self.anchor.replaced)
            weights = alive.flatten()[self._order] + 1e-6 * weights
        totals = weights.sum(-1, keepdim=True)
        means = (points * weights).sum(-1, keepdim=True) / totals
        shares = totals.flatten() * self._shares
        return (
            shares / shares.sum(),
            means.transpose(0, 1).double(),
            points.sub_(means).mul_((weights / totals).sqrt_()),
        )

    def piece(self, knots: list[ChartedCloud], until: float) -> Piece:
        """The groups' own moments at the knots."""
        task = self.anchor.task
        parts = []
        for moment in knots:
            shares, means, offsets = self._offsets(moment)
            covariances = _products(offsets, offsets)
            if moment is knots[0]:
                origin = offsets
                floor = ROUNDING * covariances.diagonal(dim1=-2, dim2=-1) + ROUNDING**4
                whitening = torch.linalg.inv_ex(torch.linalg.cholesky_ex(covariances + floor.diag_embed())[0])[0]
            stretches = _products(offsets, origin) @ whitening.mT
            noises = moment.unit * (covariances - stretches @ stretches.mT) * moment.unit.T
            parts.append((shares, moment.centre + moment.unit * means, moment.unit * stretches, noises))
        task.effort.add(len(knots) * groups.POINT_SECONDS * self._order.numel())
        return _piece(task, knots, until, parts)


def _piece(task: Task, knots: list[ChartedCloud], until: float, parts: Sequence[tuple[Tensor, ...]]) -> Piece:
    times = torch.tensor([task.fraction(t) for t in (until, *(moment.t for moment in knots))], dtype=torch.float64)
    return Piece(times[0], times[1:], *(torch.stack(same) for same in zip(*parts, strict=True)))


def faded(first: Groups, last: Groups, knots: list[ChartedCloud]) -> Piece:
    """One mixture fades into the other, while both follow the whole cloud's centre and spread.

    That serves where paths move quickly and their law does not, so that no group stays compact for long.
    """
    ends = [each.piece([each.anchor], each.anchor.t) for each in (first, last)]
    chart = first.anchor.task.chart
    straight = ~chart.periodic | (last.anchor.spread < UNWOUND * chart.period)
    parts = []
    for moment in knots:
        share = (moment.t - first.anchor.t) / (last.anchor.t - first.anchor.t)
        halves = []
        for end, own, weight in zip(ends, (first.anchor, last.anchor), (1 - share, share), strict=True):
            widening = (moment.unit / own.unit).where(straight, 1)
            means = moment.centre.where(straight, own.centre) + widening * (end.means[0] - own.centre)
            halves.append((weight * end.shares[0], means, widening * end.stretches[0], 0 * end.noises[0]))
        parts.append(tuple(torch.cat(both) for both in zip(*halves, strict=True)))
    return _piece(first.anchor.task, knots, last.anchor.t, parts)
