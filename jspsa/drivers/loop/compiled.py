"""The compiled loop: ask, measure and tell, many times over, in one call."""

import dataclasses
import functools
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jspsa._structs import PyTree
from jspsa.drivers.loop.cpu import options
from jspsa.drivers.loop.cpu.lanes import map_last_axis
from jspsa.drivers.loop.progress import SLICE_SECONDS
from jspsa.drivers.loop.run import Request, Run
from jspsa.drivers.setup.arguments import Setup
from jspsa.drivers.setup.tracing import Program, TracedObjective
from jspsa.kernels.stepping import Carry, PerLane, Stepper, split_lanes, without_lanes

_FIRST_SLICE = 16
_FASTEST_GROWTH = 64


@dataclasses.dataclass(frozen=True)
class Tuning:
    """How the loop is built. The default suits any device; the rest is for a CPU.

    Attributes:
        rewrite: Pass each iteration through :mod:`jspsa.drivers.loop.cpu`.
        lanes_last: Keep the replications on the last axis.
        own_thread: Other chunks keep the other cores busy, so splitting a kernel would only cost.
    """

    rewrite: bool = False
    lanes_last: bool = False
    own_thread: bool = False

    def compiler_options(self) -> dict[str, Any] | None:
        chosen = options.without_passes(barriers_matter=self.rewrite, own_thread=self.own_thread)
        if self.rewrite and not self.lanes_last:
            chosen |= options.quick_to_compile()
        return chosen or None


def may_rewrite(setup: Setup, platform: str) -> bool:
    """Side effects must happen once each and in order, which the rewrite does not promise."""
    assert setup.objective is not None
    is_plain = not (setup.traced or setup.is_sharded or setup.objective.program.jaxpr.effects)
    return platform == "cpu" and is_plain


def _loop(
    program: Program,
    tuning: Tuning,
    arrays: list[jax.Array],
    stepper: Stepper,
    carry: Any,
    k: Any,
    stop: Any,
) -> Any:
    k, stop = jnp.int32(k), jnp.int32(stop)
    parts, fill = split_lanes(stepper)

    def one_lane(k: jax.Array, lane: tuple[PyTree, Carry]) -> Carry:
        own, carry = fill(lane[0]), lane[1]
        return own.absorb(k, carry, own.measure(TracedObjective(program, arrays), k, carry))

    def step(k: jax.Array, lane: tuple[PyTree, Carry]) -> Carry:
        if not tuning.rewrite:
            return one_lane(k, lane)
        return map_last_axis(lambda both, _: one_lane(*both), (k, lane), ())

    def run_alone(lane: PyTree, carry: Carry) -> Carry:
        return jax.lax.while_loop(
            lambda loop: (loop[0] < stop) & loop[1].tally.running,
            lambda loop: (loop[0] + 1, step(loop[0], (lane, loop[1]))),
            (k, carry),
        )[1]

    if not isinstance(carry, PerLane):
        return run_alone(parts, carry)
    if len(carry.value.tally.taken) == 1:
        alone = run_alone(*jax.tree.map(lambda leaf: leaf[0], (parts, carry.value)))
        return PerLane(jax.tree.map(lambda leaf: leaf[None], alone))
    if not tuning.lanes_last:
        mapped = jax.vmap(step, in_axes=(None, 0))
        return PerLane(jax.lax.fori_loop(k, stop, lambda k, c: mapped(k, (parts, c)), carry.value))
    last_parts, last = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), (parts, carry.value))
    last = jax.lax.fori_loop(
        k, stop, lambda k, c: map_last_axis(one_lane, k, (last_parts, c)), last
    )
    return PerLane(jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), last))


def loop_for(program: Program, tuning: Tuning) -> Callable[..., Any]:
    """The compiled loop. It lives on the program, and so is freed with it."""
    if tuning not in program.loops:
        loop = functools.partial(_loop, program, tuning)
        program.loops.setdefault(tuning, jax.jit(loop, compiler_options=tuning.compiler_options()))
    return program.loops[tuning]


class CompiledDriver:
    """Steps through requests in slices of time. Where a slice ends never changes the result."""

    def __init__(self, setup: Setup, tuning: Tuning, device: Any = None) -> None:
        assert setup.objective is not None
        arrays = setup.objective.arrays
        if device is not None:
            with setup.scope():
                arrays = jax.device_put(arrays, device)
        self._program, self._tuning, self._arrays = setup.objective.program, tuning, arrays
        #: Measurements that fit in a slice, as learned from the earlier ones.
        self._pace = _FIRST_SLICE

    def __call__(self, run: Run, request: Request) -> None:
        stepper, carry, k, stop = request
        if not run.setup.traced:
            stop = min(stop, k + max(self._pace // stepper.phase.num_points, 1))
        started = time.perf_counter()
        with run.setup.scope():
            carry = jax.block_until_ready(self._advance(stepper, carry, k, stop))
        if not run.setup.traced and (jax.debug_nans.value or jax.debug_infs.value):
            _raise_on_skipped_steps(request.carry, carry)
        made = (stop - k) * stepper.phase.num_points
        fits = int(made * min(SLICE_SECONDS / (time.perf_counter() - started), _FASTEST_GROWTH))
        # A slice cut short by its request is mostly overhead, and says little about the pace.
        self._pace = max(fits, self._pace if stop == request.stop else 1)
        run.record(carry, stop - k)

    def _advance(self, *request: Any) -> Carry:
        try:
            return loop_for(self._program, self._tuning)(self._arrays, *request)
        except Exception as error:
            if not self._tuning.rewrite:
                raise
            # The rewrite reads jaxprs, which a later JAX may lay out otherwise. An error of the
            # user's own comes again from the plain loop.
            self._tuning, reason = Tuning(), repr(error)[:200]
        carry = self._advance(*request)
        message = f"jspsa's CPU tuning failed, so this run is slower but no less right: {reason}"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
        return carry


def _raise_on_skipped_steps(before: Carry, after: Carry) -> None:
    """JAX's own check is off in the loop, where NaN also stands for "not known yet"."""
    if np.any(without_lanes(after).tally.skipped > without_lanes(before).tally.skipped):
        raise FloatingPointError(
            "A step met NaN or infinity while jax_debug_nans or jax_debug_infs is on. Pass "
            "`jit=False`, and JAX will point to the operation if it is in the objective."
        )
