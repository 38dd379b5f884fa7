"""Dates as the user states them, and with their updates read."""

import itertools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpde._problem.components import View
from jaxpde._problem.walls import ROUNDINGS
from jaxpde._support import brief, checks
from jaxpde._tracing import Reading, calls_are_plain, placeholder

# With traced dates, any of up to so many events may coincide. Beyond that, none may, or all.
_MOST_COINCIDING = 3


class Event(eqx.Module):
    """On each date, `u(t⁻, x) = update(t, x, u)`, where `u` is the function `x -> u(t⁺, x)`.

    In a system, `u` and `update` return one entry for each component. Events that share a date happen in the order
    in which they are listed.

    Args:
        times: Dates from 0 to the horizon, in any order. A repeated one counts once.
        update: With none, the dates are only where coefficients jump, and steps land on them.

    Example:
        ```python
        coupons = jp.Event([0.25, 0.75], lambda t, x, u: u(x) + 2.5)
        jp.Problem(heat, wave, x0=0.0, horizon=1.0, events=coupons)
        ```
    """

    times: Float[Array, " dates"]
    update: Callable[..., Any] | None

    def __init__(self, times: Any, update: Callable[..., Any] | None = None) -> None:
        self.times = _dates(times)
        self.update = None if update is None else checks.function("update", update, "t, x, u")


class Exercise(eqx.Module):
    """Bermudan exercise: on each of `times`, `u` becomes the larger of itself and `payoff(t, x)`.

    Args:
        times: As in `Event`.
        payoff: What exercise pays, a function of `(t, x)`.

    Example:
        ```python
        jp.Problem(heat, wave, x0=0.0, horizon=1.0, events=jp.Exercise([0.25, 0.5, 0.75], lambda t, x: wave(x)))
        ```
    """

    times: Float[Array, " dates"]
    payoff: Callable[..., Any]

    def __init__(self, times: Any, payoff: Callable[..., Any]) -> None:
        self.times, self.payoff = _dates(times), checks.function("payoff", payoff, "t, x")

    def update(self, t: Array, x: Array, u: Callable[[Array], Array]) -> Array:
        return jnp.maximum(u(x), jnp.squeeze(jnp.asarray(self.payoff(t, x))))


def _dates(times: Any) -> Float[Array, " dates"]:
    array = checks.real_array("times", sorted(times) if isinstance(times, set | range) else times)
    if array.ndim > 1:
        raise ValueError(f"`times` must be one date or a list of them, but has shape {array.shape}.")
    with jax.ensure_compile_time_eval():
        return array.reshape(-1)


class _Updating(eqx.Module):
    """The update as a function of `(t, x)`, with a placeholder for `u`."""

    event: Event | Exercise
    components: int | None = eqx.field(static=True)

    def __call__(self, t: Array, x: Array) -> Array:
        def u(point: Any) -> Array:
            point = jnp.asarray(point, x.dtype)
            if point.ndim > 1 or point.size != len(x):
                raise ValueError(
                    f"`u` takes one point of shape {x.shape}, but `update` gave it shape {point.shape}. For many "
                    "points, use jax.vmap(u)."
                )
            if self.components is None:
                return placeholder(point.reshape(x.shape))
            return jnp.stack([placeholder(point.reshape(x.shape), k) for k in range(self.components)])

        return self.event.update(t, x, u)  # type: ignore[misc]


def as_events(events: Any, x0: Float[Array, " d"], horizon: Array, m: int | None) -> tuple[Event | Exercise, ...]:
    found = () if events is None else tuple(events) if isinstance(events, tuple | list) else (events,)
    point, end = checks.point_shapes(len(x0), x0.dtype)[:2], checks.concrete(horizon)
    for event in found:
        if not isinstance(event, Event | Exercise):
            raise TypeError(
                f"`events` must be an Event(times, update), an Exercise(times, payoff) or a tuple of them, "
                f"not {event!r}."
            )
        if isinstance(event, Exercise):
            checks.returns_each("payoff", event.payoff, len(x0), m, *point)
        elif event.update is not None:
            checks.returns_each("update", _Updating(event, m), len(x0), m, *point)
        if (times := checks.concrete(event.times)) is not None:
            wrong = ~((times >= 0) & (times <= (np.inf if end is None else end * (1 + slack(times, horizon)))))
            if wrong.any():
                raise ValueError(
                    f"The date {brief(times[wrong][0])} is not between 0 and the horizon, {brief(horizon)}. Dates are "
                    "times from now, in the horizon's unit."
                )
    return tuple(event for event in found if event.times.size)


def slack(*arrays: Any) -> float:
    """Two dates are the same if they differ by this share of the later."""
    return ROUNDINGS * max(float(np.finfo(array.dtype).eps) for array in arrays)


class Dates(eqx.Module):
    """The events, read.

    Attributes:
        plain: The dates of those with no update.
        times, updates: Those of the others.
        groups: The sets of those others that may fall on one date.
        exercises: Which of them is an `Exercise`.
    """

    plain: tuple[Array, ...]
    times: tuple[Array, ...]
    updates: tuple[Reading, ...]
    groups: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    exercises: tuple[bool, ...] = eqx.field(static=True)

    def __init__(self, events: tuple[Event | Exercise, ...], d: int, dtype: Any, view: View) -> None:
        acting, point = [event for event in events if event.update is not None], checks.point_shapes(d, dtype)[:2]
        self.plain = tuple(event.times for event in events if event.update is None)
        self.times = tuple(event.times for event in acting)
        self.updates = tuple(view.read(_Updating(event, view.components), *point) for event in acting)
        self.groups = _groups([checks.concrete(times) for times in self.times], dtype)
        self.exercises = tuple(isinstance(event, Exercise) for event in acting)
        if not all(map(calls_are_plain, self.updates)):
            raise TypeError(
                "`update` calls `u` inside a loop, a `cond` or a custom derivative. Use jax.vmap(u) for many points, "
                "and jnp.where to choose between values."
            )


def _groups(times: list[Any], dtype: Any) -> tuple[tuple[int, ...], ...]:
    """Each event alone comes first, so that moving a date seldom changes the program."""
    everyone = tuple(range(len(times)))
    alone = [(k,) for k in everyone]
    if any(known is None for known in times):
        sizes = range(2, len(times) + 1) if len(times) <= _MOST_COINCIDING else [len(times)]
        return (*alone, *(group for size in sizes for group in itertools.combinations(everyone, size)))
    if len(times) < 2:
        return tuple(alone)
    dates, owners = np.concatenate(times), np.repeat(everyone, list(map(len, times)))
    order = np.argsort(dates)
    apart = np.diff(dates[order]) > slack(*times, np.zeros(0, dtype)) * dates[order][1:]
    runs = np.split(owners[order], np.flatnonzero(apart) + 1)
    return (*alone, *sorted({tuple(sorted(set(run.tolist()))) for run in runs} - set(alone)))
