"""Holding derivatives back, refusing them, and supplying the forward mode that a `custom_vjp` lacks."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxpde._tracing.walk import Operation, rewritten, walk


def frozen(tree: Any) -> Any:
    """`stop_gradient` on every array of a pytree."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if eqx.is_array(leaf) else leaf, tree)


def finite(array: Array) -> Array:
    """Zero in place of NaN and infinity."""
    return jnp.where(jnp.isfinite(array), array, 0)


def refuse_derivative(array: Array, reason: str) -> Array:
    """The array itself; but differentiating through it raises, where autodiff would give a wrong number."""

    @jax.custom_jvp
    def identity(array: Array) -> Array:
        return array

    @identity.defjvp
    def refuse(primals: Any, tangents: Any) -> Any:
        raise NotImplementedError(reason)

    return identity(array)


def refuse_second_derivative(tree: Any, reason: str) -> Any:
    """The pytree itself, whose arrays can be differentiated once only."""

    @jax.custom_jvp
    def identity(array: Array) -> Array:
        return array

    @identity.defjvp
    def once(primals: Any, tangents: Any) -> tuple[Array, Array]:
        return refuse_derivative(primals[0], reason), tangents[0]

    return jax.tree.map(lambda leaf: identity(leaf) if eqx.is_inexact_array(leaf) else leaf, tree)


def with_forward_mode(operation: Operation, *values: Any) -> Sequence[Any]:
    """A rule that changes only a `custom_vjp`. Its pullback is linear, so the pullback of that is the pushforward."""
    if operation.name != "custom_vjp_call":
        return operation.apply(*values)
    count = operation.params["num_consts"]

    def pushed(primals: Any, tangents: Any) -> Any:
        outputs, pull = jax.vjp(lambda *rest: operation.apply(*primals[:count], *rest), *primals[count:])
        zeros = [np.zeros(a.shape, a.dtype if eqx.is_inexact_array(a) else jax.dtypes.float0) for a in outputs]
        return outputs, jax.vjp(pull, zeros)[1](tuple(tangents[count:]))[0]

    body = operation.params["call_jaxpr"]
    call = jax.custom_jvp(lambda *values: walk(body.jaxpr, [*body.consts, *values], with_forward_mode))
    call.defjvp(rewritten(pushed, with_forward_mode))
    return call(*values)
