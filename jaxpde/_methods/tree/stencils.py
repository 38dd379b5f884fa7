"""The tree's two linear maps: differences between neighbouring nodes, and extrapolation to the edge.

Autodiff would transpose every shifted slice into a padded copy of the whole lattice, which XLA makes slowly. So
each map also states its transpose, in shifted slices again, and takes its tangent to be the transpose of that.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

Nodal = Float[Array, "*nodes"]
# The order of the difference along each axis. Order 0 is the mean, in which each neighbour has the weight `side`.
Orders = tuple[int, ...]


def _stencil(u: Nodal, axis: int, order: int, side: Array) -> Nodal:
    down, middle, up = (jax.lax.slice_in_dim(u, i, i + u.shape[axis] - 2, axis=axis) for i in range(3))
    if order == 1:
        return up - down
    bend = (up - middle) + (down - middle)  # Exactly zero on a constant, in float32 too.
    return bend if order else middle + side * bend


def _separably(u: Nodal, side: Array, wanted: tuple[Orders, ...]) -> list[Nodal]:
    @cache
    def along(orders: Orders) -> Nodal:
        return _stencil(along(orders[:-1]), len(orders) - 1, orders[-1], side) if orders else u

    return [along(orders) for orders in wanted]


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def _differences(u: Nodal, side: Array, wanted: tuple[Orders, ...]) -> list[Nodal]:
    return _separably(u, side, wanted)


@partial(_differences.defjvp, symbolic_zeros=True)
def _differences_tangent(wanted: tuple[Orders, ...], primals: Any, tangents: Any) -> tuple[list[Nodal], list[Nodal]]:
    u, side = primals

    def transpose(*weights: Nodal) -> Nodal:
        pending = dict(zip(wanted, jax.lax.optimization_barrier([jnp.pad(a, 2) for a in weights]), strict=True))
        for axis in reversed(range(u.ndim)):
            merged: dict[Orders, Nodal] = {}
            for orders, grid in pending.items():
                term = _stencil(-grid if orders[-1] == 1 else grid, axis, orders[-1], side)
                merged[orders[:-1]] = merged[orders[:-1]] + term if orders[:-1] in merged else term
            pending = merged
        return pending[()]

    values, by_side = jax.jvp(lambda side: _separably(u, side, wanted), (side,), (jnp.ones_like(side),))
    change = jnp.zeros_like(u) if isinstance(tangents[0], SymbolicZero) else tangents[0]
    changes = list(jax.linear_transpose(transpose, *values)(change))
    if not isinstance(tangents[1], SymbolicZero):
        everywhere = jnp.broadcast_to(tangents[1], values[0].shape)  # Once, so that its transpose is one sum.
        changes = [change + everywhere * rate for change, rate in zip(changes, by_side, strict=True)]
    return jax.lax.optimization_barrier(values), changes


def _extrapolated(inner: Nodal) -> Nodal:
    for axis in reversed(range(inner.ndim)):
        a, b, y, z = (jax.lax.index_in_dim(inner, i, axis) for i in (0, 1, -2, -1))
        inner = jnp.concatenate([2 * a - b, inner, 2 * z - y], axis)
    return inner


@jax.custom_jvp
def _extended(inner: Nodal) -> Nodal:
    return _extrapolated(inner)


@_extended.defjvp
def _extended_tangent(primals: Any, tangents: Any) -> tuple[Nodal, Nodal]:
    def transpose(weights: Nodal) -> Nodal:
        for axis, size in enumerate(weights.shape):
            low, a, b, middle, y, z, high = jnp.split(weights, [1, 2, 3, size - 3, size - 2, size - 1], axis)
            weights = jnp.concatenate([a + 2 * low, b - low, middle, y - high, z + 2 * high], axis)
        return weights

    value = _extrapolated(*primals)
    return value, jax.linear_transpose(transpose, value)(*tangents)[0]


def maps(
    reversible: bool,
) -> tuple[Callable[[Nodal, Array, tuple[Orders, ...]], list[Nodal]], Callable[[Nodal], Nodal]]:
    """`differences(u, side, wanted)`, at all nodes but the outermost; and linear extrapolation by one node all round.

    If not `reversible` they have autodiff's own rules, which are the faster in forward mode.
    """
    return (_differences, _extended) if reversible else (_separably, _extrapolated)
