"""A stationary solution near a course, from its Taylor quadratics at points along it.

They are blended by Shepard's weights, a power of the distance. Those have no length of their own, so they average over
a few nodes on the course and over more further out, and the blend is smooth at every scale.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpde._methods.base import Guide
from jaxpde._methods.learned.history import node_times, recalled
from jaxpde._methods.learned.quadratic import Quadratic, shifted
from jaxpde._methods.sampling import open_clock, within_reach
from jaxpde._problem import Equation, Jet, Pattern, balanced
from jaxpde._support import pick
from jaxpde._tracing import frozen

# It spans this share of a course's nodes, which is two fifths of the time.
_FIRST = 3 / 8
# Its own nodes are so many. They are spaced by distance; and with this weight by the course's, so as to reach the rest.
_NODES, _BY_TIME = 96, 1 / 3
# The power of the squared distance. It must outweigh a far node's error, which grows as the cube.
_POWER = 4
# A node's weight is flat over so many times the length of course that it stands for, which hides the single nodes.
_SOFTNESS = 1.5
# That length is at least this share of the scale, and this share of the noise.
_SHORTEST, _OF_NOISE = 1e-3, 1 / 16


class Atlas(eqx.Module):
    """`history` holds the M of each node's `Quadratic`, less the `level` at the last. `guides` is as there.

    `points` are standardised by `centre` and `scale`, and so is `blur`, the spread of the paths about them.
    """

    history: Float[Array, "nodes d+1 d+1"]
    points: Float[Array, "nodes d"]
    level: Float[Array, ""]
    centre: Float[Array, " d"]
    scale: Float[Array, " d"]
    blur: Float[Array, " d"]
    guides: Bool[Array, ""]

    @classmethod
    def of(cls, equation: Equation, quadratic: Quadratic, points: Float[Array, "all d"]) -> "Atlas":
        """From the first part of a course, which must be too early to feel the quadratic's horizon.

        Its constants still do. So `u` at the last node is the root of G; or with no discount, what is still to be
        gathered before the course is slowest. The rest follow by integrating the gradient, by Hermite's rule.
        """
        taus, early = node_times(len(points), equation.dtype, quadratic.warp), round(_FIRST * len(points))
        scale = extent(points[-early:])
        lengths = jnp.linalg.norm(jnp.diff(points, axis=0) / scale, axis=1)
        slowest, lengths = jnp.argmin((lengths / jnp.diff(taus))[:-early]), lengths[::-1][: early - 1]
        marks = jnp.cumsum(jnp.pad(lengths + _BY_TIME * lengths.mean() + _SHORTEST, (1, 0)))
        shares = open_clock(jnp.linspace(0, 1, _NODES, dtype=marks.dtype))[0]  # At the start the blend is one-sided.
        times = jnp.interp(shares * marks[-1], marks, taus[::-1][:early])

        def node(tau: Array) -> tuple[Array, Array]:
            x, matrix = (recalled(a, tau, quadratic.warp)[0] for a in (points, quadratic.history))
            ratio = jnp.pad(scale / quadratic.scale, (1, 0), constant_values=1)
            return x, shifted(matrix, quadratic.standard(x)) * jnp.outer(ratio, ratio)

        x, matrices = jax.vmap(node)(jnp.append(times, taus[slowest]))
        left, centre, matrices = (matrices[-2, 0, 0] - matrices[-1, 0, 0]) / 2, x[-2], matrices[:-1]
        w, slopes, bends = (x[:-1] - centre) / scale, matrices[:, 0, 1:], matrices[:, 1:, 1:]
        steps = jnp.diff(w, axis=0)
        rises = jnp.sum(steps * (slopes[1:] + slopes[:-1]), axis=1) / 2
        rises -= jnp.einsum("ni,nij,nj->n", steps, jnp.diff(bends, axis=0), steps) / 12
        history = shifted(matrices.at[:, 0, 0].set(-2 * jnp.cumsum(jnp.pad(rises, (0, 1))[::-1])[::-1]), -w)
        z, gamma = slopes[-1] / scale, equation.pattern.take(bends[-1] / jnp.outer(scale, scale))
        level = balanced(lambda y: equation(0 * left, centre, Jet(y, z, gamma)), left)
        return cls(history, w, level, centre, scale, 0 * scale, jnp.array(True))

    def values(self, tau: Array, x: Float[Array, "n d"]) -> Float[Array, " n"]:
        return self.jets(tau, x, Pattern(x.shape[1]))[0].y

    def jets(self, tau: Array, x: Float[Array, "n d"], pattern: Pattern) -> tuple[Jet, Float[Array, " n"]]:
        w, noise = (x - self.centre) / self.scale, jnp.mean(self.blur**2)
        links = jnp.pad(jnp.linalg.norm(jnp.diff(self.points, axis=0), axis=1), 1, mode="edge")
        lengths = jnp.maximum((links[1:] + links[:-1]) / 2, jnp.maximum(_SHORTEST, _OF_NOISE * jnp.sqrt(noise)))
        v, points, bends = jnp.pad(w, ((0, 0), (1, 0)), constant_values=1), self.points, self.history[:, 1:, 1:]
        squares = jnp.sum((w[:, None] - points) ** 2, axis=2) + (_SOFTNESS * lengths) ** 2 + noise
        weights = lengths * (frozen(squares).min(axis=1, keepdims=True) / squares) ** _POWER
        weights /= weights.sum(axis=1, keepdims=True)

        def slopes(shares: Float[Array, "n nodes"], rows: Array = self.history[:, 1:]) -> Float[Array, "n d"]:
            return jnp.einsum("nij,nj->ni", jnp.tensordot(shares, rows, 1), v)

        own = jnp.tensordot(v[:, :, None] * v[:, None], self.history, ((1, 2), (1, 2))) / 2
        y = jnp.sum(weights * own, axis=1)
        # A weight's gradient is its pull times `w - point`. Sums over the nodes are kept as products of matrices.
        pulls = -2 * _POWER * weights / squares
        tilts = pulls * (own - y[:, None])
        z = slopes(weights) + tilts.sum(axis=1)[:, None] * w - tilts @ points
        twice = -(_POWER + 1) * tilts / squares
        pulled, leaning = slopes(pulls), pulls.sum(axis=1)[:, None] * w - pulls @ points
        near = pulled + twice.sum(axis=1)[:, None] * w - 2 * twice @ points
        even = tilts.sum(axis=1)[:, None]
        if pattern.cross or pattern.forms:
            every = jnp.einsum("kij,nj->nki", self.history[:, 1:], v)
            far = jnp.einsum("ki,nkj->nij", points, twice[:, :, None] * points - pulls[:, :, None] * every)
            half = w[:, :, None] * near[:, None] - leaning[:, :, None] * z[:, None] + far
            whole = jnp.tensordot(weights, bends, 1) + half + half.swapaxes(1, 2)
            whole = (whole + even[:, :, None] * jnp.eye(pattern.d, dtype=x.dtype)) / jnp.outer(self.scale, self.scale)
            gamma = pattern.with_forms(jax.vmap(pattern.take)(whole), lambda a, b: _forms(a, whole, b))
        else:
            half = w * near - leaning * z + twice @ points**2 - slopes(pulls, points[:, :, None] * self.history[:, 1:])
            gamma = (weights @ jax.vmap(jnp.diag)(bends) + 2 * half + even) / self.scale**2
        return Jet(self.level + y, z / self.scale, gamma), jnp.zeros_like(y)

    def guide(self) -> Guide:
        """The nearest node's quadratic alone."""

        def jets(t: Array, x: Array, pattern: Pattern) -> Jet:
            w = (x - self.centre) / self.scale
            matrices = pick(self.history, jnp.argmin(jnp.sum(self.points**2, axis=1) - 2 * w @ self.points.T, axis=1))
            v, bends = jnp.pad(w, ((0, 0), (1, 0)), constant_values=1), matrices[:, 1:, 1:]
            pushed, bends = jnp.sum(matrices * v[:, None], axis=2), bends / jnp.outer(self.scale, self.scale)
            gamma = pattern.with_forms(jax.vmap(pattern.take)(bends), lambda a, b: _forms(a, bends, b))
            return Jet(self.level + jnp.sum(pushed * v, axis=1) / 2, pushed[:, 1:] / self.scale, gamma)

        return Guide(self.guides, jets, self.scale)

    def covers(self, x: Float[Array, " d"], thinnest: float) -> Bool[Array, ""]:
        """Whether it is within the noise of the course, or this share of the scale."""
        return jax.vmap(within_reach)(((x - self.centre) / self.scale - self.points) / self.blur.clip(thinnest)).any()


def extent(points: Float[Array, "n d"]) -> Float[Array, " d"]:
    """A positive length for each axis, even one on which they all stay at zero."""
    sizes = abs(points).max(axis=0)
    unit = jnp.where(sizes.any(), jnp.minimum(sizes.max(), 1), 1)
    return jnp.maximum(jnp.ptp(points, axis=0), jnp.maximum(sizes, unit) / 100)


def _forms(a: Float[Array, "forms n d"], matrices: Float[Array, "n d d"], b: Array) -> Float[Array, "forms n"]:
    return jnp.einsum("fni,nij,fnj->fn", a, matrices, b)
