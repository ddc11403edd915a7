"""Compiles the programs of a run side by side, before the run asks for them one by one."""

import contextlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

from jspsa._compiling import SeldomRun, usable_cores
from jspsa._settings import applied, current_settings
from jspsa.drivers.loop.run import Run, without_settings
from jspsa.kernels.stepping import Stepper, begin, conclude

# Python traces one program at a time, and cannot keep more than these busy.
_MOST_THREADS = 4


def compile_ahead(run: Run, loop_for: Callable[[Stepper, Any], Any], arrays: list[Any]) -> None:
    """Walk through the rest of ``run`` with shapes for arrays, and so fill JAX's own caches."""
    if usable_cores() == 1:
        return
    settings, pool = current_settings(), ThreadPoolExecutor(min(usable_cores(), _MOST_THREADS))

    def compile_lowered(lowered: Any) -> None:
        with applied(settings):
            lowered.compile()

    def start(jitted: Any, *args: Any) -> Any:
        traced = jitted.trace(*args)
        pool.submit(compile_lowered, traced.lower())
        return jax.tree.map(lambda s: jax.ShapeDtypeStruct(s.shape, s.dtype), traced.out_info)

    def hand_over(function: SeldomRun, *args: Any) -> Any:
        return start(function.jitted_for(*args), *args)

    def step_through(stepper: Stepper, carry: Any) -> None:
        start(loop_for(stepper, carry), arrays, stepper, carry, 0, 0)

    _, first, answer, carry, *_ = run.position
    try:
        with contextlib.suppress(Exception):  # The run meets it again, and deals with it.
            for index, phase in list(enumerate(run.phases))[first:]:
                carry = carry if index == first else hand_over(begin, phase, answer)
                step_through(run.stepper(index), carry)
                answer = hand_over(conclude, phase, run.setup.space, carry, answer)
            if run.final_measurements:
                sampler = run.sampler(run.final_measurements, first_measurement=0)
                step_through(sampler, hand_over(begin, sampler.phase, without_settings(answer)))
        pool.shutdown()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)  # After Ctrl-C.
