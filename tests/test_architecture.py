import ast
import importlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
#: A layer may import those before it, and the private helpers.
LAYERS = """perturbations gains constraints estimators smoothing methods kernels transforms drivers
interop problems analysis studies applications cli""".split()  # noqa: SIM905
PUBLIC = re.findall(r"^## `(jspsa.*)`", (ROOT / "docs" / "api.md").read_text(), re.MULTILINE)


def imported_layers(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_one_way_and_never_into_private_jax(layer):
    paths = [*ROOT.glob(f"jspsa/{layer}/**/*.py"), *ROOT.glob(f"jspsa/{layer}.py")]
    assert paths
    allowed = LAYERS[: LAYERS.index(layer) + 1]
    for path in paths:
        for name in imported_layers(path):
            package, _, rest = name.partition(".")
            target = rest.partition(".")[0]
            assert package != "jspsa" or target in allowed or target.startswith("_"), (path, name)
            assert "._src" not in name, (path, name)


@pytest.mark.parametrize("module", PUBLIC)
def test_every_public_name_is_in_the_api_page(module):
    page = (ROOT / "docs" / "api.md").read_text()
    section = page.partition(f"## `{module}`\n")[2].partition("\n## ")[0]
    names = importlib.import_module(module).__all__
    assert [name for name in names if not re.search(rf"`{name}\b", section)] == []
