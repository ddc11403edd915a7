"""The noisy constraints' gradients, by regression on the points that a method measures anyway."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jspsa._lapack import one_at_a_time
from jspsa.estimators.hessian import product
from jspsa.methods.base import Settings

# Beyond this many parameters the probes count as uncorrelated, and memory is O(p).
_MOST_CORRELATED = 64
# The fit remembers this share of a phase; or less, once the probes' variance has fallen so far.
_MEMORY, _SHRUNK = 0.25, 1 / 16
_RECENT_RATE = 0.2


class Slopes(NamedTuple):
    """Running covariances within an iteration, so that noise which its points share drops out."""

    #: Of the parameters: a matrix, or its diagonal. ``recent`` is the diagonal of late.
    moves: jax.Array
    recent: jax.Array
    #: Of each constraint with the parameters.
    responses: jax.Array

    @classmethod
    def blank(cls, x: jax.Array, count: int) -> "Slopes":
        shape = (x.size, x.size) if x.size <= _MOST_CORRELATED else x.shape
        return cls(jnp.zeros(shape, x.dtype), 0 * x, jnp.zeros((count, x.size), x.dtype))

    @property
    def _variances(self) -> jax.Array:
        return jnp.diag(self.moves) if self.moves.ndim == 2 else self.moves

    def after(self, points: jax.Array, excesses: jax.Array, k: jax.Array, steps: int) -> "Slopes":
        finite = jnp.isfinite(excesses).all(axis=1, keepdims=True)
        count = jnp.maximum(finite.sum(dtype=points.dtype), 1)

        def centred(rows: jax.Array) -> jax.Array:
            rows = jnp.where(finite, rows - rows[jnp.argmax(finite)], 0)
            return finite * (rows - rows.sum(axis=0) / count) / jnp.sqrt(count)

        apart, changes = centred(points), centred(excesses)
        squares = jnp.sum(apart**2, axis=0)
        recent = self.recent + _RECENT_RATE * (squares - self.recent)
        is_stale = (recent <= _SHRUNK * self._variances).all()
        rate = jnp.maximum(1 / jnp.minimum(k + 1, 1 + _MEMORY * steps), is_stale * _RECENT_RATE)
        rate = rate.astype(points.dtype)
        moves = product(apart.T, apart) if self.moves.ndim == 2 else squares
        return Slopes(
            self.moves + rate * (moves - self.moves),
            recent,
            self.responses + rate * (product(changes.T, apart) - self.responses),
        )

    def report(self) -> Settings:
        """Each constraint's gradient, and the move of one probe's length that raises it most."""
        deviations = jnp.sqrt(jnp.where(self._variances > 0, self._variances, 1))
        gradients = self.responses / deviations
        if self.moves.ndim == 2:
            ridge = 100 * jnp.finfo(deviations.dtype).eps * jnp.eye(deviations.size)
            correlations = self.moves / deviations / deviations[:, None] + ridge.astype(gradients)
            gradients = one_at_a_time(jnp.linalg.solve)(correlations, gradients.T).T
        gradients /= deviations
        signals = jnp.sum(gradients * self.responses, axis=1, keepdims=True)
        is_known = signals > 0
        return {
            "constraint_gradients": jnp.where(is_known, gradients, 0),
            "constraint_ascents": jnp.where(is_known, self.responses / jnp.sqrt(signals), 0),
        }
