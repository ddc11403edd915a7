"""Known constraints, and the repair of a point that breaks them."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from jspsa._core.space import Space
from jspsa._core.structs import choose, static, struct
from jspsa.constraints.lattice import Lattice
from jspsa.constraints.polytope import shortest_move
from jspsa.estimators.hessian import product

#: From a flat point and a scale for each parameter's differences, rows of a value and its gradient.
Linearized: TypeAlias = Callable[[jax.Array, jax.Array], jax.Array]

# In units of a row's rounding error: a repair aims this far inside, and must get half as far.
_MARGIN = 4
# An equality may be missed by this many times its row's rounding error.
_SLACK = 4
# Far from a ball, each step halves the distance.
_MOST_STEPS = 40
_MOST_RETREATS = 4
# Down an exponential the steps stay equally long, to within this share.
_CRAWLING = 0.05
_NEARLY_WHOLE = 1e-3


class _Box(NamedTuple):
    """A point to repair, and the bounds to keep."""

    x: jax.Array
    lower: jax.Array
    upper: jax.Array


class _Search(NamedTuple):
    """A loop's point, whether that is feasible, whether to go on, and what else it keeps."""

    x: jax.Array
    holds: jax.Array
    is_open: jax.Array
    memory: Any


class _Repair(NamedTuple):
    x: jax.Array
    holds: jax.Array
    #: The length of its steps if it was given up for being slow; else infinity.
    stride: jax.Array


def _searched(
    step: Callable[[_Search], _Search], x: jax.Array, is_open: jax.Array, memory: Any, most: int
) -> _Search:
    _, last = jax.lax.while_loop(
        lambda loop: loop[1].is_open & (loop[0] < most),
        lambda loop: (loop[0] + 1, step(loop[1])),
        (jnp.int32(0), _Search(x, jnp.asarray(False), is_open, memory)),
    )
    return last


@struct
class Region:
    """Constraints ``signs * values[picks] <= limits``, on linear values and then the functions'.

    Attributes:
        is_equality: Whether a row is one half of an equality.
        resolution: The machine epsilon of the narrowest dtype that each parameter passes through.
    """

    matrix: jax.Array
    functions: tuple[Linearized, ...] = static()
    picks: jax.Array
    signs: jax.Array
    limits: jax.Array
    is_equality: jax.Array
    resolution: jax.Array
    lattice: Lattice | None = None

    def linearized(
        self, x: jax.Array, widths: jax.Array, space: Space
    ) -> tuple[jax.Array, jax.Array]:
        """How far each row is past its limit, and the gradient of that."""
        scales = jnp.abs(x) + widths
        if space.upper is not None:  # A function may be undefined beyond a bound.
            scales = jnp.where(space.upper - x < 1e-6 * scales, -scales, scales)
        linear = jnp.concatenate([product(self.matrix, x)[:, None], self.matrix], axis=1)
        rows = jnp.concatenate([linear, *(function(x, scales) for function in self.functions)])
        rows = self.signs[:, None] * rows[self.picks]
        # A root's slope is infinite at zero, and a norm's NaN.
        gradients = jnp.nan_to_num(rows[:, 1:], posinf=0, neginf=0)
        return rows[:, 0] - self.limits, gradients

    def distance(self, x: jax.Array, widths: jax.Array, space: Space) -> jax.Array:
        """About how many ``widths`` lie between ``x`` and the region; NaN if that is unknown."""
        excess, gradients = self.linearized(x, widths, space)
        distances = jnp.where(excess <= 0, 0, excess / _lengths(gradients * widths))
        return jnp.sqrt(jnp.sum(distances**2))

    def repaired(
        self, x: jax.Array, anchor: jax.Array, widths: jax.Array, space: Space
    ) -> jax.Array:
        """A feasible point near ``x``, as measured in ``widths``. The last resort is ``anchor``."""
        repair = self._settled if space.integer is None else self._on_grid

        def retreat(now: _Search) -> _Search:
            start = now.memory
            if self.lattice is not None:
                is_known = jnp.isfinite(anchor).all()
                start = jnp.where(is_known, self.lattice.rounded(start, anchor), start)
                start = jnp.clip(start, space.lower, space.upper)
            box = _Box(start, space.lower, space.upper)  # type: ignore[arg-type]
            point, holds, stride = repair(box, widths, space, now.is_open)
            # After a crawl it is quicker to begin again, two of its steps from the anchor.
            away = now.memory - anchor
            share = jnp.fmin(2 * stride / jnp.sqrt(jnp.sum((away / widths) ** 2)), 0.5)
            return _Search(point, holds, ~holds, anchor + share * away)

        last = _searched(retreat, x, jnp.asarray(True), space.project(x), _MOST_RETREATS)
        return jnp.where(last.holds, last.x, anchor)

    def _on_grid(self, box: _Box, widths: jax.Array, space: Space, is_needed: jax.Array) -> _Repair:
        """Round all the integers; failing that, one at a time, while the rest make up for it."""
        integer = jnp.asarray(space.integer)

        def held(box: _Box, x: jax.Array, which: jax.Array, values: jax.Array) -> _Box:
            return _Box(*(jnp.where(which, values, old) for old in (x, box.lower, box.upper)))

        def dive(now: _Search) -> _Search:
            box, other, has_other = now.memory
            x, holds, _ = self._settled(box, widths, space, now.is_open)
            whole = space.snap(x)
            fraction = jnp.abs(x - whole)
            is_next = jnp.arange(x.size) == jnp.argmax(fraction)
            nearer = held(box, x, is_next | integer & (fraction.max() < _NEARLY_WHOLE), whole)
            further = held(box, x, is_next, whole + jnp.sign(x - whole))
            found = holds & (fraction.max() == 0)
            memory = choose(holds, nearer, other), further, holds
            return _Search(x, found, ~found & (holds | has_other), memory)

        memory = held(box, box.x, integer, space.snap(box.x)), box, jnp.asarray(True)
        last = _searched(dive, box.x, is_needed, memory, 2 * box.x.size + 4)
        return _Repair(last.x, last.holds, jnp.full((), jnp.inf, box.x.dtype))

    def _settled(self, box: _Box, widths: jax.Array, space: Space, is_needed: jax.Array) -> _Repair:
        """Newton's method for inequalities: the shortest move into the linearized region."""

        def step(now: _Search) -> _Search:
            x, _, is_open, (is_thin, before, _) = now
            # NaN spares a function on the host the lanes that have finished.
            excess, gradients = self.linearized(jnp.where(is_open, x, jnp.nan), widths, space)
            allowed, aim = self._tolerances(x, gradients, widths, space, is_thin)
            holds = (excess <= allowed).all()
            is_open &= ~holds & ~jnp.isnan(excess).any()
            lengths = _lengths(gradients * widths)
            lengths = jnp.where(lengths > 0, lengths, 1)
            move, exists = shortest_move(
                gradients * widths / lengths[:, None],
                (aim - excess) / lengths,
                (box.lower - x) / widths,
                (box.upper - x) / widths,
                is_open,
            )
            moved = jnp.clip(x + widths * move, box.lower, box.upper)
            moves = is_open & exists & (moved != x).any()
            # Where there is no room for a margin, inequalities amount to an equality.
            is_open &= moves | ~is_thin
            length = jnp.where(moves, jnp.max(excess / lengths), 0)
            crawls = jnp.abs(length - before) < _CRAWLING * before
            crawls &= length > jnp.finfo(x.dtype).eps ** 0.5  # Rounding errors repeat too.
            memory = is_thin | ~moves, length, jnp.where(crawls, length, jnp.inf)
            return _Search(jnp.where(moves, moved, x), holds, is_open & ~crawls, memory)

        zero = jnp.zeros((), box.x.dtype)
        memory = jnp.asarray(False), zero, zero + jnp.inf
        last = _searched(step, box.x, is_needed, memory, _MOST_STEPS)
        return _Repair(last.x, last.holds, last.memory[-1])

    def _tolerances(
        self,
        x: jax.Array,
        gradients: jax.Array,
        widths: jax.Array,
        space: Space,
        is_thin: jax.Array,
    ) -> tuple[jax.Array, jax.Array]:
        """The most excess that counts as feasible, and the excess to aim for."""
        eps = float(jnp.finfo(x.dtype).eps)
        error = product(jnp.abs(gradients), self.resolution * jnp.abs(x) + eps * widths)
        error += eps * jnp.abs(self.limits)
        is_loose = self.is_equality | is_thin
        allowed = jnp.where(is_loose, _SLACK, -_MARGIN / 2) * error
        aim = jnp.where(is_loose, _SLACK / 4, -_MARGIN) * error
        if space.integer is None:
            return allowed, aim
        # Whole numbers are not rounded, and their best choice often lies on the boundary itself.
        is_exact = ((gradients == 0) | space.integer).all(axis=1) & ~self.is_equality
        is_whole = (space.snap(x) == x).all()
        allowed = jnp.where(is_exact, ~is_whole * _SLACK * error, allowed)
        return allowed, jnp.where(is_exact, ~is_whole * error, aim)


def _lengths(rows: jax.Array) -> jax.Array:
    largest = jnp.abs(rows).max(axis=1)
    shares = rows / jnp.where(largest > 0, largest, 1)[:, None]
    return largest * jnp.sqrt(jnp.sum(shares**2, axis=1))
