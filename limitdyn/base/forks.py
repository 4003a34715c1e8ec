"""A forked child has none of the threads that JAX had started, so a compiled program would hang there."""

import os

from jax._src import xla_bridge

_lost_threads = False


def check_not_forked() -> None:
    """Raise before a program is compiled or run in such a child."""
    if _lost_threads:
        raise RuntimeError(
            "this process was forked after JAX had started, so compiled code would hang here. Start workers "
            'with spawn, as in multiprocessing.get_context("spawn").Pool(), or use limitdyn.sweep'
        )


def _note_fork() -> None:
    global _lost_threads
    # JAX has no public way to ask whether it has started, and its own function takes a lock.
    _lost_threads = bool(getattr(xla_bridge, "_backends", True))


if hasattr(os, "register_at_fork"):  # Windows never forks
    os.register_at_fork(after_in_child=_note_fork)
