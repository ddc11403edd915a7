"""A graph in which the operations that XLA cannot vectorise are spelled out in simpler ones."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from jspsa._tracing.graph import Call, Graph, Value
from jspsa._tracing.jaxprs import Fingerprint
from jspsa._tracing.primitives import is_key, slices
from jspsa.lanes import complex_parts, short_axes
from jspsa.lanes.complex_parts import Parts, is_complex, part_type

# The place of the first index among the arguments.
_MOVING_WINDOWS = {"dynamic_slice": 1, "dynamic_update_slice": 2}


class ExpandedGraph(Graph):
    """A complex value is joined from its parts only if some operation needs it whole."""

    def __init__(
        self, closed_jaxpr: Any, batched: Sequence[bool], constants: Any, *, splits_complex: bool
    ) -> None:
        self._complex_rules = complex_parts.RULES if splits_complex else {}
        self._parts: dict[Value, Parts] = {}
        super().__init__(closed_jaxpr, batched, constants)

    def _operation(self, call: Call, inputs: list[Value]) -> list[Value]:
        return self._spelled_out(call, inputs) or super()._operation(call, inputs)

    def _spelled_out(self, call: Call, inputs: list[Value]) -> list[Value] | None:
        name = call.primitive.name
        if name in _IN_SLICES:
            return self._expand(_IN_SLICES[name], call, inputs)
        if not any(is_complex(value.dtype) for value in (*inputs, *call.outputs)):
            rule = _rule_across_lanes(call, inputs)
            return rule and self._expand(rule, call, inputs)
        if name not in self._complex_rules:
            return None
        parts = [self._split(value) if is_complex(value.dtype) else value for value in inputs]
        return self._expand(self._complex_rules[name], call, parts)

    def _expand(self, rule: Callable[..., Any], call: Call, arguments: list[Any]) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        types = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        # A loop or a branch holds its whole body, which a cache would keep alive.
        trace = _trace.__wrapped__ if call.primitive.name in ("cond", "scan") else _trace
        jaxpr, output = trace(rule, call, structure, types, jax.enable_x64.value)
        results = jax.tree.unflatten(output, self._inline(jaxpr, leaves))
        return [self._join(z) if isinstance(z, Parts) else z for z in results]

    def _split(self, value: Value) -> Parts:
        if value not in self._parts:
            dtype = part_type(value.dtype)
            made: Sequence[Value | None]
            if value.constant is None or isinstance(value.constant, jax.core.Tracer):
                made = [
                    self._plain(p, [value], value.shape, dtype) for p in (lax.real_p, lax.imag_p)
                ]
            else:
                array = np.asarray(value.constant)
                real = array.real if array.real.any() or not array.imag.any() else None
                arrays = (real, array.imag if array.imag.any() else None)
                made = [None if a is None else Value(a.shape, dtype, False, a) for a in arrays]
            self._parts[value] = Parts(*made)
        return self._parts[value]

    def _join(self, z: Parts) -> Value:
        (part, *_) = jax.tree.leaves(z)
        zero = Value(part.shape, part.dtype, False, np.broadcast_to(part.dtype.type(0), part.shape))
        dtype = np.result_type(part.dtype, np.complex64)
        whole = self._plain(lax.complex_p, [side or zero for side in z], part.shape, dtype)
        self._parts[whole] = z
        return whole

    def _plain(self, primitive: Any, inputs: list[Value], shape: Any, dtype: Any) -> Value:
        call = Call(primitive, {}, (jax.ShapeDtypeStruct(shape, dtype),))
        return super()._operation(call, inputs)[0]


def _rule_across_lanes(call: Call, inputs: list[Value]) -> Callable[..., Any] | None:
    """These gain only where the lanes differ."""
    name = call.primitive.name
    if name == "cond":
        return _all_branches if inputs[0].batched else None
    if name == "random_gamma":
        return _as_defined if inputs[0].batched else None
    if name in _MOVING_WINDOWS:
        return _as_indexing if any(v.batched for v in inputs[_MOVING_WINDOWS[name] :]) else None
    deciding = inputs[1:] if name == "gather" else inputs
    is_plain = not any(is_key(v.dtype) or 0 in v.shape for v in (*inputs, *call.outputs))
    return short_axes.RULES.get(name) if is_plain and any(v.batched for v in deciding) else None


@functools.lru_cache(maxsize=4096)
def _trace(rule: Callable[..., Any], call: Call, structure: Any, types: Any, x64: bool) -> Any:
    """The rule's jaxpr, and the structure of its list of results: empty if it declines."""

    def apply(*leaves: jax.Array) -> list[Any]:
        results = rule(call, *jax.tree.unflatten(structure, leaves))
        if results is NotImplemented:
            return []
        results = results if call.primitive.multiple_results else [results]
        # Adding a part that is zero leaves the other as small as it was.
        return [
            jax.tree.map(functools.partial(jnp.broadcast_to, shape=output.shape), result)
            for result, output in zip(results, call.outputs, strict=True)
        ]

    shapes = [jax.ShapeDtypeStruct(*kind) for kind in types]
    jaxpr, output = jax.make_jaxpr(apply, return_shape=True)(*shapes)
    return jaxpr, jax.tree.structure(output)


def _all_branches(call: Call, index: jax.Array, *operands: jax.Array) -> list[jax.Array]:
    """As under ``jax.vmap``, every branch runs, and each lane takes the result of its own."""
    first, *others = (core.jaxpr_as_fun(jaxpr)(*operands) for jaxpr in call.params["branches"])
    for number, results in enumerate(others, 1):
        first = [lax.select(index == number, *pair) for pair in zip(results, first, strict=True)]
    return first


def _as_defined(call: Call, *arrays: jax.Array) -> Any:
    """JAX's own loops for it, which the lanes then go through together and not one by one."""
    defined = jax.make_jaxpr(functools.partial(call.primitive.impl, **call.params))(*arrays)
    if call.primitive.name in Fingerprint(defined, []).operations:  # Newer JAX hides them.
        return NotImplemented
    return core.jaxpr_as_fun(defined)(*arrays)[0]


def _as_indexing(call: Call, *arrays: jax.Array) -> jax.Array:
    """``jax.vmap`` makes a gather or a scatter of it, and those have rules."""
    return jax.vmap(call)(*(array[None] for array in arrays))[0]


def _split(call: Call, x: jax.Array) -> list[jax.Array]:
    ends = np.cumsum(call.params["sizes"]).tolist()
    bounds = zip([0, *ends], ends, strict=False)
    return [lax.slice_in_dim(x, *each, axis=call.params["axis"]) for each in bounds]


_IN_SLICES: dict[str, Callable[..., Any]] = {
    "split": _split,
    "unstack": lambda call, x: slices(x, call.params["axis"]),
}
