"""Steps through a phase with no loop compiled for it.

NumPy does the method's part, and only the objective is compiled.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from jspsa._eager import steps
from jspsa._eager.program import call_once, interpreted
from jspsa._eager.stepping import Step
from jspsa.run.stepping import PATIENCE, Carry, Stepper


@dataclasses.dataclass(frozen=True)
class BriefLoop:
    """Is called and traced as a compiled loop is.

    Attributes:
        step: ``None`` if NumPy cannot run a whole one. The half that it cannot run is compiled.
        measure: The objective, as a jitted function of its arrays, a point and a key's words.
        is_batched: Whether it takes all the points of a step at once.
        values: The shape of a step's measurements.
    """

    step: Step | None
    measure: Any
    is_batched: bool
    values: jax.ShapeDtypeStruct

    def __call__(self, arrays: Any, stepper: Stepper, carry: Carry, k: int, stop: int) -> Carry:
        def measure(points: np.ndarray, words: np.ndarray) -> np.ndarray:
            if self.is_batched:
                return np.asarray(self.measure(arrays, points, words))
            values = [self.measure(arrays, *pair) for pair in zip(points, words, strict=True)]
            return np.array(list(map(np.asarray, values)))

        if self.step is not None:
            return self.step.run(stepper, carry, k, stop, measure)
        for count in np.arange(k, stop, dtype=np.int32):
            if np.asarray(carry.tally.streak) >= PATIENCE:
                break
            asked = map(np.asarray, call_once(steps.ask, stepper, count, carry))
            carry = call_once(steps.tell, stepper, count, carry, measure(*asked))
        return carry

    def trace(self, arrays: Any, stepper: Stepper, carry: Carry, k: int, stop: int) -> list[Any]:
        """Each program that it needs compiled."""
        request, traced = (stepper, np.int32(k), carry), []
        if self.step is None:
            for half, given in ((steps.ask, request), (steps.tell, (*request, self.values))):
                if interpreted(half, *given) is None:
                    traced.append(half.jitted_for(*given).trace(*given))
        asked = jax.eval_shape(steps.ask, *request) if self.step is None else self.step.asked
        first = 0 if self.is_batched else 1
        like = (jax.ShapeDtypeStruct(rows.shape[first:], rows.dtype) for rows in asked)
        return [self.measure.trace(arrays, *like), *traced]
