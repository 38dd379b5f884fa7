"""With updates, the model is one set of ridges for each period between them, fitted from the last to the first."""

import dataclasses
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpde._methods.base import Surface, Task
from jaxpde._methods.learned.model import Model
from jaxpde._methods.learned.ridges import Parameters, Ridges
from jaxpde._methods.learned.seeding import place_units
from jaxpde._methods.learned.start import add_ridges
from jaxpde._methods.sampling import Coverage, Design
from jaxpde._problem import Equation, Jet, Pattern, during, slack
from jaxpde._support import only_if, pick, replaced
from jaxpde._tracing import asking, compiled

# With more dates than this allows, a period has several, and its ridges see them all as if they came at its end.
_MOST_PERIODS = 32
# The periods share so many times the rounds of one fit. Each has at least so many.
_SHARED, _FEWEST_ROUNDS = 4, 2


class Periods(Surface):
    """`parameters` are stacked. Period `k` runs from `ends[k]` to `ends[k + 1]`, and some may be empty."""

    ridges: Ridges
    parameters: Parameters
    ends: Float[Array, " periods+1"]
    coverage: Coverage
    differentiable: ClassVar[bool] = True
    lean: ClassVar[bool] = True

    def _own(self, t: Array, before: bool = False) -> tuple[Ridges, Array, Array]:
        """The ridges, τ, and the length of the period."""
        horizon = self.ends[-1]
        k = jnp.sum(self.ends[1:] <= t + (-1 if before else 1) * slack(t) * horizon)
        k = jnp.clip(k, jnp.sum(self.ends[1:] <= 0), jnp.sum(self.ends[1:] < horizon))
        ridges, length = _within(self.ridges, self.ends, k), self.ends[k + 1] - self.ends[k]
        return ridges.with_parameters(pick(self.parameters, k)), jnp.maximum(self.ends[k + 1] - t, 0) / length, length

    def at_points(self, t: Array, x: Float[Array, "n d"]) -> Float[Array, " n"]:
        ridges, tau, _ = self._own(t)
        return ridges.values(tau, x)

    def just_before(self, t: Array, x: Float[Array, "n d"]) -> Float[Array, " n"]:
        ridges, tau, _ = self._own(t, True)
        return ridges.values(tau, x)

    def __call__(self, t: Array, x: Array) -> Float[Array, ""]:
        return self.at_points(t, x[None])[0]

    def jets(self, t: Array, x: Array, pattern: Pattern) -> tuple[Jet, Float[Array, " n"]]:
        ridges, tau, length = self._own(t)
        jets, ageing = ridges.jets(tau, x, pattern)
        return jets, -ageing / length

    def covers(self, t: Array, x: Array) -> Bool[Array, ""]:
        return self.coverage(t, x)


def _within(ridges: Ridges, ends: Array, k: Array) -> Ridges:
    share, after = (ends[k + 1] - ends[k]) / ends[-1], 1 - ends[k + 1] / ends[-1]
    return replaced(ridges, features=ridges.features.within(share, after))


def count_periods(equation: Equation) -> int:
    return 1 if equation.calendar is None else min(equation.calendar.acting + 1, _MOST_PERIODS)


@compiled()
def fit_periods(task: Task, ridges: Ridges, design: Design, points: int, rows: int, rounds: int) -> Periods:
    """`ridges` have the features that all periods share."""
    equation, calendar, count = task.equation, task.equation.calendar, count_periods(task.equation)
    assert calendar is not None
    horizon, rounds = equation.horizon, min(max(round(_SHARED * rounds / count), _FEWEST_ROUNDS), rounds)
    # Dates with no update of their own, such as repeats, go to the back and fall on the horizon.
    dates = jnp.nonzero(calendar.kinds > 0, size=calendar.acting + 1, fill_value=-1)[0]
    times = jnp.where(dates >= 0, calendar.times[dates], horizon)
    firsts = np.ceil(np.arange(count + 1) * (calendar.acting + 1) / count).astype(int)
    ends = jnp.concatenate([0 * horizon[None], times[firsts[1:] - 1]])
    # The last period that is not empty also takes the updates at the horizon.
    lasts = jnp.where(ends[1:] < horizon, firsts[1:], len(dates))
    coverage = Coverage(design.cloud, horizon)

    def fitted(periods: Periods, k: Array) -> Parameters:
        def terminal(w: Array) -> Array:
            later, zero = (
                equation.later(asking(lambda own: partial(own, ends[k + 1]), periods), ends[k + 1]),
                0 * horizon,
            )

            def passed(state: Any, i: Array) -> tuple[Any, None]:
                def act(update: Any) -> tuple[Array, ...]:
                    linear = update.linearised(state[0], later)
                    new, weight = linear.leap(jnp.full_like(horizon, 0.5))
                    return new, state[1] + state[2] * (linear.value - weight * later(new)), state[2] * weight

                return calendar.on(jnp.where(i < lasts[k], dates[jnp.minimum(i, len(dates) - 1)], -1), act, state), None

            most, first = int(np.diff(firsts).max()), jnp.asarray(firsts)[k]
            if most == 1:
                return calendar.on(dates[k], lambda update: update(w, later), later(w))
            (w, total, weight), _ = jax.lax.scan(passed, (w, zero, zero + 1), first + jnp.arange(2 * most))
            return total + weight * later(w)

        share = (ends[k + 1] - ends[k]) / horizon
        own = dataclasses.replace(
            task, equation=during(equation, ends[k], ends[k + 1], terminal), stream=task.stream.child(-12).child(k)
        )
        paths, known = design.during(ends[k] / horizon, share), Model((), (), coverage, False)
        features = _within(ridges, ends, k).features
        start = place_units(own.equation, features, paths, points, len(ridges.shape.bias), own.stream.child(-3), share)
        return add_ridges(own, known, start, paths, points, rows, rounds, True).model.split()[1].parameters

    def advance(periods: Periods, k: Array) -> tuple[Periods, None]:
        found = only_if(ends[k + 1] > ends[k], lambda: fitted(periods, k), ridges.parameters)
        return replaced(periods, parameters=jax.tree.map(lambda a, b: a.at[k].set(b), periods.parameters, found)), None

    blank = jax.tree.map(lambda a: jnp.broadcast_to(a, (count, *a.shape)), ridges.parameters)
    return jax.lax.scan(advance, Periods(ridges, blank, ends, coverage), jnp.arange(count), reverse=True)[0]
