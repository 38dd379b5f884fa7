"""The law of ξ, the kernels and the step `D0 + h F`. Every method goes through these."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpde._core.equation import Equation, times
from jaxpde._core.pattern import Jet, Pattern, total
from jaxpde._core.stream import to_normal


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
    """A scheme's parameters at one point. A diagonal `sigma0` is held as a vector."""

    p: Float[Array, ""]
    sigma0: Float[Array, " d"] | Float[Array, "d d"]
    epsilon: Float[Array, " d"]
    gaussian: bool = eqx.field(static=True)

    @property
    def inverse(self) -> Array:
        return 1 / self.sigma0 if self.sigma0.ndim == 1 else jnp.linalg.inv(self.sigma0)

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
        k1 = times(self.inverse.T, first)
        if self.sigma0.ndim == 1:
            k2 = second / self.sigma0**2
            if pattern.cross:
                k2 = jnp.concatenate([k2, pattern.outer(k1, k1)[pattern.d :]])
        else:
            k2 = pattern.outer(k1, k1) + (second - first**2) @ pattern.outer(self.inverse, self.inverse)
        return Moments(jnp.ones_like(h), k1, k2, jnp.sum(second))

    def step(self, equation: Equation, t: Array, x: Array, h: Array, moments: Moments) -> Float[Array, ""]:
        """`T_h φ(x) = D0 + h F(t, x, D0, D1, D2)`, where `F = G - σ0 σ0ᵀ : γ / 2`."""
        viscosity = total(self.epsilon * moments.gamma[: equation.d])
        return moments.y + h * (equation(t, x, moments.jet) + viscosity - moments.trace / 2)

    def sample_moments(
        self,
        phi: Callable[[Array], Array],
        guide: Callable[[Array], Array],
        x: Array,
        h: Array,
        xi: Float[Array, "draws d"],
        pattern: Pattern,
        guide_jet: Callable[[Pattern], Jet] | None = None,
    ) -> Moments:
        """An unbiased estimate of the moments of `phi` whose noise does not grow as `h` shrinks.

        Each draw is used with its mirror image. `guide` is any function close to `phi`: its Taylor quadratic
        at `x` is subtracted from the samples, and that quadratic's exact moments are added back.
        `guide_jet` may supply its derivatives at `x` more cheaply than autodiff would.
        """
        needed = pattern if self.sigma0.ndim == 1 else Pattern.full(pattern.d)
        _, z, gamma = guide_jet(needed) if guide_jet else needed.jet(guide, x)
        if self.sigma0.ndim == 1:
            trace = jnp.sum(self.sigma0**2 * gamma[: pattern.d])
        else:
            hessian = needed.matrix(gamma)
            trace, gamma = jnp.sum(self.sigma0 @ self.sigma0.T * hessian), pattern.take(hessian)
        moves = jax.vmap(lambda xi: self.move(h, xi))(xi)
        values = jax.vmap(phi)(jnp.concatenate([x[None], x + moves, x - moves]))
        centre, (ups, downs) = values[0], jnp.split(values[1:], 2)

        def remainder(xi: Array, move: Array, up: Array, down: Array) -> Moments:
            curvature = jax.jvp(lambda x: jax.jvp(guide, (x,), (move,))[1], (x,), (move,))[1]
            even = (up + down) / 2 - centre - curvature / 2
            odd = (up - down) / 2 - jnp.sum(z * move)
            kernel = self.kernels(h, xi, pattern)
            return Moments(even, odd * kernel.z, even * kernel.gamma, even * kernel.trace)

        sampled = jax.vmap(remainder)(xi, moves, ups, downs)
        exact = Moments(centre + h * trace / 2, z, gamma, trace)
        return jax.tree.map(lambda known, noisy: known + noisy.mean(axis=0), exact, sampled)
