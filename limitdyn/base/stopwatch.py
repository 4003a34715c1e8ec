"""A clock that tells the time spent on compiling from the rest."""

import contextlib
import contextvars
import dataclasses
import functools
import math
import time
from collections.abc import Iterator
from typing import Any

import jax

_COMPILING = "/jax/core/compile/"  # JAX's events for tracing, lowering, and XLA or its cache

_spans: contextvars.ContextVar[list[tuple[float, float]] | None] = contextvars.ContextVar(
    "spans", default=None
)


@dataclasses.dataclass
class Times:
    """The wall-clock seconds of a block, apart from compiling and in it. Together they are the whole."""

    seconds: float = math.nan
    compile_seconds: float = math.nan


@contextlib.contextmanager
def stopwatch() -> Iterator[Times]:
    """The times of a block, filled in at its end. What other threads compile does not count."""
    _listen()
    spans: list[tuple[float, float]] = []
    times = Times()
    token = _spans.set(spans)
    began = time.perf_counter()
    try:
        yield times
    finally:
        whole = time.perf_counter() - began
        _spans.reset(token)
        times.compile_seconds = min(covered(spans), whole)
        times.seconds = whole - times.compile_seconds


def covered(spans: list[tuple[float, float]]) -> float:
    """The length of the union of intervals. Traces nest, so their sum would be too much."""
    total = 0.0
    reached = -math.inf
    for start, end in sorted(spans):
        total += max(end - max(start, reached), 0)
        reached = max(reached, end)
    return total


@functools.cache
def _listen() -> None:
    """Register the listener for JAX's compile times.

    That is done once and for good, since older versions of JAX cannot take a listener back.
    """

    def note(event: str, start: float, end: float, **_: Any) -> None:
        if event.startswith(_COMPILING) and (spans := _spans.get()) is not None:
            spans.append((start, end))

    jax.monitoring.register_event_time_span_listener(note)  # type: ignore[arg-type]
