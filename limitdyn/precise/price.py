"""What a path in more digits would take. This module does not import python-flint."""

import numpy as np

from ..presolve.pattern import Pattern
from ..problem.sdp import SDP

# Seconds on one core of a present-day machine, at 384 bits. Decisions rest on these, and not on a clock.
_PRODUCT_SECONDS = 3e-8  # a multiplication and an addition inside python-flint
_SOLVE_SECONDS = 1.1e-7  # the same in its LU factor
_ENTRY_SECONDS = 1.5e-6  # an entry that passes through Python
_ROW_SECONDS = 2e-4  # the calls to NumPy for each row of a block
_LONGEST_CALL = 4.0  # for one solve, during which Ctrl-C has to wait


def step_seconds(sdp: SDP) -> float:
    """The time of one step for a problem on the host. It is infinite if a step could not be interrupted."""
    layout = sdp.layout
    entries = Pattern.of(sdp)
    order = sdp.m + layout.free
    solve = _SOLVE_SECONDS * order**3 / 3
    if solve > _LONGEST_CALL:
        return np.inf
    sizes = np.bincount(layout.heads, minlength=layout.order).astype(float)
    # For each block, the constraints that touch it; the scalars count as one block.
    heads = np.where(sizes[layout.heads[entries.row]] > 1, layout.heads[entries.row], layout.order)
    touching = np.bincount(
        np.unique(heads * sdp.m + entries.constraint) // max(sdp.m, 1), None, layout.order + 1
    )
    supports = np.bincount(heads, None, layout.order + 1) / np.maximum(touching, 1)
    n = sizes[sizes > 1]
    k = touching[:-1][sizes > 1]
    support = np.minimum(2 * supports[:-1][sizes > 1], n)
    scalars = np.sum(sizes == 1)
    products = np.sum(k * (2 * support * n**2 + k * n**2 / 2) + 40 * n**3) + touching[-1] ** 2 * scalars
    passed = np.sum(k * n**2 + k**2 + 40 * n**2 + n**3) + order**2 + (touching[-1] + 40) * scalars
    passed += 12 * len(entries.value)
    return float(2 * solve + _PRODUCT_SECONDS * products + _ENTRY_SECONDS * passed + _ROW_SECONDS * n.sum())
