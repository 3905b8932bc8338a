"""The coordinates u(x) in which the network works, one variable at a time.

Beside a wall that the law only nears, u is the logarithm of the distance, so no sample can lie beyond it. Heavy tails
are pulled in by an inverse hyperbolic sine. At a reflecting wall and round a period, u is folded back instead.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import product

import torch
from torch import Tensor

from fpexplorer.problem.stated.boundaries import HIGH, LOW, Samples
from fpexplorer.problem.stated.domain import Domain, mirror, wrap

CLOSEST = 1e-100  # to a wall at 0; a wall elsewhere is limited by rounding
ROUNDING = 2e-16
ON_THE_WALL = 1e3  # times the closest distance: such a sample belongs to an atom on the wall
HEAVY_TAILS = 5.8  # the range of 99.8% of the points over that of 50%; it is 4.6 for a Gaussian
TAIL_START = 1.5  # interquartile ranges from the median, where the chart starts to bend
# Of the logarithm's tail beyond its median: in a steady state, whose weak form needs it unbent, and in an evolution.
CROWDED_DEPTH = (30.0, 8.0)
LONG_TAIL = 3.3  # that depth in interquartile ranges; it is 2.3 for a Gaussian, and 4.5 for an exponential tail
CROWDED_SCALE = 1.5  # over which that logarithm stays straight


def _closest_to(walls: Tensor) -> Tensor:
    """The least distances from these walls that numbers can hold."""
    return (ROUNDING * walls.abs()).clamp(min=CLOSEST)


def _asinh(z: Tensor) -> Tensor:
    """torch's own is not vectorised, and takes three times as long."""
    sign = z.new_ones(()).copysign(z.detach())
    size = (sign * z).clamp(max=1e150)  # whose square is still a number
    return sign * (size + size.square() / (1 + (1 + size.square()).sqrt())).log1p()


@dataclass(frozen=True, eq=False)
class Chart:
    """Each tensor has shape (dimension, 1), and is infinite where a variable lacks the feature.

    `log_low` and `log_high` are the walls with a logarithm. `fold_low` and `fold_high` are the mirrors or, where
    `periodic`, the ends of the period. Tails bend away from straight at `tail_scale` from `tail_centre`.
    """

    log_low: Tensor
    log_high: Tensor
    fold_low: Tensor
    fold_high: Tensor
    periodic: Tensor
    tail_centre: Tensor
    tail_scale: Tensor

    @classmethod
    def of(cls, domain: Domain) -> "Chart":
        logarithmic = [b for b in domain.boundaries if b.samples is Samples.LOGARITHMIC]
        folding = [b for b in domain.boundaries if b.samples is not Samples.LOGARITHMIC]
        logs = [domain.places(side, logarithmic) for side in (LOW, HIGH)]
        folds = [domain.places(side, folding) for side in (LOW, HIGH)]
        return cls(logs[0], logs[1], folds[0], folds[1], domain.periodic, 0 * domain.period, torch.inf * domain.period)

    def tensors(self) -> dict[str, Tensor]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def cpu(self) -> "Chart":
        return Chart(**{name: value.cpu() for name, value in self.tensors().items()})

    def at(self, domain: Domain, t: float) -> "Chart":
        """With the domain's moving walls where they are at the time `t`."""
        if not domain.moves:
            return self
        low, high = (domain.places(side, domain.absorbing_walls, t) for side in (LOW, HIGH))
        return replace(self, log_low=low.maximum(self.log_low), log_high=high.minimum(self.log_high))

    def straight_in(self, variables: Tensor) -> "Chart":
        """With no feature at all in the marked variables."""
        plain = Chart.of(Domain(len(variables), device=variables.device)).tensors()
        return Chart(**{name: torch.where(variables, plain[name], value) for name, value in self.tensors().items()})

    def mirrored_in(self, variables: Tensor) -> "Chart":
        """With mirrors in the place of these variables' logarithms."""
        changed = variables & self.logarithmic
        low, high = self.walls
        folds = {"fold_low": low.where(changed, self.fold_low), "fold_high": high.where(changed, self.fold_high)}
        return replace(self.straight_in(changed), **folds)

    def with_tails_of(self, u: Tensor, evolving: bool) -> "Chart":
        """It pulls in a cloud's heavy tails, and the logarithm's long tail where much mass crowds against a wall."""
        levels = u.quantile(torch.tensor([0.001, 0.25, 0.5, 0.75, 0.999], dtype=u.dtype), -1)[..., None]
        lowest, low, middle, high, highest = levels
        heavy = (highest - lowest > HEAVY_TAILS * (high - low)) & (high > low) & ~self.logarithmic & ~self.periodic
        depth = torch.maximum(middle - lowest, highest - middle)
        exponential = (depth > CROWDED_DEPTH[evolving]) & (depth > LONG_TAIL * (high - low))
        crowded = (exponential | (depth > CROWDED_DEPTH[0])) & self.logarithmic
        beyond_open_end = torch.where(self.log_high.isinf(), highest + CROWDED_SCALE, lowest - CROWDED_SCALE)
        open_end = beyond_open_end.where((self.log_high - self.log_low).isinf(), 0)
        centre = torch.where(self.logarithmic, open_end, middle).median(0).values
        scale = torch.where(self.logarithmic, CROWDED_SCALE, TAIL_START * (high - low)).median(0).values
        return replace(self, tail_centre=centre, tail_scale=scale.where((heavy | crowded).any(0), torch.inf))

    @cached_property
    def logarithmic(self) -> Tensor:
        return self.log_low.isfinite() | self.log_high.isfinite()

    @cached_property
    def folded(self) -> Tensor:
        return self.fold_low.isfinite() | self.fold_high.isfinite()

    @cached_property
    def has_tails(self) -> bool:
        return bool(self.tail_scale.isfinite().any())

    @cached_property
    def has_folds(self) -> bool:
        return bool(self.folded.any())

    @cached_property
    def has_periods(self) -> bool:
        return bool(self.periodic.any())

    @cached_property
    def _has_mirrors(self) -> bool:
        return bool((self.folded & ~self.periodic).any())

    @cached_property
    def _closest(self) -> tuple[Tensor, Tensor]:
        return _closest_to(self.log_low), _closest_to(self.log_high)

    @cached_property
    def _log_walls(self) -> list[tuple[int, Tensor, Tensor]]:
        """For each side that has any: the walls' places and their closest distances."""
        sides = zip((LOW, HIGH), (self.log_low, self.log_high), self._closest, strict=True)
        return [(side, places, closest) for side, places, closest in sides if places.isfinite().any()]

    def _gaps(self, x: Tensor) -> list[tuple[int, Tensor]]:
        """By side. They are infinite where there is no wall."""
        return [(side, (x - at if side == LOW else at - x).maximum(closest)) for side, at, closest in self._log_walls]

    @cached_property
    def walls(self) -> tuple[Tensor, Tensor]:
        """The lower and the upper ones, whether they have a logarithm or a mirror."""
        low, high = self.log_low.maximum(self.fold_low), self.log_high.minimum(self.fold_high)
        return low.masked_fill(self.periodic, -torch.inf), high.masked_fill(self.periodic, torch.inf)

    def on_walls(self, x: Tensor) -> Tensor | None:
        """For each entry, the side of the wall on which it lies, or 0. None if no entry does."""
        sides = [
            side * ((x - at).abs() < ON_THE_WALL * _closest_to(at))
            for side, at in zip((LOW, HIGH), self.walls, strict=True)
            if at.isfinite().any()
        ]
        return sum(sides[1:], sides[0]) if any(each.any() for each in sides) else None

    def _logarithm(self, x: Tensor) -> Tensor:
        u = torch.where(self.logarithmic, 0, x) if self._log_walls else x
        for side, gap in self._gaps(x):
            u = u.add(gap.nan_to_num(1, 1, 1).log(), alpha=side)
        return u

    def __call__(self, x: Tensor) -> Tensor:
        u = self._logarithm(x)
        if self.has_tails:
            bent = self.tail_scale * _asinh((u - self.tail_centre) / self.tail_scale)
            u = torch.where(self.tail_scale.isfinite(), bent, u)
        return u

    def inverse(self, u: Tensor) -> Tensor:
        if self.has_tails:
            unbent = self.tail_centre + self.tail_scale * (u / self.tail_scale).sinh()
            u = torch.where(self.tail_scale.isfinite(), unbent, u)
        if not self._log_walls:
            return u
        length = self.log_high - self.log_low
        between = length.isfinite()
        from_low = self.log_low.isfinite() & (~between | (u < 0))
        growth = torch.where(from_low, u, -u).exp()
        gap = torch.where(between, length * growth / (1 + growth), growth)
        gap = gap * (gap > ON_THE_WALL * torch.where(from_low, *self._closest))
        return torch.where(self.logarithmic, torch.where(from_low, self.log_low + gap, self.log_high - gap), u)

    def derivatives(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """du/dx and d²u/dx²."""
        curvature = torch.zeros_like(x)
        slope = curvature + ~self.logarithmic
        for side, gap in self._gaps(x):
            slope = slope + gap.reciprocal()
            curvature = curvature - side * gap.pow(-2)
        if self.has_tails:
            far = (self._logarithm(x) - self.tail_centre) / self.tail_scale
            outer_slope = (1 + far.square()).rsqrt()
            curvature = outer_slope * curvature - far / self.tail_scale * outer_slope**3 * slope.square()
            slope = outer_slope * slope
        return slope, curvature

    @cached_property
    def low(self) -> Tensor:
        """The lower fold, in u."""
        return torch.where(self.fold_low.isfinite(), self(self.fold_low), -torch.inf)

    @cached_property
    def high(self) -> Tensor:
        return torch.where(self.fold_high.isfinite(), self(self.fold_high), torch.inf)

    @cached_property
    def period(self) -> Tensor:
        """Each periodic variable's period, and 1 for the others."""
        return torch.where(self.periodic, self.high - self.low, 1)

    def fold(self, u: Tensor) -> Tensor:
        if self.has_periods:
            u = wrap(u, self.low.where(self.periodic, 0), self.period, self.period * self.periodic)
        return mirror(u, self.low, self.high) if self._has_mirrors else u

    def unwrapped(self, u: Tensor, centre: Tensor) -> Tensor:
        """Each angle moved by whole periods to lie within half a period of `centre`."""
        if not self.has_periods:
            return u
        return torch.addcmul(u, (u - centre).div_(self.period).round_(), self.period * self.periodic, value=-1)

    def nearest_image(self, u: Tensor, centre: Tensor) -> Tensor:
        """In each folded variable, the nearest other value that folds onto u. Angles lie round `centre`."""
        mirrored = torch.where(u - self.low < self.high - u, 2 * self.low, 2 * self.high) - u
        shifted = u - self.period * torch.where(u > centre, 1, -1)
        return torch.where(self.folded, torch.where(self.periodic, shifted, mirrored), u)

    def images(self, u: Tensor) -> list[Tensor]:
        """The points that fold onto u (..., dimension, count) with at most one bounce or lap in each variable."""
        below = torch.where(self.periodic, u - self.period, 2 * self.low - u)
        above = torch.where(self.periodic, u + self.period, 2 * self.high - u)
        choices = []
        for i, (low, high) in enumerate(zip(self.low.isfinite().tolist(), self.high.isfinite().tolist(), strict=True)):
            choices.append([u[..., i, :], *[below[..., i, :]] * low[0], *[above[..., i, :]] * high[0]])
        return [torch.stack(rows, -2) for rows in product(*choices)]

    def marginal(self, variables: list[int]) -> "Chart":
        return Chart(**{name: value[variables] for name, value in self.tensors().items()})
