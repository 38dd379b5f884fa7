"""The equation's residual for the built-in model, at points scattered over space and time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpde._methods.learned.features import Features
from jaxpde._methods.sampling import URGENCY, clock, stopping_gain
from jaxpde._problem import Equation, Jet
from jaxpde._support import Stream
from jaxpde._tracing import frozen

# One row in this many is a terminal condition. Where the model can match g exactly, those rows get more weight:
# otherwise it trades the shape of g, and so the late controls, for a smaller residual.
_TERMINAL_EVERY, _TERMINAL_WEIGHT = 4, 10.0


class Rows(NamedTuple):
    """Each row is a value's misfit from its target, or else the equation's residual."""

    fractions: Float[Array, " n"]
    x: Float[Array, "n d"]
    is_value: Bool[Array, " n"]
    targets: Float[Array, " n"]
    weights: Float[Array, " n"]


def schedule(equation: Equation, features: Features, count: int, stream: Stream) -> tuple[Array, Array, Array]:
    """Rising fractions of the horizon, the rows that go to the horizon instead, and the weight of each row."""
    fractions, speeds = clock(equation, (jnp.arange(count) + stream.uniform(equation.dtype, count)) / count)
    ends = jnp.arange(count) % _TERMINAL_EVERY == 0
    terminal_weight = 1 if features.kinked else jnp.where(features.gate > 0, _TERMINAL_WEIGHT, 1)
    return fractions, ends, jnp.where(ends, terminal_weight, speeds * equation.horizon)


def residuals(equation: Equation, rows: Rows, jets: Jet, rates: Array) -> tuple[Array, tuple[Jet, Array]]:
    """The weighted rows; and their derivatives in the model's jet and in its rate of change."""
    t, horizon, weights = rows.fractions * equation.horizon, frozen(equation.horizon), rows.weights
    values, slopes = jax.vmap(equation.linearise)(t, rows.x, jets)
    # The model reads time as a fraction of the horizon, so a longer horizon is a larger G.
    misses, by_value, evolves = rates + values * (equation.horizon / horizon), slopes.y, ~rows.is_value
    if equation.obstacle is not None:
        pressures = jax.vmap(lambda *point: stopping_gain(equation, *point))(t, rows.x, jets.y)
        evolves &= ~(pressures > misses)
        misses, by_value = jnp.maximum(misses, pressures), jnp.where(evolves, by_value, -URGENCY / horizon)
    z, gamma = (jnp.where(evolves[:, None], weights[:, None] * part, 0) for part in slopes[1:])
    operator = Jet(weights * jnp.where(rows.is_value, 1, by_value), z, gamma), jnp.where(evolves, weights, 0)
    return weights * jnp.where(rows.is_value, jets.y - rows.targets, misses), operator
