"""Cuts an ECG into beats: 33 samples a lead around each fiducial point."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import scipy
from numpy.typing import ArrayLike

from jspsa._checks import check_number
from jspsa._extras import require

#: Seconds from the fiducial point. They span 267 ms, the QRS complex, at any sampling rate.
OFFSETS = np.arange(-16, 17) / 120

_BASELINE_CUTOFF = 0.5  # Hz
# The detector's band-pass filter reaches 30 Hz, and it learns its thresholds for two seconds.
_DETECTOR_RATE = 60
_DETECTOR_SECONDS = 2


@dataclasses.dataclass(frozen=True, eq=False)
class Beats:
    """The beats of one recording, ready for :func:`minimax_classes`.

    Attributes:
        points: One beat a row: the first lead's 33 samples, then the next lead's.
        samples: Each beat's fiducial point, as an index into the whole recording.
        labels: Each beat's annotation, or None where there are none.
        leads: The leads' names.
        rate: The recording's samples per second.
        at_edge: The fiducial points left out because the beat runs over the recording's edge.
        in_gap: Those left out because the beat has missing samples.
    """

    points: np.ndarray
    samples: np.ndarray
    labels: np.ndarray | None
    leads: tuple[str, ...]
    rate: float
    at_edge: np.ndarray
    in_gap: np.ndarray

    @property
    def times(self) -> np.ndarray:
        """Each beat's time from the start of the recording, in seconds."""
        return self.samples / self.rate


def cut_beats(
    signals: ArrayLike,
    rate: float,
    *,
    fiducials: ArrayLike | None = None,
    labels: ArrayLike | None = None,
    leads: Sequence[str] | None = None,
) -> Beats:
    """Remove an ECG's baseline wander, and cut 33 samples a lead around each beat.

    The samples are 1/120 s apart, interpolated where the rate calls for it.

    Args:
        signals: The shape (samples,) or (samples, leads). NaN marks a gap.
        rate: Samples per second.
        fiducials: Each beat's index into ``signals``. By default SleepECG's detector finds them in
            the first lead, which needs the ``ecg`` extra.
        labels: A label for each of ``fiducials``, to carry along.
        leads: A name for each lead.

    Example:
        >>> signal = np.sin(np.arange(1000) / 5)
        >>> beats = cut_beats(signal, 250, fiducials=[3, 400, 700])
        >>> beats.points.shape, beats.at_edge
        ((2, 33), array([3]))
    """
    check_number("rate", rate, lambda number: number > 2 * _BASELINE_CUTOFF, "above 1 Hz")
    signals, names = _checked_signals(signals, leads)
    filtered = np.stack([_remove_baseline(lead, rate) for lead in signals.T], axis=1)
    if fiducials is None and labels is not None:
        raise ValueError("`labels` needs the `fiducials` that they belong to.")
    samples = _detect(filtered[:, 0], rate) if fiducials is None else _as_indices(fiducials)
    if labels is not None and np.shape(labels) != samples.shape:
        raise ValueError(
            f"`labels` must hold a label for each of the {len(samples)} fiducial points, but has "
            f"the shape {np.shape(labels)}."
        )
    positions = samples[:, None] + rate * OFFSETS
    at_edge = (positions[:, 0] < 0) | (positions[:, -1] > len(signals) - 1)
    # A gap may fall between two of the 33 samples, so count the missing ones in the whole window.
    missing = np.flatnonzero(np.isnan(filtered).any(axis=1))
    first = np.searchsorted(missing, np.floor(positions[:, 0]))
    in_gap = ~at_edge & (np.searchsorted(missing, np.ceil(positions[:, -1]), "right") > first)
    kept = ~(at_edge | in_gap)
    if not kept.any():
        raise ValueError(
            f"There is no whole beat in {len(signals) / rate:.3g} s of signal: of {len(samples)} "
            f"fiducial points, {at_edge.sum()} are at or over its edge and {in_gap.sum()} in gaps."
        )
    index = np.arange(len(signals))
    points = np.hstack([np.interp(positions[kept], index, lead) for lead in filtered.T])
    labels = None if labels is None else np.asarray(labels)[kept]
    return Beats(
        points, samples[kept], labels, names, float(rate), samples[at_edge], samples[in_gap]
    )


def _checked_signals(
    signals: ArrayLike, leads: Sequence[str] | None
) -> tuple[np.ndarray, tuple[str, ...]]:
    signals = np.ma.filled(np.ma.asarray(signals, float), np.nan)
    signals = signals[:, None] if signals.ndim == 1 else signals
    if signals.ndim != 2 or not 0 < signals.shape[1] < len(signals):
        raise ValueError(
            f"`signals` must have the shape (samples,) or (samples, leads), but has "
            f"{signals.shape}. If the leads are its rows, transpose it."
        )
    leads = [leads] if isinstance(leads, str) else leads
    names = tuple(map(str, range(signals.shape[1]) if leads is None else leads))
    if len(names) != signals.shape[1]:
        raise ValueError(f"`leads` has {len(names)} names for {signals.shape[1]} leads.")
    for name, lead in zip(names, signals.T, strict=True):
        known = lead[np.isfinite(lead)]
        if not known.size or known.min() == known.max():
            fault = "is flat" if known.size else "has no valid sample (all are NaN)"
            raise ValueError(
                f"Lead {name} {fault}: its electrode may have been off. Choose other leads."
            )
    return signals, names


def _as_indices(fiducials: ArrayLike) -> np.ndarray:
    values = np.asarray(fiducials)
    if values.ndim != 1 or values.dtype.kind not in "iuf" or np.any(values != np.round(values)):
        raise ValueError(
            "`fiducials` must be a sequence of whole sample indices. Multiply times in seconds by "
            "the rate and round them; turn a mask into indices with `np.flatnonzero`."
        )
    return values.astype(np.int64)


def _remove_baseline(lead: np.ndarray, rate: float) -> np.ndarray:
    """A high-pass filter with no delay. Gaps are bridged for it, and stay NaN."""
    known = np.isfinite(lead)
    bridged = np.interp(np.arange(len(lead)), np.flatnonzero(known), lead[known])
    sections = scipy.signal.butter(2, _BASELINE_CUTOFF, "highpass", fs=rate, output="sos")
    # A long mirror image keeps the filter still, even where a record ends in the middle of a beat.
    padding = min(len(lead) - 1, round(2 * rate / _BASELINE_CUTOFF))
    filtered = scipy.signal.sosfiltfilt(sections, bridged, padtype="even", padlen=padding)
    return np.where(known, filtered, np.nan)


def _detect(lead: np.ndarray, rate: float) -> np.ndarray:
    """The beats in each stretch between gaps."""
    if rate <= _DETECTOR_RATE:
        raise ValueError(
            f"The beat detector needs more than {_DETECTOR_RATE} samples a second, but the rate is "
            f"{rate:g}. Give the fiducial points."
        )
    detect_heartbeats = require("sleepecg", "ecg").detect_heartbeats
    found = [
        stretch.start + detect_heartbeats(lead[stretch], float(rate))
        for stretch in np.ma.clump_unmasked(np.ma.masked_invalid(lead))
        if stretch.stop - stretch.start > _DETECTOR_SECONDS * rate
    ]
    if not found:
        raise ValueError(
            f"The beat detector needs over {_DETECTOR_SECONDS} s of the first lead without a gap. "
            "Give a longer signal, another lead or the fiducial points."
        )
    return np.concatenate(found)
