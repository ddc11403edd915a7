"""Plots of where runs end and go. Each draws on ``ax``, or a new figure, and returns it."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jspsa._core.checks import check_count
from jspsa._core.extras import require
from jspsa.analysis.comparison import Comparison, entries_of, history_of, landscape_of, scorer_of
from jspsa.analysis.drawing import axes, caption, finish, look, suits_log_scale
from jspsa.drivers.sweep import Sweep
from jspsa.problems import Problem
from jspsa.results.escaping import for_matplotlib
from jspsa.results.result import Study
from jspsa.results.tables import three_digits

_GRID_POINTS = 80
_CONTOURS = 14
_MOST_CELLS_LABELLED = 8


def plot_spread(comparison: Comparison, *, problem: str | None = None, ax: Any = None) -> Any:
    """Each replication's final score as a dot, under a box of the median and quartiles.

    Failed replications are crosses. A score that the axis cannot show is drawn at its edge. The
    arguments are those of :func:`plot_convergence`.
    """
    entries = entries_of(comparison, problem)
    scores = np.concatenate([entry.score.values for entry in entries])
    ax = axes(ax)
    drawable = np.isfinite(scores)
    if suits_log_scale(scores):
        ax.set_xscale("log")
        drawable &= scores > 0
    edges = (scores[drawable].min(), scores[drawable].max()) if drawable.any() else (0, 1)
    for place, entry in enumerate(entries):
        values, failed = entry.score.values.clip(*edges), entry.failed
        heights = place + np.random.default_rng(0).uniform(-0.2, 0.2, len(values))
        color = look(comparison, entry.method)["color"]
        opacity = float(np.clip(5 / np.sqrt(len(values)), 0.1, 0.7))
        ax.scatter(values[~failed], heights[~failed], 14, color=color, alpha=opacity, linewidths=0)
        ax.scatter(values[failed], heights[failed], 24, color=color, marker="x", linewidths=1)
        low, median, high = np.quantile(values, [0.25, 0.5, 0.75])
        ink = {"color": ax.xaxis.label.get_color()}
        for edge, width in zip((low, median, high), (0.8, 2, 0.8), strict=True):
            ax.plot([edge, edge], [place - 0.3, place + 0.3], linewidth=width, **ink)
        ax.hlines([place - 0.3, place + 0.3], low, high, linewidth=0.8, **ink)
    ax.set_yticks(range(len(entries)), [caption(entry.method, [entry]) for entry in entries])
    ax.set(xlabel=f"final {entries[0].metric}", ylim=(len(entries) - 0.5, -0.5))
    return finish(ax, comparison, entries[0].problem, legend=False)


def plot_paths(
    comparison: Comparison, *, problem: str | None = None, replications: int = 1, ax: Any = None
) -> Any:
    """The paths of a problem with two parameters, over the contours of its loss.

    A path joins the points of the history, so a larger ``history`` shows more of it.

    Args:
        replications: How many to draw for each method, from the first.

    The other arguments are those of :func:`plot_convergence`.
    """
    entries = entries_of(comparison, problem)
    count = check_count("replications", replications)
    paths = {entry: _flat(history_of(entry).x)[:count] for entry in entries}
    size = paths[entries[0]].shape[-1]
    if size != 2:
        raise ValueError(f"Paths need 2 parameters, but {entries[0].problem!r} has {size}.")
    scorer = scorer_of(entries[0])
    # A run that blew up leaves the picture, rather than shrinking the others to a dot.
    points = [p[:, :1] for p in paths.values()]
    points += [p[~entry.failed[:count]] for entry, p in paths.items()]
    points += [] if scorer.problem is None else [scorer.problem.optimum]
    corners = np.concatenate([np.reshape(p, (-1, 2)) for p in points])
    extent = np.ptp(corners, axis=0)
    margin = 0.15 * np.where(extent > 0, extent, extent.max() or 1)
    lines = np.linspace(corners.min(axis=0) - margin, corners.max(axis=0) + margin, _GRID_POINTS)
    ax = axes(ax)
    grid = np.stack(np.meshgrid(*lines.T), axis=-1)
    _draw_contours(ax, grid, landscape_of(entries[0], grid))
    ink = ax.xaxis.label.get_color()
    for entry, lanes in paths.items():
        style = look(comparison, entry.method)
        for number, path in enumerate(lanes):
            label = None if number else caption(entry.method, [entry])
            ax.plot(*path.T, label=label, linewidth=1.3, marker="o", markevery=[-1], **style)
    starts = paths[entries[0]][:, 0]
    ax.plot(*starts.T, "s", color=ink, markersize=5, label="start")
    if scorer.problem is not None:
        ax.plot(*scorer.problem.optimum, "*", color=ink, markersize=11, label="optimum")
    ax.set(xlim=lines[[0, -1], 0], ylim=lines[[0, -1], 1])
    ax.set(xlabel="first parameter", ylabel="second parameter")
    return finish(ax, comparison, entries[0].problem)


def _flat(points: Any) -> np.ndarray:
    leaves = [np.asarray(leaf, float) for leaf in jax.tree.leaves(points)]
    return np.concatenate([leaf.reshape(*leaf.shape[:2], -1) for leaf in leaves], axis=-1)


def _draw_contours(ax: Any, grid: np.ndarray, losses: np.ndarray) -> None:
    finite = losses[np.isfinite(losses)]
    if finite.size and np.ptp(finite) > 0:
        # Levels by area, crowded near the bottom, suit a bowl and a narrow valley alike.
        levels = np.unique(np.quantile(finite, np.linspace(0.05, 0.98, _CONTOURS) ** 2))
        surface = np.ma.masked_invalid(losses)
        faint = {"colors": "0.78", "linewidths": 0.7, "linestyles": "solid"}
        ax.contour(grid[..., 0], grid[..., 1], surface, levels, **faint)


def plot_sweep(
    sweep: Sweep, score: Problem | Callable[[Study], Any] | None = None, *, ax: Any = None
) -> Any:
    """A heat map of the median score over a sweep of one or two gains. The best cell is outlined.

    Args:
        sweep: What :func:`jspsa.sweep` returned.
        score: A problem, for its normalized loss; or a function of a cell's study that returns a
            number, or one for each replication. Default: ``study.fun``, the runs' own estimates.
        ax: Matplotlib axes. Default: those of a new figure.
    """
    if not isinstance(sweep, Sweep):
        raise TypeError(f"Pass what jspsa.sweep returns, not a {type(sweep).__name__}.")
    if len(sweep.shape) > 2:
        raise ValueError(f"A heat map shows one or two gains, not {', '.join(sweep.grid)}.")
    if score is None and any(study.info["final_measurements"] == 0 for study in sweep.studies):
        raise ValueError("The sweep made no final measurements, so pass `score`.")
    medians = np.atleast_2d(sweep.map(lambda study: _median_score(study, score)))
    failures = np.atleast_2d(sweep.map(lambda study: np.sum(~np.asarray(study.success))))
    ax = axes(ax)
    image = ax.imshow(medians, "viridis_r", _color_scale(medians), aspect="auto", origin="lower")
    quantity = "loss" if score is None else "normalized loss" if isinstance(score, Problem) else ""
    clipped = np.any(medians > image.norm.vmax)
    ax.figure.colorbar(
        image, ax=ax, label=f"median {quantity or 'score'}", extend="max" if clipped else "neither"
    )
    for axis, name in zip((ax.xaxis, ax.yaxis), reversed(sweep.grid), strict=False):
        axis.set_ticks(range(len(sweep.grid[name])), [f"{v:.3g}" for v in sweep.grid[name]])
        axis.set_label_text(for_matplotlib(name))
    if len(sweep.shape) == 1:
        ax.set_yticks([])
    roomy = max(medians.shape) <= _MOST_CELLS_LABELLED
    for (row, column), median in np.ndenumerate(medians):
        lines = [three_digits(median)] * roomy
        if failures[row, column]:
            lines.append(f"{failures[row, column]} failed" if roomy else "x")
        dark = np.isfinite(median) and image.norm(max(median, image.norm.vmin)) > 0.5
        color = "white" if dark else "black"
        ax.text(column, row, "\n".join(lines), ha="center", va="center", color=color, size="small")
    if np.isfinite(medians).any():
        row, column = np.unravel_index(np.argmin(medians), medians.shape)
        rectangle = require("matplotlib.patches", "plot").Rectangle
        ax.add_patch(rectangle((column - 0.5, row - 0.5), 1, 1, fill=False, ec="crimson", lw=2))
    return ax


def _median_score(study: Study, score: Any) -> float:
    if isinstance(score, Problem):
        return score.score(study).median
    values = np.asarray(study.fun if score is None else score(study), float)
    return float(np.median(np.where(np.isnan(values), np.inf, values)))


def _color_scale(medians: np.ndarray) -> Any:
    colors = require("matplotlib.colors", "plot")
    finite = medians[np.isfinite(medians)]
    if not suits_log_scale(finite):
        return colors.Normalize(*((finite.min(), finite.max()) if finite.size else (0, 1)))
    positive = finite[finite > 0]
    # Cells that diverged would take up the whole scale, so it ends as far above the middle cell
    # as it starts below, or four decades above if that is more.
    middle = np.median(positive)
    top = min(positive.max(), middle * max(middle / positive.min(), 1e4))
    return colors.LogNorm(positive.min(), top, clip=True)
