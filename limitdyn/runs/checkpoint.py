"""The loop's whole state on disk, tied to the problem and the method that made it."""

import dataclasses
import functools
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..admm.sigma import Scheduled
from ..admm.solution import Solution
from ..base.backend import to_numpy
from ..base.errors import InputError, StorageError
from ..base.files import digest, digest_of, named_leaves, read_archive, sampled, write_archive
from ..presolve.equilibration import Equilibration, equilibrate
from ..presolve.plan import KINDS, Record
from ..problem.sdp import SDP
from ..solving.engine import Engine
from ..solving.options import prepare, with_records
from ..solving.phases import RunState
from ..solving.presolved import Presolved
from ..solving.task import Task

Arrays = dict[str, np.ndarray]

_PLAIN = "ADMM"


@dataclasses.dataclass
class Checkpoint:
    """The file that holds a run's state. The last good version stays in place until a new one is complete."""

    path: Path
    task: Task
    init: Any

    @functools.cached_property
    def identity(self) -> dict[str, str]:
        """Digests of what must not change between a run and its resumption. The tolerance and length may."""
        settings = self.task.settings
        rule = settings.rule
        numbers = [sampled(rule.schedule)] if isinstance(rule, Scheduled) else jax.tree.leaves(rule)
        return {
            "problem": problem_digest(self.task.sdp),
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
        steps = engine.presolved.steps
        arrays = named_leaves(self._stored(state)) | named_leaves({"units": engine.task.settings.units})
        for number, step in enumerate(steps):
            arrays |= {f"presolve.{number}.{name}": array for name, array in step.choices.items()}
        header = {"identity": self.identity, "seconds": seconds, "presolve": [step.name for step in steps]}
        write_archive(self.path, header, arrays)

    def is_stale(self, engine: Engine) -> bool:
        """Whether the file belongs to another run than the one that `engine` is to make."""
        header = read_archive(self.path)[0]
        names = [step.name for step in engine.presolved.steps]
        return bool(self._changes(header)) or header.get("presolve", names) != names

    def load(self, engine: Engine) -> tuple[Engine, RunState, float]:
        """The engine that carries the run on, the saved state, and the seconds that it took to reach."""
        header, saved = read_archive(self.path)
        if changed := self._changes(header):
            raise InputError(f"cannot resume: {self.path} belongs to a run with a different {changed[0]}")
        presolved = Presolved.replaying(self.task, self._records(header, saved))
        if self.task.method != "admm":
            presolved = presolved.in_units(self._units(presolved.reduced, saved))
        engine = Engine(presolved)
        fresh = engine.start(self.init, with_admm=".admm.clock" in saved)
        state = self._filled(self._stored(fresh), _with_projectors(saved, named_leaves(self._stored(fresh))))
        return engine, fresh._replace(admm=state) if fresh.path is None else state, header["seconds"]

    def _stored(self, state: RunState) -> Any:
        return state.admm if state.path is None else state

    def _records(self, header: dict, saved: Arrays) -> list[Record]:
        """The steps of presolve. A checkpoint that lists none dates from before there were any."""
        names = header.get("presolve", [])
        if names and not self.task.presolve:
            raise InputError(f"cannot resume without presolve: {self.path} belongs to a run that used it")
        if unknown := set(names) - KINDS.keys():
            raise StorageError(f"{self.path} has the step {min(unknown)!r}; it needs a newer limitdyn")
        records: list[Record] = []
        for number, name in enumerate(names):
            prefix = f"presolve.{number}."
            own = {key.removeprefix(prefix): array for key, array in saved.items() if key.startswith(prefix)}
            records.append((name, own))
        return records

    def _units(self, task: Task, saved: Arrays) -> Equilibration:
        """The units of the saved points.

        A checkpoint without any dates from before outliers were set aside.
        """
        if any(name.startswith("['units']") for name in saved):
            return self._filled({"units": task.settings.units}, saved)["units"]
        return to_numpy(equilibrate(task.sdp, swept=False))

    def _filled(self, fresh: Any, saved: Arrays) -> Any:
        """The tree `fresh`, with each leaf replaced by the saved array of its name."""
        leaves = [self._leaf(name, np.asarray(like), saved) for name, like in named_leaves(fresh).items()]
        return jax.tree.unflatten(jax.tree.structure(fresh), leaves)

    def _changes(self, header: dict) -> list[str]:
        """The names of the parts of `identity` in which a stored run differs from this one."""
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
    """The saved arrays, with fresh states for the projectors if the saved ones do not fit.

    Before blocks were pooled, each order had a projector. A fresh state does as well as the old one.
    """
    old, new = (
        {name: part.shape for name, part in arrays.items() if "projector_states" in name}
        for arrays in (saved, fresh)
    )
    return saved if old == new else saved | {name: np.asarray(fresh[name]) for name in new}


class _OfAnyOptions(Checkpoint):
    """A checkpoint whose run's options are not known, read for its point.

    What does not fit is left as it starts.
    """

    def _changes(self, header: dict) -> list[str]:
        return []

    def _leaf(self, name: str, like: np.ndarray, saved: Arrays) -> np.ndarray:
        array = saved.get(name, like)
        return array if (array.shape, array.dtype) == (like.shape, like.dtype) else like


def stored_solution(path: Path, sdp: SDP) -> Solution:
    """The point that the run in a checkpoint has reached.

    It is poor if the run had options that change the iterate's meaning.
    """
    if not is_checkpoint_of(path, sdp):
        raise InputError(f"{path} belongs to a run with a different problem")
    task, first = prepare(sdp, method=str(stored_method(path)))
    task = with_records(task, 1, None)
    engine, state, _ = _OfAnyOptions(path, task, first).load(Engine(Presolved.of(task, first)))
    return engine.restored(state).solution


def stored_method(path: Path) -> str | None:
    """The method of the checkpoint at `path`, if there is one."""
    return _identity(read_archive(path)[0])["method"] if path.is_file() else None


def is_checkpoint_of(path: Path, sdp: SDP) -> bool:
    """Whether `path` holds a checkpoint of this very problem."""
    return path.is_file() and _identity(read_archive(path)[0]).get("problem") == problem_digest(sdp)


def problem_digest(sdp: SDP) -> str:
    sdp = to_numpy(sdp)
    A = sdp.A.to_scipy()
    A.sort_indices()
    structure = repr((list(map(tuple, sdp.blocks)), sdp.convention))
    return digest(structure, sdp.c, sdp.b, A.data, A.indices.astype(np.int64), A.indptr.astype(np.int64))


def _identity(header: dict) -> dict[str, str]:
    """The identity in a header. One without a method or a splitting is of plain ADMM, as version 1 began."""
    return {"method": "admm", "splitting": _PLAIN, **header.get("identity", {})}
