"""The box in which the variables live, and its boundaries."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from fpexplorer.problem.stated.boundaries import HIGH, LOW, Absorbing, Boundary, Edge, Time, Waves


def wrap(x: Tensor, start: Tensor, period: Tensor, lap: Tensor) -> Tensor:
    """Bring each variable to within a `period` above `start`. Its `lap` is that period, or 0 if it is to stay."""
    return torch.addcmul(x, (x - start).div_(period).floor_(), lap, value=-1)


def mirror(x: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Reflect points at the bounds, which may be infinite. What is still outside after two bounces is clamped."""
    for _ in range(2):
        inside = x.clamp(low, high)
        x = (inside - x).add_(inside)
    return x.clamp(low, high)


def grouped(boundaries: Iterable[Boundary]) -> tuple[Boundary, ...]:
    """Boundaries that differ only in their variables as one, so that a vector's walls cost one operation."""
    variables: dict[Boundary, list[int]] = {}
    for boundary in boundaries:
        variables.setdefault(replace(boundary, variables=()), []).extend(boundary.variables)
    return tuple(replace(boundary, variables=tuple(sorted(indices))) for boundary, indices in variables.items())


@dataclass(frozen=True, eq=False)
class Domain:
    """Each tensor has shape (dimension, 1), and a missing bound is infinite."""

    dimension: int
    boundaries: tuple[Boundary, ...] = ()
    device: torch.device | str = "cpu"

    def to(self, device: torch.device | str) -> "Domain":
        return replace(self, device=device)

    def places(self, side: int, boundaries: Iterable[Boundary], t: float | None = None) -> Tensor:
        """Where these boundaries lie on one side: at the time `t`, or else at their farthest out."""
        places = torch.full((self.dimension, 1), -side * math.inf, dtype=torch.float64, device=self.device)
        for boundary in boundaries:
            if boundary.side == side:
                places[boundary.rows] = boundary.place if t is None else boundary.place_at(t)
        return places

    def marked(self, boundaries: Iterable[Boundary]) -> Tensor:
        """Which variables have one of these boundaries."""
        marks = torch.zeros(self.dimension, 1, dtype=torch.bool, device=self.device)
        for boundary in boundaries:
            marks[boundary.rows] = True
        return marks

    def with_edge(self, edge: Edge) -> list[Boundary]:
        return [boundary for boundary in self.boundaries if boundary.edge is edge]

    def boundary_of(self, variable: int, side: int) -> Boundary | None:
        return next((b for b in self.boundaries if b.side == side and variable in b.variables), None)

    @cached_property
    def low(self) -> Tensor:
        return self.places(LOW, self.boundaries)

    @cached_property
    def high(self) -> Tensor:
        return self.places(HIGH, self.boundaries)

    def bounds_at(self, t: Time) -> tuple[Tensor, Tensor]:
        if not self.moves:
            return self.low, self.high
        return self.places(LOW, self.boundaries, float(t)), self.places(HIGH, self.boundaries, float(t))

    @cached_property
    def periodic(self) -> Tensor:
        return self.marked(self.with_edge(Edge.JOINED))

    @cached_property
    def walled(self) -> Tensor:
        """The variables with a wall that no probability crosses."""
        return self.marked(self.with_edge(Edge.SEALED))

    @cached_property
    def has_walls(self) -> bool:
        return bool(self.with_edge(Edge.SEALED))

    @cached_property
    def has_periods(self) -> bool:
        return bool(self.with_edge(Edge.JOINED))

    @cached_property
    def absorbing_walls(self) -> list[Absorbing]:
        """The walls that absorb."""
        return [boundary for boundary in self.boundaries if isinstance(boundary, Absorbing)]

    @property
    def resets(self) -> bool:
        """Whether some wall puts back the paths that it absorbs."""
        return any(wall.reset is not None for wall in self.absorbing_walls)

    @property
    def needs_paths(self) -> bool:
        """Whether some boundary has a condition that no wave, grid or closed form meets."""
        return any(boundary.waves is Waves.NONE for boundary in self.boundaries)

    @property
    def moves(self) -> bool:
        return any(wall.motion is not None for wall in self.absorbing_walls)

    @property
    def bounded(self) -> bool:
        return bool(self.boundaries)

    @cached_property
    def period(self) -> Tensor:
        """Each periodic variable's period, and 1 for the others."""
        return torch.where(self.periodic, self.high - self.low, 1)

    @cached_property
    def _mirrors(self) -> tuple[Tensor, Tensor]:
        sealed = self.with_edge(Edge.SEALED)
        return self.places(LOW, sealed), self.places(HIGH, sealed)

    @cached_property
    def laps(self) -> tuple[Tensor, Tensor, Tensor]:
        """As `wrap` takes them."""
        return self.low.where(self.periodic, 0), self.period, self.period * self.periodic

    @cached_property
    def _mirrors_by_side(self) -> list[tuple[int, np.ndarray]]:
        sides = zip((LOW, HIGH), self._mirrors, strict=True)
        return [(side, walls.cpu().numpy()) for side, walls in sides if walls.isfinite().any()]

    def _needs_mirror(self, x: Tensor) -> bool:
        """Mostly no point is outside, which is several times quicker to see than to mend. A GPU would be waited for."""
        if not (x.is_cpu and x.numel()) or x.requires_grad:
            return True
        return not all(
            (x.amin(-1, True).numpy() >= walls if side == LOW else x.amax(-1, True).numpy() <= walls).all()
            for side, walls in self._mirrors_by_side
        )

    def fold(self, x: Tensor) -> Tensor:
        """`x`, of shape (..., dimension, count), wrapped round the periods and mirrored at the sealed walls."""
        if self.has_periods:
            x = wrap(x, *(part.to(x) for part in self.laps))
        if self.has_walls and self._needs_mirror(x):
            x = mirror(x, *(walls.to(x) for walls in self._mirrors))
        return x

    def images(self, values: Tensor, variable: int) -> list[Tensor]:
        """What folds onto these values of a variable: themselves, mirror images, or neighbours a lap away."""
        if self.periodic[variable]:
            return [values, values - self.period[variable], values + self.period[variable]]
        return [values, *(2 * wall[variable] - values for wall in self._mirrors if wall[variable].isfinite())]

    def marginal(self, variables: list[int]) -> "Domain":
        """The domain of some of the variables."""
        kept = [
            replace(b, variables=(new,))
            for new, old in enumerate(variables)
            for b in self.boundaries
            if old in b.variables
        ]
        return Domain(len(variables), grouped(kept), self.device)

    def contains(self, x: Tensor, t: Time = 0.0) -> Tensor:
        low, high = self.bounds_at(t)
        return ((x >= low) & (x <= high)).all(-2)

    def same_as(self, other: "Domain") -> bool:
        return self.boundaries == other.boundaries
