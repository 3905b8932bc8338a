"""Driving the real screen through a run and through every slider position, and keeping what it shows."""

import base64
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fpexplorer.errors import ProblemError
from fpexplorer.reference import Check
from fpexplorer.results.family import SEVERITY
from fpexplorer.solver.run import TrainingError
from fpexplorer.training.job import Snapshot
from fpexplorer.ui import regions, wire, wording
from fpexplorer.ui.export import positions
from fpexplorer.ui.export.positions import Positions
from fpexplorer.ui.screen import Parts, Screen
from fpexplorer.ui.state.place import Place
from fpexplorer.ui.state.replay import FIRST_STEPS, SLOW_SECONDS, WATCH_SECONDS
from fpexplorer.ui.state.selection import FIRST_TAB
from fpexplorer.ui.state.session import Session
from fpexplorer.work import checkpoint

POLL_SECONDS = 0.02
REPLAYED_STEPS = 24
PROSE_TABS = ("Theory", "Share")
EARLY = 0.25  # of the end time: where the learning of an absorbing problem is shown, since few survive to the end

Progress = Callable[[int, int], None]  # hears how many positions are done, and of how many


@dataclass
class Recording:
    """A shot is all the parts of the page at one moment. A position's key is its indices, with commas between them."""

    title: str
    tab: str
    sliders: Positions
    own: list[int]  # the position of the problem itself, at which the learning is replayed
    pace: float = 0  # seconds for each step of the replay
    shots: dict[str, dict[str, Parts]] = field(default_factory=dict)  # by the position's key, and then the tab
    replay: list[dict[str, Parts]] = field(default_factory=list)  # by the tab: what differs from the last shot
    verdict: str = "accurate"  # the worst
    summary: str = ""


def _settle(session: Session) -> None:
    """Until all is trained and judged. Nothing is drawn on the way, since nobody watches."""
    while not (session.idle and session.rested):
        checkpoint()
        session.tick()
        time.sleep(POLL_SECONDS)


def _pictures(screen: Screen, tab: str) -> Parts:
    screen.selection.tab = tab
    while True:
        checkpoint()
        parts = screen.parts()
        if screen.session.notice:
            raise TrainingError(screen.session.notice)
        if screen.idle:
            return {name: part for name, part in parts.items() if not name.startswith(("region", "address"))}
        time.sleep(POLL_SECONDS)


def _replayed(snapshots: Sequence[Snapshot]) -> list[Snapshot]:
    """Closer together at first, where the steps change the most. The last one is the position's own shot."""
    steps = np.array([snapshot.step for snapshot in snapshots[:-1]])
    if not len(steps):
        return []
    wanted = FIRST_STEPS * np.expm1(np.linspace(0, math.log1p(steps[-1] / FIRST_STEPS), REPLAYED_STEPS))
    return [snapshots[index] for index in np.unique(np.abs(steps - wanted[:, None]).argmin(1))]


class _Recorder:
    def __init__(self, screen: Screen, sliders: Positions) -> None:
        self._screen = screen
        self._session = session = screen.session
        self._problem = problem = session.problem
        first = session.lesson.tab if session.lesson else FIRST_TAB
        self._drawn_tabs = list(dict.fromkeys([FIRST_TAB, first]))
        own = [values.index(problem.values[name]) for name, values in sliders.items()]
        title = session.lesson.title if session.lesson else problem.name or "A stochastic equation"
        self.recording = Recording(title, first, sliders, own)
        self._checks: list[tuple[Check | None, str]] = []  # None where there is no answer, each with its position

    def _regions(self, names: Sequence[str], **facts: Any) -> Parts:
        session = self._session
        facts = {
            "recording": self.recording,
            "shown_tabs": [*self._drawn_tabs, *PROSE_TABS],
            "problem_file": base64.b64encode(session.problem.to_toml().encode()).decode(),
            "snapshot": None,
            "playing": False,
            **facts,
        }
        html = regions.regions(names, session, self._screen.selection, "", facts)
        return {f"region {name}": wire.text(text) for name, text in html.items()}

    def _shoot(self, indices: Sequence[int], failure: str = "") -> None:
        """With a `failure`, the problem could not even be stated here, and the session still stands elsewhere."""
        shots = {}
        for tab in (*self._drawn_tabs, *PROSE_TABS):
            pictures = _pictures(self._screen, tab)
            if failure:
                pictures |= self._screen.blanks(wording.NO_ANSWER)
            verdict = wording.Verdict("error", failure) if failure else wording.verdict(self._session)
            shots[tab] = pictures | self._regions(regions.RECORDED, indices=indices, verdict=verdict)
        self.recording.shots[",".join(map(str, indices))] = shots
        where = ", ".join(f"{name} = {value:g}" for name, value in self._values(indices).items())
        self._checks.append((None if failure else self._session.check, where))

    def _values(self, indices: Sequence[int]) -> dict[str, float]:
        pairs = zip(self.recording.sliders.items(), indices, strict=True)
        return {name: values[index] for (name, values), index in pairs}

    def learning(self) -> None:
        """The run at the problem's own position, step by step."""
        session = self._session
        snapshots = _replayed(session.trainer.snapshots) if session.trainer else []
        self.recording.replay = [{} for _ in snapshots]
        self.recording.pace = SLOW_SECONDS if session.slow else WATCH_SECONDS / REPLAYED_STEPS
        self._shoot(self.recording.own)
        for tab in self._drawn_tabs:
            _pictures(self._screen, tab)
            for snapshot, shots in zip(snapshots, self.recording.replay, strict=True):
                checkpoint()
                verdict = wording.Verdict("busy", wording.phase_caption(snapshot.phase, session.settings))
                shots[tab] = self._screen.figures_at(snapshot)
                shots[tab] |= self._regions(["verdict", "transport"], snapshot=snapshot, verdict=verdict, playing=True)
                shots[tab]["paused"] = self._regions(["transport"], snapshot=snapshot)["region transport"]

    def position(self, indices: Sequence[int]) -> None:
        try:
            problem = self._problem.at(**self._values(indices))
        except ProblemError as error:
            return self._shoot(indices, wording.mistake(error))
        self._session.move(problem, "recording")
        _settle(self._session)
        return self._shoot(indices)

    def conclude(self) -> None:
        """Give every shot the worst verdict of all."""
        recording = self.recording
        judged = [(check, where) for check, where in self._checks if check]
        check, where = max(judged, key=lambda pair: (SEVERITY.index(pair[0].verdict), pair[0].distance))
        recording.verdict = check.verdict
        recording.summary = wording.worst(check, where, len(self._checks), len(self._checks) - len(judged))
        remark = self._regions(["remark"])
        for shots in recording.shots.values():
            for shot in shots.values():
                shot |= remark


def record(
    place: Place, sliders: str, count: int | str | None, progress: Progress, most_seconds: float = math.inf
) -> Recording:
    """`sliders` and `count` are as a person gives them. A run from noise that is no lesson may give way to paths."""
    names = positions.chosen_sliders(place.problem, sliders)
    positions.positions(place.problem, names, count)  # a mistake should not wait for the training
    place.problem.to_toml()
    session = Session(place, place.settings, most_seconds, previews=False, may_give_way=not place.lesson)
    screen = Screen(session)
    try:
        session.play()
        _settle(session)
        if session.check is None:
            raise session.refusal or TrainingError(session.failure)
        screen.parts()
        screen.selection.keeps_pair = True  # at every position
        if session.problem.equation.absorbs:
            screen.act("time", "", str(EARLY))
        recorder = _Recorder(screen, positions.positions(session.problem, names, count))
        tour = list(positions.tour([len(values) for values in recorder.recording.sliders.values()]))
        recorder.learning()
        session.slow_down(False)
        insists = session.lesson and session.lesson.formula  # its dots were found with its own settings
        if not (session.settings.warm_start or session.covered or insists):  # paths are quicker, and more reliable
            session.configure(warm_start=True)
        others = [indices for indices in tour if list(indices) != recorder.recording.own]
        for done, indices in enumerate(others, 1):
            progress(done, len(tour))
            recorder.position(indices)
        recorder.conclude()
        return recorder.recording
    finally:
        session.close()
        screen.close()
