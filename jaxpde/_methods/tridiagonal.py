"""Tridiagonal systems along one axis of a grid, for all its lines at once."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array


class Bands(NamedTuple):
    """Row `i` is `middle · v[i] - lower · v[i - 1] - upper · v[i + 1]`."""

    lower: Array
    middle: Array
    upper: Array

    def transposed(self, k: int) -> "Bands":
        def shifted(band: Array, offset: int) -> Array:
            widths = [(offset * (j == k), -offset * (j == k), 0) for j in range(band.ndim)]
            return jax.lax.pad(band, jnp.zeros((), band.dtype), widths)

        return Bands(shifted(self.upper, 1), self.middle, shifted(self.lower, -1))

    def solve(self, right: Array, k: int) -> Array:
        """By Thomas's elimination. The matrices here are M-matrices, so it needs no pivoting.

        On a CPU this is two or three times faster than LAPACK's `gtsv`, since it runs across the lines.
        """

        def eliminate(before: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[Any, Any]:
            lower, middle, upper, right = row
            pivot = middle - lower * before[0]
            found = upper / pivot, (right + lower * before[1]) / pivot
            return found, found

        def substitute(after: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            found = row[1] + row[0] * after
            return found, found

        rows = tuple(jnp.moveaxis(jnp.broadcast_to(a, right.shape), k, 0) for a in (*self, right))
        zero = jnp.zeros(rows[0].shape[1:], right.dtype)
        _, eliminated = jax.lax.scan(eliminate, (zero, zero), rows)
        return jnp.moveaxis(jax.lax.scan(substitute, zero, eliminated, reverse=True)[1], 0, k)


class Cycle(NamedTuple):
    """As `Bands`, where row `period` repeats row 0, and those after it are idle."""

    lower: Array
    middle: Array
    upper: Array
    period: Array

    def transposed(self, k: int) -> "Cycle":
        period, rows = self.period.reshape(()), jnp.arange(self.middle.shape[k])

        def shifted(band: Array, offset: int) -> Array:
            return jnp.take(jnp.broadcast_to(band, self.middle.shape), (rows + offset) % period, k)

        return Cycle(shifted(self.upper, -1), self.middle, shifted(self.lower, 1), self.period)

    def solve(self, right: Array, k: int) -> Array:
        """The rows between are solved with zeros at both ends, and with ones. Row 0 then says how to mix the two."""
        period, rows = self.period.reshape(()), jax.lax.broadcasted_iota(jnp.int32, right.shape, k)
        between = (rows > 0) & (rows < period)
        lower, middle, upper = (jnp.broadcast_to(band, right.shape) for band in self[:3])
        inner = Bands(between * lower, jnp.where(between, middle, 1), between * upper)
        both = jnp.stack([between * right, ((rows == 0) | (rows == period)).astype(right.dtype)])
        own, unit = Bands(*(band[None] for band in inner)).solve(both, k + 1)

        def row(array: Array, i: Any) -> Array:
            return jax.lax.dynamic_index_in_dim(array, i, k)

        near, far = (row(lower, 0) * row(v, period - 1) + row(upper, 0) * row(v, 1) for v in (own, unit))
        return own + unit * ((row(right, 0) + near) / (row(middle, 0) - far))
