"""The dates as the numerics use them: in order, each with what happens on it, and the steps between them."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxpde._problem.coordinates import Chart
from jaxpde._problem.events import Dates, slack
from jaxpde._tracing import Reading, Regularity, Traced, answered, finite, frozen, placeholder, selected

# Of a point; and in a system, of the component that an update asks about.
Function = Callable[..., Float[Array, ""]]


def _mapped(u: Function) -> Callable[..., Array]:
    return lambda points, *k: jax.vmap(lambda point: u(point, *k))(points)


class Taylor(NamedTuple):
    """A function's quadratics about some points."""

    centre: Float[Array, "n d"]
    y: Float[Array, " n"]
    z: Float[Array, "n d"]
    gamma: Float[Array, "n d d"]

    def __call__(self, points: Float[Array, "n d"]) -> Float[Array, " n"]:
        """Written out by axes, which are few, so that it fuses."""
        step = list((points - self.centre).T)
        slopes = [self.z[:, i] + sum(self.gamma[:, i, j] * b for j, b in enumerate(step)) / 2 for i in range(len(step))]
        return sum((a * slope for a, slope in zip(step, slopes, strict=True)), self.y)


def taylor(u: Function, points: Float[Array, "n d"]) -> Taylor:
    def slope(point: Array) -> tuple[Array, tuple[Array, Array]]:
        z, y = jax.jacfwd(lambda point: (u(point),) * 2, has_aux=True)(point)
        return z, (y, z)

    gamma, (y, z) = jax.vmap(jax.jacfwd(slope, has_aux=True))(points)
    return Taylor(points, y, finite(z), finite(gamma))


class Linear(NamedTuple):
    """An update's value, the points at which it read `u`, what it read, and its slopes in that.

    The first point is the update's own, with a slope of zero. `replayed` gives the value for other readings.
    `owners` are the components that were read, or -1 for the update's own.
    """

    value: Float[Array, ""]
    points: Float[Array, "n d"]
    values: Float[Array, " n"]
    slopes: Float[Array, " n"]
    replayed: Callable[[Array], Array]
    owners: np.ndarray

    @property
    def read(self) -> Float[Array, ""]:
        """The part of the value that is left to `u`."""
        return jnp.sum(jnp.where(self.slopes == 0, 0, self.slopes * self.values))

    def leap(self, draw: Array) -> tuple[Float[Array, " d"], Float[Array, ""]]:
        """One of the points, chosen by its slope and a uniform number, and the weight that makes up for the others."""
        k = self._drawn(draw)
        return self.points[k], jnp.sign(self.slopes[k]) * jnp.abs(self.slopes).sum()

    def owner(self, draw: Array) -> Array:
        """That of the `leap`."""
        return jnp.asarray(self.owners, jnp.int32)[self._drawn(draw)]

    def _drawn(self, draw: Array) -> Array:
        reached = jnp.cumsum(jnp.abs(self.slopes))
        return jnp.sum(reached < draw * reached[-1])

    def bend(self, nudge: Array) -> Float[Array, ""]:
        """What the linearisation leaves out, if each reading is off by this much, up or down."""
        signs, read = (-1) ** np.arange(len(self.values)).astype(nudge.dtype), frozen(self.values)
        return (self.replayed(read + signs * nudge) + self.replayed(read - signs * nudge)) / 2 - self.replayed(read)


class Update(eqx.Module):
    """What happens on one date, as a function of the inner state and of the solution just after."""

    function: Traced
    holding: Traced
    t: Float[Array, ""]

    def __call__(self, w: Array, u: Function) -> Float[Array, ""]:
        return answered(self.function, _mapped(u), self.t, w)

    def answered(self, w: Array, answer: Callable[..., Array]) -> Float[Array, ""]:
        """`answer` takes each batch of points that is asked about, in turn."""
        return answered(self.function, answer, self.t, w)

    def declined(self) -> "Update":
        """Without any `Exercise` or obstacle."""
        return Update(self.holding, self.holding, self.t)

    def linearised(self, w: Array, u: Function) -> Linear:
        points, values, owners = [w[None]], [jnp.zeros(1, w.dtype)], [-1]

        def record(asked: Array, *k: int) -> Array:
            points.append(asked)
            values.append(_mapped(u)(asked, *k))
            owners.extend((k or (-1,)) * len(asked))
            return values[-1]

        def replayed(read: Array) -> Array:
            rest = iter(jnp.split(read, np.cumsum([len(own) for own in values]))[1:])
            return frozen(self).answered(frozen(w), lambda *_: next(rest))

        value = self.answered(w, record)
        read = jnp.concatenate(values)
        slopes = jax.grad(replayed)(frozen(read))
        return Linear(value, jnp.concatenate(points), read, slopes, replayed, np.array(owners))

    def expanded(self, w: Array, u: Function) -> list[Taylor]:
        """`u` about each batch of points that is asked about from `w`."""
        known: list[Taylor] = []

        def record(asked: Array, *k: int) -> Array:
            known.append(taylor(lambda point: u(point, *k), asked))
            return known[-1].y

        self.answered(w, record)
        return known

    def close_by(self, w: Array, known: list[Taylor]) -> Float[Array, ""]:
        """The value at a point near the one that was `expanded`, without reading `u` again."""
        rest = iter(known)
        return self.answered(w, lambda asked, *_: next(rest)(asked))


class Timetable(NamedTuple):
    """A row for each stretch between two dates, followed by one for each of its steps. Spare rows come last.

    Attributes:
        early, late: The stretch's ends.
        steps: Its number of steps, which is zero if it is empty.
        place: 0 in its first row, and then the number of the step. In a spare row it exceeds `steps`.
        date: In a first row, the date that has just been passed; else -1.
    """

    early: Float[Array, " rows"]
    late: Float[Array, " rows"]
    steps: Int[Array, " rows"]
    place: Int[Array, " rows"]
    date: Int[Array, " rows"]


class Calendar(eqx.Module):
    """Dates in rising order. Of several that are the same, the first has the update.

    Attributes:
        times: On the equation's clock.
        told: The same on the user's.
        kinds: For each, 0 if nothing happens, or else one more than its place among the `updates`.
        given: Whether the user gave it, or it was found.
        updates: Each as it is, and without any `Exercise` or obstacle.
        valid: Whether they lie between 0 and the horizon, and each has its update.
        unlisted: The relative size of the jumps in the coefficients for which there was no room.
        declared, acting: How many dates the user gave, and how many of those with an update.
        jumping: Whether coefficients may jump on them.
        regularity: That of the updates.
        exercise: Whether some update is an `Exercise`.
    """

    times: Float[Array, " dates"]
    told: Float[Array, " dates"]
    kinds: Int[Array, " dates"]
    given: Bool[Array, " dates"]
    updates: tuple[tuple[Traced, Traced], ...]
    valid: Bool[Array, ""]
    unlisted: Float[Array, ""]
    declared: int = eqx.field(static=True)
    acting: int = eqx.field(static=True)
    jumping: bool = eqx.field(static=True)
    regularity: Regularity = eqx.field(static=True)
    exercise: bool = eqx.field(static=True)

    def __init__(
        self, dates: Dates, chart: Chart, outer: Function, floor: Reading | None, horizon: Array, found: Any, d: int
    ) -> None:
        """`outer` leads to the user's state. `found` are the dates of undeclared jumps and `unlisted`, or None.

        `floor` is the obstacle, which a path can take just before an update.
        """
        dtype, near = horizon.dtype, slack(horizon, *dates.plain, *dates.times)
        given = [times.astype(dtype) for times in (*dates.times, *dates.plain)]
        self.declared, self.acting = sum(map(len, given)), sum(map(len, dates.times))
        times = jnp.concatenate([*given, *(found or ())[:1]])
        self.unlisted, self.jumping = found[1] if found else 0 * frozen(horizon), bool(found or dates.plain)
        order = jnp.argsort(times)
        times = times[order]
        inside = ((times >= 0) & (times <= horizon * (1 + near))).all()
        times = jnp.where(times < horizon * (1 - near), jnp.maximum(times, 0), horizon)
        first = jnp.concatenate([np.ones(1, bool), jnp.diff(times) > near * times[1:]])
        run = jax.lax.cummax(jnp.where(first, jnp.arange(len(times)), 0))
        self.times = self.told = times + frozen(times[run] - times)
        owners = jnp.asarray(np.repeat(np.arange(len(given) + 1), [*map(len, given), len(times) - self.declared]))[
            order
        ]
        self.given = owners < len(given)
        present = jnp.zeros((len(times), len(given) + 1), bool).at[run, owners].set(True)[:, : len(dates.times)]
        members = np.array([[k in group for k in range(len(dates.times))] for group in ((), *dates.groups)], bool)
        matches = (present[:, None] == members).all(axis=2)
        self.kinds, self.valid = jnp.argmax(matches, axis=1).astype(jnp.int32), inside & matches.any(axis=1).all()

        def traced(group: Sequence[int], floored: bool) -> Traced:
            def update(t: Array, w: Array) -> Array:
                value = _composed([dates.updates[k] for k in group], chart, t, outer(w))
                return jnp.maximum(value, floor(t, outer(w))) if floor and floored else value

            return Traced.of(update, dtype, (), (d,))

        self.updates = tuple(
            (traced(group, True), traced([k for k in group if not dates.exercises[k]], False)) for group in dates.groups
        )
        own = [update.regularities[1] for update in dates.updates]
        own += [Regularity.KINKS, floor.regularities[1]] if floor and own else []
        self.regularity = max(own, default=Regularity.SMOOTH)
        self.exercise = any(dates.exercises)

    def on(self, date: Array, act: Callable[[Update], Any], otherwise: Any) -> Any:
        """`act` on that date's update; or `otherwise` if it has none, or is -1."""
        if not self.updates:
            return otherwise
        branches = [lambda f=f: act(Update(f[0], f[1], self.told[date])) for f in self.updates]
        return jax.lax.switch(jnp.where(date >= 0, self.kinds[date], 0), [lambda: otherwise, *branches])

    def date_at(self, t: Array) -> Array:
        """The date that this time is, or -1."""
        same = jnp.abs(self.times - t) <= slack(t) * t
        return jnp.where(same.any(), jnp.argmax(same), -1)

    def acts_at(self, t: Array) -> Bool[Array, ""]:
        return (self.date_at(t) >= 0) & (self.kinds[self.date_at(t)] > 0)

    def lengths(self, horizon: Array) -> Float[Array, " dates+1"]:
        return jnp.diff(self.times, prepend=0, append=horizon)

    def timetable(self, horizon: Array, steps: int, *, backwards: bool) -> Timetable:
        """About so many steps, and at least one in each stretch. After a date `u` moves as the root of the time."""
        ends, order = (
            jnp.concatenate([jnp.zeros_like(horizon)[None], self.times, horizon[None]]),
            np.arange(len(self.times) + 1),
        )
        order = order[::-1] if backwards else order
        roots = jnp.sqrt(frozen(self.lengths(horizon)))[order]
        counts = jnp.ceil(steps * roots / roots.sum()).astype(jnp.int32)
        firsts = jnp.cumsum(counts + 1) - counts - 1
        row = jnp.arange(steps + 2 * len(order), dtype=jnp.int32)
        own = jnp.searchsorted(firsts, row, side="right") - 1
        stretch, place = jnp.asarray(order)[own], row - firsts[own]
        date = jnp.where((place == 0) & (own > 0), stretch - (not backwards), -1)
        return Timetable(ends[stretch], ends[stretch + 1], counts[own], place, date.astype(jnp.int32))


def _composed(updates: list[Reading], chart: Chart, t: Array, x: Array, k: int | None = None) -> Array:
    if not updates:
        return placeholder(chart.inner(chart.reachable(x)), k)
    later = _mapped(lambda x, k=None: _composed(updates[1:], chart, t, x, k))
    return answered(selected(updates[0], k), later, t, x)
