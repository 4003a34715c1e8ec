"""Holding Ctrl-C and SIGTERM back until a run is saved."""

import contextlib
import signal
import threading
from collections.abc import Collection, Iterator
from typing import Any


class Signals:
    def __init__(self) -> None:
        self.caught: set[int] = set()

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        """Only noted within the block. A handler from outside Python cannot be put back, so it stays."""

        def note(number: int, frame: Any) -> None:
            self.caught.add(number)

        main = threading.current_thread() is threading.main_thread()
        numbers = [n for n in (signal.SIGINT, signal.SIGTERM) if main and signal.getsignal(n) is not None]
        previous = {number: signal.signal(number, note) for number in numbers}
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def pass_on(self, numbers: Collection[int]) -> None:
        """Deliver those that were caught to their own handlers, SIGTERM first."""
        for number in sorted(self.caught.intersection(numbers), reverse=True):
            signal.raise_signal(number)
