"""The arguments that the drivers share."""

import dataclasses
import numbers
import os
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np

from jspsa._core.checks import check_count
from jspsa._core.keys import KeyLike
from jspsa._core.structs import PyTree
from jspsa.methods.base import Method


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """The user's arguments, as given. See :func:`jspsa.minimize`."""

    method: Method | str = "auto"
    budget: int | None = None
    steps: int | None = None
    key: KeyLike = 0
    args: tuple[Any, ...] = ()
    maximize: bool = False
    scales: PyTree = None
    period: PyTree = None
    log_scale: PyTree = False
    bounds: Any = None
    projection: Callable[[PyTree], PyTree] | None = None
    integer: PyTree = None
    constraints: Any = None
    noisy_constraints: bool | int = False
    residuals: bool | int = False
    paired: bool = False
    probe_outside: bool = False
    crn: bool = False
    jit: bool | None = None
    batched: bool | str = False
    batch_size: int | None = None
    executor: Executor | None = None
    workers: int | None = None
    log: str | os.PathLike[str] | None = None
    measurement_timeout: float | None = None
    history: int | Sequence[int] | None = None
    final_measurements: int | None = None
    tol: float | None = None
    target: float | None = None
    checkpoint: str | os.PathLike[str] | None = None
    devices: Sequence[Any] | None = None
    memory_limit: float | None = None

    @property
    def sign(self) -> int:
        """Turns a value of the objective into the loss that methods see, and back."""
        return -1 if self.maximize else 1

    @property
    def constraint_count(self) -> int | None:
        """The number of noisy constraints; ``None`` if only a measurement can tell."""
        given = self.noisy_constraints
        if isinstance(given, bool | np.bool_):
            return None if given else 0
        if np.ndim(given) or not isinstance(given, numbers.Real):
            raise TypeError(
                f"`noisy_constraints` must be True, or how many there are, but got {given!r}. The "
                "objective itself measures them, and returns (loss, values)."
            )
        return check_count("noisy_constraints", given, minimum=0)

    @property
    def keeps_residuals(self) -> bool:
        """Whether the method gets them, and not only their sum of squares."""
        return bool(self.residuals) and getattr(self.method, "name", self.method) == "gauss_newton"

    @property
    def row_count(self) -> int | None:
        """How many numbers follow the loss in a measurement; ``None`` if only one can tell."""
        if not self.keeps_residuals:
            return self.constraint_count
        return None if isinstance(self.residuals, bool | np.bool_) else self.residuals

    @property
    def row_name(self) -> str:
        """The argument that asks for those numbers."""
        return "residuals" if self.keeps_residuals else "noisy_constraints"

    @property
    def row_setting(self) -> str:
        """The setting of the method that has an entry for each of those numbers."""
        return "residuals" if self.keeps_residuals else "multipliers"

    @classmethod
    def among(cls, arguments: dict[str, Any]) -> "Options":
        """The options among a driver's ``locals()``, which saves listing them in each driver."""
        names = {field.name for field in dataclasses.fields(cls)}
        return cls(**{name: value for name, value in arguments.items() if name in names})
