"""Reads a CSV file as a recording: finds its samples, their names and units, and its times."""

import collections
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jspsa.applications.ecg import csv_values
from jspsa.applications.ecg.csv_rows import Row, read_rows, sample
from jspsa.applications.ecg.csv_settings import is_setting, stated_rate, stated_units
from jspsa.applications.ecg.csv_times import ASK_FOR_RATE, RATE_TOLERANCE, TIME_UNITS, place_rows
from jspsa.applications.ecg.csv_values import is_clock, is_missing, is_number, is_value
from jspsa.applications.ecg.leads import counts, is_named_as_ecg, is_unit, millivolts, words
from jspsa.applications.ecg.recording import Columns, Signal

_TIME_NAME = re.compile(r"t|(elapsed |date ?)?(time ?(stamps?)?|zeit|temps|tiempo|tempo)|elapsed")
_NO_VALUE = re.compile(r"[-+]?(nan|inf|infinity)|na|#?n/a|null|#[a-z/0]+[!?]", re.IGNORECASE)
_INTERVAL = r"[\d.]+ ?m?s(ec)?"
_OTHER_UNIT = rf"hh?:mm|nu$|adu$|sample|{_INTERVAL}$"
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?])")
# Without times, a longer run of empty rows may as well be samples that are missing.
_MOST_EMPTY_ROWS = 10
# A wider table holds beats if its columns vary from row to row by this share of their variance.
_MOST_LEADS, _JUMPY = 16, 0.25
_IF_BEATS = "If each row is a beat, it is no recording: pass the rows to `minimax_classes`."


class _Column(NamedTuple):
    name: str
    unit: str
    values: np.ndarray
    #: What is wrong with its cells. That matters only if the column is used.
    fault: str | None


class CsvFile(Columns):
    """A row for each sample, and a column for each signal."""

    def __init__(self, path: Path, rate: float | None) -> None:
        self.path = path
        try:
            columns, lines, above = _read_columns(read_rows(path))
            self.measured, clocks = _split_off_clocks(columns)
            _check_rows_are_samples(self.measured)
            rate, numbers = _timing(clocks, lines, rate, stated_rate(above))
            units = _units(self.measured, len(columns), above)
        except ValueError as error:
            raise self._refusal(str(error)) from None
        placed = np.full((len(self.measured), numbers[-1] + 1), np.nan)
        placed[:, numbers] = [column.values for column in self.measured]
        names = [column.name or str(index) for index, column in enumerate(self.measured)]
        super().__init__(list(map(Signal, names, units)), list(placed), rate)

    def read(self, channels: list[int], frames: range) -> list[np.ndarray]:
        for channel in channels:
            if fault := self.measured[channel].fault:
                raise self._refusal(fault)
        return super().read(channels, frames)

    def _refusal(self, cause: str) -> ValueError:
        return ValueError(f"Cannot read {self.path} as a CSV file: {cause}")


def _read_columns(rows: list[Row]) -> tuple[list[_Column], list[int], list[Row]]:
    """The columns of numbers and of times, the line of each of their rows, and the rows above."""
    places = _places_of_values(sample(rows))
    above, body = _split_off_titles(rows, places)
    width = collections.Counter(len(row.cells) for row in sample(body)).most_common(1)[0][0]
    width = max(width, places[-1] + 1)
    if len(body) <= width:
        raise ValueError(
            f"it has {width} columns and only {len(body)} rows of numbers. "
            f"Each lead must be a column: if the leads are its rows, transpose it. {_IF_BEATS}"
        )
    headings = _headings(above, width)
    for row in body:
        if any(map(is_number, row.cells[len(headings) :])):
            raise ValueError(
                f"line {row.line} has {len(row.cells)} cells, where the others have {width}. "
                "Look for a stray delimiter, or for two lines run together."
            )
    lines, columns = [row.line for row in body], []
    for place, (name, unit) in enumerate(headings):
        cells = [row.cells[place] if place < len(row.cells) else "" for row in body]
        if place in places and any(map(is_clock, sample(cells))):
            columns.append(_Column("time", "s", csv_values.as_seconds(cells), None))
        elif place in places or is_named_as_ecg(name):
            columns.append(_Column(name, unit, *csv_values.as_numbers(cells, lines)))
    return columns, lines, above


def _places_of_values(rows: list[Row]) -> list[int]:
    """The columns in which most of what is written is a number or a time."""
    votes: collections.Counter[int] = collections.Counter()
    for row in rows:
        for place, cell in enumerate(row.cells):
            votes[place] += 0 if is_missing(cell) else 1 if is_value(cell) else -1
    # A single vote may come from a stray cell or a footer.
    places = sorted(place for place, vote in votes.items() if vote > (len(rows) > 10))
    if not places:
        shown = f" Line {rows[0].line} starts with {rows[0].cells[0][:40]!r}." if rows else ""
        raise ValueError(f"it has no column of numbers.{shown}")
    return places


def _split_off_titles(rows: list[Row], places: list[int]) -> tuple[list[Row], list[Row]]:
    """The rows above the samples, and the samples without comments or a footer."""

    def is_sample(row: Row) -> bool:
        """A damaged one counts too, so that it is reported rather than taken for a title."""
        cells = [row.cells[place] for place in places if place < len(row.cells)]
        stand_ins = [bool(_NO_VALUE.fullmatch(cell)) for cell in cells]
        return (
            not _COMMENT.match(row.cells[0])
            and (any(stand_ins) or any(map(is_number, cells)))
            and all(
                stands_in or is_missing(cell) or re.search(r"\d", cell)
                for cell, stands_in in zip(cells, stand_ins, strict=True)
            )
        )

    first = next((index for index, row in enumerate(rows) if is_sample(row)), None)
    if first is None:
        raise ValueError("it has no column of numbers beside its times.")
    first += _numbers_the_columns(rows[first], rows[first + 1 : first + 50])
    end = next(index for index in range(len(rows), 0, -1) if is_sample(rows[index - 1]))
    body = [row for row in rows[first:end] if not _COMMENT.match(row.cells[0])]
    if not body:
        raise ValueError("it has no rows of numbers.")
    return rows[:first], body


def _numbers_the_columns(row: Row, later: list[Row]) -> bool:
    """Whether ``row`` is the 0, 1, 2 that pandas writes above columns with no names."""
    cells = row.cells[1:] if not row.cells[0] else row.cells
    if cells != [str(number) for number in range(len(cells))]:
        return False
    return not row.cells[0] or not any(other.cells[-1].lstrip("-").isdigit() for other in later)


def _headings(above: list[Row], width: int) -> list[tuple[str, str]]:
    """Each column's name and unit, from the last rows above the samples that could hold them."""
    rows = [
        cells
        for row in above
        if not is_setting(row) and (cells := _heading_cells(row.cells, width))
    ]
    units = [""] * width
    if rows and all(is_missing(cell) or _is_unit_cell(cell) for cell in rows[-1]):
        units = [cell.strip("()[]") for cell in rows.pop()]
    names = rows[-1] if rows else [""] * width
    units += [""] * len(names)
    return [_name_and_unit(name, unit) for name, unit in zip(names, units, strict=False)]


def _heading_cells(cells: list[str], width: int) -> list[str] | None:
    cells = [cells[0].lstrip("#% "), *cells[1:]]
    # As in `Lead,Lead I`, which above a single column is not split at its comma.
    if len(cells) > width and cells[0].casefold() == "lead":
        cells = cells[1:]
    cells[0] = re.sub(r"(?i)^lead[,;:]\s*", "", cells[0])
    if len(cells) > width:  # Spaces as delimiters split off a comment's mark, and each unit.
        cells = re.sub(r"\n(?=[(\[])", " ", "\n".join(cells).strip("\n")).split("\n")
    has_value = any(
        is_value(cell) and not (cell.isdigit() and int(cell) <= width) for cell in cells
    )
    is_rule = all(re.fullmatch(r"[-=_*]*", cell) for cell in cells)
    too_wide = len(cells) > 1 and width == 1 and not is_named_as_ecg(cells[0])
    return None if len(cells) < width or has_value or is_rule or too_wide else cells


def _is_unit_cell(cell: str) -> bool:
    cell = cell.strip("()[]").casefold()
    return is_unit(cell) or cell in TIME_UNITS or bool(re.match(_OTHER_UNIT, cell))


def _name_and_unit(heading: str, unit: str) -> tuple[str, str]:
    """From ``II (mV)``, ``II [mV]``, ``II/mV``, ``ii_mv`` or ``II in mV``."""
    heading = " ".join(heading.split())
    if heading.casefold() in TIME_UNITS and heading.casefold() not in ("s", "min"):
        return "time", heading
    if re.fullmatch(_INTERVAL, heading):  # It stands above sample numbers.
        return "", ""
    if millivolts(heading.strip("()[]")) and len(heading) > 1:
        return "", heading.strip("()[]")
    found = re.fullmatch(r"(.+?)(?: ?[(\[/] ?([^(\[/]+?) ?[)\]]?|(?: in |[_ .])([^_ .]+))", heading)
    if found:
        name, bracketed, suffix = found.groups()
        stated = bracketed or suffix
        # A bare V is a chest lead, as in `Lead V`.
        is_voltage = millivolts(stated) and (bracketed or len(stated) > 1)
        if is_voltage or stated.casefold() in TIME_UNITS or (bracketed and is_unit(stated)):
            return name, stated
    return heading, unit


def _split_off_clocks(columns: list[_Column]) -> tuple[list[_Column], list[_Column]]:
    """The signals; and the columns that give the rows' times, the most telling first."""
    measured, clocks = [], []
    for column in columns:
        steps = np.diff(column.values)
        moves = steps[np.isfinite(steps) & (steps != 0)]
        is_named = bool(_TIME_NAME.fullmatch(words(column.name)))
        is_steady = len(moves) > 10 and abs(np.sign(moves).mean()) > 0.98
        is_counter = np.mean(steps == 1) > 0.9
        if (steps < 0).any() and not is_named and counts(column.values):
            continue  # It wraps round, and tells nothing.
        if not (is_named or is_steady):
            measured.append(column)
        elif len(moves):
            has_unit = column.unit.casefold() in TIME_UNITS
            clocks.append(((not is_named, not has_unit, is_counter, -len(moves)), column))
    if not measured:
        raise ValueError("it has times, but no column of samples.")
    return measured, [column for _, column in sorted(clocks, key=lambda entry: entry[0])]


def _check_rows_are_samples(columns: list[_Column]) -> None:
    """A signal changes little from one sample to the next, and one beat need not follow another."""
    if len(columns) <= _MOST_LEADS:
        return
    table = np.ma.masked_invalid([column.values for column in columns])
    if np.ma.median(np.ma.diff(table).var(axis=1) / (2 * table.var(axis=1))) > _JUMPY:
        raise ValueError(
            f"its rows do not continue one another, so its {len(columns)} columns are not leads. "
            + _IF_BEATS
        )


def _units(signals: list[_Column], width: int, above: list[Row]) -> list[str]:
    """Each one's own, or else the one stated above them."""
    own = [column.unit for column in signals]
    stated = [] if any(map(millivolts, own)) else stated_units(above)
    if len(set(map(millivolts, stated))) > 1 and len(stated) != len(signals):
        raise ValueError(
            f"it states the units {', '.join(stated)} above its {width} columns, and not which is "
            "whose. Put each in its column's name, as in `II (uV)`."
        )
    stated = stated if len(stated) == len(own) else (stated or [""])[:1] * len(own)
    return [mine or general for mine, general in zip(own, stated, strict=True)]


def _timing(
    clocks: list[_Column], lines: list[int], rate: float | None, stated: float | None
) -> tuple[float, np.ndarray]:
    if rate is not None and stated is not None and abs(rate / stated - 1) > RATE_TOLERANCE:
        raise ValueError(
            f"it states a rate of {stated:g} Hz, but `rate` (--rate) is {rate:g} Hz. Leave out "
            "the rate, or correct the file if that is wrong."
        )
    rate = rate or stated
    if clocks:
        if clocks[0].fault:
            raise ValueError(clocks[0].fault)
        unit = TIME_UNITS.get(clocks[0].unit.casefold())
        return place_rows(clocks[0].values, unit, lines, rate, stated is not None)
    if rate is None:
        raise ValueError(f"it has no time column of numbers or clock times. {ASK_FOR_RATE}")
    skipped = np.diff(lines) - 1
    if skipped.max() > _MOST_EMPTY_ROWS:
        raise ValueError(
            f"the {skipped.max()} rows after line {lines[skipped.argmax()]} are empty, and may be "
            "a gap or nothing. Write NaN in them if samples are missing, or else remove them."
        )
    return rate, np.arange(len(lines))
