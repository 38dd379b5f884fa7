"""Backwards through time on one grid, by the two-step backward differentiation formula (BDF2).

Each step takes two Newton iterations, with one tridiagonal factor for each axis in place of the
Jacobian. Two make the step second order whatever the factors leave out, such as cross derivatives and wide stencils.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpde._methods.grid.arrays import where
from jaxpde._methods.grid.events import updated
from jaxpde._methods.grid.factors import solved
from jaxpde._methods.grid.mixing import mixed
from jaxpde._methods.grid.operator import Operator
from jaxpde._problem import Calendar, slack
from jaxpde._support import only_if
from jaxpde._tracing import frozen

# The factors see a curved Neumann wall as a staircase, beside which plain iterations diverge. So those are mixed.
_ITERATIONS, _MIXED_ITERATIONS = 2, 6
# In a layer, what they leave undone is a share of a huge g, and stays in the level of `u`.
_IN_A_LAYER = 4
# Where they cannot overshoot a shock, they start this share of the last change ahead. That leaves less for the factors
# to get wrong. At 1, the stiffest modes would no longer decay.
_LEAD = 2 / 3
# Growth to this many times the size of the data marks the time of a blow-up, should the solve then fail.
EXPLOSION = 1e3


def graded(s: Any) -> Any:
    """The share of the horizon that has been covered after the share `s` of the steps.

    It starts as `s²`, since beside a kink `u` is smooth in the root of that time. No step is over 4/3 of the mean.
    """
    return s * s * (2 - s)


class _State(NamedTuple):
    """`change` is that of the last step. `push` is what the obstacle adds to G: Ikonen and Toivanen's multiplier.

    `excess` is that of the last `Linearised`.
    """

    u: Array
    change: Array
    push: Array | None
    excess: dict[int, Array]


def _start(operator: Operator) -> _State:
    zero = jnp.zeros_like(operator.g)
    excess = {k: zero for k, switching in enumerate(operator.functions.switching) if switching}
    return _State(operator.g, zero, None if operator.functions.obstacle is None else zero, excess)


class Course(NamedTuple):
    """For each snapshot: the stretch of time that it is in, as a `Timetable` has it, and the steps that lead to it.

    Steps are those of the coarsest run, counted within the stretch. With no dates, `early` and `date` are None.
    """

    early: Array | None
    late: Array
    steps: Any
    first: Any
    last: Any
    date: Array | None

    @classmethod
    def of(cls, calendar: Calendar | None, horizon: Array, marks: tuple[int, ...]) -> "Course":
        """Updates at the two ends of time are not the grid's to make."""
        if calendar is None:
            ends = np.array([(0, *marks[:-1]), marks, [marks[-1]] * len(marks)], np.int32)
            return cls(None, jnp.broadcast_to(horizon, len(marks)), ends[2], ends[0], ends[1], None)
        early, late, count, place, date = calendar.timetable(horizon, len(marks) - 1, backwards=True)
        rows = jnp.maximum(count, 1), jnp.clip(place - 1, 0, count), jnp.minimum(place, count)
        steps, first, last = (stride(marks) * row for row in rows)
        return cls(early, late, steps, first, last, where((late > 0) & (late < horizon), date, -1))

    def time(self, share: Array) -> Array:
        """After this share of the stretch's steps. It is kept off the date, on which G may be either."""
        left = jnp.maximum(1 - graded(share), 0)
        if self.early is None:
            return self.late * left
        length = self.late - self.early
        return self.early + jnp.maximum(length * left, frozen(jnp.minimum(slack(share) * self.late, length)))


def stride(marks: tuple[int, ...]) -> int:
    """The most steps of the coarsest run between two snapshots."""
    return int(np.diff(marks).max())


def _step(operator: Operator, row: Course, factor: Array, i: Array, state: _State, differentiated: bool) -> _State:
    steps, length = (factor * row.steps).astype(row.late.dtype), row.late if row.early is None else row.late - row.early
    s, ds = i.astype(steps.dtype) / steps, 1 / steps
    before, now, after = graded(s - ds), graded(s), graded(s + ds)
    t, ratio = row.time(s + ds), where(i > 0, (after - now) / (now - before), 0)
    h, memory = length * (after - now) * (1 + ratio) / (1 + 2 * ratio), ratio**2 / (1 + 2 * ratio) * state.change

    def iterate(guess: tuple) -> tuple:
        change, push, excess = guess
        if operator.walls:
            change = where(
                operator.fixed, operator.closed(operator.walls.imposed(t, state.u + change)) - state.u, change
            )
        linear = operator.linearise(t, state.u + change, h, differentiated, excess)
        correction = solved(
            operator, linear, h, memory - change + h * (linear.rate if push is None else linear.rate + push)
        )
        if push is None:
            return change + correction, None, linear.excess
        free = change + correction - h * push
        held = jnp.maximum(free, operator.obstacle(t) - state.u)
        return held, (held - free) / h, linear.excess

    lead = 0 if any(operator.functions.nonlinear) else _LEAD * jnp.minimum(ratio, 1)
    guess = lead * state.change, state.push, state.excess
    change, *rest = _iterated(operator, iterate, guess, differentiated)
    return _State(operator.closed(state.u + change), change, *rest)


def _iterated(operator: Operator, iterate: Callable[[tuple], tuple], guess: tuple, differentiated: bool) -> tuple:
    if operator.walls is not None and operator.walls.behind is not None:
        return mixed(iterate, guess, ~operator.fixed, _MIXED_ITERATIONS)
    layer = operator.functions.layer
    count = _ITERATIONS if layer is None else where(layer.present, _IN_A_LAYER, _ITERATIONS)
    if layer is None or not differentiated:
        return jax.lax.fori_loop(0, count, lambda _, guess: iterate(guess), guess)
    return jax.lax.fori_loop(0, _IN_A_LAYER, lambda k, guess: only_if(k < count, lambda: iterate(guess), guess), guess)


def _entered(operator: Operator, row: Course, state: _State) -> _State:
    if row.date is None or not (operator.functions.calendar and operator.functions.calendar.updates):
        return state
    return state._replace(u=updated(operator, row.date, state.u))


def _snapshot(operator: Operator, row: Course, state: _State) -> Array:
    return operator.extended(row.time(row.last.astype(state.u.dtype) / row.steps.astype(state.u.dtype)), state.u)


def march(operator: Operator, course: Course, factor: Array, size: Array) -> tuple[Float[Array, "marks *nodes"], Array]:
    """The snapshots, with `factor` times the coarsest run's steps; and when `u` outgrew `size` and g, or zero."""
    bound = EXPLOSION * (size + abs(operator.g))

    def block(carry: tuple[_State, Array], row: Course) -> tuple[tuple[_State, Array], Array]:
        def advance(i: Array, carry: tuple[_State, Array]) -> tuple[_State, Array]:
            state = _step(operator, row, factor, i, carry[0], False)
            began = row.time(i.astype(size.dtype) / (factor * row.steps).astype(size.dtype))
            return state, where((carry[1] > 0) | (abs(state.u) <= bound).all(), carry[1], began)

        carry = _entered(operator, row, carry[0]), carry[1]
        carry = jax.lax.fori_loop(factor * row.first, factor * row.last, advance, carry)
        return carry, _snapshot(operator, row, carry[0])

    (_, explosion), snapshots = jax.lax.scan(block, (_start(operator), jnp.zeros_like(size)), course)
    return snapshots, explosion


def march_reversibly(operator: Operator, course: Course, factor: Array, longest: int) -> Float[Array, "marks *nodes"]:
    """The same snapshots, from loops of fixed length that skip the steps they do not need.

    The steps between two snapshots, `longest` at the most, are taken in runs, so that the loops skip most of them a run
    at a time. A gradient stores `u` before each run, and computes its steps again.
    """
    length = math.ceil(math.sqrt(longest))

    def repeat(take: Callable[[Array, _State], _State], state: _State, indices: Array, end: Array) -> _State:
        @functools.partial(jax.checkpoint, prevent_cse=False)
        def once(state: _State, i: Array) -> tuple[_State, None]:
            def taken(state: _State) -> _State:
                return jax.tree.map(functools.partial(where, i < end), take(i, state), state)

            return jax.lax.cond(_over_batch(end - i) > 0, taken, lambda state: state, state), None

        return jax.lax.scan(once, state, indices)[0]

    def block(state: _State, row: Course) -> tuple[_State, Array]:
        first, end = factor * row.first, factor * row.last

        def step(i: Array, state: _State) -> _State:
            return _step(operator, row, factor, jnp.minimum(i, factor * row.steps - 1), state, True)

        def run(i: Array, state: _State) -> _State:
            return repeat(step, state, i + np.arange(length, dtype=np.int32), end)

        state = repeat(run, _entered(operator, row, state), first + np.arange(0, longest, length, dtype=np.int32), end)
        return state, _snapshot(operator, row, state)

    dated = course.early is not None
    return jax.lax.scan(jax.checkpoint(block, prevent_cse=False) if dated else block, _start(operator), course)[1]


@jax.custom_batching.custom_vmap
def _over_batch(count: Array) -> Array:
    """Under `vmap`, the largest of the batch. A branch on each member's own count would run every step."""
    return count


@_over_batch.def_vmap
def _largest(size: int, batched: list[bool], counts: Array) -> tuple[Array, bool]:
    return _over_batch(counts.max(axis=0)), False
