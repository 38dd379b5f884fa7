"""The grid's solution between its nodes and snapshots."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpde._methods.base import Surface
from jaxpde._methods.grid.arrays import where
from jaxpde._methods.grid.axes import Warp
from jaxpde._methods.grid.operator import Form
from jaxpde._methods.grid.pointwise import in_frame
from jaxpde._methods.interpolation import lagrange
from jaxpde._problem import times

# Knots of the polynomials in space, which match the order of the differences, and in time.
KNOTS, _TIME_KNOTS = 6, 4


def _through(knots: Array, count: Any, values: Array, point: Array, size: int) -> Array:
    """Interpolates along the first axis of `values`, through the nearest `size` of the first `count` knots."""
    first = jnp.clip((knots <= point).sum() - size // 2, 0, count - size)
    near, patch = (jax.lax.dynamic_slice_in_dim(a, first, size) for a in (knots, values))
    weights = jax.lax.expand_dims(lagrange(near, point), range(1, patch.ndim))
    return patch[0] + (weights * (patch - patch[:1])).sum(axis=0)


def interpolate(knots: Sequence[Array], counts: Any, values: Array, w: Float[Array, " d"]) -> Array:
    for k, axis in enumerate(knots):
        values = _through(axis, counts[k], values, w[k], KNOTS)
    return values


class GridSurface(Surface):
    """Times are counted back from the horizon.

    Attributes:
        velocity: That of the frame.
        limits: The natural edges, in `w`.
        trusted: Whether the ends have little influence, at each step and node of the last pilot.
        marginals: Those of the state's law there.
    """

    velocity: Float[Array, " d"] | None
    warp: Warp
    form: Form
    limits: Float[Array, "d 2"]
    horizon: Float[Array, ""]
    times: Float[Array, " times"]
    knots: list[Array]
    values: Float[Array, "times *nodes"]
    pilot_times: Float[Array, " steps"]
    pilot_nodes: Float[Array, "d n"]
    trusted: Bool[Array, "steps *n"]
    marginals: Float[Array, "steps d n"]

    def __call__(self, t: Array, x: Array) -> Float[Array, ""]:
        """Beyond the grid it continues in a straight line."""
        w, low, high = self._inner(t, x), self.pilot_nodes[:, 0], self.pilot_nodes[:, -1]
        inside = where(w < low, low, where(w > high, high, w))
        value, rise = jax.jvp(lambda w: self._at(self.horizon - t, w), (inside,), (w - inside,))
        return self.form.outer(value + rise)

    def _inner(self, t: Array, x: Array) -> Array:
        return self.warp.inner(in_frame(self.velocity, x, self.horizon - t))

    def _at(self, left: Array, w: Array) -> Array:
        sizes = [min(_TIME_KNOTS, len(self.times)), *[KNOTS] * len(w)]
        knots, point = [self.times, *self.knots], [left, *w]
        # Only the patch around the point is read, so that many points can be mapped at once.
        firsts = [jnp.clip((k <= p).sum() - n // 2, 0, len(k) - n) for k, p, n in zip(knots, point, sizes, strict=True)]
        patch = jax.lax.dynamic_slice(self.values, firsts, sizes)
        for axis, first, p, n in zip(knots, firsts, point, sizes, strict=True):
            patch = _through(jax.lax.dynamic_slice_in_dim(axis, first, n), n, patch, p, n)
        return patch

    def covers(self, t: Array, x: Array) -> Bool[Array, ""]:
        w, nodes = self._inner(t, x), self.pilot_nodes
        slack = 1e-6 * (nodes[:, -1] - nodes[:, 0])  # A natural edge is found only to about this.
        inside = ((w >= nodes[:, 0] - slack) & (w <= nodes[:, -1] + slack)).all()
        step = jnp.argmin(abs(self.pilot_times - (self.horizon - t)))
        return inside & self.trusted[step, *jnp.argmin(abs(nodes - w[:, None]), axis=1)]

    def rows(self) -> dict[str, str]:
        return {"nodes": " × ".join(str(axis.shape[-1]) for axis in self.knots)}

    def confine(self, x: Array) -> Array:
        low, high = (self.warp.outer(self.limits[:, side]) for side in (0, 1))
        confined = jnp.clip(x, low, high)  # An edge that moves with the frame is g's, and binds only at the horizon.
        return confined if self.velocity is None else where(self.velocity == 0, confined, x)
