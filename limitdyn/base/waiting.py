"""Waiting for long work that cannot report on itself, or be stopped from within."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import TypeVar

from tqdm import tqdm

Result = TypeVar("Result")

_TICK_SECONDS = 0.5  # between looks at the work, and between updates of the clock
_QUIET_SECONDS = 2.0  # a shorter wait shows no clock


def interruptibly(work: Callable[[], Result]) -> Result:
    """The result of `work()`, run in a thread so that Ctrl-C ends the wait.

    It is for a long call into a library that releases the GIL. After Ctrl-C the call runs on unheeded.
    """
    future: Future[Result] = Future()

    def deliver() -> None:
        try:
            future.set_result(work())
        except Exception as error:
            future.set_exception(error)

    worker = threading.Thread(target=deliver, daemon=True)
    worker.start()
    while worker.is_alive():
        worker.join(_TICK_SECONDS)  # on Windows, a wait without an end is deaf to Ctrl-C
    return future.result()


@contextlib.contextmanager
def clock_shown(label: str, wanted: bool) -> Iterator[None]:
    """Show the time that the block has taken so far on standard error, once it is long."""
    if not wanted:
        yield
        return
    done = threading.Event()

    def show() -> None:
        with tqdm(bar_format=f"{label}: {{elapsed}}", leave=False, delay=_QUIET_SECONDS, miniters=0) as bar:
            while not done.wait(_TICK_SECONDS):
                bar.update(0)

    ticker = threading.Thread(target=show, daemon=True)
    ticker.start()
    try:
        yield
    finally:
        done.set()
        ticker.join()
