"""g at the nodes, such that a kink or a jump between them costs little accuracy."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxpde._methods.grid.arrays import weighted, where
from jaxpde._methods.grid.axes import Axis
from jaxpde._methods.grid.form import Form
from jaxpde._methods.grid.pointwise import Pointwise, on_grid
from jaxpde._methods.interpolation import hat_points
from jaxpde._tracing import Regularity, finite, frozen

# Points at which g is averaged around each node, by dimension. They place a jump to within their inverse, in cells.
POINTS = {Regularity.KINKS: (128, 128, 64), Regularity.JUMPS: (4096, 2048, 512)}
# An end on a wall takes g from this share of a cell inside, since g may be written to jump there.
_INSIDE = 1e-4


def at_nodes(functions: Pointwise, form: Form, axes: list[Axis]) -> Array:
    def sample(x: list[Array]) -> Array:
        return form.inner(on_grid(functions.terminal, len(axes), *x))

    if functions.regularity == Regularity.SMOOTH:
        return finite(sample([axis.x for axis in axes]))
    offsets = hat_points(len(axes), POINTS[functions.regularity][len(axes) - 1])
    return smoothed(sample, axes, offsets.astype(axes[0].w.dtype))


def smoothed(sample: Callable[[list[Array]], Array], axes: list[Axis], offsets: Any) -> Array:
    """A rough function is averaged with the hat that reaches a node's neighbours, whose moments are then taken out.

    This is Kreiss, Thomée and Widlund's smoothing: the values that result weigh a smooth density as the function does.
    """
    d, nodes, points, live, axes = len(axes), [], [], axes, frozen(axes)
    sides = [[where(axis.end | axis.idle, 0, gap) for gap in (axis.below, axis.above)] for axis in axes]
    for axis, (below, above), offset in zip(axes, sides, offsets.T.reshape(d, -1, *[1] * d), strict=True):
        w = axis.w
        if axis.walled is not None:
            w += where(axis.walled, where(axis.low_end, _INSIDE, -_INSIDE), 0).astype(w.dtype) * axis.gap
        nodes.append(axis.warp.outer(w))
        points.append(axis.warp.outer(w[None] + offset * where(offset < 0, below, above)))
    centre = finite(sample(nodes))

    @jax.checkpoint
    def add(total: Array, x: list[Array]) -> tuple[Array, None]:
        return total + finite(sample(x) - centre), None

    u = centre + jax.lax.scan(add, jnp.zeros_like(centre), points)[0] / len(offsets)
    for k, (axis, (below, above)) in enumerate(zip(axes, sides, strict=True)):
        moves = offsets[:, k] * (offsets[:, k] < 0), offsets[:, k] * (offsets[:, k] > 0)
        mean, square = (
            (below**power * (moves[0] ** power).mean() + above**power * (moves[1] ** power).mean()).reshape(1, -1)
            for power in (1, 2)
        )
        u -= weighted(mean * axis.first + square / 2 * axis.second, axis.differences(u, k), k)
    for k, (axis, moving) in enumerate(zip(axes, live, strict=True)):
        if axis.walled is not None or axis.period is not None:  # Autodiff cannot see a jump cross nodes that move.
            u += (moving.w - axis.w) * weighted(axis.first, axis.differences(u, k), k)
    return u
