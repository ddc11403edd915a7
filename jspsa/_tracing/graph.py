"""A jaxpr as one flat list of operations, without repeats or dead code."""

import collections
import dataclasses
import functools
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jspsa._tracing.jaxprs import bind, inner_jaxprs
from jspsa._tracing.primitives import CALLS, ELEMENTWISE

_OWN_BATCHING = "custom_vmap_call"


@dataclasses.dataclass(eq=False)
class Value:
    """An array in the graph. ``shape`` is that of one replication."""

    shape: tuple[int, ...]
    dtype: Any
    #: Whether it differs between replications.
    batched: bool
    constant: Any = None
    uses: int = 0
    #: The kernels that would each compute it, if it were not stored.
    readers: int = 1


@dataclasses.dataclass(frozen=True)
class Call:
    """A primitive with its parameters, and the shapes and dtypes of its outputs."""

    primitive: Any
    params: dict[str, Any]
    outputs: tuple[Any, ...]

    shape = property(lambda self: self.outputs[0].shape)
    dtype = property(lambda self: self.outputs[0].dtype)

    def __hash__(self) -> int:
        return hash((self.primitive, *self.params.items()))

    def __call__(self, *arrays: Any) -> Any:
        return bind(self, *arrays)[0]

    def but(self, **params: Any) -> "Call":
        return dataclasses.replace(self, params=self.params | params)


@dataclasses.dataclass(eq=False)
class Operation:
    primitive: Any
    params: dict[str, Any]
    inputs: list[Value]
    outputs: list[Value]

    @property
    def is_elementwise(self) -> bool:
        if self.primitive.name == "bitcast_convert_type":
            return self.inputs[0].shape == self.outputs[0].shape
        return self.primitive.name in ELEMENTWISE


class Graph:
    """``batched`` flags the inputs that differ between replications.

    ``constants`` are the values of the first inputs, with ``None`` for one that is not known.
    """

    def __init__(self, closed_jaxpr: Any, batched: Sequence[bool], constants: Any = ()) -> None:
        self.inputs = [
            Value(aval.shape, aval.dtype, flag)
            for aval, flag in zip(closed_jaxpr.in_avals, batched, strict=True)
        ]
        for value, constant in zip(self.inputs, constants, strict=False):
            value.constant = constant
        self.operations: list[Operation] = []
        self._known: dict[Hashable, list[Value]] = {}
        self.outputs = self._inline(closed_jaxpr, self.inputs)
        self._count_uses()
        self._count_readers()

    def _inline(self, closed_jaxpr: Any, arguments: list[Value]) -> list[Value]:
        jaxpr = closed_jaxpr.jaxpr
        values = dict(zip(jaxpr.invars, arguments, strict=True))
        for variable, constant in zip(jaxpr.constvars, closed_jaxpr.consts, strict=True):
            values[variable] = self._constant(id(constant), variable.aval, constant)

        def read(atom: Any) -> Value:
            if not isinstance(atom, core.Literal):
                return values[atom]
            aval: Any = atom.aval
            array = np.asarray(atom.val, aval.dtype)
            return self._constant((array.dtype, array.shape, array.tobytes()), aval, array)

        for equation in jaxpr.eqns:
            inputs = [read(atom) for atom in equation.invars]
            name, has_lanes = equation.primitive.name, any(value.batched for value in inputs)
            if name in CALLS or (name == _OWN_BATCHING and not has_lanes):
                outputs = self._inline(inner_jaxprs(equation)[0], inputs)
            else:
                types = tuple(variable.aval for variable in equation.outvars)
                outputs = self._operation(Call(equation.primitive, equation.params, types), inputs)
            values.update(zip(equation.outvars, outputs, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _constant(self, identity: Hashable, aval: Any, constant: Any) -> Value:
        return self._known.setdefault(identity, [Value(aval.shape, aval.dtype, False, constant)])[0]

    def _operation(self, call: Call, inputs: list[Value]) -> list[Value]:
        # ask and tell each draw the directions; this is where the two draws become one.
        identity = (call.primitive, *inputs, *call.params.items())
        if identity not in self._known:
            batched = any(value.batched for value in inputs) and not _joins_lanes(call, inputs)
            outputs = [Value(kind.shape, kind.dtype, batched) for kind in call.outputs]
            self.operations.append(Operation(call.primitive, call.params, inputs, outputs))
            self._known[identity] = outputs
        return self._known[identity]

    def _count_uses(self) -> None:
        for value in self.outputs:
            value.uses += 1
        live = []
        for operation in reversed(self.operations):
            if any(value.uses for value in operation.outputs):
                live.append(operation)
                for value in set(operation.inputs):
                    value.uses += 1
        self.operations = live[::-1]

    def _count_readers(self) -> None:
        """Paths that meet again, element by element, end up in one kernel."""
        ends: dict[Value, set[Any]] = collections.defaultdict(set)
        for value in self.outputs:
            ends[value].add(value)
        for operation in reversed(self.operations):
            output = operation.outputs[0]
            output.readers = max(len(ends[output]), 1)
            for value in operation.inputs:
                is_alike = (value.shape, value.batched) == (output.shape, output.batched)
                is_fused = operation.is_elementwise and is_alike and output.readers == 1
                ends[value] |= ends[output] if is_fused else {operation}


def _joins_lanes(call: Call, inputs: list[Value]) -> bool:
    """Whether its own batching rule gives all lanes one result, as a test for any lane does."""
    if call.primitive.name != _OWN_BATCHING or any(out.shape for out in call.outputs):
        return False
    axes = [0 if value.batched else None for value in inputs]
    shapes = [jax.ShapeDtypeStruct((2,) * v.batched + v.shape, v.dtype) for v in inputs]
    try:
        jax.eval_shape(jax.vmap(functools.partial(bind, call), axes, None), *shapes)
    except ValueError:
        return False
    return True
