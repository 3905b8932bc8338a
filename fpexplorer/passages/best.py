"""Where a solution's passages come from: the backward equation where that converges, and else simulated paths."""

from contextlib import suppress

import numpy as np

from fpexplorer.passages.backward import Backward
from fpexplorer.passages.chain import Unsuited
from fpexplorer.passages.law import PassageLaw, Rate
from fpexplorer.passages.periodic import Periodic
from fpexplorer.passages.simulated import Passages
from fpexplorer.paths.exits import require_start
from fpexplorer.paths.forcing import is_forced
from fpexplorer.problem.evaluation.equation import Equation
from fpexplorer.work import found_once

SHORTER = 8.0  # by this factor t_end is cut, for as long as all paths still leave before it
MOST_CUTS = 10


def _shortened(equation: Equation) -> Equation:
    """Switches and pulses are looked for at a few thousand times, which a needlessly late t_end would spread thin."""
    shortest = equation
    if equation.t_end and is_forced(equation):
        for cuts in range(1, MOST_CUTS + 1):
            shorter = equation.until(equation.t_end / SHORTER**cuts)
            with suppress(Unsuited):
                if not Backward(shorter).ends_early():
                    break
                shortest = shorter
    return shortest


class BestPassages:
    """The `law` and the `rate` are each found when they are first asked for."""

    def __init__(self, equation: Equation, seed: int, roughness: int = 1) -> None:
        self._equation = equation
        self._simulated = Passages(equation, seed, roughness)

    @found_once
    def law(self) -> PassageLaw:
        require_start(self._equation)
        with suppress(Unsuited), np.errstate(all="ignore"):
            return Periodic(self._equation).law()
        with suppress(Unsuited), np.errstate(all="ignore"):
            return Backward(_shortened(self._equation)).law()
        return self._simulated.law

    @found_once
    def rate(self) -> Rate:
        with suppress(Unsuited), np.errstate(all="ignore"):
            return Backward(self._equation).rate()
        return self._simulated.rate
