"""The scheme's step applied to the user's model, which is fitted again at each time."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpde._methods.base import VISITS, Task
from jaxpde._methods.learned.network import NetworkLearner
from jaxpde._methods.sampling import Coverage, Design, Slice, TerminalSlice, sampled_step
from jaxpde._problem import Jet, Pattern
from jaxpde._support import Stream, merged, on_every_device, pick, zeros_of
from jaxpde._tracing import compiled

# Mirrored pairs of ξ at each point. The first step, on g itself, takes more.
_DRAWS, _TERMINAL_DRAWS = 4, 16
# Up to this dimension it pays to evaluate the model at all 2d neighbours of a point.
_LARGEST_AXIAL = 20


class Sweep(NamedTuple):
    value: Float[Array, ""]
    slices: Slice
    coverage: Coverage
    visited: tuple[Array, Array, Jet]


@compiled()
@on_every_device
def backward(task: Task, learner: NetworkLearner, design: Design, points: int) -> Sweep:
    """A pilot sweep with half the steps finds where the dynamics go. The real one samples there."""
    equation, steps, pattern = task.equation, task.steps, task.equation.pattern
    axial, shard = equation.d <= _LARGEST_AXIAL, task.devices.shard(points, VISITS)

    def operate(t: Array, h: Array, x: Array, phi: Slice, draws: int, stream: Stream) -> tuple[Array, Jet]:
        bits = shard.of(stream.bits(points, draws, equation.d))
        return sampled_step(equation, task.scheme, t, x, h, bits, axial, phi.values, phi.values, phi.jets)

    def sweep(carry: tuple[Design, Any], round_: Array) -> tuple[tuple[Design, Any], tuple[Any, ...]]:
        design, at_horizon = carry
        count = jnp.where(round_ == 0, max(steps // 2, 1), steps)
        h, stream = equation.horizon / count, task.stream.child(round_)

        def step(state: Any, i: Array) -> tuple[Any, tuple[Array, tuple[Any, ...]]]:
            t, noise = i * h, stream.child(i)
            x = design.draw(equation, jnp.full(points, i / count, equation.dtype), noise.child(0))
            x = shard.of(x.at[0].set(jnp.where(i == 0, equation.x0, x[0])))
            later = learner.slice(state)
            idle = Jet(*(jnp.zeros((len(x), *shape), x.dtype) for shape in [(), (equation.d,), (pattern.size,)]))
            branches = [
                lambda: (jax.vmap(equation.terminal)(x), idle),
                lambda: operate(t, h, x, later, _DRAWS, noise.child(1)),
                lambda: operate(t, h, x, TerminalSlice(equation.terminal), _TERMINAL_DRAWS, noise.child(1)),
            ]
            targets, jets = jax.lax.switch(jnp.select([i == count, i < count - 1], [0, 1], 2), branches)
            state = learner.fit(state, x, targets, (round_ == 0) & (i == count), shard)
            task.progress.report("fitting", (round_ + 2 * (1 - i / count) / (2 - round_)) / 3)
            value, *visited = task.devices.from_first((targets[0], x[:VISITS], pick(jets, slice(VISITS))))
            return state, (value, (jnp.full(VISITS, t), *visited))

        def guarded(state: Any, i: Array) -> tuple[Any, tuple[Any, Any]]:
            state, found = jax.lax.cond(i <= count, step, lambda state, _: (state, zeros_of(shapes)), state, i)
            return state, (state, found)

        step = jax.jit(step)  # Traced once, for its shapes and for the loop.
        shapes = jax.eval_shape(step, at_horizon, jnp.arange(1)[0])[1]
        _, (states, (values, visited)) = jax.lax.scan(guarded, at_horizon, jnp.arange(steps + 1), reverse=True)

        def jets_at(t: Array, x: Array, pattern: Pattern) -> Jet:
            i = jnp.clip(jnp.round(t / h), 0, count - 1).astype(int)
            return learner.slice(pick(states, i)).jets(x, pattern)

        design = design.following(task, jets_at, stream.child(-1))
        return (design, pick(states, count)), (values[0], states, visited)

    (design, _), (values, states, visited) = jax.lax.scan(sweep, (design, learner.initial.parameters), jnp.arange(2))
    return Sweep(
        value=values[1],
        slices=jax.vmap(learner.slice)(pick(states, 1)),
        coverage=Coverage(design.cloud, equation.horizon),
        visited=merged(pick(visited, (1, slice(steps)))),
    )
