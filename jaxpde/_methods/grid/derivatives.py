"""Derivatives of `u` along one axis, and the guard that chooses between two ways to take them.

Three-point differences with Lax and Friedrichs's viscosity are monotone, and of first order. Seven-point differences
are of sixth order, but can settle on a weak solution that is not the viscosity solution. The guard takes the first
wherever the two disagree by more than a threshold that vanishes with the spacing. That makes a filtered scheme, in the
sense of Froese and Oberman: it differs from the monotone one by less and less.

Axes here are spread over the grid.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxpde._methods.grid.arrays import REACH, stored, weighted, where
from jaxpde._methods.grid.axes import Axis
from jaxpde._methods.grid.ends import Beyond

# The guard starts where the two second differences are this far apart, as a share of the change across two cells,
# over the number of nodes. A kink gives 0.1 to 0.4 whatever that number, and a smooth function its inverse square.
_GUARD = 5.0
# At an extreme that change is taken over one part in so many of the nodes.
_SURROUNDINGS = 16
# Differences of this many roundings are noise.
_NOISE = 64


class Line(NamedTuple):
    """`behind` and `ahead` are the one-sided slopes. `guard` is the monotone scheme's share, or None for none of it."""

    z: Array
    gamma: Array
    behind: Array
    ahead: Array
    guard: Array | None


def along_axis(
    u: Array,
    k: int,
    axis: Axis,
    beyond: Beyond,
    tolerance: Array | float | None,
    one: Array,
    slope: Array | None,
    rests: bool,
) -> Line:
    """`slope` is that on the axis's Neumann walls. If it `rests`, a control may hold paths at an extreme for ever."""
    if axis.first is None:
        back, forth = (shifted - u for shifted in axis.neighbours(u, k, (-1, 1)))
    else:
        around = axis.differences(u, k)
        back, forth = around[REACH - 1 : REACH + 1]
    behind, ahead, gap = back * (-1 / axis.below), forth * (1 / axis.above), axis.gap
    follow, low, high = beyond
    if slope is not None:
        follow, low, high = (where(axis.mirror, a, b) for a, b in zip((-1, 2 * slope, 2 * slope), beyond, strict=True))
    behind = stored(where(axis.low_end, follow * ahead + low, behind), one)
    ahead = stored(where(axis.high_end, follow * behind + high, ahead), one)
    central, bend = behind + (ahead - behind) * (axis.arms[1] / (2 * gap)), (ahead - behind) * (1 / gap)
    if axis.first is None:
        return Line(central, bend, behind, ahead, one)
    z = stored(weighted(axis.first, around, k), one)
    gamma = stored(where(axis.end, bend, weighted(axis.second, around, k)), one)
    if slope is not None:  # The quartic that has the wall's slope, through the four nodes there.
        quartic = weighted(axis.second, around, k) + 2 * (z - slope) * steepness(axis)
        z, gamma = stored(where(axis.mirror, slope, z), one), stored(where(axis.mirror, quartic, gamma), one)
    if tolerance is None:
        return Line(z, gamma, behind, ahead, None)
    limits = jnp.finfo(u.dtype)
    change = (abs(behind) + abs(ahead)) * gap
    if rests:  # With no change across an extreme, the viscosity's own mark on `u` would keep the guard on there.
        nodes = u.shape[k] // _SURROUNDINGS
        sides = (abs(further - u) for further in axis.neighbours(u, k, (-nodes, nodes)))
        change = jnp.maximum(change, jnp.minimum(*sides) * (2 / nodes))
    threshold = tolerance * _GUARD / axis.last.astype(u.dtype) * change + _NOISE * limits.eps * abs(u) + limits.tiny
    guard = jax.lax.stop_gradient(stored(jnp.clip(abs(gamma - bend) * gap**2 / threshold - 1, 0, 1), one))
    return Line(z + guard * (central - z), gamma + guard * (bend - gamma), behind, ahead, guard)


def steepness(axis: Axis) -> Array:
    """The sum of the inverse offsets in each node's stencil."""
    assert axis.first is not None
    summed = axis.first.sum(axis=0)
    return summed if summed.ndim > 1 else summed.reshape(axis.w.shape)


def damping(u: Array, k: int, axis: Axis, viscosity: Array) -> Array:
    """What turns the central slope into the upwind-biased one of fifth order, where the drift calls for viscosity."""

    def upwind() -> Array:
        return viscosity * weighted(axis.roughness, axis.differences(u, k), k) * (2 / 3 / axis.gap**2)

    # The branch also keeps this stencil out of its reader's loop, which would grow too long to vectorise.
    return jax.lax.cond(viscosity.max() > 0, upwind, lambda: jnp.zeros_like(u))


def across(slope: Array, k: int, axis: Axis, one: Array) -> Array:
    """The derivative along axis `k` of a slope along another."""
    if axis.first is not None:
        weights = axis.first if axis.crossing is None else axis.crossing[1]
        return stored(weighted(weights, axis.differences(slope, k), k), one)
    before, after = axis.neighbours(slope, k, (-1, 1))
    return (where(axis.high_end, slope, after) - where(axis.low_end, slope, before)) / (2 * axis.gap)
