"""The smallest weight `1 + h (F_y + F_z·K1 + F_γ:K2)` over the outcomes of ξ, at one probe."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpde._problem import Jet, Pattern, times
from jaxpde._scheme.step import Local
from jaxpde._support import linalg

# 3^6 outcomes at each of some thousand probes take a few hundredths of a second.
LARGEST_ENUMERATED = 6


class Whitened(NamedTuple):
    """G's derivatives in the frame of σ0: `G_y`, `σ0⁻¹ G_z`, and `σ0⁻¹ G_γ σ0⁻ᵀ` split at its diagonal."""

    rate: Float[Array, ""]
    drift: Float[Array, " d"]
    alpha: Float[Array, " d"]
    cross: Float[Array, "d d"] | None


def whiten(inverse: Array, epsilon: Array, slope: Jet, pattern: Pattern) -> Whitened:
    """`inverse` is `σ0⁻¹`, or its diagonal."""
    drift = times(inverse, slope.z)
    if inverse.ndim == 1 and not pattern.cross:
        return Whitened(slope.y, drift, (slope.gamma + epsilon) * inverse**2, None)
    matrix = pattern.coefficient(slope.gamma) + jnp.diag(epsilon)
    matrix = matrix * jnp.outer(inverse, inverse) if inverse.ndim == 1 else inverse @ matrix @ inverse.T
    return Whitened(slope.y, drift, jnp.diag(matrix), matrix - jnp.diag(jnp.diag(matrix)))


def least_correlation(g: Whitened) -> Float[Array, ""]:
    """The least eigenvalue of the whitened `G_γ` scaled to a unit diagonal, which is `1 / (1 + θ)`."""
    if g.cross is None:
        return jnp.ones_like(g.rate)
    floor = jnp.sqrt(jnp.finfo(g.alpha.dtype).eps) * jnp.abs(g.alpha).max()
    root = jnp.sqrt(jnp.where(floor > 0, jnp.maximum(g.alpha, floor), 1))
    return 1 + linalg.eigh(g.cross / jnp.outer(root, root))[0][0]


def separable_margin(p: Array, h: Array, g: Whitened, loss: Array | float = 0.0) -> Float[Array, ""]:
    """Exact when there are no cross terms: each coordinate stays or moves, whichever is worse.

    It is a lower bound whenever the cross terms are at least `-Σ_i loss_i ξ_i²`.
    """
    excess = 2 * g.alpha - 1
    stays = -excess * p / (1 - p)
    moves = excess - jnp.sqrt(h / p) * jnp.abs(g.drift) - loss / p
    return 1 + h * g.rate + jnp.minimum(stays, moves).sum()


def cross_losses(g: Whitened) -> Float[Array, "2 d"]:
    """Two valid values of `loss`: by row sums, and by the least eigenvalue."""
    if g.cross is None:
        return jnp.zeros_like(g.alpha)[None]
    return jnp.stack([jnp.abs(g.cross).sum(axis=1), (1 - least_correlation(g)) * g.alpha])


def rescaled(g: Whitened, variance: Float[Array, " d"]) -> Whitened:
    """The same probes once the columns of σ0 are multiplied by the roots of `variance`."""
    root = jnp.sqrt(variance)
    return Whitened(
        g.rate, g.drift / root, g.alpha / variance, None if g.cross is None else g.cross / jnp.outer(root, root)
    )


def rescaled_margin(g: Whitened, eigen_loss: Array, variance: Array, p: Array, h: Array) -> Float[Array, ""]:
    """A lower bound on the least margin of many probes after `rescaled`, cheap enough to search with.

    `eigen_loss` is the last of each probe's `cross_losses`, before rescaling.
    """
    losses = (eigen_loss / variance)[None]
    if g.cross is not None:
        by_rows = jnp.abs(g.cross) @ (1 / jnp.sqrt(variance)) / jnp.sqrt(variance)
        losses = jnp.concatenate([losses, by_rows[None]])
    bound = jax.vmap(lambda g, loss: separable_margin(p, h, g, loss))
    return jax.vmap(bound, (None, 0))(rescaled(g._replace(cross=None), variance), losses).max(axis=0).min()


def _enumerated_margin(local: Local, h: Array, g: Whitened, cross: Array) -> Float[Array, ""]:
    signs = np.array(list(itertools.product((-1, 0, 1), repeat=len(g.alpha))), g.alpha.dtype)
    first, second = local.factors(h, signs / jnp.sqrt(local.p))
    weights = 1 + h * (g.rate + first @ g.drift + second @ (g.alpha - 0.5) + (first @ cross * first).sum(axis=1))
    return weights.min()


def _gaussian_penalty(g: Whitened) -> Float[Array, ""]:
    """`bᵀ F⁺ b / 4`, what the drift takes from the least weight per unit of `h`; infinite if unbounded."""
    curvature, drift = g.alpha - 0.5, g.drift
    if g.cross is not None:
        curvature, axes = linalg.eigh(g.cross + jnp.diag(curvature))
        drift = axes.T @ drift
    slack = tolerance(drift)
    flat = jnp.where((curvature < -slack) | (jnp.abs(drift) > slack * jnp.abs(drift).max()), jnp.inf, 0)
    return jnp.where(curvature > slack, drift**2 / (4 * jnp.maximum(curvature, slack)), flat).sum()


def margin(local: Local, h: Array, g: Whitened) -> Float[Array, ""]:
    """Exact, except with cross terms above `LARGEST_ENUMERATED` dimensions, where it is a lower bound."""
    if local.gaussian:
        return 1 + h * (g.rate - _gaussian_penalty(g)) - jnp.sum(g.alpha - 0.5)
    if g.cross is not None and len(g.alpha) <= LARGEST_ENUMERATED:
        return _enumerated_margin(local, h, g, g.cross)
    return jax.vmap(lambda loss: separable_margin(local.p, h, g, loss))(cross_losses(g)).max()


def tolerance(vector: Float[Array, "*batch d"]) -> float:
    """Rounding in a margin. The paper's own parameters put it at exactly zero, which must count as monotone."""
    return 64 * vector.shape[-1] * float(jnp.finfo(vector.dtype).eps)
