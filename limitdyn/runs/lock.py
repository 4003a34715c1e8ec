"""Keeping a second run out of a folder. The system drops the lock when its process dies."""

import contextlib
import errno
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from ..base.errors import InputError


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """A file system without locks is used without."""
    # Windows cannot open a folder.
    windows = sys.platform == "win32"
    descriptor = (
        os.open(folder / ".lock", os.O_CREAT | os.O_RDWR) if windows else os.open(folder, os.O_RDONLY)
    )
    try:
        try:
            _lock(descriptor)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                raise InputError(
                    f"another run is using {folder}; wait for it, or choose another folder"
                ) from None
        yield
    finally:
        os.close(descriptor)


def _lock(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
