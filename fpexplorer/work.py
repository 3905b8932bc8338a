"""How long computations behave: on one core each, saying what they do, with points where they can be held or ended."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Generic, TypeVar
from weakref import WeakKeyDictionary

import torch
from tqdm import tqdm

QUIET_SECONDS = 0.5  # work that ends sooner shows no bar
UNCOUNTED = "{desc} [{elapsed}]"  # a bar's format while there are no steps to count

T = TypeVar("T")


class _Watchers(threading.local):
    supervisor: Callable[[], None] | None = None
    listener: Callable[[str], None] | None = None


_watchers = _Watchers()


class Cancelled(BaseException):
    """Unwinds a computation that nobody waits for any more."""


def checkpoint() -> None:
    """Give this thread's supervisor, if it has one, the chance to redraw a bar, to block or to raise."""
    if _watchers.supervisor:
        _watchers.supervisor()


def announce(activity: str) -> None:
    """Name what this thread does from now on, such as "simulating paths", for a progress bar or a page."""
    if _watchers.listener:
        _watchers.listener(activity)


@contextmanager
def supervised(supervisor: Callable[[], None], listener: Callable[[str], None] | None = None) -> Iterator[None]:
    """Call `supervisor` at every checkpoint that this thread passes, and `listener` with all that it announces."""
    outer = _watchers.supervisor, _watchers.listener
    _watchers.supervisor = supervisor
    _watchers.listener = listener or _watchers.listener
    try:
        yield
    finally:
        _watchers.supervisor, _watchers.listener = outer


class found_once(Generic[T]):
    """A cached property for long work. A thread waits only for another that asks the same object.

    In Python 3.11, functools' own has one lock for all objects, so one visitor would hold up the class.
    """

    def __init__(self, find: Callable[[Any], T]) -> None:
        self.__doc__ = find.__doc__
        self._find = find
        self._locks: WeakKeyDictionary[object, threading.Lock] = WeakKeyDictionary()

    def __get__(self, owner: object, _: type | None = None) -> T:
        if owner is None:
            return self  # type: ignore[return-value]
        name = self._find.__name__
        with self._locks.setdefault(owner, threading.Lock()):
            if name not in vars(owner):
                vars(owner)[name] = self._find(owner)
        return vars(owner)[name]


class _Bar(tqdm):
    """tqdm's own lock is a semaphore, which a sweep's workers would leave behind when they are ended."""

    _lock = threading.RLock()


@contextmanager
def progress_bar(activity: str, wanted: bool | None = None, **options: Any) -> Iterator[tqdm]:
    """A bar whose clock runs at every checkpoint, and whose words follow `announce`.

    By default it shows in a terminal or a notebook, and not in a log. Inside other watched work it only announces.
    """
    if _watchers.listener:
        announce(activity)
        yield _Bar(disable=True)
        return
    notebook = "ipykernel" in sys.modules
    if wanted is None:
        wanted = notebook or (sys.stderr is not None and sys.stderr.isatty())
        options["delay"] = QUIET_SECONDS
    if "total" not in options:
        options["bar_format"] = UNCOUNTED
    stream = sys.stdout if notebook else sys.stderr  # a notebook paints stderr red
    outer = _watchers.supervisor

    def redraw() -> None:
        bar.update(0)
        if outer:
            outer()

    def rename(activity: str) -> None:
        bar.set_description_str(activity, refresh=False)
        bar.update(0)

    bar = _Bar(desc=activity, disable=not wanted, leave=False, file=stream, miniters=0, **options)
    with bar, supervised(redraw, rename):
        yield bar


@contextmanager
def one_core() -> Iterator[None]:
    """Run torch on one thread.

    The tensors here are too small to gain from more, and a fixed thread count fixes the order of every sum,
    so a seed gives the same result in a script, in the dashboard and in a sweep.
    """
    threads = torch.get_num_threads()
    if threads > 1:
        torch.set_num_threads(1)
    try:
        yield
    finally:
        if threads > 1:
            torch.set_num_threads(threads)
