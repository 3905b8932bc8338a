"""Pieces of a riding mixture, from the paths at a few moments. A group of paths gives one component.

Paths that die out on a wall form an atom, which in the chart's logarithm lies far from all the others. One Gaussian
across that gap would throw samples as far to the other side. So a group has a component for each fate of its paths.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from fpexplorer.paths import clouds
from fpexplorer.paths.ensemble import Ensemble
from fpexplorer.problem.stated.boundaries import LOW
from fpexplorer.solver.networks.riding import Piece
from fpexplorer.solver.tuned import agreement, groups
from fpexplorer.solver.tuned.task import Task

SPREAD_PATHS = 8192
ROUNDING = 1e-6  # of a covariance that was summed in single precision
MOST_FATES = 16  # sets of walls on which paths lie. Those with a rarer one count as just short of their walls
CLEARANCE = 5.0  # in its own widths, by which a component on a line stays within the reach of the paths
STAND_IN = 1e-6  # the weight of a path that does not count, so that a group with none still has moments
UNWOUND = 0.1  # of its period: an angle with a smaller spread has not yet gone round


class ChartedCloud:
    """The paths after one step. In `u`, which is in the chart, an angle counts on past its period.

    An entry on a wall keeps its last value, and `walls` has that wall's side for it.
    `y` is u less its `centre`, in its `unit`. Single precision does for that.
    """

    def __init__(self, task: Task, ensemble: Ensemble, before: "ChartedCloud | None") -> None:
        self.task = task
        self.t = ensemble.t
        self.x = ensemble.x[0]
        self.replaced = ensemble.replaced
        u = task.charted(ensemble.x, self.t)[0]
        self.u: Tensor = u if before is None else task.chart.unwrapped(u, before.u)
        self.walls = task.chart.on_walls(self.x) if before else None
        if before and self.walls is not None:
            self.u = self.u.where(self.walls == 0, before.u)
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


def _fates(knots: list[ChartedCloud]) -> Tensor:
    """The commonest columns of the knots' `walls`, with shape (fates, dimension, 1). The first is that of no wall."""
    free = torch.zeros_like(knots[0].centre, dtype=torch.long)[None]
    held = [knot.walls[:, knot.walls.any(0)] for knot in knots if knot.walls is not None]
    if not held:
        return free
    walls = torch.cat(held, 1)
    digits = 3 ** torch.arange(len(walls))[:, None]
    numbers, counts = ((walls + 1) * digits).sum(0).unique(return_counts=True)
    commonest = numbers[counts.argsort(descending=True)[:MOST_FATES]]
    return torch.cat([free, commonest[:, None, None] // digits % 3 - 1])


def _within_reach(offsets: Tensor, means: Tensor, ordered: Tensor) -> Tensor:
    """A group that spans the gap between two far peaks is narrowed. In a logarithm its tail would reach for decades."""
    hundredth = len(ordered) // 100
    lowest, highest = (3 * ordered[end] - 2 * ordered[inner] for end, inner in ((0, hundredth), (-1, -1 - hundredth)))
    room = torch.minimum(means - lowest, highest - means) / CLEARANCE
    return offsets * (room / offsets.square().sum(-1, keepdim=True).sqrt()).nan_to_num(1).clamp(0, 1)


class Groups:
    """Groups of paths that were compact at the moment `anchor`.

    On a line they hold ranks instead of paths. Ranks never overtake each other, so such groups never blur.
    """

    def __init__(self, anchor: ChartedCloud, count: int) -> None:
        task = anchor.task
        self.anchor = anchor
        self.count = count
        self._laps = None
        u = anchor.u
        if task.equation.domain.has_periods:
            middle = clouds.centre_and_spread(anchor.x[None, :, : clouds.SORTED_POINTS], task.equation.domain)[0][0]
            u = task.chart.unwrapped(u, task.chart.unwrapped(middle, anchor.centre))
            self._laps = (u - anchor.u).float()
        if len(u) == 1:
            self._order, self._shares = groups.by_rank(u.shape[1], count, task.random)
        else:
            self._order, self._shares = groups.grouped(u, count, task.random)
        task.effort.add(groups.seconds(u, count))

    def _by_rank(self, y: Tensor, chosen: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        """As `_offsets`, on a line. The ranks are those among the `chosen` paths."""
        share = 1.0 if chosen is None else float(chosen.double().mean())
        values = y[0, chosen] if 0 < share < 1 else y[0]
        ordered = torch.as_tensor(np.sort(values.cpu().numpy()))
        points = ordered[self._order * len(ordered) // y.shape[1]][None]
        means = points.mean(-1, keepdim=True)
        offsets = (points - means) / points.shape[-1] ** 0.5
        if self.anchor.task.chart.logarithmic.any():
            offsets = _within_reach(offsets, means, ordered)
        return share * self._shares, means.transpose(0, 1).double(), offsets

    def _offsets(self, moment: ChartedCloud, chosen: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        """The groups' shares and means, and their points' offsets (dimension, groups, size), in the moment's units.

        The offsets are scaled so that their products add up to the covariances. Only the `chosen` paths count. Nor does
        one that has been absorbed since the anchor, although another has taken its place.
        """
        y = moment.y if self._laps is None else moment.y + self._laps / moment.unit.float()
        if len(y) == 1:
            return self._by_rank(y, chosen)
        points = groups.gathered(y, self._order)
        weights = torch.ones_like(points[0, :1])
        if moment.replaced is not None:
            alive = moment.replaced.flatten() == (0 if self.anchor.replaced is None else self.anchor.replaced.flatten())
            chosen = alive if chosen is None else alive & chosen
        if chosen is not None:
            weights = chosen[self._order] + STAND_IN * weights
        totals = weights.sum(-1, keepdim=True)
        means = (points * weights).sum(-1, keepdim=True) / totals
        shares = totals.flatten() * self._shares / points.shape[-1]
        return shares, means.transpose(0, 1).double(), points.sub_(means).mul_((weights / totals).sqrt_())

    def _moments(self, knots: list[ChartedCloud], fates: Tensor, index: int) -> list[Tensor]:
        """Shares, means, stretches and noises of the paths with one of the fates, each with an axis for the knots."""
        chart = self.anchor.task.chart
        fate = fates[index]
        wall = chart(torch.where(fate == LOW, *chart.walls))
        parts = []
        for moment in knots:
            chosen = None
            if len(fates) > 1:
                walls = torch.zeros_like(moment.x, dtype=torch.long) if moment.walls is None else moment.walls
                chosen = (walls == fate).all(0) if index else ~(walls == fates[1:]).all(1).any(0)
            shares, means, offsets = self._offsets(moment, chosen)
            covariances = _products(offsets, offsets)
            if moment is knots[0]:
                origin = offsets
                floor = ROUNDING * covariances.diagonal(dim1=-2, dim2=-1) + ROUNDING**4
                whitening = torch.linalg.inv_ex(torch.linalg.cholesky_ex(covariances + floor.diag_embed())[0])[0]
            stretches = _products(offsets, origin) @ whitening.mT
            unit = moment.unit * (fate == 0)
            noises = unit * (covariances - stretches @ stretches.mT) * unit.T
            parts.append((shares, moment.centre.where(fate == 0, wall) + unit * means, unit * stretches, noises))
        return [torch.stack(same) for same in zip(*parts, strict=True)]

    def piece(self, knots: list[ChartedCloud], until: float) -> Piece:
        """The groups' own moments at the knots."""
        task = self.anchor.task
        fates = _fates(knots)
        by_fate = [self._moments(knots, fates, index) for index in range(len(fates))]
        shares, *others = (torch.cat(same, 1) for same in zip(*by_fate, strict=True))
        task.effort.add(len(fates) * len(knots) * groups.POINT_SECONDS * self._order.numel())
        shares = shares / shares.sum(1, keepdim=True)
        used = shares.amax(0) > STAND_IN / len(self._shares) * 2
        return _piece(task, knots, until, [part[:, used] for part in (shares, *others)])


def _piece(task: Task, knots: list[ChartedCloud], until: float, parts: Sequence[Tensor]) -> Piece:
    times = torch.tensor([task.fraction(t) for t in (until, *(moment.t for moment in knots))], dtype=torch.float64)
    return Piece(times[0], times[1:], *parts)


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
            if own.walls is not None:  # an atom, which has no width, stays on its wall
                means = means.where(end.stretches[0].any(-1, keepdim=True), end.means[0])
            halves.append((weight * end.shares[0], means, widening * end.stretches[0], 0 * end.noises[0]))
        parts.append(tuple(torch.cat(both) for both in zip(*halves, strict=True)))
    return _piece(first.anchor.task, knots, last.anchor.t, [torch.stack(same) for same in zip(*parts, strict=True)])
