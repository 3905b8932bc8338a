"""Galerkin's method for the backward equation in one variable, L f = b f′ + D f″ with D = a/2.

The trial functions are hats that solve L f = 0 within each cell, whose coefficients are frozen at its middle. With the
mass matrix lumped, L becomes the generator of a chain that hops between neighbouring nodes. For those frozen
coefficients the chain has exactly the right shares and mean times, however large the cells are.

Its random waits would widen a front that the drift carries. So the masses q obey q′ = Lᵀp with q = M p, where the
tridiagonal M is that of a compact scheme: on an even mesh it gives the motion the right variance and skewness too.
M only moves mass between neighbours, and the shares and the mean times do not depend on it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import special
from scipy.linalg import lapack

LOST = 1e-7  # the share of the paths that may go unaccounted for
SMALL_PECLET = 1e-3  # below this, a series takes the place of a difference that would cancel
SAFE_PIVOTS = 1e-10  # a rate above this share of the fastest hop's survives the subtractions of a plain elimination
LEAST_LENT = -0.5  # it is −1/12 or more on an even mesh, but has no bound where a drift with no noise comes to rest
# Implicit Euler steps in so many parts, with these weights, add up to a step of fourth order (Richardson).
EXTRAPOLATION = {1: -1 / 6, 2: 4, 3: -27 / 2, 4: 32 / 3}


class Unsuited(Exception):
    """The backward equation cannot be trusted with this problem."""


def _lingering(peclet: np.ndarray) -> np.ndarray:
    """(e^P − 1 − P)/P²: the integral over a cell of a hat times the speed density, which is 1 at the hat's node."""
    return np.where(np.abs(peclet) < SMALL_PECLET, 0.5 + peclet / 6, (special.exprel(peclet) - 1) / peclet)


@dataclass(eq=False)
class Chain:
    """The rates of hops `down` and `up` from each node. A hop to a neighbour that is not `linked` leaves the chain.

    M counts the shares `lent_down` and `lent_up` of each node's p at its neighbours.
    """

    down: np.ndarray
    up: np.ndarray
    lent_down: np.ndarray
    lent_up: np.ndarray
    linked: np.ndarray
    _factors: dict[float, tuple[np.ndarray, ...]] = field(default_factory=dict)

    faintest: ClassVar[float] = 1e-200  # the least share at a node that is more than rounding or underflow

    @classmethod
    def of_cells(cls, widths: np.ndarray, drift: np.ndarray, diffusion: np.ndarray) -> "Chain":
        """From the cells' coefficients. Both ends reflect.

        With P = bh/D and B(P) = P/(e^P − 1), the cell above a node gives it the stiffness B(−P)/h and the mass
        B(−P)·lingering(−P)·h/D. The cell below does the same with −P.
        """
        peclet = drift * widths / diffusion
        stiffness = 1 / special.exprel([peclet, -peclet]) / widths
        # B(P)·lingering(P) and B(−P)·lingering(−P) add up to 1, so the one that cannot overflow gives both.
        smaller = _lingering(-np.abs(peclet)) / special.exprel(-np.abs(peclet))
        below = np.where(peclet > 0, 1 - smaller, smaller)
        cells = widths / diffusion
        masses = np.r_[0, below * cells] + np.r_[(1 - below) * cells, 0]
        # The difference and the sum of the two shares that are lent across a cell. P = 0 gives Numerov's 1/12 each.
        lean = 0.5 - below
        lent = np.where(np.abs(peclet) < SMALL_PECLET, 1 / 6, 1 / 3 - 2 * lean / peclet)
        return cls(
            down=np.r_[0, stiffness[0]] / masses,
            up=np.r_[stiffness[1], 0] / masses,
            lent_down=(np.r_[0, (lent - lean) / 2 * cells] / masses).clip(LEAST_LENT),
            lent_up=(np.r_[(lent + lean) / 2 * cells, 0] / masses).clip(LEAST_LENT),
            linked=np.ones(len(widths), bool),
        )

    @classmethod
    def joined(cls, chains: Sequence["Chain"]) -> "Chain":
        """Several side by side, with no link between them."""
        rows = [(each.down, each.up, each.lent_down, each.lent_up, np.r_[each.linked, False]) for each in chains]
        down, up, lent_down, lent_up, linked = map(np.concatenate, zip(*rows, strict=True))
        return cls(down, up, lent_down, lent_up, linked[:-1])

    def part(self, kept: slice) -> "Chain":
        return Chain(self.down[kept], self.up[kept], self.lent_down[kept], self.lent_up[kept], self.linked[kept])

    def _factored(self, rate: float) -> tuple[np.ndarray, ...]:
        """The LU factors of rate·M − Lᵀ, as LAPACK takes them.

        In a long step each pivot is found as a sum of positive terms, as in Grassmann, Taksar and Heyman's
        elimination. Nothing cancels, so a leak of 10⁻⁵⁰ keeps all of its digits.
        """
        downs = self.down - rate * self.lent_down
        ups = self.up - rate * self.lent_up
        below = -ups[:-1] * self.linked
        above = -downs[1:] * self.linked
        if rate > SAFE_PIVOTS * (self.down + self.up).max():
            return lapack.dgttrf(below, rate + downs + ups, above)[:-1]
        pivots = []
        leaving = 1.0  # the chance that a hop down ends outside the chain, or is cut short, before it comes back
        for down, up, linked in zip(downs.tolist(), ups.tolist(), [*self.linked.tolist(), False], strict=True):
            leak = rate + down * leaving
            pivot = leak + up or 1e-300
            leaving = leak / pivot if linked else 1.0
            pivots.append(pivot)
        diagonal = np.array(pivots)
        unswapped = np.arange(1, len(pivots) + 1, dtype=np.int32)
        return below / diagonal[:-1], diagonal, above, np.zeros(len(pivots) - 2), unswapped

    def visits(self, masses: np.ndarray, rate: float = 0.0) -> np.ndarray:
        """(rate·M − Lᵀ)⁻¹ masses: the time that is spent at each node, until an exit or an alarm with this rate."""
        if rate not in self._factors:
            self._factors[rate] = self._factored(rate)
        return lapack.dgttrs(*self._factors[rate], masses)[0]

    @cached_property
    def _outlets(self) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and the highest node of each linked part in turn, and the rates at which hops leave there."""
        firsts = np.flatnonzero(np.r_[True, ~self.linked])
        lasts = np.flatnonzero(np.r_[~self.linked, True])
        return np.c_[firsts, lasts].ravel(), np.c_[self.down[firsts], self.up[lasts]].ravel()

    def outflow(self, visits: np.ndarray) -> np.ndarray:
        """What leaves during these visits, with a row for each end, and a column for each way to."""
        nodes, rates = self._outlets
        return (rates * visits[nodes])[:, None]

    @property
    def pace(self) -> np.ndarray:
        """The rate at which each node is left."""
        return self.down + self.up

    @cached_property
    def _diagonals(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Those of M."""
        return 1 - self.lent_down - self.lent_up, self.lent_down[1:] * self.linked, self.lent_up[:-1] * self.linked

    def masses_of(self, p: np.ndarray) -> np.ndarray:
        """M p."""
        own, from_above, from_below = self._diagonals
        masses = own * p
        masses[:-1] += from_above * p[1:]
        masses[1:] += from_below * p[:-1]
        return masses

    def _advanced(self, masses: np.ndarray, dt: float, parts: int) -> tuple[np.ndarray, np.ndarray]:
        """The masses after an implicit Euler step over one part of `dt`, and the visits during it."""
        rate = parts / dt
        visits = self.visits(masses, rate)
        return self.masses_of(rate * visits), visits

    def _euler(
        self, masses: np.ndarray, added: np.ndarray | float, dt: float, parts: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Likewise for all the parts."""
        all_visits = np.zeros(len(masses))
        for _ in range(parts):
            masses, visits = self._advanced(masses + added / parts, dt, parts)
            all_visits += visits
        return masses, all_visits

    def step(
        self, masses: np.ndarray, added: np.ndarray | float, dt: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The masses after a step, the visits during it, and what halving an Euler step changes in the masses.

        Further masses are `added` evenly over the step.
        """
        moved, visits = zip(*(self._euler(masses, added, dt, parts) for parts in EXTRAPOLATION), strict=True)
        weights = np.array(list(EXTRAPOLATION.values()))
        return weights @ moved, weights @ visits, moved[1] - moved[0]
