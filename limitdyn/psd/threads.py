"""Keeping LAPACK's threads out of XLA's way."""

import contextlib
import functools
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager

from threadpoolctl import ThreadpoolController

_THREADS_PAY_FROM = 400
_IN_FORCE = threading.Lock()


@functools.cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextlib.contextmanager
def _one_thread() -> Iterator[None]:
    """The limit is the whole process's. A solve that finds it in force would take it for the old setting."""
    with contextlib.ExitStack() as undo:
        if _IN_FORCE.acquire(blocking=False):
            undo.callback(_IN_FORCE.release)
            undo.enter_context(_controller().limit(limits=1, user_api="blas"))
        yield


def lapack_threads(order: int) -> AbstractContextManager:
    """One LAPACK thread within the block, unless LAPACK has much to do at this order.

    OpenBLAS's idle threads spin on the cores that XLA needs next. On small matrices that costs more than
    they gain.
    """
    return _one_thread() if order < _THREADS_PAY_FROM else contextlib.nullcontext()
