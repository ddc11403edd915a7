"""Frozen dataclasses that are pytrees, so that their numbers are traced and never baked in."""

import dataclasses
import operator
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp

PyTree: TypeAlias = Any
Scalar: TypeAlias = float | jax.Array

T = TypeVar("T")


def static(**options: Any) -> Any:
    """Mark a field as part of the tree's structure: changing it recompiles.

    With ``compare=False`` it is only a remark, and trees that differ in it still match.
    """
    return dataclasses.field(metadata={"static": True}, **options)


@dataclasses.dataclass(frozen=True)
class _Remarked:
    kind: type
    remarks: dict[str, Any] = dataclasses.field(compare=False)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def struct(cls: type[T]) -> type[T]:
    """Make ``cls`` a frozen dataclass whose fields, unless ``static``, are pytree children.

    JAX rebuilds instances with tracers and placeholders, so validation belongs in a factory.
    """
    made: Any = dataclasses.dataclass(frozen=True)(cls)
    fields = dataclasses.fields(made)
    children = [field.name for field in fields if not field.metadata.get("static")]
    fixed = [field.name for field in fields if field.name not in children and field.compare]
    remarks = [field.name for field in fields if field.name not in (*children, *fixed)]
    keys = [jax.tree_util.GetAttrKey(name) for name in children]
    children_of, fixed_of, names = _getter(children), _getter(fixed), (*fixed, *children)

    # Not jax.tree_util.register_dataclass: it finds two classes with like fields equal, so that
    # jax.jit now and then runs the program of the other. Here the class is part of the structure.
    def flatten(node: Any) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        head = _Remarked(made, {n: getattr(node, n) for n in remarks}) if remarks else made
        return children_of(node), (head, *fixed_of(node))

    def flatten_with_keys(node: Any) -> tuple[list[Any], tuple[Any, ...]]:
        values, structure = flatten(node)
        return list(zip(keys, values, strict=True)), structure

    def unflatten(structure: tuple[Any, ...], values: Any) -> Any:
        given = dict(zip(names, (*structure[1:], *values), strict=True))
        return made(**given, **structure[0].remarks) if remarks else made(**given)

    jax.tree_util.register_pytree_with_keys(made, flatten_with_keys, unflatten, flatten)
    return made


def _getter(names: list[str]) -> Callable[[Any], tuple[Any, ...]]:
    """Every call of a jitted function takes its arguments apart, so this avoids a Python loop."""
    if len(names) > 1:
        return operator.attrgetter(*names)
    return (lambda node: (getattr(node, names[0]),)) if names else lambda node: ()


def choose(condition: bool | jax.Array, chosen: T, other: T) -> T:
    """``chosen`` where the scalar ``condition`` holds, else ``other``, leaf by leaf.

    The result has the dtypes of ``other``, so a loop's state keeps its types.
    """
    is_flag = _is_strong_array(condition) and jnp.result_type(condition) == jnp.bool_

    def leaf(new: Any, old: Any) -> jax.Array:
        if _is_strong_array(old) and new is old:
            return old
        # jnp.where is a program of its own, and takes several times as long to trace and lower.
        if is_flag and _is_strong_array(new, old) and jax.typeof(new) == jax.typeof(old):
            return jax.lax.select(condition, new, old)
        picked = jnp.where(condition, new, old)
        is_key = jnp.issubdtype(picked.dtype, jax.dtypes.prng_key)
        return picked if is_key else picked.astype(jnp.result_type(old))

    return jax.tree.map(leaf, chosen, other)


def _is_strong_array(*values: Any) -> bool:
    return all(isinstance(value, jax.Array) and not jax.typeof(value).weak_type for value in values)


def spread(name: str, prefix: PyTree, params: PyTree) -> list[Any]:
    """For each leaf of ``params``, its entry in ``prefix``: a scalar, or a tree like the top."""
    try:
        return jax.tree.leaves(jax.tree.broadcast(prefix, params))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`{name}` must be one value, or a pytree like the parameters "
            f"({jax.tree.structure(params)}), but is {jax.tree.structure(prefix)}."
        ) from error


def strongly_typed(leaf: Any) -> jax.Array:
    return jnp.asarray(leaf, jnp.result_type(leaf))
