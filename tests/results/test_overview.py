import dataclasses
import functools
import pickle
import statistics

import jax
import numpy as np
import pytest

import jspsa
from jspsa.results.overview import study_overview, sweep_overview
from jspsa.results.result import Info


@pytest.fixture
def reference(reference):
    """As of an objective whose true loss is unknown."""
    return dataclasses.replace(reference, problem=None)


@pytest.fixture
def make(reference):
    def with_values(values, *, info=None, **fields):
        chosen = reference.select(np.arange(len(values)))
        info = Info(chosen.info | (info or {}))
        return dataclasses.replace(chosen, fun=np.array(values, float), info=info, **fields)

    return with_values


def test_a_printed_study_is_short_and_its_figures_are_right(reference):
    values = reference.fun.tolist()
    expected = {
        "mean": statistics.mean(values),
        "s.d.": statistics.stdev(values),
        "median": statistics.median(values),
        "best": min(values),
        "worst": max(values),
        "failures": 0,
    }
    assert study_overview(reference).rows == [pytest.approx(expected)]
    lines = str(reference).splitlines()
    assert lines[0] == "Study: 37 replications of spsa, 400 measurements each"
    assert lines[-1] == "37 ended with BUDGET. Spent the budget." and len(lines) == 6


def test_the_worst_of_a_maximum_is_the_lowest(make):
    study = make([1, 2, 6], info={"maximize": True})
    assert study_overview(study).rows[0]["worst"] == 1
    assert "worst" not in repr(dataclasses.replace(study, info=Info()))


def test_failures_and_missing_values_are_counted(make):
    status = np.array([jspsa.Status.BUDGET, jspsa.Status.NONFINITE, jspsa.Status.DIVERGED])
    study = make([1, np.nan, 1e300], status=status, nfev=np.array([400, 50, 400]))
    row = study_overview(study).rows[0]
    assert (row["failures"], row["worst"], row["s.d."]) == pytest.approx((2, 1e300, 1e300 / 2**0.5))
    for words in ("50 to 400", "leave out 1 replication ", "1 ended with DIVERGED. The run"):
        assert words in repr(study)


@pytest.mark.parametrize("values", [[], [1], [np.nan, np.nan], [np.inf, -np.inf], [0, np.inf]])
def test_a_spread_that_does_not_exist_is_said_so(make, values):
    assert np.isnan(study_overview(make(values)).rows[0]["s.d."])
    assert "n/a" in repr(make(values))


def test_a_study_without_results_still_prints(reference):
    shown = [repr(jax.tree.map(np.shape, reference)), repr(jax.tree.map(np.mean, reference))]
    jax.eval_shape(lambda study: shown.append(repr(study)), reference)
    assert len(shown) == 3 and all("Study" in text for text in shown)


def test_a_notebook_gets_a_table_in_which_text_stays_text(make):
    study = make([1, 2], info={"method": {"name": "<b>\x1b"}}, host_reason="it <i>prints")
    for shown in (study, jspsa.Sweep({"<u>": (1,)}, (study,))):
        html = shown._repr_html_()
        assert "<table>" in html and "&lt;b&gt;" in html and ">1.50</td>" in html
        assert not any(text in html for text in ("<b>", "<i>", "<u>", "\x1b"))
        assert "\x1b" not in repr(shown)


def test_a_sweep_has_a_row_for_each_cell(make):
    sweep = jspsa.Sweep({"a": (0.1, 0.5), "c": (1, 2, 3)}, tuple(make([n, n]) for n in range(6)))
    row = sweep_overview(sweep.grid, sweep.studies).rows[3]
    assert (row["a"], row["c"], row["mean"]) == ("0.5", "1", sweep[1, 0].fun.mean())
    assert repr(sweep).startswith("Sweep: 6 cells of 2 replications of spsa")
    assert "12 ended with BUDGET" in repr(sweep)


@pytest.mark.parametrize(("maximize", "first"), [(False, 1), (True, 29)])
def test_a_large_sweep_shows_its_best_cells(make, maximize, first):
    studies = [make([n], info={"maximize": maximize}) for n in range(30)]
    studies[0] = dataclasses.replace(studies[0], status=np.array([jspsa.Status.DIVERGED]))
    rows = sweep_overview({"a": tuple(range(30))}, studies).rows
    assert len(rows) == 20 and rows[0]["mean"] == first


def test_a_study_of_a_problem_prints_its_true_score(tmp_path):
    problem = jspsa.problems.sphere(2, noise=3.0)
    method = functools.partial(jspsa.methods.spsa, c=1.0)
    options = {"grid": {"a": [0.1, 0.2]}, "budget": 200, "replications": 8}
    sweep = jspsa.sweep(problem, problem.x0, method=method, **options)
    study = sweep[1]
    truth = np.sum(np.square(study.x), axis=1) / np.sum(problem.start**2)
    assert study.fun.min() < 0 < truth.min()
    for row in (study_overview(study).rows[0], sweep_overview(sweep.grid, sweep.studies).rows[1]):
        assert (row["mean"], row["best"]) == pytest.approx((truth.mean(), truth.min()), rel=1e-5)
    assert "normalized loss of sphere" in repr(sweep) and "`fun`" not in repr(study)

    study.save(tmp_path / "study.npz")
    at_the_optimum = dataclasses.replace(study, x0=0 * study.x0)
    copies = jspsa.load_study(tmp_path / "study.npz"), pickle.loads(pickle.dumps(study))
    for unscored in (at_the_optimum, *copies):
        assert study_overview(unscored).rows[0]["best"] == study.fun.min()
