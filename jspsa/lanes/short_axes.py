"""Indexing, searching, sorting and running sums along a short axis, in simpler operations.

Those are the same instructions in every lane, so XLA vectorises them and fuses them with their
neighbours. Each rule takes the call and its arguments, and may decline.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jspsa._tracing.graph import Call
from jspsa._tracing.primitives import applies_function, is_half, slices

_MOST_CHOICES = 16
_LONGEST_SORTED, _LONGEST_RANKED = 8, 32
_MOST_PLACES = 64
# Rounding errors pile up in a sum that is made term by term.
_LONGEST_RUNNING = 1024


def _arg_best(beats: Callable[[Any, Any], Any], call: Call, x: jax.Array) -> Any:
    (axis,) = call.params["axes"]
    if x.shape[axis] > _MOST_CHOICES:
        return NotImplemented
    best, *others = slices(x, axis)
    place = jnp.zeros(best.shape, call.dtype)
    for index, value in enumerate(others, 1):
        wins = beats(value, best) | _only_first_is_nan(value, best)
        best, place = jnp.where(wins, value, best), jnp.where(wins, index, place)
    return place


def _sort(call: Call, *arrays: jax.Array) -> Any:
    """By swaps of neighbours, which keep ties in order."""
    axis = call.params["dimension"]
    length = arrays[0].shape[axis]
    if (
        _LONGEST_SORTED < length <= _LONGEST_RANKED
        and len(arrays) == 1
        and call.dtype.kind in "fiu"
    ):
        return [_sorted_by_rank(arrays[0], axis)]
    if length > _LONGEST_SORTED or call.params["num_keys"] != 1:
        return NotImplemented
    columns = [slices(array, axis) for array in arrays]
    for turn in range(length):
        for i in range(turn % 2, length - 1, 2):
            first, second = columns[0][i : i + 2]
            swaps = (first > second) | _only_first_is_nan(first, second)
            for column in columns:
                first, second = column[i : i + 2]
                column[i : i + 2] = (
                    lax.select(swaps, second, first),
                    lax.select(swaps, first, second),
                )
    return [jnp.stack(column, axis) for column in columns]


def _sorted_by_rank(x: jax.Array, axis: int) -> jax.Array:
    """Each entry goes to the place that counts those before it. Swaps would compile slowly."""
    rows = jnp.moveaxis(x, axis, 0)
    first, second = rows[:, None], rows[None]
    shape = (len(rows), *rows.shape)
    places, others = (lax.broadcasted_iota(np.int32, shape, axis) for axis in (0, 1))
    is_after = (first > second) | _only_first_is_nan(first, second)
    is_before = (first < second) | _only_first_is_nan(second, first)
    ranks = jnp.sum(is_after | (~is_before & (places > others)), axis=1, dtype=np.int32)
    # Through the bits, since a sum of floats would lose the sign of a zero.
    bits = lax.bitcast_convert_type(second, f"uint{8 * x.dtype.itemsize}")
    chosen = lax.reduce_or(jnp.where(ranks[None] == places, bits, 0), (1,))
    return jnp.moveaxis(lax.bitcast_convert_type(chosen, x.dtype), 0, axis)


def _running(combine: Callable[[Any, Any], Any], call: Call, x: jax.Array) -> Any:
    axis, order = call.params["axis"], -1 if call.params["reverse"] else 1
    if x.shape[axis] > _LONGEST_RUNNING or is_half(x.dtype):
        return NotImplemented
    if x.shape[axis] <= _MOST_CHOICES:
        return jnp.stack(
            list(itertools.accumulate(slices(x, axis)[::order], combine))[::order], axis
        )
    rows = jnp.moveaxis(x, axis, 0)[::order]
    _, later = lax.scan(lambda total, row: (combine(total, row),) * 2, rows[0], rows[1:])
    return jnp.moveaxis(jnp.concatenate([rows[:1], later])[::order], 0, axis)


def _only_first_is_nan(first: jax.Array, second: jax.Array) -> jax.Array:
    return (first != first) & (second == second)


def _gather(call: Call, x: jax.Array, indices: jax.Array) -> Any:
    """Every slice that the indices could mean, and a choice among them."""
    numbers, sizes = call.params["dimension_numbers"], call.params["slice_sizes"]
    lasts = [x.shape[axis] - sizes[axis] for axis in numbers.start_index_map]
    if not lasts or math.prod(last + 1 for last in lasts) > _MOST_CHOICES:
        return NotImplemented
    index_axes = [axis for axis in range(len(call.shape)) if axis not in numbers.offset_dims]
    paired = dict(
        zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True)
    )
    offsets = iter(numbers.offset_dims)
    targets = [
        index_axes[paired[axis]] if axis in paired else next(offsets)
        for axis in range(x.ndim)
        if axis not in numbers.collapsed_slice_dims
    ]
    wanted, is_inside = _clipped(indices, lasts)
    result: Any = None
    for choice in itertools.product(*(range(last + 1) for last in lasts)):
        starts = dict(zip(numbers.start_index_map, choice, strict=True))
        lows = [starts.get(axis, 0) for axis in range(x.ndim)]
        highs = [x.shape[a] if a in paired else lows[a] + sizes[a] for a in range(x.ndim)]
        piece = lax.squeeze(lax.slice(x, lows, highs), numbers.collapsed_slice_dims)
        piece = _placed(piece, targets, call.shape)
        is_meant = _placed(_all(map(jnp.equal, wanted, choice)), index_axes, call.shape)
        result = piece if result is None else lax.select(is_meant, piece, result)
    if call.params["mode"] is not lax.GatherScatterMode.FILL_OR_DROP:
        return result
    fill = np.asarray(call.params["fill_value"], x.dtype)
    return jnp.where(_placed(is_inside, index_axes, call.shape), result, fill)


def _scatter(
    combine: Callable[[Any, Any], Any], call: Call, x: jax.Array, indices: jax.Array, new: jax.Array
) -> Any:
    """One update, of one entry along each indexed axis and of the whole of each other axis."""
    numbers = call.params["dimension_numbers"]
    indexed, paired = numbers.scatter_dims_to_operand_dims, numbers.operand_batching_dims
    pairs = dict(zip(numbers.scatter_indices_batching_dims, paired, strict=True))
    windows = [a for a in range(x.ndim) if a not in (*numbers.inserted_window_dims, *paired)]
    index_targets = [pairs.get(axis) for axis in range(indices.ndim - 1)]
    supplies = iter(index_targets), iter(windows)
    targets = [next(supplies[axis in numbers.update_window_dims]) for axis in range(new.ndim)]
    extents = dict(zip(targets, new.shape, strict=True))
    is_single = all(n == 1 for a, n in zip(targets, new.shape, strict=True) if a is None)
    is_whole = all(extents.get(a, 1) == (1 if a in indexed else n) for a, n in enumerate(x.shape))
    places = math.prod(x.shape[axis] for axis in indexed)
    if not (indexed and is_single and is_whole and places <= _MOST_PLACES) or applies_function(
        call
    ):
        return NotImplemented
    wanted, is_inside = _clipped(indices, [x.shape[axis] - 1 for axis in indexed])
    is_meant = _all(
        _placed(index, index_targets, x.shape) == lax.broadcasted_iota(index.dtype, x.shape, axis)
        for index, axis in zip(wanted, indexed, strict=True)
    )
    if call.params["mode"] is not lax.GatherScatterMode.CLIP:
        is_meant &= _placed(is_inside, index_targets, x.shape)
    return lax.select(is_meant, combine(x, _placed(new, targets, x.shape)), x)


def _clipped(indices: jax.Array, lasts: Sequence[int]) -> tuple[list[jax.Array], jax.Array]:
    """The entries of each index, brought within bounds; and whether all were."""
    given = slices(indices, indices.ndim - 1)
    clipped = [jnp.clip(index, 0, last) for index, last in zip(given, lasts, strict=True)]
    return clipped, _all(map(jnp.equal, given, clipped))


def _placed(array: jax.Array, targets: Sequence[int | None], shape: tuple[int, ...]) -> jax.Array:
    """Broadcast to ``shape``, with each axis at its target. An axis with none has one entry."""
    array = lax.squeeze(array, [axis for axis, target in enumerate(targets) if target is None])
    kept = [int(target) for target in targets if target is not None]
    return lax.broadcast_in_dim(lax.transpose(array, np.argsort(kept)), shape, sorted(kept))


def _all(conditions: Any) -> jax.Array:
    return functools.reduce(jnp.logical_and, conditions)


RULES: dict[str, Callable[..., Any]] = {
    "argmax": functools.partial(_arg_best, jnp.greater),
    "argmin": functools.partial(_arg_best, jnp.less),
    "cummax": functools.partial(_running, lax.max),
    "cummin": functools.partial(_running, lax.min),
    "cumprod": functools.partial(_running, lax.mul),
    "cumsum": functools.partial(_running, lax.add),
    "gather": _gather,
    "scatter": functools.partial(_scatter, lambda old, new: new),
    "scatter-add": functools.partial(_scatter, jnp.add),
    "scatter-mul": functools.partial(_scatter, jnp.multiply),
    "sort": _sort,
}
