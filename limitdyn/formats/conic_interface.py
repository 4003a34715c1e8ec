"""The solver interface that tells CVXPY which conic form we take. Importing this imports CVXPY."""

from typing import Any

from cvxpy import PowCone3D, PowConeND, SolverError
from cvxpy.reductions.solvers.conic_solvers.scs_conif import SCS
from cvxpy.reductions.solvers.defines import SOLVER_MAP_CONIC

from ..base.errors import InputError
from .conic import refusal_of

# A CVXPY that asks `can_solve` also advises its users to take power cones if we list them.
_UNLISTED = [PowCone3D] if hasattr(SCS, "can_solve") else []


class Refused(InputError, SolverError):
    """Bad input, which CVXPY's users catch as a SolverError."""


class Interface(SCS):
    """A solver that takes SCS's conic form, which CVXPY keeps right across its versions. SCS is not run.

    Cones that we lack are let through to where they can be refused by name.
    """

    REQUIRES_CONSTR = False
    SUPPORTED_CONSTRAINTS = [cone for cone in SCS.SUPPORTED_CONSTRAINTS if cone not in _UNLISTED]

    def name(self) -> str:
        return "LIMITDYN"

    def supports_quad_obj(self) -> bool:
        return False

    def can_solve(self, problem_form: Any) -> bool:
        if problem_form.cones() & {PowCone3D, PowConeND}:
            raise Refused(refusal_of("power cones"))
        return super().can_solve(problem_form)

    def solve_via_data(self, *arguments: Any, **keywords: Any) -> dict:
        raise Refused("limitdyn is not chosen by name; pass solver=limitdyn.cvxpy.Solver()")

    def cite(self, data: Any) -> str:
        return ""


# To put the function of a `perspective` in conic form, CVXPY looks its solver up again by name.
SOLVER_MAP_CONIC.setdefault(Interface().name(), Interface())
