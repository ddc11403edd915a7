"""Reads the file of parameters for ``jspsa tune``: a table, or fishtest's or OpenBench's input."""

import codecs
import csv
import dataclasses
import math
import re
from pathlib import Path

from jspsa._core.checks import check_choice

_SEPARATORS = ("\t", ";", ",", "|")
_COLUMNS = {
    "name": ("name", "parameter", "param"),
    "start": ("start", "value", "initial", "default", "x0"),
    "low": ("low", "lower", "min", "minimum"),
    "high": ("high", "upper", "max", "maximum"),
    "whole": ("whole", "integer", "int"),
    "log": ("log", "log_scale", "log scale"),
    "type": ("type", "kind"),
    "scale": ("scale",),
    "note": (
        "note",
        "notes",
        "comment",
        "comments",
        "remarks",
        "description",
        "unit",
        "c_end",
        "r_end",
    ),
}
_MEANINGS = {word: column for column, words in _COLUMNS.items() for word in words}
_FLAGS = dict.fromkeys(("yes", "y", "true", "1", "x"), True)
_FLAGS |= dict.fromkeys(("no", "n", "false", "0", ""), False)
_TYPES = {"int": "whole", "integer": "whole", "whole": "whole", "log": "log"}
_TYPES |= dict.fromkeys(("float", "real", ""), "")
_WITHOUT_HEADER = {
    4: ("name", "start", "low", "high"),
    6: ("name", "start", "low", "high", "note", "note"),  # fishtest
    7: ("name", "type", "start", "low", "high", "note", "note"),  # OpenBench
}
# The command uses these words itself.
_RESERVED = ("seed", "params", "rival")


@dataclasses.dataclass(frozen=True)
class Parameter:
    name: str
    start: float
    low: float
    high: float
    is_whole: bool
    is_log: bool
    scale: float | None


def read_parameters(path: Path) -> tuple[list[Parameter], bool]:
    """The parameters, and whether the file also holds another tuner's gains."""
    lines = enumerate(re.split(r"\r\n|\r|\n", _text_of(path)), start=1)
    kept = [(n, line) for n, line in lines if line.strip(' \t;,|"') and not _is_remark(line)]
    if not kept:
        raise ValueError(f"{path} lists no parameters. Give it the columns name, start, low, high.")
    separator = max(_SEPARATORS, key=lambda each: min(len(_cells(kept[0][1], each)), 4))
    rows = [(number, _cells(line, separator)) for number, line in kept]
    first = [cell.lower() for cell in rows[0][1]]
    if has_header := sum(cell in _MEANINGS for cell in first) > 2 or first[0] in _COLUMNS["name"]:
        columns = _read_header(path, first)
    elif (columns := _WITHOUT_HEADER.get(len(first), ())) == ():
        raise ValueError(
            f"{path} needs a first line that names its columns: name, start, low, high."
        )
    is_fishtest = not has_header and len(columns) == 6
    found: dict[str, Parameter] = {}
    for number, cells in rows[has_header:]:
        try:
            if len(cells) > len(columns):
                raise ValueError(f"it has {len(cells)} cells, but there are {len(columns)} columns")
            parameter = _read_row(dict(zip(columns, cells, strict=False)), is_fishtest)
            if found.setdefault(parameter.name, parameter) is not parameter:
                raise ValueError(f"{parameter.name!r} is listed twice")
        except ValueError as error:
            raise ValueError(f"Line {number} of {path}: {str(error).rstrip('.')}.") from None
    if not found:
        raise ValueError(f"{path} lists no parameters below its first line.")
    return list(found.values()), "c_end" in first or (not has_header and "note" in columns)


def _text_of(path: Path) -> str:
    content = path.read_bytes()
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16")
    if b"\0" in content:
        raise ValueError(f"{path} is not a text file. Save the table as CSV.")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:  # As Excel saves it on Windows.
        return content.decode("cp1252", errors="replace")


def _is_remark(line: str) -> bool:
    return line.lstrip().startswith("#") or re.fullmatch(r"sep=.\s*", line) is not None


def _cells(line: str, separator: str) -> list[str]:
    cells = [
        cell.strip()
        for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    ]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _read_header(path: Path, words: list[str]) -> tuple[str, ...]:
    for word in filter(None, words):
        check_choice(f"column of {path}", word, _MEANINGS)
    columns = tuple(_MEANINGS.get(word, "note") for word in words)
    for column in _COLUMNS:
        if columns.count(column) > 1 and column != "note":
            raise ValueError(f"{path} has two columns that both mean {column!r}. Remove one.")
        if column in ("name", "start") and column not in columns:
            raise ValueError(f"{path} needs a column {column!r}.")
    return columns


def _read_row(cells: dict[str, str], is_fishtest: bool) -> Parameter:
    name, kind = cells.get("name", ""), cells.get("type", "").lower()
    if not name or name in _RESERVED:
        raise ValueError(f"a parameter needs a name other than {', '.join(_RESERVED)}")
    check_choice("type", kind, _TYPES)
    start, low, high, scale = (
        _number(column, cells.get(column, ""), missing)
        for column, missing in {
            "start": math.nan,
            "low": -math.inf,
            "high": math.inf,
            "scale": 0,
        }.items()
    )
    if not (math.isfinite(start) and low <= start <= high):
        raise ValueError(f"the start of {name!r} must be a number from {low:g} to {high:g}")
    is_whole, is_log = (_flag(each, cells) or _TYPES[kind] == each for each in ("whole", "log"))
    if is_log and start <= 0:
        raise ValueError(f"{name!r} is on a log scale, so its start must be above 0")
    # fishtest's own parameters are whole, though its answers, which are often pasted back, are not.
    is_whole |= is_fishtest and high - low >= 1 and low % 1 == high % 1 == 0
    return Parameter(name, start, low, high, is_whole, is_log, scale or None)


def _number(column: str, text: str, missing: float) -> float:
    if re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", text):
        raise ValueError(
            f"{column} is {text!r}, whose comma may mark decimals or thousands. Write "
            f"{text.replace(',', '.')} or {text.replace(',', '')}"
        )
    try:
        return float(text.replace(",", ".").replace("\N{MINUS SIGN}", "-")) if text else missing
    except ValueError:
        raise ValueError(f"{column} is {text!r}, which is not a number") from None


def _flag(column: str, cells: dict[str, str]) -> bool:
    if (text := cells.get(column, "").lower()) not in _FLAGS:
        raise ValueError(f"{column} must be yes or no, but is {text!r}")
    return _FLAGS[text]
