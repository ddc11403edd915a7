"""Turn a constrained problem into an unconstrained one that has the same minimum."""

import jax
import jax.numpy as jnp

from jspsa._structs import Scalar, struct
from jspsa.constraints import Space
from jspsa.methods.adaptive._metric import square

# The zone in which a bound bends the space, in units of the parameter's scale.
_MARGIN = 0.3
# The typical probe of an integer parameter: wide enough to reach the next whole number often.
_INTEGER_REACH = 0.6


@struct
class Domain:
    """Maps the search's free positions to feasible points.

    A box is folded: a parabola beside each bound, mirrored beyond it. A minimum on a face or in a
    corner then becomes a smooth, symmetric one, which wide probes find without bias. Everything
    else (a projection, equal bounds, an integer's bounds) projects, and charges for the distance.

    Attributes:
        scales: Each parameter's unit.
        charge: The charge for a distance of one unit.
        whole: Values at which integer parameters are held, NaN while they are free.
    """

    scales: jax.Array
    charge: jax.Array
    whole: jax.Array | None

    def _fold(self, space: Space, position: jax.Array, center: jax.Array) -> jax.Array:
        if space.lower is None or space.upper is None:
            return position
        width = space.upper - space.lower
        margin = jnp.minimum(_MARGIN * self.scales, width / 8)
        low, high = space.lower - margin, space.upper + margin
        beyond = jnp.maximum(low - position, position - high)
        span = high - low
        beyond = jnp.where(beyond > span, jnp.abs((beyond + span) % (2 * span) - span), beyond)
        inside = jnp.where(position < low, low + beyond, position)
        inside = jnp.where(position > high, high - beyond, inside)
        above, below = inside - low, high - inside
        folded = jnp.where(above < 2 * margin, space.lower + above * (above / margin / 4), inside)
        folded = jnp.where(below < 2 * margin, space.upper - below * (below / margin / 4), folded)
        folds = width > 0
        if space.integer is not None:
            folds &= ~space.integer
        if space.probe_outside:
            folds &= (center < space.lower + margin) | (center > space.upper - margin)
        return jnp.where(folds, folded, position)

    def place(
        self, space: Space, position: jax.Array, center: jax.Array
    ) -> tuple[jax.Array, Scalar]:
        """The point to measure for a position near ``center``, and the charge to add to it."""
        folded = self._fold(space, position, center)
        point = space.project(folded)
        if space.probe_outside and space.lower is not None and space.projection is None:
            free = space.upper > space.lower
            point = jnp.where(free if self.whole is None else free & ~space.integer, folded, point)
        if self.whole is not None:
            point = jnp.where(jnp.isnan(self.whole), point, self.whole)
        if point is position:
            return point, 0.0
        return point, self.charge * square((point - folded) / self.scales)

    def limits(self, space: Space, size: int) -> tuple[Scalar, Scalar]:
        """The least and the most that the probes' ellipsoid may extend along each parameter."""
        least: Scalar = 0.0
        most: Scalar = jnp.inf
        # A probe in a random direction moves each parameter by its extent over sqrt(size).
        if space.lower is not None and space.upper is not None and not space.probe_outside:
            width = (space.upper - space.lower) / self.scales
            most = jnp.where(width > 0, width * max(size**0.5 / 3, 0.5), jnp.inf)
        if space.integer is not None and self.whole is not None:
            reach = max(_INTEGER_REACH * size**0.5, 1.2) / self.scales
            least = jnp.where(space.integer & jnp.isnan(self.whole), reach, 0)
            most = jnp.maximum(most, least)
        return least, most
