"""The loops round one objective: ask, measure and tell, many times over, as one JAX program."""

import dataclasses
import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jspsa._core.compiling import CompilerOptions, available, quick_options, without_passes
from jspsa._core.keys import wrap_words
from jspsa._core.structs import PyTree
from jspsa._eager import steps
from jspsa._tracing.programs import Program, TracedObjective
from jspsa._tracing.work import gather_depth, total_work, work_per_operation
from jspsa.lanes.one_kernel import on_calling_thread
from jspsa.lanes.rewrite import map_last_axis
from jspsa.run.lane_loop import LaneLoop, lane_step, no_hold
from jspsa.run.stepping import Carry, PerLane, Stepper, split_lanes

_WIDEST_VECTORS = {"xla_cpu_prefer_vector_width": 512}
# The older code generator writes out a gather's source again for each reader, so its code doubles
# with each gather of a chain. Across lanes, the rewrite breaks such chains.
_NEWER_GENERATOR = {"xla_cpu_use_fusion_emitters": True}
_DEEPEST_GATHERS = 6
_creating = threading.Lock()


@dataclasses.dataclass(frozen=True)
class Tuning:
    """How the loop is built. The default suits any device; the rest is for a CPU.

    Attributes:
        rewrite: Pass each iteration through :mod:`jspsa.drivers.loop.cpu`.
        lanes_last: Keep the replications on the last axis.
        own_thread: Other chunks keep the other cores busy, so splitting a kernel would only cost.
        optimised: False for a phase too short to repay the time that optimising it would take.
        parts: The cores among which each call shares out its lanes.
    """

    rewrite: bool = False
    lanes_last: bool = False
    own_thread: bool = False
    optimised: bool = True
    parts: int = 1

    def unoptimised(self) -> "Tuning":
        # Across lanes the rewrite costs no time to compile. For one replication it does.
        return dataclasses.replace(self, rewrite=self.lanes_last, optimised=False)

    def compiler_options(self) -> CompilerOptions | None:
        # The first would drop the rewrite's barriers before fusion, and the second cannot compile
        # them. The third splits large kernels, and fails on one that holds a loop.
        passes = ["cse_barrier_expander"] * self.rewrite
        passes += ["small-while-loop-hoisting"] * self.lanes_last
        passes += ["cpu-parallel-task-assigner"] * (self.own_thread or self.lanes_last)
        chosen = {}
        if not self.optimised or (self.rewrite and not self.lanes_last):
            chosen = quick_options(optimised=self.optimised)
        elif self.lanes_last:
            chosen = available(_WIDEST_VECTORS)
        return without_passes(chosen, passes) or None


class Loops:
    """What has been compiled round a program. It lives on the program, and is freed with it.

    Attributes:
        prepared: The kinds of run whose programs have all been compiled.
        preparing: Held meanwhile, since two threads would each trace the same program.
        paces: For each kind of phase, the measurements that last fitted in a slice of a study.
    """

    def __init__(self, program: Program) -> None:
        def step(arrays: list[jax.Array], stepper: Stepper, k: jax.Array, carry: Carry) -> Carry:
            values = stepper.measure(TracedObjective(program, arrays), k, carry)
            return steps.tell(stepper, k, carry, values)  # NumPy may have had this traced.

        self._program = program
        #: The instructions that the objective's mean operation takes.
        self.objective_work = work_per_operation(program.jaxpr, False)
        #: Those that a measurement takes in a study.
        self.measurement_work = total_work(program.jaxpr, True)
        self._chains_gathers = gather_depth(program.jaxpr) > _DEEPEST_GATHERS
        # Jitted, so that sizing up a step and compiling it share one trace.
        self._step, self._lane_step = jax.jit(step), jax.jit(functools.partial(lane_step, program))
        self._loops: dict[Tuning, Any] = {}
        self._measures: dict[tuple[bool, bool], Any] = {}
        self._work: dict[Hashable, float] = {}
        self.prepared: set[Hashable] = set()
        self.preparing = threading.Lock()
        self.paces: dict[Hashable, int] = {}

    @staticmethod
    def of(program: Program) -> "Loops":
        with _creating:
            program.loops = program.loops or Loops(program)
        return program.loops

    def loop(self, tuning: Tuning) -> Any:
        """A jitted function of the objective's arrays and of a request."""
        if tuning.parts > 1:
            whole = self.loop(dataclasses.replace(tuning, parts=1))
            return dataclasses.replace(whole, jitted=whole.jitted.in_parts(tuning.parts))
        if tuning not in self._loops:
            options = tuning.compiler_options()
            if not tuning.lanes_last:
                options = self._safe_for_gathers(options)
            self._loops.setdefault(
                tuning,
                LaneLoop.of(self._lane_step, tuning.optimised, options)
                if tuning.lanes_last
                else jax.jit(
                    functools.partial(_loop, self._step, tuning), compiler_options=options
                ),
            )
        return self._loops[tuning]

    def measure(self, *, batched: bool, optimised: bool) -> Any:
        """The objective alone, on a CPU: a function of its arrays, points and their keys' words."""

        def measure(arrays: list[jax.Array], x: jax.Array, words: jax.Array) -> jax.Array:
            if not batched:
                return at(arrays, (x, words))
            # Not jax.vmap, under which XLA can take a hundred times as long over a circuit.
            return map_last_axis(at, arrays, (x.T, words.T), optimised=optimised).T

        def at(arrays: list[jax.Array], lane: tuple[jax.Array, jax.Array]) -> jax.Array:
            return TracedObjective(self._program, arrays)(lane[0], wrap_words(lane[1]))

        if (batched, optimised) not in self._measures:
            across_lanes = Tuning(rewrite=True, lanes_last=True, optimised=optimised)
            options = (
                across_lanes.compiler_options()
                if batched
                else self._safe_for_gathers(quick_options(optimised=optimised))
            )
            # Handing a cheap call to another thread would take longer than the call.
            function = on_calling_thread(measure) if batched and not optimised else measure
            jitted = jax.jit(function, compiler_options=options or None)
            self._measures.setdefault((batched, optimised), jitted)
        return self._measures[batched, optimised]

    def _safe_for_gathers(self, options: CompilerOptions | None) -> CompilerOptions | None:
        return (
            options | available(_NEWER_GENERATOR) if options and self._chains_gathers else options
        )

    def step_work(self, tuning: Tuning, arrays: list[Any], stepper: Stepper, carry: Any) -> float:
        """The instructions that the mean operation of a step takes, for one replication."""
        has_lanes = isinstance(carry, PerLane) and len(carry.value.tally.taken) > 1
        leaves, structure = jax.tree.flatten((stepper, carry))
        kind = (structure, tuning.lanes_last, *(getattr(leaf, "shape", ()) for leaf in leaves))
        if kind not in self._work:
            hold = [no_hold(stepper, carry)] if tuning.lanes_last else []
            parts, fill = split_lanes((stepper, carry, hold))
            shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), parts)
            stepper, carry, hold = fill(shapes)
            step = self._lane_step if hold else self._step
            traced = step.trace(arrays, stepper, np.int32(0), carry, *hold)
            self._work[kind] = work_per_operation(traced.jaxpr, has_lanes or tuning.lanes_last)
        return self._work[kind]


def _loop(
    one_step: Callable[..., Carry],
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
        return one_step(arrays, fill(lane[0]), k, lane[1])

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
    mapped = jax.vmap(step, in_axes=(None, 0))
    return PerLane(jax.lax.fori_loop(k, stop, lambda k, c: mapped(k, (parts, c)), carry.value))
