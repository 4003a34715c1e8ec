"""How many iterations to run before the host looks again, and what the chunks so far say about the pace."""

import numpy as np

from ..solving.engine import Progress

_WORK_PER_SECOND = 5e8  # Σn³ of the blocks for which a chunk should last one second
_SHORTEST, _LONGEST = 0.4, 3.0  # seconds
_MOST_GROWTH = 8
_MOST_WORK = 2e10  # Σn³ times iterations: a few seconds of `eigh`


class Chunks:
    """Every chunk has to map its working memory anew, so large problems get longer ones.

    But a fast path can give way to `eigh` at any moment, and Ctrl-C should act within seconds even then.
    """

    def __init__(self, work: int):
        self.work, self.length, self.in_phase = work, 1, 0
        self.newton_seconds = 0.0  # for one step, so that one which would pass a time limit is not begun
        self.admm_seconds: float | None = None  # for one iteration
        self._timed = np.zeros(2)

    def note(self, before: Progress, after: Progress, seconds: float) -> None:
        done, same = after.iterations - before.iterations, after.phase == before.phase
        self.in_phase = self.in_phase + 1 if same and done else 0
        compiled, newton = self.in_phase > 1, after.phase != "ADMM"
        self.newton_seconds = seconds / done if compiled and newton else 0.0
        if compiled and not newton:
            self._timed += seconds, done
            self.admm_seconds = float(self._timed[0] / self._timed[1])
        wanted = np.clip(self.work / _WORK_PER_SECOND, _SHORTEST, _LONGEST) * done / max(seconds, 1e-9)
        # A Newton step can take as long as thousands of iterations of ADMM.
        self.length = max(1, int(min(wanted, _MOST_GROWTH * done, _MOST_WORK / self.work))) if same else 1
