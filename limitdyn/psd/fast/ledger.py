"""When to track a subspace and when to rest. Costs are counted in products of two n×n matrices."""

import equinox as eqx
import jax.numpy as jnp

from ...base.linalg import Count, Flag, Scalar

EIGH_COST = 7.5  # the low end of what CPUs show
_COLD_PAUSE, _PAUSE_PER_LOSS, _LONGEST_PAUSE = 12, 12, 96


class Ledger(eqx.Module):
    """What tracking has cost since the last decomposition."""

    age: Count
    spent: Scalar
    recent: Scalar
    pause: Count  # length of the latest rest from tracking
    wait: Count  # calls left of that rest

    @classmethod
    def empty(cls, dtype: jnp.dtype, cold: Flag | bool) -> "Ledger":
        """A `cold` sequence changes too fast at first, so it begins with a rest."""
        zero = jnp.zeros((), dtype)
        return cls(jnp.int32(0), zero, zero, jnp.int32(0), jnp.where(cold, _COLD_PAUSE, 1).astype(jnp.int32))

    @property
    def worth_tracking(self) -> Flag:
        """An ageing preconditioner needs ever more passes. It is worn out once they cost above average."""
        return (self.wait == 0) & (self.recent * self.age <= self.spent)

    def charged(self, cost: Scalar) -> "Ledger":
        return Ledger(self.age + 1, self.spent + cost, 0.9 * self.recent + 0.1 * cost, self.pause, self.wait)

    def reopened(self) -> "Ledger":
        """A new account. A spell that did not pay earns a rest, longer for a large loss or a repeated one."""
        resting, loss = self.wait > 0, self.spent - EIGH_COST * self.age
        longer = jnp.maximum(2 * self.pause, jnp.ceil(_PAUSE_PER_LOSS * loss).astype(jnp.int32))
        pause = jnp.where(resting, self.pause, jnp.where(loss < 0, 0, jnp.minimum(longer, _LONGEST_PAUSE)))
        zero = jnp.zeros_like(self.spent)
        return Ledger(jnp.int32(0), zero + EIGH_COST, zero, pause, jnp.where(resting, self.wait - 1, pause))
