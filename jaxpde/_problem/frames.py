"""The same equation on another clock, over a part of its horizon, or in a moving frame."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpde._problem.clock import Clock
from jaxpde._problem.equation import Equation
from jaxpde._problem.layer import Layer
from jaxpde._support import replaced
from jaxpde._tracing import Traced, frozen, total


def layered(equation: Equation, layer: Layer | None) -> Equation:
    """The equation on that layer's clock."""
    if layer is None:
        return equation
    sign, calendar = getattr(equation.chart, "value", None), equation.calendar
    layer = replaced(
        frozen(layer), sign=jnp.asarray(0 if sign is None else sign, equation.dtype), horizon=equation.horizon
    )
    calendar = calendar and replaced(calendar, times=layer.from_user(calendar.times)[0])
    return _paced(equation, layer.to_user, calendar=calendar, layer=layer)


def retimed(equation: Equation, shares: Float[Array, " dates+1"]) -> Equation:
    """The equation on a clock that gives these shares of the horizon to the stretches between the dates.

    So equal steps can land on uneven dates, and a day of wild volatility can get the time that it needs.
    """
    assert equation.calendar is not None and equation.clock is None
    zero, reached = jnp.zeros(1, equation.dtype), frozen(jnp.cumsum(shares).astype(equation.dtype))
    told = jnp.concatenate([zero, equation.calendar.times, equation.horizon[None]])
    clock = Clock(told, equation.horizon * jnp.concatenate([zero, jnp.where(reached < reached[-1], reached, 1)]))
    return on_clock(equation, clock, clock.own[1:-1])


def on_clock(equation: Equation, clock: Clock, dates: Float[Array, " dates"]) -> Equation:
    """On that clock, which reads `dates` on the calendar's."""
    return _paced(equation, clock.to_user, calendar=replaced(equation.calendar, times=dates), clock=clock)


def during(equation: Equation, early: Array, late: Array, terminal: Callable[[Array], Array]) -> Equation:
    """The equation between these times, counted from the first, with no dates and another g."""
    whole = jnp.stack([0 * equation.horizon, equation.horizon])
    clock = equation.clock or Clock(whole, whole)
    return _paced(
        equation,
        lambda s: (early + s, 1),
        terminal=Traced.of(terminal, equation.dtype, (equation.d,)),
        horizon=late - early,
        calendar=None,
        clock=Clock(clock.told, clock.own - early),
    )


def _paced(equation: Equation, to_present: Callable[[Array], Any], **changes: Any) -> Equation:
    """`to_present` gives the equation's time, and its derivative, from the new one's."""

    def scaled(function: Traced) -> Traced:
        def generator(s: Array, *rest: Array) -> Array:
            t, speed = to_present(s)
            return speed * function(t, *rest)

        return Traced.of(generator, equation.dtype, *(shape.shape for shape in function.shapes))

    def moved(function: Any) -> Any:
        if not callable(function):
            return function
        return Traced.of(lambda s, w: function(to_present(s)[0], w), equation.dtype, (), (equation.d,))

    return replaced(
        equation,
        generator=scaled(equation.generator),
        coupled=equation.coupled and scaled(equation.coupled),
        obstacle=moved(equation.obstacle),
        domain=equation.domain and replaced(equation.domain, data=tuple(map(moved, equation.domain.data))),
        jumps=tuple(source.on_clock(to_present) for source in equation.jumps),
        **changes,
    )


def moving(equation: Equation, velocity: Array | None) -> Equation:
    """The equation for `w + velocity · (horizon - t)`, which has that much less drift and the same g."""
    if velocity is None:
        return equation
    if equation.pinned:
        raise ValueError(
            "A scheme's `drift` cannot go with walls, jumps, events that update, a system or a stationary problem. "
            "Leave it out."
        )
    if velocity.shape not in ((), equation.x0.shape):
        raise ValueError(
            f"The scheme's `drift` must be a scalar or have shape {equation.x0.shape}, not {velocity.shape}."
        )
    d, dtype = equation.d, equation.dtype
    velocity = jnp.broadcast_to(frozen(velocity).astype(dtype), (d,))

    def generator(t: Array, w: Array, *jet: Array) -> Array:
        return equation.generator(t, moved.at_rest(t, w), *jet) - total(velocity * jet[1])

    def obstacle(t: Array, w: Array) -> Array:
        assert equation.obstacle is not None
        return equation.obstacle(t, moved.at_rest(t, w))

    moved = replaced(equation, velocity=velocity, x0=equation.x0 + velocity * equation.horizon)
    traced = Traced.of(generator, dtype, (), (d,), (), (d,), (equation.pattern.size,))
    return replaced(moved, generator=traced, obstacle=equation.obstacle and Traced.of(obstacle, dtype, (), (d,)))
