"""Whether to solve in logarithms, or for an exponential of `u`."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpde._problem import Equation, Exponential, LogCoordinates, exponents
from jaxpde._scheme.probes import largest_diffusion, terminal_jet
from jaxpde._support import Stream
from jaxpde._tracing import finite

# A volatility that grows at least as this power of its coordinate, both around x0 and down to a hundredth of it,
# keeps that coordinate positive, and is more nearly constant in its logarithm.
_ELASTICITY = 0.7
_FACTORS = (0.01, 0.5, 1.0, 2.0)
# g is inspected at this many points, scattered over this many standard deviations.
_POINTS, _REACH = 32, 2.0
# An exponential must take out all but this share of the term in `|Du|²`. Its exponent may rise by at most so much,
# or a few paths would carry the mean.
_LEFT, _STEEPEST = 0.1, 4.0


def find_logarithms(equation: Equation, of_value: bool) -> LogCoordinates | None:
    """None if the generator's trace shows that no logarithm can help. `of_value` allows that of `u`."""
    flat = of_value and not equation.terminal.depends_on([0]) and 1 in equation.generator.depends_on([1])
    if not (flat or equation.diffusion_varies("x", "z")):
        return None
    t, x0, d = equation.horizon / 2, equation.x0, equation.d

    def along(i: Array, factor: Array) -> Array:
        return largest_diffusion(equation, t, jnp.where(jnp.arange(d) == i, factor * x0, x0))[i]

    factors = jnp.array(_FACTORS, equation.dtype)
    least, half, own, double = jax.vmap(jax.vmap(along, (0, None)), (None, 0))(jnp.arange(d), factors)
    state = (x0 > 0) & (double > 4 ** (2 * _ELASTICITY) * half) & (least < _FACTORS[0] ** (2 * _ELASTICITY) * own)
    if not of_value or equation.obstacle is not None or equation.kinked or equation.pinned:
        return LogCoordinates(state)
    deviation = jnp.sqrt(2 * own * equation.horizon) / jnp.where(state, x0, 1)
    return LogCoordinates(state, value=_sign_if_exponential(equation, LogCoordinates(state), deviation))


def _sign_if_exponential(equation: Equation, chart: LogCoordinates, deviation: Float[Array, " d"]) -> Array:
    """The sign of g, if `log |g|` bends at most half as much as g and `u` keeps that sign; otherwise zero.

    It keeps the sign if G is homogeneous in `u`, since zero is then a solution to compare with.
    """
    d, t = equation.d, equation.horizon / 2

    def inspect(noise: Array) -> tuple[Array, Array]:
        x = chart.outer(chart.inner(equation.x0) + _REACH * deviation * noise)
        jet = terminal_jet(equation, x)
        once, twice = jax.vmap(lambda k: equation(t, x, jax.tree.map(lambda a: k * a, jet)))(jnp.array([1, 2], x.dtype))
        y, z, gamma = chart.inner_jet(x, jet, equation.pattern)
        bend, log_bend = (jnp.abs(a * deviation**2).sum() for a in (gamma[:d], gamma[:d] - z**2 / y))
        return jnp.sign(jet.y), (log_bend <= bend / 2) & (jnp.abs(twice - 2 * once) <= 1e-4 * jnp.abs(once))

    signs, suits = jax.vmap(inspect)(Stream.from_key(None).normal(equation.dtype, _POINTS, d))
    return jnp.where(suits.all() & (signs == signs[0]).all(), signs[0], 0)


def find_exponential(equation: Equation) -> Exponential | None:
    """None if the trace shows that none can help. Otherwise κ is zero if none does."""
    if not equation.straightens or equation.domain is None:
        return None
    t, x0, d = equation.horizon / 2, equation.x0, equation.d
    deviation = jnp.sqrt(2 * largest_diffusion(equation, t, x0) * equation.horizon)
    x = equation.confine(t, x0 + deviation * Stream.from_key(None).normal(equation.dtype, _POINTS, d))
    values, walls = jax.vmap(equation.terminal)(x), jax.vmap(equation.domain.values, (None, 0))(t, x)
    centre, flat = finite(values.mean()), (0 * x0, jnp.zeros(equation.pattern.size, x0.dtype))

    def inspect(x: Array) -> tuple[Array, Array]:
        generator = partial(equation.generator, t, x, centre)
        return exponents(generator, equation.pattern, x.dtype), generator(*flat)

    found, sources = jax.lax.map(inspect, x)
    kappa = jnp.nanmean(found)
    rise = abs(kappa) * (jnp.ptp(values) + equation.horizon * abs(sources).max())
    rise += jnp.maximum(kappa * (walls - centre), 0).max()
    suits = (jnp.nanmax(abs(found - kappa)) <= _LEFT * abs(kappa)) & (rise <= _STEEPEST)
    return Exponential(jnp.where(suits, kappa, 0), centre)
