"""What the forward pass's paths gather on a date and at a wall: by how much the model misses the condition there."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpde._methods.base import Surface
from jaxpde._methods.sampling.dynamics import Coefficients
from jaxpde._problem import Equation, Update
from jaxpde._support import merged
from jaxpde._tracing import asking, finite, frozen

# An update may send a path out of any model's reach, as a dividend does that takes a price to zero. The logarithm of
# that is cut off so far below the others'.
_FARTHEST = 10.0
# The miss at a wall changes fast near the horizon. So the paths share out so many moments of a step to meet it at.
_MOMENTS = 4


class Leap(NamedTuple):
    """Each path goes on from `x`, with its discount multiplied by `weight`. `reward` is the gain if it is exercised.

    `owner` is the component that it goes on in, or -1 for the same.
    """

    x: Float[Array, "n d"]
    weight: Float[Array, " n"]
    gain: Float[Array, " n"]
    reward: Float[Array, " n"]
    wanted: Array
    bend: Float[Array, " n"]
    owner: Array


def on_date(
    equation: Equation, surface: Surface, date: Array, x: Array, draws: Array, smooth: bool, nudge: Array, dual: bool
) -> Leap:
    """The update is linearised about the model, as G is between dates. With `dual`, any `Exercise` is declined."""
    assert equation.calendar is not None
    t, nothing = frozen(equation.calendar.times[date]), jnp.zeros(len(x), x.dtype)
    lowest = jnp.where(equation.chart.unit(x[0]) > 0, x.min(axis=0) - _FARTHEST, -jnp.inf)
    later = equation.later(asking(lambda own: lambda w: own(t, jnp.maximum(w, lowest)), surface), t)

    def act(update: Update) -> Leap:
        before = surface.just_before(t, x) if smooth else 0

        def one(x: Array, draw: Array) -> tuple[Any, ...]:
            linear = (update.declined() if dual else update).linearised(x, later)
            new, weight = linear.leap(draw)
            reward = update(x, lambda *_: -jnp.inf * jnp.ones_like(t)) if dual else linear.value
            return (
                new,
                weight,
                linear.value - (0 if smooth else linear.read),
                reward,
                reward > linear.value,
                linear.bend(nudge),
                linear.owner(draw),
            )

        new, weight, gain, reward, wanted, bend, owner = jax.vmap(one)(x, draws)
        new, weight = jnp.maximum(new, lowest), frozen(weight)
        if (domain := frozen(equation.domain)) is not None and domain.absorbing.any():
            weight *= ((jax.vmap(domain.levels)(new) >= 0) | ~domain.absorbing).all(axis=1)
        new = frozen(equation).confine(t, new)
        return Leap(new, weight, gain - before, reward - before, wanted, frozen(bend), owner)

    same = jnp.full(len(x), -1, jnp.int32)
    return equation.calendar.on(date, act, Leap(x, nothing + 1, nothing, nothing - jnp.inf, same > 0, nothing, same))


def at_walls(
    equation: Equation, surface: Surface, times: tuple[Array, ...], x: Array, new: Array, held: Coefficients
) -> tuple[Float[Array, "n d"], Float[Array, " n"], Float[Array, " n"]]:
    """For steps from `x` to `new`: where each goes on from, its gain, and the chance that it met no Dirichlet wall.

    `times` are the step's two ends, first frozen and then with a derivative.
    """
    shares, groups = (np.arange(_MOMENTS, dtype=x.dtype) + 0.5) / _MOMENTS, (x, new, held)
    groups = jax.tree.map(lambda a: a.reshape(len(x) // _MOMENTS, _MOMENTS, *a.shape[1:]), groups)
    found = jax.vmap(lambda share, group: _met(equation, surface, times, share, *group), (0, 1), 1)(shares, groups)
    return merged(found)


def _met(
    equation: Equation,
    surface: Surface,
    times: tuple[Array, ...],
    share: Array,
    x: Array,
    new: Array,
    held: Coefficients,
) -> tuple[Array, Array, Array]:
    """If it happens after this share of the step.

    A path that reflects gains the miss in the slope times its local time, which is how far it is moved.
    """
    fixed, domain, (start, end, early, late) = frozen(equation), equation.domain, times
    assert domain is not None and fixed.domain is not None
    moment, t = start + share * (end - start), early + share * (late - early)
    gain, kept = jnp.zeros(len(x), x.dtype), jnp.ones(len(x), x.dtype)
    if any(domain.reflects):
        folded, lengths = jax.vmap(lambda w: domain.folded(w, ~domain.absorbing))(new)
        feet, push = (new + folded) / 2, folded - new
        size = jnp.sqrt(jnp.sum(push**2, axis=1, keepdims=True) + jnp.finfo(x.dtype).tiny ** 0.5)
        slopes = jax.vmap(domain.values, (None, 0))(t, feet)
        rise = jax.jvp(lambda x: surface.at_points(moment, x), (feet,), (push * (frozen(size) / size),))[1]
        gain += rise + jnp.sum(jnp.where(lengths > 0, frozen(lengths) * slopes, 0), axis=1)
        new = frozen(folded)
    if domain.absorbing.any():

        def passage(x: Array, new: Array, held: Coefficients) -> tuple[Array, Array, Array]:
            spreads = fixed.level_variances(x, held.diffusion, held.pairs)
            kept, wall, near = frozen(domain).passage(x, new, (end - start) * spreads)
            foot = domain.foot(near, wall)[0]
            return kept, foot, domain.values(t, foot)[wall]

        kept, feet, values = jax.vmap(passage)(x, new, held)
        gain += (1 - kept) * finite(values - surface.at_points(moment, feet))
        new = fixed.confine(end, new)
    return new, gain, kept
