"""A surface made of one fitted function for each time step."""

import abc
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpde._methods.base import Surface
from jaxpde._problem import Equation, Jet, Pattern
from jaxpde._scheme import Cloud
from jaxpde._tracing import Traced

# How far a covered point may lie beyond the typical distance from the cloud's centre, and on any one axis,
# in standard deviations.
_RADIAL_REACH, _AXIAL_REACH = 2.0, 4.0
# A cloud that starts as one point covers that point, to this share of its scale.
_PINPOINT = 1e-4


class Coverage(eqx.Module):
    """Where a sampled method had its points."""

    cloud: Cloud
    horizon: Float[Array, ""]

    @classmethod
    def of(cls, equation: Equation, cloud: Cloud) -> "Coverage":
        return cls(cloud.pooled() if equation.stationary else cloud, equation.horizon)

    def __call__(self, t: Array, x: Array) -> Bool[Array, ""]:
        mean, variance = self.cloud.at(jnp.clip(t / self.horizon, 0, 1))
        return within_reach((x - mean) / jnp.sqrt(variance + (_PINPOINT * self.cloud.scale) ** 2))


def within_reach(deviations: Float[Array, " d"]) -> Bool[Array, ""]:
    near = jnp.linalg.norm(deviations) <= len(deviations) ** 0.5 + _RADIAL_REACH
    return near & (jnp.abs(deviations).max() <= _AXIAL_REACH)


class Slice(eqx.Module):
    """`u` at one time."""

    @abc.abstractmethod
    def __call__(self, x: Array) -> Float[Array, ""]: ...

    def values(self, x: Float[Array, "n d"]) -> Float[Array, " n"]:
        return jax.vmap(self)(x)

    def jets(self, x: Float[Array, "n d"], pattern: Pattern) -> Jet:
        return jax.vmap(lambda x: pattern.jet(self, x))(x)


class TerminalSlice(Slice):
    """The terminal function."""

    terminal: Traced

    def __call__(self, x: Array) -> Float[Array, ""]:
        return self.terminal(x)


class Slices(Surface):
    """Linear in time between slices, which are stacked on a first axis, at equal steps from 0 to the horizon."""

    stack: Slice
    coverage: Coverage
    steps: int = eqx.field(static=True)
    sliced: ClassVar[bool] = True

    def _pair(self, t: Array) -> tuple[Slice, Float[Array, " 2"]]:
        position = t / self.coverage.horizon * self.steps
        i = jnp.clip(jnp.floor(position), 0, self.steps - 1).astype(int)
        pair = jax.tree.map(lambda a: jax.lax.dynamic_slice_in_dim(a, i, 2), self.stack)
        return pair, jnp.stack([1 - (position - i), position - i])

    def __call__(self, t: Array, x: Array) -> Float[Array, ""]:
        pair, weights = self._pair(t)
        return jnp.sum(weights * jax.vmap(lambda piece: piece(x))(pair))

    def jets(self, t: Array, x: Array, pattern: Pattern) -> tuple[Jet, Float[Array, " n"]]:
        pair, weights = self._pair(t)
        jets = jax.vmap(lambda piece: piece.jets(x, pattern))(pair)
        rate = (jets.y[1] - jets.y[0]) * self.steps / self.coverage.horizon
        return jax.tree.map(lambda a: weights[0] * a[0] + weights[1] * a[1], jets), rate

    def covers(self, t: Array, x: Array) -> Bool[Array, ""]:
        return self.coverage(t, x)
