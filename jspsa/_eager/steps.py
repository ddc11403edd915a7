"""The two halves of a step, as programs that do not depend on the objective."""

from typing import Any

import jax

from jspsa._core.compiling import SeldomRun, always_optimises, default_platform
from jspsa.run.stepping import Carry, PerLane, Stepper

_MOST_STEPS, _MOST_MEASUREMENTS, _MOST_NUMBERS = 64, 2**11, 2**17
# So many steps of the default method take NumPy about half the time that compiling one would.
_MOST_SLOW_STEPS, _MOST_NUMBERS_IN_A_SLOW_STEP = 400, 2**14


def is_brief(stepper: Stepper, carry: Any) -> bool:
    """Whether a whole phase takes NumPy only milliseconds, however long the run is."""
    phase = stepper.phase
    if isinstance(carry, PerLane) or phase.iterates or phase.steps > _MOST_STEPS:
        return False
    count = phase.steps * phase.num_points
    is_small = count <= _MOST_MEASUREMENTS and count * stepper.size <= _MOST_NUMBERS
    return is_small and default_platform() == "cpu" and not always_optimises()


def is_over_before_compiled(stepper: Stepper, carry: Any) -> bool:
    """Whether NumPy would finish a phase of iterations sooner than XLA could begin it."""
    phase = stepper.phase
    if isinstance(carry, PerLane) or not phase.compiles_slowly or phase.steps > _MOST_SLOW_STEPS:
        return False
    return phase.num_points * stepper.size <= _MOST_NUMBERS_IN_A_SLOW_STEP


@SeldomRun
def ask(stepper: Stepper, k: jax.Array, carry: Carry) -> tuple[jax.Array, jax.Array]:
    """The points of iteration ``k``, and the words of their keys."""
    return stepper.points(k, carry), jax.random.key_data(stepper.noise_keys(k))


tell = SeldomRun(Stepper.absorb)
