"""The files that a command can write: their flags, their checks, and the writing."""

import argparse
import dataclasses
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jspsa._core.archive import check_writable
from jspsa._core.checks import check_choice
from jspsa._core.extras import require
from jspsa.analysis import Comparison, Table
from jspsa.results.tables import write_text

_TABLE_FORMATS = {"json": "JSON", "csv": "CSV", "markdown": "Markdown", "latex": "LaTeX"}
_PAIRED_COLUMNS = {
    "baseline": "baseline",
    "mean": "difference",
    "s.e.": "difference s.e.",
    "interval": "difference interval",
    "median": "difference median",
    "wins": "wins",
}
_PANEL_INCHES = (5.6, 4.2)
_LEGEND_INCHES_PER_METHOD = 0.1
_PANELS_IN_A_ROW = 3


def add_output_arguments(parser: argparse.ArgumentParser, *, plot: bool = True) -> Any:
    """Add the flags, and return their group."""
    group = parser.add_argument_group("output")
    for flag, name in _TABLE_FORMATS.items():
        group.add_argument(
            f"--{flag}", type=Path, metavar="FILE", help=f"write the table as {name}"
        )
    if plot:
        group.add_argument("--plot", type=Path, metavar="FILE", help="draw (.png, .pdf or .svg)")
    return group


def check_outputs(arguments: argparse.Namespace) -> None:
    """Fail now, rather than after a long run."""
    flags: dict[Path, str] = {}
    for flag in (*_TABLE_FORMATS, "plot"):
        path = getattr(arguments, flag, None)
        if path is None:
            continue
        check_writable(path)
        if not os.access(path if path.exists() else path.parent, os.W_OK):
            raise PermissionError(f"Cannot write {path}: permission denied.")
        if flags.setdefault(path.resolve(), flag) != flag:
            raise ValueError(f"--{flags[path.resolve()]} and --{flag} both name {path}.")
        if flag == "plot":
            canvas = require("matplotlib.backend_bases", "plot").FigureCanvasBase
            check_choice("kind of picture", _picture_format(path), canvas.get_supported_filetypes())


def write_outputs(arguments: argparse.Namespace, table: Table, **extra: Any) -> None:
    """Write the table in each format asked for. ``extra`` goes into the JSON."""
    written = []
    for flag in _TABLE_FORMATS:
        if (path := getattr(arguments, flag)) is not None:
            write_text(path, getattr(table, f"to_{flag}")(**extra if flag == "json" else {}))
            written.append(path)
    for path in written:
        print(f"Wrote {path}")


def report(
    arguments: argparse.Namespace,
    comparison: Comparison,
    table: Table,
    differences: Table | None,
    draw: Callable[..., Any],
    panels: tuple[str | None, ...],
) -> None:
    """Print a comparison and write its files. ``draw`` is called for each problem in ``panels``."""
    studies = [
        {
            "problem": entry.problem,
            "method": entry.method,
            "settings": entry.study.info,
            "scores": entry.score.values,
            "failed": entry.failed,
        }
        for entry in comparison
    ]
    try:
        print(table)
        if differences is not None and differences.rows:
            print(f"\n{differences}")
    finally:  # A closed pipe must not cost the files.
        write_outputs(arguments, _joined(table, differences), studies=studies)
    if arguments.plot is not None:
        _write_plot(arguments.plot, comparison, draw, panels)


def _joined(table: Table, differences: Table | None) -> Table:
    """One table for the files, with each row's paired difference beside it."""
    if differences is None:
        return table
    paired = {
        (row["problem"], row["method"]): {new: row[old] for old, new in _PAIRED_COLUMNS.items()}
        for row in differences.rows
    }
    rows = [{**row, **paired.get((row["problem"], row["method"]), {})} for row in table.rows]
    return dataclasses.replace(
        table,
        rows=rows,
        notes=(f"Difference: {differences.title}.",) * bool(paired) + tuple(table.notes),
        hidden=(*table.hidden, "baseline", "difference s.e.", "difference median"),
    )


def _write_plot(
    path: Path, comparison: Comparison, draw: Callable[..., Any], panels: tuple[str | None, ...]
) -> None:
    columns = min(len(panels), _PANELS_IN_A_ROW)
    rows = math.ceil(len(panels) / columns)
    width, height = _PANEL_INCHES
    height += _LEGEND_INCHES_PER_METHOD * len(comparison.methods)
    # A bare figure, since pyplot would look for a display.
    figure = require("matplotlib.figure", "plot").Figure(
        (width * columns, height * rows), layout="constrained"
    )
    for number, problem in enumerate(panels, start=1):
        draw(comparison, problem=problem, ax=figure.add_subplot(rows, columns, number))
    save_figure(figure, path)


def save_figure(figure: Any, path: Path) -> None:
    figure.savefig(path, dpi=150, format=_picture_format(path))
    print(f"Wrote {path}")


def _picture_format(path: Path) -> str:
    return path.suffix[1:].lower() or "png"
