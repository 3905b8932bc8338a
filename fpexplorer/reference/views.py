"""How far apart two clouds are: the largest Kolmogorov-Smirnov (KS) distance over many one-dimensional views.

Clouds have shape (count, dimension). Every view is measured in the reference's own spreads, so units do not matter.
"""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
import torch

from fpexplorer.problem import Equation
from fpexplorer.problem.stated.boundaries import HIGH, Edge
from fpexplorer.reference.walls import PROPORTIONAL, wall_powers

RANDOM_DIRECTIONS = 8
MOST_DRIFTS = 24  # components of the drift that are viewed one by one
MOST_ANGLE_PAIRS = 15
LEVELS = 2_000  # quantiles kept per view, which fixes a distance to within 1/LEVELS
FRAMING_NUMBERS = 2_000_000
CHUNK_NUMBERS = 2**17
BLUR = 0.02  # of a view's spread among shuffled variables. Without it, a law on a curve would fail by a rounding error
PLACED = 2e-3  # of its size: how near a variable with no spread must be
# Distances from a wall, in spreads:
ON_WALL = (1e-8, 1e-24)  # no grid resolves less: at a wall that paths reach, and at one that they do not
ATOM_RANGE = (1e-7, 1e-4)  # mass that lies within the second, and nearly all within the first too, is an atom
ATOM_WIDTH = 1e-3  # and then whatever is this near counts as part of it
LEAST_ATOM = 0.002


def _shares_below(ordered: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The distribution function, with ties counted half."""
    return (np.searchsorted(ordered, points) + np.searchsorted(ordered, points, "right")) / (2 * len(ordered))


class View:
    """The quantiles of one view of the reference."""

    def __init__(self, values: np.ndarray) -> None:
        self._quantiles = np.sort(values)[((np.arange(LEVELS) + 0.5) * len(values) / LEVELS).astype(int)]
        self._levels = _shares_below(self._quantiles, self._quantiles)

    def distance(self, values: np.ndarray) -> float:
        ordered = np.sort(values.astype(self._quantiles.dtype, copy=False))
        return float(np.abs(_shares_below(ordered, self._quantiles) - self._levels).max())


_BLURRING = np.random.default_rng(5).standard_normal(2**16 + 1).astype(np.float32)


def blur(count: int) -> np.ndarray:
    return BLUR * np.resize(_BLURRING, count)


class Scales:
    """A reference cloud's centre and spread, its atoms on walls, and its variables that have no spread."""

    def __init__(self, cloud: np.ndarray, equation: Equation, t: float) -> None:
        few = cloud[: FRAMING_NUMBERS // cloud.shape[1]].astype(float)
        self.centre = few.mean(0)
        spread = few.std(0)
        centre = torch.from_numpy(self.centre)[:, None]
        silent = (equation.noise(centre, t).variances()[:, 0] == 0).numpy()
        self.fixed = spread <= np.where(silent, 1e-5, 1e-11) * np.abs(self.centre) + 1e-100
        self.unit = np.where(self.fixed, np.inf, spread)
        start = equation.initial
        size = 1e-6 * (np.abs(self.centre) < 1e-100)  # zero has no size of its own, and paths start near 1
        if start is not None:
            size = (start.centre.abs().amax(1) + start.width.flatten()).numpy()
        travel = np.abs(equation.drift(centre, t)[:, 0].nan_to_num(0, 0, 0).numpy()) * t / 10
        self._tolerance = PLACED * (np.abs(self.centre) + size + travel) + 1e-100
        self._walls = []
        for wall in equation.domain.with_edge(Edge.SEALED):
            for variable in wall.variables:
                gaps = np.abs(few[:, variable] - wall.place)
                inner, outer = ((gaps <= reach * spread[variable]).mean() for reach in ATOM_RANGE)
                atom = inner > max(LEAST_ATOM, 0.8 * outer) and np.quantile(gaps, 0.999) > spread[variable] / 10
                unreached = bool(wall_powers(equation)[int(wall.side == HIGH), variable] > PROPORTIONAL)
                reach = (ATOM_WIDTH if atom and not unreached else ON_WALL[unreached]) * spread[variable]
                self._walls.append((variable, wall.place, max(reach, 1e-10 * abs(wall.place))))

    def snapped(self, cloud: np.ndarray) -> np.ndarray:
        """With the points that all but touch a wall put on it, and the fixed variables on their places."""
        if not (self._walls or self.fixed.any()):
            return cloud
        cloud = np.where(self.fixed, self.centre, cloud)
        for variable, place, reach in self._walls:
            cloud[np.abs(cloud[:, variable] - place) <= reach, variable] = place
        return cloud

    def astray(self, cloud: np.ndarray) -> np.ndarray:
        """For each variable, the share of points that are not at the centre."""
        return (np.abs(cloud[:4096] - self.centre) > self._tolerance).mean(0)


class Views:
    """Straight views: the variables, principal and random directions, and the sum. Curved views: the radius, the angle
    in a plane, the differences of angles, and what the equation names itself: its drift and its potential.
    """

    def __init__(self, cloud: np.ndarray, equation: Equation, t: float = 0.0) -> None:
        equation = self._equation = equation.among(torch.from_numpy(cloud[:2048].T).double(), t)
        self._t = t
        self.frame = Scales(cloud, equation, t)
        self.names = list(equation.variables)
        cloud = self.frame.snapped(cloud)
        self._spreads = np.zeros(0)
        if (~self.frame.fixed).sum() > 1:
            # In many dimensions a cloud is unusually wide along its own main axes, so other points must choose them.
            choosing = len(cloud) // 8 if equation.dimension > 8 else 0
            self._choose_views(cloud[: choosing or 16_384])
            cloud = cloud[choosing:]
        self._views = [View(values) for values in self._values(cloud)]

    def _choose_views(self, cloud: np.ndarray) -> None:
        equation = self._equation
        n = equation.dimension
        random = np.random.default_rng(7)
        y = torch.from_numpy((cloud - self.frame.centre) / self.frame.unit)
        axes = torch.linalg.eigh(y.T @ y)[1].T.numpy()
        principal = axes if n <= 6 else axes[[0, 1, -4, -3, -2, -1]]
        oblique = random.standard_normal((RANDOM_DIRECTIONS, n))
        self._directions = torch.from_numpy(np.concatenate([principal, oblique, np.ones((1, n))]))
        self._drifts = list(range(0, n, -(-n // MOST_DRIFTS)))
        angles = np.flatnonzero(equation.domain.periodic[:, 0])
        self._pairs = sorted(combinations(angles[:40], 2), key=np.ptp)[:MOST_ANGLE_PAIRS]
        drift = equation.drift(torch.from_numpy(cloud[:2048].T).double(), self._t)
        self._drift_units = drift.abs().nanmedian(1, keepdim=True).values.clamp(min=1e-150)
        names = ["a principal axis"] * len(principal) + ["an oblique direction"] * len(oblique)
        names += ["the variables' sum", "the radius"] + ["the angle"] * (n == 2)
        names += [f"the angle between {equation.variables[i]} and {equation.variables[j]}" for i, j in self._pairs]
        names += [f"the drift of {equation.variables[i]}" for i in self._drifts] + ["the drift's length"]
        names += ["the potential"] * (equation.potential is not None)
        shuffled = self._derived(random.permuted(cloud[:2048], axis=0))
        low, self._middles, high = np.quantile(shuffled, [0.16, 0.5, 0.84], 1)
        self._spreads = np.where(high - low > 1e-9 * np.abs(self._middles), (high - low) / 2, 0)
        self.names += [name for name, spread in zip(names, self._spreads, strict=True) if spread]

    def _derived(self, cloud: np.ndarray) -> np.ndarray:
        """The views of more than one variable, with shape (views, count)."""
        equation = self._equation
        centre, unit = (torch.from_numpy(part)[:, None] for part in (self.frame.centre, self.frame.unit))
        parts = []
        for part in torch.from_numpy(cloud).split(max(1024, CHUNK_NUMBERS // equation.dimension)):
            x = part.T.double().contiguous()
            y = (x - centre) / unit
            turns = x / equation.domain.period if self._pairs else x
            drift = equation.drift(x, self._t) / self._drift_units
            rows = [self._directions @ y, y.square().sum(0, keepdim=True).sqrt()]
            rows += [torch.atan2(y[1:], y[:1])] if equation.dimension == 2 else []
            rows += [(turns[i, None] - turns[j] + 0.3) % 1 for i, j in self._pairs]  # cut where few laws have a peak
            rows += [drift[self._drifts], drift.clamp(-1e150, 1e150).square().sum(0, keepdim=True).sqrt()]
            if equation.potential is not None:
                rows.append(equation.potential(x, {"t": x.new_tensor(self._t)}).sum(-2, True).expand(1, len(part)))
            parts.append(torch.cat(rows).nan_to_num(0, 1e200, -1e200))
        return torch.cat(parts, 1).numpy()

    def _values(self, cloud: np.ndarray) -> Iterator[np.ndarray]:
        if cloud.shape[1] <= 8 or self._equation.domain.has_walls:  # single precision would merge points at a wall
            yield from cloud.T
        else:
            y = np.empty(cloud.shape[::-1], np.float32)
            for start in range(0, len(cloud), 2048):
                y[:, start : start + 2048] = ((cloud[start : start + 2048] - self.frame.centre) / self.frame.unit).T
            yield from y
        if self._spreads.any():
            blurring = blur(len(cloud))
            for values, middle, spread in zip(self._derived(cloud), self._middles, self._spreads, strict=True):
                if spread:
                    yield ((values - middle) / spread).clip(-1e30, 1e30).astype(np.float32) + blurring

    def distances(self, cloud: np.ndarray) -> np.ndarray:
        """The KS distance in each view. A variable with no spread is compared by its position alone."""
        if not np.isfinite(cloud).all():
            return np.ones(len(self.names))
        values = self._values(self.frame.snapped(cloud))
        found = np.array([view.distance(own) for view, own in zip(self._views, values, strict=True)])
        n = cloud.shape[1]
        found[:n] = np.where(self.frame.fixed, self.frame.astray(cloud), found[:n])
        return found

    def distance(self, cloud: np.ndarray) -> float:
        return float(self.distances(cloud).max())

    def chance(self, *counts: float) -> float:
        """The distance that independent clouds of these sizes from one law seldom exceed."""
        return float(np.sqrt(np.log(20 * len(self.names)) / 2 * sum(1 / count for count in counts)))
