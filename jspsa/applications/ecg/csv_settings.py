"""The sampling rate and the unit that a text file states above its samples, or in its header."""

import itertools
import math
import re
from collections.abc import Iterator

from jspsa.applications.ecg.csv_rows import Row
from jspsa.applications.ecg.csv_times import TIME_UNITS, is_plausible, simplest
from jspsa.applications.ecg.leads import millivolts

# All are matched against a row in lower case, with tabs between its cells.
_NUMBER = r"(?<![\d.])(?P<number>\d*[.,]?\d+(e[-+]?\d+)?|\d+\t\d{3}(?= ?h))"
_HERTZ = r"k?hz|hertz|sps|samples ?(/|per) ?s(ec(ond)?)?"
_SECONDS = "|".join(sorted(TIME_UNITS, key=len, reverse=True))
_RATE = r"sampl[a-z]*[ _]?(rate|freq[a-z]*|per[ _]sec[a-z]*)|\b(fs|s_?freq|s_?rate|abtast[a-z]+)"
_INTERVAL = r"sampl[a-z]*[ _]?(interval|period)|^\W*interval|\bdt"
_BETWEEN = r"[^\w.]*"


def _stated(key: str, units: str) -> re.Pattern[str]:
    """As in ``key (unit): number`` or ``key, number unit``."""
    before, after = (rf"((?P<{name}>{units})(?![a-z]))?" for name in ("before", "after"))
    return re.compile(rf"({key})[\W_]*?(in )?{before}{_BETWEEN}{_NUMBER}\W?{after}")


_NAMED_RATE, _NAMED_INTERVAL = _stated(_RATE, _HERTZ), _stated(_INTERVAL, _SECONDS)
_TIME_PER_SAMPLE = re.compile(rf"{_NUMBER} ?(?P<after>{_SECONDS}) ?(/|per) ?sample")
_ANY_FREQUENCY = re.compile(rf"{_NUMBER}\W?(?P<after>{_HERTZ})(?![a-z])")
_OTHER_FREQUENCY = re.compile(r"filt|notch|pass|band|mains|line|power|cut|[hlb]pf?\b|\d ?- ?\d")
# Under a name that is not known, a lower one is more likely a filter's or that of the mains.
_LEAST_UNNAMED_RATE = 100
_QUANTITY = re.compile(r"[^\t]*[=:]\s*[\d.,]+ [^\W\d_]")
_UNIT = re.compile(r"\W*(unit[a-zéà]*|einheit|unidad[a-z]*|eenheid)\b")


def stated_rate(rows: list[Row]) -> float | None:
    """A name may stand before its value, or above it."""
    texts = [_text(row.cells) for row in rows]
    for upper, lower in itertools.pairwise(rows):
        if len(upper.cells) > 1 and not is_setting(upper):
            texts += map(_text, zip(upper.cells, lower.cells, strict=False))
    rates = [rate for text in texts for rate in _named_rates(text)]
    if not rates:
        others = (text for text in texts[: len(rows)] if not _OTHER_FREQUENCY.search(text))
        found = (match for text in others for match in _ANY_FREQUENCY.finditer(text))
        rates = [rate for match in found for rate in _rate(match) if rate >= _LEAST_UNNAMED_RATE]
    if rates and not math.isclose(min(rates), max(rates), rel_tol=0.01):
        raise ValueError(
            f"it states two sampling rates, {min(rates):g} Hz and {max(rates):g} Hz. Remove the "
            "one that is not that of its rows."
        )
    return rates[0] if rates else None


def stated_units(rows: list[Row]) -> list[str]:
    """The voltage units of the last row that names any: one for all signals, or one for each."""
    for row in reversed(rows):
        text = _text(row.cells)
        # After a number or a slash it belongs to a gain or a range, as in `10 mm/mV`.
        words = re.findall(r"[^\W\d_]+", re.sub(r"(\d\W?|/|per )[^\W\d_]+", "", text))
        if units := [w for w in words if millivolts(w) and (len(w) > 1 or _UNIT.match(text))]:
            return units
    return []


def is_setting(row: Row) -> bool:
    """Whether it gives a name and then a quantity or a unit, and so does not name the columns."""
    text = _text(row.cells)
    is_unit = _UNIT.match(text) and stated_units([row])
    return bool(is_unit or _QUANTITY.match(text)) or any(_named_rates(text))


def _text(cells: tuple[str, ...] | list[str]) -> str:
    return "\t".join(cells).casefold()


def _named_rates(text: str) -> Iterator[float]:
    for pattern in (_NAMED_RATE, _NAMED_INTERVAL, _TIME_PER_SAMPLE):
        for match in pattern.finditer(text):
            yield from _rate(match, is_interval=pattern is not _NAMED_RATE)


def _rate(match: re.Match[str], *, is_interval: bool = False) -> list[float]:
    """The first reading that is plausible: ``512,469`` has a decimal mark, and ``1,000`` none."""
    number, unit = match["number"], match["after"] or match.groupdict().get("before")
    readings = [float(re.sub(r"[,\t]", ".", number))]
    if re.fullmatch(r"[1-9]\d?[.,\t]\d{3}", number):
        readings.append(1000 * readings[0])
    if is_interval:
        seconds = [TIME_UNITS[unit]] if unit else [1, 1e-3]
        readings = [simplest(1 / (r * s), 1e-5) for r in readings for s in seconds if r]
    elif unit == "khz":
        readings = [1000 * readings[0]]
    return list(filter(is_plausible, readings))[:1]
