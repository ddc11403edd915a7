"""The first-order recursion ``x <- project(x - a_k g + b (x - x_previous))``, as a phase."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jspsa._core.space import Space
from jspsa._core.structs import PyTree, Scalar, choose, static, struct
from jspsa.estimators.gradient import GradientEstimator, RandomDirections
from jspsa.gains import ALPHA, GAMMA, Gain, PowerDecay
from jspsa.methods import calibration, constants
from jspsa.methods.base import Phase, Settings

if TYPE_CHECKING:
    import optax

# Injected noise is gone by this share of the run, so that the rest can settle.
_NOISY_SHARE = 0.8


class DescentState(NamedTuple):
    x: jax.Array
    #: Those of ``a``, ``c`` and ``scales`` that came from calibration.
    calibrated: Settings
    last_step: jax.Array | None
    mean: jax.Array | None
    optimizer_state: PyTree


@struct
class Descent(Phase):
    """Steps against an estimated gradient. A gain that is ``None`` comes from calibration."""

    steps: int
    size: int = static()
    space: Space
    estimator: GradientEstimator
    a: Gain | None
    c: Gain | None
    A: Scalar = 0.0
    alpha: Scalar = ALPHA
    gamma: Scalar = GAMMA
    momentum: Scalar | None = None
    scales: jax.Array | None = None
    #: The first iteration whose iterate enters the average.
    average_from: int | None = None
    injected_noise: Gain | None = None
    optimizer: "optax.GradientTransformation | None" = static(default=None)
    #: The steps that are taken between asking for an iteration and telling it.
    delay: float = static(default=0.0)

    overlaps: ClassVar[bool] = True

    @property
    def num_points(self) -> int:
        return self.estimator.num_points(self.size)

    @property
    def handles_nonfinite(self) -> bool:  # type: ignore[override]
        """A single pair has nothing left once it fails, so the driver skips its step."""
        return self.num_points > 2

    @property
    def steps_per_gradient(self) -> float:
        """How many steps measure as many slopes as there are parameters."""
        return max(2 * self.size / self.num_points, 1)

    def init(self, x: jax.Array, settings: Settings) -> DescentState:
        return DescentState(
            x=x,
            calibrated=self._left_out(settings),
            last_step=None if self.momentum is None else jnp.zeros_like(x),
            mean=None if self.average_from is None else x,
            optimizer_state=None if self.optimizer is None else self.optimizer.init(x),
        )

    def ask(self, key: jax.Array, k: jax.Array, state: DescentState) -> jax.Array:
        estimator, key = self.estimator.in_step(k, key, self.size)
        return estimator.probes(key, *self._center_and_reach(k, state))

    def ask_one(
        self, key: jax.Array, k: jax.Array, state: DescentState, index: jax.Array
    ) -> jax.Array:
        estimator, key = self.estimator.in_step(k, key, self.size)
        return estimator.probe(key, *self._center_and_reach(k, state), index)

    def tell(
        self, key: jax.Array, k: jax.Array, state: DescentState, values: jax.Array
    ) -> DescentState:
        return self.tell_late(key, k, state, state, values)

    def tell_late(
        self,
        key: jax.Array,
        k: jax.Array,
        asked: DescentState,
        state: DescentState,
        values: jax.Array,
        adjust: Callable[[jax.Array], jax.Array] | None = None,
    ) -> DescentState:
        """``adjust`` may change the step, before any momentum or noise is added."""
        is_due: Any = True
        if self.handles_nonfinite:
            values, kept = self.estimator.without_failures(values)
            is_due = kept > 0
        estimator, direction_key = self.estimator.in_step(k, key, self.size)
        gradient = estimator.combine(direction_key, *self._center_and_reach(k, asked), values)
        new = self._stepped(key, k, state, gradient, adjust)
        return new if is_due is True else choose(is_due, new, state)

    def _stepped(
        self,
        key: jax.Array,
        k: jax.Array,
        state: DescentState,
        gradient: jax.Array,
        adjust: Callable[[jax.Array], jax.Array] | None,
    ) -> DescentState:
        scales = self.scales_in(state)
        optimizer_state = None
        if self.optimizer is None:
            step = -_at(self._gain("a", state), self.A, self.alpha, k) * scales**2 * gradient
        else:
            step, optimizer_state = self.optimizer.update(gradient, state.optimizer_state, state.x)
        if adjust is not None:
            step = adjust(step)
        if self.momentum is not None and state.last_step is not None:
            step += self.momentum * state.last_step
        if self.injected_noise is not None:
            # Directions fold in their own number, which never gets this high.
            noise = jax.random.normal(jax.random.fold_in(key, 2**31 - 1), step.shape, step.dtype)
            step += self._noise_size(self.injected_noise, k) * scales * noise
        x = self.space.project(state.x + step)
        mean = None
        if self.average_from is not None and state.mean is not None:
            count = k - self.average_from + 1
            mean = jnp.where(count > 1, state.mean + (x - state.mean) / count, x)
        last_step = None if self.momentum is None else x - state.x
        return DescentState(x, state.calibrated, last_step, mean, optimizer_state)

    def answer(self, state: DescentState) -> jax.Array:
        return state.x if state.mean is None else self.space.project(state.mean)

    def report(self, state: DescentState) -> Settings:
        used: dict[str, Any] = {"scales": self.scales, "momentum": self.momentum}
        if self.optimizer is None and not callable(self.a):
            used |= {"a": self.a, "A": self.A, "alpha": self.alpha}
        if not callable(self.c):
            used |= {"c": self.c, "gamma": self.gamma}
        used |= state.calibrated
        return {
            name: jnp.asarray(value, state.x.dtype)
            for name, value in used.items()
            if value is not None
        }

    def _left_out(self, settings: Settings) -> Settings:
        random = self.estimator if isinstance(self.estimator, RandomDirections) else None
        found = {}
        if self.c is None:
            deviation = 1.0 if random is None else random.perturbation.second_moment**0.5
            found["c"] = settings["c"] / deviation
        if self.a is None and self.optimizer is None:
            directions = None if random is None else random.directions
            first = calibration.step_size(settings, directions=directions)
            # A short run has no time to find its gain, and a long one no need to risk its start.
            haste = constants.FIRST_GRADIENTS * self.steps_per_gradient / self.steps
            first *= jnp.clip(haste, 1 / constants.FIRST_GAIN_RANGE, constants.FIRST_GAIN_RANGE)
            if self.delay:  # The steps under way all push along the same old gradient.
                # The few rounds of such a survey bound the largest curvature only between these.
                largest = jnp.sqrt(settings["stiffness"] * settings["curvature"].max())
                first = 1 / (1 / first + self.delay * largest / 2)
            damping = 1.0 if self.momentum is None else 1 - self.momentum
            found["a"] = first * damping / _at(1.0, self.A, self.alpha, 0)
        if found and self.scales is None:
            found["scales"] = settings["scales"]
        return found

    def _gain(self, name: str, state: DescentState) -> Gain:
        return state.calibrated.get(name, getattr(self, name))

    def scales_in(self, state: DescentState) -> Scalar:
        return state.calibrated.get("scales", 1.0 if self.scales is None else self.scales)

    def _center_and_reach(self, k: jax.Array, state: DescentState) -> tuple[jax.Array, jax.Array]:
        c = _at(self._gain("c", state), 0.0, self.gamma, k)
        extent = self.estimator.extent
        center, reach = self.space.fit_probes(state.x, c * extent * self.scales_in(state))
        return center, (reach * (1 / extent)).astype(center.dtype)

    def _noise_size(self, size: Gain, k: jax.Array) -> Scalar:
        if callable(size):
            return size(k)
        return size * jnp.maximum(1 - k / (_NOISY_SHARE * self.steps), 0)


def _at(gain: Gain, offset: Scalar, exponent: Scalar, k: Any) -> Scalar:
    return gain(k) if callable(gain) else PowerDecay(gain, offset, exponent)(k)
