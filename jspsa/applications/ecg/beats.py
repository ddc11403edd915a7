"""Cuts an ECG into beats: 33 samples a lead around each fiducial point."""

import dataclasses
import itertools
import warnings
from collections.abc import Sequence

import numpy as np
import scipy
from numpy.typing import ArrayLike

from jspsa._core.checks import check_number
from jspsa.applications.ecg.detection import detect_in_leads, silences

#: Seconds from the fiducial point. They span 267 ms, the QRS complex, at any sampling rate.
OFFSETS = np.arange(-16, 17) / 120

_BASELINE_CUTOFF = 0.5  # Hz
_SILENCES_LISTED = 5


class MissingBeatsWarning(UserWarning):
    """Beats that one would expect are not among those returned."""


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
        without_beats: A row for each stretch of over 3 s that has signal but no fiducial point:
            the samples at which it starts and ends.
        at_edge_labels: The annotations of ``at_edge``, or None.
        in_gap_labels: Those of ``in_gap``.
        other_signals: The names of the recording's signals that are not among the leads.
    """

    points: np.ndarray
    samples: np.ndarray
    labels: np.ndarray | None
    leads: tuple[str, ...]
    rate: float
    at_edge: np.ndarray
    in_gap: np.ndarray
    without_beats: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros((0, 2), int))
    at_edge_labels: np.ndarray | None = None
    in_gap_labels: np.ndarray | None = None
    other_signals: tuple[str, ...] = ()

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
            the first lead that has samples at each time, which needs the ``ecg`` extra. A warning
            names any stretch of over 3 s in which it finds none.
        labels: A label for each of ``fiducials``, to carry along.
        leads: A name for each lead.

    Example:
        >>> signal = np.sin(np.arange(1000) / 5)
        >>> beats = cut_beats(signal, 250, fiducials=[3, 400, 700])
        >>> beats.points.shape, beats.at_edge
        ((2, 33), array([3]))
    """
    beats = cut_quietly(signals, rate, fiducials, labels, leads)
    warn_of_gaps(beats, _checked_signals(signals, leads)[0])
    if fiducials is None:
        warn_of_silence(beats)
    return beats


def cut_quietly(
    signals: ArrayLike,
    rate: float,
    fiducials: ArrayLike | None,
    labels: ArrayLike | None,
    leads: Sequence[str] | None,
) -> Beats:
    check_number("rate", rate, lambda number: number > 2 * _BASELINE_CUTOFF, "above 1 Hz")
    signals, names = _checked_signals(signals, leads)
    filtered = np.stack([_remove_baseline(lead, rate) for lead in signals.T], axis=1)
    if fiducials is None and labels is not None:
        raise ValueError("`labels` needs the `fiducials` that they belong to.")
    samples = detect_in_leads(filtered.T, rate) if fiducials is None else _as_indices(fiducials)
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

    def labels_of(chosen: np.ndarray) -> np.ndarray | None:
        return None if labels is None else np.asarray(labels)[chosen]

    return Beats(
        points,
        samples[kept],
        labels_of(kept),
        names,
        float(rate),
        samples[at_edge],
        samples[in_gap],
        silences(np.fmax.reduce(filtered, axis=1), samples, rate),
        labels_of(at_edge),
        labels_of(in_gap),
    )


def describe_silences(beats: Beats) -> str:
    spans = [
        f"from {start:.1f} s to {end:.1f} s" for start, end in beats.without_beats / beats.rate
    ]
    if len(spans) > _SILENCES_LISTED:
        seconds = np.diff(beats.without_beats).sum() / beats.rate
        spans[_SILENCES_LISTED:] = [f"and later: {len(spans)} stretches, {seconds:.0f} s in all"]
    return ", ".join(spans)


def warn_of_silence(beats: Beats) -> None:
    if len(beats.without_beats):
        warnings.warn(
            f"The detector found no beats in lead {beats.leads[0]} {describe_silences(beats)}. "
            "That is a pause or a loss of signal: look at it, or put another lead first.",
            MissingBeatsWarning,
            stacklevel=3,
        )


def warn_of_gaps(beats: Beats, signals: np.ndarray, offset: int = 0) -> None:
    """Of beats that only some leads lack, since other leads would keep them."""
    missing = ~np.isfinite(signals[beats.in_gap - offset])
    missing = missing[missing.any(axis=1) & ~missing.all(axis=1)]
    if len(missing):
        names = ", ".join(itertools.compress(beats.leads, missing.any(axis=0)))
        warnings.warn(
            f"{len(beats.in_gap)} beats are left out as `in_gap`, {len(missing)} of them because "
            f"lead {names} has no samples there. To keep those, choose only the other `leads`.",
            MissingBeatsWarning,
            stacklevel=3,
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
