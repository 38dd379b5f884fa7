"""Paths of the dynamics that a solution implies."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxpde._methods import Coupling, jumped
from jaxpde._problem import Chart, Dynamics, Equation, Jet, Model, Others, Problem, Update, times, volatility
from jaxpde._scheme import Flow, Tangle
from jaxpde._solve.request import check_arguments
from jaxpde._solve.solution import Solution, trust_of
from jaxpde._solve.stopping import exercised
from jaxpde._solve.surface import UserSurface
from jaxpde._support import SolveError, Stream, brief, checks, known_failure, message_of, only_if
from jaxpde._tracing import (
    Reading,
    asking,
    at_rows,
    by_rows,
    compiled,
    each,
    frozen,
    read,
    refuse_derivative,
    usual_rules,
)

_STEPS = 64
# Euler's steps multiply an oscillation's energy by `exp(Σ (rate · step)²)`. They are used while that sum is below this.
_EULER = 1.0


class Paths(eqx.Module):
    """Euler paths of `dX = drift dt + diffusion dW`, with the coefficients taken along the solution.

    For a problem from `jaxpde.models` they are the model's own. Otherwise they are `G_z` and a root of `2 G_γ`. In a
    system a path is in one component at a time, and G's slopes in the other values are its rates of switching.

    Attributes:
        times: Equal steps from 0 to the horizon, with any dates among them.
        X: The state, after any event. It reflects at a Neumann wall, and stays at a Dirichlet wall once it is there.
        Y: `u(t, X)`.
        Z: `diffusionᵀ Du`, with one entry for each Brownian motion: the martingale part of Y is `Z·dW`.
        W: The Brownian motion.
        gradient: `Du(t, X)`, the generator's `z`. For an option it is the hedge.
        drift: The drift.
        component: In a system, the one that the path is in, and that the other fields describe. Otherwise None.
        controls: What `models.feedback` gives at each node, or None.
        stopping_time: When each path is exercised or meets a wall, or the horizon. The other fields carry on past it.
        value: The mean discounted reward of the paths. No policy beats the best one, so for a control problem this
            bounds `u(0, x0)` from one side, up to `standard_error` and the bias of the Euler step. A stationary
            problem's paths are paid `u` where they end, and an ergodic problem's `value` is per unit of time.
        standard_error: That of `value`. The solution's own hedge is subtracted to keep it small.

    Example:
        ```python
        paths = jp.simulate(problem, solution, key=key, paths=20)
        print(paths.X.shape, paths.Y[0, 0])
        ```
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
    component: Int[Array, "paths times"] | None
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
def simulate(
    problem: Problem,
    solution: Solution,
    *,
    key: Array,
    paths: int,
    steps: int = _STEPS,
    horizon: float | None = None,
    component: int = 0,
) -> Paths:
    """Simulates from `x0`. For a control problem these are the optimally controlled paths.

    Args:
        problem: The problem that was solved.
        solution: Its solution.
        key: A JAX random key.
        paths: The number of paths.
        steps: The number of Euler steps. If the drift is too stiff or turns too fast for them, its linear part is
            integrated exactly instead, in up to 256 dimensions. `W` is then only part of the noise.
        horizon: For a stationary problem, how long the paths last. By default, about twice as long as they take to
            be discounted, to stop or to mix.
        component: In a system, the one in which they start.

    Example:
        ```python
        print(jp.simulate(problem, solution, key=key, paths=20).value)  # ≈ 0.6
        ```
    """
    check_solution(problem, solution)
    paths, steps = checks.whole_number("paths", paths), checks.whole_number("steps", steps)
    if horizon is not None and problem.horizon is not None:
        raise ValueError("`horizon` is for a stationary problem. This one has its own, so leave it out.")
    span = None if horizon is None else jnp.asarray(checks.positive_number("horizon", horizon), problem.x0.dtype)
    first = checks.index("component", component, problem.components or 1)
    checks.memory(
        "The paths", 12 * paths * (steps + problem._dates()) * problem.x0.nbytes, "Lower `paths`, and use several keys."
    )
    dynamics = None
    if isinstance(problem.generator, Model):
        method = jax.tree_util.Partial(type(problem.generator).dynamics, problem.generator)
        dynamics = read(method, *checks.point_shapes(problem.dimension, problem.x0.dtype))
    start = None if problem.components is None else jnp.int32(first)
    return _simulate(problem._in(None)._read(), dynamics, solution, checks.prng_key(key), paths, steps, span, start)


def check_solution(problem: Problem, solution: Any) -> None:
    check_arguments(problem, None)
    if not isinstance(solution, Solution):
        raise TypeError(f"`solution` must be what `solve` returned, not a {type(solution).__name__}.")
    if solution._x0.shape != problem.x0.shape:
        raise ValueError(
            f"`solution` has x0 of shape {solution._x0.shape}, but `problem` has {problem.x0.shape}. Pass the problem "
            "that was solved, and map over a batch of solutions with jax.vmap."
        )
    solved = solution._surface.equation
    if (solved.components, solved.stationary) != (problem.components, problem.horizon is None):
        raise ValueError(f"`solution` is not that of {problem!r}. Pass the problem that was solved.")
    if known_failure(solution.result):
        raise SolveError(f"`solution` is that of a failed solve. {message_of(solution.result)}", solution.result)


def _dynamics(known: Reading | None, t: Array, equation: Equation, x: Array, jet: Jet, others: Any) -> Dynamics:
    if known is not None:
        return frozen(known(t * (not equation.stationary), x, jet.y, jet.z, equation.pattern.matrix(jet.gamma)))
    value, slope, across = equation.linearise_among(t, x, jet, others)
    reward, rate = value - slope.dot(jet), slope.y
    if others is not None:
        reward, rate = reward - across.y @ others.y, rate + across.y.sum()
    return Dynamics(slope.z, volatility(equation.pattern, slope.gamma), reward, -rate)


def _moved(charts: Callable[[Array], Chart], t: Array, h: Array, x: Array, trend: Array, shock: Array) -> Array:
    """`x + trend + shock`, by Itô's formula in the inner coordinates, so that a price stays positive."""
    w, first = jax.jvp(lambda t, x: charts(t).inner(x), (t, x), (h, trend + shock))
    _, second = jax.jvp(lambda x: jax.jvp(charts(t).inner, (x,), (shock,))[1], (x,), (shock,))
    return charts(t + h).outer(w + first + second / 2)


def _flowed(flow: Flow, euler: tuple[Array, Array], stream: Stream) -> tuple[Array, Array]:
    """The paths' trends and shocks, if the drift's linear part is integrated exactly."""
    trend, shock = jnp.stack(euler) @ flow.gain.T
    return trend + flow.ageing[None], shock + flow.scattered(stream.normal(shock.dtype, *shock.shape))


class _State(NamedTuple):
    """`parked` paths are at a Dirichlet wall."""

    x: Float[Array, "paths d"]
    discount: Float[Array, " paths"]
    total: Float[Array, " paths"]
    stopping_time: Float[Array, " paths"]
    parked: Array
    component: Array | None

    def paid(self, reward: Array, stops: Any, t: Array) -> "_State":
        alive = jnp.isinf(self.stopping_time)
        total = self.total + jnp.where(alive, self.discount * reward, 0)
        return self._replace(total=total, stopping_time=jnp.where(alive & stops, t, self.stopping_time))


def _times(equation: Equation, span: Array, steps: int) -> tuple[Array, Array | None]:
    """And the date that each is, or -1."""
    equal, calendar = span / steps * jnp.arange(steps + 1), equation.calendar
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
    later = equation.later(asking(lambda own: partial(own.after, t), surface), t)

    def act(update: Update) -> _State:
        def one(x: Array, draw: Array) -> tuple[Array, ...]:
            linear = update.linearised(x, later)
            return *linear.leap(draw), linear.value - linear.read, linear.owner(draw)

        x, weight, reward, owner = jax.vmap(one)(state.x, stream.uniform(equation.dtype, len(state.x)))
        new = state.paid(reward, weight == 0, t)
        if state.component is not None:
            new = new._replace(component=jnp.where(owner < 0, state.component, owner))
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
    problem: Problem, dynamics: Any, solution: Solution, key: Array, paths: int, steps: int, span: Any, first: Any
) -> Paths:
    reason = "`simulate` has no derivative: its paths follow a fitted solution. Differentiate `solution.value`."
    equation, surface = frozen(
        jax.tree.map(lambda a: refuse_derivative(a, reason), (Equation(problem), solution._surface))
    )
    span = equation.horizon if span is None else span
    stream, dtype, m, chart = Stream.from_key(key), equation.dtype, equation.components, surface.chart
    (moments, dates), charts = _times(equation, span, steps), partial(chart.at, horizon=equation.horizon)
    lengths = jnp.diff(moments, append=span) if dates is not None else None

    def own(function: Callable[[Equation, UserSurface], Any], state: _State) -> Any:
        return at_rows(each(lambda pair: function(*pair), (equation, surface), m), state.component)

    def advance(state: _State, i: Array) -> tuple[_State, tuple[Any, ...]]:
        t, h, draws = moments[i], span / steps if lengths is None else lengths[i], stream.child(i)
        if dates is not None and equation.updated:
            state = own(lambda its, u: _after_date(its, u, dates[i], t, state, draws.child(0)), state)
        x, k = state.x, state.component
        everyone, rates = each(lambda surface: surface.jets(t, x, equation.pattern), surface, m)
        (jets, rates), others = at_rows((everyone, rates), k), Others.of(everyone, m)
        local = by_rows(partial(_dynamics, dynamics, t), equation, k, x, jets, others)
        noise = jnp.sqrt(h) * draws.normal(dtype, paths, local.diffusion.shape[-1])
        z = jax.vmap(lambda root, z: times(root.T, z))(local.diffusion, jets.z)
        stops, y = i == len(moments) - 1, jets.y
        payoff = y if equation.stationary else by_rows(lambda g, x: g(x), equation.terminal, k, x)
        if equation.obstacle is not None:
            wanted, reward = by_rows(partial(exercised, t), equation, k, x, jets, others, rates)
            payoff, y, stops = jnp.where(stops, payoff, reward), jnp.maximum(y, reward), stops | wanted
        running = h * local.reward * (1 - h * local.discount / 2) - jnp.sum(z * noise, axis=1)
        move = euler = h * local.drift, jax.vmap(times)(local.diffusion, noise)
        if Tangle.possible(equation, least=1):
            tangle = Tangle.at(equation, t, x, jets)
            stiff = steps * (span / steps * tangle.rate) ** 2 > _EULER
            move = only_if(stiff, lambda: _flowed(tangle.flow(h, local.diffusion), euler, draws.child(4)), euler)
        new = jax.vmap(partial(_moved, charts, t, h))(x, *move)
        state = state.paid(jnp.where(stops, payoff, running), stops, t)
        state = state._replace(x=new, discount=state.discount * jnp.exp(-h * local.discount))
        if equation.domain is not None:
            state = own(lambda own, _: _within_walls(own, t + h, h, x, local.diffusion, state, draws.child(1)), state)
        if equation.jumps:
            state = own(lambda own, _: _after_jumps(own, chart, t + h, h, state, draws.child(2)), state)
        if k is not None:
            switch, coupling = jax.vmap(Coupling.switched, (0, 0, None, 0)), Coupling.at(equation, t, x, everyone)
            component, weight = switch(coupling, k, h, draws.child(3).uniform(dtype, paths))
            state = state._replace(component=component, discount=state.discount * weight)
        later = charts(t + h)
        # It stops at a natural edge, such as a variance of zero, if the solve found one.
        state = state._replace(x=jax.vmap(lambda x: later.outer(surface.surface.confine(later.inner(x))))(state.x))
        return state, (k, x, y, z, noise, jets.z, local.drift, local.diffusion, local.control)

    one = jnp.ones(paths, dtype)
    start = _State(one[:, None] * equation.x0, one, 0 * one, jnp.inf * one, one < 0, m and jnp.full(paths, first))
    end, nodes = jax.lax.scan(advance, start, jnp.arange(len(moments)))
    totals = end.total / span if equation.ergodic else end.total
    component, x, y, z, noise, *others = jax.tree.map(lambda a: a.swapaxes(0, 1), nodes)
    trusted = partial(jax.tree.map, lambda a: trust_of(solution.result, dtype) * a)
    fields = trusted((x, y, z, noise.cumsum(axis=1) - noise, *others))
    figures = trusted((end.stopping_time, totals.mean(), totals.std(ddof=1) / paths**0.5))
    walls = jnp.full((equation.d, 2), jnp.inf, dtype) if equation.domain is None else equation.domain.box(equation.d)
    return Paths(*(moments, *fields, component, *figures, walls))
