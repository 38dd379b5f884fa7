"""The course that the state would take without noise, and the quadratic about it.

Where the noise is small beside the journey, as in steering a vehicle, only a thin tube matters, and across that tube
the solution is nearly quadratic. The two are found in turn, as in differential dynamic programming: the quadratic about
the last course, and then the course that its control gives. If that fails, the control is held nearer the last one.

That finds a local optimum. So the search starts again from other controls, until it has met its best several times.
Nothing here compares one coordinate with another, since the probes may have seen little of the journey.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpde._methods.base import Task
from jaxpde._methods.learned.history import node_times, recalled
from jaxpde._methods.learned.quadratic import Quadratic, Tether, second_order, solve_quadratic
from jaxpde._methods.ode import integrate
from jaxpde._problem import Argument, Equation, Jet
from jaxpde._scheme import terminal_jet
from jaxpde._support import Stream, either, pick, replaced
from jaxpde._tracing import finite

# The quadratic changes as fast as the state moves, which is often fastest as it sets off. So it has many nodes, and
# their warp puts them ten times closer there.
_NODES, _WARP = 257, 0.9
# Most descents settle in under ten steps; swinging a pole up takes over fifty.
_MOST_STEPS = 100
# As shares of the cost: the change at which a course has settled, and the action by which two courses differ.
_SETTLED, _APART = 1e-5, 1e-3
# The tether's slack falls by the first factor after a bad step, and rises by the second after a good one. A descent is
# given up at the least slack.
_TIGHTER, _LOOSER, _LEAST_SLACK = 4.0, 2.0, 1e-4
# A game has no cost that must fall. So a step is also taken if it changes the cost by this share of the last change.
_CONTRACTION = 0.5
# The search has between so many starts, and ends once so many have led to its best course. It also ends if so many
# more have failed than have settled.
_LEAST_STARTS, _MOST_STARTS, _CONFIRMED, _FAILURES = 8, 24, 4, 4
# It goes on while more than this share of the starts have each led to a course of their own.
_UNEXPLORED = 0.25
# A random control is a sum of so many waves.
_WAVES = 4


class Course(NamedTuple):
    """The best that was found.

    Attributes:
        doubt: How far other courses, seen or unseen, may move the value.
        ripple: As in `correct`.
        shortfall: How far the course may be from settling, with what noise adds to that. It is infinite unless the
            quadratic needs no help from other parts.
    """

    quadratic: Quadratic
    found: Bool[Array, ""]
    doubt: Float[Array, ""]
    ripple: Float[Array, ""]
    shortfall: Float[Array, ""]

    @property
    def suffices(self) -> Bool[Array, ""]:
        return self.found & jnp.isfinite(self.shortfall)


class _Descent(NamedTuple):
    """The last course that was accepted, its cost, how much that changed, and the quadratic that led to it."""

    tether: Tether
    cost: Float[Array, ""]
    change: Float[Array, ""]
    quadratic: Quadratic
    steps: Array
    settled: Bool[Array, ""]


class _Search(NamedTuple):
    """Where each start led, and its value as a cost, which is infinite unless it settled; and the best of them."""

    starts: Array
    ends: Tether
    values: Float[Array, " starts"]
    best: _Descent

    def same(self, size: Array, end: Tether | None = None) -> Bool[Array, " starts"]:
        """Which starts led to this course, or to the best."""
        end = end or self.best.tether
        actions = jnp.abs((self.ends.points - end.points) * (self.ends.slopes - end.slopes)).sum(axis=2).mean(axis=1)
        return jnp.isfinite(self.values) & (actions < _APART * _unit(self.best.cost, size))

    def unexplored(self, size: Array) -> Bool[Array, ""]:
        """Whether another start may well lead somewhere new: as often as one was alone, by Good and Turing's rule."""
        settled, company = jnp.isfinite(self.values), jax.lax.map(lambda end: self.same(size, end).sum(), self.ends)
        return jnp.sum(settled & (company == 1)) > jnp.maximum(_UNEXPLORED * settled.sum(), 1)


def _loose(equation: Equation, x: Float[Array, "*nodes d"]) -> Tether:
    points, one = jnp.broadcast_to(x, (_NODES, equation.d)), jnp.ones((), equation.dtype)
    return Tether(points, jnp.zeros_like(points), one, _WARP * one)


def steered(equation: Equation) -> bool:
    """Whether the drift may depend on the solution."""
    return bool(equation.generator.slopes_read([Argument.Y, Argument.Z, Argument.GAMMA])[1])


def local_size(task: Task) -> Float[Array, ""]:
    """The magnitude that g and G give to `u` at the start, if any. The probes' own is too large if they ran away."""
    jet, generator = _at_start(task.equation)
    size = finite(jnp.abs(jet.y)) + task.equation.horizon * finite(jnp.abs(generator(0 * jet.z)))
    return jnp.where(size > 0, jnp.minimum(size, task.size), task.size)


def find_course(task: Task) -> Course:
    task = replaced(task, size=local_size(task))
    equation, size, dtype = task.equation, task.size, task.equation.dtype
    times = _fractions(dtype)[:, None] * equation.horizon
    still, gains = _loose(equation, equation.in_motion(times, equation.at_rest(0, equation.x0))), _gains(task)
    goal = equation.in_motion(times, _goal(equation))
    sense = -jnp.sign(gains.sum())  # 1 if the control minimises, and 0 if there is none. In a game, the stronger's.

    def attempt(search: _Search) -> _Search:
        k, best = search.starts, search.best
        slopes = _random_slopes(equation, gains, _unit(best.cost, size), Stream.from_key(None).child(k))
        # The first two expand about the start and about the goal. If that fails they follow `slopes`, as the rest do.
        slack = jnp.where(k > 1, 1 / _TIGHTER, still.slack)
        first = Tether(jnp.where(k == 1, goal, still.points), (k > 0) * slopes, slack, still.warp)
        end = _descend(task, sense, unstarted._replace(tether=first, quadratic=best.quadratic))
        value = jnp.where(end.settled, sense * end.quadratic.values(jnp.ones((), dtype), equation.x0[None])[0], jnp.inf)
        best = either((value < search.values.min()) | (~best.settled & (end.cost < best.cost)), end, best)
        ends = jax.tree.map(lambda stack, own: stack.at[k].set(own), search.ends, end.tether)
        return _Search(k + 1, ends, search.values.at[k].set(value), best)

    def more(search: _Search) -> Array:
        unconfirmed = (search.same(size).sum() < _CONFIRMED) | (search.starts < _LEAST_STARTS) | search.unexplored(size)
        hopeful = search.starts - 2 * jnp.isfinite(search.values).sum() < _FAILURES
        return unconfirmed & hopeful & (search.starts < jnp.where(sense == 0, 1, _MOST_STARTS))

    unknown, history = jnp.full((), jnp.inf, dtype), jnp.zeros((_NODES, equation.d + 1, equation.d + 1), dtype)
    empty = Quadratic(history, equation.x0, task.cloud.scale, warp=still.warp)
    unstarted = _Descent(still, unknown, jnp.zeros_like(unknown), empty, jnp.int32(0), jnp.array(False))
    ends, values = jax.tree.map(lambda a: jnp.broadcast_to(a, (_MOST_STARTS, *a.shape)), (still, unknown))
    search = jax.lax.while_loop(more, attempt, _Search(jnp.int32(0), ends, values, unstarted))
    best = search.best
    shortfall = _tolerance(dtype) * _unit(best.cost, size) + best.change
    # If G shows no bend, as for a control that only switches, there was no cost to descend and no way to restart.
    found = best.settled & ((sense != 0) | (not steered(equation)))
    return Course(best.quadratic, found, _rivalry(search, size), _ripple(best), shortfall)


def _tolerance(dtype: Any) -> float:
    return max(_SETTLED, 300 * float(jnp.finfo(dtype).eps))


def _fractions(dtype: Any) -> Float[Array, " nodes"]:
    """Of the horizon, falling."""
    return 1 - node_times(_NODES, dtype, jnp.asarray(_WARP, dtype))


def _unit(cost: Array, size: Array) -> Float[Array, ""]:
    """A large change in the cost, though that may be infinite, or zero by chance."""
    return jnp.where(jnp.isfinite(cost), jnp.maximum(jnp.abs(cost), _APART * size), size)


def _at_start(equation: Equation) -> tuple[Jet, Callable[[Array], Array]]:
    """g's jet there, and G as a function of `z` alone, whatever the frame."""
    start, t = equation.at_rest(0, equation.x0), equation.horizon / 2
    jet = terminal_jet(equation, start)
    return jet, lambda z: equation(t, equation.in_motion(t, start), jet._replace(z=z))


def _goal(equation: Equation) -> Float[Array, " d"]:
    """Where the costs would be level if they were quadratic, at rest. A regulator heads there."""
    start, t = equation.at_rest(0, equation.x0), equation.horizon / 2
    jet = terminal_jet(equation, start)

    def cost(x: Array) -> Array:
        return equation.terminal(x) + equation.horizon * equation(t, equation.in_motion(t, x), jet._replace(z=0 * x))

    _, gradient, hessian = map(finite, second_order(equation, cost, start))
    return start - finite(jnp.linalg.lstsq(hessian, gradient)[0])


def _gains(task: Task) -> Float[Array, " d"]:
    """G's second derivative in each entry of `z`, at the start: about zero, or else about g's gradient."""
    jet, generator = _at_start(task.equation)

    def bends(z: Array) -> Array:
        return jnp.diag(second_order(task.equation, lambda w: generator(z + unit * w), 0 * z)[2]) / unit**2

    unit = jnp.where(jet.z.any(), jnp.abs(jet.z).max(), 1)
    near, far = finite(jax.vmap(bends)(jnp.stack([0 * jet.z, jet.z])))
    return jnp.where(near == 0, far, near)


def _random_slopes(equation: Equation, gains: Array, effort: Array, stream: Stream) -> Float[Array, "nodes d"]:
    """Those of a control that costs about `effort`, or up to a few times more or less."""
    dtype, steered = equation.dtype, jnp.count_nonzero(gains)
    waves = jnp.cos(jnp.pi * jnp.arange(_WAVES, dtype=dtype) * _fractions(dtype)[:, None])
    amplitude = jnp.exp(stream.child(0).normal(dtype, 1) / 2) / _WAVES**0.5
    sizes = finite(jnp.sqrt(effort / (equation.horizon * steered * jnp.abs(gains))))
    return amplitude * sizes * (waves @ stream.normal(dtype, _WAVES, equation.d))


def _descend(task: Task, sense: Array, first: _Descent) -> _Descent:
    """It has settled when the quadratic, with nothing held back, leads along the course that it was made for."""
    equation, tolerance = task.equation, _tolerance(task.equation.dtype)

    def step(last: _Descent) -> _Descent:
        tether, started = last.tether, jnp.isfinite(last.cost)
        centre = tether.points[_NODES // 4]  # Its terms should cancel least where it is steepest: late, as a rule.
        scale = jnp.maximum(jnp.abs(tether.points - centre).max(axis=0), task.cloud.scale)
        quadratic = solve_quadratic(equation, centre, scale, None, tether)
        # A tether must be a course that the state can take. To get the first, its own control is simply followed.
        blind = ~started & (tether.slack < 1)
        quadratic = either(blind, last.quadratic, quadratic)
        course, value = _travel(equation, quadratic, tether._replace(slack=tether.slack * ~blind), task.size)
        cost = sense * value
        change = finite(jnp.abs(cost - last.cost))
        settled = started & (tether.slack == 1) & jnp.isfinite(value) & (change < tolerance * _unit(cost, task.size))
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
    slopes = (quadratic.history[:, 0, 1:] + jnp.einsum("nij,nj->ni", quadratic.history[:, 1:, 1:], w)) / scale
    course = tether._replace(points=centre + scale * w, slopes=tether.held(tether.slopes, slopes))
    return course, size * reward + jnp.exp(discount) * equation.terminal(course.points[0])


def _rivalry(search: _Search, size: Array) -> Float[Array, ""]:
    """Noise lets paths take the next best course, if that costs little more than the noise itself does.

    If only one start led to the best, there may well be another that is better by as much. And if many courses are
    still unseen, the true best may lie as far below this one as this does below the median.
    """
    same, least = search.same(size), search.values.min()
    gap, noise = jnp.where(same, jnp.inf, search.values - least).min(), jnp.abs(least - search.best.cost)
    median = jnp.sort(search.values)[jnp.isfinite(search.values).sum() // 2]
    unseen = jnp.maximum((same.sum() <= 1) * finite(gap), search.unexplored(size) * finite(median - least))
    return finite(noise * jax.nn.softplus(-gap / noise)) + unseen


def _ripple(end: _Descent) -> Float[Array, ""]:
    """How far the interpolated rate of change may be off along the course, summed over the nodes."""
    w = (end.tether.points[2:-2] - end.quadratic.centre) / end.quadratic.scale
    v = jnp.pad(w, ((0, 0), (1, 0)), constant_values=1)
    return jnp.abs(jnp.einsum("ni,nij,nj->n", v, jnp.diff(end.quadratic.history, 4, axis=0), v)).sum() / 24
