"""The reference for one problem, and what it says of each sampler that is shown."""

from collections.abc import Sequence
from functools import partial
from weakref import ref

from fpexplorer.errors import ProblemError
from fpexplorer.plots.scene import Comparison, Distances
from fpexplorer.problem import Problem
from fpexplorer.reference import Check
from fpexplorer.results.solution import Solution, no_reference
from fpexplorer.training.job import Snapshot
from fpexplorer.ui.state import classroom
from fpexplorer.ui.state.classroom import BackgroundCall, ReferenceWork

CAUGHT_UP = 3  # earlier snapshots that get their distance at each call, while the run rests
MOST_CAUGHT_UP = 24  # evenly chosen among all snapshots


class Judge:
    """It finds the reference and runs the checks in the background, and shares both with other visitors."""

    def __init__(self, problem: Problem, most_seconds: float) -> None:
        self._problem = problem
        self._most_seconds = most_seconds
        self._finding: ReferenceWork | None = None
        self._checking: BackgroundCall[Check] | None = None
        self._checked: Solution | None = None
        self._distances: dict[int, float] = {}
        self._missing: list[Snapshot] = []

    @property
    def comparison(self) -> Comparison | None:
        return self._finding.comparison if self._finding else None

    @property
    def distances(self) -> Distances:
        return tuple(sorted(self._distances.items()))

    @property
    def done(self) -> bool:
        return self._finding is not None and self._finding.ended and not self._missing

    @property
    def activity(self) -> str:
        """What the verdict waits for."""
        work = self._checking or self._finding
        if work is None or work.state == "waiting":
            return "waiting for a free core"
        return f"{work.activity or 'comparing'}, {work.seconds:.0f} s"

    def follow(self, solution: Solution, snapshots: Sequence[Snapshot], resting: bool) -> None:
        """Measure the sampler that is shown, and begin its check if it rests. `snapshots` are the ones before it."""
        if self._finding is None:
            make = partial(ReferenceWork, self._problem, self._most_seconds)
            self._finding = classroom.REFERENCES.hold(classroom.problem_key(self._problem), make)
        if solution is not self._checked or not resting:
            self._stop_checking()
        if (comparison := self.comparison) is None:
            return
        self._distances[solution.trained.steps] = comparison.distance(solution)
        chosen = snapshots[:: len(snapshots) // MOST_CAUGHT_UP + 1]
        self._missing = [snapshot for snapshot in chosen if snapshot.step not in self._distances]
        for snapshot in self._missing[: CAUGHT_UP * resting]:
            self._distances[snapshot.step] = comparison.distance(snapshot.solution)
        if resting and self._checking is None and self._finding.ended:
            check = partial(solution.check_against, comparison.reference)
            begin = partial(BackgroundCall, check, classroom.CHECKING_CORES, self._most_seconds)
            self._checking = classroom.CHECKS.hold(ref(solution), begin)
            self._checked = solution

    def check_of(self, solution: Solution) -> Check | None:
        for work in (self._finding, self._checking):
            if work and work.state == "failed":
                if isinstance(work.error, ProblemError):
                    return no_reference(work.error)
                return no_reference(ProblemError("check", work.message.rstrip(".")))
        return self._checking.result if self._checking and solution is self._checked else None

    def _stop_checking(self) -> None:
        if self._checking:
            classroom.CHECKS.release(self._checking)
        self._checking = None
        self._checked = None

    def close(self) -> None:
        self._stop_checking()
        if self._finding:
            classroom.REFERENCES.release(self._finding)
        self._finding = None
