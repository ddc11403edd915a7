import dataclasses
import io
import sys

import numpy as np
import pytest
from matplotlib.figure import Figure

import jspsa
from jspsa import analysis


@pytest.fixture
def ax():
    figure = Figure()
    yield figure.add_subplot()
    figure.savefig(io.BytesIO(), format="png", dpi=30)  # Whatever was drawn must render.


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize("statistic", ["median", "mean"])
def test_convergence(comparison, ax, statistic):
    assert analysis.plot_convergence(comparison, statistic=statistic, ax=ax) is ax
    measurements, values = comparison["good"].curve
    np.testing.assert_array_equal(ax.lines[0].get_xdata(), measurements)
    assert ax.lines[0].get_ydata() == pytest.approx(getattr(np, statistic)(values, axis=0))
    assert legend(ax) == ["good", "slow", "wild (8 of 8 failed)"]
    assert len(ax.collections) == 3
    assert ax.get_yscale() == "log" and ax.get_ylim()[1] < 100


def test_spread_shows_every_replication(comparison, ax):
    analysis.plot_spread(comparison, ax=ax)
    dots = np.concatenate(
        [c.get_offsets()[:, 0] for c in ax.collections if hasattr(c, "get_sizes")]
    )
    assert sorted(dots) == sorted(np.concatenate([entry.score.values for entry in comparison]))


def test_solvability_counts_the_runs_that_crossed(comparison, ax):
    analysis.plot_solvability(comparison, tolerance=0.01, ax=ax)
    measurements, values = comparison["good"].curve
    solved = (np.minimum.accumulate(values, axis=1) <= 0.01).mean(axis=0)
    assert solved[-1] > 0
    for moment, share in ax.lines[0].get_xydata():
        assert share == solved[measurements == round(200 * moment)]
    assert not ax.lines[2].get_ydata().any()


def test_paths_keep_a_blown_up_run_from_setting_the_frame(comparison, ax):
    analysis.plot_paths(comparison, replications=2, ax=ax)
    np.testing.assert_array_equal(ax.lines[1].get_xydata(), comparison["good"].study.history.x[1])
    assert -1 < ax.get_xlim()[0] < 0 and 1 < ax.get_xlim()[1] < 2
    assert len(ax.collections) == 1


def test_sweep_has_the_first_gain_on_its_rows(comparison, bowl, ax):
    studies = [entry.study for entry in comparison]
    sweep = jspsa.Sweep({"a": (1, 2, 3), "c": (4, 5)}, tuple(s for s in studies for _ in range(2)))
    analysis.plot_sweep(sweep, bowl, ax=ax)
    assert ax.images[0].get_array()[:, 1].tolist() == [e.score.median for e in comparison]
    assert (ax.get_ylabel(), ax.get_xlabel()) == ("a", "c")
    assert sum("8 failed" in text.get_text() for text in ax.texts) == 2
    with pytest.raises(ValueError, match="pass `score`"):
        analysis.plot_sweep(sweep, ax=ax)


def test_hessian_error_is_relative_to_the_hessian_at_the_optimum(comparison, ax):
    entry = comparison["good"]
    factors = np.r_[np.nan, np.linspace(3, 1.5, 10)]
    trail = np.tile(factors[:, None, None] * 2 * np.eye(2), (8, 1, 1, 1))
    history = dataclasses.replace(entry.study.history, settings={"hessian": trail})
    study = dataclasses.replace(entry.study, settings={"hessian": trail[:, -1]}, history=history)
    newton = dataclasses.replace(entry, study=study)
    assert analysis.hessian_error(newton) == pytest.approx(0.5)
    assert analysis.hessian_error(newton, hessian=np.eye(2)) == pytest.approx(2)
    analysis.plot_hessian_error(analysis.Comparison((newton, comparison["slow"])), ax=ax)
    assert ax.lines[0].get_ydata() == pytest.approx(factors[1:] - 1)
    assert legend(ax) == ["good"]
    with pytest.raises(ValueError, match="None of these methods"):
        analysis.plot_hessian_error(comparison, ax=ax)


def test_labels_stay_text(comparison, ax):
    renamed = dataclasses.replace(comparison["good"], method=r"_from $\frac to $2")
    analysis.plot_convergence(analysis.Comparison((renamed,)), ax=ax)
    assert legend(ax) == ["\N{ZERO WIDTH SPACE}" + r"_from \$\frac to \$2"]


def test_without_matplotlib_the_error_says_how_to_install_it(comparison, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"\.\[plot\]"):
        analysis.plot_convergence(comparison)


@pytest.mark.parametrize("plot", ["convergence", "solvability", "paths"])
@pytest.mark.parametrize("count", [1, 4, 9])
def test_the_legend_covers_neither_the_axes_nor_the_title(comparison, plot, count):
    entries = [
        dataclasses.replace(comparison["good"], problem=problem, method=f"SPSA with a = {number}")
        for problem in ("first", "second")
        for number in range(count)
    ]
    figure = Figure((4.5, 3.5), layout="constrained")
    ax = figure.add_subplot()
    getattr(analysis, f"plot_{plot}")(analysis.Comparison(tuple(entries)), problem="first", ax=ax)
    figure.draw_without_rendering()
    box = ax.get_legend().get_window_extent()
    assert ax.bbox.y1 - 0.01 <= box.y0 < box.y1 <= ax.title.get_window_extent().y0
    assert box.x1 <= figure.bbox.x1 and ax.bbox.height > box.height


def test_marked_mathematics_is_typeset_in_a_legend(comparison, ax):
    entry = dataclasses.replace(comparison["wild"], method=analysis.Math(r"$\alpha_k = 1$"))
    analysis.plot_convergence(analysis.Comparison((entry,)), ax=ax)
    assert legend(ax) == [r"$\alpha_k = 1$ (8 of 8 failed)"]


@pytest.mark.filterwarnings("ignore:No artists with labels")
def test_a_method_with_an_empty_label_is_still_drawn(comparison, ax):
    entry = dataclasses.replace(comparison["good"], method="")
    analysis.plot_convergence(analysis.Comparison((entry,)), ax=ax)
    assert len(ax.lines) == 1 and legend(ax) == []
