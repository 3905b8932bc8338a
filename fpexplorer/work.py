"""How long computations share the machine: on one core each, with points where they can be held or ended."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch

_local = threading.local()


class Cancelled(BaseException):
    """Unwinds a computation that nobody waits for any more."""


def checkpoint() -> None:
    """Give this thread's supervisor, if it has one, the chance to block or to raise."""
    if supervisor := getattr(_local, "supervisor", None):
        supervisor()


@contextmanager
def supervised(supervisor: Callable[[], None]) -> Iterator[None]:
    """Call `supervisor` at every checkpoint that this thread passes."""
    outer, _local.supervisor = getattr(_local, "supervisor", None), supervisor
    try:
        yield
    finally:
        _local.supervisor = outer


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
