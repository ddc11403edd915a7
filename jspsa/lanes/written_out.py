"""For a GPU: a loop over small arrays, written out so that each entry is a scalar of its own.

Such a loop is bound by launches. XLA ends a kernel at every sum, product or change of shape, and
scalars have none of those. Once ``jax.vmap`` has made each a vector over the lanes, a whole step
fuses into a few kernels.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jspsa._core import threefry
from jspsa._core.keys import is_threefry, wrap_words
from jspsa._core.threefry import Words
from jspsa._eager import NoRuleError, function_for, require
from jspsa._tracing.graph import Graph, Operation, Value
from jspsa._tracing.jaxprs import bind, inner_jaxprs, replay
from jspsa._tracing.primitives import CALLS, REARRANGERS, REDUCERS, is_half, is_key, scan_counts

# A longer step takes minutes to compile, and XLA cuts it into many kernels again.
_MOST_SCALAR_OPERATIONS = 2500
# These only move the entries of their first input, to places that the others give.
_LOOKUPS = frozenset({"dynamic_slice", "gather"})
_MOVES = _LOOKUPS.union(REARRANGERS, ("split", "tile", "unstack"))
_RANDOM = frozenset(
    {"random_wrap", "random_unwrap", "random_fold_in", "random_split", "random_bits"}
)


def with_small_loops_written_out(closed_jaxpr: Any, *arguments: Any) -> list[Any]:
    """Evaluate a jaxpr. Loops that are too large, or hold an unknown operation, stay whole."""

    def apply(equation: Any, *arrays: Any) -> list[Any]:
        if equation.primitive.name in CALLS:
            return with_small_loops_written_out(inner_jaxprs(equation)[0], *arrays)
        if _is_small_loop(equation):
            with contextlib.suppress(NoRuleError):
                return _Scalars().whole_loop(equation, arrays)
        return bind(equation, *arrays)

    return replay(closed_jaxpr, arguments, apply)


def has_small_loop(closed_jaxpr: Any) -> bool:
    return any(map(_is_small_loop, _graph(closed_jaxpr).operations))


def _graph(closed_jaxpr: Any) -> Graph:
    return Graph(closed_jaxpr, [True] * len(closed_jaxpr.in_avals))


def _is_small_loop(loop: Any) -> bool:
    return loop.primitive.name in ("scan", "while") and _cost(loop) <= _MOST_SCALAR_OPERATIONS


def _cost(operation: Any) -> float:
    """In scalar operations; infinite for one that cannot be written out."""
    name = operation.primitive.name
    if name in ("scan", "while"):
        graphs = list(map(_graph, inner_jaxprs(operation)))
        inputs = sum(math.prod(value.shape) for graph in graphs for value in graph.inputs)
        return inputs + sum(_cost(each) for graph in graphs for each in graph.operations)
    values = (*operation.inputs, *operation.outputs)
    if any(
        is_half(v.dtype) or 0 in v.shape or is_key(v.dtype) > is_threefry(v.dtype) for v in values
    ):
        return math.inf
    largest = max(math.prod(value.shape) for value in values)
    if name == "dot_general":
        shape, contracted = operation.inputs[0].shape, operation.params["dimension_numbers"][0][0]
        return 2 * math.prod(operation.outputs[0].shape) * math.prod(shape[a] for a in contracted)
    if name in _MOVES or name == "iota" or _changes_nothing(operation):
        return 0 if largest <= _MOST_SCALAR_OPERATIONS else math.inf
    return largest if operation.is_elementwise or name in REDUCERS or name in _RANDOM else math.inf


def _changes_nothing(operation: Operation) -> bool:
    """Under a mesh, JAX marks the arrays that are the same on every device."""
    return operation.primitive.name == "reshard" and not any(operation.params["dst_sharding"].spec)


class _Scalars:
    """A table of scalars. An array is a NumPy array of places in it, so NumPy can rearrange it.

    A key's scalar is a ``Words``.
    """

    def __init__(self) -> None:
        self._table: list[Any] = []
        self._known: dict[Hashable, int] = {}

    def whole_loop(self, loop: Any, arrays: Sequence[Any]) -> list[Any]:
        return list(map(self._joined, self._loop(loop, list(map(self._split, arrays)))))

    def _split(self, array: Any) -> np.ndarray:
        if isinstance(array, np.ndarray | np.generic):
            return self._entered(list(array.flat), array.shape)
        array = jnp.asarray(array)
        require(array.size <= _MOST_SCALAR_OPERATIONS)
        if is_key(array.dtype):
            return self._wrapped(self._split(jax.random.key_data(array)))
        flat = array.ravel()
        return self._entered([flat[i] for i in range(flat.size)], array.shape)

    def _joined(self, places: np.ndarray) -> jax.Array:
        entries = self._entries(places)
        if isinstance(entries[0], Words):
            return wrap_words(jnp.array(entries).reshape(*places.shape, 2))
        return jnp.stack(entries).reshape(places.shape)

    def _entered(self, entries: list[Any], shape: tuple[int, ...]) -> np.ndarray:
        self._table += entries
        return np.arange(len(self._table) - len(entries), len(self._table)).reshape(shape)

    def _entries(self, places: np.ndarray) -> list[Any]:
        return [self._table[place] for place in places.flat]

    def _mapped(self, name: Hashable, function: Callable[..., Any], *arrays: Any) -> np.ndarray:
        """``function`` entry by entry, and once only for the same entries."""
        together = np.broadcast(*arrays)
        found = []
        for places in together:
            if (identity := (name, *places)) not in self._known:
                self._known[identity] = len(self._table)
                self._table.append(function(*(self._table[place] for place in places)))
            found.append(self._known[identity])
        return np.reshape(found, together.shape)

    def _folded(self, combine: Callable[..., Any], terms: np.ndarray) -> np.ndarray:
        return np.asarray(
            functools.reduce(functools.partial(self._mapped, combine, combine), terms)
        )

    def _wrapped(self, words: np.ndarray) -> np.ndarray:
        return self._mapped("wrap", Words, words[..., 0], words[..., 1])

    def _run(self, closed_jaxpr: Any, arguments: Sequence[np.ndarray]) -> list[np.ndarray]:
        graph = _graph(closed_jaxpr)
        values = dict(zip(graph.inputs, arguments, strict=True))

        def read(value: Value) -> np.ndarray:
            return values[value] if value in values else self._split(value.constant)

        for operation in graph.operations:
            results = self._apply(operation, list(map(read, operation.inputs)))
            values.update(zip(operation.outputs, map(np.asarray, results), strict=True))
        return list(map(read, graph.outputs))

    def _apply(self, operation: Operation, arrays: list[np.ndarray]) -> list[np.ndarray]:
        name, params = operation.primitive.name, operation.params
        if name in ("scan", "while"):
            return self._loop(operation, arrays)
        if _changes_nothing(operation):
            return arrays
        with contextlib.suppress(NoRuleError):
            return list(map(self._split, _in_numpy(operation, list(map(self._constant, arrays)))))
        if name in _LOOKUPS:
            return _in_numpy(operation, [arrays[0], *map(self._constant, arrays[1:])])
        if name in _MOVES:
            return _in_numpy(operation, arrays)
        if name in REDUCERS:
            terms = np.moveaxis(arrays[0], params["axes"], range(len(params["axes"])))
            return [self._folded(REDUCERS[name], terms.reshape(-1, *operation.outputs[0].shape))]
        if name == "dot_general":
            return [self._dot(operation, *arrays)]
        if name in _RANDOM:
            return [self._random(operation, *arrays)]
        require(operation.is_elementwise)
        identity = (name, *params.items())
        return [self._mapped(identity, lambda *entries: bind(operation, *entries)[0], *arrays)]

    def _constant(self, places: np.ndarray) -> np.ndarray:
        entries = self._entries(places)
        require(all(isinstance(entry, np.generic) for entry in entries))
        return np.reshape(entries, places.shape)

    def _dot(self, operation: Operation, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        (output,), sides = operation.outputs, []
        require(all(value.dtype == output.dtype != bool for value in operation.inputs))
        for side, inner, outer in zip(
            (left, right), *operation.params["dimension_numbers"], strict=True
        ):
            moved = np.moveaxis(side, (*inner, *outer), range(len(inner) + len(outer)))
            lengths = (math.prod(side.shape[axis] for axis in axes) for axes in (inner, outer))
            sides.append(moved.reshape(*lengths, -1))
        terms = self._mapped(lax.mul, lax.mul, sides[0][..., None], sides[1][..., None, :])
        return self._folded(lax.add, terms).reshape(output.shape)

    def _random(self, operation: Operation, keys: np.ndarray, *data: np.ndarray) -> np.ndarray:
        name, params = operation.primitive.name, operation.params
        require(jax.threefry_partitionable.value and len(operation.outputs) == 1)
        if name == "random_wrap":
            return self._wrapped(keys)
        if name == "random_unwrap":
            words = [word for key in self._entries(keys) for word in key]
            return self._entered(words, (*keys.shape, 2))
        if name == "random_fold_in":
            return self._mapped("hash", _hashed, keys, *data)
        counters = self._split(np.arange(math.prod(params["shape"]), dtype=np.uint32))
        hashes = self._mapped("hash", _hashed, keys[..., None], counters)
        if name == "random_bits":
            bits = functools.partial(threefry.to_bits, width=params["bit_width"])
            hashes = self._mapped(bits, bits, hashes)
        return hashes.reshape(operation.outputs[0].shape)

    def _loop(self, loop: Any, arrays: list[np.ndarray]) -> list[np.ndarray]:
        params, is_scan = loop.params, loop.primitive.name == "scan"
        if is_scan:
            first, count = scan_counts(params)
        else:
            own, first = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
            count = len(arrays) - first
        fixed, carried = arrays[:first], arrays[first : first + count]

        def run(jaxpr: Any, given: list[np.ndarray], carry: Any, rows: Any = ()) -> Any:
            # A table of its own, since its scalars must not outlive the trace of the body.
            inner = _Scalars()
            entries = [*map(self._entries, given), *carry]
            shapes = [array.shape for array in (*given, *carried)]
            places = [*map(inner._entered, entries, shapes), *map(inner._split, rows)]
            results = inner._run(jaxpr, places)
            return list(map(inner._entries, results[:count])), list(
                map(inner._joined, results[count:])
            )

        carry, stacked = list(map(self._entries, carried)), list[Any]()
        if is_scan:
            body = functools.partial(run, params["jaxpr"], fixed)
            rows = list(map(self._joined, arrays[first + count :]))
            carry, stacked = lax.scan(body, carry, rows, params["length"], params["reverse"])
        else:
            carry = lax.while_loop(
                lambda carry: run(params["cond_jaxpr"], fixed[:own], carry)[0][0][0],
                lambda carry: run(params["body_jaxpr"], fixed[own:], carry)[0],
                carry,
            )
        shapes = [array.shape for array in carried]
        return [*map(self._entered, carry, shapes), *map(self._split, stacked)]


def _in_numpy(operation: Operation, arrays: list[np.ndarray]) -> list[np.ndarray]:
    require(operation.primitive.name not in _RANDOM)
    with np.errstate(all="ignore"):
        results = function_for(operation)(*arrays)
    return list(map(np.asarray, results if operation.primitive.multiple_results else [results]))


def _hashed(key: Words, counter: Any) -> Words:
    return threefry.hash_counter(key, jnp.asarray(counter, jnp.uint32))
