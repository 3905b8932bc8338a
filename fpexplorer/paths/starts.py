"""Where paths start: at the problem's own start, or else in a blob whose size suits the equation."""

import torch
from torch import Tensor

from fpexplorer.errors import ProblemError
from fpexplorer.paths import clouds
from fpexplorer.paths.crowding import lopsided
from fpexplorer.problem.evaluation.equation import Equation
from fpexplorer.problem.stated.domain import mirror

SEARCHED_DECADES = 12  # up and down from 1, for points outside a stop region
SMALLEST_DECADE = 30  # below 1, to which a blob may shrink
NUDGE = 1e-3  # in spreads, for the power iteration
ROUNDS = 4
CALMER = 2.0  # by this factor the drift's fastest rate must fall with each decade
OVERHEATED = 1e3  # a unit blob is kept, unless its fastest rate is this many times a smaller one's


def _placed(equation: Equation, ball: Tensor, z: Tensor) -> Tensor:
    """The ball within the walls. A variable with two bounds is spread evenly between them instead."""
    domain = equation.domain
    length = domain.high - domain.low
    filled = torch.where(length.isfinite(), domain.low + length * torch.special.ndtr(z), ball)
    return mirror(filled, domain.low, domain.high)


def _fastest_rate(equation: Equation, x: Tensor) -> float:
    """The largest size of an eigenvalue of the drift's Jacobian at a typical point, or infinity if it overflows.

    It comes from power iteration. The last two rounds count, since an oscillation trades position for speed in turn.
    """
    drift = equation.drift(x)
    if drift.square().isinf().any():
        return torch.inf
    reach = NUDGE * x.std(-1, keepdim=True)
    direction = torch.arange(1, equation.dimension + 1).sin()[:, None]
    growths = []
    for _ in range(ROUNDS):
        direction = (equation.drift(x + reach * direction) - drift) / reach
        growths.append(direction.abs().amax(-2, keepdim=True))
        direction = direction / growths[-1]
    return float((growths[-1] * growths[-2]).sqrt().nanmedian())


def _sizes(equation: Equation, ball: Tensor, z: Tensor) -> Tensor:
    """How much each variable of the ball is shrunk.

    In small units, such as metres for a molecule, a unit blob starts far up the walls of the well. With little
    friction it would swing there for ever, in tiny steps. So it shrinks for as long as that calms the drift, but in
    no variable below the width that the noise gives it in the drift's own time.
    """
    unit = sizes = torch.ones_like(ball[:1, :, :1])
    first_rate = rate = _fastest_rate(equation, _placed(equation, ball, z))
    for decade in range(1, SMALLEST_DECADE + 1):
        x = _placed(equation, ball * sizes, z)
        jumping = sum(term.pace(x, equation.inputs(x, 0.0), sizes) for term in equation.jumps) * sizes.square()
        variances = (equation.noise(x).variances() + jumping).mean(-1, keepdim=True)
        blurred = (variances / rate).sqrt().nan_to_num(1).expand_as(ball[..., :1]).amax(0, keepdim=True)
        smaller = blurred.clamp(10.0**-decade, 1)
        smaller_rate = _fastest_rate(equation, _placed(equation, ball * smaller, z))
        if not smaller_rate <= rate / CALMER or not smaller_rate:
            break
        sizes = smaller
        rate = smaller_rate
    return sizes if first_rate > OVERHEATED * rate else unit


def _blob(equation: Equation, z: Tensor) -> Tensor:
    """Round and with no outliers, which in a steep well would have so much energy as to rule the steps for long."""
    radius = z.square().sum(-2, keepdim=True).sqrt()
    reach = equation.dimension**0.5 + 1
    ball = z * (reach / radius) * (radius / reach).tanh()
    few = slice(clouds.PROBED_PATHS)
    return _placed(equation, ball * _sizes(equation, ball[..., few], z[..., few]), z)


def _unstopped(equation: Equation, x: Tensor, random: torch.Generator) -> Tensor:
    """A cloud of survivors, which for a problem with no start may have to be looked for at other sizes."""
    alive = clouds.surviving(equation, x, 0.0)
    if equation.initial is None:
        for decades in torch.linspace(-0.5, 0.5, 4 * SEARCHED_DECADES + 1).abs().sort().values * 2 * SEARCHED_DECADES:
            for size in (10**-decades, 10**decades):
                if alive.float().mean() < 0.5:
                    x = torch.where(alive, x, equation.domain.fold(clouds.gaussian(x.shape, random) * size))
                    alive = clouds.surviving(equation, x, 0.0)
    if not alive.any(-1).all():
        raise ProblemError("stop", "no point was found where a path may start", "Give a start under initial.")
    return clouds.refilled(x, ~alive, random)


def first_cloud(equation: Equation, settings: int, count: int, random: torch.Generator) -> Tensor:
    """Points that have not been absorbed, with shape (settings, dimension, count)."""
    z = clouds.noise_for(equation, (settings, equation.dimension, count), random)
    x = _blob(equation, z) if equation.initial is None else equation.domain.fold(equation.initial.push(z))
    x = lopsided(equation, x)
    return _unstopped(equation, x, random) if equation.absorbs else x
