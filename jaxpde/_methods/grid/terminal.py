"""g at the nodes, such that a kink or a jump between them costs little accuracy."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxpde._methods.grid.arrays import differences, weighted, where
from jaxpde._methods.grid.axes import Axis
from jaxpde._methods.grid.operator import Form
from jaxpde._methods.grid.pointwise import Pointwise, on_grid
from jaxpde._methods.interpolation import hat_points
from jaxpde._tracing import Regularity, finite

# Points at which g is averaged around each node, by dimension. They place a jump to within their inverse, in cells.
POINTS = {Regularity.KINKS: (128, 128, 64), Regularity.JUMPS: (4096, 2048, 512)}


def at_nodes(functions: Pointwise, form: Form, axes: list[Axis]) -> Array:
    """A rough g is averaged with the hat that reaches a node's neighbours, and the hat's moments are then taken out.

    This is Kreiss, Thomée and Widlund's smoothing: the values that result weigh a smooth density as g does.
    """
    d = len(axes)

    def sample(x: list[Array]) -> Array:
        return finite(form.inner(on_grid(functions.terminal, d, *x)))

    centre = sample([axis.x for axis in axes])
    if functions.regularity == Regularity.SMOOTH:
        return centre
    offsets = hat_points(d, POINTS[functions.regularity][d - 1]).astype(centre.dtype)
    sides = [[where(axis.end | axis.idle, 0, gap) for gap in (axis.below, axis.above)] for axis in axes]
    points = []
    for axis, (below, above), offset in zip(axes, sides, offsets.T.reshape(d, -1, *[1] * d), strict=True):
        points.append(axis.warp.outer(axis.w[None] + offset * where(offset < 0, below, above)))

    @jax.checkpoint
    def add(total: Array, x: list[Array]) -> tuple[Array, None]:
        return total + (sample(x) - centre), None

    u = centre + jax.lax.scan(add, jnp.zeros_like(centre), points)[0] / len(offsets)
    for k, (axis, (below, above)) in enumerate(zip(axes, sides, strict=True)):
        mean = (above - below).reshape(1, -1) * (abs(offsets[:, k]).mean().item() / 2)
        square = (above**2 + below**2).reshape(1, -1) * ((offsets[:, k] ** 2).mean().item() / 2)
        u -= weighted(mean * axis.first + square / 2 * axis.second, differences(u, k), k)
    return u
