"""The shape of σ0: a frame in which every diffusion that G can choose is nearly diagonal, and varies little."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpde._problem import Equation, volatility
from jaxpde._scheme import DEGENERATE, Probes, Whitened, diffusions, whiten
from jaxpde._solve.tuning.descent import descend
from jaxpde._support import linalg

# How sharply the smooth maxima follow the true ones.
_SHARPNESS = 30.0
# Cross terms cost margin as `1/p`, so they count for more than the range of the diagonal.
_CROSS_WEIGHT = 3.0
# This share of the mean diffusion is added everywhere, so that σ0 is invertible where the diffusion vanishes.
_FLOOR = 1e-3


class Frame(eqx.Module):
    """`σ0(t, x) = root(t, x) · matrix`. Without an `equation` the root is the identity.

    Otherwise it is that of the middle diffusion at `(t, x)`, with g standing in for the solution.
    A diagonal matrix is held as a vector.
    """

    matrix: Array
    equation: Equation | None = None
    floor: Float[Array, " entries"] | None = None

    @classmethod
    def following(cls, equation: Equation, probes: Probes, lengths: Float[Array, " d"]) -> "Frame":
        """`lengths` is a volatility for each axis, for any that has none."""
        mean, ones = probes.slope.gamma[:, : equation.d].mean(axis=0), jnp.ones_like(lengths)
        floor = jnp.pad(jnp.where(mean > 0, _FLOOR * mean, lengths**2 / 2), (0, len(equation.pattern.cross)))
        return cls(jnp.diag(ones) if equation.pattern.cross else ones, equation, floor)

    def __call__(self, t: Array, x: Array) -> Array:
        if self.equation is None or self.floor is None:
            return self.matrix
        slopes, usable = diffusions(self.equation, t, x)
        weights = usable.at[0].set(usable[0] & ~usable[1:].all()).astype(slopes.dtype)
        middle = weights @ slopes / jnp.maximum(weights.sum(), 1) + self.floor
        root = volatility(self.equation.pattern, middle)
        return root * self.matrix if root.ndim == 1 else root @ self.matrix

    def then(self, factor: Array) -> "Frame":
        """Multiplied on the right by a matrix, or by a diagonal one given as a vector."""
        return Frame(self.matrix * factor if factor.ndim == 1 else self.matrix @ factor, self.equation, self.floor)

    def view(self, equation: Equation, probes: Probes, epsilon: Array) -> tuple[Array, Whitened]:
        """σ0 at each probe, and G's derivatives in its frame."""

        def at(probe: Probes) -> tuple[Array, Whitened]:
            sigma0 = self(probe.t, probe.x)
            inverse = 1 / sigma0 if sigma0.ndim == 1 else linalg.inverse(sigma0)
            return sigma0, whiten(inverse, epsilon, probe.slope, equation.pattern)

        return jax.vmap(at)(probes)


def _largest(values: Array) -> Array:
    return jax.nn.logsumexp(_SHARPNESS * values, axis=0) / _SHARPNESS


def roughness(alpha: Float[Array, "n d"], cross: Float[Array, "n d d"] | None) -> Float[Array, ""]:
    """A smooth stand-in for `log Λ + θ`, that does not depend on the scale of any axis."""
    alpha = jnp.maximum(alpha, 0) + DEGENERATE * jnp.abs(alpha).max()
    spread = jnp.mean(_largest(jnp.log(alpha)) + _largest(-jnp.log(alpha)))
    if cross is None:
        return spread
    squares = jnp.sum(cross**2 / (alpha[:, :, None] * alpha[:, None]), axis=(1, 2))
    # A norm, not its square, so that a frame with no cross terms is not traded for a smaller Λ.
    return spread + _CROSS_WEIGHT * jnp.exp(_largest(jnp.log(squares + jnp.finfo(alpha.dtype).eps ** 2) / 2))


def straighten(frame: Frame, g: Whitened) -> Frame:
    """The frame times the constant matrix that makes it least rough. `g` is its own view of the probes."""
    if g.cross is None:
        return frame
    identity = jnp.eye(g.alpha.shape[1], dtype=g.alpha.dtype)
    sizes = jnp.sqrt(jnp.maximum(g.alpha.mean(axis=0), DEGENERATE * g.alpha.max()))
    matrices = (g.cross + g.alpha[:, None] * identity) / jnp.outer(sizes, sizes)

    def turn(entries: Array) -> Array:
        rows = identity + entries * (1 - identity)
        return rows / jnp.linalg.norm(rows, axis=1, keepdims=True)

    def loss(entries: Array) -> tuple[Array, Array]:
        turned = turn(entries) @ matrices @ turn(entries).T
        value = roughness(jnp.sum(turned * identity, axis=2), turned * (1 - identity))
        return value, value

    return frame.then(sizes[:, None] * jnp.linalg.inv(turn(descend(loss, 0 * identity))) / sizes)
