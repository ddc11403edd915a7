"""Like ``jax.vmap``, but the batch stays on the last axis of every intermediate array."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jspsa._keys import is_threefry, wrap_words
from jspsa._structs import PyTree
from jspsa.drivers.cpu import threefry
from jspsa.drivers.cpu.graph import Graph, Operation, Value
from jspsa.drivers.cpu.threefry import Words

_ELEMENTWISE = frozenset(
    """abs acos acosh add and asin asinh atan atan2 atanh cbrt ceil clamp convert_element_type copy
    cos cosh digamma div eq erf erf_inv erfc exp exp2 expm1 floor ge gt integer_pow is_finite le
    lgamma log log1p logistic lt max min mul ne neg nextafter not or pow reduce_precision rem round
    rsqrt select_n shift_left shift_right_arithmetic shift_right_logical sign sin sinh sqrt square
    stop_gradient sub tan tanh xor""".split()  # noqa: SIM905
)
_REDUCERS: dict[str, Callable[[Any, Any], Any]] = {
    "reduce_sum": lax.add,
    "reduce_prod": lax.mul,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}
# Each takes the operation's params, the output's shape and the arrays, all with their lanes.
_REARRANGERS: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": lambda params, shape, x: lax.broadcast_in_dim(
        x, shape, (*params["broadcast_dimensions"], len(shape) - 1)
    ),
    "squeeze": lambda params, shape, x: lax.reshape(x, shape),
    "reshape": lambda params, shape, x: lax.reshape(
        x, shape, params["dimensions"] and (*params["dimensions"], x.ndim - 1)
    ),
    "transpose": lambda params, shape, x: lax.transpose(x, (*params["permutation"], x.ndim - 1)),
    "slice": lambda params, shape, x: lax.slice(
        x,
        (*params["start_indices"], 0),
        (*params["limit_indices"], shape[-1]),
        params["strides"] and (*params["strides"], 1),
    ),
    "concatenate": lambda params, shape, *xs: lax.concatenate(xs, params["dimension"]),
    "stack": lambda params, shape, *xs: jnp.stack(xs, params["axis"]),
}

# Sums over at most this many terms are written out, which XLA vectorises across lanes.
_LONGEST_UNROLLED = 16
# A value is stored rather than recomputed once that would repeat this many instructions.
_WORTH_STORING = 12
_COSTLY = {"erf_inv": 60, "pow": 40, "div": 4, "sqrt": 4} | dict.fromkeys(
    ("exp", "log", "log1p", "sin", "cos", "tanh", "logistic", "erf"), 20
)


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
    emitter = _Emitter(lanes[0].shape[-1] if lanes else None)
    return jax.tree.structure(output).unflatten(emitter.run(graph, [*shared, *lanes]))


class _Emitter:
    """Replays a graph. A batched value gains a last axis, and a Threefry key is a ``Words``."""

    def __init__(self, width: int | None) -> None:
        self.width = width
        self.data: dict[Value, Any] = {}
        #: The instructions that one element takes to recompute from stored arrays.
        self.cost: dict[Value, float] = {}

    def run(self, graph: Graph, arguments: Sequence[Any]) -> list[jax.Array]:
        self.data.update(zip(graph.inputs, arguments, strict=True))
        for operation in graph.operations:
            self._emit(operation)
        outputs = [(value, self._array(value)) for value in graph.outputs]
        if self.width is None:
            return [array for _, array in outputs]
        return [self._spread(value, array, value.shape) for value, array in outputs]

    def _emit(self, operation: Operation) -> None:
        name, output = operation.primitive.name, operation.outputs[0]
        is_key = jnp.issubdtype(output.dtype, jax.dtypes.prng_key)
        result = None
        if name.startswith("random_"):
            result = self._random(operation)
        elif name in _REARRANGERS and (not is_key or is_threefry(output.dtype)):
            result = self._rearrange(operation)
        elif output.batched and not is_key:
            if name in _ELEMENTWISE or _is_plain_bitcast(operation):
                result = self._elementwise(operation)
            elif name in _REDUCERS:
                result = self._reduce(operation)
            elif name == "dot_general":
                result = self._dot(operation)
        if result is None:
            self.data.update(zip(operation.outputs, self._generic(operation), strict=True))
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
        self.data[value] = jax.tree.map(lax.optimization_barrier, self._get(value))
        self.cost[value] = 0
        return 0

    def _input_cost(self, inputs: Sequence[Value], shape: tuple[int, ...]) -> float:
        size = math.prod(shape)
        return sum(
            self._prepare(v, size / max(math.prod(v.shape), 1)) for v in dict.fromkeys(inputs)
        )

    def _generic(self, operation: Operation) -> list[Any]:
        def apply(*arrays: Any) -> list[Any]:
            result = _bind(operation, *arrays)
            return list(result) if operation.primitive.multiple_results else [result]

        arrays = [self._array(value) for value in operation.inputs]
        if not operation.outputs[0].batched:
            return apply(*arrays)
        axes = [-1 if value.batched else None for value in operation.inputs]
        return jax.vmap(apply, in_axes=axes, out_axes=-1)(*arrays)

    def _elementwise(self, operation: Operation) -> tuple[Any, float]:
        shape = operation.outputs[0].shape
        cost = self._input_cost(operation.inputs, shape)
        arrays = [self._spread(value, self._get(value), shape) for value in operation.inputs]
        return _bind(operation, *arrays), cost + _COSTLY.get(operation.primitive.name, 1)

    def _rearrange(self, operation: Operation) -> tuple[Any, float]:
        output, inputs = operation.outputs[0], operation.inputs
        if len(inputs) == 1:
            cost = self._input_cost(inputs, output.shape)
        else:
            cost = max(self.cost.get(value, 0) for value in inputs)

        def apply(*arrays: Any) -> Any:
            if not output.batched:
                return _bind(operation, *arrays)
            arrays = tuple(self._spread(v, a, v.shape) for v, a in zip(inputs, arrays, strict=True))
            rule = _REARRANGERS[operation.primitive.name]
            return rule(operation.params, (*output.shape, self.width), *arrays)

        if is_threefry(output.dtype):
            return Words(*map(apply, *map(self._words, inputs))), cost
        return apply(*map(self._get, inputs)), cost

    def _reduce(self, operation: Operation) -> tuple[Any, float]:
        (value,), axes = operation.inputs, operation.params["axes"]
        array, count = self._get(value), math.prod(value.shape[axis] for axis in axes)
        if not 0 < count <= _LONGEST_UNROLLED or _is_half(value.dtype):
            return _bind(operation, array), 0
        for axis in sorted(axes, reverse=True):
            array = functools.reduce(_REDUCERS[operation.primitive.name], _slices(array, axis))
        return array, count * (self.cost.get(value, 0) + 1)

    def _dot(self, operation: Operation) -> tuple[Any, float] | None:
        """A short contraction as multiplies and adds; a matrix kernel would need transposes."""
        output, (left, right) = operation.outputs[0], operation.inputs
        contracted, paired = operation.params["dimension_numbers"]
        length = math.prod(left.shape[axis] for axis in contracted[0])
        same_dtype = left.dtype == right.dtype == output.dtype
        if not same_dtype or _is_half(output.dtype) or not 0 < length <= _LONGEST_UNROLLED:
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
        if not getattr(jax.config, "jax_threefry_partitionable", True):
            return None  # The older scheme counts its blocks differently.
        if name == "random_wrap" and is_threefry(output.dtype):
            return Words(*_slices(self._get(key), len(output.shape))), self.cost.get(key, 0)
        if not is_threefry(key.dtype):
            return None
        cost = threefry.COST + self._input_cost(operation.inputs, output.shape)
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
        return lax.optimization_barrier(threefry.to_bits(hashed, operation.params["bit_width"])), 0


def _bind(operation: Operation, *arrays: Any) -> Any:
    return operation.primitive.bind(
        *arrays, **operation.primitive.get_bind_params(operation.params)
    )


def _slices(array: Any, axis: int) -> list[jax.Array]:
    return [lax.index_in_dim(array, i, axis, keepdims=False) for i in range(array.shape[axis])]


def _is_half(dtype: Any) -> bool:
    """XLA sums these in float32, which separate additions would not."""
    return jnp.issubdtype(dtype, jnp.floating) and jnp.finfo(dtype).bits < 32


def _is_plain_bitcast(operation: Operation) -> bool:
    same_shape = operation.inputs and operation.inputs[0].shape == operation.outputs[0].shape
    return operation.primitive.name == "bitcast_convert_type" and bool(same_shape)
