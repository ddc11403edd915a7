"""An iteration of the fit: probes round a proposed point, and that point twice."""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp

from jspsa._core.keys import nth_key
from jspsa._core.space import Space
from jspsa._core.structs import Scalar, choose, static, struct
from jspsa.estimators.gradient import finite_mean
from jspsa.estimators.hessian import product
from jspsa.methods.base import Phase, Settings
from jspsa.methods.least_squares.jacobian import corrected, standard_errors
from jspsa.methods.least_squares.opening import size_of
from jspsa.methods.least_squares.reading import Reading, judged, next_noise, read_pairs, read_singly
from jspsa.methods.least_squares.state import CLEAR, Base, FitState
from jspsa.methods.least_squares.step import damped_step
from jspsa.perturbations import rademacher

# The probes' root mean square: the first under noise, the least, and the most.
_FIRST_WIDTH, _NARROWEST, _WIDEST = 0.1, 1e-4, 0.3
# A probe's change is to be this many times the noise, and its curvature at most this share of it.
_CONTRAST, _BEND = 500.0, 1e-3
# The first limit on a step's root mean square.
_FIRST_RADIUS = 0.3
# The first damping, in mean squared rows of the Jacobian.
_DOUBT = 1.0
_PULL = 0.3


@struct
class Fit(Phase):
    """It makes ``2 * pairs`` probes."""

    steps: int
    space: Space
    pattern: jax.Array | None
    pull: Scalar | None
    pairs: int = static()
    crn: bool = static()

    handles_nonfinite: ClassVar[bool] = True
    takes_partial_rows: ClassVar[bool] = True
    compiles_slowly: ClassVar[bool] = True

    @property
    def num_points(self) -> int:
        return 2 * self.pairs + 2

    def init(self, x: jax.Array, settings: Settings) -> FitState:
        residuals, noise = settings["residuals"], settings["noise"] ** 2
        zero = jnp.zeros((), x.dtype)
        return FitState(
            x=x,
            is_trusted=jnp.asarray(False),
            base=Base(x, residuals, zero + 1),
            start=x,
            scales=settings["scales"],
            jacobian=jnp.zeros((residuals.size, x.size), x.dtype),
            width=zero
            + jnp.where(settings["is_rough"] | (noise > 0), _FIRST_WIDTH, _narrowest(self.space)),
            radius=zero + _FIRST_RADIUS * math.sqrt(x.size),
            noise=noise,
            is_rough=settings["is_rough"],
            scatter=jnp.full_like(residuals, noise / residuals.size),
            pairs=zero,
        )

    def _probes(self, key: jax.Array, k: jax.Array, state: FitState) -> tuple[jax.Array, jax.Array]:
        """The centre and the offsets. They follow the orthogonal rows of Hartley's transform."""
        x, size = state.x, state.x.size
        place = k % math.ceil(size / self.pairs)
        rows = place * self.pairs + jnp.arange(self.pairs)
        rows = jnp.concatenate([rows, rows + (size + 1) // 2]) % size
        angles = (rows[:, None] * jnp.arange(size)[None] % size).astype(x.dtype) * (math.tau / size)
        signs = rademacher().sample(nth_key(jax.random.key_data(key), -place), x.shape, x.dtype)
        center, reach = self.space.fit_probes(x, math.sqrt(2) * state.width * state.scales)
        first, second = jnp.split((reach * signs)[None] * jnp.sin(angles + math.pi / 4), 2)
        return center, jnp.concatenate([first, jnp.where(state.mirrors, -first, second)])

    def ask(self, key: jax.Array, k: jax.Array, state: FitState) -> jax.Array:
        center, offsets = self._probes(key, k, state)
        return jnp.concatenate([center[None] + offsets, *[state.x[None]] * 2])

    def tell(self, key: jax.Array, k: jax.Array, state: FitState, values: jax.Array) -> FitState:
        center, offsets = self._probes(key, k, state)
        rows = jnp.where(jnp.isfinite(values[:, :1]), values[:, 1:], jnp.nan)
        shift = product(state.jacobian, (center - state.x) / state.scales)
        if not self.crn:
            state = state._replace(noise=next_noise(state, *rows[-2:]))
        reading = choose(state.mirrors, read_pairs(rows, shift, state), read_singly(rows, state))
        if self.crn:
            reading = reading._replace(noise_share=jnp.ones_like(state.noise))
        moves = (offsets + ~state.mirrors * (center - state.x)[None]) / state.scales[None]
        state = self._with_width(state, reading)
        moved, holds = judged(state, reading)
        jacobian = self._learned(state, reading, moves, holds)
        pairs = state.pairs + holds * reading.kept
        return self._proposed(moved._replace(jacobian=jacobian, pairs=pairs), k)

    def _with_width(self, state: FitState, reading: Reading) -> FitState:
        """The probes are as wide as the noise needs, but narrow while their curvature shows."""
        tiny = jnp.finfo(state.width.dtype).tiny
        slope = size_of(reading.changes) / jnp.maximum(reading.kept, 1)
        usual = state.scatter * (state.noise / (state.scatter.sum() + tiny))
        scatter = jnp.where(jnp.isnan(reading.scatter), usual, reading.scatter)
        by_noise = jnp.sqrt(_CONTRAST * state.noise / (slope + tiny))
        by_curvature = ((CLEAR * state.noise + _BEND * slope) / (scatter.sum() + tiny)) ** 0.25
        factor = jnp.where(
            state.is_rough, 1, jnp.clip(jnp.minimum(by_noise, by_curvature), 0.05, 2)
        )
        factor = jnp.where(reading.kept > 0, jnp.where(slope > 0, factor, 10), 0.5)
        return state._replace(
            width=jnp.clip(state.width * factor, _narrowest(self.space), _WIDEST).astype(
                factor.dtype
            ),
            scatter=state.scatter + 0.3 * (scatter - state.scatter),
        )

    def _learned(
        self, state: FitState, reading: Reading, moves: jax.Array, holds: jax.Array
    ) -> jax.Array:
        """Errors that noise explains are averaged, and larger ones replace what was known."""
        # The step itself is one more move, unless it is lost in the noise.
        jacobian, step = state.jacobian, (state.x - state.base.x) / state.scales
        surprise = reading.center - state.base.residuals - product(jacobian, step)
        is_telling = (size_of(surprise) > CLEAR**2 * state.error) & holds
        is_telling &= size_of(reading.center) < 10 * size_of(state.base.residuals)
        secant = jnp.where(is_telling, surprise, jnp.nan)[None]
        jacobian = corrected(jacobian, self.pattern, step[None], secant, jnp.ones_like(surprise))
        unknowns = self._unknowns(step)
        least = (unknowns / (state.pairs + unknowns + 1)).astype(step.dtype)
        for own, changes in zip(jnp.split(moves, 2), jnp.split(reading.changes, 2), strict=True):
            errors = jnp.where(holds, changes - product(jacobian, own.T).T, jnp.nan)
            gains = jnp.maximum(_unexplained(errors, state), least)
            jacobian = corrected(jacobian, self.pattern, own, errors, gains)
        return jacobian

    def _unknowns(self, like: jax.Array) -> jax.Array:
        """How many entries each row of the Jacobian has."""
        counts = like.size if self.pattern is None else self.pattern.sum(axis=1)
        return jnp.asarray(counts, like.dtype)

    def _proposed(self, state: FitState, k: jax.Array) -> FitState:
        base, space = state.base, self.space
        is_known = jnp.isfinite(base.residuals)
        residuals = jnp.where(is_known, base.residuals, 0)
        is_free = jnp.ones(base.x.shape, bool)
        if space.lower is not None and space.upper is not None:
            slopes = product(residuals, state.jacobian)
            is_free = jnp.where(slopes > 0, base.x > space.lower, base.x < space.upper)
        away = is_free * (base.x - state.start) / state.scales
        # The step then restores as much of this as the residuals need.
        closing = jnp.minimum(2 * (1 - (k + 1) / self.steps), 1).astype(away.dtype)
        pull = self.pull
        if pull is None:  # With no pattern, enough residuals are taken to fix every parameter.
            pull = _PULL * (self.pattern is not None or residuals.size < away.size)
        back = -pull * closing * state.is_trusted * away
        damping = state.error / (residuals.size * self.num_points * base.count)
        if away.size > 2 * self.pairs:  # Until the Jacobian is known, long steps mostly scatter.
            unknown = jnp.exp(-state.pairs / jnp.mean(self._unknowns(away)))
            damping += _DOUBT * unknown * jnp.sum(state.jacobian**2) / residuals.size
        pulled = residuals + is_known * product(state.jacobian, back)
        step = damped_step(state.jacobian, pulled, is_free, state.radius, damping)
        return state._replace(x=space.project(base.x + state.scales * (back + step)))

    def answer(self, state: FitState) -> jax.Array:
        return jnp.where(state.is_trusted, state.x, state.base.x)

    def report(self, state: FitState) -> Settings:
        step = (self.answer(state) - state.base.x) / state.scales
        residuals = state.base.residuals + product(state.jacobian, step)
        errors = state.scales * standard_errors(state.jacobian, residuals)
        return {
            "residuals": residuals,
            "jacobian": state.jacobian / state.scales[None],
            "x_se": jnp.where(state.pairs >= jnp.max(self._unknowns(step)), errors, jnp.nan),
            "noise": jnp.sqrt(state.noise),
            "c": state.width,
        }


def _narrowest(space: Space) -> jax.Array:
    """Rounding in float32 still leaves three digits, since the objective may compute in that."""
    return jnp.maximum(_NARROWEST, 4 * jnp.max(jnp.asarray(space.resolution)) ** 0.5)


def _unexplained(errors: jax.Array, state: FitState) -> jax.Array:
    """For each residual, the share of its squared errors that is clearly not noise."""
    tiny = jnp.finfo(errors.dtype).tiny
    shares = state.scatter / (state.scatter.sum() + tiny)
    own = jnp.nan_to_num(finite_mean(errors.T**2))
    # A few errors say little, so those of the other residuals count as three more.
    seen = (len(errors) * own + 3 * shares * own.sum()) / (len(errors) + 3)
    return 1 - CLEAR * shares * state.error / 2 / (seen + tiny)
