import hypothesis
import jax
import numpy as np
import scipy.optimize
from hypothesis import strategies as st

from jspsa.constraints.polytope import shortest_move

SIZE, FACES = 4, 7
solve = jax.jit(shortest_move)


def least_distance(faces, limits):
    """Lawson and Hanson's reduction to non-negative least squares; ``None`` for an empty set."""
    matrix, target = -np.vstack([faces.T, limits]), np.eye(SIZE + 1)[-1]
    weights, distance = scipy.optimize.nnls(matrix, target)
    residual = matrix @ weights - target
    return -residual[:-1] / residual[-1] if distance > 1e-6 else None


@hypothesis.settings(max_examples=150)
@hypothesis.given(seed=st.integers(0, 2**32), room=st.floats(0, 1.5), has_twins=st.booleans())
def test_the_move_is_the_shortest_and_an_empty_set_is_recognised(seed, room, has_twins):
    rng = np.random.default_rng(seed)
    normals, limits = rng.normal(size=(FACES, SIZE)), rng.normal(size=FACES) + room
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    if has_twins:
        normals[1], limits[1] = normals[0], limits[0]
    lower, upper = -rng.uniform(0, 3, SIZE), rng.uniform(0, 3, SIZE)
    with jax.enable_x64(True):
        move, exists = solve(normals, limits, lower, upper, True)
    faces = np.vstack([normals, np.eye(SIZE), -np.eye(SIZE)])
    expected = least_distance(faces, np.concatenate([limits, upper, -lower]))
    assert bool(exists) == (expected is not None)
    if exists:
        np.testing.assert_allclose(move, expected, atol=1e-7)
