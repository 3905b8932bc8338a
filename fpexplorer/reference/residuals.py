"""Whether simulated paths obey the weak form, which needs no other answer to compare with."""

import torch
from torch import Tensor

from fpexplorer.problem import Equation
from fpexplorer.problem.stated.boundaries import Time

FRAMING_PATHS = 256  # they place the test functions, and the others are tested
TESTED_PATHS = 16_384
TESTED_STEPS = 8  # one pair in so many. The two steps of a pair err in opposite ways
MOST_VARIABLES = 32
BORNE = 0.02  # of a residual, per relaxation time: the law is then off by about this share of its density
STRAIGHT = 0.2  # in its widths, by which the cloud's way may curve in a step, or the trapezoidal rule errs by itself
SIGNIFICANT = 4.0  # standard errors


def _bumps(y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """f = (1 − y²)³ and 3y(1 − y²)³ within ±1, and their first and second derivatives. No wall concerns them."""
    squares = y * y
    w = 1 - squares
    even = (w**3, w.square().mul_(y).mul_(-6), squares.mul_(30).sub_(6).mul_(w))
    odd = (y * even[0], even[0].addcmul(y, even[1]), (y * even[2]).add_(even[1], alpha=2))
    value, slope, curvature = (torch.stack([one, 3 * other]) for one, other in zip(even, odd, strict=True))
    return value, slope, curvature


class Residuals:
    """Sums E[f(t + h) − f(t) − ∫(∂f/∂t + 𝒜f) dt] over steps, for bumps in each variable that move with the cloud."""

    def __init__(self, equation: Equation) -> None:
        self._equation = equation
        self._steps = 0
        self._rows = slice(None, None, -(-equation.dimension // MOST_VARIABLES))
        self._total = self._variance = self._relaxations = torch.zeros((), dtype=torch.float64)

    def __call__(self, before: Tensor, after: Tensor, t: float, dt: Time) -> None:
        """Observe a step of a cloud (1, dimension, count)."""
        self._steps += 1
        if self._steps % TESTED_STEPS in (1, 2):
            self._add(before[..., :TESTED_PATHS], after[..., :TESTED_PATHS], t, float(dt))

    def _add(self, before: Tensor, after: Tensor, t: float, dt: float) -> None:
        equation = self._equation
        domain = equation.domain
        ends = [x[0, self._rows] for x in (before, after)]
        windows = [x[:, :FRAMING_PATHS].quantile(x.new_tensor([0.05, 0.95]), 1, keepdim=True) for x in ends]
        # Round an angle that the cloud has spread over, the bumps stand still. They would jerk at each lap of a path.
        spread_round = domain.periodic[self._rows] & (windows[0].diff(dim=0) > domain.period[self._rows] / 2)
        windows[1] = windows[0].where(spread_round, windows[1])
        centres = [window.mean(0) for window in windows]
        widths = [window[1] - centre for window, centre in zip(windows, centres, strict=True)]
        residual = relaxation = curving = torch.zeros(())
        for sign, x, centre, width in zip((-1, 1), (before, after), centres, widths, strict=True):
            x = x[..., FRAMING_PATHS:]
            time = t + dt * (sign > 0) * bool(equation.t_end)
            y = (x[0, self._rows] - centre) / width
            shift = (
                equation.drift(x, time)[0, self._rows] * dt - (centres[1] - centres[0]) - y * (widths[1] - widths[0])
            ) / width
            curving = curving + sign * shift.mean(-1, keepdim=True)
            spreading = equation.noise(x, time).variances().expand_as(x)[0, self._rows] * dt / width**2 / 2
            # Single precision does for the rest, and is quicker.
            y, shift, spreading = (part.float().nan_to_num_(torch.nan) for part in (y, shift, spreading))
            value, slope, curvature = _bumps(y.clamp_(-1, 1))
            residual = (
                value.mul_(sign).addcmul_(shift, slope, value=-0.5).addcmul_(spreading, curvature, value=-0.5)
                + residual
            )
            relaxation = relaxation + (spreading * slope * slope).mean(-1) / 2
        smooth = ((widths[1] / widths[0]).log().abs() < 0.2) & (widths[0] > 1e-6 * centres[0].abs())
        smooth &= curving.abs() < STRAIGHT
        mean = residual.mean(-1).double()
        variance = residual.square().mean(-1) - mean.square()
        self._total = self._total + mean.where(smooth[:, 0], 0)
        self._variance = self._variance + variance.where(smooth[:, 0], 0) / residual.shape[-1]
        self._relaxations = self._relaxations + relaxation.where(smooth[:, 0], 0)

    @property
    def hold(self) -> bool:
        excess = self._total.abs() - SIGNIFICANT * self._variance.sqrt()
        return not (excess > BORNE * self._relaxations.clamp(min=1)).any()
