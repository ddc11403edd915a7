"""Newton steps in a box.

Clipping a coupled Newton step stops short of an optimum on a face, so the parameters at a bound
are held apart from the rest. From Bertsekas, "Projected Newton methods for optimization problems
with simple constraints".
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jspsa._core.space import Space, smallest_reach

# At a wall a probe shrinks to this share of its size before its centre moves inwards.
_WALL_SHARE = 0.35
# The room that a probe's standard deviation leaves for its tails.
_HEADROOM = 1.2


class Walls(NamedTuple):
    """What the default iteration knows of a box."""

    #: The parameters at a bound.
    held: jax.Array
    #: A probe may move a parameter this far, however near the bound.
    least_room: jax.Array
    #: The gradient of the held parameters. It does not vanish at the optimum, so it is learned and
    #: taken out of each slope, where it would be noise to the others. ``pull`` is the same in the
    #: model's units, and ``drift`` the step that it causes.
    force: jax.Array
    pull: jax.Array
    drift: jax.Array
    #: Turns a shift of the centre into the change of the gradient.
    coupling: jax.Array
    #: Makes up for the share of the gradient that shortened probes miss.
    boost: jax.Array


def box(space: Space) -> tuple[jax.Array, jax.Array]:
    assert space.lower is not None and space.upper is not None
    return space.lower, space.upper


def movable(space: Space) -> jax.Array:
    lower, upper = box(space)
    return upper > lower


def room(space: Space, x: jax.Array) -> jax.Array:
    """Each parameter's distance from its nearer bound."""
    lower, upper = box(space)
    return jnp.minimum(x - lower, upper - x)


def decoupled(matrix: jax.Array, held: jax.Array) -> jax.Array:
    """``matrix`` without the couplings of the ``held`` parameters."""
    return jnp.where(jnp.eye(held.size, dtype=bool) | ~(held[:, None] | held), matrix, 0)


def fit_offsets(
    space: Space, walls: Walls, x: jax.Array, offsets: jax.Array, factor: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """A factor up to ``factor``, a centre and offsets: ``centre + factor offsets`` is allowed."""
    offsets = jnp.where(movable(space), offsets, 0)
    if space.probe_outside:
        return factor, x, offsets
    # Shortening keeps the direction. Only at a wall does the centre have to move inwards.
    span = jnp.abs(offsets).max(axis=0)
    allowed = jnp.maximum(room(space, x), walls.least_room)
    factor = jnp.minimum(factor, 1 / jnp.max(span / allowed))
    lower, upper = box(space)
    return factor, jnp.clip(x, lower + factor * span, upper - factor * span), offsets


def stop_at_wall(space: Space, walls: Walls, x: jax.Array, step: jax.Array) -> jax.Array:
    """End a coupled step at the first wall, since clipping would turn it uphill."""
    lower, upper = box(space)
    ahead = jnp.where(step > 0, upper - x, x - lower)
    crosses = ~walls.held & (jnp.abs(step) > ahead)
    return step * jnp.min(jnp.where(crosses, ahead / jnp.abs(step), 1))


def survey(
    space: Space, walls: Walls, x: jax.Array, natural: jax.Array, limit: jax.Array
) -> tuple[Walls, jax.Array]:
    """Choose the parameters to hold, and tighten the ``limit`` on the probe size of each.

    ``natural`` is the probe size that each parameter's own curvature would give it.
    """
    lower, upper = box(space)
    free, width, distance = movable(space), upper - lower, room(space, x)
    least = jnp.maximum(
        jnp.fmin(_WALL_SHARE * natural, limit), 8 * smallest_reach(x, space.resolution)
    )
    least = jnp.where(free, jnp.minimum(least, width / 4), least)
    within = width if space.probe_outside else jnp.maximum(distance, least) / _HEADROOM
    limit = jnp.where(free, jnp.minimum(limit, within), limit)
    # Probes that may cross the bound need no room, and holding a parameter slows it.
    held = distance <= (least / 4 if space.probe_outside else least)
    return walls._replace(held=held, least_room=least), limit
