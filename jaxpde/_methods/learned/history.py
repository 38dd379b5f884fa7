"""Arrays that change with time, kept at equal steps of `s = √τ`, where τ is the share of time left."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpde._methods.interpolation import lagrange
from jaxpde._support import only_if

# A rate of change in τ is singular at `s = 0`, so it is taken no nearer than this.
_NEAREST = 1e-4
# The nodes to interpolate between: as a rule, and in a layer, where an array can halve from one node to the next.
_CUBIC, _STEEP = 4, 8


def unchanging(array: Array) -> Float[Array, "4 *shape"]:
    return jnp.stack([array] * _CUBIC)


def node_times(count: int, dtype: Any, warp: Array | None = None) -> Float[Array, " count"]:
    """The τ of each node. A `warp`, below one, crowds them at the start too."""
    plain = jnp.linspace(0, 1, count, dtype=dtype) ** 2
    return plain if warp is None else plain + warp * plain * (1 - plain)


def resampled(history: Float[Array, "nodes *shape"], count: int, steep: Array | None) -> Float[Array, "count *shape"]:
    later = jax.vmap(lambda tau: recalled(history, tau, None, steep)[0])(node_times(count, history.dtype)[1:])
    return jnp.concatenate([history[:1], later])


def recalled(
    history: Float[Array, "nodes *shape"], tau: Array, warp: Array | None = None, steep: Array | None = None
) -> tuple[Array, Array]:
    """The array at τ, and its derivative in τ: by cubic interpolation, or of a higher order if it is `steep`."""
    if warp is not None:
        root = jnp.sqrt((1 - warp) ** 2 + 4 * warp * jnp.where(tau <= 1, 1 - tau, 0))
        plain = recalled(history, 2 * tau / (1 + warp + root))
        return plain[0], plain[1] / root
    cubic = _interpolated(history, tau, _CUBIC)
    return cubic if steep is None else only_if(steep, lambda: _interpolated(history, tau, _STEEP), cubic)


def _interpolated(history: Float[Array, "nodes *shape"], tau: Array, count: int) -> tuple[Array, Array]:
    steps, s = len(history) - 1, jnp.sqrt(jnp.maximum(tau, _NEAREST**2))
    first = jnp.clip(jnp.floor(s * steps) + 1 - count // 2, 0, steps + 1 - count)
    knots = jnp.arange(count, dtype=s.dtype)
    weights, slopes = jax.jvp(lambda at: lagrange(knots, at), (s * steps - first,), (steps / (2 * s),))
    near = jax.lax.dynamic_slice_in_dim(history, first.astype(int), count)
    # Differences keep a constant exact, which the rate needs in float32.
    value, rate = (sum(w[k] * (near[k] - near[0]) for k in range(1, count)) for w in (weights, slopes))
    return near[0] + value, rate  # type: ignore[return-value]
