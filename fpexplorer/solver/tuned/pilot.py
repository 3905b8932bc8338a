"""The pilot of a steady state: simulated paths, which give the network its start or its examples."""

from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from fpexplorer.paths import cells
from fpexplorer.paths.crowding import steady_paths
from fpexplorer.paths.inertia import InertialEnsemble
from fpexplorer.paths.settling import BLOCK, YOUNG, SteadyEnsemble
from fpexplorer.paths.starts import first_cloud
from fpexplorer.paths.structure import Structure
from fpexplorer.paths.survivors import Survivors
from fpexplorer.paths.wells import WELL_STEPS, Wells
from fpexplorer.solver.tuned import balance
from fpexplorer.solver.tuned.task import Cloud, Task
from fpexplorer.work import announce

PATH_NUMBERS = 24_576  # in an ensemble: with fewer, a step is mostly overhead
PATHS = (512, 4096)  # the bounds on their number
FEW_PATHS = 1024  # for a first picture
FAMILY_PATHS = 384  # per setting
FAMILY_LAG = 4 * BLOCK  # steps in which most of a family's settings forget; the slowest cannot be waited for
FIRST_STEPS = 8 * BLOCK
BALANCED_DIMENSIONS = 2  # up to here, detailed balance gives a better cloud than any run of the paths
KEPT_NUMBERS = 2**23
POINTS_PER_INDEPENDENT = 2.5  # more points than this for each independent one add only work
WANTED_SIZE = 65_000  # independent points at the default budget, whose own noise is a KS distance of about 0.003
FAMILY_SIZE = 600_000  # over all settings, since the polynomials pool them
POOR_SIZE = 6000  # below this the noise alone nears the bar for "accurate"
DOUBTFUL_SHARE = 0.01
SETTLING_SHARE = 0.6  # of the work, at most, before the paths are gathered


_pictures: "WeakKeyDictionary[Task, Cloud | None]" = WeakKeyDictionary()


def _ensemble(task: Task, most: int, start: Cloud | None = None) -> SteadyEnsemble:
    count = FAMILY_PATHS if task.grid.names else int(np.clip(PATH_NUMBERS // task.equation.dimension, PATHS[0], most))
    count = steady_paths(task.equation, count)
    x = first_cloud(task.equation, len(task.grid), count, task.random) if start is None else start.x[..., -count:]
    ensemble = Survivors(task.equation, x, task.random, task.effort)
    ensemble.symmetrise = task.structure.symmetrised
    ensemble.has_searched |= start is not None
    return ensemble


def first_picture(task: Task) -> Cloud | None:
    """A cloud of about the right shape, perhaps with the wrong shares. None if the paths are still on their way.

    It is found once for all stages.
    """
    if task not in _pictures:
        announce("simulating a few paths")
        ensemble = _ensemble(task, FEW_PATHS)
        ensemble.settle(FIRST_STEPS)
        for steps in (YOUNG, 2 * YOUNG):
            ensemble.settle(steps if ensemble.is_moving else 0)
        ensemble.settle(4 * YOUNG if ensemble.escaping else 0)  # it may only have had a long way to come
        if not ensemble.has_searched and ensemble.seed_other_wells():
            ensemble.run(2 * BLOCK)
        x = torch.cat([ensemble.run(BLOCK // 8) for _ in range(8)], -1)
        _pictures[task] = None if ensemble.escaping else Cloud(0.0, x, ensemble.x.shape[-1])
    return _pictures[task]


class SteadyPilot:
    """Its paths go on from the first picture. `remarks` are its doubts about the cloud that it has given."""

    def __init__(self, task: Task) -> None:
        self._task = task
        self._ensemble = _ensemble(task, PATHS[1], first_picture(task))
        self.remarks: tuple[str, ...] = ()

    def _gathered(self, until: float, share: float = 1.0) -> Cloud:
        """Each path's points stand together."""
        announce("gathering simulated paths")
        task = self._task
        settings, n, _ = self._ensemble.x.shape
        wanted = task.generosity * (FAMILY_SIZE / settings if settings > 1 else WANTED_SIZE)
        numbers = int(min(KEPT_NUMBERS * max(task.generosity, 1), POINTS_PER_INDEPENDENT * wanted * settings * n))
        snapshots = self._ensemble.gather(share * wanted, numbers, until)
        return Cloud(0.0, snapshots.by_path, snapshots.effective_size)

    def _by_detailed_balance(self) -> Cloud | None:
        task = self._task
        x = torch.cat([self._ensemble.run(BLOCK // 4) for _ in range(8)], -1)
        count = int(2**16 * task.generosity) if len(x) == 1 else 2**11
        balanced: list[Tensor] = []
        for index, own in enumerate(x):
            if (points := balance.rebalanced(task.grid.member(index).to(x.device), own, count, task.random)) is None:
                return None
            balanced.append(points)
        return Cloud(0.0, torch.stack(balanced), count / 2)

    def _by_splitting(self, until: float) -> Cloud | None:
        task = self._task
        if task.grid.names or task.equation.absorbs or (wells := Wells.among(self._ensemble)) is None:
            return None
        self._ensemble.lag = WELL_STEPS
        x = self._gathered(task.effort.spent + (until - task.effort.spent) / 8, share=0).x
        announce("measuring the rates between wells")
        shares, error = wells.shares(self._ensemble, until)
        if error > DOUBTFUL_SHARE:
            size = "could not be measured" if error >= 1 else f"are uncertain by about {error:.2f}"
            self.remarks += (f"The shares of the wells {size}, because paths so seldom cross between them.",)
        homes = wells.of(x[0])
        picks = cells.systematic_picks((shares / homes.bincount(minlength=len(wells)))[homes], x.shape[-1], task.random)
        return Cloud(0.0, x[..., picks], x.shape[-1] / 4)

    def thorough(self, seconds: float) -> Cloud:
        """The best cloud that this much work gives. Slow mixing is met by a known log-density, or else by splitting."""
        announce("simulating paths until they forget their start")
        task = self._task
        ensemble = self._ensemble
        began = task.effort.spent
        until = task.allowance(seconds)
        settled = ensemble.settle(YOUNG, until)
        structure = Structure(task.grid.member(0).to(ensemble.x.device))
        known = not ensemble.escaping and structure.log_slope(ensemble.x[0]) is not None
        worthwhile = not settled or task.equation.dimension <= BALANCED_DIMENSIONS
        tried = known and ensemble.still and worthwhile
        if tried and (cloud := self._by_detailed_balance()):
            return cloud
        if known and not settled and InertialEnsemble.suits(task.structure):
            ensemble = self._ensemble = InertialEnsemble(ensemble)
        settled = ensemble.settle(WELL_STEPS, until)
        if not settled and ensemble.still:
            balanced = self._by_detailed_balance() if known and not tried else None
            if cloud := balanced or self._by_splitting(until):
                return cloud
        # Some of a family's settings may be slow. What they remember does little harm once their cloud is still.
        if task.grid.names and ensemble.still:
            ensemble.lag = min(ensemble.lag, FAMILY_LAG)
        elif not ensemble.settle(torch.inf, began + SETTLING_SHARE * (until - began)):
            ensemble.require_confined()
            cause = "were still spreading" if ensemble.escaping else "had not forgotten their start"
            self.remarks += (f"The simulated paths {cause} when the budget was spent. Raise budget to go on.",)
        ensemble.fineness = max(task.generosity, 1) ** 0.25  # the steps' bias then falls as the noise does
        cloud = self._gathered(until)
        if cloud.effective_size * len(cloud.x) < POOR_SIZE and ensemble.settled.all():
            self.remarks += (
                "The paths mix so slowly that the budget gave few independent ones. Raise budget to go on.",
            )
        return cloud
