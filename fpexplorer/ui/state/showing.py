"""One problem's training as a visitor sees it: what is shown, how it is played, and how it follows a slider."""

import threading
import time
from collections.abc import Sequence

from fpexplorer.errors import ProblemError
from fpexplorer.problem import Problem
from fpexplorer.reference import Check
from fpexplorer.results.family import Family
from fpexplorer.results.solution import Solution
from fpexplorer.settings import Settings
from fpexplorer.ui.state.judging import Judge
from fpexplorer.ui.state.previews import Previews
from fpexplorer.ui.state.replay import SharedTrainer

REST_SECONDS = 0.12  # a slider that has been still for this long starts its work
PREVIEW_SECONDS = 0.4  # or this long if a preview answers it, so that the work does not hold up that picture
CHASING_STEPS = 3  # during a drag, a steady state trains this far before it turns to the slider's newest value


class Showing:
    """The picture comes from the `trainer`, from a `family`, or from an uploaded solution.

    `solution` always belongs to the present problem and settings. After a slider has moved, a `preview` for the new
    values or the `earlier` solution may be drawn. The first run waits at its first sampler until `play`.
    """

    def __init__(self, problem: Problem, settings: Settings, most_seconds: float, previews: bool) -> None:
        self.lock = threading.RLock()
        self.settings = settings
        self.most_seconds = most_seconds
        self.trainer: SharedTrainer | None = None
        self.judge = Judge(problem, most_seconds)
        self.previews = Previews(previews)
        self.slow = False
        self.closed = False
        self._waiting = True  # for somebody to watch

    def _take(self, problem: Problem) -> None:
        """Let go of everything that belongs to the earlier parameter values."""
        self.judge.close()
        self.judge = Judge(problem, self.most_seconds)
        self.problem = problem
        self.earlier: Solution | None = None
        self._preview: Solution | None = None
        self.family: Family | None = None
        self._given: Solution | None = None  # an upload, or a family's member
        self._moved_at = time.monotonic()

    def _close_trainer(self) -> None:
        if self.trainer:
            self.trainer.close()
        self.trainer = None

    def _restart(self, problem: Problem, over: Sequence[str] = ()) -> None:
        trainer = SharedTrainer(problem, self.settings, self.most_seconds, over, slow=self.slow and not over)
        self._close_trainer()
        self._take(problem)
        self._slid = False  # whether a slider, and not a new problem, began this run
        self.trainer = trainer
        if self._waiting:
            trainer.pause(wait=False)
        else:
            trainer.start()

    def play(self) -> None:
        """Somebody is watching now."""
        if self._waiting and self.trainer:
            self.trainer.start()
        self._waiting = False

    def _move(self, problem: Problem) -> None:
        """A family that covers the new values answers at once. Otherwise the training carries on."""
        moved = {name for name, value in problem.values.items() if value != self.problem.values[name]}
        covered = bool(moved) and moved <= set(self.covered) and problem.model.ranges == self.problem.model.ranges
        family = self.family
        earlier = self.preview or self.solution or self.earlier
        self._take(problem)
        self._slid = True
        if covered:
            self.family = family
            self._given = self._member(family) if family else None
            return
        self.earlier = earlier
        self.previews.drop_unfinished(moved)
        self._preview = self.previews.at(problem) if self._tuned else None
        if self.learning:
            self._close_trainer()
        elif self.trainer and not self._chases:
            self.trainer.pause(wait=False)

    @property
    def _tuned(self) -> bool:
        """Whether the tuned method trains until it has converged."""
        return self.settings.method == "tuned" and self.settings.steps is None

    @property
    def _chases(self) -> bool:
        """Whether the training runs after a slider that is still moving. It must not begin again each time."""
        goes_on = not (self.problem.equation.has_crowd or self.problem.equation.t_end)
        return self._tuned and goes_on and not (self._preview or self.slow)

    @property
    def preview(self) -> Solution | None:
        """What is shown for a slider's new value until the training for it rests."""
        return None if self.resting or self.failure else self._preview

    @property
    def covered(self) -> tuple[str, ...]:
        """The parameters of the family that has been learned, or is being learned."""
        if self.family:
            return self.family.trained.over
        return self.trainer.over if self.trainer else ()

    def _member(self, family: Family) -> Solution:
        return family.at(**{name: self.problem.values[name] for name in family.ranges})

    @property
    def learning(self) -> bool:
        return self.trainer is not None and bool(self.trainer.over)

    @property
    def _training(self) -> SharedTrainer | None:
        """The trainer, unless a slider has left it behind."""
        return self.trainer if self.trainer and (self.learning or self.trainer.problem is self.problem) else None

    def reset(self) -> None:
        """Back to the start of a run of one's own, paused."""
        self._restart(self.problem)
        assert self.trainer is not None
        self.trainer.reset()

    def toggle(self) -> None:
        """Pause, go on, or show the run again."""
        trainer = self._training
        if trainer and trainer.playing:
            trainer.pause(wait=False)
        elif trainer and trainer.state in ("paused", "running"):
            trainer.start()
        else:
            self._restart(self.problem)

    def step(self) -> None:
        if self._training:
            self._training.step(wait=False)

    def slow_down(self, slow: bool) -> None:
        self.slow = slow
        if self._training and self._training.state in ("paused", "running"):
            self._training.slow = slow and not self.learning
        elif slow:
            self._restart(self.problem)

    @property
    def solution(self) -> Solution | None:
        if self._given or self.learning or not self._training:
            return self._given
        return None if self.refusal else self._training.solution

    @property
    def refusal(self) -> ProblemError | None:
        """Why the problem has no answer. Whatever was trained before that was known is not shown."""
        return self._training.refusal if self._training else None

    @property
    def resting(self) -> bool:
        return self.solution is not None and (self.trainer is None or self.trainer.state != "running")

    @property
    def complete(self) -> bool:
        """Whether the solution is as good as it will get."""
        return self.resting and (self.trainer is None or self.trainer.state != "paused")

    @property
    def failure(self) -> str:
        return str(self.refusal or self._training.message) if self._training else ""

    @property
    def check(self) -> Check | None:
        """The verdict on what is shown, once it has stopped moving."""
        return self.judge.check_of(self.solution) if self.solution and self.resting else None

    @property
    def rested(self) -> bool:
        return time.monotonic() > self._moved_at + (PREVIEW_SECONDS if self._preview else REST_SECONDS)

    def tick(self) -> None:
        """Start the work that is due, and take over what has been finished."""
        if self.closed:
            return
        if not self._training and not self._given:
            self._catch_up()
        if self.trainer and self.learning:
            self._follow_family(self.trainer)
        # The first picture comes before the reference, since the two would compete for the cores.
        if self.solution and (self.rested or not self._slid):
            snapshots = self._training.snapshots if self._training and not self.learning else []
            self.judge.follow(self.solution, snapshots, self.resting and not self._waiting)

    def _catch_up(self) -> None:
        """Turn the training to a slider's new value."""
        trainer = self.trainer
        if trainer is None:
            if self.rested:
                self.trainer = SharedTrainer(self.problem, self.settings, self.most_seconds, slow=self.slow)
                self.trainer.start()
            return
        moved_on = not trainer.playing or (trainer.snapshot and trainer.snapshot.step >= CHASING_STEPS)
        if self._chases and moved_on and not trainer.refusal:
            self.earlier = trainer.solution or self.earlier
        if self.rested or (self._chases and moved_on):
            trainer.problem = self.problem
            trainer.start()

    def _follow_family(self, trainer: SharedTrainer) -> None:
        snapshot = trainer.snapshot
        if snapshot is None:
            return
        family = Family(snapshot.solution.trained)
        if not self._given or self._given.trained.sampler is not family.trained.sampler:
            self._given = self._member(family)
        if snapshot.final:
            self.family = family
            self._close_trainer()

    def close(self) -> None:
        """Free the threads. The last solution stays at hand."""
        with self.lock:
            self._given = self.solution
            self._close_trainer()
            self.judge.close()
            self.previews.close()
            self.closed = True
