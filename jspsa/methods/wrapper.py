"""What phases that stand round another one have in common."""

import dataclasses
from typing import Any

from jspsa.methods.base import Cycle, Phase


class PhaseWrapper(Phase):
    """A phase with the steps and the measurements of ``inner``."""

    inner: Phase

    steps = property(lambda self: self.inner.steps)  # type: ignore[assignment]
    iterates = property(lambda self: self.inner.iterates)  # type: ignore[assignment]
    handles_nonfinite = property(lambda self: self.inner.handles_nonfinite)  # type: ignore[assignment]
    compiles_slowly = property(lambda self: self.inner.compiles_slowly)  # type: ignore[assignment]
    independent = property(lambda self: is_independent(self.inner))

    @property
    def num_points(self) -> int:
        return self.inner.num_points

    def special_iterations(self) -> Cycle | None:
        return cycle_within(self)


def cycle_within(outer: Any) -> Cycle | None:
    """That of ``outer.inner``, for a phase that steps along with it."""
    cycle = outer.inner.special_iterations()
    return cycle and cycle._replace(routine=dataclasses.replace(outer, inner=cycle.routine))


def is_independent(phase: Phase) -> bool:
    """Whether the phase's measurements need noise of their own, even with ``crn=True``."""
    return getattr(phase, "independent", False)


def unwrapped(phase: Phase) -> Phase:
    """The method's own phase, inside any wrappers."""
    return unwrapped(phase.inner) if isinstance(phase, PhaseWrapper) else phase
