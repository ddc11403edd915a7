"""The host loop: the method is compiled, and the objective is called as plain Python."""

import functools
import math
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jspsa._core.compiling import default_platform, host_options
from jspsa._core.keys import seeds_of
from jspsa._core.objective import check_constraint_count
from jspsa._core.settings import applied, on_cpu, own_settings
from jspsa._core.structs import PyTree, choose
from jspsa._eager import steps
from jspsa._eager.program import call_once
from jspsa.lanes.one_kernel import as_one_kernel
from jspsa.run.cursor import Request, Run
from jspsa.run.host_objective import as_table
from jspsa.run.progress import SLICE_SECONDS
from jspsa.run.stepping import (
    PATIENCE,
    Carry,
    PerLane,
    Stepper,
    begin,
    split_lanes,
    without_lanes,
)
from jspsa.run.stop_rules import StoppableRun
from jspsa.run.waiting import OutOfTimeError

#: Beyond this many numbers an iteration's points are built one by one, to keep memory O(p).
MOST_NUMBERS_AT_ONCE = 2**22
_MOST_NUMBERS_IN_ONE_KERNEL = 2**16


class _Packing:
    """A pytree as one float64 vector, which holds every 32-bit value exactly.

    A compiled call costs time for each array that it takes or returns, and little else here.
    """

    def __init__(self, tree: PyTree) -> None:
        leaves, self.structure = jax.tree.flatten(tree)
        self.types = tuple((np.shape(leaf), np.asarray(leaf).dtype) for leaf in leaves)
        self.size = sum(math.prod(shape) for shape, _ in self.types)

    def __hash__(self) -> int:
        return hash((self.structure, self.types))

    def __eq__(self, other: Any) -> bool:
        return (self.structure, self.types) == (other.structure, other.types)

    def unpack(self, vector: Any) -> PyTree:
        leaves, start = [], 0
        for shape, dtype in self.types:
            stop = start + math.prod(shape)
            leaves.append(vector[start:stop].reshape(shape).astype(dtype))
            start = stop
        return jax.tree.unflatten(self.structure, leaves)


def _pack(tree: PyTree, xp: Any) -> Any:
    return xp.concatenate([xp.asarray(leaf, float).ravel() for leaf in jax.tree.leaves(tree)])


def _draws(words: Any, randomness: str | None) -> Any:
    return seeds_of(words) if randomness == "seed" else words if randomness == "key" else ()


@functools.lru_cache(maxsize=128)
def _compile(
    stepper_packing: _Packing,
    carry_packing: _Packing,
    value_shape: tuple[int, ...],
    all_at_once: bool,
    randomness: str | None,
    options: tuple[tuple[str, Any], ...],
    is_short: bool,
) -> tuple[Callable[..., Any], Callable[..., Any]]:
    def read(message: jax.Array) -> tuple[Stepper, Carry, jax.Array, jax.Array]:
        carry, stepper, rest = jnp.split(
            message, [carry_packing.size, carry_packing.size + stepper_packing.size]
        )
        return (
            stepper_packing.unpack(stepper),
            carry_packing.unpack(carry),
            rest[0].astype(jnp.int32),
            rest,
        )

    def tell_and_ask(message: jax.Array) -> jax.Array:
        stepper, carry, k, rest = read(message)
        has_values, values = rest[1] > 0, rest[2:].reshape(value_shape)

        def one_lane(stepper: Stepper, carry: Carry, values: jax.Array) -> PyTree:
            # One program for the first ask too, so that a resumed run rounds as an unbroken one.
            carry = choose(has_values, stepper.absorb(k - 1, carry, values), carry)
            words = jax.random.key_data(stepper.noise_keys(k))
            return carry, stepper.points(k, carry) if all_at_once else (), _draws(words, randomness)

        if not isinstance(carry, PerLane):
            return _pack(one_lane(stepper, carry, values), jnp)
        parts, fill = split_lanes((stepper, carry, PerLane(values)))
        return _pack(jax.vmap(lambda lane: one_lane(*fill(lane)))(parts), jnp)

    def one_point(message: jax.Array, index: jax.Array) -> jax.Array:
        stepper, carry, k, _ = read(message)
        return stepper.point(k, carry, index)

    jit = functools.partial(jax.jit, compiler_options=dict(options) or None)
    size = carry_packing.size + stepper_packing.size + 2 + math.prod(value_shape)
    whole = is_short and as_one_kernel(tell_and_ask, np.zeros(size), dict(options))
    return whole or jit(tell_and_ask), jit(one_point)


class Exchange:
    """Ask and tell over one request, at one compiled call an iteration for all its lanes.

    Points, keys and values are listed lane after lane.

    Attributes:
        count: How many there are.
        value_shape: That of one measurement.
    """

    def __init__(self, run: Run, request: Request, randomness: str | None = "key") -> None:
        """``randomness`` says what ``draws`` is to hold: keys' words, seeds, or nothing."""
        lanes = np.shape(without_lanes(request.carry).tally.taken)
        self._lanes, each = math.prod(lanes), request.stepper.phase.num_points
        self.count, self.size = self._lanes * each, request.stepper.size
        self.value_shape = run.setup.value_shape(without_lanes(run.position.entry).settings)
        self.request, self.randomness, self._sign = request, randomness, run.setup.options.sign
        self._settings = own_settings() | {jax.enable_x64: True}
        if jax.default_device.value is not None or default_platform() != "cpu":
            self._settings |= on_cpu()
        self._carry = _Packing(request.carry)
        self._all_at_once = bool(lanes) or self.count * self.size <= MOST_NUMBERS_AT_ONCE
        values = np.zeros((*lanes, each, *self.value_shape))
        with applied(self._settings):
            options = host_options(request.stepper.phase.steps * self.count * self.size) or {}
            is_short = bool(lanes) and self.count * self.size <= _MOST_NUMBERS_IN_ONE_KERNEL
            self._step, self._one_point = _compile(
                _Packing(request.stepper),
                self._carry,
                values.shape,
                self._all_at_once,
                randomness,
                tuple(options.items()),
                is_short and default_platform() == "cpu",
            )
            self._is_brief = steps.is_brief(request.stepper, request.carry)
        self._message = _pack((request.carry, request.stepper, 0, 0, values), np)
        self._values = self._message[-values.size :].reshape(self.count, -1)
        self._draws_from = self._carry.size + self._all_at_once * self.count * self.size
        self._advance(0)

    def _advance(self, done: int) -> None:
        message = self._message
        message[-self._values.size - 2] = self.request.k + done
        message[-self._values.size - 1] = done
        with applied(self._settings):
            reply = self._step_briefly(done) if self._is_brief else np.asarray(self._step(message))
        self.done, self._reply = done, reply
        message[: self._carry.size] = reply[: self._carry.size]

    def _step_briefly(self, done: int) -> np.ndarray:
        """What the compiled step would reply."""
        stepper, k = self.request.stepper, self.request.k + done
        carry, values = self._carry.unpack(self._message), self._values
        if done:
            values = values.reshape(self.count, *self.value_shape)
            carry = call_once(steps.tell, stepper, np.int32(k - 1), carry, values)
        points, words = map(np.asarray, call_once(steps.ask, stepper, np.int32(k), carry))
        return _pack((carry, points, _draws(words, self.randomness)), np)

    def tell(self, values: Any) -> None:
        self._values[:] = np.asarray(values).reshape(self.count, -1)
        if self._sign < 0:
            self._values[:, 0] *= -1
        self._advance(self.done + 1)

    @property
    def carry(self) -> Carry:
        return self._carry.unpack(self._reply)

    @property
    def running(self) -> np.ndarray:
        """For each lane, whether it has not failed. The streak is the carry's last leaf."""
        return self._reply[self._carry.size - self._lanes : self._carry.size] < PATIENCE

    def point(self, index: int) -> np.ndarray:
        if self._all_at_once:
            start = self._carry.size + index * self.size
            return self._reply[start : start + self.size]
        with applied(self._settings):
            return np.asarray(self._one_point(self._message, np.int32(index)))

    def points(self) -> np.ndarray:
        if self._all_at_once:
            return self._reply[self._carry.size : self._draws_from].reshape(self.count, -1)
        return np.stack([self.point(index) for index in range(self.count)])

    def draws(self, indices: np.ndarray | slice = slice(None)) -> np.ndarray:
        """A row for each point: the two words of its key, its seed, or nothing."""
        return self._reply[self._draws_from :].reshape(self.count, -1)[indices].astype(np.uint32)


def fitted(exchange: Exchange, run: Run, table: np.ndarray) -> Exchange:
    """``exchange``, if it takes rows like those of ``table``.

    With ``noisy_constraints=True``, only the first measurements show how many there are. The run
    then begins afresh with that number, which changes none of its first points.
    """
    position, count = run.position, table.shape[-1] - 1
    entry = without_lanes(position.entry)
    if run.setup.options.constraint_count is not None or "multipliers" in entry.settings:
        if count:
            check_constraint_count(count, exchange.value_shape[0] - 1)
        return exchange
    if not count:
        raise ValueError(
            "The first measurements all failed, so the number of `noisy_constraints` is unknown. "
            "Start where the objective works, or pass that number in place of True."
        )
    entry = entry._replace(settings={"multipliers": np.zeros((*entry.x.shape[:-1], count))})
    entry = PerLane(entry) if isinstance(position.entry, PerLane) else entry
    with run.setup.scope():
        carry = call_once(begin, run.phases[0], entry)
    run.restore(position._replace(entry=entry, carry=carry, history=()))
    request = exchange.request._replace(carry=carry)
    if not run.stepping:  # It was stopped before its first step.
        request = run.sample(run.final_measurements, first_measurement=0)
    return Exchange(run, request, exchange.randomness)


def advance_on_host(run: StoppableRun, request: Request) -> None:
    """Step through ``request`` for a slice of time. An exception loses no finished measurement."""
    try:
        _advance(run, request)
    except OutOfTimeError as late:
        run.abandon(late.abandoned)


def _advance(run: StoppableRun, request: Request) -> None:
    objective = run.setup.host_objective
    assert objective is not None
    exchange = Exchange(run, request, objective.caller.name)
    deadline = min(run.deadline, time.monotonic() + SLICE_SECONDS)
    values, told = run.pending, 0
    try:
        while True:
            objective.measure(exchange.point, exchange.draws(), values, run.deadline)
            run.latest = [values[index] for index in range(exchange.count)]
            if exchange.value_shape:
                # Values that do not fit must not be saved, or no resumed run would get past them.
                kept, values = values, {}
                run.latest = as_table(run.latest)
                exchange, values = fitted(exchange, run, run.latest), kept
            exchange.tell(run.latest)
            values, told = {}, exchange.done
            if request.k + told == request.stop or not exchange.running[0]:
                break
            if time.monotonic() >= deadline:
                break
    finally:
        if exchange.done:
            run.record(exchange.carry, exchange.done)
        run.pending = values if told == exchange.done else {}
