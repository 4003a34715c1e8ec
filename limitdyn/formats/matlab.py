"""Finding the problem among a MATLAB file's variables, and telling its form."""

import math
import warnings
from collections.abc import Callable, Iterator

import numpy as np
from jax.typing import DTypeLike

from ..base.errors import InputError, InputWarning
from ..problem.sdp import SDP
from .model import Model
from .mosek import is_mosek, read_mosek
from .sdpt3 import BOUNDS, read_sdpt3, read_svec
from .sedumi import read_sedumi
from .values import Struct, constraints_name, either, is_empty


def read_matlab(variables: Struct, field: str | None, dtype: DTypeLike | None) -> SDP:
    """The problem at `field`, a dotted path such as "SDP.sdpt3", or else the first one found."""
    found = dict(_problems(variables, ""))
    if not found:
        raise InputError(
            "no SDP found: expected At, C, b (svec), A or At, b, c, K (SeDuMi), blk, At, C, b (SDPT3), "
            f"or a, blc, buc (MOSEK); the file holds {', '.join(variables) or 'nothing'}"
        )
    if field is not None and field not in found:
        raise InputError(f"no SDP at {field!r}; found {', '.join(name or 'the top level' for name in found)}")
    struct = next(iter(found.values())) if field is None else found[field]
    return _reader(struct)(struct).to_sdp("standard", dtype)


def _is_conic(struct: Struct) -> bool:
    return bool("b" in struct and {"A", "At"} & struct.keys() and {"K", "blk", "C", "c"} & struct.keys())


def _problems(struct: Struct, path: str) -> Iterator[tuple[str, Struct]]:
    if _is_conic(struct) or is_mosek(struct):
        yield path, struct
    for name, value in struct.items():
        if isinstance(value, dict):
            yield from _problems(value, f"{path}.{name}" if path else name)


def _reader(struct: Struct) -> Callable[[Struct], Model]:
    if not _is_conic(struct):
        return read_mosek
    if "blk" in struct:
        return read_sdpt3
    if ignored := [name for name in BOUNDS if not is_empty(either(struct, name))]:
        _warn(f"{', '.join(ignored)}: not read, since SDPNAL+'s bounds count only beside its blk")
    shape = np.shape(either(struct, "c"))
    linear = "C" not in struct and min(shape, default=0) == 1
    if linear and "K" not in struct and constraints_name(struct) == "At" and _is_triangular(max(shape)):
        _warn("without K this is read as SeDuMi's linear program; an svec problem calls its cost C, not c")
    return read_sedumi if "K" in struct or linear else read_svec


def _is_triangular(length: int) -> bool:
    return length > 1 and math.isqrt(8 * length + 1) ** 2 == 8 * length + 1


def _warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=3)
