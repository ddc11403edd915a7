"""A table of results, in every format."""

import csv
import dataclasses
import io
import json
import math
import numbers
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from jspsa._core.archive import check_writable
from jspsa._core.checks import check_choice
from jspsa._core.extras import require
from jspsa.results import escaping

Row: TypeAlias = dict[str, Any]

_FORMAT_VERSION = 1
_SUFFIXES = {
    ".csv": "csv",
    ".json": "json",
    ".md": "markdown",
    ".tex": "latex",
    ".html": "html",
    ".txt": "text",
}


@dataclasses.dataclass(frozen=True, repr=False)
class Table:
    """Rows of labels and numbers. It prints as text, and shows as HTML in a notebook.

    Text, Markdown, LaTeX and HTML are for reading, with three digits. CSV, JSON and pandas are for
    computing: they have every digit and every column, and a pair becomes two columns.

    Attributes:
        rows: A dict for each row. A cell is a string, a number, ``None`` or a pair of limits.
        title: A line or more, above the table.
        notes: Lines below it.
        hidden: The columns that only CSV, JSON and pandas have.
        group: A column whose values head their rows, in text.
        headings: What to show above a column, where that is not its name.

    >>> print(Table([{"method": "spsa", "loss": 0.012345}]))
    method    loss
    ------  ------
    spsa    0.0123
    """

    rows: Sequence[Mapping[str, Any]]
    _: dataclasses.KW_ONLY
    title: str = ""
    notes: Sequence[str] = ()
    hidden: Sequence[str] = ()
    group: str | None = None
    headings: Mapping[str, str] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        for name in ("notes", "hidden"):
            if isinstance(getattr(self, name), str):
                raise TypeError(f"`{name}` must be a list of strings, not one string.")

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for row in self.rows for name in row))

    def select(self, *columns: str) -> "Table":
        """These columns alone, in this order, hidden or not."""
        for name in columns:
            check_choice("column", name, self.columns)
        rows = [{name: row.get(name) for name in columns} for row in self.rows]
        group = self.group if self.group in columns else None
        return dataclasses.replace(self, rows=rows, hidden=(), group=group)

    def to_text(self) -> str:
        """Aligned columns, for a terminal."""
        grouped = self.group is not None and len(self._shown) > 1
        names = [name for name in self._shown if not grouped or name != self.group]
        head, *body = self._grid(names, escaping.one_line, three_digits)
        for cells in body if grouped else ():
            cells[0] = "  " + cells[0]
        head, rule, *body = self._aligned(names, head, body, lambda width, _: "-" * width)
        lines = [*self._title(escaping.one_line), "  ".join(head), "  ".join(rule)]
        heading = None
        for row, cells in zip(self.rows, body, strict=True):
            if grouped and row.get(self.group or "") != heading:
                heading = row.get(self.group or "")
                lines.append(escaping.one_line(str(heading)))
            lines.append("  ".join(cells))
        lines += map(escaping.one_line, self.notes)
        return "\n".join(line.rstrip() for line in lines)

    def to_markdown(self) -> str:
        head, *body = self._grid(self._shown, escaping.for_markdown, three_digits)
        lines = self._aligned(self._shown, head, body, _markdown_rule)
        grid = "\n".join(f"| {' | '.join(cells)} |" for cells in lines)
        paragraph = escaping.for_markdown_paragraph
        return "\n\n".join([*self._title(paragraph), grid, *map(paragraph, self.notes)]) + "\n"

    def to_latex(self) -> str:
        """A ``tabular`` with the rules of ``booktabs``. The title and notes are comments."""
        head, *body = (
            " & ".join(cells) + r" \\"
            for cells in self._grid(self._shown, escaping.for_latex, _latex)
        )
        alignment = "".join("l" if self._is_text(name) else "r" for name in self._shown)
        remarks = [*self._title(escaping.for_latex), *map(escaping.for_latex, self.notes)]
        lines = [rf"\begin{{tabular}}{{{alignment}}}", r"\toprule", head, r"\midrule", *body]
        lines += [r"\bottomrule", r"\end{tabular}"]
        return "\n".join([*(f"% {remark}" for remark in remarks), *lines]) + "\n"

    def to_html(self) -> str:
        escape = escaping.for_html

        def line(tag: str, cells: list[str]) -> str:
            sides = ("left" if self._is_text(name) else "right" for name in self._shown)
            tags = (
                f'<{tag} style="text-align: {side}">{cell}</{tag}>'
                for side, cell in zip(sides, cells, strict=True)
            )
            return f"<tr>{''.join(tags)}</tr>"

        head, *body = self._grid(self._shown, escape, three_digits)
        lines = [
            # The classes keep a notebook from reading dollar signs as mathematics.
            '<div class="tex2jax_ignore mathjax_ignore"><table>',
            *([f"<caption>{'<br>'.join(self._title(escape))}</caption>"] if self.title else []),
            f"<thead>{line('th', head)}</thead><tbody>",
            *(line("td", cells) for cells in body),
            "</tbody></table>",
            *(f"<p>{escape(note)}</p>" for note in self.notes),
        ]
        return "\n".join([*lines, "</div>\n"])

    def to_csv(self) -> str:
        """A label that a spreadsheet would run as a formula gets a leading apostrophe."""
        records = self._records()
        file = io.StringIO()
        for cells in [*records[:1], *(record.values() for record in records)]:
            safe = (escaping.for_spreadsheet(c) if isinstance(c, str) else c for c in cells)
            csv.writer(file).writerow(safe)
        return file.getvalue()

    def to_json(self, **extra: Any) -> str:
        """The title, notes and rows, and ``extra``. NaN is null, and infinity the text "inf"."""
        content = {"title": self.title, "notes": self.notes, "rows": self._records()} | extra
        versioned = {"format_version": _FORMAT_VERSION} | _for_json(content)
        return json.dumps(versioned, indent=1, allow_nan=False) + "\n"

    def to_pandas(self) -> Any:
        return require("pandas").DataFrame(self._records())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a .csv, .json, .md, .tex, .html or .txt file."""
        suffix = Path(path).suffix.lower()
        check_choice("kind of file", suffix, _SUFFIXES)
        write_text(path, getattr(self, f"to_{_SUFFIXES[suffix]}")())

    def __repr__(self) -> str:
        return self.to_text()

    def _repr_html_(self) -> str:
        return self.to_html()

    @property
    def _shown(self) -> list[str]:
        return [name for name in self.columns if name not in self.hidden]

    def _title(self, escape: Callable[[str], str]) -> list[str]:
        lines = [self.title] if isinstance(self.title, escaping.Math) else self.title.split("\n")
        return [escape(line) for line in lines if line]

    def _is_text(self, name: str) -> bool:
        return any(isinstance(row.get(name), str) for row in self.rows)

    def _grid(
        self, names: list[str], escape: Callable[[str], str], number: Callable[[Any], str]
    ) -> list[list[str]]:
        def show(cell: Any) -> str:
            if isinstance(cell, tuple):
                return (
                    number(cell[0]) if np.isnan(cell).all() else f"[{', '.join(map(show, cell))}]"
                )
            return "" if cell is None else escape(cell) if isinstance(cell, str) else number(cell)

        head = [escape(self.headings.get(name, name)) for name in names]
        return [head, *([show(row.get(name)) for name in names] for row in self.rows)]

    def _aligned(
        self,
        names: list[str],
        head: list[str],
        body: list[list[str]],
        rule: Callable[[int, bool], str],
    ) -> list[list[str]]:
        """The head, a rule and the body, each column padded to one width."""
        from rich.cells import cell_len  # Some characters take two cells of a terminal, or none.

        columns = []
        for name, cells in zip(names, zip(head, *body, strict=True), strict=True):
            left, width = self._is_text(name), max(3, *map(cell_len, cells))
            gaps = ((cell, " " * (width - cell_len(cell))) for cell in cells)
            first, *rest = (cell + gap if left else gap + cell for cell, gap in gaps)
            columns.append([first, rule(width, left), *rest])
        return [[column[line] for column in columns] for line in range(len(body) + 2)]

    def _records(self) -> list[Row]:
        pairs = {name for row in self.rows for name in row if isinstance(row[name], tuple)}
        records: list[Row] = [{} for _ in self.rows]
        for name in self.columns:
            for row, record in zip(self.rows, records, strict=True):
                if name in pairs:
                    record[f"{name} low"], record[f"{name} high"] = row.get(name) or (None, None)
                else:
                    record[name] = row.get(name)
        return records


def write_text(path: str | os.PathLike[str], text: str) -> None:
    check_writable(path).write_text(text, encoding="utf-8", newline="")


def _markdown_rule(width: int, left: bool) -> str:
    return "-" * width if left else "-" * (width - 1) + ":"


def three_digits(number: Any) -> str:
    if isinstance(number, numbers.Integral):
        return str(number)
    if math.isnan(number):
        return "n/a"
    if number == 0 or math.isinf(number):
        return f"{number + 0.0:g}"
    mantissa, exponent = f"{number:.2e}".split("e")
    power = int(exponent)
    return f"{number:.{2 - power}f}" if -3 <= power <= 2 else f"{mantissa}e{power}"


def _latex(number: Any) -> str:
    text = three_digits(number)
    if text == "n/a":
        return text
    mantissa, _, exponent = text.replace("inf", r"\infty").partition("e")
    return rf"${mantissa} \times 10^{{{exponent}}}$" if exponent else f"${mantissa}$"


def _for_json(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {name: _for_json(item) for name, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_for_json(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else repr(value)
    return value
