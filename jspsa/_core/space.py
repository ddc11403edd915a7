"""Where iterates and probes may lie: boxes, projections and integer grids, on flat vectors."""

from collections.abc import Callable
from typing import Protocol

import jax
import jax.numpy as jnp

from jspsa._core.structs import Scalar, static, struct

# Beside a bound a probe shrinks to this share of its reach before its centre moves inwards.
# Shrinking adds noise to that one coordinate; moving the centre biases all of them.
SMALLEST_SHARE = 0.05


def at_least(value: Scalar, floor: Scalar) -> jax.Array:
    """``maximum`` at a third of its cost on a CPU. NaN in ``value`` still comes through."""
    return jnp.where(value < floor, floor, value)


def smallest_reach(x: jax.Array, resolution: Scalar) -> jax.Array:
    """The least probe size that survives rounding, in a dtype whose epsilon is ``resolution``."""
    return 2 * resolution * jnp.abs(x)


class Units(Protocol):
    """A pytree that relates a method's coordinates to the user's parameters, one by one."""

    def to_user(self, z: jax.Array) -> jax.Array: ...

    def to_method(self, x: jax.Array) -> jax.Array: ...

    def widest(self) -> jax.Array:
        """The longest probe that an untuned method may choose."""


@struct
class Space:
    """The feasible set. A field that is ``None`` costs nothing.

    Attributes:
        resolution: The machine epsilon of the dtype in which the objective sees each parameter.
        lower: Lower bounds, ``-inf`` for none. Set together with ``upper``.
        upper: Upper bounds.
        integer: Which parameters take whole values only.
        projection: Maps a flat vector onto the feasible set.
        probe_outside: Whether the objective may be measured outside the set.
        units: Set if the coordinates are not the user's. It is their parameters that are whole.
        spacing: Set if constraints leave only whole numbers that lie this far apart.
    """

    resolution: Scalar
    lower: jax.Array | None = None
    upper: jax.Array | None = None
    integer: jax.Array | None = None
    projection: Callable[[jax.Array], jax.Array] | None = static(default=None)
    probe_outside: bool = static(default=False)
    units: Units | None = None
    spacing: jax.Array | None = None

    def _to_user(self, z: jax.Array) -> jax.Array:
        return z if self.units is None else self.units.to_user(z)

    def _to_method(self, x: jax.Array) -> jax.Array:
        return x if self.units is None else self.units.to_method(x)

    def cell(self, x: jax.Array) -> Scalar:
        """How far apart the whole numbers lie near ``x``."""
        if self.units is None:
            return 1.0
        return self._to_method(self._to_user(x) + 1) - x

    def project(self, x: jax.Array) -> jax.Array:
        """The feasible point for an iterate. Integer parameters stay continuous."""
        if self.projection is not None:
            x = self.projection(x)
        if self.lower is not None and self.upper is not None:
            x = jnp.minimum(jnp.maximum(x, self.lower), self.upper)
        return x

    def snap(self, x: jax.Array) -> jax.Array:
        """Round the integer parameters. Drivers apply this to every answer."""
        if self.integer is None:
            return x
        return jnp.where(self.integer, self._to_method(jnp.round(self._to_user(x))), x)

    def confine(self, point: jax.Array) -> jax.Array:
        """The point that the objective sees. Drivers apply this to every probe."""
        return self.snap(point if self.probe_outside else self.project(point))

    def room(self, x: jax.Array) -> jax.Array:
        """Each parameter's distance to its nearest bound: negative outside, infinite with none."""
        if self.lower is None or self.upper is None:
            return jnp.full_like(x, jnp.inf)
        return jnp.minimum(x - self.lower, self.upper - x)

    def resolvable(self, x: jax.Array, width: jax.Array, grid: Scalar) -> jax.Array:
        """``width``, or more where rounding would swallow it. An integer's spans ``grid`` cells."""
        least = 4 * smallest_reach(x, self.resolution) + float(jnp.finfo(x.dtype).tiny) ** 0.5
        if self.integer is not None:
            grid = grid if self.spacing is None else grid * self.spacing
            least = jnp.where(self.integer, jnp.maximum(least, grid * self.cell(x)), least)
        return jnp.maximum(width, least)

    def make_room(self, x: jax.Array, reach: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Like ``fit_probes``, but beside a bound the centre gives way, and not the reach."""
        if self.lower is None or self.upper is None:
            return x, reach
        if self.probe_outside:
            return x, jnp.where(self.upper > self.lower, reach, 0)
        reach = jnp.minimum(reach, (self.upper - self.lower) / 2)
        return jnp.clip(x, self.lower + reach, self.upper - reach), reach

    def fit_probes(self, x: jax.Array, reach: Scalar) -> tuple[jax.Array, jax.Array]:
        """A centre near ``x`` and a reach per parameter such that ``centre +- reach`` is allowed.

        The two ends always differ, as floats and on the grid, except for a parameter fixed by
        equal bounds, whose reach is 0. Probes stay symmetric, which clipping would spoil.
        """
        smallest = smallest_reach(x, self.resolution)
        reach = at_least(reach, smallest)
        center = x
        if self.lower is not None and self.upper is not None:
            width = self.upper - self.lower
            if self.probe_outside:
                reach = jnp.where(width > 0, reach, 0)
            else:
                floor = jnp.maximum(SMALLEST_SHARE * jnp.minimum(reach, width / 2), smallest)
                reach = jnp.minimum(jnp.clip(self.room(x), floor, reach), width / 2)
                center = jnp.clip(x, self.lower + reach, self.upper - reach)
        if self.integer is None:
            return center, reach
        low, high = self._whole_ends(x, reach)
        center = jnp.where(self.integer, (low + high) / 2, center)
        return center, jnp.where(self.integer, (high - low) / 2, reach)

    def _whole_ends(self, x: jax.Array, reach: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Discrete SPSA probes the whole numbers next to ``x``, or further out for a long reach."""
        cell = self.cell(x)
        if self.spacing is not None:
            reach = jnp.maximum(reach, cell * self.spacing / 2)
        extra = jnp.maximum(jnp.ceil(reach / cell) - 1, 0) * cell
        low, high = jnp.floor(self._to_user(x - extra)), jnp.floor(self._to_user(x + extra)) + 1
        if self.lower is not None and self.upper is not None:
            lower, upper = (jnp.round(self._to_user(side)) for side in (self.lower, self.upper))
            high = jnp.minimum(high, upper)
            low = jnp.minimum(low, high - 1)
            low = jnp.where(self.probe_outside & (upper > lower), low, jnp.maximum(low, lower))
        return self._to_method(low), self._to_method(high)
