"""Turns an objective into a JAX program, as it is at each call, unless that would freeze it."""

import collections
import dataclasses
import functools
import threading
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jspsa._core.checks import inside_transformation, is_traced
from jspsa._core.keys import wrap_words
from jspsa._core.layout import Layout
from jspsa._core.objective import Caller, as_row
from jspsa._core.structs import static, struct
from jspsa._tracing.effects import Effects, WouldWrite, observe
from jspsa._tracing.jaxprs import Fingerprint, Same, array_digest, reads_first_input
from jspsa._tracing.lapack import evaluate_safely
from jspsa._tracing.pausing import Pauses
from jspsa._tracing.reach import reach_of
from jspsa.estimators.measuring import as_measurement
from jspsa.methods.user_code import kept

_REMEMBERED_PROGRAMS = 32
# Smaller constants are compared and compiled in, for speed. Larger ones are passed to the program.
_LARGEST_COMPILED_IN = 4096
_CALLBACKS = frozenset({"pure_callback", "io_callback"})


@dataclasses.dataclass(eq=False)
class Program:
    """An objective's jaxpr over ``(flat x, key, *arrays)``, and what is worth keeping with it.

    Attributes:
        loops: The loops compiled around it, once there are any.
        lane_bytes: The estimated memory of a replication, for each kind of plan.
        made_by: Returns the function that last gave this program, whose ``pauses`` these are.
        grounds: All that its last trace depended on, if that is known.
    """

    jaxpr: Any
    fingerprint: Fingerprint
    loops: Any = None
    lane_bytes: dict[Hashable, int] = dataclasses.field(default_factory=dict)
    made_by: Callable[[], Any] = lambda: None
    pauses: Pauses = dataclasses.field(default_factory=Pauses)
    grounds: Any = None


@struct
class TracedObjective:
    """A program, and the arrays to pass it: its large constants, and those in ``args``."""

    program: Program = static()
    arrays: list[jax.Array]

    def __call__(self, x: jax.Array, key: jax.Array) -> jax.Array:
        return evaluate_safely(self.program.jaxpr, x, key, *self.arrays)[0]


class NeedsHostError(Exception):
    """The objective would not behave the same once compiled. The message is the reason."""


_programs: collections.OrderedDict[Fingerprint, Program] = collections.OrderedDict()
_programs_lock = threading.Lock()
_nothing = jax.jit(lambda: None)


def insist_on_program(
    caller: Caller, args: tuple[Any, ...], layout: Layout, keywords: dict[str, Any] | None = None
) -> TracedObjective:
    """The objective as a program. Side effects are accepted, as under ``jax.jit``."""
    try:
        return trace_objective(caller, args, layout, keywords, insist=True)
    except (NeedsHostError, jax.errors.JAXTypeError) as error:
        reason = error if isinstance(error, NeedsHostError) else "JAX cannot trace it"
        raise TypeError(
            f"The objective cannot be compiled: {reason}. Write it with jax.numpy and draw its "
            "noise from a parameter named `key`. Or run it on the host, with its noise from a "
            "parameter named `seed`: leave `jit` out, and call jspsa.minimize outside jax.jit."
        ) from error


def trace_objective(
    caller: Caller,
    args: tuple[Any, ...],
    layout: Layout,
    keywords: dict[str, Any] | None = None,
    *,
    insist: bool = False,
) -> TracedObjective:
    """The objective as it is now. Only an equal jaxpr reuses a program."""
    inputs = args, keywords or {}
    find_grounds = functools.partial(_grounds, caller, inputs, layout, insist)
    grounds = find_grounds()
    if grounds is not None and (program := _program_on(grounds)):
        arrays = filter(is_array, jax.tree.leaves(inputs))
        return TracedObjective(program, list(map(jnp.asarray, arrays)))
    trace_with = functools.partial(_Trace, caller, inputs, layout, insist)
    function = getattr(caller.fun, "__func__", caller.fun)
    first = _as_last_time(function, trace_with) or trace_with(Pauses())
    with _programs_lock:
        program = _programs.get(first.fingerprint)
    last = first
    # A program met before was no accident of the moment. A first trace may fill caches.
    if program is None or (first.effects.other and not insist):
        last = trace_with(first.pauses)
        if not last.agrees_with(first):
            raise NeedsHostError("it differs from one call to the next, which would be frozen")
    last.check(insist)
    program = program or last.as_program()
    last.pauses.is_learnt = True
    # A trace that changed its own grounds cannot be left out, nor one that supplies arrays.
    if last.has_passed_constants or (grounds and grounds != find_grounds()):
        grounds = None
    with _programs_lock:
        program.grounds = grounds
        program.made_by, program.pauses = _weakly(function), last.pauses
        _programs[program.fingerprint] = program
        _programs.move_to_end(program.fingerprint)
        while len(_programs) > _REMEMBERED_PROGRAMS:
            _programs.popitem(last=False)
    return TracedObjective(program, [jnp.asarray(array) for array in last.arrays])


def _grounds(caller: Caller, inputs: Any, layout: Layout, insist: bool) -> Any:
    """While this stays equal, so does the trace. ``None`` for code that may read anything else."""
    leaves, structure = jax.tree.flatten(inputs)
    others = tuple(leaf for leaf in leaves if not is_array(leaf))
    reach = None if inside_transformation(leaves) else reach_of(caller.fun, others)
    if reach is None or not (_is_plain(structure) and _is_plain(layout.structure)):
        return None
    types = [_shape_of(leaf) if is_array(leaf) else None for leaf in leaves]
    call = caller.name, caller.sign, caller.with_constraints, insist
    # JAX traces again under any setting that matters, and after its caches are cleared.
    return reach.contents, structure, types, layout, call, Same(_nothing.trace().jaxpr)


def _program_on(grounds: Any) -> Program | None:
    with _programs_lock:
        program = next((p for p in reversed(_programs.values()) if p.grounds == grounds), None)
        if program is not None:
            _programs.move_to_end(program.fingerprint)
    return program


def _is_plain(structure: Any) -> bool:
    """Any other node would bring code of its own."""
    node = structure.node_data()
    is_plain = node is None or node[0] in (tuple, list, dict, type(None))
    return is_plain and all(map(_is_plain, structure.children()))


def _as_last_time(function: Any, trace_with: Callable[[Pauses], "_Trace"]) -> "_Trace | None":
    """A trace with pauses in its watch, if that gives the function's latest program again."""
    with _programs_lock:
        latest = next((p for p in reversed(_programs.values()) if p.made_by() is function), None)
    if latest is None or not Pauses.are_possible():
        return None
    trace = trace_with(latest.pauses)
    return trace if trace.fingerprint == latest.fingerprint and not trace.effects.has_gap else None


def _weakly(function: Any) -> Callable[[], Any]:
    try:
        return weakref.ref(function)
    except TypeError:
        return lambda: None


class _Trace:
    effects: Effects

    def __init__(
        self, caller: Caller, inputs: Any, layout: Layout, insist: bool, pauses: Pauses
    ) -> None:
        self.pauses = pauses
        leaves, structure = jax.tree.flatten(inputs)
        arrays = list(filter(is_array, leaves))
        others = [leaf for leaf in leaves if not is_array(leaf)]

        def flat(x: jax.Array, key: jax.Array, *arrays: jax.Array) -> jax.Array:
            supply = iter(arrays)
            given = [next(supply) if is_array(leaf) else leaf for leaf in leaves]
            args, keywords = jax.tree.unflatten(structure, given)
            point = layout.for_objective(x)
            watch = observe(caller.fun, *others, forbid_writes=not insist, pauses=pauses)
            with watch as self.effects:
                value = caller(key, point, *args, **keywords)
            if caller.with_constraints:
                return as_row(value, jnp).astype(layout.dtype).at[0].multiply(caller.sign)
            value = as_measurement(value).astype(layout.dtype)
            return value if caller.sign > 0 else -value

        self._point = jax.ShapeDtypeStruct((layout.size,), layout.dtype), _key_shape()
        try:
            self._jaxpr = jax.make_jaxpr(flat)(*self._point, *map(_shape_of, arrays))
        except WouldWrite as stop:
            raise NeedsHostError(*stop.args) from None
        if self.effects.noise:
            raise NeedsHostError(f"{self.effects.noise}, which would be frozen")
        constants = self._jaxpr.consts
        self._passed = [constant for constant in constants if _is_passed(constant)]
        self.arrays, self.has_passed_constants = [*self._passed, *arrays], bool(self._passed)
        compiled_in = [() if _is_passed(constant) else constant for constant in constants]
        self.fingerprint = Fingerprint(self._jaxpr.jaxpr, compiled_in)

    def agrees_with(self, other: "_Trace") -> bool:
        return self.fingerprint.values == other.fingerprint.values and all(
            mine is theirs
            or is_traced((mine, theirs))
            or array_digest(mine) == array_digest(theirs)
            for mine, theirs in zip(self._passed, other._passed, strict=True)
        )

    def check(self, insist: bool) -> None:
        effects, is_constant = self.effects, not reads_first_input(self._jaxpr.jaxpr)
        if effects.hid_tracer_error and (is_constant or not insist):
            raise NeedsHostError("JAX cannot trace a part of it, and it catches that error")
        if insist:
            return
        if is_constant:
            raise NeedsHostError("its traced value does not depend on the parameters")
        if effects.other:
            raise NeedsHostError(effects.other)
        if self.fingerprint.operations & _CALLBACKS:
            raise NeedsHostError("it calls back into Python")

    def as_program(self) -> Program:
        jaxpr, count = self._jaxpr.jaxpr, len(self._passed)
        constants = [None if _is_passed(c) else kept(c) for c in self._jaxpr.consts]

        def run(x: jax.Array, key: jax.Array, *arrays: jax.Array) -> jax.Array:
            supply = iter(arrays)
            filled = [next(supply) if constant is None else constant for constant in constants]
            return core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, filled))(x, key, *arrays[count:])[0]

        shapes = map(_shape_of, self.arrays)
        return Program(jax.make_jaxpr(run)(*self._point, *shapes), self.fingerprint)


@functools.cache
def _key_shape() -> jax.ShapeDtypeStruct:
    return jax.eval_shape(wrap_words, np.zeros(2, np.uint32))


def _is_passed(constant: Any) -> bool:
    if is_traced(constant) or np.size(constant) > _LARGEST_COMPILED_IN:
        return True
    return isinstance(constant, jax.Array) and len(constant.devices()) > 1


def _shape_of(array: Any) -> jax.ShapeDtypeStruct:
    """Strongly typed, and with its sharding where that is part of its type."""
    known = jax.typeof(array)
    sharding = known.sharding if known.sharding.mesh.explicit_axes else None
    return jax.ShapeDtypeStruct(known.shape, known.dtype, sharding=sharding)


def is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) or (
        isinstance(leaf, np.ndarray) and (leaf.dtype.kind in "biufc" or leaf.dtype == jnp.bfloat16)
    )
