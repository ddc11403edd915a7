"""An augmented Lagrangian whose multipliers and penalties follow the measurements' own spread.

The function and the multipliers' step are those of Rockafellar, "The multiplier method of Hestenes
and Powell applied to convex programming". As in Atamna, Auger and Hansen, "Augmented Lagrangian
constraint handling for CMA-ES", they move a little in every iteration, and the penalty is kept in
proportion to the changes of the Lagrangian. So no unit of the loss or of a constraint matters.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jspsa.estimators.hessian import product
from jspsa.methods.noise import median

# A constraint broken by its own spread costs about this many spreads of the Lagrangian.
_STIFFNESS = 2.0
# Beyond this many sizes the penalty is linear, so that one wild value throws no step.
_STEEPEST = 3
# The weight of an iteration in the running spreads.
_RATE = 0.15
# The multipliers' steps over a run add up to this many full ones, and none is above the second.
_FULL_STEPS, _LONGEST_STEP = 15, 0.1
# A multiplier's term varies at most this many times as much as the loss.
_MOST_WEIGHT = 10
# A constraint that the probes do not change counts as changing by this share of its level.
_LEAST_SPREAD = 1e-3


def follow(old: jax.Array, new: jax.Array) -> jax.Array:
    """A running size that one wild value hardly moves. Zero stands for one that is not known."""
    moved = old + _RATE * (jnp.minimum(new, 8 * old) - old)
    return jnp.where(new > 0, jnp.where(old > 0, moved, new), old)


def spread(values: jax.Array) -> jax.Array:
    """The typical distance of the finite ``values`` from their median."""
    finite = jnp.isfinite(values)
    apart = jnp.abs(values - median(values, finite))
    return median(apart, finite & (apart > 0))


class Lagrangian(NamedTuple):
    """The multipliers, and the running sizes that set the penalties."""

    multipliers: jax.Array
    #: Over an iteration's points: how far the loss, the Lagrangian and each constraint vary.
    loss_spread: jax.Array
    own_spread: jax.Array
    spreads: jax.Array
    #: How far each constraint lies from zero.
    sizes: jax.Array

    @classmethod
    def first(cls, multipliers: jax.Array) -> "Lagrangian":
        zeros = jnp.zeros_like(multipliers)
        return cls(multipliers, zeros[0], zeros[0], zeros, zeros)

    def merits(
        self, losses: jax.Array, excesses: jax.Array, steps: int | None
    ) -> tuple["Lagrangian", jax.Array]:
        """Its value at each point, and what it is after this one of ``steps`` iterations.

        With ``steps=None`` the multipliers stay as they are.
        """
        finite = (jnp.isfinite(losses) & jnp.isfinite(excesses).all(axis=1))[:, None]
        count = jnp.maximum(finite.sum(dtype=losses.dtype), 1)
        levels = jnp.where(finite, excesses, 0).sum(axis=0) / count
        apart = jnp.abs(jnp.where(finite, excesses - levels, 0)).sum(axis=0) / count
        # Equal values differ from their mean by rounding, which is no spread.
        highest = jnp.where(finite, excesses, -jnp.inf).max(axis=0)
        apart = jnp.where((finite & (excesses < highest)).any(axis=0), apart, 0)
        new = Lagrangian(
            self.multipliers,
            follow(self.loss_spread, spread(losses)),
            follow(self.own_spread, spread(losses + product(excesses, self.multipliers))),
            follow(self.spreads, apart),
            follow(self.sizes, apart + jnp.abs(levels)),
        )
        sizes = jnp.where(new.sizes > 0, new.sizes, 1)
        spreads = jnp.maximum(new.spreads, _LEAST_SPREAD * sizes)
        # The penalty's slope where a constraint is one size past its limit.
        slopes = _STIFFNESS * jnp.where(new.own_spread > 0, new.own_spread, 1) / spreads
        counted = jnp.maximum(excesses / sizes, -self.multipliers / slopes)
        near = jnp.minimum(counted, _STEEPEST)
        terms = sizes * (self.multipliers * counted + slopes * near * (counted - near / 2))
        merits = jnp.where(finite[:, 0], losses + terms.sum(axis=1), jnp.nan)
        if steps is None:
            return new, merits
        share = jnp.minimum(_FULL_STEPS / steps, _LONGEST_STEP).astype(losses.dtype)
        moved = self.multipliers + share * slopes * jnp.clip(levels / sizes, -_STEEPEST, _STEEPEST)
        most = _MOST_WEIGHT * jnp.where(new.loss_spread > 0, new.loss_spread, 1) / spreads
        return new._replace(multipliers=jnp.clip(moved, 0, most)), merits
