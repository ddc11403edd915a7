"""The host loop: the method is compiled, and the objective is called as plain Python."""

import functools
import math
import time
import uuid
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jspsa._keys import wrap_words
from jspsa._objective import NotScalarError, check_scalar
from jspsa._structs import PyTree
from jspsa.drivers.loop.cpu.options import quick_to_compile
from jspsa.drivers.loop.progress import SLICE_SECONDS
from jspsa.drivers.loop.run import Stretch
from jspsa.drivers.loop.stop_rules import WatchedRun
from jspsa.drivers.setup.arguments import Setup
from jspsa.kernels.stepping import PATIENCE, Carry, Leg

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
    leg_packing: _Packing, carry_packing: _Packing, all_at_once: bool
) -> tuple[Callable[..., Any], Callable[..., Any]]:
    def read(message: jax.Array) -> tuple[Leg, Carry, jax.Array, jax.Array]:
        carry, leg, rest = jnp.split(
            message, [carry_packing.size, carry_packing.size + leg_packing.size]
        )
        return leg_packing.unpack(leg), carry_packing.unpack(carry), rest[0].astype(jnp.int32), rest

    def tell_and_ask(message: jax.Array) -> jax.Array:
        leg, carry, k, rest = read(message)
        has_values, values = rest[1] > 0, rest[2:]
        told = leg.absorb(k - 1, carry, values)
        # One program for the first ask too, so that a resumed run rounds as an unbroken one.
        carry = jax.tree.map(lambda new, old: jnp.where(has_values, new, old), told, carry)
        indices = jnp.arange(leg.phase.num_points, dtype=jnp.int32)
        keys = jax.random.key_data(jax.vmap(lambda index: leg.noise_key(k, index))(indices))
        return _pack((carry, keys, leg.points(k, carry) if all_at_once else ()), jnp)

    def one_point(message: jax.Array, index: jax.Array) -> jax.Array:
        leg, carry, k, _ = read(message)
        return leg.point(k, carry, index)

    return jax.jit(tell_and_ask, compiler_options=quick_to_compile() or None), jax.jit(one_point)


class Exchange:
    """Ask and tell over one stretch, at one compiled call an iteration."""

    def __init__(self, stretch: Stretch, size: int) -> None:
        self.count, self.size = stretch.leg.phase.num_points, size
        self._first = stretch.k
        self._carry = _Packing(stretch.carry)
        self._all_at_once = self.count * size <= _MOST_NUMBERS_AT_ONCE
        self._step, self._one_point = _compile(
            _Packing(stretch.leg), self._carry, self._all_at_once
        )
        self._message = _pack((stretch.carry, stretch.leg, 0, 0, np.zeros(self.count)), np)
        self._advance(0)

    def _advance(self, done: int) -> None:
        message = self._message
        message[-self.count - 2] = self._first + done
        message[-self.count - 1] = done
        with jax.enable_x64(True):
            reply = np.asarray(self._step(message))
        self.done, self._reply = done, reply
        message[: self._carry.size] = reply[: self._carry.size]

    def tell(self, values: Any) -> None:
        self._message[-self.count :] = values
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
        with jax.enable_x64(True):
            return np.asarray(self._one_point(self._message, np.int32(index)))

    def points(self) -> np.ndarray:
        return np.stack([self.point(index) for index in range(self.count)])

    def key_words(self) -> np.ndarray:
        words = self._reply[self._carry.size :][: 2 * self.count]
        return words.astype(np.uint32).reshape(-1, 2)

    def seeds(self) -> np.ndarray:
        return as_seeds(self.key_words())


def as_seeds(key_words: np.ndarray) -> np.ndarray:
    """A seed for each key, in 31 bits, which any simulator takes."""
    # Mixed, since keys are evenly spaced, and a simple generator would pass that on.
    mixed = [np.random.SeedSequence(words).generate_state(1)[0] for words in key_words]
    return np.array(mixed, np.int64) >> 1


def as_number(value: Any) -> float:
    if not isinstance(value, float):
        check_scalar(value)
        value = value.item() if hasattr(value, "item") else value
    return float(value)


def as_numbers(values: Any, count: int, source: str) -> np.ndarray:
    try:
        array = np.asarray(values)
    except ValueError:  # Ragged.
        array = np.empty(0)
    is_real = array.dtype.kind in "biuf" or array.dtype == jnp.bfloat16
    if not is_real or array.shape not in ((count,), (count, 1)):
        raise NotScalarError(
            f"{source} one real number for each of the {count} points, but got {array.dtype} "
            f"values of shape {array.shape}. Use NaN for a measurement that failed."
        )
    return array.astype(float).ravel()


def advance_on_host(run: WatchedRun, stretch: Stretch) -> None:
    """Step through ``stretch`` for a slice of time. An exception loses no finished measurement."""
    exchange = Exchange(stretch, run.setup.layout.size)
    deadline = min(run.deadline, time.monotonic() + SLICE_SECONDS)
    options = run.setup.options
    measure = _batch if options.batched else _serial if options.executor is None else _parallel
    values, told = run.pending, 0
    try:
        while True:
            measure(run, exchange, values)
            exchange.tell([values[index] for index in range(exchange.count)])
            values, told = {}, exchange.done
            if stretch.k + told == stretch.stop or not exchange.running:
                break
            if time.monotonic() >= deadline:
                break
    except AttributeError as error:
        if isinstance(error.obj, np.ndarray):
            error.add_note(
                "jspsa: on the host the objective gets NumPy arrays. Use jnp.asarray(x)."
            )
        raise
    finally:
        if exchange.done:
            run.record(exchange.carry, exchange.done)
        run.pending = values if told == exchange.done else {}


def randomness_for(setup: Setup, key_words: np.ndarray) -> Any:
    """What the objective takes for each key: a key, a seed or nothing; stacked, if batched."""
    assert setup.caller is not None
    name, batched = setup.caller.name, setup.options.batched
    if name is None:
        return [None] * len(key_words)
    if name == "key":
        return wrap_words(key_words) if batched else [wrap_words(words) for words in key_words]
    seeds = as_seeds(key_words)
    return seeds if batched else seeds.tolist()


def _serial(run: WatchedRun, exchange: Exchange, values: dict[int, float]) -> None:
    caller, layout, args = run.setup.caller, run.setup.layout, run.setup.options.args
    assert caller is not None
    for index, randomness in enumerate(randomness_for(run.setup, exchange.key_words())):
        if index not in values:
            point = layout.for_objective(exchange.point(index))
            values[index] = as_number(caller(randomness, point, *args))


def _parallel(run: WatchedRun, exchange: Exchange, values: dict[int, float]) -> None:
    caller, layout, options = run.setup.caller, run.setup.layout, run.setup.options
    assert caller is not None and options.executor is not None
    futures = {
        index: options.executor.submit(
            unshared(caller),
            randomness,
            layout.for_objective(exchange.point(index)),
            *options.args,
        )
        for index, randomness in enumerate(randomness_for(run.setup, exchange.key_words()))
        if index not in values
    }
    errors = []
    try:
        for index, future in futures.items():
            try:
                values[index] = as_number(future.result())
            except Exception as error:  # The other measurements are still worth keeping.
                errors.append(error)
    finally:
        for index in futures.keys() - values.keys():
            futures[index].cancel()
    if errors:
        raise errors[0]


def unshared(caller: Any) -> Any:
    """Dask runs equal calls once; a fresh token makes each measurement a call of its own."""
    return functools.partial(_call, uuid.uuid4().hex, caller)


def _call(token: str, caller: Any, *args: Any) -> Any:
    return caller(*args)


def _batch(run: WatchedRun, exchange: Exchange, values: dict[int, float]) -> None:
    caller, layout, args = run.setup.caller, run.setup.layout, run.setup.options.args
    assert caller is not None
    randomness = randomness_for(run.setup, exchange.key_words())
    output = caller(randomness, layout.for_objective(exchange.points()), *args)
    numbers = as_numbers(output, exchange.count, "A batched objective must return")
    values.update(enumerate(numbers.tolist()))
