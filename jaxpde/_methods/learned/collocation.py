"""The equation's residual for the built-in model, at points scattered over space and time."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpde._methods.learned.model import Fitted, Model
from jaxpde._methods.learned.ridges import Parameters, joined
from jaxpde._methods.learned.walls import WALL_EVERY, nearest_walls
from jaxpde._methods.sampling import URGENCY, Design, Landings, clock, draw_marks, stopping_gain
from jaxpde._problem import Equation, Jet, Others
from jaxpde._support import Shard, Stream, merged
from jaxpde._tracing import at_rows, by_rows, each, finite, frozen

# Rows come in so many groups. Each has one time, at which the earlier parts are looked up once.
GROUPS = 64
# Beyond this dimension each group has an odd size. Lines of an array that lie a multiple of 4 kB apart compete for one
# place in a processor's cache, and then transposing the jets takes longer than all the rest of the fit.
_WIDE = 32
# One group in this many is a terminal condition. Those rows get more weight, since a residual partly cancels along a
# path and a misfit at its end does not. They get more still where the model can match g exactly: otherwise it trades
# the shape of g, and so the late controls, for a smaller residual.
_TERMINAL_EVERY, _TERMINAL_WEIGHT, _EXACT_WEIGHT = 4, 3.0, 10.0
# Paths spend little time where the drift is strong, as on the side of a steep g, and a residual there counts for that
# much less. Strong is more than the median, and more than this many standard deviations in one horizon.
_HASTY = 4.0
# The weight of a row on a wall, which falls off for a point that was far from it.
_WALL_WEIGHT = 1.5


class Rows(NamedTuple):
    """Each row is a misfit from g, or else the equation's residual. `known` and `rates` are the earlier parts'.

    With walls, a row may be the misfit from the condition of one of them. Its `wall` is otherwise -1. In a system each
    row is for one `component`, though `known` and `rates` have a second axis for all. A stationary problem's rows have
    no time, and those that would be for g hold an ergodic solution to zero at `x0`.
    """

    fractions: Float[Array, " n"]
    x: Float[Array, "n d"]
    ends: Bool[Array, " n"]
    weights: Float[Array, " n"]
    known: Jet
    rates: Float[Array, " n"]
    wall: Array | None = None
    normal: Float[Array, "n d"] | None = None
    marks: list[Array] | None = None
    component: Array | None = None


def row_count(points: int, d: int) -> int:
    """About twice `points`, in whole groups."""
    return GROUPS * (2 * math.ceil(points / GROUPS) + (d > _WIDE))


def _groups(equation: Equation, exact: Array, stream: Stream) -> tuple[Array, Array, Array, Array]:
    """For each: the fraction of the horizon, the clock's speed, whether it is at the end, and its weight."""
    inner = GROUPS - (equation.ergodic if equation.stationary else GROUPS // _TERMINAL_EVERY)
    s = (jnp.arange(GROUPS) + stream.uniform(equation.dtype, GROUPS)) / inner
    (fractions, speeds), ends = clock(jnp.minimum(s, 1)), jnp.arange(GROUPS) >= inner
    if equation.stationary:
        return fractions, jnp.ones_like(speeds), ends, jnp.where(ends, 1, equation.horizon)
    weight = jnp.where(exact, _EXACT_WEIGHT, _TERMINAL_WEIGHT)
    return fractions, speeds, ends, jnp.where(ends, weight, speeds * equation.horizon)


def draw_rows(equation: Equation, known: Model, part: Fitted, design: Design, count: int, stream: Stream) -> Rows:
    m, size = equation.components, count // GROUPS
    fractions, speeds, ends, weights = _groups(equation, part.holds_g & ~known.in_use, stream)
    x = design.draw(equation, fractions.repeat(size), stream.child(0))
    components = None if m is None else (jnp.arange(count) + jnp.arange(count) // size).astype(jnp.int32) % m
    if equation.stationary:
        fractions, x = 0 * fractions, jnp.where(ends.repeat(size)[:, None], equation.x0, x)
        components = None if components is None else jnp.where(ends.repeat(size), 0, components)
    walls: Any = ()
    if equation.domain is not None and equation.domain.data:
        x, shares, *walls = merged(
            jax.vmap(partial(_onto_walls, equation, design.scale))(x.reshape(GROUPS, size, -1), ends)
        )

    def look_up(group: tuple[Array, Array]) -> tuple[Jet, Array]:
        return _swapped(each(lambda own: own.jets(*group, equation.pattern_at(*group)), known, m), m)

    found = merged(jax.lax.map(look_up, (fractions * equation.horizon, x.reshape(GROUPS, size, -1))))
    fractions, weights = fractions.repeat(size), weights.repeat(size)
    if known.parts:
        own = at_rows(_swapped(found[0], m), components)
        drifts = by_rows(Equation.linearise, equation, components, fractions * equation.horizon, x, own)[1].z
        haste = finite(jnp.abs(drifts) * equation.horizon / design.scale).max(axis=1)
        weights /= jnp.maximum(known.in_use * haste / jnp.maximum(jnp.median(haste), _HASTY), 1)
    if walls:
        weights = jnp.where(walls[0] >= 0, shares * speeds.repeat(size), weights)
    marks = draw_marks(equation, len(x), stream.child(2))
    return Rows(fractions, x, ends.repeat(size), weights, *found, *walls)._replace(marks=marks, component=components)


def _swapped(tree: Any, m: int | None) -> Any:
    """The axes of the components and of the points."""
    return tree if m is None else jax.tree.map(lambda a: a.swapaxes(0, 1), tree)


def _onto_walls(equation: Equation, scale: Array, x: Float[Array, "n d"], at_end: Array) -> tuple[Array, ...]:
    """Replaces the last points of a group by the feet of those nearest a wall. Adds weights, walls and normals."""
    assert equation.domain is not None
    kept = len(x) - max(len(x) // WALL_EVERY, 1)
    near = nearest_walls(equation, x[:kept], scale, len(x) - kept)
    # A slope counts for as much as it changes `u` over one standard deviation.
    lengths = jnp.where(
        jnp.asarray(equation.domain.reflects)[near.walls], 1 / jnp.linalg.norm(near.normals / scale, axis=1), 1
    )
    weights = finite(_WALL_WEIGHT * lengths * jnp.exp(-(near.distances**2) / 2))
    blank = x, jnp.zeros(len(x), x.dtype), jnp.full(len(x), -1, near.walls.dtype), jnp.zeros_like(x)
    found = near.feet, weights, near.walls, near.normals
    return tuple(jnp.where(at_end, a, a.at[kept:].set(b)) for a, b in zip(blank, found, strict=True))


def sites_of(equation: Equation, part: Fitted, rows: Rows) -> Any:
    pattern = equation.pattern_at(rows.fractions * equation.horizon, rows.x)
    return each(lambda own: own.sites(1 - rows.fractions, rows.x, pattern), part, equation.components)


class Slopes(NamedTuple):
    """The rows' derivatives in a part's jet, in its rate of change in τ, and in its values where jumps land.

    In a system they have a first axis for the components. `offset` is their derivative in an ergodic problem's λ, of
    length one: the rows are taken at right angles to it.
    """

    jet: Jet
    ageing: Float[Array, " n"]
    landings: Landings | None
    offset: Float[Array, " n"] | None = None


class Lag(NamedTuple):
    """A stationary fit's step in pseudo-time: one over its length, and the part's values before it."""

    pace: Float[Array, ""]
    values: Float[Array, " n"]

    @classmethod
    def of(cls, equation: Equation, part: Fitted, rows: Rows, pace: Array) -> "Lag":
        values = each(lambda own: own.values(jnp.ones_like(pace), rows.x), part, equation.components)
        return cls(pace, at_rows(values, rows.component))


def jacobian(equation: Equation, part: Fitted, sites: Any, slopes: Slopes, shard: Shard) -> Parameters:
    def own(part: Any, sites: Any, slopes: Slopes) -> Parameters:
        found = part.jacobian(sites, slopes.jet, slopes.ageing, equation.pattern)
        if slopes.landings is None:
            return found
        return jax.tree.map(jnp.add, found, part.landing_jacobian(sites.tau, *slopes.landings[:2]))

    found = each(own, part, equation.components, sites, slopes._replace(offset=None))
    found = tuple(map(joined, found)) if equation.components else found
    return _across(found, slopes.offset, shard)


def _across(tree: Any, offset: Array | None, shard: Shard) -> Any:
    if offset is None:
        return tree
    return jax.tree.map(lambda a: a - offset * shard.devices.sum(finite(a) @ shard.masked(offset))[..., None], tree)


def residuals(
    equation: Equation, rows: Rows, part: Fitted, sites: Any, shard: Shard, lag: Lag | None = None
) -> tuple[Array, Slopes]:
    """The weighted rows, over the part's height. With jumps, the ridges are the only part."""
    t, horizon, weights = rows.fractions * equation.horizon, frozen(equation.horizon), rows.weights
    m, k = equation.components, rows.component
    fitted, ageing = each(lambda own, sites: own.jets_at(sites, equation.pattern), part, m, sites)
    everyone = jax.tree.map(jnp.add, fitted, _swapped(rows.known, m))
    jets, rates = at_rows((everyone, _swapped(rows.rates, m) - ageing / horizon), k)
    values, slopes, across = by_rows(Equation.linearise_among, equation, k, t, rows.x, jets, Others.of(everyone, m))
    landings = None
    if rows.marks:
        landings = Landings.of(equation, t, rows.x, rows.marks, k)
        landed = lambda x: at_rows(each(lambda own: own.values(1 - rows.fractions, x), part, m), k)  # noqa: E731
        values, slopes = values + landings.gain(landed, jets.y), slopes._replace(y=slopes.y - landings.rate)
    # The model reads time as a fraction of the horizon, so a longer horizon is a larger G.
    misses, by_value, evolves = rates + values * (equation.horizon / horizon), slopes.y, ~rows.ends
    if equation.stationary:
        misses = values
    if lag is not None:
        misses, by_value = misses - lag.pace * (at_rows(fitted.y, k) - lag.values), by_value - lag.pace
    if equation.obstacle is not None:
        pressures = by_rows(stopping_gain, equation, k, t, rows.x, jets.y)
        evolves &= ~(pressures > misses)
        misses, by_value = jnp.maximum(misses, pressures), jnp.where(evolves, by_value, -URGENCY / horizon)
    if rows.wall is not None:
        evolves &= rows.wall < 0
    evolving = jnp.where(evolves, weights, 0)
    z, gamma = (jnp.where(evolves[:, None], weights[:, None] * slope, 0) for slope in slopes[1:])
    if rows.wall is not None and rows.normal is not None and equation.domain is not None:
        on_wall, reflects = rows.wall >= 0, jnp.asarray(equation.domain.reflects)[rows.wall]
        data = by_rows(lambda own, t, x, wall: own.values(t, x)[wall], equation.domain, k, t, rows.x, rows.wall)
        misses = jnp.where(on_wall, jnp.where(reflects, -jnp.sum(jets.z * rows.normal, axis=1), jets.y) - data, misses)
        by_value = jnp.where(on_wall, ~reflects, by_value)
        z -= (on_wall & reflects)[:, None] * weights[:, None] * rows.normal
    ends = 0 if equation.stationary else by_rows(lambda g, x: g(x), equation.terminal, k, rows.x)
    misses = jnp.where(rows.ends, jets.y - ends, misses)
    found = Slopes(
        Jet(weights * jnp.where(rows.ends, 1, by_value), z, gamma),
        -evolving / horizon * (not equation.stationary),
        landings and landings._replace(weights=evolving * landings.weights),
    )
    heights = each(lambda own: own.height, part, m)
    if m is not None:
        found, heights = _by_component(found, across, evolving, k, heights), heights[k]
    if equation.ergodic:
        offset = evolving / heights
        found = found._replace(offset=offset / jnp.sqrt(shard.total * shard.mean(offset**2)))
    return _across(weights * misses / heights, found.offset, shard), found


def _by_component(own: Slopes, across: Others, evolving: Array, components: Any, heights: Array) -> Slopes:
    """A row's slopes in every component's part, each of which is in units of its own height."""

    def one(j: Array) -> Slopes:
        is_own, share = components == j, evolving * heights[j] / heights[components]
        y, z, gamma = jax.vmap(lambda flag, jet: jax.tree.map(lambda a: jnp.where(flag, a, 0), jet))(is_own, own.jet)
        jet = Jet(y + share * finite(across.y[:, j]), z + share[:, None] * finite(across.z[:, j]), gamma)
        landings = own.landings and own.landings._replace(weights=is_own * own.landings.weights)
        return Slopes(jet, is_own * own.ageing, landings)

    return jax.vmap(one)(jnp.arange(len(heights)))
