"""Chooses between compiling the objective and calling it from the host, to complete a setup."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax

from jspsa._core.checks import inside_transformation, is_traced
from jspsa._core.digests import describe_args
from jspsa._core.layout import Layout, read_start
from jspsa._core.machine import default_platform
from jspsa._core.notices import notify
from jspsa._core.objective import Caller, NotScalarError
from jspsa._core.structs import PyTree
from jspsa._tracing.effects import IN_PLACE
from jspsa._tracing.programs import FlatObjective, NeedsHostError, TracedObjective
from jspsa._tracing.traces import has_passed
from jspsa.arguments.options import read_objective, reconciled, resolve_method, with_counted_rows
from jspsa.arguments.planning import plan_run
from jspsa.arguments.trial import NOT_JAX, try_objective
from jspsa.constraints.given import read_constraints
from jspsa.run.host_objective import HostObjective
from jspsa.run.options import Options
from jspsa.run.setup import Setup, Trial
from jspsa.run.waiting import Waiter

#: From this many measurements on, a host run says so if it could have been compiled.
_LONG_RUN = 10_000


def prepare(
    fun: Callable[..., Any] | None,
    x0: PyTree,
    options: Options,
    *,
    stacked: bool = False,
    runs: int = 1,
    was_compiled: bool | None = None,
) -> Setup:
    """Check the arguments and plan the run. With no ``fun``, the user makes the measurements.

    Args:
        runs: How many such runs will be made.
        was_compiled: How the checkpoint that is being resumed ran, if there is one.
    """
    options = reconciled(options)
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
    setup = _Choice(caller, x0, options, stacked, traced, runs).make(was_compiled)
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

    def make(self, was_compiled: bool | None) -> Setup:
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
        identity = FlatObjective(caller, self.layout, options.args).identity, self.layout, in_jax
        # Another real call of known JAX code would compile its loops again.
        if was_compiled or has_passed(identity):
            return self._compiled_if_right(identity, Trial())
        return self._by_trial(identity, in_jax)

    def _by_trial(self, identity: Hashable, in_jax: bool) -> Setup:
        try:
            host = self._on_host("")
        except TypeError:  # Perhaps a projection that fails in the host's float64 alone.
            if self.options.projection is None or not in_jax:
                raise
            return self._compiled()
        is_long = self.runs * host.plan.measurements(host.plan.length) >= _LONG_RUN
        start = host.start[0] if self.stacked else host.start
        verdict = try_objective(host, start, offer_jax=in_jax or is_long)
        if verdict.is_traced:  # It closes over a value that jax.vmap maps.
            return self._as_traced()
        if verdict.reason is None and (in_jax or not verdict.only_for_jax_arrays):
            return self._compiled_if_right(identity, verdict.trial)
        reason = verdict.reason or NOT_JAX
        if reason == IN_PLACE and (in_jax or verdict.takes_jax):
            notify(
                f"jspsa calls this objective with NumPy arrays, since {reason}. With those, "
                "`array += x` overwrites a NumPy array that it would leave alone under JAX. If "
                "that is not meant, restore the array and pass `jit=True`; if it is, `jit=False`."
            )
        elif is_long and verdict.takes_jax and (verdict.reason or self._traces()):
            caveat = ", if you can do without its side effects" if verdict.reason else ""
            notify(
                f"jspsa calls this objective from Python, since {reason}. Pass `jit=True` to "
                f"compile it{caveat}, which is often far faster; or `jit=False` to silence this."
            )
        return dataclasses.replace(host, host_reason=reason, trial=verdict.trial)

    def _compiled_if_right(self, identity: Hashable, trial: Trial) -> Setup:
        try:
            layout, objective = self._trace(lambda flat: flat.traced_if_right(identity))
        except NotScalarError:
            raise
        except Exception as error:
            reason = str(error) if isinstance(error, NeedsHostError) else "JAX cannot trace it"
            return dataclasses.replace(self._on_host(reason), trial=trial)
        return self._with_program(layout, objective)

    def _traces(self) -> bool:
        with contextlib.suppress(Exception):
            return bool(self._trace(lambda flat: flat.traced_if_right(None)))
        return False

    def _compiled(self) -> Setup:
        return self._with_program(*self._trace(FlatObjective.traced))

    def _trace(
        self, trace: Callable[[FlatObjective], TracedObjective]
    ) -> tuple[Layout, TracedObjective]:
        layout, caller, args = self.layout, self.caller, self.options.args
        assert caller is not None
        try:
            with layout.precision():
                return layout, trace(FlatObjective(caller, layout, args))
        except TypeError as error:
            if layout.dtype != float or jax.enable_x64.value or isinstance(error, NotScalarError):
                raise
            # Float64 was jspsa's choice, and code written for JAX's float32 may not take it.
            with contextlib.suppress(Exception):
                narrow = layout.in_float32()
                return narrow, trace(FlatObjective(caller, narrow, args))
            raise

    def _with_program(self, layout: Layout, objective: TracedObjective) -> Setup:
        if is_traced(objective) and not self.traced:
            return self._as_traced()
        if layout.dtype == float and not jax.enable_x64.value and self._platform() != "cpu":
            _tell_of_float64()
        options = with_counted_rows(self.options, objective)
        return dataclasses.replace(self._planned(layout, options), objective=objective)

    def _platform(self) -> str:
        devices = self.options.devices
        first = devices[0] if isinstance(devices, list | tuple) and devices else self.layout.device
        return getattr(first, "platform", None) or default_platform()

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


@functools.cache
def _tell_of_float64() -> None:
    notify(
        "jspsa computes in float64, since `x0` is a list or a NumPy float64 array, and most "
        "accelerators are far slower at that. Pass jnp.asarray(x0) for float32, or switch on "
        "jax_enable_x64 if float64 is meant."
    )


def _asked_for_host(caller: Caller, options: Options, traced: bool) -> str | None:
    if options.jit not in (True, False, None):
        raise ValueError(f"`jit` must be True, False or None, but got {options.jit!r}.")
    reasons = {
        "`jit=False` was passed": options.jit is not None and not options.jit,
        "`batched=True` was passed": options.batched,
        "an `executor` was passed": options.executor is not None,
        "a `log` was asked for": options.log is not None,
        "it takes a `seed`": caller.name == "seed",
    }
    reason = next((text for text, holds in reasons.items() if holds), None)
    if reason and (traced or options.jit):
        fix = "Call jspsa outside jax.jit and jax.vmap" if traced else "Leave `jit=True` out"
        raise ValueError(
            f"Since {reason}, the run needs the host loop, which cannot be compiled. {fix}."
        )
    return reason
