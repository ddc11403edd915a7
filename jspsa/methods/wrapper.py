"""What phases that stand round another one have in common."""

import dataclasses
from typing import Any

import jax

from jspsa._core.structs import PyTree
from jspsa.methods.base import Cycle, Phase


class PhaseWrapper(Phase):
    """A phase with the steps and the measurements of ``inner``."""

    inner: Phase

    steps = property(lambda self: self.inner.steps)  # type: ignore[assignment]
    iterates = property(lambda self: self.inner.iterates)  # type: ignore[assignment]
    handles_nonfinite = property(lambda self: self.inner.handles_nonfinite)  # type: ignore[assignment]
    compiles_slowly = property(lambda self: self.inner.compiles_slowly)  # type: ignore[assignment]
    overlaps = property(lambda self: self.inner.overlaps)  # type: ignore[assignment]
    takes_partial_rows = property(lambda self: self.inner.takes_partial_rows)  # type: ignore[assignment]
    independent = property(lambda self: is_independent(self.inner))

    @property
    def num_points(self) -> int:
        return self.inner.num_points

    def tell(self, key: jax.Array, k: jax.Array, state: PyTree, values: jax.Array) -> PyTree:
        """A wrapper overrides either this or ``tell_late``."""
        return self.tell_late(key, k, state, state, values)

    def special_iterations(self) -> Cycle | None:
        return cycle_within(self)


def told(
    phase: Phase, key: jax.Array, k: jax.Array, asked: PyTree, state: PyTree, values: jax.Array
) -> PyTree:
    """``tell`` if the values are for ``state`` itself, and else ``tell_late``."""
    if asked is state:
        return phase.tell(key, k, state, values)
    return phase.tell_late(key, k, asked, state, values)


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
