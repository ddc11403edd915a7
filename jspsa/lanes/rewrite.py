"""Like ``jax.vmap``, but the batch stays on the last axis of every intermediate array."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jspsa._core.keys import is_threefry
from jspsa._core.structs import PyTree
from jspsa._tracing.graph import Graph, Operation, Value
from jspsa._tracing.jaxprs import bind
from jspsa._tracing.primitives import REARRANGERS, REDUCERS, is_key, scan_counts
from jspsa.lanes import elementary, rules
from jspsa.lanes.bodies import Bodies, Inside
from jspsa.lanes.complex_parts import has_branch_cut
from jspsa.lanes.one_kernel import in_one_kernel
from jspsa.lanes.storage import Storage, as_array
from jspsa.lanes.whole_loops import fits_one_kernel

# Beyond these many in one graph, written-out functions take longer to compile than they save.
_MOST_UNROLLED_DRAWS = 16
_MOST_ELEMENTARY = 48
_RULES = {
    "dot_general": rules.dot,
    "dynamic_slice": rules.dynamic_slice,
    "dynamic_update_slice": rules.dynamic_update_slice,
    "gather": rules.gather,
}


def map_last_axis(
    function: Callable[[PyTree, PyTree], PyTree],
    shared: PyTree,
    lanes: PyTree,
    *,
    expands: bool = True,
) -> PyTree:
    """``function(shared, lane)`` for each lane; the last axis of ``lanes`` and of the result.

    With no leaves in ``lanes`` there is no batch. Unless it ``expands``, no operation is spelled
    out in simpler ones and no loop becomes a kernel, which only optimised code would gain from.
    """
    lane = jax.tree.map(lambda leaf: shape_of_lane(leaf, -1), lanes)
    jaxpr, output = jax.make_jaxpr(function, return_shape=True)(shared, lane)
    shared, lanes = jax.tree.leaves(shared), jax.tree.leaves(lanes)
    storage = Storage(lanes[0].shape[-1] if lanes else None)
    bodies = Bodies(expands, expands and not has_branch_cut(jaxpr))
    graph = bodies.graph(jaxpr, [False] * len(shared) + [True] * len(lanes))
    emitter = _Emitter(storage, bodies)
    results = emitter.run(graph, [*shared, *lanes], [bool(lanes)] * len(graph.outputs))
    return jax.tree.unflatten(jax.tree.structure(output), list(map(as_array, results)))


def shape_of_lane(leaf: Any, axis: int) -> jax.ShapeDtypeStruct:
    known = jax.typeof(leaf)
    shape = tuple(np.delete(np.array(known.shape, int), axis).tolist())
    return jax.ShapeDtypeStruct(shape, known.dtype, weak_type=known.weak_type)


def side_by_side(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """``jax.vmap(function)``, in a form that the rewrite turns into more lanes."""
    return lambda *rows: lax.scan(lambda _, row: (None, function(*row)), None, rows, unroll=True)[1]


@dataclasses.dataclass
class _Emitter:
    """Replays a graph: an operation by its rule if it has one, and else by ``jax.vmap``."""

    storage: Storage
    bodies: Bodies

    def run(self, graph: Graph, arguments: Sequence[Any], batched: Sequence[bool]) -> list[Any]:
        """The graph's outputs, with a lane axis on those that ``batched`` flags."""
        self.storage.data.update(zip(graph.inputs, arguments, strict=True))
        names = [operation.primitive.name for operation in graph.operations]
        # The older scheme of JAX counts its blocks differently.
        partitionable = getattr(jax.config, "jax_threefry_partitionable", True)
        self._unrolls_hashes = partitionable and names.count("random_bits") <= _MOST_UNROLLED_DRAWS
        are_few = sum(name in elementary.FUNCTIONS for name in names) <= _MOST_ELEMENTARY
        self._functions = elementary.FUNCTIONS if self.bodies.expands and are_few else {}
        for operation in graph.operations:
            self._emit(operation)
        return [self._as(value, flag) for value, flag in zip(graph.outputs, batched, strict=True)]

    def _inner(self) -> "_Emitter":
        return _Emitter(Storage(self.storage.width, self.storage.in_kernel), self.bodies)

    def _as(self, value: Value, batched: bool) -> Any:
        storage = self.storage
        data = storage.words(value) if is_threefry(value.dtype) else storage.get(value)
        return (
            jax.tree.map(lambda x: storage.spread(value, x, value.shape), data) if batched else data
        )

    def _emit(self, operation: Operation) -> None:
        storage, name, output = self.storage, operation.primitive.name, operation.outputs[0]
        result = self._by_rule(operation)
        is_product = name == "dot_general" and result is None
        if is_product or (name not in REDUCERS and storage.after_product & set(operation.inputs)):
            storage.after_product.add(output)
        if result is None:
            inside = self.bodies.inside(operation)
            results = self._control(operation, inside) if inside else self._generic(operation)
            storage.data.update(zip(operation.outputs, results, strict=True))
            return
        storage.data[output], storage.cost[output] = result
        if not is_key(output.dtype):
            storage.prepare(output, reads=output.readers)

    def _by_rule(self, operation: Operation) -> rules.Result:
        storage, name, output = self.storage, operation.primitive.name, operation.outputs[0]
        if name.startswith("random_"):
            return rules.random(storage, operation) if self._unrolls_hashes else None
        if name in REARRANGERS and (not is_key(output.dtype) or is_threefry(output.dtype)):
            return rules.rearrange(storage, operation)
        # XLA may hand its own sums and products to a library, which a kernel cannot call.
        is_arithmetic = storage.in_kernel and (name in REDUCERS or name == "dot_general")
        if not (output.batched or is_arithmetic) or is_key(output.dtype):
            return None
        if operation.is_elementwise:
            function = self._functions.get(name) if output.dtype == jnp.float32 else None
            if function and storage.in_kernel:
                return rules.in_own_loop(storage, operation, function)
            return rules.elementwise(storage, operation, function)
        if name in REDUCERS:
            return rules.reduce(storage, operation)
        rule = _RULES.get(name)
        return rule and rule(storage, operation)

    def _generic(self, operation: Operation) -> list[Any]:
        apply = functools.partial(bind, operation)
        arrays = [self.storage.array(value) for value in operation.inputs]
        if not any(value.batched for value in operation.inputs):
            return apply(*arrays)
        axes = [-1 if value.batched else None for value in operation.inputs]
        return jax.vmap(apply, axes, -1 if operation.outputs[0].batched else None)(*arrays)

    def _control(self, operation: Operation, inside: Inside) -> list[Any]:
        name, storage = operation.primitive.name, self.storage
        if name == "cond":
            return self._cond(operation, inside)
        if name == "scan" and _is_side_by_side(operation):
            return self._as_more_lanes(operation, inside)
        loop = _Emitter._scan if name == "scan" else _Emitter._while
        may_be_kernel = self.bodies.expands and not storage.in_kernel
        if not (may_be_kernel and fits_one_kernel(inside.graphs, self.bodies)):
            return loop(self, operation, inside)
        within = dataclasses.replace(storage, data=dict(storage.data), in_kernel=True)
        return in_one_kernel(lambda: loop(_Emitter(within, self.bodies), operation, inside))

    def _cond(self, operation: Operation, inside: Inside) -> list[Any]:
        index, *operands = operation.inputs
        flags = [value.batched for value in operation.outputs]

        def branch(graph: Graph, *arrays: Any) -> list[Any]:
            return self._inner().run(graph, arrays, flags)

        branches = [functools.partial(branch, graph) for graph in inside.graphs]
        return lax.switch(self.storage.get(index), branches, *map(self.storage.get, operands))

    def _as_more_lanes(self, operation: Operation, inside: Inside) -> list[Any]:
        (first, _), length = scan_counts(operation.params), operation.params["length"]
        storage, width = self.storage, length * self.storage.width
        inner = Storage(width, storage.in_kernel)

        def merged(rows: jax.Array) -> jax.Array:
            return inner.reshaped(jnp.moveaxis(rows, 0, -2), *rows.shape[1:-1], width)

        def parted(array: jax.Array) -> jax.Array:
            rows = inner.reshaped(array, *array.shape[:-1], length, width // length)
            return jnp.moveaxis(rows, -2, 0)

        rows = [jax.tree.map(merged, self._as(row, True)) for row in operation.inputs[first:]]
        results = _Emitter(inner, self.bodies).run(
            inside.graphs[0],
            [*map(storage.get, operation.inputs[:first]), *rows],
            [True] * len(operation.outputs),
        )
        return jax.tree.map(parted, results)

    def _scan(self, operation: Operation, inside: Inside) -> list[Any]:
        params, inputs, get = operation.params, operation.inputs, self.storage.get
        (graph,), carried, (first, count) = inside.graphs, inside.carried, scan_counts(params)
        wanted = [*carried, *(value.batched for value in operation.outputs[count:])]

        def body(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
            inner = self._inner()
            # A kernel that slices at a moving index is not vectorised, so slice apart.
            row = jax.tree.map(inner.storage.store, row)
            results = inner.run(graph, [*map(get, inputs[:first]), *carry, *row], wanted)
            return results[:count], results[count:]

        carry, rows = lax.scan(
            body,
            list(map(self._as, inputs[first : first + count], carried)),
            list(map(get, inputs[first + count :])),
            length=params["length"],
            reverse=params["reverse"],
            unroll=params["unroll"],
        )
        return [*map(self._widened, operation.outputs, carry, carried), *rows]

    def _while(self, operation: Operation, inside: Inside) -> list[Any]:
        params, inputs, (test, body) = operation.params, operation.inputs, inside.graphs
        own, first = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        given, carried = list(map(self.storage.get, inputs)), inside.carried
        carry = list(map(self._as, inputs[first:], carried))

        def tested(carry: Sequence[Any], has_lanes: bool = False) -> Any:
            return self._inner().run(test, [*given[:own], *carry], [has_lanes])[0]

        if inside.lanes_stop_apart:
            carry = lax.while_loop(
                lambda carry: jnp.any(carry[-1]),
                lambda carry: self._inner().run(body, [*given[:first], *carry], carried),
                [*carry, tested(given[first:], carried[-1])],
            )
        else:
            carry = lax.while_loop(
                tested,
                lambda carry: self._inner().run(body, [*given[own:first], *carry], carried),
                carry,
            )
        return list(map(self._widened, operation.outputs, carry, carried))

    def _widened(self, value: Value, data: Any, has_lanes: bool) -> Any:
        if has_lanes or not value.batched:
            return data
        shape = (*value.shape, self.storage.width)
        return jax.tree.map(lambda x: jnp.broadcast_to(x[..., None], shape), data)


def _is_side_by_side(scan: Operation) -> bool:
    """Whether it carries nothing and is unrolled whole, and its rows alone have lanes."""
    (first, count), length = scan_counts(scan.params), scan.params["length"]
    if count or not length or scan.params["unroll"] not in (0, length):
        return False
    rows = (*scan.inputs[first:], *scan.outputs)
    return not any(value.batched for value in scan.inputs[:first]) and all(
        value.batched and (is_threefry(value.dtype) or not is_key(value.dtype)) for value in rows
    )
