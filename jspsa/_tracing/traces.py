"""Traces a user's function as it is now, and has each new function or jaxpr checked.

JAX reuses a program for the same function, even if a variable that it reads has changed. So jspsa
traces afresh in every call, and hands JAX what was computed to compare.
"""

import contextlib
import dataclasses
import functools
import numbers
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jspsa._core.checks import is_array, is_traced
from jspsa._core.recent import Recent
from jspsa._tracing.check import Findings, Watch, examine
from jspsa._tracing.guards import with_loops_guarded
from jspsa._tracing.jaxprs import Fingerprint, Same, array_digest
from jspsa._tracing.lapack import evaluate_safely

# Smaller constants are compared and compiled in, for speed. Larger ones are passed to the program.
_LARGEST_COMPILED_IN = 4096
_REMEMBERED_FUNCTIONS = 32
_PURE_ADVICE = "Write it with jax.numpy, as a function of its arguments alone."

# The latest jaxpr with which each function passed the check, by the function's identity.
_passed: Recent[Hashable, Fingerprint] = Recent(_REMEMBERED_FUNCTIONS)


class Trace:
    """One trace of a function.

    Attributes:
        output: The shapes of its results.
        large_constants: Those of the jaxpr that are to be passed to it, and not compiled in.
    """

    def __init__(self, function: Callable[..., Any], shapes: Sequence[Any]) -> None:
        # A new function, since JAX remembers the trace of one that it has seen.
        trace = jax.make_jaxpr(lambda *arguments: function(*arguments), return_shape=True)
        self.jaxpr, self.output = trace(*shapes)
        self.large_constants = list(filter(is_large, self.jaxpr.consts))

    @functools.cached_property
    def fingerprint(self) -> Fingerprint:
        """That of the jaxpr without its large constants."""
        small = [() if is_large(constant) else constant for constant in self.jaxpr.consts]
        return Fingerprint(self.jaxpr.jaxpr, small)

    def agrees_with(self, other: "Trace") -> bool:
        return self.fingerprint.values == other.fingerprint.values and all(
            mine is theirs
            or is_traced((mine, theirs))
            or array_digest(mine) == array_digest(theirs)
            for mine, theirs in zip(self.large_constants, other.large_constants, strict=True)
        )


def checked_trace(
    function: Callable[..., Any],
    shapes: Sequence[Any],
    judge: Callable[[Trace, Findings], None],
    *reachable: Any,
    identity: Hashable = None,
    forbid_writes: bool = False,
    search: bool = True,
) -> Trace:
    """The trace of ``function``, unless ``judge`` raises.

    The whole check is slow, so it is left out if ``identity`` has passed with the same jaxpr. If
    the caller would ``forbid_writes``, that one trace is still watched, as a log may be on by now.
    """
    if (earlier := _passed.pop(identity)) is not None:
        watch = Watch(*reachable, forbid_writes=True)
        with watch.call() if forbid_writes else contextlib.nullcontext():
            trace = Trace(function, shapes)
        if trace.fingerprint == earlier and not any(call.any for call in watch.calls):
            _passed.put(identity, earlier)
            return trace
    first, trace, findings = examine(
        lambda: Trace(function, shapes), *reachable, forbid_writes=forbid_writes, search=search
    )
    if not (findings.noise or trace.agrees_with(first)):
        findings = dataclasses.replace(findings, noise="it differs from one call to the next")
    judge(trace, findings)
    if identity is not None:
        _passed.put(identity, trace.fingerprint)
    return trace


def has_passed(identity: Hashable) -> bool:
    return _passed.get(identity) is not None


def identity_of(*given: Any) -> tuple[Hashable, ...]:
    """Equal for the same functions and objects, with arrays and numbers of the same kinds."""

    def kind(leaf: Any) -> Hashable:
        if is_array(leaf):
            return isinstance(leaf, jax.Array), leaf.shape, leaf.dtype
        if isinstance(leaf, numbers.Number | str):
            return leaf if isinstance(leaf, bool | str) else type(leaf)
        # Python makes a bound method anew each time that it is looked up.
        return Same(getattr(leaf, "__func__", leaf)), Same(getattr(leaf, "__self__", None))

    return tuple(map(kind, given))


def pure_trace(
    name: str, function: Callable[..., Any], shapes: Sequence[Any], *given: Any
) -> core.ClosedJaxpr:
    """For an argument that is always compiled, such as a schedule. ``given`` is the user's code."""

    def judge(_: Trace, findings: Findings) -> None:
        findings.insist(f"`{name}`", _PURE_ADVICE)

    identity = name, identity_of(*given)
    return checked_trace(function, shapes, judge, *given, identity=identity).jaxpr


class TracedFunction:
    """A function of one array, as it was when this was made. Equal ones share their programs."""

    def __init__(self, name: str, function: Callable[[Any], Any], like: Any, given: Any) -> None:
        jaxpr = pure_trace(name, function, [like], given)
        self.fingerprint, self._dtype = Fingerprint(jaxpr, []), like.dtype
        constants = list(map(frozen_copy, jaxpr.consts))
        self._jaxpr = with_loops_guarded(core.ClosedJaxpr(jaxpr.jaxpr, constants))

    def __call__(self, x: jax.Array) -> jax.Array:
        return evaluate_safely(self._jaxpr, x.astype(self._dtype))[0]

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, TracedFunction) and self.fingerprint == other.fingerprint


def frozen_copy(constant: Any) -> Any:
    """A constant of a jaxpr, safe from later changes to the user's array."""
    return np.array(constant) if isinstance(constant, np.ndarray) else constant


def is_large(constant: Any) -> bool:
    if is_traced(constant) or np.size(constant) > _LARGEST_COMPILED_IN:
        return True
    return isinstance(constant, jax.Array) and len(constant.devices()) > 1
