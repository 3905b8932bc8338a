"""The dashboard as users meet it: a page under `panel serve`, or a cell's output in JupyterLab."""

import asyncio
import math
import threading
import time
from contextlib import suppress
from typing import Any

import panel as pn
import panel_material_ui as mui
from panel.io.state import set_curdoc
from panel.util import edit_readonly

from fpexplorer import limits, link
from fpexplorer.errors import ProblemError
from fpexplorer.family import Family
from fpexplorer.problem import Problem
from fpexplorer.problem.problem import as_problem
from fpexplorer.settings import read_settings
from fpexplorer.solution import Solution
from fpexplorer.ui.screen import Screen
from fpexplorer.ui.session import Session
from fpexplorer.ui.share import query

FRAME_SECONDS = 0.14
DRAWING_SHARE = 0.3  # of the process's time, for all pages together; the rest is for training and for answering clicks
FIRST_PRESET = "ring"
_THEME = {"light": {"palette": {"primary": {"main": "#0b63a8"}}}, "dark": {"palette": {"primary": {"main": "#6db8f2"}}}}


class Frames:
    """Draws a screen for as long as something can change. With many pages, each gets fewer frames."""

    _running = 0

    def __init__(self, session: Session) -> None:
        self._awake = False
        self.screen = Screen(session, self.wake, _served())

    def wake(self) -> None:
        raise NotImplementedError

    def _draw(self) -> None:
        self.screen.frame()

    def _frame(self) -> float | None:
        """Returns the time until the next frame, or None if there is no need for one."""
        began = time.monotonic()
        with self.screen.session.lock:
            idle = self.screen.idle
            self._draw()
            if idle and self.screen.idle:
                self._awake = False
                return None
        spent = time.monotonic() - began
        return min(max(FRAME_SECONDS, spent * Frames._running / DRAWING_SHARE), 3.0) - min(spent, FRAME_SECONDS - 0.02)


class PageFrames(Frames):
    """On the server's event loop. The address bar follows the problem, so it is always a link to it."""

    def __init__(self, session: Session) -> None:
        self._document: Any = pn.state.curdoc
        self._linked = session.problem, session.settings
        player = session.player
        if player:  # nobody should miss the start while the page loads
            player.hold_at_start()
        super().__init__(session)

        def loaded() -> None:
            if player and player is session.player and player.playing:
                player.play()
            self.screen.loaded = True
            self.wake()

        pn.state.onload(loaded)

    def wake(self) -> None:
        if not self._awake:
            self._awake = True
            self._task = asyncio.get_running_loop().create_task(self._loop())

    async def _loop(self) -> None:
        Frames._running += 1
        try:
            while not self.screen.session.closed and (pause := await self._locked_frame()) is not None:
                await asyncio.sleep(pause)
        finally:
            Frames._running -= 1

    async def _locked_frame(self) -> float | None:
        """Bokeh lets a document change only inside its own callbacks."""
        done: asyncio.Future[float | None] = asyncio.get_running_loop().create_future()

        def callback() -> None:
            with set_curdoc(self._document):
                done.set_result(self._frame())

        self._document.add_next_tick_callback(callback)
        while not done.done() and not self.screen.session.closed:
            await asyncio.wait([done], timeout=1)
        return done.result() if done.done() else None

    def _draw(self) -> None:
        super()._draw()
        session = self.screen.session
        if self._linked != (session.problem, session.settings) and session.reference and pn.state.location:
            self._linked, search = (session.problem, session.settings), ""
            with suppress(ProblemError):  # the Share tab says why there is no link
                search = query(session)
            pn.state.location.search = search


class CellFrames(Frames):
    """On a thread, so that the plots go on while other cells keep the kernel busy."""

    def wake(self) -> None:
        with self.screen.session.lock:
            if not self._awake:
                self._awake = True
                threading.Thread(target=self._loop, name="fpexplorer frames", daemon=True).start()

    def _loop(self) -> None:
        pause: float | None = 0.5
        while pause is not None:
            time.sleep(pause)
            pause = self._frame()

    def _draw(self) -> None:
        super()._draw()
        pn.io.push_notebook(self.screen.layout)


def _served() -> bool:
    return pn.state.curdoc is not None and pn.state.curdoc.session_context is not None


class Dashboard:
    """It shows itself in JupyterLab. Under `panel serve`, call `servable()`."""

    def __init__(self, session: Session) -> None:
        self._session = session

    @property
    def problem(self) -> Problem:
        """A copy of the problem as it stands in the page."""
        return self._session.problem.replace()

    @property
    def solution(self) -> Solution | None:
        """The sampler for that problem as it is now, or None before there is one."""
        with self._session.lock:
            self._session.tick()
            return self._session.solution

    @property
    def family(self) -> Family | None:
        """The family, once all slider positions have been learned."""
        return self._session.family

    def close(self) -> None:
        """Stop training and drawing. The solution stays."""
        self._session.close()

    def __panel__(self) -> pn.viewable.Viewable:
        """A fresh display: a Bokeh figure can belong to one document only."""
        if _served():
            return PageFrames(self._session).screen.layout
        frames = CellFrames(self._session)
        frames.screen.layout.styles = {"background": "white", "color": "#262626", "padding": "6px"}
        frames.wake()
        return frames.screen.layout

    def _repr_mimebundle_(self, include: Any = None, exclude: Any = None) -> Any:
        return self.__panel__()._repr_mimebundle_(include, exclude)

    def servable(self, title: str = "fpexplorer") -> pn.viewable.Viewable:
        """The whole page, added to the document that `panel serve` is building."""
        return self._page(title).servable(title=title) if _served() else self.__panel__()

    def _page(self, title: str) -> mui.Page:
        screen = PageFrames(self._session).screen
        screen.layout.param.update(styles={"--room": "calc(100vh - 62px)"}, margin=(4, 6, 0, 6))
        bar = {"& .MuiToolbar-root": {"minHeight": "48px !important"}}
        page = mui.Page(title=title, main=[screen.layout], busy_indicator=None, theme_config=_THEME, sx=bar)
        with edit_readonly(page):  # tied to Panel's global flag, each callback would walk every model of every page
            page.busy = False

        def retheme(event: Any) -> None:
            screen.dark = event.new
            screen.redraw(event)

        screen.dark = page.dark_theme
        page.param.watch(retheme, "dark_theme")
        return page


def _visit(problem: Problem, settings: dict[str, Any]) -> Session:
    """A served page's session. A link in its address comes first; a bad one is explained over the default problem."""
    chosen, notice = read_settings(settings), ""
    if words := pn.state.session_args.get(link.KEY):
        try:
            problem, linked = link.decode(words[0].decode(errors="replace"))
            linked.device, chosen = chosen.device, linked
        except ProblemError as error:
            notice = f"The link could not be opened, so this is the default problem. {error}"
    session = Session(problem, chosen, limits.SERVER_SECONDS)
    session.notice = notice
    pn.state.on_session_destroyed(lambda _: session.close())
    return session


def explore(problem: Problem | None = None, **settings: Any) -> Dashboard:
    """The dashboard for `problem` (by default the ring), training at once. The settings are those of `solve`."""
    problem = Problem.preset(FIRST_PRESET) if problem is None else as_problem(problem)
    if _served():
        pn.extension("mathjax")
        return Dashboard(_visit(problem, settings))
    session = Session(problem, read_settings(settings), math.inf)
    pn.extension(inline=True)
    return Dashboard(session)


def page(problem: Problem) -> mui.Page:
    return explore(problem)._page("fpexplorer")
