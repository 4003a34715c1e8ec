"""Taking arrays from the caller: precision, shape, finiteness and symmetry."""

from typing import Any

import jax
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from .errors import InputError

_NEEDS_X64 = (
    "the data are float64 but JAX is in 32-bit mode. Call jax.config.update('jax_enable_x64', True) "
    "at start-up, or ask for single precision with dtype=jnp.float32 or float32 arrays"
)


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def _is_tracer(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def under_trace() -> bool:
    """Whether a caller's `jit` is recording, so that even concrete inputs give traced results."""
    return is_traced(jax.device_put(np.zeros(())))


def epsilon(dtype: DTypeLike) -> float:
    return float(np.finfo(np.dtype(dtype)).eps)


def working_dtype(*arrays: Any, dtype: DTypeLike | None = None) -> np.dtype:
    """The float type to compute in: `dtype` if given, else the widest among `arrays`."""
    available = np.dtype(jax.dtypes.canonicalize_dtype(np.float64))
    if dtype is None:
        floats = [array.dtype for array in arrays if array.dtype.kind == "f"]
        dtype = np.result_type(np.float32, *floats) if floats else available
    chosen = np.dtype(dtype)
    if chosen not in (np.float32, np.float64):
        raise InputError(f"dtype must be float32 or float64, not {chosen}")
    if chosen.itemsize > available.itemsize:
        raise InputError(_NEEDS_X64)
    return chosen


def real_array(value: Any, name: str) -> Any:
    return number_array(value, name, real=True)


def number_array(value: Any, name: str, real: bool) -> Any:
    """`value` as a NumPy array of finite numbers; a tracer passes through."""
    try:
        array = value if _is_tracer(value) else (jax.numpy if is_traced(value) else np).asarray(value)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not a rectangular array of numbers") from error
    if array.dtype.kind not in ("fiub" if real else "fiubc"):
        raise InputError(f"{name} must hold {'real ' * real}numbers, not {array.dtype}")
    if not is_traced(array) and not np.isfinite(array).all():
        where = tuple(int(index) for index in np.argwhere(~np.isfinite(array))[0])
        raise InputError(f"{name} is not finite: it holds {array[where]} at index {where}")
    return array


def check_shape(array: Any, shape: tuple[int, ...], name: str) -> None:
    if tuple(array.shape) != shape:
        raise InputError(f"{name} must have shape {shape}, not {tuple(array.shape)}")


def symmetry_tolerance(dtype: np.dtype) -> float:
    """The relative asymmetry that rounding can explain."""
    return epsilon(dtype) ** 0.5 if dtype.kind == "f" else 0.0


def check_symmetric(array: Any, name: str) -> None:
    """Refuse a matrix, or a stack of them, that is not symmetric up to rounding."""
    if array.ndim < 2 or array.shape[-1] != array.shape[-2]:
        raise InputError(f"{name} must be a square matrix, not of shape {tuple(array.shape)}")
    if is_traced(array):
        return
    for position in np.ndindex(array.shape[:-2]):
        matrix = array[position].astype(np.float64)
        skew = np.abs(matrix - matrix.T)
        if skew.max(initial=0) > symmetry_tolerance(array.dtype) * np.abs(matrix).max(initial=0):
            i, j = np.unravel_index(skew.argmax(), skew.shape)
            label = name + "".join(f"[{index}]" for index in position)
            raise InputError(
                f"{label} is not symmetric: entry ({i}, {j}) is {matrix[i, j]:g} "
                f"but entry ({j}, {i}) is {matrix[j, i]:g}"
            )


def on_device(array: Any, dtype: DTypeLike) -> Array:
    """`array` as a JAX array of this type.

    It is converted on the host where possible, since an eager JAX cast would cost a compilation.
    """
    if is_traced(array):
        array = without_numpy_lanes(array)
        return array if array.dtype == dtype and not jax.typeof(array).weak_type else array.astype(dtype)
    # On a CPU, JAX may share the memory of a NumPy array, which its owner can still write to.
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.array(array, dtype, copy=None if isinstance(array, jax.Array) else True))


def without_numpy_lanes(tree: Any) -> Any:
    """`tree`, with a copy of each tracer that wraps a NumPy array.

    Inside `jit`, `custom_jvp` fails on a `vmap` over NumPy's array, and the copy is one of JAX's.
    """
    return jax.tree.map(lambda leaf: leaf.copy() if _has_numpy_lanes(leaf) else leaf, tree)


def _has_numpy_lanes(leaf: Any) -> bool:
    """Whether a tracer wraps an array of NumPy's, however many transformations lie between."""
    if not _is_tracer(leaf):
        return False
    inside = getattr(leaf, "val", getattr(leaf, "primal", None))
    return type(inside) is np.ndarray or _has_numpy_lanes(inside)


def symmetric_matrices(**named: Any) -> list[Float[Array, "*batch n n"]]:
    """The arguments, checked to be symmetric and of one shape, in one float type."""
    arrays = {name: real_array(value, name) for name, value in named.items()}
    shape = next(iter(arrays.values())).shape
    for name, array in arrays.items():
        check_symmetric(array, name)
        check_shape(array, shape, name)
    dtype = working_dtype(*arrays.values())
    return [on_device(array, dtype) for array in arrays.values()]


def check_positive(value: Any, name: str) -> None:
    """Refuse anything but one positive finite number. A tracer's value cannot be checked."""
    if np.ndim(value) != 0:
        raise InputError(f"{name} must be one number, not of shape {np.shape(value)}")
    if not is_traced(value) and not (
        np.asarray(value).dtype.kind in "fiu" and 0 < np.asarray(value) < np.inf
    ):
        raise InputError(f"{name} must be a positive finite number, not {value}")


def check_tolerance(value: Any, name: str) -> Any:
    if np.ndim(value) or not (
        is_traced(value) or (np.asarray(value).dtype.kind in "fiu" and np.asarray(value) >= 0)
    ):
        raise InputError(f"{name} must be a number that is not negative, not {value}")
    return value


def as_tolerance(value: Any, name: str, dtype: DTypeLike) -> Array:
    """A checked tolerance as an array, so that a new value does not compile anything again."""
    return on_device(check_tolerance(value, name), dtype)


def check_count(value: Any, name: str, least: int = 0) -> int:
    """`value` as an int; whole floats such as 1e6 are welcome."""
    if is_traced(value):
        raise InputError(f"{name} fixes array shapes, so it must be static under jit and vmap")
    if np.ndim(value) or np.asarray(value).dtype.kind not in "fiu" or not least <= value < 2**31 or value % 1:
        raise InputError(f"{name} must be a whole number from {least} to 2³¹ − 1, not {value}")
    return int(value)
