"""Cole and Hopf's change of the unknown, which takes a term in `|Du|²` out of G.

No method resolves the jump from g to a wall's value at first. A linear G forgets that, but such a term does not.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpde._problem.coordinates import LogCoordinates
from jaxpde._problem.pattern import Jet, Pattern
from jaxpde._support import brief


class Exponential(NamedTuple):
    """`v = centre + expm1(κ (u - centre)) / κ`, which is `u` itself if κ is zero."""

    kappa: Float[Array, ""]
    centre: Float[Array, ""]

    def _undone(self, change: Array, otherwise: Array) -> Array:
        return jnp.where(self.kappa == 0, otherwise, self.centre + change / jnp.where(self.kappa == 0, 1, self.kappa))

    def _growth(self, v: Array) -> Array:
        """An approximate `v` can overshoot a zero of the exponential."""
        return jnp.maximum(self.kappa * (v - self.centre), float(jnp.finfo(v.dtype).eps) ** 0.5 - 1)

    def inner(self, u: Array) -> Array:
        return self._undone(jnp.expm1(self.kappa * (u - self.centre)), u)

    def outer(self, v: Array) -> Array:
        return self._undone(jnp.log1p(self._growth(v)), v)

    def stretch(self, v: Array) -> Array:
        """`du/dv`. The second derivative is `-κ` times its square."""
        return 1 / (1 + self._growth(v))


def exponents(generator: Callable[[Array, Array], Array], pattern: Pattern, dtype: Any) -> Float[Array, " d"]:
    """For `generator(z, entries of γ)`: the κ that takes out each axis's term. NaN where any would do."""
    z, gamma = pattern.flat(dtype)
    bends = jnp.diag(jax.hessian(generator)(z, gamma))
    return bends / (2 * jax.grad(generator, 1)(z, gamma)[: pattern.d])


class InExponential(LogCoordinates):
    """Logarithms of the state, with an exponential for the unknown."""

    exponential: Exponential

    def __init__(self, state: Array | bool, exponential: Exponential) -> None:
        super().__init__(state)
        self.exponential = exponential

    def inner_value(self, u: Array) -> Array:
        return self.exponential.inner(u)

    def outer_value(self, v: Array) -> Array:
        return self.exponential.outer(v)

    def stretch(self, v: Array) -> Array:
        return self.exponential.stretch(v)

    def outer_jet(self, w: Array, jet: Jet, pattern: Pattern) -> Jet:
        z = self.stretch(jet.y) * jet.z
        gamma = self.stretch(jet.y) * jet.gamma - self.exponential.kappa * pattern.outer(z, z)
        return LogCoordinates(self.state).outer_jet(w, Jet(self.outer_value(jet.y), z, gamma), pattern)

    def inner_jet(self, x: Array, jet: Jet, pattern: Pattern) -> Jet:
        (_, z, gamma), v = LogCoordinates(self.state).inner_jet(x, jet, pattern), self.inner_value(jet.y)
        return Jet(v, z / self.stretch(v), (gamma + self.exponential.kappa * pattern.outer(z, z)) / self.stretch(v))

    def __repr__(self) -> str:
        return f"{super().__repr__()}, for exp({brief(self.exponential.kappa)} u)"
