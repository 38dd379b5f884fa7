"""The generalised conjugate residual method, which is GMRES in a form that can stop at any iteration."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxpde._tracing import finite

# Directions that are kept: as many as hold so many numbers, within this range.
_NUMBERS, _KEPT = 2**19, (16, 64)


def solved(apply: Callable[[Array], Array], right: Array, weights: Array, tolerance: Array | float, most: int) -> Array:
    """`x` such that `weights · (apply(x) - right)` is this share of `weights · right`. `apply` is near the identity."""
    kept, tiny = min(max(_NUMBERS // right.size, _KEPT[0]), _KEPT[1], most), jnp.finfo(right.dtype).tiny
    size = jnp.abs(finite(weights * right)).max() + tiny
    start = finite(weights * right).ravel() / size

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        i, x, left, directions, images = state
        image = finite(weights * apply(left.reshape(right.shape) / weights)).ravel()
        shares = (images @ image).at[i % kept].set(0)
        direction, image = left - shares @ directions, image - shares @ images
        direction, image = (a / (jnp.linalg.norm(image) + tiny**0.5) for a in (direction, image))
        step, slot = image @ left, i % kept
        return (
            i + 1,
            x + step * direction,
            left - step * image,
            directions.at[slot].set(direction),
            images.at[slot].set(image),
        )

    blank = jnp.zeros((kept, right.size), right.dtype)
    first: Any = jnp.int32(0), 0 * start, start, blank, blank
    enough = tolerance**2 * (start @ start)
    x = jax.lax.while_loop(lambda state: (state[0] < most) & (state[2] @ state[2] > enough), advance, first)[1]
    return size * x.reshape(right.shape) / weights
