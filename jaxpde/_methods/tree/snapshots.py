"""The tree's solution between its nodes and steps."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpde._methods.base import Surface
from jaxpde._methods.interpolation import lagrange
from jaxpde._methods.tree.lattice import Lattice
from jaxpde._problem import slack, times

# Nodes on each side of the nearest one. Quartics give Hessians as accurate as the extrapolated values.
REACH = 2
# A point is covered if the edge is this share of the radius away, shrinking as √(time left).
_CLEARANCE = 0.8


class Snapshots(Surface):
    """The middle of one lattice, at some of its steps. On each of `dates` it jumps, and is as just after."""

    lattice: Lattice
    times: Float[Array, " times"]
    values: Float[Array, "times *nodes"]
    dates: Float[Array, " dates"] | None

    @property
    def radius(self) -> int:
        return self.values.shape[1] // 2

    def nearest(self, x: Array, reach: int) -> Array:
        """The nearest node that has `reach` stored nodes on each side."""
        return jnp.clip(jnp.round(self.lattice.index(x)), reach - self.radius, self.radius - reach).astype(int)

    def __call__(self, t: Array, x: Array) -> Float[Array, ""]:
        count, d = min(4, len(self.times)), len(x)
        first = jnp.clip((self.times <= t).sum() - 2, 0, len(self.times) - count)
        node = self.nearest(x, REACH)
        patch = jax.lax.dynamic_slice(
            self.values, (first, *(node + self.radius - REACH)), (count, *[2 * REACH + 1] * d)
        )
        centre = patch[(0, *[REACH] * d)]
        knots, used = jax.lax.dynamic_slice(self.times, (first,), (count,)), None
        if self.dates is not None:
            passed = (self.dates <= jnp.append(knots, t)[:, None] * (1 + slack(t))).sum(axis=1)
            used = passed[:-1] == passed[-1]
        patch = jnp.tensordot(lagrange(knots, t, used), patch - centre, 1)
        for offset in self.lattice.index(x) - node:
            patch = jnp.tensordot(lagrange(jnp.arange(-REACH, REACH + 1, dtype=x.dtype), offset), patch, 1)
        return centre + patch

    def covers(self, t: Array, x: Array) -> Bool[Array, ""]:
        left = jnp.sqrt(jnp.maximum(1 - t / self.times[-1], 0))
        return jnp.abs(self.lattice.index(x)).max() <= jnp.minimum(
            self.lattice.radius * (1 - _CLEARANCE * left), self.radius
        )
