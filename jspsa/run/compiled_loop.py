"""The compiled loop: ask, measure and tell, many times over, as one JAX program."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jspsa._core.checks import is_traced
from jspsa._core.machine import default_platform
from jspsa._core.structs import PyTree
from jspsa._tracing.programs import Program, TracedObjective
from jspsa.lanes import jit_vmap, side_by_side
from jspsa.run.cursor import Request, Run
from jspsa.run.effort import is_worth_optimising, step_instructions
from jspsa.run.progress import SLICE_SECONDS
from jspsa.run.setup import Setup
from jspsa.run.stepping import Carry, PerLane, Stepper, join_lanes, split_lanes

# In measurements; and the most that one slice may outgrow the last by.
_FIRST_SLICE, _FASTEST_GROWTH = 16, 64


class CompiledLoop:
    """Steps through requests in slices of time. Where a slice ends never changes the result."""

    def __init__(self, objective: TracedObjective) -> None:
        self._objective = objective
        #: The measurements that fit in a slice, as learned from the earlier ones.
        self._pace = _FIRST_SLICE

    def __call__(self, run: Run, request: Request) -> tuple[Carry, int]:
        """The carry after some steps of ``request``, and their number."""
        setup, program, (stepper, carry, k, stop) = run.setup, self._objective.program, request
        if setup.traced:
            return self._steps(request, optimised=True), stop - k
        phase, optimised = stepper.phase, _is_optimised(setup, request)
        # A study has no stop rule to look at early, so it starts at the pace of the last one.
        is_steady = setup.runs > 1 and np.isfinite(program.work)
        paces = program.derived if is_steady else {}
        kind = ("pace", jax.tree.structure(stepper), run.start.shape, optimised)
        pace = paces.get(kind, self._pace)
        count = min(stop - k, max(pace // phase.num_points, 1))
        started = time.perf_counter()
        carry = jax.block_until_ready(self._steps(request._replace(stop=k + count), optimised))
        growth = min(SLICE_SECONDS / (time.perf_counter() - started), _FASTEST_GROWTH)
        # A slice cut short by its request is mostly overhead, and says little about the pace.
        least = pace if k + count == stop else 1
        self._pace = paces[kind] = max(int(count * phase.num_points * growth), least)
        return carry, count

    def compile(self, setup: Setup, request: Request) -> None:
        """``request`` is for no steps, so this only leaves its program in JAX's cache."""
        self._steps(request, _is_optimised(setup, request))

    def _steps(self, request: Request, optimised: bool) -> Any:
        """A single replication is a batch of one."""
        is_batch = isinstance(request.carry, PerLane)
        if not is_batch:
            lane = jax.tree.map(lambda leaf: _readable(leaf)[None], request.carry)
            request = request._replace(carry=PerLane(lane))  # type: ignore[arg-type]
        is_alone = len(request.carry.value.tally.taken) == 1  # type: ignore[attr-defined]
        loop = loop_for(self._objective.program, is_alone, optimised)
        carry = loop(self._objective.arrays, *split_lanes(request))
        return (
            PerLane(carry)
            if is_batch
            else jax.tree.map(lambda leaf: _readable(leaf)[0, ...], carry)
        )


def _is_optimised(setup: Setup, request: Request) -> bool:
    phase = request.stepper.phase
    return is_worth_optimising(setup, phase.steps, step_instructions(setup, phase, request.carry))


def loop_for(program: Program, is_alone: bool, optimised: bool) -> Callable[..., Carry]:
    """The loop, as a function of the objective's arrays and of a request split by lanes."""
    # On a CPU each point gets a lane of its own, which fills the vectors of a small study.
    has_point_lanes = default_platform() == "cpu" and not is_alone
    kind = ("loop", is_alone, has_point_lanes, optimised)
    if kind not in program.derived:
        loop = functools.partial(_loop, program, is_alone, has_point_lanes)
        program.derived.setdefault(kind, jit_vmap(loop, (None, None, 0), optimize=optimised))
    return program.derived[kind]


def _loop(
    program: Program,
    is_alone: bool,
    has_point_lanes: bool,
    arrays: list[jax.Array],
    shared: PyTree,
    lane: list[PyTree],
) -> Carry:
    stepper: Stepper
    stepper, carry, k, stop = join_lanes(shared, lane)
    objective = TracedObjective(program, arrays)
    # Points that share their key draw their noise once under jax.vmap.
    map_points = side_by_side if has_point_lanes and not stepper.crn else jax.vmap

    def goes_on(loop: tuple[jax.Array, Carry]) -> jax.Array:
        # A batch keeps in step, so that its count stays shared. A lane that has failed stays put.
        return (loop[0] < stop) & loop[1].tally.running if is_alone else loop[0] < stop

    def step(loop: tuple[jax.Array, Carry]) -> tuple[jax.Array, Carry]:
        k, carry = loop
        return k + 1, stepper.absorb(k, carry, stepper.measure(objective, k, carry, map_points))

    return jax.lax.while_loop(goes_on, step, (jnp.int32(k), carry))[1]


def _readable(leaf: Any) -> Any:
    """As a NumPy array if it can be one, since indexing a JAX array compiles a program."""
    is_key = jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return leaf if is_key or is_traced(leaf) else np.asarray(leaf)
