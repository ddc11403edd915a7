"""The layer for constraints that only the objective can measure.

The method minimizes an augmented Lagrangian of the measurements. A restoration then puts its answer
just inside the constraints, and any check against the start comes after that.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jspsa._core.keys import wrap_words
from jspsa._core.space import Space
from jspsa._core.structs import PyTree, choose, static, struct
from jspsa.constraints.lagrangian import Lagrangian
from jspsa.constraints.restoration import MARGIN, Restoration
from jspsa.constraints.slopes import Slopes
from jspsa.constraints.ties import Ties
from jspsa.methods.base import Cycle, Method, Phase, Settings, Task
from jspsa.methods.calibration.check import StartCheck
from jspsa.methods.user_code import versioned
from jspsa.methods.wrapper import PhaseWrapper

_RESTORATION_SHARE, _RESTORATION_STEPS = 0.2, 16
# Repeats leave a method at least this many values for each parameter, and two more parameters'.
_VALUES_PER_PARAMETER = 120
_MOST_REPEATS = 32


class WeighedState(NamedTuple):
    inner: PyTree
    lagrangian: Lagrangian
    slopes: Slopes
    ties: Ties
    #: Of the inner iteration under way: its key, and each point's sum and count of finite rows.
    key_words: jax.Array
    sums: jax.Array
    counts: jax.Array


@struct
class WeighedPhase(PhaseWrapper):
    """Tells ``inner`` one value a point, from the mean of ``repeats`` steps at the same points.

    There are ``count`` constraints, unless the settings hold ``multipliers`` for another number.
    """

    inner: Phase
    space: Space
    count: int = static()
    repeats: int = static()
    may_tell: bool = static(default=True)

    steps = property(lambda self: self.repeats * self.inner.steps)  # type: ignore[assignment]

    def init(self, x: jax.Array, settings: Settings) -> WeighedState:
        multipliers = settings.get("multipliers", jnp.zeros(self.count, x.dtype))
        lagrangian = Lagrangian.first(multipliers)
        sums = jnp.zeros((self.num_points, 1 + multipliers.size), x.dtype)
        inner, slopes = self.inner.init(x, settings), Slopes.blank(x, 1 + multipliers.size)
        ties = Ties.first(x, self.num_points, multipliers.size)
        return WeighedState(
            inner, lagrangian, slopes, ties, jnp.zeros(2, jnp.uint32), sums, sums[:, :1]
        )

    def special_iterations(self) -> Cycle | None:
        if self.repeats == 1:
            return super().special_iterations()
        return Cycle(self.repeats, self.repeats - 1, dataclasses.replace(self, may_tell=False))

    def _own(
        self, key: jax.Array, k: jax.Array, state: WeighedState
    ) -> tuple[jax.Array, jax.Array]:
        """The inner iteration's key, which is that of its first step, and its number."""
        words = jnp.where(k % self.repeats == 0, jax.random.key_data(key), state.key_words)
        return wrap_words(words), k // self.repeats

    def ask(self, key: jax.Array, k: jax.Array, state: WeighedState) -> jax.Array:
        return self.inner.ask(*self._own(key, k, state), state.inner)

    def ask_one(
        self, key: jax.Array, k: jax.Array, state: WeighedState, index: jax.Array
    ) -> jax.Array:
        return self.inner.ask_one(*self._own(key, k, state), state.inner, index)

    def tell(
        self, key: jax.Array, k: jax.Array, state: WeighedState, values: jax.Array
    ) -> WeighedState:
        own_key, own_k = self._own(key, k, state)
        finite = jnp.isfinite(values).all(axis=1, keepdims=True)
        state = state._replace(
            key_words=jax.random.key_data(own_key),
            sums=state.sums + jnp.where(finite, values, 0),
            counts=state.counts + finite,
        )
        if self.repeats == 1:
            return self._told(own_key, own_k, state)
        if not self.may_tell:
            return state
        return jax.lax.cond(
            (k + 1) % self.repeats == 0, lambda: self._told(own_key, own_k, state), lambda: state
        )

    def _told(self, key: jax.Array, k: jax.Array, state: WeighedState) -> WeighedState:
        means, steps = state.sums / state.counts, self.inner.steps
        points = jax.vmap(self.space.confine)(self.inner.ask(key, k, state.inner))
        ties = state.ties.after(points, means[:, 1:], k)
        slopes = state.slopes.after(points, means, k, steps) if self.iterates else state.slopes
        # Methods fold in the numbers of their directions, which never get this high.
        excesses = ties.broken(jax.random.fold_in(key, 2**31 - 2))
        lagrangian, merits = state.lagrangian.merits(
            means[:, 0], excesses, steps if self.iterates else None
        )
        inner = self.inner.tell(key, k, state.inner, merits)
        blank = jax.tree.map(jnp.zeros_like, (state.sums, state.counts))
        # With the dtypes of the old state, as the other branch has them.
        return choose(
            True, WeighedState(inner, lagrangian, slopes, ties, state.key_words, *blank), state
        )

    def answer(self, state: WeighedState) -> jax.Array:
        return self.inner.answer(state.inner)

    def report(self, state: WeighedState) -> Settings:
        multipliers = state.lagrangian.multipliers
        found = self.inner.report(state.inner) | {"multipliers": multipliers}
        return found | state.slopes.report(multipliers) if self.iterates else found


class FeasibleCheckState(NamedTuple):
    inner: PyTree
    x: jax.Array
    #: The constraints' sums at the start, each raised by its margin of error.
    excesses: jax.Array


@struct
class FeasibleStartCheck(PhaseWrapper):
    """A check of the losses against the start's, which counts only if that is clearly feasible."""

    inner: Phase

    def init(self, x: jax.Array, settings: Settings) -> FeasibleCheckState:
        margins = MARGIN * settings["constraint_noise"] * jnp.sqrt(self.steps).astype(x.dtype)
        return FeasibleCheckState(self.inner.init(x, settings), x, margins)

    def ask(self, key: jax.Array, k: jax.Array, state: FeasibleCheckState) -> jax.Array:
        return self.inner.ask(key, k, state.inner)

    def tell(
        self, key: jax.Array, k: jax.Array, state: FeasibleCheckState, values: jax.Array
    ) -> FeasibleCheckState:
        at_start = values[1, 1:]
        return state._replace(
            inner=self.inner.tell(key, k, state.inner, values[:, 0]),
            excesses=state.excesses + at_start,
        )

    def answer(self, state: FeasibleCheckState) -> jax.Array:
        return jnp.where((state.excesses <= 0).all(), self.inner.answer(state.inner), state.x)

    def report(self, state: FeasibleCheckState) -> Settings:
        found = self.inner.report(state.inner)
        return found | {"returned_start": found["returned_start"] & (state.excesses <= 0).all()}


@dataclasses.dataclass(frozen=True)
class NoisyMethod(Method):
    """``inner``, for an objective that also measures ``count`` constraints."""

    inner: Method
    count: int
    name: str

    def plan(self, task: Task) -> tuple[Phase, ...]:
        repeats, phases = self._searches(task)
        # A search's lowest value is one of a Lagrangian that has changed since.
        checks = [
            FeasibleStartCheck(dataclasses.replace(phase, lowest=False))
            for phase in phases
            if isinstance(phase, StartCheck)
        ]
        searches = [
            WeighedPhase(phase, task.space, self.count, repeats)
            for phase in versioned([p for p in phases if not isinstance(p, StartCheck)], task)
        ]
        spent = sum(phase.steps * phase.num_points for phase in (*searches, *checks))
        left = _kept_back(spent) if task.budget is None else task.budget - spent
        count = max(left // _RESTORATION_STEPS, 2)
        return (*searches, Restoration(left // count, task.space, count), *checks)

    def _searches(self, task: Task) -> tuple[int, tuple[Phase, ...]]:
        """How often to measure each point, and the method's phases for the values that leaves.

        A method that tunes itself ranks or cuts its values, and so overlooks a rare event, such as
        a stock-out. The mean of several measurements shows it.
        """
        if task.budget is None:
            return 1, self.inner.plan(task)
        kept = _kept_back(task.budget)
        task = dataclasses.replace(task, budget=task.budget - kept, reserved=task.reserved + kept)
        phases = self.inner.plan(task)
        assert task.budget is not None
        repeats = min(task.budget // (_VALUES_PER_PARAMETER * (task.size + 2)), _MOST_REPEATS)
        if repeats < 2 or not any(isinstance(phase, StartCheck) for phase in phases):
            return 1, phases
        return repeats, self.inner.plan(dataclasses.replace(task, budget=task.budget // repeats))


def _kept_back(measurements: int) -> int:
    return max(int(_RESTORATION_SHARE * measurements), 2)
