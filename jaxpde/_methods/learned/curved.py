"""Features of the state that are not linear in it. Arrays have their points on the last axis.

Each kind gives its values; and for each feature a `Bend`, which holds its derivatives. τ is the share of time left.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpde._problem import Pattern
from jaxpde._tracing import Pool, Traced, finite, stored

# Each soft maximum's temperature, and the bonus that it gives a term, in standard deviations over the time left.
_SOFTENINGS = ((0.5, 0.0), (1.0, 0.0), (0.5, 1.0))
# The least τ that a soft maximum sees if g has a kink, so that it has derivatives at the horizon.
_HARDEST = 1e-6
# Terms are searched this many standard deviations each way, with so many halvings.
_REACH, _HALVINGS = 8.0, 24


class Bend(NamedTuple):
    gradient: Float[Array, "d n"]
    hessian: Float[Array, "entries #n"]
    rate: Float[Array, " #n"]


def entries_of(pattern: Pattern, a: Float[Array, "d n"], b: Float[Array, "d n"]) -> Float[Array, "entries n"]:
    """The entries of `a bᵀ`, column by column."""
    if not pattern.cross:
        return a * b
    a, b = stored((a, b))
    return a[pattern.rows] * b[pattern.columns]


def columns(x: Float[Array, "n d"]) -> Float[Array, "d n"]:
    """Transposed once, since XLA would do it again, out of cache, in each formula that reads it."""
    return stored(x.T)


def column_sums(array: Float[Array, "m n"]) -> Float[Array, " n"]:
    """As a product, since XLA's own sum down the columns is several times slower on a CPU."""
    return jnp.ones(len(array), array.dtype) @ array


def _diagonal(pattern: Pattern, diagonal: Float[Array, "d #n"]) -> Float[Array, "entries #n"]:
    return jnp.pad(diagonal, ((0, len(pattern.cross)), (0, 0)))


class Form(eqx.Module):
    """A quadratic form in `(x - centre) / scale`. Its matrix may be held as a diagonal."""

    matrix: Float[Array, "d d"] | Float[Array, " d"]
    centre: Float[Array, " d"]
    scale: Float[Array, " d"]

    def _pushed(self, x: Array) -> tuple[Array, Array]:
        w = (columns(x) - self.centre[:, None]) / self.scale[:, None]
        return w, self.matrix @ w if self.matrix.ndim == 2 else self.matrix[:, None] * w

    def values(self, tau: Array, x: Float[Array, "n d"]) -> list[Array]:
        return [column_sums(jnp.multiply(*self._pushed(x)))]

    def bends(self, tau: Array, x: Float[Array, "n d"], pattern: Pattern) -> list[Bend]:
        entries = (
            pattern.take(self.matrix)[:, None] if self.matrix.ndim == 2 else _diagonal(pattern, self.matrix[:, None])
        )
        hessian = 2 * entries / pattern.outer(self.scale, self.scale)[:, None]
        return [Bend(2 * self._pushed(x)[1] / self.scale[:, None], hessian, jnp.zeros(1, x.dtype))]


class Whole(eqx.Module):
    """g itself."""

    terminal: Traced

    def values(self, tau: Array, x: Float[Array, "n d"]) -> list[Array]:
        return [finite(jax.vmap(self.terminal)(x))]

    def bends(self, tau: Array, x: Float[Array, "n d"], pattern: Pattern) -> list[Bend]:
        _, z, gamma = jax.vmap(lambda x: pattern.jet(self.terminal, x))(x)
        return [Bend(finite(z.T), finite(gamma.T), jnp.zeros(1, x.dtype))]


class Sum(eqx.Module):
    """A sum over coordinates that g takes, such as a basket. `rank` is its place among `sums_of`."""

    terminal: Traced
    pool: Pool = eqx.field(static=True)
    rank: int = eqx.field(static=True)

    def _total(self, x: Array) -> Array:
        return self.pool.terms(self.terminal, x).sum()

    def values(self, tau: Array, x: Float[Array, "n d"]) -> list[Array]:
        return [finite(jax.vmap(self._total)(x))]

    def bends(self, tau: Array, x: Float[Array, "n d"], pattern: Pattern) -> list[Bend]:
        z, diagonal = jax.vmap(lambda x: jax.jvp(jax.grad(self._total), (x,), (jnp.ones_like(x),)))(x)
        return [Bend(finite(z.T), _diagonal(pattern, finite(diagonal.T)), jnp.zeros(1, x.dtype))]


class Extreme(eqx.Module):
    """A maximum or minimum over coordinates that g takes, as the maximum of `slopes · x + offsets`, softened.

    Diffusion softens it by about `√τ`. The first feature is one such softening, and the others are how far two more
    differ from it. `spreads` are the terms' standard deviations, whose mean is one, and τ counts as
    `least + pace · τ`.
    """

    slopes: Float[Array, " d"]
    offsets: Float[Array, " d"]
    spreads: Float[Array, " d"]
    least: Float[Array, ""]
    pace: Float[Array, ""]

    @classmethod
    def of(cls, terminal: Traced, pool: Pool, kinked: bool, x: Float[Array, "n d"], scale: Array) -> "Extreme":
        """Each term is replaced by a line through the point where it reaches the maximum's median over `x`."""
        owners, sign = np.array(pool.owners), 1 if pool.kind == "max" else -1
        present = np.isin(np.arange(len(scale)), owners)
        places = np.zeros(len(scale), int)
        places[owners[owners >= 0]] = np.flatnonzero(owners >= 0)

        def terms(x: Array) -> Array:
            return jnp.where(present, sign * pool.terms(terminal, x)[places], -jnp.inf)

        def halve(ends: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
            middle = (ends[0] + ends[1]) / 2
            above = terms(middle) > level
            return (jnp.where(above, ends[0], middle), jnp.where(above, middle, ends[1])), None

        ends = x.mean(axis=0) + _REACH * scale * jnp.array([[-1], [1]], x.dtype)
        found = jax.vmap(terms)(jnp.concatenate([ends, x]))
        rising, maxima = found[1] > found[0], found[2:].max(axis=1)
        # An indicator has two values, and the level has to lie between them.
        level, top, bottom = jnp.median(maxima), found.max(), jnp.where(present, found, jnp.inf).min()
        level = jnp.where((level > bottom) & (level < top), level, (top + bottom) / 2)
        ends = jnp.where(rising, ends, ends[::-1])
        crossing = jax.lax.scan(halve, (ends[0], ends[1]), length=_HALVINGS)[0][1]
        slopes = jnp.where(present, finite(jax.jvp(terms, (crossing,), (jnp.ones_like(crossing),))[1]), 0)
        slopes = jnp.where((slopes != 0).any(), slopes, jnp.where(rising, 1, -1) * present / scale)
        slopes /= jnp.sum(jnp.abs(slopes) * scale) / present.sum()
        offsets = jnp.where(slopes != 0, -slopes * crossing, -(_REACH**2))
        return cls(slopes, offsets, jnp.abs(slopes) * scale, *jnp.array([_HARDEST if kinked else 1, 1], x.dtype))

    def _softened(self, tau: Array, x: Array) -> tuple[Array, list[tuple[Array, Array, Array, Array]]]:
        """For each softening: the value, the terms' weights, the temperature, and the terms without their bonus."""
        root, found = jnp.sqrt(self.pace * jnp.maximum(tau, 0) + self.least), []
        terms = self.slopes[:, None] * columns(x) + self.offsets[:, None]
        for heat, bonus in _SOFTENINGS:
            raised = terms + bonus * root * (self.spreads[:, None] - 1) if bonus else terms
            top = jax.lax.stop_gradient(raised.max(axis=0))
            weights = stored(jnp.exp((raised - top) / (heat * root)))
            total = column_sums(weights)
            found.append((top + heat * root * jnp.log(total), weights * (1 / total), heat * root, terms))
        return root, found

    def values(self, tau: Array, x: Float[Array, "n d"]) -> list[Array]:
        first, *others = (found[0] for found in self._softened(tau, x)[1])
        return [first, *(other - first for other in others)]

    def bends(self, tau: Array, x: Float[Array, "n d"], pattern: Pattern) -> list[Bend]:
        (root, softened), found = self._softened(tau, x), []
        for value, weights, temperature, terms in softened:
            gradient = weights * self.slopes[:, None]
            hessian = _diagonal(pattern, gradient * self.slopes[:, None]) - entries_of(pattern, gradient, gradient)
            # The value is homogeneous in the terms and `√τ` together, which gives its rate.
            rate = self.pace * (value - column_sums(weights * terms)) / (2 * root**2)
            found.append(Bend(gradient, hessian / temperature, rate))
        return [found[0], *(jax.tree.map(jnp.subtract, other, found[0]) for other in found[1:])]
