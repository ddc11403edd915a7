"""Reads EDF, EDF+ and BDF files through edfio."""

import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jspsa._core.extras import require
from jspsa.applications.ecg.recording import Recording, Signal, naming_errors

EDF_START, BDF_START = b"0       ", b"\xffBIOSEMI"
# edfio replaces the header's count with what it finds, which would hide a file that is cut short.
_FRAME_COUNT = slice(236, 244)


class EdfFile(Recording):
    def __init__(self, path: Path) -> None:
        edfio = require("edfio", "ecg")
        self.path = path
        with path.open("rb") as file:
            head = file.read(_FRAME_COUNT.stop)
        if not head.startswith((EDF_START[:1], BDF_START)):
            raise ValueError(f"{path} is not an EDF file: it does not start as one does.")
        read = edfio.read_bdf if head.startswith(BDF_START) else edfio.read_edf
        with self._reading():
            self.edf = read(path, header_encoding="latin-1")
            announced = int(head[_FRAME_COUNT])
            self.signals = [
                Signal(
                    _as_written(signal.label) or str(index),
                    _as_written(signal.physical_dimension),
                    signal.samples_per_data_record,
                )
                for index, signal in enumerate(self.edf.signals)
            ]
            seconds = self.edf.data_record_duration
            interrupted = self.edf.reserved[3:5] == "+D" and not self.edf.is_continuous
        if not self.signals or seconds <= 0:
            raise ValueError(f"The EDF file {path} holds no signal. Name the recording itself.")
        if interrupted:
            raise ValueError(
                f"{path} is a discontinuous EDF+ file (EDF+D), whose beats would get wrong times. "
                "Split it into continuous recordings, or convert it to EDF+C."
            )
        self.frame_rate = 1 / seconds
        self.frames = announced if announced > 0 else None  # A recorder writes -1 until it stops.

    def stored(self, channels: list[int]) -> tuple[int, Path | None]:
        return self.edf.num_data_records, self.path

    def read(self, channels: list[int], frames: range) -> list[np.ndarray]:
        chosen = [self.edf.signals[channel] for channel in channels]
        with self._reading():
            for signal in chosen:  # Else edfio gives the raw integers as if they were volts.
                if any(low == high for low, high in (signal.physical_range, signal.digital_range)):
                    raise ValueError(f"the range of {signal.label} is empty")
            start, stop = frames.start / self.frame_rate, frames.stop / self.frame_rate
            return [signal.get_data_slice(start, stop) for signal in chosen]

    @contextlib.contextmanager
    def _reading(self) -> Iterator[None]:
        with warnings.catch_warnings(), naming_errors(f"the EDF file {self.path}"):
            warnings.filterwarnings("ignore", "Incomplete data record|.DF header indicates")
            yield


def _as_written(text: str) -> str:
    """The format asks for ASCII, but a micro sign comes in Latin-1 or in UTF-8."""
    with contextlib.suppress(UnicodeError):
        text = text.encode("latin-1").decode()
    return text.strip(" \0")
