"""The moves in whole numbers that keep weighted equalities, which rounding seldom finds."""

import math
from fractions import Fraction
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jspsa.estimators.hessian import product

_LARGEST_DENOMINATOR = 10_000


class Lattice(NamedTuple):
    """Each row of ``moves`` is a short move, and that of ``counters`` reads off its count."""

    moves: jax.Array
    counters: jax.Array
    #: Which parameters the equalities tie together.
    is_tied: jax.Array

    def rounded(self, x: jax.Array, anchor: jax.Array) -> jax.Array:
        """``x``, with its tied parameters at a nearby point of the lattice through ``anchor``."""
        counts = jnp.round(product(self.counters, x - anchor))
        return jnp.where(self.is_tied, anchor + product(counts, self.moves), x)

    def spacing(self) -> np.ndarray:
        """How far a probe must move each parameter to reach another point."""
        longest = np.linalg.norm(self.moves, axis=1).max()
        return np.where(self.is_tied, longest, 1).astype(self.moves.dtype)


def lattice_of(equalities: np.ndarray, integer: np.ndarray, dtype: np.dtype) -> Lattice | None:
    """For the rows that hold only integers. ``None`` if they are unweighted, or allow no move."""
    rows = [_whole_weights(row) for row in equalities if row.any() and not row[~integer].any()]
    if all(abs(weight) <= 1 for row in rows for weight in row):
        return None
    is_tied = np.any([[weight != 0 for weight in row] for row in rows], axis=0)
    moves = np.eye(integer.size, dtype=int).astype(object)[is_tied]
    for row in rows:
        moves = _shortened(_keeping(np.array(row, object), moves))
    if not len(moves):
        return None
    moves = moves.astype(float)
    return Lattice(moves.astype(dtype), np.linalg.pinv(moves).T.astype(dtype), is_tied)  # type: ignore[arg-type]


def _whole_weights(row: np.ndarray) -> list[int]:
    least = np.abs(row[row != 0]).min()
    ratios = [Fraction(weight / least).limit_denominator(_LARGEST_DENOMINATOR) for weight in row]
    factor = math.lcm(*(ratio.denominator for ratio in ratios))
    return [int(ratio * factor) for ratio in ratios]


def _keeping(weights: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """A basis of the combinations of ``moves`` that leave a weighted sum alone, as Euclid would."""
    while np.count_nonzero(changes := moves @ weights) > 1:
        pivot = min(np.flatnonzero(changes), key=lambda place: abs(changes[place]))
        multiples = changes // changes[pivot]
        multiples[pivot] = 0
        moves = moves - np.outer(multiples, moves[pivot])
    return moves[changes == 0]


def _shortened(moves: np.ndarray) -> np.ndarray:
    """Takes multiples of each move out of the others, until none gets shorter."""
    has_changed = True
    while has_changed:
        has_changed = False
        for place, move in enumerate(moves):
            multiples = np.array(
                [round(Fraction(dot, move @ move)) for dot in moves @ move], object
            )
            multiples[place] = 0
            if multiples.any():
                moves -= np.outer(multiples, move)
                has_changed = True
    return moves
