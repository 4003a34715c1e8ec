"""What a σ rule is told after each iteration."""

import math
from typing import Any, NamedTuple

import jax

from ..base.linalg import Count, Flag, Scalar

_OF_STEP = "dX", "dS", "dZ", "angle"


class _Fields(NamedTuple):
    k: Count
    sigma: Scalar
    r_p: Scalar
    r_d: Scalar
    gap_p: Scalar
    gap_d: Scalar
    jumped: Flag


@jax.tree_util.register_pytree_with_keys_class
class Feedback(_Fields):
    """What a rule is told after iteration `k`, which used `sigma`.

    It unpacks as the seven values from `k` to `jumped`. The measures of the step are attributes only.

    Attributes:
        r_p, r_d: the primal and the dual residual.
        gap_p: the share of r_g that is due to primal infeasibility: yᵀ(𝒜X − b), on r_g's scale.
        gap_d: the share that is due to dual infeasibility.
        jumped: whether an accelerator moved Z in this iteration, which leaves y behind for one step.
        dX, dS, dZ, angle: ‖ΔX‖, ‖ΔS‖, ‖ΔZ‖ and the angle to the step before, as a `History` has them.
    """

    dX: Scalar
    dS: Scalar
    dZ: Scalar
    angle: Scalar

    def __new__(cls, *values: Any, **named: Any) -> "Feedback":
        count = len(_Fields._fields)
        of_step = dict(zip(_OF_STEP, values[count:], strict=False))
        of_step = {name: named.pop(name, of_step.get(name, math.nan)) for name in _OF_STEP}
        feedback = super().__new__(cls, *values[:count], **named)
        vars(feedback).update(of_step)
        return feedback

    def _replace(self, **changes: Any) -> "Feedback":  # type: ignore[override]
        return Feedback(**(self._asdict() | vars(self) | changes))

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
        names = *self._fields, *_OF_STEP
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name, math.nan)) for name in names], None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: Any) -> "Feedback":
        return cls(*leaves)
