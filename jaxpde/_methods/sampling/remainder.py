"""What the forward pass's Newton step leaves: `E ∫ G(u) - G(φ) - G'(φ)(u - φ) dt`. It is zero when G is linear.

Write `w = u - φ`, and σ for the volatility. A path's total is `w(0, x0) + ∫ σᵀDw · dW`, so the scatter of the totals
measures `Dw`. Where the remainder is `κ |σᵀDw|² / 2`, as it is when a control pushes along the noise at a quadratic
cost, `exp(κ w)` solves a linear equation. Then `w = log E[exp(κ total)] / κ`, and nothing is left.

Any other part of the remainder is only estimated. Parabolic estimates give the size of w's jet: the Hessian is off by
about the residual over the diffusion, and the value and gradient by about the scatter. G is tried on random
perturbations of that size. In a system the paths do not follow G's slopes in the other components' gradients, so those
count at first order. Along an axis with little noise there is no scatter to go by, so the residual sizes the gradient's
error too.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpde._problem import Equation, Jet, Others
from jaxpde._support import Stream, merged
from jaxpde._tracing import finite, frozen, selected

# How much larger the error in the Hessian is taken to be than the residual that shows it.
_HESSIAN_DOUBT = 1.5
# `|κ|` times the scatter is kept below this, or a few paths would carry the mean.
_STEEPEST = 1.0
# This share of what the tilt removes stays in doubt, for the paths too rare to be seen.
_TILT_DOUBT = 0.1
# The scatter says little of an axis along which noise spreads the paths over less than this share of the scale.
_QUIET = 0.25


class Visit(NamedTuple):
    """A point of a path. `diffusion` is G's slope in γ; it and `weight` are discounted.

    `crossed` is G's slope in the other components' gradients, times their residuals.
    """

    t: Array
    x: Array
    jet: Jet
    residual: Array
    diffusion: Array
    weight: Array
    component: Array | None = None
    others: Others | None = None
    crossed: Array | None = None


def examine(
    equation: Equation, scale: Array, visits: Visit, miss: Array, spread: Array, tilts: bool, stream: Stream
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """κ, or zero unless `tilts`; and the size of the rest. `miss` is `g - φ` where each path ends."""
    d, dtype, pattern = equation.d, equation.dtype, equation.pattern
    shares = jnp.where(jnp.arange(pattern.size) < d, d**-0.5, 1 / d).astype(dtype)

    def length(vectors: Array) -> Array:
        return jnp.linalg.norm(vectors / scale, axis=-1)

    def bends(visit: Visit, miss: Array, noise: Array, excess: Array) -> Array:
        size = jnp.hypot(visit.residual * equation.horizon, miss)
        here = equation.pattern_at(visit.t, visit.x[None])
        units = here.with_forms((shares / pattern.outer(scale, scale))[None], lambda a, b: length(a) * length(b) / d)[0]
        gamma = 2 * _HESSIAN_DOUBT * size * units * noise[1 + d :]
        unseen = size / scale
        if equation.kinked:  # An error of this size fits inside a rounded kink, and is that much steeper.
            unseen = jnp.maximum(unseen, jnp.sqrt(size * jnp.abs(visit.jet.gamma[:d])))
        variance = equation.horizon * equation.variance(visit.diffusion, equation.pairs(visit.t, visit.x))
        slopes = jnp.hypot(spread / scale, jnp.maximum(1 - variance / (_QUIET * scale) ** 2, 0) * unseen)
        change = Jet(spread * noise[0], slopes * noise[1 : 1 + d] / d**0.5, gamma)

        def moved(z: Array, others: Array) -> Array:
            jet = jax.tree.map(lambda a, b, sign: a + sign * b, visit.jet, change, Jet(others, z, others))
            around = visit.others and visit.others._replace(y=visit.others.y + others * spread * noise[1])
            return selected(equation, visit.component).among(visit.t, visit.x, jet, around)

        found = jax.vmap(moved)(*jnp.array([[0, -1, 1, -1, 1], [0, -1, 1, 0, 0]], dtype))
        whole, in_z = (found[1::2] + found[2::2]) / 2 - found[0]
        square = here.with_forms(pattern.outer(change.z, change.z)[None], lambda a, b: (a @ change.z) * (b @ change.z))
        # Paths cannot follow a diffusion that is negative or indefinite, so its share of the error is of first order.
        lost = jnp.abs(jnp.minimum(visit.diffusion[:d], 0) @ gamma[:d]) + _HESSIAN_DOUBT * size * excess / d**0.5
        if visit.crossed is not None:  # A gradient is off by the residual over the horizon, per standard deviation.
            lost += equation.horizon * length(visit.crossed)
        # Where the perturbation leaves G's domain, there is only the first-order bound.
        bound = _HESSIAN_DOUBT * d**0.5 * (size + spread) / equation.horizon
        return abs(visit.weight) * jnp.stack(
            [whole + jnp.copysign(lost, whole), in_z, square[0] @ visit.diffusion, bound]
        )

    noise = stream.normal(dtype, *visits.t.shape, 1 + d + visits.diffusion.shape[-1])
    excess = abs(jax.vmap(equation.unfollowed)(*merged((visits.diffusion, noise[..., 1 : 1 + d] / scale))))
    found = jax.vmap(jax.vmap(bends), (0, None, 0, 0))(visits, miss, noise, excess.reshape(visits.t.shape))
    whole, in_z, square, bound = jnp.moveaxis(found, 2, 0)
    kappa = jnp.zeros_like(spread)
    if tilts:  # κ is trusted as far as it is the same everywhere. A random direction hides differences by √d.
        kappa = in_z.sum() / square.sum()
        kappa *= jnp.maximum(1 - d**0.5 * jnp.abs(in_z - kappa * square).sum() / jnp.abs(in_z).sum(), 0)
        kappa = finite(jnp.clip(kappa, -_STEEPEST / spread, _STEEPEST / spread))
    rest = jnp.fmin(jnp.abs(whole - kappa * square), bound).sum(axis=0).mean()
    return kappa, rest + _TILT_DOUBT * jnp.abs(kappa) * spread**2 / 2


def tilted(totals: Float[Array, " paths"], count: int, kappa: Float[Array, ""]) -> Float[Array, " paths"]:
    """Totals whose first `count` have the mean `log E[exp(κ total)] / κ`, and scatter as that estimate does."""
    centre, safe = frozen(totals[:count].mean()), jnp.where(kappa == 0, 1, kappa)
    grown = jnp.expm1(kappa * (totals - centre))
    mean = frozen(grown[:count].mean())
    relative = (grown - mean) / (1 + mean)
    # The logarithm of a sample mean is low by half its relative variance.
    level = jnp.log1p(mean) + frozen(relative[:count]).var() / (2 * count)
    return jnp.where(kappa == 0, totals, centre + (level + relative) / safe)
