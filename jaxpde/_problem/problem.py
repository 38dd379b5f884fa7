"""The equation as the user states it."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpde._problem.components import Row, View, crossed_hessians
from jaxpde._problem.coordinates import Chart, LogCoordinates, as_chart
from jaxpde._problem.events import Dates, Event, Exercise, as_events
from jaxpde._problem.exponential import InExponential
from jaxpde._problem.inequality import Payoff, check_beside_jumps, only_stops, read_branches
from jaxpde._problem.jumps import Jumps, as_jumps
from jaxpde._problem.pattern import Pattern
from jaxpde._problem.walls import Neumann, Periodic, Wall, as_walls, read_wall
from jaxpde._support import brief, checks, replaced
from jaxpde._tracing import FIRST, Branches, Reading


class Problem(eqx.Module):
    """The equation `-u_t - G(t, x, u, Du, D²u) = 0` on `[0, horizon) × R^d`, with `u(horizon, ·) = g`.

    Args:
        generator: `G(t, x, y, z, gamma)` at one point, with `y = u`, `z = Du` of shape `(d,)` and
            `gamma = D²u` of shape `(d, d)`. It returns a scalar and must not decrease in `gamma`.
        terminal: `g(x)` at one point `x` of shape `(d,)`. It returns a scalar.
        x0: Where `u(0, ·)` is wanted. A scalar means `d = 1`. Its dtype is the working precision.
        horizon: The terminal time.
        obstacle: `ψ(t, x)`, a lower bound on `u`: what stopping early pays. It should be continuous in `t`.
        coordinates: `LogCoordinates` or `Coordinates`, the variables to solve in. By default `solve` follows a
            utility's pole, and takes logarithms where the diffusion calls for them. Results are in `x` either way.
        boundary: A `Dirichlet`, `Neumann` or `Periodic` wall, or a tuple of them. The domain is inside them all.
        events: An `Event` or an `Exercise`, or a tuple of them.
        jumps: A `Jumps`, or a tuple of independent ones.
        components: The number `m` of unknowns in a system. g and G then return shape `(m,)`, and `y`, `z` and `gamma`
            gain a first axis of that length. Component `k` may read all of `y` and `z`, and `gamma[k]`. An obstacle or
            a wall's datum is one number, or one for each.

    Example:
        ```python
        jp.Problem(lambda t, x, y, z, gamma: jnp.trace(gamma) / 2 - y, wave, x0=jnp.zeros(10), horizon=1.0)
        ```
    """

    generator: Callable[..., Any]
    terminal: Callable[..., Any]
    x0: Float[Array, " d"]
    horizon: Any
    obstacle: Callable[..., Any] | None
    coordinates: Chart | None
    boundary: tuple[Wall, ...]
    events: tuple[Event | Exercise, ...] | Dates
    jumps: tuple[Jumps, ...]
    components: int | None = eqx.field(static=True)
    _crossed: Array | None
    _branches: Branches | None

    def __init__(
        self,
        generator: Callable[..., Any],
        terminal: Callable[..., Any],
        *,
        x0: Any,
        horizon: Any,
        obstacle: Callable[..., Any] | None = None,
        coordinates: Chart | None = None,
        boundary: Any = None,
        events: Any = None,
        jumps: Any = None,
        components: int | None = None,
    ) -> None:
        self.x0 = start(x0)
        self.horizon = _horizon(horizon, self.x0.dtype)
        self._state(generator, ("terminal", terminal), obstacle, coordinates, boundary, jumps, components)
        self.events = as_events(events, self.x0, self.horizon, self.components)

    def _state(self, generator: Any, terminal: tuple[str, Any], obstacle: Any, coordinates: Any, *rest: Any) -> None:
        """What does not involve time. `terminal` comes with its name."""
        boundary, jumps, components = rest
        self.generator = checks.function("generator", generator, "t, x, y, z, gamma")
        self.terminal = checks.function(*terminal, "x")
        self.obstacle = None if obstacle is None else checks.function("obstacle", obstacle, "t, x")
        self.coordinates = as_chart(coordinates)
        m = self.components = None if components is None else checks.whole_number("components", components)
        d, point = self.dimension, checks.point_shapes(self.dimension, self.x0.dtype, m)
        checks.returns_each(terminal[0], self.terminal, d, m, point[1])
        checks.returns_each("generator", self.generator, d, m, *point, shared=False)
        if self.obstacle is not None:
            checks.returns_each("obstacle", self.obstacle, d, m, *point[:2])
        self._check(self.coordinates)
        self.boundary, self.jumps = as_walls(boundary, self.x0, m), as_jumps(jumps, self.x0)
        self._crossed = None if m is None else crossed_hessians(self.generator, self.x0, m)
        self._branches = None

    def _check(self, chart: Chart | None) -> None:
        if chart is not None:
            chart.check("x0", self.x0)
        if self.obstacle is not None and isinstance(chart, LogCoordinates) and chart.value is not None:
            raise ValueError("An `obstacle` cannot go with the logarithm of the value. Use LogCoordinates(value=0).")

    def _read(self) -> "Problem":
        """The same problem with its functions as they now stand, in the form that compiled stages take."""
        d, dtype, chart = self.dimension, self.x0.dtype, self._spared(self.coordinates)
        point, view = checks.point_shapes(d, dtype), View(self.components, self.horizon is None)
        own = self if isinstance(self.generator, Reading) and self.generator.packed else self._with_generator_read(view)
        return replaced(
            own,
            terminal=view.read(self.terminal, point[1], timed=False),
            obstacle=None if own.obstacle is None else view.read(own.obstacle, *point[:2]),
            coordinates=chart and chart.traced(d, dtype),
            boundary=tuple(read_wall(wall, d, dtype, view) for wall in self.boundary),
            events=self.events if isinstance(self.events, Dates) else Dates(self.events, d, dtype, view),
            jumps=tuple(source._read(d, dtype, View(None, view.stationary)) for source in self.jumps),
        )

    def _with_generator_read(self, view: View) -> "Problem":
        """An inequality comes apart into its `_branches`. If its only act is to stop, that becomes the obstacle."""
        m, (d, dtype) = self.components, (self.dimension, self.x0.dtype)
        point, stated = checks.point_shapes(d, dtype), checks.point_shapes(d, dtype, m)

        def read(function: Any) -> Reading:
            function, others = (function, ()) if m is None else (Row(function, FIRST), stated[2:4])
            return view.read(function, *point[:4], *others, point[4], packing=Pattern.packing)

        generator, branches = read(self.generator), None
        checks.differentiable("generator", generator, tuple(range(2, len(generator.shapes))))
        if generator.talks:
            self._call_once()
        if view.stationary and not getattr(self, "ergodic", False):
            branches = read_branches(self.generator, generator, stated, read)
        if branches and self.jumps:
            check_beside_jumps(branches)
        if branches and branches.ceiling is None and not (m or self.obstacle) and only_stops(branches.floor):
            stopping = replaced(self, generator=branches.main, obstacle=Payoff(branches.floor))
            return stopping._in(self.coordinates)
        return replaced(self, generator=generator, _branches=branches)

    def _spared(self, chart: Chart | None) -> Chart | None:
        """Walls, updates, jumps, systems and long-run means are stated for `u` itself, and a period for its own axis.

        The answer is the same.
        """
        periodic = [wall.between.axis for wall in self.boundary if isinstance(wall, Periodic)]
        stated = self.jumps or self._dates(acting=True) or any(isinstance(wall, Neumann) for wall in self.boundary)
        stated = stated or self.components or getattr(self, "ergodic", False)
        if isinstance(chart, InExponential):  # Only a Dirichlet wall's value is carried over to it.
            apart = stated or periodic or self.obstacle or self.horizon is None
            return chart.sparing(periodic, self.dimension) if apart else chart
        return chart.sparing(periodic, self.dimension) if chart and (stated or self.boundary) else chart

    @property
    def _feature(self) -> str | None:
        """What it has that the paper's scheme alone does not treat."""
        names = "a `Stationary` problem", "a system of `components`", "a `boundary`", "`jumps`"
        present = self.horizon is None, self.components, self.boundary, self.jumps
        return next((name for name, has in zip(names, present, strict=True) if has), None)

    def _dates(self, acting: bool = False) -> int:
        """How many there are; or how many with an update."""
        if isinstance(self.events, Dates):
            return sum(map(len, self.events.times + (() if acting else self.events.plain)))
        return sum(len(event.times) for event in self.events if event.update is not None or not acting)

    def _call_once(self) -> None:
        """So that `jax.debug` shows G at one point: the horizon and `x0`, with g for the solution."""

        def g(x: Array) -> Array:
            value = jnp.squeeze(self.terminal(x)).astype(x.dtype)
            return jnp.broadcast_to(value, () if self.components is None else (self.components,))

        t = jnp.zeros((), self.x0.dtype) if self.horizon is None else self.horizon
        self.generator(t, self.x0, g(self.x0), jax.jacrev(g)(self.x0), jax.hessian(g)(self.x0))

    def _in(self, chart: Chart | None) -> "Problem":
        """The same problem in other coordinates."""
        self._check(chart)
        return replaced(self, coordinates=self._spared(chart))

    @property
    def dimension(self) -> int:
        return self.x0.shape[-1]

    def __repr__(self) -> str:
        more = ", ergodic" if getattr(self, "ergodic", False) else ""
        more += "" if self.horizon is None else f", horizon={brief(self.horizon)}"
        more += "" if self.components is None else f", components={self.components}"
        more += "" if self.obstacle is None else ", with an obstacle"
        for count, name in ((len(self.boundary), "wall"), (self._dates(), "date")):
            more += f", with {count} {name}{'s' * (count > 1)}" if count else ""
        more += ", with jumps" if self.jumps else ""
        more += "" if self.coordinates is None else f", in {self.coordinates!r}"
        return f"{type(self).__name__}(d={self.dimension}, x0={brief(self.x0)}{more})"


def start(x0: Any, name: str = "x0") -> Float[Array, " d"]:
    array = checks.real_array(name, x0)
    if array.ndim > 1 or array.size == 0:
        raise ValueError(
            f"`{name}` must be a scalar or a vector, but has shape {array.shape}. For many starts, use jax.vmap."
        )
    known = checks.concrete(array)
    if known is not None and not np.isfinite(known).all():
        raise ValueError(f"`{name}` must be finite, but is {known}.")
    return array.reshape(-1)


def _horizon(horizon: Any, dtype: Any) -> Float[Array, ""]:
    hint = " For a problem with no terminal time, use `Stationary`, or pass `horizon=None` to a builder."
    if horizon is None:
        raise TypeError(f"`horizon` must be a real number, but is None.{hint}")
    array = checks.real_array("horizon", horizon)
    if array.ndim:
        raise ValueError(f"`horizon` must be a scalar, but has shape {array.shape}. For many, use jax.vmap.")
    known = checks.concrete(array)
    if known is not None and not 0 < known < np.inf:
        raise ValueError(f"`horizon` must be positive and finite, but is {known}.{hint * bool(known > 0)}")
    return array.astype(dtype)
