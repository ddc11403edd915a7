"""The host loop: the method is compiled, and the objective is called as plain Python."""

import functools
import math
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jspsa._settings import applied, own_settings
from jspsa._structs import PyTree, choose
from jspsa.drivers.loop.cpu.options import quick_to_compile
from jspsa.drivers.loop.progress import SLICE_SECONDS
from jspsa.drivers.loop.run import Request
from jspsa.drivers.loop.stop_rules import StoppableRun
from jspsa.drivers.setup.waiting import OutOfTimeError
from jspsa.kernels.stepping import PATIENCE, Carry, Stepper

# Beyond this many numbers an iteration's points are built one by one, to keep memory O(p).
_MOST_NUMBERS_AT_ONCE = 2**22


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


@functools.lru_cache(maxsize=128)
def _compile(
    stepper_packing: _Packing, carry_packing: _Packing, all_at_once: bool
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
        has_values, values = rest[1] > 0, rest[2:]
        told = stepper.absorb(k - 1, carry, values)
        # One program for the first ask too, so that a resumed run rounds as an unbroken one.
        carry = choose(has_values, told, carry)
        indices = jnp.arange(stepper.phase.num_points, dtype=jnp.int32)
        keys = jax.random.key_data(jax.vmap(lambda index: stepper.noise_key(k, index))(indices))
        return _pack((carry, keys, stepper.points(k, carry) if all_at_once else ()), jnp)

    def one_point(message: jax.Array, index: jax.Array) -> jax.Array:
        stepper, carry, k, _ = read(message)
        return stepper.point(k, carry, index)

    return jax.jit(tell_and_ask, compiler_options=quick_to_compile() or None), jax.jit(one_point)


class Exchange:
    """Ask and tell over one request, at one compiled call an iteration."""

    def __init__(self, request: Request, sign: int) -> None:
        self._sign = sign
        self.count, self.size = request.stepper.phase.num_points, request.stepper.size
        self._first, self._settings = request.k, own_settings() | {jax.enable_x64: True}
        self._carry = _Packing(request.carry)
        self._all_at_once = self.count * self.size <= _MOST_NUMBERS_AT_ONCE
        self._step, self._one_point = _compile(
            _Packing(request.stepper), self._carry, self._all_at_once
        )
        self._message = _pack((request.carry, request.stepper, 0, 0, np.zeros(self.count)), np)
        self._advance(0)

    def _advance(self, done: int) -> None:
        message = self._message
        message[-self.count - 2] = self._first + done
        message[-self.count - 1] = done
        with applied(self._settings):
            reply = np.asarray(self._step(message))
        self.done, self._reply = done, reply
        message[: self._carry.size] = reply[: self._carry.size]

    def tell(self, values: Any) -> None:
        self._message[-self.count :] = np.multiply(self._sign, values)
        self._advance(self.done + 1)

    @property
    def carry(self) -> Carry:
        return self._carry.unpack(self._reply)

    @property
    def running(self) -> bool:
        return self._reply[self._carry.size - 1] < PATIENCE  # The streak is the last leaf.

    def point(self, index: int) -> np.ndarray:
        if self._all_at_once:
            start = self._carry.size + 2 * self.count + index * self.size
            return self._reply[start : start + self.size]
        with applied(self._settings):
            return np.asarray(self._one_point(self._message, np.int32(index)))

    def points(self) -> np.ndarray:
        return np.stack([self.point(index) for index in range(self.count)])

    def key_words(self) -> np.ndarray:
        words = self._reply[self._carry.size :][: 2 * self.count]
        return words.astype(np.uint32).reshape(-1, 2)


def advance_on_host(run: StoppableRun, request: Request) -> None:
    """Step through ``request`` for a slice of time. An exception loses no finished measurement."""
    try:
        _advance(run, request)
    except OutOfTimeError as late:
        run.abandon(late.abandoned)


def _advance(run: StoppableRun, request: Request) -> None:
    exchange = Exchange(request, run.setup.options.sign)
    deadline = min(run.deadline, time.monotonic() + SLICE_SECONDS)
    objective = run.setup.host_objective
    assert objective is not None
    values, told = run.pending, 0
    try:
        while True:
            objective.measure(exchange.point, exchange.key_words(), values, run.deadline)
            run.latest = [values[index] for index in range(exchange.count)]
            exchange.tell(run.latest)
            values, told = {}, exchange.done
            if request.k + told == request.stop or not exchange.running:
                break
            if time.monotonic() >= deadline:
                break
    finally:
        if exchange.done:
            run.record(exchange.carry, exchange.done)
        run.pending = values if told == exchange.done else {}
