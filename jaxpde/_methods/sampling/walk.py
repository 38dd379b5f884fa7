"""One chunk of the forward pass's paths, with what each gathers between dates, on them, and at walls."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpde._methods.base import Surface
from jaxpde._methods.sampling.crossings import at_walls, on_date
from jaxpde._methods.sampling.dynamics import Coefficients, clock, moved, open_clock, stopping_gain
from jaxpde._methods.sampling.endless import FOLLOWED, Ending, Record, extrapolated
from jaxpde._methods.sampling.jumps import Landings, draw_marks, weighted_jumps
from jaxpde._methods.sampling.remainder import Visit
from jaxpde._methods.sampling.switching import Coupling
from jaxpde._problem import Equation, Jet, Others, slack
from jaxpde._support import Stream, either, only_if, pick, zeros_of
from jaxpde._tracing import Regularity, at_rows, by_rows, each, frozen, stored

# Mirrored pairs of paths in a chunk, and how many of them have a twin that takes steps twice as long.
PAIRS, TWINS = 256, 64
# Paths of each chunk whose jets are kept to estimate the model's error.
_INSPECTED = 16
# Dates raise the steps as the root of their number, up to so many times.
_MORE_STEPS = 4
# A stationary problem's steps are long enough to pass over the free boundary, where the model is at its worst. So
# hindsight also looks at these shares of each step.
_BETWEEN_NODES = (0.2, 0.4, 0.6, 0.8)


class Plan(NamedTuple):
    """How to walk.

    Attributes:
        smooth: Whether `surface.jets` gives the true derivatives of the surface.
        offset: Where the nodes lie within their steps, from 0 to 1.
        parity: Which of each two nodes the twins skip.
        nudge: A small change in `u`, by which to see how far the updates bend.
        dual: Whether a path walks on past an `Exercise`, as it does past an obstacle.
        component: In a system, that in which the paths start.
        begin: The fraction of the horizon at which they start, if not zero.
        starts: Where each mirrored pair starts, if not at `x0`. It also sets their number, and makes the totals of
            an ergodic problem plain sums.
    """

    smooth: bool
    steps: int
    offset: Array
    parity: Array
    nudge: Array
    dual: bool = False
    component: Array | None = None
    begin: Array | None = None
    starts: Float[Array, "pairs d"] | None = None

    @property
    def pairs(self) -> tuple[int, int]:
        """Their number, and how many have twins."""
        return (PAIRS, TWINS) if self.starts is None else (len(self.starts), len(self.starts) * TWINS // PAIRS)


class Chunk(NamedTuple):
    """`hindsight` are the totals of paths that stop at the best time. `bend` is the updates', for `Plan.nudge`.

    `spread` is the scatter of what the paths gather in one horizon.
    """

    totals: Float[Array, " paths"]
    hindsight: Float[Array, " paths"]
    variation: Array
    payoffs: Array
    bend: Array
    miss: Float[Array, " inspected"]
    visits: Visit
    spread: Float[Array, ""]
    ending: Ending | None = None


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
    if equation.stationary:
        steps *= FOLLOWED
        s = jnp.maximum((jnp.arange(-1, steps + 1, dtype=dtype) + plan.offset) / steps, 0)
        fractions, speeds = open_clock(s)
        return _without_dates(FOLLOWED * fractions, FOLLOWED * speeds, horizon)
    if (calendar := equation.calendar) is None:
        s = jnp.clip((jnp.arange(-1, steps + 1, dtype=dtype) + plan.offset) / steps, 0, 1)
        fractions, speeds = (s, jnp.ones_like(s)) if surface.sliced and not equation.kinked else clock(s)
        if plan.begin is not None:
            fractions, speeds = plan.begin + (1 - plan.begin) * fractions, (1 - plan.begin) * speeds
        return _without_dates(fractions, speeds, horizon)
    steps = round(steps * min((calendar.declared + 1) ** 0.5, _MORE_STEPS))
    early, late, count, place, date = calendar.timetable(horizon, steps, backwards=False)
    length, each = late - early, 1 / jnp.maximum(count, 1).astype(dtype)
    shares, speeds = clock(jnp.clip((place.astype(dtype) - 1 + plan.offset) * each, 0, 1))
    times, own = jnp.where(place > count, late, early + length * shares), frozen(length / horizon)
    weights = jnp.where((place > 0) & (place <= count), own * speeds * each, 0)
    spans = jnp.where(own > 0, length / jnp.where(own > 0, own, 1), horizon)
    starts = place == 0
    if plan.begin is not None:  # Earlier nodes wait at the beginning, and count for nothing.
        past = times < (plan.begin - slack(horizon)) * horizon
        times, starts = jnp.maximum(times, plan.begin * horizon), starts | past
        weights, date = jnp.where(past, 0, weights), jnp.where(past, -1, date)
    return _Nodes(jnp.append(frozen(times / horizon), 1), times, spans, weights, starts, date)


def _without_dates(fractions: Array, speeds: Array, horizon: Array) -> _Nodes:
    steps = len(fractions) - 2
    weights, starts = speeds[:-1].at[0].set(0) / steps, jnp.arange(steps + 1) == 0
    return _Nodes(fractions, fractions[:-1] * horizon, jnp.full(steps + 1, horizon), weights, starts, None)


class _Exercise(NamedTuple):
    """Whether a path has stopped, its total when it did, and the largest total that stopping has offered."""

    done: Array
    paid: Array
    best: Array

    def offered(self, offer: Array, wanted: Array) -> "_Exercise":
        stops = wanted & ~self.done
        return _Exercise(self.done | stops, jnp.where(stops, offer, self.paid), jnp.maximum(self.best, frozen(offer)))


class _Look(NamedTuple):
    """What the model gives at a node. `leaps` is the jumps' term, and the coupling's `sources` are residuals."""

    jet: Jet
    rate: Array
    others: Others | None
    leaps: Array | None
    coupling: Coupling | None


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
    component: Array | None

    @property
    def paid(self) -> Array:
        return jnp.where(self.exercise.done, self.exercise.paid, self.total)

    @property
    def weight(self) -> Array:
        return jnp.where(self.exercise.done, 0, self.discount)


def walk(equation: Equation, surface: Surface, plan: Plan, stream: Stream) -> Chunk:
    fixed, d, dtype, m, smooth = frozen(equation), equation.d, equation.dtype, equation.components, plan.smooth
    (fractions, times, spans, weights, starts, dates), (pairs, twins) = _nodes(equation, surface, plan), plan.pairs
    # The derivative in x0 moves whole paths, unless that would miss a jump in g, a wall or an update.
    shift = 0 if equation.regularity == Regularity.JUMPS or equation.pinned else equation.x0 - fixed.x0
    noises = stream.normal(dtype, len(times), pairs, d) if dates is None and not equation.stationary else None
    is_twin, guide = jnp.arange(2 * pairs + 2 * twins) >= 2 * pairs, frozen(surface).guide()

    def mirrored(half: Any, other: Any) -> Array:
        return jnp.concatenate([half, other, half[:twins], other[:twins]])

    def more_noise(j: Array) -> Array:
        half = stream.child(j).child(4).normal(dtype, pairs, d)
        return mirrored(half, -half)

    def own(function: Callable[[Equation, Surface], Any], walkers: _Walker) -> Any:
        """For a function of all the paths at once: what it gives for the component that each is in."""
        return at_rows(each(lambda pair: function(*pair), (equation, surface), m), walkers.component)

    def move(j: Array, equation: Equation, x: Array, walker: _Walker, look: _Look, noise: Array, twin: Array) -> Any:
        fixed, span, (jet, rate, others, leaps, coupling) = frozen(equation), fractions[j + 1] - fractions[j], look
        t, dt = fractions[j] * fixed.horizon, span * fixed.horizon
        value, slope, _ = equation.linearise_among(times[j], x + shift, jet, others)
        value, slope = value if leaps is None else value + leaps, frozen(slope)
        if coupling is not None:
            slope = slope._replace(y=coupling.y[walker.component].sum())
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
        if coupling is not None:
            crossed = jnp.linalg.norm(coupling.z[walker.component] * coupling.sources[:, None], axis=0)
            visit = visit._replace(component=walker.component, others=others, crossed=crossed)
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
            walker.component,
        )
        return walker, visit

    def pass_date(x: Array, walkers: _Walker, j: Array) -> tuple[Array, _Walker]:
        assert dates is not None
        draws = mirrored(*stream.child(j).child(0).uniform(dtype, 2, pairs))
        leap = own(lambda its, u: on_date(its, u, dates[j], x, draws, smooth, plan.nudge, plan.dual), walkers)
        exercise, discount = walkers.exercise, walkers.discount
        if plan.dual:
            offer = jnp.where(jnp.isfinite(leap.reward), walkers.total + discount * leap.reward, -jnp.inf)
            exercise = exercise.offered(offer, leap.wanted)
        if walkers.component is not None:
            walkers = walkers._replace(component=jnp.where(leap.owner < 0, walkers.component, leap.owner))
        total, bend = walkers.total + discount * leap.gain, walkers.bend + jnp.abs(discount * leap.bend)
        return leap.x, walkers._replace(total=total, discount=discount * leap.weight, bend=bend, exercise=exercise)

    def look_at(x: Array, walkers: _Walker, j: Array) -> _Look:
        t, pattern = fractions[j] * fixed.horizon, equation.pattern_at(times[j], x + shift)
        jets, rates = each(lambda surface: surface.jets(t, x + (shift if smooth else 0), pattern), surface, m)
        jet, rate = at_rows((jets, rates), walkers.component)
        look = _Look(jet, rate, Others.of(jets, m), None, None)
        if equation.jumps:
            marks = pick(draw_marks(fixed, 2 * pairs, stream.child(j).child(1)), owners)
            landings = Landings.of(equation, times[j], x, marks, walkers.component)
            leaps = landings.gain(lambda x: own(lambda _, surface: surface.at_points(t, x), walkers), look.jet.y)
            look = look._replace(leaps=leaps)
        if m is not None:
            coupling = Coupling.at(fixed, t, x, frozen(jets))
            residuals = coupling.sources + frozen(rates).T
            look = look._replace(coupling=coupling._replace(sources=residuals - residuals.mean(axis=0)))
        return look

    def step(x: Array, walkers: _Walker, j: Array) -> tuple[tuple[Array, _Walker], Any]:
        half = stream.child(j).normal(dtype, pairs, d) if noises is None else noises[j]
        start, end = fractions[j] * fixed.horizon, fractions[j + 1] * fixed.horizon
        look, before, noise = look_at(x, walkers, j), walkers, stored(mirrored(half, -half))
        walkers, visits = by_rows(partial(move, j), equation, walkers.component, x, walkers, look, noise, is_twin)
        so_far = walkers.origin, walkers.held, walkers.elapsed, walkers.shock
        new = moved(fixed, end, *so_far, frozen(look.jet), partial(more_noise, j), 2 * twins, guide)
        if equation.domain is not None and equation.domain.data:
            moments = start, end, times[j], times[j] + spans[j] * (fractions[j + 1] - fractions[j])
            inside, gain, kept = own(lambda its, u: at_walls(its, u, moments, x, new, walkers.held), walkers)
            total = walkers.total + walkers.discount * jnp.exp(-(end - start) * walkers.held.rate / 2) * gain
            walkers = walkers._replace(
                total=total, discount=walkers.discount * kept, origin=walkers.origin + inside - new
            )
            new = inside
        if equation.stationary and equation.obstacle is not None:
            best = walkers.total + walkers.discount * own(partial(_best_between, x, new), walkers)
            exercise = walkers.exercise
            walkers = walkers._replace(exercise=exercise._replace(best=jnp.maximum(exercise.best, frozen(best))))
        if equation.jumps:  # What a wall gives to a path that lands beyond it is in the residual already.
            during = (start + end) / 2, end - start
            # A stationary problem's weights say when paths end, which random ones would hide.
            far, odds = weighted_jumps(fixed, *during, new, stream.child(j).child(2), owners, not equation.stationary)
            far, kept, _ = jax.vmap(fixed.landed, (None, 0))(end, far)
            far = fixed.confine(end, far)
            walkers, new = (
                walkers._replace(discount=walkers.discount * kept * odds, origin=walkers.origin + far - new),
                far,
            )
        if look.coupling is not None:
            draws = mirrored(*stream.child(j).child(3).uniform(dtype, 2, pairs))
            switch = jax.vmap(Coupling.switched, (0, 0, None, 0))
            component, weight = switch(look.coupling, walkers.component, end - start, draws)
            walkers = walkers._replace(component=component, discount=walkers.discount * weight)
        seen = before.paid, before.weight, look.jet.y, walkers.held.rate
        record = Record.of(*seen, x - fixed.x0) if equation.stationary else None
        return (new, walkers), (frozen(pick(visits, slice(_INSPECTED))), record)

    def advance(carry: tuple[Array, _Walker], j: Array) -> tuple[tuple[Array, _Walker], Any]:
        if dates is None:
            return step(*carry, j)
        if equation.updated:
            carry = only_if(dates[j] >= 0, lambda: pass_date(*carry, j), carry)
        work = jax.jit(step)  # Traced once, for its shapes and for the branch.
        unvisited = zeros_of(jax.eval_shape(work, *carry, j)[1])
        return only_if(fractions[j + 1] > fractions[j], lambda: work(*carry, j), (carry, unvisited))

    zero, owners = jnp.zeros((), dtype), mirrored(np.arange(pairs), pairs + np.arange(pairs))
    idle = Coefficients.of(zeros_of(Jet(*equation.generator.shapes[2:])), fixed.pairs(zero, fixed.x0))
    unexercised = _Exercise(jnp.zeros((), bool), zero, zero - jnp.inf)
    first = _Walker(fixed.x0, zero, idle.drift, zero + 1, zero, zero, zero, idle, zero, unexercised, plan.component)
    x, walkers = jax.tree.map(lambda a: jnp.broadcast_to(a, (len(is_twin), *a.shape)), (fixed.x0, first))
    x = x if plan.starts is None else mirrored(plan.starts, plan.starts)
    advance = jax.checkpoint(advance, prevent_cse=False)
    (x, end), (visits, record) = jax.lax.scan(advance, (x, walkers), jnp.arange(len(times)))
    if equation.stationary:
        found = _for_ever(equation, end, visits, record, weights, 2 * pairs)
        plain = equation.ergodic and plan.starts is not None
        return found._replace(totals=end.paid, hindsight=end.paid) if plain else found
    payoffs = own(lambda equation, _: jax.vmap(equation.terminal)(x + shift), end)
    miss = payoffs - (own(lambda _, surface: surface.at_points(fixed.horizon, x + shift), end) if smooth else 0)
    if smooth and equation.calendar is not None and equation.updated:  # An update at the horizon has read g itself.
        miss = jnp.where(equation.calendar.acts_at(fixed.horizon), 0, miss)
    end = end._replace(total=end.total + end.discount * miss)
    # Paths without noise end together, so their payoffs alone cannot tell whether g is flat there.
    beside = x + jnp.finfo(dtype).eps ** 0.5 * (1 + jnp.abs(x))
    seen, nearby = frozen(end), own(lambda equation, _: jax.vmap(frozen(equation).terminal)(beside), end)
    rest = (
        jnp.maximum(seen.exercise.best, seen.total),
        seen.variation.mean(),
        jnp.ptp(frozen(jnp.stack([payoffs, nearby]))),
        seen.bend.mean(),
    )
    return Chunk(end.paid, *rest, miss[:_INSPECTED] * smooth, visits, seen.paid[: 2 * pairs].std())


def _best_between(x: Array, new: Array, equation: Equation, surface: Surface) -> Float[Array, " paths"]:
    """The most that the obstacle exceeds the model by, along each step."""
    (obstacle, surface), t = frozen((equation.obstacle, surface)), jnp.zeros((), x.dtype)

    def at(share: Array) -> Array:
        points = x + share * (new - x)
        return jax.vmap(obstacle, (None, 0))(t, points) - surface.at_points(t, points)

    return jax.lax.map(at, jnp.array(_BETWEEN_NODES, x.dtype)).max(axis=0)


def _for_ever(equation: Equation, end: _Walker, visits: Visit, record: Record, steps: Array, count: int) -> Chunk:
    last = Record(end.paid, end.weight, record.values[-1], record.rates[-1], record.reach[-1])
    record = jax.tree.map(lambda nodes, last: jnp.concatenate([nodes, last[None]]), record, last)
    totals, counts, ending = extrapolated(equation, record, steps, count)
    hindsight = frozen(totals + jnp.maximum(end.exercise.best, end.total) - end.paid)
    rate = frozen(totals[:count].mean() / equation.horizon) if equation.ergodic else 0
    visits = visits._replace(weight=counts[:, None] * visits.weight, residual=visits.residual - rate)
    # Weight that lasts makes the totals scatter more, though the model is no worse.
    spread = frozen(end.paid[:count]).std() / jnp.sqrt(jnp.maximum(steps @ frozen(record.weights[:-1]).mean(axis=1), 1))
    variation, nothing = frozen(end.variation.mean()), jnp.zeros_like(spread)
    return Chunk(
        totals, hindsight, variation, nothing + 1, nothing, jnp.zeros(_INSPECTED, spread.dtype), visits, spread, ending
    )
