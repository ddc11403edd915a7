"""Measurements that are rows: the loss, and then a value for each noisy constraint."""

from typing import ClassVar

import jax
import jax.numpy as jnp

from jspsa._core.structs import static, struct
from jspsa.methods.base import Settings
from jspsa.methods.sampling import Sample, SampleState

_MEASUREMENTS_PER_FINAL, _LARGEST_FINAL = 20, 2000


def final_count(budget: int) -> int:
    """The default size of the final estimate. A service level needs far more than a loss does."""
    return min(max(budget // _MEASUREMENTS_PER_FINAL, 2), _LARGEST_FINAL)


def mean_and_error(rows: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Each column's mean and its standard error, over the rows that are wholly finite."""
    sample, x = Sample(len(rows)), rows[0]

    def of_column(values: jax.Array) -> tuple[jax.Array, jax.Array]:
        state = sample.tell(x, x, sample.init(x, {}), values)
        return state.mean, state.standard_error

    return jax.vmap(of_column, 1)(jnp.where(jnp.isfinite(rows).all(1)[:, None], rows, jnp.nan))


@struct
class RowSample(Sample):
    """A ``Sample`` whose mean and standard error are rows of ``width`` numbers."""

    width: int = static(default=2)

    def init(self, x: jax.Array, settings: Settings) -> SampleState:
        unknown = jnp.full(self.width, jnp.nan, x.dtype)
        return SampleState(x, unknown, unknown)

    def tell(
        self, key: jax.Array, k: jax.Array, state: SampleState, values: jax.Array
    ) -> SampleState:
        return SampleState(state.x, *mean_and_error(values))


@struct
class ResidualSample(RowSample):
    """For a loss and its residuals, each of which may be missing by itself."""

    takes_partial_rows: ClassVar[bool] = True

    def tell(
        self, key: jax.Array, k: jax.Array, state: SampleState, values: jax.Array
    ) -> SampleState:
        means, errors = jax.vmap(mean_and_error, 1)(values[:, :, None])
        return SampleState(state.x, means[:, 0], errors[:, 0])
