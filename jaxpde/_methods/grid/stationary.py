"""The pilot and the levels of a stationary problem. Both solve it outright, so neither has steps in time."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpde._methods import krylov
from jaxpde._methods.grid.arrays import where
from jaxpde._methods.grid.chain import transposed
from jaxpde._methods.grid.levels import Levels, Sizes, Target, grids, in_space, operator_on
from jaxpde._methods.grid.pilot import Pilot, Record, Survey, shared
from jaxpde._methods.grid.pointwise import Pointwise
from jaxpde._methods.grid.scout import Goals, Territory
from jaxpde._methods.grid.steady import (
    FIRST_STEP,
    LONGEST_STEP,
    Rows,
    Settled,
    Steady,
    exactly,
    lost_between_nodes,
    moved_from_rest,
    moved_twice,
    settle,
    settle_twice,
)
from jaxpde._methods.interpolation import lagrange
from jaxpde._problem import AT_REST
from jaxpde._support import pick
from jaxpde._tracing import each, finite, frozen, side_by_side

# The most iterations, by dimension. A free boundary moves by about one node in each.
MOST_ITERATIONS = (200, 80, 60)
# The pilot's paths go on for this share of the horizon where they should stop, since a finer grid may not stop there.
_OVERSTAY = 1 / 60
# Likewise where they should act, they follow the main branch at this share of its rate. And this share of them starts
# from the nearest node that waits, since on a finer grid `x0` may wait too.
_LINGERING, _WAITING = 1 / 4, 1e-3
# Paths that never end are followed for so many horizons.
_FOLLOWED = 16.0
# The steps of a solve that has found a stable solution grow to at least so many horizons.
_STABLE = 1e3
# A node serves only another goal if paths from there spend this many times as long at it as those from `x0`.
_RARER = 10.0
# Over a life of so many horizons, what a pilot's diffusion costs at a goal can outweigh the way to another.
_LASTING = 200.0
# A value is slight if it is under this share of the grid's median. Its largest may be any size, at a far end.
_SLIGHT = 0.05
# The tolerance, and the most iterations, for the law.
_LAW = 1e-11, 120


def steady_survey(functions: Pointwise, land: Territory, horizon: Array, nodes: Float[Array, "d n"]) -> Survey:
    """The law is the time that paths spend at each node. It stands as one step, as long as they live."""
    m, t, dtype = functions.components, 0 * horizon, nodes.dtype
    pilots = each(lambda own: Pilot.of(own, land, nodes), functions, m)
    system = Steady.of(pilots.operator, horizon, land.starts.mean(axis=1))

    def mapped(function: Any, *stacks: Any) -> Any:
        if m is None:
            return jax.tree.map(lambda a: a[None], function(pilots, *pick(stacks, 0)))
        return side_by_side(function, pilots, *stacks)

    found = settle(system, mapped(lambda own: own.operator.g), FIRST_STEP * horizon, MOST_ITERATIONS[len(nodes) - 1])
    u, rows = found.u, system.misses(found.u, _LINGERING)[1]
    least = 1 / (horizon * where(functions.endless, _FOLLOWED, LONGEST_STEP[dtype.itemsize]).astype(dtype))
    rows = rows._replace(free=rows.free | rows.stopped)
    chain = system.chain(rows, least + rows.stopped / (_OVERSTAY * horizon))
    solve, scale = chain.solver(), system.scale(u)
    leaps: Any = None

    def apply(v: Array) -> Array:
        if not functions.jumps:
            return chain.apply(v)
        gain = functools.partial(system.each, lambda own, v: own.jumps(t, horizon, v)[0])
        return chain.apply(v) - jax.jvp(gain, (u,), (v,))[1] + jnp.minimum(jax.jvp(gain, (u,), (1 + 0 * u,))[1], 0) * v

    if functions.jumps:
        leaps = system.each(lambda own, u: own.jumps(t, horizon, u)[1] + 0 * u, u)
    tolerance = max(_LAW[0], 10 * float(jnp.finfo(dtype).eps))
    back, pulled, at_start = transposed(solve, u), transposed(apply, u), mapped(Pilot.at_start)
    waiting = rows.free & ~rows.acted
    if functions.acts:
        at_start += _WAITING * _nearest(system, waiting)
    law = back(krylov.solved(lambda v: pulled(back(v)), at_start / len(u), scale, tolerance, _LAW[1]))
    # A path that starts on a wall is there for an instant.
    law = where(rows.free, finite(abs(law)), 0) + at_start * (jnp.finfo(dtype).eps * horizon)
    life = law.sum()

    def ends(own: Pilot, u: Array, linear: Any, leaps: Any, law: Array, acted: Array) -> tuple[Any, ...]:
        moves = own.moves(linear, t, life, u, 0 if leaps is None else leaps)
        if functions.acts:
            moves = [a + life * finite(b / law) for a, b in zip(moves, own.arrivals(linear, acted * law), strict=True)]
        # A path that leaves undiscounted would have gone on gathering what G gives.
        lasting = (linear.slopes.y + linear.total_growth - linear.growth >= 0) & jnp.logical_not(functions.endless)
        source = own.operator.linearise(t, own.operator.g, horizon).rate
        data = abs(own.operator.g) + horizon * abs(source)
        return moves, own.exits(moves) * own.stake(t, u) / life, where(lasting, life * abs(source), 0), data

    moves, exits, *stakes = mapped(ends, u, rows.linear, leaps, law, rows.acted)
    influence = krylov.solved(lambda v: solve(apply(v)), solve(where(rows.free, exits, 0)), 1 / scale, 1e-3, _LAW[1])

    def summary(own: Pilot, u: Array, law: Array, influence: Array, linear: Any, moves: Any, stakes: Any) -> Survey:
        forgone, data = stakes
        row = 0 * horizon, 1 + 0 * horizon, u, influence, law / life, moves, own.causes(t, linear)
        row, slopes = jax.tree.map(lambda a: a[None], (row, linear.slopes))
        return own.summary(Record._make((*row, abs(u), own.coefficients(slopes, data), None, forgone)))

    survey = shared(mapped(summary, u, law, influence, rows.linear, moves, stakes))
    immortal = (law * (least + system.rounding(rows))).sum() > 1 / 2
    sound = (found.h >= _STABLE * horizon) & (functions.endless | ~immortal)
    if functions.resting is not None:
        sound &= ~(functions.resting & rows.linear.slopes.y.any())
    if functions.acts:  # `u` is roughest where paths first act.
        beside = [own for k, axis in enumerate(system.axes) for own in axis.neighbours(waiting, k + 1, (-1, 1))]
        acting = where(rows.acted & functools.reduce(jnp.logical_or, beside), law, 0)
        survey = survey._replace(density=survey.density + _density(system, finite(acting * (horizon / acting.sum()))))
    if land.goals is not None:
        boxes = jnp.stack([land.goals.places] * 2, axis=2)
        goals = mapped(lambda own: finite(jax.vmap(own.at_start)(boxes)))
        stays = finite(abs(back(goals.mean(axis=1))))
        stays = where(rows.free & (stays > _RARER * law), stays, 0)
        survey = survey._replace(density=jnp.maximum(survey.density, _density(system, stays)))
        if functions.resting is not None and all(functions.steered):
            lasting = functions.resting | ((life > _LASTING * horizon) & _viscous(system, rows, stays))
            sound &= ~(lasting & land.goals.agile & _torn(u[0], law[0] / life, at_start[0], goals[0]))
    return survey._replace(solution=u, solvable=sound)


def _nearest(system: Steady, nodes: Array) -> Array:
    """For each component, one at that of these nodes which is nearest the start."""
    apart = sum(((axis.w - w) / jnp.ptp(axis.w)) ** 2 for axis, w in zip(system.axes, system.start, strict=True))
    apart = where(nodes, apart, jnp.inf)
    return (nodes & (apart == apart.min(axis=range(1, nodes.ndim), keepdims=True))).astype(apart.dtype)


def _density(system: Steady, stays: Array) -> Float[Array, "d n"]:
    """For the time that paths from the goals spend where those from `x0` do not.

    A pilot's own diffusion makes it dear to stay at a goal. One with fewer nodes than its rival would always lose.
    """
    times = [stays.sum(axis=[j for j in range(stays.ndim) if j != k]) for k in range(1, stays.ndim)]
    gaps = jnp.stack([axis.gap.ravel() for axis in system.axes])
    return jnp.stack(times) / gaps / jnp.maximum(stays.sum(), system.horizon)


def _viscous(system: Steady, rows: Rows, stays: Array) -> Array:
    """Whether the pilot adds much to some axis's diffusion, where those paths linger most."""
    weights = finite(stays / stays.max()) ** 2
    own = zip(system.axes, rows.links, rows.linear.slopes.gamma, strict=False)
    added = [(weights * ((down + up) * axis.gap[None] ** 2 / 2 - 2 * a)).sum() for axis, (down, up), a in own]
    return (jnp.stack(added) > 0).any()


def _torn(u: Array, law: Array, start: Array, goals: Array) -> Array:
    """Whether `u` at some goal is far from `u` where the paths stay. That diffusion may then have chosen for them."""
    u = abs(u - (law * u).sum())
    at_goals = (goals * u[None]).reshape(len(goals), -1).sum(axis=1)
    return _apart(at_goals - 3 * (law * u).sum(), (start * u).sum(), u)


def _apart(at_goals: Array, at_start: Array, everywhere: Array) -> Array:
    return at_goals.max() > at_start / 4 + _SLIGHT * jnp.nanmedian(everywhere)


def _carried(values: Array, nodes: Float[Array, "d n"], onto: list[Array]) -> Array:
    """From a pilot's nodes, by cubics."""
    for knots, w in zip(nodes, onto, strict=True):  # Each product moves its axis to the back.
        near = jnp.clip(jnp.searchsorted(knots, w) - 2, 0, len(knots) - 4)[:, None] + np.arange(4)
        values = (jnp.moveaxis(values, 1, -1)[..., near] * jax.vmap(lagrange)(knots[near], w)).sum(axis=-1)
    return values


def _system(data: tuple[Pointwise, Array], land: Territory, axes: list[Any], start: Array, moving: bool) -> Steady:
    operator = each(lambda own: operator_on(own, land, axes, moving), data[0], data[0].components)
    return Steady.of(operator, frozen(data[1]), start)


def _shaped(system: Steady, u: Array) -> tuple[Array, Array]:
    """As `Levels` has its snapshots, and its finest run."""
    u = system.each(lambda own, u: own.extended(0 * system.horizon, u), u)
    return (u[:, None], u) if system.operator.functions.components else (u, u[0])


def _at_rest(system: Steady, settled: Settled, goals: Goals | None) -> Settled:
    """With `u` zero at rest. What paths gather there in a horizon is an error, and an infinite one unless slight.

    So it is if `u` is far from zero at another goal. The pilot may have had too few nodes there to tell.
    """
    u = settled.u - settled.mean[0]
    doubt = settled.change + abs(system.at_start(settled.u))
    size = system.at_start(system.scale(u))
    doubt = where(doubt <= AT_REST * size, doubt + exactly(u.dtype) * size, jnp.inf)
    if goals is not None and all(system.operator.functions.steered):
        readings = jax.vmap(lambda w: Steady.of(system.operator, system.horizon, w).reading)(goals.places)
        own = where(system.operator.idle, jnp.nan, abs(u[0]))
        there = finite((readings * finite(own)[None]).reshape(len(readings), -1).sum(axis=1))
        doubt = where(goals.agile & _apart(there, abs(system.at_start(u)[0]), own), jnp.inf, doubt)
    return settled._replace(u=u, change=where(system.operator.functions.resting, doubt, settled.change))


@eqx.filter_custom_jvp
def settle_levels(
    data: tuple[Pointwise, Array], land: Territory, nodes: Array, target: Target, found: Survey, *, sizes: Sizes
) -> Levels:
    """As `run_levels`. Each grid starts from the pilot's solution, and `time_error` is what Newton's method leaves."""
    functions, horizon = data
    pilots = found.solution
    assert pilots is not None

    def on_one_grid(axes: list[Any]) -> Any:
        system = _system(data, land, axes, target.start, False)
        first = _carried(pilots, found.nodes, [axis.w for axis in axes])
        most = where(target.hopeless | ~found.solvable, 0, sizes.largest_factor)
        h = horizon * LONGEST_STEP[horizon.dtype.itemsize]
        settled = settle_twice(system, first, h, most) if functions.acts else settle(system, first, h, most)
        if functions.resting is not None:
            settled = _at_rest(system, settled, land.goals)
        shaped = _shaped(system, settled.u)
        values = system.at_start(shaped[1] if functions.components else shaped[1][None])
        lost = lost_between_nodes(system, settled.u) if functions.obstacle or functions.acts else 0 * values
        return axes, shaped, settled._replace(u=jnp.zeros(0)), lost, values

    runs = jax.lax.map(lambda grid: on_one_grid(grid()), grids(functions, land, nodes, sizes))
    (axes, (snapshots, finest), settled, lost, _), values = pick(runs, 0), runs[-1]
    change = where(settled.h >= _STABLE * horizon, settled.change, jnp.inf)
    values, change, lost = (values, change, lost) if functions.components else (values[:, 0], change[0], lost[0])
    space_error, edge_error, shift = in_space(functions, land, values)
    errors = change, jnp.maximum(space_error, lost), edge_error, shift
    others = jnp.moveaxis(runs[1][0][np.array([0, 0, 1, 2])], 0, 1 if functions.components else 0)
    knots = [axis.w for axis in runs[0]]
    return Levels(axes, snapshots, settled.iterations, finest, *errors, 0 * horizon, others, knots)


@settle_levels.def_jvp
def _implicitly(primals: tuple, tangents: tuple, *, sizes: Sizes) -> tuple[Levels, Levels]:
    """By the implicit function theorem: one linear solve, however many iterations found the solution."""
    found = settle_levels(*primals, sizes=sizes)
    data, land, _, target, _ = primals
    fixed = frozen(found)
    u = fixed.finest if data[0].components else fixed.finest[None]

    def answered(data: tuple[Pointwise, Array]) -> tuple[Array, Array]:
        system = _system(data, land, fixed.axes, target.start, True)
        if data[0].acts:
            return _shaped(system, u + moved_twice(system, u))
        misses = system.misses(u)[0]
        return _shaped(system, u + moved_from_rest(frozen(system), u, misses - frozen(misses)))

    _, (snapshots, finest) = eqx.filter_jvp(answered, primals[:1], tangents[:1])
    return found, jax.tree.map(lambda _: None, found)._replace(snapshots=snapshots, finest=finest)
