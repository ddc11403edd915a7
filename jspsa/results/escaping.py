"""Keeps a label as text in each format: no markup, terminal command or unmarked formula."""

import html
import re
import unicodedata
from collections.abc import Callable

_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    # At the start of a row, the line break before would take these two for its options.
    "[": "{[}",
    "*": "{*}",
    "]": "{]}",
} | {character: "\\" + character for character in "&%$#_{}"}

# A backslash takes the next character with it, so that an escaped dollar ends no formula.
_FORMULA = re.compile(r"\$((?:\\.|[^$\\])+)\$")


class Math(str):
    r"""A label in which what stands between dollar signs is mathematics. The rest stays text.

    Plots, LaTeX, Markdown and notebooks typeset it. Elsewhere it is an ordinary string.

    >>> from jspsa.analysis import Math, Table
    >>> print(Table([{"method": Math(r"5% of $a_k$")}]).to_latex().splitlines()[4])
    5\% of $a_k$ \\
    """

    __slots__ = ()

    def __new__(cls, text: str) -> "Math":
        plain, formulas = _FORMULA.subn("", text)
        if not formulas or "$" in plain:
            raise ValueError(
                f"{text!r} must have its mathematics between pairs of dollar signs, as in "
                'Math(r"SPSA, $\\alpha = 1$").'
            )
        return super().__new__(cls, text)


def _escaped(text: str, plain: Callable[[str], str], formula: Callable[[str], str]) -> str:
    """``plain`` of the text on one line, but ``formula`` of each formula in a ``Math``."""
    parts = _FORMULA.split(text) if isinstance(text, Math) else [text]
    return "".join(
        formula(f"${one_line(part)}$") if place % 2 else plain(one_line(part))
        for place, part in enumerate(parts)
    )


def one_line(text: str) -> str:
    """Control characters spelled out, as ``\\n`` or ``\\x1b``."""
    return "".join(
        repr(character)[1:-1]
        if unicodedata.category(character) in ("Cc", "Zl", "Zp")
        else character
        for character in text
    )


def for_markdown(text: str) -> str:
    def plain(part: str) -> str:
        return re.sub(r"[\\`*_\[\]<>|~&$#]", r"\\\g<0>", part)

    return _escaped(text, plain, lambda formula: formula.replace("|", r"\|"))


def for_markdown_paragraph(text: str) -> str:
    """As :func:`for_markdown`, and never the start of a list, a rule or a block of code."""
    return re.sub(r"^(\d*)([-+=.)])", r"\1\\\2", for_markdown(text).lstrip())


def for_latex(text: str) -> str:
    def plain(part: str) -> str:
        escaped = "".join(_LATEX.get(character, character) for character in part)
        return re.sub(r"-(?=-)", "-{}", escaped)  # Two hyphens would join into a dash.

    return _escaped(text, plain, str)


def for_html(text: str) -> str:
    def typeset(formula: str) -> str:
        return f'<span class="tex2jax_process mathjax_process">{html.escape(formula)}</span>'

    return _escaped(text, html.escape, typeset)


def for_spreadsheet(text: str) -> str:
    """A leading apostrophe stops a spreadsheet from running the cell as a formula."""
    is_formula = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    return "'" + text if is_formula else text


def for_matplotlib(text: str) -> str:
    """A legend leaves out a label that starts with ``_``, so a zero-width space goes before it."""
    escaped = _escaped(text, lambda part: part.replace("$", r"\$"), str)
    return "\N{ZERO WIDTH SPACE}" + escaped if escaped.startswith("_") else escaped
