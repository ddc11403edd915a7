"""First calls of an objective, which show whether it is JAX code before a tracer can do harm."""

import time
import traceback
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jspsa._core.checks import is_array, is_traced
from jspsa._core.objective import telling_part
from jspsa._tracing.authors import Author, author_of_file
from jspsa._tracing.check import Watch
from jspsa.run.cursor import Run
from jspsa.run.exchange import first_points
from jspsa.run.setup import Setup, Trial

NOT_JAX = "it returns no JAX array"
# The second is for an objective whose first call fills a cache.
_MOST_CALLS = 2


class Verdict(NamedTuple):
    """What the calls showed.

    Attributes:
        reason: Why the objective must stay on the host, if it must.
        takes_jax: Whether it returned a JAX array, and drew no noise of its own.
        only_for_jax_arrays: Whether it returned NumPy's numbers until it was given JAX's.
        is_traced: Whether it returned a tracer, from a transformation round the driver.
    """

    trial: Trial
    reason: str | None = None
    takes_jax: bool = False
    only_for_jax_arrays: bool = False
    is_traced: bool = False


class _Reply(NamedTuple):
    output: Any = None
    #: The part of it that shows whether the objective is JAX code.
    value: Any = None
    error: BaseException | None = None


def try_objective(setup: Setup, start: np.ndarray, *, offer_jax: bool) -> Verdict:
    """Make the first measurement as the host loop would, and judge by what it returns and does.

    Plain operators return NumPy's numbers for NumPy's arrays. With ``offer_jax``, an objective
    that does so, and has no effects, is called once more to see what it makes of JAX's.
    """
    objective = setup.host_objective
    assert objective is not None
    points, words = first_points(Run(setup, 0, start), _MOST_CALLS)
    randomness, trial = objective.randomness(words), Trial()
    watch = Watch(objective.caller.fun, objective.args)

    def call(index: int, *, as_jax: bool = False) -> _Reply:
        x, args = objective.layout.points_in(points[index]), objective.args
        if as_jax:
            x, args = jax.tree.map(lambda v: jnp.asarray(v) if is_array(v) else v, (x, args))
        try:
            with watch.call():
                output = objective.caller(randomness[index], *x, *args)
        except (Exception, KeyboardInterrupt) as error:
            return _Reply(error=error)
        return _Reply(output, telling_part(output) if objective.caller.returns_pair else output)

    def may_be_jax(reply: _Reply) -> bool:
        return isinstance(reply.value, jax.Array) or (offer_jax and _is_numpy(reply.value))

    started = time.monotonic()
    for index in range(len(points)):
        if (reply := call(index)).error is not None:
            trial.failure = objective.annotated(reply.error)
            break
        if is_traced(reply.value):
            return Verdict(Trial(), is_traced=True)
        trial.values[index] = objective.read(reply.output)
        if not (may_be_jax(reply) and watch.calls[-1].any):
            break
    trial.seconds = time.monotonic() - started
    wants_jax = reply.error is not None and not trial.values and _wants_jax_arrays(reply.error)
    is_plain = may_be_jax(reply) and _is_numpy(reply.value)
    if is_plain and (reason := watch.findings().reason):
        return Verdict(trial, reason)
    if wants_jax or is_plain:
        watch = Watch(objective.caller.fun, objective.args)
        if (reply := call(0, as_jax=True)).error is None and watch.calls[-1].any:
            reply = call(0, as_jax=True)
        if isinstance(reply.error, KeyboardInterrupt):
            trial.failure = reply.error
    if not isinstance(reply.value, jax.Array):
        return Verdict(trial, NOT_JAX)
    findings = watch.findings()
    return Verdict(trial, findings.reason, not (findings.noise or findings.doubt), is_plain)


def _is_numpy(value: Any) -> bool:
    return type(value) is np.ndarray or isinstance(value, np.generic)


def _wants_jax_arrays(error: BaseException) -> bool:
    """As with ``x.at``, or a check of types. An index out of range, which JAX hides, is a bug."""
    frames = traceback.walk_tb(error.__traceback__)
    return isinstance(error, AttributeError | TypeError | AssertionError) or (
        isinstance(error, Exception)
        and any(author_of_file(frame.f_code.co_filename) is Author.JAX for frame, _ in frames)
    )
