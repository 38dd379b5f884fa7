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

from jaxpde._methods.grid.arrays import along, neighbours, where
from jaxpde._methods.grid.axes import make_axis
from jaxpde._methods.grid.march import EXPLOSION, graded
from jaxpde._methods.grid.operator import Linearised, Operator
from jaxpde._methods.grid.pointwise import Pointwise, on_grid
from jaxpde._methods.grid.scout import DIFFUSION, GENERATOR, OPEN, TERMINAL, Territory
from jaxpde._support import unstacked
from jaxpde._tracing import finite

# Implicit Euler steps. So few give the law heavier tails than the truth has, which is on the safe side.
STEPS = 24
# The time covered after each, as a share of the horizon.
TIMES = graded(np.arange(1, STEPS + 1) / STEPS)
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
        marginals: Of the law, at each time.
        size: The mean of the stake under the law.
        data: The same of `|g| + horizon · |G|`, at the horizon.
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
    marginals: Float[Array, "steps d n"]
    size: Float[Array, ""]
    data: Float[Array, ""]
    travel: Float[Array, "2 d n"]
    passage: Float[Array, "d n"]
    density: Float[Array, "d n"]
    trusted: Bool[Array, "steps *n"]
    faulty: Float[Array, " steps"]
    culprits: Array
    causes: Array

    @classmethod
    def blank(cls, nodes: Float[Array, "d n"]) -> "Survey":
        (d, n), zeros = nodes.shape, functools.partial(jnp.zeros, dtype=nodes.dtype)
        scalars, indices = (zeros(()), zeros(())), (jnp.zeros(STEPS, np.int32),) * 2
        trusted = jnp.zeros((STEPS, *[n] * d), bool)
        return cls(
            nodes, zeros((STEPS, d, n)), *scalars, zeros((2, d, n)), nodes, nodes, trusted, zeros(STEPS), *indices
        )

    @property
    def visits(self) -> Float[Array, "2 d n"]:
        """Roughly, the chance of reaching each node: weighted, and plain."""
        return self.travel / self.passage[None]

    @property
    def leaks(self) -> Float[Array, "d 2"]:
        """The share of `size` that each end decides."""
        return self.visits[0][:, np.array([0, -1])]


def survey(functions: Pointwise, land: Territory, horizon: Array, nodes: Float[Array, "d n"]) -> Survey:
    (d, n), dtype = nodes.shape, nodes.dtype
    stacked = jax.vmap(lambda warp, w: make_axis(warp, w, n, False))(land.warp, nodes)
    axes = [axis.spread(k, d) for k, axis in enumerate(unstacked(stacked))]
    raw = land.form.inner(on_grid(functions.terminal, d, *(axis.x for axis in axes)))
    operator = Operator(functions, land.form, axes, finite(raw))
    gap, low, high = stacked.gap, land.starts[:, :1], land.starts[:, 1:]
    passage = gap + _OVERSHOOT * jnp.maximum(jnp.maximum(low - nodes, nodes - high), 0)

    def stake(u: Array) -> Array:
        size = abs(u) if land.form.sign is None else where(land.form.sign == 0, abs(u), 1)
        return size + abs(u - operator.g)

    def iterate(state: Array, t: Array, h: Array, before: Array) -> tuple[Array, tuple]:
        """A state is `u`, and the influence of the ends on it."""
        u = state[0]
        linear = operator.linearise(t, u, h)
        factors, moves, exits = operator.factors(linear, h), [], 0 * h
        for k, (axis, down, up) in enumerate(zip(axes, linear.down, linear.up, strict=True)):
            moves.append(h * (where(axis.high_end, 0, down) + where(axis.low_end, 0, up)))
            exits += moves[-1] * along(where(stacked.end, gap / passage, 0)[k], k, d)
        solved = before + jnp.stack([h * linear.rate - u, exits * stake(u)])
        for k, factor in enumerate(factors):
            solved = jax.tree.map(lambda band: band[None], factor).solve(solved, k + 1)
        u = jnp.clip(u + solved[0], -_CEILING[dtype.itemsize], _CEILING[dtype.itemsize])
        if functions.obstacle is not None:
            u = jnp.maximum(u, operator.obstacle(t))
        cause = where(linear.defined, where(_antidiffusive(operator, linear), DIFFUSION, OPEN), GENERATOR)
        cause = where(jnp.isfinite(raw), cause, TERMINAL).astype(np.int32)
        return jnp.stack([u, solved[1]]), (linear.rate, factors, moves, cause)

    def step(before: Array, span: Any) -> tuple[Array, tuple]:
        t, h = horizon * span[0], horizon * span[1]
        if not any(functions.nonlinear):
            state, found = iterate(before, t, h, before)
            return state, (state, *found)
        # A shock gains about one node in each of Newton's iterations, and must be able to cross the grid.
        state, found = jax.lax.scan(
            lambda state, _: iterate(state, t, h, before), before, length=math.ceil(2 * n / STEPS)
        )
        return state, (state, *jax.tree.map(lambda a: a[-1], found))

    spans = np.stack([1 - TIMES, np.diff(TIMES, prepend=0)], axis=1).astype(dtype)
    start = jnp.stack([operator.g, jnp.zeros_like(operator.g)])
    _, (states, rates, factors, moves, causes) = jax.lax.scan(step, start, spans)
    values, influences = states[:, 0], states[:, 1]

    def carry_law(law: Array, factors: list) -> tuple[Array, Array]:
        for k, factor in reversed(list(enumerate(factors))):
            law = finite(abs(factor.transposed(k).solve(law, k)))
        return law, law

    hats = jnp.clip(1 - jnp.maximum((low - nodes) / stacked.above, (nodes - high) / stacked.below), 0, 1)
    hats /= hats.sum(axis=1, keepdims=True)
    at_start = functools.reduce(jnp.multiply, [along(hats[k], k, d) for k in range(d)])
    _, laws = jax.lax.scan(carry_law, at_start, factors, reverse=True)

    stakes = jax.vmap(stake)(values)
    plain = laws / (laws.sum(axis=range(1, d + 1), keepdims=True) + jnp.finfo(dtype).tiny)
    weighted = laws * stakes
    fields = []
    for k, axis in enumerate(axes):
        before, after = (shifted - values for shifted in neighbours(values, k + 1, (-1, 1)))
        bend = where(axis.end, 0, abs(after / axis.above[None] + before / axis.below[None]))
        # A shock matters wherever it is, since its speed decides which side of it the start is on.
        watched = plain + 1 / n**d if functions.conservative[k] else laws
        rows = jnp.stack([plain, weighted, weighted * moves[k], plain * moves[k], watched * bend])
        fields.append(jnp.moveaxis(rows, k + 2, 2).reshape(len(rows), STEPS, n, -1))
    marginals = jnp.stack(fields, axis=2).sum(axis=-1)
    sums = marginals.sum(axis=1)
    size = sums[1, 0].sum() / STEPS
    travel = finite(sums[2:4] / jnp.stack([size, jnp.ones_like(size)])[:, None, None]) * gap[None]
    # Nodes gather where `u` bends, and to a lesser degree wherever it matters. If it is zero, they follow the paths.
    needs = jnp.stack([sums[4] / gap, where(size > 0, sums[1], sums[0])])
    needs = finite(needs / needs.sum(axis=2, keepdims=True))
    data = (plain[-1] * (abs(operator.g) + horizon * abs(rates[0]))).sum()
    # A fault that comes as `u` blows up is an effect of that.
    tame = abs(values) <= EXPLOSION * (data + abs(operator.g)[None])
    faulty, causes = where((causes != OPEN) & tame, plain, 0).reshape(STEPS, -1), causes.reshape(STEPS, -1)
    culprits = jax.lax.argmax(faulty, 1, np.int32)
    return Survey(
        nodes=nodes,
        marginals=marginals[0],
        size=size,
        data=data,
        travel=travel,
        passage=passage,
        density=(needs[0] + needs[1] / 3) / gap,
        trusted=influences <= _TRUSTED * (stakes + size),
        faulty=faulty.sum(axis=1),
        culprits=culprits,
        causes=causes[np.arange(STEPS), culprits],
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
