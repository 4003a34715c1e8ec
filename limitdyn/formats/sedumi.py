"""SeDuMi's form: minimise cᴴx subject to Ax = b, with x in the cones that K lists."""

import warnings

import numpy as np
import scipy.sparse as sp

from ..base.errors import InputError, InputWarning
from ..problem import limits
from ..problem.blocks import Block
from ..problem.entries import Entries, unpack_columns
from . import values
from .model import Model, checked_cone, storage
from .values import Struct, either

REFUSED = {
    "e": "exponential cones",
    "ep": "exponential cones",
    "ed": "dual exponential cones",
    "p": "power cones",
    "z": "Hermitian cones that are not listed in K.scomplex",
    "xcomplex": "complex variables outside Hermitian blocks",
    "int": "integer variables",
    "integer": "integer variables",
    "binary": "binary (integer) variables",
}
_KINDS = {"f": "free", "l": "nonneg", "q": "soc", "r": "rotated", "s": "psd"}


def read_sedumi(struct: Struct) -> Model:
    """A block's data are read through their symmetric part, so they need not be symmetric."""
    K = struct["K"] if "K" in struct else {"l": np.array(max(np.shape(struct["c"]), default=0))}
    if not isinstance(K, dict):
        raise InputError("K must be a struct with fields such as f, l, q, r and s")
    cones, b = _cones(K), values.vector(struct["b"], "b", limits.MAX_CONSTRAINTS, complex=True)
    layout, twice = storage(cones), _listed(K, "ycomplex", len(b))
    if np.delete(b, twice).imag.any():
        raise InputError("b holds complex numbers in rows that K.ycomplex does not list")
    data = sp.hstack([_cost(struct, layout.size), _constraints(struct, layout.size, len(b))], format="coo")
    if len(twice):
        data = _with_imaginary_rows(data, twice, layout.listed_offsets, cones)
    entries: Entries = unpack_columns(sp.coo_array(data), 0, layout, range(len(cones)), False)
    identity = sp.eye_array(len(b), format="csc")
    multipliers = sp.hstack([identity, 1j * identity[:, twice]]) if len(twice) else None
    return Model(entries, np.r_[b.real, b.imag[twice]], cones, multipliers=multipliers)


def _cones(K: Struct) -> list[Block]:
    for name in sorted(K.keys() & REFUSED.keys()):
        if np.any(values.vector(K[name], f"K.{name}")):
            raise InputError(f"{REFUSED[name]} (K.{name}) are not supported")
    listed = {name: values.sizes(either(K, name), f"K.{name}") for name in _KINDS}
    cones = [checked_cone(_KINDS[name], size, f"K.{name}") for name in _KINDS for size in listed[name]]
    for index in _listed(K, "scomplex", len(listed["s"])) - len(listed["s"]):
        cones[index] = cones[index]._replace(kind="hermitian")
    return cones


def _listed(K: Struct, name: str, highest: int) -> np.ndarray:
    """Indices, for which a zero stands for none."""
    given = either(K, name) if np.any(values.vector(either(K, name), f"K.{name}")) else np.zeros(0)
    return np.unique(values.indices(given, f"K.{name}", highest))


def _cost(struct: Struct, length: int) -> sp.coo_array:
    if not {"c", "C"} & struct.keys():
        warnings.warn("the file has no c, so the objective is taken to be zero", InputWarning, stacklevel=2)
    cost = values.matrix(either(struct, "c", "C"), "c", complex=True)
    zero = cost.shape == (1, 1) and not cost.nnz  # SeDuMi takes c = 0
    return values.columns(sp.coo_array((0, 0)) if zero else cost, "c", length, 1, complex=True)


def _constraints(struct: Struct, length: int, m: int) -> sp.coo_array:
    name = values.constraints_name(struct)
    At = values.columns(either(struct, name), name, length, m, complex=True)
    if name == "A" and length == m and (sp.csr_array(At) != sp.csr_array(At.T.conj())).nnz:
        warnings.warn(
            "A is square, so it is read as SeDuMi reads it: as At, with one constraint in each column",
            InputWarning,
            stacklevel=2,
        )
    return At


def _with_imaginary_rows(
    data: sp.coo_array, twice: np.ndarray, starts: np.ndarray, cones: list[Block]
) -> sp.coo_array:
    """Im aᴴx = Re (ia)ᴴx. Of a real variable's coefficient, each row sees only the real part."""
    data = sp.coo_array(sp.hstack([data, 1j * sp.csc_array(data)[:, twice + 1]]))
    real = np.array([cone.kind != "hermitian" for cone in cones])[
        np.searchsorted(starts, data.row, "right") - 1
    ]
    return sp.coo_array((np.where(real, data.data.real, data.data), data.coords), data.shape)
