"""A model solved in other units than its own: into them, back out, and again in those of its solution."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ..admm.convergence import SLACK, LocalResidual
from ..admm.solution import Certificate, Solution
from ..base.arrays import epsilon, is_traced
from ..base.backend import to_numpy
from ..presolve.equilibration import Equilibration, equilibrate
from ..presolve.group_fit import GroupFit
from ..presolve.step import Rays
from ..problem.factorise import gram_of
from ..problem.sdp import SDP, on_host, with_factor

_MOST_RETRIES = 3  # each resolves up to eight more digits of a square, and a square spans sixteen either way
_WORTH_OCTAVES = 6  # by which units must move to be worth another run: about two digits
_DOUBTFUL_OCTAVES = 24  # a ray rules out points up to about 1/√eps, so it says little of larger units
_RAYS = "primal_infeasible", "dual_infeasible"
_STOPPED = "time_limit", "interrupted"


class Trial(NamedTuple):
    """A run in `units`, if any. Its `solution` is back in the model's own; `source` is the caller's."""

    units: Equilibration | None
    solution: Solution
    source: Any = None


def in_best_units(
    sdp: SDP,
    fit: Callable[[], GroupFit],
    first: Trial,
    run: Callable[[Equilibration], Trial],
    tol: Any,
    has_squares: bool,
) -> Trial:
    """`first`, or a further `run` in the units that it points to. The data must be concrete."""
    best = last = first
    for _ in range(_MOST_RETRIES):
        units = _next_units(sdp, fit, last, has_squares)
        if units is None:
            break
        last = run(units)
        status = last.solution.status.name
        if status in _STOPPED or (status == "converged" and _may_replace(sdp, best, last.solution, tol)):
            best = last
        elif status != "no_progress" or best.solution.status == "converged":
            break
    return best


def _next_units(
    sdp: SDP, fit: Callable[[], GroupFit], trial: Trial, has_squares: bool
) -> Equilibration | None:
    """Units in which a run may end better than this one did."""
    status = trial.solution.status.name
    if status in _RAYS and trial.units is None:
        units = fit().units(sdp)
        return units if np.log2(units.diagonal.max()) * 2 > _DOUBTFUL_OCTAVES else None
    if status != "no_progress" and not (status == "converged" and has_squares):
        return None
    old = trial.units or Equilibration.identity(to_numpy(sdp))
    new = fit().units(sdp, trial.solution.y)
    finer = np.log2(old.primal * old.dual) - np.log2(new.primal * new.dual)
    if status == "converged":  # the objective may have been too small for the tolerance to see
        return new if finer > _WORTH_OCTAVES else None
    moved = np.abs(np.log2(old.rows * old.dual) - np.log2(new.rows * new.dual)).max()
    return new if max(abs(finer), moved) > _WORTH_OCTAVES else None


def _may_replace(sdp: SDP, old: Trial, solution: Solution, tol: Any) -> bool:
    """Whether a point also holds in the old units. Beside a y that diverges, any error would look small."""
    if old.solution.status == "converged":
        return True
    point = sdp.layout.unwrap(solution.X), solution.y, sdp.layout.unwrap(solution.S)
    units = to_numpy(old.units or equilibrate(sdp))
    return bool(
        LocalResidual(on_host(sdp), units)(*to_numpy(point)) < SLACK * (tol or epsilon(sdp.dtype) ** 0.5)
    )


def unless_identity(units: Equilibration) -> Equilibration | None:
    """Concrete units, or None if they change nothing."""
    return None if all(np.all(factors == 1) for factors in jax.tree.leaves(units)) else units


def rescaled(sdp: SDP, units: Equilibration | None) -> SDP:
    """A concrete problem in fitted units, with its factor. None says that it is in them already."""
    if units is None:
        origin = sdp.origin and dataclasses.replace(sdp.origin, fitted=True)
        return dataclasses.replace(with_factor(sdp), origin=origin)
    origin = to_numpy(sdp.origin)
    if origin is not None and origin.shapes:  # a layer reads its variables in another way
        x = origin.x.times(units.entries * units.primal)
        origin = dataclasses.replace(origin, x=x, y=origin.y.times(units.rows * units.dual))
    scaled = units.apply(to_numpy(sdp), to_numpy(sdp.gram))
    origin = origin and dataclasses.replace(origin, fitted=True)
    return jax.device_put(dataclasses.replace(scaled, gram=gram_of(scaled.A, sdp.gram), origin=origin))


def start_in(units: Equilibration | None, sdp: SDP, init: Any) -> Any:
    """An `init` for `sdp` as one for the rescaled problem. A bare Z is scaled as its X would be."""
    if init is None or units is None:
        return init
    if not isinstance(init, Solution):
        Z = _placed(sdp.flatten(init, "init"), units)
        return sdp.wrap(Z / units.entries / units.primal)
    point = sdp.flatten(init.X, "init.X"), sdp.checked_multipliers(init.y), sdp.flatten(init.S, "init.S")
    X, y, S = units.point(*_placed(point, units))
    return dataclasses.replace(init, X=sdp.wrap(X), y=y, S=sdp.wrap(S))


def restored(units: Equilibration | None, solution: Solution) -> Solution:
    """A solution of the rescaled problem as one of the original. Its residuals stay those in `units`."""
    if units is None:
        return solution
    layout = units.layout
    found = _placed(solution, units)
    X, y, S = units.restore(layout.unwrap(found.X), found.y, layout.unwrap(found.S))
    rays = units.restore_ray(Rays(found.certificate.y, layout.unwrap(found.certificate.X)))
    changes = {
        "X": layout.wrap(X),
        "y": y,
        "S": layout.wrap(S),
        "Z": layout.wrap(X - found.sigma * S),
        "objective": found.objective * units.primal * units.dual,
        "certificate": Certificate(rays.y, layout.wrap(rays.X)),
    }
    return dataclasses.replace(solution, **jax.device_put(changes))


def _placed(arrays: Any, units: Equilibration) -> Any:
    """`arrays` in NumPy unless something is traced, since each eager operation of JAX's compiles."""
    return arrays if is_traced(arrays, units) else to_numpy(arrays)
