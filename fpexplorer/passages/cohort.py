"""Paths that set out together, and the record of how they leave."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from fpexplorer.passages.crossings import Crossings
from fpexplorer.passages.law import PassageLaw, Rate, extended
from fpexplorer.passages.stops import NO_EXIT, Stops
from fpexplorer.paths.ensemble import Ensemble
from fpexplorer.paths.exits import exits_of

LEAST_PATHS = 2**15  # that are followed while most survive
TAIL_PATHS = 2048  # fewer survivors than this are doubled
THINNING_SECONDS = 0.75  # nominal; each time that this much is spent, half of the paths are dropped


def exit_shares(ensemble: Ensemble, exits: Tensor | None) -> np.ndarray:
    """The share of the paths that a step has taken through each exit."""
    assert exits is not None
    taken = exits.numpy()[exits.numpy().nonzero()]
    return (taken[:, None] == list(exits_of(ensemble.equation))).sum(0) / exits.numel()


class Cohort:
    """The `paths` stand for the share `survival`, whatever their number. A step is `tried`, and then may be kept."""

    def __init__(self, paths: Ensemble) -> None:
        self.paths = paths
        self.x = paths.x
        self.times = [0.0]
        self.implicit: list[bool] = []
        self.absorbed = [np.zeros(len(exits_of(paths.equation)))]
        self.survival = 1.0
        self._count = self.x.shape[-1]
        self._ancestors = torch.arange(self._count)
        self._crossings = Crossings(paths)
        self._variance = 0.0  # of log(survival), by Greenwood's formula
        self._error = 0.0

    def ready(self) -> Ensemble:
        """The survivors of the last step that was kept, thinned out if they are dear and doubled if they are few."""
        most = max(LEAST_PATHS, self._count >> int(self.paths.effort.spent / THINNING_SECONDS))
        self.x = self.x[..., :most]
        self._ancestors = self._ancestors[:most]
        if (copies := -(-TAIL_PATHS // self.x.shape[-1])) > 1:
            self.x = self.x.repeat(1, 1, copies)
            self._ancestors = self._ancestors.repeat(copies)
        self.paths.x = self.x
        self.paths.t = self.times[-1]
        return self.paths

    def tried(self, later: float, implicit: bool) -> float:
        """The share of the survivors that a step until `later` absorbs."""
        exits = self.ready().step(later - self.times[-1], implicit)
        assert exits is not None
        self._trial = later, implicit, exits, exit_shares(self.paths, exits)
        return float(self._trial[-1].sum())

    def keep(self) -> None:
        later, implicit, exits, shares = self._trial
        count = self.x.shape[-1]
        self._crossings.keep(exits, self.paths.leapt, self.survival / count, self._ancestors)
        self.times.append(later)
        self.implicit.append(implicit)
        self.absorbed.append(self.absorbed[-1] + self.survival * shares)
        self._variance += shares.sum() / count / max(1 - shares.sum(), 1e-9)
        self.survival *= max(1 - shares.sum(), 0)
        self._error = max(self._error, self.survival * self._variance**0.5)
        alive = (exits == 0).flatten().nonzero()[:, 0]
        before = self.x
        self.x = self.paths.x = self.paths.x.index_select(-1, alive)
        self._ancestors = self._ancestors[alive]
        if len(alive):
            self.paths.require_finite(before)
        else:
            self.survival = 0.0

    def law(self, rate: Rate | None) -> PassageLaw:
        """Survivors leave at the long-time `rate`, or without one at that of the last steps."""
        times = np.array(self.times)
        absorbed = np.array(self.absorbed)
        if rate is not None:
            error = max(self._error, self.survival / math.e * rate.error / (rate.total or 1))
            law = PassageLaw(times, absorbed, rate.by_exit, error, rate.doubt, simulated=True)
            return replace(law, find_stops=partial(self._stops, rate.total, rate.error, rate.find_stops))
        law, late_rate = extended(times, absorbed, self.paths.equation.t_end or np.inf, self._error)
        return replace(law, find_stops=partial(self._stops, late_rate, late_rate / 2, None))

    def _stops(self, rate: float, error: float, find_late: Callable[[], Stops] | None) -> Stops:
        """Paths that were not followed to their end leave where late ones did, or outlast t_end where they are."""
        stops = self._crossings.stops()
        t = self.times[-1]
        t_end = self.paths.equation.t_end or np.inf
        left = self.survival
        parts = [stops]
        if rate and left and t < t_end:
            late = stops.rows(stops.times >= self.times[int(0.9 * len(self.implicit))])
            if find_late is not None:
                late = find_late()
                late = late._replace(kin=late.kin + self._count)
            late = late.after_waiting(t, left, rate, error)
            parts.append(late.rows(late.times <= t_end))
            left = late.weights[late.times > t_end].sum()
        weights = np.full(len(self._ancestors), left / max(len(self._ancestors), 1))
        staying = Stops.of(t_end, NO_EXIT, self.x[0].T.numpy(), weights)._replace(kin=self._ancestors.numpy())
        return Stops.joined(*parts, staying)
