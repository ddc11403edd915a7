"""Like ``jax.vmap``, but the batch stays on the last axis of every intermediate array."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jspsa._jaxprs import bind
from jspsa._keys import is_threefry, wrap_words
from jspsa._structs import PyTree
from jspsa.drivers.loop.cpu import threefry
from jspsa.drivers.loop.cpu.graph import Graph, Operation, Value
from jspsa.drivers.loop.cpu.primitives import (
    ELEMENTWISE,
    REARRANGERS,
    REDUCERS,
    is_half,
    is_plain_bitcast,
    scan_counts,
)
from jspsa.drivers.loop.cpu.threefry import Words
from jspsa.drivers.loop.cpu.work import COSTLY

# Sums over at most this many terms are written out, which XLA vectorises across lanes.
_LONGEST_UNROLLED = 16
_MOST_FOLDS = 10
# Beyond these, written-out hashes take longer to compile than they save.
_MOST_CHAINED_HASHES = 3
_MOST_UNROLLED_DRAWS = 16
# A value is stored rather than recomputed once that would repeat this many instructions.
_WORTH_STORING = 24
# XLA compiles a loop that reads and writes under 1 KiB as one kernel, which cannot hold a barrier.
_SMALLEST_STORED_BYTES = 1024


def map_last_axis(
    function: Callable[[PyTree, PyTree], PyTree], shared: PyTree, lanes: PyTree
) -> PyTree:
    """``function(shared, lane)`` for each lane; the last axis of ``lanes`` and of the result.

    With no leaves in ``lanes`` there is no batch, and only the random numbers are rewritten.
    """
    lane = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[:-1], leaf.dtype), lanes)
    jaxpr, output = jax.make_jaxpr(function, return_shape=True)(shared, lane)
    shared, lanes = jax.tree.leaves(shared), jax.tree.leaves(lanes)
    graph = Graph(jaxpr, [False] * len(shared) + [True] * len(lanes))
    emitter = _Emitter(lanes[0].shape[-1] if lanes else None, in_large_loop=bool(lanes))
    results = emitter.run(graph, [*shared, *lanes], [bool(lanes)] * len(graph.outputs))
    return jax.tree.unflatten(jax.tree.structure(output), results)


class _Emitter:
    """Replays a graph. A batched value gains a last axis, and a Threefry key is a ``Words``."""

    def __init__(self, width: int | None, in_large_loop: bool = False) -> None:
        self.width = width
        self.in_large_loop = in_large_loop
        self.data: dict[Value, Any] = {}
        #: The instructions that one element takes to recompute from stored arrays.
        self.cost: dict[Value, float] = {}
        self.after_product: set[Value] = set()
        #: For a broadcast scalar, that scalar.
        self.scalar_behind: dict[Value, Value] = {}

    def run(self, graph: Graph, arguments: Sequence[Any], batched: Sequence[bool]) -> list[Any]:
        """The graph's outputs, with a lane axis on those that ``batched`` flags."""
        self.data.update(zip(graph.inputs, arguments, strict=True))
        draws = sum(operation.primitive.name == "random_bits" for operation in graph.operations)
        # The older scheme of JAX counts its blocks differently.
        partitionable = getattr(jax.config, "jax_threefry_partitionable", True)
        self.unrolls_hashes = partitionable and draws <= _MOST_UNROLLED_DRAWS
        for operation in graph.operations:
            self._emit(operation)
        return [self._as(value, flag) for value, flag in zip(graph.outputs, batched, strict=True)]

    def _as(self, value: Value, batched: bool) -> Any:
        array = self._array(value)
        return self._spread(value, array, value.shape) if batched else array

    def _emit(self, operation: Operation) -> None:
        name, output = operation.primitive.name, operation.outputs[0]
        is_key = jnp.issubdtype(output.dtype, jax.dtypes.prng_key)
        result = None
        if name.startswith("random_"):
            result = self._random(operation)
        elif name in REARRANGERS and (not is_key or is_threefry(output.dtype)):
            result = self._rearrange(operation)
        elif output.batched and not is_key:
            if name in ELEMENTWISE or is_plain_bitcast(operation):
                result = self._elementwise(operation)
            elif name in REDUCERS:
                result = self._reduce(operation)
            elif name == "dot_general":
                result = self._dot(operation)
        is_product = name == "dot_general" and result is None
        if is_product or (name not in REDUCERS and self.after_product & set(operation.inputs)):
            self.after_product.add(output)
        if result is None:
            results = self._cond(operation) or self._scan(operation) or self._generic(operation)
            self.data.update(zip(operation.outputs, results, strict=True))
            return
        self.data[output], self.cost[output] = result
        if not isinstance(self.data[output], Words):
            self._prepare(output, reads=output.uses)

    def _get(self, value: Value) -> Any:
        return self.data.get(value, value.constant)

    def _array(self, value: Value) -> Any:
        data = self._get(value)
        return wrap_words(jnp.stack(data, axis=-1)) if isinstance(data, Words) else data

    def _words(self, value: Value) -> Words:
        data = self._get(value)
        if isinstance(data, Words):
            return data
        data = jax.random.key_data(data)
        return Words(data[..., 0], data[..., 1])

    def _spread(self, value: Value, array: Any, shape: tuple[int, ...]) -> jax.Array:
        return jnp.broadcast_to(self._with_lane_axis(value, array), (*shape, self.width))

    def _with_lane_axis(self, value: Value, array: Any) -> Any:
        return array if value.batched else lax.expand_dims(array, (len(value.shape),))

    def _prepare(self, value: Value, reads: float) -> float:
        """Store ``value`` if each element is about to be read ``reads`` times. Returns its cost."""
        cost = self.cost.get(value, 0)
        is_key = isinstance(self._get(value), Words)
        # Storing a key takes a kernel for each word, and both compute the whole hash.
        if cost * (reads - 1 - 2 * is_key) < _WORTH_STORING:
            return cost
        self.data[value] = jax.tree.map(lambda x: self._store(x, reads), self._get(value))
        self.cost[value] = 0
        return 0

    def _store(self, array: jax.Array, reads: float = 1) -> jax.Array:
        is_tiny = reads * array.size * getattr(array.dtype, "itemsize", 0) < _SMALLEST_STORED_BYTES
        return array if is_tiny and not self.in_large_loop else lax.optimization_barrier(array)

    def _input_cost(self, inputs: Sequence[Value], shape: tuple[int, ...]) -> float:
        size = math.prod(shape)
        return sum(
            self._prepare(v, size / max(math.prod(v.shape), 1)) for v in dict.fromkeys(inputs)
        )

    def _generic(self, operation: Operation) -> list[Any]:
        apply = functools.partial(bind, operation)
        arrays = [self._array(value) for value in operation.inputs]
        if not operation.outputs[0].batched:
            return apply(*arrays)
        axes = [-1 if value.batched else None for value in operation.inputs]
        return jax.vmap(apply, in_axes=axes, out_axes=-1)(*arrays)

    def _cond(self, operation: Operation) -> list[Any] | None:
        # A choice between platforms is made while lowering, and must stay as it is.
        is_switch = operation.primitive.name == "cond" and not operation.params.get(
            "branches_platforms"
        )
        if not is_switch or operation.inputs[0].batched:
            return None
        index, *operands = operation.inputs
        flags = [value.batched for value in operation.outputs]

        def branch(jaxpr: Any, *arrays: Any) -> list[Any]:
            graph = Graph(jaxpr, [value.batched for value in operands])
            return _Emitter(self.width, self.in_large_loop).run(graph, arrays, flags)

        branches = [functools.partial(branch, jaxpr) for jaxpr in operation.params["branches"]]
        return lax.switch(self._get(index), branches, *map(self._array, operands))

    def _scan(self, operation: Operation) -> list[Any] | None:
        params, inputs = operation.params, operation.inputs
        if operation.primitive.name != "scan":
            return None
        first, count = scan_counts(params)
        flags = [value.batched for value in inputs]
        while True:  # A shared carry, such as a counter, stays shared unless the body batches it.
            graph = Graph(params["jaxpr"], flags)
            carried = [
                f or v.batched for f, v in zip(flags[first:], graph.outputs[:count], strict=False)
            ]
            if carried == flags[first : first + count]:
                break
            flags[first : first + count] = carried
        wanted = [*carried, *(value.batched for value in operation.outputs[count:])]

        def body(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
            inner = _Emitter(self.width)
            # A kernel that slices at a moving index is not vectorised, so slice apart.
            arguments = [*map(self._get, inputs[:first]), *carry, *jax.tree.map(inner._store, row)]
            results = inner.run(graph, arguments, wanted)
            return results[:count], results[count:]

        carry, rows = lax.scan(
            body,
            list(map(self._as, inputs[first : first + count], carried)),
            [self._get(value) for value in inputs[first + count :]],
            length=params["length"],
            reverse=params["reverse"],
            unroll=params["unroll"],
        )
        for place, value in enumerate(operation.outputs[:count]):
            if value.batched and not carried[place]:
                carry[place] = jnp.broadcast_to(carry[place][..., None], (*value.shape, self.width))
        return [*carry, *rows]

    def _elementwise(self, operation: Operation) -> tuple[Any, float]:
        shape = operation.outputs[0].shape
        cost = self._input_cost(operation.inputs, shape)
        arrays = [self._spread(value, self._get(value), shape) for value in operation.inputs]
        if operation.primitive.name == "select_n" and len(arrays) == 3 and shape:
            flag = self.scalar_behind.get(operation.inputs[0], operation.inputs[0])
            is_float = arrays[1].dtype in (jnp.float32, jnp.float64)
            if flag.shape == () and flag.batched and flag.dtype == bool and is_float:
                return self._blend(self._get(flag), *arrays[1:]), cost + 3
        return bind(operation, *arrays)[0], cost + COSTLY.get(operation.primitive.name, 1)

    def _blend(self, flag: jax.Array, off: jax.Array, on: jax.Array) -> jax.Array:
        """A choice per lane, by bit mask. LLVM would choose between addresses, unvectorised."""
        unsigned = np.dtype(f"uint{8 * on.dtype.itemsize}")
        mask = self._store(jnp.where(flag, ~unsigned.type(0), unsigned.type(0)))
        off_bits, on_bits = (lax.bitcast_convert_type(array, unsigned) for array in (off, on))
        mask = jnp.broadcast_to(mask, on.shape)
        return lax.bitcast_convert_type((on_bits & mask) | (off_bits & ~mask), on.dtype)

    def _rearrange(self, operation: Operation) -> tuple[Any, float]:
        output, inputs = operation.outputs[0], operation.inputs
        if len(inputs) == 1 and inputs[0].shape == ():
            self.scalar_behind[output] = inputs[0]
        if len(inputs) == 1:
            cost = self._input_cost(inputs, output.shape)
        else:
            cost = max(self.cost.get(value, 0) for value in inputs)

        def apply(*arrays: Any) -> Any:
            if not output.batched:
                return bind(operation, *arrays)[0]
            arrays = tuple(self._spread(v, a, v.shape) for v, a in zip(inputs, arrays, strict=True))
            rule = REARRANGERS[operation.primitive.name]
            return rule(operation.params, (*output.shape, self.width), *arrays)

        if is_threefry(output.dtype):
            return Words(*map(apply, *map(self._words, inputs))), cost
        return apply(*map(self._get, inputs)), cost

    def _reduce(self, operation: Operation) -> tuple[Any, float]:
        (value,), axes = operation.inputs, operation.params["axes"]
        array, count = self._get(value), math.prod(value.shape[axis] for axis in axes)
        combine = REDUCERS[operation.primitive.name]
        if count == 0 or is_half(value.dtype):
            return bind(operation, array)[0], 0
        if count <= _LONGEST_UNROLLED:
            for axis in sorted(axes, reverse=True):
                array = functools.reduce(combine, _slices(array, axis))
            return array, count * (self.cost.get(value, 0) + 1)
        if value in self.after_product:  # XLA fuses this into the matrix kernel.
            return bind(operation, array)[0], 0
        # Folding the longest axis first leaves XLA's slower reduction a fraction of the work.
        axis = max(axes, key=lambda axis: value.shape[axis])
        folds = max(n for n in range(1, _MOST_FOLDS + 1) if value.shape[axis] % n == 0)
        folded = self._store(functools.reduce(combine, jnp.split(array, folds, axis)))
        return bind(operation, folded)[0], 0

    def _dot(self, operation: Operation) -> tuple[Any, float] | None:
        """A short contraction as multiplies and adds; a matrix kernel would need transposes."""
        output, (left, right) = operation.outputs[0], operation.inputs
        contracted, paired = operation.params["dimension_numbers"]
        length = math.prod(left.shape[axis] for axis in contracted[0])
        same_dtype = left.dtype == right.dtype == output.dtype
        is_plain = same_dtype and not is_half(output.dtype) and output.dtype != bool
        if not is_plain or 0 in output.shape or not 0 < length <= _LONGEST_UNROLLED:
            return None
        factors, cost, place = [], 2.0, len(paired[0])
        for value, inner, outer in zip(operation.inputs, contracted, paired, strict=True):
            cost += self._prepare(value, length * math.prod(output.shape) / math.prod(value.shape))
            rank = len(value.shape)
            free = [axis for axis in range(rank) if axis not in (*inner, *outer)]
            array = self._with_lane_axis(value, self._get(value))
            array = lax.transpose(array, (*inner, *outer, *free, rank))
            array = array.reshape(length, *array.shape[len(inner) :])
            axes = (*range(len(outer)), *range(place, place + len(free)), len(output.shape))
            shape = (*output.shape, self.width)
            factors.append([lax.broadcast_in_dim(x, shape, axes) for x in _slices(array, 0)])
            place += len(free)
        return functools.reduce(lax.add, map(lax.mul, *factors)), length * cost

    def _random(self, operation: Operation) -> tuple[Any, float] | None:
        name, output, key = operation.primitive.name, operation.outputs[0], operation.inputs[0]
        if not self.unrolls_hashes:
            return None
        if name == "random_wrap" and is_threefry(output.dtype):
            return Words(*_slices(self._get(key), len(output.shape))), self.cost.get(key, 0)
        if not is_threefry(key.dtype):
            return None
        cost = threefry.COST + self._input_cost(operation.inputs, output.shape)
        if cost > _MOST_CHAINED_HASHES * threefry.COST + _WORTH_STORING:
            return None  # Each word needs both words of the last hash: fusing doubles the code.
        words = self._words(key)
        if name == "random_fold_in":
            data = operation.inputs[1]
            counter = jnp.asarray(self._get(data), jnp.uint32)
            if output.batched:
                words = Words(*(self._with_lane_axis(key, word) for word in words))
                counter = self._with_lane_axis(data, counter)
            return threefry.hash_counter(words, counter), cost
        if name not in ("random_split", "random_bits"):
            return None
        shape, rank = operation.params["shape"], len(key.shape)
        if math.prod(shape) >= 2**32:
            return None
        words = Words(*(lax.expand_dims(word, range(rank, rank + len(shape))) for word in words))
        counter = lax.iota(np.uint32, math.prod(shape)).reshape(*shape, *[1] * output.batched)
        hashed = threefry.hash_counter(words, counter)
        if name == "random_split":
            return hashed, cost
        # A long chain fused into what follows would run out of vector registers.
        return self._store(threefry.to_bits(hashed, operation.params["bit_width"])), 0


def _slices(array: Any, axis: int) -> list[jax.Array]:
    return [lax.index_in_dim(array, i, axis, keepdims=False) for i in range(array.shape[axis])]
