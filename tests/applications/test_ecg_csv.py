"""A CSV file gives the beats of its samples however it was saved, or says why it cannot."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jspsa.applications import cut_beats, read_beats

RATE = 360
TIME = np.arange(4 * RATE) / RATE
PULSES = np.exp(-(((TIME % 0.8 - 0.4) / 0.012) ** 2))
NOISE = np.random.default_rng(0).normal(0, 0.02, (len(TIME), 2))
LEADS = np.round(PULSES[:, None] * [1.5, -0.7] + NOISE, 3)


def table(*columns, header="", fmt="%.3f", delimiter=","):
    text = io.StringIO()
    np.savetxt(text, np.column_stack(columns), fmt, delimiter, header=header, comments="")
    return text.getvalue()


def stamped(stamps, header):
    return header + "".join(f"{t},{a},{b}\n" for t, (a, b) in zip(stamps, LEADS, strict=True))


def with_lines(text, first, end, *new):
    lines = text.splitlines()
    lines[first - 1 : end - 1] = new
    return "\n".join(lines)


TIMED = table(TIME, LEADS, header="time,II,V1")
BARE = table(LEADS)
BEFORE_MIDNIGHT = pd.Timestamp("2024-02-29 23:59:58") + pd.to_timedelta(TIME, "s")


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("csv") / "r.csv"

    def read(text, encoding="utf-8", **options):
        path.write_bytes(text.encode(encoding))
        return read_beats(path, **options)

    return read


def assert_beats_of(beats, leads):
    expected = cut_beats(leads, RATE)
    assert beats.rate == RATE and len(expected.samples) == 5
    np.testing.assert_array_equal(beats.samples, expected.samples)
    np.testing.assert_allclose(beats.points, expected.points, atol=1e-9)


@given(
    delimiter=st.sampled_from([",", ", ", ";", "\t", " "]),
    decimal=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\r\r\n", "\n\n"]),
    title=st.sampled_from(["", "Ruhe-EKG Müller, 01.03.2024 10:15\n\n", "Rate,360\nsep=;\n"]),
    named=st.booleans(),
    timed=st.booleans(),
    count=st.sampled_from([1, 2]),
)
def test_any_way_of_saving_gives_the_same_beats(
    read, delimiter, decimal, encoding, newline, title, named, timed, count
):
    columns = slice(not timed, 1 + count)
    rows = [["time", "II", "V1"][columns]] * named
    quote = '"' * (decimal in delimiter and timed + count > 1)
    for row in np.c_[TIME, LEADS][:, columns]:
        rows.append([f"{quote}{x:.3f}{quote}".replace(".", decimal) for x in row])
    text = (title + "\n".join(map(delimiter.join, rows))).replace("\n", newline)
    beats = read(text, encoding, rate=None if timed else RATE)
    assert_beats_of(beats, LEADS[:, :count])
    assert not named or beats.leads == ("II", "V1")[:count]


LAYOUTS = {
    "units in the names": table(1e3 * TIME, 1e3 * LEADS, header="Zeit [ms],II (µV),v1_uV"),
    "milliseconds, unnamed": table(1e3 * TIME + 5e4, LEADS, fmt=["%.0f", "%g", "%g"]),
    "seconds since 1970": table(TIME + 1.7e9, LEADS, header="timestamp,I,II", fmt="%.6f"),
    "times coarser than samples": table(TIME, LEADS, fmt=["%.2f", "%g", "%g"]),
    "time last": table(LEADS, TIME, header="a,b,czas"),
    "rdsamp": stamped((f"'0:{t:06.3f}'" for t in TIME), "'Time','I','II'\n'hh:mm:ss','mV','mV'\n"),
    "through midnight": stamped(BEFORE_MIDNIGHT, "when,I,II\n"),
    "pandas, with an index": pd.DataFrame(LEADS).assign(time=TIME, note="ok").to_csv(),
    "other signals": table(TIME, np.sin(TIME), LEADS, PULSES, header="t,Resp,I,II,button"),
    "empty cells and a footer": with_lines(TIMED, 9, 9, ",,", "# pause") + "\n,,\nTotal,3,4\n",
    "thousands": "t;II (µV);V1 (µV)\n"
    + "".join(
        f"{t:.4f};{a:,.1f};{b:,.1f}\n" for t, (a, b) in zip(TIME, 1e3 * LEADS, strict=True)
    ).translate(str.maketrans(".,", ",.")),
}


@pytest.mark.parametrize("text", LAYOUTS.values(), ids=LAYOUTS)
def test_a_time_column_gives_the_rate(read, text):
    assert_beats_of(read(text), LEADS)


@pytest.mark.parametrize(
    ("text", "scale"),
    [
        (pd.DataFrame(LEADS).to_csv(index=False), 1),
        (table(np.arange(len(TIME)), LEADS, header="sample #,a,b", fmt="%g"), 1),
        (table(np.arange(len(TIME)) % 16, LEADS, fmt="%g"), 1),
        (table(1e3 * LEADS + 1024, fmt="%.0f"), 1e3),
    ],
    ids=["numbered columns", "sample numbers", "a counter that wraps", "two whole numbers"],
)
def test_without_times_the_rate_is_asked_for(read, text, scale):
    with pytest.raises(ValueError, match=r"CSV file.*--rate"):
        read(text)
    assert_beats_of(read(text, rate=RATE), scale * LEADS)


def test_missing_rows_and_cells_are_gaps(read):
    without_rows = with_lines(TIMED, 250, 260)
    beats = read(without_rows, start=1)
    assert (beats.rate, beats.samples.tolist()) == (RATE, [432, 720, 1008, 1296])
    without_cells = with_lines(TIMED, 1000, 1002, "2.772,0,", "2.775,0,N/A")
    assert read(without_cells).in_gap.tolist() == [1008]


FAULTS = {
    "goes backwards on line 51": (with_lines(TIMED, 50, 51, "9,0,0"), None),
    "jumps far ahead on line 1442": (TIMED + "1e9,0,0", None),
    "line 50 has no time": (with_lines(TIMED, 50, 51, ",0,0"), None),
    "not evenly spaced": (table(TIME + 0.02 * TIME**2, LEADS, fmt="%.5f"), None),
    "times give 360 Hz, but `rate`": (TIMED, 250),
    "'lead off' on line 50 is not a number": (with_lines(BARE, 50, 51, "lead off,0"), RATE),
    "'#REF!' on line 1 is not a number": (with_lines(BARE, 1, 2, "#REF!,0"), RATE),
    "line 50 has 3 cells": (with_lines(BARE, 50, 51, "0.1,0.2,0.3"), RATE),
    "line 50 opens a quote": (with_lines(BARE, 50, 51, '"0.1,0.2'), RATE),
    "40 rows after line 49 are empty": (with_lines(BARE, 50, 90, *[","] * 40), RATE),
    "both part the columns and mark the decimals": (BARE.replace(".", ","), RATE),
    "decimal comma, or two columns": (table(20 + PULSES, fmt="%.1f").replace(".", ","), RATE),
    "thousands separator": ("".join(f'"{x:,.0f}"\n' for x in 1e3 * LEADS[:, 0]), RATE),
    "transpose": (table(LEADS.T), RATE),
    "no column of numbers": ("time,II\n", RATE),
    "not text": ("\1\0\2\3" * 9, RATE),
}


@pytest.mark.parametrize("cause", FAULTS)
def test_a_file_that_could_be_misread_is_refused_with_its_cause(read, cause):
    text, rate = FAULTS[cause]
    with pytest.raises(ValueError, match=rf"r\.csv as a CSV file: .*{cause}"):
        read(text, rate=rate)
