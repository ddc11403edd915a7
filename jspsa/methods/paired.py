"""The layers for measurements that compare two points, and score neither.

SPSA needs only the difference within each pair of probes. The surveys need more, so the parameters'
ranges take their place.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jspsa._core.space import Space
from jspsa._core.structs import PyTree, static, struct
from jspsa.methods.base import Method, Phase, Settings, Task
from jspsa.methods.first_order import FirstOrder, spsa
from jspsa.methods.guarded import Guarded
from jspsa.methods.sampling import Sample, SampleState
from jspsa.methods.wrapper import PhaseWrapper, told

# The first probes move each parameter by this share of its range, either way.
_PROBE_SHARE = 0.3
# The loss is taken to rise this many typical differences, when all parameters move by a probe.
_RISE = 10.0
# The typical difference is the mean size of about so many.
_REMEMBERED = 200


class PairedState(NamedTuple):
    inner: PyTree
    #: The start, which the final estimate compares the answer with.
    rival: jax.Array


@struct
class PairedPhase(PhaseWrapper):
    """Each row of ``ask`` is two points of ``inner``, and its value their difference."""

    inner: Phase

    is_paired: ClassVar[bool] = True

    @property
    def num_points(self) -> int:
        return self.inner.num_points // 2

    def init(self, x: jax.Array, settings: Settings) -> PairedState:
        return PairedState(self.inner.init(x, settings), settings.get("rival", x))

    def ask(self, key: jax.Array, k: jax.Array, state: PairedState) -> jax.Array:
        return self.inner.ask(key, k, state.inner).reshape(self.num_points, -1)

    def tell_late(
        self,
        key: jax.Array,
        k: jax.Array,
        asked: PairedState,
        state: PairedState,
        values: jax.Array,
    ) -> PairedState:
        halves = jnp.stack([values, -values], axis=1).ravel() / 2
        return state._replace(inner=told(self.inner, key, k, asked.inner, state.inner, halves))

    def answer(self, state: PairedState) -> jax.Array:
        return self.inner.answer(state.inner)

    def report(self, state: PairedState) -> Settings:
        return self.inner.report(state.inner) | {"rival": state.rival}


@dataclasses.dataclass(frozen=True)
class PairedMethod(Method):
    """``inner``, with one measurement for each of its pairs of points."""

    inner: Method
    name: str

    def plan(self, task: Task) -> tuple[Phase, ...]:
        if task.budget is not None and task.budget < 1:
            return ()
        budget = task.budget and 2 * task.budget
        doubled = dataclasses.replace(
            task, budget=budget, extra=2 * task.extra, workers=2 * task.workers - 1
        )
        return tuple(map(PairedPhase, self.inner.plan(doubled)))


class RangedState(NamedTuple):
    inner: PyTree
    #: The running mean size of the values, and how many that rests on.
    typical: jax.Array
    count: jax.Array  # type: ignore[assignment]


@struct
class RangedPhase(PhaseWrapper):
    """A calibrated descent that takes its probes from the ranges, and its values in their size."""

    inner: Phase
    space: Space
    #: Which parameters have a unit of their own, which is 1 here.
    is_sized: jax.Array
    scales: jax.Array | None
    #: The user's first probe size, if there is one.
    c: Any
    rescales: bool = static()

    def init(self, x: jax.Array, settings: Settings) -> RangedState:
        one, scales = jnp.ones((), x.dtype), jnp.ones_like(x)
        if self.scales is not None:
            scales *= self.scales
        elif self.space.lower is not None and self.space.upper is not None and self.c is None:
            width = _PROBE_SHARE * (self.space.upper - self.space.lower)
            scales = jnp.where(self.is_sized | ~jnp.isfinite(width) | (width == 0), 1, width)
        c = one if self.c is None else one * self.c
        curvature = jnp.full_like(x, 2 * _RISE / x.size) / c**2
        assumed = {
            "noise": one,
            "scales": self.space.resolvable(x, scales, grid=1.0) if self.c is None else scales,
            "reach": c,
            "c": c,
            "slope": 0 * x,
            "curvature": curvature,
            "stiffness": curvature.sum() / x.size**0.5,
        }
        return RangedState(self.inner.init(x, assumed), 0 * one, 0 * one)

    def ask(self, key: jax.Array, k: jax.Array, state: RangedState) -> jax.Array:
        return self.inner.ask(key, k, state.inner)

    def tell_late(
        self,
        key: jax.Array,
        k: jax.Array,
        asked: RangedState,
        state: RangedState,
        values: jax.Array,
    ) -> RangedState:
        size = jnp.nanmean(jnp.where(jnp.isfinite(values), jnp.abs(values), jnp.nan))
        is_telling = size > 0  # A draw says nothing of how large a real difference is.
        count = jnp.minimum(state.count + is_telling, _REMEMBERED)
        size = jnp.where(state.count > 0, jnp.minimum(size, 10 * state.typical), size)
        typical = jnp.where(
            is_telling, state.typical + (size - state.typical) / count, state.typical
        )
        if self.rescales:
            values /= jnp.where(typical > 0, typical, 1)
        return RangedState(
            told(self.inner, key, k, asked.inner, state.inner, values), typical, count
        )

    def answer(self, state: RangedState) -> jax.Array:
        return self.inner.answer(state.inner)

    def report(self, state: RangedState) -> Settings:
        found = self.inner.report(state.inner)
        return found | {"a": found["a"] / state.typical} if self.rescales else found


@dataclasses.dataclass(frozen=True)
class FromRanges(Method):
    """``inner`` with no surveys and no check against the start. ``auto`` becomes SPSA."""

    inner: Method
    is_sized: Any
    name: str

    def plan(self, task: Task) -> tuple[Phase, ...]:
        method = self.inner if isinstance(self.inner, FirstOrder) else spsa()
        assert isinstance(method, FirstOrder)
        descent = method.descent(task)
        if not method.needs_calibration:
            return (descent,)
        rescales = method.a is None and method.optimizer is None
        inner = Guarded(descent.steps, descent) if rescales else descent
        scales, c = descent.scales, method.first_c
        return (RangedPhase(inner, task.space, self.is_sized, scales, c, rescales),)


class PairedSampleState(NamedTuple):
    x: jax.Array
    mean: jax.Array
    standard_error: jax.Array
    rival: jax.Array


@struct
class PairedSample(Sample):
    """Compares the answer with the start."""

    is_paired: ClassVar[bool] = True

    def init(self, x: jax.Array, settings: Settings) -> Any:
        return PairedSampleState(*super().init(x, settings), settings["rival"])

    def ask(self, key: jax.Array, k: jax.Array, state: Any) -> jax.Array:
        return jnp.tile(jnp.concatenate([state.x, state.rival]), (self.count, 1))

    def ask_one(self, key: jax.Array, k: jax.Array, state: Any, index: jax.Array) -> jax.Array:
        return jnp.concatenate([state.x, state.rival])

    def tell(self, key: jax.Array, k: jax.Array, state: Any, values: jax.Array) -> Any:
        found: SampleState = super().tell(key, k, state, values)
        return PairedSampleState(*found, state.rival)
