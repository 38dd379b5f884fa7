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
from jaxpde._methods.grid.operator import Operator

_ITERATIONS = 2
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


def _step(operator: Operator, horizon: Array, steps: Array, i: Array, state: _State, differentiated: bool) -> _State:
    s, ds = i.astype(horizon.dtype) / steps.astype(horizon.dtype), 1 / steps.astype(horizon.dtype)
    before, now, after = graded(s - ds), graded(s), graded(s + ds)
    t, ratio = horizon * jnp.maximum(1 - after, 0), where(i > 0, (after - now) / (now - before), 0)
    h, memory = horizon * (after - now) * (1 + ratio) / (1 + 2 * ratio), ratio**2 / (1 + 2 * ratio) * state.change

    def iterate(guess: tuple, _: None) -> tuple[tuple, None]:
        change, push, excess = guess
        linear = operator.linearise(t, state.u + change, h, differentiated, excess)
        correction = memory - change + h * (linear.rate if push is None else linear.rate + push)
        for k, factor in enumerate(operator.factors(linear, h)):
            correction = factor.solve(correction, k)
        if push is None:
            return (change + correction, None, linear.excess), None
        free = change + correction - h * push
        held = jnp.maximum(free, operator.obstacle(t) - state.u)
        return (held, (held - free) / h, linear.excess), None

    lead = 0 if any(operator.functions.nonlinear) else _LEAD * jnp.minimum(ratio, 1)
    (change, *rest), _ = jax.lax.scan(iterate, (lead * state.change, state.push, state.excess), length=_ITERATIONS)
    return _State(state.u + change, change, *rest)


def march(
    operator: Operator, horizon: Array, marks: tuple[int, ...], factor: Array, size: Array
) -> tuple[Float[Array, "marks *nodes"], Array]:
    """`u` after `factor · mark` steps, for each mark; and the time at which it outgrew `size` and g, or zero.

    The first mark is zero, and the last step ends at time zero.
    """
    steps, bound = factor * marks[-1], EXPLOSION * (size + abs(operator.g))

    def advance(i: Array, carry: tuple[_State, Array]) -> tuple[_State, Array]:
        state = _step(operator, horizon, steps, i, carry[0], False)
        return state, where((carry[1] == i) & (abs(state.u) <= bound).all(), i + 1, carry[1])

    def block(carry: tuple[_State, Array], span: Any) -> tuple[tuple[_State, Array], Array]:
        carry = jax.lax.fori_loop(factor * span[0], factor * span[1], advance, carry)
        return carry, carry[0].u

    (_, tame), snapshots = jax.lax.scan(block, (_start(operator), 0 * steps), _spans(marks))
    return snapshots, horizon * (1 - graded(tame.astype(horizon.dtype) / steps.astype(horizon.dtype)))


def march_reversibly(
    operator: Operator, horizon: Array, marks: tuple[int, ...], factor: Array, largest_factor: int
) -> Float[Array, "marks *nodes"]:
    """The same snapshots, from loops of fixed length that skip the steps they do not need.

    The steps between two snapshots are taken in stretches, so that the loops skip most of them a stretch at a time.
    A gradient stores `u` before each stretch, and computes its steps again.
    """
    steps, longest = factor * marks[-1], largest_factor * int(np.diff(marks).max())
    length = math.ceil(math.sqrt(longest))

    def repeat(take: Callable[[Array, _State], _State], state: _State, indices: Array, end: Array) -> _State:
        @functools.partial(jax.checkpoint, prevent_cse=False)
        def once(state: _State, i: Array) -> tuple[_State, None]:
            def taken(state: _State) -> _State:
                return jax.tree.map(functools.partial(where, i < end), take(i, state), state)

            return jax.lax.cond(_over_batch(end - i) > 0, taken, lambda state: state, state), None

        return jax.lax.scan(once, state, indices)[0]

    def step(i: Array, state: _State) -> _State:
        return _step(operator, horizon, steps, jnp.minimum(i, steps - 1), state, True)

    def block(state: _State, span: Any) -> tuple[_State, Array]:
        first, end = factor * span

        def stretch(i: Array, state: _State) -> _State:
            return repeat(step, state, i + np.arange(length, dtype=np.int32), end)

        state = repeat(stretch, state, first + np.arange(0, longest, length, dtype=np.int32), end)
        return state, state.u

    return jax.lax.scan(block, _start(operator), _spans(marks))[1]


def _spans(marks: tuple[int, ...]) -> np.ndarray:
    return np.array([(0, *marks[:-1]), marks], np.int32).T


@jax.custom_batching.custom_vmap
def _over_batch(count: Array) -> Array:
    """Under `vmap`, the largest of the batch. A branch on each member's own count would run every step."""
    return count


@_over_batch.def_vmap
def _largest(size: int, batched: list[bool], counts: Array) -> tuple[Array, bool]:
    return _over_batch(counts.max(axis=0)), False
