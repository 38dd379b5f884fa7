"""Runs one equation of a trace: on tracers, or at once if its operands are known."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal


def _spread(array: np.ndarray, axes: Sequence[int], shape: tuple[int, ...]) -> np.ndarray:
    sizes = dict(zip(axes, array.shape, strict=True))
    return np.broadcast_to(array.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _sliced(array: np.ndarray, start_indices: Any, limit_indices: Any, strides: Any) -> np.ndarray:
    return array[tuple(map(slice, start_indices, limit_indices, strides or [1] * array.ndim))]


# What indices and masks are made with. NumPy gives the same bits, and XLA would compile a program for each.
_IN_NUMPY: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "broadcast_in_dim": lambda array, shape, broadcast_dimensions, **_: _spread(array, broadcast_dimensions, shape),
    "concatenate": lambda *arrays, dimension: np.concatenate(arrays, dimension),
    "eq": np.equal,
    "iota": lambda shape, dimension, **_: _spread(np.arange(shape[dimension]), [dimension], shape),
    "lt": np.less,
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases),
    "slice": _sliced,
    "squeeze": lambda array, dimensions: np.squeeze(array, tuple(dimensions)),
    "stack": lambda *arrays, axis: np.stack(arrays, axis),
    "transpose": lambda array, permutation: np.transpose(array, permutation),
}


def apply_equation(jaxpr: Jaxpr, equation: JaxprEqn, values: Sequence[Any]) -> list[Any]:
    """Through `eval_jaxpr`, whose interface is steadier than that of primitives."""
    bound = {v: x for v, x in zip(equation.invars, values, strict=True) if not isinstance(v, Literal)}
    single = jaxpr.replace(constvars=[], invars=list(bound), outvars=equation.outvars, eqns=[equation])
    return jax.core.eval_jaxpr(single, [], *bound.values())


def fold(jaxpr: Jaxpr, equation: JaxprEqn, values: Sequence[Any]) -> list[Any]:
    """The outputs as known arrays, even under `jit`."""
    avals: list[Any] = [variable.aval for variable in (*equation.invars, *equation.outvars)]
    if equation.primitive.name in _IN_NUMPY and all(isinstance(aval.dtype, np.dtype) for aval in avals):
        return [
            np.array(_IN_NUMPY[equation.primitive.name](*map(np.asarray, values), **equation.params), avals[-1].dtype)
        ]
    with jax.ensure_compile_time_eval():
        return apply_equation(jaxpr, equation, values)


def moved(equation: JaxprEqn, tables: Sequence[np.ndarray], *indices: Any) -> np.ndarray:
    """What an equation that only moves elements does to these tables, in place of its data."""
    if equation.primitive.name in _IN_NUMPY:
        return _IN_NUMPY[equation.primitive.name](*tables, **equation.params)
    with jax.ensure_compile_time_eval():
        return np.asarray(equation.primitive.bind(*tables, *indices, **equation.params))
