"""An MkDocs hook that adds the README, the notebooks and the reference to the pages of docs/.

Links are written to work on GitHub, and are pointed at the pages of the site here.
"""

import importlib
import inspect
import posixpath
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files
from nbconvert import MarkdownExporter

ROOT = Path(__file__).parents[1]
API = (ROOT / "docs" / "api.md").read_text("utf-8")
MODULE_HEADING = re.compile(r"^## `(jspsa.*)`", re.MULTILINE)
MODULES = MODULE_HEADING.findall(API)
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
#: The page of the site for each file of the repository.
PAGES = {
    "README.md": "index.md",
    "CONTRIBUTING.md": "contributing.md",
    "LICENSE": "licence.md",
    "jspsa/methods/constants.py": "constants.md",
    **{f"notebooks/{path.name}": f"notebooks/{path.stem}.md" for path in NOTEBOOKS},
}
#: The title and language of those that are shown as they are.
VERBATIM = {"licence.md": ("Licence", "text"), "constants.md": ("Constants", "python")}
SOURCES = {page: source for source, page in PAGES.items()}


def on_config(config: Any) -> None:
    [reference] = [item["Reference"] for item in config.nav if "Reference" in item]
    reference += [{module: f"reference/{module}.md"} for module in MODULES]


def on_files(files: Files, *, config: Any) -> Files:
    contents: dict[str, Any] = {}
    for source, page in PAGES.items():
        text = (ROOT / source).read_text("utf-8")
        if source.endswith(".ipynb"):
            names = {"unique_key": Path(source).stem}
            text, extracted = MarkdownExporter().from_filename(ROOT / source, resources=names)
            contents |= {f"notebooks/{name}": data for name, data in extracted["outputs"].items()}
        if page in VERBATIM:
            title, language = VERBATIM[page]
            text = f"# {title}\n\n```{language}\n{text}```\n"
        contents[page] = text
    contents |= {f"reference/{module}.md": _reference(module) for module in MODULES}
    for path, content in contents.items():
        files.append(File.generated(config, path, content=content))
    return files


def on_page_markdown(markdown: str, *, page: Any, **_: Any) -> str:
    here = page.file.src_uri
    folder = posixpath.dirname(SOURCES.get(here, f"docs/{here}"))

    def point_at_site(match: re.Match[str]) -> str:
        source = posixpath.normpath(posixpath.join(folder, match[0]))
        target = PAGES.get(source, source.removeprefix("docs/"))
        return posixpath.relpath(target, posixpath.dirname(here) or ".")

    if here == "api.md":
        link = r"\g<0>\n\nThe [reference](reference/\1.md) has the signatures."
        markdown = MODULE_HEADING.sub(link, markdown)
    return re.sub(r"(?<=\]\()[\w./-]+(?=[#)])", point_at_site, markdown)


def _reference(module_name: str) -> str:
    """An entry for each name in the module's ``__all__``, in the order of the API page."""
    module = importlib.import_module(module_name)
    parts = [f"# `{module_name}`", (inspect.getdoc(module) or "").replace("``", "`")]
    earlier = map(importlib.import_module, MODULES[: MODULES.index(module_name)])
    shown = {id(getattr(m, n)): f"{m.__name__}.{n}" for m in earlier for n in m.__all__}
    section = API.partition(f"## `{module_name}`")[2]
    for name in sorted(module.__all__, key=lambda name: section.find(f"`{name}`")):
        value = getattr(module, name)
        if not callable(value):
            continue
        if id(value) in shown:
            parts.append(f"## `{name}`\n\nThis is [`{shown[id(value)]}`][].")
        else:
            parts.append(f"::: {module_name}.{name}")
    return "\n\n".join(parts)
