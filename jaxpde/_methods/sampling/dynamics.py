"""The diffusion `dX = G_z dt + √(2 G_γ) dW` that an approximate solution implies, and when it stops."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpde._problem import Equation, Jet, times
from jaxpde._support import Stream

# κ · horizon. It weighs a gap from the obstacle as it would weigh over about one step of the forward pass.
URGENCY = 30.0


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


def stopping_gain(equation: Equation, t: Array, x: Array, y: Array) -> Float[Array, ""]:
    """`κ (ψ - y)`. With an obstacle ψ the equation is `max(u_t + G, κ (ψ - u)) = 0`, for any κ > 0.

    A model φ stops where this term is the larger. That is steadier than `φ ≤ ψ`, which rounding decides wherever the
    two agree: there the other term is clearly negative.
    """
    assert equation.obstacle is not None
    return URGENCY / equation.horizon * (equation.obstacle(t, x) - y)
