"""The checks of a call's options that need no start."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jspsa import methods
from jspsa._core.checks import (
    check_choice,
    check_count,
    check_number,
    check_positive,
)
from jspsa._core.objective import Caller, check_constraint_count, takes_key, takes_seed
from jspsa._tracing.programs import TracedObjective
from jspsa.methods.base import Method
from jspsa.run.options import Options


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
    seeded = not takes_key(fun) and takes_seed(fun, 1 + len(options.args))
    caller = Caller(fun, "seed" if seeded else "key", options.sign, options.constraint_count != 0)
    caller.check_crn(options.crn)
    return caller


def with_counted_constraints(options: Options, objective: TracedObjective) -> Options:
    """``options`` with the number of noisy constraints that the compiled objective returns."""
    if options.constraint_count == 0:
        return options
    count = objective.program.jaxpr.out_avals[0].size - 1
    check_constraint_count(count, options.constraint_count or count)
    return dataclasses.replace(options, noisy_constraints=count)
