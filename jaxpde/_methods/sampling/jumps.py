"""Jumps along paths: drawing them, and the term that they add to the equation."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpde._problem import Equation, Source
from jaxpde._support import Stream, either
from jaxpde._tracing import by_rows

# One mark is integrated on so many points, so far apart. They are shifted at random, which leaves no bias.
_POINTS, _SPACING = 12, 0.95
# Several marks get so many random draws, each with its mirror image.
_DRAWS = 8
# The most jumps that one source makes in one step.
_MOST = 32
# Wide marks have this much more variance, over the root of their number on a path. The weights' variance is then the
# same however many there are.
_WIDENING = 1.5


def draw_marks(equation: Equation, count: int, stream: Stream) -> list[Float[Array, "n points marks"]]:
    """For each source, those at which each of so many points takes its expectation."""

    def drawn(marks: int, stream: Stream) -> Array:
        if marks > 1:
            half = stream.normal(equation.dtype, count, _DRAWS, marks)
            return jnp.concatenate([half, -half], axis=1)
        steps = np.arange(_POINTS, dtype=equation.dtype)[:, None] - _POINTS / 2
        return _SPACING * (steps + stream.uniform(equation.dtype, count, 1, 1))

    return [drawn(source.marks, stream.child(k)) for k, source in enumerate(equation.jumps)]


class Landings(NamedTuple):
    """At each point, the jumps add `weights · u(points) + added - rate · u` to G."""

    points: Float[Array, "landings n d"]
    weights: Float[Array, "landings n"]
    added: Float[Array, " n"]
    rate: Float[Array, " n"]

    @classmethod
    def of(cls, equation: Equation, t: Array, x: Array, marks: list[Array], components: Any = None) -> "Landings":
        """`t` is one time, or one for each point."""

        def at(equation: Equation, t: Array, x: Array, marks: list[Array]) -> Landings:
            pairs = list(zip(equation.jumps, marks, strict=True))
            points = jnp.concatenate([jax.vmap(source.landing, (None, None, 0))(t, x, e) for source, e in pairs])
            weights = jnp.concatenate([source.rate(t, x) * _weights(e) for source, e in pairs])
            points, kept, added = jax.vmap(equation.landed, (None, 0))(t, points)
            return cls(points, jnp.where(kept, weights, 0), weights @ added, weights.sum())

        found = by_rows(at, equation, components, jnp.broadcast_to(t, len(x)), x, marks)
        return found._replace(points=found.points.swapaxes(0, 1), weights=found.weights.T)

    def gain(self, u: Callable[[Array], Array], own: Float[Array, " n"]) -> Float[Array, " n"]:
        """`u` takes the points of one landing at a time, and is `own` before the jump."""
        return jnp.sum(self.weights * jax.lax.map(u, self.points), axis=0) + self.added - self.rate * own


def _weights(e: Float[Array, "points marks"]) -> Float[Array, " points"]:
    if e.shape[1] > 1:
        return jnp.full(len(e), 1 / len(e), e.dtype)
    return jnp.exp(-(e[:, 0] ** 2) / 2) * (_SPACING / math.sqrt(2 * math.pi))


def jumped(equation: Equation, t: Array, dt: Array, x: Float[Array, "n d"], stream: Stream) -> Float[Array, "n d"]:
    """After the jumps of a step that is `dt` long."""
    return weighted_jumps(equation, t, dt, x, stream, jnp.arange(len(x)), False)[0]


def weighted_jumps(
    equation: Equation, t: Array, dt: Array, x: Float[Array, "n d"], stream: Stream, owners: Array, widely: bool
) -> tuple[Float[Array, "n d"], Float[Array, " n"]]:
    """The same, with weights. Paths with the same entry in `owners` share their draws.

    Every residual reads the model where rare large jumps land, and only a path that goes there makes up for what is
    wrong with it. So marks may be drawn `widely`.
    """
    state = x, jnp.ones(len(x), x.dtype)
    expected = equation.horizon * sum(jax.vmap(own.rate, (None, 0))(t, x) * own.marks for own in equation.jumps)
    width = jnp.sqrt(1 + widely * _WIDENING / jnp.sqrt(jnp.maximum(expected, 1)))[:, None]
    for k, source in enumerate(equation.jumps):
        state = _jumped_by(source, t, dt, state, stream.child(k), owners, width)
    return state


def _jumped_by(source: Source, t: Array, dt: Array, state: Any, stream: Stream, owners: Array, width: Array) -> Any:
    count, dtype = len(state[0]), dt.dtype
    mean = dt * jax.vmap(source.rate, (None, 0))(t, state[0])
    ratios = jnp.concatenate([jnp.exp(-mean)[None], mean / np.arange(1, _MOST, dtype=dtype)[:, None]])
    counts = (jnp.cumsum(jnp.cumprod(ratios, axis=0), axis=0) < stream.uniform(dtype, count)[owners]).sum(axis=0)

    def once(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (x, weight), e = state, stream.child(i).normal(dtype, count, source.marks)[owners]
        ratio = jnp.prod(width * jnp.exp((1 - width**2) * e**2 / 2), axis=1)
        return jax.vmap(either)(
            i < counts, (jax.vmap(source.landing, (None, 0, 0))(t, x, width * e), weight * ratio), state
        )

    return jax.lax.fori_loop(0, counts.max(), once, state)
