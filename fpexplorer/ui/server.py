"""Serving the dashboard."""

import asyncio
import gc
import logging
import os
import secrets
import signal
import socket
import sys
import traceback
from collections.abc import Sequence
from typing import Any

import panel as pn
import torch
from tornado.websocket import WebSocketClosedError

from fpexplorer import limits
from fpexplorer.errors import ProblemError
from fpexplorer.problem import Problem, entries
from fpexplorer.settings import Settings
from fpexplorer.ui import dashboard, gallery
from fpexplorer.ui.player import Player

LOCAL = ("127.0.0.1", "localhost")
FORGET_MILLISECONDS = 15_000  # how long a closed tab's session lives on; a slow page must connect within this time


def _leave(*_: object) -> None:
    """There is nothing to save, and an orderly end would wait for every open page."""
    os._exit(0)


def _report(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    if not isinstance(context.get("exception"), WebSocketClosedError):
        loop.default_exception_handler(context)


def _closed_twice(record: logging.LogRecord) -> bool:
    """Bokeh fails an assertion when a write has already found the socket closed."""
    kind, _, trace = record.exc_info or (None, None, None)
    return kind is AssertionError and any(frame.name == "on_close" for frame in traceback.extract_tb(trace))


def _overlook_closed_tabs(loop: asyncio.AbstractEventLoop) -> None:
    """A tab that closes in the middle of a frame is no fault, and a class would fill the log with them."""
    loop.set_exception_handler(_report)
    for name in ("bokeh.server.views.ws", "panel.io.document"):
        logging.getLogger(name).addFilter(lambda record: "connection was closed" not in record.getMessage())
    logging.getLogger("tornado.application").addFilter(lambda record: not _closed_twice(record))


def _require_free(address: str, port: int) -> None:
    try:
        with socket.socket(socket.AF_INET6 if ":" in address else socket.AF_INET) as probe:
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, sys.platform != "win32")
            probe.bind((address, port))
    except OSError as error:
        hint = "Choose another with --port, or check --address."
        raise ProblemError("--port", f"cannot listen on {address}:{port}: {error.strerror}", hint) from None


def serve(
    problem: Problem, address: str, port: int, origins: Sequence[str], password: str | None, processes: int, show: bool
) -> None:
    entries.whole(port, "--port", 1, 65_535)
    entries.whole(processes, "--num-procs", 1, 1 if sys.platform == "win32" else 256)
    _require_free(address, port)
    torch.set_num_threads(1)
    torch.optim.Adam([torch.zeros(1, requires_grad=True)])  # its first use imports a second's worth of torch
    gallery.presets()
    names = LOCAL if address in ("0.0.0.0", "::", *LOCAL) else (*LOCAL, address)
    login = {"basic_auth": password, "cookie_secret": secrets.token_urlsafe(32)} if password else {}
    for ending in (signal.SIGINT, signal.SIGTERM):
        signal.signal(ending, _leave)
    print(f"fpexplorer is at http://{address}:{port}/ (Ctrl-C ends it)", flush=True)
    server = pn.serve(
        {"/": lambda: dashboard.page(problem)},
        address=address,
        port=port,
        websocket_origin=[*(f"{name}:{port}" for name in names), *origins],
        title="fpexplorer",
        show=show,
        start=False,
        verbose=False,
        num_procs=processes,
        check_unused_sessions_milliseconds=2_000,
        unused_session_lifetime_milliseconds=FORGET_MILLISECONDS,
        **login,
    )
    # After any fork: run the first problem's pilot ahead of the first visit, and keep that run for all who follow.
    Player(problem, Settings(), limits.SERVER_SECONDS)
    gc.freeze()  # the collector need never look at the libraries again
    _overlook_closed_tabs(server.io_loop.asyncio_loop)
    server.start()
    server.io_loop.start()
