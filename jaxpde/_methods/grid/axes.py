"""One axis of the grid: its variable `w`, its nodes, and the weights of its differences.

Every array here is one-dimensional. A coarser grid uses the first `count` places of the same arrays and leaves the
rest idle, so that one compiled step serves all levels.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpde._methods.grid.arrays import OFFSETS, REACH, along, differences, running_sum, where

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
    first: Float[Array, "offsets n"] | None = None
    second: Float[Array, "offsets n"] | None = None
    roughness: Float[Array, "offsets n"] | None = None

    @property
    def gap(self) -> Float[Array, " n"]:
        return (self.below + self.above) / 2

    @property
    def end(self) -> Bool[Array, " n"]:
        return self.low_end | self.high_end

    @property
    def outward(self) -> Float[Array, " n"]:
        """-1 at the low end, 1 at the high one, and 0 between."""
        return self.high_end.astype(self.w.dtype) - self.low_end.astype(self.w.dtype)

    def spread(self, k: int, d: int) -> "Axis":
        """As axis `k` of `d`: its values at the nodes are shaped to broadcast over the grid."""
        shaped: dict[str, Any] = {name: along(getattr(self, name), k, d) for name in self._fields[1:-3]}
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
    # Centred where there is room. The two nodes nearest an end use the four nodes there.
    j = i + np.array(OFFSETS)[:, None]
    room = jnp.minimum(i, last - i)[None]
    near_end = where(i[None] == room, j <= REACH, j >= last - REACH)
    used = (j >= 0) & (j <= last) & (room >= 0) & where(room < 2, near_end, np.abs(j - i) <= room)
    offset = where(used, jnp.stack(differences(w, 0)), 1)
    inverse = where(used, 1 / offset, 0)
    # Derivatives at node i of Lagrange's polynomials.
    others = ~np.eye(len(OFFSETS), dtype=bool)[:, :, None]
    first = inverse / where(others & used[:, None], 1 - offset[:, None] * inverse[None], 1).prod(axis=1)
    second = -2 * first * (inverse.sum(axis=0, keepdims=True) - inverse)
    return axis._replace(first=first, second=second, roughness=where(room > 0, first * offset, 0))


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
