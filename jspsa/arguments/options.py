"""The checks of a call's options that need no start."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jspsa import methods
from jspsa._core.checks import (
    check_choice,
    check_count,
    check_number,
    check_positive,
)
from jspsa._core.objective import (
    Caller,
    check_constraint_count,
    sum_of_squares,
    takes_key,
    takes_seed,
)
from jspsa._tracing.programs import TracedObjective
from jspsa.methods.base import Method
from jspsa.run.options import Options

_CONFLICTS = {
    "residuals": ("maximize", "noisy_constraints", "paired"),
    "paired": ("noisy_constraints", "target", "crn"),
    "workers": ("noisy_constraints", "batched"),
}
# With these, `auto` searches on the sum of squares.
_NOT_FOR_GAUSS_NEWTON = ("integer", "projection", "constraints", "workers")


def resolve_method(method: Method | str) -> Method:
    if isinstance(method, Method):
        return method
    if callable(method):
        name = getattr(method, "__name__", "spsa")
        raise TypeError(f"`method` must be a method or its name. Call the factory: {name}().")
    return resolve_factory(method)()


def resolve_factory(factory: Callable[..., Method] | str) -> Callable[..., Method]:
    if callable(factory):
        return factory
    if isinstance(factory, Method):
        raise TypeError(f"Pass the factory, jspsa.methods.{factory.name}, without calling it.")
    check_choice("method", factory, methods.FACTORIES)
    return methods.FACTORIES[factory]


def read_limits(options: Options) -> tuple[int | None, int | None]:
    if (options.budget is None) == (options.steps is None):
        raise ValueError(
            "Pass exactly one of `budget` (the most measurements to make) and `steps` "
            "(the iterations to make)."
        )

    if options.tol is not None:
        check_positive("tol", options.tol)
    if options.target is not None:
        check_number("target", options.target, lambda _: True, "a loss to stop at")
    if options.memory_limit is not None:
        check_positive("memory_limit", options.memory_limit)

    for name in ("tol", "target"):
        if options.constraint_count != 0 and getattr(options, name) is not None:
            raise ValueError(
                f"`{name}` would end the run before it has made its answer meet the "
                "`noisy_constraints`. Leave it out, and set `budget` instead."
            )

    def read(name: str) -> int | None:
        value = getattr(options, name)
        return None if value is None else check_count(name, value)

    return read("budget"), read("steps")


def read_objective(fun: Callable[..., Any], options: Options) -> Caller:
    if not isinstance(options.args, tuple):
        raise TypeError(
            f"`args` must be a tuple, but got {type(options.args).__name__}. Write args=(value,)."
        )
    if options.executor is not None and not hasattr(options.executor, "submit"):
        raise TypeError(f"`executor` must be a concurrent.futures one, not {options.executor!r}.")
    if options.executor is not None and options.batched:
        raise ValueError("A batched objective gets all its points at once, so drop `executor`.")
    if isinstance(options.batched, str):
        check_choice("kind of batch", options.batched, ["iteration"])
    if options.batch_size is not None:
        check_count("batch_size", options.batch_size)
        if not options.batched or options.batched == "iteration":
            raise ValueError(
                "`batch_size` limits the calls of `batched=True`. Pass that, or drop it."
            )
    if options.measurement_timeout is not None:
        check_positive("measurement_timeout", options.measurement_timeout)
        if options.executor is None:
            raise ValueError(
                "`measurement_timeout` needs an `executor`, since a call in this thread cannot be "
                "left behind. Pass one, such as concurrent.futures.ThreadPoolExecutor(4)."
            )
    if options.workers is not None and options.executor is None:
        raise ValueError(
            "`workers` needs an `executor` with at least that many, such as "
            f"concurrent.futures.ThreadPoolExecutor({options.workers})."
        )
    seeded = not takes_key(fun) and takes_seed(fun, 1 + options.paired + len(options.args))
    name, is_pair = "seed" if seeded else "key", options.row_count != 0
    caller = Caller(fun, name, options.sign, is_pair, converter(options), bool(options.paired))
    caller.check_crn(options.crn)
    return caller


def converter(options: Options) -> Callable[[Any], Any] | None:
    """What turns the objective's residuals into a measurement, if it returns any."""
    if not options.residuals:
        return None
    keeps, batched = options.keeps_residuals, bool(options.batched)
    return functools.partial(sum_of_squares, batched=batched, keeps=keeps)


def with_counted_rows(options: Options, objective: TracedObjective) -> Options:
    """``options`` with the number of constraints or residuals of the compiled objective."""
    if options.row_count == 0:
        return options
    count = objective.program.jaxpr.out_avals[0].size - 1
    check_constraint_count(count, options.row_count or count, options.row_name)
    counted: dict[str, Any] = {options.row_name: count}
    return dataclasses.replace(options, **counted)


def reconciled(options: Options) -> Options:
    """``options``, once they are known to fit together, with the method that ``auto`` means."""
    name = resolve_method(options.method).name
    if not isinstance(options.paired, bool | np.bool_):
        raise TypeError(f"`paired` must be True or False, but got {options.paired!r}.")
    if not isinstance(options.residuals, bool | np.bool_):
        check_count("residuals", options.residuals)
    if options.workers is not None:
        check_count("workers", options.workers)
    for option, others in _CONFLICTS.items():
        for other in (each for each in others if _is_given(options, option, each)):
            raise ValueError(f"`{option}` cannot be combined with `{other}`. Leave one out.")
    for option in ("workers", "paired"):
        if _is_given(options, option) and name not in ("auto", "spsa", "rdsa"):
            raise ValueError(
                f'Method {name!r} cannot take `{option}`. Use "auto", "spsa" or "rdsa".'
            )
    if name == "gauss_newton" and not options.residuals:
        raise ValueError(
            "Method 'gauss_newton' needs the residuals themselves. Return them from the "
            "objective, and pass `residuals=True`."
        )
    hindrances = [each for each in _NOT_FOR_GAUSS_NEWTON if _is_given(options, each)]
    if name == "gauss_newton" and hindrances:
        raise ValueError(f"Method 'gauss_newton' cannot take `{hindrances[0]}`. Use \"auto\".")
    if name == "auto" and options.residuals and not hindrances:
        return dataclasses.replace(options, method=methods.gauss_newton())
    return options


def _is_given(options: Options, *names: str) -> bool:
    def is_set(leaf: Any) -> bool:
        is_flag = isinstance(leaf, bool) or getattr(leaf, "dtype", None) == np.dtype(bool)
        return bool(np.any(leaf)) if is_flag else True

    return all(any(map(is_set, jax.tree.leaves(getattr(options, name)))) for name in names)
