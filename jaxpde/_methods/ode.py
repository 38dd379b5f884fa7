"""Ordinary differential equations, by Bogacki and Shampine's pair with steps that adapt."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

# Where each stage starts, the last being the step itself; and the step's error.
_STAGES = np.array([[0, 0, 0, 0], [1 / 2, 0, 0, 0], [0, 3 / 4, 0, 0], [2 / 9, 1 / 3, 4 / 9, 0]])
_ERROR = np.array([-5 / 72, 1 / 12, 1 / 9, -1 / 8])
# The relative error of one step; and the most steps between two nodes, which only a blow-up needs.
_TOLERANCE, _MOST_STEPS = 1e-6, 200
# The next step aims at this share of the longest that would do, and differs from the last by a factor in this range.
_SAFETY, _SHRINK, _GROW = 0.9, 0.2, 4.0


def integrate(rate: Callable[..., Array], first: Array, nodes: Array, tolerance: float = _TOLERANCE) -> Array:
    """The solution at each node, from `first` at zero, for `rate(t, value)`. NaN from any time that it blows up."""
    dtype = first.dtype
    stages, tolerance = jnp.asarray(_STAGES, dtype), max(tolerance, 100 * float(jnp.finfo(dtype).eps))

    def attempt(state: tuple[Array, ...]) -> tuple[Array, ...]:
        value, t, end, wanted, count = state
        h = jnp.minimum(wanted, end - t)

        def stage(k: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
            start = value + h * jnp.tensordot(stages[k], found[1], 1)
            return start, found[1].at[k].set(rate(t + h * stages[k].sum(), start))

        stepped, rates = jax.lax.fori_loop(0, 4, stage, (value, jnp.zeros((4, *value.shape), dtype)))
        miss = h * jnp.abs(jnp.tensordot(_ERROR.astype(dtype), rates, 1)).max()
        excess = miss / (tolerance * jnp.abs(stepped).max() + jnp.finfo(dtype).tiny)
        good, change = excess <= 1, jnp.minimum(jnp.fmax(_SAFETY / jnp.cbrt(excess), _SHRINK), _GROW)
        reached = jnp.where(good, jnp.where(h < end - t, t + h, end), t)
        wanted = jnp.where(reached == end, jnp.maximum(wanted, h * change), h * change)
        return jnp.where(good, stepped, value), reached, end, wanted, count + 1

    def advance(carry: tuple[Array, ...], end: Array) -> tuple[Any, Array]:
        value, t, _, wanted, _ = jax.lax.while_loop(
            lambda state: (state[1] < end) & (state[-1] < _MOST_STEPS) & jnp.isfinite(state[0].ravel()[0]),
            attempt,
            (*carry[:2], end, carry[2], jnp.int32(0)),
        )
        value = jnp.where(t < end, jnp.nan, value)
        return (value, end, wanted), value

    zero = jnp.zeros((), dtype)
    return jax.lax.scan(advance, (first, zero, zero + 1), nodes)[1]
