"""A sum of functions of single coordinates, which is the whole solution of a book of separate problems.

Each function is a table along a line through one point, the anchor. The equation is solved on all the lines together,
by linearly implicit steps with upwinding, so a steep g or a strong drift does no harm.
"""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpde._methods.learned import lines
from jaxpde._methods.learned.history import recalled, unchanging
from jaxpde._methods.learned.lines import Lines, all_at_once, on_lines, one_by_one
from jaxpde._methods.tridiagonal import Bands
from jaxpde._problem import Equation, Jet, Pattern

NODES, _STEPS = 129, 48
# A line goes out so many widths each way. Its nodes are equally spaced in `ξ / √(_CROWDING² + ξ²)`.
_REACH, _CROWDING = 6.5, 2.5
# Beyond this dimension G is taken to be a sum, which makes the cost of a step proportional to d and not its square.
_LARGEST_ONE_BY_ONE = 128
# With no horizon the steps grow geometrically between these numbers of horizons, so that the last are Newton's.
_PSEUDO_STEPS = (2.0**-10, 2.0**14)


def _squeezed(xi: Array) -> Array:
    return xi * jax.lax.rsqrt(_CROWDING**2 + xi**2)


class Tables(eqx.Module):
    """Cubic B-splines, which go on as parabolas beyond the last node but one. `ξ = (x - centre) / width`.

    With `axes`, that `x` is their product with the state.
    """

    history: Float[Array, "times d nodes"]
    constant: Float[Array, " times"]
    centre: Float[Array, " d"]
    width: Float[Array, " d"]
    first: Float[Array, " d"]
    spacing: Float[Array, " d"]
    axes: Float[Array, "d d"] | None = None

    def lowered(self, level: Array) -> "Tables":
        return dataclasses.replace(self, constant=self.constant - level)

    def node(self, k: Array | int) -> Array:
        """Its ξ."""
        u = self.first + k * self.spacing
        return _CROWDING * u * jax.lax.rsqrt(1 - u**2)

    def values(self, tau: Array, x: Float[Array, "n d"]) -> Float[Array, " n"]:
        return self.jets(tau, x, Pattern(x.shape[1]))[0].y

    def jets(self, tau: Array, x: Float[Array, "n d"], pattern: Pattern) -> tuple[Jet, Float[Array, " n"]]:
        def turned(vectors: Array) -> Array:
            return vectors if self.axes is None else vectors @ self.axes.T

        (value, slope, bend, rate), (constant, growth) = self.terms(tau, turned(x)), recalled(self.constant, tau)
        if self.axes is None:
            gamma = jnp.pad(bend, ((0, 0), (0, len(pattern.cross))))
        else:
            slope, gamma = slope @ self.axes, bend @ pattern.outer(self.axes, self.axes)
        gamma = pattern.with_forms(gamma, lambda a, b: jnp.sum(turned(a) * turned(b) * bend, axis=2))
        return Jet(constant + value.sum(axis=1), slope, gamma), growth + rate.sum(axis=1)

    def terms(self, tau: Array, x: Float[Array, "n d"]) -> tuple[Array, Array, Array, Array]:
        """Each coordinate's function, its first two derivatives, and its rate of change in τ."""
        xi = (x - self.centre) / self.width
        near = jnp.clip(xi, self.node(1), self.node(NODES - 2))
        root, beyond = jax.lax.rsqrt(_CROWDING**2 + near**2), xi - near
        position = (near * root - self.first) / self.spacing
        cell = jnp.clip(jnp.floor(position), 1, NODES - 3)
        index, r = cell.astype(jnp.int32) + NODES * jnp.arange(x.shape[1], dtype=jnp.int32), position - cell
        speed = _CROWDING**2 * root**3 / self.spacing

        def spline(table: Array) -> tuple[Array, Array, Array]:
            a, b, c, e = (table.ravel().at[index + k].get(mode="clip") for k in (-1, 0, 1, 2))
            first, second, third = (c - a) / 2, (c - b) - (b - a), (e - a) - 3 * (c - b)
            value = b + second / 6 + r * (first + r * (second / 2 + r * third / 6))
            slope = speed * (first + r * (second + r * third / 2))
            bend = speed**2 * (second + r * third) - 3 * near * root**2 * slope
            return value + beyond * (slope + beyond * bend / 2), slope + beyond * bend, bend

        (value, slope, bend), (rate, _, _) = map(spline, recalled(self.history, tau))
        return value, slope / self.width, bend / self.width**2, rate


def _empty(equation: Equation, centre: Array, width: Array) -> Tables:
    """Lines that stop at the equation's edges and walls."""
    low, high = jnp.full_like(centre, -_REACH), jnp.full_like(centre, _REACH)
    if equation.edges is not None:
        ends = (jnp.stack([equation.in_motion(0, edge), edge]) for edge in equation.edges)
        lows, highs = ((end - centre) / width for end in ends)
        low, high = jnp.maximum(low, lows.min(axis=0)), jnp.minimum(high, highs.max(axis=0))
    if equation.domain is not None:
        lows, highs = (equation.domain.box(len(centre)).T - centre) / width
        low, high = jnp.maximum(low, lows), jnp.minimum(high, highs)
    first = _squeezed(low)
    return Tables(centre, centre, centre, width, first, (_squeezed(high) - first) / (NODES - 1))


def solve_tables(equation: Equation, centre: Float[Array, " d"], width: Float[Array, " d"]) -> Tables:
    """By the two-step backward formula, with G linearised about the last time. Arrays are `(nodes, d)`."""
    d, dtype = equation.d, equation.dtype
    tables, axes = _empty(equation, centre, width), jnp.arange(d)
    xi = tables.node(jnp.arange(NODES, dtype=dtype)[:, None])
    x, middle = centre + width * xi, jnp.argmin(jnp.abs(xi), axis=0)
    gaps = width * jnp.diff(xi, axis=0)
    behind, ahead = jnp.pad(gaps, ((1, 0), (0, 0)), "edge"), jnp.pad(gaps, ((0, 1), (0, 0)), "edge")
    evaluate = one_by_one if d <= _LARGEST_ONE_BY_ONE else all_at_once
    anchored, mirrors = functools.partial(lines.anchored, middle=middle), None
    if equation.domain is not None and equation.domain.faces:
        on_face = jnp.abs(equation.domain.box(d).T - x[np.array([0, -1])]) < gaps[np.array([0, -1])] / 2
        mirrors = jnp.zeros((NODES, d), bool).at[np.array([0, -1])].set(on_face)

    def linearise(t: Array, constant: Array, values: Array) -> tuple[Array, Array, Jet]:
        slopes = jnp.diff(values, axis=0) / gaps
        left, right = jnp.pad(slopes, ((1, 0), (0, 0)), "edge"), jnp.pad(slopes, ((0, 1), (0, 0)), "edge")
        z = (ahead * left + behind * right) / (ahead + behind)
        gamma = jnp.pad((2 * (right - left) / (ahead + behind))[1:-1], ((1, 1), (0, 0)), "edge")
        if mirrors is not None and equation.domain is not None:
            wanted = equation.domain.face_slopes(t, anchored(x)).T[(np.arange(NODES) > 0).astype(int)]
            inward = np.where(np.arange(NODES) > 0, -1, 1).astype(dtype)[:, None]
            z, gamma = jnp.where(mirrors, wanted, z), jnp.where(mirrors, 2 * inward * (right - wanted) / ahead, gamma)
        y = constant + anchored(values).sum() + (values - anchored(values))
        sources, (rate, drift, diffusion) = evaluate(equation, t, Lines(equation.confine(t, x), y, z, gamma, middle))
        # Just enough diffusion is added to make each weight positive.
        needed = jnp.maximum(drift * ahead, -drift * behind) / 2
        interior = (jnp.arange(NODES) % (NODES - 1) > 0)[:, None] | (False if mirrors is None else mirrors)
        added = jnp.where(interior, jnp.maximum(needed - diffusion, 0), 0)
        return sources, added * gamma, Jet(rate, drift, diffusion + added)

    def advance(carry: tuple[Array, ...], k: Array) -> tuple[Any, Any]:
        constant, values, rise, change = carry
        # The steps are as 1, 3, 5, ... and the first has no earlier one to use.
        ratio = jnp.where(k > 1, (2 * k - 1) / (2 * k - 3), 0)
        h = equation.horizon * (2 * k - 1) / _STEPS**2 * (1 + ratio) / (1 + 2 * ratio)
        memory, t = ratio**2 / (1 + 2 * ratio), equation.horizon * (1 - (k / _STEPS) ** 2)
        if equation.stationary:
            h, memory = (
                equation.horizon * _PSEUDO_STEPS[0] * (_PSEUDO_STEPS[1] / _PSEUDO_STEPS[0]) ** (k / _STEPS),
                0 * h,
            )
        sources, viscous, (rate, drift, diffusion) = linearise(t, constant, values)
        lower = (2 * diffusion - drift * ahead) / (behind * (ahead + behind))
        upper = (2 * diffusion + drift * behind) / (ahead * (ahead + behind))
        lower = h * lower.at[0].set(0).at[-1].set(jnp.maximum(-drift[-1], 0) / behind[-1])
        upper = h * upper.at[-1].set(0).at[0].set(jnp.maximum(drift[0], 0) / ahead[0])
        if mirrors is not None:
            stiffness = 2 * h * diffusion / ahead**2
            lower = lower.at[-1].set(jnp.where(mirrors[-1], stiffness[-1], lower[-1]))
            upper = upper.at[0].set(jnp.where(mirrors[0], stiffness[0], upper[0]))
        # What all the lines share at the anchor goes to the constant, so that it is counted once.
        shared, growth = anchored(sources)[0], jnp.minimum(h * rate, 1 / 2)
        bands = Bands(lower, 1 + lower + upper - growth, upper)
        change = bands.solve(memory * change + h * (sources - shared + viscous), 0)
        rise = (memory * rise + h * shared) / (1 - anchored(growth)[0])
        if equation.ergodic:
            rise, change = 0 * rise, change - anchored(change)
        return (constant + rise, values + change, rise, change), (constant + rise, values + change)

    anchor = anchored(x)
    values = on_lines(lambda axis, x: equation.terminal(jnp.where(axes == axis, x, anchor)), d, x)
    start = anchored(values)[0], values - anchored(values)
    steps = jnp.arange(1, _STEPS + 1, dtype=dtype)
    later = jax.lax.scan(advance, (*start, *map(jnp.zeros_like, start)), steps)[1]
    constant, values = (jnp.concatenate([a[None], b]) for a, b in zip(start, later, strict=True))
    if equation.stationary:
        constant, values = unchanging(constant[-1]), unchanging(values[-1])
    # With these coefficients a B-spline meets the values to fourth order.
    coefficients = values - jnp.pad(jnp.diff(values, 2, axis=1), ((0, 0), (1, 1), (0, 0)), "edge") / 6
    return dataclasses.replace(tables, history=coefficients.transpose(0, 2, 1), constant=constant)
