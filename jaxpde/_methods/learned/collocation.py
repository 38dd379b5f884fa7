"""The equation's residual for the built-in model, at points scattered over space and time."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpde._methods.learned.model import Fitted, Model
from jaxpde._methods.learned.ridges import Parameters
from jaxpde._methods.learned.walls import WALL_EVERY, nearest_walls
from jaxpde._methods.sampling import URGENCY, Design, Landings, clock, draw_marks, stopping_gain
from jaxpde._problem import Equation, Jet, Pattern
from jaxpde._support import Stream, merged
from jaxpde._tracing import finite, frozen

# Rows come in so many groups. Each has one time, at which the earlier parts are looked up once.
GROUPS = 64
# One group in this many is a terminal condition. Where the model can match g exactly, those rows get more weight:
# otherwise it trades the shape of g, and so the late controls, for a smaller residual.
_TERMINAL_EVERY, _TERMINAL_WEIGHT = 4, 10.0
# Paths spend little time where the drift is strong, as on the side of a steep g, and a residual there counts for that
# much less. Strong is more than the median, and more than this many standard deviations in one horizon.
_HASTY = 4.0
# The weight of a row on a wall, which falls off for a point that was far from it.
_WALL_WEIGHT = 1.5


class Rows(NamedTuple):
    """Each row is a misfit from g, or else the equation's residual. `known` and `rates` are the earlier parts'.

    With walls, a row may be the misfit from the condition of one of them. Its `wall` is otherwise -1.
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


def draw_rows(equation: Equation, known: Model, part: Fitted, design: Design, count: int, stream: Stream) -> Rows:
    inner, each = GROUPS - GROUPS // _TERMINAL_EVERY, count // GROUPS
    s = (jnp.arange(GROUPS) + stream.uniform(equation.dtype, GROUPS)) / inner
    (fractions, speeds), ends = clock(jnp.minimum(s, 1)), jnp.arange(GROUPS) >= inner
    exact = part.holds_g & ~known.in_use
    weights = jnp.where(ends, jnp.where(exact, _TERMINAL_WEIGHT, 1), speeds * equation.horizon)
    x = design.draw(equation, fractions.repeat(each), stream.child(0))
    walls: Any = ()
    if equation.domain is not None and equation.domain.data:
        x, shares, *walls = merged(
            jax.vmap(partial(_onto_walls, equation, design.scale))(x.reshape(GROUPS, each, -1), ends)
        )
    groups = fractions * equation.horizon, x.reshape(GROUPS, each, -1)
    found = merged(jax.lax.map(lambda group: known.jets(group[0], group[1], equation.pattern_at(*group)), groups))
    fractions, weights = fractions.repeat(each), weights.repeat(each)
    if known.parts:
        drifts = jax.vmap(equation.linearise)(fractions * equation.horizon, x, found[0])[1].z
        haste = finite(jnp.abs(drifts) * equation.horizon / design.scale).max(axis=1)
        weights /= jnp.maximum(known.in_use * haste / jnp.maximum(jnp.median(haste), _HASTY), 1)
    if walls:
        weights = jnp.where(walls[0] >= 0, shares * speeds.repeat(each), weights)
    marks = draw_marks(equation, len(x), stream.child(2))
    return Rows(fractions, x, ends.repeat(each), weights, *found, *walls)._replace(marks=marks)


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


class Slopes(NamedTuple):
    """The rows' derivatives in a part's jet, in its rate of change in τ, and in its values where jumps land."""

    jet: Jet
    ageing: Float[Array, " n"]
    landings: Landings | None


def jacobian(part: Any, sites: Any, slopes: Slopes, pattern: Pattern) -> Parameters:
    found = part.jacobian(sites, slopes.jet, slopes.ageing, pattern)
    if slopes.landings is None:
        return found
    return jax.tree.map(jnp.add, found, part.landing_jacobian(sites.tau, *slopes.landings[:2]))


def residuals(equation: Equation, rows: Rows, part: Fitted, sites: Any) -> tuple[Array, Slopes]:
    """The weighted rows, over the part's height. With jumps, the ridges are the only part."""
    t, horizon, weights = rows.fractions * equation.horizon, frozen(equation.horizon), rows.weights
    jets, ageing = part.jets_at(sites, equation.pattern)
    jets, rates = jax.tree.map(jnp.add, jets, rows.known), rows.rates - ageing / horizon
    values, slopes = jax.vmap(equation.linearise)(t, rows.x, jets)
    landings = None
    if rows.marks:
        landings = Landings.of(equation, t, rows.x, rows.marks)
        values += landings.gain(partial(part.values, 1 - rows.fractions), jets.y)
        slopes = slopes._replace(y=slopes.y - landings.rate)
    # The model reads time as a fraction of the horizon, so a longer horizon is a larger G.
    misses, by_value, evolves = rates + values * (equation.horizon / horizon), slopes.y, ~rows.ends
    if equation.obstacle is not None:
        pressures = jax.vmap(lambda *point: stopping_gain(equation, *point))(t, rows.x, jets.y)
        evolves &= ~(pressures > misses)
        misses, by_value = jnp.maximum(misses, pressures), jnp.where(evolves, by_value, -URGENCY / horizon)
    if rows.wall is not None:
        evolves &= rows.wall < 0
    z, gamma = (jnp.where(evolves[:, None], weights[:, None] * slope, 0) for slope in slopes[1:])
    if rows.wall is not None and rows.normal is not None and equation.domain is not None:
        on_wall, reflects = rows.wall >= 0, jnp.asarray(equation.domain.reflects)[rows.wall]
        data = jnp.take_along_axis(jax.vmap(equation.domain.values)(t, rows.x), rows.wall[:, None], 1)[:, 0]
        misses = jnp.where(on_wall, jnp.where(reflects, -jnp.sum(jets.z * rows.normal, axis=1), jets.y) - data, misses)
        by_value = jnp.where(on_wall, ~reflects, by_value)
        z -= (on_wall & reflects)[:, None] * weights[:, None] * rows.normal
    by_jet = Jet(weights * jnp.where(rows.ends, 1, by_value), z, gamma)
    landings = landings and landings._replace(weights=jnp.where(evolves, weights, 0) * landings.weights)
    misses = jnp.where(rows.ends, jets.y - jax.vmap(equation.terminal)(rows.x), misses)
    return weights * misses / part.height, Slopes(by_jet, jnp.where(evolves, -weights / horizon, 0), landings)
