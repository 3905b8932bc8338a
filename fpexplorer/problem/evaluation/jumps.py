"""The terms of the generator that make paths jump. With the drift and the diffusion, they add up to the whole of it:

    𝒜f = b·∇f + ½ a:∇∇f + Σ ∫ (f(x + g) − f(x)) ν(x, dg)

Each term says what it does to a path, to a plane wave and, on a line, to any test function. A new kind of jump is a
class here. Points have shape (settings, dimension, count), and `inputs` are those of a coefficient.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from fpexplorer.errors import ProblemError
from fpexplorer.problem.evaluation.coefficients import Inputs, Typed, evaluator
from fpexplorer.problem.reading.entries import Scope
from fpexplorer.problem.stated.boundaries import Time
from fpexplorer.problem.stated.jumps import PoissonJumps, StableNoise

MARK_REACH = 4.8  # in a mark's normal score, up to which its law is summed
STABLE_DECADES = 6.0  # of the lengths of stable jumps that are summed one by one
LONGEST_FLIGHT = 1e25  # a longer one, which a small α makes now and then, would pass for a path that runs away
EXCURSION = 0.82  # in the scale of a stable step: see `Stable.excursion`
SMALL_JUMPS = 20.0  # jumps under a fifth of the cloud's spread count less towards the step, as a diffusion does
MOST_PER_STEP = 32.0  # times the usual number of jumps in a step, however small they are
PRIMES = (2, 3, 5, 7, 11, 13, 17, 19)  # whose roots spread the marks evenly


class Landings(NamedTuple):
    """A quadrature for ν: the `moves` g and their `rates`, each with a first axis for the nodes."""

    moves: Tensor
    rates: Tensor


def _fresh_order(count: int, random: torch.Generator) -> Tensor:
    return torch.randperm(count, generator=random)


@lru_cache(maxsize=8)
def _shuffled(count: int, device: torch.device) -> Tensor:
    return torch.as_tensor(np.random.default_rng(count).permutation(count), device=device)


def _kept_order(count: int, random: torch.Generator) -> Tensor:
    """One shuffle that is read from a random place, which is far faster for a count that recurs."""
    shift = torch.randint(count, (), generator=random)
    return _shuffled(count, shift.device)[torch.arange(count) - shift]  # `roll` would wait for the device


def _stratified(like: Tensor, random: torch.Generator, order: Callable = _fresh_order) -> Tensor:
    """One uniform number from each of as many equal strata as there are paths, which evens out the jumps' count."""
    count = like.shape[-1]
    strata = torch.stack([order(count, random) for _ in like.flatten(0, -2)]).view(like.shape).to(like)
    within = torch.rand(*like.shape[:-1], 1, generator=random).to(like).clamp_(min=1e-12)
    return strata.add_(within).div_(count)


class Jumps:
    """With `separate` processes, each coordinate jumps on its own. Otherwise all variables jump together."""

    random_numbers: int  # that are drawn for the size of one jump

    def __init__(self, name: str, sizes: Typed, scope: Scope, varied: Sequence[str]) -> None:
        self.name = name
        self.separate = scope.indexed and len(sizes.trees) == 1
        self._sizes = evaluator(sizes.trees, scope, varied)

    def _per_process(self, x: Tensor) -> Tensor:
        return x if self.separate else x[..., :1, :]

    def _phases(self, vectors: Tensor, moves: Tensor) -> Tensor:
        """w·g for each process, with shape (..., waves, processes, count)."""
        return vectors[..., None] * moves[..., None, :, :] if self.separate else (vectors @ moves)[..., None, :]

    def jumped(self, x: Tensor, inputs: Inputs, dt: Time, landed: Callable, random: torch.Generator) -> Tensor:
        """The paths after a time in which this term acts alone.

        `landed` gives where the walls leave points that have just jumped, and which of them may go on.
        """
        raise NotImplementedError

    def symbol(self, x: Tensor, inputs: Inputs, vectors: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
        """The real and the imaginary part of ψ in 𝒜 exp(iw·s) = ψ exp(iw·s), where ds/dx is `slope`."""
        raise NotImplementedError

    def landings(self, x: Tensor, inputs: Inputs, finest: Tensor, nodes: int) -> Landings:
        """For a function on a line that is smooth over the length `finest`."""
        raise NotImplementedError

    def pace(self, x: Tensor, inputs: Inputs, unit: Tensor) -> Tensor:
        """The rate at which jumps of the size `unit` or so come, at each point."""
        raise NotImplementedError

    def extreme_moves(self, x: Tensor, inputs: Inputs) -> list[Tensor]:
        """Some of the longest jumps in either direction."""
        raise NotImplementedError


class Poisson(Jumps):
    """Jumps by g at the rate λ, so ψ = λ (E exp(iw·g) − 1)."""

    def __init__(self, stated: PoissonJumps, scope: Scope, varied: Sequence[str]) -> None:
        super().__init__(stated.name, stated.sizes, scope, varied)
        self._rate = evaluator([stated.rate], scope, varied)
        self.marks = [(mark, evaluator(mark.arguments, scope, varied)) for mark in stated.marks]
        self.random_numbers = len(self.marks)

    def rate(self, x: Tensor, inputs: Inputs) -> Tensor:
        """Where the formula is negative, which only a path that gets there makes an error, it counts as 0."""
        return self._rate(x, inputs).expand_as(self._per_process(x)).clamp(min=0)

    def moves(self, x: Tensor, inputs: Inputs, level: Callable[[int], Tensor]) -> Tensor:
        """g, with the k-th mark at its quantile `level(k)`."""
        marks = {}
        for k, (mark, arguments) in enumerate(self.marks):
            first, *others = arguments(x, inputs).split(1, -2)
            u = level(k).to(x)
            if mark.law == "normal":
                marks[mark.name] = first + others[0] * 2**0.5 * (2 * u - 1).erfinv()
            else:
                marks[mark.name] = -first * (-u).log1p() if mark.law == "exponential" else first.lerp(others[0], u)
        return self._sizes(x, {**inputs, **marks}) + torch.zeros_like(x)

    def even_moves(self, x: Tensor, inputs: Inputs) -> Tensor:
        """One jump from each point, with marks that are spread evenly over the points."""
        index = torch.arange(self._per_process(x).numel(), device=x.device).view_as(self._per_process(x)) + 1
        return self.moves(x, inputs, lambda k: (index * PRIMES[k % len(PRIMES)] ** 0.5 % 1).clamp(1e-6, 1 - 1e-6))

    def _require_rate(self, x: Tensor, inputs: Inputs) -> None:
        if not (self._rate(x, inputs) >= 0).all() and x.isfinite().all():
            cause = f"the rate of {self.name} is negative or undefined where some paths go"
            raise ProblemError("equations", cause, "Wrap it as max(rate, 0).")

    def jumped(self, x: Tensor, inputs: Inputs, dt: Time, landed: Callable, random: torch.Generator) -> Tensor:
        """Each path waits for an exponential time, jumps, and waits again at its new rate, as in Gillespie's method."""

        def in_one_row(value: Tensor) -> Tensor:
            """All settings' paths side by side."""
            return value.expand(len(x), -1, x.shape[-1]).transpose(0, 1).flatten(1)[None] if value.ndim else value

        self._require_rate(x, inputs)
        rates = self.rate(x, inputs)
        left = in_one_row(_stratified(rates, random, _kept_order).log_().div_(rates).add_(dt))  # after the first jump
        own = {name: in_one_row(value) for name, value in inputs.items()}
        end = y = in_one_row(x).clone()
        paths = torch.arange(end.shape[-1], device=x.device)
        while len(jumping := (left[0] > 0).any(0).nonzero()[:, 0]):
            paths, y, left = (value[..., jumping] for value in (paths, y, left))
            own = {name: value[..., jumping] if value.ndim else value for name, value in own.items()}
            levels = [_stratified(left, random) for _ in self.marks]
            y, goes_on = landed(y + self.moves(y, own, levels.__getitem__) * (left > 0))
            left = (left + _stratified(left, random).log_() / self.rate(y, own)).where(goes_on, 0)
            end[..., paths] = y
        return end[0].unflatten(1, (len(x), -1)).transpose(0, 1).contiguous()

    def symbol(self, x: Tensor, inputs: Inputs, vectors: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
        """Each point has marks of its own, so it is right as a mean over many points."""
        phases = self._phases(vectors, slope * self.even_moves(x, inputs))
        rates = self.rate(x, inputs)[..., None, :, :]
        return (rates * (phases.cos() - 1)).sum(-2), (rates * phases.sin()).sum(-2)

    def landings(self, x: Tensor, inputs: Inputs, finest: Tensor, nodes: int) -> Landings:
        """The trapezoidal rule in the first mark's normal score, with the other marks spread evenly over its nodes."""
        index = torch.arange(nodes if self.marks else 1, dtype=x.dtype, device=x.device).view(-1, *[1] * x.ndim)
        scores = MARK_REACH * (2 * index + 1 - len(index)) / len(index)
        levels = [torch.special.ndtr(scores), *((index + 1) * prime**0.5 % 1 for prime in PRIMES[: len(self.marks)])]
        moves = self.moves(x.expand(len(index), *x.shape), inputs, lambda k: levels[k % len(levels)])
        return Landings(moves, (-scores.square() / 2).softmax(0) * self.rate(x, inputs))

    def pace(self, x: Tensor, inputs: Inputs, unit: Tensor) -> Tensor:
        sizes = (self.even_moves(x, inputs) / unit).square().mean(-1, keepdim=True).amax(-2, keepdim=True)
        return self.rate(x, inputs).amax(-2, keepdim=True) * (SMALL_JUMPS * sizes).clamp(1 / MOST_PER_STEP, 1)

    def extreme_moves(self, x: Tensor, inputs: Inputs) -> list[Tensor]:
        levels = x.new_tensor([1e-6, 1 - 1e-6])
        return [self.moves(x, inputs, level.expand(len(self.marks)).__getitem__) for level in levels]


class Stable(Jumps):
    """g dL with a symmetric stable L, so ψ = −|w·g|^α. A jump of L by z has the rate c |z|^(−1−α) dz."""

    random_numbers = 1

    def __init__(self, stated: StableNoise, scope: Scope, varied: Sequence[str]) -> None:
        super().__init__(stated.name, stated.sizes, scope, varied)
        self.alpha = evaluator([stated.alpha], scope, varied)

    def sizes(self, x: Tensor, inputs: Inputs) -> Tensor:
        return self._sizes(x, inputs).expand_as(x)

    def jumped(self, x: Tensor, inputs: Inputs, dt: Time, landed: Callable, random: torch.Generator) -> Tensor:
        """By Chambers, Mallows and Stuck's formula."""
        alpha = self.alpha(x, inputs).float()
        u, v = torch.rand(2, *self._per_process(x).shape, generator=random).clamp_(2**-24, 1 - 2**-23)
        angle = torch.pi * (u - 0.5)
        logs = (((1 - alpha) * angle).cos() / -v.log()).log() * (1 - alpha) - angle.cos().log()
        draws = (logs / alpha).to(x).exp_() * (alpha * angle).sin()
        moves = self.sizes(x, inputs) * draws * dt ** (1 / self.alpha(x, inputs))
        return landed(x + moves.clamp_(-LONGEST_FLIGHT, LONGEST_FLIGHT))[0]

    def excursion(self, x: Tensor, inputs: Inputs, dt: Time, normal: Tensor) -> Tensor:
        """The move by which paths get farther along `normal` within steps of this length than at their ends.

        By Spitzer's identity it is −ζ(1 − 1/α) Γ(1 − 1/α)/π times a step's scale. For α = 2 that is Broadie,
        Glasserman and Kou's shift of a barrier. The factor hardly changes until α nears 1, where the scale is tiny.
        """
        alpha = self.alpha(x, inputs)
        steps = self.sizes(x, inputs) * dt ** (1 / alpha)
        along = steps * normal if self.separate else (steps * normal).sum(-2, keepdim=True)
        scale = (along.abs() ** alpha).sum(-2, keepdim=True) ** (1 / alpha)
        return (steps * along * (EXCURSION * scale / along.square().sum(-2, keepdim=True))).nan_to_num(0, 0, 0)

    def symbol(self, x: Tensor, inputs: Inputs, vectors: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
        phases = self._phases(vectors, slope * self.sizes(x, inputs))
        real = -((phases.square() + 1e-30) ** (self.alpha(x, inputs)[..., None] / 2)).sum(-2)
        return real, torch.zeros_like(real)

    def landings(
        self, x: Tensor, inputs: Inputs, finest: Tensor, nodes: int, decades: float = STABLE_DECADES
    ) -> Landings:
        """Lengths in a geometric series. The first has the variance of all shorter ones, and the last their tail."""
        alpha = self.alpha(x, inputs)
        spacing = decades * math.log(10) / (nodes // 2)
        logs = spacing * torch.arange(nodes // 2, dtype=x.dtype, device=x.device).view(-1, *[1] * x.ndim)
        inner = torch.lgamma(1 + alpha).exp() * torch.sinc(1 - alpha / 2) / 2  # c/(2 − α), which is 1 for α = 2
        rates = (2 - alpha) * inner * spacing * (-alpha * logs).exp()
        rates[0] += inner * ((alpha - 2) * spacing / 2).exp()
        rates[-1] += rates[-1] / (alpha * spacing).expm1()
        rates = rates * (self.sizes(x, inputs).abs() / finest) ** alpha
        moves = (finest * logs.exp()).expand_as(rates)
        return Landings(torch.cat([moves, -moves]), torch.cat([rates, rates]))

    def pace(self, x: Tensor, inputs: Inputs, unit: Tensor) -> Tensor:
        return (self.sizes(x, inputs).abs() / unit).amax(-2, keepdim=True) ** self.alpha(x, inputs)

    def extreme_moves(self, x: Tensor, inputs: Inputs) -> list[Tensor]:
        return [side * 10**STABLE_DECADES * self.sizes(x, inputs) for side in (1, -1)]
