"""A study's loop on a CPU, with its replications on the last axis.

It can also hold its probes at a given point. So it makes the measurements of the final estimate
too, at its own speed, and the objective is not compiled again for those.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jspsa._core.compiling import CompilerOptions
from jspsa._core.structs import PyTree, struct
from jspsa._eager.program import call_once
from jspsa._tracing.programs import Program, TracedObjective
from jspsa.estimators.gradient import AT_ONCE
from jspsa.lanes.rewrite import map_last_axis, side_by_side
from jspsa.run.parts import InParts
from jspsa.run.stepping import Carry, Objective, PerLane, Stepper, lanewise, split_lanes

#: The loop keeps at least so many of its latest measurements.
KEPT = 32


class Hold(NamedTuple):
    """While it ``is_on``, every measurement is made at ``x``, with noise of its own."""

    is_on: Any
    x: Any


@struct
class _HeldStepper(Stepper):
    hold: Hold

    def noise_key(self, k: jax.Array, index: jax.Array) -> jax.Array:
        if not self.crn:
            return super().noise_key(k, index)
        # A step's measurements are then all one, so the next step takes the next key.
        number = k * jnp.where(self.hold.is_on, 1, self.phase.num_points)
        return dataclasses.replace(self, crn=False).noise_key(jnp.int32(0), number)

    def measure(self, objective: Objective, k: jax.Array, carry: Carry) -> jax.Array:
        """Each point gets a lane of its own, unless the points share their draws."""
        if self.crn or self.phase.num_points * self.size > AT_ONCE:
            return super().measure(objective, k, carry)
        return side_by_side(objective, self.points(k, carry), self.noise_keys(k))

    def points(self, k: jax.Array, carry: Carry) -> jax.Array:
        return jnp.where(*self.hold, super().points(k, carry))

    def point(self, k: jax.Array, carry: Carry, index: jax.Array) -> jax.Array:
        return jnp.where(*self.hold, super().point(k, carry, index))


def lane_step(
    program: Program, arrays: list[jax.Array], stepper: Stepper, k: Any, carry: Carry, hold: Hold
) -> tuple[Carry, jax.Array]:
    """One replication's next carry, and those of its measurements whose noise differs."""
    held = _HeldStepper(**vars(stepper), hold=hold)
    values = held.measure(TracedObjective(program, arrays), k, carry)
    return stepper.absorb(k, carry, values), values[: _distinct(stepper)]


@dataclasses.dataclass(frozen=True)
class LaneLoop:
    """Is called and traced as the other jitted loops are."""

    jitted: InParts
    optimised: bool

    @staticmethod
    def of(
        step: Callable[..., Any], optimised: bool, options: CompilerOptions | None
    ) -> "LaneLoop":
        """``step`` is a :func:`lane_step`."""
        return LaneLoop(InParts.of(functools.partial(_loop, step, optimised), options), optimised)

    def __call__(self, arrays: Any, stepper: Stepper, carry: PerLane, k: int, stop: int) -> PerLane:
        return self.jitted(arrays, stepper, carry, k, stop, no_hold(stepper, carry))[0]

    def trace(self, arrays: Any, stepper: Stepper, carry: PerLane, k: int, stop: int) -> Any:
        return self.jitted.trace(arrays, stepper, carry, k, stop, no_hold(stepper, carry))


@dataclasses.dataclass(frozen=True)
class BorrowedLoop:
    """Stands in for the loop of a final estimate, with that of an earlier phase and its request."""

    loop: LaneLoop
    stepper: Stepper
    carry: PerLane

    def __call__(self, arrays: Any, sampler: Stepper, carry: PerLane, k: int, _: int) -> PerLane:
        count, x = sampler.phase.num_points, np.asarray(carry.value.state.x)
        stepper = dataclasses.replace(
            self.stepper, noise=sampler.noise, first_measurement=sampler.first_measurement
        )
        steps = -(-count // _distinct(stepper))
        _, kept = self.loop.jitted(arrays, stepper, self.carry, 0, steps, Hold(True, PerLane(x)))
        return call_once(_absorb, sampler, np.int32(k), carry, PerLane(np.asarray(kept)[:, :count]))

    def trace(self, arrays: Any, *request: Any) -> Any:
        return self.loop.trace(arrays, self.stepper, self.carry, 0, 0)


_absorb = lanewise(Stepper.absorb)


def _distinct(stepper: Stepper) -> int:
    return 1 if stepper.crn else stepper.phase.num_points


def no_hold(stepper: Stepper, carry: PerLane) -> Hold:
    like = carry.value.tally.trend.last
    return Hold(False, PerLane(np.zeros((len(like), stepper.size), like.dtype)))


def _loop(
    step: Callable[..., Any],
    optimised: bool,
    arrays: list[jax.Array],
    stepper: Stepper,
    carry: PerLane,
    k: Any,
    stop: Any,
    hold: Hold,
) -> tuple[PerLane, jax.Array]:
    """The last carry, and for each lane its latest measurements."""
    k, stop = jnp.int32(k), jnp.int32(stop)
    parts, fill = split_lanes((stepper, carry, hold))

    def one_lane(_: tuple[()], lane: PyTree) -> tuple[Carry, jax.Array]:
        stepper, carry, hold = fill(lane)
        hold = hold._replace(x=stepper.space.confine(hold.x))
        rows = -(-KEPT // _distinct(stepper))

        def advance(k: jax.Array, both: tuple[Carry, jax.Array]) -> tuple[Carry, jax.Array]:
            carry, values = step(arrays, stepper, k, both[0], hold)
            row = jax.lax.rem(k, jnp.int32(rows))
            return carry, jax.lax.dynamic_update_index_in_dim(
                both[1], values, row, 0, allow_negative_indices=False
            )

        _, like = jax.eval_shape(step, arrays, stepper, k, carry, hold)
        kept = jnp.zeros((rows, *like.shape), like.dtype)
        carry, kept = jax.lax.fori_loop(k, stop, advance, (carry, kept))
        return carry, jax.lax.collapse(kept, 0, 2)

    last = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), parts)
    last = map_last_axis(one_lane, (), last, optimised=optimised)
    carry, kept = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), last)
    return PerLane(carry), kept
