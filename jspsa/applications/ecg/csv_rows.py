"""Splits a text file into rows of cells, whatever its encoding and delimiter."""

import codecs
import csv
import io
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple, TypeVar

from jspsa.applications.ecg.csv_values import is_number

T = TypeVar("T")

# UTF-32 comes first, since one of its marks starts with one of UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SAMPLED = 300
_MOST_LINES_IN_A_CELL = 3
_COMMA_NUMBER = re.compile(r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?")
_DECIMAL_COMMA = re.compile(r",0\d|-0,|,\d+[eE]")  # No whole number is written so.
_ONE_COLUMN = "\x1f"  # A delimiter that no file holds.


class Row(NamedTuple):
    line: int
    #: Trimmed, and without the empty ones at the end.
    cells: list[str]


def read_rows(path: Path) -> list[Row]:
    """The rows that are not empty."""
    text = _decode(path)
    lines = [line.strip() for line in text.split("\n") if line.strip()]
    delimiter = _delimiter(lines)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows, line = [], 1
    try:
        for cells in reader:
            if reader.line_num - line >= _MOST_LINES_IN_A_CELL:
                raise csv.Error
            cells = [cell.strip().strip("'") for cell in cells]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                rows.append(Row(line, cells))
            line = reader.line_num + 1
    except csv.Error:
        raise ValueError(f"line {line} opens a quote that it does not close.") from None
    return rows


def sample(items: list[T]) -> list[T]:
    """Some from the whole length, less the start, where titles are."""
    body = items[len(items) // 5 :]
    return body[:: len(body) // _SAMPLED + 1]


def _decode(path: Path) -> str:
    data = path.read_bytes()
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    even, odd = data[:2000:2].count(0), data[1:2000:2].count(0)
    if encoding is None and abs(even - odd) > len(data[:2000]) / 3:
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        # Code pages agree on digits, so a wrong one can only misspell a name.
        text = data.decode(encoding or "cp1252", errors="replace")
    text = text.replace("\N{ZERO WIDTH NO-BREAK SPACE}", "").rstrip("\0\x1a")
    if re.search(r"[\0-\x08]", text):
        raise ValueError(
            "it is not text, nor an EDF file, nor listed in a WFDB header "
            f"{path.with_suffix('.hea')}. Convert it, or give its samples to `cut_beats`."
        )
    if not text.isascii():
        text = re.sub(r"(?<=\d)[\xa0\u202f](?=\d{3}\b)", "", text)  # They group thousands.
        text = unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-")
    return re.sub(r"\r+\n?", "\n", text)


def _delimiter(lines: list[str]) -> str:
    body = sample(lines)

    def is_common(delimiter: str) -> bool:
        return 2 * sum(delimiter in re.sub('"[^"]*"', "", line) for line in body) > len(body)

    for delimiter in ";\t|":
        if is_common(delimiter):
            return delimiter
    numbers = [line for line in body if _COMMA_NUMBER.fullmatch(line)]
    if is_common(",") and 2 * len(numbers) > len(body):
        return _ONE_COLUMN if _commas_are_decimal(numbers, lines) else ","
    with_commas = (word for line in body for word in line.split() if "," in word)
    if is_common(" ") and all(is_number(word) and word[-1] != "," for word in with_commas):
        return " "
    if not is_common(","):
        return _ONE_COLUMN
    for line in body if all(re.fullmatch(r"[-+\d,]+", line) for line in body) else ():
        if _DECIMAL_COMMA.search(line):
            raise ValueError(
                f"commas both part the columns and mark the decimals, as in {line}. "
                "Save it with semicolons between the columns, or with decimal points."
            )
    return ","


def _commas_are_decimal(body: list[str], lines: list[str]) -> bool:
    """Whether lines like ``12,5`` hold one number, or two whole ones."""
    # Two columns have a comma in every line, except perhaps a last one that is cut short.
    if sum("," not in line for line in body) > 1 or any(map(_DECIMAL_COMMA.search, body)):
        return True
    if any(re.search(r",\d\d", line) for line in body):
        return False
    names = [line for line in lines[: len(lines) // 5] if re.search(r"[^\W\d]", line)]
    if not names:
        raise ValueError(
            f"{body[0]} may be one number with a decimal comma, or two columns. "
            "Add a first row that names the columns."
        )
    return "," not in names[-1]
