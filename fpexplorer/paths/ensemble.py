"""The one loop over simulated paths. What differs between its users is the scheme, and who chooses the steps."""

import math
from collections.abc import Callable
from functools import cache, lru_cache, partial
from itertools import repeat
from typing import cast

import numpy as np
import torch
from torch import Tensor

from fpexplorer.paths import clouds, faults
from fpexplorer.paths.crowding import Forecast
from fpexplorer.paths.effort import Effort
from fpexplorer.paths.jumping import with_jumps
from fpexplorer.paths.step_size import Pace, choose_pace, step_seconds
from fpexplorer.paths.stepping import Scheme, Step, Stepper, lost_paths
from fpexplorer.paths.structure import Structure, Surface
from fpexplorer.problem.evaluation.equation import Equation
from fpexplorer.problem.stated.boundaries import Time, duration_of
from fpexplorer.work import checkpoint

POOL = 2**20  # standard normal numbers. Reading a random stretch of them costs a tenth of drawing as many afresh
FEWEST_SURVIVORS = 1e-6  # below this share, a step that absorbs an OVERWHELMING part of them ends an evolution
OVERWHELMING = 0.5
YOUNG_STEPS = 48  # over which a cloud that leaves a point grows so fast that its spread is measured at every step
STEPS_PER_SPREAD = 8  # afterwards
CACHED_NUMBERS = 2**16  # a CPU steps a larger cloud in parts of about this size, which is up to five times as fast
FEWEST_IN_PART = 256  # paths
FEWEST_CENTRED = 1024  # paths, whose noise then loses at most a thousandth of its variance by being centred

Observer = Callable[[Tensor, Tensor, float, Time], None]  # is told the clouds before and after a step, its t and its dt


@cache
def _pool(device: torch.device, dtype: torch.dtype) -> Tensor:
    """Evenly spaced quantiles, so that no bias adds up over the steps. They are shuffled, and stand twice in a row."""
    levels = (np.random.default_rng(0).permutation(POOL) + 0.5) / POOL
    normals = 2**0.5 * torch.from_numpy(2 * levels - 1).erfinv()
    return normals.to(device, dtype).repeat(2)


@lru_cache(maxsize=4)
def _surface_of(equation: Equation) -> Surface | None:
    """A fit starts paths again for many of its tests, and would look for it each time."""
    return Structure(equation).surface


class Ensemble:
    """Paths `x` with shape (settings, dimension, count) at the time `t`.

    `advance` starts each absorbed path again on another, as Fleming and Viot do, so the cloud shows the survivors.
    `replaced` counts how often that has happened to each path.
    """

    observer: Observer | None = None
    leapt: Tensor | None = None  # which paths of the last step a jump took out, to a place beyond their exit

    def __init__(
        self,
        equation: Equation,
        x: Tensor,
        random: torch.Generator,
        effort: Effort | None = None,
        scheme: type[Scheme] = Stepper,
        t: float = 0.0,
    ) -> None:
        self.equation = equation
        self.x = equation.domain.fold(x)
        self.random = random
        self.effort = effort or Effort()
        self.scheme = scheme
        self.t = t
        self.steps = 0
        self.log_survival = torch.zeros(len(x), dtype=torch.float64)
        self.replaced: Tensor | None = None
        self.waste = 0.0  # the cost of the last step's rough paths, over that of the step itself
        self._forecast = Forecast()
        self._centred = equation.has_crowd or (equation.t_end is not None and not equation.absorbs)
        self._surface = _surface_of(equation)
        self.offsets = np.random.default_rng(int(torch.randint(2**62, (), generator=random)))

    def normals(self, x: Tensor, sets: int = 1) -> Tensor:
        """Some sets of a standard normal number for each noise and each of the paths x.

        Where the cloud's mean remembers them, as in a crowd or an evolution that keeps its paths, they add up to zero
        like those of infinitely many paths. That takes most of the chance out of that mean.
        """
        shape = (sets, len(x), self.equation.width, x.shape[-1])
        size = math.prod(shape)
        if self.equation.settings or size > POOL:
            z = clouds.noise_for(self.equation, shape, self.random).to(x)
        else:
            first = self.offsets.integers(POOL)
            z = _pool(x.device, x.dtype)[first : first + size].view(shape)
        return z - z.mean(-1, keepdim=True) if self._centred and shape[-1] >= FEWEST_CENTRED else z

    def increments(self, dt: Time, x: Tensor | None = None) -> Tensor:
        """Wiener increments over the two halves of a step, for all paths or for the part x."""
        return self.normals(self.x if x is None else x, sets=2) * (dt / 2) ** 0.5

    def pace(self, most: Tensor | float, shortest: float = 0) -> Pace:
        pace = choose_pace(self.scheme, self.equation, self.x, self.t, self.random, most, shortest)
        self.effort.add(8 * step_seconds(self.equation, len(self.x) * clouds.PROBED_PATHS, pace.implicit))
        return pace

    def seconds(self, implicit: bool) -> float:
        """The nominal time of one step."""
        return step_seconds(self.equation, len(self.x) * self.x.shape[-1], implicit)

    def _diffused(self, scheme: Scheme, x: Tensor, t: float, dt: Time, halves: Tensor | None = None) -> Step:
        """A step of the drift and the diffusion. The noise is fresh, unless its `halves` are given."""
        if halves is not None:
            return scheme(x, t, dt, halves)
        parts = min(x.numel() // CACHED_NUMBERS, x.shape[-1] // FEWEST_IN_PART) if x.is_cpu else 1
        if parts < 2:
            return scheme(x, t, dt, self.increments(dt))
        size = 2 * -(-x.shape[-1] // (2 * parts))  # even, which keeps a family's pairs together
        per_path = isinstance(dt, Tensor) and dt.shape[-1] > 1
        pairs = zip(x.split(size, -1), cast(Tensor, dt).split(size, -1) if per_path else repeat(dt), strict=False)
        steps = [scheme(part.contiguous(), t, own, self.increments(own, part)) for part, own in pairs]
        exits = [step.exits for step in steps if step.exits is not None]
        return Step(torch.cat([step.x for step in steps], -1), torch.cat(exits, -1) if exits else None)

    def _moved(self, dt: Time, implicit: bool, halves: Tensor | None) -> Step:
        if self.steps < YOUNG_STEPS or self.steps % STEPS_PER_SPREAD == 0:
            self._spread = clouds.spread_of(self.x, self.equation.domain)
        equation = self._forecast(self.equation, self.x, self.t, dt)
        scheme = self.scheme(equation, self._spread, self.random, implicit, odd=self.steps % 2 == 1)
        if self.equation.jumps:
            step, self.leapt = with_jumps(scheme, partial(self._diffused, scheme), self.x, self.t, dt)
        else:
            step = self._diffused(scheme, self.x, self.t, dt, halves)
        self.waste = sum(step_seconds(self.equation, size, implicit) / self.seconds(implicit) for size in scheme.pieces)
        return step

    def step(self, dt: Time, implicit: bool = False, halves: Tensor | None = None) -> Tensor | None:
        """One step, in which absorbed paths are not yet replaced. Returns their exits, as a `Step` has them."""
        checkpoint()
        before = self.x
        x, exits = self._moved(dt, implicit, halves)
        self.x = x if self._surface is None else self._surface.projected(x, self._surface.levels(before))
        if self.observer:
            self.observer(before, self.x, self.t, dt)
        self.t += duration_of(dt)
        self.steps += 1
        self.effort.add((1 + self.waste) * self.seconds(implicit))
        return exits

    @property
    def is_extinct(self) -> bool:
        return self.equation.t_end is not None and self.replaced is not None and bool(self.log_survival.isinf().all())

    def advance(self, dt: Time, implicit: bool = False) -> Tensor | None:
        """One step of the survivors. Once they have died out, their last cloud stays."""
        if self.is_extinct:
            self.t += duration_of(dt)
            return None
        before = self.x
        exits = self.step(dt, implicit)
        if (lost := lost_paths(self.equation, exits)) is not None:
            shares = lost.double().mean((1, 2))
            self.log_survival = self.log_survival + (-shares).log1p()
            dying = (shares > OVERWHELMING) & (self.log_survival < math.log(FEWEST_SURVIVORS))
            if self.equation.t_end is not None and dying.any():
                self.log_survival = self.log_survival.masked_fill(dying, -torch.inf)
                self.x = before.where(dying[:, None, None], self.x)
                lost = lost & ~dying[:, None, None]
            self.x = clouds.refilled(self.x, lost, self.random)
            self.replaced = lost.int() if self.replaced is None else self.replaced + lost
        return exits

    def require_finite(self, before: Tensor) -> None:
        faults.require_finite(self.equation, self.x, before, self.t)
