"""A picture beside the dashboard in a notebook, which is all that is left of it once the notebook is saved."""

import html
import math
import time
import uuid
from functools import partial
from typing import Any

from fpexplorer.plots.scene import Scene
from fpexplorer.ui import drawing, wording
from fpexplorer.ui.screen import Screen
from fpexplorer.ui.state import classroom
from fpexplorer.ui.state.classroom import BackgroundCall
from fpexplorer.ui.state.session import Session
from fpexplorer.ui.tabs import Tile
from fpexplorer.work import one_core

UNATTENDED_SECONDS = 60  # the longest wait for the verdict when nobody is watching
POLL_SECONDS = 0.05
NOT_YET = "The dashboard has no answer yet. If this notebook is not running, run the cell to see it."


def wait_if_unattended(session: Session) -> None:
    """A program such as nbconvert takes no input, and ends with the last cell. So the cell waits for a verdict."""
    from IPython import get_ipython

    kernel = getattr(get_ipython(), "kernel", None)
    if kernel is None or kernel.get_parent().get("content", {}).get("allow_stdin", True):
        return
    deadline = time.monotonic() + UNATTENDED_SECONDS
    while not session.idle and time.monotonic() < deadline:
        with session.lock, one_core():
            session.tick()
        time.sleep(POLL_SECONDS)


class Still:
    """An output of its own, which is replaced whenever the run rests. A dashboard that hears from Python hides it."""

    def __init__(self) -> None:
        self.name = f"fpexplorer-still-{uuid.uuid4().hex}"  # the class of its element
        self._handle: Any = None
        self._shown: object = None

    def _output(self, scene: Scene | None, verdict: wording.Verdict) -> dict[str, str]:
        words = verdict.words if scene or verdict.kind == "error" else NOT_YET
        picture = ""
        if scene:
            from fpexplorer.plots import slide

            with one_core():
                png = slide.cell_picture(drawing.figure_of(Tile("landscape"), scene))
            picture = slide.image_tag(png, "The dashboard's main picture")
        markup = f"<div class='{self.name} tex2jax_ignore mathjax_ignore'>{picture}<p>{html.escape(words)}</p></div>"
        return {"text/html": markup, "text/plain": words}

    def display(self, screen: Screen) -> None:
        from IPython.display import display

        with screen.session.lock:
            output = self._output(screen.scene(), wording.verdict(screen.session))
        self._handle = display(output, raw=True, display_id=True)

    def _replace(self, scene: Scene | None, verdict: wording.Verdict) -> None:
        self._handle.update(self._output(scene, verdict), raw=True)

    def follow(self, screen: Screen) -> None:
        """It is drawn in the background, so that the dashboard need not wait."""
        session = screen.session
        if self._handle and self._shown != (shown := (session.solution, session.failure)):
            self._shown = shown
            draw = partial(self._replace, screen.scene(), wording.verdict(session))
            BackgroundCall(draw, classroom.FIGURE_CORES, math.inf)
