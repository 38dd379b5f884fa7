"""How far a control may take the state for a better goal.

A pilot's adjoint describes small changes only, so a grid that holds one local optimum never asks for room to reach
another. A fan of trial paths looks further, and the grid keeps room for those that come near the best.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpde._methods.grid.arrays import where
from jaxpde._methods.grid.fan import OCTAVES, STEPS, Fan
from jaxpde._methods.grid.pointwise import Pointwise
from jaxpde._methods.grid.scout import MARGIN, Goals, Territory
from jaxpde._support import merged
from jaxpde._tracing import each, finite

# The paths, by dimension, in each of so many rounds.
_PATHS, _ROUNDS = (128, 1024, 2048), 3
# Later rounds try effort at so many halvings of its price, each from the best of so many separate lines of paths.
_CHEAPER, _LINES = 16, 4
# They change a direction by this much.
_JITTER = 0.15
# Paths tie if they differ by less than this share of their worth.
_TIE = 1e-4
# Every steered axis has room for this share of the way to a far goal, measured by the effort that it takes.
_BREADTH = 1 / 3
# A path that goes so many times the size of `x0`, or of one, has no goal: it gains without bound.
_RUNAWAY = 2.0**12


def with_goals(functions: Pointwise, land: Territory, x0: Float[Array, " d"], horizon: Array) -> Territory:
    m, w0, sides = functions.components, land.warp.inner(x0)[:, None], np.array([[-1, 1]], x0.dtype)
    room, breadth, places, agile = each(lambda own: _near_the_best(Fan.of(own, land, x0, horizon), x0), functions, m)
    if m:
        room, breadth, places, agile = room.max(axis=0), breadth.max(axis=0), merged(places), agile.all()

    def holding(box: Array, room: Array) -> Array:
        further = w0 + sides * room
        return where(sides * further > sides * box, jnp.clip(further, land.limits[:, :1], land.limits[:, 1:]), box)

    # News of a far goal comes as a fast front. A step's factors fail on that if some cells are much thinner than long.
    far = (abs(holding(land.box, room) - land.box) > (land.box[:, 1:] - land.box[:, :1]) / 4).any()
    far &= len(x0) > 1 and not functions.stationary
    room = jnp.maximum(MARGIN * room, where(far, breadth[:, None], 0))
    return land._replace(box=holding(land.box, room), core=holding(land.core, room), goals=Goals(places, agile, far))


def _near_the_best(fan: Fan, x0: Array) -> tuple[Float[Array, "d 2"], Array, Float[Array, "goals d"], Array]:
    """How far those paths go on each side; the breadth to go with that; their outermost ends; and `fan.agile`."""
    worth, doubt, ways, ends = _search(fan)
    best = worth.max()
    # Where there is no more to gain, the shortest way will do.
    surely = where((worth >= best - _TIE * abs(best))[:, None, None], ways, jnp.inf).min(axis=0)
    near = worth + doubt > best + _TIE * abs(best)
    maybe = jnp.maximum(where(near[:, None, None], ways, 0).max(axis=0), surely)
    furthest = where(fan.warp.side == 0, _RUNAWAY * jnp.maximum(abs(x0), 1), np.log(_RUNAWAY).item())[:, None]
    sound = [(fan.sense != 0) & jnp.isfinite(best) & (room < furthest).all() for room in (maybe, surely)]
    room = where(sound[0], maybe, where(sound[1], surely, 0))
    breadth = _BREADTH * (room.max(axis=1) * fan.units).max() * finite(1 / fan.units)
    outwards = where((near | (worth == best))[:, None], jnp.concatenate([-ends, ends], axis=1), -jnp.inf)
    return room, breadth, where(sound[0], ends[jnp.argmax(outwards, axis=0)], jnp.nan), fan.agile


def _search(fan: Fan) -> tuple[Array, Array, Array, Array]:
    """The worth of every place reached, the doubt in that, the way there on each side, and the place.

    The first paths go every way at every speed. The later ones are like those that would be best if effort were
    cheaper, and slower by up to as much.
    """
    d, dtype, random = len(fan.w0), fan.w0.dtype, np.random.default_rng(0)
    count = _PATHS[d - 1]
    directions = random.normal(size=(2, count, d)) * np.array(fan.functions.steered)
    directions[:, 1::2] = -directions[:, ::2]
    directions /= np.linalg.norm(directions, axis=2, keepdims=True)
    # Half of them turn from the first direction to the second. On a line there is no point.
    turns = random.integers(STEPS * (d == 1), 2 * STEPS, count, np.int32)
    cheaper, line = np.arange(count) * _CHEAPER // count, np.arange(count) % _LINES
    slower = (2 ** (1 - random.uniform(size=count) * (cheaper + 2))).astype(dtype)[None, :, None]
    jitter, rebates = (_JITTER * directions * (d > 1)).astype(dtype), (1 - 0.5 ** np.arange(_CHEAPER)).astype(dtype)

    def one_round(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
        slopes, turns = state
        early = jnp.arange(STEPS, dtype=turns.dtype)[None, :, None] < turns[:, None, None]
        paths = merged(jax.vmap(fan.follow)(where(early, *slopes[:, :, None])))
        (worth, doubt), ways = fan.worth(paths), abs(paths.box - fan.w0[None, None]).mT
        worth = where(jnp.isfinite(worth) & jnp.isfinite(ways).all(axis=(1, 2)), worth, -jnp.inf)
        scores = (worth[None] + rebates[:, None] * finite(paths.effort)[None]).reshape(_CHEAPER, count, -1).max(axis=2)
        parents = jnp.argmax(scores.reshape(_CHEAPER, -1, _LINES), axis=1)[cheaper, line] * _LINES + line
        sizes = jnp.linalg.norm(slopes[:, parents], axis=2, keepdims=True)
        return ((slopes[:, parents] + sizes * jitter) * slower, turns[parents]), (worth, doubt, ways, paths.w)

    slopes = directions * 2 ** np.linspace(-OCTAVES, OCTAVES, count)[None, :, None]
    first = jnp.asarray(slopes, dtype), jnp.asarray(turns)
    return merged(jax.lax.scan(one_round, first, length=_ROUNDS)[1])
