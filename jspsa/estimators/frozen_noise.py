"""Refuses an objective whose noise a trace would turn into a constant.

There are two kinds of evidence, and both only read: two traces differ, or a generator outside JAX
advances during a trace. The second catches rare noise, on which two traces nearly always agree.
"""

import contextlib
import gc
import itertools
import pickle
import random
import threading
import time
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jspsa._core.checks import inside_transformation
from jspsa._tracing.jaxprs import Fingerprint

T = TypeVar("T")

_GLOBAL_GENERATORS = {0, 1}  # Their places in what `_states` returns.


def trace_unfrozen(run: Callable[[], T], measure_once: Callable[[], Any]) -> T:
    """``run()``, which traces the objective. ``measure_once`` calls it once more, as a check."""
    # The search takes some 50 ms: little beside a compilation, but much for each eager vmap.
    generators = _live_generators() if inside_transformation(()) else []
    before, started = _states(generators), time.perf_counter()
    result = run()
    after = _states(generators)
    seconds = time.perf_counter() - started
    differs = False
    # Under a vmap without jit, an objective may read values that a jaxpr would hide.
    with contextlib.suppress(jax.errors.JAXTypeError, jax.errors.JAXIndexError):
        # Each is a new function, since JAX remembers the trace of one that it has seen.
        first, second = (jax.make_jaxpr(lambda: measure_once())() for _ in range(2))
        differs = Fingerprint(first, []).values != Fingerprint(second, []).values
    later = _states(generators)
    # A generator that is drawn from just once fills a cache. The global ones get no such doubt,
    # since JAX traces a loop's body only once too.
    drawn = _advanced(before, after) & (_advanced(after, later) | _GLOBAL_GENERATORS)
    if drawn and not differs and threading.active_count() > 1:
        time.sleep(seconds)  # What advances meanwhile is another thread's, such as a data loader's.
        drawn -= _advanced(later, _states(generators))
    if drawn or differs:
        raise TypeError(
            "The objective draws from NumPy or `random`, or otherwise changes from call to call, "
            "and under jit, vmap or scan that noise would be frozen. Draw it with jax.random from "
            "a parameter named `key`, or call this outside them."
        )
    return result


def _live_generators() -> list[Any]:
    kinds = {random.Random, np.random.RandomState, *np.random.BitGenerator.__subclasses__()}
    # All in C, so that no other thread runs while the list holds its half-built objects.
    objects, again = itertools.tee(itertools.chain.from_iterable(map(gc.get_objects, [None])))
    return list(itertools.compress(objects, map(kinds.__contains__, map(type, again))))


def _states(generators: list[Any]) -> list[bytes]:
    global_states = [random.getstate(), np.random.get_state(legacy=False)]
    return [pickle.dumps(state) for state in (*global_states, *generators)]


def _advanced(before: list[bytes], after: list[bytes]) -> set[int]:
    return {place for place, state in enumerate(before) if state != after[place]}
