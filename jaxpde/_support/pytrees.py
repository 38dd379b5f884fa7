"""Operations on all the arrays of a pytree at once."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp


def pick(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda a: a[index], tree)


def either(flag: Any, new: Any, old: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), new, old)


def merged(tree: Any) -> Any:
    """With the first two axes made one."""
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), tree)


def zeros_of(shapes: Any) -> Any:
    return jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)


def replaced(module: Any, **fields: Any) -> Any:
    """A copy that skips `__init__`, and so its checks."""
    copy = object.__new__(type(module))
    for field in dataclasses.fields(module):
        object.__setattr__(copy, field.name, fields.pop(field.name, getattr(module, field.name)))
    assert not fields
    return copy


def unstacked(tree: Any) -> list[Any]:
    """One pytree for each row."""
    rows = len(jax.tree.leaves(tree)[0])
    return [jax.tree.map(lambda a, k=k: jax.lax.index_in_dim(a, k, keepdims=False), tree) for k in range(rows)]
