"""The paper's scheme, analysed on the states that a solution by `Grid` visits."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxpde._methods import GridSurface, Tree, in_frame
from jaxpde._problem import Chart, Equation, FromPole, Jet, LogCoordinates, Problem, moving
from jaxpde._scheme import Analysis, AnyScheme, Cloud, Survey, assess, examine, frame_velocity, recommend
from jaxpde._solve.solution import LazyAnalysis
from jaxpde._solve.surface import UserSurface
from jaxpde._support import Stream, replaced
from jaxpde._tracing import frozen

# Points of each of the pilot's steps at which the scheme is analysed.
_SITES = 12


class GridAnalysis(LazyAnalysis):
    """The analysis of the paper's scheme, at `Tree`'s default step, on the values that the grid's paths meet."""

    scheme: AnyScheme | None

    def __call__(self, solved: UserSurface) -> Analysis:
        surface, equation = frozen((solved.surface, solved.equation))
        assert isinstance(surface, GridSurface)
        equation, chart = (equation, Chart()) if self.scheme else _in_logarithms(equation, surface)
        found = self._survey(equation, chart, surface)
        velocity = frame_velocity(equation, found) if self.scheme is None else getattr(self.scheme, "drift", None)
        equation = moving(equation, velocity)
        found, h = found.seen_from(equation), equation.horizon / Tree().default_steps(equation)
        return assess(equation, self.scheme or recommend(equation, found, h, sampled=False), found.probes, h)

    def _survey(self, equation: Equation, chart: Chart, surface: GridSurface) -> Survey:
        """`chart` leads from the surface's variables to the equation's."""
        (steps, d, _), pattern, stream = surface.marginals.shape, equation.pattern, Stream.from_key(jax.random.key(0))
        nodes, times = jax.vmap(surface.warp.outer, 1, 1)(surface.pilot_nodes), surface.horizon - surface.pilot_times
        nodes = jax.vmap(lambda left: in_frame(surface.velocity, nodes.T, -left).T)(surface.pilot_times)
        quantiles = stream.child(0).uniform(equation.dtype, steps, _SITES, d, 1)
        drawn = (surface.marginals.cumsum(axis=2)[:, None, :, :-1] < quantiles).sum(axis=3)
        t, x = times.repeat(_SITES), nodes[np.arange(steps)[:, None, None], np.arange(d), drawn].reshape(-1, d)

        def jet(t: Array, x: Array) -> Jet:
            return chart.inner_jet(x, pattern.jet(lambda x: surface(t, x), x), pattern)

        w = jax.vmap(jax.vmap(chart.inner, 1, 1))(nodes)
        mean = (surface.marginals * w).sum(axis=2)
        moments = jnp.stack([mean, (surface.marginals * (w - mean[..., None]) ** 2).sum(axis=2)])
        nearest = jnp.argmin(abs(jnp.linspace(0, equation.horizon, steps)[:, None] - times[None]), axis=1)
        cloud = Cloud(*moments[:, nearest])
        return examine(equation, t, jax.vmap(chart.inner)(x), jax.vmap(jet)(t, x), cloud, stream.child(1), True)


def _in_logarithms(equation: Equation, surface: GridSurface) -> tuple[Equation, Chart]:
    """The equation in the logarithms that the grid took, unless it has coordinates already; and that change."""
    unlogged = type(equation.chart) is Chart or (isinstance(equation.chart, FromPole) and not equation.chart.state.ndim)
    if not unlogged or not equation.diffusion_varies("x", "z"):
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
    return replaced(Equation(problem), layer=equation.layer, chart=equation.chart.in_logarithms(chart)), chart
