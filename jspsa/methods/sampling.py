"""A phase that stays put and measures the loss there."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jspsa._core.structs import static, struct
from jspsa.methods.base import Phase, Settings


class SampleState(NamedTuple):
    x: jax.Array
    mean: jax.Array
    standard_error: jax.Array


@struct
class Sample(Phase):
    """Reports the mean of the finite measurements as ``loss``, with its ``loss_se``."""

    count: int = static()
    steps: int = 1

    iterates: ClassVar[bool] = False
    handles_nonfinite: ClassVar[bool] = True

    @property
    def num_points(self) -> int:
        return self.count

    def init(self, x: jax.Array, settings: Settings) -> SampleState:
        unknown = jnp.full((), jnp.nan, x.dtype)
        return SampleState(x, unknown, unknown)

    def ask(self, key: jax.Array, k: jax.Array, state: SampleState) -> jax.Array:
        return jnp.broadcast_to(state.x, (self.count, state.x.size))

    def ask_one(
        self, key: jax.Array, k: jax.Array, state: SampleState, index: jax.Array
    ) -> jax.Array:
        return state.x

    def tell(
        self, key: jax.Array, k: jax.Array, state: SampleState, values: jax.Array
    ) -> SampleState:
        finite = jnp.isfinite(values)
        count = finite.sum().astype(values.dtype)
        # Relative to the largest value, so that equal values have no error and none overflows.
        top = jnp.max(values, where=finite, initial=-jnp.inf)
        below = jnp.where(finite, values - top, 0)
        unit = jnp.maximum(-below.min(), jnp.finfo(values.dtype).tiny)
        mean = (below / unit).sum() / count
        squares = jnp.where(finite, below / unit - mean, 0) ** 2
        error = jnp.sqrt(squares.sum() / (count * (count - 1)))
        return SampleState(state.x, top + unit * mean, unit * error)

    def report(self, state: SampleState) -> Settings:
        return {"loss": state.mean, "loss_se": state.standard_error}
