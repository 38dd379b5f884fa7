"""One part of the model fitted to the equation, over all of space and time at once, along the model's own paths."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxpde._methods.base import Task
from jaxpde._methods.learned import collocation
from jaxpde._methods.learned.least_squares import Fit, minimise
from jaxpde._methods.learned.model import Fitted, Model
from jaxpde._methods.learned.ridges import Parameters
from jaxpde._methods.sampling import Coverage, Design
from jaxpde._support import either, on_every_device, only_if
from jaxpde._tracing import compiled

# Gauss-Newton iterations on one set of points. Each round draws a new set, which tests the last round's fit.
_ITERATIONS = 8
# Beside a kink, or on a chain's steep walls, the residual lives in thin layers, which one set of points overfits.
# So a round there draws several sets, with a few iterations on each, and keeps this share of their normal equations.
_LAYERED_DRAWS, _LAYERED_ITERATIONS, _REMEMBERED = 3, 2, 0.5
# At this relative residual the forward pass leaves a relative error under 1e-6, so the remaining rounds are skipped.
_GOOD_ENOUGH = 5e-5
_DAMPING_RANGE = (1e-12, 1e-3)
# A part that has not cut the earlier parts' mean squared residual to this share, after so many iterations, is dropped.
_PROGRESS, _TRIAL = 0.5, 8
# By default a fit ends once so many iterations have gone by without a cut to this share.
_PATIENCE, _GAIN = 12, 0.8
# The paths are run again after these numbers of iterations; at the first only if earlier parts guide them.
# Until the last, some explore, if the part holds a true g and so can learn from them; unless a course was searched for.
_FOLLOWING = (0, 8, 24)
# With nothing to start from, a stationary fit follows the evolution to its stable solution. Each draw is an implicit
# step: the first of this share of the horizon, each twice the last, and after so many endless.
_FIRST_STEP, _FINITE_STEPS = 1 / 4, 8


class Found(NamedTuple):
    """A model, its paths, and its mean squared relative residual on fresh points, exploring ones included."""

    model: Model
    design: Design
    loss: Array


class _State(NamedTuple):
    """`first`, `least` and `explored` are held-out losses, the last on exploring paths too.

    `mark` is the loss, and `marked` the round, of the last real gain.
    """

    round: Array
    more: Array
    useful: Array
    fit: Fit
    design: Design
    best: Parameters
    first: Array
    least: Array
    explored: Array
    mark: Array
    marked: Array


def _jets(model: Model, *at: Any) -> Any:
    return model.jets(*at)[0]


@compiled()
@on_every_device
def fit(task: Task, known: Model, part: Fitted, design: Design, points: int, rounds: int, thrifty: bool) -> Found:
    """`known` plus the part, with the parameters whose held-out residual was least."""
    task = task.for_model()
    equation = task.equation
    shard, supported, optional = task.devices.shard(points), known.in_use, part.wanted is not None
    layered = equation.kinked or optional or equation.stationary
    rounds, per_draw = (_LAYERED_DRAWS * rounds, _LAYERED_ITERATIONS) if layered else (rounds, _ITERATIONS)

    def one_round(state: _State) -> _State:
        stream, done, parameters = task.stream.child(2 + state.round), state.round * per_draw, state.fit.parameters
        current = known.plus(part.with_parameters(parameters))

        def paths() -> Design:
            return state.design.following(task, jax.tree_util.Partial(_jets, current), stream.child(1), known.guide())

        due = jnp.isin(done, jnp.array(_FOLLOWING)) & (supported | (done > 0))
        design = only_if(due, paths, state.design)
        exploring = part.holds_g & ~known.guided & (done < _FOLLOWING[-1]) & (not equation.stationary)
        rows = collocation.draw_rows(equation, known, part, design.exploring(task, exploring), points, stream)
        rows = shard.of(rows)
        sites, lag = collocation.sites_of(equation, part, rows), None
        stepping = ~supported & (state.round < _FINITE_STEPS) & equation.stationary
        if equation.stationary:
            pace = stepping / (_FIRST_STEP * 2.0**state.round * equation.horizon)
            lag = collocation.Lag.of(equation, current.split()[1], rows, pace.astype(equation.dtype))

        def residuals(parameters: Parameters) -> tuple[Array, collocation.Slopes]:
            return collocation.residuals(equation, rows, part.with_parameters(parameters), sites, shard, lag)

        def jacobian(parameters: Parameters, slopes: collocation.Slopes) -> Parameters:
            return collocation.jacobian(equation, part.with_parameters(parameters), sites, slopes, shard)

        stalled = thrifty & ((state.round - state.marked) * per_draw > _PATIENCE)
        last = (state.round == rounds) | stalled | ((state.fit.loss < _GOOD_ENOUGH**2) & ~stepping)
        scales, damping = current.split()[1].scales(), jnp.clip(state.fit.damping, *_DAMPING_RANGE)
        prior, enough = (
            _REMEMBERED * state.fit.curvature if layered else None,
            _GOOD_ENOUGH**2 * (supported & (done == 0)),
        )
        found, held_out = minimise(
            residuals, jacobian, parameters, scales, damping, jnp.where(last, 0, per_draw), shard, prior, enough
        )
        task.progress.report("fitting", state.round / max(rounds, 1))
        # Losses on other paths are not comparable, and an unstable solution has a small one.
        better = (held_out < state.least) | ((due | stepping) & jnp.isfinite(held_out))
        best, least = either(better, (parameters, held_out), (state.best, state.least))
        first = jnp.where(done == 0, held_out, state.first)
        useful = ~(supported | optional) | (least < _PROGRESS * first) | (state.useful & (done > 0))
        mark = either((held_out < _GAIN * state.mark) | stepping, (held_out, state.round), (state.mark, state.marked))
        more = ~last & ~(held_out < enough) & (useful | (done < _TRIAL))
        found = found._replace(loss=jnp.sqrt(held_out * found.loss))
        explored = jnp.where(exploring | (done == 0), least, state.explored)
        return _State(state.round + 1, more, useful, found, design, best, first, least, explored, *mark)

    unknown, zero, yes = jnp.asarray(jnp.inf, equation.dtype), jnp.int32(0), jnp.array(True)
    size = sum(leaf.size for leaf in jax.tree.leaves(part.parameters))
    start = Fit(
        part.parameters, jnp.full_like(unknown, _DAMPING_RANGE[1]), unknown, jnp.zeros((size, size), equation.dtype)
    )
    wanted = yes if part.wanted is None else part.wanted
    if task.traits.course is not None:
        wanted &= ~task.traits.course.suffices
    state = _State(zero, wanted, wanted, start, design, part.parameters, unknown, unknown, unknown, unknown, zero)
    end = jax.lax.while_loop(lambda state: state.more, one_round, state)
    fitted = part.with_parameters(either(end.useful, end.best, part.parameters))
    model = known.plus(fitted, end.useful if known.parts or optional else None)
    model = dataclasses.replace(model, coverage=Coverage.of(equation, end.design.cloud))
    return Found(model, end.design, jnp.where(end.useful, end.explored, end.first))
