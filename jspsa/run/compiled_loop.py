"""The compiled loop: ask, measure and tell, many times over, as one JAX program."""

import dataclasses
import functools
import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jspsa._core.checks import is_traced
from jspsa._core.machine import default_platform
from jspsa._core.structs import PyTree
from jspsa._tracing.programs import Program, TracedObjective
from jspsa.lanes import jit_vmap, side_by_side
from jspsa.run.blocks import Blocks, plan_blocks
from jspsa.run.cursor import Request, Run
from jspsa.run.effort import is_worth_optimising, step_instructions
from jspsa.run.progress import SLICE_SECONDS
from jspsa.run.stepping import Carry, PerLane, Stepper, join_lanes, split_lanes, without_lanes

# In measurements; and the most that one slice may outgrow the last by.
_FIRST_SLICE, _FASTEST_GROWTH = 16, 64


class Form(NamedTuple):
    """What decides a loop's program, beside the objective and the shapes of a request."""

    is_alone: bool
    optimised: bool
    #: Whether each point gets a lane of its own, which fills a CPU's vectors in a small study.
    has_point_lanes: bool
    blocks: Blocks

    @classmethod
    def of(cls, run: Run, request: Request, platform: str) -> "Form":
        setup, phase = run.setup, request.stepper.phase
        assert setup.objective is not None
        lanes = np.size(without_lanes(request.carry).tally.taken)
        if platform != "cpu" or setup.traced:  # Inside jax.jit it may be compiled for any device.
            blocks = plan_blocks(setup.objective.program, phase, run.usual_steps(phase), lanes)
            return cls(lanes == 1, True, False, blocks)
        instructions = step_instructions(setup, phase, request.carry)
        optimised = is_worth_optimising(setup, phase.steps, instructions)
        return cls(lanes == 1, optimised, lanes > 1, Blocks())


class CompiledLoop:
    """Steps through requests in slices of time. Where a slice ends never changes the result."""

    def __init__(self, objective: TracedObjective) -> None:
        self._objective = objective
        #: The measurements that fit in a slice, as learned from the earlier ones.
        self._pace = _FIRST_SLICE

    def __call__(self, run: Run, request: Request) -> tuple[Carry, int]:
        """The carry after some steps of ``request``, and their number."""
        setup, program, (stepper, carry, k, stop) = run.setup, self._objective.program, request
        form, phase = Form.of(run, request, default_platform()), stepper.phase
        if setup.traced:
            return self._steps(request, form), stop - k
        # A study has no stop rule to look at early, so it starts at the pace of the last one.
        is_steady = setup.runs > 1 and np.isfinite(program.work)
        paces = program.derived if is_steady else {}
        kind = ("pace", jax.tree.structure(stepper), run.start.shape, form)
        pace = paces.get(kind, self._pace)
        count = min(stop - k, max(pace // phase.num_points, form.blocks.length))
        started = time.perf_counter()
        carry = jax.block_until_ready(self._steps(request._replace(stop=k + count), form))
        growth = min(SLICE_SECONDS / (time.perf_counter() - started), _FASTEST_GROWTH)
        # A slice cut short by its request is mostly overhead, and says little about the pace.
        least = pace if k + count == stop else 1
        self._pace = paces[kind] = max(int(count * phase.num_points * growth), least)
        return carry, count

    def compiled(self, run: Run, request: Request) -> jax.stages.Compiled:
        """The program that will make the steps of such requests."""
        loop = loop_for(self._objective.program, Form.of(run, request, default_platform()))
        return loop.compiled_for(*self.arguments(request))

    def arguments(self, request: Request) -> tuple[Any, ...]:
        """Those of :func:`loop_for`'s function. A single replication is a batch of one."""
        if not isinstance(request.carry, PerLane):
            lane = jax.tree.map(lambda leaf: _readable(leaf)[None], request.carry)
            request = request._replace(carry=PerLane(lane))  # type: ignore[arg-type]
        return self._objective.arrays, *split_lanes(request)

    def _steps(self, request: Request, form: Form) -> Any:
        carry = loop_for(self._objective.program, form)(*self.arguments(request))
        if isinstance(request.carry, PerLane):
            return PerLane(carry)
        return jax.tree.map(lambda leaf: _readable(leaf)[0, ...], carry)


def loop_for(program: Program, form: Form) -> Any:
    """The loop, as a function of the objective's arrays and of a request split by lanes."""
    if form not in program.derived:
        loop = functools.partial(_loop, program, form)
        program.derived.setdefault(form, jit_vmap(loop, (None, None, 0), optimize=form.optimised))
    return program.derived[form]


def _loop(
    program: Program, form: Form, arrays: list[jax.Array], shared: PyTree, lane: list[PyTree]
) -> Carry:
    stepper: Stepper
    stepper, carry, start, stop = join_lanes(shared, lane)
    objective, start, (length, place) = (
        TracedObjective(program, arrays),
        jnp.int32(start),
        form.blocks,
    )
    # Points that share their key draw their noise once under jax.vmap.
    map_points = side_by_side if form.has_point_lanes and not stepper.crn else jax.vmap

    def step(stepper: Stepper, k: jax.Array, carry: Carry) -> Carry:
        is_due = None
        if length > 1:
            is_due, k = (start <= k) & (k < stop), jnp.clip(k, start, stop - 1)
        return stepper.absorb(k, carry, stepper.measure(objective, k, carry, map_points), is_due)

    def block(loop: tuple[jax.Array, Carry]) -> tuple[jax.Array, Carry]:
        (k, carry), routine, done = loop, stepper, 0
        if length == 1:
            return k + 1, step(stepper, k, carry)
        if place is not None and (cycle := stepper.phase.special_iterations()):
            carry, done = step(stepper, k, carry), 1
            routine = dataclasses.replace(stepper, phase=cycle.routine)
        rest = np.int32(done), np.int32(length)
        return k + length, jax.lax.fori_loop(*rest, lambda i, c: step(routine, k + i, c), carry)

    def goes_on(loop: tuple[jax.Array, Carry]) -> jax.Array:
        # A batch keeps in step, so that its count stays shared. A lane that has failed stays put.
        return (loop[0] < stop) & loop[1].tally.running if form.is_alone else loop[0] < stop

    first = start if place is None else start - (start - place) % length
    return jax.lax.while_loop(goes_on, block, (first, carry))[1]


def _readable(leaf: Any) -> Any:
    """As a NumPy array if it can be one, since indexing a JAX array compiles a program."""
    is_key = jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return leaf if is_key or is_traced(leaf) else np.asarray(leaf)
