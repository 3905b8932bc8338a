"""The kinds of boundary. Each says how it treats a sample, a path, a wave and a grid's edge.

A new kind is a subclass here, listed in KINDS. The solver and the references read its four treatments and never ask
which kind it is.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import ClassVar

import torch
from torch import Tensor

from fpexplorer.problem.evaluation.noise import MatrixNoise, Noise

LOW, HIGH = 1, -1  # a side is the direction in which the inside lies
NEAR_WALL = 25.0  # in steps' worth of noise: nearer than this, a Gaussian kick misses the law's shape at a quiet wall
SHARED_NEAR_WALL = 4.0  # where variables share all their noise, two of them must seldom be near at once
MOST_SINGLY = 4  # variables whose quiet walls are treated one by one, so that each sees the others where they are
LARGEST_KICK = 6.0  # in its standard deviations. What an implicit step adds beyond that is the drift's doing
SMALLEST_GAP = 1e-300

Time = float | Tensor


def duration_of(dt: Time) -> float:
    """By how much a step moves the clock. One with a length per setting or per path is taken at a single time."""
    return dt if isinstance(dt, float) else 0.0


class Samples(Enum):
    """How the network keeps its samples inside."""

    MIRRORED = auto()  # the density may be positive at the wall
    LOGARITHMIC = auto()  # it works in the logarithm of the distance, so the density goes like a power
    WRAPPED = auto()


class Waves(Enum):
    """What the weak form asks of a test function."""

    FLAT = auto()  # no slope at the wall
    FREE = auto()
    ZERO = auto()
    CLOSED = auto()  # a whole number of waves round the period
    NONE = auto()  # any other condition. The solver and the reference then both work from the paths alone


class Edge(Enum):
    """What happens to the flux at the edge of a grid."""

    SEALED = auto()
    ABSORBING = auto()
    JOINED = auto()


@dataclass(eq=False)
class Move:
    """One time step of a cloud (..., dimension, count), before the boundaries have had their say.

    `kick` is the noise's part of `end`, and `noise` was taken at `halfway`. `calm_from` gives where points would have
    gone with no kick, and `noise_at` their noise. `exits` (..., 1, count) becomes the number of the exit that took a
    path, counted from 1.
    """

    start: Tensor
    end: Tensor
    kick: Tensor
    noise: Noise
    halfway: Tensor
    calm_from: Callable[[Tensor], Tensor]
    noise_at: Callable[[Tensor], Noise]
    t: float
    dt: Time
    random: torch.Generator
    exits: Tensor | None = None
    finished: Tensor | None = None
    _calm_end: Tensor | None = None

    def calm_end(self) -> Tensor:
        if self._calm_end is None:
            self._calm_end = self.calm_from(self.start)
        return self._calm_end

    @property
    def shares_all_noise(self) -> bool:
        """Whether there are fewer noises than variables, as when a sum is conserved. A push must then keep it."""
        return isinstance(self.noise, MatrixNoise) and self.noise.width < self.end.shape[-2]

    def finish(self, rows: list[int] | slice, paths: Tensor) -> None:
        """These entries of `end` are exact, and must not be corrected."""
        if self.finished is None:
            self.finished = torch.zeros_like(self.end, dtype=torch.bool)
        if self.shares_all_noise:
            self.finished |= paths & (self.noise.variances() > 0)
        else:
            self.finished[..., rows, :] |= paths

    def variances(self, rows: list[int] | slice) -> Tensor:
        """The variance of the kick in these variables."""
        return self.noise.variances()[..., rows, :] * self.dt

    def shove(self, rows: list[int] | slice, push: Tensor, deaf: Noise | None = None) -> None:
        """Push some variables, and the others as far as they share their noise: along a·n, not along the normal n.

        The part `deaf` of the noise keeps the increments that it has.
        """
        if not isinstance(self.noise, MatrixNoise):
            self.end[..., rows, :] += push
            return
        own_noise = self.noise.values[..., rows, :, :]
        variances = own_noise.square().sum(-2)
        increments = (own_noise * (push / variances).where(variances > 0, 0)[..., None, :]).sum(-3)
        self.end += (self.noise if deaf is None else MatrixNoise(self.noise.values - deaf.values)).times(increments)
        self.end[..., rows, :] += push * (variances == 0)

    def exponentials(self, like: Tensor) -> Tensor:
        return -torch.rand(like.shape, generator=self.random).clamp_(min=1e-30).log_().double()

    def crossed(self, before: Tensor, after: Tensor, variances: Tensor) -> Tensor:
        """Which paths touched a wall, from their distances to it at both ends of the step.

        A Brownian bridge between two points inside touches it with the chance exp(−2 before·after / variance).
        """
        return (after <= 0) | (2 * before * after < variances * self.exponentials(after))

    def leave(self, taken: Tensor, number: int | Tensor) -> None:
        self.exits = taken * number if self.exits is None else self.exits + (taken & (self.exits == 0)) * number


@dataclass(frozen=True)
class Boundary:
    """The bound at `place`, on one `side` of the variables with the indices `variables`."""

    variables: tuple[int, ...]
    side: int
    place: float

    word: ClassVar[str]
    samples: ClassVar[Samples]
    waves: ClassVar[Waves]
    edge: ClassVar[Edge]
    early: ClassVar[bool] = False  # whether it reshapes the kick, which the drift must then see

    @property
    def rows(self) -> list[int] | slice:
        """The variables as an index, which copies nothing if they are neighbours."""
        first = self.variables[0]
        last = self.variables[-1]
        return slice(first, last + 1) if last - first + 1 == len(self.variables) else list(self.variables)

    def place_at(self, t: Time) -> Time:
        return self.place

    def gap(self, x: Tensor, t: Time = 0.0) -> Tensor:
        """How far inside its variables are."""
        own = x[..., self.rows, :]
        return own - self.place_at(t) if self.side == LOW else self.place_at(t) - own

    def hold(self, move: Move) -> None:
        """Treat the paths that met it during the step. Afterwards the domain folds in whatever is still outside."""


class Periodic(Boundary):
    """What leaves on one side comes back on the other."""

    word = "periodic"
    samples = Samples.WRAPPED
    waves = Waves.CLOSED
    edge = Edge.JOINED


class Reflecting(Boundary):
    """No probability crosses it."""

    word = "reflecting"
    samples = Samples.MIRRORED
    waves = Waves.FLAT
    edge = Edge.SEALED

    def hold(self, move: Move) -> None:
        """Lépingle's scheme: push a path back by as much as its Brownian bridge went beyond the wall."""
        before = self.gap(move.start)
        after = self.gap(move.end)
        reach = ((after - before).square() + 2 * move.variances(self.rows) * move.exponentials(after)).sqrt()
        move.shove(self.rows, (reach - before - after).clamp_(min=0) * (self.side / 2))


def deaf_noise(noise_at: Callable[[Tensor], Noise], on_wall: Tensor, beside: Tensor) -> Noise:
    """For paths right `beside` a quiet wall, the part of a shared noise that does not vanish on it.

    Their step is the work of a noise that grows on the way. So it says next to nothing of the increments, and would
    pass for wild ones.
    """
    return MatrixNoise(noise_at(on_wall).values.nan_to_num(0) * beside.any(-2, keepdim=True)[..., None, :])


class Quiet(Boundary):
    """A wall at which the noise vanishes like the root of the distance, as for an interest rate, or is absent."""

    word = "reflecting"
    samples = Samples.LOGARITHMIC
    waves = Waves.FREE
    edge = Edge.SEALED
    early = True

    def hold(self, move: Move) -> None:
        singly = len(self.variables) <= MOST_SINGLY or move.shares_all_noise
        for wall in [replace(self, variables=(variable,)) for variable in self.variables] if singly else [self]:
            wall._reshape(move)

    def _reshape(self, move: Move) -> None:
        """Near the wall, the exact step of a square-root process. Farther out, Milstein's term gives the same skew."""
        variances = move.variances(self.rows)
        if not variances.any():
            return
        scale = variances / (2 * self.gap(move.halfway).clamp(min=SMALLEST_GAP))
        skew = (scale / 2 * (move.kick[..., self.rows, :].square() / variances - 1)).nan_to_num_(0, 0, 0)
        before = self.gap(move.start)
        near = before < (SHARED_NEAR_WALL if move.shares_all_noise else NEAR_WALL) * scale
        if move.finished is not None:  # by the opposite wall
            near &= ~move.finished[..., self.rows, :]
            skew.masked_fill_(move.finished[..., self.rows, :], 0)
        self._place(move, self.gap(move.end) + skew.masked_fill_(near, 0), move.shares_all_noise)
        if near.any():
            gaps = self.gap(move.end)
            on_wall = move.start.clone()
            on_wall[..., self.rows, :] = self.place
            gaps[near] = self._drawn_gaps(move, near, scale.expand_as(near)[near], on_wall)
            deaf = deaf_noise(move.noise_at, on_wall, before < scale) if isinstance(move.noise, MatrixNoise) else None
            self._place(move, gaps, shoving=True, deaf=deaf)
            move.finish(self.rows, near)

    def _drawn_gaps(self, move: Move, near: Tensor, scale: Tensor, on_wall: Tensor) -> Tensor:
        """A Gamma law. Its shape is what the drift brings in from the wall, and a Poisson part for what was there."""
        before, halfway, mean, inflow = (
            self.gap(x)[near].clamp(min=0) for x in (move.start, move.halfway, move.calm_end(), move.calm_from(on_wall))
        )
        carried = (mean - inflow).clamp(min=0)
        # The drift's slope shrinks the noise that a step gathers. On the wall itself it shows in the path's bend.
        shrinking = torch.where(before > scale, (1 + carried / before) / 2, (mean - before) / (2 * (halfway - before)))
        scale = scale * shrinking.nan_to_num(1, 1, 1).clamp(0.7, 1.3)
        shape = (mean - carried) / scale + torch.poisson(carried / scale, generator=move.random)
        return scale * torch._standard_gamma(shape.clamp(min=1e-12), generator=move.random)

    def _place(self, move: Move, gaps: Tensor, shoving: bool, deaf: Noise | None = None) -> None:
        if shoving:
            move.shove(self.rows, self.side * (gaps - self.gap(move.end)), deaf)
        move.end[..., self.rows, :] = self.place + self.side * gaps  # a push would round away the smallest distances


class Unreachable(Quiet):
    """A wall at which the noise vanishes in proportion to the distance, as for a price. No path gets there."""

    def hold(self, move: Move) -> None:
        """The variables need not wait for each other, unless one's step pushes the others."""
        if move.shares_all_noise:
            super().hold(move)
        else:
            self._reshape(move)

    def _reshape(self, move: Move) -> None:
        """The kick is taken in the logarithm of the distance, as for a geometric Brownian motion."""
        calm = self.gap(move.calm_end())
        mean = calm.maximum(self.gap(move.start) / 10).clamp_(min=SMALLEST_GAP)
        deviation = move.variances(self.rows).sqrt() / mean
        change = (self.gap(move.end) - calm).div_(mean)
        largest = LARGEST_KICK * deviation
        kick = change.minimum(largest).maximum(-largest)
        growth = torch.addcmul(kick, deviation, deviation, value=-0.5).clamp_(-30, 30).exp_()
        growth *= change.sub_(kick).add_(1).clamp_(min=0.1)
        self._place(move, growth.mul_(mean), move.shares_all_noise)


@dataclass(frozen=True)
class Absorbing(Boundary):
    """It takes every path that touches it, and with `reset` puts it back at that value of the variable.

    If it moves, `motion` gives its place at a time, and `place` is the farthest out that it ever is.
    """

    reset: float | None = None
    motion: Callable[[Time], Time] | None = None

    word = "absorbing"
    samples = Samples.LOGARITHMIC
    waves = Waves.ZERO
    edge = Edge.ABSORBING

    def place_at(self, t: Time) -> Time:
        return self.place if self.motion is None else self.motion(t)

    def exit_numbers(self) -> list[int]:
        """Exits are counted from 1: the first variable's low and high side, then the second's, and so on."""
        return [2 * variable + (1 if self.side == LOW else 2) for variable in self.variables]

    def hold(self, move: Move) -> None:
        later = move.t if self.motion is None else move.t + move.dt
        touched = move.crossed(self.gap(move.start, move.t), self.gap(move.end, later), move.variances(self.rows))
        numbers = self.exit_numbers()
        if len(numbers) == 1:
            move.leave(touched, numbers[0])
        else:
            move.leave(touched.any(-2, keepdim=True), (touched * torch.tensor(numbers)[:, None]).amax(-2, keepdim=True))
        if self.reset is not None:
            self._put_back(move, touched, self.reset)

    def _put_back(self, move: Move, touched: Tensor, place: float) -> None:
        """Any share of the step may be left, in which the path goes on from its new place, as the others then feel."""
        left = torch.rand(touched.shape, generator=move.random)
        calm = move.calm_from(move.start.index_fill(-2, torch.tensor(self.variables), place))
        onward = (calm[..., self.rows, :] - place) * left
        if len(self.variables) == 1 < move.end.shape[-2]:
            move.end += (calm - move.calm_end()) * (left * touched)
        fresh = torch.randn(touched.shape, generator=move.random) * (move.variances(self.rows) * left).sqrt()
        move.end[..., self.rows, :] = torch.where(touched, place + onward + fresh, move.end[..., self.rows, :])


KINDS: dict[str, type[Boundary]] = {kind.word: kind for kind in (Reflecting, Periodic, Absorbing)}
