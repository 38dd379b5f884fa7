"""G and its slopes at each node of each line through an anchor. Arrays are `(nodes, d)`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpde._problem import Equation, Jet

# Lines are evaluated in batches that hold about this many numbers, which stay in a processor's cache.
_BATCH = 2**16
# Gauss's rule on [0, 1], exact up to degree five.
_POINTS, _WEIGHTS = 0.5 + 0.15**0.5 * np.array([-1, 0, 1]), np.array([5, 8, 5]) / 18


class Lines(NamedTuple):
    """The state and the jet along each line. `middle` is the anchor's node on each."""

    x: Float[Array, "nodes d"]
    y: Float[Array, "nodes d"]
    z: Float[Array, "nodes d"]
    gamma: Float[Array, "nodes d"]
    middle: Array

    def anchor(self, size: int) -> tuple[Array, Jet]:
        x, y, z, gamma = (anchored(array, self.middle) for array in self[:4])
        return x, Jet(y[0], z, jnp.pad(gamma, (0, size - len(x))))


def anchored(array: Float[Array, "nodes d"], middle: Array) -> Float[Array, " d"]:
    return array[middle, jnp.arange(len(middle))]


def on_lines(function: Any, cost: int, *arrays: Array) -> Any:
    """`function(axis, *one node's numbers)` at every node. `cost` is how many numbers one call handles."""
    (nodes, d), line = arrays[0].shape, jax.vmap(function, (None, *[0] * len(arrays)))
    batch = max(k for k in range(1, d + 1) if d % k == 0 and (k == 1 or k * nodes * cost <= _BATCH))
    found = jax.lax.map(lambda own: line(*own), (jnp.arange(d), *(a.T for a in arrays)), batch_size=batch)
    return jax.tree.map(jnp.transpose, found)


def one_by_one(equation: Equation, t: Array, lines: Lines) -> tuple[Array, Jet]:
    """For any G, at a cost of `d` calls for each node."""
    axes, entries = jnp.arange(equation.d), jnp.arange(equation.pattern.size)
    x0, jet0 = lines.anchor(len(entries))

    def at_node(axis: Array, x: Array, *own: Array) -> tuple[Array, Jet]:
        def generator(jet: Jet) -> Array:
            z, gamma = jnp.where(axes == axis, jet.z, jet0.z), jnp.where(entries == axis, jet.gamma, jet0.gamma)
            return equation(t, jnp.where(axes == axis, x, x0), Jet(jet.y, z, gamma))

        return jax.value_and_grad(generator)(Jet(*own))

    return on_lines(at_node, len(entries), *lines[:4])


def all_at_once(equation: Equation, t: Array, lines: Lines) -> tuple[Array, Jet]:
    """The same if G is a sum over coordinates, at a cost of a few calls for each node.

    One gradient then holds the slopes of every term, and a term is the integral of its slopes: along its line at a
    jet of zero, and then out to its own jet. That is exact for a kink at zero, as uncertain volatility has.
    """
    d, size, dtype = equation.d, equation.pattern.size, equation.dtype
    (x0, jet0), points, weights = lines.anchor(size), _POINTS.astype(dtype), _WEIGHTS.astype(dtype)
    shared, slope = equation.linearise(t, x0, jet0)

    def slopes(share: Array, x: Array, z: Array, gamma: Array) -> tuple[Array, Array]:
        found = equation.linearise(t, x, Jet(jet0.y, share * z, jnp.pad(share * gamma, (0, size - d))))[1]
        return found.z, found.gamma[:d]

    everywhere = jax.vmap(jax.vmap(slopes, (None, 0, 0, 0)), (0, None, None, None))
    drift, diffusion = everywhere(jnp.append(points, dtype.type(1)), lines.x, lines.z, lines.gamma)
    outwards = jnp.tensordot(weights, drift[:-1] * lines.z + diffusion[:-1] * lines.gamma, 1)
    gaps, flat = jnp.diff(lines.x, axis=0), Jet(jet0.y, 0 * jet0.z, 0 * jet0.gamma)
    pulls = jax.vmap(jax.vmap(jax.grad(lambda x: equation(t, x, flat))))(lines.x[:-1] + points[:, None, None] * gaps)
    along = jnp.pad(jnp.cumsum(gaps * jnp.tensordot(weights, pulls, 1), axis=0), ((1, 0), (0, 0)))
    terms = outwards + along + slope.y * lines.y
    return shared + terms - anchored(terms, lines.middle), Jet(jnp.full_like(terms, slope.y), drift[-1], diffusion[-1])
