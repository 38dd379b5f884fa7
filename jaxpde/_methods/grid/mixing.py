"""Anderson's mixing of a fixed-point iteration. On a linear one it is GMRES, so it cannot diverge."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxpde._methods.grid.arrays import where
from jaxpde._tracing import frozen

# A change in the residual is of no use if all but this many roundings of it lie along the earlier ones.
_ROUNDINGS = 1e3


def mixed(iterate: Callable[[tuple], tuple], start: tuple, counted: Array, iterations: int) -> tuple:
    """Only the first entry is mixed, with the weights that make its residual least where that is `counted`.

    The changes in the residual are kept orthonormal, each beside the change in the result that goes with it.
    """
    limits = jnp.finfo(start[0].dtype)

    def advance(carry: Any, i: Array) -> tuple[Any, None]:
        guess, last, kept = carry
        found, *rest = iterate(guess)
        pair = jnp.stack([frozen(where(counted, found - guess[0], 0)), found]).reshape(2, -1)
        new = pair - last
        new -= jnp.tensordot(frozen(kept[:, 0] @ new[0]), kept, 1)
        size = jnp.linalg.norm(frozen(new[0]))
        useful = (i > 0) & (size > _ROUNDINGS * limits.eps * jnp.linalg.norm(frozen(last[0])) + limits.tiny**0.5)
        kept = kept.at[i].set(new * where(useful, 1 / size, 0))
        best = pair[1] - frozen(kept[:, 0] @ pair[0]) @ kept[:, 1]
        return ((best.reshape(found.shape), *rest), pair, kept), None

    blank = jnp.zeros((iterations, 2, start[0].size), limits.dtype)
    return jax.lax.scan(advance, (start, blank[0], blank), jnp.arange(iterations))[0][0]
