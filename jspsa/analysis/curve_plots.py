"""Plots against the measurements made. Each draws on ``ax``, or a new figure, and returns it."""

from typing import Any

import numpy as np

from jspsa._core.checks import check_choice, check_number
from jspsa.analysis.comparison import (
    Comparison,
    Curve,
    Entry,
    entries_of,
    history_of,
    relative_errors,
    scorer_of,
    true_hessian,
)
from jspsa.analysis.drawing import axes, caption, finish, look, suits_log_scale
from jspsa.analysis.summaries import mean_intervals

_BLOWN_UP = 30


def plot_convergence(
    comparison: Comparison, *, problem: str | None = None, statistic: str = "median", ax: Any = None
) -> Any:
    """Each method's score against the measurements that it has made.

    Args:
        comparison: What :func:`jspsa.compare` returned.
        problem: Which to draw, if there are several.
        statistic: ``"median"``, in a band from the first to the third quartile; or ``"mean"``, in
            its bootstrap interval.
        ax: Matplotlib axes. Default: those of a new figure.
    """
    check_choice("statistic", statistic, ("median", "mean"))
    entries = entries_of(comparison, problem)
    curves = {entry: entry.curve for entry in entries}
    ax = _draw_bands(axes(ax), comparison, curves, statistic, entries[0].metric)
    # A method that blows up leaves through the top, rather than flattening the others.
    start = max(np.median(curve.values[:, 0]) for curve in curves.values())
    if ax.get_yscale() == "log" and 0 < start * _BLOWN_UP**2 < ax.dataLim.y1:
        ax.set_ylim(min(ax.dataLim.minposy, start) / 2, start * _BLOWN_UP)
    return ax


def plot_hessian_error(
    comparison: Comparison, *, problem: str | None = None, hessian: Any = None, ax: Any = None
) -> Any:
    """The median and quartiles of :func:`hessian_error`, for the methods that estimate one.

    Args:
        hessian: The true Hessian. Default: the problem's, at its optimum.

    The other arguments are those of :func:`plot_convergence`.
    """
    curves = {}
    for entry in entries_of(comparison, problem):
        history = history_of(entry)
        if "hessian" in history.settings:
            estimates = np.asarray(history.settings["hessian"], float)
            errors = relative_errors(estimates, true_hessian(entry, hessian))
            begun = ~np.isnan(estimates).all(axis=(0, 2, 3))
            curves[entry] = Curve(history.nfev[begun], errors[:, begun])
    if not curves:
        raise ValueError("None of these methods keeps an estimate of the Hessian.")
    return _draw_bands(axes(ax), comparison, curves, "median", "relative error of the Hessian")


def _draw_bands(
    ax: Any, comparison: Comparison, curves: dict[Entry, Curve], statistic: str, quantity: str
) -> Any:
    bands = {
        entry: _band(curve.values, statistic, entry.score.confidence)
        for entry, curve in curves.items()
    }
    if suits_log_scale(np.concatenate([band[1] for band in bands.values()])):
        ax.set_yscale("log")
    for entry, (low, middle, high) in bands.items():
        style, measurements = look(comparison, entry.method), curves[entry].measurements
        if ax.get_yscale() == "log":
            low = np.where(low > 0, low, curves[entry].values.min(axis=0))
        ax.plot(measurements, middle, label=caption(entry.method, [entry]), **style)
        ax.fill_between(measurements, low, high, color=style["color"], alpha=0.18, linewidth=0)
    first = next(iter(curves))
    level = f"{100 * first.score.confidence:g}% interval"
    spread = "median and quartiles" if statistic == "median" else f"mean and its {level}"
    ax.set(xlabel="measurements", ylabel=f"{quantity}\n{spread}")
    ax.margins(x=0)
    return finish(ax, comparison, first.problem)


def _band(values: np.ndarray, statistic: str, confidence: float) -> np.ndarray:
    """The low edge, the line and the high edge."""
    with np.errstate(invalid="ignore", over="ignore"):
        if statistic == "mean":
            low, high = mean_intervals(values, confidence)
            return np.stack([low, values.mean(axis=0), high])
        # Interpolating next to an infinite score would give NaN, even with a weight of zero.
        low, high = np.quantile(values, [0.25, 0.75], axis=0, method="nearest")
        return np.stack([low, np.median(values, axis=0), high])


def plot_solvability(
    comparison: Comparison, *, tolerance: float = 0.1, problem: str | None = None, ax: Any = None
) -> Any:
    """The share of runs solved against the share of the budget spent, averaged over the problems.

    A run is solved from the first point of its history at which at most ``tolerance`` of its
    starting gap is left. The gap is to the optimum where that is known, else to the lowest final
    score of any run. One that fails before then stays unsolved.

    Args:
        tolerance: The share of the starting gap.
        problem: Draw this one alone.

    The other arguments are those of :func:`plot_convergence`.
    """
    check_number("tolerance", tolerance, lambda number: 0 < number < 1, "between 0 and 1")
    if problem is None and isinstance(comparison, Comparison):
        groups = [entries_of(comparison, label) for label in comparison.problems]
    else:
        groups = [entries_of(comparison, problem)]
    times = {e: _solving_times(e, entries, tolerance) for entries in groups for e in entries}
    ax = axes(ax)
    for method in dict.fromkeys(entry.method for entry in times):
        entries = [entry for entry in times if entry.method == method]
        moments = np.unique(np.concatenate([[0, 1], *(times[entry] for entry in entries)]))
        moments = moments[moments <= 1]
        solved = np.mean([(times[e][:, None] <= moments).mean(axis=0) for e in entries], axis=0)
        style = look(comparison, method) | {"label": caption(method, entries)}
        ax.step(moments, solved, where="post", **style)
    ax.set(xlabel="share of the budget", xlim=(0, 1), ylim=(-0.02, 1.02))
    ax.set_ylabel(f"share of runs solved\nat most {100 * tolerance:g}% of the starting gap left")
    return finish(ax, comparison, problem)


def _solving_times(entry: Entry, rivals: list[Entry], tolerance: float) -> np.ndarray:
    """For each replication, the share of the budget that solved it; or infinity."""
    measurements, values = entry.curve
    if measurements[0] > 0:
        raise ValueError("Solvability needs the score at the start. Begin `history` with 0.")
    scorer = scorer_of(entry)
    if scorer.problem is None:
        best = min(rival.score.values.min() for rival in rivals)
    else:
        best = scorer.problem.minimum if scorer.metric == "loss" else 0.0
    budget = entry.study.info["budget"] or max(np.max(rival.study.nfev) for rival in rivals)
    with np.errstate(invalid="ignore"):
        solved = np.isfinite(values) & (values - best <= tolerance * (values[:, :1] - best))
    return np.where(solved, measurements / budget, np.inf).min(axis=1)
