import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jspsa.analysis import Summary
from jspsa.analysis.summaries import mean_intervals, paired_differences

TRIALS = 2000


@pytest.mark.parametrize(
    ("law", "count", "confidence"),
    [
        (stats.norm(3, 2), 10, 0.95),
        (stats.norm(3, 2), 50, 0.8),
        (stats.chi2(2), 50, 0.95),  # The loss of a Gaussian iterate on a sphere.
        (stats.chi2(1), 200, 0.95),
        (stats.laplace(-1), 100, 0.95),  # The difference of two such losses.
    ],
)
def test_intervals_cover_the_true_mean_at_their_nominal_rate(law, count, confidence):
    low, high = mean_intervals(law.rvs((count, TRIALS), random_state=1), confidence)
    covered = np.mean((low <= law.mean()) & (law.mean() <= high))
    assert abs(covered - confidence) < 3.5 * np.sqrt(confidence * (1 - confidence) / TRIALS)


def test_on_a_large_normal_sample_the_interval_is_students():
    values = np.random.default_rng(0).normal(size=1000)
    summary = Summary(values, 0)
    expected = stats.ttest_1samp(values, 0).confidence_interval()
    assert summary.standard_error == pytest.approx(stats.sem(values))
    assert summary.interval == pytest.approx(expected, abs=0.15 * stats.sem(values))


def test_two_values_get_students_interval():
    expected = stats.ttest_1samp([1.0, 2.0], 0).confidence_interval()
    assert Summary(np.array([1.0, 2.0]), 0).interval == pytest.approx(expected)


@given(st.integers(-290, 290), st.integers(0, 100))
def test_intervals_follow_the_units(power, seed):
    values = np.random.default_rng(seed).exponential(size=12)
    scaled = np.array(Summary(values * 10.0**power, 0).interval)
    assert scaled / 10.0**power == pytest.approx(Summary(values, 0).interval, rel=1e-6)


def test_equal_single_and_infinite_values():
    assert Summary(np.full(9, 0.1), 0).interval == (0.1, 0.1)
    assert np.isnan(Summary(np.ones(1), 0).interval).all()
    broken = Summary(np.array([1.0, 2.0, np.inf]), 1)
    assert (broken.mean, broken.median) == (np.inf, 2.0)
    assert np.isnan(broken.interval).all()
    assert "failures=1 of 3" in repr(broken)


def test_two_infinite_scores_tie():
    first, second = np.array([np.inf, np.inf, 1, 3]), np.array([np.inf, 1, np.inf, 1])
    differences = paired_differences(first, second)
    assert differences.tolist() == [0, np.inf, -np.inf, 2]
    assert np.isnan(Summary(differences, 3).mean)
