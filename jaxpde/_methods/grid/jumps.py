"""The jumps' expectation at the nodes: the trapezoidal rule in the marks, and interpolation where each one lands.

What a kink costs that rule changes sign from node to node, so the value is far more accurate than any one node.
"""

import functools
import itertools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpde._methods.grid.arrays import clipped, where
from jaxpde._methods.grid.axes import Axis
from jaxpde._methods.grid.pointwise import Leaps, Pointwise, over_nodes
from jaxpde._methods.grid.surface import KNOTS
from jaxpde._methods.interpolation import lagrange
from jaxpde._tracing import finite

# Points of the rule, by the number of marks: where each costs a pass over the grid, and where they make one matrix.
_POINTS, _POINTS_IN_A_MATRIX = (40, 208, 552), (256, 1264, 4224)
# With little diffusion `u` jumps at a Dirichlet wall, and the rule is then of first order. One mark gets so many.
_POINTS_WITH_A_WALL = 4096
MOST_MARKS = len(_POINTS)
# The rule goes out so many standard deviations: further the more points it has across, but within this range.
_REACH, _REACHES = 1.25, (5.2, 7.5)


def rule(marks: int, count: int, coarseness: Any, dtype: Any) -> tuple[Float[Array, "count marks"], Array]:
    """The points of a cubic lattice that are nearest zero, and their weights. Coarser grids spread them further."""
    half = int(count ** (1 / marks)) + 1
    lattice = np.array(list(itertools.product(np.arange(-half, half) + 0.5, repeat=marks)))
    lattice = lattice[np.argsort((lattice**2).sum(axis=1), kind="stable")[:count]]
    radius = np.linalg.norm(lattice[-1])
    e = jnp.asarray(lattice * np.clip(_REACH * radius**0.5, *_REACHES) / radius, dtype) * coarseness
    return jnp.clip(e, -_REACHES[1], _REACHES[1]), jax.nn.softmax(-(e**2).sum(axis=1) / 2)


def _clipped(axis: Axis, x: Array) -> Array:
    return clipped(x, axis.x.ravel()[np.array([0, -1])])


def _stencil(axis: Axis, x: Array) -> tuple[Array, Array]:
    """For points on the axis: the first of the nodes that interpolate there, and their weights, on one more axis."""
    size, knots, w = 2 if axis.first is None else KNOTS, axis.w.ravel(), axis.warp.inner(_clipped(axis, x)).ravel()
    first = jnp.clip(jnp.searchsorted(knots, w, side="right") - size // 2, 0, axis.last + 1 - size).astype(np.int32)
    weights = jax.vmap(lagrange, out_axes=1)(knots[first[:, None] + np.arange(size, dtype=np.int32)], w)
    return first.reshape(x.shape), weights.reshape(size, *x.shape)


class Expectation(eqx.Module):
    """`E[u(landing)]` for one source at one time. Beyond an open end, `u` changes as g does.

    Attributes:
        weights: Those of the marks.
        added: What walls and ends give.
        matrices: If each coordinate jumps by itself: for each axis one matrix, or one for each mark.
        stencils: Otherwise, for each mark and node: whether it lands inside, and each axis's `_stencil`.
    """

    weights: Float[Array, " marks"]
    added: Array
    matrices: list[Array] | None
    stencils: Any

    def __init__(self, functions: Pointwise, leaps: Leaps, axes: list[Axis], t: Array) -> None:
        d, domain, source, nodes = len(axes), functions.domain, leaps.source, [axis.x for axis in axes]
        apart = d == 1 or (leaps.apart and domain is None)
        single = apart and sum(leaps.random) < 2
        many = single and axes[0].first is not None and not leaps.timed
        share = (axes[0].last + 1).astype(t.dtype) / axes[0].w.size
        count = (_POINTS_IN_A_MATRIX if many else _POINTS)[source.marks - 1]
        count = max(count, _POINTS_WITH_A_WALL) if many and domain and domain.absorbing.any() else count
        marks, self.weights = rule(source.marks, count, 2 / (1 + share), t.dtype)

        def landed(e: Array, x: Array) -> tuple[list[Array], Any, Array]:
            new, kept, added = source.landing(t, x, e), True, jnp.zeros_like(t)
            if domain is not None:
                new, kept, added = domain.landed(t, domain.wrapped(new))
            near = [_clipped(axis, new[k]) for k, axis in enumerate(axes)]
            return near, kept, added + where(kept, finite(functions.terminal(*new) - functions.terminal(*near)), 0)

        def gather(total: Array, mark: tuple[Array, Array]) -> tuple[Array, Any]:
            near, kept, added = over_nodes(functools.partial(landed, mark[0]), nodes)
            if not apart:
                return total + mark[1] * added, (kept, list(map(_stencil, axes, near)))
            lines = [a[tuple(slice(None) if j == k else 0 for j in range(d))] for k, a in enumerate(near)]
            return total + mark[1] * added, (kept if d == 1 else True, list(map(_stencil, axes, lines)))

        blank = jnp.zeros([axis.w.size for axis in axes], t.dtype)
        self.added, (kept, stencils) = jax.lax.scan(jax.checkpoint(gather), blank, (marks, self.weights))
        self.matrices, self.stencils = None, None if apart else (kept, stencils)
        if apart:
            shares = kept.reshape(count, -1) * (self.weights[:, None] if single else 1)
            self.matrices = [_matrix(first, weights, shares, single) for first, weights in stencils]

    def linear(self, u: Array) -> Array:
        """Without `added`."""
        if self.matrices is not None and self.matrices[0].ndim == 2:
            return _along_axes(self.matrices, u)

        def add(total: Array, mark: tuple[Array, Any]) -> tuple[Array, None]:
            found = _gathered(u, *mark[1]) if self.matrices is None else _along_axes(mark[1], u)
            return total + mark[0] * found, None

        return jax.lax.scan(add, jnp.zeros_like(u), (self.weights, self.matrices or self.stencils))[0]


def _matrix(first: Array, weights: Float[Array, "marks size n"], shares: Array, summed: bool) -> Array:
    count, size, n = weights.shape
    rows, columns = np.arange(n, dtype=np.int32), first[:, None] + np.arange(size, dtype=np.int32)[:, None]
    if summed:
        return jnp.zeros((n, n), weights.dtype).at[rows, columns].add(weights * shares[:, None])
    return jnp.zeros((count, n, n), weights.dtype).at[np.arange(count)[:, None, None], rows, columns].set(weights)


def _along_axes(matrices: list[Array], u: Array) -> Array:
    for matrix in matrices:  # Each product moves its axis to the back.
        u = jnp.tensordot(u, matrix, (0, 1), precision="highest")
    return u


def _gathered(u: Array, kept: Array, stencils: list[tuple[Array, Array]]) -> Array:
    def contracted(index: Any, k: int) -> Any:
        if k == u.ndim:
            return u.ravel().at[index].get(mode="promise_in_bounds")
        first, weights = stencils[k]
        return sum(own * contracted(index * u.shape[k] + first + j, k + 1) for j, own in enumerate(weights))

    return where(kept, contracted(0, 0), 0)
