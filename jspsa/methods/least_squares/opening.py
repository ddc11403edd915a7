"""The first measurements of a fit: the residuals at the start, their noise, and the units."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jspsa._core.space import Space
from jspsa._core.structs import static, struct
from jspsa.methods.base import Phase, Settings
from jspsa.perturbations import rademacher

#: The limits on the entries of the Jacobian, and on the parameters.
MOST_ENTRIES, MOST_PARAMETERS = 2**25, 2**15
# A start below this is either in small units, or stands for zero.
_TINY = 1e-6
# A smooth loss is all but straight over this share of the units.
_NEARBY = 1e-3
# Parameters may be of different kinds, so no unit is evened out by more than this factor.
_MOST_EVENED = 4


class OpeningState(NamedTuple):
    x: jax.Array
    residuals: jax.Array
    #: The sum of the residuals' variances.
    noise: jax.Array
    has_small_units: jax.Array
    is_rough: jax.Array


@struct
class Opening(Phase):
    """Measures the start twice, a pair of points near it, and one with tiny parameters changed."""

    steps: int
    space: Space
    count: int = static()
    #: The rows of the pattern, if there is one.
    wanted: int | None = static()

    iterates: ClassVar[bool] = False
    handles_nonfinite: ClassVar[bool] = True
    takes_partial_rows: ClassVar[bool] = True
    independent: ClassVar[bool] = True

    @property
    def num_points(self) -> int:
        return 5

    def init(self, x: jax.Array, settings: Settings) -> OpeningState:
        count = settings["residuals"].size if "residuals" in settings else self.count
        check_size(count, x.size)
        if self.wanted not in (None, count) and (count > 1 or "residuals" in settings):
            raise ValueError(
                f"`pattern` has {self.wanted} rows, but the objective returns {count} residuals. "
                "It needs a row for each, in the order of jax.tree.leaves."
            )
        zero = jnp.zeros((), x.dtype)
        return OpeningState(x, jnp.full(count, jnp.nan, x.dtype), zero, zero > 0, zero > 0)

    def ask(self, key: jax.Array, k: jax.Array, state: OpeningState) -> jax.Array:
        x = state.x
        center, reach = self.space.fit_probes(x, _NEARBY * jnp.where(x == 0, 1, jnp.abs(x)))
        move = reach * rademacher().sample(key, x.shape, x.dtype)
        changed = jnp.where(jnp.abs(x) < _TINY, 1.1 * x, x)
        return jnp.stack([center, center, center + move, center - move, changed])

    def tell(
        self, key: jax.Array, k: jax.Array, state: OpeningState, values: jax.Array
    ) -> OpeningState:
        rows = jnp.where(jnp.isfinite(values[:, 1:]), values[:, 1:], jnp.nan)
        first, second, plus, minus, changed = rows
        # A median, so that one crash with huge values counts for nothing.
        middle = jnp.nanmedian(rows[:4], axis=0)
        odd, even, again = map(size_of, (plus - minus, plus + minus - 2 * middle, first - second))
        noise = jnp.where(again > 0, jnp.minimum(again, 10 * odd), again) / 2
        noise = jnp.where(jnp.isfinite(first - second).any(), noise, even / 3)
        responds = size_of(changed - middle) > 30 * noise + 4 * odd + 1e-8 * size_of(middle)
        is_rough = (noise == 0) & (even >= 0.01 * odd)
        return OpeningState(
            state.x,
            jnp.where(again == 0, jnp.fmin(first, second), middle),
            noise,
            responds,
            is_rough,
        )

    def report(self, state: OpeningState) -> Settings:
        return {
            "residuals": state.residuals,
            "noise": jnp.sqrt(state.noise),
            "scales": _scales(state, self.space),
            "is_rough": state.is_rough,
        }


def size_of(residuals: jax.Array) -> jax.Array:
    return jnp.nansum(residuals**2)


def _scales(state: OpeningState, space: Space) -> jax.Array:
    """The size of the start, or 1 for zero; but no more than the range."""
    is_zero = (state.x == 0) | ((jnp.abs(state.x) < _TINY) & ~state.has_small_units)
    scales = jnp.where(is_zero, 1, jnp.abs(state.x))
    if state.residuals.size < scales.size:
        # The fit is then the shortest move in these units. With their roots, parameters that act
        # alike change by equal shares, and the largest do not take it all.
        logs = jnp.log(scales)
        scales *= jnp.clip(jnp.exp((logs.mean() - logs) / 2), 1 / _MOST_EVENED, _MOST_EVENED)
    if space.lower is None or space.upper is None:
        return scales
    return jnp.where(
        space.upper > space.lower, jnp.minimum(scales, space.upper - space.lower), scales
    )


def check_size(residuals: int, parameters: int) -> None:
    if residuals * parameters > MOST_ENTRIES or parameters > MOST_PARAMETERS:
        raise ValueError(
            f"Method 'gauss_newton' keeps a dense Jacobian of at most {MOST_ENTRIES:,} entries and "
            f"{MOST_PARAMETERS:,} columns, but this one is {residuals:,} x {parameters:,}. Join "
            'some residuals, fit fewer parameters, or pass method="spsa".'
        )
