"""EDF files, signals of several rates and kinds, and which file a path stands for."""

import csv
import types

import edfio
import numpy as np
import pytest

from jspsa.applications import cut_beats, read_beats, write_beats_csv
from jspsa.applications.ecg.leads import choose_leads
from jspsa.applications.ecg.recording import Signal


def write_edf(path, *signals, kind="Edf", **options):
    """Each signal is a name, a unit, a rate and the samples."""
    make = getattr(edfio, f"{kind}Signal")
    made = [make(x, rate, label=name, physical_dimension=unit) for name, unit, rate, x in signals]
    getattr(edfio, kind)(made, **options).write(path)
    return path


@pytest.fixture
def edf(tmp_path, synthetic_ecg):
    lead = synthetic_ecg(250)[0][:, 0]
    notes = [edfio.EdfAnnotation(3, None, "R")]
    return write_edf(tmp_path / "rec.edf", ("ECG", "uV", 250, 1e3 * lead), annotations=notes)


@pytest.mark.parametrize("kind", ["Edf", "Bdf"])
def test_a_sleep_study_gives_its_ecg_leads_each_at_its_own_rate(kind, tmp_path, synthetic_ecg):
    (fast, fiducials), (slow, marks) = synthetic_ecg(500), synthetic_ecg(200)
    path = write_edf(
        tmp_path / "night.REC",
        ("C3-A2", "uV", 500, np.cos(np.arange(len(fast)))),
        ("ECG II", "uV", 500, 1e3 * fast[:, 0]),
        ("SaO2", "%", 2, np.arange(60.0)),
        ("EKG V1", "mV", 200, slow[:, 1]),
        kind=kind,
        data_record_duration=1.5,
    )
    beats = read_beats(path, start=10.2, stop=20)
    assert (beats.leads, beats.other_signals) == (("ECG II", "EKG V1"), ("C3-A2", "SaO2"))
    assert (beats.rate, beats.samples.tolist()) == (500, fiducials[10:20].tolist())
    own = [cut_beats(fast[:, 0], 500).points, cut_beats(slow[:, 1], 200, fiducials=marks).points]
    np.testing.assert_allclose(beats.points, np.hstack(own)[10:20], atol=5e-3)


@pytest.mark.parametrize("micro", [b"\xb5V ", b"\xc2\xb5V"])
def test_an_edf_file_as_recorders_leave_it(edf, micro):
    expected = read_beats(edf).points
    data = edf.read_bytes().replace(b"uV ", micro, 1)
    edf.write_bytes(data[:236] + b"-1".ljust(8) + data[244:] + b"\0" * 10)
    np.testing.assert_array_equal(read_beats(edf).points, expected)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda data: data[: len(data) // 2], r"cut short: it holds 14.0 s of the header's 30.0"),
        (lambda data: data[:300], "Could not read the EDF file"),
        (lambda data: b"<html>", "not an EDF file"),
        (lambda data: data.replace(b"+C", b"+D", 1).replace(b"+29\x14", b"+99\x14"), "discontin"),
        (lambda data: data.replace(b"-32768", b"32767 "), "range of ECG is empty"),
    ],
)
def test_an_edf_file_that_would_be_misread_is_refused(edf, damage, message):
    edf.write_bytes(damage(edf.read_bytes()))
    with pytest.raises(ValueError, match=message):
        read_beats(edf)


def test_an_option_that_the_file_has_no_use_for_is_refused(edf):
    with pytest.raises(ValueError, match="recording's own is 250 Hz"):
        read_beats(edf, rate=360)
    with pytest.raises(ValueError, match="Only a WFDB record"):
        read_beats(edf, annotations="atr")


def test_a_named_file_is_never_swapped_for_the_record_of_its_stem(record, edf, synthetic_ecg):
    assert read_beats(edf).leads == ("ECG",) and read_beats(edf).labels is None
    for suffix in (".csv", ".TXT", ".export"):
        with pytest.raises(FileNotFoundError, match=f"no file .*rec{suffix}"):
            read_beats(record.with_suffix(suffix))
        np.savetxt(record.with_suffix(suffix), synthetic_ecg(250, 4)[0], "%.3f")
        assert len(read_beats(record.with_suffix(suffix), rate=250).points) == 4
    for suffix, start in ((".xlsx", b"PK\3\4"), (".npy", b"\x93NUMPY"), (".ecg", b"\1\2")):
        record.with_suffix(suffix).write_bytes(start + bytes(20))
        with pytest.raises(ValueError, match=f"rec{suffix}"):
            read_beats(record.with_suffix(suffix))
    record.with_suffix(".atr").rename(record.with_suffix(".qrs"))
    assert read_beats(record.with_suffix(".qrs")).leads == ("II", "V1")


def test_wfdb_leads_with_several_samples_a_frame(tmp_path, synthetic_ecg, wfdb):
    (fast, fiducials), (slow, marks) = synthetic_ecg(500), synthetic_ecg(250)
    frames = np.c_[fast[:, 0].reshape(-1, 4), slow[:, 1].reshape(-1, 2)]
    np.round(1e4 * frames).astype("<i2").tofile(tmp_path / "r.dat")
    lines = [f"r.dat 16x{n} 10000/mV 16 0 0 0 0 {name}\n" for n, name in ((4, "I"), (2, "II"))]
    (tmp_path / "r.hea").write_text("".join([f"r 2 125 {len(frames)}\n", *lines]))
    (tmp_path / "twice.hea").write_text("twice/2 2 125 7500\nr 3750\nr 3750\n")
    own = [cut_beats(fast[:, 0], 500).points, cut_beats(slow[:, 1], 250, fiducials=marks).points]
    for name, start in (("r", 10), ("twice", 40)):
        beats = read_beats(tmp_path / name, start=start, stop=start + 10)
        np.testing.assert_allclose(beats.points, np.hstack(own)[10:20], atol=1e-3)
    wfdb.wrann("r", "atr", fiducials // 4, ["N"] * 30, write_dir=tmp_path)
    for leads, rate in ((None, 500), ("II", 250)):
        beats = read_beats(tmp_path / "r", leads=leads)
        assert beats.rate == rate
        np.testing.assert_allclose(beats.times, fiducials / 500, atol=1 / 125)


@pytest.mark.parametrize("name", ["rec.dat", "export/rec", "C:\\data\\rec"])
def test_a_header_that_wfdb_cannot_parse_for_its_name_is_explained(record, name):
    header = record.with_suffix(".hea")
    header.write_text(name + header.read_text().removeprefix("rec"))
    with pytest.raises(ValueError, match="Change that first word") as refusal:
        read_beats(record)
    assert name in str(refusal.value)


@pytest.mark.parametrize(
    ("signals", "chosen"),
    [
        ("II mV,RESP mV,PLETH mV,ABP mV,CVP mV,Resp_chest mV,PPG1 mV,V mV", "II V"),
        ("ch1 mV,ch2 uV,Respiration mV,BP mV,foo mmHg,bar NU", "ch1 ch2"),
        ("MLII mV,A-S mV,Fz uV,foo uV", "MLII"),
        ("foo uV,ECG1 ,ECG_HR ,ecg_quality ,x ", "ECG1"),
        ("a ,b ,SpO2 ", "a b"),
    ],
)
def test_by_default_only_ecg_leads_are_chosen(signals, chosen):
    listed = [Signal(*text.split(" ")) for text in signals.split(",")]
    assert [listed[index].name for index in choose_leads(None, listed)] == chosen.split()


def test_other_signals_are_read_only_when_named():
    signals = [Signal("RESP", "mV"), Signal("Pleth", "mV")]
    with pytest.raises(ValueError, match=r"None of the signals \(RESP, Pleth\).*--leads"):
        choose_leads(None, signals)
    assert choose_leads("pleth", signals) == [1]


def test_annotated_beats_past_the_signal_are_reported(record, wfdb):
    wfdb.wrann("rec", "atr", np.array([125, 375, 9000]), list("NNV"), write_dir=record.parent)
    with pytest.warns(UserWarning, match="1 annotated beats lie past the signal's end"):
        beats = read_beats(record)
    assert (beats.at_edge.tolist(), beats.at_edge_labels.tolist()) == ([9000], ["V"])
    assert beats.without_beats.tolist() == [[375, 7500]]
    assert not len(read_beats(record, stop=2).at_edge)


def test_labels_are_written_as_text_for_the_beats_left_out_too(tmp_path, synthetic_ecg):
    labels = ["=1+1", "@SUM(A1)", "N", "-2"]
    beats = cut_beats(synthetic_ecg(250)[0], 250, fiducials=[0, 125, 375, 625], labels=labels)
    classes = types.SimpleNamespace(labels=[0] * 3, centers=beats.points[:1], distances=[0] * 3)
    write_beats_csv(tmp_path / "beats.csv", beats, classes)
    rows = csv.DictReader((tmp_path / "beats.csv").read_text().splitlines())
    assert [row["annotation"] for row in rows] == ["'=1+1", "'@SUM(A1)", "N", "'-2"]
