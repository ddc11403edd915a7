"""A Griffe extension that gives the reference what ``help()`` shows, as Markdown."""

import contextlib
import re
from typing import Any

import griffe

_ROLE = re.compile(r":(?:class|func|meth|mod):`([\w.]+)`")
_DOCTEST = re.compile(r"^>>> .*(?:\n.+)*", re.MULTILINE)


class DocstringsAsMarkdown(griffe.Extension):
    """Makes links of Sphinx's roles, and blocks of code of the doctests."""

    def on_package(self, *, pkg: griffe.Module, **_: Any) -> None:
        _rewrite(pkg)


def _rewrite(obj: griffe.Object) -> None:
    def link(match: re.Match[str]) -> str:
        path = match[1] if match[1].startswith("jspsa") else f"jspsa.{match[1]}"
        with contextlib.suppress(griffe.NameResolutionError):
            path = obj.resolve(match[1])
        # Being optional, a link to a name that is not public stays plain text.
        return f'<autoref identifier="{path}" optional>`{match[1]}`</autoref>'

    if obj.docstring is not None:
        text = _ROLE.sub(link, obj.docstring.value)
        obj.docstring.value = _DOCTEST.sub(r"```pycon\n\g<0>\n```", text)
    for member in obj.members.values():
        if isinstance(member, griffe.Object):
            _rewrite(member)
