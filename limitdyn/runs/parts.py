"""A sweep's folder: each chunk is stored as it ends, so that a killed sweep loses only the last."""

import contextlib
import dataclasses
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ..admm.solution import Solution
from ..base.errors import InputError, StorageError
from ..base.files import digest_of, named_leaves, read_archive, write_archive
from ..problem.blocks import BlockMatrix
from ..problem.sdp import SDP
from .labelled import SWEEP, Sweep, load_sweep, solution_from, write_sweep
from .lock import locked


@dataclasses.dataclass(frozen=True)
class Parts:
    """The stored chunks of one sweep, tied to its `inputs`. Without a folder nothing is stored."""

    folder: Path | None
    inputs: Any
    identity: str

    def finished(self) -> Sweep | None:
        if self.folder is None or not (self.folder / SWEEP).exists():
            return None
        self._read(self.folder / SWEEP)
        return load_sweep(self.folder)

    def stored(self, section: int) -> Iterator[tuple[int, Solution]]:
        """The first cell and the results of each chunk."""
        for path in sorted(self.folder.glob(f"sweep-{section}-*.npz")) if self.folder else ():
            header, arrays = self._read(path)
            yield header["start"], solution_from(arrays, header["blocks"])

    def store(self, section: int, start: int, part: Solution) -> None:
        if self.folder is not None:
            blocks = part.X.layout.blocks if isinstance(part.X, BlockMatrix) else None
            header = {"identity": self.identity, "start": start, "blocks": blocks}
            write_archive(self.folder / f"sweep-{section}-{start:012}.npz", header, named_leaves(part))

    def finish(self, sweep: Sweep) -> None:
        if self.folder is not None:
            write_sweep(sweep, self.folder / SWEEP, self.identity)
            for path in self.folder.glob("sweep-*-*.npz"):
                path.unlink()

    def _read(self, path: Path) -> tuple[dict, dict[str, np.ndarray]]:
        header, arrays = read_archive(path)
        # Earlier releases took the factors into the digest.
        if header["identity"] != self.identity and header["identity"] != digest_of(self.inputs):
            raise InputError(f"cannot resume: {path} belongs to a sweep with other axes, data or options")
        return header, arrays


def _unfactored(part: Any) -> Any:
    """An SDP's fields without its factor of 𝒜𝒜*, for a digest.

    Anything else stays as it is. The factor is no part of a problem's identity: its last digits depend on the
    processor.
    """
    return vars(part) | {"gram": None} if isinstance(part, SDP) else part


@contextlib.contextmanager
def parts_in(out: str | os.PathLike | None, resume: bool, overwrite: bool, inputs: Any) -> Iterator[Parts]:
    """The parts in a sweep's folder, which is locked meanwhile.

    An earlier sweep in it is resumed, cleared, or else protected.
    """
    if resume and (overwrite or out is None):
        raise InputError("resume needs the sweep's folder in out, and no overwrite")
    if out is None:
        yield Parts(None, inputs, "")
        return
    if jax.process_count() > 1:
        raise InputError("a sweep over several processes takes no out; save its result in one of them")
    folder = Path(out).expanduser()
    identity = digest_of(jax.tree.map(_unfactored, inputs, is_leaf=lambda part: isinstance(part, SDP)))
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise StorageError(f"cannot use {folder} as the output folder: {error.strerror}") from error
    with locked(folder):
        found = [*folder.glob(SWEEP), *folder.glob("sweep-*-*.npz")]
        if found and not (resume or overwrite):
            raise InputError(
                f"{folder} already holds a sweep; carry it on with resume, or replace it with overwrite"
            )
        for path in found if overwrite else ():
            path.unlink()
        yield Parts(folder, inputs, identity)
