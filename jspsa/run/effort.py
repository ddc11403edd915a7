"""Whether a phase is worth compiling on a CPU, and worth optimising.

Both depend on sizes alone, so that a repeated or a resumed run rounds as the first one did.
"""

import contextlib
from typing import Any

import jax
import numpy as np

from jspsa._core.machine import default_platform, one_blas_thread
from jspsa._tracing.effort import always_optimises
from jspsa.methods.base import Phase
from jspsa.run.setup import Setup
from jspsa.run.stepping import without_lanes

# So many steps of the default method, or steps whose points hold so many numbers in all
# replications together, take NumPy about half the time that compiling one step would.
_MOST_SHORT_STEPS, _MOST_SHORT_NUMBERS = 400, 2**22
_LONG_STUDY_NUMBERS = 2**25
# Instructions for each operation of a program. With fewer, it runs unoptimised in a twentieth of
# the time that optimising it would take.
_WORTH_OPTIMISING = 500_000
_MOST_UNOPTIMISED_HOST_NUMBERS = 2**16
# What an operation costs however small its arrays are, in instructions.
_OVERHEAD = 30
# Beyond this many parameters, a method's matrices are large enough for BLAS's threads.
_MOST_PARAMETERS_ON_ONE_THREAD = 500


def is_short(setup: Setup, phase: Phase) -> bool:
    """Whether NumPy would finish the method's part sooner than XLA could begin it."""
    if setup.traced or setup.is_sharded or default_platform() != "cpu" or always_optimises():
        return False
    if phase.iterates and (setup.runs > 1 or not phase.compiles_slowly):
        return False
    # A step of many lanes takes NumPy milliseconds, which a long study should not pay in each call.
    is_long = sum(_numbers(setup, each) for each in setup.plan.phases) > _LONG_STUDY_NUMBERS
    if setup.runs > 1 and phase.steps > 1 and is_long:
        return False
    return phase.steps <= _MOST_SHORT_STEPS and _numbers(setup, phase) <= _MOST_SHORT_NUMBERS


def short_measurements(setup: Setup) -> int:
    """Those that a replication makes in its short phases and its final estimate."""
    short = (phase for phase in setup.plan.phases if is_short(setup, phase))
    return setup.plan.final + sum(phase.steps * phase.num_points for phase in short)


def is_worth_optimising(setup: Setup, steps: int, instructions: float) -> bool:
    """For a program whose mean operation takes so many ``instructions`` in each replication."""
    return steps * (_OVERHEAD + setup.runs * instructions) >= _WORTH_OPTIMISING


def is_host_step_worth_optimising(setup: Setup, phase: Phase) -> bool:
    """On the host each step is a call of its own, which optimising can make a single kernel."""
    return _numbers(setup, phase) > _MOST_UNOPTIMISED_HOST_NUMBERS


def _numbers(setup: Setup, phase: Phase) -> int:
    return setup.runs * phase.steps * phase.num_points * setup.layout.size


def step_instructions(setup: Setup, phase: Phase, carry: Any) -> float:
    """A guess at those of a step's mean operation: one for each number that it works on."""
    leaves = jax.tree.leaves(without_lanes(carry).state)
    lanes = np.size(without_lanes(carry).tally.taken)
    objective = 0 if setup.objective is None else setup.objective.program.work
    state = sum(leaf.size for leaf in leaves) / (lanes * max(len(leaves), 1))
    # Most of a calibration's operations judge the values, and do not touch the points.
    own = setup.layout.size * (phase.num_points if phase.iterates else 1)
    return (own + phase.num_points * objective + state) / 2


def blas_threads(
    setup: Setup, *, is_wanted: bool = False
) -> contextlib.AbstractContextManager[None]:
    """The context for the method's arithmetic. If ``is_wanted``, BLAS keeps its threads."""
    is_small = setup.layout.size <= _MOST_PARAMETERS_ON_ONE_THREAD
    return one_blas_thread if is_small and not is_wanted else contextlib.nullcontext()
