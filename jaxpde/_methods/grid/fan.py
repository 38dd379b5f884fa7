"""Trial paths of a control, valued as if each then stayed where it had got to.

A path follows the control that G picks for some fixed `Du`, with no noise, and g stands in for the rest of `u`'s jet.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpde._methods.grid.arrays import where
from jaxpde._methods.grid.axes import Warp
from jaxpde._methods.grid.pointwise import Pointwise
from jaxpde._methods.grid.scout import Territory
from jaxpde._support import either
from jaxpde._tracing import finite

# The octaves, either side of one, that the paths' slopes span.
OCTAVES = 20
# Their steps. The first is this share of the horizon, and each is up to so many times the last.
STEPS, _FIRST, _LONGER = 80, 2.0**-14, 1.18
# Steps shrink while a drift changes over one of them by more than this share of its largest so far.
_CHANGE = 0.2
# A stationary problem's paths travel for so many horizons, and stay for at most so many.
_TRAVEL, _STAY = 32.0, 1e3
# Bisections, over twice those octaves, for the slope at which a control holds the state still. They find it to 1%.
_HALVINGS = 12
# They have found it if this share of the drift is left. With too few controls, or weak ones, there is none.
_STILL = 0.1
# A path is a rough one. So it is let off this share of its effort, and may miss its goal by this share of the way.
_LET_OFF, _MISS = 0.25, 0.05
# The axes' controls are independent if their correlations have at least this determinant.
_INDEPENDENT = 1e-2


class _Place(NamedTuple):
    """A point, and g's jet there."""

    t: Array
    x: Array
    y: Array
    z: Array
    gamma: Array


class _Choice(NamedTuple):
    """What G is made of at one slope: `reward + drift · z - discount · y`. `tilt` is the reward's gradient."""

    reward: Array
    drift: Array
    discount: Array
    tilt: Array
    noisy: Array


class Path(NamedTuple):
    """After a `step`. `kept` is the discount factor, and `box` holds all that it has been through."""

    t: Array
    w: Array
    step: Array
    speed: Array
    fastest: Array
    kept: Array
    earned: Array
    effort: Array
    box: Array


class Fan(NamedTuple):
    """What the paths share.

    Attributes:
        sense: 1 if G maximises, -1 if it minimises, and 0 for a game.
        idle: The slope that calls for no effort: zero, or g's if G is not finite at that.
        units: Slopes that call for the same effort on each axis, and zero on those whose drifts do not answer one.
        agile: Whether the control can move the state in every direction.
    """

    functions: Pointwise
    warp: Warp
    limits: Array
    horizon: Array
    w0: Array
    sense: Array
    idle: Array
    units: Array
    agile: Array
    noisy: Array

    @classmethod
    def of(cls, functions: Pointwise, land: Territory, x0: Float[Array, " d"], horizon: Array) -> "Fan":
        start, d, dtype = _place(functions, horizon / 2, x0), len(x0), x0.dtype
        # A small push keeps the slope's sign, as a utility needs. A bounded control may answer only a large one.
        pushes = where(start.z == 0, 1 / where(x0 == 0, 1, x0), start.z)[None] * np.array([[0.5], [2]], dtype)
        steps = jax.vmap(jnp.diag)(jnp.concatenate([pushes, -pushes])).reshape(-1, d)
        slopes = jnp.concatenate([where(np.array(functions.steered), 0, start.z)[None], start.z[None] + steps])
        tried = jax.vmap(lambda slope: _choice(functions, start, slope))(slopes)
        up, down = tried.drift[1:].reshape(2, 2, d, d)
        small, large = finite((up - down) / (2 * pushes[:, :, None]))
        answers = where(jnp.diag(small)[:, None] == 0, large, small)
        ease = jnp.diag(answers)
        sense = (ease >= 0).all().astype(dtype) - (ease <= 0).all().astype(dtype)
        idle, units = where(jnp.isfinite(tried.reward[0]), 0, start.z), finite(abs(ease) ** -0.5)
        agile = abs(jnp.linalg.det(answers * jnp.outer(units, units))) > _INDEPENDENT
        cyclic = np.isin(np.arange(d), functions.domain.cycles if functions.domain else ())[:, None]
        limits, w0 = where(cyclic, np.array([-np.inf, np.inf], dtype), land.limits), land.warp.inner(x0)
        return cls(functions, land.warp, limits, horizon, w0, sense, idle, units, agile, tried.noisy.any())

    def follow(self, slopes: Float[Array, "steps d"]) -> Path:
        """Every second place along one path. The slopes are in `units`."""
        w0, zero = self.w0, 0 * self.horizon
        first = Path(zero, w0, _FIRST * self.horizon, 0 * w0, 0 * w0, zero + 1, zero, zero, jnp.stack([w0, w0]))
        path = jax.lax.scan(lambda path, slope: (self._advanced(path, slope * self.units),) * 2, first, slopes)[1]
        return jax.tree.map(lambda a: a[1::2], path)

    def worth(self, paths: Path) -> tuple[Array, Array]:
        """Of each path if it stays, with more being better; and how much that may understate a goal."""
        prize, missed, span = jax.vmap(self._staying)(paths)
        # Over a long stay any miss adds up. Then a goal is taken to be no better than the best that has been seen,
        # unless there is noise, which costs more at some goals than at others.
        lacking = where(self.noisy, jnp.inf, where(jnp.isfinite(prize), prize, -jnp.inf).max() - prize)
        missed = jnp.fmin(missed, jnp.maximum(missed * _TRAVEL * self.horizon / span, lacking))
        return self.sense * paths.earned + paths.kept * prize, finite(paths.kept * missed + _LET_OFF * paths.effort)

    def _advanced(self, path: Path, slope: Array) -> Path:
        """By Adams and Bashforth's rule."""
        functions, domain = self.functions, self.functions.domain
        place = _place(functions, path.t, self.warp.outer(path.w))
        both = jax.vmap(lambda slope: self._choice(place, slope))(jnp.stack([slope, self.idle]))
        speed = both.drift[0] * self.warp.rate(path.w)
        fastest, change = jnp.maximum(path.fastest, abs(speed)), where(path.t == 0, 0, speed - path.speed)
        longer = jnp.clip(_CHANGE / finite(abs(change) / fastest).max(), 0.5, _LONGER)
        step = jnp.minimum(path.step * longer, self.horizon * (_TRAVEL if functions.stationary else 1) - path.t)
        w = jnp.clip(path.w + step * (speed + finite(change * step / path.step) / 2), *self.limits.T)
        # How far short this control falls at the idle slope.
        effort = both.reward[1] - both.reward[0] + finite(self.idle * (both.drift[1] - both.drift[0])).sum()
        span = path.kept * _annuity(both.discount[0], step)
        earned, effort = path.earned + span * both.reward[0], path.effort + span * finite(abs(effort))
        if domain and domain.curves:
            earned = where((domain.levels(self.warp.outer(w))[len(domain.faces) :] >= 0).all(), earned, jnp.nan)
        box = jnp.stack([jnp.minimum(path.box[0], w), jnp.maximum(path.box[1], w)])
        kept = path.kept * jnp.exp(-both.discount[0] * step)
        return Path(path.t + step, w, step, speed, fastest, kept, earned, effort, box)

    def _staying(self, path: Path) -> tuple[Array, Array, Array]:
        """What it gets from then on, how much better a place nearby may be, and for how long."""
        functions, x = self.functions, self.warp.outer(path.w)
        left = _STAY * self.horizon if functions.stationary else self.horizon - path.t
        place = _place(functions, (path.t + self.horizon) / 2, x)
        held = self._holding(place)
        span, last = _annuity(held.discount, left), 0 if functions.stationary else jnp.exp(-held.discount * left)
        prize = where(left > 0, span * held.reward, 0) + last * place.y
        if functions.obstacle is not None:
            prize = jnp.fmax(prize, functions.obstacle(path.t, *x))
        missed = abs((span * held.tilt + last * place.z) * (path.w - self.w0) / self.warp.rate(path.w)).sum()
        return self.sense * prize, _MISS * missed, span

    def _holding(self, place: _Place) -> _Choice:
        """At the slope that stops the steered axes, or else at the idle one. Its `reward` counts their drifts too."""

        def halve(state: tuple[Any, ...], i: Array) -> tuple[tuple[Any, ...], None]:
            octave, _, idle, _ = state
            slope = where(i == 0, self.idle, jnp.sign(octave) * 2 ** (abs(octave) - 2 * OCTAVES))
            slope = where(self.units > 0, slope, 0)
            found = self._choice(place, slope)
            found = found._replace(reward=found.reward + finite(slope * found.drift).sum())
            # Where G is not finite, and at first if it is not at zero, the search turns towards the idle slope.
            sound = jnp.isfinite(found.reward) & jnp.isfinite(found.drift) & ((i > 0) | (self.idle == 0))
            turn = where(sound, -self.sense * jnp.sign(found.drift), jnp.sign(self.idle - where(i > 0, slope, 0)))
            return (octave + turn * 2 * OCTAVES * 0.5**i, slope, either(i == 0, found, idle), found), None

        zero = jnp.zeros_like(place.x)
        first: Any = zero, zero, *[_Choice(zero[0], zero, zero[0], zero, self.noisy)] * 2
        _, slope, idle, found = jax.lax.scan(halve, first, jnp.arange(_HALVINGS + 1, dtype=zero.dtype))[0]
        return either(abs(slope * found.drift).sum() < _STILL * abs(slope * idle.drift).sum(), found, idle)

    def _choice(self, place: _Place, slope: Array) -> _Choice:
        """The axes that nobody steers keep g's slope."""
        return _choice(self.functions, place, where(self.units > 0, slope, place.z))


def _place(functions: Pointwise, t: Array, x: Array) -> _Place:
    return _Place(t, x, *functions.terminal_jet(x))


def _choice(functions: Pointwise, place: _Place, z: Array) -> _Choice:
    def generator(x: Array, y: Array, z: Array, gamma: Array) -> Array:
        return functions.generator(place.t, *x, y, *z, *gamma)

    value, (by_x, by_y, drift, by_gamma) = jax.value_and_grad(generator, range(4))(place.x, place.y, z, place.gamma)
    discount = jnp.maximum(-finite(by_y), 0)
    reward = value - where(z == 0, 0, z * drift).sum() + discount * place.y  # A norm has no slope at zero.
    return _Choice(reward, drift, discount, finite(by_x), (finite(by_gamma) != 0).any())


def _annuity(rate: Array, time: Array) -> Array:
    return where(rate > 0, -jnp.expm1(-rate * time) / rate, time)
