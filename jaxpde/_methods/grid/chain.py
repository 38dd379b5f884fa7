"""The monotone scheme's matrix over the whole grid, and solving with it. Arrays are `(components, *nodes)`.

A step in time can do with one factor for each axis. A stationary problem takes steps of any length, and cannot.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpde._methods.grid.arrays import along
from jaxpde._methods.tridiagonal import Bands
from jaxpde._support import linalg

# The most unknowns in a slab that is inverted whole. Larger grids are first coarsened.
_LARGEST_SLAB = 300
# A matrix up to this size is inverted by plain arithmetic, which is quicker than a call of LAPACK.
_SMALL = 8

Solver = Callable[[Array], Array]


class Chain(NamedTuple):
    """A row is `middle · v`, less `lower` and `upper` times its neighbours, and `coupling` times the others.

    Attributes:
        periods: For each axis, the node that repeats the first, or None.
        volumes: How much each row counts when rows are added together.
    """

    middle: Array
    lower: list[Array]
    upper: list[Array]
    coupling: Float[Array, "m m *nodes"] | None
    periods: list[Array | None]
    volumes: Array

    def _beside(self, k: int, offset: int) -> Array:
        """The index of each node's neighbour. An end has none, and no link to it."""
        n, period = self.middle.shape[k + 1], self.periods[k]
        return jnp.clip(jnp.arange(n) + offset, 0, n - 1) if period is None else (jnp.arange(n) + offset) % period

    def _links(self) -> list[tuple[int, Array, Array]]:
        pairs = enumerate(zip(self.lower, self.upper, strict=True))
        return [(k, self._beside(k, side), rate) for k, pair in pairs for side, rate in zip((-1, 1), pair, strict=True)]

    def apply(self, v: Array) -> Array:
        found = self.middle * v - sum(rate * jnp.take(v, to, k + 1, mode="clip") for k, to, rate in self._links())
        return found if self.coupling is None else found - (self.coupling * v[None]).sum(axis=1)

    def solver(self) -> Solver:
        """Exact on a small grid with some axis that is not periodic. Otherwise it is one cycle on two grids."""
        (m, *nodes), open_axes = self.middle.shape, [k for k, period in enumerate(self.periods) if period is None]
        outer = max(open_axes or range(len(nodes)), key=nodes.__getitem__)
        inner = nodes[:outer] + nodes[outer + 1 :]
        fitting = (c for c in range(1, max(nodes)) if m * math.prod(-(-n // c) for n in inner) <= _LARGEST_SLAB)
        width = next(fitting, max(nodes)) if inner else 1
        if width == 1:
            return self._by_slabs(outer)
        coarse = self._coarsened(width)._by_slabs(outer)

        def solve(right: Array) -> Array:
            v = coarse(_summed(self.volumes * right, width, len(nodes)))
            for k, n in enumerate(nodes):
                v = jax.lax.slice_in_dim(v.repeat(width, k + 1), 0, n, axis=k + 1)
            v = jnp.where(self.volumes > 0, v, right / self.middle)
            for k, (lower, upper) in enumerate(zip(self.lower, self.upper, strict=True)):
                v += Bands(lower, self.middle, upper).solve(right - self.apply(v), k + 1)
            return v

        return solve

    def _coarsened(self, width: int) -> "Chain":
        """Galerkin's matrix for functions that are constant on blocks of nodes. It is a chain too."""
        d, live = len(self.periods), self.volumes > 0
        middle, crossing = self.middle, []
        for k, to, rate in self._links():
            rate = jnp.where(jnp.take(live, to, k + 1, mode="clip"), rate, 0)
            leaves = along(to // width != jnp.arange(len(to)) // width, k + 1, d + 1)
            middle -= jnp.where(leaves, 0, rate)
            crossing.append(jnp.where(leaves, rate, 0))
        coupling = None if self.coupling is None else _summed(self.volumes[:, None] * self.coupling * live, width, d)
        middle, *crossing = (_summed(self.volumes * a, width, d) for a in (middle, *crossing))
        periods = [None if period is None else -(-period // width) for period in self.periods]
        return Chain(jnp.where(middle == 0, 1, middle), crossing[::2], crossing[1::2], coupling, periods, middle)

    def _by_slabs(self, outer: int) -> Solver:
        """Thomas's elimination along one axis, with a dense inverse for each slab across it. It omits a seam there."""
        shape = self.middle.shape
        slab = shape[: outer + 1] + shape[outer + 2 :]
        numbers = np.arange(math.prod(slab)).reshape(slab)

        def slabs(a: Array) -> Array:
            return jnp.moveaxis(a / self.middle, outer + 1, 0).reshape(-1, numbers.size)

        links = [(jnp.take(numbers, to, k + (k < outer)), rate) for k, to, rate in self._links() if k != outer]
        if self.coupling is not None:
            links += [(jnp.broadcast_to(numbers[j], slab), self.coupling[:, j]) for j in range(shape[0])]
        rows, lower, upper = numbers.ravel(), slabs(self.lower[outer]), slabs(self.upper[outer])

        def eliminate(before: Array, row: Any) -> tuple[Array, Array]:
            matrix = jnp.eye(numbers.size, dtype=before.dtype) - row[0][:, None] * before
            for (columns, _), rate in zip(links, row[2], strict=True):
                matrix = matrix.at[rows, columns.ravel()].add(-rate, unique_indices=True)
            found = linalg.inverted(matrix) if numbers.size <= _SMALL else linalg.inverse(matrix)
            return found * row[1], found

        nothing = jnp.zeros((numbers.size,) * 2, lower.dtype)
        inverses = jax.lax.scan(eliminate, nothing, (lower, upper, [slabs(rate) for _, rate in links]))[1]

        def times(matrix: Array, v: Array) -> Array:
            return (matrix * v).sum(axis=1) if len(v) <= _SMALL else matrix @ v

        def solve(right: Array) -> Array:
            rows = inverses, lower, slabs(right)
            v = jax.lax.scan(lambda v, row: (times(row[0], row[2] + row[1] * v),) * 2, nothing[0], rows)[1]
            rows = inverses, upper, v
            v = jax.lax.scan(lambda v, row: (row[2] + times(row[0], row[1] * v),) * 2, nothing[0], rows, reverse=True)[
                1
            ]
            return jnp.moveaxis(v.reshape(-1, *slab), 0, outer + 1)

        return solve


def transposed(solve: Solver, like: Array) -> Solver:
    pull_back = jax.vjp(solve, jnp.zeros_like(like))[1]
    return lambda right: pull_back(right)[0]


def _summed(a: Array, width: int, d: int) -> Array:
    """Over blocks of the last `d` axes."""
    lead = a.ndim - d
    a = jnp.pad(a, [(0, 0)] * lead + [(0, -n % width) for n in a.shape[lead:]])
    shape = functools.reduce(lambda shape, n: (*shape, n // width, width), a.shape[lead:], a.shape[:lead])
    return a.reshape(shape).sum(axis=range(lead + 1, len(shape), 2))
