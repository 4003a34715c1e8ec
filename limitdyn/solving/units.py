"""A model solved in other units than its own: into them, back out, and again in those of its solution."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ..admm.convergence import SLACK, LocalResidual, shortfall
from ..admm.solution import Certificate, Solution
from ..base.arrays import epsilon, is_traced
from ..base.backend import namespace, to_numpy
from ..base.derivatives import held
from ..base.linalg import Scalar
from ..base.status import CODES, Status
from ..presolve.equilibration import Equilibration, equilibrate
from ..presolve.group_fit import Fitted
from ..presolve.step import Rays
from ..problem.factorise import gram_of
from ..problem.sdp import SDP, on_host, with_factor
from .options import default_tol

Fit = Callable[[SDP, Any], Fitted]  # of a problem, and of its y or None

_MOST_RETRIES = 3  # each resolves up to eight more digits of a square, and a square spans sixteen either way
_WORTH_OCTAVES = 6  # by which units must move to be worth another run: about two digits
_DOUBTFUL_OCTAVES = 24  # a ray rules out points up to about 1/√eps, so it says little of larger units
_FAINT = 2.0**-10  # the least share of the objective at which x still has four digits at the usual tolerance
_ROUNDING = 256  # times eps: about the smallest residual that Newton's path reaches
_RAYS = "primal_infeasible", "dual_infeasible"
_STOPPED = "time_limit", "interrupted"


class Trial(NamedTuple):
    """A run in `units`, if any. Its `solution` is back in the model's own; `source` is the caller's."""

    units: Equilibration | None
    solution: Solution
    source: Any = None


def in_best_units(
    sdp: SDP, fit: Fit, first: Trial, run: Callable[..., Trial], tol: Any, has_squares: bool
) -> Trial:
    """`first`, or a further `run(units, **options)` that it points to. The data must be concrete."""
    tol = default_tol(sdp.dtype) if tol is None else tol
    best = last = first
    units: Equilibration | None
    for _ in range(_MOST_RETRIES):
        if has_squares and last.solution.status == "converged":
            units, faintness = fit(sdp, last.solution.y)
            # The objective may have been too small for the tolerance to see.
            if _octaves_finer(units, last.units) <= _WORTH_OCTAVES:
                return _sharpened(best, run, tol, sharper(tol, faintness, sdp))
        elif (units := _after_failure(sdp, fit, last)) is None:
            break
        last = run(units)
        status = last.solution.status.name
        if status in _STOPPED or (status == "converged" and _may_replace(sdp, best, last.solution, tol)):
            best = last
        elif status != "no_progress" or best.solution.status == "converged":
            break
    return best


def sharper(tol: Any, faintness: Scalar, sdp: SDP) -> Scalar:
    """The tolerance that resolves an x which moves the objective only by the share `faintness`."""
    xp = namespace(faintness, tol)
    return xp.minimum(tol, xp.maximum(tol * faintness / _FAINT, _ROUNDING * epsilon(sdp.dtype)))


def judged_at(tol: Any, solution: Solution) -> Solution:
    """A solution that aimed at a sharper tolerance, as `converged` if it meets this one."""
    xp = namespace(solution.r_max)
    unfinished = (solution.status == "no_progress") | (solution.status == "max_iters")
    met = unfinished & (shortfall(*held((solution.r_max, solution.r_local))) < tol)
    return dataclasses.replace(
        solution, status=Status(xp.where(met, CODES["converged"], solution.status.code))
    )


def _sharpened(trial: Trial, run: Callable[..., Trial], tol: Any, sharp: Any) -> Trial:
    """A converged trial, with the solution at a sharper tolerance if Newton's path can reach one."""
    if sharp >= tol or not trial.solution.newton_steps:
        return trial
    new = to_numpy(run(trial.units, tol=sharp, method="newton", accelerate=False, splitting=None).solution)
    old = to_numpy(trial.solution)
    new = judged_at(tol, new)
    better = new.status == "converged" and shortfall(new.r_max, new.r_local) < shortfall(
        old.r_max, old.r_local
    )
    return trial._replace(solution=jax.device_put(new)) if better else trial


def _after_failure(sdp: SDP, fit: Fit, trial: Trial) -> Equilibration | None:
    """Units in which a run may succeed where this one made no progress, or found a doubtful ray."""
    status = trial.solution.status.name
    if status in _RAYS and trial.units is None:
        units = fit(sdp, None).units
        return units if 2 * np.log2(units.diagonal.max()) > _DOUBTFUL_OCTAVES else None
    if status != "no_progress":
        return None
    old = trial.units or Equilibration.identity(to_numpy(sdp))
    new = fit(sdp, trial.solution.y).units
    moved = np.abs(np.log2(old.rows * old.dual) - np.log2(new.rows * new.dual)).max()
    return new if max(abs(_octaves_finer(new, old)), moved) > _WORTH_OCTAVES else None


def _octaves_finer(new: Equilibration, old: Equilibration | None) -> float:
    """By how much the unit of the objective has fallen."""
    return np.log2(old.primal * old.dual if old else 1) - np.log2(new.primal * new.dual)


def _may_replace(sdp: SDP, old: Trial, solution: Solution, tol: Any) -> bool:
    """Whether a point also holds in the old units. Beside a y that diverges, any error would look small."""
    if old.solution.status == "converged":
        return True
    point = sdp.layout.unwrap(solution.X), solution.y, sdp.layout.unwrap(solution.S)
    units = to_numpy(old.units or equilibrate(sdp))
    return bool(LocalResidual(on_host(sdp), units)(*to_numpy(point)) < SLACK * tol)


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
