"""Finds the recording that a path names, and the reader for its format."""

import os
from pathlib import Path

from jspsa.applications.ecg.csv_files import CsvFile
from jspsa.applications.ecg.edf_files import BDF_START, EDF_START, EdfFile
from jspsa.applications.ecg.recording import Recording
from jspsa.applications.ecg.wfdb_files import WfdbRecord
from jspsa.applications.ecg.wfdb_headers import header_lines

_EDF, _TEXT = (".edf", ".bdf"), (".csv", ".tsv", ".txt")
# A header does not list its annotation files, so they are known by their usual extensions.
_ANNOTATIONS = (".atr", ".ann", ".qrs", ".qrsc", ".gqrs", ".sqrs", ".wqrs", ".man", ".ari", ".apn")
_WFDB = (".hea", ".dat", *_ANNOTATIONS)
_PACKED_STARTS = (b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf\x11\xe0")  # Zip and xlsx, gzip, xls.


def open_recording(record: str | os.PathLike[str], rate: float | None) -> Recording:
    """A file stands for the WFDB record of its stem only if it is a part of that record."""
    path = Path(record).expanduser()
    base, suffix = os.path.splitext(path)
    suffix, header = suffix.lower(), Path(f"{base}.hea")
    if not path.is_file():
        return WfdbRecord(_record_without_file(path))
    if header.is_file() and (suffix in (".hea", *_ANNOTATIONS) or _lists(header, path)):
        return WfdbRecord(base)
    with path.open("rb") as file:
        start = file.read(256)
    if suffix in _EDF or (start.startswith((EDF_START, BDF_START)) and b"\n" not in start):
        return EdfFile(path)
    if start.startswith(_PACKED_STARTS):
        raise ValueError(
            f"{path} is a workbook or an archive. Unpack it, or save the sheet as a CSV file."
        )
    return CsvFile(path, rate)


def _record_without_file(path: Path) -> str:
    base, suffix = os.path.splitext(path)
    # A record's own name may hold dots.
    for name in (str(path), base) if suffix.lower() in _WFDB else (str(path),):
        if os.path.isfile(f"{name}.hea"):
            return name
    if path.is_dir():
        held = sorted(header.stem for header in path.glob("*.hea"))
        held += sorted(file.name for file in path.iterdir() if file.suffix.lower() in _EDF + _TEXT)
        raise IsADirectoryError(
            f"{path} is a folder. Name one of its records: {', '.join(held[:10]) or 'none'}."
        )
    if suffix and suffix.lower() not in _WFDB:
        raise FileNotFoundError(f"There is no file {path}, and no WFDB header {path}.hea.")
    raise FileNotFoundError(f"There is no WFDB record {path}: its header {base}.hea is missing.")


def _lists(header: Path, signal_file: Path) -> bool:
    return any(
        line.split()[0] == os.fsencode(signal_file.name) for line in header_lines(header)[1:]
    )
