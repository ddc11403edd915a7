"""The user's pytree of parameters, and the flat vector that methods work on."""

import contextlib
import dataclasses
import functools
import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jspsa._core.checks import array_module, is_traced
from jspsa._core.kinds import Kind, Labels, in_order, kind_of
from jspsa._core.structs import PyTree, spread


def is_number_list(value: Any) -> bool:
    """SciPy's users write a vector as a list, which JAX would take for a tree of scalars."""
    return (
        isinstance(value, list)
        and bool(value)
        and all(isinstance(item, numbers.Real) or is_number_list(item) for item in value)
    )


@dataclasses.dataclass(frozen=True)
class Layout:
    """The structure, shapes and dtypes of ``x0``.

    Attributes:
        dtypes: Those of the result's leaves.
        seen_dtypes: Those in which the objective gets them.
        dtype: That of the flat vector.
        as_jax: Whether results are JAX arrays rather than NumPy's.
        kinds: What each leaf is, if it is more than an array.
        places: The sharding of each leaf that was committed to its devices.
    """

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]
    seen_dtypes: tuple[np.dtype, ...]
    dtype: np.dtype
    as_jax: bool
    kinds: tuple[Kind, ...] = dataclasses.field(compare=False)
    places: tuple[Any, ...] = dataclasses.field(default=(), compare=False)

    @functools.cached_property
    def device(self) -> Any:
        """The one device to which ``x0`` was committed, if there is one."""
        devices = {device for place in self.places if place for device in place.device_set}
        return devices.pop() if len(devices) == 1 else None

    @functools.cached_property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def is_vector(self) -> bool:
        return jax.tree_util.treedef_is_leaf(self.structure) and len(self.shapes[0]) == 1

    def on_host(self) -> "Layout":
        """The layout in float64. JAX's float32 is only its default, so that is widened too."""
        double = np.dtype(np.float64)
        seen = tuple(double if self.as_jax and d == np.float32 else d for d in self.dtypes)
        return dataclasses.replace(self, seen_dtypes=seen, dtype=double)

    def in_float32(self) -> "Layout":
        """The layout with nothing wider than float32, but for the result."""
        single = np.dtype(np.float32)
        seen = tuple(single if dtype == np.float64 else dtype for dtype in self.dtypes)
        return dataclasses.replace(self, seen_dtypes=seen, dtype=single)

    def precision(self) -> contextlib.AbstractContextManager[Any]:
        """Float64 for this thread alone, so that the user's own setting is left as it is."""
        return jax.enable_x64(True) if self.dtype == np.float64 else contextlib.nullcontext()

    def flatten(self, tree: PyTree, batch: tuple[int, ...] = ()) -> Any:
        xp = array_module(tree)
        leaves = [xp.asarray(leaf).astype(self.dtype) for leaf in jax.tree.leaves(tree)]
        return xp.concatenate([leaf.reshape(*batch, -1) for leaf in leaves], axis=-1)

    def for_objective(self, flat: Any) -> PyTree:
        """The pytree that the objective gets. Leading axes of ``flat`` stay in front."""
        tree = self._unflatten(flat, self.seen_dtypes)
        return self._dressed(tree, "for_objective") if isinstance(flat, np.ndarray) else tree

    def points_in(self, row: Any) -> tuple[PyTree, ...]:
        """The objective's first arguments. The row of a paired measurement holds two points."""
        if row.shape[-1] == self.size:
            return (self.for_objective(row),)
        return self.for_objective(row[..., : self.size]), self.for_objective(row[..., self.size :])

    def like_start(self, tree: PyTree) -> PyTree:
        """One point from :meth:`for_result`, with the labels, classes and devices of ``x0``."""
        if is_traced(tree):
            return tree
        if self.device is None and any(self.places):
            pairs = zip(jax.tree.leaves(tree), self.places, strict=True)
            tree = self.structure.unflatten(jax.device_put(x, at) if at else x for x, at in pairs)
        return self._dressed(tree, "for_result")

    def _dressed(self, tree: PyTree, purpose: str) -> PyTree:
        if not any(self.kinds):
            return tree
        return self.structure.unflatten(
            leaf if kind is None else getattr(kind, purpose)(np.asarray(leaf))
            for kind, leaf in zip(self.kinds, jax.tree.leaves(tree), strict=True)
        )

    @property
    def fixed(self) -> np.ndarray | None:
        """Which parameters the start marks as not to be trained, if any."""
        flags = [kind is not None and kind.is_fixed for kind in self.kinds]
        return np.repeat(flags, list(map(math.prod, self.shapes))) if any(flags) else None

    def for_result(self, flat: Any) -> PyTree:
        tree = self._unflatten(flat if is_traced(flat) else np.asarray(flat), self.dtypes)
        return jax.tree.map(self.result_array, tree)

    def result_array(self, array: Any) -> Any:
        fits_jax = jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype
        return jax.device_put(array, self.device) if self.as_jax and fits_jax else array

    def per_parameter(self, name: str, value: PyTree) -> Any:
        """A flat float64 vector from a scalar, or from a pytree like the parameters."""
        if jax.tree_util.treedef_is_leaf(self.structure) and isinstance(value, list | tuple):
            value = array_module(value).asarray(value)
        entries = spread(name, value, self.structure.unflatten([0] * len(self.shapes)))
        if len(entries) != len(self.shapes):
            raise ValueError(f"`{name}` must hold a value for every leaf of `x0`, and no None.")
        entries = list(map(in_order, self.kinds, entries))
        xp = array_module(entries)
        pieces = []
        for entry, shape in zip(entries, self.shapes, strict=True):
            if np.shape(entry) not in ((), shape):
                raise ValueError(
                    f"`{name}` has shape {np.shape(entry)} where `x0` has shape {shape}. "
                    "Pass a scalar, or one value for each parameter."
                )
            pieces.append(xp.broadcast_to(xp.asarray(entry, dtype=float), shape).ravel())
        return xp.concatenate(pieces)

    def flags(self, name: str, value: PyTree) -> Any:
        """A flat vector of bools from one bool, or from a pytree like the parameters."""
        if any(np.asarray(flag).dtype != bool for flag in jax.tree.leaves(value)):
            raise TypeError(
                f"`{name}` must be True, or a bool for each parameter (not their indices)."
            )
        return np.asarray(self.per_parameter(name, value)).astype(bool)

    def by_leaf(self) -> list[tuple[slice, np.dtype]]:
        """Each leaf's place in the flat vector, and the narrowest dtype that it passes through."""
        ends = np.cumsum([0, *map(math.prod, self.shapes)])
        pairs = zip(self.dtypes, self.seen_dtypes, strict=True)
        dtypes = [min(pair, key=lambda dtype: dtype.itemsize) for pair in pairs]
        return [(slice(ends[i], ends[i + 1]), dtype) for i, dtype in enumerate(dtypes)]

    def _unflatten(self, flat: Any, dtypes: tuple[np.dtype, ...]) -> PyTree:
        leaves, start = [], 0
        for shape, dtype in zip(self.shapes, dtypes, strict=True):
            stop = start + math.prod(shape)
            # astype copies, so an objective that edits its argument harms nothing.
            leaves.append(flat[..., start:stop].reshape(flat.shape[:-1] + shape).astype(dtype))
            start = stop
        return self.structure.unflatten(leaves)


def read_start(x0: PyTree, *, stacked: bool = False, traced: bool = False) -> tuple[Layout, Any]:
    """Check ``x0``, and return its layout and its flat values (a row each if ``stacked``).

    Inside a JAX transformation (``traced``), precision cannot be raised above the caller's.
    """
    if is_number_list(x0):
        x0 = np.array(x0, dtype=float)
    leaves, structure = jax.tree.flatten(x0)
    as_jax = traced or any(isinstance(leaf, jax.Array) for leaf in leaves)
    dtypes = tuple(_float_dtype(leaf, as_jax, traced) for leaf in leaves)
    shapes = tuple(np.shape(leaf) for leaf in leaves)
    batch: tuple[int, ...] = ()
    if stacked:
        if len({shape[:1] for shape in shapes}) != 1 or not all(shapes):
            raise ValueError(
                "With `stacked_x0=True` every leaf of `x0` needs a first axis of one length, with "
                f"an entry for each replication, but the shapes are {list(shapes)}."
            )
        batch, shapes = shapes[0][:1], tuple(shape[1:] for shape in shapes)
    flat_dtype = np.dtype(np.float64 if np.dtype(np.float64) in dtypes else np.float32)
    # The labels of stacked starts name the replications.
    kinds = tuple(None if stacked and isinstance(k, Labels) else k for k in map(kind_of, leaves))
    places = () if traced else tuple(map(_place_of, leaves))
    layout = Layout(structure, shapes, dtypes, dtypes, flat_dtype, as_jax, kinds, places)
    if layout.size == 0 or 0 in batch:
        raise ValueError("`x0` is empty. It must hold at least one number.")
    flat = layout.flatten(leaves, batch)
    if not is_traced(flat) and not np.isfinite(flat).all():
        position = np.argwhere(~np.isfinite(flat))[0][-1]
        raise ValueError(f"`x0` must be finite, but parameter {position} is NaN or infinite.")
    return layout, flat


def _place_of(leaf: Any) -> Any:
    is_committed = isinstance(leaf, jax.Array) and not is_traced(leaf) and leaf.committed
    return leaf.sharding if is_committed else None


def _float_dtype(leaf: Any, as_jax: bool, traced: bool) -> np.dtype:
    dtype = getattr(leaf, "dtype", None)
    if dtype is not None and jnp.issubdtype(dtype, jnp.floating):
        return np.dtype(jax.dtypes.canonicalize_dtype(dtype) if traced else dtype)
    if isinstance(leaf, int | float) or (dtype is not None and jnp.issubdtype(dtype, jnp.integer)):
        return np.dtype(jax.dtypes.canonicalize_dtype(float) if as_jax else np.float64)
    raise TypeError(
        f"`x0` must be a pytree of real numbers, but holds {dtype or type(leaf).__name__}. "
        "Pass anything that is not optimized through `args`."
    )


def parameter_names(x: Any) -> list[str]:
    """One for each flat parameter, such as ``speed`` or ``x[2]``."""
    names = []
    for path, leaf in jax.tree.leaves_with_path(x):
        name = jax.tree_util.keystr(path, simple=True, separator=".") or "x"
        places = (str(list(place)) if place else "" for place in np.ndindex(np.shape(leaf)))
        names += [name + place for place in places]
    return names
