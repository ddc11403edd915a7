"""``jspsa ecg``: the classes and outliers among the beats of an ECG record."""

from __future__ import annotations

import argparse
import warnings
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jspsa._core.extras import require
from jspsa.cli.output import check_outputs, save_figure
from jspsa.results.escaping import one_line

if TYPE_CHECKING:
    from jspsa.applications import Beats, Classes

_OUTLIERS_LISTED = 20


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "ecg",
        help="sort the beats of an ECG into min-max classes",
        description="Sort the beats of an ECG into min-max classes, and list the outliers. "
        "A research tool, not a diagnostic device.",
    )
    parser.set_defaults(run=run)
    add = parser.add_argument
    add(
        "record",
        nargs="?",
        metavar="RECORD",
        help="an EDF, BDF or CSV file, or a WFDB record (default: an example ECG)",
    )
    add("--rate", type=float, metavar="HZ", help="samples a second, for a CSV that does not tell")
    add(
        "--leads",
        type=lambda text: [name.strip() for name in text.split(",")],
        action="extend",
        metavar="A,B",
        help="names, or positions from 0 (default: the ECG leads)",
    )
    add("--start", type=float, default=0.0, metavar="SECONDS", help="the span's start (default 0)")
    add("--stop", type=float, metavar="SECONDS", help="its end (default: the record's)")
    fiducials = parser.add_mutually_exclusive_group().add_argument
    fiducials(
        "--annotations",
        metavar="EXTENSION",
        help="the annotation file that marks the beats (default: atr if there, else the detector)",
    )
    fiducials("--detect", action="store_true", help="use the detector")
    add("--classes", type=int, default=4, metavar="N", help="how many classes (default 4)")
    outliers = parser.add_mutually_exclusive_group().add_argument
    outliers(
        "--outlier-factor",
        type=float,
        default=3.0,
        metavar="F",
        help="an outlier is F times farther from other beats than usual (default 3)",
    )
    outliers("--keep-outliers", action="store_true", help="put every beat in a class")
    add(
        "--budget", type=int, default=4000, metavar="N", help="measurements a centre (default 4000)"
    )
    add("--seed", type=int, default=0, metavar="N", help="the random seed (default 0)")
    add("--csv", type=Path, metavar="FILE", help="write a row for each beat")
    add("--plot", type=Path, metavar="FILE", help="draw the typical signals (.png, .pdf or .svg)")


def run(arguments: argparse.Namespace) -> None:
    from jspsa.applications import minimax_classes, plot_classes, read_beats, write_beats_csv
    from jspsa.applications.ecg.beats import MissingBeatsWarning

    check_outputs(arguments)
    record = Path(arguments.record or "").expanduser()
    for file in filter(None, (arguments.csv, arguments.plot)):
        if file.exists() and record.is_file() and file.samefile(record):
            raise ValueError(f"{file} is the recording itself. Write to another file.")
    with warnings.catch_warnings():
        # The summary says the same, except for which leads have gaps.
        warnings.filterwarnings("ignore", "(?!.*`in_gap`)", MissingBeatsWarning)
        beats = read_beats(
            arguments.record,
            leads=arguments.leads,
            start=arguments.start,
            stop=arguments.stop,
            annotations=arguments.annotations or not arguments.detect,
            rate=arguments.rate,
        )
    if len(beats.points) < arguments.classes:
        raise ValueError(
            f"There are fewer beats ({len(beats.points)}) than classes ({arguments.classes}). "
            "Choose a longer span, or lower --classes."
        )
    classes = minimax_classes(
        beats.points,
        arguments.classes,
        budget=arguments.budget,
        key=arguments.seed,
        outlier_factor=None if arguments.keep_outliers else arguments.outlier_factor,
    )
    print(arguments.record or "Example ECG: five minutes of MIT-BIH record 208, from SleepECG")
    _print_beats(beats)
    _print_classes(beats, classes)
    _print_outliers(beats, classes)
    if arguments.csv:
        write_beats_csv(arguments.csv, beats, classes)
        print(f"Wrote {arguments.csv}")
    if arguments.plot:
        figure = plot_classes(beats, classes)
        try:
            save_figure(figure, arguments.plot)
        finally:
            require("matplotlib.pyplot", "plot").close(figure)


def _print_beats(beats: Beats) -> None:
    from jspsa.applications.ecg.beats import describe_silences

    source = "detected" if beats.labels is None else "annotated"
    print(one_line(f"Leads {', '.join(beats.leads)} at {beats.rate:g} Hz"))
    if beats.other_signals:
        print(one_line(f"Signals not used: {', '.join(beats.other_signals)}"))
    print(
        f"{len(beats.points)} {source} beats of {beats.points.shape[1]} dimensions, "
        f"from {beats.times.min():.1f} s to {beats.times.max():.1f} s"
    )
    if len(beats.at_edge) or len(beats.in_gap):
        line = f"Left out: {len(beats.at_edge)} at the record's edge, {len(beats.in_gap)} in gaps"
        if beats.at_edge_labels is not None and beats.in_gap_labels is not None:
            line += f" (annotated {_tally([*beats.at_edge_labels, *beats.in_gap_labels])})"
        print(line)
    if len(beats.without_beats):
        print(f"No beats {describe_silences(beats)}")


def _tally(labels: Iterable[str]) -> str:
    return ", ".join(f"{symbol} {count}" for symbol, count in Counter(labels).most_common())


def _print_classes(beats: Beats, classes: Classes) -> None:
    print("\nclass   beats    radius" + ("" if beats.labels is None else "  annotations"))
    for label, (size, radius) in enumerate(zip(classes.sizes, classes.radii, strict=True)):
        tally = _tally(() if beats.labels is None else beats.labels[classes.labels == label])
        print(f"{label:5d} {size:7d} {radius:#9.4g}  {tally}".rstrip())
    if beats.labels is not None:
        print(f"Purity against the annotations: {classes.purity(beats.labels):.3f}")


def _print_outliers(beats: Beats, classes: Classes) -> None:
    outliers = sorted(classes.outliers, key=lambda index: -classes.distances[index])
    print(f"\nOutliers: {len(outliers) or 'none'}")
    if outliers:
        print("  seconds    sample  distance" + ("" if beats.labels is None else "  annotation"))
    for index in outliers[:_OUTLIERS_LISTED]:
        symbol = "" if beats.labels is None else f"  {beats.labels[index]}"
        time, sample, distance = beats.times[index], beats.samples[index], classes.distances[index]
        print(f"{time:9.2f} {sample:9d} {distance:#9.4g}{symbol}")
    if len(outliers) > _OUTLIERS_LISTED:
        print(f"These are the {_OUTLIERS_LISTED} farthest from any class. --csv lists them all.")
