"""Which forms of the system a problem gets, and what they would take."""

import dataclasses
import functools
import math
import time
from contextlib import AbstractContextManager

import numpy as np

from ..problem.operator import DenseOperator, HostOperator, SparseOperator
from ..psd.threads import lapack_threads
from .forms.cholesky import CholeskyForm
from .forms.dense import DenseForm
from .forms.null_space import NullSpaceForm
from .forms.qr import QRForm
from .memory import check_fits, usable_bytes
from .system import CALL, Constraints, Form

STEPS = 20  # of a typical path
_QR_ALWAYS, _QR_BESIDE_SPARSE, _QR_AT_MOST = 2e7, 2e10, 2e11  # flops in a step
_QR_IN_STEPS = 200  # of a sparse form, which a QR step may also cost: the last digits are worth ten paths
_WORTH_ELIMINATING = 5e8  # flops in a step
_EIGH, _POOL = 16, 4e5  # of n³, and the overhead of each stack
_NUMBER = 300  # for each unknown and each sparse entry of 𝒜; a dense one costs a tenth
_STEP = 5  # ADMM iterations, for all of a step but its factor
_HKM_FROM = 200  # the order from which products outweigh the extra calls of a step in the HKM direction
_HKM_SAVES = 50  # of n³
_CALLS, _CALLS_FOR_GROUP = 300, 150  # to NumPy in a step
_REUSED = 30 * 2**20  # bytes
_MATRICES = 50  # that a step holds


@dataclasses.dataclass(frozen=True)
class Plan:
    """A path takes Cholesky factors while they are accurate enough, and then QR. Either may be missing."""

    cholesky: Form | None
    qr: Form | None
    flops: float  # of a step
    price: float  # its arithmetic, in ADMM iterations
    bytes: float
    largest: int  # order of a block
    unscaled: CholeskyForm | None = None  # `cholesky`, if the path begins with steps in the HKM direction

    @property
    def first(self) -> Form:
        form = self.cholesky or self.qr
        assert form is not None
        return form

    @property
    def seconds(self) -> float:
        """The time of a typical path on this machine. Only a time limit may depend on it."""
        return STEPS * self.flops / _flops_in_a_second()

    def threads(self) -> AbstractContextManager:
        # glibc keeps freed memory for reuse up to the size of the largest block that it has freed.
        # Without that, each temporary array of a step is paged in anew.
        np.empty(_REUSED, np.uint8)
        return lapack_threads(self.largest, self.first.front)


def plan_path(constraints: Constraints, qr_at_most: float = math.inf) -> Plan:
    """The plan for a central path. It raises `TooLarge` if no form fits."""
    qr = QRForm(constraints)
    if qr.flops <= _QR_ALWAYS:
        return _plan(constraints, None, qr)
    cholesky = _cholesky(constraints, weighted=False)
    alone = _plan(constraints, cholesky, None)
    beside = math.inf if cholesky.name == "dense" else max(_QR_BESIDE_SPARSE, _QR_IN_STEPS * alone.flops)
    fits = qr.bytes <= usable_bytes(isinstance(constraints.A, HostOperator))
    affordable = qr.flops <= min(qr_at_most, _QR_AT_MOST, beside) and fits
    if not affordable:
        return alone
    cholesky.spend_at_most(qr.flops / 2)
    return _plan(constraints, cholesky, qr)


def plan_resolvent(constraints: Constraints) -> Plan:
    """The plan for solves with ADMM's Jacobian. It raises `TooLarge` if no form fits."""
    return _plan(constraints, _cholesky(constraints, weighted=True), None, weighted=True)


def _cholesky(constraints: Constraints, weighted: bool) -> Form:
    if not isinstance(constraints.A, HostOperator):
        return DenseForm(constraints, weighted)
    m = float(constraints.kept.sum())
    unknowns = (constraints.layout.size + constraints.layout.order) / 2
    if m**3 / 3 < _WORTH_ELIMINATING or unknowns > 2 * m:
        return CholeskyForm(constraints, weighted)
    null_space = NullSpaceForm(constraints, weighted)
    return min(CholeskyForm(constraints, weighted, null_space.flops), null_space, key=lambda form: form.flops)


def _plan(constraints: Constraints, cholesky: Form | None, qr: Form | None, weighted: bool = False) -> Plan:
    forms = [form for form in (cholesky, qr) if form]
    layout = constraints.layout
    m = len(constraints.kept)
    needed = max(form.bytes for form in forms) + 8 * _MATRICES * layout.size
    check_fits(needed, m, isinstance(constraints.A, HostOperator))
    iteration = _arithmetic(layout.work, layout.size + _entries(constraints)) + _POOL * len(layout.pools)
    calls = isinstance(constraints.A, HostOperator) * (_CALLS + _CALLS_FOR_GROUP * len(layout.groups))
    flops = forms[0].flops + _STEP * iteration
    unscaled = None
    if isinstance(cholesky, CholeskyForm) and not weighted and (saved := _saved_by_hkm(cholesky)) > 0:
        unscaled = cholesky
        flops -= saved
    return Plan(
        cholesky,
        qr,
        flops + calls * CALL,
        flops / iteration,
        needed,
        layout.largest,
        unscaled,
    )


def _saved_by_hkm(form: CholeskyForm) -> float:
    """The flops by which a step in the HKM direction is cheaper. Forming M takes up to twice as long."""
    layout = form.constraints.layout
    large = sum(group.number * group.n**3 for group in layout.groups if group.n >= _HKM_FROM)
    is_double = form.constraints.A.to_scipy().dtype == np.float64
    return is_double * _HKM_SAVES * large - form.forming / 2


def block_flops(n: float, entries: float) -> float:
    """A step's work on one block of order n in which 𝒜 has so many entries, apart from the system."""
    return _STEP * _arithmetic(n**3, n**2 + entries)


def _arithmetic(cubes: float, numbers: float) -> float:
    """The flops of an ADMM iteration, given Σn³ and the count of unknowns and entries of 𝒜."""
    return _EIGH * cubes + _NUMBER * numbers


@functools.cache
def _flops_in_a_second() -> float:
    """What one thread reaches in a product, which is about what all reach in a path."""
    A = np.ones((300, 300))
    times = []
    with lapack_threads(0):
        for _ in range(5):
            times.append(-time.perf_counter())
            np.matmul(A, A)
            times[-1] += time.perf_counter()
    return 2 * 300**3 / min(times)


def _entries(constraints: Constraints) -> float:
    A = constraints.A
    if isinstance(A, DenseOperator):
        return A.matrix.size / 10
    if isinstance(A, SparseOperator):
        return A.values.size
    return min(A.to_scipy().nnz / 2, math.prod(A.to_scipy().shape) / 10)
