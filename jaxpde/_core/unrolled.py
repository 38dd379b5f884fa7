"""Rewrites a function's arithmetic on short vectors as arithmetic on their elements.

Mapped over a lattice, a vector such as `z` is one more array to write and read, and its derivative a padded copy for
each element. Scalars fuse into a single loop. An operation with no rule here gets its operands as arrays.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal
from jaxtyping import Array

from jaxpde._core import extremes
from jaxpde._core.folding import apply_equation, moved

# Enough for a 3×3 matrix. Beyond it, compiling costs more than fusing saves.
_LONGEST = 9
_ELEMENTWISE = frozenset(
    "abs add and convert_element_type cos div eq exp ge gt integer_pow le log lt max min mul ne neg not or pow "  # noqa: SIM905
    "select_n sin sqrt square stop_gradient sub tanh".split()
)
_MOVES = frozenset({"broadcast_in_dim", "concatenate", "reshape", "rev", "slice", "squeeze", "stack", "transpose"})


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


def _elementwise_rule(equation: JaxprEqn) -> Callable[..., Array] | None:
    name, parameters = equation.primitive.name, equation.params
    if name == "custom_jvp_call":
        inner = parameters["call_jaxpr"].jaxpr
        if inner.debug_info.func_name == extremes.of_two.fun.__name__:
            return lambda a, b: extremes.of_two(a, b, inner.eqns[-1].primitive.name == "max")
    return functools.partial(equation.primitive.bind, **parameters) if name in _ELEMENTWISE else None


def _on_cells(equation: JaxprEqn, values: list[Any]) -> tuple[list[Array], tuple[int, ...]] | None:
    """The elements of the equation's one output, and its shape."""
    avals: list[Any] = [variable.aval for variable in (*equation.invars, *equation.outvars)]
    name, shape = equation.primitive.name, getattr(avals[-1], "shape", ())
    if len(equation.outvars) != 1 or not all(0 < getattr(aval, "size", 0) <= _LONGEST for aval in avals):
        return None
    tables = [np.arange(aval.size).reshape(aval.shape) for aval in avals[:-1]]
    if name in _MOVES:
        starts = np.cumsum([0, *(table.size for table in tables)])
        numbered = [np.array(start + table, np.int32) for start, table in zip(starts, tables, strict=False)]
        pool = [element for value in values for element in _elements(value)]
        return [pool[i] for i in moved(equation, numbered).flat], shape
    if not any(isinstance(value, _Cells) for value in values):
        return None
    if name == "reduce_sum" and not shape:
        return [functools.reduce(jnp.add, _elements(values[0]))], shape
    if (rule := _elementwise_rule(equation)) is None:
        return None
    columns = [
        [pool[i] for i in np.broadcast_to(table, shape).flat]
        for pool, table in zip(map(_elements, values), tables, strict=True)
    ]
    return [rule(*operands) for operands in zip(*columns, strict=True)], shape


def _run(jaxpr: Jaxpr, inputs: Sequence[Any]) -> list[Any]:
    scope = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, Literal) else scope[variable]

    for equation in jaxpr.eqns:
        values = [read(variable) for variable in equation.invars]
        if equation.primitive.name == "jit":
            outputs = _run(equation.params["jaxpr"].jaxpr, [*equation.params["jaxpr"].consts, *values])
        elif found := _on_cells(equation, values):
            outputs = [_Cells(*found) if found[1] else found[0][0]]
        else:
            outputs = apply_equation(jaxpr, equation, [_array(value) for value in values])
        scope.update(zip(equation.outvars, outputs, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def unrolled(function: Callable[..., Array], *arguments: Any) -> Array:
    """`function(*arguments)`. Vectors that it stacks from scalars are never formed, as far as the rules go."""
    closed = jax.make_jaxpr(function)(*arguments)
    return _array(_run(closed.jaxpr, [*closed.consts, *jax.tree.leaves(arguments)])[0])
