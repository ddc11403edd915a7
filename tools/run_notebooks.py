"""Runs notebooks through a kernel, and stores their outputs.

python tools/run_notebooks.py [NOTEBOOK ...]
"""

import base64
import io
import os
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image
from traitlets.config import Config

_WIDGET = "application/vnd.jupyter.widget-view+json"


def run(path: Path) -> None:
    notebook = nbformat.read(path, as_version=4)
    metadata = dict(notebook.metadata)
    with tempfile.TemporaryDirectory() as folder:
        # Sockets in a private folder, where TCP ports would be open to every local user.
        config = Config(KernelManager={"transport": "ipc", "ip": f"{folder}/kernel"})
        client = NotebookClient(notebook, config=config, record_timing=False, coalesce_streams=True)
        client.execute(cwd=folder)
    notebook.metadata = metadata  # Without this machine's versions, or the state of widgets.
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [output for output in cell.outputs if not _is_progress_bar(output)]
            for output in cell.outputs:
                if "image/png" in output.get("data", {}):
                    output.data["image/png"] = _with_palette(output.data["image/png"])
    nbformat.write(notebook, path)


def _is_progress_bar(output: nbformat.NotebookNode) -> bool:
    """A finished bar leaves a widget and an empty line behind."""
    data = output.get("data", {})
    return _WIDGET in data or data.get("text/plain", "text").strip() == ""


def _with_palette(encoded: str) -> str:
    """A palette makes a plot a third of the size."""
    picture, file = Image.open(io.BytesIO(base64.b64decode(encoded))).convert("RGB"), io.BytesIO()
    picture.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=1).save(file, "png", optimize=True)
    return base64.b64encode(file.getvalue()).decode()


if __name__ == "__main__":
    os.environ.pop("JSPSA_SMALL", None)
    everything = sorted(Path(__file__).parents[1].glob("notebooks/*.ipynb"))
    for path in [Path(name) for name in sys.argv[1:]] or everything:
        started = time.perf_counter()
        run(path)
        print(f"{path.name}: {time.perf_counter() - started:.0f} s", flush=True)
