"""G and g as functions of scalars, mapped over the nodes, and what G's coefficients depend on."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxpde._methods.grid.arrays import where
from jaxpde._problem import Calendar, Domain, Equation, Layer, Pattern, Source
from jaxpde._support import replaced
from jaxpde._tracing import Branches, Regularity, Traced, finite, frozen, unrolled

# Steps of the path that sets the frame's velocity. Any velocity is right, and one near the drift's is quicker.
_PATH_STEPS = 64


class Jets(NamedTuple):
    """Like `Jet`, with one array for each entry: a function's derivatives at the nodes, or G's slopes in them.

    `others` are the `y` and the `z` of all a system's components, each on a first axis.
    """

    y: Array
    z: list[Array]
    gamma: list[Array]
    others: tuple[Array, list[Array]] | None = None


class Leaps(eqx.Module):
    """A source of jumps, and what its landings depend on.

    Attributes:
        apart: Whether each coordinate of the landing reads no other coordinate.
        random: For each coordinate, whether it reads the marks.
        timed: Whether the landing, or what a wall gives there, changes with time.
    """

    source: Source
    apart: bool = eqx.field(static=True)
    random: tuple[bool, ...] = eqx.field(static=True)
    timed: bool = eqx.field(static=True)


class Pointwise(eqx.Module):
    """The equation's functions, each taking its vectors entry by entry.

    Attributes:
        coupled, layer, components, stationary, ergodic: As in `Equation`.
        regularity: That of g.
        nonlinear: For each axis, whether its drift or its diffusion depends on `u`.
        steered: For each axis, whether its drift does.
        conservative: For each axis, whether its drift depends on `u` but not on its derivatives, as in a
            conservation law.
        switching: For each axis, whether its diffusion depends on `D²u`.
        diffused: For each axis, whether G reads the curvature along it.
        carried: For each axis, whether only jumps and a drift move it, and that depends on nothing else.
        pushed: For each axis, whether one of the `acts` reads the slope along it.
        indirect: Whether a control may move some axis through another, as a force moves a position. That axis can
            look steered too, since the trace does not see a matrix's zeros.
        scaling: Whether the diffusion depends on `Du`, as it does where a control scales the noise.
        straightens: As in `Equation`.
        uniform: For each axis, whether it has a drift that is free of `u`, and the equation is the same all along it.
        circling: Whether the axes' drifts depend on each other's positions in a loop, as in an oscillator, and the
            paths have nothing but drift and noise.
        velocity: That of the frame, if there is such an axis.
        resting: Whether the paths are taken to come to rest, undiscounted. None if they cannot.
        acts: If G is only an inequality's main branch, its floor and its ceiling. One of them may be None.
    """

    at_rest: Traced
    coupled: Traced | None
    terminal: Traced
    obstacle: Traced | None
    domain: Domain | None
    calendar: Calendar | None
    layer: Layer | None
    jumps: tuple[Leaps, ...]
    pattern: Pattern = eqx.field(static=True)
    regularity: Regularity = eqx.field(static=True)
    nonlinear: tuple[bool, ...] = eqx.field(static=True)
    steered: tuple[bool, ...] = eqx.field(static=True)
    conservative: tuple[bool, ...] = eqx.field(static=True)
    switching: tuple[bool, ...] = eqx.field(static=True)
    diffused: tuple[bool, ...] = eqx.field(static=True)
    carried: tuple[bool, ...] = eqx.field(static=True)
    pushed: tuple[bool, ...] = eqx.field(static=True)
    indirect: bool = eqx.field(static=True)
    scaling: bool = eqx.field(static=True)
    straightens: bool = eqx.field(static=True)
    uniform: tuple[bool, ...] = eqx.field(static=True)
    circling: bool = eqx.field(static=True)
    velocity: Array | None
    resting: Array | None
    acts: tuple["Pointwise | None", ...]
    components: int | None = eqx.field(static=True)
    stationary: bool = eqx.field(static=True)
    ergodic: bool = eqx.field(static=True)

    def __init__(self, equation: Equation) -> None:
        d, size = equation.d, equation.pattern.size

        def by_entries(function: Callable[..., Array], *sizes: int, whole: Any = ()) -> Traced:
            """A size of zero stands for a scalar. Arguments of the shapes `whole` follow, as they are."""

            def joined(*entries: Array) -> Array:
                rest = iter(entries)
                own = [jnp.stack([next(rest) for _ in range(n)]) if n else next(rest) for n in sizes]
                return function(*own, *rest)

            count = sum(max(n, 1) for n in sizes)
            return Traced.of(lambda *entries: unrolled(joined, *entries), equation.dtype, *[()] * count, *whole)

        def leaps(source: Source) -> Leaps:
            own = [by_entries(lambda *point, k=k: source.landing(*point)[k], 0, d, source.marks) for k in range(d)]
            reads = [landing.depends_on(range(1 + d + source.marks)) for landing in own]
            apart = all(read.intersection(range(1, 1 + d)) <= {1 + k} for k, read in enumerate(reads))
            data = [datum for datum in getattr(equation.domain, "data", ()) if isinstance(datum, Traced)]
            timed = any(0 in read for read in reads) or any(datum.depends_on([0]) for datum in data)
            return Leaps(source, apart, tuple(max(read, default=0) > d for read in reads), timed)

        m, self.stationary, self.ergodic = equation.components, equation.stationary, equation.ergodic
        self.components, self.resting = m, jnp.array(False) if equation.may_rest else None
        self.coupled = equation.coupled and by_entries(equation.coupled, 0, d, 0, d, size, whole=[(m,), (m, d)])
        self.jumps, self.acts, self.pushed = tuple(map(leaps, equation.jumps)), (), (False,) * d
        self.pattern, self.at_rest = equation.pattern, by_entries(equation.generator, 0, d, 0, d, size)
        self.terminal, self.regularity = by_entries(equation.final, d), equation.final_regularity
        self.domain, self.calendar = equation.domain, equation.calendar
        self.layer = frozen(equation.layer)
        self.obstacle = equation.obstacle and by_entries(equation.obstacle, 0, d)
        y, z = d + 1, range(d + 2, 2 * d + 2)
        reads = frozen(self.at_rest).slopes_read(range(1, 2 * d + 2 + size))[d:]
        feeds = np.array([[j != k and 1 + j in reads[1 + k] for j in range(d)] for k in range(d)])
        alone = [reads[1 + k] <= {1 + k} and bool(equation.jumps) for k in range(d)]
        plain = not (equation.domain or equation.updated or equation.jumps or m)
        self.circling = plain and bool(np.linalg.matrix_power(feeds, d).any())
        reads = [own.difference(range(y)) for own in reads]
        drifts, diffusions = reads[1 : d + 1], reads[d + 1 : 2 * d + 1]
        self.nonlinear = tuple(bool(b | a) for b, a in zip(drifts, diffusions, strict=True))
        self.steered = tuple(map(bool, drifts))
        self.indirect = bool(feeds[:, np.array(self.steered)].any())
        self.conservative = tuple(b == {y} for b in drifts)
        self.switching = tuple(max(a, default=y) > z[-1] for a in diffusions)
        self.scaling, self.straightens = any(a.intersection(z) for a in diffusions), equation.straightens
        curvatures = self.at_rest.depends_on(range(z.stop, z.stop + d))
        self.diffused = tuple(z.stop + k in curvatures for k in range(d))
        self.carried = tuple(own and not diffused for own, diffused in zip(alone, self.diffused, strict=True))
        read = self.at_rest.depends_on([*range(1, y), *z])
        read |= set() if self.obstacle is None else self.obstacle.depends_on(range(1, y))
        free = [not (equation.pinned or nonlinear) for nonlinear in self.nonlinear]
        self.uniform = tuple(1 + k not in read and z[k] in read and free[k] for k in range(d))
        self.velocity = self._mean_drift(*frozen((self.at_rest, equation.x0, equation.horizon)))

    @classmethod
    def with_acts(cls, branches: Branches) -> "Pointwise":
        main, d = cls(branches.main), branches.main.d
        acts = tuple(own and cls(replaced(own, jumps=(), obstacle=None)) for own in branches[1:])
        pushed = tuple(any(own.at_rest.depends_on([d + 2 + k]) for own in acts if own) for k in range(d))
        return replaced(main, resting=None, acts=acts, pushed=pushed)

    @property
    def stated(self) -> bool:
        """Whether anything besides G and g is stated for `u` itself, so that its logarithm cannot be solved for."""
        others = self.obstacle, self.acts, self.domain, self.jumps, self.calendar and self.calendar.updates
        return any([*others, self.components, self.ergodic])

    @property
    def endless(self) -> Any:
        """Whether nothing ends the paths. `G = λ` is then solved, though at rest λ should come out as zero."""
        return self.ergodic if self.resting is None else self.resting

    def generator(self, *entries: Array) -> Array:
        """G in the frame, which leaves a running average, say, only its departures from the mean to be resolved."""
        value = self.at_rest(*entries)
        for k in np.flatnonzero(self.uniform).tolist():
            value -= jax.lax.stop_gradient(self.velocity[k]) * entries[len(self.uniform) + 2 + k]  # type: ignore[index]
        return value

    def terminal_jet(self, x: Array) -> tuple[Array, Array, Array]:
        """g and its two derivatives, with zero for any of those that is not finite.

        If a layer makes it grow, it is taken as it is halfway through time. Its own control would run away.
        """

        def slope(x: Array) -> tuple[Array, tuple[Array, Array]]:
            y, z = jax.value_and_grad(lambda x: self.terminal(*x))(x)
            return z, (y, z)

        gamma, (y, z) = jax.jacfwd(slope, has_aux=True)(x)
        level, gain = (0, 1) if self.layer is None else self.layer.ageing(self.layer.horizon / 2, least=0)
        return level + gain * y, gain * finite(z), gain * finite(self.pattern.take(gamma))

    def _mean_drift(self, generator: Traced, x0: Array, horizon: Array) -> Array | None:
        """That of the uniform axes, along the path that the drift alone would take. Other drifts that read `u` rest."""
        if not any(self.uniform):
            return None
        d, h, one = len(x0), horizon / _PATH_STEPS, jnp.ones_like(horizon)

        def drift(x: Array, t: Array) -> tuple[Array, Array]:
            slopes = jax.grad(lambda z: generator(t, *x, one, *z, *[one] * self.pattern.size))([one] * d)
            return (finite(jnp.stack([0 * one if self.nonlinear[k] else b for k, b in enumerate(slopes)])),) * 2

        def step(x: Array, i: Any) -> tuple[Array, None]:
            slopes, b = jax.jacfwd(drift, has_aux=True)(x, (i + 0.5) * h)
            pull = jnp.maximum(-finite(where(np.eye(d, dtype=bool), slopes, 0).sum(axis=1)), 0)
            return x + h * b / (1 + h * pull), None

        end, _ = jax.lax.scan(step, x0, np.arange(_PATH_STEPS, dtype=x0.dtype))
        return where(np.array(self.uniform), finite((end - x0) / horizon), 0)


def in_frame(velocity: Array | None, x: Array, left: Array) -> Array:
    """Where `x` is in the frame, with the time `left` to the horizon. Minus that time gives the way back."""
    return x if velocity is None else x + velocity * left


def over_nodes(function: Callable[..., Any], x: list[Array], *more: Array) -> Any:
    """`function(the point as a vector, *more)` at every node."""
    return on_grid(lambda *own: function(jnp.stack(own[: len(x)]), *own[len(x) :]), len(x), *x, *more)


def on_grid(function: Callable[..., Array], d: int, *arguments: Array) -> Array:
    """`function` at every node. Arguments are scalars, or their first axes broadcast over the grid.

    An argument is mapped only along the axes on which it varies, so that `sqrt(x[0])` is taken once for each
    node of that axis.
    """
    shapes: list[Sequence[int]] = [jnp.shape(a)[:d] or (1,) * d for a in arguments]
    for k in reversed(range(d)):
        mapped: list[Any] = [0 if shape[k] > 1 else None for shape in shapes]
        function = jax.vmap(function, mapped) if 0 in mapped else function
    squeezed = (
        jnp.reshape(a, [*(n for n in shape if n > 1), *jnp.shape(a)[d:]])
        for a, shape in zip(arguments, shapes, strict=True)
    )
    return function(*squeezed)
