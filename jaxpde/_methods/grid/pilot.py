"""A rough solve by the monotone scheme, and what its adjoint says about the grid that it ran on.

That scheme is a Markov chain. Its law from the start, weighted by the discount, is the derivative of the answer in
the values at each node and time. So the law says how much each node matters.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpde._methods.grid.arrays import along, where
from jaxpde._methods.grid.axes import Axis, make_axis
from jaxpde._methods.grid.events import updated_roughly
from jaxpde._methods.grid.factors import factors_of
from jaxpde._methods.grid.march import EXPLOSION, Course, graded
from jaxpde._methods.grid.operator import Linearised, Operator
from jaxpde._methods.grid.pointwise import Jets, Pointwise, on_grid, over_nodes
from jaxpde._methods.grid.scout import DIFFUSION, GENERATOR, OPEN, RATE, TERMINAL, Territory
from jaxpde._methods.grid.walls import walled_axes
from jaxpde._support import pick, unstacked, zeros_of
from jaxpde._tracing import each, finite

# Implicit Euler steps. So few give the law heavier tails than the truth has, which is on the safe side.
_STEPS = 24
# In a layer `u` changes several times over in one of them, which takes so many of Newton's iterations.
_IN_A_LAYER = 6
# A row that only passes a date takes a step of this share of the horizon.
_INSTANT = 1e-7
# A path that reaches the tail of a Gaussian overshoots by about this share of its distance from the start.
_OVERSHOOT = 1 / 8
# A controlled path is near the nodes within so many such overshoots, each with a cell added.
_HEADROOM = 3.0
# `evaluate` covers the points from which the ends can move `u` by less than this share of its size.
_TRUSTED = 5e-3
# The pilot's values are held below this, whose square is finite in float32, so that the law survives a blow-up.
_CEILING = {4: 1e18, 8: 1e100}


class Survey(NamedTuple):
    """What one pilot found. Times run back from the horizon. The stake is `|u| + |u - g|`: what an end can get wrong.

    Attributes:
        nodes: Those that it ran on.
        times, lengths: Where each step ends, and its length, as shares of the horizon.
        marginals: Of the law, at each time.
        size: The mean of the stake under the law.
        data: The same of `|g| + horizon · |G|`, at the horizon.
        extremes: The least `u` over all nodes and times, that at the start, and the greatest.
        travel: How far paths go while at a node; at an end, how far they would have gone past it. The first is
            weighted by the stake, as a share of `size`, and the second is not.
        passage: The length over which such travel amounts to one visit.
        density: How much each node's neighbourhood needs resolving.
        trusted: Whether the ends have little influence on a node.
        faulty: The law's share on nodes where the equation makes no sense.
        culprits: The flat index of the one with the largest share.
        causes: What is wrong there.
        coefficients: If the paths are `circling`: each axis's drift, its diffusion, `G_y`, and the terms of `data`.
        solution, solvable: A stationary problem's `u`, and whether that is stable and determined.
    """

    nodes: Float[Array, "d n"]
    times: Float[Array, " steps"]
    lengths: Float[Array, " steps"]
    marginals: Float[Array, "steps d n"]
    size: Float[Array, ""]
    data: Float[Array, ""]
    extremes: Float[Array, " 3"]
    travel: Float[Array, "2 d n"]
    passage: Float[Array, "d n"]
    density: Float[Array, "d n"]
    trusted: Bool[Array, "steps *n"]
    faulty: Float[Array, " steps"]
    culprits: Array
    causes: Array
    coefficients: Float[Array, "steps 2d+2 *n"] | None
    solution: Float[Array, "m *n"] | None = None
    solvable: Any = None

    @classmethod
    def blank(cls, functions: Pointwise, horizon: Array, nodes: Float[Array, "d n"]) -> "Survey":
        (d, n), zeros = nodes.shape, functools.partial(jnp.zeros, dtype=nodes.dtype)
        steps = 1 if functions.stationary else len(_course(functions, horizon)[0])
        scalars, indices, rows = (zeros(()), zeros(()), zeros(3)), (jnp.zeros(steps, np.int32),) * 2, zeros(steps)
        arrays = zeros((2, d, n)), nodes, nodes, jnp.zeros((steps, *[n] * d), bool)
        steady = (zeros((functions.components or 1, *[n] * d)), jnp.array(True)) if functions.stationary else ()
        fields = zeros((steps, 2 * d + 2, *[n] * d)) if functions.circling else None
        return cls(nodes, rows, rows, zeros((steps, d, n)), *scalars, *arrays, rows, *indices, fields, *steady)

    @property
    def visits(self) -> Float[Array, "2 d n"]:
        """Roughly, the chance of reaching each node: weighted, and plain."""
        return self.travel / self.passage[None]

    @property
    def leaks(self) -> Float[Array, "d 2"]:
        """The share of `size` that each end decides."""
        return self.visits[0][:, np.array([0, -1])]


def shared(surveys: Survey) -> Survey:
    """One for all the components. It fears what any of them does."""
    worst, first = jnp.argmax(surveys.faulty, axis=0)[None], pick(surveys, 0)
    faults = {
        name: jnp.take_along_axis(getattr(surveys, name), worst, 0)[0] for name in ("faulty", "culprits", "causes")
    }
    return first._replace(
        **faults,
        **{name: getattr(surveys, name).max(axis=0) for name in ("size", "data", "travel")},
        **{name: getattr(surveys, name).mean(axis=0) for name in ("marginals", "density")},
        trusted=surveys.trusted.all(axis=0),
    )


def _course(functions: Pointwise, horizon: Array) -> tuple[Array, Array, Any]:
    """Where each step ends, and its length, as shares of the horizon; and the date that it begins by passing."""
    if functions.calendar is None:
        covered = graded(np.arange(_STEPS + 1) / _STEPS)
        return *jnp.asarray(np.stack([1 - covered[1:], np.diff(covered)]), horizon.dtype), None  # type: ignore[return-value]
    course = Course.of(functions.calendar, horizon, tuple(range(_STEPS + 1)))
    began, ended = (course.time(a.astype(horizon.dtype) / course.steps.astype(horizon.dtype)) for a in course[3:5])
    # Unlike the levels, it makes an update at time zero, which may move the start.
    date = functions.calendar.timetable(horizon, _STEPS, backwards=True).date
    return ended / horizon, (began - ended) / horizon, where(course.late < horizon, date, -1)


class Record(NamedTuple):
    """What a pilot saw at each step. `moves` are the expected numbers of them along each axis, from each node.

    Attributes:
        data: The size that g and G give to `u`, at each node.
        coefficients: As in `Survey`.
        leaps: If there are updates, how far they take the law past each end, and where they read.
        forgone: What else is at stake when a path leaves the grid.
    """

    times: Array
    lengths: Array
    values: Array
    influences: Array
    laws: Array
    moves: list[Array]
    causes: Array
    data: Array
    coefficients: Array | None
    leaps: Any = None
    forgone: Any = 0


class Pilot(NamedTuple):
    """One component on a pilot's grid. `stacked` holds all the axes, and `raw` is g where that is not finite too."""

    operator: Operator
    land: Territory
    stacked: Axis
    raw: Array

    @classmethod
    def of(cls, functions: Pointwise, land: Territory, nodes: Float[Array, "d n"]) -> "Pilot":
        stacked = jax.vmap(lambda warp, w: make_axis(warp, w, len(w), False))(land.warp, nodes)
        axes = walled_axes(functions, unstacked(stacked), land.reached(nodes), False)
        raw = land.form.inner(on_grid(functions.terminal, len(nodes), *(axis.x for axis in axes)))
        return cls(Operator(functions, land.form, axes, finite(raw)), land, stacked, raw)

    @property
    def passage(self) -> Float[Array, "d n"]:
        """As in `Survey`."""
        nodes, starts = self.stacked.w, self.land.starts
        return self.stacked.gap + _OVERSHOOT * jnp.maximum(jnp.maximum(starts[:, :1] - nodes, nodes - starts[:, 1:]), 0)

    def stake(self, t: Array, u: Array) -> Array:
        sign = self.land.form.sign
        return (abs(u) if sign is None else where(sign == 0, abs(u), 1)) + abs(u - self.operator.stand_in(t))

    def at_start(self, starts: Array | None = None) -> Array:
        """The law at time zero, from the territory's `starts` unless given others."""
        stacked, domain = self.stacked, self.operator.functions.domain
        starts = self.land.starts if starts is None else starts
        gaps = (starts[:, :1] - stacked.w) / stacked.above, (stacked.w - starts[:, 1:]) / stacked.below
        hats = jnp.clip(1 - jnp.maximum(*gaps), 0, 1)
        if domain and domain.cycles:  # The last node of a period is the first.
            hats = hats.at[np.array(domain.cycles), 0].add(hats[np.array(domain.cycles), -1])
        hats /= hats.sum(axis=1, keepdims=True)
        return functools.reduce(jnp.multiply, [along(hat, k, len(hats)) for k, hat in enumerate(hats)])

    def _on_edge(self, k: int) -> Array:
        """The nodes that are on one of that axis's `limits`."""
        w, (low, high) = self.operator.axes[k].w, self.land.limits[k]
        return (w == low) | (w == high)

    def moves(self, linear: Linearised, t: Array, h: Array, u: Array, leaps: Any) -> list[Array]:
        """In the time `h`. At an end only those outwards count. `leaps` is the rate of the jumps."""
        found = []
        for k, (axis, down, up) in enumerate(zip(self.operator.axes, linear.down, linear.up, strict=True)):
            moves = h * (where(axis.high_end, 0, down) + where(axis.low_end, 0, up))
            if self.operator.functions.jumps:  # A natural edge that they land on decides as much as `u` varies there.
                change = abs(where(axis.high_end, *axis.neighbours(u, k, (-1, 1))) - u)
                share = jnp.minimum(finite(change / self.stake(t, u)), 1)
                moves = where(self._on_edge(k), moves * share, moves + h * leaps)
            found.append(moves if axis.walled is None else where(axis.walled, 0, moves))
        return found

    def exits(self, moves: list[Array]) -> Any:
        """How many visits beyond the ends those amount to."""
        shares, axes = where(self.stacked.end, self.stacked.gap / self.passage, 0), self.operator.axes
        return sum(moves[k] * along(shares[k], k, len(axes)) * (axis.period is None) for k, axis in enumerate(axes))

    def with_headroom(self, travel: Float[Array, "2 d n"]) -> Array:
        """A control may stop short of an end only because the end is there, and then no path reaches it.

        So each node counts as visited by the paths that come near. Their chance is squared, which leaves a tail that
        dies away by itself as it is.
        """
        nodes, passage = self.stacked.w, self.passage
        near = abs(nodes[:, :, None] - nodes[:, None]) <= _HEADROOM * passage[:, None]
        chance = jnp.minimum(travel / passage[None], 1) ** 2
        return jnp.maximum(travel, passage[None] * where(near[None], chance[:, :, None], 0).max(axis=-1))

    def arrivals(self, linear: Linearised, acting: Array) -> list[Array]:
        """How many of the paths that are `acting` are pushed onto an open end. They would have gone on past it."""
        found = []
        for k, (axis, down, up) in enumerate(zip(self.operator.axes, linear.down, linear.up, strict=True)):
            (falling,), (rising,) = axis.neighbours(acting * down, k, (1,)), axis.neighbours(acting * up, k, (-1,))
            found.append(where(self._on_edge(k) | (axis.outward == 0), 0, where(axis.low_end, falling, rising)))
        return found

    def causes(self, t: Array, linear: Linearised) -> Array:
        """What is wrong at each node."""
        operator = self.operator
        cause = where(linear.defined, where(_antidiffusive(operator, linear), DIFFUSION, OPEN), GENERATOR)
        for source in (own.source for own in operator.functions.jumps):
            rates = over_nodes(functools.partial(source.stated, t), [axis.x for axis in operator.axes])
            cause = where(rates >= 0, cause, RATE)
        return where(operator.fixed, OPEN, where(jnp.isfinite(self.raw), cause, TERMINAL).astype(np.int32))

    def coefficients(self, slopes: Jets, data: Array) -> Array | None:
        """As in `Survey`, from G's slopes at each step."""
        if not self.operator.functions.circling:
            return None
        return jnp.stack(jnp.broadcast_arrays(*slopes.z, *slopes.gamma[: len(slopes.z)], slopes.y, data[None]), axis=1)

    def summary(self, record: Record) -> Survey:
        times, lengths, values, influences, laws, moves, causes, _, coefficients, leaps, _ = record
        operator, stacked, functions = self.operator, self.stacked, self.operator.functions
        nodes, gap, axes, steps = stacked.w, stacked.gap, operator.axes, len(times)
        (d, n), dtype = nodes.shape, nodes.dtype
        stakes = jax.vmap(self.stake)(times * (functions.layer.horizon if functions.layer else 0), values)
        plain = laws / (laws.sum(axis=range(1, d + 1), keepdims=True) + jnp.finfo(dtype).tiny)
        weighted = laws * stakes
        fields = []
        for k, axis in enumerate(axes):
            before, after = (shifted - values for shifted in axis.neighbours(values, k + 1, (-1, 1)))
            bend = where(axis.end, 0, abs(after / axis.above[None] + before / axis.below[None]))
            # A shock matters wherever it is, since its speed decides which side of it the start is on.
            watched = plain + 1 / n**d if functions.conservative[k] else laws
            own = jnp.stack(
                [plain, weighted, (weighted + laws * record.forgone) * moves[k], plain * moves[k], watched * bend]
            )
            fields.append(jnp.moveaxis(own, k + 2, 2).reshape(len(own), steps, n, -1))
        marginals = jnp.stack(fields, axis=2).sum(axis=-1)
        taken = (lengths > 0).astype(dtype)
        sums = (marginals * taken[:, None, None]).sum(axis=1)
        size = sums[1, 0].sum() / taken.sum()
        travel = finite(sums[2:4] / jnp.stack([size, jnp.ones_like(size)])[:, None, None]) * gap[None]
        if (
            leaps is not None
        ):  # A node that an update reads has been visited, even on an axis along which nothing diffuses.
            read = jnp.stack([jnp.moveaxis(leaps[1], k + 1, 0).reshape(n, -1).sum(axis=1) for k in range(d)])
            travel += where(stacked.end, 0, read * gap).at[:, np.array([0, -1])].add(leaps[0].sum(axis=0).T)[None]
        if any(functions.steered) and functions.stationary:
            travel = where(np.array(functions.steered)[:, None], self.with_headroom(travel), travel)
        if functions.domain:
            travel = travel.at[:, :, np.array([0, -1])].multiply(~self.land.reached(nodes)[None])
        # Nodes gather where `u` bends, and less so wherever it matters. If it is zero, they follow the paths.
        needs = jnp.stack([sums[4] / gap, where(size > 0, sums[1], sums[0])])
        needs = finite(needs / needs.sum(axis=2, keepdims=True))
        density = (needs[0] + needs[1] / 3) / gap
        if functions.domain:
            density = where(np.isin(np.arange(d), functions.domain.cycles)[:, None], 1, density)
        data = (plain[-1] * record.data).sum()
        # A fault that comes as `u` blows up is an effect of that, even at a node where huge terms happen to cancel.
        rounding = jnp.finfo(dtype).eps * finite(plain * abs(values)).sum(axis=range(1, d + 1), keepdims=True)
        tame = abs(values) + rounding <= EXPLOSION * (data + abs(operator.g)[None])
        faulty, causes = where((causes != OPEN) & tame, plain, 0).reshape(steps, -1), causes.reshape(steps, -1)
        culprits = jax.lax.argmax(faulty, 1, np.int32)
        seen = jnp.concatenate([operator.g[None], values])
        return Survey(
            nodes=nodes,
            times=times,
            lengths=lengths,
            marginals=marginals[0],
            size=where(functions.layer.present, jnp.minimum(size, data), size) if functions.layer else size,
            data=data,
            extremes=jnp.stack([seen.min(), (self.at_start() * values[-1]).sum(), seen.max()]),
            travel=travel,
            passage=self.passage,
            density=density,
            trusted=influences <= _TRUSTED * (stakes + size),
            faulty=faulty.sum(axis=1),
            culprits=culprits,
            causes=causes[np.arange(steps), culprits],
            coefficients=coefficients,
        )


def survey(functions: Pointwise, land: Territory, horizon: Array, nodes: Float[Array, "d n"]) -> Survey:
    found = each(lambda own: _evolved(Pilot.of(own, land, nodes), horizon), functions, functions.components)
    return found if functions.components is None else shared(found)


def _evolved(pilot: Pilot, horizon: Array) -> Survey:
    operator, functions, limits = pilot.operator, pilot.operator.functions, pilot.land.limits
    (d, n), dtype, (times, lengths, dates) = pilot.stacked.w.shape, horizon.dtype, _course(functions, horizon)
    updates = bool(functions.calendar and functions.calendar.updates)

    def iterate(state: Array, t: Array, h: Array, before: Array) -> tuple[Array, tuple]:
        """A state is `u`, and the influence of the ends on it."""
        u = operator.walls.imposed(t, state[0]) if operator.walls else state[0]
        linear = operator.linearise(t, u, h)
        leaps: Any = 0
        if functions.jumps:
            (_, leaps), (carried, _) = jax.jvp(lambda u: operator.jumps(t, h, u), (u,), (before[1],))
            before = before.at[1].add(h * carried)
        factors, moves = factors_of(operator, linear, h), pilot.moves(linear, t, h, u, leaps)
        solved = before + jnp.stack([h * linear.rate - u, pilot.exits(moves) * pilot.stake(t, u)])
        solved = where(operator.fixed, 0, solved) if operator.walls else solved
        for k, factor in enumerate(factors):
            solved = jax.tree.map(lambda band: band[None], factor).solve(solved, k + 1)
        u = jnp.clip(u + solved[0], -_CEILING[dtype.itemsize], _CEILING[dtype.itemsize])
        if functions.obstacle is not None:
            u = jnp.maximum(u, operator.obstacle(t))
        influence = abs(solved[1]) if functions.components else solved[1]
        return jnp.stack([u, influence]), (linear.rate, factors, moves, pilot.causes(t, linear), linear.slopes)

    def step(before: Array, span: Any) -> tuple[Array, tuple]:
        t, h, nowhere = horizon * span[0], horizon * jnp.maximum(span[1], _INSTANT), jnp.zeros((2, d), dtype)
        if updates:
            u, influence = jax.jvp(
                lambda u: updated_roughly(operator, span[2], u, nowhere, limits), (before[0],), (before[1],)
            )
            before = jnp.stack([u, finite(abs(influence))])
        # A shock gains about one node in each of Newton's iterations, and must be able to cross the grid.
        count: Any = math.ceil(2 * n / _STEPS) if any(functions.nonlinear) else 1
        if functions.layer is not None:
            count = where(functions.layer.present, max(count, _IN_A_LAYER), count)
        elif count == 1:
            state, found = iterate(before, t, h, before)
            return state, (state, *found)
        newton = jax.jit(lambda last: iterate(last[0], t, h, before))  # Traced once, for its shapes and for the loop.
        first = before, zeros_of(jax.eval_shape(newton, (before,))[1])
        state, found = jax.lax.fori_loop(0, count, lambda _, last: newton(last[:1]), first)
        return state, (state, *found)

    start = jnp.stack([operator.g, jnp.zeros_like(operator.g)])
    _, (states, rates, factors, moves, causes, slopes) = jax.lax.scan(step, start, (times, lengths, dates))
    values, influences = states[:, 0], states[:, 1]

    def carry_law(law: Array, row: Any) -> tuple[Array, Any]:
        """Also gives how far an update takes it past each end."""
        factors, date, later, (t, h) = row
        for k, factor in reversed(list(enumerate(factors))):
            law = finite(abs(factor.transposed(k).solve(law, k)))
        moved = law
        if functions.jumps:
            moved += h * jax.vjp(lambda u: operator.jumps(t, h, u)[0], operator.g)[1](law)[0]
        if not updates:
            return moved, (law, None)
        _, pull_back = jax.vjp(
            lambda u, beyond: updated_roughly(operator, date, u, beyond, limits), later, jnp.zeros((2, d), dtype)
        )
        moved, past = (finite(abs(a)) for a in pull_back(moved))
        return moved, (law, (past, where(date >= 0, moved, 0)))

    laters = jnp.concatenate([start[:1], values[:-1]]) if updates else None
    rows: Any = factors, dates, laters, (horizon * times, horizon * lengths)
    _, (laws, leaps) = jax.lax.scan(carry_law, pilot.at_start(), rows, reverse=True)
    data = abs(operator.g) + horizon * abs(rates[0])
    if functions.layer:
        data = where(functions.layer.present, abs(operator.stand_in(0 * horizon)) + horizon * abs(rates[-1]), data)
    coefficients = pilot.coefficients(slopes, data)
    return pilot.summary(Record(times, lengths, values, influences, laws, moves, causes, data, coefficients, leaps))


def _antidiffusive(operator: Operator, linear: Linearised) -> Bool[Array, "*nodes"]:
    """Where `G_γ` has a negative principal minor, beyond rounding. It is scaled by the rates of the chain."""
    d, slopes, gaps = len(operator.axes), linear.slopes.gamma, [axis.gap for axis in operator.axes]
    limits = jnp.finfo(slopes[0].dtype)
    speed = sum(linear.down + linear.up, limits.tiny)
    a = [entry / (speed * gap**2) + np.sqrt(limits.eps) for entry, gap in zip(slopes, gaps, strict=False)]
    pairs = zip(operator.functions.pattern.cross, slopes[d:], strict=True)
    cross = {(i, j): entry / (speed * (2 * gaps[i] * gaps[j])) for (i, j), entry in pairs}
    minors = [*a, *(a[i] * a[j] - entry**2 for (i, j), entry in cross.items())]
    if d == 3 and cross:
        p, q, r = (cross.get(pair, 0) for pair in [(0, 1), (0, 2), (1, 2)])
        minors.append(a[0] * a[1] * a[2] + 2 * p * q * r - a[0] * r**2 - a[1] * q**2 - a[2] * p**2 + 4 * limits.eps)
    return functools.reduce(jnp.minimum, minors) < 0
