"""What the courses that were not taken may be worth, for `error`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpde._methods.learned.goals import Goals
from jaxpde._problem import Equation
from jaxpde._tracing import finite

# A quadratic gives a course's weight only roughly, and there may be several of that weight.
_MARGIN = 2.0
# A rival's value may be out by so many times the misfit of the best course's quadratic.
_MISFITS = 5.0
# Paths have tried a goal if this share of them end in its hollow.
_TRIED = 0.03


class Rivals(NamedTuple):
    """What a search has met. Values are costs here.

    Attributes:
        gap: From the best course to the next.
        unseen: How much better one that no start led to may be.
        beaten: How much less the cheapest path cost, of those that it tried.
        noise: What the noise adds to the best course's cost.
        ends: Where the start at each goal led, with the `values` of those courses.
        own: Whether that is a course to that goal. If the best path there ends on a kink, the start fails or strays.
        tried: Whether the goal has had a fair trial: it has that, or from its bowl the descent left or stalled.
        best: Whether its own is the best course too.
    """

    gap: Float[Array, ""]
    unseen: Float[Array, ""]
    beaten: Float[Array, ""]
    noise: Float[Array, ""]
    ends: Float[Array, "goals d"]
    values: Float[Array, " goals"]
    own: Bool[Array, " goals"]
    tried: Bool[Array, " goals"]
    best: Bool[Array, " goals"]

    def doubt(self, goals: Goals | None, misfit: Float[Array, ""]) -> Float[Array, ""]:
        """For the best course. With no temperature to go by, noise may bridge as much as it costs."""
        rough, unseen = _saving(-self.gap, self.noise), jnp.maximum(self.unseen, _MARGIN * (self.beaten - self.noise))
        if goals is None:
            return rough + unseen
        sharp = _MARGIN * _saving(_MISFITS * misfit - self.gap, goals.temperature)
        # A goal that has not been tried is worth what it promised, beyond what the best course's goal did.
        promised = jnp.where(self.tried, -jnp.inf, goals.gains).max() - jnp.where(self.best, goals.gains, 0).max()
        unseen = jnp.maximum(unseen, _MARGIN * promised)
        return jnp.where(goals.temperature > 0, jnp.minimum(rough, sharp), rough) + unseen


def forgone(
    equation: Equation, goals: Goals, rivals: Rivals | None, value: Array, ends: Float[Array, "paths d"]
) -> Float[Array, ""]:
    """By a solution that follows no course, and whose paths end there."""
    places, gains, temperature = goals.places, goals.gains, goals.temperature
    if rivals is not None:
        places = jnp.where(rivals.own[:, None], rivals.ends, places)
        gains = jnp.where(rivals.own, goals.sense * value - rivals.values, gains)
    # Paths in a hollow lie above its floor by half the temperature for each dimension, give or take.
    depth = jnp.where(temperature > 0, (equation.d / 2 + (2 * equation.d) ** 0.5) * temperature, jnp.inf)
    costs = goals.sense * jax.vmap(equation.terminal)(ends)

    def tried(place: Array) -> Array:
        there, home = (jnp.sum(((ends - end[None]) / goals.reach[None]) ** 2, axis=1) for end in (place, goals.home))
        return jnp.mean((there <= home) & (costs < goals.sense * equation.terminal(place) + depth)) > _TRIED

    return _MARGIN * jnp.where(jax.vmap(tried)(places), 0, _saving(gains, temperature * ~goals.weighed)).max()


def _saving(gain: Array, temperature: Array) -> Array:
    """From a second course that costs so much less, if each weighs as the exponential of its cost."""
    return jnp.maximum(gain, 0) + finite(temperature * jax.nn.softplus(-abs(gain) / temperature))
