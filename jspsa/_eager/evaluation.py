"""A jaxpr as a list of NumPy calls, with its branches and its loops."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from jspsa._eager.rules import Function, function_for, place_of_cpu, require, same
from jspsa._tracing.graph import Graph, Operation, Value
from jspsa._tracing.primitives import scan_counts

#: A function, what fetches its arguments from the slots, and the slots of its results.
Call: TypeAlias = tuple[Function, Callable[[list[Any]], Sequence[Any]], int | slice]

# A loop that makes more calls than this is better compiled.
_MOST_CALLS = 2000


class Evaluation:
    """Each value has a slot, the arguments first. A scalar is held as one, and not as an array.

    Attributes:
        calls: What is left to do once the constants are worked out.
        length: The most calls that an evaluation makes, those in its loops included.
        outputs: The slots of the results.
    """

    def __init__(self, closed_jaxpr: Any) -> None:
        graph = Graph(closed_jaxpr, [False] * len(closed_jaxpr.in_avals))
        self._blank: list[Any] = [None] * len(graph.inputs)
        self._slots = {value: slot for slot, value in enumerate(graph.inputs)}
        self.calls: list[Call] = []
        self.length = 0
        for operation in graph.operations:
            self._add(operation)
        self.outputs = list(map(self._slot, graph.outputs))
        self._slots.clear()

    def _add(self, operation: Operation) -> None:
        with_bodies = _WITH_BODIES.get(operation.primitive.name)
        function, length = with_bodies(operation) if with_bodies else (function_for(operation), 1)
        inputs = list(map(self._slot, operation.inputs))
        if function is same:
            self._slots[operation.outputs[0]] = inputs[0]
            return
        outputs = list(map(self._slot, operation.outputs))
        is_several = operation.primitive.multiple_results
        target = slice(outputs[0], outputs[-1] + 1) if is_several else outputs[0]
        call = function, _getter(inputs), target
        if all(self._blank[slot] is not None for slot in inputs):
            with np.errstate(all="ignore"):
                _make_calls([call], self._blank)
        else:
            self.calls.append(call)
            self.length += length

    def _slot(self, value: Value) -> int:
        if value not in self._slots:
            self._slots[value] = len(self._blank)
            known = value.constant is not None
            self._blank.append(np.asarray(value.constant, value.dtype)[()] if known else None)
        return self._slots[value]

    def __call__(self, *arguments: Any) -> list[Any]:
        slots = self._blank.copy()
        slots[: len(arguments)] = arguments
        _make_calls(self.calls, slots)
        return [slots[slot] for slot in self.outputs]


def _make_calls(calls: list[Call], slots: list[Any]) -> None:
    for function, arguments, target in calls:
        slots[target] = function(*arguments(slots))


def _getter(slots: list[int]) -> Callable[[list[Any]], Sequence[Any]]:
    if len(slots) > 1:
        return operator.itemgetter(*slots)
    return operator.itemgetter(slice(slots[0], slots[0] + 1) if slots else slice(0))


def _cond(operation: Operation) -> tuple[Function, int]:
    branches = operation.params["branches"]
    if platforms := operation.params.get("branches_platforms"):
        branches = [branches[place_of_cpu(platforms)]] * len(branches)
    bodies = list(map(functools.cache(Evaluation), branches))

    def cond(index: Any, *operands: Any) -> list[Any]:
        return bodies[index if 0 <= index < len(bodies) else -1](*operands)

    return cond, max(body.length for body in bodies)


def _scan(operation: Operation) -> tuple[Function, int]:
    params, body = operation.params, Evaluation(operation.params["jaxpr"])
    fixed, carried = scan_counts(params)
    length = params["length"] * (1 + body.length)
    require(0 < length <= _MOST_CALLS and not params["reverse"])

    def scan(*arrays: Any) -> list[Any]:
        constants, carry = arrays[:fixed], list(arrays[fixed : fixed + carried])
        rows = []
        for turn in range(params["length"]):
            results = body(*constants, *carry, *[x[turn] for x in arrays[fixed + carried :]])
            carry = results[:carried]
            rows.append(results[carried:])
        return [*carry, *map(np.array, zip(*rows, strict=True))]

    return scan, length


_WITH_BODIES = {"cond": _cond, "scan": _scan}
