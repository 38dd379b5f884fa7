"""The walls as the numerics use them, in the inner coordinates."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpde._problem.coordinates import Chart, Coordinates
from jaxpde._problem.walls import ROUNDINGS, Between, Neumann, Periodic, Wall, datum_name
from jaxpde._tracing import Traced, finite, frozen

# Newton's steps towards a curved wall.
_ITERATIONS = 4


class Face(NamedTuple):
    """A wall across one axis. The domain lies in the direction `sign` from it."""

    axis: int
    sign: int


class Domain(eqx.Module):
    """Walls are numbered with the `faces` first, and then the `curves`, which are positive inside.

    Attributes:
        places: Where each face is.
        data: Each wall's value or slope: a number, or a function of `(t, w)`.
        reflects: For each wall, whether it is Neumann's.
        cycles, seams: The periodic axes, which count as no wall, and the two ends of each.
    """

    chart: Chart
    places: Float[Array, " faces"]
    curves: tuple[Traced, ...]
    data: tuple[Array | Traced, ...]
    seams: Float[Array, "cycles 2"]
    faces: tuple[Face, ...] = eqx.field(static=True)
    reflects: tuple[bool, ...] = eqx.field(static=True)
    cycles: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, walls: Sequence[Wall], chart: Chart, x0: Array, floor: Callable[..., Array] | None) -> None:
        """The walls have been read. `floor` is the obstacle, which a path can take just before it meets a wall."""
        d, dtype, self.chart = len(x0), x0.dtype, chart
        periodic = [wall.between for wall in walls if isinstance(wall, Periodic)]
        self.cycles = tuple(between.axis for between in periodic)
        self.seams = jnp.array([[between.low, between.high] for between in periodic], dtype).reshape(-1, 2)

        def outer(w: Array) -> Array:
            return chart.outer(self.wrapped(w))

        def datum(wall: Any) -> Array | Traced:
            given, floored = getattr(wall, datum_name(wall)), None if isinstance(wall, Neumann) else floor

            def at(t: Array, w: Array) -> Array:
                value = chart.inner_value(given(t, outer(w)) if callable(given) else given)
                return value if floored is None else jnp.maximum(value, floored(t, outer(w)))

            if callable(given) or floored:
                return Traced.of(at, dtype, (), (d,))
            return chart.inner_value(given.astype(dtype))

        faces: dict[Face, tuple[Array, Any]] = {}
        curves: list[tuple[Callable[[Array], Array], Any]] = []
        for wall in (wall for wall in walls if not isinstance(wall, Periodic)):
            if not isinstance(inside := wall.inside, Between):
                curves.append((inside, wall))
                continue
            for sign, end in inside.ends:
                if isinstance(chart, Coordinates) or Face(inside.axis, sign) in faces:
                    curves.append((lambda x, k=inside.axis, sign=sign, end=end: sign * (x[k] - end), wall))  # type: ignore[misc]
                else:
                    faces[Face(inside.axis, sign)] = end, wall
        self.faces, ends = tuple(faces), jnp.array([end for end, _ in faces.values()], dtype)
        self.places = chart.along(np.array([face.axis for face in faces], int), ends)
        self.curves = tuple(Traced.of(lambda w, f=f: f(outer(w)), dtype, (d,)) for f, _ in curves)
        ordered = [wall for _, wall in (*faces.values(), *curves)]
        self.data, self.reflects = tuple(map(datum, ordered)), tuple(isinstance(wall, Neumann) for wall in ordered)

    @property
    def absorbing(self) -> np.ndarray:
        return ~np.array(self.reflects, bool)

    @property
    def _axes(self) -> np.ndarray:
        return np.array([face.axis for face in self.faces], int)

    @property
    def _signs(self) -> np.ndarray:
        return np.array([face.sign for face in self.faces], self.places.dtype)

    def box(self, d: int, which: Any = True) -> Float[Array, "d 2"]:
        """The ends that these faces set, and infinities."""
        chosen = np.flatnonzero(np.broadcast_to(which, len(self.reflects))[: len(self.faces)])
        ends = jnp.tile(jnp.array([-np.inf, np.inf], self.places.dtype), (d, 1))
        return ends.at[self._axes[chosen], (self._signs[chosen] < 0).astype(int)].set(self.places[chosen])

    def wrapped(self, w: Float[Array, " d"], about: Array | None = None) -> Float[Array, " d"]:
        """Moved by whole periods to lie between the seams, or else as near as it can to `about`."""
        if not self.cycles:
            return w
        axes, (low, high) = np.array(self.cycles), self.seams.T
        if about is not None:
            return w.at[axes].add(-jnp.round((w - about)[axes] / (high - low)) * (high - low))
        turns = jnp.where(w[axes] == high, 0, jnp.floor((w[axes] - low) / (high - low)))
        moved = w[axes] - turns * (high - low)
        return w.at[axes].set(moved + frozen(jnp.clip(moved, low, high) - moved))

    def levels(self, w: Float[Array, " d"]) -> Float[Array, " walls"]:
        """Positive inside each wall."""
        return jnp.concatenate([self._signs * (w[self._axes] - self.places), *(f(w)[None] for f in self.curves)])

    def values(self, t: Array, w: Float[Array, " d"]) -> Float[Array, " walls"]:
        """Each wall's value or slope, as if the point were on it."""
        return jnp.stack([datum(t, w) if callable(datum) else datum for datum in self.data])

    def gradients(self, w: Float[Array, " d"]) -> Float[Array, "curves d"]:
        return finite(jnp.array([jax.grad(curve)(w) for curve in self.curves], w.dtype).reshape(-1, len(w)))

    def distances(self, w: Float[Array, " d"], scale: Float[Array, " d"]) -> Float[Array, " walls"]:
        """To first order, with `scale` as each axis's unit. They are negative outside."""
        lengths = jnp.concatenate([scale[self._axes], jnp.linalg.norm(self.gradients(w) * scale, axis=1)])
        found = self.levels(w) / jnp.maximum(lengths, jnp.finfo(w.dtype).tiny ** 0.5)
        return jnp.where(jnp.isnan(found), -jnp.inf, found)

    def touches(self, w: Float[Array, " d"]) -> tuple[Bool[Array, ""], Bool[Array, " walls"]]:
        """Whether the point is in the domain, and which walls it is on; both to within rounding."""
        found = self.distances(w, ROUNDINGS * jnp.finfo(w.dtype).eps * (jnp.abs(w) + jnp.abs(self.chart.unit(w))))
        return (found >= -1).all(), jnp.abs(found) <= 1

    def inward(self, w: Float[Array, " d"], gradient: Float[Array, " d"]) -> Float[Array, " d"]:
        """The user's unit normal to a level with this gradient."""
        x = self.chart.outer(w)
        (normal,) = jax.vjp(self.chart.inner, x)[1](gradient)
        return finite(jax.jvp(self.chart.inner, (x,), (normal / jnp.linalg.norm(normal),))[1])

    def foot(self, w: Float[Array, " d"], wall: Array, scale: Array | None = None) -> tuple[Array, Array]:
        """The point of that wall which is nearest, in units of `scale` or else along its normal; and that normal.

        The point follows the wall under differentiation.
        """

        def step(domain: Domain, point: Array) -> tuple[Array, Array, Array]:
            level, gradient = jax.value_and_grad(lambda w: domain.levels(w)[wall])(point)
            gradient = frozen(finite(gradient))
            normal = self.inward(frozen(point), gradient)
            direction = normal if scale is None else scale**2 * gradient
            return (
                level,
                gradient,
                frozen(direction / jnp.maximum(gradient @ direction, jnp.finfo(w.dtype).tiny ** 0.5)),
            )

        def closer(_: Array, point: Array) -> Array:
            level, gradient, direction = step(frozen(self), point)
            return start - finite(level + gradient @ (start - point)) * direction

        start = frozen(w)
        point = jax.lax.fori_loop(0, _ITERATIONS, closer, start) if self.curves else start
        level, _, direction = step(self, point)
        point -= finite(level) * direction
        return point, self.inward(point, finite(jax.grad(lambda w: self.levels(w)[wall])(point)))

    def folded(self, w: Float[Array, " d"], which: Any = True) -> tuple[Float[Array, " d"], Float[Array, " walls"]]:
        """The mirror image in each of these walls that the point is beyond, and how far each moved the user's x."""
        which, count, start = np.broadcast_to(which, len(self.reflects)), len(self.faces), w
        lengths = [jnp.zeros(0, w.dtype)]
        if count:
            low, high = self.box(len(w), which).T
            inside = jnp.clip(w, low, high)
            w = jnp.clip(2 * inside - w, low, high)
            moved = jnp.abs(self.chart.outer(w) - self.chart.outer(start))[self._axes]
            lengths.append(jnp.where(which[:count] & (self.levels(start)[:count] < 0), moved, 0))
        for k, curve in enumerate(self.curves, count):
            length = jnp.zeros((), w.dtype)
            if which[k]:
                foot, normal = self.foot(w, jnp.asarray(k))
                length = jnp.where(curve(w) < 0, finite(2 * (foot - w) @ normal / (normal @ normal)), 0)
                w = w + length * normal
            lengths.append(length[None])
        return w, jnp.concatenate(lengths)

    def passage(self, w: Array, new: Array, variances: Float[Array, " walls"]) -> tuple[Array, Array, Array]:
        """The chance that a path between two points met no Dirichlet wall; the likeliest wall; and about where.

        Each level is taken as a Brownian bridge with this variance.
        """
        before, after = jnp.maximum(self.levels(w), 0), jnp.nan_to_num(self.levels(new), nan=-1)
        tiny = jnp.finfo(w.dtype).tiny
        exponents = jnp.where(self.absorbing, -2 * before * after / jnp.maximum(variances, tiny), -jnp.inf)
        exponents = jnp.where(self.absorbing & (after <= 0), jnp.maximum(finite(exponents), 0), exponents)
        wall = jnp.argmax(exponents)
        share = before[wall] / jnp.maximum(before[wall] + jnp.abs(after[wall]), tiny)
        return jnp.prod(-jnp.expm1(jnp.minimum(exponents, 0))), wall, w + share * (new - w)

    def face_slopes(self, t: Array, w: Float[Array, " d"]) -> Float[Array, "d 2"]:
        """`du/dw` where the axes through this point meet Neumann faces, and zero at other ends."""
        points = jnp.where(self._axes[:, None] == np.arange(len(w)), self.places[:, None], w)
        values = jnp.diag(jax.vmap(self.values, (None, 0))(t, points))
        paces = jax.jvp(jax.vmap(self.chart.outer), (points,), (jnp.ones_like(points),))[1][
            np.arange(len(points)), self._axes
        ]
        slopes = jnp.where(self.absorbing[: len(points)], 0, finite(-self._signs * values * paces))
        return jnp.zeros((len(w), 2), w.dtype).at[self._axes, (self._signs < 0).astype(int)].set(slopes)

    def landed(self, t: Array, w: Float[Array, " d"]) -> tuple[Array, Any, Array]:
        """For a point that may be outside: where to read `u`, whether to, and what to add.

        Beyond a Dirichlet wall `u` is that wall's value. Others reflect.
        """
        added = jnp.zeros((), w.dtype)
        if any(self.reflects):
            folded, lengths = self.folded(w, ~self.absorbing)
            w, added = folded, jnp.sum(jnp.where(lengths > 0, lengths * self.values(t, (w + folded) / 2), 0))
        if all(self.reflects):
            return w, True, added
        levels = jnp.where(self.absorbing, jnp.nan_to_num(self.levels(w), nan=-1), jnp.inf)
        return w, levels.min() >= 0, added + jnp.where(levels.min() < 0, self.values(t, w)[jnp.argmin(levels)], 0)

    def continued(self, u: Callable[[Array], Array], t: Array, w: Float[Array, " d"]) -> Float[Array, ""]:
        w, kept, added = self.landed(t, w)
        return jnp.where(kept, u(w), 0) + added
