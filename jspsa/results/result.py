"""What the drivers return."""

import dataclasses
import os
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jspsa._core.archive import reading
from jspsa._core.checks import is_traced
from jspsa._core.structs import PyTree, static, struct
from jspsa.results.overview import study_overview
from jspsa.results.saved_study import read_study, write_study
from jspsa.results.status import Status


@struct
class History:
    """The answer at the points that ``history=`` chose.

    Attributes:
        nfev: The method's measurements up to each point. Replications share it.
        nit: The iterations up to each point. Replications share it.
        x: Like the result's ``x``, with an axis for the points (after that for replications).
        settings: The result's ``settings`` at each point; NaN before one is known.
    """

    nfev: np.ndarray
    nit: np.ndarray
    x: PyTree
    settings: dict[str, Any]


@struct
class _Fields:
    x: PyTree
    fun: Any
    fun_se: Any
    nfev: Any
    nit: Any
    status: Any
    skipped: Any
    settings: dict[str, Any]
    history: History | None
    compiled: bool = static()
    constraints: Any = dataclasses.field(default=None, kw_only=True)
    constraints_se: Any = dataclasses.field(default=None, kw_only=True)
    host_reason: str | None = static(default=None, kw_only=True, compare=False)

    @property
    def success(self) -> Any:
        """Whether a stop rule ended the run, rather than a failure."""
        return self.status <= int(Status.SKIPPED)

    @property
    def hessian(self) -> Any:
        """The Hessian estimate over the flat parameters, for methods that keep one."""
        return self.settings.get("hessian")

    @property
    def residuals(self) -> Any:
        """From ``gauss_newton``: their means at the answer, as one flat vector."""
        return self.settings.get("residuals")

    @property
    def jacobian(self) -> Any:
        """From ``gauss_newton``: a row for each residual, over the flat parameters."""
        return self.settings.get("jacobian")

    @property
    def x_se(self) -> Any:
        """From ``gauss_newton``: the flat parameters' standard errors; NaN where undetermined."""
        return self.settings.get("x_se")

    def __repr__(self) -> str:
        shown = ("message", "success", "x", "fun", "fun_se", "nfev", "nit", "skipped")
        with np.printoptions(threshold=20, precision=6):
            rows = [f"{name:>10}: {getattr(self, name)}" for name in shown]
            if self.constraints is not None:
                rows.append(f"constraints: {self.constraints} +- {self.constraints_se}")
        reason = f", since {self.host_reason}" if self.host_reason else ""
        rows.append(f"{'compiled':>10}: {self.compiled}{reason}")
        return "\n".join(
            [type(self).__name__, *(row.replace("\n", "\n" + " " * 12) for row in rows)]
        )

    @property
    def message(self) -> str:
        """Why the run ended; for several, how many ended for each reason."""
        if is_traced(self.status):
            return "The status cannot be read inside a JAX transformation."
        if np.ndim(self.status) == 0:
            return Status(int(self.status)).message
        codes, counts = np.unique(self.status, return_counts=True)
        return " ".join(
            f"{count} of {np.size(self.status)}: {Status(code).message}"
            for code, count in zip(codes, counts, strict=True)
        )


@struct
class Result(_Fields):
    """The outcome of one run. It is a pytree.

    Attributes:
        x: The answer, with the structure and dtypes of ``x0``.
        fun: The mean of fresh measurements at ``x``; NaN if none was made.
        fun_se: The standard error of ``fun``.
        nfev: The measurements made, for whatever purpose.
        nit: The iterations made, calibration aside.
        status: Why the run ended, as a :class:`Status`.
        skipped: The steps that met NaN or infinity.
        settings: The gains used and what the method learned, over the flat parameters.
        history: A :class:`History`, if one was asked for.
        compiled: Whether the objective was compiled, rather than called from the host loop.
        constraints: With ``noisy_constraints``, each one's mean over the measurements of ``fun``.
        constraints_se: Their standard errors.
        host_reason: Why it was not compiled; else ``None``.
        course: What :func:`jspsa.analysis.plot_run` draws. Its form is not public.
    """

    course: Any = static(default=(), kw_only=True, compare=False)

    __repr__ = _Fields.__repr__


class Info(dict[str, Any]):
    """A dict that JAX can hold as static data."""

    def __hash__(self) -> int:  # type: ignore[override]
        return 0


@struct
class Study(_Fields):
    """The outcomes of replications: the fields of :class:`Result`, with a first axis for them.

    ``study[i]`` is replication ``i`` as a :class:`Result`. A printed study is a short summary.

    Attributes:
        x0: The start of each replication.
        info: The arguments that decide the result, and the versions of the libraries.
        problem: The objective if it is a :class:`jspsa.problems.Problem`, whose true score the
            summary then shows. A saved or pickled study does not keep it.
    """

    x0: PyTree
    info: dict[str, Any] = static()
    problem: Any = static(default=None, kw_only=True, compare=False)

    def __getstate__(self) -> dict[str, Any]:
        """The fields that hold no code."""
        return {name: value for name, value in vars(self).items() if name != "problem"}

    def __repr__(self) -> str:
        return study_overview(self).to_text() if self._holds_results else object.__repr__(self)

    def _repr_html_(self) -> str | None:
        return study_overview(self).to_html() if self._holds_results else None

    @property
    def _holds_results(self) -> bool:
        """False for tracers, and for the other leaves that ``jax.tree.map`` can put here."""
        fields = (self.fun, self.fun_se, self.nfev, self.status)
        if is_traced(fields) or not all(isinstance(f, np.ndarray | jax.Array) for f in fields):
            return False
        return self.status.dtype.kind == "i" and bool(np.isin(self.status, list(Status)).all())

    def __len__(self) -> int:
        return len(self.status)

    def __iter__(self) -> Iterator[Result]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, index: int) -> Result:
        if not -len(self) <= index < len(self):
            raise IndexError(f"There is no replication {index} among {len(self)}.")
        chosen = self.select(index)
        fields = {field.name: getattr(chosen, field.name) for field in dataclasses.fields(_Fields)}
        return with_python_scalars(Result(**fields))

    def select(self, indices: Any) -> "Study":
        """The replications that a slice, an array of indices or a mask picks."""

        def pick(tree: PyTree) -> PyTree:
            return jax.tree.map(lambda leaf: leaf[indices], tree)

        history = self.history
        if history is not None:
            history = History(history.nfev, history.nit, pick(history.x), pick(history.settings))
        return dataclasses.replace(pick(dataclasses.replace(self, history=None)), history=history)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the study to one file, atomically. :func:`jspsa.load_study` reads it."""
        write_study(path, self.__getstate__())


def load_study(path: str | os.PathLike[str], *, like: PyTree = None) -> Study:
    """Read what :meth:`Study.save` wrote. Arrays come back as NumPy's, and no code is run.

    Args:
        path: The file.
        like: Parameters whose structure ``x`` should take. Dicts, lists and tuples need none;
            without it, other containers (named tuples, modules) come back as dicts.
    """
    with reading(path, "study"):
        fields = read_study(path, like)
        if fields["history"] is not None:
            fields["history"] = History(**fields["history"])
        fields["info"] = Info(fields["info"])
        return Study(**fields)


def with_python_scalars(result: Result) -> Result:
    if is_traced(result):
        return result
    return dataclasses.replace(
        result,
        fun=float(result.fun),
        fun_se=float(result.fun_se),
        nfev=int(result.nfev),
        nit=int(result.nit),
        status=Status(int(result.status)),
        skipped=int(result.skipped),
    )
