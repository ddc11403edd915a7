"""Gives each request of a run to the compiled loop or to the host loop."""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jspsa._core.keys import wrap_words
from jspsa._tracing.lapack import factorizes
from jspsa._tracing.programs import Program, TracedObjective
from jspsa.lanes import jit_vmap
from jspsa.run.compiled_loop import CompiledLoop
from jspsa.run.cursor import Request, Run
from jspsa.run.effort import blas_threads, is_short, is_worth_optimising, short_measurements
from jspsa.run.exchange import Exchange
from jspsa.run.host_loop import step_on_host
from jspsa.run.host_objective import Value
from jspsa.run.setup import Setup
from jspsa.run.stepping import without_lanes
from jspsa.run.stop_rules import StoppableRun
from jspsa.run.waiting import OutOfTimeError

#: Makes some steps of a request, and records them in the run.
Driver: TypeAlias = Callable[[Any, Request], None]

# The jitted objective takes up to this many points of each lane, so one program serves every phase.
_POINTS_IN_A_CALL = 32


def driver_for(setup: Setup, device: Any = None) -> Driver:
    """``device`` is where a JAX objective's arrays go. A Python objective has one lane."""
    if setup.objective is None:
        return _advance_python_objective
    objective = placed(setup, device)
    return functools.partial(_advance_jax_objective, objective, CompiledLoop(objective))


def placed(setup: Setup, device: Any) -> TracedObjective:
    """The objective with its arrays on ``device``, since JAX computes wherever they lie."""
    objective = setup.objective
    assert objective is not None
    if device is None or setup.traced or setup.is_sharded:
        return objective
    with setup.scope():
        is_there = all(array.devices() == {device} for array in objective.arrays)
        return objective if is_there else jax.device_put(objective, device)


def _advance_python_objective(run: StoppableRun, request: Request) -> None:
    objective = run.setup.host_objective
    assert objective is not None

    def measure(exchange: Exchange) -> list[Value]:
        objective.measure(exchange.point, exchange.draws(), exchange.pending, run.deadline)
        values = [exchange.pending[index] for index in range(exchange.count)]
        run.note(values, exchange.points, exchange.done)
        return run.latest

    try:
        step_on_host(run, request, measure, objective.caller.name)
    except OutOfTimeError as late:
        run.abandon(late.abandoned)


def _advance_jax_objective(
    objective: TracedObjective, compiled_loop: CompiledLoop, run: Run, request: Request
) -> None:
    setup = run.setup
    if is_short(setup, request.stepper.phase):
        step_on_host(run, request, functools.partial(_measure_jitted, setup, objective), "key")
    else:
        # The matrices of a single run's objective may be large, and no other thread is at work.
        is_alone_with_matrices = setup.runs == 1 and factorizes(objective.program.jaxpr)
        with setup.scope(), blas_threads(setup, is_wanted=is_alone_with_matrices):
            carry, steps = compiled_loop(run, request)
        run.record(carry, steps)
    if not setup.traced and (jax.debug_nans.value or jax.debug_infs.value):
        _raise_on_skipped_steps(request.carry, run.position.estimate or run.position.carry)


def _measure_jitted(setup: Setup, objective: TracedObjective, exchange: Exchange) -> np.ndarray:
    program, each = objective.program, exchange.request.stepper.phase.num_points
    optimised = is_worth_optimising(setup, short_measurements(setup), program.work)
    if (kind := ("measure", optimised)) not in program.derived:
        measure = functools.partial(_measure, program)
        program.derived.setdefault(kind, jit_vmap(measure, (None, None, 0, 0), optimize=optimised))
    asked = [
        rows.reshape(-1, each, rows.shape[-1]) for rows in (exchange.points(), exchange.draws())
    ]
    blocks = []
    for first in range(0, each, _POINTS_IN_A_CALL):
        places = np.arange(first, first + _POINTS_IN_A_CALL)
        filled_up = [rows.take(places, axis=1, mode="clip") for rows in asked]
        with setup.scope():
            count = np.int32(min(each - first, _POINTS_IN_A_CALL))
            blocks.append(program.derived[kind](objective.arrays, count, *filled_up))
    return np.concatenate(blocks, axis=1)[:, :each].reshape(exchange.count, -1)


def _measure(
    program: Program, arrays: list[jax.Array], count: jax.Array, points: jax.Array, words: jax.Array
) -> jax.Array:
    """One lane's measurements at the first ``count`` of its points."""
    (value,) = program.jaxpr.out_avals

    def measure_one(index: jax.Array, values: jax.Array) -> jax.Array:
        measured = TracedObjective(program, arrays)(points[index], wrap_words(words[index]))
        return jax.lax.dynamic_update_index_in_dim(values, measured, index, 0)

    blank = jnp.zeros((len(points), *value.shape), value.dtype)
    return jax.lax.fori_loop(jnp.int32(0), count, measure_one, blank)


def _raise_on_skipped_steps(before: Any, after: Any) -> None:
    """JAX's own check is off in the loop, where NaN also stands for "not known yet"."""
    if np.any(without_lanes(after).tally.skipped > without_lanes(before).tally.skipped):
        raise FloatingPointError(
            "A step met NaN or infinity while jax_debug_nans or jax_debug_infs is on. Pass "
            "`jit=False`, and JAX will point to the operation if it is in the objective."
        )
