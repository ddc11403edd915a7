"""The noisy constraints' gradients, by regression on the points that a method measures anyway."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jspsa._tracing.lapack import one_at_a_time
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
    #: Of the loss and then each constraint: with the parameters, and with itself.
    responses: jax.Array
    totals: jax.Array
    #: One over the number of independent differences that these rest on.
    doubt: jax.Array

    @classmethod
    def blank(cls, x: jax.Array, width: int) -> "Slopes":
        moves = jnp.zeros((x.size, x.size) if x.size <= _MOST_CORRELATED else x.shape, x.dtype)
        responses = jnp.zeros((width, x.size), x.dtype)
        return cls(moves, responses[0], responses, responses[:, 0], responses[0, 0])

    @property
    def _variances(self) -> jax.Array:
        return jnp.diag(self.moves) if self.moves.ndim == 2 else self.moves

    def after(self, points: jax.Array, rows: jax.Array, k: jax.Array, steps: int) -> "Slopes":
        finite = jnp.isfinite(rows).all(axis=1, keepdims=True)
        count = jnp.maximum(finite.sum(dtype=points.dtype), 2)

        def centred(table: jax.Array) -> jax.Array:
            table = jnp.where(finite, table - table[jnp.argmax(finite)], 0)
            return finite * (table - table.sum(axis=0) / count) / jnp.sqrt(count)

        apart, changes = centred(points), centred(rows)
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
            self.totals + rate * (jnp.sum(changes**2, axis=0) - self.totals),
            (1 - rate) ** 2 * self.doubt + rate**2 / (count - 1),
        )

    def report(self, multipliers: jax.Array) -> Settings:
        """Each constraint's gradient, and the move of one probe's length that raises it most."""
        gradients = self._solved()
        signals = jnp.sum(gradients * self.responses, axis=1)
        errors = jnp.sqrt(jnp.maximum(self.totals - signals, 0) * self.doubt)[1:]
        # At a constrained minimum the constraints rise where the loss falls, and the loss is often
        # known far better. So what lies across its gradient is kept only where it is clear.
        unit = jnp.where(signals[0] > 0, jax.lax.rsqrt(signals[0]), 0)
        along = unit * product(gradients[1:], self.responses[0])
        across = jnp.maximum(signals[1:] - along**2, 0)
        freedom = self.recent.size - 1
        chance = (freedom + 3 * (2 * freedom) ** 0.5) * errors**2
        kept = jnp.where(across > chance, 1 - chance / across, 0)
        is_unclear = (multipliers > 0) & (kept == 0) & (jnp.abs(along) < 3 * errors)
        wanted = jnp.where(is_unclear, jnp.minimum(along, -errors), along)
        mixing = jnp.column_stack([unit * (wanted - kept * along), jnp.diag(kept)])
        gradients, responses = product(mixing, gradients), product(mixing, self.responses)
        signals = jnp.sum(gradients * responses, axis=1, keepdims=True)
        return {
            "constraint_gradients": jnp.where(signals > 0, gradients, 0),
            "constraint_ascents": jnp.where(signals > 0, responses / jnp.sqrt(signals), 0),
        }

    def _solved(self) -> jax.Array:
        deviations = jnp.sqrt(jnp.where(self._variances > 0, self._variances, 1))
        gradients = self.responses / deviations
        if self.moves.ndim == 2:
            ridge = jnp.diag(jnp.full_like(deviations, 100 * jnp.finfo(gradients.dtype).eps))
            correlations = self.moves / deviations / deviations[:, None] + ridge
            gradients = one_at_a_time(jnp.linalg.solve)(correlations, gradients.T).T
        return gradients / deviations
