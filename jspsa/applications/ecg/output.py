"""Classes of beats as a table of beats, and as a figure of the typical signals."""

import csv
import os
from typing import Any

import numpy as np

from jspsa._core.extras import require
from jspsa.applications.classes import OUTLIER, Classes
from jspsa.applications.ecg.beats import OFFSETS, Beats
from jspsa.results.escaping import for_spreadsheet

_LEADS_IN_A_ROW = 4
_OUTLIERS_DRAWN = 20


def write_beats_csv(path: str | os.PathLike[str], beats: Beats, classes: Classes) -> None:
    """Write a row for each fiducial point, those left out too, in order of time.

    The columns are ``sample``, ``seconds``, ``annotation``, ``status`` (member, outlier, at_edge
    or in_gap), ``class`` (for a member) and ``distance`` (to the nearest typical signal). An
    annotation that a spreadsheet would run as a formula gets a leading apostrophe.
    """
    _check_match(beats, classes)
    annotations = _as_cells(beats.labels, beats.samples)
    rows: list[tuple[Any, ...]] = [
        (
            sample,
            annotation,
            *(("outlier", "") if label == OUTLIER else ("member", label)),
            f"{d:.6g}",
        )
        for sample, annotation, label, d in zip(
            beats.samples, annotations, classes.labels, classes.distances, strict=True
        )
    ]
    for status, samples, labels in (
        ("at_edge", beats.at_edge, beats.at_edge_labels),
        ("in_gap", beats.in_gap, beats.in_gap_labels),
    ):
        pairs = zip(samples, _as_cells(labels, samples), strict=True)
        rows += [(sample, annotation, status, "", "") for sample, annotation in pairs]
    with open(path, "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(["sample", "seconds", "annotation", "status", "class", "distance"])
        for sample, *rest in sorted(rows, key=lambda row: row[0]):
            writer.writerow([sample, f"{sample / beats.rate:.4f}", *rest])


def _as_cells(labels: np.ndarray | None, samples: np.ndarray) -> list[Any]:
    if labels is None:
        return [""] * len(samples)
    return [for_spreadsheet(label) if isinstance(label, str) else label for label in labels]


def plot_classes(beats: Beats, classes: Classes, *, figure: Any = None) -> Any:
    """Draw the typical signals, a panel for each lead, and return the Matplotlib figure.

    A band shows the range of each class's members, and grey lines the farthest outliers.

    Args:
        beats: The beats that were classified.
        classes: Their classes.
        figure: An empty figure or subfigure to draw on. By default a new one.
    """
    _check_match(beats, classes)
    columns = min(len(beats.leads), _LEADS_IN_A_ROW)
    rows = -(-len(beats.leads) // columns)
    if figure is None:
        size = (3.4 * columns + 2.6, 2.6 * rows + 0.8)
        figure = require("matplotlib.pyplot", "plot").figure(figsize=size, layout="constrained")
    milliseconds = 1000 * OFFSETS
    shape = (-1, len(beats.leads), len(OFFSETS))
    signals, typical = beats.points.reshape(shape), classes.centers.reshape(shape)
    outliers = classes.outliers[np.argsort(-classes.distances[classes.outliers])]
    for lead, name in enumerate(beats.leads):
        ax = figure.add_subplot(rows, columns, lead + 1)
        for label, size_of_class in enumerate(classes.sizes):
            members, color = signals[classes.labels == label, lead], f"C{label}"
            ax.fill_between(
                milliseconds, members.min(0), members.max(0), color=color, alpha=0.15, linewidth=0
            )
            text = f"class {label} ({size_of_class})"
            ax.plot(milliseconds, typical[label, lead], color=color, linewidth=2, label=text)
        for rank, index in enumerate(outliers[:_OUTLIERS_DRAWN]):
            text = "" if rank else f"outliers ({len(outliers)})"
            ax.plot(milliseconds, signals[index, lead], "0.5", linewidth=0.6, zorder=1, label=text)
        ax.set_title(name, parse_math=False)
        ax.margins(x=0)
    figure.supxlabel("milliseconds from the fiducial point", fontsize="medium")
    figure.supylabel("amplitude", fontsize="medium")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside right center", frameon=False)
    return figure


def _check_match(beats: Beats, classes: Classes) -> None:
    if beats.points.shape != (len(classes.labels), classes.centers.shape[1]):
        raise ValueError("`classes` was not made from these beats. Pass it `beats.points`.")
