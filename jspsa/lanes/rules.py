"""Single operations across lanes. Each rule gives the result and its cost, or declines."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jspsa._core import threefry as _threefry
from jspsa._core.keys import is_threefry
from jspsa._core.threefry import Words
from jspsa._tracing.graph import Operation, Value
from jspsa._tracing.jaxprs import bind
from jspsa._tracing.primitives import REARRANGERS, REDUCERS, is_half, slices
from jspsa._tracing.work import COSTLY, LONGEST_UNROLLED
from jspsa.lanes import elementary
from jspsa.lanes.storage import Storage

Result: TypeAlias = tuple[Any, float] | None

_MOST_FOLDS = 10
_LONGEST_SINGLE_CHAIN = 5
# Longer kernels, in instructions, run out of registers.
_LONGEST_KERNEL = 600
# A product with this many rows and columns repays a matrix kernel.
_SMALLEST_MATRIX = 8
_MOST_CHAINED_HASHES = 3


def elementwise(
    storage: Storage, operation: Operation, function: Callable[..., Any] | None = None
) -> Result:
    name, shape = operation.primitive.name, operation.outputs[0].shape
    cost = storage.input_cost(operation.inputs, shape) + COSTLY.get(name, 1)
    arrays = [storage.spread(value, storage.get(value), shape) for value in operation.inputs]
    if name == "select_n" and len(arrays) == 3 and shape:
        flag = storage.scalar_behind.get(operation.inputs[0], operation.inputs[0])
        is_float = arrays[1].dtype in (jnp.float32, jnp.float64)
        if flag.shape == () and flag.dtype == bool and is_float:
            return _blend(storage, storage.get(flag), *arrays[1:]), cost + 2
    return (function(*arrays) if function else bind(operation, *arrays)[0]), cost


def in_own_loop(storage: Storage, operation: Operation, function: Callable[..., Any]) -> Result:
    """An elementary function within a kernel, where another loop costs no call.

    Each step of its polynomial waits for the last. A processor fills that time with the next
    vector's steps, but only if the loop is short enough for it to see them.
    """
    (value,) = operation.inputs
    if function is elementary.erf_inv:
        storage.prepare(value, reads=2)
        function = functools.partial(function, halfway=storage.store)
    return storage.store(function(storage.spread(value, storage.get(value), value.shape))), 0


def _blend(storage: Storage, flag: jax.Array, off: jax.Array, on: jax.Array) -> jax.Array:
    """A choice of whole arrays, by bit mask. LLVM would choose between addresses, unvectorised."""
    unsigned = np.dtype(f"uint{8 * on.dtype.itemsize}")
    mask = storage.store(jnp.where(flag, ~unsigned.type(0), unsigned.type(0)))
    off_bits, on_bits = (lax.bitcast_convert_type(array, unsigned) for array in (off, on))
    mask = jnp.broadcast_to(mask, on.shape)
    return lax.bitcast_convert_type((on_bits & mask) | (off_bits & ~mask), on.dtype)


def rearrange(storage: Storage, operation: Operation) -> Result:
    output, inputs = operation.outputs[0], operation.inputs
    if len(inputs) == 1 and inputs[0].shape == ():
        storage.scalar_behind[output] = inputs[0]
    if len(inputs) == 1:
        cost = storage.input_cost(inputs, output.shape)
    else:
        cost = 1 + max(storage.cost.get(value, 0) for value in inputs)

    def apply(*arrays: Any) -> Any:
        if not output.batched:
            return bind(operation, *arrays)[0]
        arrays = tuple(storage.spread(v, a, v.shape) for v, a in zip(inputs, arrays, strict=True))
        rule = REARRANGERS[operation.primitive.name]
        return rule(operation.params, (*output.shape, storage.width), *arrays)

    if is_threefry(output.dtype):
        return Words(*map(apply, *map(storage.words, inputs))), cost
    return apply(*map(storage.get, inputs)), cost


def gather(storage: Storage, operation: Operation) -> Result:
    """With the same indices in every lane, it moves whole rows of lanes."""
    (value, indices), params = operation.inputs, operation.params
    if indices.batched:
        return None
    storage.keep(value)
    numbers, rank = params["dimension_numbers"], len(operation.outputs[0].shape)
    wider = {
        "dimension_numbers": numbers._replace(offset_dims=(*numbers.offset_dims, rank)),
        "slice_sizes": (*params["slice_sizes"], storage.width),
    }
    return operation.primitive.bind(*map(storage.get, operation.inputs), **params | wider), 1


def dynamic_slice(storage: Storage, operation: Operation) -> Result:
    value, *starts = operation.inputs
    if any(start.batched for start in starts) or not starts:
        return None
    sizes = (*operation.params["slice_sizes"], storage.width)
    part = lax.dynamic_slice_p.bind(
        storage.get(value), *_starts(storage, starts), slice_sizes=sizes
    )
    # A kernel that slices at a moving index is not vectorised, so slice apart.
    return storage.store(part), 0


def dynamic_update_slice(storage: Storage, operation: Operation) -> Result:
    whole, part, *starts = operation.inputs
    if any(start.batched for start in starts) or not starts:
        return None
    storage.keep(part)
    arrays = [storage.spread(value, storage.get(value), value.shape) for value in (whole, part)]
    return lax.dynamic_update_slice_p.bind(*arrays, *_starts(storage, starts)), 0


def _starts(storage: Storage, starts: list[Value]) -> list[Any]:
    return [*map(storage.get, starts), np.zeros((), starts[0].dtype)]


def reduce(storage: Storage, operation: Operation) -> Result:
    (value,), axes = operation.inputs, operation.params["axes"]
    count = math.prod(value.shape[axis] for axis in axes)
    # XLA fuses a long sum into a matrix kernel before it.
    is_fused = count > LONGEST_UNROLLED and value in storage.after_product
    if count == 0 or is_half(value.dtype) or is_fused:
        return bind(operation, storage.get(value))[0], 0
    if min(count, LONGEST_UNROLLED) * storage.cost.get(value, 0) > _LONGEST_KERNEL:
        storage.keep(value)
    array, cost = storage.get(value), storage.cost.get(value, 0)
    return _folded(storage, REDUCERS[operation.primitive.name], array, axes, cost)


def _folded(
    storage: Storage, combine: Callable[..., Any], array: jax.Array, axes: Any, cost: float
) -> tuple[jax.Array, float]:
    """A reduction as a few kernels that each combine some slices. XLA's own is far slower."""
    left, terms = [], 1
    while (count := math.prod(array.shape[axis] for axis in axes)) > 1:
        axis = max(axes, key=lambda axis: array.shape[axis])
        length = array.shape[axis]
        folds = length if length <= LONGEST_UNROLLED else _folds(length)
        if terms * folds > LONGEST_UNROLLED:
            array, cost, terms = storage.store(array), 0, 1
        size = length // folds
        if length % folds:
            rest = lax.slice_in_dim(array, folds * size, length, axis=axis)
            left.append(_folded(storage, combine, rest, axes, cost)[0])
        pieces = [
            lax.slice_in_dim(array, i * size, (i + 1) * size, axis=axis) for i in range(folds)
        ]
        array, cost, terms = _combined(combine, pieces), folds * (cost + 1), terms * folds
    assert count == 1
    return functools.reduce(combine, left, lax.squeeze(array, axes)), cost


def _combined(combine: Callable[..., Any], terms: list[jax.Array]) -> jax.Array:
    """Many terms make two chains, of which a processor works on one while the other waits."""
    if len(terms) <= _LONGEST_SINGLE_CHAIN:
        return functools.reduce(combine, terms)
    return combine(functools.reduce(combine, terms[::2]), functools.reduce(combine, terms[1::2]))


def _folds(length: int) -> int:
    """Into how many equal slices to cut an axis, with nothing left over if that can be done."""
    return min(range(_MOST_FOLDS, 3, -1), key=lambda folds: length % folds)


def is_written_out(product: Operation) -> bool:
    """Whether :func:`dot` takes this product."""
    output, (left, right) = product.outputs[0], product.inputs
    contracted, paired = product.params["dimension_numbers"]
    length = math.prod(left.shape[axis] for axis in contracted[0])
    same_dtype = left.dtype == right.dtype == output.dtype
    is_plain = same_dtype and not is_half(output.dtype) and output.dtype != bool
    if not is_plain or 0 in output.shape or length == 0:
        return False
    shared = length * math.prod(left.shape[axis] for axis in paired[0])
    # The lanes are the columns of a product with a shared matrix.
    sides = [math.prod(v.shape) // shared for v in product.inputs if not v.batched]
    sides = sides or [math.prod(v.shape) // shared for v in product.inputs]
    return length <= LONGEST_UNROLLED or min(sides) < _SMALLEST_MATRIX


def dot(storage: Storage, operation: Operation) -> Result:
    """A contraction as multiplies and adds, where a matrix kernel would need transposes."""
    if not is_written_out(operation):
        return None
    output, (contracted, paired) = operation.outputs[0], operation.params["dimension_numbers"]
    length = math.prod(operation.inputs[0].shape[axis] for axis in contracted[0])
    factors, cost, place = [], 2.0, len(paired[0])
    shape = (*output.shape, storage.width if output.batched else 1)
    for value, inner, outer in zip(operation.inputs, contracted, paired, strict=True):
        reads = length * math.prod(output.shape) / math.prod(value.shape)
        if min(length, LONGEST_UNROLLED) * storage.prepare(value, reads) > _LONGEST_KERNEL:
            storage.keep(value)
        cost += storage.cost.get(value, 0)
        rank = len(value.shape)
        free = [axis for axis in range(rank) if axis not in (*inner, *outer)]
        array = storage.with_lane_axis(value, storage.get(value))
        array = lax.transpose(array, (*inner, *outer, *free, rank))
        axes = (*range(len(outer)), *range(place, place + len(free)), len(output.shape))
        if length > LONGEST_UNROLLED:
            array = array.reshape(length, *array.shape[len(inner) :])
            factors.append([lax.broadcast_in_dim(array, (length, *shape), (0, *np.add(axes, 1)))])
        else:
            terms = [array]
            for _ in inner:
                terms = [piece for term in terms for piece in slices(term, 0)]
            factors.append([lax.broadcast_in_dim(term, shape, axes) for term in terms])
        place += len(free)
    total = _combined(lax.add, list(map(lax.mul, *factors)))
    if length > LONGEST_UNROLLED:
        total, cost = _folded(storage, lax.add, total, (0,), cost)
    else:
        cost *= length
    return (total if output.batched else total[..., 0]), cost


def random(storage: Storage, operation: Operation) -> Result:
    name, output, key = operation.primitive.name, operation.outputs[0], operation.inputs[0]
    if name == "random_wrap" and is_threefry(output.dtype):
        return Words(*slices(storage.get(key), len(output.shape))), storage.cost.get(key, 0)
    if not is_threefry(key.dtype):
        return None
    cost = _threefry.COST + storage.input_cost(operation.inputs, output.shape)
    if cost >= (_MOST_CHAINED_HASHES + 0.5) * _threefry.COST:
        return None  # Each word needs both words of the last hash: fusing doubles the code.
    words = storage.words(key)
    if name == "random_fold_in":
        data = operation.inputs[1]
        counter = jnp.asarray(storage.get(data), jnp.uint32)
        if output.batched:
            words = Words(*(storage.with_lane_axis(key, word) for word in words))
            counter = storage.with_lane_axis(data, counter)
        return _threefry.hash_counter(words, counter), cost
    if name not in ("random_split", "random_bits") or len(operation.outputs) > 1:
        return None
    shape, rank = operation.params["shape"], len(key.shape)
    if math.prod(shape) >= 2**32:
        return None
    words = Words(*(lax.expand_dims(word, range(rank, rank + len(shape))) for word in words))
    counter = lax.iota(np.uint32, math.prod(shape)).reshape(*shape, *[1] * output.batched)
    hashed = _threefry.hash_counter(words, counter)
    if name == "random_split":
        return hashed, cost
    # A long chain fused into what follows would run out of vector registers.
    return storage.store(_threefry.to_bits(hashed, operation.params["bit_width"])), 0
