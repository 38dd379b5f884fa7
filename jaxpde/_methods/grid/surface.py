"""The grid's solution between its nodes and snapshots."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpde._methods.base import Surface
from jaxpde._methods.grid.arrays import clipped, where
from jaxpde._methods.grid.axes import Warp
from jaxpde._methods.grid.errors import RICHARDSON, Rivals, pointwise_time_error, space_error
from jaxpde._methods.grid.form import Form
from jaxpde._methods.grid.pointwise import in_frame
from jaxpde._methods.interpolation import lagrange
from jaxpde._problem import Jet, Pattern, slack
from jaxpde._support import replaced
from jaxpde._tracing import frozen, index_of

# Knots of the polynomials in space, which match the order of the differences, and in time.
KNOTS, _TIME_KNOTS = 6, 4
# Runs that agree to the last digit are still off by about so many roundings.
_ROUNDINGS = 16


def _first(knots: Array, count: Any, point: Array, size: int) -> Array:
    """Of the nearest `size` among the first `count` knots."""
    return jnp.clip((knots <= point).sum() - size // 2, 0, count - size).astype(jnp.int32)


class _Line(NamedTuple):
    """Along one axis: the knots near a point, the index of the first, and which of them to use."""

    knots: Array
    first: Array
    point: Array
    used: Array | None = None

    @classmethod
    def near(cls, knots: Array, first: Array, size: int, point: Array, used: Array | None = None) -> "_Line":
        return cls(jax.lax.dynamic_slice_in_dim(knots, first, size), first, point, used)

    def weights(self, point: Array) -> Array:
        return lagrange(self.knots, point, self.used)


def _lines(knots: Sequence[Array], counts: Any, w: Array, size: int) -> list[_Line]:
    return [_Line.near(axis, _first(axis, counts[k], w[k], size), size, w[k]) for k, axis in enumerate(knots)]


def _contracted(values: Array, lines: list[_Line], twice: bool) -> Array:
    """Only the patch around a point is read, so that many points can be mapped at once.

    With `twice`, only the first two derivatives in the point are right. They are then far cheaper, since autodiff sees
    a quadratic in each coordinate, and not the whole patch.
    """
    patch = jax.lax.dynamic_slice(values, [line.first for line in lines], [len(line.knots) for line in lines])
    if not twice:
        for own in (line.weights(line.point) for line in lines):
            patch = patch[0] + (jax.lax.expand_dims(own, range(1, patch.ndim)) * (patch - patch[:1])).sum(axis=0)
        return patch
    corner = patch[(0,) * patch.ndim]
    patch -= corner
    for line in lines:
        slopes = jax.jacfwd(line.weights)
        rows = jnp.stack([f(frozen(line.point)) for f in (line.weights, slopes, jax.jacfwd(slopes))], axis=1)
        patch = jnp.tensordot(patch, rows, (0, 0))
    for step in (line.point - frozen(line.point) for line in lines):
        patch = patch[0] + step * (patch[1] + step / 2 * patch[2])
    return corner + patch


def interpolate(
    knots: Sequence[Array], counts: Any, values: Array, w: Float[Array, " d"], size: int = KNOTS, twice: bool = False
) -> Array:
    return _contracted(values, _lines(knots, counts, w, size), twice)


class GridSurface(Surface):
    """Times are counted back from the horizon.

    Attributes:
        velocity: That of the frame.
        limits: The natural edges, in `w`.
        stretches: If there are dates, the first and the last snapshot of the stretch that each is in.
        rivals: Other runs of the same solve.
        trusted: Whether the ends have little influence, at each step and node of the last pilot.
        marginals: Those of the state's law there.
        choice: In a system, the component. Its snapshots follow those of the earlier ones in `values`.
        cycles: The periodic axes.
        twice: As in `_contracted`.
        time_knots: How many snapshots it interpolates between.
        counts: How many of the knots are in use, if not all.
    """

    velocity: Float[Array, " d"] | None
    warp: Warp
    form: Form
    limits: Float[Array, "d 2"]
    horizon: Float[Array, ""]
    times: Float[Array, " times"]
    stretches: Array | None
    knots: list[Array]
    values: Float[Array, "times *nodes"]
    rivals: Rivals
    pilot_times: Float[Array, " steps"]
    pilot_nodes: Float[Array, "d n"]
    trusted: Bool[Array, "steps *n"]
    marginals: Float[Array, "steps d n"]
    choice: Array | None
    cycles: tuple[int, ...] = eqx.field(static=True)
    twice: bool = eqx.field(static=True, default=False)
    time_knots: int = eqx.field(static=True, default=_TIME_KNOTS)
    counts: Array | None = None
    differentiable: ClassVar[bool] = True

    def __call__(self, t: Array, x: Array) -> Float[Array, ""]:
        """Beyond the grid it continues in a straight line."""
        w, low, high = self._inner(t, x), self.pilot_nodes[:, 0], self.pilot_nodes[:, -1]
        inside = clipped(w, (low, high))
        value, rise = jax.jvp(lambda w: self._at(self.horizon - t, w), (inside,), (w - inside,))
        return self.form.outer(value + rise)

    def _inner(self, t: Array, x: Array) -> Array:
        w = self.warp.inner(in_frame(self.velocity, x, self.horizon - t))
        if not self.cycles:
            return w
        axes = np.array(self.cycles)
        low, high = self.limits[axes].T
        return w.at[axes].add(-(high - low) * jnp.floor((w[axes] - low) / (high - low)))

    def just_before(self, t: Array, x: Float[Array, "n d"]) -> Float[Array, " n"]:
        return self.at_points(t - 2 * slack(t) * self.horizon, x)

    def _at(self, left: Array, w: Array) -> Array:
        """It interpolates in time between two dates only. On a date it is `u` just after."""
        size, used = min(self.time_knots, len(self.times)), None
        first = _first(self.times, len(self.times), left, size)
        if self.stretches is not None:
            row = jnp.minimum((self.times < left - slack(left) * self.horizon).sum(), len(self.times) - 1)
            start, end = self.stretches[row]
            first = jnp.clip(
                jnp.maximum(jnp.minimum(row - size // 2, end + 1 - size), start), 0, len(self.times) - size
            )
            rows = first + jnp.arange(size)
            first, used = first.astype(jnp.int32), (rows >= start) & (rows <= end)
        lines = _lines(self.knots, [len(axis) for axis in self.knots] if self.counts is None else self.counts, w, KNOTS)
        in_time = _Line.near(self.times, first, size, left, used)
        if self.choice is not None:
            in_time = in_time._replace(first=first + index_of(self.choice) * len(self.times))
        return _contracted(self.values, [in_time, *lines], self.twice)

    def jets(self, t: Array, x: Float[Array, "n d"], pattern: Pattern) -> tuple[Jet, Float[Array, " n"]]:
        """Those at one point may be differentiated again. Those along paths never are."""
        return Surface.jets(replaced(self, twice=len(x) > 1), t, x, pattern)

    def doubt(self, look: Callable[[Surface], Array]) -> Array:
        def rival(run: tuple[Any, ...]) -> Array:
            return look(replaced(self, knots=run[0], counts=run[1], values=run[2]))

        own, others = look(self), jax.lax.map(rival, self.rivals[:3])
        finest = (own - RICHARDSON[1].item() * others[1] - RICHARDSON[2].item() * others[0]) / RICHARDSON[0].item()
        in_time = pointwise_time_error(jnp.stack([finest, others[1], others[0]]))
        between = abs(look(replaced(self, time_knots=_TIME_KNOTS + 2)) - own)
        rounding = _ROUNDINGS * jnp.finfo(own.dtype).eps * abs(own)
        return jnp.stack([in_time, space_error(others[1:], self.rivals.least), between, rounding]).sum(axis=0)

    def covers(self, t: Array, x: Array) -> Bool[Array, ""]:
        w, nodes = self._inner(t, x), self.pilot_nodes
        slack = 1e-6 * (nodes[:, -1] - nodes[:, 0])  # A natural edge is found only to about this.
        inside = ((w >= nodes[:, 0] - slack) & (w <= nodes[:, -1] + slack)).all()
        step = jnp.argmin(abs(self.pilot_times - (self.horizon - t)))
        return inside & self.trusted[step, *jnp.argmin(abs(nodes - w[:, None]), axis=1)]

    def settings(self) -> list[str]:
        return [" × ".join(str(axis.shape[-1]) for axis in self.knots) + " nodes"]

    def confine(self, x: Array) -> Array:
        low, high = (self.warp.outer(self.limits[:, side]) for side in (0, 1))
        confined = jnp.clip(x, low, high)  # An edge that moves with the frame is g's, and binds only at the horizon.
        return confined if self.velocity is None else where(self.velocity == 0, confined, x)
