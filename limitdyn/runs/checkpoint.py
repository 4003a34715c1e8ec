"""The loop's whole state on disk, tied to the problem and the method that made it."""

import dataclasses
import functools
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..admm.sigma import Scheduled
from ..base.errors import InputError, StorageError
from ..base.files import digest, digest_of, named_leaves, read_archive, sampled, write_archive
from ..solving.engine import Engine

_PLAIN = "ADMM"


@dataclasses.dataclass
class Checkpoint:
    """One file. The last good version stays in place until a new one is complete."""

    path: Path
    engine: Engine
    init: Any

    @functools.cached_property
    def identity(self) -> dict[str, str]:
        """What must not change between a run and its resumption. The tolerance and the length may."""
        sdp, method, rule = self.engine.sdp, self.engine.method, self.engine.method.rule
        A = sdp.A.to_scipy()
        A.sort_indices()
        settings = [sampled(rule.schedule)] if isinstance(rule, Scheduled) else jax.tree.leaves(rule)
        return {
            "problem": digest(
                repr((list(map(tuple, sdp.blocks)), sdp.convention)),
                sdp.c,
                sdp.b,
                A.data,
                A.indices.astype(np.int64),
                A.indptr.astype(np.int64),
            ),
            "method": self.engine.name,
            "splitting": _PLAIN if method.splitting is None else digest_of(method.splitting),
            "choice of σ": digest(type(rule).__name__, *filter(eqx.is_array_like, settings)),
            "acceleration": digest(
                repr(method.accelerator and (method.accelerator.period, method.accelerator.memory))
            ),
            "scaling or projection": digest(repr((method.scale, method.projection))),
            "stride": digest(repr((method.stride, method.thinning))),
            "start": digest("", *jax.tree.leaves(self.init)),
        }

    def save(self, state: Any, seconds: float) -> None:
        write_archive(self.path, {"identity": self.identity, "seconds": seconds}, named_leaves(state))

    def is_stale(self) -> bool:
        return bool(self._changes(read_archive(self.path)[0]))

    def load(self, fresh: Any) -> tuple[Any, float]:
        """The saved state, in the structure of `fresh`, and the seconds that it took to reach."""
        header, saved = read_archive(self.path)
        if changed := self._changes(header):
            raise InputError(f"cannot resume: {self.path} belongs to a run with a different {changed[0]}")
        leaves = [self._leaf(name, np.asarray(like), saved) for name, like in named_leaves(fresh).items()]
        return jax.device_put(jax.tree.unflatten(jax.tree.structure(fresh), leaves)), header["seconds"]

    def _changes(self, header: dict) -> list[str]:
        saved = _identity(header)
        return [name for name in self.identity if saved.get(name) != self.identity[name]]

    def _leaf(self, name: str, like: np.ndarray, saved: dict[str, np.ndarray]) -> np.ndarray:
        array = saved.get(name)
        if array is not None and "recorder." in name and array.ndim:
            return np.concatenate([array, like[len(array) :]])  # at a fixed stride, a longer run needs more
        if array is None or array.shape != like.shape or array.dtype != like.dtype:
            raise StorageError(f"{self.path} does not fit this run: {name} is missing or has another shape")
        return array


def stored_method(path: Path) -> str | None:
    """The method of the checkpoint at `path`, if there is one."""
    return _identity(read_archive(path)[0])["method"] if path.is_file() else None


def _identity(header: dict) -> dict[str, str]:
    return {
        "method": "admm",
        "splitting": _PLAIN,
        **header.get("identity", {}),
    }  # all that version 1 began with
