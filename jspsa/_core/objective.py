"""How an objective is called: which parameter takes its randomness, and what it must return."""

import functools
import inspect
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jspsa._core.signatures import signature_of

_ONLY_THE_LOSS = "Return only the loss, or pass `residuals=True` for a vector of residuals."


def _parameters(fun: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """The parameters that a caller can still fill."""
    try:
        parameters = signature_of(fun).parameters
    except (TypeError, ValueError):  # Some builtins have no signature.
        return {}
    bound = fun.keywords if isinstance(fun, functools.partial) else {}
    return {name: parameter for name, parameter in parameters.items() if name not in bound}


def takes_key(fun: Callable[..., Any]) -> bool:
    """Whether ``fun`` wants a fresh JAX key for each measurement."""
    return "key" in _parameters(fun)


def takes_seed(fun: Callable[..., Any], num_args: int) -> bool:
    """Whether ``fun`` has a ``seed`` that neither a default nor ``num_args`` arguments fill."""
    parameters = _parameters(fun)
    required = [name for name, entry in parameters.items() if _is_required_position(entry)]
    seed = parameters.get("seed")
    if seed is None or seed.default is not seed.empty:
        return False
    return seed.kind is seed.KEYWORD_ONLY or len(required) > num_args


def _is_required_position(parameter: inspect.Parameter) -> bool:
    return parameter.default is parameter.empty and parameter.kind in (
        parameter.POSITIONAL_ONLY,
        parameter.POSITIONAL_OR_KEYWORD,
    )


def accepted_keywords(fun: Callable[..., Any], keywords: dict[str, Any]) -> dict[str, Any]:
    """Those of ``keywords`` that ``fun`` can take."""
    parameters = _parameters(fun)
    if any(entry.kind is entry.VAR_KEYWORD for entry in parameters.values()):
        return keywords
    return {name: value for name, value in keywords.items() if name in parameters}


class Caller:
    """Calls ``fun`` with its key or seed in the right place among the other arguments.

    A class rather than a closure, so that executors can send it to other processes.

    Attributes:
        sign: For whoever reads the output, which keeps the user's sign.
        returns_pair: Whether a call returns ``(loss, values)``.
        convert: Turns what ``fun`` returns into that, or into a loss.
        paired: Whether ``fun`` takes two points.
    """

    def __init__(
        self,
        fun: Callable[..., Any],
        randomness: str | None = "key",
        sign: int = 1,
        returns_pair: bool = False,
        convert: Callable[[Any], Any] | None = None,
        paired: bool = False,
    ) -> None:
        if not callable(fun):
            raise TypeError(f"The objective must be a function, but got {fun!r}.")
        parameters = _parameters(fun)
        self.fun, self.sign, self.returns_pair = fun, sign, returns_pair
        self.convert, self.paired = convert, paired
        self.name = randomness if randomness in parameters else None
        self.position: int | None = None
        self.by_position = False
        if self.name is not None:
            kind = parameters[self.name].kind
            self.by_position = kind is inspect.Parameter.POSITIONAL_ONLY
            if kind is not inspect.Parameter.KEYWORD_ONLY:
                self.position = list(parameters).index(self.name)

    def __call__(self, randomness: Any, /, *args: Any, **keywords: Any) -> Any:
        output = self._output(randomness, args, keywords)
        return output if self.convert is None else self.convert(output)

    def _output(self, randomness: Any, args: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
        if self.name is None:
            return self.fun(*args, **keywords)
        if self.position is not None and (self.by_position or self.position < len(args)):
            return self.fun(*args[: self.position], randomness, *args[self.position :], **keywords)
        return self.fun(*args, **{self.name: randomness, **keywords})

    def check_crn(self, crn: bool) -> None:
        if crn and self.name is None:
            raise ValueError(
                "`crn=True` shares random numbers by giving probes the same key, but the objective "
                "takes none. Give it a parameter named `key` (or `seed`, in a simulator outside "
                "JAX) and draw its noise from that, or leave `crn` out."
            )


class NotScalarError(TypeError, ValueError):
    """The objective returned something other than one real number."""


def check_scalar(value: Any, advice: str = _ONLY_THE_LOSS) -> None:
    if isinstance(value, int | float):
        return
    if not (hasattr(value, "shape") and hasattr(value, "dtype")):
        raise NotScalarError(
            f"The objective must return a real scalar, not {type(value).__name__}. {advice}"
        )
    if np.prod(value.shape) != 1:
        raise NotScalarError(
            f"The objective must return a scalar, but returned an array of shape {value.shape}. "
            "If its entries are residuals, pass `residuals=True`; else reduce it, with a sum or a "
            "mean for example."
        )
    if "complex" in str(value.dtype):
        raise NotScalarError(
            "The objective must return a real scalar, but returned a complex one. "
            "Take its real part or its magnitude."
        )


def as_measurement(value: Any, advice: str = _ONLY_THE_LOSS) -> jax.Array:
    """An objective's output as a scalar in float32 or better."""
    check_scalar(value, advice)
    value = jnp.asarray(value).reshape(())
    return value.astype(jnp.promote_types(value.dtype, jnp.float32))


def as_row(output: Any, xp: Any) -> Any:
    """One measurement ``(loss, values)`` as a vector: the loss, then each constraint's value."""
    loss, values = loss_and_values(output)
    check_scalar(loss)
    return xp.concatenate([xp.asarray(loss).reshape(1), constraint_values(values, xp).ravel()])


def telling_part(output: Any) -> Any:
    """Of a pair ``(loss, values)``, the number that best shows what kind of code made it."""
    kinds = (jax.core.Tracer, jax.Array, np.ndarray | np.generic, object)
    leaves = jax.tree.leaves(output)
    return next((leaf for kind in kinds for leaf in leaves if isinstance(leaf, kind)), None)


def loss_and_values(output: Any) -> tuple[Any, Any]:
    if not (isinstance(output, tuple | list) and len(output) == 2):
        raise NotScalarError(
            "With `noisy_constraints` the objective must return a pair (loss, values), but got "
            f"{output!r}. Each value's mean is to be at most 0."
        )
    return output[0], output[1]


def constraint_values(values: Any, xp: Any) -> Any:
    try:
        array = xp.asarray(values)
    except (TypeError, ValueError) as error:
        if isinstance(error, jax.errors.JAXTypeError):
            raise
        array = np.empty(0)
    if not array.size or not (array.dtype.kind in "iuf" or array.dtype == jnp.bfloat16):
        raise NotScalarError(
            "With `noisy_constraints` the objective's second output must be a real number or an "
            f"array of them, but got {values!r}. For an event that may happen 5% of the time, "
            "return `happened - 0.05`."
        )
    return array


def check_constraint_count(found: int, wanted: int, name: str = "noisy_constraints") -> None:
    if found != wanted:
        raise NotScalarError(
            f"The run has {wanted} `{name}`, but a measurement holds {found} values. "
            "Return as many every time, with NaN for one that failed."
        )


def sum_of_squares(output: Any, *, batched: bool, keeps: bool) -> Any:
    """The loss of a pytree of residuals. If it ``keeps`` them, ``(loss, residuals)``.

    A method that gets the residuals can do without some, so the loss then leaves those out.
    """
    if isinstance(output, float) and math.isnan(output):
        return output
    leaves = jax.tree.leaves(output, is_leaf=lambda node: node is None)
    xp = jnp if any(isinstance(leaf, jax.Array) for leaf in leaves) else np
    arrays = [xp.asarray(leaf) for leaf in leaves if leaf is not None]
    is_real = all(array.dtype.kind in "iuf" or array.dtype == jnp.bfloat16 for array in arrays)
    if len(arrays) < len(leaves) or not is_real or not sum(array.size for array in arrays):
        raise NotScalarError(
            "With `residuals=True` the objective must return real numbers, as an array or a pytree "
            f"of them, with NaN for one that is missing; but got {output!r}."
        )
    flat = xp.concatenate([array.reshape(*array.shape[:batched], -1) for array in arrays], -1)
    flat = flat.astype(jnp.promote_types(flat.dtype, np.float32) if xp is jnp else float)
    with np.errstate(over="ignore"):
        if not keeps:
            return (flat**2).sum(-1)
        is_missing = xp.isnan(flat)
        loss = (xp.where(is_missing, 0, flat) ** 2).sum(-1)
    return xp.where(is_missing.all(-1), np.nan, loss), flat
