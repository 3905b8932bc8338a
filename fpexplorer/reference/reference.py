"""What every kind of reference gives: the law at any time, and for a problem that absorbs, its passages."""

from collections.abc import Callable
from functools import lru_cache
from typing import Protocol

import numpy as np

from fpexplorer.passages.law import PassageLaw, Rate
from fpexplorer.problem import Equation
from fpexplorer.reference.laws import Law, cloud_size, start_law
from fpexplorer.reference.views import Views

# Times are fractions of t_end. A steady state has the time 0 alone.
FRACTIONS = (0.0, 0.01, *(step / 20 for step in range(1, 21)))  # those that figures show
JUDGED = (0.001, 0.003, 0.01, 0.025, *FRACTIONS[2:])  # a grid or a simulation keeps these, and goes on from them
LEAST_SURVIVAL = 1e-4  # with fewer survivors than this, their law is not judged


class Absorptions(Protocol):
    @property
    def law(self) -> PassageLaw: ...

    @property
    def rate(self) -> Rate: ...


def judged_before(fraction: float) -> float:
    """The last kept time up to this one, or 0."""
    return max((kept for kept in JUDGED if kept <= fraction * (1 + 1e-9)), default=0.0)


class Reference:
    """`kind` is "exact", "grid" or "simulation". A `doubt` says why the reference did not settle.

    `effective_size` is the number of independent draws that would be as noisy as a cloud. `bias` is the KS distance
    by which the reference may be off beyond that noise.
    """

    def __init__(
        self,
        equation: Equation,
        kind: str,
        description: str,
        law: Callable[[float], Law],
        *,
        effective_size: float = np.inf,
        bias: float = 0.0,
        doubt: str = "",
        absorptions: Absorptions | None = None,
    ) -> None:
        self.equation = equation
        self.kind = kind
        self.description = description
        self.effective_size = effective_size
        self.bias = bias
        self.doubt = doubt
        self._absorptions = absorptions
        self._law = lru_cache(maxsize=4)(law)
        self._views: dict[float, Views] = {}

    def law(self, fraction: float) -> Law:
        return start_law(self.equation) if self.equation.t_end and not fraction else self._law(fraction)

    def cloud(self, fraction: float) -> np.ndarray:
        return self.law(fraction).cloud(2**18 if self.effective_size < np.inf else cloud_size(self.equation.dimension))

    def views(self, fraction: float) -> Views:
        if fraction not in self._views:
            self._views[fraction] = Views(self.cloud(fraction), self.equation, fraction * (self.equation.t_end or 0))
        return self._views[fraction]

    @property
    def absorptions(self) -> Absorptions:
        assert self._absorptions is not None
        return self._absorptions

    def survival(self, times: np.ndarray) -> np.ndarray:
        return 1 - self.absorptions.law.absorbed_by(np.asarray(times, float)).sum(-1)
