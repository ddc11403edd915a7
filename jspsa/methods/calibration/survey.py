"""What the two surveys share: rounds of probe pairs round the start, which itself stays put."""

import abc
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jspsa._core.space import Space
from jspsa._core.structs import static, struct
from jspsa.methods.base import Phase
from jspsa.methods.noise import Noise, failed_value, odd_and_even, rounding, tamed


class Baseline(NamedTuple):
    """The loss at the centre of the last round, and its noise."""

    value: jax.Array
    noise: Noise

    @property
    def error(self) -> jax.Array:
        return self.noise.deviation + rounding(self.value)


@struct
class Survey(Phase):
    """A round measures ``pairs`` pairs of probes, and twice their centre.

    A subclass's state has ``x``, ``baseline``, and the ``reach`` of the next round.
    """

    steps: int
    space: Space
    pairs: int = static()

    iterates: ClassVar[bool] = False
    handles_nonfinite: ClassVar[bool] = True

    @property
    def num_points(self) -> int:
        return 2 * self.pairs + 2

    @abc.abstractmethod
    def direction(self, key: jax.Array, state: Any, pair: jax.Array) -> jax.Array:
        """Where a pair of probes lies, in units of the reach."""

    def ask(self, key: jax.Array, k: jax.Array, state: Any) -> jax.Array:
        indices = jnp.arange(self.num_points, dtype=jnp.int32)
        return jax.vmap(lambda index: self.ask_one(key, k, state, index))(indices)

    def ask_one(self, key: jax.Array, k: jax.Array, state: Any, index: jax.Array) -> jax.Array:
        center, reach = self.space.make_room(state.x, state.reach)
        side = jnp.where(index < self.pairs, 1, jnp.where(index < 2 * self.pairs, -1, 0))
        move = reach * self.direction(key, state, index % self.pairs)
        return center + side.astype(move.dtype) * move

    def read(
        self, k: jax.Array, old: Baseline, values: jax.Array
    ) -> tuple[Baseline, jax.Array, jax.Array, jax.Array]:
        """The new baseline, each pair's odd and even part, and whether it has them."""
        values = tamed(values)
        first, second = values[-2], values[-1]
        low, high = jnp.minimum(first, second), jnp.maximum(first, second)
        # The middle of three, so that one wild value does not become the baseline.
        value = jnp.where(k > 0, jnp.clip(old.value, low, high), low)
        value = jnp.where((k > 0) & (low >= failed_value(values)), old.value, value)
        worst = jnp.maximum(values[:-2].reshape(2, -1).max(axis=0), value)
        baseline = Baseline(value, old.noise.add(first, second))
        return baseline, *odd_and_even(values[:-2], value), worst < failed_value(values)
