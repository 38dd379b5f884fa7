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
from jaxpde._methods.grid.axes import make_axis
from jaxpde._methods.grid.events import updated_roughly
from jaxpde._methods.grid.march import EXPLOSION, Course, graded
from jaxpde._methods.grid.operator import Linearised, Operator
from jaxpde._methods.grid.pointwise import Pointwise, on_grid, over_nodes
from jaxpde._methods.grid.scout import DIFFUSION, GENERATOR, OPEN, RATE, TERMINAL, Territory
from jaxpde._methods.grid.walls import walled_axes
from jaxpde._support import unstacked
from jaxpde._tracing import finite

# Implicit Euler steps. So few give the law heavier tails than the truth has, which is on the safe side.
_STEPS = 24
# A row that only passes a date takes a step of this share of the horizon.
_INSTANT = 1e-7
# A path that reaches the tail of a Gaussian overshoots by about this share of its distance from the start.
_OVERSHOOT = 1 / 8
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

    @classmethod
    def blank(cls, nodes: Float[Array, "d n"], steps: int) -> "Survey":
        (d, n), zeros = nodes.shape, functools.partial(jnp.zeros, dtype=nodes.dtype)
        scalars, indices, rows = (zeros(()), zeros(()), zeros(3)), (jnp.zeros(steps, np.int32),) * 2, zeros(steps)
        arrays = zeros((2, d, n)), nodes, nodes, jnp.zeros((steps, *[n] * d), bool)
        return cls(nodes, rows, rows, zeros((steps, d, n)), *scalars, *arrays, rows, *indices)

    @property
    def visits(self) -> Float[Array, "2 d n"]:
        """Roughly, the chance of reaching each node: weighted, and plain."""
        return self.travel / self.passage[None]

    @property
    def leaks(self) -> Float[Array, "d 2"]:
        """The share of `size` that each end decides."""
        return self.visits[0][:, np.array([0, -1])]


def pilot_course(functions: Pointwise, horizon: Array) -> tuple[Array, Array, Any]:
    """Where each step ends, and its length, as shares of the horizon; and the date that it begins by passing."""
    if functions.calendar is None:
        covered = graded(np.arange(_STEPS + 1) / _STEPS)
        return *jnp.asarray(np.stack([1 - covered[1:], np.diff(covered)]), horizon.dtype), None  # type: ignore[return-value]
    course = Course.of(functions.calendar, horizon, tuple(range(_STEPS + 1)))
    began, ended = (course.time(a.astype(horizon.dtype) / course.steps.astype(horizon.dtype)) for a in course[3:5])
    # Unlike the levels, it makes an update at time zero, which may move the start.
    date = functions.calendar.timetable(horizon, _STEPS, backwards=True).date
    return ended / horizon, (began - ended) / horizon, where(course.late < horizon, date, -1)


def survey(functions: Pointwise, land: Territory, horizon: Array, nodes: Float[Array, "d n"]) -> Survey:
    (d, n), dtype = nodes.shape, nodes.dtype
    stacked = jax.vmap(lambda warp, w: make_axis(warp, w, n, False))(land.warp, nodes)
    reached, (times, lengths, dates) = land.reached(nodes), pilot_course(functions, horizon)
    axes, steps = walled_axes(functions.domain, unstacked(stacked), reached, False), len(times)
    updates = bool(functions.calendar and functions.calendar.updates)
    raw = land.form.inner(on_grid(functions.terminal, d, *(axis.x for axis in axes)))
    operator = Operator(functions, land.form, axes, finite(raw))
    gap, low, high = stacked.gap, land.starts[:, :1], land.starts[:, 1:]
    passage = gap + _OVERSHOOT * jnp.maximum(jnp.maximum(low - nodes, nodes - high), 0)

    def stake(u: Array) -> Array:
        size = abs(u) if land.form.sign is None else where(land.form.sign == 0, abs(u), 1)
        return size + abs(u - operator.g)

    def iterate(state: Array, t: Array, h: Array, before: Array) -> tuple[Array, tuple]:
        """A state is `u`, and the influence of the ends on it."""
        u = operator.walls.imposed(t, state[0]) if operator.walls else state[0]
        linear = operator.linearise(t, u, h)
        factors, moves, exits = operator.factors(linear, h), [], 0 * h
        leaps: Any = 0
        if functions.jumps:
            (_, leaps), (carried, _) = jax.jvp(lambda u: operator.jumps(t, h, u), (u,), (before[1],))
            before = before.at[1].add(h * carried)
        for k, (axis, down, up) in enumerate(zip(axes, linear.down, linear.up, strict=True)):
            moves.append(h * (where(axis.high_end, 0, down) + where(axis.low_end, 0, up)))
            if functions.jumps:  # Paths may land on a natural edge, and it decides only as much as `u` varies there.
                on_edge = (axis.w == land.limits[k, 0]) | (axis.w == land.limits[k, 1])
                change = abs(where(axis.high_end, *axis.neighbours(u, k, (-1, 1))) - u)
                moves[-1] = where(on_edge, moves[-1] * jnp.minimum(finite(change / stake(u)), 1), moves[-1] + h * leaps)
            moves[-1] = moves[-1] if axis.walled is None else where(axis.walled, 0, moves[-1])
            exits += moves[-1] * along(where(stacked.end, gap / passage, 0)[k], k, d) * (axis.period is None)
        solved = before + jnp.stack([h * linear.rate - u, exits * stake(u)])
        solved = where(operator.fixed, 0, solved) if operator.walls else solved
        for k, factor in enumerate(factors):
            solved = jax.tree.map(lambda band: band[None], factor).solve(solved, k + 1)
        u = jnp.clip(u + solved[0], -_CEILING[dtype.itemsize], _CEILING[dtype.itemsize])
        if functions.obstacle is not None:
            u = jnp.maximum(u, operator.obstacle(t))
        cause = where(linear.defined, where(_antidiffusive(operator, linear), DIFFUSION, OPEN), GENERATOR)
        for source in (each.source for each in functions.jumps):
            cause = where(over_nodes(functools.partial(source.stated, t), [a.x for a in axes]) >= 0, cause, RATE)
        cause = where(jnp.isfinite(raw), cause, TERMINAL).astype(np.int32)
        cause = where(operator.fixed, OPEN, cause)
        return jnp.stack([u, solved[1]]), (linear.rate, factors, moves, cause)

    def step(before: Array, span: Any) -> tuple[Array, tuple]:
        t, h, nowhere = horizon * span[0], horizon * jnp.maximum(span[1], _INSTANT), jnp.zeros((2, d), dtype)
        if updates:
            u, influence = jax.jvp(
                lambda u: updated_roughly(operator, span[2], u, nowhere, land.limits), (before[0],), (before[1],)
            )
            before = jnp.stack([u, finite(abs(influence))])
        if not any(functions.nonlinear):
            state, found = iterate(before, t, h, before)
            return state, (state, *found)
        # A shock gains about one node in each of Newton's iterations, and must be able to cross the grid.
        state, found = jax.lax.scan(
            lambda state, _: iterate(state, t, h, before), before, length=math.ceil(2 * n / _STEPS)
        )
        return state, (state, *jax.tree.map(lambda a: a[-1], found))

    start = jnp.stack([operator.g, jnp.zeros_like(operator.g)])
    _, (states, rates, factors, moves, causes) = jax.lax.scan(step, start, (times, lengths, dates))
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
            lambda u, beyond: updated_roughly(operator, date, u, beyond, land.limits), later, jnp.zeros((2, d), dtype)
        )
        moved, past = (finite(abs(a)) for a in pull_back(moved))
        return moved, (law, (past, where(date >= 0, moved, 0)))

    hats = jnp.clip(1 - jnp.maximum((low - nodes) / stacked.above, (nodes - high) / stacked.below), 0, 1)
    if functions.domain and functions.domain.cycles:  # The last node of a period is the first.
        hats = hats.at[np.array(functions.domain.cycles), 0].add(hats[np.array(functions.domain.cycles), -1])
    hats /= hats.sum(axis=1, keepdims=True)
    at_start = functools.reduce(jnp.multiply, [along(hats[k], k, d) for k in range(d)])
    laters = jnp.concatenate([start[:1], values[:-1]]) if updates else None
    rows: Any = factors, dates, laters, (horizon * times, horizon * lengths)
    _, (laws, leaps) = jax.lax.scan(carry_law, at_start, rows, reverse=True)

    stakes = jax.vmap(stake)(values)
    plain = laws / (laws.sum(axis=range(1, d + 1), keepdims=True) + jnp.finfo(dtype).tiny)
    weighted = laws * stakes
    fields = []
    for k, axis in enumerate(axes):
        before, after = (shifted - values for shifted in axis.neighbours(values, k + 1, (-1, 1)))
        bend = where(axis.end, 0, abs(after / axis.above[None] + before / axis.below[None]))
        # A shock matters wherever it is, since its speed decides which side of it the start is on.
        watched = plain + 1 / n**d if functions.conservative[k] else laws
        own = jnp.stack([plain, weighted, weighted * moves[k], plain * moves[k], watched * bend])
        fields.append(jnp.moveaxis(own, k + 2, 2).reshape(len(own), steps, n, -1))
    marginals = jnp.stack(fields, axis=2).sum(axis=-1)
    taken = (lengths > 0).astype(dtype)
    sums = (marginals * taken[:, None, None]).sum(axis=1)
    size = sums[1, 0].sum() / taken.sum()
    travel = finite(sums[2:4] / jnp.stack([size, jnp.ones_like(size)])[:, None, None]) * gap[None]
    if updates:  # A node that an update reads has been visited, even on an axis along which nothing diffuses.
        read = jnp.stack([jnp.moveaxis(leaps[1], k + 1, 0).reshape(n, -1).sum(axis=1) for k in range(d)])
        travel += where(stacked.end, 0, read * gap).at[:, np.array([0, -1])].add(leaps[0].sum(axis=0).T)[None]
    if functions.domain:
        travel = travel.at[:, :, np.array([0, -1])].multiply(~reached[None])
    # Nodes gather where `u` bends, and to a lesser degree wherever it matters. If it is zero, they follow the paths.
    needs = jnp.stack([sums[4] / gap, where(size > 0, sums[1], sums[0])])
    needs = finite(needs / needs.sum(axis=2, keepdims=True))
    density = (needs[0] + needs[1] / 3) / gap
    if functions.domain:
        density = where(np.isin(np.arange(d), functions.domain.cycles)[:, None], 1, density)
    data = (plain[-1] * (abs(operator.g) + horizon * abs(rates[0]))).sum()
    # A fault that comes as `u` blows up is an effect of that.
    tame = abs(values) <= EXPLOSION * (data + abs(operator.g)[None])
    faulty, causes = where((causes != OPEN) & tame, plain, 0).reshape(steps, -1), causes.reshape(steps, -1)
    culprits = jax.lax.argmax(faulty, 1, np.int32)
    seen = jnp.concatenate([start[:1], values])
    return Survey(
        nodes=nodes,
        times=times,
        lengths=lengths,
        marginals=marginals[0],
        size=size,
        data=data,
        extremes=jnp.stack([seen.min(), (at_start * values[-1]).sum(), seen.max()]),
        travel=travel,
        passage=passage,
        density=density,
        trusted=influences <= _TRUSTED * (stakes + size),
        faulty=faulty.sum(axis=1),
        culprits=culprits,
        causes=causes[np.arange(steps), culprits],
    )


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
