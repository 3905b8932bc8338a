"""What is known of absorption, whether from paths or from a reference: its rate, and the law of the passage times."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch

from fpexplorer.passages.cycles import Cycles
from fpexplorer.passages.stops import NO_EXIT, NODES, Observable, Stops
from fpexplorer.paths.timeline import subdivided

LATE_TIMES = 200  # at which a law is tabulated, between the end of its simulation and t_end
DOUBTFUL_SURVIVAL = 0.005  # a larger share that was not followed to its end would show in the verdict
ROUNDING = 1e-5  # of a mean's size: the least error, since those of the mesh and of the step may cancel on one level
# The shares of the differences from two coarser meshes that count as the finest one's error, which is 1/3 and 1/15.
RIVAL_SHARES = (1 / 2, 1 / 10)


class Rate(NamedTuple):
    """Absorptions per unit time at each exit, and the error of their sum. A `doubt` says why it may be far off."""

    by_exit: np.ndarray
    error: float
    doubt: str = ""
    find_stops: Callable[[], Stops] | None = None  # where simulated paths left, at any times

    @property
    def total(self) -> float:
        return float(self.by_exit.sum())


@dataclass(frozen=True, eq=False)
class PassageLaw:
    """`absorbed` (times, exits) is the share that has left by each of `times`, and is linear between them.

    Afterwards the survivors leave at the rates `tail`. `error` is the standard error of a share. The share
    `never` is known to stay for good. `find_rivals` gives the same law from coarser steps or meshes, each with the
    share of a difference that counts as this law's own error. Over the `cycles` of a forcing, the table has only their
    even flow.
    """

    times: np.ndarray
    absorbed: np.ndarray
    tail: np.ndarray
    error: float = 0.0
    doubt: str = ""
    never: float = 0.0
    simulated: bool = False
    least_error: float = ROUNDING
    cycles: Cycles | None = None
    find_stops: Callable[[], Stops] | None = None
    find_rivals: Callable[[], Sequence[tuple[float, "PassageLaw"]]] = tuple

    @cached_property
    def stops(self) -> Stops:
        assert self.find_stops is not None
        return self.find_stops()

    @cached_property
    def rivals(self) -> Sequence[tuple[float, "PassageLaw"]]:
        return self.find_rivals()

    def beside(self, *coarser: "PassageLaw") -> "PassageLaw":
        """With errors from the laws on meshes with a half and a quarter of the nodes."""
        rivals = list(zip(RIVAL_SHARES, coarser, strict=False))
        return replace(self, find_rivals=lambda: rivals)

    @property
    def left(self) -> float:
        return max(1 - float(self.absorbed[-1].sum()) - self.never, 0.0)

    @property
    def mean_time(self) -> float:
        """Of the passages that end. It is NaN if none does."""
        shares = np.diff(self.absorbed.sum(1))
        late = self.left if self.tail.any() else 0
        total = shares @ (self.times[1:] + self.times[:-1]) / 2 + late * (self.times[-1] + 1 / (self.tail.sum() or 1))
        total += self.cycles.delay if self.cycles else 0
        return float(total / ((shares.sum() + late) or np.nan))

    def mean(self, function: Observable, given: Observable | None = None) -> tuple[float, float]:
        """The mean over stopped paths, or over those for which `given` holds, and its error.

        error² = chance² + step². The error of the step is a rival's difference, less what chance explains of that.
        """

        def own_mean(stops: Stops) -> tuple[float, float]:
            chosen = stops if given is None else stops.rows(given(stops))
            return chosen.mean(function) if len(chosen.weights) else (np.nan, np.nan)

        value, chance = own_mean(self.stops)
        if not np.isfinite(value):
            return value, chance
        steps = [self.least_error * abs(value)]
        for share, rival in self.rivals:
            other, noise = own_mean(rival.stops)
            gap = abs(other - value)
            explained = min(gap, np.hypot(chance, noise))
            steps.append(share * np.sqrt(gap - explained) * np.sqrt(gap + explained))
        return value, float(np.hypot(chance, np.nanmax(steps)))

    def absorbed_by(self, t: np.ndarray) -> np.ndarray:
        """The share that has left through each exit, with shape (times, exits)."""
        shares = np.stack([np.interp(t, self.times, column) for column in self.absorbed.T], -1)
        if not (rate := self.tail.sum()):
            return shares + self.cycles.ripple(t) if self.cycles else shares
        late = -np.expm1(-rate * (t - self.times[-1]).clip(0))
        return shares + self.left * late[..., None] * self.tail / rate

    def draw(self, count: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Times and exits, as indices. A path that is never absorbed has an infinite time and the exit −1."""
        rate = self.tail.sum()
        late = self.left * self.tail / (rate or 1)
        chances = np.r_[np.diff(self.absorbed, axis=0).clip(0).ravel(), late, self.never + self.left * (not rate)]
        steps, exits = np.divmod(random.choice(len(chances), count, p=chances / chances.sum()), len(self.tail))
        last = len(self.times) - 1
        times = np.interp(steps + random.random(count), np.arange(last + 1), self.times)
        times += (steps == last) * random.exponential(1 / (rate or 1), count)
        times, exits = np.where(steps > last, np.inf, times), np.where(steps > last, NO_EXIT, exits)
        return self.cycles.rephased(times, exits) if self.cycles else times, exits


def passage_distances(law: PassageLaw, other: PassageLaw) -> np.ndarray:
    """The largest difference over time in the share that has left through each exit, and last in the survival."""
    tails = [one.times[-1] + np.geomspace(0.01, 20, 60) / one.tail.sum() for one in (law, other) if one.tail.any()]
    times = np.concatenate([law.times, other.times, *tails])
    gaps = law.absorbed_by(times) - other.absorbed_by(times)
    return np.abs(np.c_[gaps, gaps.sum(1)]).max(0)


def stops_on_walls(law: PassageLaw, places: Sequence[float | Callable]) -> Stops:
    """The absorbed paths of one variable, as a quadrature. An exit's place may be a function of time."""
    parts = -(-NODES // len(law.times))
    times = subdivided(law.times, 2 * parts)[1::2]
    found = []
    for exit, (place, absorbed, rate) in enumerate(zip(places, law.absorbed.T, law.tail, strict=True)):
        x = np.zeros(len(times)) + np.ravel(place(torch.from_numpy(times)[None]) if callable(place) else place)
        found.append(Stops.of(times, exit, x[:, None], np.diff(absorbed).repeat(parts) / parts))
        if rate:
            one = Stops.of(0.0, exit, x[:1, None], np.ones(1))
            found.append(one.after_waiting(law.times[-1], law.left * rate / law.tail.sum(), law.tail.sum()))
    return Stops.joined(*found)


def extended(times: np.ndarray, absorbed: np.ndarray, t_end: float, error: float) -> tuple[PassageLaw, float]:
    """The law in which paths that were not followed to their end leave as in the last tenth of steps, and that rate."""
    survival = (1 - absorbed.sum(1)).clip(1e-12)
    late = int(0.9 * (len(times) - 1))
    taken = absorbed[-1] - absorbed[late]
    tail = taken / (taken.sum() or 1) * np.log(survival[late] / survival[-1]) / (times[-1] - times[late])
    doubt = f"the simulation stopped at t = {times[-1]:.3g} with {survival[-1]:.1%} of the paths left"
    if not absorbed.any():
        doubt = f"no simulated path was absorbed by t = {times[-1]:.3g}"
    cut_short = times[-1] < t_end and survival[-1] > DOUBTFUL_SURVIVAL
    law = PassageLaw(times, absorbed, tail, error, doubt if cut_short else "", simulated=True)
    if np.isinf(t_end):
        return law, float(tail.sum())
    times = np.union1d(times, np.linspace(times[-1], t_end, LATE_TIMES))
    return replace(law, times=times, absorbed=law.absorbed_by(times), tail=0 * tail), float(tail.sum())
