"""``compare``: several methods on one or several problems, on paired random numbers."""

import functools
import hashlib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from jspsa._core.checks import check_number
from jspsa._core.keys import KeyLike
from jspsa._core.structs import PyTree
from jspsa.analysis.comparison import Comparison, Entry, make_entry
from jspsa.analysis.scoring import make_scorer
from jspsa.arguments.options import resolve_method
from jspsa.drivers.replicate import as_study, prepare_batch, replicate
from jspsa.methods.base import Method
from jspsa.parallel.dispatch import run_batch
from jspsa.problems import Problem
from jspsa.results.escaping import one_line
from jspsa.run.options import Options
from jspsa.run.progress import labelled

_DEFAULT_REPLICATIONS = 50
_OWN_ARGUMENTS = ("fun", "x0", "methods", "loss", "metric", "scoring_measurements")


def compare(
    fun: Callable[..., Any] | Sequence[Any] | Mapping[str, Any],
    x0: PyTree = None,
    *,
    methods: Sequence[Method | str] | Mapping[str, Method | str] | None = None,
    budget: int | None = None,
    steps: int | None = None,
    replications: int | None = None,
    key: KeyLike = 0,
    loss: Callable[..., Any] | None = None,
    metric: str | None = None,
    scoring_measurements: int | None = None,
    confidence: float = 0.95,
    history: int | Sequence[int] | None = 40,
    **options: Any,
) -> Comparison:
    """Replicate several methods at one budget, and score them.

    Replication ``i`` has the same start and meets the same noise under every method, so their
    differences are paired. A replication that fails is scored at its last finite iterate.
    After an exception or Ctrl-C, the exception's ``comparison`` holds the studies that finished.

    Args:
        fun: An objective or a :class:`jspsa.problems.Problem`; or several, in a list or in a dict
            by label. One with settings of its own is a dict of this function's arguments, such as
            ``{"fun": f, "x0": start, "budget": 500}``.
        x0: As in :func:`jspsa.replicate`. Default: the problem's own.
        methods: Methods or their names, in a list or in a dict by label.
        budget: The measurements that each method may make. Scoring comes on top.
        steps: Or: the iterations that each makes, whatever they cost.
        replications: Default 50, or the number of stacked starts.
        key: An int or a JAX key. It decides every random draw.
        loss: The noise-free loss to score by: ``loss(x, *args)``, or a problem. Default: that of
            ``fun`` if it is a problem, else the mean of fresh measurements.
        metric: ``"loss"``; or, for a problem, ``"normalized_loss"`` (its default) or ``"nmse"``.
        scoring_measurements: How many fresh measurements score an answer. Default: a tenth of
            ``budget`` or ``steps``, from 4 to 100.
        confidence: The level of the intervals.
        history: The points of the curves, as in :func:`jspsa.minimize`. ``None`` keeps none.
        **options: Other keyword arguments of :func:`jspsa.replicate`. ``final_measurements``
            defaults to 0, unless there are ``noisy_constraints``. A ``checkpoint`` folder gets a
            folder for each study.

    >>> import jspsa
    >>> gains = {"a": 0.1, "c": 0.1}
    >>> methods = [jspsa.methods.spsa(**gains), jspsa.methods.fdsa(**gains)]
    >>> comparison = compare(jspsa.problems.sphere(4, noise=0.01), methods=methods, budget=200)
    >>> comparison.difference("spsa", "fdsa").interval[1] < 0
    True
    """
    check_number("confidence", confidence, lambda number: 0 < number < 1, "between 0 and 1")
    shared = {
        "x0": x0,
        "methods": methods,
        "budget": budget,
        "steps": steps,
        "replications": replications,
        "key": key,
        "loss": loss,
        "metric": metric,
        "scoring_measurements": scoring_measurements,
        "history": history,
    } | options
    # Everything is checked before anything runs, so that a mistake costs no waiting.
    runs = [
        (f"{problem}: {method}", run)
        for problem, own in _read_problems(fun).items()
        for method, run in _plan(problem, _merged(shared, own), float(confidence)).items()
    ]
    entries: list[Entry] = []
    try:
        for number, (label, run) in enumerate(runs, start=1):
            with labelled(one_line(f"{number}/{len(runs)} {label}")):
                entries.append(run())
    except (Exception, KeyboardInterrupt) as error:
        if entries:
            vars(error)["comparison"] = Comparison(tuple(entries))
            error.add_note("jspsa: this exception's `comparison` holds the studies that finished.")
        raise
    return Comparison(tuple(entries))


def _merged(shared: dict[str, Any], own: Mapping[str, Any]) -> dict[str, Any]:
    defaults = {n: v for n, v in (replicate.__kwdefaults__ or {}).items() if n != "method"}
    for name in (shared.keys() | own.keys()) - {*defaults, *_OWN_ARGUMENTS}:
        hint = " Pass a list as `methods`." if name == "method" else ""
        raise TypeError(f"compare() got an unexpected keyword argument {name!r}.{hint}")
    # A problem's own limit replaces the shared one, of either kind.
    limits = {"budget": None, "steps": None} if own.keys() & {"budget", "steps"} else {}
    given = shared | limits | dict(own)
    # Only the final measurements show whether noisy constraints hold.
    final = {"final_measurements": None if given.get("noisy_constraints") else 0}
    return defaults | final | given


def _plan(problem: str, given: dict[str, Any], confidence: float) -> dict[str, Callable[[], Entry]]:
    """For each method, a function that runs it."""
    fun, x0, count = given["fun"], given["x0"], given["replications"]
    if x0 is None:
        if not isinstance(fun, Problem):
            raise ValueError(f"Pass `x0`: {problem!r} is not a Problem, so it has no start.")
        x0 = fun.x0
    if count is None and not given["stacked_x0"]:
        count = _DEFAULT_REPLICATIONS
    prepared = {}
    for label, method in _read_methods(given["methods"]).items():
        folder = _subfolder(given["checkpoint"], problem, label)
        options = Options.among(given | {"method": method, "checkpoint": folder})
        try:
            prepared[label] = prepare_batch(fun, x0, options, count, given["stacked_x0"])
        except (ValueError, TypeError) as error:
            error.add_note(f"This is for method {label!r} on {problem!r}.")
            raise
    setup, batch = next(iter(prepared.values()))
    if setup.traced:
        raise ValueError("Call `compare` outside jax.jit and jax.vmap.")
    scorer = make_scorer(
        fun,
        setup,
        batch.start.value,
        loss=given["loss"],
        metric=given["metric"],
        measurements=given["scoring_measurements"],
    )

    def run(label: str) -> Entry:
        rows = run_batch(*prepared[label], progress=given["progress"])
        return make_entry(problem, label, as_study(*prepared[label], rows), scorer, confidence)

    return {label: functools.partial(run, label) for label in prepared}


def _subfolder(folder: Any, *labels: str) -> Path | None:
    """Named by a hash, since a label may hold anything."""
    name = hashlib.sha256(repr(labels).encode()).hexdigest()[:16]
    return None if folder is None else Path(folder) / f"study-{name}"


def _read_problems(fun: Any) -> dict[str, Mapping[str, Any]]:
    def settings(item: Any) -> Mapping[str, Any]:
        own = item if isinstance(item, Mapping) and not callable(item) else {"fun": item}
        if not callable(own.get("fun")):
            raise TypeError(
                "A problem must be a function, a jspsa.problems.Problem, or a dict that holds one "
                f'as "fun", but got {item!r}.'
            )
        return own

    def name(own: Mapping[str, Any]) -> str:
        function = own["fun"]
        if isinstance(function, Problem):
            return function.name
        return getattr(function, "__name__", "objective").replace("<lambda>", "objective")

    if callable(fun) or not isinstance(fun, Mapping | list | tuple):
        fun = [fun]
    return _by_label("fun", fun, settings, name)


def _read_methods(methods: Any) -> dict[str, Method]:
    if methods is None:
        raise ValueError('Pass `methods`, such as ["spsa", "fdsa"] or {"label": method}.')
    if not isinstance(methods, Mapping | list | tuple):
        methods = [methods]
    return _by_label("methods", methods, resolve_method, lambda method: method.name)


def _by_label(
    argument: str, items: Any, read: Callable[[Any], Any], name: Callable[[Any], str]
) -> dict[str, Any]:
    """A dict's own labels; or, for a list, names that are numbered where they repeat."""
    if not items:
        raise ValueError(f"`{argument}` is empty.")
    if isinstance(items, Mapping):
        for label in items:
            if not isinstance(label, str):
                raise TypeError(f"The labels in `{argument}` must be strings, but got {label!r}.")
        return {label: read(item) for label, item in items.items()}
    values = [read(item) for item in items]
    names = [name(value) for value in values]
    labels = [
        text if names.count(text) == 1 else f"{text} #{names[: place + 1].count(text)}"
        for place, text in enumerate(names)
    ]
    return dict(zip(labels, values, strict=True))
