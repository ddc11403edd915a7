"""The graphs inside a loop or a branch, and which of a loop's carries differ between lanes."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
from jax import lax
from jax.extend import core

from jspsa._tracing.graph import Graph, Operation, Value
from jspsa._tracing.primitives import scan_counts
from jspsa.lanes.alike import with_alike_joined
from jspsa.lanes.expansion import ExpandedGraph


class Inside(NamedTuple):
    """What one operation runs.

    Attributes:
        graphs: The branches; a scan's body; or a while loop's test and body.
        carried: For each carry, whether it has lanes. A counter stays shared.
        lanes_stop_apart: The body then takes the test's constants first, and carries the test's
            result last.
    """

    graphs: Sequence[Graph]
    carried: Sequence[bool] = ()
    lanes_stop_apart: bool = False


@dataclasses.dataclass
class Bodies:
    """Makes the graphs of one program, each once."""

    expands: bool
    splits_complex: bool
    _known: dict[Operation, Inside | None] = dataclasses.field(default_factory=dict)

    def graph(self, jaxpr: Any, batched: Sequence[bool], fixed: Sequence[Value] = ()) -> Graph:
        """``fixed`` are the values that the first inputs always have."""
        constants = [value.constant for value in fixed]
        if not self.expands:
            return Graph(jaxpr, batched, constants)
        jaxpr = with_alike_joined(jaxpr, batched)
        return ExpandedGraph(jaxpr, batched, constants, splits_complex=self.splits_complex)

    def inside(self, operation: Operation) -> Inside | None:
        """``None`` for an operation that holds no graph, or is left to ``jax.vmap``."""
        readers = {"cond": self._cond, "scan": self._scan, "while": self._while}
        read = readers.get(operation.primitive.name)
        if read is not None and operation not in self._known:
            self._known[operation] = read(operation)
        return self._known.get(operation)

    def _cond(self, operation: Operation) -> Inside | None:
        index, *operands = operation.inputs
        # A choice between platforms is made while lowering, and must stay as it is.
        if index.batched or operation.params.get("branches_platforms"):
            return None
        flags = _flags(operands)
        return Inside([self.graph(each, flags, operands) for each in operation.params["branches"]])

    def _scan(self, operation: Operation) -> Inside:
        jaxpr, inputs = operation.params["jaxpr"], operation.inputs
        first, count = scan_counts(operation.params)
        flags = _settled(jaxpr, _flags(inputs), first, count)
        return Inside([self.graph(jaxpr, flags, inputs[:first])], flags[first : first + count])

    def _while(self, operation: Operation) -> Inside | None:
        params, inputs = operation.params, operation.inputs
        own, first = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        count, flags = len(inputs) - first, _flags(inputs)
        settled = _settled(params["body_jaxpr"], flags[own:], first - own, count)
        carried = settled[first - own :]
        test = self.graph(params["cond_jaxpr"], [*flags[:own], *carried])
        if not (test.outputs[0].batched or test.outputs[0].shape):
            body = self.graph(params["body_jaxpr"], settled, inputs[own:first])
            return Inside([test, body], carried)
        if not self.expands:
            return None
        start = self.graph(params["cond_jaxpr"], [*flags[:own], *flags[first:]])
        given = [*inputs, *start.outputs]
        jaxpr = _each_lane_until_it_stops(params, given)
        settled = _settled(jaxpr, _flags(given), first, count + 1)
        return Inside([start, self.graph(jaxpr, settled, inputs[:first])], settled[first:], True)


def _flags(values: Sequence[Value]) -> list[bool]:
    return [value.batched for value in values]


def _settled(jaxpr: Any, flags: list[bool], first: int, count: int) -> list[bool]:
    """Which inputs of a loop's body have lanes, in any round."""
    flags, carries = list(flags), slice(first, first + count)
    while not all(flags[carries]):
        outputs = Graph(jaxpr, flags).outputs[:count]
        carried = [flag or v.batched for flag, v in zip(flags[carries], outputs, strict=True)]
        if carried == flags[carries]:
            break
        flags[carries] = carried
    return flags


def _each_lane_until_it_stops(params: dict[str, Any], inputs: Sequence[Value]) -> Any:
    """As under ``jax.vmap``, the loop goes on while any lane does, and the others stay put."""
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

    return jax.make_jaxpr(advance)(*(jax.ShapeDtypeStruct(v.shape, v.dtype) for v in inputs))
