"""The method's side of the host loop: it gives an iteration's points, and takes their values."""

import abc
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jspsa._core.keys import seeds_of
from jspsa._core.settings import applied, on_cpu, own_settings
from jspsa._core.structs import PyTree, choose
from jspsa._eager import Eager
from jspsa.lanes import jit_vmap
from jspsa.run.cursor import Request, Run
from jspsa.run.effort import (
    blas_threads,
    is_host_step_worth_optimising,
    is_short,
)
from jspsa.run.host_objective import Value
from jspsa.run.stepping import (
    PATIENCE,
    Carry,
    PerLane,
    Stepper,
    join_lanes,
    lanewise,
    split_lanes,
    without_lanes,
)

#: Beyond this many numbers an iteration's points are built one by one, to keep memory O(p).
MOST_NUMBERS_AT_ONCE = 2**22


def open_exchange(run: Run, request: Request, randomness: str | None = "key") -> "Exchange":
    """``randomness`` says what ``draws`` is to hold: keys' words, seeds, or nothing."""
    with run.setup.scope():
        in_numpy = run.setup.options.workers is not None or is_short(
            run.setup, request.stepper.phase
        )
    return (_InNumpy if in_numpy else _Jitted)(run, request, randomness)


def first_points(run: Run, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The first points of a run and the words of their keys, with no step compiled for them."""
    with run.setup.scope(), blas_threads(run.setup):
        points, words = _ask_one_by_one(run.stepper(0), run.position.carry, np.arange(count))
    wanted = min(count, run.phases[0].num_points)
    return np.asarray(points)[:wanted], np.asarray(words)[:wanted]


@Eager
def _ask_one_by_one(stepper: Stepper, carry: Carry, indices: jax.Array) -> PyTree:
    def ask(index: jax.Array) -> tuple[jax.Array, jax.Array]:
        k = jnp.int32(0)
        return stepper.point(k, carry, index), jax.random.key_data(stepper.noise_key(k, index))

    return jax.lax.map(ask, indices.astype(jnp.int32))


class Exchange(abc.ABC):
    """Ask and tell over one request. Points, keys and values are listed lane after lane.

    Attributes:
        count: How many there are in an iteration.
        value_shape: That of one measurement.
        done: The iterations told so far.
        pending: The measurements already made for the next one, by index.
    """

    def __init__(self, run: Run, request: Request, randomness: str | None) -> None:
        self._setup, self.request, self.randomness = run.setup, request, randomness
        self._lanes = np.shape(without_lanes(request.carry).tally.taken)
        self.count = math.prod(self._lanes) * request.stepper.phase.num_points
        self.value_shape = run.setup.value_shape(without_lanes(run.position.entry).settings)
        self.done, self.pending = 0, dict[int, Value](run.pending)
        self._state = self._start()

    def _table(self, values: Any) -> np.ndarray:
        table = np.array(values, self._setup.layout.dtype).reshape(self.count, -1)
        if self._setup.objective is None:  # A compiled objective holds its sign.
            table[:, 0] *= self._setup.options.sign
        return table.reshape(*self._lanes, -1, *self.value_shape)

    def told_late(self, values: Any, k: int, carry: Carry) -> Carry:
        """What the values make of the later ``carry``, as its iteration ``k``."""
        stepper, asked, *_ = self.request
        with self._setup.scope(), blas_threads(self._setup):
            return _tell_late(stepper, np.int32(k), asked, carry, self._table(values))

    def tell(self, values: Any) -> None:
        state = self._after(self._table(values))
        # In one statement, so that Ctrl-C never finds a step half told.
        self.done, self._state, self.pending = self.done + 1, state, {}

    @abc.abstractmethod
    def _start(self) -> Any: ...

    @abc.abstractmethod
    def _after(self, values: np.ndarray) -> Any: ...

    @property
    @abc.abstractmethod
    def carry(self) -> Carry: ...

    @property
    @abc.abstractmethod
    def running(self) -> np.ndarray:
        """For each lane, whether it has not failed."""

    @abc.abstractmethod
    def points(self) -> np.ndarray: ...

    def point(self, index: int) -> np.ndarray:
        return self.points()[index]

    @abc.abstractmethod
    def draws(self) -> np.ndarray:
        """A row for each point: the two words of its key, its seed, or nothing."""


def _ask(stepper: Stepper, k: jax.Array, carry: Carry) -> tuple[jax.Array, jax.Array]:
    return stepper.points(k, carry), jax.random.key_data(stepper.noise_keys(k))


_ask_in_numpy, _tell_in_numpy = lanewise(_ask), lanewise(Stepper.absorb)
_tell_late = lanewise(Stepper.absorb_late)


class _InNumpy(Exchange):
    """Its state is the carry, and the points and keys that follow from it once they are wanted."""

    def _call(self, function: Callable[..., PyTree], *values: Any) -> PyTree:
        k = np.int32(self.request.k + self.done)
        with self._setup.scope(), blas_threads(self._setup):
            return function(self.request.stepper, k, self.carry, *values)

    def _start(self) -> Any:
        return self.request.carry, []

    def _after(self, values: np.ndarray) -> Any:
        return self._call(_tell_in_numpy, PerLane(values) if self._lanes else values), []

    def _asked(self) -> list[np.ndarray]:
        asked = self._state[1]
        if not asked:
            rows = without_lanes(self._call(_ask_in_numpy))
            asked += [np.asarray(each).reshape(self.count, -1) for each in rows]
        return asked

    @property
    def carry(self) -> Carry:
        return self._state[0]

    @property
    def running(self) -> np.ndarray:
        return np.ravel(without_lanes(self.carry).tally.streak) < PATIENCE

    def points(self) -> np.ndarray:
        return self._asked()[0]

    def draws(self) -> np.ndarray:
        return self._asked()[1]


class _Packing(NamedTuple):
    """A pytree as one float64 vector, which holds every 32-bit value exactly.

    A compiled call costs time for each array that it takes or returns, and little else here.
    """

    structure: Any
    types: tuple[tuple[tuple[int, ...], np.dtype], ...]

    @classmethod
    def of(cls, tree: PyTree, batch_axes: int = 0) -> "_Packing":
        leaves, structure = jax.tree.flatten(tree)
        arrays = map(np.asarray, leaves)
        return cls(structure, tuple((array.shape[batch_axes:], array.dtype) for array in arrays))

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape, _ in self.types)

    def unpack(self, vector: Any) -> PyTree:
        leaves, start = [], 0
        for shape, dtype in self.types:
            stop = start + math.prod(shape)
            leaves.append(vector[..., start:stop].reshape(vector.shape[:-1] + shape).astype(dtype))
            start = stop
        return jax.tree.unflatten(self.structure, leaves)


def _pack(tree: PyTree, xp: Any, batch: tuple[int, ...] = ()) -> Any:
    leaves = [xp.asarray(leaf, float) for leaf in jax.tree.leaves(tree)]
    return xp.concatenate(
        [leaf.reshape(*batch, leaf.size // math.prod(batch)) for leaf in leaves], -1
    )


@functools.lru_cache(maxsize=128)
def _compiled(
    packings: tuple[_Packing, _Packing], all_at_once: bool, randomness: str | None, optimised: bool
) -> tuple[Any, Callable[..., Any]]:
    """Both take what the lanes share, and a row for each lane."""

    def read(shared: jax.Array, row: jax.Array) -> tuple[Any, ...]:
        (stepper, k, has_values), (carry, parts, values) = map(
            _Packing.unpack, packings, (shared, row)
        )
        return join_lanes(stepper, parts), k.astype(jnp.int32), has_values > 0, carry, values

    def tell_and_ask(shared: jax.Array, row: jax.Array) -> jax.Array:
        # As the body of a loop it can become one kernel, which is far quicker to call.
        return jax.lax.scan(lambda *_: (None, step(shared, row)), None, length=1)[1][0]

    def step(shared: jax.Array, row: jax.Array) -> jax.Array:
        stepper, k, has_values, carry, values = read(shared, row)
        # One program for the first ask too, so that a resumed run rounds as an unbroken one.
        carry = choose(has_values, stepper.absorb(k - 1, carry, values), carry)
        words = jax.random.key_data(stepper.noise_keys(k))
        draws = seeds_of(words) if randomness == "seed" else words if randomness == "key" else ()
        return _pack((carry, stepper.points(k, carry) if all_at_once else (), draws), jnp)

    def one_point(shared: jax.Array, row: jax.Array, index: jax.Array) -> jax.Array:
        stepper, k, _, carry, _ = read(shared, row)
        return stepper.point(k, carry, index)

    return jit_vmap(tell_and_ask, (None, 0), optimize=optimised), jax.jit(one_point)


class _Jitted(Exchange):
    """One compiled call an iteration. Its state is that call's reply, with a row for each lane."""

    def _start(self) -> np.ndarray:
        setup, (stepper, carry, *_), lanes = self._setup, self.request, self._lanes
        phase, (shared, parts) = stepper.phase, split_lanes(stepper)
        values = np.zeros((*lanes, phase.num_points, *self.value_shape))
        shared, row = (shared, 0, 0), (without_lanes(carry), parts, values)
        self._carry = _Packing.of(row[0], len(lanes))
        self._carry_size = self._carry.size
        self._all_at_once = bool(lanes) or self.count * stepper.size <= MOST_NUMBERS_AT_ONCE
        self._draws_from = self._carry_size + self._all_at_once * phase.num_points * stepper.size
        self._shared, self._rows = _pack(shared, np), np.atleast_2d(_pack(row, np, lanes))
        self._settings = own_settings() | {jax.enable_x64: True} | on_cpu()
        # Changing BLAS's threads takes a tenth of a plain step's time, which has no matrices.
        has_matrices = setup.constraints or any(len(shape) > 1 for shape, _ in self._carry.types)
        self._blas_threads = blas_threads(setup, is_wanted=not has_matrices)
        packings = _Packing.of(shared), _Packing.of(row, len(lanes))
        optimised = is_host_step_worth_optimising(setup, phase)
        self._step, self._one_point = _compiled(
            packings, self._all_at_once, self.randomness, optimised
        )
        reply = self._reply(0)
        with applied(self._settings):
            self._step = self._step.program_of(self._shared, self._rows)
        return reply

    def _after(self, values: np.ndarray) -> np.ndarray:
        values = values.reshape(len(self._rows), -1)
        self._rows[:, -values.shape[1] :] = values
        return self._reply(self.done + 1)

    def _reply(self, done: int) -> np.ndarray:
        self._shared[-2:] = self.request.k + done, done
        with applied(self._settings), self._blas_threads:
            reply = np.asarray(self._step(self._shared, self._rows))
        self._rows[:, : self._carry_size] = reply[:, : self._carry_size]
        return reply

    @property
    def carry(self) -> Carry:
        carry = self._carry.unpack(self._state if self._lanes else self._state[0])
        return PerLane(carry) if self._lanes else carry  # type: ignore[return-value]

    @property
    def running(self) -> np.ndarray:
        # The streak is the carry's last leaf.
        return self._state[:, self._carry_size - 1] < PATIENCE

    def points(self) -> np.ndarray:
        if self._all_at_once:
            return self._state[:, self._carry_size : self._draws_from].reshape(self.count, -1)
        return np.stack([self.point(index) for index in range(self.count)])

    def point(self, index: int) -> np.ndarray:
        if self._all_at_once:
            lane, place = divmod(index, self.count // len(self._rows))
            start = self._carry_size + place * self.request.stepper.size
            return self._state[lane, start : start + self.request.stepper.size]
        with applied(self._settings):
            return np.asarray(self._one_point(self._shared, self._rows[0], np.int32(index)))

    def draws(self) -> np.ndarray:
        return self._state[:, self._draws_from :].reshape(self.count, -1).astype(np.uint32)
