"""Frozen dataclasses that are pytrees, so that their numbers are traced and never baked in."""

import dataclasses
from typing import Any, TypeAlias, TypeVar, dataclass_transform

import jax

PyTree: TypeAlias = Any
Scalar: TypeAlias = float | jax.Array

T = TypeVar("T")


def static(**options: Any) -> Any:
    """Mark a field as part of the tree's structure: changing it recompiles."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def struct(cls: type[T]) -> type[T]:
    """Make ``cls`` a frozen dataclass whose fields, unless ``static``, are pytree children.

    JAX rebuilds instances with tracers and placeholders, so validation belongs in a factory.
    """
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))
