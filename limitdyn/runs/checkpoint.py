"""The loop's whole state on disk, tied to the problem and the method that made it."""

import dataclasses
import functools
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..admm.sigma import Scheduled
from ..base.backend import to_numpy
from ..base.errors import InputError, StorageError
from ..base.files import digest, digest_of, named_leaves, read_archive, sampled, write_archive
from ..presolve.equilibration import Equilibration, equilibrate
from ..solving.engine import Engine
from ..solving.phases import RunState
from ..solving.task import Task

Arrays = dict[str, np.ndarray]

_PLAIN = "ADMM"


@dataclasses.dataclass
class Checkpoint:
    """One file. The last good version stays in place until a new one is complete."""

    path: Path
    task: Task
    init: Any

    @functools.cached_property
    def identity(self) -> dict[str, str]:
        """What must not change between a run and its resumption. The tolerance and the length may."""
        sdp, settings, rule = to_numpy(self.task.sdp), self.task.settings, self.task.settings.rule
        A = sdp.A.to_scipy()
        A.sort_indices()
        numbers = [sampled(rule.schedule)] if isinstance(rule, Scheduled) else jax.tree.leaves(rule)
        return {
            "problem": digest(
                repr((list(map(tuple, sdp.blocks)), sdp.convention)),
                sdp.c,
                sdp.b,
                A.data,
                A.indices.astype(np.int64),
                A.indptr.astype(np.int64),
            ),
            "method": self.task.method,
            "splitting": _PLAIN if settings.splitting is None else digest_of(settings.splitting),
            "choice of σ": digest(type(rule).__name__, *filter(eqx.is_array_like, numbers)),
            "acceleration": digest(
                repr(settings.accelerator and (settings.accelerator.period, settings.accelerator.memory))
            ),
            "scaling or projection": digest(repr((settings.scale, settings.projection))),
            "stride": digest(repr((settings.stride, settings.thinning))),
            "start": digest("", *jax.tree.leaves(self.init)),
        }

    def save(self, engine: Engine, state: RunState, seconds: float) -> None:
        arrays = named_leaves(self._stored(state)) | named_leaves({"units": engine.task.settings.units})
        write_archive(self.path, {"identity": self.identity, "seconds": seconds}, arrays)

    def is_stale(self) -> bool:
        return bool(self._changes(read_archive(self.path)[0]))

    def load(self, engine: Engine) -> tuple[Engine, RunState, float]:
        """The engine that carries the run on, the saved state, and the seconds that it took to reach."""
        header, saved = read_archive(self.path)
        if changed := self._changes(header):
            raise InputError(f"cannot resume: {self.path} belongs to a run with a different {changed[0]}")
        if self.task.method != "admm" and not eqx.tree_equal(
            to_numpy(self.task.settings.units), units := self._units(saved)
        ):
            engine = Engine(eqx.tree_at(lambda task: task.settings.units, self.task, jax.device_put(units)))
        fresh = engine.start(self.init, with_admm=".admm.clock" in saved)
        state = self._filled(self._stored(fresh), _with_projectors(saved, named_leaves(self._stored(fresh))))
        return engine, fresh._replace(admm=state) if fresh.path is None else state, header["seconds"]

    def _stored(self, state: RunState) -> Any:
        return state.admm if state.path is None else state

    def _units(self, saved: Arrays) -> Equilibration:
        """Those of the saved points. A checkpoint without them dates from before outliers were set aside."""
        if any(name.startswith("['units']") for name in saved):
            return self._filled({"units": self.task.settings.units}, saved)["units"]
        return to_numpy(equilibrate(self.task.sdp, swept=False))

    def _filled(self, fresh: Any, saved: Arrays) -> Any:
        leaves = [self._leaf(name, np.asarray(like), saved) for name, like in named_leaves(fresh).items()]
        return jax.tree.unflatten(jax.tree.structure(fresh), leaves)

    def _changes(self, header: dict) -> list[str]:
        saved = _identity(header)
        return [name for name in self.identity if saved.get(name) != self.identity[name]]

    def _leaf(self, name: str, like: np.ndarray, saved: Arrays) -> np.ndarray:
        array = saved.get(name)
        if array is not None and "recorder." in name and array.ndim:
            return np.concatenate([array, like[len(array) :]])  # at a fixed stride, a longer run needs more
        if array is None or array.shape != like.shape or array.dtype != like.dtype:
            raise StorageError(f"{self.path} does not fit this run: {name} is missing or has another shape")
        return array


def _with_projectors(saved: Arrays, fresh: Arrays) -> Arrays:
    """Before blocks were pooled, each order had a projector. A fresh state does as well as its own."""
    old, new = (
        {name: part.shape for name, part in arrays.items() if "projector_states" in name}
        for arrays in (saved, fresh)
    )
    return saved if old == new else saved | {name: np.asarray(fresh[name]) for name in new}


def stored_method(path: Path) -> str | None:
    """The method of the checkpoint at `path`, if there is one."""
    return _identity(read_archive(path)[0])["method"] if path.is_file() else None


def _identity(header: dict) -> dict[str, str]:
    return {
        "method": "admm",
        "splitting": _PLAIN,
        **header.get("identity", {}),
    }  # all that version 1 began with
