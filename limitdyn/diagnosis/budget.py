"""The time for the tests on a stall, shared out so that a slow one leaves some for those after it."""

import time
from collections.abc import Callable
from typing import TypeVar

from ..base.errors import OutOfTime
from ..runs.driver import Driver
from .report import LeftOut, Test

Result = TypeVar("Result")

LEAST_SECONDS, TIMES_THE_RUN = 60.0, 2.0


class Budget:
    """`seconds` from now, or less if the driver's time limit comes first."""

    def __init__(self, driver: Driver, seconds: float):
        own, limit = time.monotonic() + seconds, driver.began + driver.time_limit
        self.driver, self.end = driver, min(own, limit)
        self.keyword = "test_time" if own < limit else "time_limit"
        self.left_out: list[LeftOut] = []

    def attempt(self, test: Test, share: float, work: Callable[[], Result]) -> Result | None:
        """`work()` within a share of the time left. None if it raised `OutOfTime`, or was never begun."""
        driver, now = self.driver, time.monotonic()
        try:
            with driver.until(now + share * (self.end - now)), driver.signals.held():
                driver.check()
                result = work()
        except OutOfTime:
            result = None
        if driver.cut_short:
            keyword = "resume" if driver.interrupted else self.keyword
            self.left_out.append(LeftOut(test=test, flag=f"--{keyword.replace('_', '-')}", keyword=keyword))
        return result
