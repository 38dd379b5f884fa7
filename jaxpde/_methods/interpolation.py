"""Between the nodes of a lattice or a grid."""

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


def lagrange(knots: Float[Array, " n"], point: Array) -> Float[Array, " n"]:
    """The weights of polynomial interpolation through `knots`."""
    others = ~np.eye(len(knots), dtype=bool)
    ratios = jnp.where(others, (point - knots)[:, None] / jnp.where(others, knots[None] - knots[:, None], 1), 1)
    return functools.reduce(jnp.multiply, list(ratios))


def hat_points(d: int, count: int) -> np.ndarray:
    """A rank-one lattice rule, symmetric about zero, mapped to the density `Π_i (1 - |k_i|)`."""
    strides = 2 * (count / 2 * (np.arange(d) * (np.sqrt(5) - 1) / 2 % 1)).astype(int) + 1
    centred = 2 * ((np.arange(count)[:, None] * strides + strides // 2) % count + 0.5) / count - 1
    return np.sign(centred) * (1 - np.sqrt(1 - np.abs(centred)))
