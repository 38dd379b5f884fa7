"""Between the nodes of a lattice or a grid."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

# All the dates of a solve share so many times the points that g gets, and each has at least so many.
_SHARED, _FEWEST = 4, 32


def lagrange(knots: Float[Array, " n"], point: Array, used: Array | None = None) -> Float[Array, " n"]:
    """The weights of polynomial interpolation through `knots`, or through those that are `used`."""
    others: Any = ~np.eye(len(knots), dtype=bool)
    if used is not None:
        others = others & used & used[:, None]
    ratios = jnp.where(others, (point - knots)[:, None] / jnp.where(others, knots[None] - knots[:, None], 1), 1)
    weights = functools.reduce(jnp.multiply, list(ratios))
    return weights if used is None else weights * used


def hat_points(d: int, count: int, shift: Any = 0.5) -> Any:
    """A rank-one lattice rule, mapped to the density `Π_i (1 - |k_i|)`. By default it is symmetric about zero."""
    xp = np if isinstance(shift, float) else jnp
    strides = 2 * (count / 2 * (np.arange(d) * (np.sqrt(5) - 1) / 2 % 1)).astype(int) + 1
    centred = 2 * (shift + (np.arange(count)[:, None] * strides + strides // 2) % count) / count - 1
    return xp.sign(centred) * (1 - xp.sqrt(1 - xp.abs(centred)))


def points_for_date(d: int, most: int, dates: int, date: Array, dtype: Any) -> Float[Array, "points d"]:
    """Each date has its own shift, so that the errors in placing a jump cancel over many."""
    count = min(max(2 ** int(np.log2(max(_SHARED * most / dates, 1))), _FEWEST), most)
    return hat_points(d, count, (0.5 + date.astype(dtype) * ((5**0.5 - 1) / 2)) % 1).astype(dtype)
