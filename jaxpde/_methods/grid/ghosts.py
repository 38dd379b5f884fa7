"""Nodes just beyond a curved wall, at which `u` is continued from inside.

Along the normal through such a node, a cubic meets the wall's condition and three values further in.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxpde._methods.grid.arrays import REACH, where
from jaxpde._methods.grid.axes import Axis
from jaxpde._methods.grid.pointwise import over_nodes
from jaxpde._methods.interpolation import lagrange
from jaxpde._problem import Domain
from jaxpde._tracing import finite, frozen

# There is room for as many as lie in so many layers across each axis, by dimension. A sphere needs seven or six.
_LAYERS = (16, 16, 8)
# The three values are so many cells apart. Each is interpolated through so many knots on each axis.
_SPACING, _KNOTS = 0.8, 4


class Ghosts(NamedTuple):
    """Each is `share · (the datum of wall at its foot) + weights · u[sources]`. Indices are flat."""

    nodes: Int[Array, " ghosts"]
    real: Bool[Array, " ghosts"]
    wall: Int[Array, " ghosts"]
    feet: Float[Array, "ghosts d"]
    share: Float[Array, " ghosts"]
    sources: Int[Array, "ghosts n"]
    weights: Float[Array, "ghosts n"]

    @classmethod
    def of(cls, domain: Domain, axes: list[Axis]) -> "Ghosts":
        faces, fixed = len(domain.faces), frozen(domain)
        x, cells = [frozen(axis.x) for axis in axes], [frozen(axis.gap / axis.rate) for axis in axes]
        shape = tuple(axis.w.size for axis in axes)

        def depth(x: Array, *cell: Array) -> tuple[Array, Array]:
            """In cells, of which a stencil spans `REACH` on every axis at once."""
            found = -fixed.levels(x)[faces:] / (abs(fixed.gradients(x)) @ jnp.stack(cell))
            return found.max(), faces + jnp.argmax(found)

        depths, walls = over_nodes(depth, x, *cells)
        idle = functools.reduce(jnp.logical_or, [axis.idle for axis in axes])
        depths = where((depths >= 0) & (depths <= REACH + 1 / 2) & ~idle, depths, jnp.inf).ravel()
        nodes = jnp.argsort(depths)[: _LAYERS[len(axes) - 1] * sum(math.prod(shape) // n for n in shape)].astype(
            np.int32
        )
        real = jnp.isfinite(depths[nodes])
        # A spare one repeats the first, so that nothing is worked out far from a wall.
        own = where(real, nodes, nodes[0])
        indices, wall = jnp.unravel_index(own, shape), walls.ravel()[own]
        points, cell = (jnp.stack([a.ravel()[i] for a, i in zip(b, indices, strict=True)], 1) for b in (x, cells))

        def ghost(point: Array, cell: Array, wall: Array) -> tuple[Array, ...]:
            foot, normal = domain.foot(point, wall)
            gradient = fixed.gradients(frozen(foot))[wall - faces]
            unit, beyond = (
                frozen(abs(gradient) @ cell / (gradient @ normal)),
                (foot - point) @ normal / (normal @ normal),
            )
            lengths = jnp.maximum(frozen(beyond), unit) + _SPACING * unit * np.arange(3, dtype=point.dtype)
            knots = jnp.concatenate([jnp.zeros(1, point.dtype), lengths])
            values, slopes = lagrange(knots, -beyond), jax.jacfwd(lagrange, 1)(knots, knots[0])
            reflects, ratio = jnp.asarray(domain.reflects)[wall], values[0] / slopes[0]
            shares = where(reflects, values - ratio * slopes, values)[1:]
            sources, weights = jax.vmap(lambda p: _patch(axes, p, gradient))(foot + lengths[:, None] * normal)
            share = where(reflects, -ratio, values[0])
            return foot, finite(share), sources.ravel(), finite(shares[:, None] * weights).ravel()

        return cls(nodes, real, wall, *jax.vmap(ghost)(points, cell, wall))

    def filled(self, domain: Domain, t: Array, u: Array) -> Array:
        data = jax.vmap(lambda foot, wall: domain.values(t, foot)[wall])(self.feet, self.wall)
        flat = u.ravel()
        values = self.share * finite(data) + (self.weights * flat.at[self.sources].get(mode="promise_in_bounds")).sum(1)
        return flat.at[self.nodes].set(where(self.real, values, flat[self.nodes]), unique_indices=True).reshape(u.shape)


def _patch(axes: list[Axis], point: Array, inward: Array) -> tuple[Array, Array]:
    """The nodes and the weights that interpolate at this point. They lie on its inner side, away from other ghosts."""
    sources, weights = jnp.zeros(1, np.int32), jnp.ones(1, point.dtype)
    for k, axis in enumerate(axes):
        knots = axis.w.ravel()
        w = jnp.clip(jnp.nan_to_num(axis.warp.inner(point[k])), knots[0], knots[-1])
        first = jnp.clip((knots <= w).sum() - where(inward[k] > 0, 1, _KNOTS - 1), 0, axis.last + 1 - _KNOTS)
        own = first.astype(np.int32) + np.arange(_KNOTS, dtype=np.int32)
        sources = (sources[:, None] * len(knots) + own).ravel()
        weights = (weights[:, None] * lagrange(knots[own], w)).ravel()
    return sources, weights
