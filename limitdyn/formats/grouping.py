"""Which of CVXPY's variables each entry of y belongs to, and which of its constraints each row of S."""

import numpy as np

from ..presolve.group_fit import Groups
from .conic_cones import Cones
from .lifting import cut, lifted_layout

_ROLES = 2  # for the rows of one constraint: the corners that hold a rotated cone's α, and all the others


def groups_of(data: dict, cones: Cones) -> Groups:
    """The groups of the SDP that `from_conic` makes. The links of each lifted cone follow its constraint."""
    program = data["param_prob"]
    columns = np.arange(np.size(data["c"]))
    of_y = [np.searchsorted(sorted(program.var_id_to_col.values()), columns, side="right")]
    ends = np.cumsum([constraint.size for constraint in program.constraints])
    of_blocks: list[np.ndarray] = []
    heads: list[int] = []
    start = 0
    for number, cone in enumerate(cones.blocks):
        block, count = cut(cone)
        owners = np.searchsorted(ends, start + np.arange(block.size), side="right")
        start += cone.size
        if cone.kind == "psd":  # their sizes are counted in two ways, as CVXPY's versions go
            owners[:] = len(ends) + 1 + number
        elif cone.kind in ("soc", "rotated"):
            owners[:] = owners[0]
        labels = _ROLES * owners
        if cone.kind == "rotated":
            labels[0] += 1
            heads.extend(labels[:2])
        of_blocks.extend([labels] * count)
        of_y.append(np.full(count - 1, -1 - owners[0]))
    in_order = np.concatenate([of_blocks[index] for index in np.argsort(lifted_layout(cones.blocks).offsets)])
    labels, of_rows = np.unique(in_order, return_inverse=True)
    return Groups(np.unique(np.concatenate(of_y), return_inverse=True)[1], of_rows, np.isin(labels, heads))
