"""The diffusion `dX = G_z dt + √(2 G_γ) dW` that an approximate solution implies, and when it stops."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpde._methods.base import Guide
from jaxpde._methods.sampling.jumps import jumped
from jaxpde._problem import Equation, Jet, Pattern
from jaxpde._scheme import Tangle, pull
from jaxpde._support import Stream, only_if, pick
from jaxpde._support.ode import integrate
from jaxpde._tracing import finite

# κ · horizon. It weighs a gap from the obstacle as it would weigh over about one step of the forward pass.
URGENCY = 30.0
# With no end in time, steps grow over about this share of their number, and then stay equal.
_SETTING_OFF = 0.25
# A stationary problem's points lie on paths that last so many horizons.
_DESIGN_SPAN = 2.0
# The relative error of each part of a guided step.
_GUIDED = 1e-3
# Guided paths move in up to so many slabs. Without noise they are all one path, and the first slab is enough.
_SLABS = 16


class Coefficients(NamedTuple):
    """`G_y`, `G_z` and G's slopes in what it reads of γ, with the vectors of any forms among that."""

    rate: Float[Array, ""]
    drift: Float[Array, " d"]
    diffusion: Float[Array, " entries"]
    pairs: Float[Array, "forms 2 d"] | None

    @classmethod
    def of(cls, slope: Jet, pairs: Array | None) -> "Coefficients":
        return cls(slope.y, slope.z, slope.gamma, pairs)

    def shock(self, equation: Equation, dt: Array, noise: Array) -> Float[Array, " d"]:
        return jnp.sqrt(dt) * equation.shock(self.diffusion, self.pairs, noise)


def clock(s: Array) -> tuple[Array, Array]:
    """The fraction of the horizon at `s` in [0, 1], and its derivative. A kink or a steep g changes fastest last."""
    return 1 - (1 - s) ** 2, 2 * (1 - s)


def open_clock(s: Array) -> tuple[Array, Array]:
    """The same where there is no horizon. A wall beside the start acts fastest first."""
    return jax.jvp(lambda s: (1 + _SETTING_OFF) * s**2 / (s + _SETTING_OFF), (s,), (jnp.ones_like(s),))


def clock_reading(fraction: Array) -> Array:
    """The inverse of `clock`."""
    return 1 - jnp.sqrt(jnp.maximum(1 - fraction, 0))


def moved(
    equation: Equation,
    t: Array,
    x: Float[Array, "n d"],
    held: Coefficients,
    dt: Float[Array, " n"],
    shock: Array,
    jets: Jet,
    more_noise: Callable[[], Array],
    twins: int = 0,
    guide: Guide | None = None,
) -> Float[Array, "n d"]:
    """Where paths from `x` are at time `t`, after `dt`. It is Euler's step, made safe in two ways.

    The pull of the drift, as the paths together show it, is taken by the trapezoidal rule, which is stable and keeps
    the stationary variance. Beside an edge, the step is lognormal with the same mean and variance. With a `guide`, the
    drift changes along the step as the guide's does. Otherwise, if the drift at these `jets` is stiff or couples the
    axes, the step is that of a `Tangle`, which draws `more_noise`. The last rows are `twins` of others.
    """
    dt = dt[:, None]

    def entangled(tangle: Tangle) -> tuple[Array, ...]:
        tangle, usual = tangle.fitted(x, held.drift + dt * tangle.trend, twins), jax.tree.map(lambda a: a.mean(0), held)
        root = jax.vmap(partial(usual.shock, equation, jnp.ones((), x.dtype)))(jnp.eye(equation.d, dtype=x.dtype))
        lengths = jnp.stack([dt[0, 0], dt[-1, 0]][: 1 + bool(twins)])
        flows, noise = jax.lax.map(lambda h: tangle.flow(h, root.T[None]), lengths), more_noise()

        def block(k: int, rows: slice) -> Any:
            flow = pick(flows, k)
            move = (dt * held.drift + shock)[rows] @ flow.gain.T + flow.ageing[None]
            parts = move, jnp.diag(flow.gain)[None], flow.scattered(noise[rows]), jnp.diag(flow.scatter)[None]
            return jnp.broadcast_arrays(*parts)

        blocks = map(block, range(len(lengths)), [slice(len(x) - twins), slice(len(x) - twins, None)])
        move, shares, *scatter = (jnp.concatenate(parts) for parts in zip(*blocks, strict=True))
        return x + move - shares * shock, shares, *scatter

    damping = 1 / (1 + dt * pull(x, held.drift, twins, 0).clip(0) / 2)
    mean, second, added = x + damping * dt * held.drift, jnp.zeros_like(x), jnp.zeros_like(x)
    if Tangle.possible(equation):
        tangle = Tangle.at(equation, t - dt[0, 0] / 2, x, jets)
        wanted = tangle.matters(dt.max()) & (guide is None or ~guide.wanted)
        mean, damping, second, added = only_if(wanted, lambda: entangled(tangle), (mean, damping, second, added))
    if guide is not None:
        mean = only_if(guide.wanted, lambda: _guided(equation, guide, t, x, held.drift, dt, shock, twins), mean)
        damping = jnp.where(guide.wanted, 1, damping)
    shock = damping * shock + second
    if equation.edges is None:
        return mean + shock
    low, high = (equation.in_motion(t, edge) for edge in equation.edges)

    def beside_edges() -> Array:
        variance = damping**2 * dt * jax.vmap(equation.variance)(held.diffusion, held.pairs) + added
        gap = jnp.where(mean - low < high - mean, jnp.maximum(mean - low, 0), jnp.minimum(mean - high, 0))
        bent = jnp.isfinite(gap) & (gap**2 > 0) & (variance > 0)
        width = jnp.log1p(variance / gap**2)
        exponent = jnp.sign(gap) * shock * jnp.sqrt(width / variance) - width / 2
        return jnp.clip(mean + jnp.where(bent & jnp.isfinite(width), gap * jnp.expm1(exponent), shock), low, high)

    return jax.lax.cond((jnp.isfinite(low) | jnp.isfinite(high)).any(), beside_edges, lambda: mean + shock)


def _guided(
    equation: Equation, guide: Guide, end: Array, x: Array, drift: Array, dt: Array, shock: Array, twins: int
) -> Float[Array, "n d"]:
    """Where the drift alone takes each path, while its shock comes evenly over the step."""
    width = twins or len(x)  # So many rows in turn share their `dt`.
    slabs = math.gcd(width, _SLABS)
    x, drift, shock = (a.reshape(-1, slabs, width // slabs, equation.d).swapaxes(0, 1) for a in (x, drift, shock))
    dt = dt[::width, 0]

    def steering(share: Array, dt: Array, x: Array) -> Array:
        t = end - (1 - share) * dt
        x = equation.confine(t, x)
        jets = guide.jets(t, x, equation.pattern_at(t, x))
        return finite(jax.vmap(equation.linearise, (None, 0, 0))(t, x, jets)[1].z)

    def slab(k: Array, ends: Array) -> Array:
        drifts = jax.vmap(steering, (None, 0, 0))
        rest = drift[k] - drifts(jnp.zeros_like(end), dt, x[k])

        def rate(share: Array, gone: Array) -> Array:
            return (dt[:, None, None] * (rest + drifts(share, dt, x[k] + guide.scale * gone)) + shock[k]) / guide.scale

        gone = integrate(rate, jnp.zeros_like(rest), jnp.ones(1, x.dtype), _GUIDED)[0]
        return ends.at[k].set(x[k] + guide.scale * gone - shock[k])

    alike = (x == x[0, :, :1]).all() & ~shock.any()
    ends = jax.lax.fori_loop(0, jnp.where(alike, 1, slabs), slab, x)
    return jnp.where(alike, ends[0, :, :1], ends).swapaxes(0, 1).reshape(-1, equation.d)


def follow(
    equation: Equation,
    jets_at: Callable[[Array, Array, Pattern], Jet],
    starts: Float[Array, "paths d"],
    steps: int,
    stream: Stream,
    guide: Guide | None = None,
) -> Float[Array, "steps+1 paths d"]:
    """Paths at equal steps of the `clock`."""
    s = jnp.minimum(jnp.arange(steps + 2, dtype=starts.dtype) / steps, 1)
    t = (_DESIGN_SPAN * open_clock(s)[0] if equation.stationary else clock(s)[0]) * equation.horizon

    def advance(x: Array, i: Array) -> tuple[Array, Array]:
        dt, noise = jnp.full(len(x), t[i + 1] - t[i]), stream.child(i).normal(x.dtype, *x.shape)
        pattern = equation.pattern_at(t[i], x)
        jets, more_noise = jets_at(t[i], x, pattern), lambda: stream.child(i).child(1).normal(x.dtype, *x.shape)
        slopes = jax.vmap(equation.linearise, (None, 0, 0))(t[i], x, jets)[1]
        held = jax.tree.map(finite, Coefficients.of(slopes, pattern.pairs))
        shocks = jax.vmap(Coefficients.shock, (0, None, 0, 0))(held, equation, dt, noise)
        new = moved(equation, t[i + 1], x, held, dt, shocks, jets, more_noise, guide=guide)
        if equation.jumps:
            new = equation.confine(t[i + 1], jumped(equation, t[i], dt[0], new, stream.child(i).child(0)))
        return new if equation.domain is None else equation.confine(t[i + 1], new), x

    return jax.lax.scan(advance, equation.confine(t[0], starts), jnp.arange(steps + 1))[1]


def stopping_gain(equation: Equation, t: Array, x: Array, y: Array) -> Float[Array, ""]:
    """`κ (ψ - y)`. With an obstacle ψ the equation is `max(u_t + G, κ (ψ - u)) = 0`, for any κ > 0.

    A model φ stops where this term is the larger. That is steadier than `φ ≤ ψ`, which rounding decides wherever the
    two agree: there the other term is clearly negative.
    """
    assert equation.obstacle is not None
    return URGENCY / equation.horizon * (equation.obstacle(t, x) - y)
