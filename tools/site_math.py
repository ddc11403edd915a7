"""An MkDocs hook that turns equations into MathML, which browsers draw with no script."""

import html
import logging
import re
from typing import Any

from latex2mathml.converter import convert

_MARKED = re.compile(r'<(span|div) class="arithmatex">\s*\\[(\[](.*?)\\[)\]]\s*</\1>', re.DOTALL)
#: The converter marks ln and ± as variables, which get no space around them.
_UNSPACED = re.compile(r"<mi>(ln|&#x000B1;)</mi>")


def on_page_content(content: str, *, page: Any, **_: Any) -> str:
    def to_mathml(match: re.Match[str]) -> str:
        tag, latex = match[1], html.unescape(match[2])
        mathml = convert(latex, display="block" if tag == "div" else "inline")
        for command in re.findall(r">(\\[A-Za-z]+)<", mathml):  # It passes these through as text.
            logging.getLogger("mkdocs.hooks").warning(f"{page.file.src_uri}: unknown {command}")
        mathml = _UNSPACED.sub(r"<mo>\1</mo>", mathml)
        return f'<{tag} class="arithmatex">{mathml}</{tag}>'

    return _MARKED.sub(to_mathml, content)
