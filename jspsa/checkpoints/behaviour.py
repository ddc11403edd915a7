"""What the functions among a run's arguments compute, as numbers that a file can keep.

Names and closures miss changes, and a jaxpr differs between versions of JAX. So each function is
tried on fixed inputs. Only one whose inputs are unknown is known by its code.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jspsa._core.digests import code_digest
from jspsa._core.keys import wrap_words
from jspsa._core.structs import choose
from jspsa._eager import Eager
from jspsa.run.setup import Setup

#: A table of numbers, or the digest of a function's code.
Behaviour: TypeAlias = np.ndarray | str

# The sizes of the trial points' offsets, and of an optimizer's gradients.
_SIZES = np.repeat(10.0 ** np.arange(-3, 7), 4)
# Longer runs are tried at so many steps, and on so many numbers in all.
_MOST_STEPS, _MOST_NUMBERS = 2**20, 2**26
# Longer rows are kept as so many sums.
_KEPT = 64
# Two machines round differently, so results that differ by this many units count as equal.
_ROUNDING_UNITS = 64


def behaviours_of(setup: Setup) -> dict[str, Behaviour]:
    """For each function but the objective and those in ``args``, by its place in the call."""
    with setup.scope():
        found = dict(_in_method("method", setup.method, setup))
        points = _trial_points(setup)
        if setup.space.projection is not None:
            found["projection"] = _table(_mapped(setup.space.projection, points))
        if setup.constraints is not None:
            inside = (
                points
                if setup.space.lower is None
                else np.clip(points, setup.space.lower, setup.space.upper)
            )
            for number, table in setup.constraints.tables(setup.layout, inside):
                found[f"constraints[{number}]"] = _table(table)
    return found


def are_alike(saved: Behaviour, now: Behaviour | None) -> bool:
    if isinstance(saved, str) or isinstance(now, str):
        return is_same_code(str(saved), str(now))
    if now is None or saved.shape != now.shape:
        return False
    # Sums cancel, so rounding goes by the largest number in a row.
    sizes = np.abs(saved).max(axis=-1, keepdims=True, initial=0, where=np.isfinite(saved))
    slack = _ROUNDING_UNITS * np.finfo(np.float32).eps * sizes
    return bool(np.isclose(saved, now, rtol=0, atol=slack, equal_nan=True).all())


def is_same_code(saved: str, now: str) -> bool:
    """Another Python has other bytecode, so that tells nothing."""
    return saved == now or saved.partition(":")[0] != now.partition(":")[0]


def _in_method(path: str, node: Any, setup: Setup) -> Iterator[tuple[str, Behaviour]]:
    if not _is_ours(type(node)):
        yield path, code_digest(node)
        return
    for field in dataclasses.fields(node):
        value, place = getattr(node, field.name), f"{path}.{field.name}"
        trial = _TRIALS.get(field.name)
        if field.name == "sample" and _is_ours(getattr(value, "func", value)):
            continue  # Our own laws are known by their names and moments.
        if trial is not None and (callable(value) or hasattr(value, "update")):
            yield place, _table(trial(value, setup))
        elif dataclasses.is_dataclass(value) or callable(value) or hasattr(value, "plan"):
            yield from _in_method(place, value, setup)


def _is_ours(definition: Any) -> bool:
    return str(getattr(definition, "__module__", "")).startswith("jspsa.")


def _schedule(schedule: Callable[..., Any], setup: Setup) -> np.ndarray:
    last = max(setup.plan.steps) - 1
    steps = np.linspace(0, last, min(last + 1, _MOST_STEPS)).astype(np.int32)
    return _by_stretch(_mapped(schedule, steps).reshape(len(steps), -1))


def _optimizer(optimizer: Any, setup: Setup) -> np.ndarray:
    x, (gradient, weights) = _first_start(setup), _waves(2, setup.layout.size)
    count = min(max(setup.plan.steps), _MOST_STEPS, max(_MOST_NUMBERS // x.size, len(_SIZES)))

    def update(state: Any, size: jax.Array) -> tuple[Any, jax.Array]:
        step, new = optimizer.update(size * gradient.astype(x.dtype), state, x + 1)
        # Each size counts alike, or the largest would hide what happens to the others.
        seen = jnp.stack([abs(step) @ abs(weights), abs(step).max() / size])
        return choose(True, new, state), seen.astype(x.dtype)  # With the dtypes that it had.

    sizes = np.resize(_SIZES[::4][:7], count).astype(x.dtype)
    steps = Eager(lambda x, sizes: jax.lax.scan(update, optimizer.init(x), sizes)[1])(x, sizes)
    return _by_stretch(np.asarray(steps)).reshape(-1, 1)


def _sample(sample: Callable[..., Any], setup: Setup) -> np.ndarray:
    def draw(words: jax.Array) -> jax.Array:
        return sample(wrap_words(words), (setup.layout.size,), setup.layout.dtype)

    count = max(_KEPT // setup.layout.size, 2)
    return _mapped(draw, np.arange(2 * count, dtype=np.uint32).reshape(-1, 2))


def _definite_map(function: Callable[..., Any], setup: Setup) -> np.ndarray:
    """On matrices of several sizes, with negative curvature and with none, in two planes."""
    size = setup.layout.size
    up, down = _waves(2, size)
    shape = np.outer(up, up) - np.outer(down, down) + np.diag(np.linspace(-1, 2, size))
    matrices = (_SIZES[::8, None, None] * shape).astype(setup.layout.dtype)
    return np.array([np.ravel(function(jnp.asarray(matrix))) for matrix in matrices])


_TRIALS: dict[str, Callable[[Any, Setup], np.ndarray]] = {
    **dict.fromkeys(("a", "c", "injected_noise"), _schedule),
    "optimizer": _optimizer,
    "sample": _sample,
    "function": _definite_map,
}


def _first_start(setup: Setup) -> np.ndarray:
    return np.atleast_2d(setup.start)[0]


def _trial_points(setup: Setup) -> np.ndarray:
    """Pairs on either side of the start, from near to very far."""
    x = _first_start(setup)
    sizes = _SIZES[:: 1 + len(_SIZES) * x.size // _MOST_NUMBERS, None]
    offsets = sizes * _waves(len(sizes), x.size)
    return np.concatenate([x + offsets, x - offsets]).astype(x.dtype)


def _waves(count: int, size: int) -> np.ndarray:
    """Irregular numbers that no library's generator decides."""
    return np.sin(np.arange(1.0, count * size + 1) ** 1.5).reshape(count, size)


def _mapped(function: Callable[[Any], Any], inputs: np.ndarray) -> np.ndarray:
    return np.asarray(Eager(jax.vmap(function))(inputs))


def _by_stretch(rows: np.ndarray) -> np.ndarray:
    """Sums over stretches of steps, which are short at first."""
    edges = np.geomspace(1, len(rows), _KEPT), np.linspace(1, len(rows), _KEPT)
    return np.add.reduceat(rows.astype(float), np.unique(np.concatenate(edges).astype(int)) - 1)


def _table(rows: np.ndarray) -> np.ndarray:
    rows = np.asarray(rows, float)
    if (width := rows.shape[1]) <= _KEPT:
        return rows
    weighted = rows * (2 + _waves(1, width))
    return np.add.reduceat(weighted, np.linspace(0, width, _KEPT, endpoint=False).astype(int), 1)
