"""Runs with fewer and fewer steps: extrapolating them, and how far to trust that."""

import math
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpde._methods.base import Surface
from jaxpde._methods.tree.snapshots import Snapshots


def extrapolate(counts: tuple[int, ...], values: list[Array]) -> Array:
    """With weights that cancel the terms in `h`, `h²` and so on."""
    weights = (math.prod(n / (n - m) for m in counts if m != n) for n in counts)
    return values[0] + sum(w * (value - values[0]) for w, value in zip(weights, values, strict=True))


def converges(counts: tuple[int, ...], values: list[Array], own: Array) -> Bool[Array, ""]:
    """Not if coarser levels move the extrapolation further than it moves the finest, and well beyond `own`."""
    best = extrapolate(counts[:3], values[:3])
    return ~(abs(best - extrapolate(counts[1:], values[1:])) > jnp.maximum(abs(best - values[0]), 2 * abs(best - own)))


def time_error(counts: tuple[int, ...], values: list[Array]) -> Array:
    """How far the extrapolation moves if it uses coarser levels, or one level fewer.

    If the error is a power series in `h`, the first is seven times what remains. At order one half, as kinks
    can cause, it is less than what remains, so a sequence that does not look first order gets a wider margin.
    """
    best = extrapolate(counts[:3], values[:3])
    coarser = jnp.abs(best - extrapolate(counts[1:], values[1:]))
    fewer = jnp.abs(best - extrapolate(counts[:2], values[:2]))
    correction = jnp.abs(best - values[0])
    doubt = jnp.minimum(20 * fewer / jnp.maximum(correction, jnp.finfo(best.dtype).tiny), 1)
    return jnp.maximum((1 + 2 * doubt**2) * coarser, fewer) + correction / counts[0]


class Extrapolated(Surface):
    """From the first three of four levels, which took `counts` steps; or the finest alone, unless they `converge`."""

    levels: tuple[Snapshots, ...]
    converge: Bool[Array, ""]
    counts: tuple[int, ...] = eqx.field(static=True)

    def _combined(self, values: list[Array]) -> Array:
        return jnp.where(self.converge, extrapolate(self.counts[:3], values[:3]), values[0])

    def __call__(self, t: Array, x: Array) -> Float[Array, ""]:
        return self._combined([level(t, x) for level in self.levels[:3]])

    def doubt(self, look: Callable[[Surface], Array]) -> Array:
        values = [look(level) for level in self.levels]
        skipped = abs(self._combined(values) - extrapolate(self.counts[:3], values[:3]))
        rounding = self.counts[0] * jnp.finfo(values[0].dtype).eps * abs(values[0])
        return time_error(self.counts, values) + skipped + rounding

    def covers(self, t: Array, x: Array) -> Bool[Array, ""]:
        return jnp.stack([level.covers(t, x) for level in self.levels[:3]]).all()
