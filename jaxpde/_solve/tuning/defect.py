"""An estimate of the scheme's error that needs no solve, in any dimension.

With G replaced by its linearisation at a probe, the step multiplies a wave `exp(i v·x)` by a number, which has a
closed form because ξ has independent coordinates. The defect is that number less the square of the one for `h/2`.
It is averaged over the probes, and taken for waves as steep as g, in the directions in which g varies.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jaxpde._problem import Equation
from jaxpde._scheme import Cloud, Local, Whitened
from jaxpde._support import Stream
from jaxpde._tracing import finite

_WAVES = 16
# Radians for each standard deviation of the state. Diffusion removes shorter waves, and leaves a kink about as
# steep as the middle figure.
_GENTLEST, _KINKED, _STEEPEST = 0.5, 1.5, 3.0
# The defect is of second order in `h`. For shorter steps than this it is scaled, since rounding would swamp it.
_MOST_STEPS = 40
# About how many draws of ξ a sampled method averages over at each step.
_DRAWS = 1e4


class Waves(NamedTuple):
    """The weights sum to one."""

    vectors: Float[Array, "waves d"]
    weights: Float[Array, " waves"]


def waves_of(equation: Equation, cloud: Cloud, stream: Stream) -> Waves:
    scale, tiny = cloud.scale, jnp.finfo(equation.dtype).tiny
    slope = jax.grad(lambda w: equation.terminal(cloud.mean[-1] + scale * w))

    def look(w: Array, fallback: Array) -> tuple[Array, Array, Array]:
        gradient = finite(slope(w))
        direction = jnp.where(gradient.any(), gradient / jnp.maximum(jnp.abs(gradient).max(), tiny), fallback)
        direction /= jnp.linalg.norm(direction)
        return direction, gradient @ direction, finite(jax.jvp(slope, (w,), (direction,))[1]) @ direction

    # The frequency is a ratio of means, so it takes more points than there are waves.
    points = cloud.draw(stream.child(0), 32 * _WAVES)
    directions, first, second = jax.vmap(look)(points, jnp.roll(points, 1, axis=0))
    first, second = (a / jnp.maximum(first.max(), tiny) for a in (first, second))
    least = _GENTLEST if not equation.kinked else _KINKED
    frequency = jnp.minimum(jnp.fmax(jnp.linalg.norm(second) / jnp.linalg.norm(first), least), _STEEPEST)
    weights = first[:_WAVES] ** 2 + 1e-6
    return Waves(frequency * directions[:_WAVES] / scale, weights / weights.sum())


def _factor(local: Local, h: Array, g: Whitened, k: Float[Array, " d"]) -> Complex[Array, ""]:
    """What one step does to the wave whose vector, in the frame of σ0, is `k`."""
    xi, probabilities = local.outcomes()
    terms = probabilities * jnp.exp(1j * jnp.sqrt(h) * k[:, None] * xi)
    zeroth = terms.sum(axis=1)
    first, second = (jnp.sum(terms * factor, axis=1) / zeroth for factor in local.factors(h, xi))
    rate = g.rate + jnp.sum(g.drift * first + (g.alpha - 0.5) * second)
    if g.cross is not None:
        rate -= first.imag @ g.cross @ first.imag
    return jnp.prod(zeroth) * (1 + h * rate)


def squared_error(
    p: Array, g: Whitened, k: Float[Array, "waves n d"], weights: Array, horizon: Array, steps: int, sampled: bool
) -> Float[Array, ""]:
    """For waves of unit height, over all the steps. `g` holds `n` probes."""
    coarse = min(steps, _MOST_STEPS)
    local, h = Local(p, jnp.ones_like(k[0, 0]), 0 * k[0, 0], gaussian=False), horizon / coarse

    def defect(g: Whitened, k: Array) -> Array:
        return _factor(local, h, g, k) - _factor(local, h / 2, g, k) ** 2

    # Halving the step removes half of a first-order error.
    bias = 2 * coarse**2 / steps * jax.vmap(jax.vmap(defect), (None, 0))(g, k).mean(axis=1)
    squares = bias.real**2 + bias.imag**2
    if sampled:  # What a Taylor quadratic misses of the wave, when one coordinate of ξ moves.
        missed = (horizon / steps * k**2 / p) ** 2 / 24 * 2 * g.alpha
        squares += steps * p * jnp.sum(missed**2, axis=2).mean(axis=1) / _DRAWS
    return weights @ squares
