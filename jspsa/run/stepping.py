"""What every driver does around a phase: keys, skipped steps, and the hand-over between phases.

These functions are pure and describe one replication. Wrapping arguments in ``PerLane`` runs a
batch of replications, a lane each, through the same code.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jspsa._core.checks import is_traced
from jspsa._core.keys import nth_key, wrap_words
from jspsa._core.space import Space
from jspsa._core.structs import PyTree, choose, static, strongly_typed, struct
from jspsa._core.threefry import Words, encrypt
from jspsa._eager import Eager
from jspsa.estimators.gradient import AT_ONCE
from jspsa.methods.base import Phase, Settings
from jspsa.run.trend import Trend

#: One measurement, from a flat point and a key.
Objective: TypeAlias = Callable[[jax.Array, jax.Array], jax.Array]

#: A replication fails after this many skipped steps in a row.
PATIENCE = 25


@struct
class PerLane:
    """Marks a pytree whose leaves have a first axis with an entry for each replication."""

    value: PyTree


def split_lanes(tree: PyTree) -> tuple[PyTree, list[PyTree]]:
    """``tree`` with its ``PerLane`` nodes emptied, and what they held."""
    nodes, structure = jax.tree.flatten(tree, is_leaf=_is_per_lane)
    shared = jax.tree.unflatten(structure, [PerLane(None) if _is_per_lane(n) else n for n in nodes])
    return shared, [node.value for node in nodes if _is_per_lane(node)]


def join_lanes(shared: PyTree, parts: list[PyTree]) -> PyTree:
    """``shared`` from :func:`split_lanes`, with ``parts`` in place of its ``PerLane`` nodes."""
    nodes, structure = jax.tree.flatten(shared, is_leaf=_is_per_lane)
    supply = iter(parts)
    return jax.tree.unflatten(structure, [next(supply) if _is_per_lane(n) else n for n in nodes])


def _is_per_lane(node: PyTree) -> bool:
    return isinstance(node, PerLane)


def without_lanes(value: PyTree) -> PyTree:
    return value.value if isinstance(value, PerLane) else value


def lanewise(function: Callable[..., PyTree]) -> Eager:
    """For a function that is seldom called. It is mapped over any ``PerLane`` arguments."""

    def mapped(*args: PyTree) -> PyTree:
        shared, parts = split_lanes(args)
        if not parts:
            return function(*args)
        return PerLane(jax.vmap(lambda lane: function(*join_lanes(shared, lane)))(parts))

    mapped.__name__ = function.__name__
    return Eager(mapped)


class Streams(NamedTuple):
    """The key words of one replication's independent random streams."""

    directions: jax.Array
    noise: jax.Array
    #: For measurements that report on the answer and never steer the method.
    estimates: jax.Array
    start: jax.Array
    #: Left for analysis, so that scores share no draw with the run.
    scoring: jax.Array


class Tally(NamedTuple):
    """A driver's own record of a run.

    Attributes:
        trend: The course of the measurements; ``None`` where no one will judge it.
        taken: The steps so far.
        skipped: Those that met NaN or infinity.
        streak: The latest steps in a row that made no progress for that reason.
    """

    trend: Trend | None
    taken: jax.Array
    skipped: jax.Array
    streak: jax.Array

    @classmethod
    def blank(cls, trend: Trend | None = None) -> "Tally":
        return cls(trend, *[jnp.int32(0)] * 3)

    @property
    def running(self) -> jax.Array:
        return self.streak < PATIENCE


class Carry(NamedTuple):
    """What one step hands to the next, as in ``jax.lax.scan``."""

    state: PyTree
    tally: Tally


class Answer(NamedTuple):
    """What a phase has found, and the next one starts from."""

    x: jax.Array
    settings: Settings
    tally: Tally

    def without_trend(self) -> "Answer":
        return self._replace(tally=self.tally._replace(trend=None))


@struct
class Stepper:
    """A phase, with all that a driver needs to step through it.

    Iteration ``t`` of a run and its measurement ``m`` each get a key of their own by counting, so
    a run can stop and resume anywhere, and two methods meet the same noise at the same count.
    """

    phase: Phase
    space: Space
    directions: jax.Array
    noise: jax.Array
    first_iteration: int | jax.Array
    first_measurement: int | jax.Array
    size: int = static()
    crn: bool = static()

    def method_key(self, k: jax.Array) -> jax.Array:
        return nth_key(self.directions, self.first_iteration + k)

    def noise_key(self, k: jax.Array, index: jax.Array) -> jax.Array:
        number = self.first_measurement + k * self.phase.num_points + (0 if self.crn else index)
        return nth_key(self.noise, number)

    def noise_keys(self, k: jax.Array) -> jax.Array:
        """One for each measurement of iteration ``k``."""
        indices = jnp.arange(self.phase.num_points, dtype=jnp.int32)
        return jax.vmap(self.noise_key, (None, 0))(k, indices)

    def points(self, k: jax.Array, carry: Carry) -> jax.Array:
        return jax.vmap(self._confined)(self.phase.ask(self.method_key(k), k, carry.state))

    def point(self, k: jax.Array, carry: Carry, index: jax.Array) -> jax.Array:
        return self._confined(self.phase.ask_one(self.method_key(k), k, carry.state, index))

    def _confined(self, row: jax.Array) -> jax.Array:
        if getattr(self.phase, "is_paired", False):
            return jax.vmap(self.space.confine)(row.reshape(2, -1)).ravel()
        return self.space.confine(row)

    def measure(
        self, objective: Objective, k: jax.Array, carry: Carry, vmap: Callable[..., Any] = jax.vmap
    ) -> jax.Array:
        """The measurements of iteration ``k``, by a JAX function."""
        count = self.phase.num_points
        if count * self.size <= AT_ONCE:
            return vmap(objective)(self.points(k, carry), self.noise_keys(k))
        return jax.lax.map(
            lambda index: objective(self.point(k, carry, index), self.noise_key(k, index)),
            jnp.arange(count, dtype=jnp.int32),
        )

    def absorb(self, k: jax.Array, carry: Carry, values: jax.Array, is_due: Any = None) -> Carry:
        """Take the step, unless a measurement or the new iterate is not finite.

        If ``is_due`` is given and false, the step only fills up a block, and changes nothing.
        """
        proposed = self.phase.tell(self.method_key(k), k, carry.state, values)
        return self._judged(carry, proposed, values, is_due)

    def absorb_late(self, k: jax.Array, asked: Carry, carry: Carry, values: jax.Array) -> Carry:
        """Likewise, for an iteration that was asked for some steps ago."""
        proposed = self.phase.tell_late(self.method_key(k), k, asked.state, carry.state, values)
        return self._judged(carry, proposed, values, None)

    def _judged(self, carry: Carry, proposed: PyTree, values: jax.Array, is_due: Any) -> Carry:
        state, tally = carry
        running = tally.running if is_due is None else tally.running & is_due
        finite, losses = jnp.isfinite(values), values
        if values.ndim > 1:  # Noisy constraints or residuals follow each loss.
            finite = finite[:, 0] if self.phase.takes_partial_rows else finite.all(axis=1)
            losses = values[:, 0]
        sound = jnp.isfinite(self.phase.answer(proposed)).all()
        clean = sound & finite.all()
        copes = self.phase.handles_nonfinite
        accept = running & (sound if copes else clean)
        state = choose(accept, proposed, state)
        progressed = accept & finite.any() if copes else accept
        counts = finite.all()
        if copes:  # Of many measurements some may fail in every step, and the rest show the trend.
            counts = finite.sum() >= min(2, finite.size)
            losses = jnp.where(finite, losses, jnp.where(finite, losses, -jnp.inf).max())
        return Carry(
            state,
            Tally(
                trend=tally.trend and tally.trend.after(losses, running & counts),
                taken=tally.taken + running,
                skipped=tally.skipped + (running & ~clean),
                streak=jnp.where(progressed, 0, tally.streak + running),
            ),
        )


def streams_of(key_words: Any, replication: Any) -> Any:
    """A replication's ``Streams``. NumPy finds them in far less time than compiling would take."""
    if is_traced((key_words, replication)) or not jax.threefry_partitionable.value:
        return _streams_in_jax(key_words, replication)
    numbers = np.asarray(without_lanes(replication)).astype(np.uint32)[..., None]
    key = encrypt(Words(*np.asarray(key_words)[:, None]), numbers)
    words = np.stack(encrypt(key, np.arange(len(Streams._fields), dtype=np.uint32)), axis=-1)
    streams = Streams(*np.moveaxis(words, -2, 0))
    return PerLane(streams) if isinstance(replication, PerLane) else jax.device_put(streams)


@lanewise
def _streams_in_jax(key_words: jax.Array, replication: jax.Array) -> Streams:
    key = jax.random.fold_in(wrap_words(key_words), replication)
    return Streams(*jax.random.key_data(jax.random.split(key, len(Streams._fields))))


@lanewise
def first_answer(space: Space, x: jax.Array) -> Answer:
    return Answer(space.project(x), {}, Tally.blank(Trend.blank(x.dtype)))


@lanewise
def begin(phase: Phase, answer: Answer) -> Carry:
    # A weak type would turn strong in the loop, and compile it a second time.
    state = jax.tree.map(strongly_typed, phase.init(answer.x, answer.settings))
    return Carry(state, answer.tally)


@lanewise
def conclude(phase: Phase, space: Space, carry: Carry, earlier: Answer) -> Answer:
    x = space.snap(phase.answer(carry.state)).astype(earlier.x.dtype)
    report = jax.tree.map(strongly_typed, phase.report(carry.state))
    return Answer(
        jnp.where(jnp.isfinite(x).all(), x, earlier.x), earlier.settings | report, carry.tally
    )
