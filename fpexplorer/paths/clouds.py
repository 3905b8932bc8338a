"""Clouds of points with shape (settings, dimension, count): where they lie, and the noise that moves them."""

import torch
from torch import Tensor

from fpexplorer.problem.evaluation.equation import Equation
from fpexplorer.problem.stated.domain import Domain

PROBED_PATHS = 256  # enough to tell a cloud's size and stiffness to about 10%
TRIMMED = 0.01  # the share on each side that is pulled in, so that heavy tails cannot rule a spread
JUMPERS = 0.2  # likewise, where paths jump
SORTED_POINTS = 1024  # from which the trimming points are read
STEADYING = 0.1  # added to the mean cosine, which keeps an angle's centre still when it has no clear mean
POINT = 1e-9  # of its distance from 0: a cloud that is narrower is a point
LEAST_ATOM = 0.01  # the share of the points on one value that counts as an atom
MOST_REFILLS = 40  # tries at finding a survivor for each absorbed path


def gaussian(shape: tuple[int, ...], random: torch.Generator) -> Tensor:
    """Standard normal numbers. They are drawn in single precision, which is several times faster."""
    return torch.randn(shape, generator=random).double()


def noise_for(equation: Equation, shape: tuple[int, ...], random: torch.Generator) -> Tensor:
    """Standard normal numbers. A family has few paths at each setting, so its come in antithetic pairs, z and −z."""
    if not equation.settings or shape[-1] % 2 or shape[-3] == 1:
        return gaussian(shape, random)
    half = torch.randn(*shape[:-1], shape[-1] // 2, generator=random)
    return torch.view_as_real(torch.complex(half, -half)).flatten(-2).double()  # the fastest way to interleave


def unwrap(x: Tensor, centre: Tensor, domain: Domain) -> Tensor:
    """Each angle moved by whole periods to lie within half a period of `centre`."""
    if not domain.has_periods:
        return x
    return x - ((x - centre) / domain.period).round() * (domain.period * domain.periodic)


def trimmed(x: Tensor, sorted_points: int = SORTED_POINTS, share: float = TRIMMED) -> Tensor:
    """With the outermost points of each variable pulled in."""
    few = x[..., :sorted_points]
    outer = 1 + int(share * few.shape[-1])
    low, high = (few.kthvalue(rank, keepdim=True).values for rank in (outer, few.shape[-1] + 1 - outer))
    return x.clamp(low, high)


def bulk(equation: Equation, x: Tensor, sorted_points: int) -> Tensor:
    """The cloud from which a frame is taken. A few far jumps would make the frame as noisy as they are."""
    return trimmed(x, sorted_points, JUMPERS) if equation.jumps else x


def atoms(x: Tensor) -> Tensor:
    """For each variable, the value that some of the points share, but not all. It is NaN if there is none."""
    value = x.mode(-1, keepdim=True).values
    shared = (x == value).double().mean(-1, keepdim=True)
    return value.where((shared > LEAST_ATOM) & (shared < 1), torch.nan)


def deviation(x: Tensor) -> Tensor:
    """The standard deviation along the last axis. On a large cloud, torch's own takes ten times as long."""
    return (x - x.mean(-1, keepdim=True)).square_().mean(-1, keepdim=True).sqrt_()


def centre_and_spread(x: Tensor, domain: Domain) -> tuple[Tensor, Tensor]:
    """The trimmed mean and standard deviation. An angle is measured from its circular mean."""
    if domain.has_periods:
        middle = torch.where(domain.periodic, (domain.low + domain.high) / 2, 0)
        turn = (x - middle) * (2 * torch.pi / domain.period)
        offset = torch.atan2(turn.sin().mean(-1, True), turn.cos().mean(-1, True) + STEADYING)
        x = unwrap(x, middle + offset * domain.period / (2 * torch.pi), domain)
    spread, centre = torch.std_mean(trimmed(x), -1, keepdim=True)
    return centre, spread


def spread_of(x: Tensor, domain: Domain) -> Tensor:
    """A quick spread, from the first few paths. It is infinite for a variable on a point, which has no size."""
    centre, spread = centre_and_spread(x[..., :PROBED_PATHS], domain)
    return spread.where(spread > POINT * centre.abs(), torch.inf)


def units(x: Tensor, domain: Domain, point_size: float = 1e-6) -> Tensor:
    """The spreads, and for a variable on a point this share of its size.

    Zero borrows the others' size, since units that lie decades apart would pass for a rate that is as large.
    """
    centre, spread = centre_and_spread(x[..., :PROBED_PATHS], domain)
    size = centre.abs().where(centre != 0, centre.abs().amax(-2, keepdim=True))
    return spread.where(spread > POINT * centre.abs(), point_size * size.where(size != 0, 1))


def positive(spread: Tensor, centre: Tensor) -> Tensor:
    """A spread that can be divided by."""
    return torch.maximum(spread, 1e-12 * centre.abs()).clamp(min=1e-100)


def surviving(equation: Equation, x: Tensor, t: float) -> Tensor:
    """Which points lie inside the walls and outside the stop region, with shape (settings, 1, count)."""
    inside = equation.domain.contains(x, t)[..., None, :]
    return inside if equation.stop_level is None else inside & (equation.stop_level(x, t) >= 0)


def refilled(x: Tensor, lost: Tensor, random: torch.Generator) -> Tensor:
    """The cloud with each lost path moved onto one that is not, as Fleming and Viot do."""
    for _ in range(MOST_REFILLS):
        if not lost.any():
            break
        shift = int(torch.randint(1, x.shape[-1], (), generator=random))
        x = torch.where(lost, x.roll(shift, -1), x)
        lost = lost & lost.roll(shift, -1)
    return x
