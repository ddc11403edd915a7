"""A nonlinear constraint's function: traced if it is JAX code, and else called back on the host."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jspsa._core.checks import array_module
from jspsa._core.layout import Layout
from jspsa._core.settings import applied, first_cpu, own_settings
from jspsa._tracing.check import examine
from jspsa._tracing.traces import TracedFunction
from jspsa.constraints.region import Linearized

_DIFFERENCE_SHARE = 1e-7


class ConstraintFunction(NamedTuple):
    """``fun(x, *args)``, with its Jacobian if one was given, and what a real call showed.

    Attributes:
        count: How many values it returns.
        is_jax: Whether it is JAX code without side effects.
    """

    fun: Callable[..., Any]
    jac: Callable[..., Any] | None
    args: tuple[Any, ...]
    count: int  # type: ignore[assignment]
    is_jax: bool

    @classmethod
    def tried(
        cls, fun: Any, jac: Any, args: tuple[Any, ...], layout: Layout, x: np.ndarray
    ) -> "ConstraintFunction":
        """Call it at ``x``. As with an objective, only JAX code is ever to see a tracer."""
        if not callable(fun):
            raise TypeError(f"A constraint's `fun` must be a function, but got {fun!r}.")

        def call(*, as_jax: bool) -> tuple[Any, bool]:
            def at_start() -> Any:
                point = layout.for_objective(x)
                return fun(jax.tree.map(jnp.asarray, point) if as_jax else point, *args)

            with jax.ensure_compile_time_eval():
                _, output, findings = examine(at_start, fun, args)
            if findings.noise:
                raise ValueError(
                    f"`constraints` must be known exactly, but one is noisy: {findings.noise}. "
                    "Return it from the objective, and pass `noisy_constraints=True`."
                )
            return output, not findings.reason

        def holds_jax(output: Any) -> bool:
            return any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(output))

        try:
            output, is_pure = call(as_jax=False)
        except AttributeError as error:
            if error.name != "at":
                raise
            output, is_pure = call(as_jax=True)
        is_jax = is_pure and holds_jax(output)
        is_numpy = all(isinstance(v, np.ndarray | np.generic) for v in jax.tree.leaves(output))
        if is_pure and is_numpy and layout.as_jax:  # Plain operators count as JAX code then.
            with contextlib.suppress(Exception):
                is_jax = holds_jax(call(as_jax=True)[0])
        count = _flat(output, array_module(output)).size
        if not callable(jac):
            return cls(fun, None, args, count, is_jax)
        if not is_jax:
            shape = dense(jac(layout.for_objective(x), *args)).shape
            if shape != (count, layout.size):
                raise ValueError(
                    f"A constraint's `jac` must have a row for each of its {count} values and a "
                    f"column for each of the {layout.size} parameters, but has shape {shape}."
                )
        return cls(fun, jac, args, count, is_jax)

    def at(self, layout: Layout, x: np.ndarray) -> np.ndarray:
        """The values at a flat point, in float64 whatever the run's own precision."""
        point = _seen_in(layout, np.float64).for_objective(x)
        if not self.is_jax:
            return _flat(self.fun(point, *self.args), np)
        with jax.ensure_compile_time_eval():
            return _flat(self.fun(jax.tree.map(jnp.asarray, point), *self.args), np)

    def rows(self, layout: Layout, x: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """Each value and its gradient. Differences go the way that the signs of ``scales`` say."""
        with np.errstate(all="ignore"), applied(own_settings(x64=True)):
            values = self.at(layout, x)
            if self.jac is not None:
                point = _seen_in(layout, np.float64).for_objective(x)
                return np.column_stack([values, dense(self.jac(point, *self.args))])
            steps = _DIFFERENCE_SHARE * scales
            changes = np.array([self.at(layout, point) for point in x + np.diag(steps)]) - values
            return np.column_stack([values, changes.T / steps])

    def linearized(self, layout: Layout) -> Linearized:
        wide = _seen_in(layout, layout.dtype)

        def values(x: jax.Array) -> jax.Array:
            return _flat(self.fun(wide.for_objective(x), *self.args), jnp).astype(x.dtype)

        def with_gradients(x: jax.Array) -> jax.Array:
            return jnp.concatenate([values(x)[:, None], jax.jacfwd(values)(x)], axis=1)

        if self.is_jax:
            x = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
            with contextlib.suppress(jax.errors.JAXTypeError):
                return _Traced("constraints", with_gradients, x, self.fun)
        if first_cpu() is None:
            raise RuntimeError(
                "A constraint that is not JAX code is called through JAX's CPU backend, which "
                "JAX_PLATFORMS leaves out. Add it, as in JAX_PLATFORMS=cuda,cpu, or write the "
                "constraint with jax.numpy."
            )
        return _OnHost(self, layout)


class _Traced(TracedFunction):
    def __call__(self, x: jax.Array, scales: Any = None) -> jax.Array:
        return super().__call__(x)


class _OnHost:
    """Calls NumPy code from within a compiled program. It is pure, so calls may be repeated."""

    def __init__(self, function: ConstraintFunction, layout: Layout) -> None:
        self._function, self._layout = function, layout
        self._shape = (function.count, 1 + layout.size)
        parts = (function.fun, function.jac, *function.args, *layout.kinds)
        self._identity = (*map(id, parts), self._shape, layout)

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, _OnHost) and self._identity == other._identity

    def __call__(self, x: jax.Array, scales: jax.Array) -> jax.Array:
        # As bytes, since the thread that calls back may not have float64 switched on.
        rows = jax.pure_callback(
            self._of_bytes,
            jax.ShapeDtypeStruct((*self._shape, x.dtype.itemsize), jnp.uint8),
            jax.lax.bitcast_convert_type(jnp.stack([x, scales]), jnp.uint8),
            vmap_method="expand_dims",
        )
        return jax.lax.bitcast_convert_type(rows, x.dtype)

    def _of_bytes(self, message: Any) -> np.ndarray:
        dtype, size = self._layout.dtype, self._layout.size
        pairs = np.ascontiguousarray(message).view(dtype).reshape(-1, 2, size).astype(float)
        pairs, places = np.unique(pairs, axis=0, return_inverse=True)  # Methods repeat points.
        rows = np.full((len(pairs), *self._shape), np.nan, dtype)
        for index in np.flatnonzero(np.isfinite(pairs).all(axis=(1, 2))):
            # Outside its domain, `math` raises where NumPy returns NaN, which counts as infeasible.
            with contextlib.suppress(ArithmeticError, ValueError):
                rows[index] = self._function.rows(self._layout, *pairs[index])
        return (
            rows[places.ravel()]
            .view(np.uint8)
            .reshape(*message.shape[:-3], *self._shape, dtype.itemsize)
        )


def _seen_in(layout: Layout, dtype: Any) -> Layout:
    dtypes = (np.dtype(dtype),) * len(layout.shapes)
    return (
        layout if layout.seen_dtypes == dtypes else dataclasses.replace(layout, seen_dtypes=dtypes)
    )


def dense(matrix: Any) -> np.ndarray:
    return np.atleast_2d(np.asarray(matrix.toarray() if hasattr(matrix, "toarray") else matrix))


def _flat(output: Any, xp: Any) -> Any:
    values = xp.asarray(output)
    if values.dtype.kind not in "iuf" and values.dtype != jnp.bfloat16:
        raise TypeError(
            f"A constraint's `fun` must return real numbers, but returned {output!r}. For `a <= b` "
            "return `a - b`, with the limits -inf and 0."
        )
    return values.astype(float).ravel()
