"""``jspsa demo``: SPSA's saving over finite differences, the untuned default, and the speed."""

import argparse
import time
from typing import Any

import numpy as np

from jspsa.analysis import Comparison, Table, compare
from jspsa.cli.output import add_output_arguments, check_outputs, report
from jspsa.cli.values import count
from jspsa.studies.first_order import equal_gains_on_a_sphere, plot_on_log_axis, to_match_fdsa

_DIMENSION = 20
_DEFAULT = "auto, untuned"
# The default method fits a model as it goes, so it gets fewer and shorter runs.
_DEFAULT_REPLICATIONS, _DEFAULT_BUDGET = 10, 10_000


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "demo",
        help="see what the library is for, in under a minute",
        description="Replicate finite differences, SPSA and the untuned default method on one "
        "noisy problem, and print the measurements that each needs and the speed of the study.",
    )
    parser.add_argument(
        "--replications", type=count, default=500, metavar="N", help="how many (default 500)"
    )
    add_output_arguments(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    check_outputs(arguments)
    setting = equal_gains_on_a_sphere(_DIMENSION)
    setting |= {"replications": arguments.replications, "metric": "normalized_loss"}
    print(
        f"Minimizing sum(x^2) over {_DIMENSION} parameters, from measurements with noise of s.d. 1."
        f"\nFinite differences (FDSA) take {2 * _DIMENSION} measurements a step, and SPSA takes 2."
        "\nCompiling and running ...\n",
        flush=True,
    )
    tuned = compare(**setting)
    marks = [mark for mark in setting["history"] if mark < _DEFAULT_BUDGET]
    short = {
        "methods": {_DEFAULT: "auto"},
        "budget": _DEFAULT_BUDGET,
        "history": [*marks, _DEFAULT_BUDGET],
        "replications": min(arguments.replications, _DEFAULT_REPLICATIONS),
    }
    comparison = Comparison((*tuned, *compare(**setting | short)))
    table = _table(comparison, _speed(setting))
    report(arguments, comparison, table, None, plot_on_log_axis, comparison.problems)


def _speed(setting: dict[str, Any]) -> str:
    """Runs SPSA's study again, now that it is compiled."""
    alone: dict[str, Any] = {"methods": [setting["methods"]["SPSA"]]}
    started = time.perf_counter()
    [entry] = compare(**setting | alone)
    seconds, millions = time.perf_counter() - started, np.sum(entry.study.nfev) / 1e6
    return (
        f"Speed: SPSA's {millions:.3g} million measurements took {seconds:.2g} s once compiled, "
        f"or {millions / seconds:.3g} million a second."
    )


def _table(comparison: Comparison, speed: str) -> Table:
    goal = comparison["FDSA"]
    spent = int(goal.study.nfev.max())
    rows = []
    for entry in comparison:
        needed = spent if entry is goal else to_match_fdsa(entry, comparison)
        rows.append(
            {
                "method": entry.method,
                "replications": len(entry.study),
                "measurements": int(entry.study.nfev.max()),
                "loss left": entry.score.mean,
                "to match FDSA": needed,
                "saving": needed and spent / needed,
                "failures": entry.score.failures,
            }
        )
    return Table(
        rows,
        title="The mean share of the starting loss that is left",
        notes=(
            "To match FDSA: the measurements needed to reach FDSA's final loss; blank if never.",
            "FDSA and SPSA were given the same good gains. The default method was given none.",
            "A plain bowl is an easy problem. The manual's page on accuracy has hard ones.",
            speed,
        ),
    )
