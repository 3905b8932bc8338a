"""The walls that an equation brings with it: places where the noise vanishes and the drift does not point out, and
poles of the drift that repel, as 1/r does for a radius.

A price, a rate or a frequency needs no declared wall. It never leaves the side on which it starts, unless it jumps.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from fpexplorer.problem.stated.boundaries import HIGH, LOW, Boundary, Quiet, Reflecting, Unreachable
from fpexplorer.problem.stated.domain import Domain, grouped

CANDIDATES = ((LOW, 0.0), (HIGH, 1.0), (LOW, -1.0), (HIGH, 0.0))  # zero, and the ends of a share or a correlation
MOST_SINGLY = 16  # variables that are tried one at a time; more are tried all at once
CLOSE = 1e-9  # a distance from the wall at which the noise follows its leading power
FAR = 1e15  # and one at which the drift does
PROPORTIONAL = 3.0  # the variance's growth over a doubled distance is 2 for a root, and 4 for a proportional noise
WEAKEST_POLE = 1e-3  # c/a for the drift c/x and the variance a. Paths pass a weaker one unhindered
POLE_GROWTH = 1.9  # of the drift over a halved distance, which is 2 for c/x
POLE_HEIGHT = 1e3  # the least drift on a pole that rounding has missed, over that at the distance CLOSE
DECADES = 12  # up and down from 1, over which the other variables are tried
COPIES = 3  # of the given points, spread over those decades
SCANNED = 2048  # distances from the start at which a pole is looked for
BISECTIONS = 60  # which narrow a decade down to rounding

DriftAndVariances = Callable[[Tensor], tuple[Tensor, Tensor]]


def _groups(rows: list[int], dimension: int) -> list[list[int]]:
    return [[row] for row in rows] if dimension <= MOST_SINGLY else [rows] * bool(rows)


def _last_before(has_turned: Callable[[float], bool], before: float, after: float) -> float:
    for _ in range(BISECTIONS):
        middle = (before + after) / 2
        before, after = (before, middle) if has_turned(middle) else (middle, after)
    return before


def _open_rows(domain: Domain, side: int) -> list[int]:
    return (domain.low if side == LOW else domain.high).isinf()[:, 0].nonzero()[:, 0].tolist()


@dataclass(frozen=True, eq=False)
class Prober:
    """`coefficients` gives the drift and the noise's variances (..., dimension, count) at several times and settings.

    `first_drift` is the drift at the first of them alone, and `landings` gives the ends of the longest jumps. `starts`
    are points from the initial law, if there is one, and `points` are any points.
    """

    coefficients: DriftAndVariances
    first_drift: Callable[[Tensor], Tensor]
    landings: Callable[[Tensor], list[Tensor]]
    points: Tensor
    starts: Tensor | None

    @cached_property
    def _of_every_size(self) -> Tensor:
        """A drift may turn outward only far away, or in units that are far from 1."""
        random = torch.Generator().manual_seed(0)
        copies = self.points.repeat(1, COPIES)
        decades = DECADES * (2 * torch.rand(copies.shape, generator=random, dtype=copies.dtype) - 1)
        return torch.cat([self.points, copies * 10**decades], -1)

    def _at(self, points: Tensor, rows: list[int], value: float) -> tuple[Tensor, Tensor]:
        """The drift and the variance of each of these variables when it has this value, with shape (rows, cases)."""
        drifts = []
        variances = []
        for group in _groups(rows, len(points)):
            moved = points.clone()
            moved[group] = value
            drift, variance = self.coefficients(moved)
            drifts.append(drift.movedim(-2, 0)[group].flatten(1))
            variances.append(variance.expand_as(drift).movedim(-2, 0)[group].flatten(1))
        return torch.cat(drifts), torch.cat(variances)

    def _jump_inward(self, points: Tensor, rows: list[int], side: int, place: float) -> Tensor:
        """Whether each of these variables can jump off the wall, to this side."""
        on_wall = points.index_fill(0, torch.tensor(rows), place)
        ends = torch.cat([y.movedim(-2, 0).flatten(1) for y in (on_wall, *self.landings(on_wall))], 1)
        return (side * (ends[rows] - place) > 0).any(1)

    def _resting_place(self, points: Tensor, rows: list[int], side: int) -> float | None:
        """The outermost place at which the drift ceases to point inward, whatever the other variables are."""

        def has_turned(depth: float) -> bool:
            return bool((side * self._at(points, rows, side * depth)[0] < 0).any())

        sizes = [10.0**decade for decade in range(-DECADES, DECADES + 1)]
        depths = sorted([0.0, *sizes, *(-size for size in sizes)])
        if not (first := next((k for k, depth in enumerate(depths) if has_turned(depth)), 0)):
            return None
        return side * _last_before(has_turned, *depths[first - 1 : first + 1]) + 0.0

    def resting_walls(self, domain: Domain, rows: list[int], side: int) -> list[Boundary]:
        """A variable with no noise that only ever jumps one way never passes the place to which it decays."""
        points = domain.fold(self._of_every_size)
        if not self._jump_inward(points, rows, side, 0.0).all() or self._at(points, rows, 1.0)[1].any():
            return []
        place = self._resting_place(points, rows, side)
        if place is None or not ((domain.low[rows] < place) & (place < domain.high[rows])).all():
            return []
        walls = self.walls(domain, rows, side, place, declared=False)
        return [wall for wall in walls if not self.is_crossed(wall, replace(domain, boundaries=grouped([wall])))]

    def poles(self, domain: Domain, rows: list[int], side: int, place: float) -> list[Boundary]:
        """Mirrors where the drift points inward like one over the distance, or more steeply, against some noise."""
        points = domain.fold(self.points)
        for tried in (points[:, :1], points):  # one point rules out most equations
            drift, variance = self._at(tried, rows, place + side * CLOSE)
            if not (found := ((side * drift * CLOSE > WEAKEST_POLE * variance) & (variance > 0)).all(1)).any():
                return []
        farther = self._at(points, rows, place + 2 * side * CLOSE)[0]
        on_it, noise_on_it = self._at(points, rows, place)
        unbounded = (drift / farther > POLE_GROWTH) & ~((on_it / drift).abs() < POLE_HEIGHT)
        found &= (unbounded & (noise_on_it > 0)).all(1) & self._chosen(points, rows, side, place, side * drift)
        return [Reflecting((row,), side, place) for row, keep in zip(rows, found.tolist(), strict=True) if keep]

    def nearest_poles(self, domain: Domain, row: int, side: int) -> list[Boundary]:
        """Seen from the start, the first place on this side where the drift grows as it pushes back, and then turns."""
        origin = domain.fold(self.points[:, :1] * 0 if self.starts is None else self.starts[:, :1])
        line = origin.repeat(1, SCANNED)
        line[row] -= side * torch.logspace(-DECADES / 2, DECADES / 2, SCANNED, dtype=line.dtype)
        inward = side * self.first_drift(line)[row]
        turns = (inward[:-2] > 0) & (inward[1:-1] > inward[:-2]) & ~(inward[2:] > 0)
        if not turns.any():
            return []

        def has_turned(place: float) -> bool:
            return not side * self._at(origin, [row], place)[0][0, 0] > 0

        first = int(turns.int().argmax())
        return self.poles(domain, [row], side, _last_before(has_turned, *line[row, first + 1 : first + 3].tolist()))

    def is_crossed(self, wall: Boundary, domain: Domain) -> bool:
        return any((wall.gap(y) < 0).any() for y in self.landings(domain.fold(self.points)))

    def _chosen(self, points: Tensor, rows: list[int], side: int, place: float, inward: Tensor) -> Tensor:
        """Whether the law lives on this side.

        Without a start, the other side must be undefined, or pushed away from, or the only one where paths run off.
        """
        pushed = (inward > 0).any(1) | self._jump_inward(points, rows, side, place)
        if self.starts is not None:
            gaps = (self.starts[rows] - place) * side
            return (gaps >= 0).all(1) & ((gaps > 0).any(1) | pushed)
        outside = sum(self._at(points, rows, place - side * CLOSE)).isnan().all(1)  # type: ignore[union-attr]
        beyond, within = (side * self._at(self.points, rows, place + way * side * FAR)[0] for way in (-1, 1))
        runs_off = (beyond < 0).all(1) & (within < 0).all(1)
        return outside | pushed | runs_off

    def walls(self, domain: Domain, rows: list[int], side: int, place: float, declared: bool) -> list[Boundary]:
        """The quiet walls among these variables at this place."""
        points = domain.fold(self._of_every_size)
        drift, variance = self._at(points, rows, place)
        silent = ((variance == 0) | variance.isnan()).all(1) & (variance == 0).any(1)
        if not silent.any():
            return []
        near = self._at(points, rows, place + side * CLOSE)[1]
        inward = (drift * side).nan_to_num(0) * ~near.isnan()  # where the equation is undefined, no path goes
        found = silent & (inward >= 0).all(1)
        if not declared:
            found &= self._chosen(points, rows, side, place, inward)
        twice = self._at(points, rows, place + 2 * side * CLOSE)[1]
        growth = (twice / near).nan_to_num(torch.nan, torch.nan).nanmedian(1).values
        kinds = [Unreachable if proportional else Quiet for proportional in (growth > PROPORTIONAL).tolist()]
        return [kind((row,), side, place) for row, kind, keep in zip(rows, kinds, found.tolist(), strict=True) if keep]


def _with_quiet_walls_named(domain: Domain, prober: Prober) -> Domain:
    boundaries: list[Boundary] = []
    for boundary in domain.boundaries:
        rows = list(boundary.variables)
        quiet = prober.walls(domain, rows, boundary.side, boundary.place, True) if type(boundary) is Reflecting else []
        taken = {wall.variables[0] for wall in quiet}
        boundaries += quiet
        if rest := tuple(row for row in rows if row not in taken):
            boundaries.append(replace(boundary, variables=rest))
    return replace(domain, boundaries=grouped(boundaries))


def _with(domain: Domain, walls: list[Boundary]) -> Domain:
    return replace(domain, boundaries=grouped([*domain.boundaries, *walls]))


def _walls_that_hold(domain: Domain, prober: Prober, rows: list[int], side: int, place: float) -> list[Boundary]:
    """A wall may rest on others, as an integral's on its positive rate, or an island's on those that send it migrants.

    So all are supposed at first, and those that fail even then are dropped, until the rest bear each other out.
    Without a start one must hold by itself, or the other side might do as well.
    """

    def found_in(supposed: Domain) -> list[Boundary]:
        return prober.walls(supposed, rows, side, place, declared=False) + prober.poles(supposed, rows, side, place)

    if not rows or (prober.starts is None and not found_in(domain)):
        return []
    walls = found_in(_with(domain, [Reflecting((row,), side, place) for row in rows]))
    held = sorted(wall.variables[0] for wall in walls)
    return walls if held == rows else _walls_that_hold(domain, prober, held, side, place)


def with_natural_walls(domain: Domain, prober: Prober) -> Domain:
    """The declared domain, with its quiet walls known as such, and the undeclared ones that no jump crosses."""
    declared = domain = _with_quiet_walls_named(domain, prober)
    for side in (LOW, HIGH):
        for rows in _groups(_open_rows(domain, side), domain.dimension):
            domain = _with(domain, prober.resting_walls(domain, rows, side))
    for side, place in CANDIDATES:
        opposite = domain.high if side == LOW else domain.low
        rows = [row for row in _open_rows(domain, side) if (opposite[row] - place) * side > 0]
        domain = _with(domain, _walls_that_hold(domain, prober, rows, side, place))
    for side in (LOW, HIGH) if domain.dimension <= MOST_SINGLY else ():
        for row in _open_rows(domain, side):
            domain = _with(domain, prober.nearest_poles(domain, row, side))
    kept = [
        wall
        for wall in domain.boundaries
        if declared.boundary_of(wall.variables[0], wall.side) or not prober.is_crossed(wall, domain)
    ]
    return replace(domain, boundaries=tuple(kept))
