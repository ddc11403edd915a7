"""Reads the beats of a WFDB record on disk, or of the ECG that SleepECG ships."""

import contextlib
import dataclasses
import math
import os
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from jspsa._checks import check_choice, check_non_negative, check_positive
from jspsa._extras import require
from jspsa.applications.ecg.beats import Beats, cut_beats

# The other annotations mark rhythm changes, noise, wave boundaries and the like.
_BEAT_SYMBOLS = list("NLRBAaJSVrFejnE/fQ?")
_MILLIVOLTS = {"v": 1e3, "mv": 1.0, "uv": 1e-3}
_MICROVOLTS = re.compile(rb"/(\xb5|\xc2\xb5|\xce\xbc)V")  # In Latin-1 or UTF-8.
_BYTES_PER_SAMPLE = {"8": 1, "80": 1, "310": 4 / 3, "311": 4 / 3, "212": 1.5, "24": 3, "32": 4}
_BYTES_PER_SAMPLE |= {"16": 2, "61": 2, "160": 2}
# Seconds read either side of the span, so that the filter and the detector have settled in it.
_MARGIN = 5


def read_beats(
    record: str | os.PathLike[str] | None = None,
    *,
    leads: str | Sequence[str | int] | None = None,
    start: float = 0.0,
    stop: float | None = None,
    annotations: str | bool = True,
) -> Beats:
    """Read a WFDB record, and cut its beats as :func:`cut_beats` does. Needs the ``ecg`` extra.

    Args:
        record: The path of the record, with or without an extension. By default, the five minutes
            of MIT-BIH record 208 that SleepECG ships.
        leads: Names, in any case, or positions from 0. By default every signal that is a voltage.
            Voltages are converted to millivolts.
        start: The start of the span to read, in seconds.
        stop: Its end. By default, or if it is later, that of the record.
        annotations: Where the fiducial points come from. True: the ``.atr`` file if it exists and
            marks beats, else the detector. False: the detector. A string: the annotation file
            with that extension.
    """
    check_non_negative("start", start)
    if stop is not None:
        check_positive("stop", stop)
        if stop <= start:
            raise ValueError(f"`stop` ({stop} s) must come after `start` ({start} s).")
    if record is None:
        if isinstance(annotations, str):
            raise ValueError("The example ECG has no annotation file. Name a record.")
        signal, rate = require("sleepecg", "ecg").get_toy_ecg()
        _choose_leads(leads, ["MLII"], ["mV"])
        span, window = _span(start, stop, rate, len(signal))
        beats = cut_beats(signal[window.start : window.stop], rate, leads=["MLII"])
        return _within(beats, span, window)

    base = _base_path(record)
    header = _read_header(base)
    names, units = _describe_signals(base, header)
    channels = _choose_leads(leads, names, units)
    stored, shortest_file = _stored_length(base, header, channels)
    span, window = _span(start, stop, header.fs, header.sig_len or stored)
    if span.stop > stored:
        raise ValueError(
            f"The signal file {shortest_file} is cut short: it holds {stored / header.fs:.1f} s of "
            f"the header's {header.sig_len / header.fs:.1f} s. Copy it again, or stop earlier."
        )
    window = range(window.start, min(window.stop, stored))
    signals = _read_signals(base, header, channels, window)
    signals *= [_MILLIVOLTS.get(units[channel].lower(), 1) for channel in channels]
    fiducials, labels = _read_annotations(base, annotations, header.fs, span)
    beats = cut_beats(
        signals,
        header.fs,
        fiducials=None if fiducials is None else fiducials - window.start,
        labels=labels,
        leads=[names[channel] for channel in channels],
    )
    return _within(beats, span, window)


def _base_path(record: str | os.PathLike[str]) -> str:
    """The path without its extension. A record's own name may hold dots."""
    path = Path(record).expanduser()
    for base in (str(path), os.path.splitext(path)[0]):
        if os.path.isfile(f"{base}.hea"):
            return base
    if path.is_dir():
        held = ", ".join(sorted(header.stem for header in path.glob("*.hea"))[:10]) or "none"
        raise IsADirectoryError(f"{path} is a folder. Name one of its records: {held}.")
    raise FileNotFoundError(f"There is no WFDB record {path}: its header {base}.hea is missing.")


@contextlib.contextmanager
def _reading(what: str) -> Iterator[ModuleType]:
    """Lend wfdb, and name the file in its errors, which come in many types and seldom do."""
    with warnings.catch_warnings():
        # wfdb 4.3 uses a keyword that pandas 3.1 deprecates, which its callers cannot help.
        warnings.filterwarnings("ignore", "The inplace keyword")
        wfdb = require("wfdb", "ecg")
        try:
            yield wfdb
        except OSError:
            raise
        except Exception as error:
            raise ValueError(f"Could not read {what}, which may be damaged ({error}).") from error


def _read_header(base: str) -> Any:
    with _reading(f"the header {base}.hea") as wfdb:
        header = wfdb.rdheader(base, rd_segments=True)
    if not header.n_sig or not header.fs:
        raise ValueError(f"The header {base}.hea lists no signal, or a sampling rate of 0.")
    return header


def _describe_signals(base: str, header: Any) -> tuple[list[str], list[str]]:
    """Each signal's name and unit."""
    # A record in several segments lists all its signals in the first.
    listing = next(filter(None, getattr(header, "segments", None) or [header]))
    if len(listing.sig_name or ()) != header.n_sig:
        raise ValueError(
            f"The header of {header.record_name} announces {header.n_sig} signals, but describes "
            f"{len(listing.sig_name or ())}."
        )
    names = [(name or "").strip() or str(index) for index, name in enumerate(listing.sig_name)]
    # wfdb drops what is not ASCII, and so would read microvolts as volts.
    file = Path(
        f"{base}.hea" if listing is header else Path(base).with_name(f"{listing.record_name}.hea")
    )
    lines = [line for line in file.read_bytes().splitlines() if re.match(rb"\s*[^#\s]", line)]
    units = zip(lines[-len(names) :], listing.units, strict=True)
    return names, ["uV" if _MICROVOLTS.search(line) else unit for line, unit in units]


def _choose_leads(
    leads: str | Sequence[str | int] | None, names: list[str], units: list[str]
) -> list[int]:
    if leads is None:
        voltages = [index for index, unit in enumerate(units) if unit.lower() in _MILLIVOLTS]
        return voltages or list(range(len(names)))
    # Where they clash, an exact name wins over one in another case, and that over a position.
    positions = {str(index): index for index in range(len(names))}
    known = dict(positions)
    for spellings in ([name.lower() for name in names], names):
        known |= {name: spellings.index(name) for name in spellings}
    channels = []
    for lead in [leads] if isinstance(leads, str | int) else leads:
        table, text = known if isinstance(lead, str) else positions, str(lead).strip()
        if text not in table and text.lower() not in table:
            check_choice("lead", lead, names)
        channels.append(table[text if text in table else text.lower()])
    if not channels or len(set(channels)) < len(channels):
        raise ValueError(f"`leads` must name one or more leads, each once, but is {leads!r}.")
    return channels


def _stored_length(base: str, header: Any, channels: list[int]) -> tuple[int, Path | None]:
    """How many samples of the chosen signals are on disk, and the file that holds the fewest."""
    length, shortest = header.sig_len or math.inf, None
    for channel in [] if hasattr(header, "segments") else channels:
        name = header.file_name[channel]
        file = Path(base).with_name(name)
        if not file.is_file():
            raise FileNotFoundError(f"The signal file {file}, which {base}.hea names, is missing.")
        if header.fmt[channel] in _BYTES_PER_SAMPLE:  # The others are compressed.
            frame = zip(header.file_name, header.samps_per_frame, strict=True)
            size = _BYTES_PER_SAMPLE[header.fmt[channel]] * sum(n for f, n in frame if f == name)
            held = int(max(file.stat().st_size - (header.byte_offset[channel] or 0), 0) / size)
            if held < length:
                length, shortest = held, file
    if length == math.inf:
        raise ValueError(f"The header {base}.hea does not give the number of samples.")
    return int(length), shortest


def _span(start: float, stop: float | None, rate: float, length: int) -> tuple[range, range]:
    """The samples asked for, and the same with a margin."""
    first, end = round(start * rate), length if stop is None else min(round(stop * rate), length)
    if first >= length:
        raise ValueError(f"`start` is {start} s, but the record lasts only {length / rate:.1f} s.")
    margin = round(_MARGIN * rate)
    return range(first, end), range(max(first - margin, 0), min(end + margin, length))


def _read_signals(base: str, header: Any, channels: list[int], window: range) -> np.ndarray:
    # wfdb reads to the end where the header gives no length, and drifts if it starts midway
    # through a file of first differences.
    first = 0 if "8" in getattr(header, "fmt", ()) else window.start
    end = window.stop if header.sig_len else None
    with _reading(f"the signals of {base}") as wfdb:
        signals = wfdb.rdrecord(base, first, end, channels).p_signal
    return signals[window.start - first : window.stop - first]


def _read_annotations(
    base: str, annotations: str | bool, rate: float, span: range
) -> tuple[np.ndarray, np.ndarray] | tuple[None, None]:
    """The annotated beats in the span and their labels, or None to leave it to the detector."""
    named = isinstance(annotations, str)
    extension = str(annotations).lstrip(".") if named else "atr"
    file = Path(f"{base}.{extension}")
    if not named and not (annotations and file.is_file()):
        return None, None
    if not file.is_file():
        raise FileNotFoundError(f"The annotation file {file} is missing.")
    if not file.read_bytes().endswith(b"\0\0"):
        raise ValueError(
            f"The annotation file {file} is cut short, or not in the WFDB format. Copy it again, "
            "or use the detector."
        )
    with _reading(f"the annotation file {file}") as wfdb:
        marks = wfdb.rdann(base, extension)
    # Annotations may be timed more finely than the signal.
    samples = np.round(marks.sample * (rate / (marks.fs or rate))).astype(np.int64)
    labels = np.array(marks.symbol, str)
    is_beat = np.isin(labels, _BEAT_SYMBOLS)
    if not named and not is_beat.any():
        return None, None
    kept = is_beat & _inside(samples, span)
    if not kept.any():
        raise ValueError(
            f"{file} marks no beat from {span.start / rate:g} s to {span.stop / rate:g} s. "
            "Choose another span, or use the detector."
        )
    return samples[kept], labels[kept]


def _inside(samples: np.ndarray, span: range) -> np.ndarray:
    return (samples >= span.start) & (samples < span.stop)


def _within(beats: Beats, span: range, window: range) -> Beats:
    """Count the samples from the record's start, not the window's, and drop the margin's beats."""
    samples, at_edge, in_gap = (
        each + window.start for each in (beats.samples, beats.at_edge, beats.in_gap)
    )
    kept = _inside(samples, span)
    if not kept.any():
        raise ValueError(
            f"There is no whole beat from {span.start / beats.rate:g} s to "
            f"{span.stop / beats.rate:g} s. Choose a longer span."
        )
    return dataclasses.replace(
        beats,
        points=beats.points[kept],
        samples=samples[kept],
        labels=None if beats.labels is None else beats.labels[kept],
        at_edge=at_edge[_inside(at_edge, span)],
        in_gap=in_gap[_inside(in_gap, span)],
    )
