"""Reads the lines of a WFDB header, to catch those that wfdb would refuse obscurely or misread."""

import contextlib
import math
import re
from pathlib import Path
from typing import Any

_DEFAULT_GAIN = 200


def header_lines(header: Path) -> list[bytes]:
    """Those that are neither empty nor comments."""
    lines = header.read_bytes().removeprefix(b"\xef\xbb\xbf").splitlines()
    return [line for line in lines if re.match(rb"\s*[^#\s]", line)]


def check_record_name(header: Path) -> None:
    """wfdb says only that the line's syntax is invalid."""
    for line in header_lines(header)[:1]:
        name = line.split()[0].decode(errors="replace")
        if re.search(r"[.\\]|/(?!\d+$)", name):
            raise ValueError(
                f"The header {header} calls its record {name}, but a WFDB record's name may hold "
                "no folder, dot or extension. Change that first word of the header to a plain name."
            )


def check_record_line(header: Path, read: Any) -> None:
    """``read`` is what wfdb made of the header. It stops at a number that it does not expect."""
    fields = _fields(header_lines(header)[0])
    if len(fields) > 2:
        _check(header, "sampling rate", fields[2].partition("/")[0], read.fs)
    if len(fields) > 3:
        _check(header, "number of samples", fields[3], read.sig_len)


def check_signal_line(header: Path, read: Any, index: int) -> None:
    fields = _fields(header_lines(header)[1 + index])
    if len(fields) > 2:
        gain, _, baseline = fields[2].partition("/")[0].removesuffix(")").partition("(")
        is_default = not gain.strip("0.")
        _check(header, "gain", str(_DEFAULT_GAIN) if is_default else gain, read.adc_gain[index])
        if baseline:
            _check(header, "baseline", baseline, read.baseline[index])
        if (unit := fields[2].partition("/")[2]).isascii() and unit not in ("", read.units[index]):
            raise ValueError(
                f"The header {header} gives the unit {unit}, which wfdb reads as "
                f"{read.units[index]}. Write it in letters alone, as in 200/mV."
            )


def _fields(line: bytes) -> list[str]:
    return line.decode(errors="replace").split()


def _check(header: Path, name: str, written: str, read: float | None) -> None:
    plain = "a plain decimal number"
    with contextlib.suppress(ValueError):
        if read is not None and math.isclose(float(written), read, rel_tol=1e-6):
            return
        plain = f"{float(written):.12f}".rstrip("0").rstrip(".")
    raise ValueError(
        f"The header {header} gives the {name} as {written}, which wfdb reads as {read}. "
        f"Write it there as {plain}."
    )
