"""Reads the cells of a column as numbers or as clock times, however they are spelled."""

import re
from collections.abc import Sequence

import numpy as np

_MISSING = frozenset(["", "-", "--", "?", ".", "nan", "-nan", "na", "n/a", "#n/a", "null", "none"])
_PLAIN = str.maketrans("\N{EN DASH}", "-", "'\N{RIGHT SINGLE QUOTATION MARK}")
_NUMBER = re.compile(r"[-+]?(\d{1,3}([., ]\d{3})+([.,]\d*)?|\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
_CLOCK = re.compile(r"(?:(\d+):)?(\d+):(\d\d(?:[.,]\d+)?)")
_DAY = 86_400


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.translate(_PLAIN)))


def is_clock(cell: str) -> bool:
    """A time such as ``0:01.250`` or ``13:05:01.25``, with or without a date."""
    return bool(_CLOCK.search(cell))


def is_value(cell: str) -> bool:
    return is_number(cell) or is_clock(cell)


def as_numbers(cells: Sequence[str], lines: Sequence[int]) -> tuple[np.ndarray, str | None]:
    """The column, with NaN for what is missing; and what is wrong with it, if anything is."""
    text = "\n".join(cell.replace("\n", " ") for cell in cells).translate(_PLAIN)
    text = re.sub(r" (?=\d{3}\b)", "", text) if " " in text else text
    # A mark is a decimal one where it cannot be grouping thousands.
    proofs = {mark: _first_decimal(mark, text) for mark in ".," if mark in text}
    decimal = min((m for m in proofs if proofs[m] >= 0), key=proofs.__getitem__, default=None)
    grouping = {".": ",", ",": ".", None: None}[decimal]
    if grouping in proofs and proofs[grouping] < 0:
        text = text.replace(grouping, "")
    plain = text.replace(",", ".").split("\n")
    try:
        values, fault = np.array(plain, float), None
    except ValueError:
        values, fault = _one_by_one(plain, cells, lines)
    if proofs and decimal is None and fault is None:
        # 1,024 among values like 998 is a thousand, and nothing in the file says so for sure.
        marked = np.array(["." in cell for cell in plain])
        if np.any(np.abs(values[~marked]) > 10 * np.abs(values[marked]).max(initial=0)):
            row = int(marked.argmax())
            fault = (
                f"{cells[row]} on line {lines[row]} may have a decimal mark or a thousands "
                "separator. Save the numbers without separators."
            )
    return values, fault


def _first_decimal(mark: str, text: str) -> int:
    """Where ``mark`` first stands in a number that is not grouped by it, or -1."""
    mark = re.escape(mark)
    grouped = rf"[-+]?[1-9]\d{{0,2}}({mark}\d{{3}})+((?!{mark})[.,]\d*)?$"
    found = re.search(rf"^(?!{grouped})[-+\d.,]*{mark}\d", text, re.MULTILINE)
    return found.start() if found else -1


def _one_by_one(
    plain: list[str], cells: Sequence[str], lines: Sequence[int]
) -> tuple[np.ndarray, str | None]:
    values, fault = np.full(len(plain), np.nan), None
    for row, cell in enumerate(plain):
        try:
            values[row] = float(cell)
        except ValueError:
            if fault is None and not is_missing(cell):
                fault = (
                    f"{cells[row]!r} on line {lines[row]} is not a number. "
                    "Correct it, or write NaN for a missing sample."
                )
    return values, fault


def as_seconds(cells: Sequence[str]) -> np.ndarray:
    """Clock times, counted on through midnight. Dates are not read: their order is ambiguous."""
    seconds = np.full(len(cells), np.nan)
    for row, cell in enumerate(cells):
        if found := _CLOCK.search(cell):
            hours, minutes, rest = found.groups()
            seconds[row] = (
                3600 * int(hours or 0) + 60 * int(minutes) + float(rest.replace(",", "."))
            )
    return seconds + _DAY * np.cumsum(np.diff(seconds, prepend=seconds[0]) < -_DAY / 2)
