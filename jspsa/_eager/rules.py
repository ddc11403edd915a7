"""NumPy's counterpart of each JAX primitive that calibration, the search and bookkeeping use.

A rule takes an operation and those of its parameters that are set, and returns a function of its
inputs. A key is held as one uint64, so that the rules for shapes serve keys too. On scalars,
Python's operators are ten times as fast as NumPy's functions.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import numpy as np

from jspsa._core.keys import is_threefry
from jspsa._core.polynomials import ERF_INV_CENTRE, ERF_INV_TAIL, horner
from jspsa._core.threefry import Words, encrypt
from jspsa._eager import matrices
from jspsa._tracing.graph import Operation

Function: TypeAlias = Callable[..., Any]

# These say where an array lives or how JAX promotes it, and never what it holds.
_IMMATERIAL = frozenset({"sharding", "out_sharding", "weak_type"})
_PLAIN_DTYPES = frozenset(map(np.dtype, "bool int32 int64 uint32 uint64 float32 float64".split()))  # noqa: SIM905
_HALF = np.uint64(32)


class NoRuleError(Exception):
    """NumPy might not give what XLA gives."""


def function_for(operation: Operation) -> Function:
    """``operation`` in NumPy. With several outputs, the function returns a list of them."""
    dtypes = [value.dtype for value in (*operation.inputs, *operation.outputs)]
    require(operation.primitive.name in RULES)
    require(all(is_plain(dtype) or is_threefry(dtype) for dtype in dtypes))
    params = {k: v for k, v in operation.params.items() if v is not None and k not in _IMMATERIAL}
    try:
        function = RULES[operation.primitive.name](operation, **params)
    except TypeError as unknown_parameter:
        raise NoRuleError from unknown_parameter
    require(function is not None)
    return function


def is_plain(dtype: Any) -> bool:
    return dtype in _PLAIN_DTYPES


def require(holds: bool) -> None:
    if not holds:
        raise NoRuleError


def same(x: Any) -> Any:
    return x


def _elementwise(function: Function, kinds: str = "biuf") -> Function:
    def rule(operation: Operation) -> Function:
        dtype, *others = (value.dtype for value in operation.inputs)
        require(is_plain(dtype) and dtype.kind in kinds and all(d == dtype for d in others))
        return function

    return rule


def _extreme(ufunc: np.ufunc, beats: Function) -> Function:
    def of_scalars(x: Any, y: Any) -> Any:
        return x if beats(x, y) or x != x else y

    return lambda op: _elementwise(ufunc if op.outputs[0].shape else of_scalars)(op)


def _reduction(ufunc: np.ufunc) -> Function:
    def rule(operation: Operation, axes: tuple[int, ...]) -> Function:
        require(0 not in operation.inputs[0].shape)
        return functools.partial(ufunc.reduce, axis=tuple(axes), dtype=operation.outputs[0].dtype)

    return rule


def _remainder(x: Any, y: Any) -> Any:
    return np.fmod(x, y) if x.dtype.kind == "f" else np.where(y == 0, x, np.fmod(x, y))


def _round(operation: Operation, rounding_method: Any) -> Function:
    require(rounding_method == jax.lax.RoundingMethod.TO_NEAREST_EVEN)
    return np.rint


def _square(x: Any) -> Any:
    return x * x


def _erf_inv(operation: Operation) -> Function:
    require(operation.inputs[0].dtype == np.float32)

    def erf_inv(x: Any) -> Any:
        w = -np.log1p(-x * x)
        factor: Any = horner(ERF_INV_CENTRE, w - 2.5)
        if not (w < 5).all():
            factor = np.where(w < 5, factor, horner(ERF_INV_TAIL, np.sqrt(w) - 3))
            factor = np.where(w == np.inf, w, factor)
        return x * factor

    return erf_inv


def _integer_pow(operation: Operation, y: int) -> Function:
    require(operation.inputs[0].dtype.kind == "f")
    return _square if y == 2 else lambda x: np.power(x, y)


def _select(operation: Operation) -> Function:
    if operation.inputs[0].dtype.kind != "b":
        return lambda which, *cases: np.choose(which, cases, mode="clip")
    require(len(operation.inputs) == 3)
    if not operation.inputs[0].shape:
        return lambda which, if_false, if_true: if_true if which else if_false
    return lambda which, if_false, if_true: np.where(which, if_true, if_false)


def _convert(operation: Operation, new_dtype: np.dtype) -> Function:
    (given,) = operation.inputs
    if given.dtype == new_dtype:
        return same
    if given.dtype.kind != "f" or new_dtype.kind not in "iu":
        return operator.methodcaller("astype", new_dtype)
    least, most = np.array([np.iinfo(new_dtype).min, np.iinfo(new_dtype).max], new_dtype)

    def saturate(x: Any) -> Any:
        inside = np.where(x > float(least), x, (x < 0) * float(least)).astype(new_dtype)
        return np.where(x >= float(most), most, inside)

    return saturate


def _bitcast(operation: Operation, new_dtype: np.dtype) -> Function:
    require(operation.inputs[0].dtype.itemsize == new_dtype.itemsize)
    return operator.methodcaller("view", new_dtype)


def _broadcast(operation: Operation, shape: tuple[int, ...], broadcast_dimensions: Any) -> Function:
    lengths = dict(zip(broadcast_dimensions, operation.inputs[0].shape, strict=True))
    aligned = tuple(lengths.get(axis, 1) for axis in range(len(shape)))

    def broadcast(x: Any) -> Any:
        filled = np.empty(shape, x.dtype)  # Far faster than np.broadcast_to, for a small array.
        filled[...] = x.reshape(aligned)
        return filled

    return _reshape(operation) if aligned == tuple(shape) else broadcast


def _reshape(operation: Operation) -> Function:
    if not operation.outputs[0].shape:
        return operator.itemgetter((0,) * len(operation.inputs[0].shape))
    return operator.methodcaller("reshape", operation.outputs[0].shape)


def _stack(_: Operation, axis: int) -> Function:
    return lambda *parts: np.stack(parts, axis) if axis else np.array(parts)


def _tile(operation: Operation, reps: tuple[int, ...]) -> Function:
    places = np.arange(math.prod(operation.inputs[0].shape)).reshape(operation.inputs[0].shape)
    return operator.methodcaller("take", np.tile(places, reps))


def _slice(_: Operation, start_indices: Any, limit_indices: Any, strides: Any = None) -> Function:
    strides = strides or [1] * len(start_indices)
    return operator.itemgetter(tuple(map(slice, start_indices, limit_indices, strides)))


def _dynamic_slice(operation: Operation, slice_sizes: tuple[int, ...]) -> Function:
    sizes = enumerate(zip(operation.inputs[0].shape, slice_sizes, strict=True))
    shortened = [(axis, whole, part) for axis, (whole, part) in sizes if part < whole]

    def cut(x: Any, *starts: Any) -> Any:
        for axis, whole, part in shortened:
            first = min(max(int(starts[axis]), 0), whole - part)
            x = x[(slice(None),) * axis + (slice(first, first + part),)]
        return x

    return cut


def _gather(
    operation: Operation, dimension_numbers: Any, slice_sizes: Any, mode: Any, **_: Any
) -> Function:
    """Only ``x[rows]``."""
    x, rows = operation.inputs
    of_rows = jax.lax.GatherDimensionNumbers(tuple(range(1, len(x.shape))), (0,), (0,))
    require(dimension_numbers == of_rows and tuple(slice_sizes) == (1, *x.shape[1:]))
    require(len(rows.shape) == 2 and mode != jax.lax.GatherScatterMode.FILL_OR_DROP)
    return lambda x, rows: x.take(rows[:, 0], axis=0, mode="clip")


def _place_of(extreme: Function) -> Function:
    def rule(_: Operation, axes: tuple[int], index_dtype: np.dtype) -> Function:
        return lambda x: index_dtype.type(extreme(x, *axes))

    return rule


def _iota(_: Operation, dtype: np.dtype, shape: tuple[int, ...], dimension: int) -> Function:
    return lambda: np.indices(shape, dtype)[dimension]


def _sort(operation: Operation, dimension: int, is_stable: bool, num_keys: int) -> Function:
    require(len(operation.inputs) == 1)

    def sort(x: Any) -> list[Any]:
        ordered = x.copy()
        ordered.sort(dimension, stable=True)
        return [ordered]

    return sort


def _device_put(_: Operation, devices: Any, srcs: Any, copy_semantics: Any) -> Function:
    return lambda *arrays: arrays


def place_of_cpu(platforms: Any) -> int:
    return next(i for i, names in enumerate(platforms) if names is None or "cpu" in names)


def _wrap(words: Any) -> Any:
    return words[..., 0].astype(np.uint64) << _HALF | words[..., 1]


def _words(keys: Any) -> Words:
    return Words((keys >> _HALF).astype(np.uint32), keys.astype(np.uint32))


def _random_bits(
    operation: Operation, bit_width: int, shape: tuple[int, ...], num_streams: int = 1
) -> Function:
    require(bit_width == 32 and num_streams == 1 and jax.threefry_partitionable.value)
    counts = np.arange(math.prod(shape), dtype=np.uint32)

    def draw(keys: Any) -> Any:
        high, low = encrypt(_words(keys.reshape(-1, 1)), counts)
        return (high ^ low).reshape(operation.outputs[0].shape)

    return (lambda keys: [draw(keys)]) if operation.primitive.multiple_results else draw


RULES: dict[str, Function] = {
    "abs": _elementwise(abs),
    "add": _elementwise(operator.add),
    "and": _elementwise(operator.and_),
    "ceil": _elementwise(np.ceil),
    "clamp": _elementwise(lambda low, x, high: np.minimum(np.maximum(x, low), high)),
    "div": _elementwise(operator.truediv, "f"),
    "eq": _elementwise(operator.eq),
    "exp": _elementwise(np.exp),
    "expm1": _elementwise(np.expm1),
    "floor": _elementwise(np.floor),
    "ge": _elementwise(operator.ge),
    "gt": _elementwise(operator.gt),
    "is_finite": _elementwise(np.isfinite),
    "le": _elementwise(operator.le),
    "log": _elementwise(np.log),
    "log1p": _elementwise(np.log1p),
    "log2": _elementwise(np.log2),
    "lt": _elementwise(operator.lt),
    "max": _extreme(np.maximum, operator.gt),
    "min": _extreme(np.minimum, operator.lt),
    "mul": _elementwise(operator.mul, "iuf"),
    "ne": _elementwise(operator.ne),
    "neg": _elementwise(operator.neg),
    "not": _elementwise(operator.invert),
    "or": _elementwise(operator.or_),
    "pow": _elementwise(np.power, "f"),
    "rem": _elementwise(_remainder),
    "rsqrt": _elementwise(lambda x: 1 / np.sqrt(x), "f"),
    "shift_left": _elementwise(np.left_shift, "u"),
    "shift_right_logical": _elementwise(np.right_shift, "u"),
    "sign": _elementwise(np.sign),
    "sqrt": _elementwise(np.sqrt),
    "square": _elementwise(_square),
    "sub": _elementwise(operator.sub),
    "xor": _elementwise(operator.xor),
    "bitcast_convert_type": _bitcast,
    "convert_element_type": _convert,
    "erf_inv": _erf_inv,
    "integer_pow": _integer_pow,
    "round": _round,
    "select_n": _select,
    "argmax": _place_of(np.ndarray.argmax),
    "argmin": _place_of(np.ndarray.argmin),
    "reduce_and": _reduction(np.bitwise_and),
    "reduce_max": _reduction(np.maximum),
    "reduce_min": _reduction(np.minimum),
    "reduce_or": _reduction(np.bitwise_or),
    "reduce_sum": _reduction(np.add),
    "sort": _sort,
    "cholesky": matrices.cholesky,
    "dot_general": matrices.product,
    "eigh": matrices.eigh,
    "qr": matrices.qr,
    "triangular_solve": matrices.triangular_solve,
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda _, dimension: lambda *parts: np.concatenate(parts, dimension),
    "copy": lambda _: same,
    "device_put": _device_put,
    "dynamic_slice": _dynamic_slice,
    "gather": _gather,
    "iota": _iota,
    "platform_index": lambda _, platforms: lambda: np.int32(place_of_cpu(platforms)),
    "reshape": lambda operation, new_sizes: _reshape(operation),
    "slice": _slice,
    "split": lambda _, sizes, axis: lambda x: np.split(x, np.cumsum(sizes[:-1], dtype=int), axis),
    "squeeze": lambda operation, dimensions: _reshape(operation),
    "stack": _stack,
    "tile": _tile,
    "transpose": lambda _, permutation: operator.methodcaller("transpose", permutation),
    "unstack": lambda _, axis: lambda x: list(np.moveaxis(x, axis, 0) if axis else x),
    "random_bits": _random_bits,
    "random_unwrap": lambda _: lambda keys: np.stack(_words(keys), -1),
    "random_wrap": lambda _, impl: _wrap,
}
