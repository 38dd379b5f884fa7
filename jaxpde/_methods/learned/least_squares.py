"""Damped Gauss-Newton iterations (Levenberg-Marquardt)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxpde._support import Shard, zeros_of
from jaxpde._tracing import frozen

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


def _bands(leaves: list[Array]) -> list[Float[Array, "parameters rows"]]:
    """About three runs of the parameters. The first leaf, the largest, is kept apart: XLA joins it to others slowly."""
    first, rest = leaves[0], jnp.concatenate([leaf.reshape(-1, leaf.shape[-1]) for leaf in leaves[1:]])
    count = min(max(round(3 * first.size / (first.size + rest.size)), 1), len(first))
    parts = [*jnp.array_split(first, count), *jnp.array_split(rest, max(3 - count, 1))]
    return [part.reshape(-1, part.shape[-1]) for part in parts]


def normal_equations(jacobian: Any, residuals: Float[Array, " rows"], shard: Shard) -> tuple[Array, Array]:
    """The lower triangle of `JᵀJ`, by blocks, which skips a third of the full product; and `Jᵀr`."""
    bands = [shard.masked(band) for band in _bands(jax.tree.leaves(jacobian))]
    lower = [[a @ b.T for b in bands[: i + 1]] for i, a in enumerate(bands)]
    lower, gradient = shard.devices.sum((lower, jnp.concatenate([band @ residuals for band in bands])))
    upper = [[jnp.zeros((len(a), len(b)), a.dtype) for b in bands[i + 1 :]] for i, a in enumerate(bands)]
    return jnp.block([left + right for left, right in zip(lower, upper, strict=True)]), gradient


def _least_damping(vector: Array) -> float:
    """Any less, and rounding would often make the normal equations indefinite."""
    return 2 * len(vector) ** 0.5 * float(jnp.finfo(vector.dtype).eps)


def _factor(matrix: Array, scales: Array, damping: Array, rows: int) -> Array:
    """Cholesky's, of the damped normal equations. `scales` is a large change in each parameter."""
    damped = matrix + jnp.diag(damping * (jnp.diag(matrix) + _FLOOR * rows / scales**2))
    return jax.lax.linalg.cholesky(damped, symmetrize_input=False)


def _damped_step(system: tuple[Array, Array], scales: Array, damping: Array, rows: int) -> Array:
    return jax.scipy.linalg.cho_solve((_factor(system[0], scales, damping, rows), True), system[1])


def only_step(system: tuple[Array, Array], scales: Array, damping: float, rows: int) -> Array:
    """A step that no later one can put right, so its damping rises until the factor exists. If none does, it is 0."""
    (matrix, scales), gradient = frozen((system[0], scales)), system[1]
    _, factor = jax.lax.while_loop(
        lambda state: ~jnp.isfinite(state[1]).all() & (state[0] < 1),
        lambda state: (_RAISE * state[0], _factor(matrix, scales, state[0], rows)),
        (jnp.asarray(max(damping, _least_damping(gradient)), matrix.dtype), jnp.full_like(matrix, jnp.nan)),
    )
    exists = jnp.isfinite(factor).all()
    factor = jnp.where(exists, factor, jnp.eye(len(factor), dtype=factor.dtype))
    return exists * jax.scipy.linalg.cho_solve((factor, True), gradient)


def minimise(
    residuals: Callable[[Any], tuple[Float[Array, " rows"], Any]],
    jacobian: Callable[[Any, Any], Any],
    parameters: Any,
    scales: Any,
    damping: Array,
    iterations: Array | int,
    shard: Shard,
    prior: Float[Array, "n n"] | None = None,
    enough: Array | float = 0.0,
) -> tuple[Fit, Float[Array, ""]]:
    """The fit, and the loss that it started from.

    `residuals(parameters)` also returns whatever `jacobian(parameters, that)` needs. The Jacobian is a pytree
    like the parameters, with one more axis, the last, for the rows of `shard`. `scales` is a large change in each
    parameter. `prior` is the lower triangle of a matrix P: a move by δ then adds `δ·Pδ` to the sum of squares.
    It stops at a loss that is `enough`.
    """
    start, unravel = ravel_pytree(parameters)
    residuals = jax.jit(residuals)  # Each is traced once, for its shapes and for the loop.
    held = None if prior is None else jnp.tril(prior) + jnp.tril(prior, -1).T

    @jax.jit
    def linearise(flat: Array, found: tuple[Array, Any]) -> tuple[Array, Array]:
        matrix, gradient = normal_equations(jacobian(unravel(flat), found[1]), found[0], shard)
        return (matrix, gradient) if held is None else (matrix + held, gradient + held @ (flat - start))

    found = jax.eval_shape(lambda flat: residuals(unravel(flat)), start)
    shapes = jax.eval_shape(linearise, start, found)
    scales, eps = ravel_pytree(scales)[0], float(jnp.finfo(start.dtype).eps)

    # One loop serves for the first evaluation, new Jacobians and retries, so each is compiled only once.
    def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
        flat, trial, loss, first, damping, system, accepted, rejected = state
        found = residuals(unravel(trial))
        trial_loss = shard.mean(found[0] ** 2)
        if held is not None:
            trial_loss += (trial - start) @ held @ (trial - start) / shard.total
        better = trial_loss < loss
        first = jnp.where(accepted + rejected == 0, trial_loss, first)
        flat, loss = jnp.where(better, trial, flat), jnp.where(better, trial_loss, loss)
        damping = jnp.where(better, jnp.where(accepted > 0, damping / _LOWER, damping), damping * _RAISE)
        damping = jnp.clip(damping, _least_damping(start), 1e3)
        accepted, rejected = accepted + better, jnp.where(better, 0, rejected + 1)
        # After an exact fit, rounding would decide which steps are accepted, and so the next fit's damping.
        accepted = jnp.where(loss < eps**1.5 + enough, iterations + 1, accepted).astype(accepted.dtype)
        more = accepted <= iterations
        system = jax.lax.cond(better & more, lambda: linearise(flat, found), lambda: system)
        trial = jax.lax.cond(more, lambda: flat - _damped_step(system, scales, damping, shard.total), lambda: flat)
        return flat, trial, loss, first, damping, system, accepted, rejected

    unknown = jnp.asarray(jnp.inf, start.dtype)
    state = start, start, unknown, unknown, jnp.asarray(damping, start.dtype), zeros_of(shapes), *[jnp.int32(0)] * 2
    flat, _, loss, first, damping, (curvature, _), *_ = jax.lax.while_loop(
        lambda state: (state[-2] <= iterations) & (state[-1] <= _RETRIES), advance, state
    )
    return Fit(unravel(flat), damping, loss, curvature), first
