import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure

from jspsa.applications import interval_force, plot_weights, summed_force

NAN = np.nan


@given(st.lists(st.integers(-9, 9), min_size=1, max_size=20), st.integers(0, 25))
def test_the_summed_force_is_the_sum_over_each_window(force, half_width):
    expected = [sum(force[max(k - half_width, 0) : k + half_width + 1]) for k in range(len(force))]
    assert summed_force(force, half_width).tolist() == expected


def test_each_class_has_its_own_sum_and_mean():
    force = [[1, 10], [3, 30], [5, 50], [7, 70]]
    assert summed_force(force, 1).tolist() == [[4, 40], [9, 90], [15, 150], [12, 120]]
    assert interval_force(force, [NAN, NAN, 1, NAN]).tolist() == [[2, 20], [2, 20], *force[2:]]


def test_cues_must_match_the_force():
    with pytest.raises(ValueError, match="each of the force's 3 bins"):
        interval_force([1, 2, 3], [0, 1])


@pytest.mark.parametrize(
    ("layout", "electrodes"),
    [
        ([[-1, 7], [0, -1]], [7, 0, 7, 7, 7]),
        (np.array([[NAN, 7], [0, NAN]]), ["7", "0", "7", "7", "7"]),
        ([[None, "A1"], ["$b ", ""]], ["A1", "$b", "A1", "A1", "A1"]),
    ],
)
def test_units_fill_their_electrodes_square(layout, electrodes):
    ax = plot_weights([[1, -5, 2, 0, 4]], layout, electrodes, ax=Figure().subplots())
    expected = [[NAN, NAN, 1, 2], [NAN, NAN, 0, 4], [-5, NAN, NAN, NAN], [NAN] * 4]
    np.testing.assert_array_equal(ax.images[0].get_array().filled(NAN), expected)
    assert ax.images[0].get_clim() == (-5, 5)


@pytest.mark.parametrize(
    ("weights", "layout", "electrodes", "message"),
    [
        ([1] * 5, [[1]], [1] * 5, "more than four units"),
        ([1], [[1]], [2], "Unit 0 is on electrode 2"),
        ([1], [[0, 1, 0]], [1], "Electrode 0 stands twice"),
        ([1], [[1, 2], [3]], [1], "rows of equal length"),
        ([[1], [2]], [[1]], [1], "one row of `coef_`"),
    ],
)
def test_a_layout_that_does_not_fit_is_refused(weights, layout, electrodes, message):
    with pytest.raises(ValueError, match=message):
        plot_weights(weights, layout, electrodes)
