"""In a system a path is in one component at a time. G's slopes in the other components' values make it switch."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpde._problem import Equation, Jet, Others
from jaxpde._tracing import each, finite

# A step is halved so many times for its matrix exponential, which serves up to some hundred switches in one step.
_HALVINGS = 8


class Coupling(NamedTuple):
    """At one point: each component's G, and its slopes in every component's value and in the others' gradients."""

    sources: Float[Array, " m"]
    y: Float[Array, "m m"]
    z: Float[Array, "m m d"]

    @classmethod
    def at(cls, equation: Equation, t: Array, x: Float[Array, "n d"], jets: Jet) -> "Coupling":
        """At many points. `jets` have an axis for the components before that of the points."""
        m, others = equation.components, Others.of(jets, equation.components)

        def row(own: Equation, jets: Jet) -> Any:
            return jax.vmap(own.linearise_among, (None, 0, 0, 0))(t, x, jets, others)

        sources, own, across = jax.tree.map(lambda a: finite(a.swapaxes(0, 1)), each(row, equation, m, jets))
        return cls(sources, across.y + jax.vmap(jnp.diag)(own.y), across.z)

    def switched(self, component: Array, dt: Array, draw: Array) -> tuple[Array, Float[Array, ""]]:
        """The component after `dt`, and a weight. That is one for a Markov chain, whatever else discounts it."""
        identity = jnp.eye(len(self.y), dtype=dt.dtype)
        small = dt * (self.y - self.y[component].sum() * identity) / 2**_HALVINGS
        change = small + small @ small / 2
        for _ in range(_HALVINGS):  # The identity is kept apart, for the sake of float32.
            change = 2 * change + change @ change
        row = (identity + change)[component]
        reached = jnp.cumsum(jnp.abs(row))
        new = jnp.sum(reached < draw * reached[-1]).astype(component.dtype)
        return new, jnp.sign(row[new]) * reached[-1]
