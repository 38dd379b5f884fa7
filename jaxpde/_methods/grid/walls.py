"""Walls on the grid. A face is an end of its axis. A curved wall cuts the lines of nodes wherever it falls."""

import functools
import itertools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxpde._methods.grid.arrays import REACH, where
from jaxpde._methods.grid.axes import LARGEST_DIMENSION, Axis, cyclic_axis, make_axis, stencils
from jaxpde._methods.grid.ghosts import Ghosts
from jaxpde._methods.grid.pointwise import Pointwise, on_grid, over_nodes
from jaxpde._problem import Domain
from jaxpde._tracing import finite, frozen

# A crossing is bracketed by so many halvings, and then found by a secant. It is no nearer a node than this, in cells.
_HALVINGS, _NEAREST = 10, 1e-3


def pinned_nodes(domain: Domain | None, k: int, axis: Axis, reached: Bool[Array, " 2"]) -> Array:
    """The nodes, which under differentiation stretch with the faces that they end on."""
    if domain is None:
        return axis.w
    ends = domain.seams[domain.cycles.index(k)] if k in domain.cycles else domain.box(LARGEST_DIMENSION)[k]
    ends = axis.warp.inner(where(reached, ends, axis.x[0]))
    moves = where(reached, ends - frozen(ends), 0)
    w = frozen(axis.w)
    return w + moves[0] + (moves[1] - moves[0]) * (w - w[0]) / (w[-1] - w[0])


def walled_axes(functions: Pointwise, axes: list[Axis], reached: Bool[Array, "d 2"], moving: bool) -> list[Axis]:
    """Spread over the grid. `reached` says which ends are on a face. If `moving`, they follow it."""
    found, domain = [], functions.domain
    for k, axis in enumerate(axes):
        high_order, count = axis.first is not None, axis.last + 1
        faces = [] if domain is None else [i for i, face in enumerate(domain.faces) if face.axis == k]
        w = pinned_nodes(domain, k, axis, reached[k]) if moving else axis.w
        if domain is not None and k in domain.cycles:
            axis = cyclic_axis(axis.warp, w, count, high_order)
        elif domain is not None and faces:
            axis = make_axis(axis.warp, w, count, high_order) if moving else axis
            walled = (axis.low_end & reached[k, 0]) | (axis.high_end & reached[k, 1])
            mirrors = [_end(axis, domain, i) for i in faces if domain.reflects[i]]
            for i in (i for i in faces if functions.carried[k] and not domain.reflects[i]):
                walled &= ~(_end(axis, domain, i) & _repels(functions, domain, i))
            axis = axis._replace(walled=walled, mirror=walled & _any(mirrors) if mirrors else None)
        found.append(axis.spread(k, len(axes)))
    return found


def _end(axis: Axis, domain: Domain, face: int) -> Array:
    return axis.low_end if domain.faces[face].sign > 0 else axis.high_end


def _repels(functions: Pointwise, domain: Domain, face: int) -> Array:
    """Whether the drift leads away from it. Only jumps then cross it, and `u` beside it is not the wall's value."""
    (k, sign), (functions, place) = domain.faces[face], frozen((functions, domain.places[face]))
    d, one = functions.pattern.d, jnp.ones_like(place)
    slopes = jax.grad(lambda z: functions.generator(0 * one, *[place] * d, one, *z, *[one] * functions.pattern.size))
    return sign * slopes([one] * d)[k] > 0


def _any(masks: list[Any]) -> Any:
    return functools.reduce(jnp.logical_or, masks)


class _Cut(NamedTuple):
    """Along one axis: the outer nodes next to inner ones, their places once moved onto the wall, and which wall."""

    moved: Array
    x: Array
    wall: Array


class Walls(eqx.Module):
    """The walls, on one grid. A pilot sees a curved one as a staircase.

    Attributes:
        plain: The axes, spread over the grid.
        axes: The same, with the gaps and the weights of the lines that a Dirichlet wall cuts.
        outside, behind: The nodes beyond a curved Dirichlet wall, and those beyond a curved Neumann wall.
        fixed: The nodes that do not follow the equation.
    """

    domain: Domain
    plain: list[Axis]
    axes: list[Axis]
    outside: Array | None
    behind: Array | None
    fixed: Array
    cuts: list[_Cut] | None
    ghosts: Ghosts | None

    def __init__(self, domain: Domain, axes: list[Axis]) -> None:
        self.domain, self.plain, self.axes, self.cuts = domain, axes, axes, None
        x, idle, fine = [axis.x for axis in axes], _any([axis.idle for axis in axes]), axes[0].first is not None
        kinds = [[k for k in range(len(domain.faces), len(domain.data)) if domain.reflects[k] == r] for r in (0, 1)]
        self.outside, self.behind = (
            ~(_least(frozen(domain), walls, x)[0] > 0) & ~idle if walls else None for walls in kinds
        )
        held = [axes[f.axis].walled & _end(axes[f.axis], domain, i) for i, f in self._faces(reflecting=False)]
        self.fixed = _any([jnp.zeros_like(idle), *held, *(a for a in (self.outside, self.behind) if a is not None)])
        self.ghosts = Ghosts.of(domain, axes) if fine and domain.curves else None
        if fine and self.outside is not None:
            found = [_cut(domain, kinds[0], axes, k, self.outside) for k in range(len(axes))]
            self.axes, self.cuts = [axis for axis, _ in found], [cut for _, cut in found]

    def _faces(self, *, reflecting: bool) -> list[tuple[int, Any]]:
        return [(i, face) for i, face in enumerate(self.domain.faces) if self.domain.reflects[i] == reflecting]

    def _on_face(self, t: Array, i: int) -> Array:
        datum, axis = self.domain.data[i], self.domain.faces[i].axis
        if not callable(datum):
            return datum
        x = [self.domain.places[i] if k == axis else own.x for k, own in enumerate(self.plain)]
        found = on_grid(lambda *x: datum(t, jnp.stack(x)), len(x), *x)
        return finite(jax.lax.expand_dims(found, [axis]))

    def _on_curves(self, t: Array, x: list[Array], wall: Array) -> Array:
        return finite(over_nodes(lambda x, wall: self.domain.values(t, x)[wall], x, wall))

    def imposed(self, t: Array, u: Array) -> Array:
        """`u` with what the walls say at the fixed nodes that differences read."""
        if self.ghosts is not None and self.behind is not None:
            u = self.ghosts.filled(self.domain, t, u)
        elif self.outside is not None and self.ghosts is None:
            x, walls = [axis.x for axis in self.plain], np.flatnonzero(self.domain.absorbing).tolist()
            u = where(self.outside, self._on_curves(t, x, _least(self.domain, walls, x)[1]), u)
        for i, face in self._faces(reflecting=False):
            axis = self.plain[face.axis]
            u = where(axis.walled & _end(axis, self.domain, i), self._on_face(t, i), u)
        return u

    def seen(self, t: Array, u: Array, k: int) -> Array:
        """What the differences along axis `k` read."""
        if self.cuts is not None:
            x = [self.cuts[k].x if j == k else axis.x for j, axis in enumerate(self.plain)]
            return where(self.cuts[k].moved, self._on_curves(t, x, self.cuts[k].wall), u)
        if self.behind is not None and self.ghosts is None:
            before, after = self.plain[k].neighbours(u, k, (-1, 1))
            return where(self.behind, where(self.plain[k].neighbours(~self.behind, k, (-1,))[0], before, after), u)
        return u

    def slope(self, t: Array, k: int) -> Array | None:
        """`du/dw` on the Neumann faces across axis `k`."""
        axis, found = self.plain[k], None
        for i, face in self._faces(reflecting=True):
            if face.axis == k:
                w = self.domain.places[i] * jnp.ones(len(self.plain), t.dtype)
                pace = jax.jvp(self.domain.chart.outer, (w,), (jnp.ones_like(w),))[1][k]
                slope = self._on_face(t, i) * finite(-face.sign * pace / axis.rate)
                found = where(_end(axis, self.domain, i), slope, 0 if found is None else found)
        return found

    def blocked(self, k: int) -> list[Array] | None:
        """The nodes whose neighbour below, and those whose neighbour above, is behind a curved Neumann wall."""
        return None if self.behind is None else self.plain[k].neighbours(self.behind, k, (-1, 1))


def _least(domain: Domain, walls: list[int], x: list[Array]) -> tuple[Array, Array]:
    """The lowest level of these walls at each node, and whose it is."""

    def at(x: Array) -> tuple[Array, Array]:
        levels = domain.levels(x)[np.array(walls)]
        return levels.min(), jnp.asarray(walls, np.int32)[jnp.argmin(levels)]

    return over_nodes(at, x)


def _cut(domain: Domain, walls: list[int], axes: list[Axis], k: int, outside: Array) -> tuple[Axis, _Cut]:
    """Each outer node next to an inner one moves along the line onto the wall, and becomes an end of that line."""
    axis = axes[k]
    inner = ~outside & ~axis.idle
    inner_before, inner_after = axis.neighbours(inner, k, (-1, 1))
    moved, w = outside & (inner_before | inner_after), jnp.broadcast_to(axis.w, outside.shape)
    start = frozen(where(moved, w + where(inner_before, -axis.below, axis.above), w))

    def level(domain: Domain, share: Array) -> tuple[Array, Array]:
        along = axis.warp.outer(start + share * (w - start))
        return _least(domain, walls, [along if j == k else other.x for j, other in enumerate(axes)])

    def halve(i: Array, low: Array) -> Array:
        middle = low + (2.0 ** -(i + 1)).astype(w.dtype)
        return where(level(frozen(domain), middle)[0] > 0, middle, low)

    low, width = frozen(jax.lax.fori_loop(0, _HALVINGS, halve, jnp.zeros_like(w))), 2.0**-_HALVINGS
    (near, _), (far, wall) = level(domain, low), level(frozen(domain), low + width)
    share = low + width * near * frozen(where(moved, finite(1 / (near - far)), 0))
    w = where(moved, start + (share + frozen(jnp.maximum(_NEAREST - share, 0))) * (w - start), w)

    def reach(can: Array, side: int) -> Array:
        onward = [can, *axis.neighbours(can, k, tuple(range(side, side * REACH, side)))]
        return sum(a.astype(np.int32) for a in itertools.accumulate(onward, jnp.logical_and))  # type: ignore[return-value]

    offsets = jnp.stack(axis.offsets(w, k))
    left, right = inner & ~axis.low_end, inner & ~axis.high_end
    gaps = where(left, -offsets[REACH - 1], axis.below), where(right, offsets[REACH], axis.above)
    # Only its own neighbour reads the wall. Any other would weigh the small gap between those two by its inverse.
    within = reach(left & inner_before, -1), reach(right & inner_after, 1)
    first, second, roughness = stencils(offsets, jnp.maximum(within[0], left), jnp.maximum(within[1], right))
    # A cross derivative is a slope of a slope. Beside the wall the inner one leaves the node itself out, and the outer
    # one has two points. More would feed the node back into itself faster than diffusion drains it.
    beside = (left & ~inner_before) | (right & ~inner_after)
    short = (where(beside, jnp.minimum(own, 1), own) for own in within)
    crossing = jnp.stack([where(beside, second * offsets / 2, first), stencils(offsets, *short)[0]])
    fields: dict[str, Any] = {"first": first, "second": second, "roughness": roughness, "crossing": crossing}
    below, above = where(axis.low_end, gaps[1], gaps[0]), where(axis.high_end, gaps[0], gaps[1])
    return axis._replace(below=below, above=above, **fields), _Cut(moved, axis.warp.outer(w), wall)
