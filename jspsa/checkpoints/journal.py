"""The measurements of host replications under way. Told again, they bring a study back to there."""

import time
from pathlib import Path
from typing import Any

import numpy as np

from jspsa._core.archive import read_archive, reading, write_archive
from jspsa._core.notices import notify
from jspsa._core.objective import check_constraint_count
from jspsa.checkpoints.matching import check_same_run
from jspsa.checkpoints.run_checkpoint import PAUSE_FACTOR

_KIND = "checkpoint journal"
#: 3 added what the functions among the arguments compute.
_FORMAT_VERSION = 3


class Sheet:
    """Room for some measurements of each lane.

    Attributes:
        values: By lane and measurement: the loss, and then any constraints' values.
        known: Which have been made.
    """

    def __init__(self, lanes: int, count: int) -> None:
        self.values, self.known = np.zeros((lanes, count, 1)), np.zeros((lanes, count), bool)

    def put(self, places: Any, table: np.ndarray) -> None:
        """Store rows at ``places``. A lone NaN is a failure, however many constraints there are."""
        widths = self.values.shape[-1], table.shape[-1]
        if min(widths) > 1:
            check_constraint_count(widths[1] - 1, widths[0] - 1)
        elif widths[1] > 1:
            self.values = np.repeat(self.values, widths[1], axis=-1)
        self.values[places], self.known[places] = table, True


class Journal:
    """One file in a study's folder, if it has one, with a sheet for each unfinished lane."""

    def __init__(self, folder: Any, arguments: dict[str, Any], finished: np.ndarray) -> None:
        self._path = None if folder is None else Path(folder) / "unfinished.npz"
        self._arguments, self._next_save, self._has_warned = arguments, 0.0, False
        self._lanes: np.ndarray = np.zeros(0, int)
        #: All the measurements of the lanes under way; ``None`` without a folder.
        self.sheet: Sheet | None = None
        self._others: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        if self._path is not None and self._path.exists():
            with reading(self._path, _KIND):
                saved = read_archive(self._path, _KIND, _FORMAT_VERSION)
                check_same_run(self._path, saved["arguments"], arguments)
                for lanes, values, known in saved["sheets"]:
                    self._others |= zip(
                        lanes.tolist(), zip(values, known, strict=True), strict=True
                    )
        for lane in finished.tolist():
            self._others.pop(lane, None)

    def begin(self, lanes: np.ndarray, count: int) -> None:
        """Take up ``lanes``, which each make ``count`` measurements, with those already made."""
        if self._path is None:
            return
        self._lanes, self.sheet = lanes, Sheet(len(lanes), count)
        for row, lane in enumerate(lanes.tolist()):
            if lane in self._others:
                values, known = self._others.pop(lane)
                self.sheet.put((row, np.flatnonzero(known)), values[known])

    def save_if_due(self) -> None:
        if self.sheet is not None and time.monotonic() >= self._next_save:
            self.save()

    def save(self) -> None:
        if self._path is None or self.sheet is None:
            return
        started, sheet = time.monotonic(), self.sheet
        used = np.flatnonzero(sheet.known.any(axis=0)).max(initial=-1) + 1
        sheets = [(self._lanes, sheet.values[:, :used], sheet.known[:, :used])]
        sheets += [(np.array([lane]), v[None], k[None]) for lane, (v, k) in self._others.items()]
        try:
            content = {"arguments": self._arguments, "sheets": sheets}
            write_archive(self._path, _KIND, _FORMAT_VERSION, content)
        except OSError as error:
            if not self._has_warned:
                self._has_warned = True
                notify(f"jspsa could not save {self._path} ({error}). The study goes on in memory.")
        self._next_save = started + PAUSE_FACTOR * (time.monotonic() - started)

    def close(self) -> None:
        """Remove the file, once every lane in it has finished."""
        if self._path is not None and not self._others:
            self._path.unlink(missing_ok=True)
