"""What takes the place of the solution before there is one: `level(t) + gain(t) · g(x)`.

That is g itself, unless its control is right only just before the horizon. A small bequest says to consume everything
at once, and paths that did so for years would end where the solution never goes. The level and the gain then follow the
equation and its derivative in one direction, at `x0`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpde._problem import Equation, Jet
from jaxpde._scheme.guesses import terminal_jet
from jaxpde._support import either

# Euler's steps. The time left grows as this power of their count, which resolves a layer of almost any thinness.
_STEPS, _GRADING = 256, 6


class StandIn(NamedTuple):
    """At equally spaced times."""

    level: Float[Array, " times"]
    gain: Float[Array, " times"]

    @classmethod
    def plain(cls, equation: Equation, times: int) -> "StandIn":
        return cls(jnp.zeros(times, equation.dtype), jnp.ones(times, equation.dtype))

    @classmethod
    def aged(cls, equation: Equation, times: int, direction: Float[Array, " d"]) -> "StandIn":
        """NaN from any time at which it blows up. g's third derivative is left out. A layer knows its own ageing."""
        x0, horizon, jet = equation.x0, equation.horizon, terminal_jet(equation, equation.x0)
        dy, dz = jax.jvp(jax.value_and_grad(equation.terminal), (x0,), (direction,))[1]
        change = Jet(dy, dz, 0 * jet.gamma)
        left = jnp.linspace(0, 1, _STEPS + 1, dtype=equation.dtype) ** _GRADING

        def advance(own: StandIn, k: Array) -> tuple[StandIn, StandIn]:
            t, h = horizon * (1 - left[k]), horizon * (left[k + 1] - left[k])
            rise, slope = jax.jvp(lambda x, jet: equation(t, x, own.of(jet)), (x0, jet), (direction, change))
            growth = slope / change.y
            return StandIn(own.level + h * (rise - growth * jet.y), own.gain + h * growth), own

        found = jax.lax.scan(advance, cls(0 * horizon, 1 + 0 * horizon), jnp.arange(_STEPS))[1]
        wanted = jnp.ones(times, left.dtype) if equation.stationary else jnp.linspace(1, 0, times, dtype=left.dtype)
        aged = cls(*(jnp.interp(wanted, left[:-1], a) for a in found))
        if equation.layer is None:
            return aged
        s = horizon * (1 - wanted)
        s = s if equation.clock is None else equation.clock.to_user(s)[0]
        return either(equation.layer.present, cls(*equation.layer.ageing(s)), aged)

    def at(self, fraction: Array) -> "StandIn":
        """At the nearest time to this fraction of the horizon."""
        i = jnp.round(fraction * (len(self.level) - 1)).astype(int)
        return StandIn(*(a.at[i].get(mode="clip") for a in self))

    def of(self, jet: Jet) -> Jet:
        """Its jet at one time, from g's."""
        return Jet(self.level + self.gain * jet.y, self.gain * jet.z, self.gain * jet.gamma)
