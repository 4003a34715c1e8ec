"""A sweep's axes as stacked arrays, from which compiled code picks the arguments of one cell."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Int

from ..admm.steps import project_cone
from ..base import arrays
from ..base.backend import namespace
from ..base.errors import InputError
from ..base.linalg import Scalar, Vector
from ..base.text import distinct
from ..formats.load import as_problem
from ..problem.blocks import Matrix
from ..problem.sdp import SDP, stack_problems

_NUMBERS = ("sigma", "tol", "t")
MATRICES = ("init", "H", "C")
_SETTINGS = "method", "accelerate", "projection"  # each value is another program
DATA_AXES = "problem", "C", "b"  # those along which the problem changes
AXES = (*_NUMBERS, *MATRICES, "b", "splitting", *_SETTINGS, "problem")


class Grid(eqx.Module):
    """The part of a sweep that one program runs: `stacks` of values along its axes, and `constants`."""

    sdp: SDP
    around: tuple | None
    stacks: dict[str, Any]
    constants: dict[str, Any]
    names: tuple[str, ...] = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    transport: bool = eqx.field(static=True)

    @classmethod
    def of(
        cls, sdp: SDP | None, axes: Mapping[str, Any], around: tuple | None, options: dict
    ) -> tuple["Grid", dict]:
        """The grid, and those `options` that are not arrays. A bad value is left to fail in its own cells."""
        problem = axes["problem"][0] if sdp is None else sdp
        stacks = {name: _stack(name, values, problem) for name, values in axes.items()}
        options = {name: value for name, value in options.items() if value is not None}
        transport = options.pop("transport", False)
        constants = {
            name: _constant(name, value, problem)
            for name, value in options.items()
            if name in AXES and name not in _SETTINGS and _is_data(value)
        }
        pair = None if around is None else tuple(problem.flatten(matrix, "around") for matrix in around)
        grid = cls(problem, pair, stacks, constants, tuple(axes), tuple(map(len, axes.values())), transport)
        return grid, {name: value for name, value in options.items() if name not in constants}

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def bytes_per_cell(self) -> int:
        return sum(leaf.nbytes // len(leaf) for leaf in jax.tree.leaves(self.stacks))

    def cell(self, number: Int[Array, ""] | int) -> dict[str, Any]:
        """The arguments of `solve` in one cell."""
        values = dict(self.constants)
        for name, index in zip(
            self.names, namespace(number).unravel_index(number, self.shape) if self.shape else (), strict=True
        ):
            values[name] = jax.tree.map(lambda stack, index=index: stack[index], self.stacks[name])
        sdp = values.pop("problem", self.sdp)
        if self.around is not None:
            values["init"] = self._start(self.around, values["sigma"], values.pop("t") * values.pop("H"))
        values |= {name: sdp.wrap(values[name]) for name in ("init", "C") if name in values}
        return {"sdp": sdp.replace(C=values.pop("C", None), b=values.pop("b", None)), **values}

    def _start(self, around: tuple, sigma: Scalar, offset: Vector) -> Vector:
        """The start X − σS + `offset`.

        If transported, it has instead the X and S that the offset gives at σ = 1.
        """
        X, S = around
        if not self.transport:
            return X - sigma * S + offset
        Z = X - S + offset
        primal = project_cone(self.sdp, Z)
        return primal + sigma * (Z - primal)


def named_axes(axes: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The values along each axis, and their labels: a mapping's keys, problems' names, or the values."""
    if not isinstance(axes, Mapping):
        raise InputError('axes must map names to lists of values, as in {"sigma": [0.1, 1, 10]}')
    values = dict(axes)
    labels = dict(axes)
    for name, axis in axes.items():
        if isinstance(axis, Mapping):
            labels[name] = list(axis)
            values[name] = list(axis.values())
    problems = values.get("problem")
    if isinstance(problems, list | tuple) and not all(isinstance(problem, SDP) for problem in problems):
        loaded, names = zip(*map(as_problem, problems), strict=True)
        values["problem"] = [sdp.factored() for sdp in loaded]
        if not isinstance(axes["problem"], Mapping):
            labels["problem"] = distinct(list(names))
    return values, labels


def sections_of(
    sdp: SDP | None, axes: Mapping[str, Any], around: tuple | None, options: dict
) -> tuple[list[str], list[tuple[Grid, dict]]]:
    """The axes whose values cannot be stacked, and a grid of the others for each combination of those."""
    _check_names(sdp, axes, around, options)
    apart = [name for name, values in axes.items() if not _can_stack(name, values)]
    rest = {name: values for name, values in axes.items() if name not in apart}
    choices = (
        dict(zip(apart, values, strict=True)) for values in itertools.product(*(axes[name] for name in apart))
    )
    return apart, [Grid.of(sdp, rest, around, options | choice) for choice in choices]


def _is_data(value: Any) -> bool:
    return not any(callable(leaf) or isinstance(leaf, str) for leaf in jax.tree.leaves(value))


def _can_stack(name: str, values: Any) -> bool:
    """Whether an axis's values can be stacked. Rules and splittings can, if they differ only in numbers."""
    if name not in ("sigma", "splitting"):
        return name not in _SETTINGS
    kinds = {(jax.tree.structure(value), *map(np.shape, jax.tree.leaves(value))) for value in values}
    return len(kinds) == 1 and values[0] is not None and _is_data(list(values))


def _check_names(sdp: SDP | None, axes: Mapping[str, Any], around: tuple | None, options: dict) -> None:
    for name, values in axes.items():
        if name not in AXES:
            raise InputError(f"{name!r} cannot be swept; the axes are {', '.join(AXES)}")
        if name in options:
            raise InputError(f"{name} is given both as an axis and as a keyword")
        listed = (
            hasattr(values, "__len__") and not isinstance(values, str) and getattr(values, "ndim", 1) != 0
        )
        if not listed or not len(values):
            raise InputError(f"the axis {name} must be a list with at least one value")
    if not axes or (sdp is None) != ("problem" in axes):
        raise InputError('a sweep needs at least one axis, and either an SDP or the axis "problem"')
    given = axes.keys() | {name for name, value in options.items() if value is not None}
    numeric_sigma = all(map(eqx.is_array_like, axes.get("sigma", [options.get("sigma")])))
    if (around is not None or given & {"t", "H", "transport"}) and not (
        around and given >= {"t", "H"} and numeric_sigma and "init" not in given
    ):
        raise InputError(
            "starting from X − σS + tH takes around=(X, S), t, H and a numeric sigma, and no init"
        )


def _constant(name: str, value: Any, sdp: SDP) -> Any:
    if name in ("sigma", "splitting") and isinstance(value, eqx.Module):
        return value
    if name == "sigma":
        arrays.check_positive(value, name)
    return _stack(name, [value], sdp)[0]


def _stack(name: str, values: Any, sdp: SDP) -> Any:
    if name == "problem":
        return stack_problems(values)
    if name in ("sigma", "splitting") and isinstance(values[0], eqx.Module):
        return jax.tree.map(lambda *leaves: np.stack(leaves), *values)
    stack = (
        np.stack([_flat(value, name, sdp) for value in values]) if name in MATRICES else np.asarray(values)
    )
    expected = (sdp.layout.size,) if name in MATRICES else (sdp.m,) if name == "b" else ()
    if stack.dtype.kind not in "fiu" or stack.shape[1:] != expected:
        raise InputError(f"each value of {name} must be real, with shape {expected}")
    return stack.astype(sdp.dtype)


def _flat(matrix: Matrix, name: str, sdp: SDP) -> np.ndarray:
    """A checked flat matrix. One that is not finite becomes all NaN, so its own runs fail and no others."""
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(matrix)):
        return np.full(sdp.layout.size, np.nan)
    return sdp.layout.checked(matrix, name)
