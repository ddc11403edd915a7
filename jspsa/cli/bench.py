"""``jspsa bench``: throughput, compile time and memory on this machine."""

import argparse
import sys
from pathlib import Path
from typing import Any

from jspsa import methods, problems
from jspsa._core.checks import check_count
from jspsa._core.extras import require
from jspsa.analysis import Table
from jspsa.analysis.drawing import legend_above
from jspsa.cli.output import add_output_arguments, check_outputs, save_figure, write_outputs
from jspsa.studies import throughput


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "bench",
        help="measure speed and memory on this machine",
        description="For each method, varies the replications at the first dimension, then the "
        "dimensions at a fixed number of replications. Each case runs in a process of its own.",
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    add = parser.add_argument
    add("--device", help="cpu, gpu, tpu, or one such as gpu:1; without it, all that JAX prefers")
    add(
        "--methods",
        nargs="+",
        choices=methods.GENERAL,
        default=["spsa", "auto"],
        metavar="NAME",
        help="methods, at their defaults",
    )
    add(
        "--replications",
        nargs="+",
        type=int,
        default=[10**n for n in range(6)],
        metavar="N",
        help="the first series",
    )
    add(
        "--dimensions",
        nargs="+",
        type=int,
        default=[10, 100, 1000],
        metavar="P",
        help="the second series",
    )
    add(
        "--fixed-replications",
        type=int,
        default=100,
        metavar="N",
        help="replications in the second series",
    )
    add("--budget", type=int, default=1000, help="measurements in each replication")
    add(
        "--problem",
        choices=problems.FACTORIES,
        default="sphere",
        metavar="NAME",
        help="a built-in problem",
    )
    add_output_arguments(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    check_outputs(arguments)
    first, *later = arguments.dimensions
    sizes = [(count, first) for count in arguments.replications]
    if later:
        sizes += [(arguments.fixed_replications, dimension) for dimension in (first, *later)]
    for count, dimension in sizes:
        check_count("--replications", count)
        check_count("--dimensions", dimension)
    cases = [
        throughput.Case(method, *size, arguments.problem, arguments.budget, arguments.device)
        for method in arguments.methods
        for size in dict.fromkeys(sizes)
    ]
    rows: list[dict[str, Any]] = []
    machine: dict[str, Any] = {}
    try:
        for number, case in enumerate(cases, start=1):
            label = f"{case.method}, {case.replications} replications, dimension {case.dimension}"
            print(f"[{number}/{len(cases)}] {label}", file=sys.stderr)
            row, machine = throughput.measure_apart(case)
            rows.append(row)
    finally:  # Finished cases are worth keeping after Ctrl-C, or a case that does not fit.
        if rows:
            _report(arguments, rows, machine)


def _report(
    arguments: argparse.Namespace, rows: list[dict[str, Any]], machine: dict[str, Any]
) -> None:
    table = Table(
        rows,
        title=f"{arguments.problem}, {arguments.budget} measurements a replication",
        notes=["; ".join(f"{name}: {value}" for name, value in machine.items())],
    )
    print(table)
    write_outputs(arguments, table, machine=machine)
    if arguments.plot is not None:
        fixed = {"dimension": arguments.dimensions[0], "replications": arguments.fixed_replications}
        _plot(arguments.plot, rows, fixed, f"{machine['devices']} ({machine['processor']})")


def _plot(path: Path, rows: list[dict[str, Any]], fixed: dict[str, int], title: str) -> None:
    figure = require("matplotlib.figure", "plot").Figure((9, 3.8), layout="constrained")
    panels = [("replications", "dimension")]
    if len({row["dimension"] for row in rows}) > 1:
        panels.append(("dimension", "replications"))
    for ax, (swept, held) in zip(
        figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True
    ):
        for method in dict.fromkeys(row["method"] for row in rows):
            chosen = [row for row in rows if (row["method"], row[held]) == (method, fixed[held])]
            points = sorted((row[swept], row["measurements/s"]) for row in chosen)
            ax.loglog(*zip(*points, strict=True), marker="o", label=method)
        ax.set(xlabel=f"{swept} ({held}: {fixed[held]})", ylabel="measurements per second")
        legend_above(ax)
    figure.suptitle(title)
    save_figure(figure, path)
