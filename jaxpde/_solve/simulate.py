"""Paths of the dynamics that a solution implies."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpde._methods import jumped, stopping_gain
from jaxpde._problem import Chart, Dynamics, Equation, Jet, Model, Problem, Update, times
from jaxpde._solve.request import check_arguments
from jaxpde._solve.solution import Solution, UserSurface, trust_of
from jaxpde._support import SolveError, Stream, brief, checks, known_failure, message_of
from jaxpde._tracing import Reading, compiled, frozen, read, refuse_derivative, usual_rules

_STEPS = 64


class Paths(eqx.Module):
    """Euler paths of `dX = drift dt + diffusion dW`, with the coefficients taken along the solution.

    For a problem from `jaxpde.models` they are the model's own. Otherwise they are `G_z` and a root of `2 G_γ`.

    Attributes:
        times: Equal steps from 0 to the horizon, with any dates among them.
        X: The state, after any event. It reflects at a Neumann wall, and stays at a Dirichlet wall once it is there.
        Y: `u(t, X)`.
        Z: `diffusionᵀ Du`, with one entry for each Brownian motion: the martingale part of Y is `Z·dW`.
        W: The Brownian motion.
        gradient: `Du(t, X)`, the generator's `z`. For an option it is the hedge.
        drift: The drift.
        controls: What `models.feedback` gives at each node, or None.
        stopping_time: When each path is exercised or meets a wall, or the horizon. The other fields carry on past it.
        value: The mean discounted reward of the paths. No policy beats the best one, so for a control problem this
            bounds `u(0, x0)` from one side, up to `standard_error` and the bias of the Euler step.
        standard_error: That of `value`. The solution's own hedge is subtracted to keep it small.
    """

    times: Float[Array, " times"]
    X: Float[Array, "paths times d"]
    Y: Float[Array, "paths times"]
    Z: Float[Array, "paths times m"]
    W: Float[Array, "paths times m"]
    gradient: Float[Array, "paths times d"]
    drift: Float[Array, "paths times d"]
    _root: Array
    controls: Any
    stopping_time: Float[Array, " paths"]
    value: Float[Array, ""]
    standard_error: Float[Array, ""]
    _walls: Float[Array, "d 2"]

    @property
    def diffusion(self) -> Float[Array, "paths times d m"]:
        if self._root.ndim > self.X.ndim:
            return self._root
        return self._root[..., None] * jnp.eye(self.X.shape[-1], dtype=self.X.dtype)

    @property
    def volatility(self) -> Float[Array, "paths times d"]:
        """The length of each row of `diffusion`, which takes less memory."""
        return jnp.linalg.norm(self._root, axis=-1) if self._root.ndim > self.X.ndim else jnp.abs(self._root)

    def __repr__(self) -> str:
        return f"Paths(X of shape {self.X.shape}, value={brief(self.value, 6)} ± {brief(self.standard_error, 2)})"


@usual_rules()
def simulate(problem: Problem, solution: Solution, *, key: Array, paths: int, steps: int = _STEPS) -> Paths:
    """Simulates from `x0`. For a control problem these are the optimally controlled paths.

    Args:
        problem: The problem that was solved.
        solution: Its solution.
        key: A JAX random key.
        paths: The number of paths.
        steps: The number of Euler steps.
    """
    check_solution(problem, solution)
    paths, steps = checks.whole_number("paths", paths), checks.whole_number("steps", steps)
    checks.memory(
        "The paths", 12 * paths * (steps + problem._dates()) * problem.x0.nbytes, "Lower `paths`, and use several keys."
    )
    dynamics = None
    if isinstance(problem.generator, Model):
        method = jax.tree_util.Partial(type(problem.generator).dynamics, problem.generator)
        dynamics = read(method, *checks.point_shapes(problem.dimension, problem.x0.dtype))
    return _simulate(problem._in(None)._read(), dynamics, solution, checks.prng_key(key), paths, steps)


def check_solution(problem: Problem, solution: Any) -> None:
    check_arguments(problem, None)
    if not isinstance(solution, Solution):
        raise TypeError(f"`solution` must be what `solve` returned, not a {type(solution).__name__}.")
    if solution._x0.shape != problem.x0.shape:
        raise ValueError(
            f"`solution` has x0 of shape {solution._x0.shape}, but `problem` has {problem.x0.shape}. Pass the problem "
            "that was solved, and map over a batch of solutions with jax.vmap."
        )
    if known_failure(solution.result):
        raise SolveError(f"`solution` is that of a failed solve. {message_of(solution.result)}", solution.result)


def _dynamics(known: Reading | None, equation: Equation, t: Array, x: Array, jet: Jet) -> Dynamics:
    if known is not None:
        return frozen(known(t, x, jet.y, jet.z, equation.pattern.matrix(jet.gamma)))
    value, slope = equation.linearise(t, x, jet)
    return Dynamics(slope.z, equation.volatility(slope.gamma), value - slope.dot(jet), -slope.y)


def _moved(chart: Chart, x: Array, trend: Array, shock: Array) -> Array:
    """`x + trend + shock`, by Itô's formula in the inner coordinates, so that a price stays positive."""
    w, first = jax.jvp(chart.inner, (x,), (trend + shock,))
    _, second = jax.jvp(lambda x: jax.jvp(chart.inner, (x,), (shock,))[1], (x,), (shock,))
    return chart.outer(w + first + second / 2)


class _State(NamedTuple):
    """`parked` paths are at a Dirichlet wall."""

    x: Float[Array, "paths d"]
    discount: Float[Array, " paths"]
    total: Float[Array, " paths"]
    stopping_time: Float[Array, " paths"]
    parked: Array

    def paid(self, reward: Array, stops: Any, t: Array) -> "_State":
        alive = jnp.isinf(self.stopping_time)
        total = self.total + jnp.where(alive, self.discount * reward, 0)
        return self._replace(total=total, stopping_time=jnp.where(alive & stops, t, self.stopping_time))


def _times(equation: Equation, steps: int) -> tuple[Array, Array | None]:
    """And the date that each is, or -1."""
    equal, calendar = equation.horizon / steps * jnp.arange(steps + 1), equation.calendar
    if calendar is None or not calendar.declared:
        return equal, None
    # Dates that the user gave come before an equal step at the same time.
    dates = jnp.nonzero(calendar.given, size=calendar.declared)[0]
    times = jnp.concatenate([calendar.times[dates], equal.at[-1].set(equation.horizon)])
    order = jnp.argsort(times)
    return times[order], jnp.pad(dates, (0, steps + 1), constant_values=-1)[order]


def _after_date(
    equation: Equation, surface: UserSurface, date: Array, t: Array, state: _State, stream: Stream
) -> _State:
    """A path whose update no longer reads `u` has been exercised or knocked out."""
    assert equation.calendar is not None
    later = equation.later(lambda x: surface.after(t, x), t)

    def act(update: Update) -> _State:
        def one(x: Array, draw: Array) -> tuple[Array, Array, Array]:
            linear = update.linearised(x, later)
            return *linear.leap(draw), linear.value - linear.read

        x, weight, reward = jax.vmap(one)(state.x, stream.uniform(equation.dtype, len(state.x)))
        new = state.paid(reward, weight == 0, t)
        x = jnp.where(state.parked[:, None], state.x, jax.vmap(surface.chart.reachable)(x))
        if equation.domain is not None and equation.domain.absorbing.any():
            beyond = ((jax.vmap(equation.domain.levels)(x) < 0) & equation.domain.absorbing).any(axis=1)
            new = new.paid(jnp.where(beyond, weight * jax.vmap(later)(x), 0), beyond, t)
        return new._replace(x=equation.confine(t, x), discount=state.discount * weight)

    return equation.calendar.on(date, act, state)


def _within_walls(
    equation: Equation, t: Array, h: Array, x: Array, root: Array, state: _State, stream: Stream
) -> _State:
    """`state` has just moved from `x`, to the time `t`. A path may have met a wall between the two."""
    domain = equation.domain
    assert domain is not None
    new = state.x
    if any(domain.reflects):
        folded, lengths = jax.vmap(lambda x: domain.folded(x, ~domain.absorbing))(new)
        slopes = jax.vmap(domain.values, (None, 0))(t, (new + folded) / 2)
        new, state = folded, state.paid(jnp.sum(jnp.where(lengths > 0, lengths * slopes, 0), axis=1), False, t)
    if domain.absorbing.any():

        def passage(x: Array, new: Array, root: Array) -> tuple[Array, Array, Array]:
            spreads = jax.vmap(lambda slope: jnp.sum(times(root.T, slope) ** 2))(jax.jacfwd(domain.levels)(x))
            kept, wall, near = domain.passage(x, new, h * spreads)
            foot = domain.foot(near, wall)[0]
            return kept, foot, domain.values(t, foot)[wall]

        kept, feet, values = jax.vmap(passage)(x, new, root)
        meets = (stream.uniform(x.dtype, len(x)) >= kept) & (h > 0) & ~state.parked
        new = jnp.where(state.parked[:, None], x, jnp.where(meets[:, None], feet, new))
        state = state.paid(jnp.where(meets, values, 0), meets, t)._replace(parked=state.parked | meets)
    return state._replace(x=jax.vmap(domain.wrapped)(new))


def _after_jumps(equation: Equation, chart: Chart, t: Array, h: Array, state: _State, stream: Stream) -> _State:
    """A path that lands beyond a Dirichlet wall stays there."""
    x, kept, added = jax.vmap(equation.landed, (None, 0))(t, jumped(equation, t - h / 2, h, state.x, stream))
    x = jax.vmap(chart.reachable)(x if equation.domain is None else jax.vmap(equation.domain.wrapped)(x))
    x = jnp.where(state.parked[:, None], state.x, x)
    return state.paid(added, ~kept, t)._replace(x=x, parked=state.parked | ~kept)


@compiled()
def _simulate(
    problem: Problem, dynamics: Reading | None, solution: Solution, key: Array, paths: int, steps: int
) -> Paths:
    reason = "`simulate` has no derivative: its paths follow a fitted solution. Differentiate `solution.value`."
    equation, surface = frozen(
        jax.tree.map(lambda a: refuse_derivative(a, reason), (Equation(problem), solution._surface))
    )
    stream, dtype, (moments, dates) = Stream.from_key(key), equation.dtype, _times(equation, steps)
    lengths = jnp.diff(moments, append=equation.horizon) if dates is not None else None

    def advance(state: _State, i: Array) -> tuple[_State, tuple[Any, ...]]:
        t, h = moments[i], equation.horizon / steps if lengths is None else lengths[i]
        if dates is not None and equation.updated:
            state = _after_date(equation, surface, dates[i], t, state, stream.child(i).child(0))
        x, chart = state.x, surface.chart
        jets, rates = surface.jets(t, x, equation.pattern)
        local = jax.vmap(lambda x, jet: _dynamics(dynamics, equation, t, x, jet))(x, jets)
        noise = jnp.sqrt(h) * stream.child(i).normal(dtype, paths, local.diffusion.shape[-1])
        z = jax.vmap(lambda root, z: times(root.T, z))(local.diffusion, jets.z)
        stops, payoff, y = i == len(moments) - 1, jax.vmap(equation.terminal)(x), jets.y
        if equation.obstacle is not None:
            residuals = rates + jax.vmap(equation, (None, 0, 0))(t, x, jets)
            reward = jax.vmap(equation.obstacle, (None, 0))(t, x)
            payoff, y = jnp.where(stops, payoff, reward), jnp.maximum(y, reward)
            # Where stopping pays nothing and waiting is free, the rule is decided by the solution's noise.
            idle = (reward == 0) & (jax.vmap(equation, (None, 0, 0))(t, x, jax.tree.map(jnp.zeros_like, jets)) >= 0)
            stops |= (jax.vmap(lambda x, y: stopping_gain(equation, t, x, y))(x, jets.y) > residuals) & ~idle
        running = h * local.reward * (1 - h * local.discount / 2) - jnp.sum(z * noise, axis=1)
        state = state.paid(jnp.where(stops, payoff, running), stops, t)._replace(
            x=jax.vmap(_moved, (None, 0, 0, 0))(chart, x, h * local.drift, jax.vmap(times)(local.diffusion, noise)),
            discount=state.discount * jnp.exp(-h * local.discount),
        )
        if equation.domain is not None:
            state = _within_walls(equation, t + h, h, x, local.diffusion, state, stream.child(i).child(1))
        if equation.jumps:
            state = _after_jumps(equation, chart, t + h, h, state, stream.child(i).child(2))
        # It stops at a natural edge, such as a variance of zero, if the solve found one.
        state = state._replace(x=jax.vmap(lambda x: chart.outer(surface.surface.confine(chart.inner(x))))(state.x))
        return state, (x, y, z, noise, jets.z, local.drift, local.diffusion, local.control)

    one = jnp.ones(paths, dtype)
    start = _State(one[:, None] * equation.x0, one, 0 * one, jnp.inf * one, one < 0)
    end, nodes = jax.lax.scan(advance, start, jnp.arange(len(moments)))
    totals, stopping_time = end.total, end.stopping_time
    x, y, z, noise, *rest = jax.tree.map(lambda a: a.swapaxes(0, 1), nodes)
    fields = x, y, z, noise.cumsum(axis=1) - noise, *rest, stopping_time, totals.mean(), totals.std(ddof=1) / paths**0.5
    walls = jnp.full((equation.d, 2), jnp.inf, dtype) if equation.domain is None else equation.domain.box(equation.d)
    return Paths(*(moments, *jax.tree.map(lambda a: trust_of(solution.result, dtype) * a, fields), walls))
