"""Where a solution's passages come from: the backward equation where that converges, and else simulated paths."""

from contextlib import suppress

import numpy as np

from fpexplorer.passages.backward import Backward
from fpexplorer.passages.chain import Unsuited
from fpexplorer.passages.law import PassageLaw, Rate
from fpexplorer.passages.periodic import Periodic
from fpexplorer.passages.simulated import Passages
from fpexplorer.paths.exits import require_start
from fpexplorer.problem.evaluation.equation import Equation
from fpexplorer.work import found_once


class BestPassages:
    """The `law` and the `rate` are each found when they are first asked for."""

    def __init__(self, equation: Equation, seed: int, roughness: int = 1) -> None:
        self._equation = equation
        self._simulated = Passages(equation, seed, roughness)

    @found_once
    def law(self) -> PassageLaw:
        require_start(self._equation)
        for method in (Periodic, Backward):
            with suppress(Unsuited), np.errstate(all="ignore"):
                return method(self._equation).law()
        return self._simulated.law

    @found_once
    def rate(self) -> Rate:
        with suppress(Unsuited), np.errstate(all="ignore"):
            return Backward(self._equation).rate()
        return self._simulated.rate
