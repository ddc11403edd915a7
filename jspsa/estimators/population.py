"""How the probes of one estimate are measured inside a JAX transformation: in batches that fit."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jspsa._core.checks import check_count
from jspsa._core.structs import PyTree
from jspsa._tracing.jaxprs import all_equations
from jspsa._tracing.work import peak_bytes
from jspsa.estimators.gradient import AT_ONCE

_SHARE_OF_ACCELERATOR = 1 / 16
# A larger batch would only leave the caches.
_CPU_BYTES = 2**24
# A probe and its direction.
_COPIES = 2


@dataclasses.dataclass(frozen=True)
class Population:
    """The user's ``batch_size`` and ``sharding``."""

    batch_size: int | None = None
    sharding: jax.NamedSharding | None = None

    def __post_init__(self) -> None:
        if self.batch_size is not None:
            object.__setattr__(self, "batch_size", check_count("batch_size", self.batch_size))
        if self.sharding is None:
            return
        if not isinstance(self.sharding, jax.NamedSharding) or len(self.sharding.spec) != 1:
            raise TypeError(
                "`sharding` names the mesh axis along which the probes are shared, as in "
                f'jax.NamedSharding(mesh, jax.P("probes")), but got {self.sharding!r}.'
            )
        if (self.batch_size or 0) % self._shards:
            raise ValueError(
                f"`batch_size={self.batch_size}` cannot be shared among the {self._shards} "
                "devices of `sharding`. Make it a multiple of that."
            )

    @property
    def _axes(self) -> tuple[str, ...]:
        return () if self.sharding is None else tuple(jax.tree.leaves(self.sharding.spec[0]))

    @property
    def _shards(self) -> int:
        return math.prod(self.sharding.mesh.shape[axis] for axis in self._axes)  # type: ignore[union-attr]

    @property
    def needs_jax(self) -> bool:
        return self.sharding is not None or (self.batch_size or 1) > 1

    def width(self, count: int, like: list[Any], jaxpr: Any) -> int:
        """The probes in a batch. ``jaxpr`` is the objective's, over arrays ``like`` and a key."""
        shards, size = self._shards, sum(leaf.size for leaf in like)
        if count % shards:
            raise ValueError(
                f"The {count} probes of a step cannot be shared among the {shards} devices of "
                "`sharding`. Raise `directions`, which makes two probes each, to a multiple."
            )
        if self.batch_size is not None:
            return min(self.batch_size, count)
        if self.sharding is None and not _can_be_mapped(jaxpr):
            return 1
        if count * size <= AT_ONCE:
            return count
        if count == 2:  # So that a single direction takes the memory of one forward pass.
            return shards
        each = _COPIES * sum(leaf.size * leaf.dtype.itemsize for leaf in like)
        fitting = _bytes_for_a_batch() // (each + peak_bytes(jaxpr, len(jaxpr.in_avals)))
        widths = range(1, int(min(max(fitting, 1), count // shards)) + 1)
        return shards * max(width for width in widths if count // shards % width == 0)

    def map(self, measure: Callable[[jax.Array], PyTree], count: int, width: int) -> PyTree:
        """``measure(index)`` for each index, stacked."""
        indices = jnp.arange(count, dtype=jnp.int32)
        if width == 1:
            return jax.lax.map(measure, indices)

        def together(indices: jax.Array) -> PyTree:
            if self.sharding is None:
                return jax.vmap(measure)(indices)
            is_explicit = set(self._axes) <= set(self.sharding.mesh.explicit_axes)
            place = jax.sharding.reshard if is_explicit else jax.lax.with_sharding_constraint
            measured = jax.vmap(measure)(place(indices, self.sharding))
            return place(measured, jax.NamedSharding(self.sharding.mesh, jax.P()))

        if width == count:
            return together(indices)
        full = count - count % width
        batches = jax.lax.map(together, indices[:full].reshape(-1, width))
        parts = [jax.tree.map(lambda leaf: leaf.reshape(full, *leaf.shape[2:]), batches)]
        parts += [together(indices[full:])] if full < count else []
        return jax.tree.map(lambda *each: jnp.concatenate(each), *parts)


def _can_be_mapped(jaxpr: Any) -> bool:
    """JAX refuses to map an ordered callback, and a pure one that has no ``vmap_method``."""
    return not any(
        each.params.get("vmap_method", "") is None
        or (each.primitive.name == "io_callback" and each.params["ordered"])
        for each in all_equations(jaxpr)
    )


def _bytes_for_a_batch() -> float:
    device = jax.default_device.value
    device = device if isinstance(device, jax.Device) else jax.local_devices(backend=device)[0]
    return _SHARE_OF_ACCELERATOR * (device.memory_stats() or {}).get("bytes_limit", 0) or _CPU_BYTES
