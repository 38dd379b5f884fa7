"""A function that is called before it is known: the later solution, which an event's update reads."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching
from jaxtyping import Array, Float

from jaxpde._tracing.traced import Traced
from jaxpde._tracing.walk import Operation, operations, walk

_call = Primitive("jaxpde_later")
_call.def_abstract_eval(lambda points: jax.core.ShapedArray(points.shape[:-1], points.dtype))
batching.primitive_batchers[_call] = lambda points, axes: (_call.bind(jnp.moveaxis(points[0], axes[0], 0)), 0)


def _no_derivative(*_: Any) -> Any:
    raise TypeError("An event's `update` cannot differentiate `u`. Take a difference of two of its values.")


ad.primitive_jvps[_call] = _no_derivative


def placeholder(point: Float[Array, " d"]) -> Float[Array, ""]:
    """It can only be traced, and mapped."""
    return _call.bind(point)


def calls_are_plain(function: Traced) -> bool:
    """Whether none is inside a loop, a branch or a custom derivative, where `answered` would not find it."""
    met: list[bool] = []

    def rule(operation: Operation, *_: Any) -> Sequence[Any]:
        met.append(operation.primitive is _call)
        return [None] * len(operation.outputs)

    walk(function.program.jaxpr, [None] * (len(function.constants) + len(function.shapes)), rule)
    return sum(met) == sum(operation.primitive is _call for operation in operations(function.program.jaxpr))


def answered(function: Traced, answer: Callable[[Float[Array, "n d"]], Float[Array, " n"]], *arguments: Any) -> Array:
    """The function's result, with `answer` in place of the `placeholder`. Calls always come in the same order."""

    def rule(operation: Operation, *values: Any) -> Sequence[Any]:
        if operation.primitive is not _call:
            return operation.apply(*values)
        points = jnp.asarray(values[0])
        return [answer(points.reshape(-1, points.shape[-1])).reshape(points.shape[:-1])]

    return function.rewritten(rule, *(jnp.asarray(a, s.dtype) for a, s in zip(arguments, function.shapes, strict=True)))
