"""What ``compare`` returns."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jspsa._core.checks import check_choice
from jspsa._core.notices import notify
from jspsa.analysis.scoring import Scorer
from jspsa.analysis.summaries import Summary, paired_differences
from jspsa.problems import Problem
from jspsa.results.result import History, Study
from jspsa.results.tables import Row, Table


class Curve(NamedTuple):
    """``values[i, j]`` is the score of replication ``i`` after ``measurements[j]``."""

    measurements: np.ndarray
    values: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Entry:
    """One method on one problem.

    Attributes:
        problem: The problem's label.
        method: The method's label.
        study: The replications.
        score: The scores of their answers.
    """

    problem: str
    method: str
    study: Study = dataclasses.field(repr=False)
    score: Summary
    _scorer: Scorer = dataclasses.field(repr=False)

    @property
    def metric(self) -> str:
        """What the score is, in words."""
        return self._scorer.description

    @property
    def failed(self) -> np.ndarray:
        """For each replication, whether it broke off or has no finite score."""
        return _failed(self.study, self.score.values)

    @functools.cached_property
    def curve(self) -> Curve:
        """The scores along the history."""
        history = history_of(self)
        values = self._scorer.for_curve(len(history.nfev))(history.x)
        ends = jax.tree.map(lambda leaf: leaf[:, -1], history.x)
        if jax.tree.all(jax.tree.map(np.array_equal, ends, self.study.x)):
            values = np.column_stack([values[:, :-1], self.score.values])
        return Curve(history.nfev, values)


def make_entry(problem: str, method: str, study: Study, scorer: Scorer, confidence: float) -> Entry:
    values = _answers_scored(study, scorer)
    floor = -np.inf if scorer.metric == "loss" or values.min() < 0 else 0.0
    score = Summary(values, int(_failed(study, values).sum()), confidence, floor)
    entry = Entry(problem, method, study, score, scorer)
    if study.history is not None:
        _ = entry.curve  # Now, since the user may go on to change what the objective reads.
    return entry


def _answers_scored(study: Study, scorer: Scorer) -> np.ndarray:
    return scorer(jax.tree.map(lambda leaf: np.asarray(leaf)[:, None], study.x))[:, 0]


def landscape_of(entry: Entry, grid: np.ndarray) -> np.ndarray:
    """The loss at a grid of flat points; NaN if that is too costly, or no longer the one scored."""
    scorer = entry._scorer
    if scorer.is_cheap:
        again = _answers_scored(entry.study, scorer)
        if np.allclose(again, entry.score.values, atol=0, equal_nan=True):
            return scorer.landscape(grid)
        notify("The loss has changed since `compare` ran, so its contours are left out.")
    return np.full(grid.shape[:-1], np.nan)


def _failed(study: Study, scores: np.ndarray) -> np.ndarray:
    return ~np.asarray(study.success) | ~np.isfinite(scores)


def history_of(entry: Entry) -> History:
    if entry.study.history is None:
        raise ValueError("This needs a history. Leave `history=None` out of `compare`.")
    return entry.study.history


def scorer_of(entry: Entry) -> Scorer:
    return entry._scorer


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """An :class:`Entry` for each problem and method. Printing it shows its tables.

    ``comparison[problem, method]`` is one entry; with one problem, so is ``comparison[method]``.
    """

    entries: tuple[Entry, ...]

    @property
    def problems(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(entry.problem for entry in self))

    @property
    def methods(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(entry.method for entry in self))

    def __iter__(self) -> Iterator[Entry]:
        return iter(self.entries)

    def __len__(self) -> int:
        return len(self.entries)

    def __getitem__(self, labels: str | tuple[str | None, str]) -> Entry:
        problem, method = labels if isinstance(labels, tuple) else (None, labels)
        entries = {entry.method: entry for entry in entries_of(self, problem)}
        check_choice("method", method, entries)
        return entries[method]

    def select(self, *methods: str) -> "Comparison":
        """The entries of these methods alone, for a smaller table or plot."""
        for method in methods or [None]:
            check_choice("method", method, self.methods)
        return Comparison(tuple(entry for entry in self if entry.method in methods))

    def difference(self, method: str, baseline: str, *, problem: str | None = None) -> Summary:
        """``method``'s score minus ``baseline``'s, replication by replication."""
        first, second = self[problem, method], self[problem, baseline]
        values = paired_differences(first.score.values, second.score.values)
        return Summary(values, int(np.sum(first.failed | second.failed)), first.score.confidence)

    def table(self) -> Table:
        """A row for each entry: the mean with its error and interval, the median, the failures."""
        rows = [
            _labels(entry) | {"measurements": int(np.max(entry.study.nfev))} | _cells(entry.score)
            for entry in self
        ]
        limits = {(entry.study.info["budget"], entry.study.info["steps"]) for entry in self}
        (budget, steps), *others = limits
        limit = f" after {steps} iterations" if steps else f" on a budget of {budget} measurements"
        hidden = ("measurements",) if budget and not others else ()
        return self._tabulate(rows, "" if others else limit, hidden)

    def differences(self, baseline: str | None = None) -> Table:
        """Each method's paired difference from ``baseline``, by default each problem's first.

        ``wins`` is the share of replications in which the method ends better than the baseline.
        """
        rows = []
        for entry in self:
            other = entries_of(self, entry.problem)[0].method if baseline is None else baseline
            paired = self.difference(entry.method, other, problem=entry.problem)
            if entry.method != other:
                sign = -1 if entry.study.info.get("maximize") else 1
                wins = {"wins": float(np.mean(sign * paired.values < 0))}
                rows.append(_labels(entry) | {"baseline": other} | _cells(paired) | wins)
        baselines = {row["baseline"] for row in rows}
        if len(baselines) != 1:
            return self._tabulate(rows, " minus that of the baseline, paired", ())
        return self._tabulate(rows, f" minus that of {baselines.pop()}, paired", ("baseline",))

    def _tabulate(self, rows: list[Row], qualifier: str, hidden: tuple[str, ...]) -> Table:
        metrics = {entry.problem: entry.metric for entry in self}
        score = self.entries[0].metric
        if len(set(metrics.values())) > 1:
            score = f"score ({'; '.join(f'{name}: {text}' for name, text in metrics.items())})"
        parts = [score[0].upper() + score[1:] + qualifier]
        counts = {len(entry.study) for entry in self}
        if len(counts) == 1:
            count = counts.pop()
            parts.append(f"{count} replication{'s' * (count > 1)}")
            hidden += ("replications",)
        several = len(self.problems) > 1
        return Table(
            rows,
            title=", ".join(parts),
            hidden=(*hidden, "metric", "confidence", *(() if several else ("problem",))),
            group="problem" if several else None,
            headings={"interval": f"{100 * self.entries[0].score.confidence:g}% interval"},
        )

    def _tables(self) -> list[Table]:
        return [table for table in (self.table(), self.differences()) if table.rows]

    def __repr__(self) -> str:
        return "\n\n".join(map(str, self._tables()))

    def _repr_html_(self) -> str:
        return "\n".join(table.to_html() for table in self._tables())


def entries_of(comparison: Comparison, problem: str | None) -> list[Entry]:
    """The entries of one problem, which needs no naming if it is the only one."""
    if not isinstance(comparison, Comparison):
        raise TypeError(f"Pass what jspsa.compare returns, not a {type(comparison).__name__}.")
    problems = comparison.problems
    if problem is None and len(problems) > 1:
        raise ValueError(f"Name the `problem`, one of: {', '.join(problems)}.")
    problem = problems[0] if problem is None else problem
    check_choice("problem", problem, problems)
    return [entry for entry in comparison if entry.problem == problem]


def _labels(entry: Entry) -> Row:
    return {"problem": entry.problem, "method": entry.method, "metric": entry.metric}


def _cells(summary: Summary) -> Row:
    return {
        "replications": len(summary.values),
        "mean": summary.mean,
        "s.e.": summary.standard_error,
        "interval": summary.interval,
        "confidence": summary.confidence,
        "median": summary.median,
        "failures": summary.failures,
    }


def hessian_error(entry: Entry, *, hessian: Any = None) -> np.ndarray:
    """Each replication's ``|estimate - hessian| / |hessian|``, in the Frobenius norm.

    Args:
        entry: That of a method that estimates the Hessian.
        hessian: The true one, over the flat parameters. Default: the problem's, at its optimum.
    """
    if entry.study.hessian is None:
        raise ValueError(f"Method {entry.method!r} keeps no estimate of the Hessian.")
    return relative_errors(entry.study.hessian, true_hessian(entry, hessian))


def true_hessian(entry: Entry, given: Any) -> np.ndarray:
    problem = entry._scorer.problem
    if given is not None:
        return np.asarray(given, float)
    if problem is None:
        raise ValueError(f"The optimum of {entry.problem!r} is not known, so pass `hessian`.")
    return _hessian_at_optimum(problem)


@functools.lru_cache(maxsize=8)
def _hessian_at_optimum(problem: Problem) -> np.ndarray:
    with jax.enable_x64(True):
        return np.asarray(jax.jit(jax.hessian(problem.loss))(np.asarray(problem.optimum, float)))


def relative_errors(estimates: Any, truth: np.ndarray) -> np.ndarray:
    estimates = np.asarray(estimates, float)
    if estimates.shape[-2:] != truth.shape:
        raise ValueError(f"`hessian` must have shape {estimates.shape[-2:]}, not {truth.shape}.")
    if not truth.any():
        raise ValueError("The true Hessian is zero, so an error relative to it has no meaning.")
    with np.errstate(over="ignore", invalid="ignore"):
        errors = np.linalg.norm(estimates - truth, axis=(-2, -1)) / np.linalg.norm(truth)
    return np.where(np.isnan(errors), np.inf, errors)
