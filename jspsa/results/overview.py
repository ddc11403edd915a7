"""What a printed ``Study`` or ``Sweep`` shows."""

import itertools
from collections import Counter
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from jspsa.results.status import Status
from jspsa.results.tables import Row, Table, three_digits

_MOST_CELLS = 20

#: A ``Study``, which prints itself through this module.
Outcomes: TypeAlias = Any


def study_overview(study: Outcomes) -> Table:
    """One row for the loss, and a note for each way in which replications ended."""
    rows, notes = _figures([study])
    return Table(rows, title=f"Study: {_setting([study])}", notes=notes)


def sweep_overview(grid: dict[str, tuple[Any, ...]], studies: Sequence[Outcomes]) -> Table:
    """A row for each cell, or for the best cells of a large grid."""
    figures, notes = _figures(studies)
    rows = [
        {name: str(value) for name, value in zip(grid, cell, strict=True)} | row
        for cell, row in zip(itertools.product(*grid.values()), figures, strict=True)
    ]
    if len(rows) > _MOST_CELLS:
        sign = -1 if studies[0].info.get("maximize") else 1
        best = np.lexsort(([sign * row["mean"] for row in rows], [row["failures"] for row in rows]))
        rows = [rows[index] for index in best[:_MOST_CELLS]]
        notes.insert(0, f"These {_MOST_CELLS} cells have the fewest failures, then the best means.")
    title = f"Sweep: {_counted(len(studies), 'cell')} of {_setting(studies)}"
    return Table(rows, title=title, notes=notes)


def _setting(studies: Sequence[Outcomes]) -> str:
    words = _counted(np.size(studies[0].status), "replication")
    method = studies[0].info.get("method")
    if isinstance(method, dict) and "name" in method:
        words += f" of {method['name']}"
    spent = _joined(studies, "nfev")
    if not spent.size:
        return words
    fewest = "" if spent.min() == spent.max() else f"{spent.min()} to "
    return f"{words}, {fewest}{_counted(spent.max(), 'measurement')} each"


def _figures(studies: Sequence[Outcomes]) -> tuple[list[Row], list[str]]:
    """A row for each study, and the notes: of the true score if it is known, else of ``fun``."""
    if scores := _true_scores(studies):
        notes = [
            f"The figures are of the normalized loss of {studies[0].problem.name}, without noise."
        ]
    else:
        scores, notes = [study.fun for study in studies], _notes_on_fun(studies)
    return list(map(_loss_row, studies, scores)), notes + _notes_on_endings(studies)


def _true_scores(studies: Sequence[Outcomes]) -> list[np.ndarray]:
    if studies[0].problem is None or not studies[0].compiled:
        return []
    try:
        return [study.problem.score(study).values for study in studies]
    except (TypeError, ValueError):  # The start is the optimum, or the loss refuses float64.
        return []


def _loss_row(study: Outcomes, scores: Any) -> Row:
    values = np.ravel(scores).astype(float)
    values = values[~np.isnan(values)]
    mean = deviation = median = lowest = highest = np.nan
    if values.size:
        lowest, highest = values.min(), values.max()
        unit = np.abs(values[np.isfinite(values)]).max(initial=0) or 1.0  # Squares can overflow.
        with np.errstate(invalid="ignore", over="ignore"):
            mean, median = unit * np.mean(values / unit), np.median(values)
            deviation = unit * np.std(values / unit, ddof=1) if values.size > 1 else np.nan
    if not study.info:  # Made inside a JAX transformation, with no record of `maximize`.
        ends = {"lowest": lowest, "highest": highest}
    elif study.info.get("maximize"):
        ends = {"best": highest, "worst": lowest}
    else:
        ends = {"best": lowest, "worst": highest}
    failures = int(np.sum(~np.asarray(study.success)))
    return {"mean": mean, "s.d.": deviation, "median": median, **ends, "failures": failures}


def _notes_on_fun(studies: Sequence[Outcomes]) -> list[str]:
    values, errors = _joined(studies, "fun"), _joined(studies, "fun_se")
    errors = errors[np.isfinite(errors)]
    accuracy = f" (typical s.e. {three_digits(np.median(errors))})" if errors.size else ""
    notes = [f"The figures are of `fun`, the objective as measured at each answer{accuracy}."]
    if missing := np.isnan(values).sum():
        notes.append(f"They leave out {_counted(missing, 'replication')} whose `fun` is NaN.")
    return notes


def _notes_on_endings(studies: Sequence[Outcomes]) -> list[str]:
    notes = []
    for code, count in Counter(_joined(studies, "status").tolist()).most_common():
        notes.append(f"{count} ended with {Status(code).name}. {Status(code).message}")
    if studies[0].host_reason:
        notes.append(f"The objective ran on the host, since {studies[0].host_reason}.")
    return notes


def _joined(studies: Sequence[Outcomes], field: str) -> np.ndarray:
    return np.concatenate([np.ravel(getattr(study, field)) for study in studies])


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * int(count != 1)}"
