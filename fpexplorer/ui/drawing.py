"""The figures of a tab, drawn once for all who see the same. Slow ones are drawn in the background."""

import logging
import threading
import time
from collections import OrderedDict
from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any

from fpexplorer.errors import ProblemError
from fpexplorer.plots.figure import Figure
from fpexplorer.plots.kinds import KINDS
from fpexplorer.plots.scene import Scene, last_fraction
from fpexplorer.reference import FRACTIONS
from fpexplorer.ui import wire, wording
from fpexplorer.ui.state import classroom
from fpexplorer.ui.state.background import Background
from fpexplorer.ui.tabs import Tile

KEPT_DRAWINGS = 400  # every figure of the opening run, at about 10 kB each
FIRST_REFERENCES = 3  # both ends of a parameter's range, and its middle
UNFINISHED = " (more to come…)"
PATIENCE = 12  # while training, a supporting figure waits this many times as long as it took to draw

_drawings: OrderedDict[Hashable, str] = OrderedDict()
_drawing = threading.Lock()


def figure_of(tile: Tile, scene: Scene) -> Figure:
    """A figure that cannot be drawn says why."""
    kind = KINDS[tile.kind]
    try:
        figure = kind.figure(scene)
    except ProblemError as error:
        figure = Figure(kind.title, note=wording.mistake(error, placed=False))
    return replace(figure, title=tile.title or figure.title)


def waiting(tile: Tile, note: str) -> str:
    return wire.text(wire.plain(Figure(tile.title or KINDS[tile.kind].title, note=note)))


def _static(tile: Tile, scene: Scene, after_title: str = "") -> str:
    try:
        figure = figure_of(tile, scene)
        return wire.text(wire.plain(replace(figure, title=figure.title + after_title)))
    except Exception as error:  # one figure's fault must not take the others with it
        logging.getLogger("fpexplorer").exception("The figure %r could not be drawn", tile.kind)
        return waiting(tile, f"This figure could not be drawn ({type(error).__name__}).")


def _film(tile: Tile, scene: Scene) -> str:
    """The figure at every time, for the browser to play."""
    figures = [wire.plain(figure_of(tile, replace(scene, fraction=fraction))) for fraction in FRACTIONS]
    return wire.text({"film": figures})


def _key(tile: Tile, scene: Scene) -> Hashable:
    return tile.kind, tile.title, scene.key()


def scene_of(tile: Tile, scene: Scene) -> Scene:
    """Without what the figure does not depend on, so that it is drawn no more often than it changes."""
    fraction = scene.fraction if KINDS[tile.kind].timed else last_fraction(scene.equation)
    unused: dict[str, Any] = {}
    if tile.kind != "distance":
        unused |= {"distances": (), "verdict": None}
    if tile.kind != "landscape":
        unused |= {"steady": None, "survival": ()}
    return replace(scene, **{"fraction": fraction, **unused, **tile.changes})


def _stages(tile: Tile, scene: Scene) -> list[Scene]:
    """References along a parameter may take seconds each, so most of them come after what they are to check."""
    if not scene.parameter:
        return [scene]
    if scene.sweeps:
        return [*(replace(scene, references=count) for count in range(1, scene.references)), scene]
    few = replace(scene, references=FIRST_REFERENCES, simulates=False)
    if tile.kind == "passage time":
        return [few, replace(few, simulates=True), scene]
    return [replace(few, references=0), few, scene]


class Painter:
    """Gives each tile's JSON."""

    def __init__(self, background: Background) -> None:
        self._background = background
        self._last: dict[str, tuple[str, float]] = {}  # by the tile's name: its JSON, and when it may be drawn again
        self._kept: dict[str, tuple[Hashable, str]] = {}  # by the tile's name: a problem, and its last slow drawing

    def forget(self) -> None:
        self._last = {}
        self._kept = {}

    def last(self, name: str) -> str:
        return self._last.get(name, ("", 0.0))[0]

    def quick(self, name: str, tile: Tile, scene: Scene, hurried: bool) -> str:
        """Drawn on this thread. When `hurried`, the last drawing serves until the next is due."""
        key = _key(tile, scene)
        drawn, due = self._last.get(name, ("", 0.0))
        if hurried and key not in _drawings and time.monotonic() < due:
            self._background.pending = True
            return drawn
        began = time.thread_time()
        with _drawing:  # a class that opens one link waits here for the one who draws
            if key not in _drawings:
                _drawings[key] = _static(tile, scene)
            _drawings.move_to_end(key)
            drawn = _drawings[key]
            if len(_drawings) > KEPT_DRAWINGS:
                _drawings.popitem(last=False)
        self._last[name] = drawn, time.monotonic() + PATIENCE * (time.thread_time() - began)
        return drawn

    def _steadily(self, name: str, scene: Scene, drawn: str | None) -> str | None:
        """While the next drawing of one problem is being made, the last one serves."""
        subject = scene.problem, scene.pair, scene.parameter, scene.formula
        if drawn:
            self._kept[name] = subject, drawn
        kept, last = self._kept.get(name, (None, None))
        return last if kept == subject else None

    def slow(self, name: str, tile: Tile, scene: Scene) -> str:
        """Drawn in the background, and shown stage by stage."""
        drawn = None
        for stage in _stages(tile, scene):
            draw = partial(_static, tile, stage, "" if stage is scene else UNFINISHED)
            call = self._background.ask(_key(tile, stage), draw, classroom.FIGURE_CORES)
            if call.result is None:
                doing = call.message or f"{call.activity or 'drawing'}…"
                return self._steadily(name, scene, drawn) or waiting(tile, wording.capitalised(doing))
            drawn = call.result
        return self._steadily(name, scene, drawn) or ""

    def film(self, name: str, tile: Tile, scene: Scene) -> str | None:
        """None until it is ready."""
        scene = replace(scene, fraction=1.0)
        call = self._background.ask(("film", _key(tile, scene)), partial(_film, tile, scene))
        return self._steadily(name, scene, call.result)
