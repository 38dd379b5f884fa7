"""Where the state goes, found before solving: paths follow the dynamics that G implies along g."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpde._problem import Argument, Bounds, Equation, Jet, Update, times, volatility
from jaxpde._scheme.guesses import guesses, terminal_jet
from jaxpde._scheme.stand_in import StandIn
from jaxpde._scheme.tangle import Flow, Tangle
from jaxpde._support import Stream, either, only_if, pick
from jaxpde._tracing import finite

# Steps of the paths, and their number.
STEPS = 32
PATHS = 32
# A logarithm that an update lowers by more than this has gone to zero, and says nothing of the cloud.
_PLUNGE = 10.0
# Paths that are steered further than this many of their standard deviations are too nearly one path to fit a model on.
# They start from a fan instead, which is halved at most so many times to keep it where g and G are defined.
_NARROW, _HALVINGS = 4.0, 4
# A coordinate counts as carried if the drift takes it further than this many standard deviations.
_CARRIED = 2.0
# An aged stand-in replaces g if it cuts such a journey to this share.
_CALMER = 0.5
# g's control may not hold a plant that the solution's does. So a steered path is stopped once it has gone this many
# times as far as its first speed and noise would take it; and one from a fan, this many times as far as without.
_RUNAWAY, _FANNED = 1e3, 20.0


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

    @property
    def travel(self) -> Float[Array, " d"]:
        return self.mean[-1] - self.mean[0]

    @property
    def carried(self) -> Float[Array, " d"]:
        """The travel, where it stands clear of the noise; or zero."""
        return jnp.where(jnp.isfinite(self.travel) & (self.travel**2 > _CARRIED**2 * self.variance[-1]), self.travel, 0)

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
    """`lost` is the share of the steps at which g or G is not finite, or a path is stopped."""

    paths: Float[Array, "times paths d"]
    cloud: Cloud
    lost: Float[Array, ""]
    stand_in: StandIn


class _Look(NamedTuple):
    """At a point. `root` is that of the widest diffusion, and `variance` the most that a step can add on each axis."""

    jet: Jet
    drift: Float[Array, " d"]
    root: Array
    variance: Float[Array, " d"]
    sound: Bool[Array, ""]


def _mirrored(half: Array) -> Array:
    return jnp.concatenate([half, -half])


def wander(
    equation: Equation, starts: Bounds, stream: Stream, stand_in: StandIn | None = None, leash: Array | None = None
) -> Wandering:
    """Paths under the drift along g, or a stand-in, and the largest diffusion found, within `leash` of `x0`."""
    stand_in = stand_in or StandIn.plain(equation, STEPS + 1)
    h, d = equation.horizon / STEPS, equation.d

    def look(t: Array, x: Array) -> _Look:
        jet = stand_in.at(t / equation.horizon).of(terminal_jet(equation, x))
        jets, slopes, usable, _ = guesses(equation, t, x, jet, None)
        widest = jnp.argmax(jnp.where(usable, slopes.gamma[:, :d].sum(axis=1), -jnp.inf))
        root = volatility(equation.pattern, jnp.where(usable[widest], slopes.gamma[widest], 0))
        variance = 2 * h * jnp.where(usable[:, None], slopes.gamma[:, :d], 0).max(axis=0)
        return _Look(jet, jnp.where(usable[0], slopes.z[0], 0), root, variance, usable[0] & jnp.isfinite(jets.y[0]))

    def flow_of(t: Array, x: Array, seen: _Look) -> Flow:
        root, tangle = seen.root.mean(axis=0, keepdims=True), Tangle.at(equation, t, x, seen.jet)
        matrix = jnp.where(tangle.across.any(), tangle.fitted(x, seen.drift).matrix, 0)
        return Tangle(matrix, 0 * tangle.trend).flow(h, root)

    def move(t: Array, x: Array, noise: Array, more_noise: Callable[[], Array]) -> tuple[Array, Array, Array]:
        def ahead(points: Array, first: Array) -> tuple[Array, tuple[_Look, Flow | None]]:
            seen = jax.vmap(look, (None, 0))(t, points)
            flow = only_if(first, lambda: flow_of(t, points, seen)) if Tangle.possible(equation) else None
            return equation.confine(t, points + h * (seen.drift @ flow.gain.T if flow else seen.drift)), (seen, flow)

        seen, flows = jax.lax.scan(ahead, x, jnp.array([True, False]))[1]
        (drift, next_drift), shock = h * seen.drift, jnp.sqrt(h) * jax.vmap(times)(seen.root[0], noise)
        if flows is not None:
            flow = pick(flows, 0)
            next_drift += drift - drift @ flow.growth.T
            drift, next_drift, shock = jnp.stack([drift, next_drift, shock]) @ flow.gain.T
            shock += flow.scattered(more_noise())
        # A steep g overshoots. If the drift has turned round after the step, it is cut to where it would vanish.
        moved = x + jnp.where(drift * next_drift < 0, drift * drift / (drift - next_drift), drift) + shock
        held = jnp.zeros(len(x), bool)
        if leash is not None:
            held = ~(jnp.abs(moved - equation.x0[None]) <= leash).all(axis=1) & jnp.isfinite(leash).all()
        return equation.confine(t, jnp.where(held[:, None], x, moved)), seen.variance[0], seen.sound[0] & ~held

    def advance(x: Array, step: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array, Array]]:
        i, half = step
        more_noise = lambda: _mirrored(stream.child(3).child(i).normal(x.dtype, *half.shape))  # noqa: E731
        x, added, sound = move(i * h, x, _mirrored(half), more_noise)
        if equation.updated:
            x = _past_dates(equation, i * h, (i + 1) * h, x, stream.child(2).child(i))
        return x, (x, added.mean(axis=0), sound)

    low, high = starts
    offsets = (stream.child(0).uniform(equation.dtype, PATHS // 2, d) - 0.5) * (high - low)
    start = (low + high) / 2 + _mirrored(offsets)
    noise = stream.child(1).normal(equation.dtype, STEPS, PATHS // 2, d)
    paths, added, sound = jax.lax.scan(advance, start, (jnp.arange(STEPS, dtype=equation.dtype), noise))[1]
    paths = jnp.concatenate([start[None], paths])
    # The summed diffusion has no sampling noise. The paths overrule it only where drift gathers or spreads them.
    summed = jnp.concatenate([jnp.zeros_like(added[:1]), jnp.cumsum(added, axis=0)]) + (high - low) ** 2 / 12
    sampled = paths.var(axis=1)
    agree = (summed < 4 * sampled) & (sampled < 4 * summed)
    cloud = Cloud(paths.mean(axis=1), jnp.where(agree, summed, sampled))
    return Wandering(paths, cloud, (~sound).mean(dtype=equation.dtype), stand_in)


class _Search(NamedTuple):
    """The next paths to try, and the best so far. Stage 0 follows g, 1 an aged stand-in, and the rest try fans."""

    stage: Array
    more: Array
    stand_in: StandIn
    width: Float[Array, " d"]
    kept: Wandering


def wander_widely(equation: Equation, starts: Bounds, stream: Stream) -> Wandering:
    """The same, with two remedies for paths that are steered.

    If g's control carries them much further than an aged stand-in's does, they follow that. And they start from a fan
    along each axis with little or no noise, since one characteristic does not determine the gradient across it.
    """
    (low, high), jet, plain = starts, terminal_jet(equation, equation.x0), StandIn.plain(equation, STEPS + 1)
    pushes = jnp.outer(jnp.array([1, -2], equation.dtype), 1 + jnp.abs(jet.z))
    t = equation.horizon / 2
    steered = jnp.not_equal(*jax.vmap(lambda z: equation.linearise(t, equation.x0, jet._replace(z=z))[1].z)(pushes))
    controlled = bool(equation.generator.slopes_read([Argument.Z])[0])
    layered = equation.layer is not None and equation.layer.present
    slope = jax.tree.map(lambda a: equation.horizon * finite(jnp.abs(a)), equation.linearise(t, equation.x0, jet)[1])
    far = _RUNAWAY * (1 + jnp.abs(jnp.stack([low, high])).max() + slope.z.max() + jnp.sqrt(slope.gamma.max()))

    def fan(cloud: Cloud) -> Float[Array, " d"]:
        bend = jnp.ptp(cloud.mean - jnp.linspace(cloud.mean[0], cloud.mean[-1], len(cloud.mean)), axis=0)
        reach = jnp.where(steered, jnp.maximum(jnp.ptp(cloud.mean, axis=0), cloud.scale), bend / 2)
        return finite(jnp.sqrt(reach**2 - _NARROW**2 * cloud.variance.max(axis=0)))

    def attempt(search: _Search) -> _Search:
        stage, _, stand_in, width, kept = search
        leash = jnp.where(stage > 1, _FANNED * (kept.cloud.reach(equation.x0, _NARROW) + width).max(), far)
        leash = jnp.where(steered.any(), leash, jnp.inf)
        found = wander(equation, (low - width, high + width), stream, stand_in, leash if controlled else None)
        calmer = (jnp.abs(found.cloud.travel) < _CALMER * jnp.abs(steered * kept.cloud.carried)).any()
        if (
            equation.layer is not None
        ):  # There g's own control is too stiff to follow, and serves only as a last resort.
            aged_reach, reach = (own.cloud.reach(equation.x0, _NARROW).max() for own in (found, kept))
            calmer |= layered & (_CALMER * aged_reach < reach)
        better = (stage == 0) | ((found.lost <= kept.lost) & ((stage > 1) | calmer | (found.lost < kept.lost)))
        kept = either(better, found, kept)
        width = jnp.where(stage > 1, width / 2, fan(kept.cloud))
        more = jnp.where(stage > 1, ~better & (stage < 2 + _HALVINGS), width.any())
        search = _Search(jnp.maximum(stage + 1, 2), more, kept.stand_in, width, kept)
        if not controlled:
            return search
        away = steered * kept.cloud.carried

        def aged() -> _Search:
            return _Search(stage + 1, more | True, StandIn.aged(equation, STEPS + 1, away), 0 * width, kept)

        return only_if((stage == 0) & (away.any() | layered), aged, search)

    line = jnp.zeros((STEPS + 1, equation.d), equation.dtype)
    nothing = Wandering(line[:, None].repeat(PATHS, axis=1), Cloud(line, line), line[0, 0], plain)
    first = _Search(jnp.int32(0), jnp.array(True), plain, line[0], nothing)
    return jax.lax.while_loop(lambda search: search.more, attempt, first).kept
