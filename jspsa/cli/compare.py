"""``jspsa compare``: several methods on a built-in problem or on the user's own function."""

import argparse
from typing import Any

import jax
import numpy as np

from jspsa import analysis, methods, problems
from jspsa._core.checks import check_choice
from jspsa._core.layout import is_number_list
from jspsa.cli.output import add_output_arguments, check_outputs, report
from jspsa.cli.user_code import UserCode
from jspsa.cli.values import count, numbers, read_methods
from jspsa.problems.problem import METRICS, NOISE_MODELS

_METHODS = ("auto", "spsa", "fdsa", "random_search")
_BUDGET = 2000
_NOISE = 0.1
_PLOTS = {
    "convergence": analysis.plot_convergence,
    "spread": analysis.plot_spread,
    "solvability": analysis.plot_solvability,
    "paths": analysis.plot_paths,
    "hessian": analysis.plot_hessian_error,
}


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "compare",
        help="compare methods on a built-in problem or on your own function",
        description="Compare methods at equal budgets, on paired random numbers.",
        epilog="example: jspsa compare rosenbrock -p 4 --methods spsa spsa:momentum=0.9 fdsa",
    )
    parser.set_defaults(run=run)
    add = parser.add_argument
    add(
        "problems",
        nargs="+",
        metavar="PROBLEM",
        help=f"file.py:function, or one of {', '.join(problems.FACTORIES)}",
    )
    add(
        "-m",
        "--methods",
        nargs="+",
        action="extend",
        metavar="METHOD",
        help=f"of {', '.join(methods.FACTORIES)}; with options like spsa:a=0.5,c=1; "
        "or file.py:name, a method or a function that makes one "
        f"(default: {' '.join(_METHODS)})",
    )
    limit = parser.add_mutually_exclusive_group().add_argument
    limit("--budget", type=count, metavar="N", help=f"measurements a run (default {_BUDGET})")
    limit("--steps", type=count, metavar="N", help="or: iterations a run")
    add("--replications", type=count, default=50, metavar="N", help="(default 50)")
    add("--seed", type=int, default=0, metavar="N", help="(default 0)")
    _add_problem_arguments(parser.add_argument_group("problem").add_argument)
    _add_scoring_arguments(parser.add_argument_group("scoring").add_argument)
    add_output_arguments(parser).add_argument(
        "--plot-kind", choices=_PLOTS, help="what --plot draws (default: convergence)"
    )


def _add_problem_arguments(add: Any) -> None:
    add("-p", "--dimension", type=count, metavar="N", help="(default: that of the start, or 10)")
    add(
        "--x0",
        type=numbers,
        nargs="+",
        metavar="X",
        help="the start; with -p, one number may stand for all "
        "(default: the problem's, or the file's variable x0)",
    )
    add("--noise", type=float, metavar="SD", help=f"of a built-in problem (default {_NOISE})")
    add("--noise-model", choices=NOISE_MODELS, help="of a built-in problem (default: additive)")
    add("--bounds", type=numbers, nargs=2, metavar=("LOW", "HIGH"), help="each like 0 or 0,1,2")
    add("--probe-outside", action="store_true", help="allow measurements outside the bounds")
    add("--crn", action="store_true", help="the probes of an iteration share random numbers")
    add("--no-jit", action="store_true", help="call the function as plain Python")
    add(
        "--dtype",
        choices=("float32", "float64"),
        help="(default: float32 for a built-in problem, float64 for --x0 or a list in a file)",
    )


def _add_scoring_arguments(add: Any) -> None:
    add("--metric", choices=METRICS, help="(default: normalized_loss if the optimum is known)")
    add("--loss", metavar="FILE.py:FUNCTION", help="the noise-free loss of your own function")
    add("--scoring-measurements", type=count, metavar="N", help="or: how many fresh measurements")
    add("--baseline", metavar="METHOD", help="of the paired differences (default: the first)")
    add("--confidence", type=float, default=0.95, metavar="LEVEL", help="(default 0.95)")


def run(arguments: argparse.Namespace) -> None:
    check_outputs(arguments)
    if arguments.plot_kind and not arguments.plot:
        raise ValueError("--plot-kind needs --plot FILE.")
    if arguments.probe_outside and not arguments.bounds:
        raise ValueError("--probe-outside needs --bounds.")
    code = UserCode()
    with code.locating_errors():
        rivals = read_methods(arguments.methods or _METHODS, code)
        if arguments.baseline is not None:
            check_choice("baseline", arguments.baseline, rivals)
        comparison = analysis.compare(
            _read_problems(arguments, code),
            methods=rivals,
            budget=None if arguments.steps else arguments.budget or _BUDGET,
            steps=arguments.steps,
            replications=arguments.replications,
            key=arguments.seed,
            loss=None if arguments.loss is None else code.load(arguments.loss)[0],
            metric=arguments.metric,
            scoring_measurements=arguments.scoring_measurements,
            confidence=arguments.confidence,
            bounds=arguments.bounds and tuple(map(np.squeeze, arguments.bounds)),
            probe_outside=arguments.probe_outside,
            crn=arguments.crn,
            jit=False if arguments.no_jit else None,
        )
        kind = arguments.plot_kind or "convergence"
        panels = (None,) if kind == "solvability" else comparison.problems
        differences = comparison.differences(arguments.baseline)
        report(arguments, comparison, comparison.table(), differences, _PLOTS[kind], panels)


def _read_problems(arguments: argparse.Namespace, code: UserCode) -> dict[str, dict[str, Any]]:
    own = [text for text in arguments.problems if ":" in text or text.endswith(".py")]
    if own == arguments.problems and (arguments.noise is not None or arguments.noise_model):
        raise ValueError("--noise and --noise-model apply to the built-in problems only.")
    start = _given_start(arguments)
    found = {}
    for text in arguments.problems:
        if text in own:
            fun, module = code.load(text)
            default = fun.x0 if isinstance(fun, problems.Problem) else getattr(module, "x0", None)
        else:
            fun = _built_in(text, arguments, arguments.dimension if start is None else len(start))
            default = fun.start if arguments.dtype else fun.x0
        x0 = default if start is None else start
        if x0 is None:
            raise ValueError(f"{text} needs a start. Pass --x0, or set a variable x0 in the file.")
        found[text] = {"fun": fun, "x0": _checked_start(x0, arguments)}
    return found


def _built_in(text: str, arguments: argparse.Namespace, dimension: int | None) -> problems.Problem:
    name = text.replace("-", "_")
    check_choice("problem", name, problems.FACTORIES)
    options = {"dimension": dimension, "noise_model": arguments.noise_model}
    return problems.FACTORIES[name](
        noise=_NOISE if arguments.noise is None else arguments.noise,
        **{option: value for option, value in options.items() if value is not None},
    )


def _given_start(arguments: argparse.Namespace) -> np.ndarray | None:
    if arguments.x0 is None:
        return None
    start = np.concatenate(arguments.x0)
    return np.repeat(start, arguments.dimension or 1) if len(start) == 1 else start


def _checked_start(x0: Any, arguments: argparse.Namespace) -> Any:
    if callable(x0):
        if arguments.dtype or arguments.dimension or arguments.plot_kind == "paths":
            _check_size(jax.eval_shape(x0, jax.random.key(0)), arguments)
        if arguments.dtype:
            raise ValueError("The function x0 decides the dtype, so leave --dtype out.")
        return x0
    _check_size(x0, arguments)
    if arguments.dtype is None:
        return x0
    return jax.tree.map(lambda leaf: np.asarray(leaf, arguments.dtype), x0, is_leaf=is_number_list)


def _check_size(x0: Any, arguments: argparse.Namespace) -> None:
    size = sum(np.size(leaf) for leaf in jax.tree.leaves(x0))
    if arguments.dimension not in (None, size):
        raise ValueError(f"The start has {size} parameters, but -p is {arguments.dimension}.")
    if arguments.plot_kind == "paths" and size != 2:
        raise ValueError(f"--plot-kind paths needs 2 parameters, but there are {size}.")
