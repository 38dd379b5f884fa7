"""A solve by `Grid`, which needs none of the scheme's planning: from the problem to its `Solution`."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpde._methods import Answer, Fault, GridSurface, Sizes, Tree, in_frame, run
from jaxpde._problem import Bounds, Chart, Equation, Jet, LogCoordinates, Problem, Region
from jaxpde._scheme import Analysis, AnyScheme, Cloud, Survey, assess, examine, frame_velocity, recommend
from jaxpde._solve.plan import box_of_starts
from jaxpde._solve.solution import LazyAnalysis, Solution, UserSurface, once_differentiable, trust_of
from jaxpde._support import Progress, Stream
from jaxpde._tracing import compiled, frozen, overlapped

# Points of each of the pilot's steps at which the scheme is analysed.
_SITES = 12


@overlapped
def solve_on_grid(
    problem: Problem, sizes: Sizes, scheme: AnyScheme | None, starts: Region, progress: Progress
) -> tuple[Solution, Fault]:
    equation, box = _trace(problem, starts)
    return _conclude(equation, run(equation, box, sizes, progress), scheme)


@compiled(optimise=False)
def _trace(problem: Problem, starts: Region) -> tuple[Equation, Bounds]:
    equation = Equation(problem)
    return equation, box_of_starts(frozen(equation), frozen(starts), Stream.from_key(jax.random.key(0)))


@compiled(optimise=False)
def _conclude(equation: Equation, answer: Answer, scheme: AnyScheme | None) -> tuple[Solution, Fault]:
    answer = answer if equation.smooth else once_differentiable(answer)
    chart, value, errors = equation.chart, answer.value, answer.errors
    if equation.obstacle is not None:
        value = jnp.maximum(value, equation.obstacle(jnp.zeros_like(value), equation.x0))
    errors = jax.tree.map(lambda part: frozen(chart.stretch(value) * part), errors)
    solution = Solution(
        value=trust_of(answer.result, equation.dtype) * chart.outer_value(value),
        error=errors.time_step + errors.model + errors.sampling,
        error_parts=errors,
        estimate=chart.outer_value(value),
        scheme_value=chart.outer_value(answer.scheme_value),
        result=answer.result,
        method="Grid",
        _analysis=_OnVisitedStates(answer.marginals, frozen(scheme)),
        _steps=answer.steps,
        _surface=UserSurface(answer.surface, equation),
        _x0=chart.outer(equation.x0),
        _sensitivity=jnp.zeros_like(answer.fault.t),
        _horizon=frozen(equation.horizon),
    )
    return solution, answer.fault._replace(x=chart.outer(answer.fault.x))


class _OnVisitedStates(LazyAnalysis):
    """The analysis of the paper's scheme, at `Tree`'s default step, on the values that the grid's paths meet."""

    marginals: Float[Array, "steps d n"]
    scheme: AnyScheme | None

    def __call__(self, solved: UserSurface) -> Analysis:
        surface, equation = frozen((solved.surface, solved.equation))
        assert isinstance(surface, GridSurface)
        equation, chart = (equation, Chart()) if self.scheme else _in_logarithms(equation, surface)
        found = self._survey(equation, chart, surface)
        velocity = frame_velocity(equation, found) if self.scheme is None else getattr(self.scheme, "drift", None)
        equation = equation.moving(velocity)
        found, h = found.seen_from(equation), equation.horizon / Tree().default_steps(equation.d, equation.dtype)
        return assess(equation, self.scheme or recommend(equation, found, h, sampled=False), found.probes, h)

    def _survey(self, equation: Equation, chart: Chart, surface: GridSurface) -> Survey:
        """`chart` leads from the surface's variables to the equation's."""
        (steps, d, _), pattern, stream = self.marginals.shape, equation.pattern, Stream.from_key(jax.random.key(0))
        nodes, times = jax.vmap(surface.warp.outer, 1, 1)(surface.pilot_nodes), surface.horizon - surface.pilot_times
        nodes = jax.vmap(lambda left: in_frame(surface.velocity, nodes.T, -left).T)(surface.pilot_times)
        quantiles = stream.child(0).uniform(equation.dtype, steps, _SITES, d, 1)
        drawn = (self.marginals.cumsum(axis=2)[:, None, :, :-1] < quantiles).sum(axis=3)
        t, x = times.repeat(_SITES), nodes[np.arange(steps)[:, None, None], np.arange(d), drawn].reshape(-1, d)

        def jet(t: Array, x: Array) -> Jet:
            return chart.inner_jet(x, pattern.jet(lambda x: surface(t, x), x), pattern)

        w = jax.vmap(jax.vmap(chart.inner, 1, 1))(nodes)
        mean = (self.marginals * w).sum(axis=2)
        moments = jnp.stack([mean, (self.marginals * (w - mean[..., None]) ** 2).sum(axis=2)])
        nearest = jnp.argmin(abs(jnp.linspace(0, equation.horizon, steps)[:, None] - times[None]), axis=1)
        cloud = Cloud(*moments[:, nearest])
        return examine(equation, t, jax.vmap(chart.inner)(x), jax.vmap(jet)(t, x), cloud, stream.child(1), True)


def _in_logarithms(equation: Equation, surface: GridSurface) -> tuple[Equation, Chart]:
    """The equation in the logarithms that the grid took, unless it has coordinates already; and that change."""
    if type(equation.chart) is not Chart or not equation.diffusion_varies("x", "z"):
        return equation, Chart()
    warp, sign = surface.warp, surface.form.sign
    chart = LogCoordinates((warp.side == 1) & (warp.edge == 0), value=0 if sign is None else sign)
    problem = Problem(
        lambda t, x, y, z, gamma: equation(t, x, Jet(y, z, equation.pattern.take(gamma))),
        equation.terminal,
        x0=equation.x0,
        horizon=equation.horizon,
        obstacle=equation.obstacle,
        coordinates=chart,
    )
    return Equation(problem), chart
