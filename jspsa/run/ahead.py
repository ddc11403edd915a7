"""Compiles the programs of a run side by side, before the run asks for them one by one."""

import contextlib
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

from jspsa._core.collector import without_collecting
from jspsa._core.compiling import SeldomRun, usable_cores
from jspsa._core.settings import applied, current_settings
from jspsa._eager.program import interpreted, shapes_of
from jspsa.run.cursor import Run, without_settings
from jspsa.run.stepping import Stepper, begin, conclude

# Python traces one program at a time, and cannot keep more than these busy.
_MOST_THREADS = 4


def compile_ahead(run: Run, loop_for: Callable[[Stepper, Any], Any], arrays: list[Any]) -> None:
    """Walk through the rest of ``run`` with shapes for arrays, and so fill JAX's own caches."""
    if usable_cores() == 1:
        return
    settings, pool = current_settings(), ThreadPoolExecutor(min(usable_cores(), _MOST_THREADS))
    started = set()

    def compile_lowered(lowered: Any) -> None:
        with applied(settings):
            lowered.compile()

    def start(traced: Any) -> Any:
        if traced.jaxpr not in started:
            started.add(traced.jaxpr)
            pool.submit(compile_lowered, traced.lower())
        return shapes_of(traced)

    def hand_over(function: SeldomRun, *args: Any) -> Any:
        in_numpy = interpreted(function, *args)
        return in_numpy.shapes if in_numpy else start(function.jitted_for(*args).trace(*args))

    def step_through(stepper: Stepper, carry: Any) -> None:
        for traced in jax.tree.leaves(loop_for(stepper, carry).trace(arrays, stepper, carry, 0, 0)):
            start(traced)

    try:
        # The run meets any error again, and deals with it.
        with without_collecting(), contextlib.suppress(Exception):
            lesser = []
            # The main loop takes the longest, so XLA works on it while Python traces the others.
            for stepper, carry in _phases_left(run, hand_over):
                if stepper.phase.iterates:
                    step_through(stepper, carry)
                else:
                    lesser.append((stepper, carry))
            for stepper, carry in lesser:
                step_through(stepper, carry)
        pool.shutdown()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)  # After Ctrl-C.


def _phases_left(run: Run, hand_over: Callable[..., Any]) -> Iterator[tuple[Stepper, Any]]:
    """Each one's stepper and the shapes of its carry, the final estimate included."""
    _, first, answer, carry, *_ = run.position
    for index, phase in list(enumerate(run.phases))[first:]:
        carry = carry if index == first else hand_over(begin, phase, answer)
        yield run.stepper(index), carry
        answer = hand_over(conclude, phase, run.setup.space, carry, answer)
    if run.final_measurements:
        sampler = run.sampler(run.final_measurements, first_measurement=0)
        yield sampler, hand_over(begin, sampler.phase, without_settings(answer))
