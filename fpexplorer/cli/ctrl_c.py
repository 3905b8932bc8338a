"""Ctrl-C ends the program whenever it comes, even while a library is being loaded."""

import _thread
import atexit
import os
import signal
import sys
import threading

INTERRUPTED = 130  # the exit code by which a shell reports Ctrl-C
RETRY_SECONDS = 0.05  # long enough to leave the callback that lost the interrupt

pressed = threading.Event()


def _note_and_interrupt(*_: object) -> None:
    """An import that is cut short can turn the interrupt into any other error, so `pressed` remembers it."""
    pressed.set()
    raise KeyboardInterrupt


def _repeat_if_lost(lost: "sys.UnraisableHookArgs") -> None:
    """Python drops what a finaliser or a weak reference's callback raises, and every import runs some."""
    if lost.exc_type is KeyboardInterrupt:
        threading.Timer(RETRY_SECONDS, _thread.interrupt_main).start()
    else:
        sys.__unraisablehook__(lost)


def _leave_at_once() -> None:
    """Unloading torch takes a second, and can fail if its import was cut short."""
    if pressed.is_set():
        os._exit(INTERRUPTED)


def listen() -> None:
    """For a process that is ours alone. Call it before any library loads, so that they clean up before we leave."""
    atexit.register(_leave_at_once)
    sys.unraisablehook = _repeat_if_lost
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:  # a shell's background job ignores it
        signal.signal(signal.SIGINT, _note_and_interrupt)
