"""How the mean and the covariance of a Gaussian move under a linear equation."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from fpexplorer.paths import clouds
from fpexplorer.paths.structure import FAR, linear_terms
from fpexplorer.problem import Equation
from fpexplorer.problem.stated.boundaries import Time
from fpexplorer.solver.networks.frame import Frame, lower_root
from fpexplorer.work import checkpoint

SHORT = 1 / 16  # the step times the fastest rate, at which the Taylor series is summed
TAYLOR_TERMS = 9
PRECISION = 1e-4  # in spreads, to which a law is carried through a forcing
MOST_NUMBERS = 2**17  # steps times a matrix's entries, in one batch


@dataclass(frozen=True, eq=False)
class Moments:
    mean: Tensor
    covariance: Tensor

    @cached_property
    def frame(self) -> Frame:
        return Frame(self.mean, lower_root(self.covariance))

    @property
    def scale(self) -> Tensor:
        return self.covariance.diagonal(dim1=-2, dim2=-1)[..., None].clamp(min=0).sqrt()


@dataclass(frozen=True, eq=False)
class LinearStep:
    """Over one step, x becomes matrix · x plus a Gaussian with the moments `added`."""

    matrix: Tensor
    added: Moments

    def __call__(self, law: Moments) -> Moments:
        checkpoint()
        covariance = self.matrix @ law.covariance @ self.matrix.mT + self.added.covariance
        return Moments(self.matrix @ law.mean + self.added.mean, covariance)

    def __getitem__(self, steps: int | slice) -> "LinearStep":
        """Some of a batch of steps."""
        return LinearStep(self.matrix[steps], Moments(self.added.mean[steps], self.added.covariance[steps]))

    def in_turn(self) -> "LinearStep":
        """A batch of steps, whose number is a power of 2, as one."""
        while len(self.matrix) > 1:
            first, second = self[::2], self[1::2]
            self = LinearStep(second.matrix @ first.matrix, second(first.added))
        return self[0]

    def twice(self) -> "LinearStep":
        return LinearStep(self.matrix @ self.matrix, self(self.added))


@dataclass(frozen=True, eq=False)
class Linear:
    """The drift is slopes · x + offset, and the diffusion tensor is `tensor`."""

    slopes: Tensor
    offset: Tensor
    tensor: Tensor

    @classmethod
    def near(cls, equation: Equation, centre: Tensor, reach: Tensor, t: Time) -> "Linear":
        """From central differences that span `reach` round `centre`, each (settings, dimension, 1)."""
        slopes, offset = linear_terms(equation, centre, reach, t)
        return cls(slopes, offset, equation.noise(centre, t).tensor()[..., 0, :, :].expand_as(slopes))

    @classmethod
    def exactly(cls, equation: Equation, like: Tensor, t: Time) -> "Linear":
        """Of an equation that is linear, with the shape that a mean `like` this one needs."""
        origin = torch.zeros_like(like)
        return cls.near(equation, origin, origin + FAR, t)

    @cached_property
    def rate(self) -> float:
        """About the largest eigenvalue's size. A fourth power hardly depends on the variables' units."""
        square = self.slopes @ self.slopes
        return float((square * square.mT).abs().sum(-1).max()) ** 0.25

    def over(self, duration: float) -> LinearStep:
        """By a Taylor series over a short time, and doubling."""
        doublings = max(0, int(np.ceil(np.log2(max(self.rate * duration / SHORT, 1)))))
        short = duration / 2**doublings
        matrix = power = torch.eye(self.slopes.shape[-1], dtype=self.slopes.dtype).expand_as(self.slopes)
        mean = mean_term = self.offset * short
        covariance = covariance_term = self.tensor * short
        for order in range(1, TAYLOR_TERMS):
            power = self.slopes @ power * (short / order)
            mean_term = self.slopes @ mean_term * (short / (order + 1))
            growth = self.slopes @ covariance_term * (short / (order + 1))
            covariance_term = growth + growth.mT
            matrix = matrix + power
            mean = mean + mean_term
            covariance = covariance + covariance_term
        propagator = LinearStep(matrix, Moments(mean, covariance))
        for _ in range(doublings):
            propagator = propagator.twice()
        return propagator

    def residuals(self, law: Moments) -> Tensor:
        """Of each variable's variance and mean as if the law were steady, in spreads per fastest time."""
        scale = clouds.positive(law.scale, law.mean)
        variances = (
            2 * (self.slopes * law.covariance).sum(-1, keepdim=True) + self.tensor.diagonal(0, -2, -1)[..., None]
        )
        both = torch.cat([variances / scale.square(), (self.slopes @ law.mean + self.offset) / scale], -1)
        return (both * (law.scale > 0)).nan_to_num(0, 0, 0).clamp(-1e6 * self.rate, 1e6 * self.rate) / (self.rate or 1)


def _in_steps(equation: Equation, law: Moments, t: float, later: float, steps: int) -> Moments:
    """With the coefficients of each step's middle."""
    middles = t + (later - t) * (torch.arange(steps, dtype=torch.float64).view(-1, 1, 1, 1) + 0.5) / steps
    linear = Linear.exactly(equation, law.mean.expand(steps, -1, -1, -1), middles)
    return linear.over((later - t) / steps).in_turn()(law)


def carried(equation: Equation, law: Moments, t: float, later: float) -> tuple[Moments, float]:
    """The law at a later time under a linear equation, and its error in spreads.

    A forcing is followed by ever more steps, whose error of the second order is extrapolated away, as Richardson does.
    """
    if not equation.mentions_time:
        return Linear.exactly(equation, law.mean, t).over(later - t)(law), 0.0
    steps = 4
    coarse = best = _in_steps(equation, law, t, later, steps)
    while True:
        steps *= 4
        fine = _in_steps(equation, law, t, later, steps)
        before = best
        best = Moments(fine.mean.lerp(coarse.mean, -1 / 15), fine.covariance.lerp(coarse.covariance, -1 / 15))
        change = (best.mean - before.mean).abs() + (best.scale - before.scale).abs()
        error = float((change / clouds.positive(best.scale, 1e6 * best.mean)).nan_to_num(0).max())
        if steps > 16 and (error < PRECISION or 4 * steps * law.covariance.numel() > MOST_NUMBERS):
            return best, error / 15
        coarse = fine
