"""Where the state ends by itself, as a variance does at zero, or a covariance matrix where it is singular."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpde._problem import Argument, Bounds, Equation, Jet
from jaxpde._scheme.analysis import ellipticity
from jaxpde._scheme.guesses import all_finite, terminal_jet
from jaxpde._scheme.probes import Probes
from jaxpde._support import only_if

# The search goes out to these many times `|x0|` plus a standard deviation, and then halves its bracket.
_RUNGS, _HALVINGS = (0.5, 1.0, 2.0, 4.0, 8.0), 40
# At an edge the diffusion has fallen below this share of what it is nearby. Else noise would carry paths across.
_VANISHED = 1e-2
# The lines on either side of an axis are this far from it, relative to `x0`.
_BESIDE = 1e-3
# Axes that are searched at once.
_BATCH = 32


def find_edges(equation: Equation) -> Bounds | None:
    """Along each axis through `x0`, the last points before G stops being finite or parabolic; or infinities."""
    if not equation.generator.depends_on([Argument.X]):
        return None
    t, x0, d, dtype = equation.horizon / 2, equation.x0, equation.d, equation.dtype
    jet = terminal_jet(equation, x0)

    def diffusion(axis: Array, at: Array) -> Array:
        """NaN where G makes no sense. A pole that paths can pass on either side, as gravity's, is no edge."""
        beside = x0 + _BESIDE * jnp.array([[0], [1], [-1]], dtype) * (jnp.abs(x0) + 1)
        on, *sides = jax.vmap(diffusion_at, (None, 0))(axis, jnp.where(jnp.arange(d) == axis, at, beside))
        return jnp.where(jnp.isnan(on), jnp.minimum(*sides), on)

    def diffusion_at(axis: Array, x: Array) -> Array:
        direction = Jet(0 * jet.y, 0 * jet.z, (jnp.arange(equation.pattern.size) == axis).astype(dtype))
        value, slope = jax.jvp(lambda jet: equation(t, x, jet), (jet,), (direction,))
        return jnp.where(all_finite(value, slope) & (slope >= 0), slope, jnp.nan)

    def search(axes: Array) -> Array:
        start, sides, rungs = x0[axes % d], jnp.where(axes < d, -1, 1).astype(dtype), jnp.array(_RUNGS, dtype)

        def look(state: tuple[Array, ...]) -> tuple[Array, ...]:
            i, near, far, last, largest, unit = state
            rung = jnp.where(i > 0, rungs[jnp.clip(i - 1, 0, len(_RUNGS) - 1)] * unit, 0)
            distance = jnp.where(jnp.isfinite(far), (near + far) / 2, rung)
            found = jax.vmap(diffusion)(axes % d, start + sides * distance)
            unit = jnp.where(i == 0, jnp.abs(start) + jnp.sqrt(2 * found * equation.horizon), unit)
            inside = jnp.isfinite(found)
            near, far = jnp.where(inside, distance, near), jnp.where(inside, far, distance)
            return i + 1, near, far, jnp.where(inside, found, last), jnp.fmax(largest, found), unit

        def unfinished(state: tuple[Array, ...]) -> Array:
            return state[0] <= len(_RUNGS) + jnp.where(jnp.isfinite(state[2]).any(), _HALVINGS, 0)

        zero = jnp.zeros_like(start)
        first: tuple[Array, ...] = jnp.int32(0), zero, zero + jnp.inf, zero + jnp.nan, zero, zero
        _, near, far, last, largest, _ = jax.lax.while_loop(unfinished, look, first)
        return start + sides * jnp.where(jnp.isfinite(far) & (last <= _VANISHED * largest), near, jnp.inf)

    batch = min(2 * d, _BATCH)
    axes = jnp.arange(-(-2 * d // batch) * batch) % (2 * d)
    low, high = jax.lax.map(search, axes.reshape(-1, batch)).ravel()[: 2 * d].reshape(2, d)
    return low, high


def parabolic(equation: Equation, probes: Probes) -> tuple[Bool[Array, ""], Array, Bool[Array, " n"]]:
    """Whether G is, wherever the state can go; the probe at which it is least so; and those at which it is.

    A step can overshoot an edge that is not along an axis, as on a simplex, though the diffusion across it vanishes.
    A method that has looked for `edges` tolerates that, if fewer than half of the probes lie beyond such an edge,
    and the first, which is at the start, does not.
    """
    least, directions, size = ellipticity(equation, probes)
    stray = least < -jnp.sqrt(jnp.finfo(equation.dtype).eps)
    if equation.edges is None or not equation.diffusion_varies("x"):
        return ~stray.any(), least.argmin(), ~stray

    def across(probe: Probes, direction: Float[Array, " d"]) -> Array:
        """The diffusion along the normal of the level set of the least eigenvalue."""
        entries = equation.pattern.outer(direction, direction)
        normal = jax.grad(lambda x: equation.linearise(probe.t, x, probe.jet)[1].gamma @ entries)(probe.x)
        return probe.slope.gamma @ equation.pattern.outer(normal, normal) / (normal**2 @ size)

    def overshot() -> Array:
        return jnp.mean(jax.vmap(across)(probes, directions / jnp.sqrt(size)), where=stray) < _VANISHED

    return only_if(stray.any() & ~stray[0] & (stray.mean() < 1 / 2), overshot, ~stray.any()), least.argmin(), ~stray
