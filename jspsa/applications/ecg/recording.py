"""What the reader of each file format provides."""

import abc
import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np


class Signal(NamedTuple):
    name: str
    #: As the file spells it. Empty where it gives none.
    unit: str
    #: The signal's rate is this many times the recording's frame rate.
    per_frame: int = 1


class Recording(abc.ABC):
    """Signals stored in frames: equal slices of time that hold some samples of each."""

    signals: list[Signal]
    frame_rate: float
    #: How many frames the file announces, if it does.
    frames: int | None

    @abc.abstractmethod
    def read(self, channels: list[int], frames: range) -> list[np.ndarray]:
        """Those signals in those frames, each at its own rate and in its own unit."""

    def stored(self, channels: list[int]) -> tuple[int, Path | None]:
        """How many frames of those signals are there, and the file at fault if some are not."""
        assert self.frames is not None
        return self.frames, None

    def annotated_beats(
        self, annotations: str | bool, rate: float
    ) -> tuple[np.ndarray, np.ndarray, Path] | None:
        """Fiducial points at ``rate``, their labels and their file; or None, for the detector."""
        if isinstance(annotations, str):
            raise ValueError(
                "Only a WFDB record has an annotation file. Name a record, leave the beats to the "
                "detector, or give your own to `cut_beats` as `fiducials`."
            )
        return None


class Columns(Recording):
    """Signals of one rate that are already in memory."""

    def __init__(self, signals: list[Signal], columns: list[np.ndarray], rate: float) -> None:
        self.signals, self.columns = signals, columns
        self.frame_rate, self.frames = rate, len(columns[0])

    def read(self, channels: list[int], frames: range) -> list[np.ndarray]:
        return [self.columns[channel][frames.start : frames.stop] for channel in channels]


@contextlib.contextmanager
def naming_errors(what: str) -> Iterator[None]:
    """Name the file in a library's errors, which come in many types and seldom do."""
    try:
        yield
    except OSError:
        raise
    except Exception as error:
        raise ValueError(f"Could not read {what}, which may be damaged ({error}).") from error
