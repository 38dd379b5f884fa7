"""A method's surface, seen in the user's variables."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpde._methods import Surface
from jaxpde._problem import Chart, Equation, Jet, Pattern
from jaxpde._tracing import asking, frozen, selected


class UserSurface(Surface):
    """A method's surface in the user's variables. Its values, though not its jets, respect the obstacle."""

    surface: Surface
    equation: Equation

    @property
    def chart(self) -> Chart:
        return self.equation.chart

    def _time(self, t: Array) -> tuple[Array, Any]:
        """The equation's own, and its derivative."""
        if self.equation.stationary:
            return jnp.zeros_like(t), 0
        return self.equation.own_time(t)

    def _level(self) -> Any:
        """What an ergodic problem's surface has, where `u` is zero."""
        return selected(self.surface, 0)(0 * self.equation.horizon, self.equation.x0) if self.equation.ergodic else 0

    def inner(self, t: Array, x: Array) -> tuple[Array, Array]:
        """The equation's own time and state."""
        equation = self.equation
        s = self._time(t)[0]
        return s, self._at_home(equation.in_motion(s, self.chart.at(t, equation.horizon).inner(x)))

    def _at_home(self, w: Array) -> Array:
        domain = self.equation.domain
        return w if domain is None else domain.wrapped(w, frozen(self.equation.x0))

    def before(self, s: Array, w: Array) -> Float[Array, ""]:
        """In the equation's variables. A method's surface is `u` just after each date, and this makes the update."""
        equation, value = self.equation, self.surface(s, w) - self._level()
        if equation.calendar is None or not equation.updated:
            return value
        later = equation.later(asking(lambda own: lambda w: own(s, self._at_home(w)), self.surface), s)
        return equation.calendar.on(equation.calendar.date_at(s), lambda update: update(w, later), value)

    def after(self, t: Array, x: Array) -> Float[Array, ""]:
        return self.chart.outer_value(self.surface(*self.inner(t, x)))

    def __call__(self, t: Array, x: Array) -> Float[Array, ""]:
        (s, w), obstacle = self.inner(t, x), self.equation.obstacle
        value = self.before(s, w)
        if not self.equation.stationary:  # Near a kink in g, a smooth approximation would ring.
            value += frozen(jnp.where(s >= self.equation.horizon, self.equation.final(w) - value, 0))
        return self.chart.outer_value(value if obstacle is None else jnp.maximum(value, obstacle(s, w)))

    def covers(self, t: Array, x: Array) -> Bool[Array, ""]:
        (s, w), domain = self.inner(t, x), self.equation.domain
        return self.surface.covers(s, w) if domain is None else self.surface.covers(s, w) & domain.touches(w)[0]

    def settings(self) -> list[str]:
        return self.surface.settings()

    def jets(self, t: Array, x: Float[Array, "n d"], pattern: Pattern) -> tuple[Jet, Float[Array, " n"]]:
        """On a date, those of `u` just after it."""
        chart = self.chart.at(t, self.equation.horizon)
        w, needed = jax.vmap(chart.inner)(x), chart.inner_pattern(pattern)
        s, speed = self._time(t)
        inner, rates = self.surface.jets(s, jax.vmap(self._at_home)(self.equation.in_motion(s, w)), needed)
        if self.equation.velocity is not None:
            rates -= inner.z @ self.equation.velocity
        y, z, gamma = jax.vmap(lambda w, jet: chart.outer_jet(w, jet, needed))(w, inner)
        gamma = jax.vmap(lambda gamma: needed.select(gamma, pattern))(gamma)
        return Jet(y - self._level(), z, gamma), jax.vmap(chart.carried)(rates * speed * chart.stretch(inner.y), x, z)
