"""Damped Gauss-Newton iterations (Levenberg-Marquardt)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

# Rejected steps, each with more damping, that one Jacobian may serve.
_RETRIES = 5
_RAISE, _LOWER = 6.0, 4.0
# A parameter that does little is damped as if it did this share of the average, so it cannot run away.
_FLOOR = 1e-2


class Fit(NamedTuple):
    """`loss` is the mean squared residual."""

    parameters: Any
    damping: Float[Array, ""]
    loss: Float[Array, ""]


def gram(columns: Float[Array, "parameters rows"]) -> Float[Array, "parameters parameters"]:
    """The lower triangle of `JᵀJ`, by bands, which skips three eighths of the full product."""
    count = len(columns)
    edges = [count * k // 4 for k in range(5)]
    bands = [columns[low:high] @ columns[:high].T for low, high in zip(edges, edges[1:], strict=False)]
    return jnp.concatenate([jnp.pad(band, ((0, 0), (0, count - band.shape[1]))) for band in bands])


def minimise(
    residuals: Callable[[Any], tuple[Float[Array, " rows"], Any]],
    jacobian: Callable[[Any, Any], Any],
    parameters: Any,
    damping: Array,
    iterations: Array | int,
) -> tuple[Fit, Float[Array, ""]]:
    """The fit, and the loss that it started from.

    `residuals(parameters)` also returns whatever `jacobian(parameters, that)` needs. The Jacobian is a pytree
    like the parameters, with one more axis, the last, for the rows.
    """
    start, unravel = ravel_pytree(parameters)
    least = 8 * len(start) ** 0.5 * jnp.finfo(start.dtype).eps
    shapes = jax.eval_shape(residuals, parameters)
    rows = shapes[0].shape[0]

    def normal_equations(flat: Array, found: tuple[Array, Any]) -> tuple[Array, Array]:
        leaves = jax.tree.leaves(jacobian(unravel(flat), found[1]))
        columns = jnp.concatenate([leaf.reshape(-1, rows) for leaf in leaves])
        return gram(columns), columns @ found[0]

    # One loop serves for the first evaluation, new Jacobians and retries, so each is compiled only once.
    def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
        flat, trial, loss, first, damping, system, accepted, rejected = state
        found = residuals(unravel(trial))
        trial_loss = jnp.mean(found[0] ** 2)
        better = trial_loss < loss
        first = jnp.where(accepted + rejected == 0, trial_loss, first)
        flat, loss = jnp.where(better, trial, flat), jnp.where(better, trial_loss, loss)
        damping = jnp.where(better, jnp.where(accepted > 0, damping / _LOWER, damping), damping * _RAISE)
        damping = jnp.clip(damping, least, 1e3)
        accepted, rejected = accepted + better, jnp.where(better, 0, rejected + 1)
        more = accepted <= iterations
        system = jax.lax.cond(better & more, lambda: normal_equations(flat, found), lambda: system)

        def step() -> Array:
            matrix, gradient = system
            diagonal = jnp.diag(matrix)
            damped = matrix + jnp.diag(damping * (diagonal + _FLOOR * diagonal.mean()))
            return jax.scipy.linalg.cho_solve((jax.lax.linalg.cholesky(damped, symmetrize_input=False), True), gradient)

        trial = flat - jax.lax.cond(more, step, lambda: jnp.zeros_like(flat))
        return flat, trial, loss, first, damping, system, accepted, rejected

    unknown = jnp.asarray(jnp.inf, start.dtype)
    system = jnp.zeros((len(start), len(start)), start.dtype), jnp.zeros_like(start)
    state = start, start, unknown, unknown, jnp.asarray(damping, start.dtype), system, jnp.int32(0), jnp.int32(0)
    flat, _, loss, first, damping, *_ = jax.lax.while_loop(
        lambda state: (state[-2] <= iterations) & (state[-1] <= _RETRIES), advance, state
    )
    return Fit(unravel(flat), damping, loss), first
