import numpy as np
import pytest

from jspsa.applications import cut_beats, read_beats


@pytest.mark.parametrize("rate", [128, 360, 1000, 512.5])
def test_a_beat_is_the_same_at_any_rate_and_baseline(rate, synthetic_ecg):
    signals, fiducials = synthetic_ecg(rate)
    drift = 5 + np.sin(0.2 * np.arange(len(signals)) / rate)[:, None]
    beats = cut_beats(signals + drift, rate)
    np.testing.assert_allclose(beats.samples, fiducials, atol=1)
    pulse = np.exp(-((np.arange(-16, 17) / 120 / 0.012) ** 2) / 2)
    narrow = beats.points[9].reshape(2, 33)
    np.testing.assert_allclose(narrow - narrow[:, :1], [pulse, -0.5 * pulse], atol=0.05)
    assert np.abs(narrow[:, 0]).max() < 0.06


def test_beats_in_gaps_and_at_edges_are_left_out_and_listed(synthetic_ecg):
    signals, fiducials = synthetic_ecg(1000)
    signals[5000:8000, 0] = np.nan
    signals[12_503, 1] = np.nan  # Between two of the beat's 33 samples.
    with pytest.warns(UserWarning, match="4 beats are left out.*lead 0"):
        beats = cut_beats(signals[:29_600], 1000, fiducials=fiducials, labels=np.arange(30))
    assert beats.in_gap.tolist() == [5500, 6500, 7500, 12_500]
    assert beats.at_edge.tolist() == [29_500]
    np.testing.assert_array_equal(beats.times, beats.labels + 0.5)
    assert np.isfinite(beats.points).all()
    with pytest.warns(UserWarning, match="4 beats are left out"):
        detected = cut_beats(signals[:29_600], 1000)
    np.testing.assert_array_equal(detected.samples, beats.samples)


def test_bad_signals_are_named(synthetic_ecg):
    signals, fiducials = synthetic_ecg(250)
    for arguments, options, message in [
        ((signals * [1, 0], 250), {"leads": ["I", "II"]}, "Lead II is flat"),
        ((signals * [np.nan, 1], 250), {}, "Lead 0 has no valid sample"),
        ((signals.T, 250), {}, "transpose"),
        ((signals, 50), {}, "more than 60 samples a second"),
        ((signals[:300], 250), {}, "over 2 s"),
        ((signals, 250), {"fiducials": fiducials / 250}, "whole sample indices"),
        ((signals, 250), {"fiducials": [2, 10**6]}, "2 are at or over its edge"),
        ((signals, 250), {"labels": ["N"]}, "needs the `fiducials`"),
    ]:
        with pytest.raises(ValueError, match=message):
            cut_beats(*arguments, **options)


@pytest.mark.parametrize("extension", ["", ".hea", ".dat", ".atr"])
def test_a_record_gives_its_voltages_in_millivolts(record, extension, synthetic_ecg):
    beats = read_beats(f"{record}{extension}")
    signals, fiducials = synthetic_ecg(250)
    assert (beats.leads, "".join(beats.labels)) == (("II", "V1"), "NNV" * 10)
    assert beats.at_edge.tolist() == [5]
    expected = cut_beats(signals, 250, fiducials=fiducials).points
    np.testing.assert_allclose(beats.points, expected, atol=1e-3)


@pytest.mark.parametrize("annotations", [True, False, "atr"])
def test_leads_and_span_are_chosen(record, annotations):
    beats = read_beats(record, leads=["ii", 2], start=10.45, stop=14.55, annotations=annotations)
    assert beats.leads == ("II", "ABP")
    assert beats.times.tolist() == [10.5, 11.5, 12.5, 13.5, 14.5]
    assert (beats.labels is None) == (annotations is False)
    whole = read_beats(record, leads=["V1", "II"]).points
    np.testing.assert_allclose(beats.points[:, :33], whole[10:15, 33:], atol=1e-3)


def test_annotations_may_be_finer_than_the_signal_or_mark_no_beat(record, wfdb):
    wfdb.wrann("rec", "fine", np.array([1500, 2500]), ["N", "V"], fs=1000, write_dir=record.parent)
    assert read_beats(record, annotations="fine").times.tolist() == [1.5, 2.5]
    wfdb.wrann("rec", "atr", np.array([10]), ["+"], write_dir=record.parent)
    assert len(read_beats(record).points) == 30


def test_headers_without_a_length_or_with_segments(record):
    expected = read_beats(record, start=8, stop=20).points
    (record.parent / "twice.hea").write_text("twice/2 3 250 15000\nrec 7500\nrec 7500\n")
    joined = read_beats(record.parent / "twice", start=38, stop=50)
    np.testing.assert_allclose(joined.points, expected, atol=1e-6)
    header = record.with_suffix(".hea")
    header.write_text(header.read_text().replace(" 250 7500", " 250"))
    np.testing.assert_array_equal(read_beats(record, start=8, stop=20).points, expected)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "latin-1"])
def test_a_header_saved_on_windows_with_a_micro_sign(record, encoding):
    expected, header = read_beats(record).points, record.with_suffix(".hea")
    text = "# Müller\n" + header.read_text().replace("uV", "\N{MICRO SIGN}V") + "\n# end\n"
    header.write_text(text, encoding=encoding, newline="\r\n")
    np.testing.assert_array_equal(read_beats(record).points, expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"leads": "V5"}, "Unknown lead 'V5'.* II, V1, ABP"),
        ({"leads": ["II", "ii"]}, "each once"),
        ({"start": 31}, "lasts only 30.0 s"),
        ({"start": 5, "stop": 4}, "must come after"),
        ({"start": 5, "stop": 5.1}, "marks no beat"),
        ({"annotations": "qrs"}, r"rec\.qrs is missing"),
    ],
)
def test_bad_choices_are_named(record, options, message):
    with pytest.raises((ValueError, FileNotFoundError), match=message):
        read_beats(record, **options)


@pytest.mark.parametrize(
    ("extension", "size", "message"),
    [
        (".dat", None, r"signal file .*rec\.dat.* is missing"),
        (".dat", 15_001, r"rec\.dat is cut short: it holds 10.0 s of the header's 30.0 s"),
        (".dat", 0, "cut short"),
        (".hea", None, r"rec\.hea is missing"),
        (".hea", 0, "Could not read the header"),
        (".hea", 40, "announces 3 signals"),
        (".atr", 20, r"rec\.atr is cut short"),
    ],
)
def test_a_missing_or_cut_short_file_is_named(record, extension, size, message):
    file = record.with_suffix(extension)
    if size is None:
        file.unlink()
    else:
        file.write_bytes(file.read_bytes()[:size])
    with pytest.raises((ValueError, FileNotFoundError), match=message):
        read_beats(record)


def test_the_part_of_a_cut_short_file_that_is_there_can_be_read(record):
    file = record.with_suffix(".dat")
    file.write_bytes(file.read_bytes()[:15_001])
    assert len(read_beats(record, stop=9).points) == 9


def test_the_frank_leads_give_99_numbers_a_beat(shared_data):
    beats = read_beats(shared_data / "ecg" / "s0010_re", leads=["vx", "vy", "vz"])
    assert beats.points.shape == (52, 99)
    assert np.ptp(np.diff(beats.times)) < 0.1
