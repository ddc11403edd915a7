"""Reads WFDB records and their annotations through wfdb."""

import contextlib
import math
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

import numpy as np

from jspsa._core.extras import require
from jspsa.applications.ecg.recording import Recording, Signal, naming_errors
from jspsa.applications.ecg.wfdb_headers import (
    check_record_line,
    check_record_name,
    check_signal_line,
    header_lines,
)

# The other annotations mark rhythm changes, noise, wave boundaries and the like.
_BEAT_SYMBOLS = list("NLRBAaJSVrFejnE/fQ?")
_MICROVOLTS = re.compile(rb"/(\xb5|\xc2\xb5|\xce\xbc)V")  # In Latin-1 or UTF-8.
_BYTES_PER_SAMPLE = {"8": 1, "80": 1, "310": 4 / 3, "311": 4 / 3, "212": 1.5, "24": 3, "32": 4}
_BYTES_PER_SAMPLE |= {"16": 2, "61": 2, "160": 2}


class WfdbRecord(Recording):
    """The record whose header is ``base`` plus ``.hea``."""

    def __init__(self, base: str) -> None:
        self.base = base
        check_record_name(Path(f"{base}.hea"))
        with _reading(f"the header {base}.hea") as wfdb:
            self.header = wfdb.rdheader(base, rd_segments=True)
        check_record_line(Path(f"{base}.hea"), self.header)
        if not self.header.n_sig or not self.header.fs:
            raise ValueError(f"The header {base}.hea lists no signal, or a sampling rate of 0.")
        self.frame_rate, self.frames = self.header.fs, self.header.sig_len or None
        self.signals = self._describe_signals()

    def _describe_signals(self) -> list[Signal]:
        header = self.header
        # A record in several segments lists all its signals in the first.
        listing = next(filter(None, getattr(header, "segments", None) or [header]))
        if len(listing.sig_name or ()) != header.n_sig:
            raise ValueError(
                f"The header of {header.record_name} announces {header.n_sig} signals, but "
                f"describes {len(listing.sig_name or ())}."
            )
        base = self.base if listing is header else Path(self.base).with_name(listing.record_name)
        lines = header_lines(Path(f"{base}.hea"))[-header.n_sig :]
        return [
            Signal(
                (listing.sig_name[index] or "").strip() or str(index),
                # wfdb drops what is not ASCII, and so would read microvolts as volts.
                "uV" if _MICROVOLTS.search(line) else listing.units[index],
                listing.samps_per_frame[index] or 1,
            )
            for index, line in enumerate(lines)
        ]

    def stored(self, channels: list[int]) -> tuple[int, Path | None]:
        header = self.header
        length, shortest = self.frames or math.inf, None
        for channel in [] if hasattr(header, "segments") else channels:
            name = header.file_name[channel]
            file = Path(self.base).with_name(name)
            if not file.is_file():
                raise FileNotFoundError(
                    f"The signal file {file}, which {self.base}.hea names, is missing."
                )
            if header.fmt[channel] in _BYTES_PER_SAMPLE:  # The others are compressed.
                frame = zip(header.file_name, header.samps_per_frame, strict=True)
                samples = sum(count for other, count in frame if other == name)
                data = max(file.stat().st_size - (header.byte_offset[channel] or 0), 0)
                held = int(data / (samples * _BYTES_PER_SAMPLE[header.fmt[channel]]))
                if held < length:
                    length, shortest = held, file
        if length == math.inf:
            raise ValueError(f"The header {self.base}.hea does not give the number of samples.")
        return int(length), shortest

    def read(self, channels: list[int], frames: range) -> list[np.ndarray]:
        self._check_signal_lines(channels)
        # wfdb reads to the end where the header gives no length, and drifts if it starts midway
        # through a file of first differences.
        first = 0 if "8" in getattr(self.header, "fmt", ()) else frames.start
        end = frames.stop if self.frames else None
        with _reading(f"the signals of {self.base}") as wfdb:
            leads = wfdb.rdrecord(self.base, first, end, channels, smooth_frames=False).e_p_signal
        counts = [self.signals[channel].per_frame for channel in channels]
        return [
            lead[(frames.start - first) * count : (frames.stop - first) * count]
            for lead, count in zip(leads, counts, strict=True)
        ]

    def _check_signal_lines(self, channels: list[int]) -> None:
        if not hasattr(self.header, "segments"):
            for channel in channels:
                check_signal_line(Path(f"{self.base}.hea"), self.header, channel)
            return
        names = {self.signals[channel].name for channel in channels}
        for segment in filter(None, self.header.segments):
            for index, name in enumerate(segment.sig_name or ()):
                if (name or "").strip() in names:
                    file = Path(self.base).with_name(f"{segment.record_name}.hea")
                    check_signal_line(file, segment, index)

    def annotated_beats(
        self, annotations: str | bool, rate: float
    ) -> tuple[np.ndarray, np.ndarray, Path] | None:
        named = isinstance(annotations, str)
        extension = str(annotations).lstrip(".") if named else "atr"
        file = Path(f"{self.base}.{extension}")
        if not named and not (annotations and file.is_file()):
            return None
        if not file.is_file():
            raise FileNotFoundError(f"The annotation file {file} is missing.")
        if not file.read_bytes().endswith(b"\0\0"):
            raise ValueError(
                f"The annotation file {file} is cut short, or not in the WFDB format. Copy it "
                "again, or use the detector."
            )
        with _reading(f"the annotation file {file}") as wfdb:
            marks = wfdb.rdann(self.base, extension)
        # Annotations count frames, unless their file gives a rate of its own.
        samples = np.round(marks.sample * (rate / (marks.fs or self.frame_rate))).astype(np.int64)
        labels = np.array(marks.symbol, str)
        is_beat = np.isin(labels, _BEAT_SYMBOLS)
        return (samples[is_beat], labels[is_beat], file) if named or is_beat.any() else None


@contextlib.contextmanager
def _reading(what: str) -> Iterator[ModuleType]:
    with warnings.catch_warnings():
        # wfdb 4.3 uses a keyword that pandas 3.1 deprecates, which its callers cannot help.
        warnings.filterwarnings("ignore", "The inplace keyword")
        wfdb = require("wfdb", "ecg")
        with naming_errors(what):
            yield wfdb
