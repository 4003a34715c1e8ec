"""A DPP model of CVXPY's as an SDP whose data are affine in its parameters. Importing this imports CVXPY."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax.typing import DTypeLike

from ..base.arrays import on_device
from ..base.errors import InputError
from ..base.linalg import Scalar, Vector, inner
from ..presolve.equilibration import Equilibration
from ..presolve.group_fit import GroupFit
from ..problem.operator import DenseOperator
from ..problem.origin import LinearMap
from ..problem.sdp import SDP, with_factor
from ..problem.wiring import Inlet, Wiring
from .conic import conic_data, from_conic, stated, translation, unsupported_cones, warn_of_undetermined
from .conic_cones import Cones
from .grouping import groups_of
from .stand_ins import StandIn, substituted
from .tensors import Tensors


class Parametrised(NamedTuple):
    """An SDP whose data are affine in a model's parameters."""

    template: SDP  # at generic values, which fix its sparsity and its dependent rows
    wiring: Wiring
    constants: tuple[np.ndarray, ...]  # the flat C, b and 𝒜's stored entries, with parameters of zero
    stand_ins: list[StandIn]
    offsets: list[np.ndarray]  # of the objective, for each parameter and then for the number one
    fit: GroupFit | None  # for the units of its squares, if it has any

    def at(self, values: Sequence[Any], only_variables: bool = False) -> tuple[SDP, Scalar]:
        """The problem at these values of the parameters, and the constant term of its objective."""
        sdp = self.template
        data = list(self.constants)
        flats = [
            stand_in.flat(value, sdp.dtype) for stand_in, value in zip(self.stand_ins, values, strict=True)
        ]
        for inlet, flat in zip(self.wiring.inlets, flats, strict=True):
            data = [part + way(flat) if way else part for part, way in zip(data, inlet, strict=True)]
        c, b, entries = (on_device(part, sdp.dtype) for part in data)
        if any(inlet.A for inlet in self.wiring.inlets):
            sdp = sdp.replace(A=sdp.A.with_stored(entries.reshape(sdp.A.stored.shape)))
        offset = sum(inner(*pair) for pair in zip(self.offsets, flats, strict=False) if pair[0].any())
        origin = dataclasses.replace(self.wiring, only_variables=only_variables)
        return dataclasses.replace(sdp, C=sdp.wrap(c), b=b, origin=origin), offset + self.offsets[-1][0]

    def traced_in(self, units: Equilibration, sdp: SDP) -> tuple[SDP, Equilibration]:
        """A traced problem from `at` in `units` but for their congruence, and the units that were applied.

        A traced congruence would need a dense factor of 𝒜𝒜*. So it is left to the solve, which needs none.
        """
        applied = units.split()[0]
        factors = (
            jnp.ones_like(sdp.c) / units.dual,
            units.rows / units.primal,
            _stored_factors(sdp.A, units.rows),
        )
        assert isinstance(sdp.origin, Wiring)
        origin = sdp.origin.rescaled(factors, units.diagonal)
        return dataclasses.replace(applied.apply(sdp, None), origin=origin), applied


def parametrise(
    problem: cp.Problem,
    parameters: Sequence[cp.Parameter],
    variables: Sequence[cp.Variable],
    dtype: DTypeLike | None,
) -> Parametrised:
    """The SDP of a DPP model as a function of `parameters`, with maps that read `variables` off it."""
    rng = np.random.default_rng(0)
    stand_ins = [StandIn.of(parameter, rng) for parameter in parameters]
    objective, constraints, variables = substituted(problem, stand_ins, variables)
    probes = [_probes(variable) for variable in variables]
    objective += sum(cp.sum(cp.multiply(*pair)) for parts in probes for pair in parts)
    data = conic_data(cp.Problem(cp.Minimize(objective), constraints))
    program = data["param_prob"]
    costs = sp.csr_array(program.q if hasattr(program, "q") else program.c)
    generic = _generic_values(program, costs.shape[1])
    if refusal := unsupported_cones(data):
        raise InputError(refusal)
    # The t of a square is never alone in a row as written. So a model that can be turned needs no rotation.
    turned = Tensors.of(data, Cones.as_written(data), costs[:-1]).turned()
    cones = Cones.as_written(data) if turned else Cones.with_rotated(data)
    conic = Tensors.of(data, cones, costs[:-1])
    template = with_factor(from_conic(data, cones, dtype))
    warn_of_undetermined(data, template, problem.variables())
    _check_reading(template, _data_tensors(template, conic), generic)
    if turned:
        template = with_factor(stated(turned.cones, *turned.at(generic), template.dtype, "standard"))
    tensors = [*_data_tensors(template, turned or conic), sp.csc_array(costs[[-1]])]
    *varying, constant = (
        [_columns(program, tensor, parts) for tensor in tensors]
        for parts in (*(stand_in.parts for stand_in in stand_ins), None)
    )
    inlets = tuple(
        Inlet(*(LinearMap.of(M, template.dtype) if M.nnz else None for M in Ms[:3])) for Ms in varying
    )
    in_costs = tensors[0] if turned else -tensors[1]
    outlets = tuple(_outlet(program, in_costs, parts, template.dtype) for parts in probes)
    nothing = LinearMap.of(sp.coo_array((0, 1)), template.dtype)
    return Parametrised(
        template,
        Wiring(nothing, nothing, (), inlets, outlets, reads_X=bool(turned)),
        tuple(M.toarray().ravel().astype(template.dtype) for M in constant[:3]),
        stand_ins,
        [Ms[3].toarray().ravel().astype(template.dtype) for Ms in (*varying, constant)],
        fit=GroupFit.of(template, groups_of(data, cones)) if cones.rotated else None,
    )


def _probes(variable: cp.Variable) -> list[tuple[cp.Parameter, cp.Expression]]:
    """Weights for a variable in the objective. Where CVXPY puts them in c, it has put the variable in x."""
    parts = (cp.real(variable), cp.imag(variable)) if variable.is_complex() else (variable,)
    return [(cp.Parameter(variable.shape, value=np.zeros(variable.shape)), part) for part in parts]


def _outlet(program: Any, costs: sp.csc_array, probes: list[tuple], dtype: np.dtype) -> LinearMap:
    """The map from a solution to the variable that has these `probes`."""
    maps = [
        unit * _columns(program, costs, [probe]).T for unit, (probe, _) in zip((1, 1j), probes, strict=False)
    ]
    return LinearMap.of(sum(maps[1:], maps[0]), dtype)


def _columns(program: Any, tensor: sp.csc_array, parameters: Sequence[cp.Parameter] | None) -> sp.csc_array:
    """The tensor's columns for these parameters, or for None its constant column.

    CVXPY drops a parameter that has no effect, so that one gets zeros.
    """
    if parameters is None:
        return tensor[:, [-1]]
    starts = [program.param_id_to_col.get(parameter.id) for parameter in parameters]
    size, height = parameters[0].size, tensor.shape[0]
    parts = [sp.csc_array((height, size)) if at is None else tensor[:, at : at + size] for at in starts]
    return sp.csc_array(sp.hstack(parts))


def _generic_values(program: Any, width: int) -> np.ndarray:
    """The vector θ of the parameters' present, generic values. Its last entry is one."""
    theta = np.ones(width)
    for parameter in program.parameters:
        at = program.param_id_to_col[parameter.id]
        theta[at : at + parameter.size] = np.ravel(parameter.value, order="F")
    return theta


def _data_tensors(template: SDP, conic: Tensors) -> list[sp.csc_array]:
    """The matrices that take the parameters to the flat C, to b and to the stored entries of 𝒜."""
    n, width = conic.costs.shape
    size = template.layout.size
    images, links = translation(conic.cones)
    spread = sp.coo_array(images[conic.row])
    column = conic.column[spread.row]
    parameter = conic.parameter[spread.row]
    values = conic.value[spread.row] * spread.data
    in_C = column == n
    C = sp.csc_array((values[in_C], (spread.col[in_C], parameter[in_C])), (size, width))
    b = sp.csc_array(sp.vstack([-conic.costs, sp.csc_array((links.shape[0], width))]))
    slots, shares = _slots(template, np.r_[column[~in_C], n + links.row], np.r_[spread.col[~in_C], links.col])
    columns = np.r_[parameter[~in_C], np.full(links.nnz, width - 1)]
    A = sp.csc_array(
        (shares * np.r_[-values[~in_C], links.data], (slots, columns)), (template.A.stored.size, width)
    )
    for tensor in (C, b, A):
        tensor.eliminate_zeros()
    return [C, b, A]


def _slots(sdp: SDP, rows: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where these entries of 𝒜 are stored, and with which share. A sparse 𝒜 keeps one triangle."""
    keys = rows.astype(np.int64) * sdp.layout.size + places
    A = sdp.A
    if isinstance(A, DenseOperator):
        return keys, np.ones(len(keys))
    rows, upper, lower = (np.asarray(index, np.int64) for index in jax.tree.leaves(A)[:3])
    stored = rows * sdp.layout.size + upper
    order = np.argsort(stored)
    slots = order[np.minimum(np.searchsorted(stored, keys, sorter=order), len(order) - 1)]
    return slots, (stored[slots] == keys) / (1 + (upper == lower)[slots])


def _stored_factors(A: Any, rows: Vector) -> Vector:
    """For each stored entry of 𝒜, the factor of its row."""
    return jnp.repeat(rows, A.matrix.shape[1]) if isinstance(A, DenseOperator) else rows[A.rows]


def _check_reading(sdp: SDP, tensors: list[sp.csc_array], theta: np.ndarray) -> None:
    """Check the tensors against CVXPY's own data at θ, since they are not its public interface."""
    for tensor, theirs in zip(tensors, map(np.ravel, (sdp.c, sdp.b, sdp.A.stored)), strict=True):
        if not np.allclose(tensor @ theta, theirs, rtol=1e-4, atol=1e-4 * np.abs(theirs).max(initial=0)):
            raise InputError(f"CVXPY {cp.__version__} states this model in a form that Layer cannot read")
