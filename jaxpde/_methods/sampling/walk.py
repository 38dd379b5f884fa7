"""One chunk of the forward pass's paths, with what each gathers between dates, on them, and at walls."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpde._methods.base import Surface
from jaxpde._methods.sampling.crossings import at_walls, on_date
from jaxpde._methods.sampling.dynamics import Coefficients, clock, moved, stopping_gain
from jaxpde._methods.sampling.jumps import Landings, draw_marks, jumped
from jaxpde._methods.sampling.remainder import Visit
from jaxpde._problem import Equation, Jet
from jaxpde._support import Stream, either, only_if, pick, zeros_of
from jaxpde._tracing import Regularity, frozen

# Mirrored pairs of paths in a chunk, and how many of them have a twin that takes steps twice as long.
PAIRS, TWINS = 256, 64
# Paths of each chunk whose jets are kept to estimate the model's error.
_INSPECTED = 16
# Dates raise the steps as the root of their number, up to so many times.
_MORE_STEPS = 4


class Plan(NamedTuple):
    """How to walk.

    Attributes:
        smooth: Whether `surface.jets` gives the true derivatives of the surface.
        offset: Where the nodes lie within their steps, from 0 to 1.
        parity: Which of each two nodes the twins skip.
        nudge: A small change in `u`, by which to see how far the updates bend.
        dual: Whether a path walks on past an `Exercise`, as it does past an obstacle.
    """

    smooth: bool
    steps: int
    offset: Array
    parity: Array
    nudge: Array
    dual: bool = False


class Chunk(NamedTuple):
    """`hindsight` are the totals of paths that stop at the best time. `bend` is the updates', for `Plan.nudge`."""

    totals: Float[Array, " paths"]
    hindsight: Float[Array, " paths"]
    variation: Array
    payoffs: Array
    bend: Array
    miss: Float[Array, " inspected"]
    visits: Visit


class _Nodes(NamedTuple):
    """`fractions` of the horizon, with one more at its end. The model's own time is frozen, and `times` is not.

    `spans` is what the horizon would be, if it were all stretched as the time around this node is.
    """

    fractions: Float[Array, " nodes+1"]
    times: Float[Array, " nodes"]
    spans: Float[Array, " nodes"]
    weights: Float[Array, " nodes"]
    starts: Array
    dates: Array | None


def _nodes(equation: Equation, surface: Surface, plan: Plan) -> _Nodes:
    """In each stretch between dates they are `s = 0`, which has no weight, and then `(j + offset) / steps`."""
    horizon, dtype, steps = equation.horizon, equation.dtype, plan.steps
    if (calendar := equation.calendar) is None:
        s = jnp.clip((jnp.arange(-1, steps + 1, dtype=dtype) + plan.offset) / steps, 0, 1)
        fractions, speeds = (s, jnp.ones_like(s)) if surface.sliced and not equation.kinked else clock(s)
        weights, starts = speeds[:-1].at[0].set(0) / steps, jnp.arange(steps + 1) == 0
        return _Nodes(fractions, fractions[:-1] * horizon, jnp.full(steps + 1, horizon), weights, starts, None)
    steps = round(steps * min((calendar.declared + 1) ** 0.5, _MORE_STEPS))
    early, late, count, place, date = calendar.timetable(horizon, steps, backwards=False)
    length, each = late - early, 1 / jnp.maximum(count, 1).astype(dtype)
    shares, speeds = clock(jnp.clip((place.astype(dtype) - 1 + plan.offset) * each, 0, 1))
    times, own = jnp.where(place > count, late, early + length * shares), frozen(length / horizon)
    weights = jnp.where((place > 0) & (place <= count), own * speeds * each, 0)
    spans = jnp.where(own > 0, length / jnp.where(own > 0, own, 1), horizon)
    return _Nodes(jnp.append(frozen(times / horizon), 1), times, spans, weights, place == 0, date)


class _Exercise(NamedTuple):
    """Whether a path has stopped, its total when it did, and the largest total that stopping has offered."""

    done: Array
    paid: Array
    best: Array

    def offered(self, offer: Array, wanted: Array) -> "_Exercise":
        stops = wanted & ~self.done
        return _Exercise(self.done | stops, jnp.where(stops, offer, self.paid), jnp.maximum(self.best, frozen(offer)))


class _Walker(NamedTuple):
    """One path. Its step began at `origin`, where `held` and `source` were found. It walks on after it has stopped.

    `discount` includes the chance that no wall or update has ended it.
    """

    origin: Array
    elapsed: Array
    shock: Array
    discount: Array
    total: Array
    variation: Array
    bend: Array
    held: Coefficients
    source: Array
    exercise: _Exercise


def walk(equation: Equation, surface: Surface, plan: Plan, stream: Stream) -> Chunk:
    fixed, d, dtype, smooth = frozen(equation), equation.d, equation.dtype, plan.smooth
    fractions, times, spans, weights, starts, dates = _nodes(equation, surface, plan)
    # The derivative in x0 moves whole paths, unless that would miss a jump in g, a wall or an update.
    shift = 0 if equation.regularity == Regularity.JUMPS or equation.pinned else equation.x0 - fixed.x0
    noises = stream.normal(dtype, len(times), PAIRS, d) if dates is None else None
    is_twin = jnp.arange(2 * PAIRS + 2 * TWINS) >= 2 * PAIRS

    def mirrored(half: Any, other: Any) -> Array:
        return jnp.concatenate([half, other, half[:TWINS], other[:TWINS]])

    def move(j: Array, x: Array, walker: _Walker, jet: Jet, rate: Array, noise: Array, twin: Array, leaps: Any) -> Any:
        span = fractions[j + 1] - fractions[j]
        t, dt = fractions[j] * fixed.horizon, span * fixed.horizon
        value, slope = equation.linearise(times[j], x + shift, jet)
        value, slope = value if leaps is None else value + leaps, frozen(slope)
        # Per unit of the fraction of time, so that the horizon is a parameter like any other.
        rest = rate if smooth else -slope.dot(jet)
        source = spans[j] * value + fixed.horizon * rest
        refresh, found = ~twin | starts[j] | (j % 2 == plan.parity), Coefficients.of(slope, fixed.pairs(t, x))
        held, held_source, origin, elapsed, shocks = either(
            refresh,
            (found, source, x, 0, 0),
            (walker.held, walker.source, walker.origin, walker.elapsed, walker.shock),
        )
        shock = held.shock(fixed, dt, noise)
        hedge = jnp.sum(frozen(jet.z) * shock)
        gain = weights[j] * source if smooth else span * held_source * (1 + held.rate * dt / 2) - hedge
        exercise = walker.exercise
        if equation.obstacle is not None:
            wanted = stopping_gain(fixed, t, x, frozen(jet.y)) > frozen(value + rate)
            reward = equation.obstacle(times[j], x + shift) - (jet.y if smooth else 0)
            exercise = exercise.offered(walker.total + walker.discount * reward, wanted & refresh)
            if smooth:  # A residual is charged only where the equation holds, so waiting for a node costs nothing.
                gain = jnp.where(wanted & twin, 0, gain)
        weight = jnp.where(exercise.done, 0, walker.discount * weights[j] * fixed.horizon)
        visit = Visit(t, x, jet, source / fixed.horizon, walker.discount * slope.gamma, weight)
        walker = _Walker(
            origin,
            elapsed + dt,
            shocks + shock,
            walker.discount * jnp.exp(dt * held.rate),
            walker.total + walker.discount * gain,
            walker.variation + (walker.discount * hedge) ** 2,
            walker.bend,
            held,
            held_source,
            exercise,
        )
        return walker, visit

    def pass_date(x: Array, walkers: _Walker, j: Array) -> tuple[Array, _Walker]:
        assert dates is not None
        draws = mirrored(*stream.child(j).child(0).uniform(dtype, 2, PAIRS))
        leap = on_date(equation, surface, dates[j], x, draws, smooth, plan.nudge, plan.dual)
        exercise, discount = walkers.exercise, walkers.discount
        if plan.dual:
            offer = jnp.where(jnp.isfinite(leap.reward), walkers.total + discount * leap.reward, -jnp.inf)
            exercise = exercise.offered(offer, leap.wanted)
        total, bend = walkers.total + discount * leap.gain, walkers.bend + jnp.abs(discount * leap.bend)
        return leap.x, walkers._replace(total=total, discount=discount * leap.weight, bend=bend, exercise=exercise)

    def step(x: Array, walkers: _Walker, j: Array) -> tuple[tuple[Array, _Walker], Visit]:
        half = stream.child(j).normal(dtype, PAIRS, d) if noises is None else noises[j]
        start, end = fractions[j] * fixed.horizon, fractions[j + 1] * fixed.horizon
        jets, rates = surface.jets(start, x + (shift if smooth else 0), equation.pattern_at(times[j], x + shift))
        leaps, owners = None, mirrored(np.arange(PAIRS), PAIRS + np.arange(PAIRS))
        if equation.jumps:
            marks = pick(draw_marks(fixed, 2 * PAIRS, stream.child(j).child(1)), owners)
            leaps = Landings.of(equation, times[j], x, marks).gain(partial(surface.at_points, start), jets.y)
        stepped = jax.vmap(partial(move, j))
        walkers, visits = stepped(x, walkers, jets, rates, mirrored(half, -half), is_twin, leaps)
        new = moved(fixed, end, walkers.origin, walkers.held, walkers.elapsed, walkers.shock)
        if equation.domain is not None and equation.domain.data:
            late = times[j] + spans[j] * (fractions[j + 1] - fractions[j])
            inside, gain, kept = at_walls(equation, surface, (start, end, times[j], late), x, new, walkers.held)
            total = walkers.total + walkers.discount * jnp.exp(-(end - start) * walkers.held.rate / 2) * gain
            walkers = walkers._replace(
                total=total, discount=walkers.discount * kept, origin=walkers.origin + inside - new
            )
            new = inside
        if equation.jumps:  # What a wall gives to a path that lands beyond it is in the residual already.
            far = jumped(fixed, (start + end) / 2, end - start, new, stream.child(j).child(2), owners)
            far, kept, _ = jax.vmap(fixed.landed, (None, 0))(end, far)
            far = fixed.confine(end, far)
            walkers, new = walkers._replace(discount=walkers.discount * kept, origin=walkers.origin + far - new), far
        return (new, walkers), frozen(jax.tree.map(lambda a: a[:_INSPECTED], visits))

    def advance(carry: tuple[Array, _Walker], j: Array) -> tuple[tuple[Array, _Walker], Visit]:
        if dates is None:
            return step(*carry, j)
        if equation.updated:
            carry = only_if(dates[j] >= 0, lambda: pass_date(*carry, j), carry)
        work = jax.jit(step)  # Traced once, for its shapes and for the branch.
        unvisited = zeros_of(jax.eval_shape(work, *carry, j)[1])
        return only_if(fractions[j + 1] > fractions[j], lambda: work(*carry, j), (carry, unvisited))

    zero = jnp.zeros((), dtype)
    idle = Coefficients.of(zeros_of(Jet(*equation.generator.shapes[2:])), fixed.pairs(zero, fixed.x0))
    unexercised = _Exercise(jnp.zeros((), bool), zero, zero - jnp.inf)
    start = jax.tree.map(
        lambda a: jnp.broadcast_to(a, (len(is_twin), *a.shape)),
        (fixed.x0, _Walker(fixed.x0, zero, idle.drift, zero + 1, zero, zero, zero, idle, zero, unexercised)),
    )
    (x, end), visits = jax.lax.scan(jax.checkpoint(advance, prevent_cse=False), start, jnp.arange(len(times)))
    payoffs = jax.vmap(equation.terminal)(x + shift)
    miss = payoffs - (surface.at_points(fixed.horizon, x + shift) if smooth else 0)
    if smooth and equation.calendar is not None and equation.updated:  # An update at the horizon has read g itself.
        miss = jnp.where(equation.calendar.acts_at(fixed.horizon), 0, miss)
    last, (done, paid, best) = end.total + end.discount * miss, end.exercise
    rest = frozen((jnp.maximum(best, last), end.variation.mean(), jnp.ptp(payoffs), end.bend.mean()))
    return Chunk._make((jnp.where(done, paid, last), *rest, miss[:_INSPECTED] * smooth, visits))
