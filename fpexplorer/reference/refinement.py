"""Refining a grid until its answer stops moving."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from fpexplorer.passages.law import PassageLaw, Rate, passage_distances
from fpexplorer.problem import Equation
from fpexplorer.reference.reference import Reference
from fpexplorer.reference.table import Table
from fpexplorer.reference.views import Views

# KS distances between the answers on a grid and on one with twice the cells. The finer one's error is about a third.
WANTED = (0.001, 0.004)  # where a finer grid is cheap, and where it is dear
BORNE = 0.012
GAIN = 5  # the most that one more refinement can be hoped to divide the distance by
COMPARED_POINTS = 16_384


@dataclass(frozen=True, eq=False)
class GridAnswer:
    """The `tables` at the fractions of t_end that must be right, and a way to any other."""

    cells: int
    tables: dict[float, Table]
    table_at: Callable[[float], Table]
    law: PassageLaw | None = None
    rate: Rate = field(default_factory=lambda: Rate(np.zeros(0), 0.0))

    def distance(self, other: "GridAnswer", equation: Equation) -> float:
        found = [abs(self.rate.total - other.rate.total) / (math.e * self.rate.total or 1)]
        for fraction in self.tables.keys() & other.tables.keys():
            table = self.tables[fraction]
            views = Views(table.cloud(COMPARED_POINTS), equation, fraction * (equation.t_end or 0))
            found += [views.distance(other.tables[fraction].cloud(COMPARED_POINTS)), -table.masses.clip(max=0).sum()]
        if self.law and other.law:
            found.append(passage_distances(self.law, other.law).max())
        return float(np.max(found))

    def reference(self, equation: Equation, coarser: "GridAnswer", moved: float) -> Reference:
        """With errors from the answer on a coarser grid, which is `moved` away."""
        rate = self.rate._replace(error=abs(self.rate.total - coarser.rate.total) / 2)
        law = self.law.beside(coarser.law) if self.law and coarser.law else None
        return Reference(
            equation,
            "grid",
            f"a finite-volume solution on {' × '.join([str(self.cells)] * equation.dimension)} cells",
            lambda fraction: replace(self.table_at(fraction), coarser=coarser.table_at(fraction)),
            bias=moved / 2,
            absorptions=replace(self, law=law, rate=rate),  # type: ignore[arg-type]  # a law is asked for only given a start
        )


def refined(equation: Equation, answers: Iterable[GridAnswer | None], levels: int, dear: bool) -> Reference | None:
    """The first of ever finer answers that is good enough. None if the grid cannot hold the answer."""
    coarse = best = None
    try:
        for level, answer in enumerate(answers):
            if answer is None:
                break
            if coarse is not None:
                moved = answer.distance(coarse, equation)
                best = answer.reference(equation, coarse, moved) if moved < BORNE else None
                if moved < WANTED[dear] or not moved < BORNE * GAIN ** (levels - 1 - level):
                    break
            coarse = answer
    except RuntimeError:  # a singular matrix
        pass
    return best
