"""Maxima and minima that are differentiated by comparing their operands.

JAX's own rules look for the operand that equals the result. Where XLA computes an operand twice and rounds it
differently, they find none, and the derivative is NaN or zero.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array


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
