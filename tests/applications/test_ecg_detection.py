import numpy as np
import pytest

from jspsa.applications import cut_beats, read_beats

RATE = 250


@pytest.fixture
def ecg(synthetic_ecg):
    signals, fiducials = synthetic_ecg(RATE, 90)
    return signals[:, 0] + np.random.default_rng(0).normal(0, 0.01, len(signals)), fiducials


def unmatched(these, those):
    """The times of ``these`` with none of ``those`` within 20 ms."""
    return these[np.abs(these[:, None] - those).min(axis=1) > 0.02 * RATE] / RATE


@pytest.mark.parametrize(
    ("start", "seconds", "millivolts"),
    [(0, 0.03, 100), (1, 0.03, 30), (40, 0.03, 1e4), (40, 1, 20), (20, 20, 20)],
)
def test_an_artefact_costs_only_the_beats_beside_it(ecg, start, seconds, millivolts):
    signal, fiducials = ecg
    burst = np.random.default_rng(1).normal(1, 1, round(seconds * RATE))
    signal[start * RATE :][: len(burst)] += millivolts * burst
    found = cut_beats(signal, RATE).samples
    wrong = np.r_[unmatched(fiducials, found), unmatched(found, fiducials)]
    assert np.all((wrong > start - 1) & (wrong < start + seconds + 1))


@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.parametrize(("start", "stop"), [(0, 70), (30, 50), (60, 90)])
def test_a_stretch_with_no_beats_is_reported_and_none_is_invented(ecg, start, stop, noise):
    signal, fiducials = ecg
    lost = slice(start * RATE, stop * RATE)
    signal[lost] = np.random.default_rng(1).normal(0, noise, lost.stop - lost.start)
    with pytest.warns(UserWarning, match=r"no beats in lead II from [\d.]+ s to"):
        beats = cut_beats(signal, RATE, leads="II")
    np.testing.assert_allclose(beats.without_beats / RATE, [[start, stop]], atol=0.6)
    left = fiducials[(fiducials < lost.start) | (fiducials >= lost.stop)]
    np.testing.assert_allclose(beats.samples, left, atol=2)


def test_a_silence_is_timed_from_the_records_start(ecg, tmp_path):
    signal, _ = ecg
    signal[30 * RATE : 50 * RATE] = 0
    np.savetxt(tmp_path / "r.csv", signal[: 60 * RATE], "%.3f")
    with pytest.warns(UserWarning, match=r"from 40\.0 s to 50\.5 s"):
        read_beats(tmp_path / "r.csv", rate=RATE, start=40)


def test_beats_are_followed_through_a_change_of_gain(ecg):
    signal, fiducials = ecg
    signal[30 * RATE :] /= 10
    np.testing.assert_allclose(cut_beats(signal, RATE).samples, fiducials, atol=2)


def test_noise_is_refused_but_a_fast_run_of_wide_beats_is_not():
    time = np.arange(30 * RATE) / RATE
    noise = np.random.default_rng(0).normal(0, 0.01, len(time))
    with pytest.raises(ValueError, match="no rhythm of beats that stand out"):
        cut_beats(noise, RATE)
    fast = np.exp(-(((time % 0.3 - 0.15) / 0.03) ** 2)) + noise
    np.testing.assert_allclose(cut_beats(fast, RATE).times, np.arange(0.15, 30, 0.3), atol=0.01)
