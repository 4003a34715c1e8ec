"""Driving the compiled loop in chunks, so that the host can show progress, save, and stop."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from tqdm import tqdm

from ..base.arrays import check_positive
from ..base.errors import OutOfTime
from ..base.status import Status
from ..solving.door import MAIN
from ..solving.engine import Engine, Progress
from ..solving.leg import Leg
from ..solving.phases import RunState
from .checkpoint import Checkpoint
from .chunks import Chunks
from .signals import Signals
from .store import checkpoint_of

_SAVE_SECONDS = 5.0


class Driver:
    """Runs the phases of one job under a shared time limit. Chunking never changes a result."""

    def __init__(self, time_limit: float | None = None, progress: bool = False, began: float | None = None):
        if time_limit is not None:
            check_positive(time_limit, "the time limit")
        self.folder: Path | None = None
        self.time_limit = math.inf if time_limit is None else time_limit
        self.share = 1.0  # of the time limit that may be used by the end of the present phase
        self._deadline = math.inf
        self.cut_short = False  # whether the work of the last `until` was left unfinished
        self.progress = progress
        self.signals = Signals()
        self.chunks = Chunks(0)
        self._compiling = 0.0
        self.seconds_per_iteration: float | None = None  # of ADMM, in the last phase that showed it
        self.began = time.monotonic() if began is None else began
        self.earlier_seconds = 0.0

    @property
    def seconds(self) -> float:
        """The time spent on this job, earlier sittings included."""
        return self.earlier_seconds + time.monotonic() - self.began

    @property
    def interrupted(self) -> bool:
        return bool(self.signals.caught)

    @property
    def stop_reason(self) -> str | None:
        if self.interrupted:
            return "interrupted"
        now = time.monotonic()
        late = now - self.began + self.chunks.least_seconds >= self.share * self.time_limit
        return "time_limit" if late or now >= self._deadline else None

    @property
    def deadline(self) -> float:
        """The time by which the present work must end, on the monotonic clock."""
        return min(self.began + self.share * self.time_limit, self._deadline)

    def must_stop(self) -> bool:
        """Whether the work must stop now. The caller obeys, so the work then counts as cut short."""
        stop = self.stop_reason is not None
        self.cut_short |= stop
        return stop

    def check(self) -> None:
        """Raise `OutOfTime` if the work must stop. This suits work that has no use for a partial result."""
        if self.must_stop():
            raise OutOfTime

    @contextlib.contextmanager
    def until(self, deadline: float) -> Iterator[None]:
        """A nearer time limit, on the monotonic clock, for the work in the block."""
        self._deadline = deadline
        self.cut_short = False
        self.chunks = Chunks(0)
        try:
            yield
        finally:
            self._deadline = math.inf

    def postpone(self, seconds: float) -> None:
        """Move the deadline of the present `until` back. The job's time limit stays."""
        self._deadline += seconds

    def run(self, engine: Engine, init: Any, max_iters: int, phase: str, label: str | None = None) -> Leg:
        """Iterate to `max_iters`, from the checkpoint of this `phase` if the folder has one.

        A later phase starts from the main run's end. If that has since moved on, the phase starts afresh.
        """
        path = self.folder and checkpoint_of(self.folder, phase)
        checkpoint = Checkpoint(path, engine.presolved.task, init) if path else None
        if checkpoint and checkpoint.path.exists() and (phase == MAIN or not checkpoint.is_stale(engine)):
            engine, state, seconds = checkpoint.load(engine)
            state = engine.reopened(state)
            self.earlier_seconds = max(self.earlier_seconds, seconds)
        else:
            state = engine.start(init)
        engine.deadline = self.deadline
        with self.signals.held():
            leg = Leg.at(engine, self._iterate(engine, state, max_iters, checkpoint, label))
        solution = leg.solution
        cut_short = solution.status == "max_iters" and solution.iterations < max_iters
        status = Status.named(self.stop_reason or "interrupted") if cut_short else solution.status
        self.seconds_per_iteration = self.chunks.admm_seconds or self.seconds_per_iteration
        self.cut_short |= bool(cut_short)
        self.chunks = self.chunks if cut_short else Chunks(0)
        return leg.with_solution(
            dataclasses.replace(solution, status=status, history=solution.history.trimmed())
        )

    def _iterate(
        self,
        engine: Engine,
        state: RunState,
        max_iters: int,
        checkpoint: Checkpoint | None,
        label: str | None,
    ) -> RunState:
        self.chunks = Chunks(engine.task.sdp.layout.work, self._compiling)
        saved_at = time.monotonic()

        def next_stop(state: RunState, now: Progress) -> int:
            nonlocal saved_at
            self.chunks.note(now, time.monotonic())
            bar.set_description(label or now.phase, refresh=False)
            bar.set_postfix_str(f"r_max {now.r_max:.1e}", refresh=False)
            bar.update(now.iterations - bar.n)
            if checkpoint and (time.monotonic() - saved_at >= _SAVE_SECONDS or not checkpoint.path.exists()):
                checkpoint.save(engine, state, self.seconds)
                saved_at = time.monotonic()
            return 0 if self.stop_reason else now.iterations + self.chunks.length

        done = engine.progress(state).iterations
        silent = not self.progress
        with tqdm(total=max_iters, initial=done, disable=silent, leave=False, mininterval=0.5) as bar:
            state = engine.run(state, max_iters, next_stop)
        if not self.stop_reason:
            self.chunks.note(engine.progress(state), time.monotonic())
        self._compiling = self.chunks.compiling
        if checkpoint:
            checkpoint.save(engine, state, self.seconds)
        return state
