"""Points `(t, x, y, z, γ)` that the solution is likely to meet, found before solving.

The terminal function stands in for the solution: paths follow the dynamics that G implies along it, and its
derivatives there are the base probes. Guesses with other Hessians look for the far side of each kink. A guess
counts only where `G_γ` is locally constant, as it is when the optimal control sits at a bound. That keeps
out the points where a generator such as `-z²/γ` is singular or flat, which its solution never visits.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpde._problem import Bounds, Equation, Jet, Region, Update, fill, times, volatility
from jaxpde._support import Stream, either, merged, pick
from jaxpde._tracing import each, finite

# Steps of the paths, and their number.
_STEPS = 32
_PATHS = 32
# Each step gives this many of its paths as probes; fewer where each probe costs a large eigenproblem.
_SITES, _SITES_WHEN_DENSE, _DENSE = 8, 2, 500
# A Hessian this many times the terminal function's is past every kink, and its square fits in float32.
_FAR = 1e6
# Slopes that agree this closely, when the Hessian is doubled, count as constant.
_CONSTANT = 1e-3
# Beyond this dimension, the diagonal of g's Hessian comes from so many products, each of which serves many axes.
# That is exact if g couples only near neighbours, and otherwise as good a guess at the solution's as g's own.
_EXACT_DIAGONAL, _PRODUCTS = 128, 16
# A logarithm that an update lowers by more than this has gone to zero, and says nothing of the cloud.
_PLUNGE = 10.0
# Paths that are steered further than this many of their standard deviations are too nearly one path to fit a model on.
# They start from a fan instead, which is halved at most so many times to keep it where g and G are defined.
_NARROW, _HALVINGS = 4.0, 4


class Probes(NamedTuple):
    """Points, stacked on the first axis, and G's derivatives at each."""

    t: Float[Array, " n"]
    x: Float[Array, "n d"]
    jet: Jet
    slope: Jet

    def keep(self, usable: Bool[Array, " n"]) -> "Probes":
        """Replaces each unusable probe by a usable one, so that shapes stay fixed and no mask is needed."""
        return pick(self, jnp.where(usable, jnp.arange(len(usable)), jnp.argmax(usable)))

    def finite(self) -> "Probes":
        return self.keep(jax.vmap(all_finite)(*self.slope))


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


class Survey(NamedTuple):
    """The usable probes, the cloud, and the base probes with what was found at each."""

    probes: Probes
    cloud: Cloud
    base: Probes
    generator: Float[Array, " n"]
    terminal_finite: Bool[Array, " n"]
    generator_finite: Bool[Array, " n"]

    def seen_from(self, moving: Equation) -> "Survey":
        """The same survey in the frame of that equation."""
        if (velocity := moving.velocity) is None:
            return self

        def moved(probes: Probes) -> Probes:
            slope = probes.slope._replace(z=probes.slope.z - velocity)
            return probes._replace(x=moving.in_motion(probes.t[:, None], probes.x), slope=slope)

        t = jnp.linspace(0, moving.horizon, len(self.cloud.mean), dtype=moving.dtype)[:, None]
        cloud = Cloud(moving.in_motion(t, self.cloud.mean), self.cloud.variance, self.cloud.mixing)
        generator = self.generator - self.base.jet.z @ velocity
        return self._replace(probes=moved(self.probes), cloud=cloud, base=moved(self.base), generator=generator)


def all_finite(*arrays: Array) -> Bool[Array, ""]:
    return jnp.stack([jnp.isfinite(array).all() for array in arrays]).all()


def probes_at(equation: Equation, t: Array, x: Array, jet: Jet) -> Probes:
    """Probes from values that a solve visited."""
    return Probes(t, x, jet, jax.vmap(equation.linearise)(t, x, jet)[1])


def terminal_jet(equation: Equation, x: Array) -> Jet:
    """g's jet, with zero for derivatives that do not exist."""
    if equation.d <= _EXACT_DIAGONAL or equation.pattern.cross:
        y, z, gamma = equation.pattern.jet(equation.terminal, x)
    else:
        (y, z), tangent = jax.linearize(jax.value_and_grad(equation.terminal), x)
        signs = np.random.default_rng(0).choice([-1, 1], equation.d)
        axes = jnp.asarray(signs * (np.arange(equation.d) % _PRODUCTS == np.arange(_PRODUCTS)[:, None]), x.dtype)
        gamma = jnp.sum(axes * jax.vmap(tangent)(axes)[1], axis=0)
    return Jet(y, finite(z), finite(gamma))


def _guesses(equation: Equation, t: Array, x: Array, jet: Jet, noise: Array | None) -> tuple[Jet, Jet, Array, Array]:
    """The jet itself and its guesses, G's slopes at each, which are usable, and G at the jet itself."""
    d = equation.d
    identity = (jnp.arange(equation.pattern.size) < d).astype(x.dtype)
    far = _FAR * (1 + jnp.abs(jet.y) + jnp.abs(jet.z).max() + jnp.abs(jet.gamma).max())
    hessians = [jet.gamma, far * identity, -far * identity]
    if noise is not None:
        hessians += [far * noise, -jet.gamma, jnp.abs(jet.gamma).max() * noise]
    gammas = jnp.stack(hessians)
    count = len(gammas)
    values, slopes = jax.vmap(lambda gamma: equation.linearise(t, x, jet._replace(gamma=gamma)))(
        jnp.concatenate([gammas, 2 * gammas])
    )
    slope = jax.tree.map(lambda a: a[:count], slopes)

    def constant(a: Array) -> Array:
        a = a.reshape(2, count, -1)
        return (jnp.abs(a[0] - a[1]) <= _CONSTANT * jnp.abs(a).sum(axis=0)).all(axis=1)

    # `G_y` and `G_z` may grow with γ, which is harmless unless γ is far out.
    rank = jnp.arange(count)
    plausible = constant(slopes.gamma[:, :d]) & ((rank > 3) | (constant(slopes.y) & constant(slopes.z)))
    # Where the control is inside its bounds at the jet itself, the bounds say nothing about the solution.
    plausible &= (slope.gamma[:, :d] >= 0).all(axis=1) & (constant(slopes.gamma[:, :d])[0] | ~all_finite(values[0]))
    usable = jax.vmap(all_finite)(values[:count], *slope) & ((rank == 0) | plausible)
    return jax.vmap(lambda gamma: jet._replace(gamma=gamma))(gammas), slope, usable, values[0]


def diffusions(equation: Equation, t: Array, x: Array) -> tuple[Float[Array, "3 entries"], Bool[Array, " 3"]]:
    """G's slopes in γ at g's own jet and at the two extreme Hessians, and which of them are usable."""
    _, slopes, usable, _ = _guesses(equation, t, x, terminal_jet(equation, x), None)
    return jnp.where(usable[:, None], slopes.gamma, 0), usable


def largest_diffusion(equation: Equation, t: Array, x: Array) -> Float[Array, " d"]:
    return diffusions(equation, t, x)[0][:, : equation.d].max(axis=0)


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


class _Wandering(NamedTuple):
    """`lost` is the share of the steps at which g or G is not finite."""

    paths: Float[Array, "times paths d"]
    cloud: Cloud
    lost: Float[Array, ""]


def _wander(equation: Equation, starts: Bounds, stream: Stream) -> _Wandering:
    """Paths under the drift along g and the largest diffusion found."""
    h, d = equation.horizon / _STEPS, equation.d

    def look(t: Array, x: Array) -> tuple[Array, Jet, Array, Array]:
        jets, slopes, usable, _ = _guesses(equation, t, x, terminal_jet(equation, x), None)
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
    offsets = (stream.child(0).uniform(equation.dtype, _PATHS // 2, d) - 0.5) * (high - low)
    start = (low + high) / 2 + jnp.concatenate([offsets, -offsets])
    noise = stream.child(1).normal(equation.dtype, _STEPS, _PATHS // 2, d)
    paths, added, sound = jax.lax.scan(advance, start, (jnp.arange(_STEPS, dtype=equation.dtype), noise))[1]
    paths = jnp.concatenate([start[None], paths])
    # The summed diffusion has no sampling noise. The paths overrule it only where drift gathers or spreads them.
    summed = jnp.concatenate([jnp.zeros_like(added[:1]), jnp.cumsum(added, axis=0)]) + (high - low) ** 2 / 12
    sampled = paths.var(axis=1)
    agree = (summed < 4 * sampled) & (sampled < 4 * summed)
    cloud = Cloud(paths.mean(axis=1), jnp.where(agree, summed, sampled))
    return _Wandering(paths, cloud, (~sound).mean(dtype=equation.dtype))


def _wander_widely(equation: Equation, starts: Bounds, stream: Stream) -> _Wandering:
    """The same, but from a fan of starts along each axis that is steered with little or no noise.

    One characteristic does not determine the gradient across it, and so does not determine the control.
    """
    (low, high), jet = starts, terminal_jet(equation, equation.x0)
    pushes = jnp.outer(jnp.array([1, -2], equation.dtype), 1 + jnp.abs(jet.z))
    t = equation.horizon / 2
    one, other = jax.vmap(lambda z: equation.linearise(t, equation.x0, jet._replace(z=z))[1].z)(pushes)

    def attempt(state: tuple[Any, ...]) -> tuple[Any, ...]:
        tries, _, width, kept = state
        found = _wander(equation, (low - width, high + width), stream)
        mean, variance = found.cloud.mean, found.cloud.variance.max(axis=0)
        bend = jnp.ptp(mean - jnp.linspace(mean[0], mean[-1], len(mean)), axis=0)
        reach = jnp.where(one != other, jnp.maximum(jnp.ptp(mean, axis=0), found.cloud.scale), bend / 2)
        wanted = finite(jnp.sqrt(reach**2 - _NARROW**2 * variance))
        sound = (tries == 0) | (found.lost <= kept.lost)
        more = jnp.where(tries == 0, wanted.any(), ~sound & (tries <= _HALVINGS))
        return tries + 1, more, jnp.where(tries == 0, wanted, width / 2), either(sound, found, kept)

    line = jnp.zeros((_STEPS + 1, equation.d), equation.dtype)
    nothing = _Wandering(line[:, None].repeat(_PATHS, axis=1), Cloud(line, line), line[0, 0])
    return jax.lax.while_loop(lambda state: state[1], attempt, (jnp.int32(0), jnp.array(True), line[0], nothing))[3]


def survey(equation: Equation, starts: Bounds, region: Region, stream: Stream, fan: bool = False) -> Survey:
    """Probes along paths that start in the box `starts`. An argument that `region` bounds is drawn from there.

    `fan` allows a wider box. In a system each component has its own paths, and they are taken together.
    """
    found = each(lambda own: _survey(own, starts, region, stream, fan), equation, equation.components)
    if equation.components is None:
        return found
    return merged(found._replace(cloud=None))._replace(cloud=pick(found.cloud.pooled(), 0))


def _survey(equation: Equation, starts: Bounds, region: Region, stream: Stream, fan: bool) -> Survey:
    pattern, d, dtype, chart = equation.pattern, equation.d, equation.dtype, equation.chart
    streams = {name: stream.child(i) for i, name in enumerate(["paths", "noise", "t", "x", "y", "z", "gamma"])}
    paths, cloud, _ = (_wander_widely if fan else _wander)(equation, starts, streams["paths"])
    sites = _SITES if pattern.size < _DENSE else _SITES_WHEN_DENSE
    if jax.tree.leaves(region):  # A range that was asked for deserves a closer look.
        sites *= 4
    rank = jnp.arange((_STEPS + 1) * sites)
    count = len(rank)
    adapters: dict[str, Any] = {"x": chart.inner, "gamma": pattern.take}

    def override(name: str, shape: tuple[int, ...], default: Array) -> Array:
        box = region.box(name, shape, dtype)
        if box is None:
            return default
        return jax.vmap(adapters.get(name, lambda a: a))(fill(streams[name], box, count))

    t = override("t", (), (rank // sites).astype(dtype) * equation.horizon / _STEPS)
    x = override("x", (d,), paths[rank // sites, rank % _PATHS])
    jet = jax.vmap(lambda x: terminal_jet(equation, x))(x)
    terminal_finite = jnp.isfinite(jet.y)
    if jax.tree.leaves((region.y, region.z, region.gamma)):  # These bounds are in the user's variables.
        y, z, gamma = jax.vmap(lambda x, jet: chart.outer_jet(x, jet, pattern))(x, jet)
        jet = Jet(override("y", (), y), override("z", (d,), z), override("gamma", (d, d), gamma))
        jet = jax.vmap(lambda x, jet: chart.inner_jet(chart.outer(x), jet, pattern))(x, jet)
    found = examine(equation, t, x, jet, cloud, streams["noise"], region.gamma is None)
    return found._replace(terminal_finite=terminal_finite)


def examine(equation: Equation, t: Array, x: Array, jet: Jet, cloud: Cloud, stream: Stream, guess: bool) -> Survey:
    """Probes at these points; and with `guess`, at the same points with other Hessians."""
    pattern, d, dtype = equation.pattern, equation.d, equation.dtype
    noise = stream.normal(dtype, len(t), pattern.size)
    jets, slopes, usable, values = jax.vmap(lambda *site: _guesses(equation, *site))(t, x, jet, noise)
    base = Probes(t, x, jet, jax.tree.map(lambda a: a[:, 0], slopes))
    probes, allowed = base, usable[:, 0]
    if guess:
        probes = Probes(t.repeat(usable.shape[1]), x.repeat(usable.shape[1], axis=0), *merged((jets, slopes)))
        allowed = usable.ravel()
    probes = probes.keep(allowed)
    if pattern.cross:
        root = volatility(equation.pattern, probes.slope.gamma.mean(axis=0))
        lengths = jnp.linalg.norm(root, axis=1, keepdims=True)
        cloud = Cloud(cloud.mean, cloud.variance, jnp.where(lengths > 0, root / lengths, jnp.eye(d, dtype=dtype)))
    return Survey(probes, cloud, base, values, jnp.isfinite(jet.y), usable[:, 0])
