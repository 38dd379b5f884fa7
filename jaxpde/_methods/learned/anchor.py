"""The paper's scheme, run backwards with the fitted model as its basis.

At each time the scheme's values at points on the paths are regressed on 1 and on the model at that time. Two
functions cannot feed on their own noise, as a rich basis does, and the result has the scheme's own error in the step.

Each component of a system is run with the others as far from it as they are in the model. A stationary problem is run
for one horizon, starting from the model. So is the time before a layer, which no explicit steps could cross.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpde._methods.base import VISITS, Task
from jaxpde._methods.learned.model import Model
from jaxpde._methods.learned.periods import Periods
from jaxpde._methods.learned.tables import Tables
from jaxpde._methods.sampling import Design, Landings, draw_marks, sampled_step
from jaxpde._problem import Equation, Jet, slack
from jaxpde._support import either, merged, pick
from jaxpde._tracing import compiled, each, finite, selected

Visits = tuple[Array, Array, Jet]

# Up to this dimension it pays to evaluate the model at all 2d neighbours of a point. Beyond it, the tables alone
# say what happens along each axis; without that, the noise in z would bias a G that is quadratic in it.
_LARGEST_AXIAL = 128
# Mirrored pairs of ξ at each point. There are as many points, in this range, as make so many coordinates.
_DRAWS, _POINTS, _COORDINATES = 4, (64, 512), 2**13
# An explicit step overshoots on a steep g. One that changes the model's coefficient by more than this, over the
# number of steps, is split: into so many parts at the most.
_CHANGE, _MOST_PARTS = 1.0, 64
# So is one in which `G_y` takes away more than this share of `u`. Beyond all of it, no scheme is monotone.
_DECAY = 0.5
# As the paper truncates G, changes are cut off at this many times their upper decile.
_TRUNCATION = 10.0
# The next step aims at this share of the longest that would do, and differs from the last by a factor in this range.
_SAFETY, _FACTORS = 0.8, (0.2, 4.0)
# A step that would cover this share of what is left of a whole one takes the rest too. It is above `_SAFETY`, or a step
# that has failed would be tried again at the same length for ever.
_NEARLY = 0.85
# The share of the horizon, at its end, that is left to the model if there is a layer.
_SPARED = 1 / 16


class _State(NamedTuple):
    """The scheme's function at time `t` is `level + gain · model(t, ·)`. `h` is the next step to try."""

    t: Float[Array, ""]
    level: Float[Array, ""]
    gain: Float[Array, ""]
    h: Float[Array, ""]
    tries: Array


def _at_later_time(equation: Equation, model: Any, state: _State) -> Callable[[Array], Array]:
    """What a step reads. The scheme sees a wall only at the ends of its steps."""
    t, calendar = state.t, equation.calendar

    def phi(x: Array, k: int | None = None) -> Array:
        own = model.at_points(t, x)
        return state.level + state.gain * own + (0 if k is None else selected(model, k).at_points(t, x) - own)

    if not equation.pinned:
        return phi
    later = equation.later(lambda x, *k: phi(x[None], *k)[0], t)
    if calendar is None or not equation.updated:
        return jax.vmap(later)
    return jax.vmap(lambda x: calendar.on(calendar.date_at(t), lambda update: update(x, later), later(x)))


def _step(task: Task, model: Any, design: Design, state: _State, t: Array) -> tuple[Array, Array, Array, Visits]:
    """What one step back to `t` adds to the level and to the gain, and its mean value: that at `x0`, if `t` is 0."""
    equation, d, horizon = task.equation, task.equation.d, task.equation.horizon
    points, stream = min(max(_COORDINATES // d, _POINTS[0]), _POINTS[1]), task.stream.child(-6).child(state.tries)
    x, h = design.draw(equation, jnp.full(points, t / horizon), stream.child(0), False), state.t - t
    x = jnp.where(t > 0, x, equation.x0)
    # A kink at the horizon has no Taylor quadratic, so the control variate is the model a little earlier.
    guided = jnp.minimum(state.t, horizon - h / 2) if equation.kinked else state.t
    if equation.calendar is not None and equation.updated:
        guided = jnp.where(equation.calendar.acts_at(state.t), state.t - h / 2, guided)
    functions = (
        _at_later_time(equation, model, state),
        lambda x: state.gain * model.at_points(guided, x),
        lambda x, pattern: jax.tree.map(lambda a: state.gain * a, model.jets(guided, x, pattern)[0]),
    )

    def tables_miss(x: Array, reach: Array) -> Array:
        def missed(tables: Tables) -> Array:
            moves = jnp.stack([0 * reach, reach, -reach])
            values = tables.terms(1 - state.t / horizon, merged(x + moves))[0].reshape(moves.shape)
            _, slope, bend, _ = tables.terms(1 - guided / horizon, x)
            return values[1:] - values[0] - moves[1:] * (slope + moves[1:] * bend / 2)

        nothing = jnp.zeros((2, *x.shape), x.dtype)
        return state.gain * model.sum(nothing, lambda part: missed(part) if isinstance(part, Tables) else nothing)

    bits, axial = stream.child(1).bits(points, _DRAWS, d), d <= _LARGEST_AXIAL or (not equation.updated and tables_miss)
    stepped, jets = sampled_step(equation, task.scheme, t, x, h, bits, axial, *functions)
    if equation.jumps:
        landings = Landings.of(equation, t, x, draw_marks(equation, points, stream.child(2)))
        stepped += h * landings.gain(functions[0], functions[0](x))
    basis = model.at_points(t, x)
    change = stepped - state.level - state.gain * basis
    middle = jnp.sort(change)[points // 2]
    bound = _TRUNCATION * jnp.sort(jnp.abs(change - middle))[9 * points // 10]
    change = jnp.where(jnp.isnan(change), middle, jnp.clip(change, middle - bound, middle + bound))
    # Where the model varies less than the change does, as at the start, its coefficient stays as it is.
    slope = finite(jnp.mean((basis - basis.mean()) * (change - middle)) / (basis.var() + change.var()))
    visited = jnp.full(VISITS, t), x[:VISITS], pick(jets, slice(VISITS))
    value = state.level + state.gain * basis.mean() + change.mean()
    return change.mean() - slope * basis.mean(), jnp.where(t > 0, slope, 0), value, visited


@compiled(optimise="lightly")
def run_scheme(task: Task, model: Model | Periods, design: Design) -> tuple[Float[Array, ""], Visits]:
    """The scheme's value, and a sample of the points at which it called G."""
    equation = task.equation
    task = dataclasses.replace(task, equation=equation.alongside(model))
    value, visited = each(lambda own: _sweep(own[0], own[1], design), (task, model), equation.components)
    if equation.ergodic:
        value = (
            value - each(lambda own: own(equation.horizon, equation.x0), model, equation.components)
        ) / equation.horizon
    return value, visited


def _sweep(task: Task, model: Model | Periods, design: Design) -> tuple[Float[Array, ""], Visits]:
    equation, whole = task.equation, task.equation.horizon / task.steps
    guide = model.guide()
    height = 0 if guide is None else jnp.abs(model(0 * whole, equation.x0)) + task.size / 100

    def advance(carry: tuple[_State, Array], i: Array) -> tuple[Any, Visits]:
        def attempt(loop: tuple[_State, Array, Visits]) -> tuple[_State, Array, Visits]:
            state, left = loop[0], loop[0].t - i * whole
            t = jnp.where(state.h < _NEARLY * left, state.t - state.h, i * whole)
            if equation.calendar is not None:
                dates, near = equation.calendar.times, slack(t) * equation.horizon
                date = jnp.where(dates < state.t - near, dates, 0).max()
                t = jnp.where(date > t + near, date, t)
            level, gain, value, visited = _step(task, model, design, state, t)
            decay = -(state.t - t) * jax.vmap(equation.linearise)(*visited)[1].y.mean()
            excess = jnp.maximum(jnp.abs(gain) * task.steps / _CHANGE, (finite(decay).clip(0) / _DECAY) ** 2)
            if guide is not None:  # Along a course, a step is also split if its own error would add up to the value.
                pace = (level + gain * (value - state.level) / state.gain) / (state.t - t)
                excess = jnp.maximum(excess, guide.wanted * finite(pace * equation.horizon / height) ** 2)
            h = jnp.clip((state.t - t) * jnp.clip(_SAFETY * excess**-0.5, *_FACTORS), whole / _MOST_PARTS, whole)
            good = (excess <= 1) | (state.h <= whole / _MOST_PARTS)
            t, level, gain = either(good, (t, state.level + level, state.gain + gain), state[:3])
            return _State(t, level, gain, h, state.tries + 1), value, visited

        state, value, visited = jax.lax.while_loop(lambda loop: loop[0].t > i * whole, attempt, (*carry, unvisited))
        return (state, value), visited

    zero, shapes = jnp.zeros_like(whole), [(), (equation.d,), (equation.pattern.size,)]
    t, x, gamma = (jnp.full((VISITS, *shape), jnp.nan, equation.dtype) for shape in shapes)
    end, layer = equation.horizon, equation.layer
    end = end if layer is None else jnp.where(layer.present, equation.own_time((1 - _SPARED) * end)[0], end)
    unvisited, start = (t, x, Jet(t, x, gamma)), _State(end, zero, zero + 1, whole, jnp.int32(0))
    (_, value), visited = jax.lax.scan(advance, (start, zero), jnp.arange(task.steps), reverse=True)
    return value, merged(visited)
