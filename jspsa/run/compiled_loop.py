"""Drives a run through its compiled loops, a slice of time at once."""

import threading
import time
import warnings
from typing import Any

import jax
import numpy as np

from jspsa._core.compiling import always_optimises
from jspsa._eager.stepping import Step
from jspsa._eager.steps import is_brief, is_over_before_compiled
from jspsa._tracing.programs import Program
from jspsa.lanes.barriers import WITH_BARRIERS
from jspsa.run.ahead import compile_ahead
from jspsa.run.brief import BriefLoop
from jspsa.run.cursor import Request, Run
from jspsa.run.lane_loop import KEPT, BorrowedLoop
from jspsa.run.loops import Loops, Tuning
from jspsa.run.progress import SLICE_SECONDS
from jspsa.run.setup import Setup
from jspsa.run.stepping import Carry, Stepper, without_lanes

_FIRST_SLICE = 16
_FASTEST_GROWTH = 64
# Instructions for each operation of a phase. With fewer, it runs unoptimised in a twentieth of the
# time that optimising it would take.
_WORTH_OPTIMISING = 500_000
# Likewise for an objective that serves only the few hundred measurements of brief phases.
_WORTH_OPTIMISING_ALONE = 1000
# What an operation costs however small its arrays are.
_OVERHEAD = 30


def may_rewrite(setup: Setup, platform: str) -> bool:
    """Side effects must happen once each and in order, which the rewrite does not promise.

    An objective's own barriers would stay in the program too, which is not safe.
    """
    assert setup.objective is not None
    program = setup.objective.program
    is_plain = not (setup.traced or setup.is_sharded or program.jaxpr.effects)
    return platform == "cpu" and is_plain and not program.fingerprint.operations & WITH_BARRIERS


def loop_for(program: Program, tuning: Tuning) -> Any:
    return Loops.of(program).loop(tuning)


class CompiledDriver:
    """Steps through requests in slices of time. Where a slice ends never changes the result.

    Args:
        runs: The replications of the whole study, among which compiling is shared.
    """

    def __init__(self, setup: Setup, tuning: Tuning, runs: int = 1, device: Any = None) -> None:
        assert setup.objective is not None
        program, arrays = setup.objective.program, setup.objective.arrays
        if device is not None:
            with setup.scope():
                arrays = jax.device_put(arrays, device)
        self._program, self._tuning, self._arrays = program, tuning, arrays
        self._loops = Loops.of(program)
        # Nothing bounds the time of an objective with a while loop.
        self._runs = np.inf if "while" in program.fingerprint.operations else runs
        # Shapes alone do not tell what JAX would compile for tracers, or for placed arrays.
        self._looks_ahead = not (
            setup.traced or setup.is_sharded or any(array.committed for array in arrays)
        )
        #: Measurements that fit in a slice, as learned from the earlier ones.
        self._pace = _FIRST_SLICE
        # A study has no stop rule to look at early, and its short first slices cost a tenth.
        self._paces = self._loops.paces if 1 < self._runs < np.inf else {}
        #: The loop that will make a study's final estimate, whose noise has the stream below.
        self._lender: BorrowedLoop | None = None
        self._estimates: Any = None
        #: Set once a slice is with XLA, and Python is free for other work.
        self.under_way = threading.Event()

    def __call__(self, run: Run, request: Request) -> None:
        stepper, carry, k, stop = request
        self._estimates = run.streams.estimates
        if self._looks_ahead:
            self._looks_ahead = False
            self._look_ahead(run)
        kind = (jax.tree.structure(stepper), run.start.shape, self._tuning)
        self._pace = self._paces.get(kind, self._pace)
        if not run.setup.traced:
            stop = min(stop, k + max(self._pace // stepper.phase.num_points, 1))
        started = time.perf_counter()
        with run.setup.scope():
            carry = self._advance(stepper, carry, k, stop)
        self.under_way.set()
        jax.block_until_ready(carry)
        if not run.setup.traced and (jax.debug_nans.value or jax.debug_infs.value):
            _raise_on_skipped_steps(request.carry, carry)
        made = (stop - k) * stepper.phase.num_points
        fits = int(made * min(SLICE_SECONDS / (time.perf_counter() - started), _FASTEST_GROWTH))
        # A slice cut short by its request is mostly overhead, and says little about the pace.
        self._pace = self._paces[kind] = max(fits, self._pace if stop == request.stop else 1)
        run.record(carry, stop - k)

    def _look_ahead(self, run: Run) -> None:
        structure = jax.tree.structure(run.phases)
        kind = (structure, run.final_measurements, run.start.shape, self._tuning)
        with self._loops.preparing, run.setup.scope():
            if kind not in self._loops.prepared:
                self._loops.prepared.add(kind)
                compile_ahead(run, self._loop_for, self._arrays)

    def _loop_for(self, stepper: Stepper, carry: Any) -> Any:
        if not self._tuning.lanes_last:
            return self._own_loop(stepper, carry)
        lender = self._lender
        if lender and stepper.noise is self._estimates and stepper.phase.num_points <= KEPT:
            return lender
        loop = self._own_loop(stepper, carry)
        is_slower = lender and lender.loop.optimised and not loop.optimised
        if stepper.noise is not self._estimates and not is_slower:
            self._lender = BorrowedLoop(loop, stepper, carry)
        return loop

    def _own_loop(self, stepper: Stepper, carry: Any) -> Any:
        tuning = self._tuning
        if tuning.rewrite and (brief := self._brief_loop(stepper, carry)):
            return brief
        if tuning.rewrite and not always_optimises():
            each = self._loops.step_work(tuning, self._arrays, stepper, carry)
            work = _OVERHEAD + self._runs * each
            if work * np.max(without_lanes(stepper.phase.steps)) < _WORTH_OPTIMISING:
                tuning = tuning.unoptimised()
        return loop_for(self._program, tuning)

    def _brief_loop(self, stepper: Stepper, carry: Any) -> BriefLoop | None:
        phase, each = stepper.phase, self._loops.objective_work
        if is_brief(stepper, carry):
            # One program, for a single point, serves every calibration and estimate.
            is_costly = each >= _WORTH_OPTIMISING_ALONE or self._runs == np.inf
        elif is_over_before_compiled(stepper, carry):
            work = _OVERHEAD + self._runs * phase.num_points * each
            is_costly = work * phase.steps >= _WORTH_OPTIMISING
        else:
            return None
        (value,) = self._program.jaxpr.out_avals
        values = jax.ShapeDtypeStruct((phase.num_points, *value.shape), value.dtype)
        step = Step.of(stepper, carry, values)
        if step is None and phase.iterates:
            return None
        measure = self._loops.measure(batched=phase.iterates, optimised=bool(is_costly))
        return BriefLoop(step, measure, phase.iterates, values)

    def _advance(self, *request: Any) -> Carry:
        try:
            return self._loop_for(*request[:2])(self._arrays, *request)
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
