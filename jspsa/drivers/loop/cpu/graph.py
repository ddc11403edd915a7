"""A jaxpr as one flat list of operations, without repeats or dead code."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from jax.extend import core

_CALLS = frozenset({"jit", "closed_call", "custom_jvp_call", "custom_vjp_call"})


@dataclasses.dataclass(eq=False)
class Value:
    """An array in the graph. ``shape`` is that of one replication."""

    shape: tuple[int, ...]
    dtype: Any
    #: Whether it differs between replications.
    batched: bool
    constant: Any = None
    uses: int = 0


@dataclasses.dataclass(eq=False)
class Operation:
    primitive: Any
    params: dict[str, Any]
    inputs: list[Value]
    outputs: list[Value]


class Graph:
    def __init__(self, closed_jaxpr: Any, batched: Sequence[bool]) -> None:
        self.inputs = [
            Value(aval.shape, aval.dtype, flag)
            for aval, flag in zip(closed_jaxpr.in_avals, batched, strict=True)
        ]
        self.operations: list[Operation] = []
        self._known: dict[Hashable, list[Value]] = {}
        self.outputs = self._inline(closed_jaxpr, self.inputs)
        self._count_uses()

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
            if equation.primitive.name in _CALLS:
                inner = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
                outputs = self._inline(inner, inputs)
            else:
                outputs = self._operation(equation, inputs)
            values.update(zip(equation.outvars, outputs, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _constant(self, identity: Hashable, aval: Any, constant: Any) -> Value:
        return self._known.setdefault(identity, [Value(aval.shape, aval.dtype, False, constant)])[0]

    def _operation(self, equation: Any, inputs: list[Value]) -> list[Value]:
        # ask and tell each draw the directions; this is where the two draws become one.
        identity = (equation.primitive, *inputs, *equation.params.items())
        if identity not in self._known:
            batched = any(value.batched for value in inputs)
            outputs = [Value(v.aval.shape, v.aval.dtype, batched) for v in equation.outvars]
            self.operations.append(Operation(equation.primitive, equation.params, inputs, outputs))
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
