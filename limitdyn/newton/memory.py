"""Whether the system fits, decided before anything is allocated."""

import contextlib
import functools

import psutil
from jax.custom_batching import custom_vmap
from jaxtyping import Array

from ..base.errors import InputError
from ..base.placement import present_device
from . import cgroups

_USABLE = 0.75  # of the memory; the rest is for the problem, ADMM and the system's other users


class TooLarge(InputError):
    """The system does not fit. The message says what it would take."""


def available_bytes() -> int:
    """A share of the host's memory: the least of the machine's, its cgroups' and the process's.

    It is the size of that memory and not what is free of it, so that a run does not depend on its neighbours.
    """
    return int(_USABLE * min(_host_limits()))


def usable_bytes(host: bool) -> int:
    """The bytes that a system may take of the host's memory, or of the device's if it has its own."""
    limit = None if host else (present_device().memory_stats() or {}).get("bytes_limit")
    return int(_USABLE * limit) if limit else available_bytes()


def check_fits(needed: float, m: int, host: bool, runs: int = 1, advice: str = "") -> None:
    """Raise `TooLarge` unless `runs` systems of `needed` bytes each fit in memory."""
    if runs * needed > (usable := usable_bytes(host)):
        subject = (
            f"{runs} Newton systems of order {m} need"
            if runs > 1
            else f"the Newton system of order {m} needs"
        )
        sizes = f"{runs * needed / 2**30:.3g} GiB of memory, and {usable / 2**30:.3g} GiB can be used"
        raise TooLarge(f"{subject} {sizes}{advice}")


def checked_under_vmap(value: Array, needed: float, m: int, runs: int = 1) -> Array:
    """`value`. A `vmap` that batches it raises if its lanes, at `needed` bytes each, do not fit together."""

    @custom_vmap
    def identity(value: Array) -> Array:
        return value

    @identity.def_vmap
    def batched(size: int, _: list[bool], values: Array) -> tuple[Array, bool]:
        check_fits(
            needed, m, False, runs * size, "; map over fewer at once, as limitdyn.sweep and jax.lax.map do"
        )
        return checked_under_vmap(values, needed, m, runs * size), True

    return identity(value)


@functools.cache
def _cgroup_limits() -> list[int]:
    return list(cgroups.memory_limits())


def _host_limits() -> list[int]:
    limits = [psutil.virtual_memory().total, *_cgroup_limits()]
    with contextlib.suppress(ImportError):
        import resource  # not on Windows

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return [limit for limit in limits if limit > 0]
