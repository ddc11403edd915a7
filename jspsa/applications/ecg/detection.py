"""Finds the beats with SleepECG's detector, and the stretches that have none.

The detector's thresholds follow the peaks that it has seen. A huge artefact lifts them above every
later beat, and where there is no beat they sink until noise passes. Both are guarded against here.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy

from jspsa._core.extras import require

#: A longer time without a beat, in seconds, is reported.
LONGEST_PAUSE = 3

# The detector's own band in Hz, and the seconds in which it learns its thresholds.
_BAND = (5, 30)
_LEARNING = 2
_QRS_SECONDS = 0.15
# The detector sees no peak above so many times the median peak of the blocks around it.
_CEILING, _BLOCKS_AROUND = 3, 15
# A silence is searched again in pieces of so many seconds, clear of the beats at its ends.
_PIECE, _CLEARANCE = 10, 0.4
_REFRACTORY = 0.2
# Gaussian noise peaks at eight times its median size in far fewer than this share of blocks.
_PROMINENT, _RAREST = 8, 0.02
# Shares of the usual height: below the first nothing is a beat, and above the second all may be.
_FAINTEST, _SURE = 0.05, 0.2
# The intervals of a steady rhythm, unlike those of peaks in noise, stay within this share.
_STEADY = 0.1
# An uneven rhythm has so many beats, half of them this many times the median size around them.
_FEWEST_BEATS, _CLEAR = 6, 6


class _Candidates(NamedTuple):
    samples: np.ndarray
    #: Each one's size in the detector's band.
    heights: np.ndarray
    #: Whether it stands out from the signal around it.
    prominent: np.ndarray

    def beats(self, usual_height: float) -> np.ndarray:
        least = np.where(self.prominent, _FAINTEST, _SURE) * usual_height
        return self.samples[self.heights > least]


def detect_in_leads(leads: np.ndarray, rate: float) -> np.ndarray:
    """The fiducial points, each from the first of ``leads`` that can be searched at its time."""
    if rate <= 2 * _BAND[1]:
        raise ValueError(
            f"The beat detector needs more than {2 * _BAND[1]} samples a second, but the rate is "
            f"{rate:g}. Give the fiducial points."
        )
    beats, searched = np.zeros(0, np.int64), np.zeros(leads.shape[1], bool)
    for lead in leads:
        is_new = np.zeros_like(searched)
        for part in _searchable(lead, rate):
            is_new[part] = ~searched[part]
        if not is_new.any():
            continue
        found = detect_beats(lead, rate)
        if not (len(found) or searched.any()):
            raise ValueError(
                "The detector found no rhythm of beats that stand out from the noise of the first "
                "lead. Check the rate, put another lead first, or give the fiducial points."
            )
        # A beat at the edge of a gap may be seen by both leads, or missed by the earlier one.
        reach = int(_REFRACTORY * rate)
        found = found[scipy.ndimage.maximum_filter1d(is_new, reach)[found]]
        is_apart = np.searchsorted(beats, found - reach) == np.searchsorted(beats, found + reach)
        beats = np.sort(np.concatenate([beats, found[is_apart]]))
        searched |= is_new & (len(found) > 0)
    if not searched.any():
        raise ValueError(
            f"The beat detector needs over {_LEARNING} s of a lead without a gap. "
            "Give a longer signal, another lead or the fiducial points."
        )
    return beats


def detect_beats(lead: np.ndarray, rate: float) -> np.ndarray:
    """The fiducial points in each stretch between gaps; none if the lead holds only noise."""
    stretches = [_Stretch(lead[part], rate, part.start) for part in _searchable(lead, rate)]
    found = [stretch.candidates(0, len(stretch.levelled)) for stretch in stretches]
    for usual in _usual_heights(stretches, found):
        beats = [
            s.with_missed(c.beats(usual), usual) for s, c in zip(stretches, found, strict=True)
        ]
        if _is_rhythm(stretches, beats):
            return np.concatenate([s.offset + b for s, b in zip(stretches, beats, strict=True)])
    return np.zeros(0, np.int64)


def silences(lead: np.ndarray, samples: np.ndarray, rate: float) -> np.ndarray:
    """The start and end of each long stretch that has signal but none of ``samples``."""
    samples, found = np.sort(samples), []
    for stretch in _between_gaps(lead):
        first, end = np.searchsorted(samples, (stretch.start, stretch.stop))
        found.append(_intervals(stretch.start, samples[first:end], stretch.stop))
    return long_enough(np.concatenate(found), rate)


def long_enough(stretches: np.ndarray, rate: float) -> np.ndarray:
    return stretches[stretches[:, 1] - stretches[:, 0] > LONGEST_PAUSE * rate]


def _intervals(start: int, samples: np.ndarray, stop: int) -> np.ndarray:
    return np.column_stack([np.r_[start, samples], np.r_[samples, stop]])


def _between_gaps(lead: np.ndarray) -> list[slice]:
    return np.ma.clump_unmasked(np.ma.masked_invalid(lead))


def _searchable(lead: np.ndarray, rate: float) -> list[slice]:
    return [part for part in _between_gaps(lead) if part.stop - part.start > _LEARNING * rate]


class _Stretch:
    """A part of the lead with no gap, and with its artefacts turned down."""

    def __init__(self, lead: np.ndarray, rate: float, offset: int) -> None:
        self.rate, self.offset = rate, offset
        sections = scipy.signal.butter(2, _BAND, "bandpass", fs=rate, output="sos")
        self.filtered = scipy.signal.sosfiltfilt(sections, lead)
        self.size = np.abs(self.filtered)
        width, block = round(_QRS_SECONDS * rate), round(_LEARNING * rate)
        self.envelope = scipy.ndimage.maximum_filter1d(self.size, width)
        blocks = np.split(self.size, range(block, len(lead), block))
        peaks, levels = np.array([(part.max(), np.median(part)) for part in blocks]).T
        typical = scipy.ndimage.median_filter(peaks, _BLOCKS_AROUND, mode="mirror")
        floor = max(1e-6 * peaks.max(), np.finfo(float).tiny)  # For where the lead is flat.
        is_prominent = peaks > _PROMINENT * np.maximum(levels, floor)
        self.prominent_peaks, self.backgrounds = peaks[is_prominent], levels[is_prominent]
        if len(self.prominent_peaks):  # Beats beside a silence are no artefacts.
            floor = np.median(self.prominent_peaks)
        ceiling = _CEILING * np.repeat(np.maximum(typical, floor), block)[: len(lead)]
        excess = scipy.ndimage.maximum_filter1d(np.maximum(self.envelope / ceiling, 1), width)
        # Smoothly, since a jump in the gain would itself look like a beat.
        self.levelled = lead * np.exp(-scipy.ndimage.uniform_filter1d(np.log(excess), width))

    def candidates(self, start: int, stop: int) -> _Candidates:
        part, samples = self.levelled[start:stop], np.zeros(0, np.int64)
        # The detector skips a flat start, and needs its learning time after that.
        varying = np.flatnonzero(part != part[0])
        if len(varying) and len(part) - varying[0] > _LEARNING * self.rate:
            samples = start + require("sleepecg", "ecg").detect_heartbeats(part, float(self.rate))
        samples = np.array([self._off_the_flank(int(at)) for at in samples], np.int64)
        second = round(self.rate)
        around = [np.median(self.size[max(at - second, 0) : at + second]) for at in samples]
        heights = self.envelope[samples]
        return _Candidates(samples, heights, heights > _PROMINENT * np.array(around))

    def _off_the_flank(self, at: int) -> int:
        """With sunken thresholds the detector fires beside a beat, and then skips the beat."""
        reach = round(_REFRACTORY * self.rate)
        while True:
            first = max(at - reach, 0)
            peak = first + int(self.filtered[first : at + reach].argmax())
            if self.filtered[peak] <= 2 * max(self.filtered[at], 0):
                return at
            at = peak

    def with_missed(self, beats: np.ndarray, usual_height: float) -> np.ndarray:
        """Adds what the detector finds in each silence when it starts with fresh thresholds."""
        clearance, overlap = round(_CLEARANCE * self.rate), round(_LEARNING * self.rate)
        found = [beats]
        for start, stop in long_enough(_intervals(0, beats, len(self.levelled)), self.rate):
            start, stop = start + clearance, stop - clearance
            pieces = math.ceil((stop - start) / (_PIECE * self.rate))
            for first, end in itertools.pairwise(np.linspace(start, stop, pieces + 1, dtype=int)):
                # It must learn its thresholds from beats, so it starts just before the first peak.
                early = max(first - overlap, start)
                size = self.size[early:end]
                onset = early + int(np.argmax(size > _SURE * min(size.max(), usual_height)))
                again = self.candidates(max(onset - clearance, start), end + overlap)
                more = again.beats(usual_height)
                found.append(more[(more >= first) & (more < end)])
        beats = np.sort(np.concatenate(found))
        return beats[np.diff(beats, prepend=-np.inf) >= int(_REFRACTORY * self.rate)]


def _usual_heights(stretches: list[_Stretch], found: list[_Candidates]) -> Iterator[float]:
    """From the signal itself if possible, since the detector may have found only noise."""
    peaks = np.concatenate([stretch.prominent_peaks for stretch in stretches])
    blocks = sum(len(stretch.levelled) / (_LEARNING * stretch.rate) for stretch in stretches)
    if len(peaks) > _RAREST * blocks:
        yield np.median(peaks)
    # In a fast run of wide beats none stands out from the next.
    if _is_steady([candidates.samples for candidates in found]):
        yield np.median(np.concatenate([candidates.heights for candidates in found]))


def _is_rhythm(stretches: list[_Stretch], beats: list[np.ndarray]) -> bool:
    """A spike in noise is prominent too. But it is alone, or the rest are as low as noise peaks."""
    heights = np.concatenate([s.envelope[b] for s, b in zip(stretches, beats, strict=True)])
    seconds = sum(len(stretch.levelled) / stretch.rate for stretch in stretches)
    fewest = min(_FEWEST_BEATS, seconds // LONGEST_PAUSE)
    backgrounds = np.concatenate([stretch.backgrounds for stretch in stretches])
    clear = np.sum(heights > _CLEAR * np.median(backgrounds)) if len(backgrounds) else 0
    is_clear = bool(clear >= max(fewest, len(heights) / 2, 1))
    # In the hum of the mains the detector fires steadily too, as often as it can.
    turns = sum(np.count_nonzero(np.diff(s.filtered > 0)) / 2 for s in stretches)
    is_hum = turns > _BAND[1] * seconds and seconds < 2 * _REFRACTORY * len(heights)
    return is_clear or (len(heights) >= fewest and _is_steady(beats) and not is_hum)


def _is_steady(beats: list[np.ndarray]) -> bool:
    intervals = np.concatenate([np.diff(samples) for samples in beats])
    return len(intervals) > 1 and scipy.stats.iqr(intervals) < _STEADY * np.median(intervals)
