"""All the phases of a method as one pure ``init``, ``step`` and ``answer``, on a flat vector."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from jspsa._core.checks import is_traced
from jspsa._core.space import Space
from jspsa._core.structs import PyTree, choose, static, struct
from jspsa.methods.base import Phase, Task
from jspsa.methods.wrapper import is_independent
from jspsa.run.plan import Plan
from jspsa.run.stepping import Answer, Carry, Stepper, Tally, begin, conclude, first_answer

#: The measurements of a stepper's iteration ``k``.
Measure: TypeAlias = Callable[[Stepper, jax.Array, Carry], jax.Array]

# Compiled apart from the objective, which outside jax.jit may then be any Python code.
ask = jax.jit(Stepper.points)
absorb = jax.jit(Stepper.absorb)


class KernelState(NamedTuple):
    """A run between two steps.

    Attributes:
        count: The steps so far, calibration included.
        directions: The key words of the stream that the method draws from.
        noise: Those of the stream that the objective draws from.
        start: The flat start.
        tally: The steps taken and skipped.
        phases: The state of each phase; zeros until it begins.
    """

    count: jax.Array  # type: ignore[assignment]  # optax's name, though tuples have a count too.
    directions: jax.Array
    noise: jax.Array
    start: jax.Array
    tally: Tally
    phases: tuple[PyTree, ...]


@struct
class FlatKernel:
    """A plan as a pytree, so that other gains, bounds or budgets do not recompile.

    Attributes:
        starts: The count of steps at the start of each phase, and at the end of the last.
        measured: The measurements made before each phase.
    """

    phases: tuple[Phase, ...]
    space: Space
    starts: tuple[int, ...]
    measured: tuple[int, ...]
    size: int = static()
    crn: bool = static()

    @classmethod
    def of(cls, plan: Plan, task: Task, paired: bool = False) -> "FlatKernel":
        measured = tuple(map(plan.measurements, plan.starts[:-1]))
        size = task.size * (1 + paired)
        return cls(plan.phases, task.space, plan.starts, measured, size, task.crn)

    def stepper(self, index: int, directions: Any, noise: Any) -> Stepper:
        phase, counts = self.phases[index], (self.starts[index], self.measured[index])
        crn = self.crn and not is_independent(phase)
        return Stepper(phase, self.space, directions, noise, *counts, self.size, crn)

    def init(self, x: jax.Array, directions: jax.Array, noise: jax.Array) -> KernelState:
        entry = first_answer(self.space, x)
        first = begin(self.phases[0], entry)
        later = jax.tree.map(jnp.zeros_like, self.shapes(x)[1:])
        states = (first.state, *(carry.state for carry in later))
        return KernelState(jnp.int32(0), directions, noise, entry.x, first.tally, states)

    def shapes(self, x: Any) -> list[Carry]:
        """The shapes and dtypes of each phase's carry."""
        answer, carries = jax.eval_shape(first_answer, self.space, x), []
        for phase in self.phases:
            carries.append(jax.eval_shape(begin, phase, answer))
            answer = jax.eval_shape(conclude, phase, self.space, carries[-1], answer)
        return carries

    def step(self, state: KernelState, measure: Measure) -> KernelState:
        """One iteration of the phase under way. After the last one it changes nothing."""
        for index in range(len(self.phases)):
            is_on = (self.starts[index] <= state.count) & (state.count < self.starts[index + 1])
            state = _when(is_on, functools.partial(self._iterate, index, measure), state)
        return state._replace(count=state.count + (state.count < self.starts[-1]))

    def answer(self, state: KernelState) -> Answer:
        """The answer so far. Its settings are complete only once the last phase has begun."""
        *earlier, last = self._answers(state, len(self.phases))
        x = last.x
        # By the tally and not the count, since a run that has failed stays in its phase.
        for answer, end in reversed(list(zip(earlier, self.starts[1:], strict=False))):
            x = jnp.where(state.tally.taken < end, answer.x, x)
        return last._replace(x=x)

    def _iterate(self, index: int, measure: Measure, state: KernelState) -> KernelState:
        stepper = self.stepper(index, state.directions, state.noise)
        k = (state.count - self.starts[index]).astype(jnp.int32)
        carry = Carry(state.phases[index], state.tally)
        state = _with_carry(state, index, absorb(stepper, k, carry, measure(stepper, k, carry)))
        if index + 1 == len(self.phases):
            return state
        is_over = state.count + 1 == self.starts[index + 1]
        return _when(is_over, functools.partial(self._begin, index + 1), state)

    def _begin(self, index: int, state: KernelState) -> KernelState:
        return _with_carry(state, index, begin(self.phases[index], self._answers(state, index)[-1]))

    def _answers(self, state: KernelState, count: int) -> list[Answer]:
        """Those of the first ``count`` phases, worked out again so that the state stays small."""
        answers = [Answer(state.start, {}, state.tally)]
        for phase, own in zip(self.phases[:count], state.phases, strict=False):
            answers.append(conclude(phase, self.space, Carry(own, state.tally), answers[-1]))
        return answers[1:]


def _with_carry(state: KernelState, index: int, carry: Carry) -> KernelState:
    phases = (*state.phases[:index], carry.state, *state.phases[index + 1 :])
    return state._replace(phases=phases, tally=carry.tally)


def _when(
    condition: jax.Array, change: Callable[[KernelState], KernelState], state: KernelState
) -> KernelState:
    if not is_traced(condition):
        return change(state) if condition else state
    return jax.lax.cond(
        _in_any_lane(condition), lambda: choose(condition, change(state), state), lambda: state
    )


@jax.custom_batching.custom_vmap
def _in_any_lane(condition: jax.Array) -> jax.Array:
    """One bool for a whole batch. A batched ``cond`` would measure every phase in every step."""
    return condition


@_in_any_lane.def_vmap
def _(size: int, batched: list[bool], condition: jax.Array) -> tuple[jax.Array, bool]:
    return _in_any_lane(condition.any()), False
