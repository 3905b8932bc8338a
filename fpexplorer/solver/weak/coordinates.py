"""The coordinates s(u) in which the waves are plane, and the window by which they vanish where paths are absorbed.

Together they make every wave meet each boundary's condition, so the weak form needs no boundary term.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import softplus

from fpexplorer.problem import Equation
from fpexplorer.problem.evaluation.noise import Noise
from fpexplorer.problem.stated.boundaries import HIGH, LOW, Waves
from fpexplorer.solver.networks.chart import Chart

KNEE_SHARES = {Waves.FREE: 1e-5, Waves.ZERO: 0.2}  # of the mass that lies between a logarithmic wall and its knee
DEEPEST_KNEE = 7.0  # below the median of u: nearer the wall, 𝒜f would outgrow double precision
NUDGE = 1e-3  # in spreads, for the window's derivatives
NUDGE_IN_TIME = 1e-6  # as a share of t_end


def quantiles(u: Tensor, masses: Tensor, shares: list[float]) -> Tensor:
    """Of weighted points (settings, rows, count), with shape (settings, rows, shares)."""
    ordered, order = u.sort(-1)
    below = masses[:, None].expand_as(u).gather(-1, order).cumsum(-1)
    places = torch.searchsorted(below, below[..., -1:] * torch.tensor(shares))
    return ordered.gather(-1, places.clamp(max=u.shape[-1] - 1))


def _ramp(distance: Tensor, width: Tensor) -> Tensor:
    """It is `distance` far beyond 0, and nothing far before it."""
    return width * softplus(distance / width, threshold=40)


def _ramp_derivatives(distance: Tensor, width: Tensor) -> tuple[Tensor, Tensor]:
    slope = (distance / width).sigmoid()
    return slope, (slope - slope.square()) / width


@dataclass(frozen=True, eq=False)
class Coordinates:
    """s is flat at a mirror, within `width`. Beyond a knee it levels off.

    Beside a logarithmic wall that makes s smooth in x. On an open side it keeps the far tail, where the drift may be
    huge, from swamping every function.
    """

    chart: Chart
    centre: Tensor
    width: Tensor
    knee_low: Tensor
    knee_high: Tensor
    knee_width: Tensor

    @classmethod
    def for_cloud(
        cls, equation: Equation, chart: Chart, u: Tensor, masses: Tensor, width: Tensor, tail: float
    ) -> "Coordinates":
        """The knee on an open side has the share `tail` of the mass beyond it."""
        shares = [0.5, tail, *KNEE_SHARES.values()]
        knees = {}
        for side, fold in ((LOW, chart.low), (HIGH, chart.high)):
            median, knee, *at_walls = quantiles(side * u, masses, shares).split(1, -1)
            knee = (knee - 4 * width).where(fold.isinf(), -torch.inf)
            for kind, near in zip(KNEE_SHARES, at_walls, strict=True):
                walls = [wall for wall in equation.domain.boundaries if wall.side == side and wall.waves is kind]
                knee = torch.where(equation.domain.marked(walls), near.maximum(median - DEEPEST_KNEE), knee)
            knees[side] = side * knee
        at_log_wall = torch.stack([chart.log_low.isfinite(), chart.log_high.isfinite()])[:, None]
        return cls(chart, -median, width, knees[LOW], knees[HIGH], torch.where(at_log_wall, 1.0, 2 * width))

    @cached_property
    def _mirrors(self) -> tuple[Tensor, Tensor, Tensor] | None:
        """The lower and the upper one, and the lift that makes the slope 0 at both however near they are."""
        chart = self.chart
        if not (chart.folded & ~chart.periodic).any():
            return None
        low = chart.low.where(~chart.periodic, -torch.inf)
        high = chart.high.where(~chart.periodic, torch.inf)
        return low, high, 1 - ((high - low) / self.width).tanh()

    def _flattened(self, u: Tensor) -> Tensor:
        """Its slope is tanh(gap below/width) + tanh(gap above/width) − tanh(length/width)."""
        if self._mirrors is None:
            return u
        low, high, lift = self._mirrors
        return u + lift * (u - self.centre) + _ramp(2 * (low - u), self.width) - _ramp(2 * (u - high), self.width)

    def _levelled(self, s: Tensor) -> Tensor:
        below = _ramp(self.knee_low - s, self.knee_width[0])
        return s + below - _ramp(s - self.knee_high, self.knee_width[1]) - self.centre

    def __call__(self, u: Tensor) -> Tensor:
        return self._levelled(self._flattened(u))

    def with_derivatives(self, u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """s, ds/du and d²s/du²."""
        s = self._flattened(u)
        below = _ramp_derivatives(self.knee_low - s, self.knee_width[0])
        above = _ramp_derivatives(s - self.knee_high, self.knee_width[1])
        slope = 1 - below[0] - above[0]
        curvature = below[1] - above[1]
        if self._mirrors is None:
            return self._levelled(s), slope, curvature
        low, high, lift = self._mirrors
        below = _ramp_derivatives(low - u, self.width / 2)
        above = _ramp_derivatives(u - high, self.width / 2)
        inner_slope = 1 + lift - 2 * (below[0] + above[0])
        inner_curvature = 2 * (below[1] - above[1])
        return self._levelled(s), slope * inner_slope, slope * inner_curvature + curvature * inner_slope.square()


@dataclass(frozen=True, eq=False)
class Windowed:
    """The window g at some points, ∂g/∂t + 𝒜g, and a∇g."""

    value: Tensor
    rate: Tensor
    pull: Tensor


class Window:
    """A function g(x, t) that vanishes on every absorbing wall and on the edge of the stop region.

    With a reset it vanishes there too, so that putting a path back changes no test function.
    """

    def __init__(self, equation: Equation, x: Tensor, masses: Tensor, t: float) -> None:
        self._equation = equation
        self._widths = [2 * quantiles(level.abs(), masses, [0.5]) for level in self._levels(x, t)]
        self._spread = quantiles(x, masses, [0.16, 0.84]).diff().clamp(min=1e-150) / 2

    def _levels(self, x: Tensor, t: float) -> list[Tensor]:
        equation = self._equation
        levels = [wall.gap(x, t) for wall in equation.domain.absorbing_walls]
        resets = {
            (wall.variables, wall.reset): wall for wall in equation.domain.absorbing_walls if wall.reset is not None
        }
        levels += [x[:, wall.rows] - reset for (_, reset), wall in resets.items()]
        if equation.stop_level is not None:
            levels.append(equation.stop_level(x, t).expand_as(x[:, :1]))
        return levels

    def __call__(self, x: Tensor, t: float) -> Tensor:
        factors = [(level / width).tanh() for level, width in zip(self._levels(x, t), self._widths, strict=True)]
        return torch.cat(factors, 1).prod(1, keepdim=True)

    def applied(self, x: Tensor, t: float, drift: Tensor, noise: Noise) -> Windowed:
        """By central differences along the drift, along each column of the noise, and in time."""
        value = self(x, t)

        def differences(direction: Tensor) -> tuple[Tensor, Tensor]:
            reach = NUDGE / (direction / self._spread).abs().amax(1, keepdim=True).clamp(min=1e-100)
            ahead = self(x + reach * direction, t)
            behind = self(x - reach * direction, t)
            return (ahead - behind) / (2 * reach), (ahead + behind - 2 * value) / reach.square()

        columns = [
            differences(noise.times(axis).expand_as(x)) for axis in torch.eye(noise.width, dtype=x.dtype)[..., None]
        ]
        slopes, curvatures = (torch.cat(parts, 1) for parts in zip(*columns, strict=True))
        rate = differences(drift)[0] + curvatures.sum(1, keepdim=True) / 2
        if self._equation.t_end is not None:
            moment = NUDGE_IN_TIME * self._equation.t_end
            rate = rate + (value - self(x, t - moment)) / moment
        return Windowed(value, rate, noise.times(slopes))
