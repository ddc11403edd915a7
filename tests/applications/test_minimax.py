import cvxpy
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from jspsa.applications import cut_beats, minimax_center, minimax_classes, read_beats

# The compiled loop depends on the dimension, the budget and the number of classes. Tests use few.
SIZE = 66


def exact_radius(points):
    center = cvxpy.Variable(points.shape[1])
    largest = cvxpy.max(cvxpy.norm(points - center[None], axis=1))
    return cvxpy.Problem(cvxpy.Minimize(largest)).solve(solver="CLARABEL")


def blobs(sizes, spreads=(1, 1, 1, 1), seed=0):
    truth = np.repeat(np.arange(len(sizes)), sizes)
    noise = np.random.default_rng(seed).normal(size=(len(truth), SIZE)) / SIZE**0.5
    return 40 * np.eye(SIZE)[truth] + np.array(spreads)[truth, None] * noise, truth


@pytest.mark.parametrize("name", ["100", "106", "119", "208"])
def test_the_radius_of_real_beats_is_near_the_exact_one(shared_data, name):
    points = read_beats(shared_data / "ecg" / name, stop=150).points
    exact = exact_radius(points)
    assert 1 - 1e-6 < minimax_center(points, budget=4000).radius / exact < 1.01
    assert 1 - 1e-6 < minimax_center(points, budget=20_000).radius / exact < 1.002


@pytest.mark.parametrize(("unit", "offset"), [(1, 0), (1e-30, 0), (1e30, 0), (1, 1e9)])
def test_a_known_ball_is_found_among_many_points_in_any_units(unit, offset):
    # A crowd on one side pulls the mean away. Three points on a great circle fix the ball.
    crowd = np.random.default_rng(0).normal(size=(5000, SIZE)) + 6 * np.eye(SIZE)[0]
    crowd *= 0.98 / np.linalg.norm(crowd, axis=1, keepdims=True)
    rim = np.pad([[1, 0], [-0.6, 0.8], [-0.6, -0.8]], ((0, 0), (0, SIZE - 2)))
    ball = minimax_center(unit * np.r_[crowd, rim] + offset)
    assert 1 - 1e-6 < ball.radius / unit < 1.01


@given(arrays(np.float32, (5, SIZE), elements=st.floats(-100, 100, width=32)), st.integers(1, 5))
def test_the_ball_holds_every_point_and_is_no_worse_than_the_means(points, count):
    points = points[:count]
    center, radius = minimax_center(points)
    assert center.dtype == np.float32
    exact = points.astype(float)
    assert radius == pytest.approx(np.linalg.norm(exact - center, axis=1).max())
    assert radius <= np.linalg.norm(exact - exact.mean(axis=0), axis=1).max() + 1e-4


def test_the_key_decides_the_result():
    points = blobs([20, 3])[0]
    first, again, other = (minimax_center(points, key=key) for key in (1, jax.random.key(1), 2))
    assert first.radius == again.radius != other.radius


def test_classes_are_found_and_artefacts_own_none():
    # The last class is rare and wide, which must not make outliers of its members.
    points, truth = blobs([300, 60, 30, 12], spreads=(1, 1, 1, 8))
    artefacts = np.zeros((3, SIZE))
    artefacts[:, -1] = 500, 501, -60
    found = minimax_classes(np.r_[points, artefacts])
    np.testing.assert_array_equal(found.labels, [*truth, -1, -1, -1])
    assert found.sizes.tolist() == [300, 60, 30, 12]
    assert found.radii[3] == pytest.approx(exact_radius(points[truth == 3]), rel=0.01)
    assert found.purity(["a"] * 290 + ["b"] * 115) == 392 / 402

    fresh, fresh_truth = blobs([5, 5, 5], seed=1)
    np.testing.assert_array_equal(found.assign(np.r_[fresh, artefacts]), [*fresh_truth, -1, -1, -1])
    kept = minimax_classes(np.r_[points, artefacts], outlier_factor=None)
    assert (kept.outliers.size, kept.sizes[-2:].tolist()) == (0, [2, 1])
    with pytest.raises(ValueError, match="same leads"):
        found.assign(points[:, :33])


def test_outliers_are_found_among_more_points_than_are_sampled():
    points = blobs([4000, 200, 200, 5])[0]
    points[[7, 8], -1] = 9, -9
    assert minimax_classes(points).outliers.tolist() == [7, 8]


def test_a_burst_of_noise_does_not_set_a_radius():
    points = blobs([200, 100, 100, 100])[0]
    # Fifteen points near one another, but not as near as the members of a class.
    points[:15, 5:] *= 2
    points[:15, 4] += 5
    found = minimax_classes(points)
    assert found.outliers.tolist() == list(range(15))
    assert found.radii.max() < 1.4


def test_as_many_classes_as_points():
    found = minimax_classes(np.eye(SIZE)[:4])
    assert (sorted(found.labels), found.radii.tolist()) == ([0, 1, 2, 3], [0] * 4)


@pytest.mark.parametrize("name", ["106", "119", "208"])
def test_four_classes_agree_with_the_databases_labels(shared_data, name):
    beats = read_beats(shared_data / "ecg" / name, stop=150)
    found = minimax_classes(beats.points)
    assert found.purity(beats.labels) >= 0.95
    assert len(found.outliers) <= 0.02 * len(beats.points)


def test_an_electrode_artefact_in_a_real_record_is_an_outlier(shared_data, wfdb):
    beats = read_beats(shared_data / "ecg" / "208", stop=150)
    signals = wfdb.rdrecord(shared_data / "ecg" / "208", sampto=55_000).p_signal
    # An electrode pop: a jump of 2 mV in one lead, which decays in 0.1 s.
    signals[beats.samples[50] - 10 :, 1][:200] += 2 * np.exp(-np.arange(200) / 36)
    spoiled = cut_beats(signals, 360, fiducials=beats.samples)
    assert 50 in minimax_classes(spoiled.points).outliers
    assert 50 not in minimax_classes(beats.points).outliers


@pytest.mark.parametrize(
    ("function", "points", "options", "message"),
    [
        (minimax_center, [1, 2, 3], {}, "Reshape it"),
        (minimax_center, np.zeros((0, 3)), {}, "one or more rows"),
        (minimax_center, [[1], [np.nan]], {}, "first in row 1"),
        (minimax_center, [[1]], {"budget": 5}, "`budget`.* at least 13"),
        (minimax_classes, np.eye(3), {}, r"fewer points \(3\) than classes \(4\)"),
        (minimax_classes, np.ones((9, 2)), {}, r"fewer distinct points \(1"),
        (minimax_classes, np.eye(9), {"outlier_factor": 1}, "above 1"),
    ],
)
def test_bad_input_is_named(function, points, options, message):
    with pytest.raises(ValueError, match=message):
        function(points, **options)
