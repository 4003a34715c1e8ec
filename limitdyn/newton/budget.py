"""What Newton's method would take on a given problem: which factors, how much memory, how long."""

import math
from contextlib import AbstractContextManager

import equinox as eqx

from ..problem.operator import SparseOperator
from ..problem.sdp import SDP
from ..psd.threads import lapack_threads
from .memory import cholesky_bytes, qr_bytes, shortage
from .plan import Plan, plan_for

# Costs are in the flops of a large matrix product.
_QR_ALWAYS, _QR_AT_MOST = 2e7, 2e11  # for one step
_EIGH, _GROUP = 16, 4e5  # of n³, and the overhead of each group of blocks
_NUMBER = 300  # for each unknown and each sparse entry of 𝒜; a dense one costs a tenth
_STEPS = 20  # of a typical path


class Budget(eqx.Module):
    plan: Plan
    price: float = eqx.field(static=True)  # in ADMM iterations
    bytes: int = eqx.field(static=True)
    by_cholesky: bool = eqx.field(static=True)
    by_qr: bool = eqx.field(static=True)


def budget_for(sdp: SDP, qr_at_most: float = math.inf) -> Budget | str:
    """The budget of a whole path, or why the system does not fit."""
    layout, m = sdp.layout, sdp.m
    if reason := shortage(cholesky_bytes(layout, m, sdp.dtype), m):
        return reason
    qr = 2 * m**2 * (layout.size + 2 * m) + 4 * m * layout.work
    by_qr = qr <= min(qr_at_most, _QR_AT_MOST) and not shortage(qr_bytes(layout, m, sdp.dtype), m)
    by_cholesky = qr > _QR_ALWAYS or not by_qr
    plan, assembly = plan_for(sdp.A, layout, m) if by_cholesky else (Plan(None), qr)
    needed = (qr_bytes if by_qr else cholesky_bytes)(layout, m, sdp.dtype)
    return Budget(plan, _STEPS * _step_price(sdp, assembly), needed, by_cholesky, by_qr)


def resolvent_budget(sdp: SDP) -> Budget | str:
    """The budget of one solve with ADMM's Jacobian, or why the system does not fit."""
    needed = cholesky_bytes(sdp.layout, sdp.m, sdp.dtype)
    if reason := shortage(needed, sdp.m):
        return reason
    plan, assembly = plan_for(sdp.A, sdp.layout, sdp.m, weighted=True)
    return Budget(plan, _step_price(sdp, assembly), needed, True, False)


def _step_price(sdp: SDP, assembly: float) -> float:
    layout, m = sdp.layout, sdp.m
    entries = sdp.A.values.size if isinstance(sdp.A, SparseOperator) else m * layout.size / 10
    iteration = _EIGH * layout.work + _NUMBER * (layout.size + entries) + _GROUP * len(layout.groups)
    return 5 + (assembly + m**3 / 3 + 400 * m**2) / iteration


def newton_threads(sdp: SDP) -> AbstractContextManager:
    """A Cholesky factor gains from LAPACK's threads as `eigh` does at a third of its order."""
    return lapack_threads(max(sdp.layout.largest, sdp.m // 3))
