"""Which signals of a recording are ECG leads, and their units."""

import re
from collections.abc import Sequence

import numpy as np

from jspsa._core.checks import check_choice
from jspsa.applications.ecg.recording import Signal

_MILLIVOLTS = {"v": 1e3, "mv": 1.0, "uv": 1e-3, "nv": 1e-6}
_MOST_DIGITAL_LEVELS, _COUNTING_SHARE = 4, 0.75
_SPELLINGS = {"μ": "u", "micro": "u", "milli": "m", "volts": "v", "volt": "v"}

# Both are matched against a name's words, in lower case and with a space between them.
_ECG = re.compile(
    r"e[ck]g|\b(lead|(ml|d)?i{1,3}|av[rlf]|v ?\d?r?|v[xyz]|(mcl|ml|cm|cc|cs) ?\d*)\b",
)
_OTHER = re.compile(
    r"""resp|breath|pleth|press|flow|puls|ppg|s[ap]o ?2|co ?2|eeg|eog|emg|temp|snor|accel|gyro
    |\b(
        thor[a-z]*|abdo?|abdomen|effort|nasal|oral|therm[a-z]*|cannula|ribcage|imp|impedance|edr|rsp
        |[a-z]{0,2}bp[a-z]{0,4}|art|arterial|ao|cvp|pap|pawp|icp|[lru]ap|uvp|[lr]vp|mm\ ?hg|kpa
        |hr|rr|bpm|rate|sat|oxygen|pcg|scg|eda|gsr|acc[xyz]?|activity|position|light|sound|battery
        |chin|leg|loc|roc|fpz?|[fcpo]z|[fco]\ ?\d\ [am]\ ?[12]
        |marker|event|trigger|status|quality|label|class|annotations?
    )(\b|\d)""",
    re.VERBOSE,
)
_OTHER_UNIT = re.compile(r"mmhg|cmh2o|k?pa|%|bpm|ohms?|m?l(/.*)?|(deg|°) ?[cf]?|m?g|m?s|hz")


def millivolts(unit: str) -> float | None:
    """How many millivolts ``unit`` is, if it is a voltage."""
    unit = unit.strip().casefold()
    for spelling, short in _SPELLINGS.items():
        unit = unit.replace(spelling, short)
    return _MILLIVOLTS.get(unit)


def is_unit(text: str) -> bool:
    return bool(millivolts(text) or _OTHER_UNIT.fullmatch(text.lower()))


def words(name: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", name.casefold()))


def is_named_as_ecg(name: str) -> bool:
    return bool(_ECG.search(words(name)))


def choose_leads(leads: str | Sequence[str | int] | None, signals: list[Signal]) -> list[int]:
    """The positions of the signals that ``leads`` names, or by default of the ECG's."""
    if leads is None:
        return _ecg_leads(signals)
    names = [signal.name for signal in signals]
    # Where they clash, an exact name wins over one in another case, and that over a position.
    positions = {str(index): index for index in range(len(names))}
    known = dict(positions)
    for spellings in ([name.lower() for name in names], names):
        known |= {name: spellings.index(name) for name in spellings}
    channels = []
    for lead in [leads] if isinstance(leads, str | int) else leads:
        table, text = known if isinstance(lead, str) else positions, str(lead).strip()
        if text not in table and text.lower() not in table:
            check_choice("lead", lead, names)
        channels.append(table[text if text in table else text.lower()])
    if not channels or len(set(channels)) < len(channels):
        raise ValueError(f"`leads` must name one or more leads, each once, but is {leads!r}.")
    return channels


def _ecg_leads(signals: list[Signal]) -> list[int]:
    """A voltage alone says little: other sensors give one, and it is WFDB's default unit."""
    possible = [
        index
        for index, signal in enumerate(signals)
        if not (_OTHER.search(words(signal.name)) or _OTHER_UNIT.fullmatch(signal.unit.lower()))
    ]
    if not possible:
        raise ValueError(
            f"None of the signals ({', '.join(signal.name for signal in signals)}) is an ECG lead "
            "by its name and unit. If one is, choose it with `leads` (--leads)."
        )
    voltages = [index for index in possible if millivolts(signals[index].unit)]
    named = [index for index in possible if is_named_as_ecg(signals[index].name)]
    return named or voltages or possible


def is_measured(values: np.ndarray) -> bool:
    """Whether a signal is more than a digital pin or a counter."""
    return len(np.unique(values[np.isfinite(values)])) > _MOST_DIGITAL_LEVELS and not counts(values)


def counts(values: np.ndarray) -> bool:
    """Whether they mostly rise by the same step, as a counter does that may wrap round."""
    steps = np.diff(values[np.isfinite(values)])
    step = np.median(steps) if len(steps) else 0
    return bool(step > 0 and np.mean(np.isclose(steps, step)) > _COUNTING_SHARE)
