"""Files that are either whole or absent, and archives of arrays with a format version."""

import contextlib
import dataclasses
import hashlib
import json
import os
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import jax
import numpy as np

from .errors import StorageError

FORMAT_VERSION = 1
_PAUSES = 0.01, 0.03, 0.1, 0.3, 1.0, 2.0  # seconds


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[IO[bytes]]:
    """A file that replaces `path` only once it is complete and on the disk."""
    partial = path.with_name(path.name + ".partial")
    try:
        with open(partial, "wb") as file:
            yield file
            file.flush()
            _sync(file.fileno())
        replace(partial, path)
    except OSError as error:
        kept = " The previous version is untouched." if path.is_file() else ""
        raise StorageError(f"cannot write {path}: {error.strerror or error}.{kept}") from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def replace(source: Path, target: Path) -> None:
    """On Windows a reader, or a virus scanner, blocks this for as long as it has either file open."""
    for pause in _PAUSES:
        try:
            return os.replace(source, target)
        except PermissionError:
            time.sleep(pause)
    return os.replace(source, target)


def _sync(descriptor: int) -> None:
    """On macOS `fsync` reaches only the drive's own cache."""
    os.fsync(descriptor)
    with contextlib.suppress(ImportError, AttributeError, OSError):
        import fcntl

        fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)  # type: ignore[attr-defined]


def to_json(value: Any, indent: int | None = None) -> str:
    """Strict JSON: a number that is not finite becomes null."""
    lenient = json.dumps(value, default=lambda item: np.asarray(item).tolist())
    return json.dumps(json.loads(lenient, parse_constant=lambda _: None), indent=indent)


def write_json(path: Path, value: Mapping) -> None:
    with atomic(path) as file:
        file.write(to_json({"format_version": FORMAT_VERSION, **value}, indent=2).encode() + b"\n")


def read_json(path: Path) -> dict:
    with _reading(path):
        return _versioned(json.loads(path.read_bytes()), path)


def write_archive(path: Path, header: dict, arrays: dict[str, Any]) -> None:
    with atomic(path) as file:
        text = to_json({"format_version": FORMAT_VERSION, **header})
        np.savez(file, header=np.array(text), **{name: np.asarray(array) for name, array in arrays.items()})  # type: ignore[arg-type]


def read_archive(path: Path) -> tuple[dict, dict[str, np.ndarray]]:
    """Every array is read in full, so the archive's checksums vouch for all of it."""
    with _reading(path), open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
        header = _versioned(json.loads(str(archive["header"])), path)
        return header, {name: archive[name] for name in archive.files if name != "header"}


def digest(text: str, *arrays: Any) -> str:
    hashed = hashlib.sha256(text.encode())
    for array in arrays:
        hashed.update(np.ascontiguousarray(array).tobytes())
    return hashed.hexdigest()[:32]


def sampled(schedule: Callable) -> Any:
    """A schedule is known by its values."""
    return jax.vmap(schedule)(jax.numpy.arange(2**20))


def digest_of(value: Any) -> str:
    """The same in every process, and for every version of JAX. A function in it must be a schedule."""
    if dataclasses.is_dataclass(value):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return digest(type(value).__name__ + digest_of(fields))
    if isinstance(value, dict):
        return digest_of(sorted(value.items()))
    if isinstance(value, list | tuple):
        return digest(" ".join(map(digest_of, value)))
    if value is None or isinstance(value, str):
        return digest(repr(value))
    array = np.asarray(sampled(value) if callable(value) else value)
    return digest(repr(array.shape), array) if array.dtype != object else digest(type(value).__name__)


def named_leaves(tree: Any) -> dict[str, Any]:
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except StorageError:
        raise
    except (FileNotFoundError, PermissionError, NotADirectoryError) as error:
        raise StorageError(f"cannot read {path}: {error.strerror}") from error
    except Exception as error:  # zipfile, NumPy and json each have several ways to say so
        raise StorageError(f"{path} is damaged ({error}); it has been left as it is") from error


def _versioned(header: dict, path: Path) -> dict:
    if header["format_version"] > FORMAT_VERSION:
        raise StorageError(f"{path} has format version {header['format_version']}; it needs a newer limitdyn")
    return header
