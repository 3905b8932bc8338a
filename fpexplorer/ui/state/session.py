"""One visitor's way from problem to problem: edits, lessons, pins, Undo, and what the page chooses for them."""

import math
from collections.abc import Mapping
from typing import Any

from fpexplorer import limits
from fpexplorer.errors import ProblemError
from fpexplorer.plots.scene import Pin, cloud_of
from fpexplorer.problem import Problem
from fpexplorer.results.family import Family
from fpexplorer.results.solution import Solution
from fpexplorer.settings import Settings, read_settings, values_of
from fpexplorer.ui.state import from_noise, starting
from fpexplorer.ui.state.lessons import Lesson
from fpexplorer.ui.state.place import History, Past, Place, fits_under
from fpexplorer.ui.state.previews import free_sliders
from fpexplorer.ui.state.showing import Showing

GAVE_WAY = "From noise, the weak form alone does not settle this equation, so simulated paths help instead."


def lesson_place(lesson: Lesson, own: Settings) -> Place:
    """A lesson that claims something runs with exactly its own settings."""
    settings = read_settings(lesson.settings if lesson.words else {**values_of(own), **lesson.settings})
    pinned = None if lesson.pinned is None else Place(lesson.problem, read_settings(lesson.pinned))
    return Place(lesson.problem, settings, lesson.family, lesson, pinned)


class Session(Showing):
    """With `may_give_way`, a first run from noise turns to simulated paths if it fails, as a typed equation's does."""

    def __init__(
        self,
        place: Place,
        own: Settings,
        most_seconds: float = math.inf,
        previews: bool = True,
        may_give_way: bool = False,
    ) -> None:
        super().__init__(place.problem, place.settings, most_seconds, previews)
        self._own_settings = own  # the visitor's own, which come back after a lesson or a link
        self._likes_noise = not place.settings.warm_start  # whether a typed equation begins from noise
        self.history = History()
        self.lesson: Lesson | None = None
        self.pin: Pin | None = None
        self._pinned: Place | None = None  # where the pin came from
        self.notice = ""  # why the last act failed
        self.entry = 0  # counts the problems that were opened, as a browser's history does
        self._enter(place)
        self._may_give_way = may_give_way

    def _take(self, problem: Problem) -> None:
        super()._take(problem)
        self._after_pin: Place | None = None  # where to go once this run has been pinned

    @property
    def place(self) -> Place:
        pinned = self._pinned if self.pin else None
        return self._after_pin or Place(self.problem, self.settings, self.covered, self.lesson, pinned)

    def _note(self, slider: str = "") -> None:
        """For Undo, before a change."""
        found = self.pin, self.steady, self.remark
        self.history.note(Past(self.place, self._own_settings, self._likes_noise, *found, bool(slider)), slider)

    def _forget(self, lesson: Lesson | None = None, pin: Pin | None = None) -> None:
        """All that belonged to the last problem."""
        self.entry += 1
        if lesson or self.lesson:
            self.slow = bool(lesson and lesson.slow)
        self.lesson = lesson
        self.pin = pin
        self.steady: Solution | None = None  # what an evolution is on its way to
        self.remark = ""  # what the page has chosen by itself, and why
        self._may_give_way = False  # whether From noise was only inherited, and not asked of this problem
        self.previews.close()

    def _enter(self, place: Place, pin: Pin | None = None) -> None:
        """A pinned run that is not at hand is trained first."""
        self._forget(place.lesson, pin)
        self._pinned = place.pinned
        first = place.pinned if place.pinned and not pin else place
        self._run(first)
        if first is not place:
            self._after_pin = place

    def _run(self, place: Place) -> None:
        self.settings = self._with_device(values_of(place.settings))
        self._restart(place.problem, place.family)

    def go(self, place: Place) -> None:
        self._note()
        self._enter(place)

    def open(self, problem: Problem) -> None:
        self.go(Place(problem, self._own_settings))

    def teach(self, lesson: Lesson) -> None:
        self.go(lesson_place(lesson, self._own_settings))

    def edit(self, problem: Problem, remark: str = "", inherits: bool = True, hurry: bool = False) -> None:
        """Turn to a problem that was typed. It is learned from noise if the visitor has left that on, unless in a
        `hurry`. One that `inherits` keeps a pin that still fits.
        """
        fits = inherits and not self.lesson and fits_under(self.problem.equation, problem.equation)
        pin = self.pin if fits else None
        noisy = not hurry and (self._likes_noise if not problem.name else not self.settings.warm_start)
        settings = read_settings(values_of(self._own_settings) | {"warm_start": not noisy})
        self._note()
        self._enter(Place(problem, settings, pinned=self._pinned if pin else None), pin)
        self.remark = remark
        self._may_give_way = noisy

    def retime(self, problem: Problem, remark: str = "", hurry: bool = False) -> None:
        """Turn to the same equation with another start or end time. The last picture stays until there is a new one."""
        shown = self.solution or self.earlier
        vouched = self.solution if self.check and self.check.verdict == "accurate" else None
        steady = self.steady if self.problem.equation.t_end else vouched
        self.edit(problem, remark, hurry=hurry)
        if problem.equation.t_end:
            self.steady = None if problem.equation.absorbs else steady
            self.earlier = shown

    def flow(self, started: Problem | None = None) -> None:
        """Follow the density in time, from the start of `started` or else from an ordinary point."""
        problem = started or self.problem
        if problem.equation.t_end is None:
            shown = self.solution or self.earlier
            cloud = cloud_of(shown, 0.0) if shown else None
            comparison = self.judge.comparison  # which is better while the training is under way
            problem = starting.evolution_of(
                problem, comparison.cloud(0.0) if comparison and not self.complete else cloud
            )
        self.retime(problem, hurry=True)

    def undo(self) -> None:
        if not self.history:
            return
        past = self.history.pop()
        self._own_settings = past.own_settings
        self._likes_noise = past.likes_noise
        if past.slid and past.place.family in ((), self.covered):
            self._move(past.place.problem)
        else:
            self._enter(past.place, past.pin)
        self.steady = past.steady
        self.remark = past.remark

    def adopt(self, result: Solution | Family) -> None:
        """Show a solution or a family that was trained elsewhere."""
        solution = result.at() if isinstance(result, Family) else result
        self._note()
        self._forget()
        self._close_trainer()
        self._take(solution.problem)
        self.settings = self._with_device(solution.settings)
        self._given = solution
        self.family = result if isinstance(result, Family) else None

    def _with_device(self, values: Mapping[str, Any]) -> Settings:
        """The device belongs to the server, and no link or file may choose it."""
        return read_settings({**values, "device": self._own_settings.device})

    def configure(self, **changes: Any) -> None:
        settings = read_settings(values_of(self.settings) | changes)
        self._note()
        self.settings = settings
        self._own_settings = read_settings(values_of(self._own_settings) | changes)
        if "warm_start" in changes:
            self._likes_noise = not settings.warm_start
            self._may_give_way = False
            self.remark = self.remark.replace(GAVE_WAY, "").strip()
        self._restart(self.problem)

    def move(self, problem: Problem, slider: str) -> None:
        """A slider has moved. Its moves are one thing to undo, until the history hears that it was let go."""
        self._note(slider)
        self._move(problem)

    def _move(self, problem: Problem) -> None:
        if self.pin and not fits_under(self.pin.solution.trained.problem.equation, problem.equation):
            self.pin = None
        self.steady = None
        super()._move(problem)

    def learn_family(self) -> None:
        names = free_sliders(self.problem)
        if not names:
            raise ProblemError("sliders", "each of them moves a bound or the end time", "Move them one at a time.")
        self._note()
        self.settings = self._with_device({"seed": self.settings.seed, "budget": self.settings.budget})
        self._restart(self.problem, names[: limits.FAMILY_PARAMETERS])

    def toggle_pin(self) -> None:
        if self.pin or not self.solution:
            self.pin = None
            return
        self.pin = Pin(self.solution, self.judge.distances)
        steps = {} if self.complete else {"steps": self.solution.trained.steps}
        self._pinned = Place(self.problem, read_settings(values_of(self.settings) | steps))

    @property
    def idle(self) -> bool:
        """Whether nothing will change until the visitor acts."""
        ended = (self.failure and not self.solution) or (self.check is not None and self.judge.done)
        due = (self._after_pin and self._pinnable) or self._must_evolve or self._must_give_way
        return self.closed or bool(ended and not due)

    def tick(self) -> None:
        """When the training has got as far as it can, the page may have a next step of its own."""
        super().tick()
        if self.closed:
            return
        if self._after_pin and self._pinnable:
            place = self._after_pin
            self.toggle_pin()
            self._run(place)
        elif self._must_evolve:
            self._evolve()
        elif self._must_give_way:
            self._may_give_way = False
            self.settings = read_settings(values_of(self.settings) | {"warm_start": True})
            self.remark = f"{self.remark} {GAVE_WAY}".strip()
            self._restart(self.problem)
        elif self._tuned and self._trained and not (self.covered or self._after_pin):
            self.previews.prepare(self.problem)

    @property
    def _trained(self) -> bool:
        """Whether the training is over. It may still be on show for some seconds, in which the cores are free."""
        return self.solution is not None and (self._training is None or self._training.has_finished)

    @property
    def _pinnable(self) -> bool:
        return bool(self.refusal or (self.complete and self.check and self.judge.done))

    @property
    def _must_evolve(self) -> bool:
        """A slider may come back to where there is a steady state, so its move does not change the question."""
        return starting.lacks_steady_state(self.refusal) and not (self._slid or self.learning)

    def _evolve(self) -> None:
        """The page's own change of the question, which is nothing to undo."""
        assert self.refusal is not None
        cause = self.refusal.cause
        self._slid = True  # so that it is tried once, even if no start can be found
        chosen = "end time was" if self.problem.equation.initial else "start and the end time were"
        words = f"{cause[0].upper()}{cause[1:]}. So this is its evolution, and the {chosen} chosen for you."
        self._restart(starting.evolution_of(self.problem))
        self.pin = None
        self.remark = f"{words} {GAVE_WAY}" if GAVE_WAY in self.remark else words

    @property
    def _must_give_way(self) -> bool:
        if not (self._may_give_way and self._tuned and self._training) or self.settings.warm_start:
            return False
        if starting.lacks_steady_state(self.refusal):
            return False
        doubted = any("warm_start" in remark for remark in self._training.remarks)
        stalled = any(map(from_noise.has_stalled, self._training.snapshots))
        inaccurate = self.complete and self.check is not None and self.check.verdict == "inaccurate"
        hopeless = self._training.snapshot is not None and not from_noise.can_work(self.problem)
        return doubted or stalled or inaccurate or hopeless or bool(self.failure)
