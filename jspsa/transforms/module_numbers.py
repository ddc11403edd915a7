"""Keeps a module's Python numbers untrained after jit or a later link has made arrays of them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import keystr

from jspsa._core.structs import PyTree, static, struct
from jspsa.estimators.probed import module_settings


@struct
class ModuleState:
    """Wraps the state for such a module. It adds no leaf, so stored states keep their layout."""

    inner: PyTree
    #: The numbers' paths in the tree that ``init`` was given.
    paths: tuple[str, ...] = static()


def remembering_numbers(state: PyTree, params: PyTree) -> PyTree:
    pairs = zip(jax.tree.leaves_with_path(params), module_settings(params), strict=True)
    paths = tuple(
        keystr(path) for (path, leaf), fixed in pairs if fixed and _is_python_number(leaf)
    )
    return ModuleState(state, paths) if paths else state


def step_without_numbers(
    step: Callable[..., Any], objective: Callable[..., Any], state: Any, params: PyTree, link: bool
) -> tuple[PyTree, Any, PyTree]:
    """``step``, for any state. The later links of a chain need a zero for what they were shown."""
    if not isinstance(state, ModuleState):
        return step(objective, state, params)
    leaves, structure = jax.tree.flatten_with_path(params)
    numbers = {i: leaf for i, (path, leaf) in enumerate(leaves) if keystr(path) in state.paths}

    def replaced(tree: PyTree, new: dict[int, Any]) -> PyTree:
        old = structure.flatten_up_to(tree)  # type: ignore[attr-defined]
        return jax.tree.unflatten(structure, [new.get(i, leaf) for i, leaf in enumerate(old)])

    def zero(number: Any) -> Any:
        # Equinox then keeps a Python number, and optax.apply_updates would refuse None.
        return 0 if _is_python_number(number) and not link else jnp.zeros_like(number)

    updates, inner, aux = step(
        lambda point, key: objective(replaced(point, numbers), key),
        state.inner,
        replaced(params, dict.fromkeys(numbers, 0)),
    )
    zeros = {place: zero(number) for place, number in numbers.items()}
    return replaced(updates, zeros), ModuleState(inner, state.paths), aux


def _is_python_number(leaf: Any) -> bool:
    return type(leaf) in (bool, int, float, complex)
