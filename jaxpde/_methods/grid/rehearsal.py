"""How far paths really go under a pilot's coefficients, where its own law cannot say.

A monotone scheme adds diffusion in proportion to the drift and to its cells. That heats an oscillator. If its spring
stiffens, then each widening of the grid heats it more, and the pilot's paths get away from ends that no real one nears.
"""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpde._methods.grid.arrays import where
from jaxpde._methods.grid.pilot import Survey
from jaxpde._methods.grid.pointwise import Pointwise
from jaxpde._methods.grid.scout import Territory
from jaxpde._support import Stream

_PATHS, _STEPS = 512, 1024
# The horizons that a stationary problem's paths last; and an ergodic one's, with so many times the steps.
_SPAN, _ERGODIC_SPAN, _MORE_STEPS = 2, 64, 8
# Their noise is so many times the true one. What had a chance of 1e-6, such as crossing a barrier, then has 2e-3.
_LOUDER = 1.5
# The ends go this share of the paths' range beyond it, and may stay at the second. One that held a path back goes the
# third.
_ROOM, _ENOUGH, _HELD_BACK = 0.15, 0.08, 2.0
# A grid that is so many times as wide as that is narrowed.
_WASTEFUL = 1.2
# If one path has over this share of what is at stake, then rarer ones may have more.
_DOMINANT = 1 / 16


class Rehearsal(NamedTuple):
    """The least and greatest `w` that any path reached, and whether so few paths are `typical` of the answer.

    `data` is the mean size that g and G give to `u` along them.
    """

    extent: Float[Array, "d 2"]
    typical: Bool[Array, ""]
    data: Float[Array, ""]

    def _with_room(self, land: Territory, room: Any) -> Float[Array, "d 2"]:
        wanted = self.extent + room * jnp.diff(self.extent, axis=1) * np.array([[-1, 1]], self.extent.dtype)
        low, high = jnp.minimum(wanted[:, 0], land.core[:, 0]), jnp.maximum(wanted[:, 1], land.core[:, 1])
        return jnp.clip(jnp.stack([low, high], axis=1), land.limits[:, :1], land.limits[:, 1:])

    def new_ends(self, land: Territory, box: Float[Array, "d 2"]) -> tuple[Float[Array, "d 2"], Bool[Array, ""]]:
        """And whether the old ones will do."""
        ends = self._with_room(land, where(self.extent == box, _HELD_BACK, _ROOM).astype(box.dtype))
        return ends, self.within(land, box) & (jnp.diff(box) <= _WASTEFUL * jnp.diff(ends)).all()

    def within(self, land: Territory, box: Float[Array, "d 2"]) -> Bool[Array, ""]:
        low, high = self._with_room(land, _ENOUGH).T
        return self.typical & ((box[:, 0] <= low) & (low < high) & (high <= box[:, 1])).all()

    def vouching(self, land: Territory, found: Survey) -> Survey:
        """With nothing lost at the open ends. The coarsest of the levels, whose ends are nearer, still tests that."""
        nodes, ends = found.nodes, np.array([0, -1])
        inside = (self.extent[:, :1] <= nodes) & (nodes <= self.extent[:, 1:])
        visited = jnp.stack(jnp.meshgrid(*inside, indexing="ij")).all(axis=0)
        travel = found.travel.at[:, :, ends].multiply((nodes[:, ends] == land.limits)[None])
        return found._replace(travel=travel, data=self.data, trusted=found.trusted | visited[None])


def rehearse(found: Survey, land: Territory, horizon: Array, functions: Pointwise) -> Rehearsal:
    """By Heun's method. The axes' noises are taken as independent.

    In the long run every well counts, however hard to reach. So an ergodic problem's paths start all over the grid, and
    only their second half is kept.
    """
    nodes, fields, stream = found.nodes, found.coefficients, Stream.from_key(None)
    assert fields is not None
    (d, n), dtype, steps, span = nodes.shape, nodes.dtype, _STEPS, _SPAN if functions.stationary else 1
    first, low, high = 0, land.starts[:, :1], land.starts[:, 1:]
    if functions.ergodic:
        steps, span = _MORE_STEPS * _STEPS, _ERGODIC_SPAN
        first, low, high = steps // 2, nodes[:, :1], nodes[:, -1:]
    h = horizon * span / steps

    def at(row: Array, w: Float[Array, "d paths"]) -> list[Array]:
        cells = (w[:, None] >= nodes[:, 1:-1, None]).sum(axis=1)
        below, above = (jnp.take_along_axis(nodes, cells + k, 1) for k in (0, 1))
        share, corners = (w - below) / (above - below), np.array(list(itertools.product((0, 1), repeat=d)))[..., None]
        weights = where(corners > 0, share[None], 1 - share[None]).prod(axis=1)
        index = ((cells[None] + corners) * n ** np.arange(d)[None, ::-1, None]).sum(axis=1)
        return jnp.split(
            (fields[row].reshape(2 * d + 2, -1)[:, index] * weights[None]).sum(axis=1), [d, 2 * d, 2 * d + 1]
        )

    def step(state: Any, i: Array) -> tuple[Any, Array]:
        w, discount, stakes = state
        row = jnp.argmax(found.times * steps <= i + 0.5)
        drift, diffusion, rate, stake = at(row, w)
        shock = _LOUDER * jnp.sqrt(2 * h * diffusion.clip(0)) * stream.child(i).normal(dtype, d, _PATHS)
        ahead = jnp.clip(w + h * drift + shock, nodes[:, :1], nodes[:, -1:])
        w = jnp.clip(w + h * (drift + at(row, ahead)[0]) / 2 + shock, nodes[:, :1], nodes[:, -1:])
        stakes += (i >= first) * discount * stake / (steps - first)
        return (w, discount * jnp.exp(h * rate), stakes), jnp.stack([w.min(axis=1), w.max(axis=1)], axis=1)

    starts, ones = low + (high - low) * stream.child(-1).uniform(dtype, d, _PATHS), jnp.ones((1, _PATHS), dtype)
    (_, _, stakes), extents = jax.lax.scan(step, (starts, ones, 0 * ones), jnp.arange(steps, dtype=jnp.int32))
    extent = jnp.stack([extents[first:, :, 0].min(axis=0), extents[first:, :, 1].max(axis=0)], axis=1)
    return Rehearsal(extent, stakes.max() < _DOMINANT * stakes.sum(), stakes.mean())
