"""Fits the grid to the problem: a pilot runs, the ends and the nodes move, and so on until the ends stay put."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpde._methods.grid.arrays import running_sum, where
from jaxpde._methods.grid.march import EXPLOSION
from jaxpde._methods.grid.pilot import Survey, survey
from jaxpde._methods.grid.pointwise import Pointwise
from jaxpde._methods.grid.rehearsal import Rehearsal, rehearse
from jaxpde._methods.grid.scout import Territory
from jaxpde._methods.grid.stationary import steady_survey
from jaxpde._support import either, only_if, replaced
from jaxpde._tracing import finite

# By dimension: a pilot's nodes on each axis; the chance of a visit below which a node is cut off; and the most that
# the spacing may grow for each unit of length, over the number of nodes. More nodes can afford more of everything.
_NODES = (96, 40, 22)
_CUT = (1e-9, 3e-7, 1e-6)
_GROWTH = (20.0, 13.0, 10.0)
# A stationary pilot inverts whole slabs of its grid.
_STEADY_NODES = (128, 40, 17)
# An end moves out if the chance of reaching it is this many times `_CUT`, and in if that frees this share of the nodes.
_SLACK, _WASTE = 10.0, 0.15
# It moves out again only if the last move cut that chance this many times.
_CURED = 3.0
# The grid also follows paths on which nothing is at stake, since something may be further on, but at this discount.
_UNWEIGHTED = 1e-2
# Rounds after which it stops following those that still get away; stops shrinking; and stops altogether.
_CURIOUS_ROUNDS, _SHRINKING_ROUNDS, _MOST_ROUNDS = 1, 4, 8
# A round widens the grid at most this many times. All of them leave it at least this share of the first box.
_WIDEST, _NARROWEST = 30.0, 1 / 300
# Nodes are as dense as this power of the need for them, by dimension. A third is best for an error of second order,
# as from a kink. With few nodes, the tails cannot spare so many.
_POWER = (1 / 3, 1 / 3, 1 / 4)
# Passes that reconcile that with the limit on growth.
_PASSES = 8
# The solve fails if this share of the answer comes from beyond the ends, or from where the equation makes no sense.
LARGEST_LEAK = 1e-2
# If this share comes from beyond an end, and the paths circle, they are rehearsed.
_SUSPECT_LEAK = 1e-3

_ENDS = np.array([0, -1], np.int32)


class _Round(NamedTuple):
    """What one round leaves to the next.

    Attributes:
        data: The first pilot's.
        leaks: Those of the ends that had too much, and infinity for the others.
        outgrown: The first nodes on which `u` dwarfed `data`, if it has `grown` so.
    """

    nodes: Float[Array, "d n"]
    found: Survey
    data: Array
    leaks: Float[Array, "d 2"]
    outgrown: Float[Array, "d n"]
    paths: Rehearsal
    grown: Any = False
    done: Any = False
    number: Any = 0


def fit(
    functions: Pointwise, land: Territory, horizon: Array, fineness: float
) -> tuple[Array | None, Territory, Array, Survey]:
    """Whether the paths are `resting`, the territory for that, and what `_fit` gives.

    Undiscounted paths either come to rest, as a regulator's do, or leave by an end. If one fails the other is
    tried. Under a control rest comes first, since the control would make for an end merely to stop paying.
    """
    if functions.resting is None:
        return None, land, *_fit(functions, land, horizon, fineness)
    one, x = jnp.ones_like(horizon), land.warp.outer(land.starts.mean(axis=1))
    discount = jax.grad(lambda y: functions.generator(0 * one, *x, y, *[one] * (len(x) + functions.pattern.size)))(one)

    def attempt(state: tuple[Any, ...]) -> tuple[Any, ...]:
        first, sign = state[0] == 0, land.form.sign  # `u` is zero at rest, and so has no logarithm.
        resting = (discount == 0) & (first == any(functions.steered))
        own = land._replace(form=land.form._replace(sign=None if sign is None else sign * ~resting))
        nodes, found = _fit(replaced(functions, resting=resting), own, horizon, fineness)
        again = first & (discount == 0) & ~(found.solvable & (found.leaks.max() <= LARGEST_LEAK))
        return state[0] + 1, again, resting, own, nodes, found

    nodes = _first_nodes(functions, land)
    first = jnp.int32(0), jnp.array(True), functions.resting, land, nodes, Survey.blank(functions, horizon, nodes)
    return jax.lax.while_loop(lambda state: state[1], attempt, first)[2:]


def _fit(functions: Pointwise, land: Territory, horizon: Array, fineness: float) -> tuple[Float[Array, "d n"], Survey]:
    """As `_rounds`. If the ends of a `circling` problem do not settle, real paths choose them, and must fit inside."""
    if not functions.circling:
        return _rounds(functions, land, horizon, fineness, None)[:2]

    def attempt(state: tuple[Any, ...]) -> tuple[Any, ...]:
        rehearsed, _, kept = state
        nodes, found, paths = _rounds(functions, land, horizon, fineness, rehearsed)
        solvable = found.size <= EXPLOSION * found.data if found.solvable is None else found.solvable
        vouched = solvable & paths.within(land, nodes[:, _ENDS]) & (found.size <= EXPLOSION * paths.data)
        kept = either(rehearsed, either(vouched, (nodes, paths.vouching(land, found)), kept), (nodes, found))
        return ~rehearsed, ~rehearsed & ~(solvable & (found.leaks.max() <= _SUSPECT_LEAK)), kept

    nodes = _first_nodes(functions, land)
    first = jnp.array(False), jnp.array(True), (nodes, Survey.blank(functions, horizon, nodes))
    return jax.lax.while_loop(lambda state: state[1], attempt, first)[2]


def _rounds(
    functions: Pointwise, land: Territory, horizon: Array, fineness: float, rehearsed: Array | None
) -> tuple[Float[Array, "d n"], Survey, Rehearsal]:
    """The nodes; the last survey, which was made between the same ends; and its paths, if they were `rehearsed`.

    The tails that are cut off shrink with `fineness` as the error of the differences does. If the ends never
    settle, the solve will fail. The nodes are then those that can best tell when `u` blew up.
    """
    d = len(land.box)
    cut = _CUT[d - 1] / min(max(fineness, 0.5), 8) ** 6

    # Nodes beyond a curved wall are never visited, and the wall may bulge between those that are.
    margin = 2 if functions.domain and functions.domain.curves else 1

    place = functools.partial(_place, d=d, even=land.goals is not None and land.goals.far)

    def again(last: _Round) -> _Round:
        nodes, i = last.nodes, last.number
        found = (steady_survey if functions.stationary else survey)(functions, land, horizon, nodes)
        box, settled, leaks = _new_ends(found, land, last, cut, margin)
        sound, data = jnp.isfinite(found.size), where(i == 0, found.data, last.data)
        paths = last.paths
        if rehearsed is not None:
            paths = only_if(rehearsed, lambda: rehearse(found, land, horizon, functions), paths)
            box, settled = either(rehearsed, paths.new_ends(land, nodes[:, _ENDS]), (box, settled))
        done = (settled & (i > 0)) | (i == _MOST_ROUNDS - 1) | ~sound
        box = where(done, nodes[:, _ENDS], box)
        placed = where(sound, jax.vmap(place)(nodes, found.density, box), nodes)
        outgrown, grown = where(last.grown, last.outgrown, nodes), last.grown | (found.size > 100 * EXPLOSION * data)
        escaped = done & grown & ~(found.leaks.max() <= LARGEST_LEAK)
        escaped &= rehearsed is None or ~rehearsed
        return _Round(where(escaped, outgrown, placed), found, data, leaks, outgrown, paths, grown, done, i + 1)

    nodes = _first_nodes(functions, land)
    first = _Round(
        nodes,
        Survey.blank(functions, horizon, nodes),
        jnp.zeros_like(horizon),
        jnp.full_like(land.box, jnp.inf),
        nodes,
        Rehearsal(land.box, jnp.array(False), 0 * horizon),
    )
    last = jax.lax.while_loop(lambda last: ~last.done, again, first)
    return last.nodes, last.found._replace(data=last.data), last.paths


def _first_nodes(functions: Pointwise, land: Territory) -> Float[Array, "d n"]:
    low, high = land.box[:, :1], land.box[:, 1:]
    shares = np.linspace(0, 1, (_STEADY_NODES if functions.stationary else _NODES)[len(low) - 1], dtype=low.dtype)[None]
    return where(shares < 1, low + (high - low) * shares, high)


def _new_ends(found: Survey, land: Territory, last: _Round, cut: float, margin: int) -> tuple[Array, Array, Array]:
    """The new ends, whether they are the old ones, and the next round's `leaks`."""
    i = last.number
    nodes, (weighted, plain) = found.nodes, found.visits
    (d, n), box = nodes.shape, nodes[:, _ENDS]
    getting_away = plain[:, _ENDS] > _UNWEIGHTED
    ignored = getting_away & (i >= _CURIOUS_ROUNDS) & (found.size > 0)
    ignored = where(nodes < land.starts[:, :1], ignored[:, :1], ignored[:, 1:])
    chance = jnp.maximum(weighted, where(ignored, 0, _UNWEIGHTED * plain))

    # Outwards by what a Gaussian tail needs, or by several times the distance that paths were held back.
    leak = chance[:, _ENDS]
    leaky = (leak > _SLACK * cut) & (box != land.limits)
    # A small leak that more room did not cure is the pilot's own diffusion, which grows with its cells.
    grow = leaky & ((leak > LARGEST_LEAK) | (leak < last.leaks / _CURED))
    factor = jnp.sqrt(np.log(cut).item() / jnp.log(jnp.clip(leak, cut, 0.1)))
    held = jnp.minimum(3 * where(found.size > 0, *found.travel)[:, _ENDS], _WIDEST * (box[:, 1:] - box[:, :1]))
    further = jnp.maximum((factor - 1) * abs(box - land.starts) + found.passage[:, _ENDS], held)
    longer = jnp.clip(box + np.array([[-1, 1]], box.dtype) * further, land.limits[:, :1], land.limits[:, 1:])

    # Inwards to `margin` nodes beyond the last that is visited, and a few beyond the core.
    index = np.arange(n)[None]
    below, above = (nodes[:, None] < land.core[:, :, None]).sum(axis=2).T[:, :, None]
    needed = (chance > cut) | ((index >= below - 2) & (index <= above + 1))
    lowest, highest = where(needed, index, n).min(axis=1) - margin, where(needed, index, -1).max(axis=1) + margin
    kept = jnp.clip(jnp.stack([lowest, highest], axis=1), 0, n - 1)
    shorter = nodes[np.arange(d)[:, None], kept]
    shrink = (
        (kept[:, 1] - kept[:, 0] < math.ceil((1 - _WASTE) * n)) & (chance > cut).any(axis=1) & (i < _SHRINKING_ROUNDS)
    )
    shrink &= shorter[:, 1] - shorter[:, 0] > _NARROWEST * (land.box[:, 1] - land.box[:, 0])
    return (
        where(grow, longer, where(shrink[:, None], shorter, box)),
        ~(grow | shrink[:, None]).any(),
        where(leaky, leak, jnp.inf),
    )


def _place(nodes: Float[Array, " n"], density: Float[Array, " n"], box: Array, d: int, even: Any) -> Array:
    """As many nodes, in `box`. A spacing here is the gap times the number of nodes."""
    w = jnp.concatenate([box[:1], jnp.clip(nodes, box[0], box[1]), box[1:]])
    wanted, gaps = finite(density ** _POWER[d - 1]), w[1:] - w[:-1]
    first_scale = ((nodes[1:] - nodes[:-1]) * (wanted[1:] + wanted[:-1])).sum() / 2

    def spaced(state: Any, _: None) -> tuple[Any, None]:
        """Limiting the growth takes more nodes than there are, so the next pass asks for fewer."""
        spacing = where(wanted > 0, state[0] / wanted, jnp.inf)
        spacing = (spacing[None] + _GROWTH[d - 1] * abs(w[:, None] - nodes[None])).min(axis=1)
        spacing = jnp.clip(spacing, where(even, box[1] - box[0], 0) / 2, 3 * (box[1] - box[0]))
        # It is linear between two of these points, so the nodes there are in geometric progression.
        rise = jnp.log(spacing[1:] / spacing[:-1])
        rise = where(abs(rise) < 1e-3, 1e-3, rise)
        shares = gaps / spacing[:-1] * rise / jnp.expm1(rise)
        return (state[0] * shares.sum(), rise, shares), None

    (_, rise, shares), _ = jax.lax.scan(spaced, (first_scale, gaps, gaps), length=_PASSES)
    before, rise = running_sum(shares)[None], rise[None]
    targets = before[:, -1:] * np.linspace(0, 1, len(nodes), dtype=nodes.dtype)[1:-1, None]
    filled = where(shares[None] > 0, jnp.clip((targets - before[:, :-1]) / shares[None], 0, 1), 0)
    return jnp.concatenate([box[:1], box[0] + jnp.expm1(rise * filled) / jnp.expm1(rise) @ gaps, box[1:]])
