"""Where the state goes, found before solving: paths follow the dynamics that G implies along g."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpde._problem import Bounds, Equation, Jet, Update, times, volatility
from jaxpde._scheme.guesses import guesses, terminal_jet
from jaxpde._support import Stream, either
from jaxpde._tracing import finite

# Steps of the paths, and their number.
STEPS = 32
PATHS = 32
# A logarithm that an update lowers by more than this has gone to zero, and says nothing of the cloud.
_PLUNGE = 10.0
# Paths that are steered further than this many of their standard deviations are too nearly one path to fit a model on.
# They start from a fan instead, which is halved at most so many times to keep it where g and G are defined.
_NARROW, _HALVINGS = 4.0, 4


class Cloud(eqx.Module):
    """Where the state goes: its mean and its variance by coordinate, at equally spaced times.

    `mixing` is a root of the coordinates' correlation matrix, or None if they are taken as independent.
    """

    mean: Float[Array, "times d"]
    variance: Float[Array, "times d"]
    mixing: Float[Array, "d d"] | None = None

    def draw(self, stream: Stream, count: int) -> Float[Array, "count d"]:
        """Normal vectors with unit variances and the cloud's correlation."""
        noise = stream.normal(self.mean.dtype, count, self.mean.shape[1])
        return noise if self.mixing is None else noise @ self.mixing.T

    @property
    def scale(self) -> Float[Array, " d"]:
        """A positive length for each coordinate, even one that never moves."""
        spread = jnp.sqrt(jnp.maximum(self.variance.max(axis=0), self.mean.var(axis=0) / 100))
        size = jnp.abs(self.mean[0])
        moves = spread > 100 * jnp.finfo(spread.dtype).eps * size
        return jnp.where(moves, spread, jnp.where(size > 0, size, 1) / 100)

    def reach(self, x0: Float[Array, " d"], deviations: float) -> Float[Array, " d"]:
        """How far from `x0` each coordinate gets within this many standard deviations."""
        return jnp.abs(self.mean - x0).max(axis=0) + deviations * self.scale

    def pooled(self, axis: int = 0) -> "Cloud":
        """The mixture of the laws along this axis of the arrays, which is kept."""
        variance = self.variance.mean(axis, keepdims=True) + self.mean.var(axis, keepdims=True)
        return Cloud(self.mean.mean(axis, keepdims=True), variance, self.mixing)

    def at(self, fraction: Array) -> tuple[Float[Array, " d"], Float[Array, " d"]]:
        """Mean and variance at this fraction of the horizon."""
        weights = jnp.maximum(1 - jnp.abs(fraction * (len(self.mean) - 1) - jnp.arange(len(self.mean))), 0)
        weights = weights.astype(self.mean.dtype)
        return self.mean[0] + weights @ (self.mean - self.mean[0]), weights @ self.variance


def _past_dates(equation: Equation, early: Array, late: Array, x: Float[Array, "n d"], stream: Stream) -> Array:
    """Where the updates from `early` up to `late` move these points, with g for the solution."""
    calendar = equation.calendar
    assert calendar is not None

    def one(date: Array, x: Array) -> Array:
        def act(update: Update) -> Array:
            draws = stream.child(date).uniform(x.dtype, len(x))
            new = jax.vmap(lambda x, draw: update.linearised(x, equation.any_terminal).leap(draw)[0])(x, draws)
            return equation.confine(late, jnp.where((equation.chart.unit(x) > 0) & (new < x - _PLUNGE), x, new))

        return calendar.on(date, act, x)

    return jax.lax.fori_loop(jnp.sum(calendar.times < early), jnp.sum(calendar.times < late), one, x)


class Wandering(NamedTuple):
    """`lost` is the share of the steps at which g or G is not finite."""

    paths: Float[Array, "times paths d"]
    cloud: Cloud
    lost: Float[Array, ""]


def wander(equation: Equation, starts: Bounds, stream: Stream) -> Wandering:
    """Paths under the drift along g and the largest diffusion found."""
    h, d = equation.horizon / STEPS, equation.d

    def look(t: Array, x: Array) -> tuple[Array, Jet, Array, Array]:
        jets, slopes, usable, _ = guesses(equation, t, x, terminal_jet(equation, x), None)
        widest = jnp.argmax(jnp.where(usable, slopes.gamma[:, :d].sum(axis=1), -jnp.inf))
        slope = jax.tree.map(lambda a: jnp.where(usable[widest], a[widest], 0), slopes)
        variance = 2 * h * jnp.where(usable[:, None], slopes.gamma[:, :d], 0).max(axis=0)
        return h * jnp.where(usable[0], slopes.z[0], 0), slope, variance, usable[0] & jnp.isfinite(jets.y[0])

    def move(t: Array, x: Array, noise: Array) -> tuple[Array, Array, Array]:
        def ahead(point: Array, _: None) -> tuple[Array, tuple[Array, Jet, Array, Array]]:
            found = look(t, point)
            return equation.confine(t, point + found[0]), found

        (drift, next_drift), slopes, variances, sound = jax.lax.scan(ahead, x, length=2)[1]
        # A steep g overshoots. If the drift has turned round after the step, it is cut to where it would vanish.
        drift = jnp.where(drift * next_drift < 0, drift * drift / (drift - next_drift), drift)
        moved = x + drift + jnp.sqrt(h) * times(volatility(equation.pattern, slopes.gamma[0]), noise)
        return equation.confine(t, moved), variances[0], sound[0]

    def advance(x: Array, step: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array, Array]]:
        i, half = step
        x, added, sound = jax.vmap(move, (None, 0, 0))(i * h, x, jnp.concatenate([half, -half]))
        if equation.updated:
            x = _past_dates(equation, i * h, (i + 1) * h, x, stream.child(2).child(i))
        return x, (x, added.mean(axis=0), sound)

    low, high = starts
    offsets = (stream.child(0).uniform(equation.dtype, PATHS // 2, d) - 0.5) * (high - low)
    start = (low + high) / 2 + jnp.concatenate([offsets, -offsets])
    noise = stream.child(1).normal(equation.dtype, STEPS, PATHS // 2, d)
    paths, added, sound = jax.lax.scan(advance, start, (jnp.arange(STEPS, dtype=equation.dtype), noise))[1]
    paths = jnp.concatenate([start[None], paths])
    # The summed diffusion has no sampling noise. The paths overrule it only where drift gathers or spreads them.
    summed = jnp.concatenate([jnp.zeros_like(added[:1]), jnp.cumsum(added, axis=0)]) + (high - low) ** 2 / 12
    sampled = paths.var(axis=1)
    agree = (summed < 4 * sampled) & (sampled < 4 * summed)
    cloud = Cloud(paths.mean(axis=1), jnp.where(agree, summed, sampled))
    return Wandering(paths, cloud, (~sound).mean(dtype=equation.dtype))


def wander_widely(equation: Equation, starts: Bounds, stream: Stream) -> Wandering:
    """The same, but from a fan of starts along each axis that is steered with little or no noise.

    One characteristic does not determine the gradient across it, and so does not determine the control.
    """
    (low, high), jet = starts, terminal_jet(equation, equation.x0)
    pushes = jnp.outer(jnp.array([1, -2], equation.dtype), 1 + jnp.abs(jet.z))
    t = equation.horizon / 2
    one, other = jax.vmap(lambda z: equation.linearise(t, equation.x0, jet._replace(z=z))[1].z)(pushes)

    def attempt(state: tuple[Any, ...]) -> tuple[Any, ...]:
        tries, _, width, kept = state
        found = wander(equation, (low - width, high + width), stream)
        mean, variance = found.cloud.mean, found.cloud.variance.max(axis=0)
        bend = jnp.ptp(mean - jnp.linspace(mean[0], mean[-1], len(mean)), axis=0)
        reach = jnp.where(one != other, jnp.maximum(jnp.ptp(mean, axis=0), found.cloud.scale), bend / 2)
        wanted = finite(jnp.sqrt(reach**2 - _NARROW**2 * variance))
        sound = (tries == 0) | (found.lost <= kept.lost)
        more = jnp.where(tries == 0, wanted.any(), ~sound & (tries <= _HALVINGS))
        return tries + 1, more, jnp.where(tries == 0, wanted, width / 2), either(sound, found, kept)

    line = jnp.zeros((STEPS + 1, equation.d), equation.dtype)
    nothing = Wandering(line[:, None].repeat(PATHS, axis=1), Cloud(line, line), line[0, 0])
    return jax.lax.while_loop(lambda state: state[1], attempt, (jnp.int32(0), jnp.array(True), line[0], nothing))[3]
