"""An experiment as data, and the one runner."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

from jspsa._core.keys import KeyLike
from jspsa.analysis import Comparison, Entry, Table, compare, plot_convergence


@dataclasses.dataclass(frozen=True)
class Experiment:
    """A published experiment.

    Attributes:
        title: One line.
        source: The authors and title of the publication.
        problems: For each block of the table, the arguments of :func:`jspsa.compare`: ``fun``,
            ``methods``, ``budget`` or ``steps``, and any others.
        replications: As published.
        published: The published figure for each ``(problem, method)`` that has one.
        columns: More columns, each a function of a row's entry and the whole comparison.
        notes: Printed under the table.
        baseline: A method to show the others' paired differences from.
        plot: Draws one problem as ``plot(comparison, problem=, ax=)``.
    """

    title: str
    source: str
    problems: Mapping[str, Mapping[str, Any]]
    replications: int
    published: Mapping[tuple[str, str], float] = dataclasses.field(default_factory=dict)
    columns: Mapping[str, Callable[[Entry, Comparison], float | None]] = dataclasses.field(
        default_factory=dict
    )
    notes: tuple[str, ...] = ()
    baseline: str | None = None
    plot: Callable[..., Any] = plot_convergence

    def __post_init__(self) -> None:
        for problem, method in self.published:
            if method not in self.problems.get(problem, {}).get("methods", ()):
                raise ValueError(f"`published` names {problem, method}, which is not run.")

    def run(self, *, replications: int | None = None, key: KeyLike = 0) -> Comparison:
        """Run every method on every problem, by default as often as published."""
        count = self.replications if replications is None else replications
        return compare(self.problems, replications=count, key=key)

    def table(self, comparison: Comparison) -> Table:
        """Our figures beside the published ones."""
        ours = comparison.table()
        rows = []
        for entry, row in zip(comparison, ours.rows, strict=True):
            cells = list(row.items())
            if self.published:
                figure = self.published.get((entry.problem, entry.method))
                cells.insert(list(row).index("mean"), ("published", figure))
            cells += [(name, column(entry, comparison)) for name, column in self.columns.items()]
            rows.append(dict(cells))
        return dataclasses.replace(
            ours,
            rows=rows,
            title=f"{self.title}\n{ours.title}",
            notes=(*self.notes, f"Source: {self.source}."),
            hidden=(*ours.hidden, "interval"),
        )
