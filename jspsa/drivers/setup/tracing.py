"""Turns an objective into a JAX program, unless that would freeze its randomness or its state."""

import collections
import dataclasses
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jspsa._checks import is_traced
from jspsa._jaxprs import inner_jaxprs
from jspsa._keys import wrap_words
from jspsa._lapack import evaluate_safely
from jspsa._objective import Caller, NotScalarError
from jspsa._snapshot import Slot, Snapshot
from jspsa._structs import static, struct
from jspsa.drivers.setup.layout import Layout
from jspsa.estimators.measuring import as_measurement

_REMEMBERED_OBJECTIVES = 32


@dataclasses.dataclass(eq=False)
class Program:
    """An objective's jaxpr over ``(flat x, key, *arrays)``, and what is worth keeping with it.

    Attributes:
        loops: The loops compiled around it.
        lane_bytes: The estimated memory of a replication, for each kind of plan.
    """

    jaxpr: Any
    loops: dict[Hashable, Callable[..., Any]] = dataclasses.field(default_factory=dict)
    lane_bytes: dict[Hashable, int] = dataclasses.field(default_factory=dict)


@struct
class TracedObjective:
    program: Program = static()
    arrays: list[jax.Array]

    def __call__(self, x: jax.Array, key: jax.Array) -> jax.Array:
        return evaluate_safely(self.program.jaxpr, x, key, *self.arrays)[0]

    @property
    def captures_tracers(self) -> bool:
        return is_traced((self.program.jaxpr.consts, self.arrays))


class _NeedsHostError(Exception):
    """The objective would not behave the same once compiled."""


_programs: collections.OrderedDict[Hashable, tuple[Program, Snapshot, set[Slot]]] = (
    collections.OrderedDict()
)


def trace_objective(
    fun: Callable[..., Any],
    args: tuple[Any, ...],
    layout: Layout,
    *,
    insist: bool,
    keywords: dict[str, Any] | None = None,
) -> TracedObjective | None:
    """The objective as a JAX program; or, if it belongs on the host, ``None``.

    With ``insist``, side effects are accepted, as under ``jax.jit``, and the rest raises. Without,
    whatever the trial did to the objective's counters and generators is undone.
    """
    args = (args, keywords or {})
    leaves, structure = jax.tree.flatten(args)
    arrays = [leaf for leaf in leaves if _is_array(leaf)]
    others = [leaf for leaf in leaves if not _is_array(leaf)]
    before = Snapshot(fun, *others)
    if before.untraceable and not insist:
        return None
    signature = (
        _identity(fun),
        structure,
        tuple((leaf.shape, leaf.dtype) if _is_array(leaf) else _identity(leaf) for leaf in leaves),
        layout,
        insist,
        jax.enable_x64.value,
        jax.default_matmul_precision.value,
    )
    program = _recall(signature, before)
    if program is None:
        try:
            program, after = _trace_twice(fun, args, layout, before, others, insist)
        except NotScalarError:
            raise
        except Exception as error:
            if not insist:
                before.restore(Snapshot(fun, *others))
                return None
            if not isinstance(error, _NeedsHostError | jax.errors.JAXTypeError):
                raise
            reason = error if isinstance(error, _NeedsHostError) else "JAX cannot trace it"
            raise TypeError(
                f"The objective cannot be compiled: {reason}. Write it with jax.numpy and draw its "
                "noise from a parameter named `key`, or run it on the host: leave `jit` out, and "
                "call jspsa outside jax.jit and jax.vmap."
            ) from error
        if not is_traced(program.jaxpr.consts):
            _programs[signature] = (program, after, before.changed_slots(after))
            while len(_programs) > _REMEMBERED_OBJECTIVES:
                _programs.popitem(last=False)
    return TracedObjective(program, [jnp.asarray(array) for array in arrays])


def _recall(signature: Hashable, now: Snapshot) -> Program | None:
    """The program from an earlier call, if nothing that it baked in has changed since."""
    if signature not in _programs:
        return None
    _programs.move_to_end(signature)
    program, then, side_effects = _programs[signature]
    return program if now.complete and then.changed_slots(now) <= side_effects else None


def _trace_twice(
    fun: Callable[..., Any],
    args: tuple[Any, ...],
    layout: Layout,
    before: Snapshot,
    others: list[Any],
    insist: bool,
) -> tuple[Program, Snapshot]:
    first, edits_args = _trace(fun, args, layout)
    between = Snapshot(fun, *others)
    if before.changed_generators(between):
        raise _NeedsHostError("it draws from NumPy or `random`, and that noise would be frozen")
    second, _ = _trace(fun, args, layout)
    after = Snapshot(fun, *others)
    if list(_contents(first)) != list(_contents(second)):
        raise _NeedsHostError("it differs from one call to the next, and would be frozen")
    # A change in the first trace alone is a cache being filled.
    keeps_state = edits_args or between.changed_slots(after)
    calls_host = {"pure_callback", "io_callback"} & set(_contents(first))
    if not insist and (keeps_state or calls_host):
        raise _NeedsHostError("it keeps state")
    return Program(first), after


def _trace(fun: Callable[..., Any], args: tuple[Any, ...], layout: Layout) -> tuple[Any, bool]:
    """The jaxpr, and whether the objective changed the containers in ``args``."""
    leaves, structure = jax.tree.flatten(args)
    edits_args = False

    def flat(x: jax.Array, key: jax.Array, *arrays: jax.Array) -> jax.Array:
        nonlocal edits_args
        supply = iter(arrays)
        given = [next(supply) if _is_array(leaf) else leaf for leaf in leaves]
        rebuilt = jax.tree.unflatten(structure, given)
        value = Caller(fun)(key, layout.for_objective(x), *rebuilt[0], **rebuilt[1])
        edits_args = list(map(id, jax.tree.leaves(rebuilt))) != list(map(id, given))
        return as_measurement(value).astype(layout.dtype)

    x = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
    key = jax.eval_shape(wrap_words, np.zeros(2, np.uint32))
    arrays = [_strong_type(leaf) for leaf in leaves if _is_array(leaf)]
    return jax.make_jaxpr(flat)(x, key, *arrays), edits_args


def _strong_type(array: Any) -> jax.ShapeDtypeStruct:
    dtype = jax.dtypes.canonicalize_dtype(array.dtype, allow_extended_dtype=True)
    return jax.ShapeDtypeStruct(array.shape, dtype)


def _contents(jaxpr: Any) -> Iterator[Hashable]:
    """The operations and constants of a jaxpr and of those inside it."""
    yield from map(_bytes, getattr(jaxpr, "consts", ()))
    inner = getattr(jaxpr, "jaxpr", jaxpr)
    for equation in inner.eqns:
        yield equation.primitive.name
        yield from (_bytes(v.val) for v in equation.invars if isinstance(v, core.Literal))
        yield from (v for v in jax.tree.leaves(equation.params) if isinstance(v, int))
        for body in inner_jaxprs(equation):
            yield from _contents(body)
    yield from (_bytes(v.val) for v in inner.outvars if isinstance(v, core.Literal))


def _bytes(constant: Any) -> Hashable:
    if isinstance(constant, jax.core.Tracer):
        return None
    if isinstance(constant, jax.Array) and jnp.issubdtype(constant.dtype, jax.dtypes.prng_key):
        return id(constant)
    return hash(np.asarray(constant).tobytes())


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) or (
        isinstance(leaf, np.ndarray) and (leaf.dtype.kind in "biufc" or leaf.dtype == jnp.bfloat16)
    )


def _identity(value: Any) -> Any:
    try:
        hash(value)
    except TypeError:
        return id(value)  # The remembered snapshot keeps the value, and so its id, alive.
    return type(value), value
