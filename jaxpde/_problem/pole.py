"""A utility's pole, which moves as time runs back; and the coordinates that hold it still.

With a wage to come, wealth may fall below zero. With a habit to feed, it must stay well above. Either way `u` has g's
pole where *total* wealth is zero, and is simplest as a function of that.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpde._problem.coordinates import LogCoordinates
from jaxpde._problem.pattern import Jet, Pattern
from jaxpde._support import replaced

# G's terms cancel beside the pole. Rounding, and any slip in its path, would swamp what is left nearer than this share
# of its distance from zero.
_NEAREST = 1e-3


class Pole(eqx.Module):
    """The plane `x[axis] + b + a · x = 0`, where `a[axis]` is zero. A *place* is `b`, and then `a` if it can tilt.

    Attributes:
        knots: Shares of the horizon that are left, from zero to one.
        pieces: Between each two, the coefficients of the place as a cubic in the share of their distance.
        last: The place of g's own pole, or the guess's.
        side: The sign of that sum inside the domain.
        power: Of the distance, as which `u` goes beside it.
        bounds: Whether the domain ends there, whatever g gives beyond. It may be clipped, or a whole power.
    """

    knots: Float[Array, " pieces+1"]
    pieces: Float[Array, "pieces 4 place"]
    last: Float[Array, " last"]
    side: Float[Array, ""]
    power: Float[Array, ""]
    bounds: Bool[Array, ""]
    axis: int = eqx.field(static=True)

    def at(self, left: Any) -> tuple[Array, Array]:
        """The place, and its derivative in `left`."""
        k = jnp.sum((self.knots[1:-1] < left) & (self.knots[1:-1] < 1))
        start, length = self.knots[k], self.knots[k + 1] - self.knots[k]
        length = jnp.where(length > 0, length, 1)
        s, (a, b, c, e) = (left - start) / length, self.pieces[k]
        return a + s * (b + s * (c + s * e)), (b + s * (2 * c + 3 * s * e)) / length


def height(place: Array, x: Float[Array, " d"]) -> Float[Array, ""]:
    """`b + a · x`."""
    return place[0] + jnp.sum(place[1:] * x) if len(place) > 1 else place[0]


class FromPole(LogCoordinates):
    """One coordinate is measured from the pole, before any logarithms are taken.

    It is the chart of one moment, when the pole is at `place` and moves at `speed`: by default, that of time zero.
    """

    pole: Pole
    place: Float[Array, " place"]
    speed: Float[Array, " place"] | None

    def __init__(self, pole: Pole) -> None:
        super().__init__(False)
        self.pole, self.place, self.speed = pole, pole.pieces[-1].sum(axis=0), None

    def level(self) -> "FromPole":
        """For a pole that never tilts."""
        return FromPole(replaced(self.pole, pieces=self.pole.pieces[..., :1], last=self.pole.last[:1]))

    def at(self, t: Array | None, horizon: Any) -> "FromPole":
        if t is None:
            return replaced(self, place=self.pole.last, speed=None)
        place, rate = self.pole.at(1 - t / horizon)
        return replaced(self, place=place, speed=-rate / horizon)

    def in_logarithms(self, logs: LogCoordinates) -> "FromPole":
        return replaced(self, state=logs.state, value=logs.value)

    def sparing(self, axes: list[int], d: int) -> None:  # type: ignore[override]
        """Walls and the like are stated for coordinates that stand still."""

    def _from_pole(self, x: Array) -> Array:
        axis = self.pole.axis
        return jnp.where(np.arange(len(x)) == axis, self.pole.side * (x[axis] + height(self.place, x)), x)

    def _from_zero(self, x: Array) -> Array:
        axis = self.pole.axis
        return jnp.where(np.arange(len(x)) == axis, self.pole.side * x[axis] - height(self.place, x), x)

    def check(self, name: str, x: Array) -> None:
        super().check(name, self._from_pole(x))

    def inner(self, x: Array) -> Array:
        return super().inner(self._from_pole(x))

    def outer(self, w: Array) -> Array:
        return self._from_zero(super().outer(w))

    def inner_pattern(self, outer: Pattern) -> Pattern:
        axis = self.pole.axis
        row = {(min(axis, j), max(axis, j)) for j in range(outer.d) if j != axis}
        if self.pole.pieces.shape[-1] == 1 or row <= set(outer.cross):
            return outer
        return Pattern(outer.d, tuple(sorted(row.union(outer.cross))))

    def _sheared(self, jet: Jet, stretch: Array, tilt: Any, pattern: Pattern) -> Jet:
        """A function's jet after `x[axis]` is replaced by `stretch · x[axis] + tilt · a · x`."""
        axis = self.pole.axis
        factors = jnp.where(np.arange(pattern.d) == axis, stretch, 1)
        z, gamma = factors * jet.z, pattern.outer(factors, factors) * jet.gamma
        if len(self.place) == 1:
            return Jet(jet.y, z, gamma)
        a = tilt * self.place[1:]
        row = factors * jet.gamma[pattern.position[axis]] + jet.gamma[axis] / 2 * a
        return Jet(jet.y, z + jet.z[axis] * a, gamma + pattern.outer(a, row) + pattern.outer(row, a))

    def outer_jet(self, w: Array, jet: Jet, pattern: Pattern) -> Jet:
        return self._sheared(super().outer_jet(w, jet, pattern), self.pole.side, self.pole.side, pattern)

    def inner_jet(self, x: Array, jet: Jet, pattern: Pattern) -> Jet:
        return super().inner_jet(self._from_pole(x), self._sheared(jet, self.pole.side, -1, pattern), pattern)

    def carried(self, rate: Array, x: Array, z: Array) -> Array:
        assert self.speed is not None
        return rate + z[self.pole.axis] * height(self.speed, x)

    def payoff(self, g: Callable[[Array], Array], w: Array) -> Array:
        """The inner g, from the outer one."""
        beyond = self.pole.bounds & (super().outer(w)[self.pole.axis] <= 0)
        return jnp.where(beyond, jnp.nan, self.inner_value(g(self.at(None, 1).outer(w))))

    def generator(self, outer: Callable[[Array, Jet], Array], w: Array, jet: Jet, pattern: Pattern) -> Array:
        """The inner G, from the `outer` one. A point too near the pole is moved away, and `u` scaled to match."""
        x, axis = super().outer(w), self.pole.axis
        distance, least = x[axis], _NEAREST * height(jnp.abs(self.place), jnp.abs(x))
        near = (distance > 0) & (distance < least)
        factor = jnp.where(near, least, 1) / jnp.where(near, distance, 1)
        gain, stretch = factor**self.pole.power, self.pole.side / factor
        own = self._sheared(super().outer_jet(w, jet, pattern), stretch, stretch, pattern)
        x = self._from_zero(jnp.where(np.arange(len(x)) == axis, factor * distance, x))
        return self.carried(outer(x, Jet(*(gain * a for a in own))) / gain, x, own.z) / self.stretch(jet.y)

    def __repr__(self) -> str:
        return f"{super().__repr__()}, with x[{self.pole.axis}] measured from a pole"
