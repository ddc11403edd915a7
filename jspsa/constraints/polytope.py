"""The shortest move into a polytope.

From Goldfarb and Idnani, "A numerically stable dual method for solving strictly convex quadratic
programs". Rank-one updates stand in for its factorizations, which are slow to map on a CPU.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jspsa.estimators.hessian import product

_CHANGES_PER_PARAMETER = 6


class _ActiveSet(NamedTuple):
    move: jax.Array
    #: Projects onto the directions that keep every active face.
    along: jax.Array
    #: The pseudo-inverse of the active normals: a row for each, and zeros in the unused slots.
    inverse: jax.Array
    multipliers: jax.Array
    #: The face that is being added, or -1; and its multiplier so far.
    entering: jax.Array
    entering_multiplier: jax.Array
    is_open: jax.Array
    changes: jax.Array


def shortest_move(
    normals: jax.Array, limits: jax.Array, lower: jax.Array, upper: jax.Array, is_needed: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The shortest ``y`` with ``normals @ y <= limits`` within the bounds, and whether one exists.

    Each normal has length one, or zero. ``is_needed=False`` saves the work for a mapped lane.
    """
    size, dtype = lower.size, lower.dtype
    eps = float(jnp.finfo(dtype).eps)
    identity = jnp.eye(size, dtype=dtype)
    faces = jnp.concatenate([normals, identity, -identity])

    def excess(move: jax.Array) -> jax.Array:
        return jnp.concatenate([product(normals, move) - limits, move - upper, lower - move])

    def is_inside(move: jax.Array) -> jax.Array:
        return excess(move).max() <= 16 * eps * jnp.abs(move).sum()

    def change(old: _ActiveSet) -> _ActiveSet:
        excesses = excess(old.move)
        entering = jnp.where(old.entering < 0, jnp.argmax(excesses), old.entering)
        normal = faces[entering]
        direction, shares = product(old.along, normal), product(old.inverse, normal)
        square = jnp.sum(direction**2)
        to_face = jnp.where(square > eps, excesses[entering] / square, jnp.inf)
        to_zero = jnp.where(shares > eps**0.5, old.multipliers / shares, jnp.inf)
        leaving, length = jnp.argmin(to_zero), jnp.minimum(to_face, to_zero.min())
        is_blocked, joins = ~jnp.isfinite(length), to_face <= length
        length = jnp.where(is_blocked, 0, length)
        move = old.move - length * direction * jnp.isfinite(to_face)
        multiplier = old.entering_multiplier + length

        slot = jnp.where(joins, jnp.argmin(jnp.abs(old.inverse).sum(axis=1)), leaving)
        is_slot = jnp.arange(size) == slot
        pivot = jnp.where(joins, direction, old.inverse[leaving])
        scaled = pivot / jnp.maximum(jnp.sum(pivot**2), eps)
        inverse = old.inverse - jnp.outer(
            jnp.where(joins, shares, product(old.inverse, pivot)), scaled
        )
        return _ActiveSet(
            move=move,
            along=old.along + jnp.outer(jnp.where(joins, -pivot, pivot), scaled),
            inverse=jnp.where(is_slot[:, None], joins * scaled, inverse),
            multipliers=jnp.where(
                is_slot, joins * multiplier, jnp.maximum(old.multipliers - length * shares, 0)
            ),
            entering=jnp.where(joins, -1, entering).astype(jnp.int32),
            entering_multiplier=jnp.where(joins, 0, multiplier),
            is_open=~is_blocked & ~is_inside(move),
            changes=old.changes + 1,
        )

    zeros, most = jnp.zeros(size, dtype), _CHANGES_PER_PARAMETER * size + len(normals)
    is_needed &= ~is_inside(zeros)
    first = _ActiveSet(
        zeros, identity, 0 * identity, zeros, jnp.int32(-1), zeros[0], is_needed, jnp.int32(0)
    )
    last = jax.lax.while_loop(lambda now: now.is_open & (now.changes < most), change, first)
    return last.move, is_inside(last.move)
