"""Rewrites a function's arithmetic on short vectors as arithmetic on their elements.

Mapped over a lattice, a vector such as `z` is one more array to write and read, and its derivative a padded copy for
each element. Scalars fuse into a single loop. An operation with no rule here gets its operands as arrays.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxpde._tracing import reductions
from jaxpde._tracing.walk import MOVES, Operation, rewritten

# Enough for a 3×3 matrix. Beyond it, compiling costs more than fusing saves.
_LONGEST = 9
_ELEMENTWISE = frozenset(
    "abs add and convert_element_type cos div eq exp ge gt integer_pow le log lt max min mul ne neg not or pow "  # noqa: SIM905
    "select_n sin sqrt square stop_gradient sub tanh".split()
)


class _Cells:
    """An array held as a list of its elements."""

    def __init__(self, elements: Sequence[Array], shape: tuple[int, ...]) -> None:
        self.elements, self.shape = list(elements), shape


def _array(value: Any) -> Any:
    return jnp.stack(value.elements).reshape(value.shape) if isinstance(value, _Cells) else value


def _elements(value: Any) -> list[Array]:
    if isinstance(value, _Cells):
        return value.elements
    return list(jnp.ravel(value)) if np.ndim(value) else [value]


def _elementwise(operation: Operation) -> Callable[..., Array] | None:
    if operation.name == "custom_jvp_call":
        inner = operation.params["call_jaxpr"].jaxpr
        if inner.debug_info.func_src_info.startswith(f"of_two at {reductions.__file__}"):
            return lambda a, b: reductions.of_two(a, b, inner.eqns[-1].primitive.name == "max")
    return functools.partial(operation.primitive.bind, **operation.params) if operation.name in _ELEMENTWISE else None


def _on_cells(operation: Operation, values: Sequence[Any]) -> list[Array] | None:
    """The elements of the operation's one output."""
    avals = [*operation.inputs, *operation.outputs]
    if len(operation.outputs) != 1 or not all(0 < getattr(aval, "size", 0) <= _LONGEST for aval in avals):
        return None
    tables, shape = [np.arange(aval.size).reshape(aval.shape) for aval in operation.inputs], avals[-1].shape
    if operation.name in MOVES:
        starts = np.cumsum([0, *(table.size for table in tables)])
        numbered = [np.array(start + table, np.int32) for start, table in zip(starts, tables, strict=False)]
        pool = [element for value in values for element in _elements(value)]
        return [pool[i] for i in operation.move(*numbered).flat]
    if not any(isinstance(value, _Cells) for value in values):
        return None
    if operation.name == "reduce_sum" and not shape:
        return [functools.reduce(jnp.add, _elements(values[0]))]
    if (function := _elementwise(operation)) is None:
        return None
    columns = [
        [pool[i] for i in np.broadcast_to(table, shape).flat]
        for pool, table in zip(map(_elements, values), tables, strict=True)
    ]
    return [function(*operands) for operands in zip(*columns, strict=True)]


def _rule(operation: Operation, *values: Any) -> Sequence[Any]:
    if (elements := _on_cells(operation, values)) is None:
        return operation.apply(*map(_array, values))
    shape = operation.outputs[0].shape
    return [_Cells(elements, shape) if shape else elements[0]]


def unrolled(function: Callable[..., Array], *arguments: Any) -> Array:
    """`function(*arguments)`. Vectors that it stacks from scalars are never formed, as far as the rules go."""
    return _array(rewritten(function, _rule)(*arguments))
