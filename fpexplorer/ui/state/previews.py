"""Pictures for slider positions that nobody has asked for yet, so that a drag is answered at once."""

from collections.abc import Collection, Hashable
from contextlib import suppress
from functools import partial

from fpexplorer.errors import ProblemError
from fpexplorer.problem import Problem
from fpexplorer.results.family import Family
from fpexplorer.results.solution import Solution
from fpexplorer.solver.parameter_grid import read_over
from fpexplorer.training.solving import solve
from fpexplorer.ui.state import classroom
from fpexplorer.ui.state.classroom import BackgroundCall

MOST_SLIDERS = 4
MOST_SECONDS = 30  # for one slider; a harder problem goes without


def free_sliders(problem: Problem) -> list[str]:
    """Those that a family can cover, since they move no bound and no end time."""
    names = []
    for name in problem.model.ranges:
        with suppress(ProblemError):
            names += read_over(problem, [name])
    return names


def _key(problem: Problem, name: str) -> Hashable:
    """The same wherever that one slider stands."""
    return classroom.problem_key(problem.at(**{name: problem.model.ranges[name].low})), name


class Previews:
    """A family for each slider of a problem in one variable, learned while the server has nothing else to do.

    Its members are only shown. They get no verdict, and the real training replaces them.
    """

    def __init__(self, wanted: bool) -> None:
        self._wanted = wanted
        self._problem: Problem | None = None
        self._families: dict[str, BackgroundCall[Family]] = {}

    @property
    def ready(self) -> bool:
        return bool(self._families) and all(call.ended for call in self._families.values())

    def prepare(self, problem: Problem) -> None:
        """For each slider's range, with the others where they stand."""
        if problem is self._problem or not self._wanted:
            return
        names = free_sliders(problem)[:MOST_SLIDERS] if problem.equation.dimension == 1 else []
        families = {}
        for name in names:
            learn = partial(solve, problem, over=[name], device="cpu")
            make = partial(BackgroundCall, learn, classroom.SPARE_CORES, MOST_SECONDS)
            families[name] = classroom.PREVIEWS.hold(_key(problem, name), make)
        self.close()
        self._problem = problem
        self._families = families

    def drop_unfinished(self, moved: Collection[str]) -> None:
        """A move outdates the other sliders' families, and learning those any further would hold up the drag."""
        for name in [name for name, call in self._families.items() if not call.ended and name not in moved]:
            classroom.PREVIEWS.release(self._families.pop(name))

    def at(self, problem: Problem) -> Solution | None:
        """The picture for a problem that differs from the prepared one by one slider's position."""
        if self._problem is None or problem.model.ranges != self._problem.model.ranges:
            return None
        before = self._problem.values
        moved = {name for name, value in problem.values.items() if value != before[name]}
        for name, call in self._families.items():
            if call.result and moved <= {name}:
                return call.result.at(**{name: problem.values[name]})
        return None

    def close(self) -> None:
        for call in self._families.values():
            classroom.PREVIEWS.release(call)
        self._families = {}
        self._problem = None
