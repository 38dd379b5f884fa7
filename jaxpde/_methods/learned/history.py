"""Arrays that change with time, kept at equal steps of `s = √τ`, where τ is the share of time left."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpde._methods.interpolation import lagrange

# A rate of change in τ is singular at `s = 0`, so it is taken no nearer than this.
_NEAREST = 1e-4


def unchanging(array: Array) -> Float[Array, "4 *shape"]:
    return jnp.stack([array] * 4)


def recalled(history: Float[Array, "nodes *shape"], tau: Array) -> tuple[Array, Array]:
    """The array at τ, and its derivative in τ, by cubic interpolation."""
    steps, s = len(history) - 1, jnp.sqrt(jnp.maximum(tau, _NEAREST**2))
    first = jnp.clip(jnp.floor(s * steps) - 1, 0, steps - 3)
    knots = jnp.arange(4, dtype=s.dtype)
    weights, slopes = jax.jvp(lambda at: lagrange(knots, at), (s * steps - first,), (steps / (2 * s),))
    near = jax.lax.dynamic_slice_in_dim(history, first.astype(int), 4)
    # Differences keep a constant exact, which the rate needs in float32.
    value, rate = (sum(w[k] * (near[k] - near[0]) for k in (1, 2, 3)) for w in (weights, slopes))
    return near[0] + value, rate  # type: ignore[return-value]
