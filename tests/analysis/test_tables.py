import csv
import io
import json
import re
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from markdown_it import MarkdownIt

from jspsa.analysis import Math, Table
from jspsa.results.tables import three_digits

TABLE = Table(
    [
        {"problem": "p", "method": "spsa", "mean": 1.2345e-7, "interval": (-0.5, 12.0), "n": 50},
        {"problem": "p", "method": "fdsa", "mean": np.inf, "interval": (np.nan, np.nan)},
    ],
    title="Losses",
    notes=["A note."],
    hidden=["n"],
    group="problem",
)
LABELS = st.text(" \\`*_[]()<>|~&$#%^{}=+-@!.,;:'\"/ab1", min_size=1).filter(
    lambda s: s == s.strip()
)


class Texts(HTMLParser):
    def __init__(self, page):
        super().__init__()
        self.texts, self.tags = [], set()
        self.feed(page)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.texts += [data] if data.strip() else []


def test_text():
    assert str(TABLE).splitlines() == [
        "Losses",
        "method     mean        interval",
        "------  -------  --------------",
        "p",
        "  spsa  1.23e-7  [-0.500, 12.0]",
        "  fdsa      inf             n/a",
        "A note.",
    ]


def test_latex():
    lines = TABLE.select("method", "mean").to_latex().splitlines()
    assert lines[:3] == ["% Losses", "% A note.", r"\begin{tabular}{lr}"]
    assert lines[6:8] == [r"spsa & $1.23 \times 10^{-7}$ \\", r"fdsa & $\infty$ \\"]
    escaped = Table([{"x": r"[a] 5% & $b_1^2$ \input{c} --"}]).to_latex().splitlines()[4]
    assert escaped == (
        r"{[}a{]} 5\% \& \$b\_1\textasciicircum{}2\$ \textbackslash{}input\{c\} -{}- \\"
    )


def test_data_formats_keep_every_digit_and_column():
    frame = TABLE.to_pandas()
    assert list(frame) == ["problem", "method", "mean", "interval low", "interval high", "n"]
    assert frame["mean"].tolist() == [1.2345e-7, np.inf]
    first = next(csv.DictReader(io.StringIO(TABLE.to_csv())))
    assert (first["mean"], first["interval low"], first["n"]) == ("1.2345e-07", "-0.5", "50")


def test_json_is_as_in_the_kept_file():
    kept = json.loads(Path(__file__).with_name("table-v1.json").read_text())
    assert json.loads(TABLE.to_json(scores=np.array([1.0, np.nan]))) == kept


@given(LABELS)
@example("<b>bold</b> [link](x) `code` *stress* a|b &amp;")
@example("1. - + ---")
def test_labels_stay_text_in_markdown_and_html(label):
    table = Table([{label: label}], title=label, notes=[label])
    rendered = MarkdownIt("commonmark").enable(["table", "strikethrough"]).render
    for page in map(Texts, (rendered(table.to_markdown()), table.to_html())):
        assert page.texts == [label] * 4
        assert page.tags <= {"div", "p", "table", "caption", "thead", "tbody", "tr", "th", "td"}
    assert str(table).count(label) >= 4


@pytest.mark.parametrize("label", ["=1+1", "+1", "-1", "@SUM(A1)", " =1", "\t1"])
def test_labels_are_not_spreadsheet_formulas(label):
    table = Table([{label: label, "number": -1.0}])
    rows = list(csv.reader(io.StringIO(table.to_csv())))
    assert rows == [["'" + label, "number"], ["'" + label, "-1.0"]]


def test_control_characters_are_spelled_out():
    table = Table([{"method": "[red]a\nb\x1b[2J"}])
    assert str(table).splitlines()[2] == r"[red]a\nb\x1b[2J"
    assert len(table.to_markdown().splitlines()) == 3


@given(st.floats(-1e300, 1e300, allow_subnormal=False).filter(bool))
@example(999.7)
@example(0.00099999)
def test_numbers_have_three_digits(number):
    text = three_digits(number)
    assert float(text) == pytest.approx(number, rel=0.0051, abs=0)
    assert len(re.sub(r"e.*|\D", "", text).lstrip("0")) == 3


def test_saving_goes_by_the_suffix(tmp_path):
    TABLE.save(tmp_path / "table.TEX")
    assert (tmp_path / "table.TEX").read_text() == TABLE.to_latex()
    with pytest.raises(ValueError, match=r"\.csv"):
        TABLE.save(tmp_path / "table.xlsx")
    with pytest.raises(ValueError, match="Did you mean 'mean'"):
        TABLE.select("means")


@pytest.mark.parametrize(
    ("form", "marked", "plain"),
    [
        ("latex", r"5\% a\_b $|x_1| < \$2$", r"\$\textbar{}x\_1"),
        ("markdown", r"5% a\_b $\|x_1\| < \$2$", r"\$\|x\_1"),
        ("html", r'mathjax_process">$|x_1| &lt; \$2$</span>', "a_b $|x_1|"),
        ("text", r"5% a_b $|x_1| < \$2$", r"5% a_b $|x_1| < \$2$"),
    ],
)
def test_only_the_formulas_of_a_marked_label_go_unescaped(form, marked, plain):
    label = r"5% a_b $|x_1| < \$2$"
    for text, expected in ((Math(label), marked), (label, plain)):
        for table in (Table([{"method": text}]), Table([{text: 1}]), Table([{"a": 1}], title=text)):
            assert expected in getattr(table, f"to_{form}")()


@pytest.mark.parametrize("text", [r"\alpha", "$a", "$a$ or $b", "$$"])
def test_a_marked_label_needs_whole_formulas(text):
    with pytest.raises(ValueError, match="pairs of dollar signs"):
        Math(text)
