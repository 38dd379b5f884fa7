"""A generator that knows the diffusion behind it, so that paths and controls can be read from a solution."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float


class Dynamics(NamedTuple):
    """`dX = drift dt + diffusion dW`, with a running reward and a discount rate, under some `control`.

    A diagonal `diffusion` is held as a vector.
    """

    drift: Float[Array, " d"]
    diffusion: Float[Array, " d"] | Float[Array, "d m"]
    reward: Float[Array, ""]
    discount: Float[Array, ""]
    control: Any = None

    def generator(self, y: Array, z: Array, gamma: Array) -> Float[Array, ""]:
        """`drift·z + diffusion diffusionᵀ : γ / 2 + reward - discount · y`. `gamma` may be the diagonal alone."""
        if self.diffusion.ndim == 1:
            second = jnp.sum(self.diffusion**2 * (gamma if gamma.ndim == 1 else jnp.diag(gamma)))
        else:
            second = jnp.sum(jnp.sum(self.diffusion[:, None] * self.diffusion, axis=2) * gamma)
        return jnp.sum(self.drift * z) + second / 2 + self.reward - self.discount * y


class Model(eqx.Module):
    """The generator of the dynamics that it chooses at each point."""

    @abc.abstractmethod
    def dynamics(self, t: Array, x: Array, y: Array, z: Array, gamma: Array) -> Dynamics: ...

    def __call__(self, t: Array, x: Array, y: Array, z: Array, gamma: Array) -> Float[Array, ""]:
        return self.dynamics(t, x, y, z, gamma).generator(y, z, gamma)
