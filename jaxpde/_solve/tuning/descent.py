"""Adam, with a step that shrinks, on losses that have corners."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxpde._support import either
from jaxpde._tracing import finite

# The parameters are logarithms or entries of a matrix near the identity. The last step sets how close they get.
_ITERATIONS, _FIRST_STEP, _LAST_STEP = 400, 0.1, 2e-5


def descend(loss: Callable[[Any], tuple[Array, Array]], start: Any) -> Any:
    """`loss` returns what to descend on, and a score. The result is the iterate with the least score."""
    import optax  # Here, since it takes a while to import and few programs need it.

    schedule = optax.exponential_decay(_FIRST_STEP, _ITERATIONS, _LAST_STEP / _FIRST_STEP)
    # A short memory, since the gradient jumps in size whenever a constraint starts to bind.
    optimiser = optax.adam(schedule, b1=0.8, b2=0.95)
    dtype = jax.tree.leaves(start)[0].dtype

    def advance(_: Array, state: tuple[Any, ...]) -> tuple[Any, ...]:
        parameters, memory, best, least = state
        gradient, score = jax.grad(loss, has_aux=True)(parameters)
        best = either(score < least, parameters, best)
        updates, memory = optimiser.update(jax.tree.map(finite, gradient), memory)
        return optax.apply_updates(parameters, updates), memory, best, jnp.fmin(score, least).astype(dtype)

    return jax.lax.fori_loop(0, _ITERATIONS, advance, (start, optimiser.init(start), start, jnp.array(jnp.inf, dtype)))[
        2
    ]
