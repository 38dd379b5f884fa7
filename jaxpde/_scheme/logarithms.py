"""Whether to solve in logarithms, or for an exponential of `u`."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpde._problem import Argument, Equation, Exponential, Jet, LogCoordinates, exponents
from jaxpde._scheme.guesses import largest_diffusion, terminal_jet
from jaxpde._scheme.layers import THICKEST
from jaxpde._support import Stream
from jaxpde._tracing import finite

# A volatility that grows at least as this power of its coordinate, both around x0 and down to a hundredth of it,
# keeps that coordinate positive, and is more nearly constant in its logarithm.
_ELASTICITY = 0.7
_FACTORS = (0.01, 0.5, 1.0, 2.0)
# g is inspected at this many points, scattered over this many standard deviations.
_POINTS, _REACH = 32, 2.0
# Near a zero of g, `log |g|` is more than this many times as concave as on average. Less than the second is rounding.
_SPIKE, _STRAIGHT = 3.0, 1e-3
# A zero of g within a third of a standard deviation makes `log |g|` at least this concave.
_NEAR_ZERO = 9.0
# A solution is compared with zero at this share of g's size.
_FAINT = 1e-6
# An exponential must take out all but this share of the term in `|Du|²`. Its exponent may rise by at most so much,
# or a few paths would carry the mean.
_LEFT, _STEEPEST = 0.1, 4.0
# A utility that keeps one sign takes one of these.
_UTILITIES = "exp", "pow", "integer_pow"


def find_logarithms(equation: Equation, of_value: bool, widely: bool) -> LogCoordinates | None:
    """None if the traces show that no logarithm can help.

    `of_value` allows that of `u` where g is an exponential or a power. `widely` also allows it where g is like a
    density, where a source such as consumption feeds `u` in proportion, or where a potential shapes `u`.
    """
    ends = not equation.stationary
    reads_u = equation.obstacle or equation.domain or equation.updated or equation.jumps or equation.components
    # A kinked g is an option's, and is zero somewhere, unless it is an investor's utility.
    option = equation.kinked and not (widely and any(map(equation.terminal.uses, _UTILITIES)) and _invests(equation))
    of_value = of_value and (ends or widely) and not (reads_u or option or equation.ergodic)
    of_bells = widely and ends and of_value and equation.terminal.uses("exp")
    reads, free = equation.generator.slopes_read, ends and of_value
    of_potentials = widely and free and Argument.X in reads([Argument.X, Argument.Y])[1]
    flat = free and not equation.terminal.depends_on([0]) and bool(equation.generator.depends_on([Argument.X]))
    of_layers = widely and free and equation.reads_x and Argument.Y in reads([Argument.Y])[0]
    powers = flat or equation.diffusion_varies("x", "z")
    if not (powers or of_bells or of_potentials or of_layers):
        return None
    t, x0, d = equation.horizon / 2, equation.x0, equation.d

    def along(i: Array, factor: Array) -> Array:
        return largest_diffusion(equation, t, jnp.where(jnp.arange(d) == i, factor * x0, x0))[i]

    factors = jnp.array(_FACTORS, equation.dtype)
    least, half, own, double = jax.vmap(jax.vmap(along, (0, None)), (None, 0))(jnp.arange(d), factors)
    state = (x0 > 0) & (double > 4 ** (2 * _ELASTICITY) * half) & (least < _FACTORS[0] ** (2 * _ELASTICITY) * own)
    chart = LogCoordinates(state)
    if not of_value:
        return chart
    deviation = jnp.sqrt(2 * own * equation.horizon) / jnp.where(state, x0, 1)
    deviation = jnp.where(deviation > 0, deviation, jnp.maximum(jnp.abs(x0), 1))  # Drift alone may move it.
    points = chart.inner(x0) + _REACH * deviation * Stream.from_key(None).normal(equation.dtype, _POINTS, d)
    if not (ends or equation.terminal.depends_on([0])):
        return LogCoordinates(state, value=_sign_of_product(equation, chart, points))
    y, bends, log_bends, comparable, feed = _inspect(equation, chart, points, deviation)
    straighter = powers & (jnp.abs(log_bends).sum(axis=1) <= jnp.abs(bends).sum(axis=1) / 2).all()
    suits = (straighter | _bell_shaped(y, log_bends)) if of_bells else straighter
    if of_potentials:
        suits |= _shaped_by_potential(equation, jax.vmap(chart.outer)(points), y, log_bends)
    if widely:
        comparable |= straighter & (jnp.log(feed).std() <= jnp.log(jnp.abs(y)).std() / 2)
    if of_layers:
        falls = _falls_steeply(equation, jax.vmap(chart.outer)(points))
        suits, comparable = suits | falls, comparable | falls
    signs = jnp.sign(y)
    return LogCoordinates(state, value=jnp.where(suits & (comparable & (signs == signs[0])).all(), signs[0], 0))


def _invests(equation: Equation) -> bool:
    """By the trace. An optimiser inside G would pass the second test alone."""
    diffusion_reads = equation.generator.slopes_read([Argument.Z, Argument.GAMMA])[1]
    return Argument.Z in diffusion_reads and equation.diffusion_varies("z")


def _sign_of_product(equation: Equation, chart: LogCoordinates, points: Float[Array, "n d"]) -> Array:
    """With no guess to go by: the sign of the source, if it is a product of powers of the prices, and otherwise zero.

    `u` then has that sign too. Its logarithm moves the paths to where the value lies, however far out that is.
    """
    zero = jnp.zeros((), equation.dtype)
    flat = Jet(zero, *equation.pattern.flat(equation.dtype))
    sources, slopes = jax.vmap(jax.value_and_grad(lambda w: equation(zero, chart.outer(w), flat)))(points)
    powers, signs = jnp.where(chart.state, slopes / sources[:, None], 0), jnp.sign(sources)
    straight = jnp.ptp(powers, axis=0).max() < _STRAIGHT * jnp.abs(powers).max()
    return jnp.where(straight & (signs == signs[0]).all(), signs[0], 0)


def _bell_shaped(y: Float[Array, " n"], log_bends: Float[Array, "n d"]) -> Array:
    """Whether `log |g|` is a quadratic or spans orders of magnitude, and g neither has zeros nor nearly underflows."""
    levels, concavity = jnp.log(jnp.abs(y)), jnp.maximum(-log_bends, 0)
    quadratic = (jnp.ptp(log_bends, axis=0) <= _STRAIGHT * jnp.abs(log_bends).max()).all()
    even = (concavity.max(axis=0) <= _SPIKE * concavity.mean(axis=0) + _STRAIGHT).all()
    return (quadratic | (levels.std() > 1)) & even & (jnp.abs(levels).max() < jnp.log(jnp.finfo(y.dtype).max) / 2)


def _shaped_by_potential(
    equation: Equation, x: Float[Array, "n d"], y: Float[Array, " n"], log_bends: Float[Array, "n d"]
) -> Array:
    """Whether a term `V(x) u` in G makes `log |u|` vary more than g does, and g keeps clear of zero.

    `u` is then like `g exp(T V)`: a product over the terms of V, whose logarithm is a sum.
    """
    t, levels = equation.horizon / 2, jnp.log(jnp.abs(y))
    potential = jax.vmap(lambda x: equation.linearise(t, x, terminal_jet(equation, x))[1].y)(x)
    return (equation.horizon * potential.std() > levels.std()) & (-log_bends.sum(axis=1) < _NEAR_ZERO).all()


def _falls_steeply(equation: Equation, x: Float[Array, "n d"]) -> Array:
    """Whether a discount that grows with `u` makes a layer, through which `u` falls by decades and keeps its sign."""
    t = equation.horizon

    def falls(x: Array) -> Array:
        jet = terminal_jet(equation, x)
        scaled = jax.vmap(lambda k: jax.tree.map(lambda a: k * a, jet))(jnp.array([1, 0.5, 0], x.dtype))
        values, slopes = jax.vmap(equation.linearise, (None, None, 0))(t, x, scaled)
        return (THICKEST * t * (slopes.y[1] - slopes.y[0]) > 1) & (jet.y * values[2] >= 0)

    return jax.vmap(falls)(x).all()


def _inspect(
    equation: Equation, chart: LogCoordinates, points: Float[Array, "n d"], deviation: Float[Array, " d"]
) -> tuple[Array, ...]:
    """At scattered points: g, its relative curvatures and those of `log |g|`, whether `u` keeps its sign, and its feed.

    It does if G is homogeneous in a faint `u`, since zero is then a solution to compare with. The feed is the rate at
    which the rest of G drives `u` away from zero. Where that is positive, `u` keeps its sign too.
    """
    d, t = equation.d, equation.horizon / 2

    def inspect(w: Array) -> tuple[Array, ...]:
        x = chart.outer(w)
        jet = terminal_jet(equation, x)
        faint = _FAINT / jnp.maximum(jnp.abs(jet.y), 1)
        sizes = jnp.stack([faint, 2 * faint, 1, 2])
        once, twice, whole, double = jax.vmap(lambda k: equation(t, x, jax.tree.map(lambda a: k * a, jet)))(sizes)
        y, z, gamma = chart.inner_jet(x, jet, equation.pattern)
        bends = (a * deviation**2 for a in (gamma[:d] / y, gamma[:d] / y - (z / y) ** 2))
        homogeneous = jnp.abs(twice - 2 * once) <= 1e-4 * (jnp.abs(once) + faint * jnp.abs(y) / equation.horizon)
        return y, *bends, homogeneous, (2 * whole - double) / y

    return jax.vmap(inspect)(points)


def find_exponential(equation: Equation) -> Exponential | None:
    """None if the trace shows that none can help. Otherwise κ is zero if none does."""
    if not equation.straightens or equation.domain is None:
        return None
    t, x0, d = equation.horizon / 2, equation.x0, equation.d
    deviation = jnp.sqrt(2 * largest_diffusion(equation, t, x0) * equation.horizon)
    x = equation.confine(t, x0 + deviation * Stream.from_key(None).normal(equation.dtype, _POINTS, d))
    values, walls = jax.vmap(equation.terminal)(x), jax.vmap(equation.domain.values, (None, 0))(t, x)
    centre, flat = finite(values.mean()), equation.pattern.flat(x0.dtype)

    def inspect(x: Array) -> tuple[Array, Array]:
        generator = partial(equation.generator, t, x, centre)
        return exponents(generator, equation.pattern, x.dtype), generator(*flat)

    found, sources = jax.lax.map(inspect, x)
    kappa = jnp.nanmean(found)
    rise = abs(kappa) * (jnp.ptp(values) + equation.horizon * abs(sources).max())
    rise += jnp.maximum(kappa * (walls - centre), 0).max()
    suits = (jnp.nanmax(abs(found - kappa)) <= _LEFT * abs(kappa)) & (rise <= _STEEPEST)
    return Exponential(jnp.where(suits, kappa, 0), centre)
