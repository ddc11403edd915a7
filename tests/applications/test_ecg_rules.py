"""What a file states is used, and what cannot be told is refused with its true cause."""

import numpy as np
import pytest

from jspsa.applications import cut_beats, read_beats
from jspsa.applications.ecg.beats import MissingBeatsWarning

RATE, SECONDS, BEATS = 250, 20, 25
TIMES = np.arange(RATE * SECONDS) / RATE
NOISE = np.random.default_rng(0).normal(size=TIMES.size)
#: Beats of 1 mV, 0.8 s apart.
ECG = np.exp(-(((TIMES % 0.8 - 0.4) / 0.015) ** 2)) + 0.01 * NOISE


@pytest.fixture
def text_file(tmp_path):
    def write(head, *columns, delimiter=","):
        rows = (delimiter.join(f"{v:.6g}" for v in row) for row in zip(*columns, strict=True))
        (tmp_path / "ecg.csv").write_text(head + "\n".join(rows), encoding="utf-8")
        return tmp_path / "ecg.csv"

    return write


@pytest.fixture
def record(tmp_path):
    def write(signals, gain="1000/mV", rate=str(RATE)):
        table = np.nan_to_num(1000 * np.column_stack(list(signals.values())), nan=-32768)
        table.round().astype("<i2").tofile(tmp_path / "r.dat")
        lines = [f"r.dat 16 {gain} 16 0 0 0 0 {name}\n" for name in signals]
        (tmp_path / "r.hea").write_text(f"r {len(lines)} {rate} {len(table)}\n" + "".join(lines))
        return tmp_path / "r"

    return write


def assert_read(beats):
    assert (beats.rate, len(beats.points)) == (pytest.approx(RATE), BEATS)
    assert np.median(beats.points[:, :33].max(axis=1)) == pytest.approx(1, abs=0.1)


HEADS = [
    "Name,A\nSample Rate,250 hertz\n\nLead,Lead I\nUnit,µV\n\n",
    "Sample Rate,250 hertz,\nLead,Lead I,\nUnit,µV,\n",
    "Messrate,250,000 Hertz\nAbleitung,Ableitung I\nEinheit,µV\n",
    "# fs=250\n# values in microvolts\n",
    '# {"device": {"sampling rate": 250, "unit": "uV"}}\n',
    "Sampling frequency (kHz): 0.25\nHigh-pass filter: 0.5 Hz\nLow-pass: 150 Hz\nECG [uV]\n",
    "Interval=\t0.004 s\nUnitName=\tµV\nRange=\t10 mV\n",
    "4 msec/sample\nGain: 10 mm/mV\nuV\n",
    "Heart rate: 75 bpm\nQT interval: 20 ms\nMains: 50 Hz\nSampleRate_Hz: 250\nUnits: uV\nII\n",
]


@pytest.mark.parametrize("head", HEADS)
def test_a_stated_rate_and_unit_are_used_and_another_rate_is_refused(text_file, head):
    file = text_file(head, 1000 * ECG)
    assert_read(read_beats(file))
    assert_read(read_beats(file, rate=RATE))
    with pytest.raises(ValueError, match=r"states a rate of 250 Hz.*is 500 Hz"):
        read_beats(file, rate=500)


@pytest.mark.parametrize(
    "head",
    [
        "'sample interval','I','II'\n'0.004 sec','uV','uV'\n",
        "Sample rate,250\nUnit,uV\nn,I,II\n",
        "Patient,Sampling rate,Notes\nA,250,none\nUnits,uV,uV\nsample,I,II\n",
    ],
)
def test_they_are_found_beside_several_columns(text_file, head):
    beats = read_beats(text_file(head, np.arange(ECG.size), 1000 * ECG, 500 * ECG))
    assert_read(beats)
    assert beats.leads == ("I", "II")


@pytest.mark.parametrize(
    ("head", "words"),
    [
        ("Sample rate: 500 Hz\ntime (s),II\n", "times give 250 Hz, but the rate that it states"),
        ("Sample rate: 500 Hz\nSample rate: 250 Hz\ntime (s),II\n", "two sampling rates"),
        ("Units: mV uV V\ntime (s),II\n", "not which is whose"),
    ],
)
def test_a_file_that_contradicts_itself_is_refused(text_file, head, words):
    with pytest.raises(ValueError, match=words):
        read_beats(text_file(head, TIMES, ECG))


def test_only_signals_named_as_leads_are_taken(record):
    beats = read_beats(record({"stimulus": 1.0 * (TIMES % 2 < 0.03), "ECG": ECG, "aux": NOISE}))
    assert_read(beats)
    assert (beats.leads, beats.other_signals) == (("ECG",), ("stimulus", "aux"))


@pytest.mark.parametrize("missing", [TIMES > 8, TIMES < 12, (TIMES > 4) & (TIMES < 16), TIMES > 1])
def test_beats_where_the_first_lead_has_no_samples_are_counted_and_reported(record, missing):
    file = record({"II": np.where(missing, np.nan, ECG), "V5": ECG})
    with pytest.warns(MissingBeatsWarning, match="lead II has no samples"):
        beats = read_beats(file)
    found = np.sort([*beats.samples, *beats.in_gap]) / RATE
    np.testing.assert_allclose(found, 0.4 + 0.8 * np.arange(BEATS), atol=0.02)
    assert missing[beats.in_gap].all()


@pytest.mark.parametrize("spikes", [0, 1, 3])
@pytest.mark.parametrize("height", [5, 20, 500])
def test_noise_is_no_rhythm_with_or_without_spikes(height, spikes):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        lead = rng.normal(size=RATE * 60)
        for at in rng.integers(len(lead), size=spikes):
            lead[at : at + 4] += height
        with pytest.raises(ValueError, match="no rhythm"):
            cut_beats(lead, RATE)


@pytest.mark.parametrize("hertz", [50, 60])
def test_nor_is_the_hum_of_the_mains(hertz):
    with pytest.raises(ValueError, match="no rhythm"):
        cut_beats(np.sin(2 * np.pi * hertz * TIMES) + 0.05 * NOISE, RATE)


@pytest.mark.parametrize("rate", [None, 125])
def test_a_table_of_beats_is_refused_as_that(text_file, rate):
    rng, window = np.random.default_rng(0), np.arange(60)
    shifts, widths = rng.uniform(20, 40, (300, 1)), rng.uniform(2, 4, (300, 1))
    table = np.exp(-(((window - shifts) / widths) ** 2)) + 0.02 * rng.normal(size=(300, 60))
    with pytest.raises(ValueError, match=r"60 columns are not leads.*minimax_classes"):
        read_beats(text_file("", *table.T), rate=rate)


def test_counters_and_digital_pins_are_not_leads(text_file):
    others = [np.arange(ECG.size) % 8, np.arange(ECG.size) * 5 % 1000, TIMES // 3 % 2, 0 * TIMES]
    beats = read_beats(text_file("", *others, ECG, delimiter="\t"), rate=RATE)
    assert_read(beats)
    assert len(beats.leads) == 1
    with pytest.raises(ValueError, match="counters or digital pins"):
        read_beats(text_file("", *others), rate=RATE)


@pytest.mark.parametrize(
    ("header", "words"),
    [
        ({"gain": "1E3/mV"}, "gain as 1E3.*as 1000"),
        ({"gain": "+1000/mV"}, None),
        ({"gain": "1e3/mV"}, None),
        ({"gain": "1000(+5)/mV"}, r"baseline as \+5.*as 5"),
        ({"rate": "2.5e2"}, "sampling rate as 2.5e2.*as 250"),
    ],
)
def test_a_header_that_wfdb_misreads_is_refused(record, header, words):
    if words is None:
        assert_read(read_beats(record({"II": ECG}, **header)))
    else:
        with pytest.raises(ValueError, match=words):
            read_beats(record({"II": ECG}, **header))
