"""Exact expectations on the lattice, extrapolated in the time step."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxpde._methods.base import VISITS, ErrorParts, FixedSteps, Method, Outcome, Task, refuse_all_but_plain
from jaxpde._methods.tree.events import updated
from jaxpde._methods.tree.extrapolation import Extrapolated, converges, extrapolate, time_error
from jaxpde._methods.tree.lattice import Lattice
from jaxpde._methods.tree.snapshots import REACH, Snapshots
from jaxpde._methods.tree.stencils import Nodal
from jaxpde._problem import Equation, Jet, Problem, times
from jaxpde._scheme import AnyScheme, GaussianScheme
from jaxpde._support import RESULTS, checks, first_failure, merged
from jaxpde._tracing import Regularity, compiled, frozen

# By dimension, the last entry serving all higher ones. Each default solve takes a few seconds. A width of
# 3.1 is some five standard deviations under the recommended scheme; lower dimensions can afford room for drift.
_STEPS = (4096, 1024, 320, 32)
_WIDTHS = (7.0, 4.5, 3.1, 3.1)
# Standard deviations of the state that a lattice keeps under strong mean reversion.
_DEVIATIONS = 5.0
# How many times the work of a default solve may then be spent on more steps: in one dimension, and in more.
_MOST_WORK = (30, 4)
_SNAPSHOTS = (128, 32, 16, 8)
# The coarsest level has one step for so many of the finest.
_COARSEST = 8
# Points at which g is averaged around each node. For a kink that costs about as much as the solve.
_KINK_POINTS, _JUMP_POINTS = (1024, 256, 64), (16384, 1024, 256)
# Beyond this many steps, float32 loses more to rounding than it gains.
_FLOAT32_STEPS = 2048
# The share of the radius that `evaluate` keeps.
_KEPT = 0.6
# If the state reaches the edge more often than this, the lattice is too narrow whatever the values there.
_LARGEST_EXIT = 1e-3


def _by_dimension(table: tuple[Any, ...], d: int) -> Any:
    return table[min(d, len(table)) - 1]


class Tree(Method):
    """Exact expectations on the recombining lattice, for a constant scheme in up to three or four dimensions.

    Args:
        width: The lattice keeps `width · √steps` nodes on each side of `x0`. Outside `jit`, `solve` widens
            the default as far as the problem needs.
        memory: A lattice that would need more bytes than this is refused.

    Example:
        ```python
        print(jp.solve(problem, jp.Tree(), steps=32).value)  # ≈ 0.6065
        ```
    """

    width: float | None = eqx.field(static=True, default=None)
    memory: float = eqx.field(static=True, default=4e9, kw_only=True)
    random: ClassVar[bool] = False

    def __check_init__(self) -> None:
        for name, value in (("width", 1 if self.width is None else self.width), ("memory", self.memory)):
            if not isinstance(value, int | float) or not 0 < value < math.inf:
                raise ValueError(f"`{name}` must be a positive number, but is {value!r}.")

    def default_steps(self, problem: Problem | Equation) -> int:
        steps = _by_dimension(_STEPS, problem.x0.shape[-1])
        steps = steps if problem.x0.dtype == jnp.float64 else min(steps, _FLOAT32_STEPS)
        dates = problem._dates() if isinstance(problem, Problem) and problem._dates(acting=True) else 0
        return max(steps, 2 * _COARSEST * (dates + 1))

    def slots(self, steps: int) -> int:
        return _levels(steps)[-1]

    def _width(self, d: int) -> float:
        return self.width or _by_dimension(_WIDTHS, d)

    def _radius(self, d: int, steps: int) -> int:
        radius = math.ceil(self._width(d) * math.sqrt(steps))
        # `steps` nodes hold all that `x0` depends on. A width that was asked for may also serve a region.
        return max(radius if self.width else min(radius, steps + REACH), REACH + 1)

    def check(self, problem: Problem, scheme: AnyScheme | None, steps: int) -> None:
        if isinstance(scheme, GaussianScheme):
            raise ValueError(
                "`Tree` needs a trinomial `scheme`, since Gaussian steps form no lattice. Use `Regression` or "
                "`Learned`, or Scheme(1/3, sigma0), which has the same kernels."
            )
        if scheme is not None and not scheme.constant:
            raise ValueError(
                "`Tree` needs a `scheme` whose p and sigma0 are constants, or the lattice does not recombine. "
                "Use `Regression` or `Learned`."
            )
        refuse_all_but_plain(problem, "`Tree`")
        d, snapshots = problem.dimension, _by_dimension(_SNAPSHOTS, problem.dimension)
        if problem._dates(acting=True):
            snapshots, least = steps // _COARSEST, _COARSEST * (problem._dates() + 1)
            if steps % _COARSEST or steps < least:
                raise ValueError(
                    f"To land on the dates, `Tree` needs `steps` to be a multiple of {_COARSEST}, and at least "
                    f"{least}, but it is {steps}. Change it, or use `Grid()`."
                )
        side = 2 * self._radius(d, _levels(steps)[0]) + 1
        copies = 8 + d * (d + 3) // 2 + 2 * snapshots * _KEPT**d
        needed, remedy = (
            side**d * math.ceil(copies * problem.x0.dtype.itemsize),
            "Lower `steps`, raise `Tree(memory=...)`",
        )
        checks.memory(f"A tree of {side}^{d} nodes", needed, f"{remedy}, or use `Learned`.", self.memory)

    def spanning(self, task: Task, deviations: float) -> "Tree":
        """With a lattice that holds this many standard deviations of the state. Values are concrete."""
        equation, cloud, scheme = frozen((task.equation, task.cloud, task.scheme))
        local = scheme.at(0 * equation.horizon, equation.x0)
        cells = times(jnp.abs(local.inverse), cloud.reach(equation.x0, deviations)).max()
        return Tree(math.ceil(20 * float(cells * jnp.sqrt(local.p / equation.horizon))) / 20, memory=self.memory)

    def for_reversion(self, task: Task, strength: float) -> tuple[Method, int]:
        """The lattice stops where the state does, since further out the drift would outrun any step."""
        d, narrow = task.equation.d, self if self.width else self.spanning(task, _DEVIATIONS)
        if (width := narrow._width(d)) >= self._width(d):
            return self, task.steps
        # The coarsest level, of n/8 steps, is stable if the drift at its edge is under a step's standard deviation.
        stable = 24 * (strength * width) ** 2
        affordable = _by_dimension(_STEPS, d) * (_MOST_WORK[d > 1] * (self._width(d) / width) ** d) ** (2 / (2 + d))
        return narrow, 64 * math.ceil(min(stable, affordable) / 64)

    def refined(self, part: str, excess: float, equation: Equation, steps: int) -> tuple[Method, int]:
        if part == "model":
            return Tree(1.5 * self._width(equation.d), memory=self.memory), steps
        return self, 2 * steps

    def run(self, task: Task) -> Outcome:
        """From three dimensions on, running takes longer than compiling."""
        return (_run_small if task.equation.d < 3 else _run_large)(self, task)

    def _run(self, task: Task) -> Outcome:
        equation, d = task.equation, task.equation.d
        local = task.scheme.at(0 * equation.horizon, equation.x0)
        counts = _levels(task.steps)
        lattices = {n: Lattice(equation.x0, local, equation.horizon / n, self._radius(d, n)) for n in counts}
        regularity = equation.final_regularity
        points = _by_dimension(_JUMP_POINTS if regularity == Regularity.JUMPS else _KINK_POINTS, d)
        levels = [_sweep(task, lattices[n], n, _terminal(task, lattices[n], regularity), points) for n in counts]
        own = levels[counts.index(task.steps)]
        if regularity != Regularity.SMOOTH:
            own = _sweep(task, own.lattice, task.steps, own.lattice.sample(equation.final), 0)

        values = [_at_start(level) for level in levels]
        surface = Extrapolated(tuple(levels), converges(counts, *frozen((values, _at_start(own)))), counts)
        # The scheme's own run sees a kink only at its nodes, so its derivatives are worse than the finest level's.
        best = extrapolate(counts[:3], values[:3])
        value = jnp.where(surface.converge, best, values[0] + frozen(_at_start(own) - values[0]))
        size = jnp.abs(levels[0].values[(slice(None), *[levels[0].radius] * d)]).max()
        rounding = counts[0] * jnp.finfo(equation.dtype).eps * size
        if regularity == Regularity.JUMPS:
            # Where a jump falls in its cell still shows: through the average's few points, and at order h^1.5.
            around = levels[2].values[(0, *[slice(levels[2].radius - 1, levels[2].radius + 2)] * d)]
            rounding += jnp.ptp(around) * (1 / _by_dimension(_JUMP_POINTS, d) + 0.02 / counts[2])

        truncated = [n for n in counts if lattices[n].radius < n]
        influence = jnp.zeros_like(size)
        if truncated:
            # The coarsest lattice on which reaching the edge is not all but impossible.
            n = min((n for n in truncated if n >= 2 * lattices[n].radius), default=counts[0])
            influence = _edge_influence(frozen(task), frozen(lattices[n]), n)
        low, high = task.starts
        corners = jnp.where(np.indices([2] * d).reshape(d, -1).T, high, low)
        reached = jax.vmap(surface.covers, (None, 0))(0 * equation.horizon, corners).all()
        visited = _visited(frozen(task), frozen(own))
        # What regularising a degenerate equation adds, at twice its average over the nodes met.
        viscosity = 2 * equation.horizon * jnp.mean(jnp.abs(visited[2].gamma[:, :d]) @ local.epsilon)
        model = influence * task.size + viscosity
        return Outcome(
            value=value,
            scheme_value=_at_start(own),
            errors=ErrorParts(time_error(counts, values) + abs(value - best) + rounding, model, jnp.zeros_like(size)),
            surface=surface,
            visited=visited,
            steps=FixedSteps(task.steps),
            result=first_failure(((influence > _LARGEST_EXIT) | ~reached, RESULTS.lattice_too_narrow)),
        )


_run_small, _run_large = (compiled(tuned=tuned)(Tree._run) for tuned in (True, False))


def _levels(steps: int) -> tuple[int, ...]:
    """Four step counts, each about half the last, with `steps` the finest unless it is too small for that."""
    finest = steps
    while finest < _COARSEST:
        finest *= 2
    return tuple(finest // 2**k for k in range(4))


def _terminal(task: Task, lattice: Lattice, regularity: Regularity) -> Nodal:
    g = task.equation.final
    if regularity == Regularity.SMOOTH:
        return lattice.sample(g)
    if regularity == Regularity.KINKS:
        return lattice.average(g, _by_dimension(_KINK_POINTS, task.equation.d))
    # Autodiff cannot see a jump cross the nodes as they move, so differences of the averages give that term.
    fixed = frozen(lattice)
    values = fixed.average(g, _by_dimension(_JUMP_POINTS, task.equation.d))
    moved = (lattice.nodes(lattice.radius) - fixed.nodes(lattice.radius)).reshape(values.ndim, -1)
    cells = jax.vmap(lambda move: times(fixed.local.inverse, move), 1, 1)(moved) * jnp.sqrt(fixed.local.p / fixed.h)
    slopes = jnp.stack([jnp.gradient(frozen(values), axis=axis) for axis in range(values.ndim)])  # type: ignore[misc]
    return values + (slopes * cells.reshape(slopes.shape)).sum(axis=0)


def _backward(step: Callable[[Any, Array], Any], state: Any, steps: int, blocks: int, keep: Callable) -> Any:
    """Runs `step(state, i)` for `i = steps - 1, ..., 0`, and stacks `keep(state, i)` after each block of steps.

    Only the states between blocks are stored for a gradient; those within one are computed again.
    """
    length = math.ceil(steps / blocks)

    def guarded(state: Any, i: Array) -> tuple[Any, None]:
        # Even where no step is skipped, the branch keeps XLA from fusing the read of a stored state into each stencil.
        return jax.lax.cond(i < steps, jax.checkpoint(step, prevent_cse=False), lambda state, _: state, state, i), None

    @partial(jax.checkpoint, prevent_cse=False)
    def block(state: Any, first: Array) -> tuple[Any, Any]:
        state, _ = jax.lax.scan(guarded, state, first + jnp.arange(length), reverse=True)
        return state, keep(state, first)

    return jax.lax.scan(block, state, jnp.arange(0, steps, length), reverse=True)[1]


def _sweep(task: Task, lattice: Lattice, steps: int, terminal: Nodal, points: int) -> Snapshots:
    """Updates are averaged over so many points, if any."""
    equation, radius = task.equation, lattice.radius
    kept = max(math.ceil(_KEPT * radius), REACH)
    middle = (slice(radius - kept, radius + kept + 1),) * equation.d

    def keep(u: Nodal, i: Array) -> tuple[Array, Nodal]:
        task.progress.report(f"{steps} steps", 1 - i / steps)
        return i * lattice.h, u[middle]

    def step(u: Nodal, i: Array) -> Nodal:
        return lattice.step(equation, i * lattice.h, _passed(equation, lattice, steps, i, u, points))

    blocks, dates = _by_dimension(_SNAPSHOTS, equation.d), None
    if equation.calendar is not None and equation.updated:  # Then every date has a snapshot.
        blocks, dates = task.steps // _COARSEST, equation.calendar.times
    at, values = _backward(step, terminal, steps, blocks, keep)
    values = jnp.concatenate([values, terminal[None, *middle]])
    return Snapshots(lattice, jnp.append(at, equation.horizon), values, dates)


def _passed(equation: Equation, lattice: Lattice, steps: int, i: Array, u: Nodal, points: int) -> Nodal:
    """What step `i` reads."""
    return updated(equation, lattice, jnp.where(i + 1 < steps, (i + 1) * lattice.h, equation.horizon), u, points)


def _at_start(level: Snapshots) -> Array:
    return level.values[(0, *[level.radius] * (level.values.ndim - 1))]


def _edge_influence(task: Task, lattice: Lattice, steps: int) -> Array:
    """How far `u(0, x0)` moves, over `task.size`, if the edge is wrong by that size and all its own change.

    It is a derivative of the result, so it follows the solution's own drift and diffusion. It is a little
    more than the chance of reaching the edge.
    """
    equation = task.equation
    terminal = lattice.sample(equation.final)
    edge = jnp.pad(jnp.zeros([2 * lattice.radius - 1] * equation.d, bool), 1, constant_values=True)

    def step(state: tuple[Nodal, Nodal], i: Array) -> tuple[tuple[Nodal, Nodal], None]:
        def stepped(u: Nodal) -> Nodal:
            return lattice.step(equation, i * lattice.h, _passed(equation, lattice, steps, i, u, 0), reversible=False)

        u, tangent = jax.jvp(stepped, state[:1], state[1:])
        wrong = 1 + jnp.abs(u - terminal) / jnp.where(task.size > 0, task.size, 1)
        return (u, jnp.where(edge, wrong, tangent)), None

    (_, tangent), _ = jax.lax.scan(step, (terminal, jnp.zeros_like(terminal)), jnp.arange(steps), reverse=True)
    return jnp.abs(tangent[(lattice.radius,) * equation.d])


def _visited(task: Task, level: Snapshots) -> tuple[Array, Array, Jet]:
    """The scheme's own `D0`, `D1` and `D2` at nodes drawn from where the state goes."""
    equation, lattice = task.equation, level.lattice

    def at(t: Array, u: Nodal, noise: Array) -> tuple[Array, Array, Any]:
        mean, variance = task.cloud.at(t / equation.horizon)
        node = level.nearest(mean + jnp.sqrt(variance) * noise, 1)
        patch = jax.lax.dynamic_slice(u, tuple(node + level.radius - 1), [3] * equation.d)
        jet = lattice.moments(patch, equation.pattern).jet
        return jnp.maximum(t - lattice.h, 0), equation.x0 + times(lattice.axes, node.astype(equation.dtype)), jet

    noise = np.random.default_rng(0).normal(size=(len(level.times), VISITS, equation.d)).astype(equation.dtype)
    return merged(jax.vmap(jax.vmap(at, (None, None, 0)))(level.times, level.values, jnp.asarray(noise)))
