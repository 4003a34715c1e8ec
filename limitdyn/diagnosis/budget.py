"""The time for the tests on a stall, shared out so that a slow one leaves some for those after it."""

import time
from collections.abc import Callable
from typing import TypeVar

from ..base.errors import OutOfTime
from ..geometry.deep import DEFAULT_SECONDS
from ..runs.driver import Driver
from .report import LeftOut, Test

Result = TypeVar("Result")

LEAST_SECONDS = 60.0
TIMES_THE_RUN = 2.0
_OVERRUN = 4.0  # times its price, after which a path in more digits is stopped on a slow machine


class Budget:
    """The time for the tests: `seconds` from now, or less if the driver's time limit comes first.

    If it `may_grow`, paths in more digits come on top of it.
    """

    def __init__(self, driver: Driver, seconds: float, may_grow: bool = False):
        own = time.monotonic() + seconds
        limit = driver.began + driver.time_limit
        self.driver = driver
        self.end = min(own, limit)
        self.keyword = "test_time" if own < limit else "time_limit"
        self.left_out: list[LeftOut] = []
        self._may_grow = may_grow

    def attempt(self, test: Test, share: float, work: Callable[[], Result]) -> Result | None:
        """The result of `work()` within a share of the time left, or None if it ran out of time."""
        driver = self.driver
        now = time.monotonic()
        try:
            with driver.until(now + share * (self.end - now)), driver.signals.held():
                driver.check()
                result = work()
        except OutOfTime:
            result = None
        if driver.cut_short:
            self._leave_out(test)
        return result

    def for_digits(self, price: float, work: Callable[[Callable[[], bool]], Result]) -> Result:
        """The result of `work(stop)`, which follows a path in more digits. This is its `Allowance`."""
        driver = self.driver
        now = time.monotonic()
        deadline = driver.deadline
        if self._may_grow and price <= DEFAULT_SECONDS:
            deadline = min(deadline + _OVERRUN * price, driver.began + driver.time_limit)
        try:
            if now + price > deadline:
                raise OutOfTime
            return work(lambda: driver.interrupted or time.monotonic() >= deadline)
        except OutOfTime:
            self._leave_out("digits")
            raise
        finally:
            if self._may_grow:
                spent = time.monotonic() - now
                self.end = min(self.end + spent, driver.began + driver.time_limit)
                driver.postpone(spent)

    def _leave_out(self, test: Test) -> None:
        keyword = "resume" if self.driver.interrupted else self.keyword
        entry = LeftOut(test=test, flag=f"--{keyword.replace('_', '-')}", keyword=keyword)
        self.left_out += [entry] * (entry not in self.left_out)
