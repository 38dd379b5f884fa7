"""The two kinds of model that `Learned` can fit at each time: its own, and the user's."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpde._methods.learned.backward import Learner
from jaxpde._methods.learned.least_squares import minimise
from jaxpde._methods.learned.ridges import Ridges, Shape
from jaxpde._methods.sampling import Slice
from jaxpde._problem import Jet, Pattern
from jaxpde._support import Shard
from jaxpde._tracing import Traced

# Gauss-Newton iterations from the first guess, and from the previous time's fit.
_COLD, _WARM = 20, 2
_FIRST_DAMPING = 1e-2
# Each new time starts with damping in this range: more would stall, and less would overfit.
_DAMPING_RANGE = (1e-3, 1e-1)
# The user's model gets this many times its usual iterations when it starts cold.
_COLD_FACTOR = 10


class RidgeSlice(Slice):
    model: Ridges
    t: Float[Array, ""]

    def __call__(self, x: Array) -> Float[Array, ""]:
        return self.model(self.t, x)

    def values(self, x: Array) -> Float[Array, " n"]:
        return self.model.values(self.t[None], *self.model.features.values(self.t[None], x))

    def jets(self, x: Array, pattern: Pattern) -> Jet:
        return self.model.jets(self.t, x, pattern)[0]


class RidgeLearner(Learner):
    """Fits the model's `Shape` only. Its first `Motion` widens the units as time runs back."""

    model: Ridges

    def start(self) -> tuple[Shape, Array]:
        return self.model.shape, jnp.asarray(_FIRST_DAMPING, self.model.shape.bias.dtype)

    def slice(self, state: tuple[Shape, Array], t: Array) -> RidgeSlice:
        return RidgeSlice(self.model.with_parameters((state[0], self.model.motion)), t)

    def fit(
        self, state: tuple[Shape, Array], t: Array, x: Array, targets: Array, first: Array, shard: Shard
    ) -> tuple[Any, Array]:
        t, height = t[None], self.model.features.height
        f, terms = self.model.features.values(t, x)

        def model(shape: Shape) -> Ridges:
            return self.model.with_parameters((shape, self.model.motion))

        fit, _ = minimise(
            lambda shape: ((model(shape).values(t, f, terms) - targets) / height, None),
            lambda shape, _: model(shape).value_jacobian(t, f, terms),
            state[0],
            model(state[0]).scales()[0],
            jnp.clip(state[1], *_DAMPING_RANGE),
            jnp.where(first, _COLD, _WARM),
            shard,
        )
        return (fit.parameters, fit.damping), fit.loss * height**2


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


class NetworkLearner(Learner):
    """Full-batch steps of an Optax optimiser, started afresh at each time from the previous parameters."""

    initial: NetworkSlice
    optimiser: Any = eqx.field(static=True)
    iterations: int = eqx.field(static=True)

    def start(self) -> Any:
        return self.initial.parameters

    def slice(self, state: Any, t: Array) -> NetworkSlice:
        return eqx.tree_at(lambda piece: piece.parameters, self.initial, state)

    def fit(self, state: Any, t: Array, x: Array, targets: Array, first: Array, shard: Shard) -> tuple[Any, Array]:
        import optax  # Here, since it takes a while to import and few solves need it.

        optimiser, height = (
            optax.with_extra_args_support(self.optimiser or optax.lbfgs()),
            self.initial.height,
        )
        trained, rest = eqx.partition(state, eqx.is_inexact_array)

        @shard.mean_of
        def loss(trained: Any) -> Array:
            return ((jax.vmap(self.slice(eqx.combine(trained, rest), t))(x) - targets) / height) ** 2

        def improve(_: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
            trained, memory, best, least = carry
            value, gradient = jax.value_and_grad(loss)(trained)
            updates, memory = optimiser.update(gradient, memory, trained, value=value, grad=gradient, value_fn=loss)
            best = jax.tree.map(lambda new, old: jnp.where(value < least, new, old), trained, best)
            return optax.apply_updates(trained, updates), memory, best, jnp.fmin(value, least)

        count = jnp.where(first, _COLD_FACTOR, 1) * self.iterations + 1
        start = trained, optimiser.init(trained), trained, jnp.full_like(height, jnp.inf)
        _, _, best, least = jax.lax.fori_loop(0, count, improve, start)
        return eqx.combine(best, rest), least * height**2
