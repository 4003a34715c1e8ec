"""A CVXPY model whose parameters are plain real arrays. Importing this imports CVXPY.

What CVXPY does with a symmetric or complex parameter depends on its version, and may freeze the value.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.wraps import hermitian_wrap, symmetric_wrap
from cvxpy.atoms.suppfunc import SuppFuncAtom

from ..base import arrays
from ..base.backend import namespace
from ..base.errors import InputError
from ..base.linalg import AnyArray, Flag, Vector
from .expressions import nodes_of, swapped

_LEEWAY = 1e-10  # by which a value may miss its bounds or its sparsity; CVXPY allows as much


class StandIn(NamedTuple):
    """The plain real parameters that replace one: its real part and, if it is complex, its imaginary part."""

    original: cp.Parameter
    parts: tuple[cp.Parameter, ...]

    @classmethod
    def of(cls, original: cp.Parameter, rng: np.random.Generator) -> "StandIn":
        """The stand-in for `original`, with generic values, so that every entry that can be non-zero is."""
        sign = -1 if original.is_nonpos() else 1
        signs: dict[str, Any] = {"nonneg": original.is_nonneg(), "nonpos": original.is_nonpos()}
        values = sign * rng.uniform(1, 2, (1 + original.is_complex(), *original.shape))
        return cls(original, tuple(cp.Parameter(original.shape, value=value, **signs) for value in values))

    @property
    def expression(self) -> cp.Expression:
        """The expression in the parts that replaces the parameter, with its declared structure."""
        real, *imaginary = self.parts
        whole = real + 1j * imaginary[0] if imaginary else real
        if self.original.is_imag():
            whole = 1j * imaginary[0]
        if self.original.attributes["sparsity"]:
            return cp.multiply(self._pattern.astype(float), whole)
        if self.original.attributes["diag"]:
            return cp.diag(cp.diag(whole))
        if not self._is_hermitian:
            return whole
        return hermitian_wrap((whole + whole.H) / 2) if imaginary else symmetric_wrap((whole + whole.T) / 2)

    def flat(self, value: Any, dtype: np.dtype) -> Vector:
        """The parts of a value, each by columns. A traced one that is not as declared becomes NaN."""
        value = self._checked(value)
        xp = namespace(value)
        parts = [part.astype(dtype).T.ravel() for part in (value.real, value.imag)[: len(self.parts)]]
        flat = xp.concatenate(parts)
        if sign := self.original.is_nonneg() - self.original.is_nonpos():
            flat = xp.where(sign * flat < 0, np.nan, flat)
        for breached in self._breaches(value).values():
            flat = xp.where(breached, np.nan, flat)
        return flat

    def _breaches(self, value: AnyArray) -> dict[str, Flag]:
        """Whether a value is outside the `bounds` and the `sparsity`, for those that were declared."""
        breaches = {}
        if self.original.attributes["bounds"] is not None:
            ends: Any = self.original.bounds
            lower, upper = (end.toarray() if sp.issparse(end) else end for end in ends)
            outside = (value < lower - _LEEWAY) | (value > upper + _LEEWAY)
            breaches["bounds"] = (outside & self._pattern).any()
        if self.original.attributes["sparsity"]:
            breaches["sparsity"] = ((abs(value) > _LEEWAY) & ~self._pattern).any()
        return breaches

    @property
    def _pattern(self) -> np.ndarray:
        """The entries that its `sparsity` allows."""
        allowed = np.zeros(self.original.shape, bool)
        allowed[self.original.sparse_idx if self.original.attributes["sparsity"] else ...] = True
        return allowed

    @property
    def _is_hermitian(self) -> bool:
        return any(self.original.attributes[name] for name in ("symmetric", "hermitian", "PSD", "NSD"))

    def _checked(self, given: Any) -> AnyArray:
        """A value as an array, once its shape and, unless it is traced, its attributes are checked."""
        name = f"the parameter {self.original.name()}"
        shape = self.original.shape
        value = arrays.number_array(given, name, real=not self.original.is_complex())
        if value.shape != shape:
            batch = value.shape[value.ndim - len(shape) :] == shape and value.ndim > len(shape)
            advice = "; for a batch, use jax.vmap(layer)" * batch
            raise InputError(f"{name} must have shape {shape}, not {value.shape}{advice}")
        if not arrays.is_traced(value):
            declared: dict[str, Any] = {
                key: flag for key, flag in self.original.attributes.items() if flag is True
            }
            try:
                cp.Parameter(shape, value=value, **declared)
            except ValueError as error:
                raise InputError(f"{name} is not as it was declared: {error}") from error
            for attribute in (key for key, breached in self._breaches(value).items() if breached):
                raise InputError(f"{name} is not as it was declared: its value is outside its {attribute}")
        return value


class Substituted(NamedTuple):
    """A model in its stand-ins. A variable that has a parameter in its bounds is a copy, with the same id."""

    objective: cp.Expression  # to minimise
    constraints: list[cp.Constraint]
    variables: Sequence[cp.Variable]


def parameters_of(problem: cp.Problem) -> list[cp.Parameter]:
    """All parameters of a model, also those inside `suppfunc` and `perspective`, which CVXPY overlooks."""
    return _parameters([problem.objective, problem.constraints])


def substituted(
    problem: cp.Problem, stand_ins: list[StandIn], variables: Sequence[cp.Variable]
) -> Substituted:
    """The model with each parameter replaced by its stand-in. One that is not DPP is refused."""
    swaps = {id(stand_in.original): stand_in.expression for stand_in in stand_ins}
    originals: list[Any] = [problem.objective, *problem.constraints]
    copies = swapped(originals, swaps)
    for original, copy in zip(originals, copies, strict=True):
        if not original.is_dcp():
            raise InputError(f"the model is not convex by CVXPY's rules (DCP), because of: {original}")
        if not all(map(_is_dpp, nodes_of(copy))):
            names = ", ".join(sorted(parameter.name() for parameter in _parameters(original)))
            raise InputError(
                f"the model is not DPP, because of: {original}. Its parameters ({names}) must enter "
                "affinely, so make a product or a function of them a parameter of its own"
            )
    objective = -copies[0].expr if isinstance(problem.objective, cp.Maximize) else copies[0].expr
    return Substituted(objective, copies[1:], swapped(variables, swaps))


def _parameters(tree: Any) -> list[cp.Parameter]:
    return [node for node in nodes_of(tree) if isinstance(node, cp.Parameter)]


def _is_dpp(node: Any) -> bool:
    """Whether one node follows the rules. CVXPY's test of a whole tree does not enter every atom."""
    # CVXPY would evaluate these once, and so freeze their parameters.
    if isinstance(node, cp.perspective) and _parameters(node.f):
        return False
    if isinstance(node, SuppFuncAtom) and not node.variables() and _parameters(node):
        return False
    return node.is_dcp(dpp=True)
