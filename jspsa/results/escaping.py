"""Keeps a label as text in each format: never markup, a formula or a terminal command."""

import re
import unicodedata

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


def one_line(text: str) -> str:
    """Control characters spelled out, as ``\\n`` or ``\\x1b``."""
    return "".join(
        repr(character)[1:-1]
        if unicodedata.category(character) in ("Cc", "Zl", "Zp")
        else character
        for character in text
    )


def for_markdown(text: str) -> str:
    return re.sub(r"[\\`*_\[\]<>|~&$#]", r"\\\g<0>", one_line(text))


def for_markdown_paragraph(text: str) -> str:
    """As :func:`for_markdown`, and never the start of a list, a rule or a block of code."""
    return re.sub(r"^(\d*)([-+=.)])", r"\1\\\2", for_markdown(text).lstrip())


def for_latex(text: str) -> str:
    escaped = "".join(_LATEX.get(character, character) for character in one_line(text))
    return re.sub(r"-(?=-)", "-{}", escaped)  # Two hyphens would join into a dash.


def for_spreadsheet(text: str) -> str:
    """A leading apostrophe stops a spreadsheet from running the cell as a formula."""
    is_formula = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    return "'" + text if is_formula else text


def for_matplotlib(text: str) -> str:
    """No mathtext; and a zero-width space, since a legend leaves out ``_names``."""
    escaped = one_line(text).replace("$", r"\$")
    return "\N{ZERO WIDTH SPACE}" + escaped if escaped.startswith("_") else escaped
