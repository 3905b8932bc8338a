"""The chain of one variable that also jumps: q′ = Lᵀp + Jᵀq, in the notation of `chain`.

J is dense, so the mesh must be a modest one. A step that is shorter than the wait for a jump takes the jumps
explicitly. Only a longer one has to factor a dense matrix.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from fpexplorer.passages.chain import Chain
from fpexplorer.passages.jump_table import JumpTable

KEPT_FACTORS = 8  # those of the last two lengths of step
FACTOR_SECONDS = 5e-11  # nominal, for each cube of the number of nodes
# Implicit Euler steps in so many parts, with these weights, add up to a step of fourth order (Richardson).
EXTRAPOLATION = {1: -1 / 6, 2: 4, 3: -27 / 2, 4: 32 / 3}


class JumpChain(Chain):
    """`spend` is told the nominal seconds of each dense factoring."""

    faintest = 1e-12

    def __init__(self, hops: Chain, tables: list[JumpTable], spend: Callable[[float], None]) -> None:
        super().__init__(hops.down, hops.up, hops.lent_down, hops.lent_up, hops.linked)
        self._hops = hops
        self._tables = tables
        self._spend = spend
        self._leaving = np.sum([table.scale * table.leaving for table in tables], 0)

    @property
    def pace(self) -> np.ndarray:
        return super().pace + np.abs(self._leaving)

    @cached_property
    def _dense(self) -> tuple[np.ndarray, ...]:
        """M, the generator Lᵀ + JᵀM, the sums of M's columns, and the rate at which each node's p leaves the chain."""
        own, from_above, from_below = self._diagonals
        mass = sparse.diags_array([own, from_above, from_below], offsets=[0, 1, -1]).tocsr()
        hops = [-self.down - self.up, self.down[1:] * self.linked, self.up[:-1] * self.linked]
        hopping = sparse.diags_array(hops, offsets=[0, 1, -1])
        jumps = sum(table.scale[:, None] * table.within for table in self._tables) - np.diag(self._leaving)
        leaks = mass.T @ sum(table.scale * table.leaks for table in self._tables)
        np.add.at(leaks, *self._outlets)
        return mass.toarray(order="F"), hopping.toarray(order="F") + (mass.T @ jumps).T, mass.sum(0), leaks

    def visits(self, masses: np.ndarray, rate: complex = 0.0) -> np.ndarray:
        """What rounding loses or gains is put back where the paths stay, so a far slower leak keeps its digits."""
        mass, generator, kept, leaks = self._dense
        ending = rate * kept + leaks
        if rate not in self._factors:
            if len(self._factors) > KEPT_FACTORS:
                del self._factors[next(iter(self._factors))]
            self._spend(FACTOR_SECONDS * len(masses) ** 3)
            factors = lapack.dgetrf(rate * mass - generator, overwrite_a=True)[:2]
            staying = lapack.dgetrs(*factors, lapack.dgetrs(*factors, masses)[0])[0]
            self._factors[rate] = *factors, np.nan_to_num(staying / (ending @ staying))
        *factors, staying = self._factors[rate] = self._factors.pop(rate)  # the one used least lately comes first
        visits = lapack.dgetrs(*factors, masses)[0]
        return visits + staying * (masses.sum() - ending @ visits)

    def _gains(self, masses: np.ndarray) -> np.ndarray:
        """Jᵀ masses."""
        return sum(masses * table.scale @ table.within for table in self._tables) - masses * self._leaving

    def _jumping_out(self, stay: np.ndarray) -> np.ndarray:
        return np.sum([np.tensordot(stay * table.scale, table.beyond, 1) for table in self._tables], 0)

    def after_a_jump(self, masses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where these masses are once each path has jumped, and what has left."""
        rates = np.sum([table.rates for table in self._tables], 0)
        stay = np.divide(masses, rates, out=0 * masses, where=rates > 0)
        return masses + self._gains(stay), self._jumping_out(stay)

    def _advanced(self, masses: np.ndarray, dt: float, parts: int) -> tuple[np.ndarray, np.ndarray]:
        """The masses after an implicit Euler step over one part of `dt`, and the visits during it."""
        rate = parts / dt
        if dt * self._leaving.max() > 1:
            visits = self.visits(masses, rate)
        else:
            visits = self._hops.visits(masses + self._gains(masses) / rate, rate)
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
        """By Euler steps, which can take the jumps explicitly. Their error shows in what halving one changes."""
        moved, visits = zip(*(self._euler(masses, added, dt, parts) for parts in EXTRAPOLATION), strict=True)
        weights = np.array(list(EXTRAPOLATION.values()))
        return weights @ moved, weights @ visits, moved[1] - moved[0]

    def outflow(self, visits: np.ndarray) -> np.ndarray:
        flow = self._jumping_out(self.masses_of(visits))
        flow[:, :1] += super().outflow(visits)
        return flow
