"""Joins like operations on small pieces of one array, as a loop in Python leaves them.

A circuit builds each gate from its own angle. Building them all at once takes one sine where there
were dozens, and so runs and compiles faster.
"""

import collections
import functools
import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jspsa._tracing.graph import Graph, Operation, Value
from jspsa._tracing.jaxprs import bind
from jspsa._tracing.primitives import ELEMENTWISE, REARRANGERS, is_key

_FEWEST_JOINED = 6
_LARGEST_PIECE, _LARGEST_WHOLE = 16, 4096
_JOINABLE = ELEMENTWISE.union(
    REARRANGERS, ("complex", "conj", "dot_general", "imag", "pad", "real")
)


class _Part(NamedTuple):
    """Some entries of a value; or, where ``whole`` is a family's number, one of its results."""

    whole: Value | int
    places: np.ndarray


def with_alike_joined(jaxpr: Any, batched: Sequence[bool]) -> Any:
    """A closed jaxpr that computes the same. ``batched`` flags the inputs that have lanes."""
    graph = Graph(jaxpr, batched)
    parts, families = _families(graph)
    if not families:
        return jaxpr

    def replay(*arguments: jax.Array) -> list[jax.Array]:
        data: dict[Value | int, Any] = dict(zip(graph.inputs, arguments, strict=True))

        def get(value: Value) -> Any:
            if value not in data and value in parts:
                whole, place = parts[value]
                data[value] = jax.lax.index_in_dim(data[whole], int(place), keepdims=False)
            return data.get(value, value.constant)

        def stacked(values: Sequence[Value]) -> jax.Array:
            whole, places = parts[values[0]].whole, np.stack([parts[v].places for v in values])
            rows = get(whole).ravel() if isinstance(whole, Value) else data[whole]
            is_all = np.array_equal(places, np.arange(len(rows)))
            return rows if is_all else jnp.asarray(rows).at[places].get(mode="promise_in_bounds")

        for operation in graph.operations:
            whole, _ = parts.get(operation.outputs[0], (None, None))
            if not isinstance(whole, int):
                results = bind(operation, *map(get, operation.inputs))
                data.update(zip(operation.outputs, results, strict=True))
                continue
            if whole not in data:
                columns = _columns(families[whole])
                axes = [0 if len(set(column)) > 1 else None for column in columns]
                arrays = [stacked(c) if len(set(c)) > 1 else get(c[0]) for c in columns]
                (data[whole],) = jax.vmap(functools.partial(bind, operation), axes)(*arrays)
        return list(map(get, graph.outputs))

    return jax.make_jaxpr(replay)(*(jax.ShapeDtypeStruct(v.shape, v.dtype) for v in graph.inputs))


def _families(graph: Graph) -> tuple[dict[Value, _Part], dict[int, list[Operation]]]:
    """Operations that differ only in which parts of the same arrays they take, in rising depth."""
    parts: dict[Value, _Part] = {}
    kinds: dict[Value, Hashable] = {}
    numbers: dict[Hashable, int] = {}
    alike: dict[int, list[Operation]] = collections.defaultdict(list)
    for operation in graph.operations:
        if pieces := _pieces(operation, parts):
            parts.update(zip(operation.outputs, pieces, strict=True))
            kinds.update({v: (parts[v].whole, v.shape) for v in operation.outputs})
        elif _is_joinable(operation) and any(value in kinds for value in operation.inputs):
            taken = [kinds.get(value, value) for value in operation.inputs]
            kind = (operation.primitive, *operation.params.items(), *taken)
            kinds[operation.outputs[0]] = number = numbers.setdefault(kind, len(numbers))
            alike[number].append(operation)
    families = {}
    for number, members in alike.items():
        varying = [column for column in _columns(members) if len(set(column)) > 1]
        if len(members) >= _FEWEST_JOINED and all(column[0] in parts for column in varying):
            families[number] = members
            parts |= {m.outputs[0]: _Part(number, np.array(i)) for i, m in enumerate(members)}
    return parts, families


def _pieces(operation: Operation, parts: dict[Value, _Part]) -> list[_Part] | None:
    """The outputs, if they only pick entries of an array."""
    name, params = operation.primitive.name, operation.params
    keeps_order = name == "squeeze" or (name == "reshape" and not params["dimensions"])
    if not (keeps_order or name in ("slice", "unstack")):
        return None
    (value,) = operation.inputs
    size = math.prod(value.shape)
    is_new = value not in parts
    if is_new and (keeps_order or not value.batched or size > _LARGEST_WHOLE):
        return None
    whole, places = (value, np.arange(size).reshape(value.shape)) if is_new else parts[value]
    if name == "unstack":
        return [_Part(whole, np.asarray(row)) for row in np.moveaxis(places, params["axis"], 0)]
    if name == "slice":
        strides = params["strides"] or [1] * places.ndim
        places = places[
            tuple(map(slice, params["start_indices"], params["limit_indices"], strides))
        ]
    return [_Part(whole, np.reshape(places, operation.outputs[0].shape))]


def _is_joinable(operation: Operation) -> bool:
    return operation.primitive.name in _JOINABLE and all(
        0 < math.prod(value.shape) <= _LARGEST_PIECE and not is_key(value.dtype)
        for value in (*operation.inputs, *operation.outputs)
    )


def _columns(members: list[Operation]) -> list[tuple[Value, ...]]:
    """For each argument, the value that each member passes."""
    return list(zip(*(member.inputs for member in members), strict=True))
