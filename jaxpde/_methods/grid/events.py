"""An event's update, at the nodes."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpde._methods.grid.arrays import clipped, where
from jaxpde._methods.grid.operator import Operator
from jaxpde._methods.grid.pointwise import over_nodes
from jaxpde._methods.grid.surface import KNOTS, interpolate
from jaxpde._methods.grid.terminal import POINTS, smoothed
from jaxpde._methods.interpolation import points_for_date
from jaxpde._problem import Update, taylor
from jaxpde._support import merged
from jaxpde._tracing import Regularity, finite, frozen, gathered, selected

# Nodes that read their patches of the grid at once.
_BATCH = 2**11


def _in_batches(function: Callable[[Array], Any], points: Float[Array, "n d"]) -> Any:
    count = math.ceil(len(points) / _BATCH)
    padded = jnp.pad(points, ((0, -len(points) % count), (0, 0)), "edge").reshape(count, -1, points.shape[1])
    return jax.tree.map(lambda a: a[: len(points)], merged(jax.lax.map(jax.checkpoint(jax.vmap(function)), padded)))


def _between_nodes(operator: Operator, u: Array, size: int, twice: bool) -> tuple[Callable[..., Array], Array]:
    """`u` as a function on the grid's box, and perhaps of a component; and that box."""
    axes, everyone = operator.plain, gathered(u) if operator.functions.components else u[None]
    knots, counts = [axis.w.ravel() for axis in axes], [axis.last + 1 for axis in axes]

    def at(x: Array, j: int | None = None) -> Array:
        w = jnp.stack([axis.warp.inner(x[k]) for k, axis in enumerate(axes)])
        return interpolate(knots, counts, u if j is None else everyone[j], w, size, twice)

    return at, jnp.stack([axis.x.ravel()[np.array([0, -1])] for axis in axes], axis=1)


def _later(operator: Operator, t: Array, inside: Callable[..., Array], node: Array) -> Callable[..., Array]:
    """What the update at this node reads. A node beyond a curved wall reads the smooth continuation."""
    if (domain := operator.functions.domain) is None:
        return inside
    kept = (domain.levels(node) >= 0).all()

    def later(x: Array, *j: int) -> Array:
        x = domain.wrapped(x)
        return where(kept, selected(domain, *j).continued(lambda x: inside(x, *j), t, x), inside(x, *j))

    return later


def updated(operator: Operator, date: Array, u: Array) -> Array:
    """`u` just before that date. The change is smoothed as g is, since it too may have a kink or a jump."""
    calendar, axes = operator.functions.calendar, operator.plain
    assert calendar is not None
    smooth = calendar.regularity == Regularity.SMOOTH

    def act(update: Update) -> Array:
        on_box, box = _between_nodes(operator, operator.extended(update.t, u), KNOTS, not smooth)
        nodes = [axis.x for axis in axes]

        def inside(x: Array, *j: int) -> Array:
            """Beyond the grid, in a straight line."""
            near = clipped(x, box)
            return sum(jax.jvp(lambda x: on_box(x, *j), (near,), (x - near,)))  # type: ignore[return-value]

        flat = jnp.stack(jnp.broadcast_arrays(*nodes), axis=-1).reshape(u.size, -1)
        if smooth:
            return _in_batches(lambda x: update(x, _later(operator, update.t, inside, x)), flat).reshape(u.shape)

        def expanded(x: Array) -> Any:
            later = _later(operator, update.t, inside, x)
            return update.expanded(x, later), taylor(later, x[None])

        known, own = _in_batches(expanded, frozen(flat))

        def change(x: list[Array]) -> Array:
            points = jnp.stack(jnp.broadcast_arrays(*x), axis=-1).reshape(flat.shape)
            found = jax.vmap(lambda x, known, own: update.close_by(x, known) - own(x[None])[0])(points, known, own)
            return found.reshape(u.shape)

        most = POINTS[calendar.regularity][len(axes) - 1]
        return u + smoothed(change, axes, points_for_date(len(axes), most, calendar.acting, date, u.dtype))

    def kept(update: Update) -> Array:
        found = act(update)
        return operator.closed(where(operator.idle | (operator.fixed & ~jnp.isfinite(found)), u, found))

    return calendar.on(date, kept, u)


def updated_roughly(operator: Operator, date: Array, u: Array, beyond: Float[Array, "2 d"], limits: Array) -> Array:
    """For a pilot. A point beyond an end gets the end's value, plus `beyond` times the distance, short of `limits`."""
    calendar, axes = operator.functions.calendar, operator.plain
    assert calendar is not None

    def act(update: Update) -> Array:
        on_box, box = _between_nodes(operator, u, 2, False)
        ends = jnp.stack([axis.w.ravel()[np.array([0, -1])] for axis in axes], axis=1)

        def inside(x: Array, *j: int) -> Array:
            w = jnp.stack([axis.warp.inner(x[k]) for k, axis in enumerate(axes)])
            w = clipped(where(jnp.isnan(w), where(x < box[0], -jnp.inf, jnp.inf), w), limits.T)
            past = frozen(finite(jnp.maximum(jnp.stack([ends[0] - w, w - ends[1]]), 0)))
            return on_box(clipped(x, box), *j) + jnp.sum(beyond * past)

        found = over_nodes(lambda x: update(x, _later(operator, update.t, inside, x)), [axis.x for axis in axes])
        return operator.closed(where(jnp.isfinite(found), found, u))

    return calendar.on(date, act, u)
