"""One axis of the grid: its variable `w`, its nodes, and the weights of its differences.

Every array here is one-dimensional. A coarser grid uses the first `count` places of the same arrays and leaves the
rest idle, so that one compiled step serves all levels.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpde._methods.grid.arrays import OFFSETS, REACH, along, neighbours, running_sum, where

LARGEST_DIMENSION = 3
# The spacing is averaged over this share of the nodes, so that it varies smoothly.
_BLUR = 0.035


class Warp(NamedTuple):
    """`w = x` where `side` is 0. Otherwise `w = side · log((x - edge) / unit)`, which puts the edge infinitely far.

    `side` is 1 if the state stays above the edge, and -1 if below.
    """

    side: Array
    edge: Array
    unit: Array

    def inner(self, x: Array) -> Array:
        ratio = where(self.side == 0, 1, (x - self.edge) / self.unit)
        return where(self.side == 0, x, self.side * jnp.log(ratio))

    def outer(self, w: Array) -> Array:
        return where(self.side == 0, w, self.edge + self.unit * jnp.exp(self.side * w))

    def rate(self, w: Array) -> Array:
        """`dw/dx`. The second derivative is `-side · rate²`."""
        return where(self.side == 0, 1, jnp.exp(-self.side * w) / jnp.abs(self.unit))


class Axis(NamedTuple):
    """The nodes `w`, at the points `x`.

    Attributes:
        rate: `dw/dx`.
        below, above: The gaps to the neighbours. At an end, both are the gap to the only one.
        first, second, roughness: The weights of `u[i + k] - u[i]`, for `k` in `OFFSETS`, in the two derivatives and
            in the polynomial through the neighbours less `u[i]`. None on the axis of a pilot.
        crossing: In place of `first` for the two slopes in a cross derivative, on lines that a wall cuts.
        walled, mirror: The ends that are on a wall, and on a Neumann wall.
        period: If the axis is periodic, the node that repeats the first. It counts as idle.
    """

    warp: Warp
    w: Float[Array, " n"]
    x: Float[Array, " n"]
    rate: Float[Array, " n"]
    below: Float[Array, " n"]
    above: Float[Array, " n"]
    low_end: Bool[Array, " n"]
    high_end: Bool[Array, " n"]
    idle: Bool[Array, " n"]
    walled: Bool[Array, " n"] | None = None
    mirror: Bool[Array, " n"] | None = None
    first: Float[Array, "offsets n"] | None = None
    second: Float[Array, "offsets n"] | None = None
    roughness: Float[Array, "offsets n"] | None = None
    crossing: Float[Array, "2 offsets n"] | None = None
    period: Array | None = None

    @property
    def last(self) -> Array:
        return jnp.argmax(self.high_end) if self.period is None else self.period

    @property
    def gap(self) -> Float[Array, " n"]:
        return (self.below + self.above) / 2

    @property
    def arms(self) -> tuple[Array, Array]:
        """How the three-point slope weighs those behind and ahead. On cut lines it is the bounded secant."""
        return (self.above, self.below) if self.crossing is None else (self.below, self.above)

    @property
    def end(self) -> Bool[Array, " n"]:
        return self.low_end | self.high_end

    @property
    def outward(self) -> Float[Array, " n"]:
        """-1 at the low end, 1 at the high one, and 0 between and on a wall."""
        sides = self.high_end.astype(self.w.dtype) - self.low_end.astype(self.w.dtype)
        return sides if self.walled is None else where(self.walled, 0, sides)

    def neighbours(self, u: Array, k: int, offsets: tuple[int, ...]) -> list[Array]:
        """`u` shifted by each offset along this axis, which is its axis `k`."""
        if self.period is None:
            return neighbours(u, k, offsets)
        return [jnp.take(u, (np.arange(u.shape[k]) + offset) % self.period, k, mode="clip") for offset in offsets]

    def differences(self, u: Array, k: int) -> list[Array]:
        """`u[i + offset] - u[i]`. Taking these before weighing them keeps a constant exact, which float32 needs."""
        return [jax.lax.sub(shifted, u) for shifted in self.neighbours(u, k, OFFSETS)]

    def offsets(self, w: Array, k: int) -> list[Array]:
        """The same for positions, which go on rising round a period."""
        if self.period is None:
            return self.differences(w, k)
        i, length = along(jnp.arange(self.w.size), k, w.ndim), self.w.ravel()[-1] - self.w.ravel()[0]
        turns = [((i + offset) // self.period).astype(w.dtype) for offset in OFFSETS]
        return [difference + turn * length for difference, turn in zip(self.differences(w, k), turns, strict=True)]

    def spread(self, k: int, d: int) -> "Axis":
        """As axis `k` of `d`: its values at the nodes are shaped to broadcast over the grid."""
        own = {name: getattr(self, name) for name in self._fields[1 : self._fields.index("first")]}
        shaped: dict[str, Any] = {name: along(values, k, d) for name, values in own.items() if values is not None}
        return self._replace(**shaped)


def make_axis(warp: Warp, w: Float[Array, " n"], count: Array | int, high_order: bool) -> Axis:
    """From nodes whose idle places repeat the last one."""
    i, last = np.arange(len(w)), count - 1
    gaps = where(i[:-1] < last, w[1:] - w[:-1], 1)
    below, above = jnp.concatenate([gaps[:1], gaps]), jnp.concatenate([gaps, gaps[-1:]])
    ends: list[Any] = [i == 0, i == last, i > last]
    axis = Axis(warp, w, warp.outer(w), warp.rate(w), below, where(ends[1], below, above), *ends)
    if not high_order:
        return axis
    first, second, roughness = stencils(jnp.stack(axis.offsets(w, 0)), where(i > last, 0, i), jnp.maximum(last - i, 0))
    return axis._replace(first=first, second=second, roughness=roughness)


def cyclic_axis(warp: Warp, w: Float[Array, " n"], count: Array, high_order: bool) -> Axis:
    nowhere, idle = jnp.zeros(len(w), bool), jnp.arange(len(w)) >= count - 1
    axis = Axis(warp, w, warp.outer(w), warp.rate(w), w, w, nowhere, nowhere, idle, period=count - 1)
    offsets = where(idle, np.array(OFFSETS, w.dtype)[:, None], jnp.stack(axis.offsets(w, 0)))
    axis = axis._replace(below=-offsets[REACH - 1], above=offsets[REACH])
    if not high_order:
        return axis
    first, second, roughness = stencils(offsets, *[where(idle, 0, REACH)] * 2)
    return axis._replace(first=first, second=second, roughness=roughness)


def stencils(offsets: Float[Array, "offsets *n"], left: Array, right: Array) -> list[Array]:
    """`first`, `second` and `roughness`, at nodes that have so many others on each side.

    They are centred where there is room. The two nodes nearest an end use the four nodes there.
    """
    j, room = np.array(OFFSETS).reshape(-1, *[1] * (offsets.ndim - 1)), jnp.minimum(left, right)[None]
    back, forth = (
        where(room < 2, jnp.minimum(own, jnp.maximum(REACH - other, 1)), room)
        for own, other in [(left, right), (right, left)]
    )
    used = (j >= -back) & (j <= forth)
    offset = where(used, offsets, 1)
    inverse = where(used, 1 / offset, 0)
    # Derivatives at node i of Lagrange's polynomials.
    others = ~np.eye(len(OFFSETS), dtype=bool).reshape(len(OFFSETS), *j.shape)
    first = inverse / where(others & used[:, None] & used[None], 1 - offset[:, None] * inverse[None], 1).prod(axis=1)
    second = -2 * first * (inverse.sum(axis=0, keepdims=True) - inverse)
    return [first, second, where(room > 0, first * offset, 0)]


def resample(w: Float[Array, " m"], size: int, count: Array | int) -> Float[Array, " size"]:
    """`count` nodes with the same ends and a smoothed form of the same spacing."""
    given = ((np.arange(len(w) - 1) + 0.5) / (len(w) - 1)).astype(w.dtype)
    i = np.arange(size - 1)
    wanted = (i[:, None] + 0.5).astype(w.dtype) / jnp.asarray(count - 1, w.dtype)
    # Mirrored at both ends, the kernel keeps each gap's length.
    kernel = jnp.exp(-(((wanted - np.concatenate([given, -given, 2 - given])[None]) / _BLUR) ** 2) / 2)
    gaps = where(i < count - 1, (kernel * jnp.concatenate([w[1:] - w[:-1]] * 3)[None]).sum(axis=1), 0)
    share = running_sum(gaps)
    return where(np.arange(size) < count - 1, w[0] + (w[-1] - w[0]) * share / share[-1], w[-1])
