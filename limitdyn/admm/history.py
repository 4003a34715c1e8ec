"""What a run records, in bounded memory."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..base.backend import namespace
from ..base.control import when
from ..base.drawing import curves
from ..base.errors import InputError
from ..base.linalg import Count, Flag, Scalar, gather, put
from ..base.text import SYMBOLS, shown, summary

Series = Float[Any, "*batch records"]


class Measures(NamedTuple):
    """The measures of one iteration.

    σ and the steps are those of the scaled problem, the rest of the original.
    """

    r_p: Scalar
    r_d: Scalar
    r_g: Scalar
    r_max: Scalar
    dZ: Scalar
    dX: Scalar
    dS: Scalar
    angle: Scalar
    sigma: Scalar
    angle_floor: Scalar


class Peak(NamedTuple):
    """The largest angle over some iterations, and when it came."""

    angle: Scalar
    iteration: Count

    def merge(self, later: "Peak") -> "Peak":
        higher = later.angle > self.angle
        return Peak(
            jnp.where(higher, later.angle, self.angle), jnp.where(higher, later.iteration, self.iteration)
        )


class History(eqx.Module):
    """The measures at iterations `iteration`, one record every `stride` iterations and one at the end.

    `angle` is between a step ΔZ and the one before, and zero for the first. `angle_floor`, eps·‖Z‖/‖ΔZ‖,
    is what rounding alone gives. `peak_angle` is the largest angle since the previous record and
    `peak_iteration` its iteration, so no spike falls between records. Under `jit` or `vmap` the arrays
    keep their full length: unused records have iteration 0 and NaN measures.

    Every Newton step has a record, whose `mu` is ⟨X, S⟩/n. ADMM keeps XS = 0, so its records have `mu` zero.
    """

    iteration: Int[Any, "*batch records"]
    r_p: Series
    r_d: Series
    r_g: Series
    r_max: Series
    dZ: Series
    dX: Series
    dS: Series
    angle: Series
    sigma: Series
    angle_floor: Series
    peak_angle: Series
    peak_iteration: Int[Any, "*batch records"]
    mu: Series = None

    def __post_init__(self) -> None:
        if self.mu is None:
            self.mu = 0 * self.sigma

    @property
    def newton(self) -> Bool[Any, "*batch records"]:
        """Which records are Newton steps."""
        return self.mu > 0

    def __len__(self) -> int:
        return self.iteration.shape[-1]

    def __getitem__(self, records: Any) -> "History":
        return jax.tree.map(lambda series: np.asarray(series)[..., records], self)

    def __repr__(self) -> str:
        shape = np.shape(self.iteration)
        series = (f"{name} {shown(getattr(self, name), '.1e')}" for name in ("r_max", "dZ", "angle"))
        return summary("History", shape[:-1], f"{shape[-1]} records" if shape else "", *series)

    def plot(self, *names: str, ax: Any = None, labels: Sequence[str] | None = None) -> Any:
        """Draw these series against the iteration, by default r_max and dZ. Returns `ax`, or new axes.

        Each run of a batch has a colour, and a name from `labels`.
        """
        if names and not isinstance(names[0], str):
            ax = names[0]
            names = names[1:]
        for name in set(names) - self.__dataclass_fields__.keys():
            raise InputError(f"a history has no {name!r}; it has {', '.join(self.__dataclass_fields__)}")
        series = {SYMBOLS.get(name, name): getattr(self, name) for name in names or ("r_max", "dZ")}
        return curves(ax, self.iteration, series, ("iteration", ", ".join(series)), runs=labels)

    def last(self, name: str) -> Float[np.ndarray, "*batch"]:
        """The last record of a series in each run, or NaN where a run has none."""
        iteration = np.asarray(self.iteration)
        if not iteration.shape[-1]:
            return np.full(iteration.shape[:-1], np.nan)
        return np.take_along_axis(np.asarray(getattr(self, name)), iteration.argmax(-1)[..., None], -1)[
            ..., 0
        ]

    def trimmed(self) -> "History":
        """The history without its unused records, as NumPy arrays. Not for traced values."""
        return self[: int(np.max(np.sum(np.asarray(self.iteration) > 0, axis=-1), initial=0))]


def joined(*phases: tuple[History, Count]) -> History:
    """The histories of consecutive phases, each with its number of iterations, as one."""
    xp = namespace(*(history.iteration for history, _ in phases))
    shifted = []
    done = xp.int32(0)
    for history, iterations in phases:
        offset = xp.where(history.iteration > 0, done, 0).astype(np.int32)
        done = done + iterations
        counts = {name: getattr(history, name) + offset for name in ("iteration", "peak_iteration")}
        shifted.append(dataclasses.replace(history, **counts))
    whole = jax.tree.map(lambda *series: xp.concatenate(series), *shifted)
    used_first = xp.argsort(whole.iteration == 0, stable=True)
    return jax.tree.map(lambda series: series[used_first], whole)


class Recorder(NamedTuple):
    """The history of a run under way, in a table of fixed size.

    When it is full, neighbouring records merge and the stride doubles.
    """

    table: Float[Array, "records measures"]
    peaks: Peak
    stride: Count

    @classmethod
    def empty(cls, records: int, stride: int, like: Array) -> "Recorder":
        xp = namespace(like)
        peaks = Peak(xp.zeros(records, like.dtype), xp.zeros(records, np.int32))
        return cls(xp.zeros((records, len(Measures._fields)), like.dtype), peaks, xp.int32(stride))

    def with_room(self, clock: Count, k: Count) -> "Recorder":
        """The recorder of a run that has done k iterations, thinned if it is full."""

        def thinned(old: Recorder) -> Recorder:
            return Recorder(*_thinned(old.table, old.peaks, self._slot(k - 1)), 2 * old.stride)

        return when(self._slot(clock) >= len(self.table), thinned, self)

    def write(self, clock: Count, measures: Measures, peak: Peak, live: Flag) -> "Recorder":
        """Fill the record of iteration `clock` + 1. A lane that is not `live` keeps what it has."""
        xp = namespace(self.table)
        slot = self._slot(clock)

        def fill(column: Array, value: Array) -> Array:
            return put(column, slot, xp.where(live, value, gather(column, slot)))

        return Recorder(fill(self.table, xp.array(measures)), Peak(*map(fill, self.peaks, peak)), self.stride)

    def history(self, k: Count) -> History:
        xp = namespace(self.table)
        starts = self.stride * xp.arange(len(self.table), dtype=xp.int32)
        used = starts < k
        columns = xp.where(used[:, None], self.table, xp.nan).T
        return History(
            iteration=xp.where(used, xp.minimum(starts + self.stride, k), 0),
            peak_angle=xp.where(used, self.peaks.angle, xp.nan),
            peak_iteration=xp.where(used, self.peaks.iteration, 0),
            **dict(zip(Measures._fields, columns, strict=True)),
        )

    def _slot(self, clock: Count) -> Count:
        """The index of the record for iteration `clock` + 1.

        JAX's floor division would take kernels to mend signs, so `lax.div` is used.
        """
        return clock // self.stride if namespace(clock) is np else lax.div(clock, self.stride)


def _thinned(table: Float[Array, "records measures"], peaks: Peak, last: Count) -> tuple[Array, Peak]:
    """The records up to number `last`, merged in pairs."""
    even = 2 * jnp.arange(len(table))
    first, second = jnp.minimum(even, last), jnp.minimum(even + 1, last)
    earlier, later = (Peak(*(gather(column, rows) for column in peaks)) for rows in (first, second))
    return gather(table, second), earlier.merge(later)
