import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from jspsa._core.space import Space

EPSILON = float(np.finfo(np.float32).eps)
fit_probes = jax.jit(Space.fit_probes)


@settings(max_examples=200)
@given(
    lower=st.floats(-1e4, 1e4),
    width=st.floats(1e-2, 1e3),
    place=st.floats(0, 1),
    wanted=st.floats(1e-12, 1e4),
)
def test_probes_fit_in_the_box_and_differ(lower, width, place, wanted):
    low, high, x = np.float32([[lower], [lower + width], [lower + place * width]])
    center, reach = map(np.asarray, fit_probes(Space(EPSILON, low, high), x, wanted))
    rounding = 2 * EPSILON * max(abs(low), abs(high))
    assert low - rounding <= center - reach < center + reach <= high + rounding
    assert abs(center - x) <= max(0.05 * wanted, 2 * rounding) + rounding


@given(st.floats(-3, 3))
def test_integer_probes_are_the_neighbours_of_the_iterate(x):
    space = Space(EPSILON, np.float32([-3]), np.float32([3]), np.array([True]))
    center, reach = map(np.asarray, fit_probes(space, np.float32([x]), 1e-3))
    below, above = center - reach, center + reach
    assert below == round(below[0]) and above == below + 1
    assert -3 <= below <= np.float32(x) + 1e-30 and np.float32(x) <= above <= 3


def test_room_is_the_distance_to_the_nearer_bound():
    space = Space(1e-7, jnp.array([0.0, 0.0, 0.0, -jnp.inf]), jnp.array([4.0, 4.0, 4.0, jnp.inf]))
    x = jnp.array([1.0, 3.5, 5.0, 0.0])
    assert space.room(x).tolist() == [1, 0.5, -1, jnp.inf]
    assert jnp.isposinf(Space(1e-7).room(x)).all()
