"""First calls of an objective, which show whether it is JAX code before a tracer can do harm."""

import contextlib
import dataclasses
import time
import traceback
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jspsa._core.checks import is_traced
from jspsa._core.compiling import host_options
from jspsa._core.keys import wrap_words
from jspsa._core.layout import Layout
from jspsa._core.objective import Caller, telling_part
from jspsa._core.settings import applied, on_cpu, own_settings
from jspsa._eager import steps
from jspsa._eager.program import call_once
from jspsa._tracing.authors import Author, author_of_file
from jspsa._tracing.effects import Effects, observe
from jspsa._tracing.programs import is_array
from jspsa._tracing.reach import reach_of
from jspsa.estimators.gradient import AT_ONCE
from jspsa.run.flat_kernel import FlatKernel
from jspsa.run.host_objective import HostObjective, Value
from jspsa.run.stepping import Carry, Stepper, Streams, begin, first_answer, streams_of

NOT_JAX = "it returns no JAX array"
# The second is for an objective whose first call fills a cache.
_MOST_MEASUREMENTS = 2


@dataclasses.dataclass
class Trial:
    """What the calls showed. On the host they are the first measurements of replication 0.

    Attributes:
        reason: Why the objective must stay on the host, if it must.
        takes_jax: Whether it returned a JAX array, and drew no noise of its own.
        only_for_jax_arrays: Whether it returned NumPy's numbers until it was given JAX's.
        is_traced: Whether it returned a tracer, from a transformation round the driver.
        values: The measurements made, by index.
        failure: What the next one raised.
        seconds: The time that they took.
    """

    reason: str | None = None
    takes_jax: bool = False
    only_for_jax_arrays: bool = False
    is_traced: bool = False
    values: dict[int, Value] = dataclasses.field(default_factory=dict)
    failure: BaseException | None = None
    seconds: float = 0.0


class _Reply(NamedTuple):
    output: Any
    #: The part of it that shows whether the objective is JAX code.
    value: Any
    error: BaseException | None
    effects: Effects


def try_objective(
    objective: HostObjective,
    kernel: FlatKernel,
    start: np.ndarray,
    key_words: Any,
    *,
    offer_jax: bool,
) -> Trial:
    """Make the first measurement as the host loop would, and judge by what it returns and does.

    Plain operators return NumPy's numbers for NumPy's arrays. With ``offer_jax``, an objective
    that does so, and has no effects, is called once more to see what it makes of JAX's.
    """
    with applied(own_settings(x64=True) | on_cpu()):
        points, words = _first_points(kernel, start, streams_of(key_words, 0))
    randomness, trial = objective.randomness(words), Trial()

    def call(index: int, *, as_jax: bool = False) -> _Reply:
        x, args = objective.layout.for_objective(points[index]), objective.args
        if as_jax:
            x, args = jax.tree.map(lambda v: jnp.asarray(v) if is_array(v) else v, (x, args))
        output = error = None
        with observe(objective.caller.fun, objective.args) as effects:
            try:
                output = objective.caller(randomness[index], x, *args)
            except (Exception, KeyboardInterrupt) as raised:
                error = raised
        value = telling_part(output) if objective.caller.with_constraints else output
        return _Reply(output, value, error, effects)

    started = time.monotonic()
    for index in range(len(points)):
        reply = call(index)
        if reply.error is not None:
            break
        if is_traced(reply.value):
            return Trial(is_traced=True)
        trial.values[index] = objective.read(reply.output)
        may_be_jax = isinstance(reply.value, jax.Array) or (offer_jax and _is_numpy(reply.value))
        if reply.effects.noise or not (may_be_jax and reply.effects.other):
            break
    trial.seconds = time.monotonic() - started
    trial.failure = None if reply.error is None else objective.annotated(reply.error)
    if reply.error is not None and not trial.values and _wants_jax_arrays(reply.error):
        for _ in range(_MOST_MEASUREMENTS):
            reply = call(0, as_jax=True)
            if reply.error is not None or not reply.effects.other:
                break
    elif offer_jax and _is_numpy(reply.value) and not reply.effects.any:
        reply, trial.only_for_jax_arrays = call(0, as_jax=True), True
    if isinstance(reply.error, KeyboardInterrupt):
        trial.failure = reply.error
    trial.takes_jax = isinstance(reply.value, jax.Array) and not reply.effects.noise
    is_unsure = offer_jax and _is_numpy(reply.value) and reply.effects.any
    trial.reason = reply.effects.any if isinstance(reply.value, jax.Array) or is_unsure else NOT_JAX
    return trial


def rehearse(
    caller: Caller, args: tuple[Any, ...], layout: Layout, start: np.ndarray, *, offer_jax: bool
) -> bool:
    """Whether the objective is JAX code, if that can be told with no real call.

    A real call compiles each of its operations. This one gets NumPy's arrays too, so that it meets
    the same errors, but JAX's operations are only traced.
    """
    reach = reach_of(caller.fun, args)
    if reach is None or not reach.changes_nothing or not (reach.has_jax or offer_jax):
        return False
    layout, is_jax_code = layout.on_host(), False

    def call(words: jax.Array) -> None:
        nonlocal is_jax_code
        output = caller(wrap_words(words), layout.for_objective(start.astype(layout.dtype)), *args)
        value = telling_part(output) if caller.with_constraints else output
        is_jax_code = isinstance(value, jax.core.Tracer) or (offer_jax and _is_numpy(value))

    with contextlib.suppress(Exception), np.errstate(all="ignore"):  # A real call will raise it.
        jax.make_jaxpr(call)(np.zeros(2, np.uint32))
    return is_jax_code


def _is_numpy(value: Any) -> bool:
    return type(value) is np.ndarray or isinstance(value, np.generic)


def _wants_jax_arrays(error: BaseException) -> bool:
    """As with ``x.at``, or a check of types. An index out of range, which JAX hides, is a bug."""
    frames = traceback.walk_tb(error.__traceback__)
    return isinstance(error, AttributeError | TypeError | AssertionError) or (
        isinstance(error, Exception)
        and any(author_of_file(frame.f_code.co_filename) is Author.JAX for frame, _ in frames)
    )


def _first_points(kernel: FlatKernel, start: np.ndarray, streams: Streams) -> list[np.ndarray]:
    """The points and keys that a run begins with, found as the host loop would round them."""
    stepper, k = kernel.stepper(0, streams.directions, streams.noise), np.int32(kernel.starts[0])
    carry = call_once(begin, stepper.phase, call_once(first_answer, kernel.space, start))
    if steps.is_brief(stepper, carry):
        asked = call_once(steps.ask, stepper, k, carry)
    else:
        options = host_options(stepper.phase.steps * stepper.phase.num_points * stepper.size)
        asked = jax.jit(_ask_a_few, compiler_options=options)(stepper, k, carry)
    return [np.asarray(rows)[:_MOST_MEASUREMENTS] for rows in asked]


def _ask_a_few(stepper: Stepper, k: jax.Array, carry: Carry) -> Any:
    """It compiles far faster than the host loop."""
    indices = jnp.arange(min(stepper.phase.num_points, _MOST_MEASUREMENTS), dtype=jnp.int32)
    if stepper.phase.num_points * stepper.size <= AT_ONCE:
        points = stepper.points(k, carry)[: len(indices)]
    else:
        points = jax.lax.map(lambda index: stepper.point(k, carry, index), indices)
    return points, jax.random.key_data(stepper.noise_keys(k))[: len(indices)]
