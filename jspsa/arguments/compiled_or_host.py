"""Chooses between compiling the objective and calling it from the host, to complete a setup."""

import collections
import contextlib
import dataclasses
import numbers
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jspsa._core.checks import inside_transformation, is_traced
from jspsa._core.digests import describe_args
from jspsa._core.layout import Layout, read_start
from jspsa._core.notices import notify
from jspsa._core.objective import Caller, NotScalarError
from jspsa._core.structs import PyTree
from jspsa._tracing.effects import IN_PLACE
from jspsa._tracing.programs import (
    NeedsHostError,
    Program,
    TracedObjective,
    insist_on_program,
    is_array,
    trace_objective,
)
from jspsa.arguments.options import (
    Options,
    read_objective,
    resolve_method,
    with_counted_constraints,
)
from jspsa.arguments.trial import NOT_JAX, Trial, rehearse, try_objective
from jspsa.constraints.given import read_constraints
from jspsa.run.host_objective import HostObjective
from jspsa.run.setup import Setup, plan_run
from jspsa.run.waiting import Waiter

#: From this many measurements on, a host run says so if it could have been compiled.
_LONG_RUN = 10_000
_REMEMBERED_OBJECTIVES = 32

# Objectives that a real call has shown to be JAX code. Another such call would compile their
# loops again. Each entry keeps its objects alive, so that the ids in its key stay theirs.
_known_jax_code: "collections.OrderedDict[Hashable, _Known]" = collections.OrderedDict()


class _Known(NamedTuple):
    objects: list[Any]
    #: The sizes and the program of the latest call, and whether to expect those again.
    latest: tuple[Hashable, Program]
    may_recur: bool


def prepare(
    fun: Callable[..., Any] | None,
    x0: PyTree,
    options: Options,
    *,
    stacked: bool = False,
    runs: int = 1,
    was_compiled: bool | None = None,
    may_guess: bool = False,
) -> Setup:
    """Check the arguments and plan the run. With no ``fun``, the user makes the measurements.

    Args:
        runs: How many such runs will be made.
        was_compiled: How the checkpoint that is being resumed ran, if there is one.
        may_guess: Whether the caller will see to ``Setup.corrected``.
    """
    caller = None if fun is None else read_objective(fun, options)
    method = resolve_method(options.method)
    if options.constraint_count != 0 and options.final_measurements in (0, 1):
        raise ValueError(
            "The final measurements show whether the `noisy_constraints` hold, so "
            "`final_measurements` must be at least 2. Leave it out for a twentieth of the run."
        )
    traced = inside_transformation((x0, options.key, options.args, method, options.bounds))
    # Before any call, since an objective may change its arguments.
    is_compared = not traced and (options.checkpoint is not None or jax.process_count() > 1)
    described = describe_args(options.args) if is_compared else None
    choice = _Choice(caller, x0, options, stacked, traced, runs)
    setup = (may_guess and not is_compared and choice.guess()) or choice.make(was_compiled)
    return dataclasses.replace(setup, caller=caller, described_args=described)


@dataclasses.dataclass
class _Choice:
    caller: Caller | None
    x0: PyTree
    options: Options
    stacked: bool
    traced: bool
    runs: int

    def __post_init__(self) -> None:
        self.layout, self.start = read_start(self.x0, stacked=self.stacked, traced=self.traced)
        given, outside = self.options.constraints, self.options.probe_outside
        self.constraints = read_constraints(given, self.layout, self.start, outside)

    def guess(self) -> Setup | None:
        """With the program of the last such call, which can run while the objective is traced."""
        caller, options = self.caller, self.options
        assert caller is not None
        if self.traced or options.jit or _asked_for_host(caller, options, self.traced):
            return None
        if options.devices is not None or options.memory_limit or options.noisy_constraints:
            return None
        signature, _ = _signature(caller.fun, options.args, self.layout, bool(self.layout.as_jax))
        known = _known_jax_code.get(signature)
        if not (known and known.may_recur and known.latest[0] == self._sizes):
            return None
        with self.layout.precision():
            arrays = [jnp.asarray(leaf) for leaf in jax.tree.leaves(options.args) if is_array(leaf)]
        guess = self._with_program(self.layout, TracedObjective(known.latest[1], arrays))

        def corrected() -> Setup | None:
            setup = self.make(None, guess)
            return None if setup is guess else dataclasses.replace(setup, caller=caller)

        return dataclasses.replace(guess, corrected=corrected)

    @property
    def _sizes(self) -> Hashable:
        """With others the loops would be compiled again, which a wrong guess would waste."""
        options = self.options
        return self.runs, options.budget, options.steps, resolve_method(options.method).name

    def make(self, was_compiled: bool | None, guess: Setup | None = None) -> Setup:
        caller, options = self.caller, self.options
        if caller is None:
            return self._on_host("the measurements are made by hand")
        if reason := _asked_for_host(caller, options, self.traced):
            return self._on_host(reason)
        if self.traced or options.jit:
            return self._compiled()
        if was_compiled is False:
            return self._on_host("its checkpoint was made there")
        # These show that the user works in JAX, so plain operators count as JAX code.
        placed = options.devices is not None or options.memory_limit is not None
        in_jax = bool(self.layout.as_jax or placed or was_compiled)
        signature, objects = _signature(caller.fun, options.args, self.layout, in_jax)
        if was_compiled or signature in _known_jax_code:
            setup = self._compiled_if_right(lambda: self._on_host(""), Trial(), guess)
        else:
            setup = self._by_rehearsal(in_jax) or self._by_trial(in_jax)
        known = _known_jax_code.pop(signature, None)
        if setup.objective is not None and not setup.traced:
            program = setup.objective.program
            is_steady = known is None or known.latest[1] is program
            may_recur = is_steady and setup.layout is self.layout and _may_be_guessed(setup)
            _known_jax_code[signature] = _Known(objects, (self._sizes, program), may_recur)
            if len(_known_jax_code) > _REMEMBERED_OBJECTIVES:
                _known_jax_code.popitem(last=False)
        return setup

    def _by_rehearsal(self, in_jax: bool) -> Setup | None:
        assert self.caller is not None
        start = self.start[0] if self.stacked else self.start
        if not rehearse(self.caller, self.options.args, self.layout, start, offer_jax=in_jax):
            return None
        try:
            layout, objective = self._trace(trace_objective)
        except Exception:  # The host then needs the measurements of a real trial.
            return None
        return self._with_program(layout, objective)

    def _by_trial(self, in_jax: bool) -> Setup:
        try:
            host = self._on_host("")
        except TypeError:  # Perhaps a projection that fails in the host's float64 alone.
            if self.options.projection is None or not in_jax:
                raise
            return self._compiled()
        assert host.host_objective is not None
        is_long = self.runs * host.plan.measurements(host.plan.length) >= _LONG_RUN
        start = host.start[0] if self.stacked else host.start
        trial = try_objective(
            host.host_objective, host.kernel, start, host.key, offer_jax=in_jax or is_long
        )
        if trial.is_traced:  # It closes over a value that jax.vmap maps.
            return self._as_traced()
        if trial.reason is None and (in_jax or not trial.only_for_jax_arrays):
            return self._compiled_if_right(lambda: host, trial)
        reason = trial.reason or NOT_JAX
        if reason == IN_PLACE and (in_jax or trial.takes_jax):
            notify(
                f"jspsa calls this objective with NumPy arrays, since {reason}. With those, "
                "`array += x` overwrites a NumPy array that it would leave alone under JAX. If "
                "that is not meant, restore the array and pass `jit=True`; if it is, `jit=False`."
            )
        elif is_long and trial.takes_jax and (trial.reason or self._traces()):
            caveat = ", if you can do without its side effects" if trial.reason else ""
            notify(
                f"jspsa calls this objective from Python, since {reason}. Pass `jit=True` to "
                f"compile it{caveat}, which is often far faster; or `jit=False` to silence this."
            )
        return dataclasses.replace(host, host_reason=reason, trial=trial)

    def _compiled_if_right(
        self, host: Callable[[], Setup], trial: Trial, guess: Setup | None = None
    ) -> Setup:
        try:
            layout, objective = self._trace(trace_objective)
        except NotScalarError:
            raise
        except Exception as error:
            reason = str(error) if isinstance(error, NeedsHostError) else "JAX cannot trace it"
            return dataclasses.replace(host(), host_reason=reason, trial=trial)
        if guess and guess.objective and guess.objective.program is objective.program:
            has_same_arrays = len(objective.arrays) == len(guess.objective.arrays)
            if has_same_arrays and layout is self.layout:
                return guess
        return self._with_program(layout, objective)

    def _traces(self) -> bool:
        with contextlib.suppress(Exception):
            return bool(self._trace(trace_objective))
        return False

    def _compiled(self) -> Setup:
        return self._with_program(*self._trace(insist_on_program))

    def _trace(self, trace: Callable[..., TracedObjective]) -> tuple[Layout, TracedObjective]:
        layout = self.layout
        try:
            with layout.precision():
                return layout, trace(self.caller, self.options.args, layout)
        except TypeError as error:
            if layout.dtype != float or jax.enable_x64.value or isinstance(error, NotScalarError):
                raise
            # Float64 was jspsa's choice, and code written for JAX's float32 may not take it.
            with contextlib.suppress(Exception):
                narrow = layout.in_float32()
                return narrow, trace(self.caller, self.options.args, narrow)
            raise

    def _with_program(self, layout: Layout, objective: TracedObjective) -> Setup:
        if is_traced(objective) and not self.traced:
            return self._as_traced()
        options = with_counted_constraints(self.options, objective)
        return dataclasses.replace(self._planned(layout, options), objective=objective)

    def _as_traced(self) -> Setup:
        return dataclasses.replace(self, traced=True).make(None)

    def _on_host(self, reason: str) -> Setup:
        layout, options = self.layout.on_host(), self.options
        setup = dataclasses.replace(
            self._planned(layout, options, on_host=True), host_reason=reason
        )
        if self.caller is None:
            return setup
        waiter = Waiter(options.measurement_timeout)
        calls = HostObjective(
            self.caller,
            layout,
            options.args,
            options.batched,
            options.batch_size,
            options.executor,
            waiter,
        )
        return dataclasses.replace(setup, host_objective=calls)

    def _planned(self, layout: Layout, options: Options, *, on_host: bool = False) -> Setup:
        start = self.start.astype(layout.dtype)
        return plan_run(
            layout,
            start,
            options,
            self.constraints,
            traced=self.traced,
            runs=self.runs,
            on_host=on_host,
        )


def _may_be_guessed(setup: Setup) -> bool:
    """Whether the program needs no array but those of ``args``, and is harmless if out of date."""
    assert setup.objective is not None
    program, given = setup.objective.program, jax.tree.leaves(setup.options.args)
    is_harmless = not (program.jaxpr.effects or "while" in program.fingerprint.operations)
    is_traced_again = program.grounds is None
    return (
        is_harmless and is_traced_again and len(setup.objective.arrays) == sum(map(is_array, given))
    )


def _asked_for_host(caller: Caller, options: Options, traced: bool) -> str | None:
    if options.jit not in (True, False, None):
        raise ValueError(f"`jit` must be True, False or None, but got {options.jit!r}.")
    reasons = {
        "`jit=False` was passed": options.jit is not None and not options.jit,
        "`batched=True` was passed": options.batched,
        "an `executor` was passed": options.executor is not None,
        "it takes a `seed`": caller.name == "seed",
    }
    reason = next((text for text, holds in reasons.items() if holds), None)
    if reason and (traced or options.jit):
        fix = "Call jspsa outside jax.jit and jax.vmap" if traced else "Leave `jit=True` out"
        raise ValueError(
            f"Since {reason}, the run needs the host loop, which cannot be compiled. {fix}."
        )
    return reason


def _signature(fun: Any, args: tuple[Any, ...], *rest: Hashable) -> tuple[Hashable, list[Any]]:
    """A key for this objective with arguments of these kinds, and the objects that it names."""
    objects = [getattr(fun, "__func__", fun), getattr(fun, "__self__", None)]
    kinds = []
    for leaf in jax.tree.leaves(args):
        if is_array(leaf):
            kinds.append((isinstance(leaf, jax.Array), leaf.shape, leaf.dtype))
        elif isinstance(leaf, numbers.Number | str):
            kinds.append(leaf if isinstance(leaf, bool | str) else type(leaf))  # type: ignore[arg-type]
        else:
            objects.append(leaf)
    return (*map(id, objects), *kinds, *rest), objects
