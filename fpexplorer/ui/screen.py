"""One display of a session, as named parts of JSON: regions of HTML, figures, particles and the address."""

import base64
import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from weakref import ref

from fpexplorer.errors import ProblemError
from fpexplorer.files.storage import Trained
from fpexplorer.plots.kinds import KINDS
from fpexplorer.plots.kinds.kind import EVOLUTION, loses_paths
from fpexplorer.plots.scene import Scene, WithError, survival_of
from fpexplorer.reference import FRACTIONS
from fpexplorer.results.solution import Solution
from fpexplorer.training.job import Snapshot
from fpexplorer.training.solving import solve
from fpexplorer.ui import drawing, particles, regions, share, wire, wording
from fpexplorer.ui.actions import ACTIONS
from fpexplorer.ui.address import Address
from fpexplorer.ui.export import positions
from fpexplorer.ui.export.background import Export
from fpexplorer.ui.state import classroom
from fpexplorer.ui.state.background import Background
from fpexplorer.ui.state.selection import FIRST_TAB, Selection
from fpexplorer.ui.state.session import Session
from fpexplorer.ui.tabs import TABS, Tile
from fpexplorer.work import one_core

Parts = dict[str, str]

OF_THE_TRAINING = ("loss", "distance", "adversary")  # the kinds of figure that a preview has nothing to say in
OF_THE_PASSAGES = ("passages", "survival")  # these do not come from the network, and need not wait for the training


def _solution_at(trained: Trained, values: Mapping[str, float]) -> Solution:
    """A family's member, or else a run of its own from the same seed and the same kind of start."""
    if trained.over:
        return Solution(trained, values)
    settings = {name: trained.settings[name] for name in ("seed", "warm_start") if name in trained.settings}
    solution = solve(trained.problem.at(**values), device="cpu", progress=False, **settings)
    assert isinstance(solution, Solution)
    return solution


class Screen:
    """`act` takes what the visitor does, and `parts` says what is to be seen now."""

    def __init__(self, session: Session, tab: str = FIRST_TAB) -> None:
        self.session: Session = session
        self.selection = Selection(tab)
        self.address: Address = Address(session, self.selection)
        self._background = Background(session.most_seconds)
        self._painter = drawing.Painter(self._background)
        self._recorder = particles.Recorder(self._background)
        self._tiles: dict[str, Tile] = {}
        self._entry = session.entry
        self._anchor: tuple[object, Solution] | None = None  # what the Sliders tab shows, and its solution
        self._absorbing: Solution | None = None  # the first sampler for an absorbing problem
        self._absorbed: object = None  # that problem
        self._survival: tuple[WithError, ...] = ()
        self._standing: object = None
        self._html: Parts = {}
        self._offered: Parts = {}
        self._offers = 0
        self._export: Export | None = None
        self.idle = False  # whether the last parts will stay as they are until the visitor acts

    @property
    def _lesson_formula(self) -> str:
        return self.session.lesson.formula if self.session.lesson else ""

    def guarded(self, work: Callable[[], object]) -> None:
        """Nobody meets a traceback in the page, and no fault ends the frames."""
        try:
            with one_core():
                work()
        except ProblemError as error:
            self.session.notice = wording.mistake(error)
        except Exception as error:
            logging.getLogger("fpexplorer").exception("The dashboard met a fault")
            self.session.notice = f"Something went wrong in the page ({type(error).__name__}). Your problem is kept."

    def act(self, name: str, key: str = "", value: str = "") -> None:
        if name in ACTIONS and not self.session.closed:
            if name != "time":
                self.session.notice = ""
            self.guarded(lambda: ACTIONS[name](self, key, value))
            self.selection.follow(self.session.problem.equation, self.session.entry, self._lesson_formula)

    def offer(self, name: str, content: bytes) -> None:
        """Have the browser save a file."""
        self._offers += 1
        self._offered = {f"file {self._offers}": wire.text([name, base64.b64encode(content).decode()])}

    def offer_slide(self, name: str, vector: bool) -> None:
        tile = self._tiles.get(name)
        if tile is None or (scene := self._scene_for(tile)) is None:
            raise ProblemError("download", "there is no figure yet", "Wait for the first samples.")
        t = scene.t if KINDS[tile.kind].timed else None
        self.offer(*share.slide_file(drawing.figure_of(tile, scene), scene.problem, t, scene.parameter, vector))

    def toggle_export(self) -> None:
        """Begin one, or cancel it. A mistake in what is asked is refused at once."""
        if self._export:
            self._export.close()
            self._export = None
            return
        place = self.session.place
        sliders = self.selection.recorded_sliders
        count = self.selection.recorded_positions.strip() or None
        positions.positions(place.problem, positions.chosen_sliders(place.problem, sliders), count)
        self._export = Export(place, sliders, count, self.session.most_seconds)

    def _follow_export(self) -> None:
        if (export := self._export) and export.ended:
            self._export = None
            if export.content:
                self.offer("lesson.html", export.content)
            else:
                self.session.notice = f"The export failed. {wording.in_page_words(export.message)}"

    def parts(self) -> Parts:
        session = self.session
        self._follow_export()
        parts: Parts = self._offered
        self._offered = {}
        self.guarded(session.tick)
        idle = session.idle and session.rested  # before drawing, so that the last change is not missed
        self.selection.follow(session.problem.equation, session.entry, self._lesson_formula)
        if session.entry != self._entry:
            self._entry = session.entry
            self._painter.forget()
            self._forget_passages()
        self._background.begin_frame()
        self.guarded(self._seek_structure)
        self.guarded(self._follow_passages)
        self.guarded(lambda: parts.update(self._figures()))
        self.guarded(lambda: parts.update(self._recorder.parts(session, self.selection, self.scene())))
        self.guarded(lambda: parts.update(self.address.parts()))
        self._background.end_frame()
        self.guarded(lambda: parts.update(self._regions()))
        self.idle = idle and not (self._background.pending or self._export)
        return parts

    def close(self) -> None:
        if self._export:
            self.toggle_export()
        self._background.begin_frame()
        self._background.end_frame()

    def _regions(self) -> Parts:
        facts = self.session, self.selection, self.address.link
        export = self._export
        standing = regions.standing(*facts), export and (export.done, export.place_in_queue)
        names = regions.MOVING if standing == self._standing else regions.MOVING + regions.STANDING
        html = regions.regions(names, *facts, {"export": export})
        self._html |= {f"region {name}": wire.text(text) for name, text in html.items()}
        self._standing = standing
        return self._html

    def scene(self, previews: bool = True) -> Scene | None:
        """What the figures are drawn from now. A problem that was refused has no picture."""
        session = self.session
        preview = session.preview if previews else None
        current = preview or session.solution
        if session.refusal or (solution := current or session.earlier) is None:
            return None
        check = session.check
        return Scene(
            solution,
            self.selection.fraction if solution.trained.problem.equation.t_end else 0.0,
            self.selection.pair,
            session.judge.comparison if current else None,
            session.pin,
            session.judge.distances,
            verdict=check.distance if check and math.isfinite(check.distance) else None,
            steady=session.steady if current else None,
            survival=self._survival,
            present=None if current else session.problem,
            member=_solution_at,
        )

    def _seek_structure(self) -> None:
        if solution := self.session.solution:
            self.selection.seek_structure(solution, self.session.complete)

    def _forget_passages(self) -> None:
        self._absorbing = None
        self._absorbed = None
        self._survival = ()

    def _follow_passages(self) -> None:
        """Passages take seconds to find, so they are asked of a problem's first sampler and of its last alone."""
        session = self.session
        equation = session.problem.equation
        if not equation.absorbs or self.selection.tab != "Live":
            self._forget_passages()
            return
        if session.solution and session.rested and (session.check or self._absorbed is not session.problem):
            self._absorbing = session.solution
            self._absorbed = session.problem
        if self._absorbing and self._absorbing.trained.problem.equation.t_end and loses_paths(equation):
            find = partial(survival_of, self._absorbing)
            call = self._background.ask(("survival", ref(self._absorbing)), find, classroom.FIGURE_CORES)
            self._survival = call.result or self._survival

    def _scene_for(self, tile: Tile) -> Scene | None:
        scene = self.scene(previews=tile.kind not in OF_THE_TRAINING)
        if scene and tile.kind in OF_THE_PASSAGES and self._absorbing:
            scene = replace(scene, solution=self._absorbing, pin=None)
        if scene is None or not KINDS[tile.kind].need.holds(scene.equation):
            return None
        scene = drawing.scene_of(tile, scene)
        return self._anchored(scene) if scene.parameter else scene

    def _anchored(self, scene: Scene) -> Scene | None:
        """A figure against a parameter keeps one solution, so it stays through training and that slider's moves."""
        session = self.session
        family = session.family
        ranges = session.problem.model.ranges
        others = {name: session.problem.values[name] for name in ranges if name != scene.parameter}
        subject = family or session.entry, ranges, others
        if self._anchor is None or self._anchor[0] != subject:
            if family:
                self._anchor = subject, family.at(**{name: others[name] for name in family.ranges if name in others})
            elif session.solution:
                self._anchor = subject, session.solution
            else:
                return None
        return replace(scene, solution=self._anchor[1], comparison=None, pin=None, present=None)

    def _figure(self, name: str, tile: Tile) -> str:
        session = self.session
        if (scene := self._scene_for(tile)) is None:
            return drawing.waiting(tile, wording.no_picture(session))
        if KINDS[tile.kind].slow:
            of_passages = tile.kind in OF_THE_PASSAGES and self._absorbing
            if scene.parameter or of_passages or (session.resting and session.rested):
                return self._painter.slow(name, tile, scene)
            return drawing.waiting(tile, "This is drawn when the training rests.")
        if KINDS[tile.kind].need is EVOLUTION and not session.rested and (last := self._painter.last(name)):
            self._background.pending = True  # it needs samples at every time, which would hold up a drag
            return last
        plays = scene.t is not None and tile.follows_time and self.selection.tab == "Live"
        if plays and session.complete and session.rested and (film := self._painter.film(name, tile, scene)):
            return film
        return self._painter.quick(name, tile, scene, hurried=not tile.staged and not session.resting)

    def figures_at(self, snapshot: Snapshot) -> Parts:
        """The figures of the last parts, as they were at an earlier step of the run."""
        parts = {}
        for name, tile in self._tiles.items():
            if not KINDS[tile.kind].slow and (scene := self._scene_for(tile)):
                distances = tuple(pair for pair in scene.distances if pair[0] <= snapshot.step)
                earlier = replace(scene, solution=snapshot.solution, distances=distances, verdict=None)
                with one_core():
                    parts[f"figure {name}"] = self._painter.quick(name, tile, earlier, hurried=False)
        return parts

    def blanks(self, note: str) -> Parts:
        """The figures of the last parts, with nothing in them."""
        return {f"figure {name}": drawing.waiting(tile, note) for name, tile in self._tiles.items()}

    def _figures(self) -> Parts:
        session = self.session
        tiles = TABS[self.selection.tab].tiles(session, self.selection)
        self._tiles = {f"{self.selection.tab} {index} {tile.kind}": tile for index, tile in enumerate(tiles)}
        parts = {f"figure {name}": self._figure(name, tile) for name, tile in self._tiles.items()}
        against = next((tile.changes["parameter"] for tile in tiles if "parameter" in tile.changes), "")
        layout = {
            "tiles": {name: KINDS[tile.kind].explanation for name, tile in self._tiles.items()},
            "staged": [name for name, tile in self._tiles.items() if tile.staged],
            "main": next((name for name, tile in self._tiles.items() if tile.kind == "landscape"), None),
            "entry": session.entry,
            "against": against,
            "cursor": session.problem.values[against] if against else None,
            "pinned": wording.pin_label(session.pin) if session.pin else "",
            "particles": self.selection.particles,
            "timed": any(tile.follows_time for tile in tiles),
            "end": session.problem.equation.t_end,
            "fractions": FRACTIONS,
            "fraction": self.selection.fraction,
        }
        return {"layout": wire.text(layout), **parts}
