"""What ``sweep`` returns."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jspsa.results.overview import sweep_overview
from jspsa.results.result import Study


@dataclasses.dataclass(frozen=True, repr=False)
class Sweep:
    """A :class:`Study` for each cell of a grid: ``sweep[i, j]``, in the order of ``grid``'s names.

    Attributes:
        grid: The values of each swept option.
        studies: The cells, the last option varying fastest.
    """

    grid: dict[str, tuple[Any, ...]]
    studies: tuple[Study, ...]

    def __repr__(self) -> str:
        return sweep_overview(self.grid, self.studies).to_text()

    def _repr_html_(self) -> str:
        return sweep_overview(self.grid, self.studies).to_html()

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.grid.values()))

    def __getitem__(self, index: int | tuple[int, ...]) -> Study:
        cell = np.arange(len(self.studies)).reshape(self.shape)[index]
        if np.ndim(cell):
            raise IndexError(f"Give one index for each of {', '.join(self.grid)}.")
        return self.studies[cell]

    def map(self, summarize: Callable[[Study], Any]) -> np.ndarray:
        """``summarize`` of each cell's study, as an array with the grid's axes first."""
        values = np.array([summarize(study) for study in self.studies])
        return values.reshape(self.shape + values.shape[1:])
