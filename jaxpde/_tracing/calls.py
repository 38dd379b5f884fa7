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
_call.def_abstract_eval(lambda points, **_: jax.core.ShapedArray(points.shape[:-1], points.dtype))
batching.primitive_batchers[_call] = lambda points, axes, **own: (
    _call.bind(jnp.moveaxis(points[0], axes[0], 0), **own),
    0,
)


def _no_derivative(*_: Any, **__: Any) -> Any:
    raise TypeError("An event's `update` cannot differentiate `u`. Take a difference of two of its values.")


ad.primitive_jvps[_call] = _no_derivative


def placeholder(point: Float[Array, " d"], component: int | None = None) -> Float[Array, ""]:
    """It can only be traced, and mapped."""
    return _call.bind(point, component=component)


def calls_are_plain(function: Traced) -> bool:
    """Whether none is inside a loop, a branch or a custom derivative, where `answered` would not find it."""
    met: list[bool] = []

    def rule(operation: Operation, *_: Any) -> Sequence[Any]:
        met.append(operation.primitive is _call)
        return [None] * len(operation.outputs)

    walk(function.program.jaxpr, [None] * (len(function.constants) + len(function.shapes)), rule)
    return sum(met) == sum(operation.primitive is _call for operation in operations(function.program.jaxpr))


def answered(function: Traced, answer: Callable[..., Float[Array, " n"]], *arguments: Any) -> Array:
    """The function's result, with `answer` in place of the `placeholder`. Calls always come in the same order.

    `answer` takes a batch of points, and then the component if there is one.
    """

    def rule(operation: Operation, *values: Any) -> Sequence[Any]:
        if operation.primitive is not _call:
            return operation.apply(*values)
        points, k = jnp.asarray(values[0]), operation.params["component"]
        return [answer(points.reshape(-1, points.shape[-1]), *[k][: k is not None]).reshape(points.shape[:-1])]

    return function.rewritten(rule, *(jnp.asarray(a, s.dtype) for a, s in zip(arguments, function.shapes, strict=True)))
