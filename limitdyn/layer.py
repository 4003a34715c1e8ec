"""A CVXPY model as a pure function from its parameters to its variables."""

import inspect
import warnings
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Inexact

from .admm.solution import Solution
from .base.arrays import as_tolerance, check_positive, is_traced
from .base.backend import namespace, runs_on_host, to_numpy
from .base.derivatives import held, moving_like
from .base.errors import InputError, InputWarning
from .base.status import Status
from .base.text import shown, summary
from .formats.parametrised import parametrise
from .formats.stand_ins import parameters_of
from .presolve.equilibration import Equilibration
from .presolve.plan import sieves_for
from .problem.sdp import SDP, on_host
from .solving.options import CLOSE, default_tol, method_for
from .solving.solve import solve
from .solving.units import (
    Trial,
    in_best_units,
    judged_at,
    rescaled,
    restored,
    sharper,
    start_in,
    unless_identity,
)

Values = tuple[Inexact[Array, "..."], ...]

_OPTIONS = {*inspect.signature(solve).parameters, "dtype"} - {"sdp"}


class LayerResult(eqx.Module):
    """The `variables` at the end of a run, whatever its `status`, and the model's `objective` there.

    "primal_infeasible" says that the model is infeasible, and "dual_infeasible" that it is unbounded if it is
    feasible. The `solution` is that of the SDP, and can be the `init` of another call.
    """

    variables: Values
    objective: Float[Array, "*batch"]
    solution: Solution

    @property
    def status(self) -> Status:
        return self.solution.status

    def __repr__(self) -> str:
        facts = self.status.counted, f"objective {shown(self.objective, '.9g')}"
        return summary("LayerResult", np.shape(self.objective), *facts)


class Layer:
    """A DPP model with linear, second-order and semidefinite constraints, for `jit`, `vmap` and `grad`.

    `layer(*values)` takes a value for each of `parameters`, and returns one for each of `variables`. Keywords
    are those of `limitdyn.solve`, and `dtype`. The method is "auto", or "admm" if one of them concerns only
    ADMM. A layer holds nothing to train, so it can be a field of an equinox module.
    """

    def __init__(
        self,
        problem: cp.Problem,
        parameters: Sequence[cp.Parameter],
        variables: Sequence[cp.Variable],
        **options: Any,
    ):
        if not isinstance(problem, cp.Problem):
            raise InputError(f"expected a CVXPY Problem, not {type(problem).__name__}")
        known = parameters_of(problem)
        self.parameters = _listed(parameters, known, cp.Parameter)
        self.variables = _listed(variables, problem.variables(), cp.Variable)
        for missing in set(known) - set(self.parameters):
            raise InputError(f"the model's parameter {missing.name()} is not among `parameters`")
        self._model = parametrise(problem, self.parameters, self.variables, options.pop("dtype", None))
        self._sign = -1 if isinstance(problem.objective, cp.Maximize) else 1
        self.options = _checked(options)

    def __call__(self, *values: Any) -> Values:
        """The model's variables at these values of its parameters.

        Where there is no solution they are NaN. A run that `max_iters` cuts short keeps them.
        """
        result = self._result(values, self.options, only_variables=True)
        solution = result.solution
        xp = namespace(result.objective)
        solved = solution.status == "converged"
        solved |= (solution.status == "no_progress") & _is_close(solution, self.options)
        if not is_traced(solution) and solution.status == "solved_on_face":
            solved = self._is_sieved(values)
        unrolled = _unrolls(self.options)
        if not (is_traced(solved) or solved or unrolled):
            warnings.warn(f"the layer has no solution. {solution.status.message}", InputWarning, stacklevel=2)
        if unrolled or "max_iters" in self.options:
            solved |= solution.status == "max_iters"
        if not is_traced(solved) and solved:
            return result.variables
        return tuple(moving_like(xp.where(solved, value, np.nan), value) for value in result.variables)

    def solve(self, *values: Any, **options: Any) -> LayerResult:
        """The variables with their status and objective.

        Keywords, such as `init`, replace the layer's own.
        """
        return self._result(values, self.options | _checked(options), only_variables=False)

    def _result(self, values: Sequence[Any], options: dict[str, Any], only_variables: bool) -> LayerResult:
        """The result of one run at these values of the parameters.

        With `only_variables`, its status is never `no_derivative`, which takes a backward pass to find.
        """
        if len(values) != len(self.parameters):
            names = ", ".join(parameter.name() for parameter in self.parameters)
            raise InputError(
                f"the layer takes a value for each of its parameters ({names}), and got {len(values)}"
            )
        sdp, offset = self._model.at(values, only_variables)
        solution = self._solved(
            sdp, {"method": "admm" if _unrolls(options) else method_for(options), **options}
        )
        read = sdp.layout.unwrap(solution.X) if self._model.wiring.reads_X else solution.y, solution.objective
        side, objective = to_numpy(read) if runs_on_host(read) else read
        pairs = zip(self._model.wiring.outlets, self.variables, strict=True)
        variables = tuple(_shaped(outlet(side), variable) for outlet, variable in pairs)
        return LayerResult(
            jax.device_put(variables), jax.device_put(self._sign * (objective + offset)), solution
        )

    def _is_sieved(self, values: Sequence[Any]) -> bool:
        """Whether the side that holds the model's variables is the one that presolve solves on its face."""
        sdp = on_host(self._model.at(values)[0])
        return sieves_for(sdp)[0].find(sdp) is not None

    def _solved(self, sdp: SDP, options: dict[str, Any]) -> Solution:
        """The solution, found in the units of the model's squares."""
        fit = self._model.fit
        # A fixed number of iterations claims nothing, and must not jump as the units do.
        if fit is None or _never_stops(options):
            return solve(sdp, **options)
        tol = options.get("tol")
        tol = default_tol(sdp.dtype) if tol is None else as_tolerance(tol, "tol", sdp.dtype)
        units, faintness = fit(held(sdp))
        if is_traced(sdp.A, sdp.b, sdp.C):
            # There is no second run under a trace, so the first aims as high as that would.
            aim = tol if options["method"] == "admm" else sharper(tol, faintness, sdp)
            return judged_at(tol, _solved_in(*self._model.traced_in(units, sdp), options | {"tol": aim}))

        def tried(units: Equilibration | None, **changes: Any) -> Trial:
            return Trial(units, _solved_in(rescaled(sdp, units), units, options | changes))

        first = tried(unless_identity(units))
        if is_traced(first.solution):
            return first.solution
        return in_best_units(sdp, fit, first, tried, float(tol), has_squares=True).solution

    def __repr__(self) -> str:
        sides = (", ".join(leaf.name() for leaf in side) for side in (self.parameters, self.variables))
        return "Layer(({}) → ({}))".format(*sides)


def _solved_in(sdp: SDP, units: Equilibration | None, options: dict[str, Any]) -> Solution:
    """The solution of the problem that `units` made this one of. `options` speak of that problem too."""
    options = options | {"init": start_in(units, sdp, options.get("init"))}
    if units is not None and (smoothing := options.get("smoothing")) is not None:
        check_positive(smoothing, "smoothing")
        options["smoothing"] = smoothing / (units.primal * units.dual)
    return restored(units, solve(sdp, **options))


def _is_close(solution: Solution, options: dict[str, Any]) -> Any:
    """Whether a run that rounding has stopped still gives the answer. Large units can hold r_max up."""
    tol = options.get("tol")
    near = (solution.r_max < CLOSE) & (solution.r_local < 1)
    return near | (solution.r_local < (default_tol(solution.r_local.dtype) if tol is None else tol))


def _unrolls(options: dict[str, Any]) -> bool:
    return options.get("adjoint") == "unrolled" or _never_stops(options)


def _never_stops(options: dict[str, Any]) -> bool:
    tol = options.get("tol")
    return not is_traced(tol) and tol == 0


def _shaped(flat: Any, variable: cp.Variable) -> Any:
    """A variable's value from its entries by columns.

    A Hermitian matrix of order one is complex too, though nothing imaginary enters it.
    """
    value = flat.reshape(variable.shape[::-1]).T
    return value + 0j if variable.is_complex() else value


def _listed(given: Any, known: list, kind: type) -> tuple:
    """`given` as a tuple, once it is checked to list distinct leaves of this `kind` among the `known`."""
    noun = kind.__name__.lower()
    if not isinstance(given, Sequence) or not all(isinstance(leaf, kind) for leaf in given):
        raise InputError(f"{noun}s must be a list of CVXPY {kind.__name__}s")
    for place, leaf in enumerate(given):
        if not any(leaf is other for other in known):
            raise InputError(f"the {noun} {leaf.name()} is not in the model")
        if any(leaf is other for other in given[:place]):
            raise InputError(f"the {noun} {leaf.name()} is listed twice")
    return tuple(given)


def _checked(options: dict[str, Any]) -> dict[str, Any]:
    for name in sorted(options.keys() - _OPTIONS):
        raise InputError(f"a layer has no option {name!r}; the options are {', '.join(sorted(_OPTIONS))}")
    return options
