"""The course that the state would take without noise, and the quadratic about it.

Where the noise is small beside the journey, as in steering a vehicle, only a thin tube matters, and across that tube
the solution is nearly quadratic. The two are found in turn, as in differential dynamic programming: the quadratic about
the last course, and then the course that its control gives. If that fails, the control is held nearer the last one.

That finds a local optimum. So the search starts again from each goal, and from other controls until it has met its
best several times. Nothing here compares one coordinate with another, since the probes may have seen little of the
journey.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpde._methods.learned.goals import GOALS, SHORT, Goals, gains_of, level_point
from jaxpde._methods.learned.history import node_times, recalled
from jaxpde._methods.learned.quadratic import Quadratic, Tether, shifted, solve_quadratic
from jaxpde._methods.learned.rivals import Rivals
from jaxpde._problem import Argument, Equation
from jaxpde._support import Stream, either, pick, replaced
from jaxpde._support.ode import integrate
from jaxpde._tracing import finite

# The quadratic changes as fast as the state moves, which is often fastest as it sets off. So it has many nodes, and
# their warp puts them ten times closer there.
NODES, _WARP = 257, 0.9
# Most descents settle in under ten steps; swinging a pole up takes over fifty.
_MOST_STEPS = 100
# As shares of the cost: the change at which a course has settled, and the action by which two courses differ.
_SETTLED, _APART = 1e-5, 1e-3
# The tether's slack falls by the first factor after a bad step, and rises by the second after a good one. A descent is
# given up at the least slack.
_TIGHTER, _LOOSER, _LEAST_SLACK = 4.0, 2.0, 1e-4
# A game has no cost that must fall. So a step is also taken if it changes the cost by this share of the last change.
_CONTRACTION = 0.5
# Besides the goals, the search has between so many starts, and ends once so many have led to its best course. It
# also ends if so many more have failed than have settled.
_LEAST_STARTS, _MOST_STARTS, _CONFIRMED, _FAILURES = 8, 24, 4, 4
# It goes on while more than this share of the starts have each led to a course of their own.
_UNEXPLORED = 0.25
# A random control is a sum of so many waves.
_WAVES = 4
# An unstable plant cannot follow one for long. So where the horizon only stands in for none, it acts under a share of
# it in this range, which then grows in so many stages.
_BRIEFEST, _BRIEF, _STAGES = 1 / 8, 1 / 3, 3


class Course(NamedTuple):
    """The best that was found.

    Attributes:
        part: A `Quadratic`, or the `Atlas` that lasting.py makes of it.
        points: Those of the quadratic's nodes.
        value: The part's own, at the start.
        doubt: How far the `rivals` may move the value. `set_course` widens it by the part's misfit.
        ripple: As in `correct`.
        shortfall: How far the course may be from settling, with what noise adds to that. It is infinite unless the
            quadratic needs no help from other parts.
    """

    part: Any
    points: Float[Array, "nodes d"]
    value: Float[Array, ""]
    found: Bool[Array, ""]
    rivals: Rivals
    doubt: Float[Array, ""]
    ripple: Float[Array, ""]
    shortfall: Float[Array, ""]

    @property
    def suffices(self) -> Bool[Array, ""]:
        return self.found & jnp.isfinite(self.shortfall)


class Lasting(NamedTuple):
    """For a horizon that stands in for none.

    Attributes:
        first: The points about which the search starts, in place of `x0`.
        thorough: If not, it ends as soon as a course settles.
        worth: Ranks courses, from a quadratic and its points, in place of their values.
    """

    first: Float[Array, "nodes d"]
    thorough: Bool[Array, ""]
    worth: Callable[[Quadratic, Array], Array]


class _Descent(NamedTuple):
    """The last course that was accepted, its cost, how much that changed, and the quadratic that led to it."""

    tether: Tether
    cost: Float[Array, ""]
    change: Float[Array, ""]
    quadratic: Quadratic
    steps: Array
    settled: Bool[Array, ""]


class _Search(NamedTuple):
    """Where each start led, and its value as a cost, which is infinite unless it settled; and the best of them.

    The first places are kept for the goals. `starts` counts the others. `cheapest` is the least cost of any path.
    A start's floor is the least that as many steps again could have made of its cost, or minus infinity if it gave up.
    """

    goals: Array
    starts: Array
    ends: Tether
    values: Float[Array, " starts"]
    floors: Float[Array, " starts"]
    cheapest: Float[Array, ""]
    best: _Descent

    def same(self, size: Array, end: Tether | None = None) -> Bool[Array, " starts"]:
        """Which starts led to this course, or to the best."""
        end = end or self.best.tether
        actions = jnp.abs((self.ends.points - end.points) * (self.ends.slopes - end.slopes)).sum(axis=2).mean(axis=1)
        return jnp.isfinite(self.values) & (actions < _APART * _unit(self.best.cost, size))

    def alike(self, size: Array) -> Bool[Array, "starts starts"]:
        return jax.lax.map(lambda end: self.same(size, end), self.ends)

    def unexplored(self, size: Array) -> Bool[Array, ""]:
        """Whether another start may well lead somewhere new: as often as one was alone, by Good and Turing's rule."""
        settled, company = jnp.isfinite(self.values), self.alike(size).sum(axis=1)
        return jnp.sum((settled & (company == 1))[GOALS:]) > jnp.maximum(_UNEXPLORED * settled[GOALS:].sum(), 1)


def steered(equation: Equation) -> bool:
    """Whether the drift may depend on the solution."""
    return bool(equation.generator.slopes_read([Argument.Y, Argument.Z, Argument.GAMMA])[1])


def linear_quadratic(equation: Equation) -> bool:
    return equation.generator.quadratic_in([Argument.X, Argument.Y, Argument.Z]) and equation.terminal.quadratic_in([0])


def find_course(
    equation: Equation, scale: Array, size: Array, goals: Goals | None = None, lasting: Lasting | None = None
) -> Course:
    dtype = equation.dtype
    times, one = _fractions(dtype)[:, None] * equation.horizon, jnp.ones((), dtype)
    points = lasting.first if lasting else equation.in_motion(times, equation.at_rest(0, equation.x0))
    points = jnp.broadcast_to(points, (NODES, equation.d))
    still, gains = Tether(points, jnp.zeros_like(points), one, _WARP * one), gains_of(equation)
    level = level_point(equation)
    places, count = (level[None], 0) if goals is None else (goals.places, jnp.maximum(goals.number, goals.far))
    places += SHORT * (equation.at_rest(0, equation.x0) - places)
    sense = -jnp.sign(gains.sum())  # 1 if the control minimises, and 0 if there is none. In a game, the stronger's.

    def promised(quadratic: Quadratic, points: Array) -> Array:
        return quadratic.values(one, equation.x0[None])[0]

    worth = lasting.worth if lasting else promised
    thorough = (lasting is None or lasting.thorough) & (not linear_quadratic(equation))  # That has one optimum.

    def attempt(search: _Search) -> _Search:
        aimed, best = (search.starts == 1) & (search.goals < count), search.best
        k, goal = search.starts, equation.in_motion(times, jnp.where(aimed, places[search.goals], level))
        stream, share = Stream.from_key(None).child(k), one
        if lasting:
            share = jnp.where(k > 1, _BRIEFEST * (_BRIEF / _BRIEFEST) ** stream.child(1).uniform(dtype, 1)[0], share)
        slopes = _random_slopes(equation, gains, _unit(best.cost, size) / share, stream)
        # The first two expand about the start and about a goal. If that fails they follow `slopes`, as the rest do.
        slack = jnp.where(k > 1, 1 / _TIGHTER, still.slack)
        tether = Tether(jnp.where(k == 1, goal, still.points), (k > 0) * slopes, slack, still.warp)
        start = unstarted._replace(tether=tether, quadratic=best.quadratic)

        def lengthen(stage: Array, last: _Descent) -> _Descent:
            points = prolonged(last.tether.points, share ** (1 / _STAGES))
            later = unstarted._replace(tether=still._replace(points=points))
            own = replaced(equation, horizon=equation.horizon * share ** (1 - stage.astype(dtype) / _STAGES))
            return _descend(own, scale, size, sense, either(stage == 0, start, later))

        if lasting:
            end = jax.lax.fori_loop(0, jnp.where(k > 1, _STAGES + 1, 1), lengthen, start)
        else:
            end = _descend(equation, scale, size, sense, start)
        value = jnp.where(end.settled, sense * worth(end.quadratic, end.tether.points), jnp.inf)
        best = either((value < search.values.min()) | (~best.settled & (end.cost < best.cost)), end, best)
        place = jnp.where(aimed, search.goals, GOALS + k)
        ends = jax.tree.map(lambda stack, own: stack.at[place].set(own), search.ends, end.tether)
        values, cheapest = search.values.at[place].set(value), jnp.minimum(search.cheapest, end.cost)
        floor = jnp.where(end.tether.slack > _LEAST_SLACK, end.cost - _MOST_STEPS * end.change, -jnp.inf)
        floors = search.floors.at[place].set(floor)
        return _Search(search.goals + aimed, k + ~aimed, ends, values, floors, cheapest, best)

    def more(search: _Search) -> Array:
        unconfirmed = (search.same(size).sum() < _CONFIRMED) | (search.starts < _LEAST_STARTS) | search.unexplored(size)
        hopeful = search.starts - 2 * jnp.isfinite(search.values[GOALS:]).sum() < _FAILURES
        wanted = jnp.where(thorough, unconfirmed, ~search.best.settled)
        return wanted & hopeful & (search.starts < jnp.where(sense == 0, 1, _MOST_STARTS))

    unknown, history = jnp.full((), jnp.inf, dtype), jnp.zeros((NODES, equation.d + 1, equation.d + 1), dtype)
    empty = Quadratic(history, equation.x0, scale, warp=still.warp)
    unstarted = _Descent(still, unknown, jnp.zeros_like(unknown), empty, jnp.int32(0), jnp.array(False))
    ends, values = jax.tree.map(lambda a: jnp.broadcast_to(a, (GOALS + _MOST_STARTS, *a.shape)), (still, unknown))
    first = _Search(jnp.int32(0), jnp.int32(0), ends, values, -values, unknown, unstarted)
    search = jax.lax.while_loop(more, attempt, first)
    best = search.best
    shortfall = _tolerance(dtype) * _unit(best.cost, size) + best.change
    # If G shows no bend, as for a control that only switches, there was no cost to descend and no way to restart.
    found = best.settled & ((sense != 0) | (not steered(equation)))
    value = promised(best.quadratic, best.tether.points)
    # A cheaper path, settled or not, refutes the course. But a game's does not, nor one under a stand-in horizon.
    beaten = finite(best.cost - search.cheapest) * (sense * gains <= 0).all() * (lasting is None)
    rivals = _rivals(search, goals, size, jnp.abs(sense * value - best.cost), beaten)
    doubt = rivals.doubt(goals, 0 * value)
    return Course(best.quadratic, best.tether.points, value, found, rivals, doubt, _ripple(best), shortfall)


def prolonged(points: Float[Array, "nodes d"], ratio: Array) -> Float[Array, "nodes d"]:
    """A course for a horizon that is `1 / ratio` times as long, with the stay in the middle lengthened or cut."""
    taus, warp = 1 - _fractions(ratio.dtype), jnp.asarray(_WARP, ratio.dtype)
    old = jnp.where(taus < 0.5, jnp.minimum(taus / ratio, 0.5), jnp.maximum(1 - (1 - taus) / ratio, 0.5))
    return jax.vmap(lambda tau: recalled(points, tau, warp)[0])(old)


def _tolerance(dtype: Any) -> float:
    return max(_SETTLED, 300 * float(jnp.finfo(dtype).eps))


def _fractions(dtype: Any) -> Float[Array, " nodes"]:
    """Of the horizon, falling."""
    return 1 - node_times(NODES, dtype, jnp.asarray(_WARP, dtype))


def _unit(cost: Array, size: Array) -> Float[Array, ""]:
    """A large change in the cost, though that may be infinite, or zero by chance."""
    return jnp.where(jnp.isfinite(cost), jnp.maximum(jnp.abs(cost), _APART * size), size)


def _random_slopes(equation: Equation, gains: Array, effort: Array, stream: Stream) -> Float[Array, "nodes d"]:
    """Those of a control that costs about `effort`, or up to a few times more or less."""
    dtype, axes = equation.dtype, jnp.count_nonzero(gains)
    waves = jnp.cos(jnp.pi * jnp.arange(_WAVES, dtype=dtype) * _fractions(dtype)[:, None])
    amplitude = jnp.exp(stream.child(0).normal(dtype, 1) / 2) / _WAVES**0.5
    sizes = finite(jnp.sqrt(effort / (equation.horizon * axes * jnp.abs(gains))))
    return amplitude * sizes * (waves @ stream.normal(dtype, _WAVES, equation.d))


def _descend(equation: Equation, least: Array, size: Array, sense: Array, first: _Descent) -> _Descent:
    """It has settled when the quadratic, with nothing held back, leads along the course that it was made for.

    Its scale is at `least` that.
    """
    tolerance = _tolerance(equation.dtype)

    def step(last: _Descent) -> _Descent:
        tether, started = last.tether, jnp.isfinite(last.cost)
        centre = tether.points[NODES // 4]  # Its terms should cancel least where it is steepest: late, as a rule.
        scale = jnp.maximum(jnp.abs(tether.points - centre).max(axis=0), least)
        quadratic = solve_quadratic(equation, centre, scale, None, tether)
        # A tether must be a course that the state can take. To get the first, its own control is simply followed.
        blind = ~started & (tether.slack < 1)
        quadratic = either(blind, last.quadratic, quadratic)
        course, value = _travel(equation, quadratic, tether._replace(slack=tether.slack * ~blind), size)
        cost = sense * value
        change = finite(jnp.abs(cost - last.cost))
        settled = started & (tether.slack == 1) & jnp.isfinite(value) & (change < tolerance * _unit(cost, size))
        good = jnp.isfinite(value) & (settled | (cost < last.cost) | (change < _CONTRACTION * last.change))
        slack = jnp.where(good, jnp.minimum(_LOOSER * tether.slack, 1), ~blind * tether.slack / _TIGHTER)
        course, *kept = either(good, (course, cost, change, quadratic), last[:4])
        return _Descent(course._replace(slack=slack), *kept, last.steps + 1, settled)  # type: ignore[call-arg]

    def more(last: _Descent) -> Array:
        return ~last.settled & (last.steps < _MOST_STEPS) & (last.tether.slack > _LEAST_SLACK)

    return jax.lax.while_loop(more, step, first)


def _travel(equation: Equation, quadratic: Quadratic, tether: Tether, size: Array) -> tuple[Tether, Float[Array, ""]]:
    """The course under the quadratic's control, as far as the tether allows it; and the discounted reward along it."""
    centre, scale, fractions = quadratic.centre, quadratic.scale, _fractions(equation.dtype)

    def rate(fraction: Array, state: Array) -> Array:
        t = fraction * equation.horizon
        x = equation.confine(t, centre + scale * state[:-2])
        jet = pick(quadratic.jets(1 - fraction, x[None], equation.pattern)[0], 0)
        jet = jet._replace(z=tether.held(recalled(tether.slopes, 1 - fraction, tether.warp)[0], jet.z))
        value, slope = equation.linearise(t, x, jet)
        reward = jnp.exp(state[-1]) * (value - slope.dot(jet)) / size
        return equation.horizon * jnp.concatenate([slope.z / scale, jnp.stack([reward, slope.y])])

    states = integrate(rate, jnp.pad((equation.x0 - centre) / scale, (0, 2)), fractions[::-1])[::-1]
    w, (reward, discount) = states[:, :-2], states[0, -2:]
    slopes = shifted(quadratic.history, w)[:, 0, 1:] / scale
    course = tether._replace(points=centre + scale * w, slopes=tether.held(tether.slopes, slopes))
    return course, size * reward + jnp.exp(discount) * equation.terminal(course.points[0])


def _rivals(search: _Search, goals: Goals | None, size: Array, noise: Array, beaten: Array) -> Rivals:
    """If only one random start led to the best course, there may well be another that is better by as much.

    And if many courses are still unseen, the true best may lie as far below this one as this does below the median.
    """
    same, least = search.same(size), search.values.min()
    gap = jnp.where(same, jnp.inf, search.values - least).min()
    median = jnp.sort(search.values)[jnp.isfinite(search.values).sum() // 2]
    lucky = (same.sum() <= 1) & ~same[: GOALS + 2].any()
    unseen = jnp.maximum(lucky * finite(gap), search.unexplored(size) * finite(median - least))
    ends, values = search.ends.points[:GOALS, 0], search.values[:GOALS]
    own = tried = jnp.isfinite(values)
    if goals is not None:  # A course that several led to is that of the one nearest its end.
        distances = jnp.sum(((ends[:, None] - goals.places[None]) / goals.reach) ** 2, axis=2)
        owners = jnp.argmin(jnp.where(search.alike(size)[:GOALS, :GOALS], distances, jnp.inf), axis=1)
        own &= owners == jnp.arange(GOALS)
        floors = search.floors[:GOALS]
        tried = own | (goals.rounded & (tried | (jnp.isfinite(floors) & (floors > search.best.cost))))
    return Rivals(gap, unseen, beaten, noise, ends, values, own, tried, own & same[:GOALS])


def _ripple(end: _Descent) -> Float[Array, ""]:
    """How far the interpolated rate of change may be off along the course, summed over the nodes."""
    w = end.quadratic.standard(end.tether.points[2:-2])
    return jnp.abs(shifted(jnp.diff(end.quadratic.history, 4, axis=0), w)[:, 0, 0]).sum() / 24
