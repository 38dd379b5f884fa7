"""The diffusion `dX = G_z dt + √(2 G_γ) dW` that an approximate solution implies."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpde._problem import Equation, Jet, times
from jaxpde._support import Stream


class Coefficients(NamedTuple):
    """`G_y`, `G_z` and a root of `2 G_γ`, which is a vector when G reads no cross derivative."""

    rate: Float[Array, ""]
    drift: Float[Array, " d"]
    volatility: Array

    @classmethod
    def of(cls, equation: Equation, slope: Jet) -> "Coefficients":
        return cls(slope.y, slope.z, equation.volatility(slope))

    def shock(self, dt: Array, noise: Array) -> Float[Array, " d"]:
        return jnp.sqrt(dt) * times(self.volatility, noise)


def follow(
    equation: Equation,
    jets_at: Callable[[Array, Array], Jet],
    starts: Float[Array, "paths d"],
    steps: int,
    stream: Stream,
) -> Float[Array, "steps+1 paths d"]:
    """Euler paths on equal steps."""
    h = equation.horizon / steps

    def move(t: Array, x: Array, jet: Jet, noise: Array) -> Array:
        local = Coefficients.of(equation, equation.linearise(t, x, jet)[1])
        return x + h * local.drift + local.shock(h, noise)

    def advance(x: Array, i: Array) -> tuple[Array, Array]:
        noise = stream.child(i).normal(x.dtype, *x.shape)
        return jax.vmap(move, (None, 0, 0, 0))(i * h, x, jets_at(i * h, x), noise), x

    return jax.lax.scan(advance, starts, jnp.arange(steps + 1))[1]
