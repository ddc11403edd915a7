"""Products and factorizations, with NumPy alone: SciPy takes a tenth of a second to import.

As under XLA, a factorization that fails gives NaN.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jspsa._tracing.graph import Operation

# NumPy has no triangular solve, and its general one takes cubic time.
_BLOCK = 48
_UPPER = np.tri(_BLOCK, dtype=bool).T


def product(operation: Operation, dimension_numbers: Any, **_: Any) -> Callable[..., Any] | None:
    left, right = operation.inputs
    (output,) = operation.outputs
    (left_summed, right_summed), (left_batch, right_batch) = dimension_numbers
    if not (left.dtype == right.dtype == output.dtype and output.dtype.kind == "f"):
        return None
    ranks = len(left.shape), len(right.shape)
    is_plain = (*left_summed, *right_summed) == (ranks[0] - 1, 0) and max(ranks) <= 2
    if is_plain and not left_batch:
        return np.dot

    def as_stack(shape: tuple[int, ...], batch: Any, summed: Any) -> Any:
        free = [axis for axis in range(len(shape)) if axis not in (*batch, *summed)]
        sizes = [math.prod(shape[axis] for axis in axes) for axes in (batch, free, summed)]
        return lambda x: x.transpose(*batch, *free, *summed).reshape(sizes)

    rows = as_stack(left.shape, left_batch, left_summed)
    columns = as_stack(right.shape, right_batch, right_summed)
    return lambda x, y: (rows(x) @ columns(y).mT).reshape(output.shape)


def _or_nan(operation: Operation, factorize: Callable[..., Any]) -> Callable[..., Any] | None:
    if any(len(value.shape) != 2 or 0 in value.shape for value in operation.inputs):
        return None  # In a batch, one failure would spoil the others.

    def guarded(*matrices: Any) -> Any:
        try:
            return factorize(*matrices)
        except np.linalg.LinAlgError:
            failed = [np.full(value.shape, np.nan, value.dtype) for value in operation.outputs]
            return failed if operation.primitive.multiple_results else failed[0]

    return guarded


def cholesky(operation: Operation) -> Callable[..., Any] | None:
    return _or_nan(operation, np.linalg.cholesky)


def eigh(operation: Operation, lower: bool, sort_eigenvalues: bool) -> Callable[..., Any] | None:
    def factorize(matrix: Any) -> Any:
        if not np.isfinite(matrix).all():  # Some LAPACKs would print a complaint.
            raise np.linalg.LinAlgError
        return np.linalg.eigh(matrix, "L" if lower else "U")[::-1]

    return _or_nan(operation, factorize)


def qr(operation: Operation, pivoting: bool, full_matrices: bool) -> Callable[..., Any] | None:
    mode: Any = "complete" if full_matrices else "reduced"
    return None if pivoting else _or_nan(operation, functools.partial(np.linalg.qr, mode=mode))


def triangular_solve(
    operation: Operation,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    conjugate_a: bool,
    unit_diagonal: bool,
) -> Callable[..., Any] | None:
    def solve(matrix: Any, known: Any) -> Any:
        matrix = matrix.T if transpose_a else matrix
        if lower == transpose_a:
            return _solve_upper(matrix, known)
        return _solve_upper(matrix[::-1, ::-1], known[::-1])[::-1]

    return _or_nan(operation, solve) if left_side and not unit_diagonal else None


def _solve_upper(matrix: Any, known: Any) -> Any:
    """Back substitution by blocks. The general solve exchanges no rows of such a matrix."""
    solved = known.copy()
    for start in reversed(range(0, len(matrix), _BLOCK)):
        rows = slice(start, start + _BLOCK)
        block, size = matrix[rows, rows], len(solved[rows])
        solved[rows] = np.linalg.solve(np.where(_UPPER[:size, :size], block, 0), solved[rows])
        solved[:start] -= matrix[:start, rows].dot(solved[rows])
    return solved
