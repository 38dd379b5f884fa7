"""The covariance `2 G_γ` and its root, from G's slopes in the Hessian entries that it reads."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpde._problem.pattern import Pattern
from jaxpde._support import linalg


def variances(pattern: Pattern, slopes: Float[Array, " entries"]) -> Float[Array, " d"]:
    return 2 * jnp.maximum(slopes[: pattern.d], 0)


def correlated(pattern: Pattern, slopes: Float[Array, " entries"]) -> tuple[Array, Float[Array, " entries"]]:
    """The standard deviations, and the slopes that G would have if they were all one."""
    deviation = jnp.sqrt(variances(pattern, slopes))
    safe = jnp.where(deviation > 0, deviation, 1)
    return deviation, 2 * slopes / pattern.outer(safe, safe)


def volatility(pattern: Pattern, slopes: Float[Array, " entries"]) -> Float[Array, " d"] | Float[Array, "d d"]:
    """The root: its diagonal when G reads no cross derivative, else a Cholesky factor."""
    deviation, entries = correlated(pattern, slopes)
    if not pattern.cross:
        return deviation
    correlation = pattern.coefficient(entries)
    # The lifted diagonal lets perfect correlation through. Just beyond a curved edge the last pivot is the one that
    # turns negative, so it is raised by one and then cut at zero. Any other indefinite matrix loses its cross terms.
    identity = jnp.eye(pattern.d, dtype=slopes.dtype)
    lifted = jnp.where(identity > 0, 1 + 16 * pattern.d * jnp.finfo(slopes.dtype).eps, correlation)
    factor, last = linalg.cholesky(lifted + jnp.diag(identity[-1])), jnp.diag(identity[-1]) > 0
    factor = jnp.where(last, jnp.sqrt(jnp.maximum(factor[-1, -1] ** 2 - 1, lifted[-1, -1] - 1)), factor)
    return deviation[:, None] * jnp.where(jnp.isfinite(factor).all(), factor, identity)


def times(matrix: Array, vector: Float[Array, " d"]) -> Float[Array, " d"]:
    """The product with a matrix that may be held as its diagonal."""
    return matrix * vector if matrix.ndim == 1 else jnp.sum(matrix * vector, axis=1)
