"""The course of a stationary problem: the first part of that under a horizon too far off to matter.

Over a long horizon the course comes to rest, stays there, and leaves only at the end. The horizon is changed until
that stay is neither too short to be sure of, nor so long that the journey gets few nodes.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpde._methods.learned.atlas import Atlas, extent
from jaxpde._methods.learned.course import NODES, Course, Lasting, find_course, prolonged
from jaxpde._methods.learned.goals import Goals
from jaxpde._methods.learned.history import node_times
from jaxpde._methods.learned.quadratic import Quadratic, shifted
from jaxpde._problem import Equation, Jet
from jaxpde._support import either, pick, replaced, zeros_of
from jaxpde._tracing import finite

# The course has settled once the derivatives along it are within this share of those half way. The value's error is
# about the square of that. It takes so many time constants.
_SETTLED = 2e-3
TIME_CONSTANTS = -math.log(_SETTLED)
# The shares of the horizon that settling may take, at either end; and that which the next horizon aims at.
_SHARES, _AIM = (0.18, 0.36), 0.27
# If it takes longer, the horizon grows so many times. While no course is found, it shrinks twice by as much.
_FACTOR = 3.0
# The most horizons that are tried, and the most while no course is found.
_MOST_HORIZONS, _MOST_IN_VAIN = 16, 4


class _Trial(NamedTuple):
    """The next horizon, and whether its search is `thorough`; and the last course found, under the horizon `used`."""

    tries: Array
    horizon: Float[Array, ""]
    thorough: Array
    done: Array
    course: Course
    used: Float[Array, ""]
    share: Float[Array, ""]


def find_lasting_course(equation: Equation, size: Array, goals: Goals | None) -> tuple[Course, Float[Array, ""]]:
    """It holds an `Atlas`. The second result is the time that it takes to settle, which suits as a `horizon`."""
    zero, scale = 0 * equation.horizon, extent(equation.x0[None])

    def ends(atlas: Atlas) -> Jet:
        return atlas.guide().jets(zero, jnp.stack([equation.x0, atlas.centre]), equation.pattern)

    @jax.jit  # Traced once, for its shapes and for the loop.
    def search(horizon: Array, first: Array, thorough: Array) -> Course:
        def worth(quadratic: Quadratic, points: Array) -> Array:
            """With no discount, a rest at which paths go on paying counts for that too."""
            jets = ends(atlas := Atlas.of(equation, quadratic, points))
            return jets.y[0] + horizon * equation(zero, atlas.centre, pick(jets, 1))

        ending = replaced(equation, stationary=False, horizon=horizon)
        return find_course(ending, scale, size, goals, Lasting(first, thorough, worth))

    def advance(trial: _Trial) -> _Trial:
        horizon, known = trial.horizon, trial.course.found
        first = jnp.where(known, prolonged(trial.course.points, trial.used / horizon), equation.x0)
        course = search(horizon, first, trial.thorough)
        share = _settling(equation, course, horizon)
        suits = course.found & (share >= _SHARES[0]) & (share <= _SHARES[1])
        change = jnp.where(share > _SHARES[1], _FACTOR, jnp.where(suits, 1, jnp.maximum(share / _AIM, _FACTOR**-2)))
        retreat = jnp.where(known, jnp.sqrt(horizon * trial.used), horizon / _FACTOR**2)
        # A thorough search may find a better course that takes longer.
        done = trial.thorough & course.found & (share <= _SHARES[1])
        done |= trial.tries + 1 >= jnp.where(known | course.found, _MOST_HORIZONS, _MOST_IN_VAIN)
        kept = either(known & ~course.found, trial[4:], (course, horizon, share))
        thorough = suits | (trial.tries + 2 >= _MOST_HORIZONS)
        return _Trial(trial.tries + 1, jnp.where(course.found, change * horizon, retreat), thorough, done, *kept)

    no = jnp.array(False)
    nothing = zeros_of(jax.eval_shape(search, zero, jnp.zeros((NODES, equation.d), zero.dtype), no))
    first = _Trial(jnp.int32(0), 2 * equation.horizon, no, no, nothing, zero, zero)
    *_, course, used, share = jax.lax.while_loop(lambda trial: ~trial.done, advance, first)
    atlas, found = Atlas.of(equation, course.part, course.points), course.found & (share <= _SHARES[1])
    course = course._replace(part=atlas, value=ends(atlas).y[0], found=found, ripple=zero)
    return course, used * jnp.maximum(share, _SHARES[0])


def _settling(equation: Equation, course: Course, horizon: Array) -> Float[Array, ""]:
    """The share of the horizon, from either end, over which the discounted derivatives differ from those half way."""
    quadratic = course.part
    taus = node_times(NODES, horizon.dtype, quadratic.warp)
    middle, shares = jnp.argmin(abs(taus - 0.5)), jnp.minimum(taus, 1 - taus)
    x, derivatives = course.points[middle], shifted(quadratic.history, quadratic.standard(course.points))[:, 1:]
    jet = pick(quadratic.jets(taus[middle], x[None], equation.pattern)[0], 0)
    discounts = jnp.exp(finite(equation.linearise(0 * horizon, x, jet)[1].y).clip(max=0) * shares * horizon)
    gaps = abs(derivatives - derivatives[middle]).max(axis=(1, 2))
    largest = jnp.where(taus >= 0.5, abs(derivatives).max(axis=(1, 2)), 0).max()
    return jnp.where(discounts * gaps > _SETTLED * largest, shares, 0).max()
