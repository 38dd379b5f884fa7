"""The equation as the numerics use it: traced, in inner coordinates, and on the Hessian entries that it reads."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpde._problem.calendar import Calendar, Update
from jaxpde._problem.clock import Clock, undeclared_dates
from jaxpde._problem.components import Others
from jaxpde._problem.coordinates import Chart, Coordinates
from jaxpde._problem.diffusion import times, variances, volatility
from jaxpde._problem.domain import Domain
from jaxpde._problem.jumps import Source
from jaxpde._problem.layer import Layer
from jaxpde._problem.lifetime import balanced, time_scale
from jaxpde._problem.pattern import Argument, Jet, Pattern
from jaxpde._problem.pole import FromPole
from jaxpde._problem.problem import Problem
from jaxpde._problem.region import Bounds
from jaxpde._support import replaced
from jaxpde._tracing import (
    Reading,
    Regularity,
    Traced,
    asking,
    each,
    finite,
    frozen,
    refuse_derivative,
    selected,
    with_own_reductions,
)

_MOVING_JUMP = (
    "A payoff, an update or a move compares a parameter that is being differentiated, such as the strike of a digital "
    "option, and autodiff cannot see a jump move. If the function is continuous, write it with jnp.maximum, "
    "jnp.minimum or jnp.clip. If not, smooth it, or write it in terms of x0 and differentiate in that."
)
# A stationary equation's `horizon`, in units of its time scale.
_LIFETIMES = 2.0


class Equation(eqx.Module):
    """With an obstacle, `terminal` is the larger of it and g. `velocity` is that of the frame: see frames.py.

    Of a system it is one component, the first unless another is `selected`. If it is stationary, `terminal` is the
    guess, and `horizon` only a few times the `time_scale`.

    Attributes:
        generator: In a system, G with the other components as far from this one as they are at the horizon.
        coupled: A system's G itself, which takes the `Others` last.
        crossed: Whether some component of it reads another's Hessian.
        forms: The user's G as `lean` needs it.
        edges: They bound the state, at rest, if a method has looked for them.
        layer, clock: Those of frames.py, if its time is not the user's.
        payoff_regularity: That of `terminal`, with the seam of a period.
        regularity: The worst of that, the updates', and the jump from g to a wall's value.
        reads_x: Whether G may, as the user wrote it. A chart that is chosen under `jit` hides that from `generator`.
        smooth: Whether autodiff sees every derivative: it misses a kink's, and an optimiser's inside G.
    """

    generator: Traced
    coupled: Traced | None
    crossed: Array | None
    terminal: Traced
    obstacle: Traced | None
    forms: Traced | None
    chart: Chart
    velocity: Float[Array, " d"] | None
    edges: Bounds | None
    domain: Domain | None
    calendar: Calendar | None
    layer: Layer | None
    clock: Clock | None
    jumps: tuple[Source, ...]
    x0: Float[Array, " d"]
    horizon: Float[Array, ""]
    pattern: Pattern = eqx.field(static=True)
    payoff_regularity: Regularity = eqx.field(static=True)
    regularity: Regularity = eqx.field(static=True)
    reads_x: bool = eqx.field(static=True)
    smooth: bool = eqx.field(static=True)
    components: int | None = eqx.field(static=True)
    stationary: bool = eqx.field(static=True)
    ergodic: bool = eqx.field(static=True)

    def __init__(self, problem: Problem) -> None:
        read: Any = problem._read()
        d, dtype, chart = problem.dimension, problem.x0.dtype, frozen(read.coordinates or Chart())
        pattern = self.pattern = chart.inner_pattern(read.generator.packed)
        self.reads_x = bool(read.generator.depends_on([Argument.X]))
        self.chart, self.velocity, self.edges, self.layer, self.clock = chart, None, None, None, None
        self.forms = None if isinstance(chart, Coordinates | FromPole) else read.generator.forms
        m, self.crossed = problem.components, None if problem._crossed is None else problem._crossed.any()
        self.components, self.stationary, self.ergodic = m, problem.horizon is None, getattr(problem, "ergodic", False)
        self.x0, self.horizon = chart.inner(problem.x0), jnp.asarray(0 if self.stationary else problem.horizon, dtype)
        g, floor, end = _guarded(read.terminal), read.obstacle and _guarded(read.obstacle), self.horizon
        stated, span = (read.boundary, read.events, read.jumps), 1 if self.stationary else end
        walls, dates, jumps = jax.tree.map(_guarded, stated, is_leaf=lambda f: isinstance(f, Reading))
        domain = self.domain = Domain(walls, chart, problem.x0, floor) if walls else None

        def outer(w: Array, t: Array | None = None) -> Array:
            return chart.at(t, span).outer(w if domain is None else domain.wrapped(w))

        def stated_generator(t: Array, x: Array, jet: Jet, *others: Array) -> Array:
            gamma = pattern.select(jet.gamma, read.generator.packed)
            return read.generator.rewritten(with_own_reductions, t, x, jet.y, jet.z, *others, gamma)

        def generator(t: Array, w: Array, *jet: Array) -> Array:
            if isinstance(chart, FromPole):
                return chart.at(t, span).generator(functools.partial(stated_generator, t), w, Jet(*jet), pattern)
            own = chart.outer_jet(w, Jet(*jet[:3]), pattern)
            others = jax.vmap(lambda y, z: chart.outer_jet(w, Jet(y, z, jet[2]), pattern)[:2])(*jet[3:]) if m else ()
            return stated_generator(t, outer(w), own, *others) / chart.stretch(jet[0])

        if floor is not None and floor.regularities[0] == Regularity.JUMPS:
            end = refuse_derivative(end, _MOVING_JUMP)

        level = None
        if self.stationary and getattr(chart, "value", None) is not None:  # A guess of zero has no logarithm.
            zero, flat = jnp.zeros((), dtype), pattern.flat(dtype)
            level = frozen(balanced(lambda y: generator(zero, self.x0, y, *flat), zero))

        def payoff(w: Array) -> Array:
            value = chart.payoff(g, w) if isinstance(chart, FromPole) else chart.inner_value(g(outer(w)))
            value = value if level is None else jnp.where(jnp.isinf(value), level, value)
            return value if floor is None else jnp.maximum(value, floor(end, outer(w)))

        shapes = (), (d,), (), (d,), (pattern.size,)
        self.obstacle = floor and Traced.of(lambda t, w: floor(t, outer(w, t)), dtype, (), (d,))
        self.terminal = Traced.of(payoff, dtype, (d,))
        self.coupled = None if m is None else Traced.of(generator, dtype, *shapes, (m,), (m, d))
        self.generator = Traced.of(
            self._beside(self.terminal, lambda g, t, w: g(w)) if m else generator, dtype, *shapes
        )
        if self.stationary:
            self.horizon = _LIFETIMES * time_scale(*frozen((self.generator, self.terminal, domain, pattern, self.x0)))
        self.jumps = tuple(Source.of(own, chart, domain.wrapped if domain else jnp.asarray, self.x0) for own in jumps)
        found = None if self.stationary else self._undeclared(read)
        calendar = self.calendar = (
            Calendar(dates, chart, outer, floor, self.horizon, found, d) if found or read._dates() else None
        )

        own = max(g.regularity, *([Regularity.KINKS, floor.regularities[1]] if floor else [Regularity.SMOOTH]))
        self.payoff_regularity = Regularity.JUMPS if domain and domain.cycles else own
        walled = Regularity.JUMPS if domain and domain.absorbing.any() else Regularity.SMOOTH
        self.regularity = max(own, walled, calendar.regularity if calendar else own)
        rough = own or read.generator.regularity or read.generator.uses("stop_gradient")
        self.smooth = not (rough or domain or calendar or jumps or self.stationary)

    def _beside(self, tree: Any, value: Callable[[Any, Array, Array], Array]) -> Callable[..., Array]:
        """G, if the components differ as `value(tree, t, w)` does."""

        def generator(t: Array, w: Array, y: Array, z: Array, gamma: Array) -> Array:
            def jet(tree: Any) -> Any:
                return jax.tree.map(finite, jax.value_and_grad(value, 2)(tree, t, w))

            assert self.coupled is not None
            (ys, zs), own = each(jet, tree, self.components), jet(tree)
            return self.coupled(t, w, y, z, gamma, y + (ys - own[0]), z + (zs - own[1]))

        return generator

    def alongside(self, surface: Callable[[Array, Array], Array]) -> "Equation":
        """With the other components as far from this one as they are in an approximate solution."""
        if self.components is None:
            return self
        generator, shapes = self._beside(surface, lambda u, t, w: u(t, w)), (a.shape for a in self.generator.shapes)
        return replaced(self, generator=Traced.of(generator, self.dtype, *shapes))

    def _undeclared(self, read: Any) -> Any:
        """The dates on which G, a wall's data or the jumps change abruptly, though the user has not said so."""
        generator, terminal, domain, x0, horizon = frozen(
            (self.generator, self.terminal, self.domain, self.x0, self.horizon)
        )

        def probe(t: Array) -> Array:
            y, z = jax.value_and_grad(terminal)(x0)
            gamma = (jnp.arange(self.pattern.size) < self.d) * (jnp.abs(y) + 1) / (x0 @ x0 + 1)
            value, slopes = jax.value_and_grad(generator, (2, 3, 4))(t, x0, y, z, gamma)
            data = [jnp.abs(domain.values(t, x0)).sum()] if domain and domain.data else []
            data += [source.stated(t, x0) for source in frozen(self.jumps)]
            return jnp.stack([value, *(jnp.abs(slope).sum() for slope in slopes), *data])

        leaves = jax.tree.leaves((read.boundary, read.jumps), lambda f: isinstance(f, Reading))
        functions = [read.generator, *(f for f in leaves if isinstance(f, Reading) and len(f.shapes) >= 2)]
        declared = jnp.concatenate([horizon[None], *read.events.plain, *read.events.times]).astype(self.dtype)
        return undeclared_dates(frozen(functions), probe, frozen(declared), horizon)

    @property
    def updated(self) -> bool:
        """Whether some date has an update."""
        return self.calendar is not None and bool(self.calendar.updates)

    @property
    def pinned(self) -> bool:
        """Whether it is tied to its place, so that it cannot be put in a moving frame."""
        return self.domain is not None or self.updated or self.stationary or bool(self.jumps or self.components)

    @property
    def may_rest(self) -> bool:
        """Whether it has a value without a discount, if its paths come to rest and gather nothing more."""
        stopped = self.obstacle or (self.domain is not None and self.domain.absorbing.any())
        return self.stationary and not (self.ergodic or self.components or stopped)

    @property
    def straightens(self) -> bool:
        """Whether an `Exponential` may help: the drift reads `Du`, and `u` is stated only by g and Dirichlet walls."""
        held = self.domain is not None and bool(self.domain.data) and self.domain.absorbing.all()
        others = self.obstacle or self.jumps or self.updated or self.components or self.stationary
        return bool(held and not others and frozen(self.generator).slopes_read([Argument.Z])[0])

    def landed(self, t: Array, w: Float[Array, " d"]) -> tuple[Array, Any, Array]:
        """As in `Domain`."""
        return (w, True, jnp.zeros((), w.dtype)) if self.domain is None else self.domain.landed(t, w)

    def final(self, w: Array) -> Float[Array, ""]:
        """g, after any update at the horizon."""
        if not (self.calendar and self.updated):
            return self.terminal(w)
        later = asking(lambda own: own._continued(own.terminal, self.horizon), self)
        return self.calendar.on(self.calendar.date_at(self.horizon), lambda update: update(w, later), self.terminal(w))

    @property
    def final_regularity(self) -> Regularity:
        return max(self.payoff_regularity, self.calendar.regularity if self.calendar else Regularity.SMOOTH)

    def later(self, u: Callable[..., Array], t: Array) -> Callable[..., Array]:
        """What an update at time `t` reads, if `u` approximates it inside the domain. At the horizon it is g.

        Both take a point, and then perhaps a component.
        """

        def later(w: Array, *k: int) -> Array:
            own = selected(self, *k)
            if self.stationary:
                return own._continued(lambda w: u(w, *k), t)(w)
            return own._continued(lambda w: jnp.where(t < self.horizon, u(w, *k), own.terminal(w)), t)(w)

        return later

    def _continued(self, inside: Callable[[Array], Array], t: Array) -> Callable[[Array], Array]:
        return inside if self.domain is None else functools.partial(self.domain.continued, inside, t)

    def user_time(self, s: Array) -> tuple[Array, Any]:
        """And its derivative."""
        s, speed = (s, 1) if self.clock is None else self.clock.to_user(s)
        t, more = (s, 1) if self.layer is None else self.layer.to_user(s)
        return t, speed * more

    def own_time(self, t: Array) -> tuple[Array, Any]:
        """The inverse of that."""
        t, speed = (t, 1) if self.layer is None else self.layer.from_user(t)
        s, more = (t, 1) if self.clock is None else self.clock.from_user(t)
        return s, speed * more

    def chart_at(self, s: Array) -> Chart:
        """At its own time `s`."""
        return self.chart.at(self.user_time(s)[0], self.horizon) if isinstance(self.chart, FromPole) else self.chart

    def at_rest(self, t: Array | int, w: Array) -> Array:
        """A point of the moving frame, in the chart's inner coordinates."""
        return w if self.velocity is None else w - self.velocity * (self.horizon - t)

    def in_motion(self, t: Array | int, w: Array) -> Array:
        return w if self.velocity is None else w + self.velocity * (self.horizon - t)

    def confine(self, t: Array, w: Array) -> Array:
        """The nearest point between the edges, after folding in the walls. There may be many points."""
        if (domain := self.domain) is not None and domain.reflects:

            def folded(w: Array) -> Array:
                w = domain.folded(w)[0]
                return jnp.where((domain.levels(w) >= 0).all(), w, self.x0) if domain.curves else w

            w = jax.vmap(folded)(w.reshape(-1, self.d)).reshape(w.shape)
        return w if self.edges is None else jnp.clip(w, *(self.in_motion(t, edge) for edge in self.edges))

    @property
    def d(self) -> int:
        return self.pattern.d

    @property
    def kinked(self) -> bool:
        """Whether g has kinks or jumps."""
        return self.regularity != Regularity.SMOOTH

    @property
    def dtype(self) -> Any:
        return self.x0.dtype

    def __call__(self, t: Array, x: Array, jet: Jet) -> Float[Array, ""]:
        """`G(t, x, y, z, γ)`."""
        return self.generator(t, x, *jet)

    def linearise(self, t: Array, x: Array, jet: Jet) -> tuple[Float[Array, ""], Jet]:
        """G, and its derivatives in `y`, `z` and the entries of `γ`."""
        return jax.value_and_grad(lambda jet: self(t, x, jet))(jet)

    def among(self, t: Array, x: Array, jet: Jet, others: Others | None) -> Float[Array, ""]:
        """G, given the other components if there are any."""
        return self(t, x, jet) if self.coupled is None or others is None else self.coupled(t, x, *jet, *others)

    def linearise_among(self, t: Array, x: Array, jet: Jet, others: Others | None) -> tuple[Array, Jet, Any]:
        """As `linearise`, and then the derivatives in the other components."""
        value, slopes = jax.value_and_grad(self.among, (2, 3))(t, x, jet, others)
        return value, *slopes

    def diffusion_varies(self, *arguments: str) -> bool:
        """Whether the trace lets `G_γ` change smoothly with any of these arguments of G, as opposed to switching.

        An optimiser inside G hides that from autodiff, so its `stop_gradient` counts too.
        """
        found: list[None] = []

        @jax.custom_jvp
        def watched(array: Array) -> Array:
            return array

        @watched.defjvp
        def notice(primals: Any, tangents: Any) -> Any:  # JAX calls it only if a tangent reaches it.
            found.append(None)
            return primals[0], tangents[0]

        def diffusion(varied: dict[str, Array]) -> Array:
            t, x, *jet = (point | varied).values()
            return watched(frozen(self).linearise(t, x, Jet(*jet))[1].gamma)

        shapes = {"t": (), "x": (self.d,), "y": (), "z": (self.d,), "gamma": (self.pattern.size,)}
        point = {name: jnp.zeros(shape, self.dtype) for name, shape in shapes.items()}
        jax.eval_shape(lambda varied: jax.jvp(diffusion, (varied,), (varied,)), {a: point[a] for a in arguments})
        return bool(found) or self.generator.uses("stop_gradient")

    def pairs(self, t: Array, w: Array) -> Any:
        """The vectors `a` and `b` of each form `a·γ b` that a jet holds after its entries. Only `lean` has any."""

    def pattern_at(self, t: Array, w: Float[Array, "n d"]) -> Pattern:
        """What G reads of γ at these points."""
        pairs = jax.vmap(self.pairs)(jnp.broadcast_to(t, len(w)), w)
        return self.pattern if pairs is None else dataclasses.replace(self.pattern, pairs=pairs)

    def variance(self, diffusion: Float[Array, " entries"], pairs: Any) -> Float[Array, " d"]:
        """The diagonal of `2 G_γ`, from G's slopes in the entries."""
        return variances(self.pattern, diffusion)

    def level_variances(self, w: Array, diffusion: Float[Array, " entries"], pairs: Any) -> Float[Array, " walls"]:
        """The rates at which the variances of the walls' levels grow."""
        assert self.domain is not None
        axes, slopes = np.array([face.axis for face in self.domain.faces], int), self.domain.gradients(w)
        entries = self.pattern.outer(slopes, slopes)
        if pairs is not None:
            entries = jnp.hstack([entries, (slopes @ pairs[:, 0].T) * (slopes @ pairs[:, 1].T)])
        return jnp.concatenate([self.variance(diffusion, pairs)[axes], 2 * entries @ diffusion])

    def landmarks(self) -> list[Traced]:
        """Functions of the state that shape the solution as g does: curved walls, and updates of g."""
        return [*(self.domain.curves if self.domain else ()), *self.updates_of_g()]

    def any_terminal(self, w: Array, k: int | None = None) -> Float[Array, ""]:
        """g, as an update reads it."""
        return selected(self.terminal, k)(w)

    def updates_of_g(self) -> list[Traced]:
        found = []
        for pair in self.calendar.updates if self.calendar else ():
            update = Update(*pair, self.horizon / 2)
            found.append(Traced.of(lambda w, update=update: update(w, self.any_terminal), self.dtype, (self.d,)))
        return found

    def shock(self, diffusion: Float[Array, " entries"], pairs: Any, noise: Array) -> Float[Array, " d"]:
        """A root of `2 G_γ`, times the noise."""
        return times(volatility(self.pattern, diffusion), noise)

    def unfollowed(self, diffusion: Float[Array, " entries"], along: Float[Array, " d"]) -> Float[Array, ""]:
        """How much the shocks' variance along a vector exceeds `2 G_γ`'s, as it does beyond a curved edge."""
        if self.edges is None or not self.pattern.cross or self.pattern.narrow or not self.diffusion_varies("x"):
            return jnp.zeros((), self.dtype)
        given = along @ volatility(self.pattern, diffusion)
        return given @ given - 2 * diffusion @ self.pattern.outer(along, along)


def _guarded(function: Any) -> Any:
    if not isinstance(function, Reading):
        return function
    pairs = zip(function.constants, function.jumps, strict=True)
    constants = [refuse_derivative(constant, _MOVING_JUMP) if jumps else constant for constant, jumps in pairs]
    return replaced(function, constants=constants)
