"""``jspsa study``: a published experiment, beside the published figures."""

import argparse
import inspect
import typing
from collections.abc import Callable
from typing import Any

from jspsa.cli.output import add_output_arguments, check_outputs, report
from jspsa.cli.values import count
from jspsa.studies import EXPERIMENTS, Experiment


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "study",
        help="run a published experiment",
        description="Run a published experiment, and print its figures beside the published ones.",
    )
    parser.set_defaults(run=lambda _: parser.print_help())
    experiments = parser.add_subparsers(title="experiments", metavar="EXPERIMENT")
    for name, declare in EXPERIMENTS.items():
        summary = (inspect.getdoc(declare) or "").partition("\n")[0]
        one = experiments.add_parser(name, help=summary.replace("%", "%%"), description=summary)
        one.set_defaults(run=run, declare=declare)
        one.add_argument(
            "--replications", type=count, metavar="N", help="how many (default: the experiment's)"
        )
        one.add_argument("--seed", type=int, default=0, metavar="N", help="(default 0)")
        _add_options(one, declare)
        add_output_arguments(one)


def _add_options(parser: argparse.ArgumentParser, declare: Callable[..., Experiment]) -> None:
    """A flag for each option, which is annotated as ``Annotated[type, "help"]``."""
    hints = typing.get_type_hints(declare, include_extras=True)
    for name, parameter in inspect.signature(declare).parameters.items():
        kind, text = typing.get_args(hints[name])
        how = {"action": argparse.BooleanOptionalAction} if kind is bool else {"type": kind}
        parser.add_argument(
            "--" + name.replace("_", "-"),
            default=parameter.default,
            help=f"{text} (default {parameter.default})".replace("%", "%%"),
            **how,  # type: ignore[arg-type]
        )


def run(arguments: argparse.Namespace) -> None:
    check_outputs(arguments)
    names = inspect.signature(arguments.declare).parameters
    experiment = arguments.declare(**{name: getattr(arguments, name) for name in names})
    comparison = experiment.run(replications=arguments.replications, key=arguments.seed)
    baseline = experiment.baseline
    differences = None if baseline is None else comparison.differences(baseline)
    table = experiment.table(comparison)
    report(arguments, comparison, table, differences, experiment.plot, comparison.problems)
