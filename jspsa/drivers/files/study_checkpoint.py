"""Collects finished chunks of replications, in memory and, for resuming, in a folder."""

import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jspsa.drivers.files.archive import read_archive, write_archive
from jspsa.drivers.files.run_checkpoint import check_same_run
from jspsa.drivers.setup.arguments import Setup

_KIND = "checkpoint chunk"
_FORMAT_VERSION = 1


class ChunkStore:
    """A file names its own lanes, so a study may resume with other chunks, devices or processes."""

    def __init__(
        self, folder: str | os.PathLike[str] | None, setup: Setup, identity: dict[str, Any]
    ) -> None:
        self._chunks: list[tuple[np.ndarray, Any]] = []
        self._folder = None if folder is None else Path(folder)
        if self._folder is None:
            return
        if self._folder.exists() and not self._folder.is_dir():
            raise NotADirectoryError(
                f"The checkpoint of a study is a folder, but {folder} is a file. Use another path."
            )
        self._folder.mkdir(parents=True, exist_ok=True)
        self._arguments = setup.record() | identity
        for path in sorted(self._folder.glob("chunk-*.npz")):
            saved = read_archive(path, _KIND, _FORMAT_VERSION)
            check_same_run(path, saved["arguments"], self._arguments)
            self._chunks.append((saved["lanes"], saved["rows"]))

    @property
    def finished(self) -> np.ndarray:
        return np.concatenate([np.zeros(0, int), *(lanes for lanes, _ in self._chunks)])

    def add(self, lanes: np.ndarray, rows: Any) -> None:
        self._chunks.append((lanes, rows))
        if self._folder is not None:
            content = {"arguments": self._arguments, "lanes": lanes, "rows": rows}
            path = self._folder / f"chunk-{lanes[0]:09}-{lanes[-1]:09}.npz"
            write_archive(path, _KIND, _FORMAT_VERSION, content)

    def rows(self, lanes: np.ndarray) -> Any:
        finished = self.finished
        order = np.argsort(finished)
        places = order[np.searchsorted(finished, lanes, sorter=order)]
        pieces = [rows for _, rows in self._chunks]
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[places], *pieces)
