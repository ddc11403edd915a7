"""Reads the beats of a recording on disk, or of the ECG that SleepECG ships."""

import dataclasses
import itertools
import math
import os
import warnings
from collections.abc import Sequence

import numpy as np

from jspsa._core.checks import check_non_negative, check_positive
from jspsa._core.extras import require
from jspsa.applications.ecg.beats import (
    Beats,
    MissingBeatsWarning,
    cut_quietly,
    warn_of_gaps,
    warn_of_silence,
)
from jspsa.applications.ecg.detection import long_enough
from jspsa.applications.ecg.formats import open_recording
from jspsa.applications.ecg.leads import choose_leads, is_measured, is_named_as_ecg, millivolts
from jspsa.applications.ecg.recording import Columns, Recording, Signal

# Seconds read either side of the span, so that the filter and the detector have settled in it.
_MARGIN = 5


def read_beats(
    record: str | os.PathLike[str] | None = None,
    *,
    leads: str | Sequence[str | int] | None = None,
    start: float = 0.0,
    stop: float | None = None,
    annotations: str | bool = True,
    rate: float | None = None,
) -> Beats:
    """Read a recording, and cut its beats as :func:`cut_beats` does. Needs the ``ecg`` extra.

    Args:
        record: The path of an EDF, BDF or CSV file, or of a WFDB record with or without an
            extension. By default, the five minutes of MIT-BIH record 208 that SleepECG ships.
        leads: Names, in any case, or positions from 0. By default the signals that are ECG leads
            by their names and units. Voltages are converted to millivolts. Where leads differ in
            rate, the beats' samples are counted at the highest.
        start: The start of the span to read, in seconds from the first sample.
        stop: Its end. By default, or if it is later, that of the record.
        annotations: Where the fiducial points come from. True: a WFDB record's ``.atr`` file if
            it exists and marks beats, else the detector. False: the detector. A string: the
            record's annotation file with that extension.
        rate: Samples per second, for a CSV file that has no time column and states none. It must
            agree with a file that gives its own.
    """
    check_non_negative("start", start)
    if stop is not None:
        check_positive("stop", stop)
        if stop <= start:
            raise ValueError(f"`stop` ({stop} s) must come after `start` ({start} s).")
    if rate is not None:
        check_positive("rate", rate)
    recording = _example() if record is None else open_recording(record, rate)
    channels = choose_leads(leads, recording.signals)
    per_frame = max(recording.signals[channel].per_frame for channel in channels)
    own_rate = round(recording.frame_rate * per_frame, 9)
    if rate is not None and not math.isclose(rate, own_rate, rel_tol=1e-4):
        raise ValueError(
            f"`rate` (--rate) is {rate:g} Hz, but the recording's own is {own_rate:g} Hz. "
            "Leave it out: it is for a CSV file with no time column."
        )
    span, frames = _span(recording, channels, start, stop, per_frame, own_rate)
    offset = frames.start * per_frame
    # Annotations may run past the signal. They are asked for too, so that they are reported.
    asked = (span.start or -math.inf, math.inf if stop is None else round(stop * own_rate))
    fiducials, labels = _annotated(recording, annotations, own_rate, span, asked)
    signals = _read_leads(recording, channels, frames, per_frame)
    if leads is None and not is_named_as_ecg(recording.signals[channels[0]].name):
        channels, signals = _without_digital(recording, channels, signals)
    beats = cut_quietly(
        signals,
        own_rate,
        None if fiducials is None else fiducials - offset,
        labels,
        [recording.signals[channel].name for channel in channels],
    )
    others = tuple(s.name for index, s in enumerate(recording.signals) if index not in channels)
    beats = dataclasses.replace(_within(beats, span, asked, offset), other_signals=others)
    warn_of_gaps(beats, signals, offset)
    if fiducials is None:
        warn_of_silence(beats)
    elif beyond := np.count_nonzero(fiducials >= span.stop):
        warnings.warn(
            f"{beyond} annotated beats lie past the signal's end at {span.stop / own_rate:.1f} s, "
            "and are left out as `at_edge`. The annotations may belong to a longer record.",
            MissingBeatsWarning,
            stacklevel=2,
        )
    return beats


def _example() -> Recording:
    signal, rate = require("sleepecg", "ecg").get_toy_ecg()
    return Columns([Signal("MLII", "mV")], [signal], rate)


def _span(
    recording: Recording,
    channels: list[int],
    start: float,
    stop: float | None,
    per_frame: int,
    rate: float,
) -> tuple[range, range]:
    """The samples asked for, and the frames that hold them with a margin."""
    stored, shortest_file = recording.stored(channels)
    length = (recording.frames or stored) * per_frame
    first, end = round(start * rate), length if stop is None else min(round(stop * rate), length)
    if first >= length:
        raise ValueError(f"`start` is {start} s, but the record lasts only {length / rate:.1f} s.")
    if end > stored * per_frame:
        raise ValueError(
            f"The signal file {shortest_file} is cut short: it holds "
            f"{stored / recording.frame_rate:.1f} s of the header's {length / rate:.1f} s. "
            "Copy it again, or stop earlier."
        )
    margin = round(_MARGIN * rate)
    last_frame = min(math.ceil(min(end + margin, length) / per_frame), stored)
    return range(first, end), range(max(first - margin, 0) // per_frame, last_frame)


def _read_leads(
    recording: Recording, channels: list[int], frames: range, per_frame: int
) -> np.ndarray:
    """The leads in millivolts, with slower ones interpolated at the times of the fastest."""
    leads = []
    for channel, lead in zip(channels, recording.read(channels, frames), strict=True):
        signal = recording.signals[channel]
        if signal.per_frame != per_frame:
            positions = np.arange(len(frames) * per_frame) * signal.per_frame / per_frame
            lead = np.interp(positions, np.arange(len(lead)), lead)
        leads.append(lead * (millivolts(signal.unit) or 1))
    return np.stack(leads, axis=1)


def _without_digital(
    recording: Recording, channels: list[int], signals: np.ndarray
) -> tuple[list[int], np.ndarray]:
    """With no names to go by, only their values tell the leads from a recorder's own signals."""
    kept = list(map(is_measured, signals.T))
    if not any(kept):
        raise ValueError(
            f"The signals ({', '.join(recording.signals[channel].name for channel in channels)}) "
            "are flat, counters or digital pins. Export the ECG's own channel, or if one of these "
            "is it, choose it with `leads` (--leads)."
        )
    return list(itertools.compress(channels, kept)), signals[:, kept]


def _annotated(
    recording: Recording,
    annotations: str | bool,
    rate: float,
    span: range,
    asked: tuple[float, float],
) -> tuple[np.ndarray, np.ndarray] | tuple[None, None]:
    found = recording.annotated_beats(annotations, rate)
    if found is None:
        return None, None
    samples, labels, file = found
    if not _inside(samples, span.start, span.stop).any():
        raise ValueError(
            f"{file} marks no beat from {span.start / rate:g} s to {span.stop / rate:g} s. "
            "Choose another span, or use the detector."
        )
    kept = _inside(samples, *asked)
    return samples[kept], labels[kept]


def _inside(samples: np.ndarray, first: float, end: float) -> np.ndarray:
    return (samples >= first) & (samples < end)


def _within(beats: Beats, span: range, asked: tuple[float, float], offset: int) -> Beats:
    """Count the samples from the record's start, and drop what the detector saw in the margin."""
    samples, at_edge, in_gap = (
        each + offset for each in (beats.samples, beats.at_edge, beats.in_gap)
    )
    kept = _inside(samples, *asked)
    if not kept.any():
        raise ValueError(
            f"There is no whole beat from {span.start / beats.rate:g} s to "
            f"{span.stop / beats.rate:g} s. Choose a longer span."
        )
    silences = np.clip(beats.without_beats + offset, span.start, span.stop)
    return dataclasses.replace(
        beats,
        points=beats.points[kept],
        samples=samples[kept],
        labels=None if beats.labels is None else beats.labels[kept],
        at_edge=at_edge[_inside(at_edge, *asked)],
        in_gap=in_gap[_inside(in_gap, *asked)],
        without_beats=long_enough(silences, beats.rate),
    )
