"""What leaves during many cycles of a periodic forcing. Late cycles differ little, so they are counted in blocks."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import RegularGridInterpolator

from fpexplorer.passages.spans import INSTANT


@dataclass(frozen=True, eq=False)
class Cycles:
    """`times` are the ends of the first cycle's steps, and `edges` the numbers of cycles before and after each block.

    `flows` (blocks, steps, exits) is what a step takes, in all the cycles of a block together.
    """

    times: np.ndarray
    edges: np.ndarray
    flows: np.ndarray

    @property
    def period(self) -> float:
        return float(np.ptp(self.times))

    @property
    def block_times(self) -> np.ndarray:
        return self.times[0] + self.period * self.edges

    @property
    def _middles(self) -> np.ndarray:
        return (self.times[1:] + self.times[:-1]) / 2

    @property
    def delay(self) -> float:
        """What the sum of all passage times has beyond that of an even flow."""
        return float(self.flows.sum((0, 2)) @ (self._middles - self.times[0] - self.period / 2))

    @cached_property
    def _per_cycle(self) -> np.ndarray:
        return self.flows / np.diff(self.edges)[:, None, None]

    def _looked_up(self, phases: np.ndarray, table: np.ndarray, t: np.ndarray) -> np.ndarray:
        """In a table (blocks, phases, exits), where a block stands for its middle cycle. Earlier times get 0."""
        turns = ((t - self.times[0]) / self.period).clip(0, self.edges[-1])
        cycles = np.floor(turns).clip(max=self.edges[-1] - 1)
        middles = (self.edges[1:] + self.edges[:-1] - 1) / 2
        between = RegularGridInterpolator((middles, phases), table, bounds_error=False, fill_value=None)
        values = between(np.stack([cycles, self.times[0] + (turns - cycles) * self.period], -1).reshape(-1, 2))
        return values.reshape(*t.shape, table.shape[-1]) * (t > self.times[0])[..., None]

    def ripple(self, t: np.ndarray) -> np.ndarray:
        """How much more has left through each exit than an even flow would have taken since the cycle began."""
        gone = np.pad(self._per_cycle.cumsum(1), [(0, 0), (1, 0), (0, 0)])
        even = gone[:, -1:] * ((self.times - self.times[0]) / self.period)[:, None]
        return self._looked_up(self.times, gone - even, t)

    def density(self, t: np.ndarray) -> np.ndarray:
        """At each exit. What a switch absorbs in an instant has none."""
        steps = np.flatnonzero(np.diff(self.times) > 2 * INSTANT * self.times[1:])
        before = steps[:-1][np.diff(steps) > 1]  # on either side of a switch, the flux of the nearest step holds
        after = steps[1:][np.diff(steps) > 1]
        phases = np.r_[self._middles[steps], self.times[before + 1], self.times[after]]
        order = phases.argsort()
        fluxes = self._per_cycle / np.diff(self.times)[:, None]
        return self._looked_up(phases[order], fluxes[:, np.r_[steps, before, after][order]], t).clip(0)

    def rephased(self, t: np.ndarray, exits: np.ndarray) -> np.ndarray:
        """Times that were drawn from an even flow, each moved within its cycle to where the true flow has it."""
        t = t.copy()
        for exit, flows in enumerate(np.moveaxis(self.flows.clip(1e-300), -1, 0)):
            chosen = (exits == exit) & (t > self.times[0])
            cycles, shares = np.divmod((t[chosen] - self.times[0]) / self.period, 1)
            blocks = np.searchsorted(self.edges[1:-1], cycles, "right")
            ladder = np.r_[0, (flows / flows.sum(1, keepdims=True)).cumsum()]  # it rises by 1 in each block
            steps = np.interp(blocks + shares, ladder, np.arange(len(ladder))) - blocks * flows.shape[1]
            t[chosen] = np.interp(steps, np.arange(len(self.times)), self.times) + cycles * self.period
        return t
