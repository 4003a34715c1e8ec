"""A guard against compiled code in a forked child, which lacks JAX's threads and so would hang."""

import os

from jax._src import xla_bridge

_lost_threads = False


def check_not_forked() -> None:
    """Raise if this process was forked after JAX had started. Call it before compiling or running."""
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
