"""Finds the random generators outside JAX, and notices when one is drawn from. It only reads."""

import contextlib
import gc
import hashlib
import itertools
import pickle
import random
import types
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

_STATES: dict[type, Callable[[Any], Any]] = {
    np.random.Generator: lambda rng: (rng.bit_generator.state, rng.bit_generator.seed_seq),
    np.random.BitGenerator: lambda bits: (bits.state, bits.seed_seq),
    np.random.SeedSequence: lambda seeds: seeds,
    np.random.RandomState: lambda rng: rng.get_state(legacy=False),
    random.SystemRandom: lambda _: None,
    random.Random: lambda rng: rng.getstate(),
}
_KINDS = tuple(_STATES)


def generator_behind(value: Any) -> Any:
    """``value`` if it is a generator, and the generator of a method such as ``np.random.rand``."""
    if type(value) in (types.MethodType, types.BuiltinMethodType):
        value = value.__self__
    return value if issubclass(type(value), _KINDS) else None


def live_generators() -> list[Any]:
    """All in the process, since following names from a function misses those of a library.

    The search takes some 50 ms. It leaves out objects that ``gc.freeze`` has set aside.
    """
    kinds = {kind for base in _KINDS for kind in (base, *base.__subclasses__())}
    # A half-built tuple must have one owner, so no other thread may run while the list holds it.
    # These lazy steps fill, search and empty the list within one call to C.
    objects: list[Any] = []
    fill: Iterable[Any] = filter(None, map(objects.extend, map(gc.get_objects, [None])))
    search = itertools.compress(objects, map(kinds.__contains__, map(type, objects)))
    empty: Iterable[Any] = filter(None, map(list.clear, [objects]))
    return list(itertools.chain(fill, search, empty))


class GeneratorRecord:
    """The states that the global generators, and some others, had when they were added."""

    def __init__(self, generators: Iterable[Any] = ()) -> None:
        self.states: dict[Any, bytes] = {}
        for generator in (*map(generator_behind, (random.random, np.random.rand)), *generators):
            self.add(generator)

    def add(self, generator: Any) -> None:
        if generator not in self.states:
            self.states[generator] = _state_of(generator)

    def advanced(self) -> dict[Any, str]:
        """Each generator that has been drawn from, with a digest of its states before and after."""
        pairs = {each: (before, _state_of(each)) for each, before in self.states.items()}
        return {
            generator: hashlib.sha256(before + after).hexdigest()
            for generator, (before, after) in pairs.items()
            if before != after
        }


def _state_of(generator: Any) -> bytes:
    read = next(read for kind, read in _STATES.items() if issubclass(type(generator), kind))
    with contextlib.suppress(Exception):  # A subclass may keep its state to itself.
        return pickle.dumps(read(generator))
    return b""
