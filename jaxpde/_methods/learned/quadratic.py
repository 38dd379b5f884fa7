"""A quadratic in the state, which is the whole solution of a linear-quadratic problem, however dense or stiff.

Its value, gradient and Hessian at one point move back in time with those of `x -> G(t, x, φ, Dφ, D²φ)`, as in
differential dynamic programming. That takes no samples. With no horizon they move until they come to rest.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpde._methods import krylov
from jaxpde._methods.learned.history import node_times, recalled, unchanging
from jaxpde._methods.learned.powers import bent, unbent, unbent_jet
from jaxpde._problem import Equation, Jet, Others, Pattern
from jaxpde._support import replaced
from jaxpde._support.ode import TOLERANCE, integrate
from jaxpde._tracing import FIRST, each, mine

_NODES = 64
# The ODE's error is relative to the largest coefficient. In a layer the others are far smaller, so it is held to this.
_IN_A_LAYER = 1e-8
# A stationary problem evolves for so many horizons, which leads it towards its stable solution. Implicit steps of
# these many horizons follow, the last of which are Newton's. Each is solved to this share, in so many iterations.
_EVOLVED, _IMPLICIT, _LINEAR = 4.0, (1.0, 4.0, 16.0, 64.0, 1e3, 1e5, 1e9, 1e9, 1e9, 1e9), (1e-4, 200)
# A coefficient has no way to go if its distance from rest is below this share of the largest coefficient.
_ARRIVED = 1e-3
# A difference's step is this power of the rounding error: a little longer than is usual, as an optimiser adds its own.
_DIFFERENCE = 1 / 4


class Quadratic(eqx.Module):
    """`φ = v · M v / 2`, where `v` is 1 followed by `(x - centre) / scale`. A system has an M for each component.

    With `exponents`, those coordinates are first bent: see powers.py. If it `guides`, paths follow its drift
    within each of their steps. `warp` and `steep` are those of the history.
    """

    history: Float[Array, "nodes d+1 d+1"]
    centre: Float[Array, " d"]
    scale: Float[Array, " d"]
    choice: Array | None = None
    exponents: Float[Array, " d"] | None = None
    warp: Float[Array, ""] | None = None
    guides: Bool[Array, ""] | None = None
    steep: Bool[Array, ""] | None = None

    def lowered(self, level: Array) -> "Quadratic":
        return replaced(self, history=self.history.at[..., 0, 0].add(-2 * level))

    def standard(self, x: Array) -> Array:
        return (x - self.centre) / self.scale

    def values(self, tau: Array, x: Float[Array, "n d"]) -> Float[Array, " n"]:
        return self.jets(tau, x, Pattern(x.shape[1]))[0].y

    def jets(self, tau: Array, x: Float[Array, "n d"], pattern: Pattern) -> tuple[Jet, Float[Array, " n"]]:
        matrix, rate = (mine(a, self.choice) for a in recalled(self.history, tau, self.warp, self.steep))
        w, exponents = self.standard(x), self.exponents
        v = jnp.pad(bent(w, exponents), ((0, 0), (1, 0)), constant_values=1)
        pushed, slopes = v @ matrix, jnp.ones((), w.dtype) if exponents is None else jnp.exp(exponents * w)
        gamma = pattern.take(matrix[1:, 1:]) / pattern.outer(self.scale, self.scale)
        jets = Jet(jnp.sum(pushed * v, axis=1) / 2, pushed[:, 1:] / self.scale, jnp.tile(gamma, (len(x), 1)))
        jets = jets if exponents is None else unbent_jet(jets, slopes, exponents / self.scale, pattern)

        def form(a: Array, b: Array) -> Array:
            terms = a * slopes / self.scale @ matrix[1:, 1:] * slopes
            return jnp.sum((terms if exponents is None else terms + a * exponents * jets.z) * b / self.scale, axis=2)

        return jets._replace(gamma=pattern.with_forms(jets.gamma, form)), jnp.sum(v @ rate * v, axis=1) / 2


@partial(jnp.vectorize, signature="(m,m),(d)->(m,m)")
def shifted(matrix: Array, w: Array) -> Array:
    """The M of the same quadratic about the point `w`. It holds twice the value there, and the derivatives."""
    pushed = matrix[:, 0] + matrix[:, 1:] @ w
    first = pushed.at[0].add(w @ pushed[1:])
    return matrix.at[0].set(first).at[:, 0].set(first)


class Tether(NamedTuple):
    """A history of points about which to expand, and of the gradients whose control led along them.

    A `slack` below one makes any other control dearer: by `1 / slack - 1` times the Bregman divergence of the control's
    own cost. That needs no more than G, at gradients that are `held` nearer the old ones.
    """

    points: Float[Array, "nodes d"]
    slopes: Float[Array, "nodes d"]
    slack: Float[Array, ""]
    warp: Float[Array, ""]

    def held(self, old: Array, new: Array) -> Array:
        return old + self.slack * (new - old)

    def generator(self, equation: Equation, tau: Array, x: Array, jet: Jet) -> Float[Array, ""]:
        old = jnp.where(self.slack < 1, recalled(self.slopes, tau, self.warp)[0], jet.z)
        both = jnp.stack([old, self.held(old, jet.z)])
        before, after = jax.vmap(lambda z: equation((1 - tau) * equation.horizon, x, jet._replace(z=z)))(both)
        return before + (after - before) / self.slack


def second_order(equation: Equation, function: Callable[[Array], Array], at: Array) -> tuple[Array, Array, Array]:
    """The value, gradient and Hessian of a function that calls G, and varies over lengths of about one.

    An optimiser inside G is held fixed by autodiff, which is right for first derivatives only. Their differences then
    give the second.
    """
    first, axes = jax.value_and_grad(function), jnp.eye(len(at), dtype=at.dtype)
    if equation.generator.uses("stop_gradient"):
        step = float(jnp.finfo(at.dtype).eps) ** _DIFFERENCE
        values, gradients = jax.vmap(first)(at + step * jnp.concatenate([0 * axes[:1], axes, -axes]))
        value, gradient, hessian = values[0], gradients[0], jnp.subtract(*jnp.split(gradients[1:], 2)) / (2 * step)
    else:
        (value, gradient), tangent = jax.linearize(first, at)
        hessian = jax.vmap(tangent)(axes)[1]
    return value, gradient, (hessian + hessian.T) / 2


def solve_quadratic(
    equation: Equation, centre: Array, scale: Array, exponents: Array | None = None, tether: Tether | None = None
) -> Quadratic:
    """NaN from any time at which it blows up. With no horizon, NaN if its state of rest is unstable."""
    pattern, dtype, m = equation.pattern, equation.dtype, equation.components
    nodes, warp = (_NODES + 1, None) if tether is None else (len(tether.points), tether.warp)

    def expansion(function: Callable[[Array], Array], tau: Array) -> Array:
        at = jnp.zeros_like(centre) if tether is None else (recalled(tether.points, tau, warp)[0] - centre) / scale
        value, gradient, hessian = second_order(equation, function, at)
        matrix = jnp.block([[2 * value, gradient], [gradient[:, None], hessian]])
        return matrix if tether is None else shifted(matrix, -at)

    def jet_of(matrix: Array, w: Array) -> Jet:
        z, gamma = matrix[0, 1:] + matrix[1:, 1:] @ w, pattern.take(matrix[1:, 1:]) / pattern.outer(scale, scale)
        jet = Jet((matrix[0, 0] + jnp.sum((z + matrix[0, 1:]) * w)) / 2, z / scale, gamma)
        return jet if exponents is None else unbent_jet(jet, 1 + exponents * w, exponents / scale, pattern)

    def point(w: Array) -> Array:
        return centre + scale * unbent(w, exponents)

    def rate(tau: Array, matrices: Array) -> Array:
        # An ergodic problem's first constant stands for λ times the horizon, and `u` is the rest.
        level = jnp.zeros(matrices.shape[-2:], dtype).at[0, 0].set(matrices.ravel()[0]) if equation.ergodic else 0
        t, matrices = (1 - tau) * equation.horizon, matrices - level

        def source(own: Equation, matrix: Array, w: Array) -> Array:
            if tether is not None:
                return equation.horizon * tether.generator(own, tau, point(w), jet_of(matrix, w))
            others = None if m is None else Others(*jax.vmap(jet_of, (0, None))(matrices, w)[:2])
            return equation.horizon * own.among(t, point(w), jet_of(matrix, w), others)

        return each(lambda own, matrix: expansion(partial(source, own, matrix), tau), equation, m, matrices) - level

    def implicit(matrix: Array, h: Array) -> tuple[Array, None]:
        moving, push = jax.linearize(partial(rate, zero), matrix)
        return matrix + krylov.solved(lambda v: v / h - push(v), moving, jnp.ones_like(matrix), *_LINEAR), None

    zero, ends = jnp.zeros((), dtype), node_times(nodes, dtype, warp)
    first = each(lambda g: expansion(lambda w: g(point(w)), zero), equation.terminal, m)
    steep = None if equation.layer is None or tether is not None else equation.layer.present
    tolerance = TOLERANCE if steep is None else jnp.where(steep, _IN_A_LAYER, TOLERANCE)
    history = integrate(rate, first, ends * (_EVOLVED if equation.stationary else 1), tolerance)
    if equation.stationary:
        rest = jax.lax.scan(implicit, _calmest(history, ends), jnp.array(_IMPLICIT, dtype))[0]
        history = unchanging(jnp.where(_approaches(history, rest), rest, jnp.nan))
    return Quadratic(history, centre, scale, None if m is None else jnp.asarray(FIRST), exponents, warp, steep=steep)


def _calmest(history: Array, times: Array) -> Array:
    """It need not be the last. If a price's square outgrows the discount, so does any rounding in its coefficient."""
    rows = history.reshape(len(history), -1)
    rates = jnp.abs(jnp.diff(rows, axis=0)).max(axis=1) / jnp.abs(rows[1:]).max(axis=1) / jnp.diff(times)
    return history[1 + jnp.argmin(jnp.where(jnp.isnan(rates), jnp.inf, rates))]


def _approaches(history: Array, rest: Array) -> Array:
    """Newton also finds unstable solutions, such as the negative price of a dividend that outgrows its discount.

    The constant is left out. Its discount may be too slow to show, and the forward pass checks that.
    """
    gaps = jnp.abs(history - rest)[..., 1:, :]
    return ((gaps[1:] < gaps[0]).any(axis=0) | (gaps[0] <= _ARRIVED * jnp.abs(rest).max())).all()
