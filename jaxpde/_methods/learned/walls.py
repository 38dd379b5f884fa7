"""Points on the walls and beyond them, at which the built-in model is fitted."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpde._problem import Equation
from jaxpde._tracing import finite

# One point in this many is given up for a wall.
WALL_EVERY = 4


class Near(NamedTuple):
    """Which points are nearest a wall; and for each, that wall, its distance, its foot there and the inward normal."""

    chosen: Array
    walls: Array
    distances: Float[Array, " n"]
    feet: Float[Array, "n d"]
    normals: Float[Array, "n d"]


def nearest_walls(equation: Equation, x: Float[Array, "m d"], scale: Array, count: int, which: Any = True) -> Near:
    """Paths meet a wall most often where they come closest to it."""
    domain = equation.domain
    assert domain is not None
    distances = jnp.where(which, jax.vmap(domain.distances, (0, None))(x, scale), jnp.inf)
    chosen = jnp.argsort(distances.min(axis=1))[:count]
    walls = jnp.argmin(distances[chosen], axis=1)
    feet, normals = jax.vmap(domain.foot, (0, 0, None))(x[chosen], walls, scale)
    return Near(chosen, walls, distances[chosen].min(axis=1), feet, normals)


def with_images(equation: Equation, x: Float[Array, "n d"], scale: Array) -> tuple[Array, Float[Array, " n"]]:
    """Points, and g at them. Some are mirror images in a Dirichlet wall, where g is reflected oddly about its value.

    Diffusion from such a start keeps the wall's value, as in the method of images.
    """
    values = jax.vmap(equation.terminal)(x)
    if (domain := equation.domain) is None or not domain.absorbing.any():
        return x, values
    kept = len(x) - len(x) // WALL_EVERY
    near = nearest_walls(equation, x[:kept], scale, len(x) - kept, domain.absorbing)
    data = jax.vmap(lambda foot, wall: domain.values(equation.horizon, foot)[wall])(near.feet, near.walls)
    images, reflected = 2 * near.feet - x[near.chosen], finite(2 * data - values[near.chosen])
    return x.at[kept:].set(images), values.at[kept:].set(reflected)
