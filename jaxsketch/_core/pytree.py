"""Dataclasses as pytrees."""

import dataclasses
from typing import Any, TypeVar

import jax

Class = TypeVar("Class", bound=type)


def static(**options: Any) -> Any:
    """Marks a field as static: part of the pytree's structure, and not a leaf."""
    return dataclasses.field(metadata={"static": True}, **options)


def pytree(cls: Class) -> Class:
    """Makes a dataclass a pytree whose structure includes its class.

    With `jax.tree_util.register_dataclass`, two classes with the same number of fields have equal
    structures, and `jax.jit` then sometimes runs the code that it compiled for the other.
    """
    fields = dataclasses.fields(cls)
    fixed = [field.name for field in fields if field.metadata.get("static")]
    data = [field.name for field in fields if field.name not in fixed]
    keys = [jax.tree_util.GetAttrKey(name) for name in data]

    def flatten(node: Any) -> tuple[list[Any], tuple[Any, ...]]:
        return [getattr(node, name) for name in data], (cls, *(getattr(node, n) for n in fixed))

    def flatten_with_keys(node: Any) -> tuple[list[Any], tuple[Any, ...]]:
        children, structure = flatten(node)
        return list(zip(keys, children, strict=True)), structure

    def unflatten(structure: Any, children: Any) -> Any:
        return cls(**dict(zip(fixed + data, (*structure[1:], *children), strict=True)))

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    return cls
