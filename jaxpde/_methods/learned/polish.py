"""One model over all of space and time: fitted to the scheme's slices, then to the equation itself."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxpde._methods.base import Task
from jaxpde._methods.learned import collocation
from jaxpde._methods.learned.backward import Sweep
from jaxpde._methods.learned.least_squares import minimise
from jaxpde._methods.learned.ridges import Ridges
from jaxpde._problem import Jet
from jaxpde._support import on_every_device, pick
from jaxpde._tracing import compiled

# Gauss-Newton iterations on one set of points. Each round draws a new set, which tests the last round's fit.
_ITERATIONS, _COPYING = 8, 4
# Beside a kink the residual lives in thin layers, which one set of points overfits. So a round there draws several
# sets, with a few iterations on each, and keeps this share of the earlier sets' normal equations.
_KINKED_DRAWS, _KINKED_ITERATIONS, _REMEMBERED = 3, 2, 0.5
# At this relative residual the forward pass leaves a relative error under 1e-6, so the remaining rounds are skipped.
_GOOD_ENOUGH = 5e-5
_DAMPING_RANGE = (1e-12, 1e-3)
# The polished value may differ from the scheme's by this many times the scheme's own error.
_AGREEMENT = 3.0
# Rows come in equal groups, so that in the first round each group can read one slice.
GROUPS = 16


@compiled()
@on_every_device
def polish(task: Task, sweep: Sweep, points: int, rounds: int) -> Ridges:
    """The model with the least held-out residual, if it agrees with the scheme; else the scheme's own.

    A small residual alone does not single out the viscosity solution. The monotone scheme does.
    """
    equation, pattern, dtype = task.equation, task.equation.pattern, task.equation.dtype
    # The middle slice has met the directions of both g and the source.
    model = dataclasses.replace(pick(sweep.slices, task.steps // 2).model, coverage=sweep.coverage)
    height, horizon, shard = model.features.height, equation.horizon, task.devices.shard(points)
    kinked = model.features.kinked
    rounds, per_draw = (_KINKED_DRAWS * rounds, _KINKED_ITERATIONS) if kinked else (rounds, _ITERATIONS)

    def one_round(carry: tuple[Any, ...], round_: Array) -> tuple[tuple[Any, ...], Any]:
        parameters, damping, last, prior = carry
        stream, copying = task.stream.child(2 + round_), round_ == 0
        fractions, ends, weights = collocation.schedule(equation, model.features, points, stream)
        nodes = jnp.round(fractions.reshape(GROUPS, -1)[:, 0] * task.steps).astype(int)
        fractions = jnp.where(copying, nodes.repeat(points // GROUPS).astype(dtype) / task.steps, fractions)
        fractions = jnp.where(ends, 1, fractions)
        x = sweep.design.draw(fractions, stream.child(0))
        copied = jax.lax.map(
            lambda at: pick(sweep.slices, at[0]).values(at[1]), (nodes, x.reshape(GROUPS, -1, equation.d))
        )
        fractions, x, copied, ends, weights = shard.of((fractions, x, copied.ravel(), ends, weights))
        targets = jnp.where(ends, jax.vmap(equation.terminal)(x), copied)
        rows = collocation.Rows(fractions, x, ends | copying, targets, jnp.where(copying & ~ends, 1, weights))
        sites = model.features.sites(fractions * horizon, x, pattern)

        def residuals(parameters: Any) -> tuple[Array, tuple[Jet, Array]]:
            jets, rates = model.with_parameters(parameters).jets_at(sites, pattern)
            misses, operator = collocation.residuals(equation, rows, jets, rates)
            return misses / height, operator

        def jacobian(parameters: Any, operator: tuple[Jet, Array]) -> Any:
            return model.with_parameters(parameters).jacobian(sites, *operator, pattern)

        iterations = jnp.select([copying, (round_ > rounds) | (last < _GOOD_ENOUGH**2)], [_COPYING, 0], per_draw)
        damping = jnp.where(round_ == 1, _DAMPING_RANGE[1], jnp.clip(damping, *_DAMPING_RANGE))
        scales = model.with_parameters(parameters).scales()
        fit, held_out = minimise(residuals, jacobian, parameters, scales, damping, iterations, shard, prior)
        task.progress.report("polishing", round_ / (rounds + 1))
        last = jnp.where(copying, jnp.inf, jnp.sqrt(held_out * fit.loss))
        prior = None if prior is None else jnp.where(copying, 0, _REMEMBERED) * fit.curvature
        return (fit.parameters, fit.damping, last, prior), (parameters, held_out)

    first = model.shape, model.motion
    size = sum(leaf.size for leaf in jax.tree.leaves(first))
    prior = jnp.zeros((size, size), dtype) if kinked else None
    start = first, jnp.asarray(_DAMPING_RANGE[1], dtype), jnp.asarray(jnp.inf, dtype), prior
    _, (candidates, losses) = jax.lax.scan(one_round, start, jnp.arange(rounds + 2))
    # Candidate 1 is the copy of the scheme, and the later ones are polished.
    candidates, losses = pick((candidates, losses), slice(1, None))
    values = jax.vmap(lambda parameters: model.with_parameters(parameters)(0 * horizon, equation.x0))(candidates)
    agrees = jnp.abs(values - sweep.value) <= _AGREEMENT * sweep.uncertainty
    best = jnp.argmin(jnp.where(agrees.at[0].set(True) & jnp.isfinite(losses), losses, jnp.inf))
    return model.with_parameters(pick(candidates, best))
