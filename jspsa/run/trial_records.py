"""A trial as the user sees it, and what is kept of the trials and iterations under way."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jspsa._core.structs import PyTree
from jspsa.run.exchange import Exchange
from jspsa.run.host_objective import Value


class Trial(NamedTuple):
    """One measurement to make: at ``x``, or of ``x`` against ``rival``."""

    id: int
    x: PyTree
    seed: int
    rival: PyTree = None


@dataclasses.dataclass(eq=False)
class Iteration:
    exchange: Exchange
    values: dict[int, Value]
    #: How often each point has been asked for.
    asked: list[int]

    @property
    def missing(self) -> list[int]:
        return [index for index in range(len(self.asked)) if index not in self.values]


@dataclasses.dataclass(eq=False)
class Open:
    """A trial whose result has not come. It has no iteration once that is no longer needed."""

    id: int
    row: np.ndarray
    words: np.ndarray
    since: float
    iteration: Iteration | None
    index: int
    overtaken: int = 0
