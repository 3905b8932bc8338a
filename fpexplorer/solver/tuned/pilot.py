"""The pilot: simulated paths, which give the network a start and check what the weak form makes of it."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from fpexplorer.paths import cells
from fpexplorer.paths.inertia import InertialEnsemble
from fpexplorer.paths.settling import BLOCK, YOUNG, Ensemble
from fpexplorer.paths.starts import first_cloud
from fpexplorer.paths.watchful import WatchfulEnsemble
from fpexplorer.paths.wells import Wells
from fpexplorer.solver.networks.invariants import Invariants
from fpexplorer.solver.tuned import balance, heat_bath
from fpexplorer.solver.tuned.task import Task
from fpexplorer.work import announce

PATH_NUMBERS = 16_384  # in a steady ensemble: with fewer, a step is mostly overhead
PATHS = (512, 4096)  # the bounds on their number
FAMILY_PATHS = 384  # per setting
FAMILY_LAG = 4 * BLOCK  # steps in which most of a family's settings forget; the slowest cannot be waited for
GLANCE_STEPS = 8 * BLOCK
WELL_STEPS = 2048  # paths that have not mixed by then are looked at for wells
BALANCED_DIMENSIONS = 2  # up to here, detailed balance gives a better cloud than any run of the paths
SNAPSHOTS_PER_LAG = 6
LEAST_SNAPSHOTS = 16
POINTS_PER_WORTH = 2.5  # more points than this for each independent one add only work
KEPT_NUMBERS = 2**23
WANTED_WORTH = 50_000  # independent points, whose own noise is a KS distance of about 0.004
FAMILY_WORTH = 600_000  # over all settings, since the polynomials pool them
POOR_WORTH = 6000  # below this the noise alone nears the bar for "accurate"
DOUBTFUL_SHARE = 0.01
HEAVY_TAILS = 5.8  # the range of 99.8% of the points over that of 50%; it is 4.6 for a Gaussian
TAIL_START = 1.5  # interquartile ranges from the median, where the chart starts to bend
CROWDED_DEPTH = 30.0  # of the logarithm's tail, beyond its median
CROWDED_SCALE = 3.0  # over which that logarithm stays straight
FINENESS = 1.5  # of the steps while the cloud is gathered, which halves their bias


@dataclass(frozen=True, eq=False)
class Cloud:
    """Points x (settings, dimension, count) at the time `t`, as noisy as `worth` independent ones per setting."""

    t: float
    x: Tensor
    worth: float
    exact: bool = False  # whether they were drawn evenly from the law itself, so that there is nothing to correct


def refine_chart(task: Task, x: Tensor) -> None:
    """Let the network's coordinates know of conserved sums and heavy tails, from a cloud that covers all times."""
    task.invariants = Invariants.of_cloud(x[..., :: 1 + x.shape[-1] // 8192], task.terms)
    if task.invariants is not None:
        task.chart = task.chart.straight_in(task.invariants.dependent)


def bend_tails(task: Task, x: Tensor, t: float = 0.0) -> None:
    """Pull in heavy tails, and the logarithm's long tail where much of the mass crowds against a wall."""
    if task.invariants is not None:
        return
    chart = task.chart
    u = task.charted(x[..., : max(2048, 65_536 // len(x))], t)
    levels = u.quantile(torch.tensor([0.001, 0.05, 0.25, 0.5, 0.75, 0.95, 0.999], dtype=x.dtype), -1)[..., None]
    lowest, lower, low, middle, high, higher, highest = levels
    heavy = (highest - lowest > HEAVY_TAILS * (high - low)) & (high > low) & ~chart.logarithmic & ~chart.periodic
    crowded = (torch.maximum(middle - lowest, highest - middle) > CROWDED_DEPTH) & chart.logarithmic
    open_end = torch.where(chart.log_high.isinf(), higher, torch.where(chart.log_low.isinf(), lower, 0))
    centre = torch.where(chart.logarithmic, open_end, middle).median(0).values
    scale = torch.where(chart.logarithmic, CROWDED_SCALE, TAIL_START * (high - low)).median(0).values
    task.chart = replace(chart, tail_centre=centre, tail_scale=scale.where((heavy | crowded).any(0), torch.inf))


class SteadyPilot:
    def __init__(self, task: Task) -> None:
        self._task = task
        count = int(np.clip(PATH_NUMBERS // task.equation.dimension, *PATHS))
        count = FAMILY_PATHS if task.grid.names else count // (1 + (task.equation.dimension <= 2))
        x = first_cloud(task.equation, len(task.grid), count, task.random)
        self._ensemble: Ensemble = WatchfulEnsemble(task.equation, x, task.random, task.effort)

    def glance(self) -> Cloud | None:
        """A cloud of about the right shape, perhaps with the wrong shares. None if the paths are still on their way."""
        announce("simulating a few paths")
        ensemble = self._ensemble
        ensemble.settle(GLANCE_STEPS)
        if not ensemble.has_searched:
            ensemble.settle(2 * YOUNG if ensemble.escaping or not ensemble.still else 0)
            if not ensemble.has_searched and ensemble.seed_other_wells():
                ensemble.run(2 * BLOCK)
        if ensemble.escaping:
            return None
        x = torch.cat([ensemble.run(BLOCK // 4) for _ in range(4)], -1)
        return Cloud(0.0, x, ensemble.x.shape[-1])

    def _gather(self, until: float, least_steps: int = 0) -> Cloud:
        """Snapshots, shuffled. Over a lag the slowest correlation dies away, so a lag is worth one draw a path."""
        announce("gathering simulated paths")
        ensemble = self._ensemble
        settings, n, paths = ensemble.x.shape
        wanted = FAMILY_WORTH / settings if settings > 1 else min(WANTED_WORTH, KEPT_NUMBERS / n / 2)
        lag = least_steps or ensemble.lag * ensemble.fineness / 2  # the last doubling had forgotten by its middle
        lag = min(lag, FAMILY_LAG) if settings > 1 else lag
        affordable = max(until - ensemble.effort.spent, 0) / ensemble.step_seconds
        steps = max(min(wanted / paths * lag, affordable), BLOCK)
        room = min(KEPT_NUMBERS / n, POINTS_PER_WORTH * wanted * settings) / settings / paths
        count = int(max(LEAST_SNAPSHOTS, min(SNAPSHOTS_PER_LAG * steps / lag, room)))
        snapshots = [ensemble.run(max(1, int(steps / count)))]
        while len(snapshots) < count and ensemble.effort.within(until + 1):
            snapshots.append(ensemble.run(max(1, int(steps / count))))
        x = torch.cat(snapshots, -1)
        kinship = 1 + ensemble.generations / ensemble.steps * lag  # survivors with one ancestor err together
        worth = paths * min(1 + steps / lag * len(snapshots) / count, len(snapshots)) / kinship
        return Cloud(0.0, x[..., torch.randperm(x.shape[-1], generator=ensemble.random)], worth)

    def _by_detailed_balance(self) -> Cloud | None:
        task = self._task
        if balance.has_current(task.at_first_setting().equation, self._ensemble.x[0]):
            return None
        x = torch.cat([self._ensemble.run(BLOCK // 2) for _ in range(8)], -1)
        count = 2**16 if len(x) == 1 else 2**11
        balanced = []
        for index, own in enumerate(x):
            if (points := balance.rebalanced(task.grid.member(index).to(x.device), own, count, task.random)) is None:
                return None
            balanced.append(points)
        return Cloud(0.0, torch.stack(balanced), count / 2, exact=True)

    def _by_splitting(self, until: float) -> Cloud | None:
        task = self._task
        ensemble = self._ensemble
        before = ensemble.x[0]
        wells = Wells.between(before, ensemble.run(WELL_STEPS // 2)[0], task.equation.domain, task.random)
        if wells is None:
            return None
        x = self._gather(task.effort.spent + (until - task.effort.spent) / 8, BLOCK).x
        announce("measuring the rates between wells")
        shares, error = wells.shares(ensemble, until)
        if error > DOUBTFUL_SHARE:
            size = "could not be measured" if error >= 1 else f"are uncertain by about {error:.2f}"
            task.remark(f"The shares of the wells {size}, because paths so seldom cross between them.")
        homes = wells.of(x[0])
        picks = cells.systematic_picks((shares / homes.bincount(minlength=len(wells)))[homes], x.shape[-1], task.random)
        return Cloud(0.0, x[..., picks[torch.randperm(len(picks), generator=task.random)]], x.shape[-1] / 4)

    def _suits_inertia(self) -> bool:
        task = self._task
        equation = task.equation
        if task.grid.names or not equation.additive or equation.domain.has_walls or equation.absorbs:
            return False
        points = self._ensemble.x[0]
        has_inertia = heat_bath.log_slope(equation, points) is not None
        return not (has_inertia or self._ensemble.escaping or balance.has_current(equation, points))

    def thorough(self, seconds: float) -> Cloud:
        """The best cloud that this much work gives."""
        announce("simulating paths until they forget their start")
        task = self._task
        ensemble = self._ensemble
        began = task.effort.spent
        until = task.allowance(seconds)
        few_variables = task.equation.dimension <= BALANCED_DIMENSIONS
        settled = ensemble.settle(YOUNG, until)
        if few_variables and ensemble.still and (cloud := self._by_detailed_balance()):
            return cloud
        if not settled and self._suits_inertia():
            ensemble = self._ensemble = InertialEnsemble(ensemble)
        if not ensemble.settle(WELL_STEPS // (2 if task.grid.names else 1), until) and ensemble.still:
            if cloud := self._by_detailed_balance():
                return cloud
            if not task.grid.names and not task.equation.absorbs and (cloud := self._by_splitting(until)):
                return cloud
        # Some of a family's settings may be slow. What they remember does little harm once their cloud is still.
        good_enough = bool(task.grid.names) and ensemble.still
        if not (good_enough or ensemble.settle(torch.inf, began + 0.6 * (until - began))):
            ensemble.require_confined()
            cause = "were still spreading" if ensemble.escaping else "had not forgotten their start"
            task.remark(f"The simulated paths {cause} when the budget was spent. Raise budget to go on.")
        ensemble.fineness = FINENESS
        cloud = self._gather(until)
        if cloud.worth * len(cloud.x) < POOR_WORTH and ensemble.settled.all():
            task.remark("The paths mix so slowly that the budget gave few independent ones. Raise budget to go on.")
        return cloud
