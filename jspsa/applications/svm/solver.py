"""Minimises the sparse SVM's objective by reweighted least squares."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_factor, cho_solve

from jspsa._tracing.lapack import one_at_a_time
from jspsa.applications.svm.objective import Problem, make_problem

# The lengths of step tried. Short ones descend when rows enter the loss, and long ones hasten the
# slow decay of weights near p = 1.
_STEP_LENGTHS = (4.0, 2.0, *(0.5**halvings for halvings in range(21)))
_PRUNING_LIMITS = (1.0, 1e-1, 1e-2, 1e-3, 1e-4, 1e-6, 1e-9, 0.0)
# A path is vmapped in batches whose weighted copies of the data hold about this many numbers.
_BATCH_ELEMENTS = 2**24


class Solution(NamedTuple):
    """A fit. ``history`` holds the objective after each of ``iterations``."""

    u: np.ndarray
    loss: np.ndarray
    penalty: np.ndarray
    history: np.ndarray
    iterations: np.ndarray
    converged: np.ndarray


def solve(
    features: np.ndarray,
    positive: np.ndarray,
    betas: np.ndarray,
    *,
    p: float,
    alpha: float,
    one_sided: bool,
    tol: float,
    max_iter: int,
) -> Solution:
    """Fit the rows marked ``positive`` against the rest. The leading axis follows ``betas``."""
    count, width = features.shape
    # Folds and subsets differ a little in size. Padded alike, they share one compiled solver.
    extra_rows, extra_columns = _padded(count, 256) - count, _padded(width + 1, 16) - width - 1
    dtype = features.dtype
    signs = np.pad(np.where(positive, 1, -1).astype(dtype), (0, extra_rows))
    features = np.pad(features, ((0, extra_rows), (0, extra_columns)))
    numbers = (np.asarray(number, dtype) for number in (betas, p, alpha, tol))
    with jax.enable_x64(dtype == np.float64):
        solution = jax.device_get(_solve_path(features, signs, *numbers, one_sided, max_iter))
    largest = np.abs(features).max()
    if not (
        np.isfinite(solution.history[:, 0]).all() and largest < (np.finfo(dtype).max / count) ** 0.5
    ):
        raise ValueError(
            f"The fit overflowed {dtype}: the features reach {largest:.3g}. Standardise them."
        )
    return solution._replace(u=np.delete(solution.u, np.s_[width:-1], axis=1))


def _padded(size: int, smallest: int) -> int:
    """``size`` rounded up by at most an eighth, and to at least ``smallest``."""
    step = 2 ** max(size.bit_length() - 4, 0)
    return max(smallest, -(-size // step) * step)


@functools.partial(jax.jit, static_argnames=("one_sided", "max_iter"))
def _solve_path(
    features: jax.Array,
    signs: jax.Array,
    betas: jax.Array,
    p: jax.Array,
    alpha: jax.Array,
    tol: jax.Array,
    one_sided: bool,
    max_iter: int,
) -> Solution:
    problem = make_problem(features, signs, p, alpha, one_sided)
    fit = functools.partial(_fit, problem, tol=tol, max_iter=max_iter)
    batch_size = min(len(betas), _BATCH_ELEMENTS // features.size)
    return jax.lax.map(fit, betas, batch_size=batch_size if batch_size > 1 else None)


def _fit(problem: Problem, beta: jax.Array, tol: jax.Array, max_iter: int) -> Solution:
    def iterate(state: tuple) -> tuple:
        u, history, k, _ = state
        margins = problem.margins(u)
        # Zero weights cannot be reweighted, so the first step is that of p = 2.
        target = _reweighted_solution(problem, u, margins, beta, jnp.where(k == 0, 2, problem.p))
        moved, value = _line_search(problem, u, margins, target, beta, first=k == 0)
        previous = jnp.where(k == 0, jnp.inf, history[k - 1])
        u, value = jnp.where(value < previous, moved, u), jnp.fmin(value, previous)
        return u, history.at[k].set(value), k + 1, previous - value <= tol * value

    u = jnp.zeros_like(problem.rows[0])
    u, history, iterations, converged = jax.lax.while_loop(
        lambda state: (state[2] < max_iter) & ~state[3],
        iterate,
        (u, jnp.full(max_iter, jnp.nan, u.dtype), 0, False),
    )
    u = _prune(problem, u, beta)
    history = history.at[iterations - 1].min(problem.objective(u, beta))
    loss = problem.loss(problem.margins(u))
    return Solution(u, loss, problem.penalty(u), history, iterations, converged)  # type: ignore[arg-type]


def _active_weights(problem: Problem, margins: jax.Array) -> jax.Array:
    return jnp.where(problem.shortfalls(margins) != 0, problem.weights, 0)


def _reweighted_solution(
    problem: Problem, u: jax.Array, margins: jax.Array, beta: jax.Array, p: jax.Array
) -> jax.Array:
    """Solve ``(H'SGH + beta diag(T, 1)) u = H'SG 1``, where ``T = p |w|^(p - 2)``.

    The unknown is ``sqrt(T) u``, which stays finite as a weight vanishes. Solving for its change
    lets later iterations mend the rounding of earlier ones.
    """
    weighted = problem.rows.T * _active_weights(problem, margins)
    gram = jnp.matmul(weighted, problem.rows, precision="highest")
    resolution = jnp.finfo(u.dtype).eps
    scale = jnp.sqrt(jnp.abs(u) ** (2 - p) / p).at[-1].set(1)
    matrix = scale[:, None] * gram * scale
    # Where beta is lost in rounding, collinear columns would make the factorisation fail.
    diagonal = beta + 16 * resolution * jnp.diag(matrix)
    scaled = u / jnp.where(scale > 0, scale, 1)
    pull = jnp.matmul(weighted, problem.shortfalls(margins), precision="highest")
    correction = _solve_definite(matrix + jnp.diag(diagonal), scale * pull - beta * scaled)
    return scale * (scaled + correction)


@one_at_a_time
def _solve_definite(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    return cho_solve(cho_factor(matrix), vector)


def _line_search(
    problem: Problem,
    u: jax.Array,
    margins: jax.Array,
    target: jax.Array,
    beta: jax.Array,
    first: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    lengths = jnp.array(_STEP_LENGTHS, u.dtype)[:, None]
    # The first step is taken whole: for p < 1 the origin is a local minimum that would trap it.
    lengths = jnp.where(first, 1, lengths)
    # Where the penalty is concave, a long step would drop weights that the loss still needs.
    lengths = jnp.where(problem.p < 1, jnp.minimum(lengths, 1), lengths)
    candidates = (1 - lengths) * u + lengths * target
    candidate_margins = (1 - lengths) * margins + lengths * problem.margins(target)
    values = jax.vmap(problem.objective, (0, None, 0))(candidates, beta, candidate_margins)
    best = jnp.argmin(values)
    return candidates[best], values[best]


def _prune(problem: Problem, u: jax.Array, beta: jax.Array) -> jax.Array:
    """Set to zero the weights that are on their way there, if that lowers the objective."""
    margins = problem.margins(u)
    slope = -jnp.matmul(
        problem.weights * problem.shortfalls(margins), problem.rows, precision="highest"
    )
    curvature = jnp.matmul(_active_weights(problem, margins), problem.rows**2, precision="highest")
    # A concave penalty is judged by its tangent, so that a weight at a local minimum stays.
    saving = beta * jnp.minimum(problem.p, 1) * jnp.abs(u) ** problem.p
    useless = curvature * u**2 / 2 - slope * u < saving
    # Each weight was judged alone. Together they may be missed, so spare the larger ones in turn.
    limits = jnp.abs(u).max() * jnp.array(_PRUNING_LIMITS, u.dtype)[:, None]
    candidates = jnp.where(useless.at[-1].set(False) & (jnp.abs(u) <= limits), 0, u)
    values = jax.vmap(problem.objective, (0, None))(candidates, beta)
    return candidates[jnp.argmax(values <= values.min() * (1 + 8 * jnp.finfo(u.dtype).eps))]
