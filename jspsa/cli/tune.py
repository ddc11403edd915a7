"""``jspsa tune``: tune any program's parameters, with no Python."""

import argparse
import contextlib
import functools
import math
import shutil
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

from jspsa._core.checks import check_positive
from jspsa._core.extras import require
from jspsa.analysis import Table, plot_run
from jspsa.cli import output, values
from jspsa.cli.parameter_file import Parameter, read_parameters
from jspsa.cli.program import Program, end_running_programs
from jspsa.drivers.minimize import minimize
from jspsa.results.escaping import one_line
from jspsa.results.result import Result
from jspsa.results.status import Status
from jspsa.run.log import Failure
from jspsa.run.workers import Reply

# If so many runs, or one for each worker if that is more, fail before any succeeds, tuning stops.
_FIRST_RUNS = 5
_NOT_A_SUCCESS = 1
_DESCRIPTION = """Tune a program that prints a noisy value last. In its command, {NAME} stands for a
parameter, {seed} for a fresh seed, and the word {params} for NAME=VALUE of all. With --paired,
{rival.NAME} and {rival} stand for the other setting."""


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "tune",
        help="tune the parameters of any program",
        usage="jspsa tune FILE --budget N [options] -- COMMAND ...",
        description=_DESCRIPTION,
    )
    add = parser.add_argument
    add("file", type=Path, help="a table with the columns name, start, low, high, whole and log")
    add("command", nargs="+", help="the program and its arguments, after --")
    add("--budget", type=values.count, required=True, help="the most runs of the program")
    add("--workers", type=values.count, default=1, help="how many run at once (default: 1)")
    add("--method", default="auto", help="auto, spsa or rdsa; options go like spsa:a=0.5,c=1")
    add("--seed", type=int, default=0, help="decides every random draw (default: 0)")
    add("--maximize", action="store_true", help="seek the highest value")
    add("--paired", action="store_true", help="a run prints one setting's value less its rival's")
    add("--timeout", type=float, metavar="SECONDS", help="a run that takes longer fails")
    add("--checkpoint", type=Path, metavar="FILE", help="keep the work, and go on from it")
    add("--log", type=Path, metavar="FILE", help="append each run to this CSV file")
    add("--dask", metavar="ADDRESS", help="run on the workers of this Dask scheduler")
    output.add_output_arguments(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    parameters, has_gains = read_parameters(arguments.file)
    if arguments.timeout is not None:
        check_positive("--timeout", arguments.timeout)
    program = Program(
        arguments.command, {p.name: p.is_whole for p in parameters}, arguments.timeout
    )
    program.check(paired=arguments.paired)
    if arguments.dask is None and shutil.which(arguments.command[0]) is None:
        raise FileNotFoundError(
            f"There is no program {arguments.command[0]!r} that may be run. No shell is used, so "
            "write one in this folder as ./name, and a script after its interpreter."
        )
    output.check_outputs(arguments)
    if has_gains:
        print("jspsa: the file's c_end and r_end are not used: it finds its own.", file=sys.stderr)
    with _executor(arguments) as executor:
        result = minimize(
            program.against if arguments.paired else program.alone,
            {p.name: p.start for p in parameters},
            **_options(arguments, parameters),
            executor=executor,
        )
    _report(arguments, parameters, result, executor.failures)
    if result.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    return 0 if result.success else _NOT_A_SUCCESS


def _options(arguments: argparse.Namespace, parameters: list[Parameter]) -> dict[str, Any]:
    def each(field: str) -> dict[str, Any]:
        return {p.name: getattr(p, field) for p in parameters}

    for p in parameters if arguments.paired else ():
        if not (p.scale or p.is_log or math.isfinite(p.high - p.low)):
            raise ValueError(f"With --paired, {p.name!r} needs a low and a high limit, or a scale.")
    (method,) = values.read_methods([arguments.method]).values()
    passed = ("budget", "workers", "maximize", "paired", "checkpoint", "log")
    return {name: getattr(arguments, name) for name in passed} | {
        "method": method,
        "key": arguments.seed,
        "bounds": (each("low"), each("high")),
        "integer": each("is_whole"),
        "log_scale": each("is_log"),
        "scales": each("scale"),
    }


class _Watched(Executor):
    """Counts failed runs, turns a lost worker into one, and raises if the first runs all fail."""

    def __init__(self, executor: Executor, first_runs: int, lost: Any = ()) -> None:
        self._executor, self._first_runs, self._lost = executor, first_runs, lost
        self.failures, self._has_succeeded, self._lock = 0, False, threading.Lock()

    def submit(self, function: Callable[..., Any], /, *args: Any, **keywords: Any) -> Future[Any]:
        outer: Future[Any] = Future()
        inner = self._executor.submit(function, *args, **keywords)
        outer.add_done_callback(lambda _: outer.cancelled() and inner.cancel())
        inner.add_done_callback(functools.partial(self._pass_on, outer))
        return outer

    def _pass_on(self, outer: Future[Any], inner: Future[Any]) -> None:
        if inner.cancelled() or not outer.set_running_or_notify_cancel():
            return
        try:
            outer.set_result(self._counted(inner))
        except Exception as error:
            outer.set_exception(error)

    def _counted(self, future: Future[Any]) -> Reply:
        try:
            # The program has its own noise, so what its launcher draws is of no account.
            reply = Reply(future.result().value)
        except self._lost:
            reply = Reply(Failure("its worker died"))
        with self._lock:
            if not isinstance(reply.value, Failure):
                self._has_succeeded = True
                return reply
            self.failures += 1
            if not self._has_succeeded and self.failures >= self._first_runs:
                raise ValueError(
                    f"The first {self.failures} runs of the program all failed. In the last, "
                    f"{one_line(' '.join(reply.value.reason.split()))}"
                )
        return reply


@contextlib.contextmanager
def _executor(arguments: argparse.Namespace) -> Iterator[_Watched]:
    first_runs = min(max(_FIRST_RUNS, arguments.workers), arguments.budget // 2 + 1)
    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():  # `kill` then keeps the work too.
            usual = signal.signal(signal.SIGTERM, signal.default_int_handler)
            stack.callback(signal.signal, signal.SIGTERM, usual)
        if arguments.dask is None:
            pool = stack.enter_context(ThreadPoolExecutor(arguments.workers))
            stack.callback(end_running_programs)
            yield _Watched(pool, first_runs)
        else:
            dask = require("distributed", "dask")
            client = stack.enter_context(dask.Client(arguments.dask, set_as_default=False))
            yield _Watched(client.get_executor(pure=False), first_runs, dask.KilledWorker)


def _report(
    arguments: argparse.Namespace,
    parameters: list[Parameter],
    result: Result,
    failures: int,
) -> None:
    best = {
        p.name: round(float(result.x[p.name])) if p.is_whole else float(result.x[p.name])
        for p in parameters
    }
    rows = [
        {
            "parameter": p.name,
            "start": round(p.start) if p.is_whole else p.start,
            "tuned": best[p.name],
        }
        for p in parameters
    ]
    notes = [
        f"{result.nfev} runs." + f" {failures} failed since this command began." * bool(failures)
    ]
    if math.isfinite(result.fun):
        kind = "Against the start" if arguments.paired else "Value"
        notes.insert(0, f"{kind}: {result.fun:.6g} +- {result.fun_se:.2g}")
    notes.append(result.message if result.status is not Status.SKIPPED else Status.BUDGET.message)
    try:
        shown = [row | {name: f"{row[name]:.7g}" for name in ("start", "tuned")} for row in rows]
        print(Table(shown, notes=notes))
    finally:  # A closed pipe must not cost the files.
        summary = {"x": best, "fun": result.fun, "fun_se": result.fun_se, "nfev": result.nfev}
        summary |= {"success": result.success, "status": result.status.name}
        output.write_outputs(arguments, Table(rows, notes=notes), **summary)
    if arguments.plot is not None and result.course:
        figure = require("matplotlib.figure", "plot").Figure()
        output.save_figure(plot_run(result, figure=figure), arguments.plot)
    elif arguments.plot is not None:
        print("jspsa: no iteration was made, so there is nothing to plot.", file=sys.stderr)
