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
def _one_thread(libraries: ThreadpoolController) -> Iterator[None]:
    """The limit is the whole process's. A solve that finds it in force would take it for the old setting."""
    with contextlib.ExitStack() as undo:
        if _IN_FORCE.acquire(blocking=False):
            undo.callback(_IN_FORCE.release)
            undo.enter_context(libraries.limit(limits=1, user_api="blas"))
        yield


def lapack_threads(order: int, front: int = 0) -> AbstractContextManager:
    """One LAPACK thread within the block, unless the blocks' `order` or a factor's `front` is large.

    OpenBLAS's idle threads spin on the cores that are needed next. On small matrices that costs more than
    they gain. Wheels give NumPy and SciPy a copy each, and only SciPy's computes such factors.
    """
    if order >= _THREADS_PAY_FROM:
        return contextlib.nullcontext()
    return _one_thread(_controller()) if front < 3 * _THREADS_PAY_FROM else scipy_threads()


def scipy_threads() -> AbstractContextManager:
    """A context in which NumPy's copy of OpenBLAS has one thread, unless a limit is in force already."""
    paths = [library.filepath for library in _controller().lib_controllers]
    return _one_thread(_controller().select(filepath=[path for path in paths if "numpy" in path]))
