"""Appends each measurement to a CSV file."""

import csv
import datetime
import os
from typing import Any

import numpy as np

from jspsa._core.archive import check_writable
from jspsa._core.layout import Layout, parameter_names
from jspsa._core.notices import notify
from jspsa.results.escaping import for_spreadsheet, one_line
from jspsa.run.host_objective import Value

_FORMAT_VERSION = 1


class Failure(float):
    """NaN, with the reason for it."""

    reason: str

    def __new__(cls, reason: str) -> "Failure":
        failure = super().__new__(cls, "nan")
        failure.reason = reason
        return failure

    def __reduce__(self) -> tuple[Any, ...]:
        return Failure, (self.reason,)


class Log:
    """The file is opened for each row, so that a killed run loses none."""

    def __init__(self, path: str | os.PathLike[str], layout: Layout, paired: bool) -> None:
        self._path, self._has_warned = check_writable(path), False
        names = parameter_names(layout.for_objective(np.zeros(layout.size)))
        rivals = [f"rival.{name}" for name in names] * paired
        heads = ["id", *names, *rivals, "seed", "value", "asked", "told", "seconds", "failure"]
        header = [*map(for_spreadsheet, map(one_line, heads)), "format_version"]
        with open(self._path, "a+", encoding="utf-8", errors="replace", newline="") as file:
            file.seek(0)
            found = next(csv.reader([file.readline().lstrip("\ufeff")]), None)
            if found and found != header:
                raise ValueError(
                    f"The log {self._path} has other columns than this run's. It was left as it "
                    "is. Pass another path."
                )
            if not found:
                csv.writer(file).writerow(header)

    def add(
        self,
        id: int,
        row: np.ndarray,
        seed: int,
        value: Value,
        times: tuple[float, float],
        reason: str,
    ) -> None:
        loss = value[0] if isinstance(value, list) else value
        reason = reason or ("" if np.isfinite(loss) else "not a finite number")
        moments = (datetime.datetime.fromtimestamp(time, datetime.UTC) for time in times)
        cells = [
            id,
            *row.tolist(),
            seed,
            loss,
            *(m.isoformat("T", "milliseconds") for m in moments),
        ]
        cells += [f"{times[1] - times[0]:.3f}", for_spreadsheet(one_line(reason)), _FORMAT_VERSION]
        try:
            with open(self._path, "a", encoding="utf-8", errors="replace", newline="") as file:
                csv.writer(file).writerow(cells)
        except OSError as error:  # The run is worth more than its log.
            if not self._has_warned:
                self._has_warned = True
                notify(f"jspsa could not write to the log {self._path} ({error}). The run goes on.")
