"""A feature for a g that sums a few exponentials, as a mixture's density does. Arrays have their points last.

Each exponent is replaced by its Taylor quadratic. The mean of its exponential under a constant drift and diffusion is
then known, along the quadratic's own axes. The feature is how far the logarithm of their sum is from its final value.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpde._methods.learned.curved import Bend, column_sums, entries_of
from jaxpde._methods.sampling import centre_of, free_travel
from jaxpde._problem import Equation, Pattern
from jaxpde._scheme import Cloud, largest_diffusion
from jaxpde._support import linalg
from jaxpde._tracing import Pool, finite, stored

# An exponent's curvature, per variance over the horizon, is cut to this. At one, its mean would be infinite.
_MOST_CONVEX = 0.5


class Blend(eqx.Module):
    """Exponent `k` is `level + Σ (slope · r + curvature · r² / 2)`, where `r = axes · (x + τ · travel - centre)`.

    `weight` is g's slope in the logarithm of the sum, as far as that explains g.
    """

    centre: Float[Array, " d"]
    travel: Float[Array, " d"]
    axes: Float[Array, "terms d d"]
    level: Float[Array, "terms 1"]
    slope: Float[Array, "terms d 1"]
    curvature: Float[Array, "terms d 1"]
    weight: Float[Array, ""]

    @classmethod
    def of(cls, equation: Equation, pool: Pool, x: Float[Array, "n d"], cloud: Cloud) -> "Blend":
        def exponents(w: Array) -> Array:
            return pool.terms(equation.terminal, centre + spread * w)

        centre = centre_of(equation, cloud)
        variance = 2 * equation.horizon * largest_diffusion(equation, equation.horizon / 2, centre)
        spread, zero = jnp.where(variance > 0, jnp.sqrt(variance), cloud.scale), jnp.zeros_like(centre)
        curvature, turn = jax.vmap(linalg.eigh)(finite(jax.hessian(exponents)(zero)))
        slope = jnp.einsum("kij,ki->kj", turn, finite(jax.jacfwd(exponents)(zero)))
        terms = exponents(zero)[:, None], slope[..., None], jnp.minimum(curvature, _MOST_CONVEX)[..., None]
        totals = jax.nn.logsumexp(jax.vmap(exponents)((x - centre) / spread), axis=1)
        (variance, both), (_, of_g) = jnp.cov(totals, jax.vmap(equation.terminal)(x))
        return cls(
            centre,
            free_travel(equation, cloud),
            turn.mT / spread,
            *terms,
            finite(both / variance * (both / variance * both / of_g)),
        )

    def _diffused(self, tau: Array, x: Array) -> tuple[Array, Array, Array, Array]:
        """The logarithm of the sum, each term's share, and its exponent's slopes and curvatures along its axes."""
        r, shrink = self.axes @ (x + tau[:, None] * self.travel - self.centre).T, 1 / (1 - tau * self.curvature)
        parts = shrink * (r * (self.slope + self.curvature * r / 2) + tau * self.slope**2 / 2) + jnp.log(shrink) / 2
        exponents = self.level + parts.sum(axis=1)
        total = jax.nn.logsumexp(exponents, axis=0)
        return total, jnp.exp(exponents - total), shrink * (self.slope + self.curvature * r), shrink * self.curvature

    def values(self, tau: Array, x: Float[Array, "n d"]) -> list[Array]:
        now, last = jax.vmap(lambda tau: self._diffused(tau, x)[0])(jnp.stack([tau, 0 * tau]))
        return [now - last]

    def bends(self, tau: Array, x: Float[Array, "n d"], pattern: Pattern) -> list[Bend]:
        axes = self.axes.reshape(-1, pattern.d).T

        def at(tau: Array) -> Bend:
            _, shares, slopes, curvatures = stored(self._diffused(tau, x))
            own = stored(self.axes.mT @ slopes)
            gradient = jnp.sum(shares[:, None] * own, axis=0)
            hessian = entries_of(pattern, axes, axes) @ (shares[:, None] * curvatures).reshape(len(axes.T), -1)
            hessian += jnp.sum(shares[:, None] * jax.vmap(lambda a: entries_of(pattern, a, a))(own - gradient), axis=0)
            diffusing = column_sums(shares * jnp.sum(slopes**2 + curvatures, axis=1)) / 2
            return Bend(gradient, hessian, diffusing + self.travel @ gradient)

        found = jax.vmap(at)(jnp.stack([tau, 0 * tau]))
        return [Bend(found.gradient[0] - found.gradient[1], found.hessian[0] - found.hessian[1], found.rate[0])]
