"""The scheme's own Markov chain, `X_{i+1} = X_i + √h σ0 ξ`, drawn afresh whenever it is needed."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpde._methods.base import Task
from jaxpde._support import Stream

# A coordinate's position is read from a table of this many quantiles. They only say where the regression
# looks, so rounding them does not bias the expectations.
_QUANTILE_BITS = 14


def chain_sampler(task: Task, i: Array, count: int) -> Callable[[Stream], Float[Array, "count d"]]:
    """A function that draws `count` copies of `X_i`."""
    equation, scheme, steps = task.equation, task.scheme, task.steps
    h, x0 = equation.horizon / steps, equation.x0
    local = scheme.at(0 * h, x0)

    def replay(stream: Stream) -> Array:
        def advance(j: Array, x: Array) -> Array:
            def move(x: Array, bits: Array) -> Array:
                local = scheme.at(j * h, x)
                return x + local.move(h, local.xi(bits))

            return jax.vmap(move)(x, stream.child(j).bits(*x.shape))

        return jax.lax.fori_loop(0, i, advance, jnp.broadcast_to(x0, (count, equation.d)))

    def reach(sums: Array) -> Array:
        return x0 + jax.vmap(lambda xi: local.move(h, xi))(sums)

    if not scheme.constant:
        return replay
    if local.gaussian:
        return lambda stream: reach(jnp.sqrt(i.astype(h.dtype)) * local.xi(stream.bits(count, equation.d)))

    # With constant parameters the sum of the first `i` draws of ξ has a known law, so no path is followed.
    outcomes, probabilities = local.outcomes()
    start = jnp.zeros(2 * steps + 1, h.dtype).at[steps].set(1)
    law = jax.lax.fori_loop(0, i, lambda _, law: jnp.convolve(law, probabilities, mode="same"), start)
    levels = (jnp.arange(2**_QUANTILE_BITS, dtype=h.dtype) + 0.5) / 2**_QUANTILE_BITS
    table = (jnp.searchsorted(jnp.cumsum(law), levels) - steps) * outcomes[-1]
    return lambda stream: reach(table[stream.bits(count, equation.d) >> (32 - _QUANTILE_BITS)])
