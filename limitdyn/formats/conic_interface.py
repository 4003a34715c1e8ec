"""What CVXPY is told that we take. Importing this imports CVXPY."""

from typing import Any

from cvxpy.reductions.solvers.conic_solvers.scs_conif import SCS


class Interface(SCS):
    """SCS's conic form, which CVXPY keeps right across its own versions. SCS itself is not run.

    All its cones are let through, so that one which we lack can be refused by name.
    """

    REQUIRES_CONSTR = False

    def name(self) -> str:
        return "LIMITDYN"

    def supports_quad_obj(self) -> bool:
        return False

    def cite(self, data: Any) -> str:
        return ""
