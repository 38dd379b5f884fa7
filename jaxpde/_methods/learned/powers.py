"""Box and Cox's coordinates, `ξ = (exp(κ w) - 1) / κ`, in which a perpetuity is often a quadratic.

With no horizon, much of the value of a growing dividend lies further out than any path goes. A model holds it only
if it grows as the source does. In the logarithm `w` of a price, that is as `exp(κ w)`.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpde._problem import Equation, Jet, Pattern
from jaxpde._scheme import terminal_jet
from jaxpde._tracing import each, finite


def bent(w: Array, exponents: Float[Array, " d"] | None) -> Array:
    return _scaled(jnp.expm1, w, exponents)


def unbent(xi: Array, exponents: Float[Array, " d"] | None) -> Array:
    return _scaled(jnp.log1p, xi, exponents)


def _scaled(function: Callable[[Array], Array], a: Array, exponents: Array | None) -> Array:
    if exponents is None:
        return a
    return jnp.where(exponents == 0, a, function(exponents * a) / jnp.where(exponents == 0, 1, exponents))


def unbent_jet(jet: Jet, slopes: Array, rates: Float[Array, " d"], pattern: Pattern) -> Jet:
    """From derivatives in ξ to those in `w`, where `dξ/dw` is `slopes` and κ is `rates`. There may be many points."""
    z, flat = jet.z * slopes, [(0, 0)] * (slopes.ndim - 1)
    own = jnp.pad(rates * z, [*flat, (0, len(pattern.cross))])
    return Jet(jet.y, z, jet.gamma * pattern.outer(slopes, slopes) + own)


def find_exponents(
    equation: Equation, centre: Array, scale: Array, moves: Float[Array, "lines d"], share: float
) -> tuple[Float[Array, " d"], Bool[Array, ""]]:
    """κ for `w = (x - centre) / scale`, and whether the guess is quadratic in ξ after one explicit step.

    That is tried along the `moves`, where this share of its change may be cubic. If it fails, κ is zero.
    """
    d, dtype, t = equation.d, equation.dtype, 0 * equation.horizon

    def stepped(w: Array) -> Array:
        def at(own: Equation, x: Array) -> Array:
            jet = terminal_jet(own, x)
            return jet.y + own.horizon * own(t, x, jet)

        x = centre + scale * w.reshape(-1, d)
        found = each(lambda own: jax.vmap(at, (None, 0))(own, x), equation, equation.components)
        return found.reshape(-1, *w.shape[:-1]).sum(axis=0)

    along_axes = stepped(jnp.asarray(np.linspace(-1, 1, 5)[:, None, None] * np.eye(d), dtype))
    exponents = 2 * _growth(jnp.diff(along_axes, axis=0))
    thirds = jnp.linspace(0, 1, 4, dtype=dtype)[:, None, None] * bent(moves / scale, exponents)
    a, b, c, e = stepped(unbent(thirds, exponents))
    fits = jnp.abs(e - a - 3 * (c - b)).mean() <= share * jnp.abs(e - a).mean()
    return jnp.where(fits, exponents, 0), fits


def _growth(steps: Float[Array, "4 d"]) -> Float[Array, " d"]:
    """`log q`, if these are the differences of `A + B qᵏ + C q²ᵏ`. By Prony's method, the two ratios' product is q³."""
    small = jnp.finfo(steps.dtype).eps ** 0.5
    a, b, c, e = steps / jnp.abs(steps).max(axis=0)
    two = jnp.abs(b * b - a * c) > small * b * b
    growth = finite(jnp.where(two, jnp.log((c * c - b * e) / (b * b - a * c)) / 3, jnp.log(c / b)))
    return jnp.where(jnp.abs(growth) > small, growth, 0)
