"""Reading and replaying the equations of a jaxpr."""

import functools
import hashlib
import itertools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax.extend import core

P = ParamSpec("P")
T = TypeVar("T")

# These carry rules for derivatives, which are made anew at each trace and never change a value.
_WITH_DERIVATIVE_RULES = frozenset({"custom_jvp_call", "custom_vjp_call"})
_PLAIN_TYPES = frozenset({type(None), bool, int, float, str})


def or_else(fallback: Callable[P, T]) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """For a function that reads jaxprs, which a later JAX may lay out otherwise."""

    def decorate(read: Callable[P, T]) -> Callable[P, T]:
        @functools.wraps(read)
        def guarded(*args: P.args, **kwargs: P.kwargs) -> T:
            try:
                return read(*args, **kwargs)
            except Exception:
                return fallback(*args, **kwargs)

        return guarded

    return decorate


def bind(equation: Any, *arrays: Any) -> list[Any]:
    """The outputs of ``equation``, or of anything with a ``primitive`` and ``params``."""
    primitive = equation.primitive
    result = primitive.bind(*arrays, **primitive.get_bind_params(equation.params))
    return list(result) if primitive.multiple_results else [result]


def inner_jaxprs(equation: Any) -> list[Any]:
    """The bodies of a loop, a branch or a call; closed or not."""
    parameters = jax.tree.leaves(list(equation.params.values()))
    return [entry for entry in parameters if isinstance(entry, core.Jaxpr | core.ClosedJaxpr)]


def all_equations(jaxpr: Any) -> Iterator[Any]:
    """Those of a jaxpr, closed or not, and of every jaxpr inside it."""
    for equation in getattr(jaxpr, "jaxpr", jaxpr).eqns:
        yield equation
        for body in inner_jaxprs(equation):
            yield from all_equations(body)


def replay(closed_jaxpr: Any, arguments: Sequence[Any], apply: Callable[..., Any]) -> list[Any]:
    """Evaluate a jaxpr, with ``apply(equation, *inputs)`` in place of :func:`bind`."""
    jaxpr = closed_jaxpr.jaxpr
    inputs = (*jaxpr.constvars, *jaxpr.invars), (*closed_jaxpr.consts, *arguments)
    values = dict(zip(*inputs, strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, core.Literal) else values[atom]

    for equation in jaxpr.eqns:
        outputs = apply(equation, *map(read, equation.invars))
        values.update(zip(equation.outvars, outputs, strict=True))
    return list(map(read, jaxpr.outvars))


class Fingerprint:
    """Equal only for jaxprs that compute the same. One that cannot be read equals no other.

    If there are any ``constants``, they stand for those that the jaxpr closes over.

    Attributes:
        operations: The name of each primitive in the jaxpr, or in one inside it.
        values: A digest of the operations, their wiring and their numbers, alike in every
            process; ``None`` if the jaxpr could not be read.
    """

    def __init__(self, jaxpr: Any, constants: list[Any]) -> None:
        self.operations: set[str] = set()
        self.values: str | None = None
        # The rest, such as shardings and callbacks, which can be compared only as objects.
        self._objects: list[Hashable] = []
        self._plain: list[Any] = []
        try:
            self._read(jaxpr, constants)
            self.values = hashlib.sha256(repr(self._plain).encode()).hexdigest()[:16]
        except Exception:
            self._objects = [object()]
        self._plain = []

    def __hash__(self) -> int:
        return hash(self.values)

    def __eq__(self, other: Any) -> bool:
        is_alike = isinstance(other, Fingerprint) and self.values == other.values
        return is_alike and self._objects == other._objects

    def _read(self, jaxpr: Any, constants: Any = ()) -> None:
        self._read_arrays(constants or getattr(jaxpr, "consts", []))
        jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
        inputs = (*jaxpr.constvars, *jaxpr.invars)
        numbers = dict(zip(inputs, itertools.count()))
        self._objects.extend(variable.aval for variable in inputs)

        def read_atoms(atoms: list[Any]) -> None:
            wiring = [None if isinstance(atom, core.Literal) else numbers[atom] for atom in atoms]
            self._plain.append(wiring)
            if None in wiring:
                self._read_arrays([atom.val for atom in atoms if isinstance(atom, core.Literal)])

        for equation in jaxpr.eqns:
            name = equation.primitive.name
            self.operations.add(name)
            self._plain.append(name)
            self._objects += [equation.ctx, *(variable.aval for variable in equation.outvars)]
            read_atoms(equation.invars)
            options = inner_jaxprs(equation) if name in _WITH_DERIVATIVE_RULES else equation.params
            self._read_options(options)
            numbers.update(zip(equation.outvars, itertools.count(len(numbers))))
        read_atoms(jaxpr.outvars)

    def _read_options(self, options: Any) -> None:
        self._plain.append((len(options),))
        if isinstance(options, dict):
            self._plain.append(names := sorted(options))
            options = map(options.get, names)
        for option in options:
            if type(option) in _PLAIN_TYPES:
                self._plain.append(option)
            elif isinstance(option, (tuple, list, dict)):
                self._read_options(option)
            elif isinstance(option, (core.Jaxpr, core.ClosedJaxpr)):
                self._read(option)
            elif isinstance(option, (np.ndarray, np.generic, jax.Array)):
                self._read_arrays([option])
            else:
                self._plain.append(())  # Marks its place.
                self._objects.append(option)

    def _read_arrays(self, arrays: list[Any]) -> None:
        for array in arrays:
            if isinstance(array, jax.core.Tracer):
                self._objects.append(Same(array))
            else:
                self._plain.append(array_digest(array))


class Same:
    """Equal for one and the same object, which it keeps alive."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, Same) and self.value is other.value


def array_digest(array: Any) -> tuple[str, tuple[int, ...], str]:
    if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            array = jax.random.key_data(array)
    array = np.asarray(array)
    return array.dtype.str, array.shape, hashlib.sha256(array.tobytes()).hexdigest()


@or_else(lambda jaxpr: True)
def reads_first_input(jaxpr: Any) -> bool:
    """Whether an output may depend on the first argument."""
    reached = {jaxpr.invars[0]}

    def is_reached(atoms: list[Any]) -> bool:
        return any(not isinstance(atom, core.Literal) and atom in reached for atom in atoms)

    for equation in jaxpr.eqns:
        if is_reached(equation.invars):
            reached.update(equation.outvars)
    return is_reached(jaxpr.outvars)
