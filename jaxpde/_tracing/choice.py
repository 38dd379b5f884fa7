"""Which component of a system a function stands for.

It is one of the function's constants, with a shape and a dtype that no other array has. Whatever is built from such
functions holds that constant too, so the same walls, dates and surfaces serve every component.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

FIRST = np.zeros((1,) * 5, np.uint16)
_AXIS = "jaxpde_component"


def is_choice(leaf: Any) -> bool:
    return getattr(leaf, "shape", None) == FIRST.shape and leaf.dtype == FIRST.dtype


def index_of(choice: Any) -> Array:
    return jax.lax.reshape(choice, ()).astype(np.int32)


def entry(values: Array, k: Array) -> Array:
    """`values[k]`, with no gather."""
    return jnp.where(jax.lax.broadcasted_iota(np.int32, values.shape, 0) == k, values, 0).sum(axis=0)


def selected(tree: Any, k: Any = None) -> Any:
    """The same pytree for component `k`; or as it is."""
    if k is None:
        return tree
    choice = jnp.full(FIRST.shape, k, FIRST.dtype)
    return jax.tree.map(lambda leaf: choice if is_choice(leaf) else leaf, tree)


def side_by_side(function: Callable[..., Any], *stacks: Any) -> Any:
    """`vmap` over the components, which see each other's arrays through `gathered`."""
    return jax.vmap(function, axis_name=_AXIS)(*stacks)


def each(function: Callable[..., Any], tree: Any, count: int | None, *stacks: Any) -> Any:
    """`function(tree, *its own part of stacks)` for every component. With no count, it is simply called."""
    if count is None:
        return function(tree, *stacks)
    return side_by_side(lambda k, *own: function(selected(tree, k), *own), np.arange(count, dtype=np.int32), *stacks)


def mine(stack: Array, choice: Any) -> Array:
    """The chosen component's part of an array; or all of it, if there is no choice."""
    return stack if choice is None else entry(stack, index_of(choice))


def at_rows(stacks: Any, components: Array | None) -> Any:
    """From arrays of shape `(components, rows, ...)`, what each row's own component has."""
    if components is None:
        return stacks
    return jax.tree.map(lambda stack: stack[components, np.arange(len(components))], stacks)


def by_rows(function: Callable[..., Any], tree: Any, components: Array | None, *rows: Any) -> Any:
    """`function(tree, *one row)` for every row, each with its own component."""
    return jax.vmap(lambda k, *row: function(selected(tree, k), *row))(components, *rows)


def gathered(tree: Any) -> Any:
    """Every component's, on a new first axis."""
    return jax.lax.all_gather(tree, _AXIS)


def own_index() -> Array:
    return jax.lax.axis_index(_AXIS)


def asking(make: Callable[[Any], Callable[[Array], Array]], tree: Any) -> Callable[..., Array]:
    """The function `make(tree)` of a point, which may be followed by the component that is wanted."""
    return lambda point, k=None: make(selected(tree, k))(point)
