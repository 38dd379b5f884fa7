"""Where each coordinate ends by itself, as a variance does at zero."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxpde._problem import Bounds, Equation, Jet
from jaxpde._scheme.probes import all_finite, terminal_jet

# The search goes out to these many times `|x0|` plus a standard deviation, and then halves its bracket.
_RUNGS, _HALVINGS = (0.5, 1.0, 2.0, 4.0, 8.0), 40
# At an edge the diffusion has fallen below this share of what it is nearby. Else noise would carry paths across.
_VANISHED = 1e-2
# Axes that are searched at once.
_BATCH = 32


def find_edges(equation: Equation) -> Bounds | None:
    """Along each axis through `x0`, the last points before G stops being finite or parabolic; or infinities."""
    if not equation.generator.depends_on([1]):
        return None
    t, x0, d, dtype = equation.horizon / 2, equation.x0, equation.d, equation.dtype
    jet = terminal_jet(equation, x0)

    def diffusion(axis: Array, at: Array) -> Array:
        """NaN where G makes no sense."""
        own = jnp.arange(d) == axis
        direction = Jet(0 * jet.y, 0 * jet.z, (jnp.arange(equation.pattern.size) == axis).astype(dtype))
        value, slope = jax.jvp(lambda jet: equation(t, jnp.where(own, at, x0), jet), (jet,), (direction,))
        return jnp.where(all_finite(value, slope) & (slope >= 0), slope, jnp.nan)

    def search(axes: Array) -> Array:
        start, sides, rungs = x0[axes % d], jnp.where(axes < d, -1, 1).astype(dtype), jnp.array(_RUNGS, dtype)

        def look(state: tuple[Array, ...]) -> tuple[Array, ...]:
            i, near, far, last, largest, unit = state
            rung = jnp.where(i > 0, rungs[jnp.clip(i - 1, 0, len(_RUNGS) - 1)] * unit, 0)
            distance = jnp.where(jnp.isfinite(far), (near + far) / 2, rung)
            found = jax.vmap(diffusion)(axes % d, start + sides * distance)
            unit = jnp.where(i == 0, jnp.abs(start) + jnp.sqrt(2 * found * equation.horizon), unit)
            inside = jnp.isfinite(found)
            near, far = jnp.where(inside, distance, near), jnp.where(inside, far, distance)
            return i + 1, near, far, jnp.where(inside, found, last), jnp.fmax(largest, found), unit

        def unfinished(state: tuple[Array, ...]) -> Array:
            return state[0] <= len(_RUNGS) + jnp.where(jnp.isfinite(state[2]).any(), _HALVINGS, 0)

        zero = jnp.zeros_like(start)
        first: tuple[Array, ...] = jnp.int32(0), zero, zero + jnp.inf, zero + jnp.nan, zero, zero
        _, near, far, last, largest, _ = jax.lax.while_loop(unfinished, look, first)
        return start + sides * jnp.where(jnp.isfinite(far) & (last <= _VANISHED * largest), near, jnp.inf)

    batch = min(2 * d, _BATCH)
    axes = jnp.arange(-(-2 * d // batch) * batch) % (2 * d)
    low, high = jax.lax.map(search, axes.reshape(-1, batch)).ravel()[: 2 * d].reshape(2, d)
    return low, high
