"""The arrays of a graph that is being replayed, and which of them to keep in memory.

XLA fuses a cheap expression into everything that reads it, and so computes it again and again. A
barrier stops that, at the price of another kernel.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jspsa._core.keys import wrap_words
from jspsa._core.threefry import Words
from jspsa._tracing.graph import Value
from jspsa.lanes.barriers import unshared
from jspsa.lanes.one_kernel import fence

# In instructions: what storing an element and loading it costs, and what calling a kernel does.
_STORE_COST, _KERNEL_COST = 5, 5000
# Short arrays would never repay a kernel, but repeating an expression takes time to compile too.
_ALWAYS_WORTH_STORING = 40
# For one replication, XLA is left to make one kernel of a loop that reads and writes under 1 KiB.
# That cannot hold a barrier.
_SMALLEST_STORED_BYTES = 1024


@dataclasses.dataclass
class Storage:
    """A batched value has a last axis of ``width`` lanes, and a Threefry key may be a ``Words``.

    Attributes:
        in_kernel: Whether the graph is part of a loop that is compiled as one kernel.
        cost: The instructions that one element takes to recompute from stored arrays.
        after_product: The values that XLA may fuse into a matrix kernel.
        scalar_behind: For a broadcast scalar, that scalar.
    """

    width: int | None
    in_kernel: bool = False
    data: dict[Value, Any] = dataclasses.field(default_factory=dict)
    cost: dict[Value, float] = dataclasses.field(default_factory=dict)
    after_product: set[Value] = dataclasses.field(default_factory=set)
    scalar_behind: dict[Value, Value] = dataclasses.field(default_factory=dict)

    def get(self, value: Value) -> Any:
        return self.data.get(value, value.constant)

    def array(self, value: Value) -> Any:
        return as_array(self.get(value))

    def words(self, value: Value) -> Words:
        data = self.get(value)
        if isinstance(data, Words):
            return data
        data = jax.random.key_data(data)
        return Words(data[..., 0], data[..., 1])

    def spread(self, value: Value, array: Any, shape: tuple[int, ...]) -> jax.Array:
        return jnp.broadcast_to(self.with_lane_axis(value, array), (*shape, self.width))

    def with_lane_axis(self, value: Value, array: Any) -> Any:
        return array if value.batched else lax.expand_dims(array, (len(value.shape),))

    def prepare(self, value: Value, reads: float) -> float:
        """Store ``value`` if each element is about to be read ``reads`` times. Returns its cost."""
        cost = self.cost.get(value, 0)
        size = math.prod(value.shape) * (self.width if value.batched and self.width else 1)
        price = min(_STORE_COST + _KERNEL_COST / max(size, 1), _ALWAYS_WORTH_STORING)
        # Storing a key takes a kernel for each word, and both compute the whole hash.
        if cost * (reads - 1 - 2 * isinstance(self.get(value), Words)) < price:
            return cost
        self.keep(value, reads)
        return 0

    def keep(self, value: Value, reads: float = 1) -> None:
        if self.cost.get(value):
            self.data[value] = jax.tree.map(lambda x: self.store(x, reads), self.get(value))
            self.cost[value] = 0

    def store(self, array: jax.Array, reads: float = 1) -> jax.Array:
        is_tiny = reads * array.size * getattr(array.dtype, "itemsize", 0) < _SMALLEST_STORED_BYTES
        if is_tiny and self.width is None and not self.in_kernel:
            return array
        return self._behind_barrier(unshared(array))

    def reshaped(self, array: jax.Array, *shape: int) -> jax.Array:
        """Apart from its neighbours, which would divide their indices and not be vectorised."""
        return self._behind_barrier(self.store(array).reshape(shape))

    def _behind_barrier(self, array: jax.Array) -> jax.Array:
        return fence(array) if self.in_kernel else lax.optimization_barrier(array)

    def input_cost(self, inputs: Sequence[Value], shape: tuple[int, ...]) -> float:
        """What an element of ``shape`` owes to ``inputs``. Uses in one kernel share the cost."""
        size = math.prod(shape)
        return sum(
            self.prepare(v, size / max(math.prod(v.shape), 1)) * v.readers / max(v.uses, 1)
            for v in dict.fromkeys(inputs)
        )


def as_array(data: Any) -> Any:
    return wrap_words(jnp.stack(data, axis=-1)) if isinstance(data, Words) else data
