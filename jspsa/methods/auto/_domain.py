"""Turn a constrained problem into an unconstrained one that has the same minimum."""

import jax
import jax.numpy as jnp

from jspsa._structs import Scalar, struct
from jspsa.constraints import Space
from jspsa.methods.auto._metric import square

# The zone in which a bound bends the space, in units of the parameter's scale.
_MARGIN = 0.3
# A typical probe covers this share of the way to the nearest fold, at most.
_ROOM_SHARE = 0.6
# The typical probe of an integer parameter: wide enough to reach the next whole number often.
_INTEGER_REACH = 0.6


@struct
class Domain:
    """Maps the search's free positions to the points that are measured.

    A box is folded: a parabola beside each bound, mirrored beyond it. A minimum on a face or in a
    corner then becomes a smooth, symmetric one. Everything else (a projection, equal bounds, an
    integer's bounds) projects, and charges for the distance.

    Attributes:
        scales: Each parameter's unit.
        charge: The charge for a distance of one unit.
        folded: The parameters whose bounds fold the space. Where probes may leave the box, a
            parameter joins them only once its bound is seen to bind.
        whole: Values at which integer parameters are held, NaN while they are free.
    """

    scales: jax.Array
    charge: jax.Array
    folded: jax.Array | None
    whole: jax.Array | None

    @classmethod
    def of(cls, space: Space, scales: jax.Array, charge: jax.Array) -> "Domain":
        folded = None if space.lower is None else foldable(space) & (not space.probe_outside)
        whole = None if space.integer is None else jnp.full_like(scales, jnp.nan)
        return cls(scales, charge, folded, whole)

    def place(self, space: Space, position: jax.Array) -> tuple[jax.Array, Scalar]:
        """The point to measure for a position, and the charge to add to the measurement."""
        inside = position if self.folded is None else self._fold(space, position)
        point = space.project(inside)
        if space.probe_outside and space.lower is not None and space.projection is None:
            point = jnp.where(foldable(space), inside, point)
        if self.whole is not None:
            point = jnp.where(jnp.isnan(self.whole), point, self.whole)
        if point is position:
            return point, 0.0
        return point, self.charge * square((point - inside) / self.scales)

    def limits(self, space: Space, center: jax.Array) -> tuple[Scalar, Scalar]:
        """The least and the most that the probes' ellipsoid should extend along each parameter."""
        least: Scalar = 0.0
        most: Scalar = jnp.inf
        # A probe in a random direction moves each parameter by its extent over this.
        spread = center.size**0.5
        if self.folded is not None:
            # Probes that cross a fold would draw an inner minimum towards it.
            margin, low, high = self._folds(space)
            room = jnp.maximum(_room(center, low, high), margin) * jnp.maximum(
                _ROOM_SHARE * spread, 0.8
            )
            most = jnp.where(self.folded, room / self.scales, jnp.inf)
        if space.integer is not None and self.whole is not None:
            free = space.integer & jnp.isnan(self.whole)
            least = jnp.where(free, max(_INTEGER_REACH * spread, 1.2) / self.scales, 0)
            if space.lower is not None and space.upper is not None:
                room = _room(center, space.lower, space.upper) * spread / 2
                most = jnp.where(free, jnp.maximum(room / self.scales, 2 * least), most)
        return least, most

    def astride(self, space: Space, center: jax.Array, extents: jax.Array) -> jax.Array:
        """Whether some parameter's probes often lie on both sides of a fold."""
        if self.folded is None:
            return jnp.asarray(False)
        _, low, high = self._folds(space)
        reach = extents * self.scales / center.size**0.5
        return (self.folded & (_room(center, low, high) < reach)).any()

    def _folds(self, space: Space) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The margin, and the two positions at which the space is mirrored."""
        assert space.lower is not None and space.upper is not None
        margin = jnp.minimum(_MARGIN * self.scales, (space.upper - space.lower) / 16)
        return margin, space.lower - margin, space.upper + margin

    def _fold(self, space: Space, position: jax.Array) -> jax.Array:
        assert space.lower is not None and space.upper is not None and self.folded is not None
        margin, low, high = self._folds(space)
        beyond, span = jnp.maximum(low - position, position - high), high - low
        beyond = jnp.where(beyond > span, jnp.abs((beyond + span) % (2 * span) - span), beyond)
        inside = jnp.where(position < low, low + beyond, position)
        inside = jnp.where(position > high, high - beyond, inside)
        above, below = inside - low, high - inside
        inside = jnp.where(above < 2 * margin, space.lower + above * (above / margin / 4), inside)
        inside = jnp.where(below < 2 * margin, space.upper - below * (below / margin / 4), inside)
        return jnp.where(self.folded, inside, position)


def foldable(space: Space) -> jax.Array:
    """The continuous parameters that their bounds leave room to move."""
    assert space.lower is not None and space.upper is not None
    free = jnp.asarray(space.upper > space.lower)
    return free if space.integer is None else free & ~space.integer


def _room(center: jax.Array, low: jax.Array, high: jax.Array) -> jax.Array:
    return jnp.minimum(jnp.abs(center - low), jnp.abs(high - center))
