"""Ordinary differential equations, by Bogacki and Shampine's pair with steps that adapt."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

# Where each stage starts, the last being the step itself; and the step's error.
_STAGES = np.array([[0, 0, 0, 0], [1 / 2, 0, 0, 0], [0, 3 / 4, 0, 0], [2 / 9, 1 / 3, 4 / 9, 0]])
_ERROR = np.array([-5 / 72, 1 / 12, 1 / 9, -1 / 8])
# The relative error of one step.
TOLERANCE = 1e-6
# The most steps between two nodes, which only a blow-up needs; or a stiff equation, whose solution grows by less than
# this factor meanwhile.
_MOST_STEPS, _MOST_STIFF_STEPS, _GROWTH = 200, 5000, 2.0
# The next step aims at this share of the longest that would do, and differs from the last by a factor in this range.
_SAFETY, _SHRINK, _GROW = 0.9, 0.2, 4.0
# A stiff equation's steps grow until its fastest mode rings at the tolerance, which is much in a residual. A step of
# this share of that length wipes the mode out. So if many steps lead to a node, they are cut over so many lengths.
_DAMPING, _MANY, _LANDING = 0.635, 8, 3


class _March(NamedTuple):
    """`slope` is the rate there, once a step has been tried. `wanted` is the length of the next."""

    value: Array
    t: Array
    slope: Array
    tried: Array
    wanted: Array


def integrate(rate: Callable[..., Array], first: Array, nodes: Array, tolerance: Any = TOLERANCE) -> Array:
    """The solution at each node, from `first` at zero, for `rate(t, value)`. NaN from any time that it blows up."""
    dtype = first.dtype
    stages, tolerance = jnp.asarray(_STAGES, dtype), jnp.maximum(tolerance, 100 * float(jnp.finfo(dtype).eps))

    def attempt(end: Array, last: _March, count: Array) -> _March:
        value, t, slope, tried, wanted = last
        landing = (count > _MANY) & (end - t < _LANDING * wanted)
        h = jnp.minimum(jnp.where(landing, _DAMPING * wanted, wanted), end - t)

        def stage(k: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
            start = value + h * jnp.tensordot(stages[k], found[1], 1)
            return start, found[1].at[k].set(rate(t + h * stages[k].sum(), start))

        rates = jnp.zeros((4, *value.shape), dtype).at[0].set(slope)
        stepped, rates = jax.lax.fori_loop(tried, jnp.int32(4), stage, (value, rates))
        miss = h * jnp.abs(jnp.tensordot(_ERROR.astype(dtype), rates, 1)).max()
        excess = miss / (tolerance * jnp.abs(stepped).max() + jnp.finfo(dtype).tiny)
        good, change = excess <= 1, jnp.minimum(jnp.fmax(_SAFETY / jnp.cbrt(excess), _SHRINK), _GROW)
        reached = jnp.where(good, jnp.where(h < end - t, t + h, end), t)
        wanted = jnp.where(reached == end, jnp.maximum(wanted, h * change), h * change)
        wanted = jnp.where(landing & good, last.wanted, wanted)
        return _March(jnp.where(good, stepped, value), reached, jnp.where(good, rates[3], rates[0]), tried | 1, wanted)

    def advance(march: _March, end: Array) -> tuple[_March, Array]:
        def more(state: tuple[_March, Array]) -> Array:
            (value, t, *_), count = state
            most = jnp.where(jnp.abs(value).max() < bound, _MOST_STIFF_STEPS, _MOST_STEPS)
            return (t < end) & (count < most) & jnp.isfinite(value.ravel()[0])

        bound = _GROWTH * jnp.abs(march.value).max()
        march = jax.lax.while_loop(more, lambda state: (attempt(end, *state), state[1] + 1), (march, jnp.int32(0)))[0]
        value = jnp.where(march.t < end, jnp.nan, march.value)
        return march._replace(value=value, t=end), value

    zero = jnp.zeros((), dtype)
    return jax.lax.scan(advance, _March(first, zero, jnp.zeros_like(first), jnp.int32(0), zero + 1), nodes)[1]
