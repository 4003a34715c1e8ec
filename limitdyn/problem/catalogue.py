"""Built-in problems by name. Numbers after the family's name are its parameters."""

import functools
import re
from collections.abc import Callable
from typing import Any

from jax.typing import DTypeLike

from ..base.errors import InputError
from .codes import ERRORS, code_theta
from .degenerate import degenerate
from .examples import Example, sdp1, sdp2, sdp3
from .families import hamming_theta, hilbert, random_maxcut, sum_of_squares
from .polynomial import banded, moment
from .sdp import SDP
from .troubles import chain, gap, partition, stiff, thin, weak


def _hamming(bits: int = 6, *distances: int, dtype: DTypeLike) -> SDP:
    return hamming_theta(bits, distances or [2], dtype=dtype)


def _problem_of(make: Callable[..., Example], **fixed: Any) -> Callable[..., SDP]:
    return lambda *numbers, dtype: make(*numbers, dtype=dtype, **fixed).sdp


# The form of each name, the most numbers it takes, and its maker.
_FAMILIES: dict[str, tuple[str, int, Callable[..., SDP]]] = {
    "sdp1": ("sdp1", 0, _problem_of(sdp1)),
    "sdp2": ("sdp2", 0, _problem_of(sdp2)),
    "sdp3": ("sdp3", 0, _problem_of(sdp3)),
    "hamming": ("hamming-BITS-DISTANCE[-DISTANCE...]", 14, _hamming),
    "maxcut": ("maxcut-NODES[-SEED]", 2, random_maxcut),
    "sos": ("sos-VARIABLES[-DEGREE[-SEED]]", 3, sum_of_squares),
    "banded": ("banded-LENGTH[-SEED]", 2, banded),
    "moment": ("moment-VARIABLES[-LENGTH[-SEED]]", 3, moment),
    "cnhil": ("cnhil-VARIABLES", 1, functools.partial(hilbert, signed=True)),
    "cphil": ("cphil-VARIABLES", 1, functools.partial(hilbert, signed=False)),
    **{error: (f"{error}-NODES", 1, functools.partial(code_theta, error)) for error in ERRORS},
    "degenerate": ("degenerate-N[-M[-SEED]]", 3, _problem_of(degenerate)),
    "trap": ("trap-N[-M[-SEED]]", 3, _problem_of(degenerate, trap=1e-3)),
    "partition": ("partition-NODES[-SEED]", 2, partition),
    "thin": ("thin-N[-SEED]", 2, thin),
    "chain": ("chain-DEGREE[-SEED]", 2, chain),
    "stiff": ("stiff-N[-SEED]", 2, stiff),
    "gap": ("gap-N[-SEED]", 2, gap),
    "weak": ("weak-N[-SEED]", 2, weak),
}
_PAPER_NAMES = {"sdp-i": "sdp1", "sdp-ii": "sdp2", "sdp-iii": "sdp3"}

BUILTINS = tuple(form for form, _, _ in _FAMILIES.values())


def _parse(name: str) -> tuple[str, list[int]] | None:
    name = name.lower().replace("_", "-")
    match = re.fullmatch(r"(\d?[a-z]+\d?)((?:-\d{1,18})*)", _PAPER_NAMES.get(name, name))
    if match is None or match[1] not in _FAMILIES:
        return None
    return match[1], [int(number) for number in match[2].split("-")[1:]]


def is_builtin(name: str) -> bool:
    return _parse(name) is not None


def builtin(name: str, dtype: DTypeLike) -> SDP:
    parsed = _parse(name)
    assert parsed is not None
    form, most, make = _FAMILIES[parsed[0]]
    if len(parsed[1]) > most:
        raise InputError(f"{name}: this built-in is written {form}")
    return make(*parsed[1], dtype=dtype)
