"""The background work that one display waits for."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

from fpexplorer.training.cores import CoreQueue
from fpexplorer.ui.state import classroom
from fpexplorer.ui.state.classroom import BackgroundCall, T


class Background:
    """Each frame asks for all that it needs, and whatever it does not ask for is let go.

    It is `pending` while something newer than this frame is still to come.
    """

    def __init__(self, most_seconds: float) -> None:
        self._most_seconds = most_seconds
        self._held: dict[Hashable, BackgroundCall[Any]] = {}
        self._asked: set[Hashable] = set()
        self.pending = False

    def ask(self, key: Hashable, call: Callable[[], T], cores: CoreQueue = classroom.MOTION_CORES) -> BackgroundCall[T]:
        if key not in self._held:
            make = partial(BackgroundCall, call, cores, self._most_seconds)
            self._held[key] = classroom.DRAWINGS.hold(key, make)
        self._asked.add(key)
        self.pending |= not self._held[key].ended
        return self._held[key]

    def begin_frame(self) -> None:
        self._asked = set()
        self.pending = False

    def end_frame(self) -> None:
        for key in self._held.keys() - self._asked:
            classroom.DRAWINGS.release(self._held.pop(key))
