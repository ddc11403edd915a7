"""Like ``jax.vmap``, but the batch stays on the last axis of every intermediate array."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core

from jspsa._jaxprs import bind
from jspsa._keys import is_threefry
from jspsa._structs import PyTree
from jspsa.drivers.loop.cpu import elementary, rules
from jspsa.drivers.loop.cpu.complex_parts import has_branch_cut
from jspsa.drivers.loop.cpu.expansion import ExpandedGraph
from jspsa.drivers.loop.cpu.graph import Graph, Operation, Value
from jspsa.drivers.loop.cpu.primitives import REARRANGERS, REDUCERS, is_key, scan_counts
from jspsa.drivers.loop.cpu.storage import Storage, as_array

# Beyond these many in one graph, written-out functions take longer to compile than they save.
_MOST_UNROLLED_DRAWS = 16
_MOST_ELEMENTARY = 24


def map_last_axis(
    function: Callable[[PyTree, PyTree], PyTree],
    shared: PyTree,
    lanes: PyTree,
    *,
    optimised: bool = True,
    wide: bool = False,
) -> PyTree:
    """``function(shared, lane)`` for each lane; the last axis of ``lanes`` and of the result.

    With no leaves in ``lanes`` there is no batch, and only the random numbers are rewritten.
    Code that will not be ``optimised`` gets less of the rewrite, since it would not be vectorised.
    ``wide`` says that XLA will compile no inner loop as one kernel, so that any may hold a barrier.
    """
    lane = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[:-1], leaf.dtype), lanes)
    jaxpr, output = jax.make_jaxpr(function, return_shape=True)(shared, lane)
    shared, lanes = jax.tree.leaves(shared), jax.tree.leaves(lanes)
    storage = Storage(lanes[0].shape[-1] if lanes else None, in_large_loop=bool(lanes))
    expands = optimised and bool(lanes)
    emitter = _Emitter(storage, expands, expands and not has_branch_cut(jaxpr), wide)
    graph = emitter.graph(jaxpr, [False] * len(shared) + [True] * len(lanes))
    results = emitter.run(graph, [*shared, *lanes], [bool(lanes)] * len(graph.outputs))
    return jax.tree.unflatten(jax.tree.structure(output), list(map(as_array, results)))


@dataclasses.dataclass
class _Emitter:
    """Replays a graph: an operation by its rule if it has one, and else by ``jax.vmap``."""

    storage: Storage
    expands: bool
    splits_complex: bool
    wide: bool

    def graph(self, jaxpr: Any, batched: Sequence[bool], fixed: Sequence[Value] = ()) -> Graph:
        """``fixed`` are the values that the first inputs always have."""
        constants = [value.constant for value in fixed]
        if not self.expands:
            return Graph(jaxpr, batched, constants)
        return ExpandedGraph(jaxpr, batched, constants, splits_complex=self.splits_complex)

    def run(self, graph: Graph, arguments: Sequence[Any], batched: Sequence[bool]) -> list[Any]:
        """The graph's outputs, with a lane axis on those that ``batched`` flags."""
        self.storage.data.update(zip(graph.inputs, arguments, strict=True))
        names = [operation.primitive.name for operation in graph.operations]
        # The older scheme of JAX counts its blocks differently.
        partitionable = getattr(jax.config, "jax_threefry_partitionable", True)
        self._unrolls_hashes = partitionable and names.count("random_bits") <= _MOST_UNROLLED_DRAWS
        are_few = sum(name in elementary.FUNCTIONS for name in names) <= _MOST_ELEMENTARY
        self._functions = elementary.FUNCTIONS if self.expands and are_few else {}
        for operation in graph.operations:
            self._emit(operation)
        return [self._as(value, flag) for value, flag in zip(graph.outputs, batched, strict=True)]

    def _inner(self, in_large_loop: bool = False) -> "_Emitter":
        storage = Storage(self.storage.width, in_large_loop or self.wide)
        return dataclasses.replace(self, storage=storage)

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
            control = {"cond": self._cond, "scan": self._scan, "while": self._while}.get(name)
            results = (control and control(operation)) or self._generic(operation)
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
        if not output.batched or is_key(output.dtype):
            return None
        if operation.is_elementwise:
            function = self._functions.get(name) if output.dtype == jnp.float32 else None
            return rules.elementwise(storage, operation, function)
        if name in REDUCERS:
            return rules.reduce(storage, operation)
        rule = {"dot_general": rules.dot, "gather": rules.gather}.get(name)
        return rule and rule(storage, operation)

    def _generic(self, operation: Operation) -> list[Any]:
        apply = functools.partial(bind, operation)
        arrays = [self.storage.array(value) for value in operation.inputs]
        if not operation.outputs[0].batched:
            return apply(*arrays)
        axes = [-1 if value.batched else None for value in operation.inputs]
        return jax.vmap(apply, in_axes=axes, out_axes=-1)(*arrays)

    def _cond(self, operation: Operation) -> list[Any] | None:
        index, *operands = operation.inputs
        # A choice between platforms is made while lowering, and must stay as it is.
        if index.batched or operation.params.get("branches_platforms"):
            return None
        flags = [value.batched for value in operation.outputs]

        def branch(jaxpr: Any, *arrays: Any) -> list[Any]:
            graph = self.graph(jaxpr, [value.batched for value in operands], operands)
            return self._inner(self.storage.in_large_loop).run(graph, arrays, flags)

        branches = [functools.partial(branch, jaxpr) for jaxpr in operation.params["branches"]]
        return lax.switch(self.storage.get(index), branches, *map(self.storage.get, operands))

    def _scan(self, operation: Operation) -> list[Any]:
        params, inputs, get = operation.params, operation.inputs, self.storage.get
        first, count = scan_counts(params)
        graph, carried = self._loop_body(params["jaxpr"], inputs, first, count)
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

    def _while(self, operation: Operation) -> list[Any] | None:
        """As under ``jax.vmap``, the loop goes on while any lane does, and the others stay put."""
        params, inputs = operation.params, operation.inputs
        if not (self.expands and operation.outputs[0].batched):
            return None
        own, first = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        test, change = (core.jaxpr_as_fun(params[name]) for name in ("cond_jaxpr", "body_jaxpr"))

        def advance(*arguments: jax.Array) -> list[jax.Array]:
            *carry, goes_on = arguments[first:]
            # The test has axes of its own if the loop has been through jax.vmap already.
            carry = [
                lax.select(lax.broadcast_in_dim(goes_on, old.shape, range(goes_on.ndim)), new, old)
                for new, old in zip(change(*arguments[own:first], *carry), carry, strict=True)
            ]
            return [*carry, *test(*arguments[:own], *carry)]

        tested = [*inputs[:own], *inputs[first:]]
        start = self.graph(params["cond_jaxpr"], [value.batched for value in tested])
        (flag,) = start.outputs
        (self.storage.data[flag],) = self._inner().run(
            start, list(map(self.storage.get, tested)), [flag.batched]
        )
        inputs = [*inputs, flag]
        jaxpr = jax.make_jaxpr(advance)(*(jax.ShapeDtypeStruct(v.shape, v.dtype) for v in inputs))
        graph, carried = self._loop_body(jaxpr, inputs, first, len(inputs) - first)
        fixed = list(map(self.storage.get, inputs[:first]))
        carry = lax.while_loop(
            lambda carry: jnp.any(carry[-1]),
            lambda carry: self._inner().run(graph, [*fixed, *carry], carried),
            list(map(self._as, inputs[first:], carried)),
        )
        return list(map(self._widened, operation.outputs, carry, carried))

    def _loop_body(
        self, jaxpr: Any, inputs: list[Value], first: int, count: int
    ) -> tuple[Graph, list[bool]]:
        """A loop's graph, and which carries differ between lanes. A counter stays shared."""
        flags, carries = [value.batched for value in inputs], slice(first, first + count)
        while True:
            outputs = Graph(jaxpr, flags).outputs[:count]
            carried = [flag or v.batched for flag, v in zip(flags[carries], outputs, strict=True)]
            if carried == flags[carries]:
                return self.graph(jaxpr, flags, inputs[:first]), carried
            flags[carries] = carried

    def _widened(self, value: Value, data: Any, has_lanes: bool) -> Any:
        if has_lanes or not value.batched:
            return data
        shape = (*value.shape, self.storage.width)
        return jax.tree.map(lambda x: jnp.broadcast_to(x[..., None], shape), data)
