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
from scipy.linalg import lapack

LOST = 1e-7  # the share of the paths that may go unaccounted for
SMALL_PECLET = 1e-3  # below this, a series takes the place of a difference that would cancel
SAFE_PIVOTS = 1e-10  # a rate above this share of the fastest hop's survives the subtractions of a plain elimination
LEAST_LENT = -0.5  # it is −1/12 or more on an even mesh, but has no bound where a drift with no noise comes to rest
# Padé's approximation of e^z by two polynomials, highest power first. It is Radau's implicit step of the fifth order.
NUMERATOR = (1 / 20, 2 / 5, 1)
DENOMINATOR = (-1 / 60, 3 / 20, -3 / 5, 1)
ROUGHNESS = (-1 / 8, 0, 0)  # over the same denominator: about the error of a first-order step that is a quarter as long


class Unsuited(Exception):
    """The backward equation cannot be trusted with this problem."""


def _partial_fractions() -> tuple[float, complex, np.ndarray]:
    """The real pole p and one of the complex pair. Each has a c/(p − z) in the step, its integral and its error.

    Those three are the rows of the matrix. Its columns weigh the first 1/(p − z), and the two parts of the second.
    """
    real, complex_ = sorted((pole for pole in np.roots(DENOMINATOR) if pole.imag >= 0), key=np.imag)
    columns = []
    for pole, count in ((real, 1), (complex_, 2)):
        step, rough = (np.polyval(top, pole) for top in (NUMERATOR, ROUGHNESS))
        slope = np.polyval(np.polyder(DENOMINATOR), pole)
        columns.append(-count * np.array([step, step / pole, rough]) / slope)
    return real.real, complex_, np.c_[columns[0].real, columns[1].real, -columns[1].imag]


_REAL_POLE, _COMPLEX_POLE, _WEIGHTS = _partial_fractions()


def _at_nodes(from_below: np.ndarray | float, from_above: np.ndarray | float, count: int) -> np.ndarray:
    """The sum of what the cell below each node gives it, and the cell above."""
    total = np.zeros(count)
    total[1:] = from_below
    total[:-1] += from_above
    return total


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
    _factors: dict[complex, tuple[np.ndarray, ...]] = field(default_factory=dict)

    faintest: ClassVar[float] = 1e-200  # the least share at a node that is more than rounding or underflow

    @classmethod
    def of_cells(cls, widths: np.ndarray, drift: np.ndarray, diffusion: np.ndarray) -> "Chain":
        """From the cells' coefficients. Both ends reflect.

        With P = bh/D and B(P) = P/(e^P − 1), the cell above a node gives it the stiffness B(−P)/h and the mass
        (B(−P) − 1)/P · h/D. The cell below does the same with −P.
        """
        peclet = drift * widths / diffusion
        size = np.abs(peclet).clip(1e-300)
        with_flow = size / -np.expm1(-size)  # B(−|P|), from which B(|P|) follows with no overflow
        against_flow = with_flow * np.exp(-size)
        rising = peclet > 0
        small = size < SMALL_PECLET
        # The share of the cell's mass that its lower node has beyond a half, and the sum of those lent across.
        lean = np.where(small, peclet / 12, np.copysign(0.5 - (1 - against_flow) / size, peclet))
        lent = np.where(small, 1 / 6, 1 / 3 - 2 * np.abs(lean) / size)
        count = len(widths) + 1
        cells = widths / diffusion
        masses = _at_nodes((0.5 - lean) * cells, (0.5 + lean) * cells, count)
        return cls(
            down=_at_nodes(np.where(rising, against_flow, with_flow) / widths, 0, count) / masses,
            up=_at_nodes(0, np.where(rising, with_flow, against_flow) / widths, count) / masses,
            lent_down=np.maximum(_at_nodes((lent - lean) / 2 * cells, 0, count) / masses, LEAST_LENT),
            lent_up=np.maximum(_at_nodes(0, (lent + lean) / 2 * cells, count) / masses, LEAST_LENT),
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

    def _factored(self, rate: complex) -> tuple[np.ndarray, ...]:
        """The LU factors of rate·M − Lᵀ, as LAPACK takes them.

        In a long step each pivot is found as a sum of positive terms, as in Grassmann, Taksar and Heyman's
        elimination. Nothing cancels, so a leak of 10⁻⁵⁰ keeps all of its digits.
        """
        downs = self.down - rate * self.lent_down
        ups = self.up - rate * self.lent_up
        below = -ups[:-1] * self.linked
        above = -downs[1:] * self.linked
        if rate.real > SAFE_PIVOTS * (self.down + self.up).max():
            return (lapack.zgttrf if rate.imag else lapack.dgttrf)(below, rate + downs + ups, above)[:-1]
        pivots = []
        leaving: complex = 1  # the chance that a hop down ends outside the chain, or is cut short, before it returns
        for down, up, linked in zip(downs.tolist(), ups.tolist(), [*self.linked.tolist(), False], strict=True):
            leak = rate + down * leaving
            pivot = leak + up or 1e-300
            leaving = leak / pivot if linked else 1.0
            pivots.append(pivot)
        diagonal = np.array(pivots)
        unswapped = np.arange(1, len(pivots) + 1, dtype=np.int32)
        return below / diagonal[:-1], diagonal, above, np.zeros(len(pivots) - 2), unswapped

    def visits(self, masses: np.ndarray, rate: complex = 0.0) -> np.ndarray:
        """(rate·M − Lᵀ)⁻¹ masses: the time that is spent at each node, until an exit or an alarm with this rate.

        Here and below, the masses may have a row for each of several starts.
        """
        if rate not in self._factors:
            self._factors[rate] = self._factored(rate)
        return (lapack.zgttrs if rate.imag else lapack.dgttrs)(*self._factors[rate], masses.T)[0].T

    @cached_property
    def _outlets(self) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and the highest node of each linked part in turn, and the rates at which hops leave there."""
        gaps = np.flatnonzero(~self.linked).tolist()
        nodes = np.array([0, *(node for gap in gaps for node in (gap, gap + 1)), len(self.linked)])
        rates = self.up[nodes]
        rates[::2] = self.down[nodes[::2]]
        return nodes, rates

    def outflow(self, visits: np.ndarray) -> np.ndarray:
        """What leaves during these visits, with a row for each end, and a column for each way to."""
        nodes, rates = self._outlets
        return (rates * visits[..., nodes])[..., None]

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
        masses[..., :-1] += from_above * p[..., 1:]
        masses[..., 1:] += from_below * p[..., :-1]
        return masses

    def step(
        self, masses: np.ndarray, added: np.ndarray | float, dt: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The masses after a step, the visits during it, and the masses' error in a first-order step.

        Further masses may be `added` evenly over the step, but only to a chain that jumps.
        """
        real, turning = (self.visits(masses, pole / dt) for pole in (_REAL_POLE, _COMPLEX_POLE))
        parts = np.array([real, turning.real, turning.imag])
        moved, visits, rough = (_WEIGHTS @ parts.reshape(len(parts), -1)).reshape(parts.shape)
        return self.masses_of(moved / dt), visits, self.masses_of(rough / dt)
