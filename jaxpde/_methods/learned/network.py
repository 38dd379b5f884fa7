"""The user's own model, and how it is fitted at one time."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpde._methods.sampling import Slice
from jaxpde._support import Shard, either
from jaxpde._tracing import Reading, Traced, frozen, read

# The user's model gets this many times its usual iterations when it starts cold.
_COLD_FACTOR = 10


def read_network(model: Any, x0: Array) -> tuple[Any, Reading]:
    """Its arrays, and the model as a function of their leaves and of a state."""
    parameters, rest = eqx.partition(model, eqx.is_array)
    leaves, structure = jax.tree.flatten(parameters)

    def call(*arrays: Array) -> Array:
        return eqx.combine(jax.tree.unflatten(structure, arrays[:-1]), rest)(arrays[-1])

    return parameters, frozen(read(call, *(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in (*leaves, x0)), shape=()))


class NetworkSlice(Slice):
    """The user's model, between standardised inputs and outputs."""

    parameters: Any
    centre: Float[Array, " d"]
    scale: Float[Array, " d"]
    level: Float[Array, ""]
    height: Float[Array, ""]
    network: Traced

    def __call__(self, x: Array) -> Float[Array, ""]:
        return self.level + self.height * self.network(
            *jax.tree.leaves(self.parameters), (x - self.centre) / self.scale
        )


class NetworkLearner(eqx.Module):
    """Full-batch steps of an Optax optimiser, started afresh at each time from the previous parameters."""

    initial: NetworkSlice
    optimiser: Any = eqx.field(static=True)
    iterations: int = eqx.field(static=True)

    def slice(self, state: Any) -> NetworkSlice:
        return eqx.tree_at(lambda piece: piece.parameters, self.initial, state)

    def fit(self, state: Any, x: Array, targets: Array, first: Array, shard: Shard) -> Any:
        """`first` marks a fit that has no warm start."""
        import optax  # Here, since it takes a while to import and few solves need it.

        optimiser, height = (
            optax.with_extra_args_support(self.optimiser or optax.lbfgs()),
            self.initial.height,
        )
        trained, rest = eqx.partition(state, eqx.is_inexact_array)

        @shard.mean_of
        def loss(trained: Any) -> Array:
            return ((jax.vmap(self.slice(eqx.combine(trained, rest)))(x) - targets) / height) ** 2

        def improve(_: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
            trained, memory, best, least = carry
            value, gradient = jax.value_and_grad(loss)(trained)
            updates, memory = optimiser.update(gradient, memory, trained, value=value, grad=gradient, value_fn=loss)
            best = either(value < least, trained, best)
            return optax.apply_updates(trained, updates), memory, best, jnp.fmin(value, least)

        count = jnp.where(first, _COLD_FACTOR, 1) * self.iterations + 1
        start = trained, optimiser.init(trained), trained, jnp.full_like(height, jnp.inf)
        return eqx.combine(jax.lax.fori_loop(0, count, improve, start)[2], rest)
