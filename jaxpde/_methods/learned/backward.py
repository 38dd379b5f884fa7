"""The scheme's step applied to a model of the value, which is fitted again at each time."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpde._methods.base import VISITS, Task
from jaxpde._methods.sampling import Coverage, Design, Slice, TerminalSlice, follow, sample_moments, start_points
from jaxpde._problem import Jet
from jaxpde._support import Shard, Stream, merged, normalised, on_every_device, pick, zeros_of
from jaxpde._tracing import compiled, finite

# Mirrored pairs of ξ at each point. The first step, on g itself, takes more if g has kinks.
_DRAWS, _TERMINAL_DRAWS = 4, 16
# Up to this dimension it pays to evaluate the model at all 2d neighbours of a point.
_LARGEST_AXIAL = 20
_PATHS, _PATH_STEPS = 1024, 32


class Learner(eqx.Module):
    """A kind of model, and how to fit it. Its state is a pytree of arrays."""

    @abc.abstractmethod
    def start(self) -> Any: ...

    @abc.abstractmethod
    def fit(
        self, state: Any, t: Array, x: Array, targets: Array, first: Array, shard: Shard
    ) -> tuple[Any, Float[Array, ""]]:
        """The new state and its mean squared misfit. `first` marks a fit that has no warm start."""

    @abc.abstractmethod
    def slice(self, state: Any, t: Array) -> Slice: ...


class Sweep(NamedTuple):
    """`uncertainty` bounds `value`'s distance from `u(0, x0)`, roughly: it is the scheme's own error."""

    value: Float[Array, ""]
    uncertainty: Float[Array, ""]
    slices: Slice
    design: Design
    coverage: Coverage
    visited: tuple[Array, Array, Jet]


def first_design(task: Task) -> Design:
    """Straight paths through the cloud that the probes found."""
    cloud, dtype = task.cloud, task.equation.dtype
    mean, variance = jax.vmap(cloud.at)(jnp.linspace(0, 1, max(_PATH_STEPS, task.steps) + 1, dtype=dtype))
    paths = mean[:, None] + jnp.sqrt(variance)[:, None] * cloud.draw(task.stream.child(-2), _PATHS)
    if not task.equation.kinked:
        return Design(paths, cloud.scale, None)
    slopes = finite(jax.vmap(jax.grad(task.equation.terminal))(paths[-1])) * cloud.scale
    return Design(paths, cloud.scale, normalised(slopes) * cloud.scale)


@compiled()
@on_every_device
def backward(task: Task, learner: Learner, design: Design, points: int, kinked: bool) -> Sweep:
    """A pilot sweep with half the steps finds where the dynamics go. The real one samples there."""
    equation, steps, pattern = task.equation, task.steps, task.equation.pattern
    axial, shard = equation.d <= _LARGEST_AXIAL, task.devices.shard(points, VISITS)

    def operate(t: Array, h: Array, x: Array, phi: Slice, draws: int, stream: Stream) -> tuple[Array, Jet]:
        local = jax.vmap(task.scheme.at, (None, 0))(t, x)
        bits = shard.of(stream.bits(points, draws, equation.d))
        moments = sample_moments(local, phi.values, phi.values, phi.jets, x, h, bits, pattern, axial)
        stepped = jax.vmap(lambda local, x, moments: local.step(equation, t, x, h, moments))(local, x, moments)
        return stepped, moments.jet

    def sweep(carry: tuple[Design, Any], round_: Array) -> tuple[tuple[Design, Any], tuple[Any, ...]]:
        design, at_horizon = carry
        count = jnp.where(round_ == 0, max(steps // 2, 1), steps)
        h, stream = equation.horizon / count, task.stream.child(round_)

        def step(state: Any, i: Array) -> tuple[Any, tuple[Array, Array, tuple[Any, ...]]]:
            t, noise = i * h, stream.child(i)
            x = design.draw(jnp.full(points, i / count, equation.dtype), noise.child(0))
            x = shard.of(x.at[0].set(jnp.where(i == 0, equation.x0, x[0])))
            later = learner.slice(state, t + h)
            idle = Jet(*(jnp.zeros((len(x), *shape), x.dtype) for shape in [(), (equation.d,), (pattern.size,)]))
            branches = [
                lambda: (jax.vmap(equation.terminal)(x), idle),
                lambda: operate(t, h, x, later, _DRAWS, noise.child(1)),
            ]
            if kinked:
                branches.append(
                    lambda: operate(t, h, x, TerminalSlice(equation.terminal), _TERMINAL_DRAWS, noise.child(1))
                )
            targets, jets = jax.lax.switch(jnp.select([i == count, i < count - 1], [0, 1], len(branches) - 1), branches)
            state, loss = learner.fit(state, t, x, targets, (round_ == 0) & (i == count), shard)
            task.progress.report("fitting", (round_ + 2 * (1 - i / count) / (2 - round_)) / 3)
            value, *visited = task.devices.from_first((targets[0], x[:VISITS], pick(jets, slice(VISITS))))
            return state, (value, loss, (jnp.full(VISITS, t), *visited))

        def guarded(state: Any, i: Array) -> tuple[Any, tuple[Any, Any]]:
            state, found = jax.lax.cond(i <= count, step, lambda state, _: (state, zeros_of(shapes)), state, i)
            return state, (state, found)

        step = jax.jit(step)  # Traced once, for its shapes and for the loop.
        shapes = jax.eval_shape(step, at_horizon, jnp.arange(1)[0])[1]
        _, (states, (values, losses, visited)) = jax.lax.scan(guarded, at_horizon, jnp.arange(steps + 1), reverse=True)

        def jets_at(t: Array, x: Array) -> Jet:
            i = jnp.clip(jnp.round(t / h), 0, count - 1).astype(int)
            return learner.slice(pick(states, i), i * h).jets(x, pattern)

        paths = follow(
            equation, jets_at, start_points(task, _PATHS, stream.child(-1)), len(design.paths) - 1, stream.child(-2)
        )
        # A path that a poor model has sent far astray keeps its old course.
        sane = (jnp.abs(paths - design.paths) < 20 * design.scale).all(axis=(0, 2), keepdims=True)
        design = Design(jnp.where(sane, paths, design.paths), design.scale, design.leads)
        return (design, pick(states, count)), (values[0], jnp.sqrt(losses).sum(), states, visited)

    (design, _), (values, misfits, states, visited) = jax.lax.scan(sweep, (design, learner.start()), jnp.arange(2))
    times = jnp.linspace(0, 1, steps + 1, dtype=equation.dtype) * equation.horizon
    return Sweep(
        value=values[1],
        uncertainty=jnp.abs(values[1] - values[0]) + misfits[1],
        slices=jax.vmap(learner.slice)(pick(states, 1), times),
        design=design,
        coverage=Coverage(design.cloud, equation.horizon),
        visited=merged(pick(visited, (1, slice(steps)))),
    )
