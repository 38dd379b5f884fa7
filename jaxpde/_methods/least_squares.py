"""Damped Gauss-Newton iterations (Levenberg-Marquardt)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxpde._core.team import Share

# Rejected steps, each with more damping, that one Jacobian may serve.
_RETRIES = 5
_RAISE, _LOWER = 6.0, 4.0
# A parameter that does little is damped as if a change of its own scale moved the residuals by the root of this.
# Otherwise a unit that the points barely reach could grow without bound where they do not.
_FLOOR = 0.03


class Fit(NamedTuple):
    """`loss` is the mean squared residual, and `curvature` the lower triangle of the last `JᵀJ` with the prior's."""

    parameters: Any
    damping: Float[Array, ""]
    loss: Float[Array, ""]
    curvature: Float[Array, "n n"]


def normal_equations(jacobian: Any, residuals: Float[Array, " rows"], share: Share) -> tuple[Array, Array]:
    """The lower triangle of `JᵀJ`, by blocks, which skips a third of the full product; and `Jᵀr`."""
    columns = jnp.concatenate([leaf.reshape(-1, len(residuals)) for leaf in jax.tree.leaves(jacobian)])
    bands = jnp.array_split(share.masked(columns), 3)
    lower = [[a @ b.T for b in bands[: i + 1]] for i, a in enumerate(bands)]
    lower, gradient = share.team.sum((lower, jnp.concatenate([band @ residuals for band in bands])))
    upper = [[jnp.zeros((len(a), len(b)), a.dtype) for b in bands[i + 1 :]] for i, a in enumerate(bands)]
    return jnp.block([left + right for left, right in zip(lower, upper, strict=True)]), gradient


def minimise(
    residuals: Callable[[Any], tuple[Float[Array, " rows"], Any]],
    jacobian: Callable[[Any, Any], Any],
    parameters: Any,
    scales: Any,
    damping: Array,
    iterations: Array | int,
    share: Share,
    prior: Float[Array, "n n"] | None = None,
) -> tuple[Fit, Float[Array, ""]]:
    """The fit, and the loss that it started from.

    `residuals(parameters)` also returns whatever `jacobian(parameters, that)` needs. The Jacobian is a pytree
    like the parameters, with one more axis, the last, for the rows of `share`. `scales` is a large change in each
    parameter. `prior` is the lower triangle of a matrix P: a move by δ then adds `δ·Pδ` to the sum of squares.
    """
    start, unravel = ravel_pytree(parameters)
    residuals = jax.jit(residuals)  # Each is traced once, for its shapes and for the loop.
    held = None if prior is None else jnp.tril(prior) + jnp.tril(prior, -1).T

    @jax.jit
    def linearise(flat: Array, found: tuple[Array, Any]) -> tuple[Array, Array]:
        matrix, gradient = normal_equations(jacobian(unravel(flat), found[1]), found[0], share)
        return (matrix, gradient) if held is None else (matrix + held, gradient + held @ (flat - start))

    found = jax.eval_shape(lambda flat: residuals(unravel(flat)), start)
    shapes = jax.eval_shape(linearise, start, found)
    floor = _FLOOR * share.total / ravel_pytree(scales)[0] ** 2
    eps = float(jnp.finfo(start.dtype).eps)
    least = 2 * len(start) ** 0.5 * eps

    # One loop serves for the first evaluation, new Jacobians and retries, so each is compiled only once.
    def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
        flat, trial, loss, first, damping, system, accepted, rejected = state
        found = residuals(unravel(trial))
        trial_loss = share.mean(found[0] ** 2)
        if held is not None:
            trial_loss += (trial - start) @ held @ (trial - start) / share.total
        better = trial_loss < loss
        first = jnp.where(accepted + rejected == 0, trial_loss, first)
        flat, loss = jnp.where(better, trial, flat), jnp.where(better, trial_loss, loss)
        damping = jnp.where(better, jnp.where(accepted > 0, damping / _LOWER, damping), damping * _RAISE)
        damping = jnp.clip(damping, least, 1e3)
        accepted, rejected = accepted + better, jnp.where(better, 0, rejected + 1)
        # After an exact fit, rounding would decide which steps are accepted, and so the next fit's damping.
        accepted = jnp.where(loss < eps**1.5, iterations + 1, accepted).astype(accepted.dtype)
        more = accepted <= iterations
        system = jax.lax.cond(better & more, lambda: linearise(flat, found), lambda: system)

        def step() -> Array:
            matrix, gradient = system
            diagonal = jnp.diag(matrix)
            damped = matrix + jnp.diag(damping * (diagonal + floor))
            return jax.scipy.linalg.cho_solve((jax.lax.linalg.cholesky(damped, symmetrize_input=False), True), gradient)

        trial = flat - jax.lax.cond(more, step, lambda: jnp.zeros_like(system[1]))
        return flat, trial, loss, first, damping, system, accepted, rejected

    unknown = jnp.asarray(jnp.inf, start.dtype)
    system = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
    state = (
        start,
        start,
        unknown,
        unknown,
        jnp.asarray(damping, start.dtype),
        system,
        jnp.int32(0),
        jnp.int32(0),
    )
    flat, _, loss, first, damping, (curvature, _), *_ = jax.lax.while_loop(
        lambda state: (state[-2] <= iterations) & (state[-1] <= _RETRIES), advance, state
    )
    return Fit(unravel(flat), damping, loss, curvature), first
