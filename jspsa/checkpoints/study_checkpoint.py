"""Collects finished chunks of replications, in memory and, for resuming, in a folder."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jspsa._core.archive import (
    read_archive,
    read_with_version,
    reading,
    remove_leftovers,
    write_archive,
)
from jspsa._core.notices import notify
from jspsa.checkpoints import migration
from jspsa.checkpoints.format_1 import released_plan
from jspsa.checkpoints.lock import locked
from jspsa.checkpoints.matching import check_same_run
from jspsa.run.setup import Setup

_KIND = "checkpoint chunk"
#: 2 added ``args_values`` to the arguments, and the statuses after ``RUNNING``.
#: 3 added what the functions among the arguments compute, and the status ``NO_STEP``.
_FORMAT_VERSION = 3


def was_compiled(folder: str | os.PathLike[str] | None) -> bool | None:
    """Whether the study in ``folder`` was compiled; ``None`` if it has no chunk yet."""
    for path in _chunk_files(folder)[:1]:
        with reading(path, _KIND):
            return bool(read_archive(path, _KIND, _FORMAT_VERSION)["arguments"]["compiled"])
    return None


def _chunk_files(folder: str | os.PathLike[str] | None) -> list[Path]:
    return [] if folder is None else sorted(Path(folder).glob("chunk-*.npz"))


class ChunkStore:
    """A file names its own lanes, so a study may resume with other chunks, devices or processes."""

    def __init__(
        self, folder: str | os.PathLike[str] | None, arguments: dict[str, Any], setup: Setup
    ) -> None:
        self._setup = setup
        self._chunks: list[tuple[np.ndarray, Any]] = []
        self._folder = None if folder is None else Path(folder)
        self.arguments, self._has_warned = arguments, False

    @contextlib.contextmanager
    def opened(self, share: int) -> Iterator[None]:
        """Read the folder, and keep other runs out of this process's ``share`` of it."""
        folder = self._folder
        if folder is None:
            yield
            return
        if folder.exists() and not folder.is_dir():
            raise NotADirectoryError(
                f"The checkpoint of a study is a folder, but {folder} is a file. Use another path."
            )
        folder.mkdir(parents=True, exist_ok=True)
        with locked(folder / f".{share}.lock", folder):
            if share == 0:  # The other processes have only just begun, and are not saving yet.
                remove_leftovers(folder, "*.npz")
            for path in _chunk_files(folder):
                with reading(path, _KIND):
                    self._chunks.append(self._read(path))
            yield

    def _read(self, path: Path) -> tuple[np.ndarray, Any]:
        saved, version = read_with_version(path, _KIND, _FORMAT_VERSION)
        setup, rows = self._setup, saved["rows"]
        released = released_plan(setup) if version == 1 else None
        changed = {} if released is None else migration.released_arguments(setup, released)
        check_same_run(path, saved["arguments"], self.arguments | changed)
        if released is not None:
            rows = migration.aligned_rows(rows, released, setup)
        return saved["lanes"], rows

    @property
    def finished(self) -> np.ndarray:
        return np.concatenate([np.zeros(0, int), *(lanes for lanes, _ in self._chunks)])

    def add(self, lanes: np.ndarray, rows: Any) -> None:
        self._chunks.append((lanes, rows))
        if self._folder is not None:
            content = {"arguments": self.arguments, "lanes": lanes, "rows": rows}
            path = self._folder / f"chunk-{lanes[0]:09}-{lanes[-1]:09}.npz"
            try:
                write_archive(path, _KIND, _FORMAT_VERSION, content)
            except OSError as error:
                if not self._has_warned:
                    self._has_warned = True
                    notify(
                        f"jspsa could not save {path} ({error}). The study goes on in memory, but "
                        "resuming it would repeat the chunks that were not saved."
                    )

    def rows(self, lanes: np.ndarray) -> Any:
        finished = self.finished
        order = np.argsort(finished)
        places = order[np.searchsorted(finished, lanes, sorter=order)]
        pieces = [rows for _, rows in self._chunks]
        _share_settings(pieces)
        _share_settings([rows["history"] for rows in pieces if rows["history"] is not None])
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[places], *pieces)


def _share_settings(pieces: list[dict[str, Any]]) -> None:
    """Chunks of two releases report different settings. Each gets the others', as NaN or False."""
    known = {name: value for piece in pieces for name, value in piece["settings"].items()}
    for piece in pieces:
        for name in known.keys() - piece["settings"].keys():
            like = known[name]
            shape, missing = (len(piece["x"]), *like.shape[1:]), like.dtype.kind == "f" and np.nan
            piece["settings"][name] = np.full(shape, missing, like.dtype)
