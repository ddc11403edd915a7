"""What the start and the bounds suggest about each parameter's unit, before any measurement."""

import jax
import jax.numpy as jnp

from jspsa._core.space import Space
from jspsa.methods import constants


def usual_width(x: jax.Array, space: Space) -> jax.Array:
    """A first probe for a parameter of order one or more. A small start may be chance."""
    width = jnp.maximum(constants.FIRST_WIDTH, constants.START_SHARE * jnp.abs(x))
    if space.lower is not None and space.upper is not None:
        box, (least, most) = space.upper - space.lower, constants.BOX_SHARES
        # A start on a bound says less about the unit than the box does.
        share = jnp.where((x == space.lower) | (x == space.upper), most, least)
        is_telling = (box > 0) & (box < constants.HUGE_BOX * space.resolvable(x, width, grid=1.0))
        width = jnp.where(is_telling, jnp.clip(width, share * box, most * box), width)
    return space.resolvable(x, width, grid=1.0)


def cautious_width(x: jax.Array, space: Space) -> jax.Array:
    """A first probe that changes no sign, for a parameter that may be in small units."""
    usual, own = usual_width(x, space), constants.CAUTIOUS_SHARE * jnp.abs(x)
    is_zero = own < float(jnp.finfo(x.dtype).tiny) ** 0.5
    return space.resolvable(x, jnp.where(is_zero, usual, jnp.minimum(own, usual)), grid=1.0)


def widest_within(x: jax.Array, usual: jax.Array, space: Space) -> jax.Array:
    """The limit that the feasible set or a log scale puts on probes."""
    widest = jnp.full_like(x, jnp.inf) if space.units is None else space.units.widest()
    if space.projection is not None:  # Wider probes would only measure the set's edge.
        widest = jnp.where((space.project(x) == x).all(), widest, 0)
    elif space.lower is not None and space.upper is not None:
        room = space.upper - space.lower if space.probe_outside else space.room(x)
        widest = jnp.minimum(widest, constants.ROOM_SHARE * room)
    return jnp.maximum(usual, widest)


def guessed_width(x: jax.Array, space: Space) -> jax.Array:
    """The unit to go by where no axis can be measured."""
    cautious = cautious_width(x, space)
    sizes = jnp.log(cautious)
    is_mixed = jnp.abs(sizes - sizes.mean()).mean() > constants.MIXED_SPREAD
    return jnp.where(is_mixed, cautious, usual_width(x, space))
