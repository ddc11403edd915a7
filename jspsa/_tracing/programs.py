"""Turns an objective into a JAX program, and keeps the programs whose loops have been compiled."""

import dataclasses
import functools
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jspsa._core.checks import is_array
from jspsa._core.keys import wrap_words
from jspsa._core.layout import Layout
from jspsa._core.objective import Caller, as_measurement, as_row
from jspsa._core.recent import Recent
from jspsa._core.structs import static, struct
from jspsa._tracing.check import CATCHES_ERROR, Findings
from jspsa._tracing.effects import WouldWrite
from jspsa._tracing.guards import with_loops_guarded
from jspsa._tracing.jaxprs import Fingerprint, array_digest, reads_first_input
from jspsa._tracing.lapack import evaluate_safely
from jspsa._tracing.traces import Trace, checked_trace, frozen_copy, identity_of, is_large
from jspsa._tracing.work import work_per_operation

_REMEMBERED_PROGRAMS = 32
_CALLBACKS = frozenset({"pure_callback", "io_callback"})
_ADVICE = (
    "Write it with jax.numpy and draw its noise from a parameter named `key`. Or run it on the "
    "host, with its noise from a parameter named `seed`: leave `jit` out, and call jspsa.minimize "
    "outside jax.jit."
)


@dataclasses.dataclass(eq=False)
class Program:
    """An objective's jaxpr over ``(flat x, key, *arrays)``.

    Attributes:
        derived: What has been compiled round it, or learned about it, and is freed with it.
    """

    jaxpr: Any
    fingerprint: Fingerprint
    derived: dict[Hashable, Any] = dataclasses.field(default_factory=dict)

    @functools.cached_property
    def work(self) -> float:
        """The instructions of its mean operation. Nothing bounds those of a while loop."""
        return np.inf if "while" in self.fingerprint.operations else work_per_operation(self.jaxpr)


@struct
class TracedObjective:
    """A program, and the arrays to pass it: its large constants, and those in ``args``."""

    program: Program = static()
    arrays: list[jax.Array]

    def __call__(self, x: jax.Array, key: jax.Array) -> jax.Array:
        return evaluate_safely(self.program.jaxpr, x, key, *self.arrays)[0]


class NeedsHostError(Exception):
    """The objective would not behave the same once compiled. The message is the reason."""


_programs: Recent[Fingerprint, Program] = Recent(_REMEMBERED_PROGRAMS)


class FlatObjective:
    """An objective with its arguments, as a function of a flat point, a key and their arrays."""

    def __init__(
        self, caller: Caller, layout: Layout, args: tuple[Any, ...], keywords: Any = None
    ) -> None:
        self._caller, self._layout = caller, layout
        self._leaves, self._structure = jax.tree.flatten((args, keywords or {}))
        self.arrays = list(filter(is_array, self._leaves))
        self._objects = [caller.fun, *(leaf for leaf in self._leaves if not is_array(leaf))]

    def __call__(self, x: jax.Array, key: jax.Array, *arrays: jax.Array) -> jax.Array:
        caller, layout, supply = self._caller, self._layout, iter(arrays)
        leaves = [next(supply) if is_array(leaf) else leaf for leaf in self._leaves]
        args, keywords = jax.tree.unflatten(self._structure, leaves)
        value = caller(key, *layout.points_in(x), *args, **keywords)
        if caller.returns_pair:
            return as_row(value, jnp).astype(layout.dtype).at[0].multiply(caller.sign)
        value = as_measurement(value).astype(layout.dtype)
        return value if caller.sign > 0 else -value

    @property
    def identity(self) -> Hashable:
        return identity_of(self._caller.fun, *self._leaves)

    def _shapes_with(self, arrays: list[Any]) -> list[jax.ShapeDtypeStruct]:
        size = self._layout.size * (1 + self._caller.paired)
        point = jax.ShapeDtypeStruct((size,), self._layout.dtype)
        return [point, _key_shape(), *map(_shape_of, arrays)]

    def digest(self) -> Hashable:
        """Equal at two moments if it computes the same at both."""
        jaxpr = Trace(self, self._shapes_with(self.arrays)).jaxpr
        changeable = (array for array in self.arrays if isinstance(array, np.ndarray))
        return Fingerprint(jaxpr, []).values, *map(array_digest, changeable)

    def traced_if_right(self, identity: Hashable) -> TracedObjective:
        """Raises ``NeedsHostError`` unless the program is sure to do what the function does."""
        try:
            return self._traced(_require_nothing_lost, identity, forbid_writes=True)
        except WouldWrite as stop:
            raise NeedsHostError(*stop.args) from None

    def traced(self) -> TracedObjective:
        """For an objective that must be compiled. Only its noise is refused."""
        try:
            return self._traced(_require_no_noise, self.identity, forbid_writes=False)
        except (NeedsHostError, jax.errors.JAXTypeError) as error:
            reason = error if isinstance(error, NeedsHostError) else "JAX cannot trace it"
            raise TypeError(f"The objective cannot be compiled: {reason}. {_ADVICE}") from error

    def _traced(self, judge: Any, identity: Hashable, **options: bool) -> TracedObjective:
        shapes = self._shapes_with(self.arrays)
        trace = checked_trace(self, shapes, judge, *self._objects, identity=identity, **options)
        arrays = [*trace.large_constants, *self.arrays]
        program = _programs.get(trace.fingerprint) or _as_program(trace, self._shapes_with(arrays))
        _programs.put(program.fingerprint, program)
        return TracedObjective(program, list(map(jnp.asarray, arrays)))


def _require_nothing_lost(trace: Trace, findings: Findings) -> None:
    if findings.noise:
        raise NeedsHostError(f"{findings.noise}, which would be frozen")
    if findings.reason:
        raise NeedsHostError(findings.reason)
    if not reads_first_input(trace.jaxpr.jaxpr):
        raise NeedsHostError("its traced value does not depend on the parameters")
    if trace.fingerprint.operations & _CALLBACKS:
        raise NeedsHostError("it calls back into Python")


def _require_no_noise(trace: Trace, findings: Findings) -> None:
    if findings.doubt == CATCHES_ERROR and not reads_first_input(trace.jaxpr.jaxpr):
        raise NeedsHostError(CATCHES_ERROR)
    findings.insist("The objective", _ADVICE)


def _as_program(trace: Trace, shapes: list[jax.ShapeDtypeStruct]) -> Program:
    """The trace, with its large constants as its first arrays."""
    small = [None if is_large(each) else frozen_copy(each) for each in trace.jaxpr.consts]

    def run(x: jax.Array, key: jax.Array, *arrays: jax.Array) -> jax.Array:
        supply = iter(arrays)
        constants = [next(supply) if constant is None else constant for constant in small]
        closed = core.ClosedJaxpr(trace.jaxpr.jaxpr, constants)
        return core.jaxpr_as_fun(closed)(x, key, *supply)[0]

    return Program(with_loops_guarded(jax.make_jaxpr(run)(*shapes)), trace.fingerprint)


@functools.cache
def _key_shape() -> jax.ShapeDtypeStruct:
    return jax.eval_shape(wrap_words, np.zeros(2, np.uint32))


def _shape_of(array: Any) -> jax.ShapeDtypeStruct:
    """Strongly typed, and with its sharding where that is part of its type."""
    known = jax.typeof(array)
    sharding = known.sharding if known.sharding.mesh.explicit_axes else None
    return jax.ShapeDtypeStruct(known.shape, known.dtype, sharding=sharding)
