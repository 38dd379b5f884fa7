"""Sums that fuse; and maxima, minima and norms whose derivatives are never NaN.

Maxima are differentiated by comparing their operands. JAX's own rules look for the operand that equals the result.
Where XLA computes an operand twice and rounds it differently, they find none, and the derivative is NaN or zero.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpde._tracing.walk import Operation

# XLA's CPU backend hands sums to a library, which cuts its fused loops in two. For sums this short, writing
# out the additions makes the tree's step about eight times faster.
_LONGEST_UNROLLED = 4


def total(array: Array) -> Float[Array, ""]:
    """The sum of all elements."""
    if not 0 < array.size <= _LONGEST_UNROLLED:
        return jnp.sum(array)
    first, *rest = (jax.lax.index_in_dim(jnp.ravel(array), i, keepdims=False) for i in range(array.size))
    return sum(rest, first)


def with_own_reductions(operation: Operation, *values: Any) -> Sequence[Any]:
    """A rule that puts these in place of JAX's."""
    name, (output, *_) = operation.name, operation.outputs or [None]
    if name == "reduce_sum" and not output.shape:
        return [total(values[0]).astype(output.dtype)]
    if name == "dot_general" and not output.shape and np.ndim(values[0]) == 1:
        return [total(jnp.multiply(*values)).astype(output.dtype)]
    if name in ("reduce_max", "reduce_min") and jnp.issubdtype(output.dtype, jnp.floating):
        return [over_axes(values[0], tuple(operation.params["axes"]), name == "reduce_max")]
    if name in ("max", "min") and jnp.issubdtype(output.dtype, jnp.floating):
        return [of_two(*(jnp.asarray(value, output.dtype) for value in values), name == "max")]
    if name in ("sqrt", "cbrt", "pow") and jnp.issubdtype(output.dtype, jnp.floating):
        return [_level_at_zero(operation, *values)]
    return operation.apply(*values)


def _level_at_zero(operation: Operation, base: Array, *exponent: Array) -> Array:
    """A root with a slope of zero at zero, in place of infinity. So `norm` has a subgradient there, and not NaN."""
    at_zero = (base == 0) & (((exponent[0] > 0) & (exponent[0] < 1)) if exponent else True)
    return jnp.where(at_zero, 0, operation.apply(jnp.where(at_zero, 1, base), *exponent)[0])


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def of_two(a: Array, b: Array, largest: bool) -> Array:
    """As in JAX, a tie splits the derivative."""
    return jax.lax.max(a, b) if largest else jax.lax.min(a, b)


@of_two.defjvp
def _by_order(largest: bool, primals: Any, tangents: Any) -> tuple[Array, Array]:
    a, b = primals if largest else primals[::-1]
    tangent = jnp.where(a > b, tangents[0], jnp.where(a < b, tangents[1], (tangents[0] + tangents[1]) / 2))
    return of_two(primals[0], primals[1], largest), tangent


@partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def over_axes(array: Array, axes: tuple[int, ...], largest: bool) -> Array:
    """A tie goes to the first."""
    return array.max(axes) if largest else array.min(axes)


@over_axes.defjvp
def _by_position(axes: tuple[int, ...], largest: bool, primals: Any, tangents: Any) -> tuple[Array, Array]:
    kept = [size for axis, size in enumerate(primals[0].shape) if axis not in axes]
    array, tangent = (jnp.moveaxis(a, axes, range(len(axes))).reshape(-1, *kept) for a in (*primals, *tangents))
    rank = jax.lax.broadcasted_iota(jnp.int32, array.shape, 0)
    chosen = rank == (array.argmax(0) if largest else array.argmin(0))[None]
    return over_axes(primals[0], axes, largest), jnp.where(chosen, tangent, 0).sum(0)
