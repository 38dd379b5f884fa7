"""Shifts, stencils and sums on arrays of nodes, written so that they trace, compile and run quickly."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

# Neighbours on each side in the high-order differences, which are of sixth order.
REACH = 3
OFFSETS = (*range(-REACH, 0), *range(1, REACH + 1))


def where(condition: Any, a: Any, b: Any) -> Array:
    """`jnp.where`, without the nested call that makes it several times slower to trace and to lower."""
    shape, dtype = np.broadcast_shapes(*map(np.shape, (condition, a, b))), jnp.result_type(a, b)

    def full(value: Any, dtype: Any) -> Any:
        if not isinstance(value, jax.Array):
            value = np.asarray(value, dtype)
        elif value.dtype != dtype:
            value = jax.lax.convert_element_type(value, dtype)
        axes = range(len(shape) - value.ndim, len(shape))
        return value if value.shape == shape else jax.lax.broadcast_in_dim(value, shape, tuple(axes))

    return jax.lax.select(full(condition, np.dtype(bool)), full(a, dtype), full(b, dtype))


def stored(array: Array, one: Array) -> Array:
    """The array itself, computed once.

    XLA's CPU backend repeats a stencil in every loop that reads it, but it does not repeat a division. `one` must be
    a 1 that the compiler cannot see.
    """
    return array / one


def along(values: Array, k: int, d: int) -> Array:
    """Values of axis `k`, shaped to broadcast over the grid."""
    return values if d == 1 else jax.lax.expand_dims(values, [j for j in range(d) if j != k])


def neighbours(u: Array, k: int, offsets: tuple[int, ...]) -> list[Array]:
    """`u` shifted along axis `k` by each offset, with zeros beyond the array."""
    reach, n = max(map(abs, offsets)), u.shape[k]
    widths = [(reach * (j == k), reach * (j == k), 0) for j in range(u.ndim)]
    padded = jax.lax.pad(u, np.zeros((), u.dtype), widths)
    return [jax.lax.slice_in_dim(padded, reach + offset, reach + offset + n, axis=k) for offset in offsets]


def weighted(weights: Array | None, around: list[Array], k: int) -> Array:
    """A high-order stencil along axis `k`, applied to `differences`."""
    assert weights is not None
    if weights.ndim > 2:  # Each line has its own.
        return sum(map(jax.lax.mul, weights[1:], around[1:]), weights[0] * around[0])
    shape = [n if j == k else 1 for j, n in enumerate(around[0].shape)]
    rows = (jax.lax.reshape(jax.lax.slice_in_dim(weights, j, j + 1), shape) for j in range(len(around)))
    first, *rest = map(jax.lax.mul, rows, around)
    return sum(rest, first)


def running_sum(terms: Float[Array, " n"]) -> Float[Array, " n+1"]:
    """From zero. As a loop it compiles sooner than `jnp.cumsum`, and never decreases by rounding."""
    total, before = jax.lax.scan(lambda total, term: (total + term, total), jnp.zeros((), terms.dtype), terms)
    return jnp.concatenate([before, total[None]])


def clipped(x: Array, box: Any) -> Array:
    """Between the two ends in `box`. Its derivative is one on them too."""
    return where(x < box[0], box[0], where(x > box[1], box[1], x))
