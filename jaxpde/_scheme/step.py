"""The law of ξ, the kernels and the step `D0 + h F`. Every method goes through these."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpde._problem import Equation, Jet, Pattern, times
from jaxpde._support import linalg, to_normal
from jaxpde._tracing import total


class Moments(NamedTuple):
    """`D_k φ = E[φ(x + √h σ0 ξ) K_k(ξ)]`, or the kernels `K_k` themselves.

    `gamma` holds the entries of `D2` that G reads, and `trace` is `σ0 σ0ᵀ : D2`, all else that F needs.
    """

    y: Float[Array, ""]
    z: Float[Array, " d"]
    gamma: Float[Array, " entries"]
    trace: Float[Array, ""]

    @property
    def jet(self) -> Jet:
        return Jet(self.y, self.z, self.gamma)


class Local(eqx.Module):
    """A scheme's parameters at one point. A diagonal `sigma0`, and its inverse, are held as vectors."""

    p: Float[Array, ""]
    sigma0: Float[Array, " d"] | Float[Array, "d d"]
    epsilon: Float[Array, " d"]
    gaussian: bool = eqx.field(static=True)
    inverse: Float[Array, " d"] | Float[Array, "d d"]

    def __init__(self, p: Array, sigma0: Array, epsilon: Array, gaussian: bool) -> None:
        self.p, self.sigma0, self.epsilon, self.gaussian = p, sigma0, epsilon, gaussian
        self.inverse = 1 / sigma0 if sigma0.ndim == 1 else linalg.inverse(sigma0)

    @property
    def valid(self) -> Array:
        finite = jnp.isfinite(self.sigma0).all() & jnp.isfinite(self.inverse).all()
        return finite & (self.p > 0) & (self.p < 1) & (self.epsilon >= 0).all()

    def outcomes(self) -> tuple[Float[Array, " 3"], Float[Array, " 3"]]:
        """The values that one coordinate of a trinomial ξ takes, and their probabilities."""
        values = jnp.array([-1, 0, 1], self.p.dtype) / jnp.sqrt(self.p)
        return values, jnp.stack([self.p / 2, 1 - self.p, self.p / 2])

    def xi(self, bits: Array) -> Array:
        """Independent coordinates of ξ, one from each random 32-bit word."""
        if self.gaussian:
            return to_normal(bits).astype(self.p.dtype)
        tail = (self.p * 2.0**31).astype(jnp.uint32)
        return ((bits < tail).astype(self.p.dtype) - (~bits < tail).astype(self.p.dtype)) / jnp.sqrt(self.p)

    def move(self, h: Array, xi: Float[Array, " d"]) -> Float[Array, " d"]:
        """`√h σ0 ξ`."""
        return jnp.sqrt(h) * times(self.sigma0, xi)

    def factors(self, h: Array, xi: Array) -> tuple[Array, Array]:
        """The kernels of one coordinate when `σ0 = I`.

        `K1_i` is the first factor of `ξ_i`, and `K2_ii` the second. Off the diagonal, `K2_ij = K1_i K1_j`.
        """
        return xi / jnp.sqrt(h), 2 * self.p / (1 - self.p) * (xi**2 - 1) / h

    def kernels(self, h: Array, xi: Float[Array, " d"], pattern: Pattern) -> Moments:
        """`K0`, `K1` and `K2` at one outcome of ξ."""
        first, second = self.factors(h, xi)
        _, k1, k2, trace = self.from_axes(first, second, pattern)
        if self.sigma0.ndim == 2 or pattern.cross:
            k2 += pattern.outer(k1, k1) - self.from_axes(first, first**2, pattern).gamma
        return Moments(jnp.ones_like(h), k1, k2, trace)

    def from_axes(self, first: Float[Array, " d"], second: Float[Array, " d"], pattern: Pattern) -> Moments:
        """Derivatives in `x`, from the first and the unmixed second derivatives along the columns of σ0."""
        if self.sigma0.ndim == 1:
            gamma = jnp.pad(second / self.sigma0**2, (0, len(pattern.cross)))
        else:
            gamma = second @ pattern.outer(self.inverse, self.inverse)
        return Moments(jnp.zeros_like(self.p), times(self.inverse.T, first), gamma, jnp.sum(second))

    def step(self, equation: Equation, t: Array, x: Array, h: Array, moments: Moments) -> Float[Array, ""]:
        """`T_h φ(x) = D0 + h F(t, x, D0, D1, D2)`, where `F = G - σ0 σ0ᵀ : γ / 2`; or the obstacle, if larger."""
        viscosity = total(self.epsilon * moments.gamma[: equation.d])
        value = moments.y + h * (equation(t, x, moments.jet) + viscosity - moments.trace / 2)
        return value if equation.obstacle is None else jnp.maximum(value, equation.obstacle(t, x))
