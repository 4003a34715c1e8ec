"""An estimate of a forecast's error, and how far it stays small.

An implicit step of h iterations misses ADMM's steps by a defect e. That puts h·e into Z, and so h·δ′e into
all later steps, until ADMM would have damped it. A mode that turns is damped far more slowly than it
changes, so its errors add up; and it stays on the books even if a long step has wiped it out.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ..base.backend import namespace
from ..base.linalg import Count, Flag, Scalar, Vector, inner, norm, ratio
from .flow import Flow, Reading, Sizes

_RATES = 2.0 ** -np.arange(56)  # of decay, for each iteration
_PASSING = 0.05  # of k: a spike that comes a little late is wrong for no longer than this


class Defect(NamedTuple):
    """What an implicit step got wrong. All is zero for plain iterations."""

    now: Scalar  # relative, in ‖ΔZ‖ or r_max at its end
    shift: Scalar  # ‖h·e‖
    lag: Scalar  # the part of h·e along the step, in iterations
    echo: Sizes  # of h·δ′e
    decay: Scalar  # the rate at which ADMM damps e
    turning: Scalar  # ‖δ′e‖/‖e‖

    @classmethod
    def of(
        cls, flow: Flow, at: Reading, defect: Vector, slow: Vector, slope: Scalar, length: Scalar
    ) -> "Defect":
        """The effects of the `defect` e. `slow` is λ(λ − δ′)⁻¹e for λ = `slope`, so δ′ of it is free."""
        change = slope * (slow - defect)
        decay = -ratio(inner(slow, change) + inner(change, change) / 2, inner(slow, slow))
        return cls(
            now=flow.relative(defect, at),
            shift=length * norm(slow),
            lag=length * ratio(inner(slow, at.step), inner(at.step, at.step)),
            echo=length * flow.sizes(change, at),
            decay=namespace(decay).maximum(decay, 0),
            turning=ratio(norm(change), norm(slow)),
        )

    def build_up(self, k: Scalar) -> Scalar:
        """The factor by which errors like this one add up over their lifetime, or that of the forecast."""
        xp = namespace(k)
        return xp.maximum(self.turning / xp.maximum(self.decay, 1 / k), 1)


class Trust(NamedTuple):
    """The estimate of a forecast's error, with the defects that still add to it."""

    echoes: Float[Array, "rates 2"]  # by their rate of decay, rounded down
    shift: Scalar
    lag: Scalar
    error: Scalar
    until: Count  # the last iteration at which the error was small, unless trust is `lost`
    lost: Flag

    @classmethod
    def start(cls, zero: Scalar) -> "Trust":
        xp = namespace(zero)
        dtype = zero.dtype
        return cls(xp.zeros((len(_RATES), 2), dtype), zero, zero, zero, xp.zeros((), int), xp.array(False))

    def after(
        self,
        defect: Defect,
        old: Reading,
        new: Reading,
        k: Count,
        length: Scalar,
        distance: Scalar,
        rtol: Scalar,
    ) -> "Trust":
        """The estimate at iteration k, `distance` from the start, after a stride of this `length`."""
        xp = namespace(length)
        rates = _RATES.astype(length.dtype)
        slot = xp.minimum(xp.sum(rates > defect.decay), len(rates) - 1)
        echoes = (
            self.echoes * xp.exp(-rates * length)[:, None]
            + (xp.arange(len(rates)) == slot)[:, None] * defect.echo
        )
        shift = self.shift + defect.shift
        lag = self.lag + defect.lag
        in_step = defect.now + xp.max(ratio(echoes.sum(axis=0), new.sizes)) + ratio(new.noise, new.dZ)
        lasting = xp.maximum(in_step, ratio(shift, distance))
        pace = xp.max(ratio(xp.abs(new.sizes - old.sizes), xp.minimum(new.sizes, old.sizes))) / length
        error = xp.maximum(lasting, xp.abs(lag) * pace)
        lost = self.lost | ~(lasting <= rtol) | ((error > rtol) & (k - self.until > _PASSING * k))
        return Trust(echoes, shift, lag, error, xp.where(lost | (error > rtol), self.until, k), lost)
