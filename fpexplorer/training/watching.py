"""A figure that follows a training."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import param

from fpexplorer.plots import holo
from fpexplorer.plots.figure import Figure
from fpexplorer.plots.request import Request
from fpexplorer.plots.scene import Comparison
from fpexplorer.problem import Problem
from fpexplorer.reference import find_reference
from fpexplorer.results.solution import Solution
from fpexplorer.training.job import Snapshot

if TYPE_CHECKING:
    import holoviews


class LiveFigure:
    """It finds one reference for each problem, and keeps the last figure up while there is no sampler."""

    def __init__(self, request: Request, problem: Problem, snapshots: Callable[[], Sequence[Snapshot]]) -> None:
        self._request = request
        self._snapshots = snapshots
        self._compared: Problem | None = None
        self._comparison: Comparison | None = None
        self._figure = request.chosen_kind(problem.equation).blank("Waiting for the first samples.")

    def draw(self) -> Figure:
        if not (snapshots := self._snapshots()):
            return self._figure
        solution = snapshots[-1].solution
        problem = solution.trained.problem
        if problem is not self._compared:
            self._compared = problem
            self._comparison = self._request.comparison(problem.equation, lambda: find_reference(problem.equation))
        distances = []
        if self._comparison and self._request.kind == "distance":
            distances = [(snapshot.step, self._comparison.distance(snapshot.solution)) for snapshot in snapshots]
        self._figure = self._request.figure(solution, self._comparison, Solution, tuple(distances))
        return self._figure

    def following(self, trainer: param.Parameterized) -> "holoviews.DynamicMap":
        return holo.following(trainer, "solution", self.draw)
