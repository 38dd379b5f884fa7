"""The factor that joins a system's components at each node."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpde._support import linalg
from jaxpde._tracing import entry, gathered, own_index


class Reaction(NamedTuple):
    """This component's row and column of `(I - h · G_y)⁻¹`. It is used as `Bands` are, with no axis of its own."""

    row: Float[Array, "*nodes m"]
    column: Float[Array, "*nodes m"]

    @classmethod
    def of(cls, growth: Array, coupling: Float[Array, "m *nodes"], h: Array) -> "Reaction":
        growth, coupling = gathered((h * growth, h * coupling))
        own = np.eye(len(growth), dtype=bool).reshape(*coupling.shape[:2], *[1] * (growth.ndim - 1))
        inverse = linalg.inverted(jnp.where(own, 1 - growth, -coupling))
        return cls(*(jnp.moveaxis(entry(a, own_index()), 0, -1) for a in (inverse, inverse.swapaxes(0, 1))))

    def transposed(self, k: int) -> "Reaction":
        return Reaction(self.column, self.row)

    def solve(self, right: Array, k: int) -> Array:
        return sum(self.row[..., j] * other for j, other in enumerate(gathered(right)))  # type: ignore[return-value]
