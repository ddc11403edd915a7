import dataclasses

import pytest

from jspsa.studies import EXPERIMENTS


def test_fdsa_gives_the_published_figures_to_three_digits():
    experiment = EXPERIMENTS["momentum"]()
    comparison = experiment.run()
    assert f"{comparison['50 iterations', 'FDSA'].score.mean:.2e}" == "3.73e-04"
    assert f"{comparison['1000 iterations', 'FDSA'].score.mean:.2e}" == "4.07e-18"
    assert comparison["50 iterations", "SPSA with momentum"].score.mean < 1e-6
    rows = experiment.table(comparison).rows
    assert [row["measurements"] for row in rows] == [200, 100, 100, 4000, 2000, 2000]
    assert [row["published"] for row in rows[:3]] == [3.73e-4, 7.95e-9, None]


def test_the_noise_free_figures_are_not_shown_beside_a_noisy_run():
    assert not EXPERIMENTS["momentum"](noise=1.0).published


def test_fdsa_ends_below_random_search():
    comparison = EXPERIMENTS["fdsa-vs-random-search"]().run()
    assert comparison["FDSA"].curve.values[:, 0] == pytest.approx(4.178, abs=5e-4)
    assert comparison["random search"].score.interval[1] < 4.178
    assert comparison.difference("FDSA", "random search").interval[1] < 0


def test_spsa_saves_about_p_times_the_measurements():
    experiment = EXPERIMENTS["spsa-vs-fdsa"]()
    experiment = dataclasses.replace(experiment, problems={"p": experiment.problems["p = 10"]})
    fdsa, spsa = experiment.table(experiment.run()).rows
    assert fdsa["saving"] is None
    # The means have errors of 3%, and fall as the measurements to the power of -0.4: 11% in all.
    assert spsa["saving"] == pytest.approx(10, rel=0.4)


def test_nonsmooth_agrees_with_a_separate_implementation():
    experiment = EXPERIMENTS["nonsmooth"]()
    label = "SPSA, a = 0.1, c = 0.01"
    problems = {
        name: problem | {"methods": {label: problem["methods"][label]}}
        for name, problem in experiment.problems.items()
    }
    comparison = dataclasses.replace(experiment, problems=problems).run(replications=6)
    for entry, expected in zip(comparison, (0.74, 0.13, 0.02), strict=True):
        assert entry.score.mean == pytest.approx(
            expected, abs=4 * entry.score.standard_error + 0.005
        )


def test_a_published_figure_must_belong_to_a_row():
    with pytest.raises(ValueError, match="not run"):
        dataclasses.replace(EXPERIMENTS["momentum"](), published={("50 iterations", "fdsa"): 1.0})
