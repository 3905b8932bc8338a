"""The loops that keep a screen moving, in a served page and in a notebook."""

import threading
import time
from contextlib import suppress
from typing import Any, cast
from weakref import WeakSet

import panel as pn
from panel.io import notebook
from panel.io.state import set_curdoc

from fpexplorer.errors import ProblemError
from fpexplorer.ui.screen import Screen
from fpexplorer.ui.session import Session
from fpexplorer.ui.share import query

FRAME_SECONDS = 0.14
ECHO_SECONDS = 0.6  # a busy kernel may not hear the browser, so a notebook waits no longer than this
DRAWING_SHARE = 0.3  # of the process's time, for all pages together; the rest is for training and for answering clicks


class Frames:
    """Draws a screen for as long as something can change. With many pages, each gets fewer frames."""

    def __init__(self, session: Session, served: bool = False) -> None:
        self._awake = False
        self.screen = Screen(session, self.wake, served)

    def wake(self) -> None:
        raise NotImplementedError

    def _draw(self) -> None:
        self.screen.frame()

    def _frame(self, pages: int = 1) -> float | None:
        """Returns the time until the next frame, or None if there is no need for one."""
        began = time.monotonic()
        with self.screen.session.lock:
            idle = self.screen.idle
            self._draw()
            if idle and self.screen.idle:
                self._awake = False
                return None
        spent = time.monotonic() - began
        return min(max(FRAME_SECONDS, spent * pages / DRAWING_SHARE), 3.0) - min(spent, FRAME_SECONDS - 0.02)


_moving: WeakSet[Frames] = WeakSet()


def _count_moving() -> int:
    return sum(not frames.screen.session.closed for frames in _moving)


class PageFrames(Frames):
    """On the server's event loop. The address bar follows the problem, so it is always a link to it."""

    def __init__(self, session: Session) -> None:
        self._document: Any = pn.state.curdoc
        self._linked = session.problem, session.settings
        player = session.player
        if player:  # nobody should miss the start while the page loads
            player.hold_at_start()
        super().__init__(session, served=True)
        self.screen.status.sent = 1  # a page needs no greeting from the browser

        def loaded() -> None:
            if player and player is session.player and player.playing:
                player.play()
            self.screen.loaded = True
            self.wake()

        pn.state.onload(loaded)

    def wake(self) -> None:
        if not self._awake:
            self._awake = True
            self._document.add_timeout_callback(self._tick, 0)

    async def _tick(self) -> None:
        """Bokeh lets a document change only inside its own callbacks, and keeps those that are async on one thread."""
        _moving.add(self)
        with set_curdoc(self._document):
            pause = None if self.screen.session.closed else self._frame(_count_moving())
        if pause is None:
            _moving.discard(self)
        else:
            self._document.add_timeout_callback(self._tick, round(1000 * pause))

    def _draw(self) -> None:
        super()._draw()
        session = self.screen.session
        if self._linked != (session.problem, session.settings) and session.reference and pn.state.location:
            self._linked, search = (session.problem, session.settings), ""
            with suppress(ProblemError):  # the Share tab says why there is no link
                search = query(session)
            pn.state.location.search = search


_send, _sending = notebook.send, threading.Lock()


def _send_whole(comm: Any, msg: Any) -> None:
    """Panel sends a message in several parts, which must not mingle with those from another thread."""
    with _sending:
        _send(comm, msg)


class CellFrames(Frames):
    """On a thread, so that the plots go on while other cells keep the kernel busy."""

    def __init__(self, session: Session) -> None:
        super().__init__(session)
        notebook.send = _send_whole

    def wake(self) -> None:
        with self.screen.session.lock:
            if not self._awake:
                self._awake = True
                threading.Thread(target=self._loop, name="fpexplorer frames", daemon=True).start()

    def _loop(self) -> None:
        """What is sent before the browser has drawn the cell is lost, and what is sent too fast piles up there."""
        status, pause = self.screen.status, cast(float | None, FRAME_SECONDS)
        while pause is not None and not self.screen.session.closed:
            time.sleep(pause)
            deadline = time.monotonic() + ECHO_SECONDS
            while status.seen != status.sent and time.monotonic() < deadline:
                time.sleep(0.02)
            if status.seen:
                pause = self._frame()
                status.sent += 1

    def _draw(self) -> None:
        super()._draw()
        pn.io.push_notebook(self.screen.layout)
