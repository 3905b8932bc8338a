"""Paths that run until they have forgotten their start, which is when their cloud shows the steady state."""

import numpy as np
import torch
from torch import Tensor

from fpexplorer.paths import clouds, faults, mixing
from fpexplorer.paths.effort import Effort
from fpexplorer.paths.ensemble import Ensemble
from fpexplorer.paths.exits import sweeping_step
from fpexplorer.paths.resting import resting_points
from fpexplorer.paths.step_size import GROWTH, Pace
from fpexplorer.paths.stepping import Scheme, Stepper
from fpexplorer.paths.structure import Symmetry
from fpexplorer.problem.evaluation.equation import Equation

BLOCK = 32  # steps between two choices of the step's length
YOUNG = 16 * BLOCK  # steps after which the cloud changes so little that the step is chosen four times less often
FASTEST_GROWTH = 8.0  # of the step from one choice to the next
CROSSING_SHARE = 0.3  # where the drift sets no limit, a step may still only spread the cloud by a part of its size
TOLERATED_WASTE = 1.5  # the cost of the rough paths' extra steps, over that of the step itself
CUT = 0.6  # of the step, beyond that waste: a few paths that the probes miss have found it too long
RECOVERY = 1.15  # of the step at each choice, after it was cut
RETRIES = 2  # with steps that are FASTEST_GROWTH times shorter each time, before paths count as having run away
POINT_SIZE = 0.01  # of its distance from 0, or else of 1: the size that a cloud on one point is taken to have
LOOKS = 16  # clouds over which the later half of a doubling is averaged, so that a phase does not count as memory
STILL = 0.1  # in spreads, beyond chance: a cloud that moves or widens by less over a doubling has stopped
SWING = 0.5  # in spreads: the way that the looks' mean goes there and back. Chance makes about half as much
ESCAPING_DOUBLINGS = 3
SNAPSHOTS = (8, 256)  # the least and the most that are gathered from each path


class SteadyEnsemble(Ensemble):
    """Paths of a steady equation, which choose their own steps. `fineness` divides those."""

    symmetrise: Symmetry | None = None  # a random move that keeps the steady state, made after every run

    def __init__(
        self,
        equation: Equation,
        x: Tensor,
        random: torch.Generator,
        effort: Effort | None = None,
        scheme: type[Scheme] = Stepper,
    ) -> None:
        super().__init__(equation, x, random, effort, scheme)
        self.fineness = 1.0
        self.lag = 2 * BLOCK  # steps over which it has forgotten, once it has settled
        self.settled = torch.zeros(len(x), dtype=torch.bool)
        self.still = False  # whether the cloud has stopped changing, which it also does in wells that it cannot leave
        self.time = torch.zeros(len(x), 1, 1, dtype=torch.float64)
        self.chosen = Pace(self.time + 1e3, False, self.time + 1e3)
        self.has_searched = (equation.initial is not None or equation.has_crowd) and not equation.absorbs  # it chooses
        self._dt = self.chosen.dt
        self._ceiling = torch.inf * self._dt
        self._wasted = 0.0
        self._implicit_waste = 0.0  # a running mean of the implicit steps' own
        self._first_spread = clouds.centre_and_spread(self.x, equation.domain)[1]
        self._growth = torch.zeros_like(self._first_spread)  # doublings in a row in which a variable moved on or spread
        self._looks = self.x  # each path at one of the times of the last doubling

    @property
    def generations(self) -> float:
        """How many times over absorbed paths have been replaced."""
        return 0.0 if self.replaced is None else float(self.replaced.double().mean())

    @property
    def step_seconds(self) -> float:
        return self.seconds(self.chosen.implicit)

    def choose_step(self) -> None:
        equation = self.equation
        probed = self.x[..., : clouds.PROBED_PATHS]
        size = clouds.units(probed, equation.domain, POINT_SIZE)
        crossing = size.square() / equation.noise(probed).variances().quantile(0.75, -1, keepdim=True)
        crossing = CROSSING_SHARE * crossing.nan_to_num(torch.inf, torch.inf).clamp(min=1e-30)
        if self._wasted > 0 and self.steps >= 2 * BLOCK:
            self._ceiling = CUT * self.chosen.dt
        self._ceiling = self._ceiling * RECOVERY
        self._wasted = 0.0
        # A fast variable crosses its whole spread in every implicit step, so only the slowest one can set this limit.
        most = torch.minimum(FASTEST_GROWTH * self.chosen.dt, crossing.amax(-2, keepdim=True))
        dt, implicit, plain = self.pace(most.minimum(self._ceiling).clamp(max=1e25))
        plain = plain.minimum(crossing.amin(-2, keepdim=True))
        cost = (1 + self._implicit_waste) * self.seconds(True) / self.seconds(False)
        implicit = implicit and bool((dt > cost * plain).any())
        if equation.absorbs:  # so that every absorption is seen, also where the noise does not reach the exit
            swept = sweeping_step(equation, probed, 0.0, plain).maximum(plain / 4)
            implicit = implicit and bool((swept > plain).any())
            dt, plain = dt.minimum(swept), plain.minimum(swept)
        self.chosen = Pace(dt if implicit else plain, implicit, plain)
        self._dt = plain / self.fineness  # from where an implicit step grows again, which renews the fast variables

    def next_step(self) -> tuple[Tensor, bool]:
        """The arguments for `step` or `advance`, which must follow."""
        dt = self._dt
        self.time = self.time + dt
        self._dt = torch.minimum(GROWTH * dt, self.chosen.dt / self.fineness)
        self._wasted += self.waste - TOLERATED_WASTE
        if self.chosen.implicit and self.steps >= YOUNG:  # before, strays on their way down need such steps at any cost
            self._implicit_waste += (self.waste - self._implicit_waste) / BLOCK
        return dt, self.chosen.implicit

    def _run_block(self, steps: int) -> None:
        """Paths that leave the numbers are run again over the same time with shorter steps, before that is believed."""
        before = last = self.x
        for retry in range(RETRIES + 1):
            self.x = before
            for _ in range(steps * int(FASTEST_GROWTH) ** retry):
                last = self.x
                self.advance(*self.next_step())
                if retry and not faults.is_finite(self.x):
                    break
            if faults.is_finite(self.x):
                return
            self._dt = self._ceiling = self.chosen.plain_dt / FASTEST_GROWTH
            self.chosen = Pace(self._dt, False, self._dt)
        self.require_finite(last)

    def run(self, steps: int) -> Tensor:
        """The cloud after so many steps, or one more if that ends a pair."""
        steps += (self.steps + steps) % 2
        while steps > 0:
            block = 4 if self.steps < BLOCK else BLOCK if self.steps < YOUNG else 4 * BLOCK
            if self.steps % block == 0:
                self.choose_step()
            taken = min(steps, block - self.steps % block)
            self._run_block(taken)
            steps -= taken
        if self.symmetrise:
            self.x = self.symmetrise(self.x, self.random)
        return self.x

    def other_wells(self) -> tuple[Tensor, Tensor]:
        """Points where the drift has been followed to, and which of them are at rest with hardly any path near."""
        centre, spread = clouds.centre_and_spread(self.x, self.equation.domain)
        unit = clouds.positive(spread, centre)
        points, resting = resting_points(self.equation, centre, unit, self.random)
        apart = torch.cdist(((points.nan_to_num() - centre) / unit).mT, ((self.x[..., :1024] - centre) / unit).mT)
        lonely = resting & (apart.kthvalue(max(1, apart.shape[-1] // 50), -1).values > 2 * self.equation.dimension**0.5)
        return points, lonely

    def seed_other_wells(self) -> bool:
        """Move some paths to the other wells. Returns whether there were any."""
        self.has_searched = True
        points, lonely = self.other_wells()
        self.x = self.x.clone()
        for x, ends, wanted in zip(self.x, points, lonely, strict=True):
            if wanted.any():  # interleaved, because the step is chosen from the first paths
                x[:, 3::4] = ends[:, wanted][:, torch.arange(x.shape[-1] // 4) % int(wanted.sum())]
        if lonely.any():  # which is no sign that the cloud spreads
            self._looks = self.x
        return bool(lonely.any())

    def _double(self) -> None:
        """Run for a lag, and note whether the cloud has stopped changing, and whether it has forgotten where it was."""
        domain = self.equation.domain
        before = self.x
        self.run(self.lag // 2)
        looks = torch.stack([self.run(self.lag // 2 // LOOKS) for _ in range(LOOKS)])
        old_centre, old_spread = clouds.centre_and_spread(self._looks, domain)
        self._looks = looks.take_along_dim(torch.arange(before.shape[-1]).view(1, 1, 1, -1) % LOOKS, 0)[0]
        centre, spread = clouds.centre_and_spread(self._looks, domain)
        unit = clouds.positive(spread, centre)
        alive = spread + (centre - old_centre).abs() > 1e-13 * torch.maximum(self._first_spread, 100 * centre.abs())
        shift = (centre - old_centre).abs() / unit * alive * ~domain.periodic
        widening = (unit / clouds.positive(old_spread, old_centre)).log() * alive * ~domain.periodic
        moves_on = (shift > 4 * STILL) & (widening > -2 * STILL)  # a cloud that shrinks is arriving
        self._growth = torch.where((widening > 2 * STILL) | moves_on, self._growth + 1, 0)
        # Each particle of a crowd may forget its start long before the crowd's means have come to rest.
        allowed = (0 if self.equation.has_crowd else STILL) + 4 / before.shape[-1] ** 0.5
        still = torch.maximum(shift, widening.abs()).amax((1, 2)) < allowed
        self.still = bool(still.all())
        self.settled = still & mixing.has_forgotten(before, looks, centre, unit / alive, domain)
        # A cloud may go round a cycle in a bunch for thousands of laps. Each path goes on from its own time instead.
        moves = ((clouds.unwrap(looks, centre, domain) - centre) / unit * alive).tanh().mean(-1).diff(dim=0)
        swings = (moves.abs().sum(0) - moves.sum(0).abs()).amax(-1) > SWING
        if not self.equation.has_crowd:  # whose bunch is its own doing
            self.x = self._looks.where(swings[:, None, None], self.x)
        if self.settled.all():  # a variable that has shrunk to nothing sits exactly on its point
            self.x = self.x.where(alive, centre.where(centre.abs() > 1e-12 * self._first_spread, 0))

    def settle(self, most_steps: float, most_seconds: float = torch.inf) -> bool:
        """Double the run until every setting has settled, or until it would pass either limit."""
        if not self.steps:
            self._looks = self.run(self.lag)
        while not self.settled.all() and self.steps + self.lag <= most_steps:
            if self.effort.spent + self.lag * self.step_seconds > most_seconds or not self.effort.within(most_seconds):
                break
            self._double()
            if self.escaping and not self.equation.absorbs:
                faults.require_a_way_back(self.equation, self.x, self._growth >= ESCAPING_DOUBLINGS)
            if not self.has_searched and (self.still or self.steps >= YOUNG) and self.seed_other_wells():
                self.settled[:] = False
            if not self.settled.all():
                self.lag *= 2
        return bool(self.settled.all())

    def gather(self, wanted: float, most_numbers: int, until: float) -> mixing.Snapshots:
        """Snapshots, until they are as good as `wanted` independent points at each setting, or the effort is spent."""
        most = 2 * int(np.clip(most_numbers / self.x.numel(), *SNAPSHOTS) / 2)
        affordable = max(until - self.effort.spent, 0) / self.step_seconds
        gap = int(max(min(self.lag * self.fineness, affordable / 2) / 2 / (most / 2), 1))
        kept = [self.run(gap) for _ in range(most // 2)]
        while True:
            snapshots = mixing.Snapshots.of(torch.stack(kept), related=self.replaced is not None)
            enough = min(wanted, most * self.x.shape[-1] / 2)
            fewest = max(most // 8, 1)
            if snapshots.effective_size >= enough or not self.effort.within(until - fewest * gap * self.step_seconds):
                return snapshots
            if len(kept) >= most:
                kept = kept[1::2]
                gap *= 2
            missing = len(kept) * (enough / snapshots.effective_size - 1)
            affordable = (until - self.effort.spent) / (gap * self.step_seconds)
            kept += [self.run(gap) for _ in range(max(fewest, int(min(missing, affordable, most - len(kept)))))]

    @property
    def is_moving(self) -> bool:
        """Whether the cloud spread or moved on in the last doubling."""
        return bool(self._growth.any())

    @property
    def escaping(self) -> bool:
        """Whether some variable has kept spreading or moving on, with no walls on both sides to stop it."""
        domain = self.equation.domain
        return bool(((self._growth >= ESCAPING_DOUBLINGS) & (domain.high - domain.low).isinf()).any())

    def require_confined(self) -> None:
        """Refuse the problem if the cloud keeps spreading or moving on, and nothing will ever stop it."""
        if self.escaping:
            faults.require_a_stop(self.equation, self.x, self._growth)
