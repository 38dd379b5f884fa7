"""`G = 0` on one grid, by Newton's method. Arrays are `(components, *nodes)`, even with one component.

Each iteration is an implicit step in a pseudo-time, and the steps grow until they are endless. So the first ones follow
the evolution to its stable solution, and the last are Newton's, whatever the discount. With a control or an obstacle
they are Howard's policy iteration.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpde._methods import krylov
from jaxpde._methods.grid.acts import Acted, Links, between_acts, speed_of, with_acts
from jaxpde._methods.grid.arrays import along, where
from jaxpde._methods.grid.chain import Chain, Solver, transposed
from jaxpde._methods.grid.factors import ties_of
from jaxpde._methods.grid.operator import Linearised, Operator
from jaxpde._methods.grid.pointwise import Jets
from jaxpde._methods.grid.surface import KNOTS, interpolate
from jaxpde._support import either, pick
from jaxpde._tracing import finite, frozen, side_by_side

# Steps, as shares of the horizon: the first; that up to which they only double; and by itemsize the longest.
FIRST_STEP, _PATIENT, LONGEST_STEP = 2.0**-8, 8.0, {4: 1e5, 8: 1e11}
# Beyond that they grow this many times. One that fails is cut by as much, so many times in a row at the most.
_GROWTH, _RETREATS = 16.0, 3
# The mean relative change at which it stops, by itemsize; and the iterations that it waits for that to halve.
_TOLERANCE, _PATIENCE = {4: 3e-6, 8: 1e-10}, 6
# The tolerance and the most iterations of each linear solve: in Newton's method, and for a derivative.
_ROUGHLY, _EXACTLY = (1e-3, 60), (1e-10, 400)
# A node is near the start within this share of the nodes on each axis.
_NEAR = 1 / 8
# Each row of a chain loses so many roundings, so that it can always be solved.
_ROUNDINGS = 4


class Rows(NamedTuple):
    """`free` nodes follow the equation, and `stopped` ones the obstacle. `speed` is the rate of leaving a node.

    Some free ones have `acted`. `waste` is what a node that stops or switches would lose by going on for one move.
    """

    linear: Linearised
    links: Links
    free: Array
    stopped: Array
    acted: Array
    speed: Array
    waste: Array


class Steady(NamedTuple):
    """In a system the `operator`'s arrays have a first axis for the components. `start` is in the grid's variables.

    `reading` has the weights that interpolate there. If nothing ends the paths, the unknown is `u + λ · horizon`.
    `earlier` is as in `sides_of`.
    """

    operator: Operator
    horizon: Float[Array, ""]
    start: Float[Array, " d"]
    reading: Float[Array, "*nodes"]
    earlier: Array | None = None

    @classmethod
    def of(cls, operator: Operator, horizon: Array, start: Array) -> "Steady":
        axes = frozen(cls(operator, horizon, start, start).axes)
        knots, counts = [axis.w.ravel() for axis in axes], [axis.last + 1 for axis in axes]
        size, u = 2 if axes[0].first is None else KNOTS, jnp.zeros([len(w) for w in knots], start.dtype)
        return cls(operator, horizon, start, jax.grad(lambda u: interpolate(knots, counts, u, start, size))(u))

    def each(self, function: Callable[..., Any], *stacks: Any) -> Any:
        """`function(its operator, *its part of the stacks)` for each component."""
        if self.operator.functions.components is None:
            return jax.tree.map(lambda a: a[None], function(self.operator, *pick(stacks, 0)))
        return side_by_side(function, self.operator, *stacks)

    @property
    def axes(self) -> list[Any]:
        return self.operator.plain if self.operator.functions.components is None else pick(self.operator.plain, 0)

    def at_start(self, u: Array) -> Float[Array, " m"]:
        return (self.reading[None] * where(self.reading != 0, u, 0)).sum(axis=range(1, u.ndim))

    def scale(self, u: Array) -> Array:
        """What a change at each node is measured against: `u` there, and near the start."""
        near: Any = True
        for k, axis in enumerate(self.axes):
            own = jnp.arange(axis.w.size) - (axis.w < self.start[k]).sum()
            near = near & along(abs(own) <= _NEAR * axis.last + 1, k, u.ndim - 1) & ~axis.idle
        typical = where(near, abs(u), 0).sum(axis=range(1, u.ndim), keepdims=True) / near.sum()
        return abs(u) + typical + jnp.finfo(u.dtype).eps * typical.max() + jnp.finfo(u.dtype).tiny ** 0.5

    def held(self, u: Array) -> Array:
        """With what the walls and the periods say."""
        return self.each(functools.partial(_held, 0 * self.horizon), u)

    def misses(self, u: Array, lingering: float = 0) -> tuple[Array, Rows]:
        """G where the equation holds. Elsewhere, the gap to what holds in its place, times the node's speed."""
        endless = self.operator.functions.endless
        level = 0 if endless is False else where(endless, self.at_start(u)[0], 0)
        t, horizon = 0 * self.horizon, self.horizon

        def own(operator: Operator, u: Array, earlier: Array | None) -> tuple[Array, Rows]:
            held = _held(t, operator, u)
            main = between_acts(operator)
            linear = main.linearise(t, held - level, horizon, True)
            rate, linear, fixed = linear.rate - level / horizon, frozen(linear), operator.idle | operator.fixed
            if operator.functions.jumps:  # The chain has only the jumps that end at a wall.
                ending = jax.jvp(lambda u: frozen(operator).jumps(t, horizon, u)[0], (0 * held,), (1 + 0 * held,))[1]
                linear = linear._replace(growth=linear.growth + frozen(jnp.minimum(ending, 0)))
            links = frozen(ties_of(main, linear))
            speed = speed_of(links, linear.growth) + 1 / horizon
            stopped = acted = stays = jnp.zeros(u.shape, bool)
            waste = abs(frozen(rate)) / speed
            if operator.functions.acts:
                waiting = Acted(linear._replace(rate=rate), links, acted, stays)
                linear, links, acted, stays = with_acts(operator, held, earlier, waiting, speed, lingering)
                rate, linear = linear.rate, frozen(linear)
            if operator.functions.obstacle is not None:
                gain = speed * (operator.obstacle(t) - u)
                stopped = (gain > rate) & ~fixed
                rate = where(stopped, gain, rate)
            rows = Rows(linear, links, ~(stopped | fixed), stopped, acted, speed, where(stopped | stays, waste, 0))
            return where(fixed, speed * (held - u), rate), rows

        return self.each(own, u, self.earlier)

    def chain(self, rows: Rows, killing: Array) -> Chain:
        """`killing - Jacobian`, as the monotone scheme has it."""
        free, axes, linear = rows.free, self.axes, rows.linear
        lower, upper = ([where(free, pair[side], 0) for pair in rows.links] for side in (0, 1))
        leaving = sum(lower + upper, killing - linear.growth) + self.rounding(rows)
        coupling = None if linear.coupling is None else where(free[:, None], linear.coupling, 0)
        volumes = functools.reduce(jnp.multiply, [axis.gap / axis.gap.max() for axis in axes])
        periods = [axis.period for axis in axes]
        return Chain(where(free, leaving, rows.speed), lower, upper, coupling, periods, where(free, volumes, 0))

    def rounding(self, rows: Rows) -> Array:
        return _ROUNDINGS * jnp.finfo(rows.speed.dtype).eps * rows.speed

    def solver(self, rows: Rows, h: Array, drag: Any = 0) -> tuple[Solver, Array]:
        """For about `1 / h - Jacobian`; and how long paths from each node live, if they also die at `1 / h`."""
        endless, eps = self.operator.functions.endless, jnp.finfo(h.dtype).eps
        solve = self.chain(rows, drag + 1 / where(endless, jnp.minimum(h, self.horizon * eps ** (-1 / 3)), h)).solver()
        lives = solve(rows.free.astype(h.dtype))
        if endless is False:
            return solve, lives

        def with_mean(right: Array) -> Array:
            """Sherman and Morrison's formula."""
            found = solve(right)
            return found - lives * where(endless, self.at_start(found)[0] / (self.horizon + self.at_start(lives)[0]), 0)

        return with_mean, lives


def _held(t: Array, operator: Operator, u: Array) -> Array:
    return operator.closed(operator.walls.imposed(t, u) if operator.walls else u)


def _drag(operator: Operator, slopes: Jets) -> Array:
    """Where a control parts the paths, the rate at which its drift takes them away faster than diffusion does.

    Newton's step takes the control as fixed, and would hold a path on that ridge for ever. Differences of high order do
    not recover from the spike that this makes, so the step there is no longer than a path's stay.
    """
    drag = jnp.zeros_like(slopes.y)
    for k, axis in enumerate(operator.axes):
        if operator.functions.steered[k] and axis.first is not None:
            before, after = axis.neighbours(slopes.z[k], k, (-1, 1))
            parting = where((before < 0) & (after > 0) & ~axis.end, jnp.maximum(after, -before), 0)
            drag += jnp.maximum(parting - 2 * slopes.gamma[k] / axis.gap, 0) / axis.gap
    return drag


class Settled(NamedTuple):
    """`change` is how far the last iterations moved each value at the start. `h` is the last step.

    If the paths come to rest, `mean` is that of `u` along them in the long run, and otherwise zero.
    """

    u: Array
    change: Float[Array, " m"]
    h: Array
    iterations: Array
    mean: Float[Array, " m"]


class _State(NamedTuple):
    """`u` is a trial, and `sound` the last that was accepted, at which G was `undefined` on so many nodes.

    `mark` is the relative change, and `fewest` the stopped nodes, at the last real gain; that was so long `ago`.
    `net` is the last relative change, with its sign.
    The mean is `due` after the last iteration. It takes one more linear solve, which shares their compiled code.
    """

    found: Settled
    sound: Array
    undefined: Array
    retreats: Array
    mark: Array
    fewest: Array
    ago: Array
    net: Array
    due: Array


def settle(system: Steady, u: Array, h: Array, most: Any) -> Settled:
    """From `u`, with the first step `h`, in at most so many iterations."""
    system, size = frozen(system), u.dtype.itemsize
    longest = system.horizon * LONGEST_STEP[size]

    def unsettled(state: _State) -> Array:
        return (state.ago < _PATIENCE) & (state.found.iterations < most)

    def advance(state: _State) -> _State:
        (u, change, h, count, mean), last = state.found, ~unsettled(state)
        misses, push, rows = jax.linearize(system.misses, u, has_aux=True)
        drag = where(last, 0, system.each(_drag, rows.linear.slopes))
        solve, lives = system.solver(rows, h, drag)
        first = solve(where(last, u / system.horizon, misses))
        weights = 1 / system.scale(abs(u) + abs(finite(first)))
        effort = where(last, exactly(u.dtype), _ROUGHLY[0]).astype(u.dtype), _ROUGHLY[1]
        step = krylov.solved(lambda v: solve(where(rows.free, v / h + drag * v, 0) - push(v)), first, weights, *effort)
        step = where(step.any(), step, first)  # If G's derivative overflows anywhere, that makes no headway.

        # A step that outlasts the growth of some mode would turn it round, and lead to an unstable solution.
        linear = rows.linear
        growing = (rows.free & (linear.total_growth > 0)).any()
        growing &= True if linear.coupling is None else (linear.coupling >= 0).all()
        unstable = (growing & (lives < -abs(lives).max() * 1e-3).any()) | ~jnp.isfinite(first).all()
        undefined = (rows.free & ~linear.defined).sum().astype(np.int32)
        retreat = (undefined > state.undefined) & (state.retreats < _RETREATS)
        moved, stopped = (weights * abs(step)).clip(max=1).mean(), (rows.stopped | rows.acted).sum().astype(np.int32)
        # A boundary between two goals moves by one node in each iteration, and so `u` keeps changing one way.
        net = where((drag > 0) | (system.axes[0].first is None), weights * step, 0).clip(-1, 1).mean()
        onward = jnp.sign(state.net) * net > moved / 4
        gained = (h < longest) | (moved < state.mark / 2) | (stopped < state.fewest) | onward
        ago = where(moved <= _TOLERANCE[size], _PATIENCE, where(gained, 0, state.ago + 1))
        longer = jnp.minimum(h * where(h < _PATIENT * system.horizon, 2, _GROWTH).astype(h.dtype), longest)
        change = jnp.maximum(abs(system.at_start(step)), where(moved < state.mark / 2, 0, change / 2))
        marks = where(gained, moved, state.mark), where(gained, stopped, state.fewest)
        found, ago = Settled(u + step, change, longer, count + 1, mean), where(h < longest, 0, ago)
        taken = _State(found, u, undefined, 0 * count, *marks, ago, net, state.due)
        back = where(retreat, state.sound + (u - state.sound) / 4, u)
        shorter = jnp.minimum(h / 4, jnp.sqrt(h * system.horizon))
        found = Settled(back, change, shorter, count + 1, mean)
        failed = state._replace(found=found, retreats=state.retreats + retreat)
        done = state._replace(found=state.found._replace(mean=system.at_start(step)), due=~last)
        return either(last, done, either(retreat | unstable, failed, taken))

    u, zero, many = system.held(u), jnp.int32(0), jnp.int32(u.size)
    nothing, resting = jnp.zeros(len(u), u.dtype), system.operator.functions.resting
    due = jnp.array(False) if resting is None else resting
    first, one = Settled(u, nothing, h, zero, nothing), jnp.ones_like(h)
    start = _State(first, u, many, zero, one, many, zero, 0 * one, due)
    return jax.lax.while_loop(lambda state: unsettled(state) | state.due, advance, start).found


def settle_twice(system: Steady, u: Array, h: Array, most: Any) -> Settled:
    """The second time, with the first solution as the `earlier` one."""

    def again(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Settled]:
        found = settle(system._replace(earlier=state[1]), state[0], h, most)
        return (found.u, system.held(found.u)), found

    both = jax.lax.scan(again, (u, jnp.zeros_like(u)), length=2)[1]
    return pick(both, 1)._replace(iterations=both.iterations.sum())


def exactly(dtype: Any) -> float:
    """The relative error that is left in a derivative, or in the mean at rest."""
    return max(_EXACTLY[0], 100 * float(jnp.finfo(dtype).eps))


def lost_between_nodes(system: Steady, u: Array) -> Float[Array, " m"]:
    """The most that the value at the start loses because paths can stop only on nodes.

    A free boundary that never moves can be as far from a node on every grid, so their gaps may not show this. Half a
    spacing off, it loses a quarter of the `waste`. The first stopped node has any share of that, and the next has all.
    """
    rows = system.misses(u)[1]
    beside = [jnp.roll(rows.waste, side, k) for k in range(1, u.ndim) for side in (-1, 1)]
    loss = where(rows.waste > 0, functools.reduce(jnp.maximum, beside, rows.waste) / 4, 0)
    solve = system.chain(rows, 1 / (system.horizon * LONGEST_STEP[u.dtype.itemsize])).solver()
    return finite(abs(system.at_start(where(rows.free, solve(rows.speed * loss), 0))))


def moved(system: Steady, u: Array, misses: Array) -> Array:
    """How the solution `u` answers a small change in the `misses`. It is linear in that, and can be transposed."""
    _, push, rows = jax.linearize(system.misses, u, has_aux=True)
    h = system.horizon * LONGEST_STEP[u.dtype.itemsize]
    solve, scale = system.solver(rows, h)[0], system.scale(u)
    tolerance = exactly(u.dtype)

    def forwards(apply: Solver, right: Array) -> Array:
        return krylov.solved(lambda v: solve(apply(v)), solve(right), 1 / scale, tolerance, _EXACTLY[1])

    def backwards(apply: Solver, right: Array) -> Array:
        """Measured as a law. Its residual has large dipoles beside a free boundary, on which the iteration stalls."""
        back = transposed(solve, u)
        return krylov.solved(lambda v: back(apply(v)), back(right), scale * rows.speed, tolerance, _EXACTLY[1])

    return jax.lax.custom_linear_solve(lambda v: -push(v), misses, forwards, backwards)


def moved_twice(system: Steady, u: Array) -> Array:
    """The same for `settle_twice`, and the changes that `system` carries."""
    fixed = frozen(system._replace(earlier=system.held(u)))

    def again(change: Array, _: None) -> tuple[Array, None]:
        misses = system._replace(earlier=system.held(u + change)).misses(u)[0]
        return moved(fixed, u, misses - frozen(misses)), None

    return jax.lax.scan(again, jnp.zeros_like(u), length=2)[0]


def moved_from_rest(system: Steady, u: Array, misses: Array) -> Array:
    """The same, less its own mean in the long run if the paths come to rest."""
    if (resting := system.operator.functions.resting) is None:
        return moved(system, u, misses)

    def solve(right: Array, _: None) -> tuple[Array, Array]:
        found = moved(system, u, right)
        return where(resting, found / system.horizon, 0), found

    change, mean = jax.lax.scan(solve, misses, length=2)[1]
    return change - system.at_start(mean)[0]
