"""What the visitors of one process share: the cores, and results that are the same for everyone."""

import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar
from weakref import ref

from fpexplorer.errors import ProblemError
from fpexplorer.plots.scene import Comparison, last_fraction
from fpexplorer.problem import Problem
from fpexplorer.reference import FRACTIONS, find_reference
from fpexplorer.training.cores import CoreQueue
from fpexplorer.training.job import Job
from fpexplorer.training.worker import Worker
from fpexplorer.work import announce

W = TypeVar("W", bound=Worker)
T = TypeVar("T")

# Python runs one thread at a time, so more workers would only slow each other and the pages.
TRAINING_CORES = CoreQueue(1 if (os.cpu_count() or 1) <= 2 else 2)
CHECKING_CORES = CoreQueue(1)
FIGURE_CORES = CoreQueue(1)  # one at a time, since slow figures share their passages and their references
MOTION_CORES = CoreQueue(1)  # so that particles and films need not wait for a slow figure
EXPORT_CORES = CoreQueue(1)  # an export only waits for runs and figures, which join the queues above
SPARE_CORES = CoreQueue(1, after=[TRAINING_CORES, CHECKING_CORES, FIGURE_CORES, MOTION_CORES])


class Shared(Generic[W]):
    """Workers by key. One that nobody holds is closed, unless it has finished; the last few of those are kept."""

    def __init__(self, kept: int) -> None:
        self._kept = kept
        self._lock = threading.RLock()
        self._workers: OrderedDict[Hashable, W] = OrderedDict()
        self._holders: dict[W, int] = {}

    def hold(self, key: Hashable | None, make: Callable[[], W]) -> W:
        """The worker for `key`. None asks for a private one."""
        with self._lock:
            worker = self._workers.get(key)
            if worker is None or worker.state in ("failed", "closed"):
                worker = make()
            if key is not None:
                self._workers[key] = worker
                self._workers.move_to_end(key)
            self._holders[worker] = self._holders.get(worker, 0) + 1
            return worker

    def release(self, worker: W) -> None:
        with self._lock:
            self._holders[worker] -= 1
            if not self._holders[worker]:
                del self._holders[worker]
                worker.close()
            idle = [key for key, other in self._workers.items() if other not in self._holders]
            finished = [key for key in idle if self._workers[key].state == "finished"]
            for key in set(idle) - set(finished[-self._kept :]):
                self._workers.pop(key, None)


class BackgroundCall(Worker, Generic[T]):
    """One call in the background, which begins at once."""

    def __init__(self, call: Callable[[], T], cores: CoreQueue, most_seconds: float) -> None:
        super().__init__(cores, most_seconds)
        self.result: T | None = None
        self._calls = [call]
        self.wake()

    def work(self) -> None:
        self.result = self._calls.pop()()  # popped, so that a kept result keeps nothing else alive


class ReferenceWork(Worker):
    """Finds a reference. Its `comparison` covers the last time first, and then every time."""

    def __init__(self, problem: Problem, most_seconds: float) -> None:
        super().__init__(CHECKING_CORES, most_seconds)
        self._equation = problem.equation
        self.comparison: Comparison | None = None
        self.wake()

    def work(self) -> None:
        announce("finding a reference")
        reference = find_reference(self._equation)
        last = last_fraction(self._equation)
        for fractions in [(last,), FRACTIONS] if last else [(last,)]:
            comparison = Comparison(reference, self._equation, fractions)
            for fraction in fractions:
                comparison.cloud(fraction)
            reference.views(last)
            self.comparison = comparison


# The numbers of finished workers to keep: every lesson's runs, but few references, which are large.
RUNS: Shared[Job] = Shared(kept=12)
REFERENCES: Shared[ReferenceWork] = Shared(kept=4)
CHECKS: Shared[BackgroundCall] = Shared(kept=12)
PREVIEWS: Shared[BackgroundCall] = Shared(kept=16)
DRAWINGS: Shared[BackgroundCall] = Shared(kept=32)


def problem_key(problem: Problem) -> Hashable:
    """Equal for equal problems. One with Python functions is equal to itself alone."""
    try:
        return problem.to_toml()
    except ProblemError:
        return ref(problem)
