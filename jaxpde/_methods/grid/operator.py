"""G at the nodes, and the Markov chain that the monotone scheme makes of its derivative."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxpde._methods.grid.arrays import stored, weighted, where
from jaxpde._methods.grid.axes import Axis
from jaxpde._methods.grid.derivatives import Line, across, along_axis, damping
from jaxpde._methods.grid.ends import Beyond, beyond_at, first_beyond
from jaxpde._methods.grid.form import Form
from jaxpde._methods.grid.jumps import Expectation
from jaxpde._methods.grid.pointwise import Jets, Pointwise, on_grid, over_nodes
from jaxpde._methods.grid.walls import Walls
from jaxpde._tracing import frozen, gathered

# A conservation law's G is not in conservation form, so its shocks move at the right speed only if they span several
# nodes. They get this many times the monotone scheme's viscosity, from this share of the guard's usual threshold on.
_SHOCK_VISCOSITY, _SHOCK_TOLERANCE = 2.5, 0.2
# So many times that threshold is never reached.
_UNGUARDED = 1e6
# Factors whose diffusions jump from one line to the next are far from commuting, and their product is unstable. So
# where the curvature picks the diffusion, a factor's is never less than this share of the largest across the lines.
_EVENNESS = 1 / 4
# A discount is none if it is within so many roundings of the rates that it is the sum of.
_ROUNDINGS = 16


class Linearised(NamedTuple):
    """G at every node, and the Markov chain that the monotone scheme makes of its derivative.

    Attributes:
        rate: G, with the viscosity that the scheme adds.
        slopes: G's own, in the grid's variables.
        down, up: For each axis, the rates at which the chain leaves a node.
        growth: The part of `G_y` that is treated implicitly.
        defined: Where G is finite.
        excess: For each switching axis, by how much the high-order curvature exceeds the three-point one.
        coupling: In a system, G's slopes in the other components' values.
    """

    rate: Array
    slopes: Jets
    down: list[Array]
    up: list[Array]
    growth: Array
    defined: Array
    excess: dict[int, Array]
    coupling: Array | None

    @property
    def total_growth(self) -> Array:
        """If all the components rise together."""
        return self.growth if self.coupling is None else self.growth + self.coupling.sum(axis=-1 - len(self.down))


def _slope_to_cross(u: Array, k: int, axis: Axis, line: Line, one: Array) -> Array:
    return line.z if axis.crossing is None else stored(weighted(axis.crossing[0], axis.differences(u, k), k), one)


def _leaning(jets: Jets, k: int, lean: Array) -> Jets:
    return jets._replace(z=[z + lean if j == k else z for j, z in enumerate(jets.z)])


class Operator(eqx.Module):
    """On axes with no high-order weights it is the monotone scheme. The axes are held spread over the grid."""

    functions: Pointwise
    form: Form
    axes: list[Axis]
    g: Array
    beyond: list[Beyond]
    walls: Walls | None
    expectations: list[Expectation | None]

    def __init__(self, functions: Pointwise, form: Form, axes: list[Axis], g: Array) -> None:
        self.functions, self.form = functions, form
        self.walls = Walls(form.walled(functions.domain), axes) if functions.domain and functions.domain.data else None
        self.axes = self.walls.axes if self.walls else axes
        self.g = self.closed(g)
        self.beyond = [first_beyond(functions, form, g, k, axis) for k, axis in enumerate(axes)]
        zero = jnp.zeros((), g.dtype)
        self.expectations = [None if own.timed else Expectation(functions, own, axes, zero) for own in functions.jumps]

    @property
    def plain(self) -> list[Axis]:
        """The axes as if no wall cut them."""
        return self.walls.plain if self.walls else self.axes

    @property
    def idle(self) -> Array:
        return functools.reduce(jnp.logical_or, [axis.idle for axis in self.axes])

    @property
    def fixed(self) -> Any:
        return self.walls.fixed if self.walls else False

    def stand_in(self, t: Array) -> Array:
        """g, or about what a layer has made of it."""
        if self.functions.layer is None:
            return self.g
        level, gain = self.functions.layer.ageing(frozen(t), self.form.sign)
        return level + gain * self.g

    def closed(self, u: Array) -> Array:
        """With the node that ends each period equal to the first."""
        for k, axis in enumerate(self.axes):
            u = u if axis.period is None else where(axis.idle, jax.lax.slice_in_dim(u, 0, 1, axis=k), u)
        return u

    def extended(self, t: Array, u: Array) -> Array:
        """Continued past any curved wall, so that it can be interpolated up to it."""
        if self.walls is None or self.walls.ghosts is None:
            return u
        return self.closed(self.walls.ghosts.filled(self.walls.domain, t, u))

    def obstacle(self, t: Array) -> Array:
        assert self.functions.obstacle is not None
        return on_grid(self.functions.obstacle, len(self.axes), t, *(axis.x for axis in self.axes))

    def jumps(self, t: Array, h: Array, u: Array) -> tuple[Array, Array]:
        """What they add to G, and their total rate. A pilot makes at most one in a step, so that it stays monotone."""
        sources, nodes, seen = self.functions.jumps, [axis.x for axis in self.plain], self.extended(t, u)
        rates = [over_nodes(functools.partial(own.source.rate, t), nodes) for own in sources]
        total, gain = sum(rates[1:], rates[0]), jnp.zeros_like(u)
        for own, rate, known in zip(sources, rates, self.expectations, strict=True):
            expectation = known or Expectation(self.functions, own, self.plain, t)
            gain += rate * (expectation.linear(seen) + expectation.added - u)
        slower = 1 if self.axes[0].first is not None or self.functions.stationary else jnp.maximum(h * total, 1)
        return where(self.idle | self.fixed, 0, gain / slower), frozen(total / slower)

    def linearise(
        self, t: Array, u: Array, h: Array, differentiated: bool = False, lagged: dict[int, Array] | None = None
    ) -> Linearised:
        """Only `rate` carries a derivative, since a step is consistent whatever matrices it solves with.

        Nothing is taken from where the equation makes no sense. A node at which G is not finite relaxes to its
        neighbours within about the step `h`, and a negative diffusion is left out.

        The factors have three points, so they overshoot a sawtooth in the high-order curvature. If that picked the
        diffusion, it would pick the wrong one and feed the sawtooth. So G is linearised at the curvature that the
        factors foresaw: the three-point one, plus `lagged`, which is the last iteration's `excess`.
        """
        h, axes, functions, lagged = jax.lax.stop_gradient(h), self.axes, self.functions, lagged or {}
        one, tiny = h / h, jnp.finfo(u.dtype).tiny
        walls, idle = self.walls, self.idle | self.fixed
        seen = [walls.seen(t, u, k) if walls else u for k in range(len(axes))]
        imposed = [walls.slope(t, k) if walls else None for k in range(len(axes))]
        rests = [functions.stationary and steered for steered in functions.steered]
        beyond = [beyond_at(functions, self.form, t, k, axes[k], first) for k, first in enumerate(self.beyond)]
        lines = [
            along_axis(seen[k], k, axis, beyond[k], self._tolerance(k), one, imposed[k], rests[k])
            for k, axis in enumerate(axes)
        ]
        crosses = [
            across(_slope_to_cross(seen[j], j, axes[j], lines[j], one), i, axes[i], one)
            for i, j in functions.pattern.cross
        ]
        excess = {k: lines[k].gamma - (lines[k].ahead - lines[k].behind) / axes[k].gap for k in lagged}
        unforeseen = {k: stored(excess[k] - lagged[k], one) for k in excess}
        curvatures = [line.gamma - unforeseen[k] if k in excess else line.gamma for k, line in enumerate(lines)]
        jets = Jets(u, [line.z for line in lines], [*curvatures, *crosses])
        jets = jets._replace(others=gathered(jets[:2])) if functions.components else jets
        leans = {k: self._lean(t, jets, k, lines[k]) for k in range(len(axes)) if self._may_lean(k, lines[k])}
        jets = functools.reduce(lambda jets, k: _leaning(jets, k, leans[k]), leans, jets)
        rate, slopes, defined = self.evaluate(t, jets, one, differentiated)
        rate = sum((-slopes.z[k] * lean for k, lean in leans.items()), rate)
        coupling = None if slopes.others is None else where(idle, 0, slopes.others[0])
        rising = slopes.y if coupling is None else slopes.y + coupling.sum(axis=0)
        rate = sum((slopes.gamma[k] * unforeseen[k] for k in excess), rate)

        diffusions = [where(defined, jnp.maximum(slopes.gamma[k], 0), axis.gap**2 / h) for k, axis in enumerate(axes)]

        def mended() -> Array:
            bends = [
                where(defined, line.gamma, (line.ahead - line.behind) / a.gap)
                for a, line in zip(axes, lines, strict=True)
            ]
            return sum(((a - own) * bend for a, own, bend in zip(diffusions, slopes.gamma, bends, strict=False)), rate)

        sound = functools.reduce(jnp.logical_and, [a >= 0 for a in slopes.gamma[: len(axes)]], defined)
        rate = jax.lax.cond((sound | self.fixed).all(), lambda: rate, mended)

        downs, ups, lost, carried = [], [], 0 * one, 0 * one
        axes = frozen(axes) if functions.domain else axes  # A wall that moves gives the gaps a derivative.
        for k, (axis, line, a, b) in enumerate(zip(axes, lines, diffusions, slopes.z, strict=True)):
            # The least diffusion that makes central differences of this drift monotone.
            gap, needed = axis.gap, jnp.maximum(b * (axis.below / 2), b * (axis.above / -2))
            # A pilot takes a little more, so that its paths can move against a strong drift, as real ones do.
            total = jnp.sqrt(a**2 + needed**2) if axis.first is None else jnp.maximum(a, needed)
            lower = upper = viscosity = stored(total - a, one)
            if line.guard is not None:
                flux, lower, upper = self._viscous(k, line, b, viscosity)
                rate += flux
            outward = jnp.maximum(b * axis.outward, 0)
            if axis.first is not None:
                unguarded = viscosity if line.guard is None else (1 - line.guard) * viscosity
                rate += damping(seen[k], k, axis, unguarded)
                if axis.mirror is not None:  # A drift that outruns the diffusion does not feel the wall's slope.
                    rate += where(axis.mirror, unguarded * (line.ahead - line.behind) / gap, 0)
                # At an end the slope is one-sided. That serves only a drift that points inwards, and doubles its pull.
                rate += outward * axis.outward * (where(axis.low_end, line.behind, line.ahead) - line.z)
                lower += jnp.maximum(-b, 0) * where(axis.outward > 0, gap, 0)
                upper += jnp.maximum(b, 0) * where(axis.outward < 0, gap, 0)
            # Paths that the drift pins to an end must not multiply there, so they are lost at twice the rate `G_y`.
            # Diffusion spreads them over several nodes, of which only the last can lose them.
            pinning = outward * gap
            lost += jnp.minimum(jnp.maximum(rising, 0) * (pinning + a), outward**2) / (pinning / 2 + tiny)
            if functions.stationary and not functions.ergodic:  # Undiscounted, they would wait there to come back.
                undiscounted = rising >= -_ROUNDINGS * jnp.finfo(u.dtype).eps * abs(slopes.y)
                lost += where(undiscounted & jnp.logical_not(functions.endless), outward / gap, 0)
            carried += abs(b) * (1 / gap)
            if k in lagged and (others := [j for j in range(len(axes)) if j != k]):
                a = jnp.maximum(a, _EVENNESS * where(idle, 0, a).max(others, keepdims=True))
            downs.append((a + lower - b * (axis.arms[0] / 2)) / (gap * axis.below))
            ups.append((a + upper + b * (axis.arms[1] / 2)) / (gap * axis.above))
            if walls:
                shut = [walls.fixed | blocked for blocked in walls.blocked(k) or (False, False)]
                downs[k], ups[k] = where(shut[0], 0, downs[k]), where(shut[1], 0, ups[k])
        lost = stored(lost, one)
        # Growth is implicit only as far as the drift can carry it away, lest a step jump over a blow-up.
        growth = slopes.y - lost if functions.stationary else jnp.minimum(slopes.y - lost, (1 / h + carried) / 2)
        if functions.jumps:  # They are left out of the factors, as far as that is stable.
            gain, total = self.jumps(t, h, u)
            rate, growth = rate + gain, growth if functions.stationary else growth - jnp.maximum(total - 1 / h, 0)
        growth = where(walls.fixed, 0, growth) if walls else growth
        rate = where(idle, 0, rate - lost * (u - self.stand_in(t)))
        return Linearised(rate, slopes, downs, ups, growth, defined, excess, coupling)

    def _tolerance(self, k: int) -> Array | float | None:
        """A linear equation has one weak solution, and needs no guard. Nor does one in which diffusion dominates."""
        functions = self.functions
        usual = None if not functions.nonlinear[k] else _SHOCK_TOLERANCE if functions.conservative[k] else 1
        if usual is None or self.form.exponential is None or functions.switching[k] or functions.scaling:
            return usual
        return where(self.form.exponential.kappa == 0, usual, _UNGUARDED).astype(self.g.dtype)

    def _may_lean(self, k: int, line: Line) -> bool:
        """An open end has g's slope. That is near the solution's, unless g is only a stationary problem's guess."""
        imposed = self.axes[k].mirror is not None or self.functions.stationary
        return imposed and self.functions.steered[k] and line.guard is not None

    def _lean(self, t: Array, jets: Jets, k: int, line: Line) -> Array:
        """At the ends of an axis, how far from the slope imposed there G is linearised.

        Without diffusion, a control that leaves the end does not feel that slope, as a saver does not feel a limit
        on debt. The imposed slope would hide such a control, so G takes the inner one if the chord between the two
        carries paths inwards. That is Roe's flux.
        """
        assert line.guard is not None
        axis, (fixed, t, jets) = self.axes[k], frozen((self, t, jets))
        lean = where(axis.end, line.guard * (where(axis.low_end, line.ahead, line.behind) - line.z), 0)
        value = functools.partial(fixed._generator, t, [own.x for own in fixed.axes])

        def inwards() -> Array:
            chord = (value(_leaning(jets, k, frozen(lean))) - value(jets)) * frozen(lean)
            return where(axis.low_end, chord, -chord) > 0

        return where(jax.lax.cond((lean != 0).any(), inwards, lambda: jnp.zeros(lean.shape, bool)), lean, 0)

    def _viscous(self, k: int, line: Line, drift: Array, viscosity: Array) -> tuple[Array, Array, Array]:
        """What the monotone scheme adds to G along one axis, and its viscosities below and above a node."""
        assert line.guard is not None
        axis, sides, shares = self.axes[k], [viscosity] * 2, [line.guard] * 2
        if self.functions.nonlinear[k]:  # The drift may vanish at a kink, and not on either side of it.
            sides = [jnp.maximum(viscosity, where(axis.end, 0, v)) for v in axis.neighbours(viscosity, k, (-1, 1))]
            if not self.functions.conservative[k]:
                sides = [jnp.maximum(*sides)] * 2
            elif axis.first is not None:  # Neighbours must agree on the flux, or a shock moves at the wrong speed.
                before, after = axis.neighbours(drift, k, (-1, 1))
                shocks = (drift > before) & ~axis.end, (after > drift) & ~axis.end
                sides = [where(shock, _SHOCK_VISCOSITY * side, side) for shock, side in zip(shocks, sides, strict=True)]
                shares = [jnp.maximum(line.guard, share) for share in axis.neighbours(line.guard, k, (-1, 1))]
        flux = shares[1] * sides[1] * line.ahead - shares[0] * sides[0] * line.behind
        lower, upper = (viscosity + share * (side - viscosity) for share, side in zip(shares, sides, strict=True))
        return flux * (1 / axis.gap), lower, upper

    def evaluate(self, t: Array, jets: Jets, one: Array, differentiated: bool) -> tuple[Array, Jets, Array]:
        """G and its slopes, with zero for what is not finite; and where G is finite."""
        x = [axis.x for axis in self.axes]
        fixed, at, of = frozen((self, t, jets)) if differentiated else (self, t, jets)
        value, pull_back = jax.vjp(functools.partial(fixed._generator, at, [a.x for a in fixed.axes]), of)
        value = stored(value, one)
        defined = jax.lax.is_finite(value) & ~self.walls.fixed if self.walls else jax.lax.is_finite(value)
        (slopes,) = pull_back(jnp.ones_like(value))
        slopes = jax.tree.map(lambda a: stored(where(defined & jax.lax.is_finite(a), a, 0), one), slopes)
        if differentiated:
            # A NaN would reach the gradient even through a branch that is not taken, so a sound node stands in.
            sound = jnp.unravel_index(jnp.argmax(defined), defined.shape)

            def patched(a: Array) -> Array:
                whole = jnp.broadcast_to(a, jnp.broadcast_shapes(a.shape, defined.shape))[..., *sound]
                return where(defined, a, frozen(whole).reshape(*whole.shape, *[1] * defined.ndim))

            axes = [axis._replace(rate=patched(axis.rate)) for axis in self.axes]
            value = eqx.tree_at(lambda o: o.axes, self, axes)._generator(t, *jax.tree.map(patched, (x, jets)))
        return where(defined, value, 0), slopes, defined

    def _generator(self, t: Array, x: list[Array], jets: Jets) -> Array:
        """G, as a function of the jets in the grid's variables."""
        (y, z, gamma, others), axes, pattern = jets, self.axes, self.functions.pattern
        pairs = list(zip(pattern.rows.tolist(), pattern.columns.tolist(), strict=True))
        if (sign := self.form.sign) is not None:
            stretch = self.form.stretch(where(self.form.homogeneous, 0, y))
            gamma = [stretch * (entry + sign * z[i] * z[j]) for entry, (i, j) in zip(gamma, pairs, strict=True)]
            y, z = where(sign == 0, y, sign * stretch), [stretch * entry for entry in z]
        if self.form.exponential:
            stretch, kappa = self.form.stretch(y), self.form.exponential.kappa
            gamma = [stretch * (a - kappa * stretch * z[i] * z[j]) for a, (i, j) in zip(gamma, pairs, strict=True)]
            y, z = self.form.outer(y), [stretch * entry for entry in z]
        gamma = [
            (entry - axes[i].warp.side * z[i] if i == j else entry) * (axes[i].rate * axes[j].rate)
            for entry, (i, j) in zip(gamma, pairs, strict=True)
        ]
        z = [entry * axis.rate for entry, axis in zip(z, axes, strict=True)]
        if others is not None and self.functions.coupled is not None:
            slopes = jnp.stack([entry * axis.rate for entry, axis in zip(others[1], axes, strict=True)], axis=-1)
            whole = jnp.moveaxis(others[0], 0, -1), jnp.moveaxis(slopes, 0, -2)
            return on_grid(self.functions.coupled, len(x), t, *x, y, *z, *gamma, *whole)
        value = on_grid(self.functions.generator, len(x), t, *x, y, *z, *gamma)
        return value if sign is None and self.form.exponential is None else value / stretch
