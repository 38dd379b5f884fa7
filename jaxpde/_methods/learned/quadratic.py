"""A quadratic in the state, which is the whole solution of a linear-quadratic problem, however dense or stiff.

Its value, gradient and Hessian at one point move back in time with those of `x -> G(t, x, φ, Dφ, D²φ)`, as in
differential dynamic programming. That takes no samples. With no horizon they move until they come to rest.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpde._methods import krylov
from jaxpde._methods.learned.history import recalled, unchanging
from jaxpde._methods.learned.powers import bent, unbent, unbent_jet
from jaxpde._problem import Equation, Jet, Others, Pattern
from jaxpde._support import replaced
from jaxpde._tracing import FIRST, each, mine

_NODES = 64
# Bogacki and Shampine's pair: where each stage starts, the last being the step itself; and the step's error.
_STAGES = np.array([[0, 0, 0, 0], [1 / 2, 0, 0, 0], [0, 3 / 4, 0, 0], [2 / 9, 1 / 3, 4 / 9, 0]])
_ERROR = np.array([-5 / 72, 1 / 12, 1 / 9, -1 / 8])
# The relative error of one step; and the most steps between two nodes, which only a blow-up needs.
_TOLERANCE, _MOST_STEPS = 1e-6, 200
# The next step aims at this share of the longest that would do, and differs from the last by a factor in this range.
_SAFETY, _SHRINK, _GROW = 0.9, 0.2, 4.0
# A stationary problem evolves for so many horizons, which leads it towards its stable solution. Implicit steps of
# these many horizons follow, the last of which are Newton's. Each is solved to this share, in so many iterations.
_EVOLVED, _IMPLICIT, _LINEAR = 4.0, (1.0, 4.0, 16.0, 64.0, 1e3, 1e5, 1e9, 1e9, 1e9, 1e9), (1e-4, 200)
# A coefficient has no way to go if its distance from rest is below this share of the largest coefficient.
_ARRIVED = 1e-3


class Quadratic(eqx.Module):
    """`φ = v · M v / 2`, where `v` is 1 followed by `(x - centre) / scale`. A system has an M for each component.

    With `exponents`, those coordinates are first bent: see powers.py.
    """

    history: Float[Array, "nodes d+1 d+1"]
    centre: Float[Array, " d"]
    scale: Float[Array, " d"]
    choice: Array | None = None
    exponents: Float[Array, " d"] | None = None

    def lowered(self, level: Array) -> "Quadratic":
        return replaced(self, history=self.history.at[..., 0, 0].add(-2 * level))

    def values(self, tau: Array, x: Float[Array, "n d"]) -> Float[Array, " n"]:
        return self.jets(tau, x, Pattern(x.shape[1]))[0].y

    def jets(self, tau: Array, x: Float[Array, "n d"], pattern: Pattern) -> tuple[Jet, Float[Array, " n"]]:
        matrix, rate = (mine(a, self.choice) for a in recalled(self.history, tau))
        w, exponents = (x - self.centre) / self.scale, self.exponents
        v = jnp.pad(bent(w, exponents), ((0, 0), (1, 0)), constant_values=1)
        pushed, slopes = v @ matrix, jnp.ones((), w.dtype) if exponents is None else jnp.exp(exponents * w)
        gamma = pattern.take(matrix[1:, 1:]) / pattern.outer(self.scale, self.scale)
        jets = Jet(jnp.sum(pushed * v, axis=1) / 2, pushed[:, 1:] / self.scale, jnp.tile(gamma, (len(x), 1)))
        jets = jets if exponents is None else unbent_jet(jets, slopes, exponents / self.scale, pattern)

        def form(a: Array, b: Array) -> Array:
            terms = a * slopes / self.scale @ matrix[1:, 1:] * slopes
            return jnp.sum((terms if exponents is None else terms + a * exponents * jets.z) * b / self.scale, axis=2)

        return jets._replace(gamma=pattern.with_forms(jets.gamma, form)), jnp.sum(v @ rate * v, axis=1) / 2


def solve_quadratic(
    equation: Equation, centre: Float[Array, " d"], scale: Float[Array, " d"], exponents: Array | None = None
) -> Quadratic:
    """NaN from any time at which it blows up. With no horizon, NaN if its state of rest is unstable."""
    pattern, dtype, m = equation.pattern, equation.dtype, equation.components
    stages, tolerance = jnp.asarray(_STAGES, dtype), max(_TOLERANCE, 100 * float(jnp.finfo(dtype).eps))

    def expansion(function: Callable[[Array], Array]) -> Array:
        (value, gradient), tangent = jax.linearize(jax.value_and_grad(function), jnp.zeros_like(centre))
        hessian = jax.vmap(tangent)(jnp.eye(equation.d, dtype=dtype))[1]
        return jnp.block([[2 * value, gradient], [gradient[:, None], (hessian + hessian.T) / 2]])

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
            others = None if m is None else Others(*jax.vmap(jet_of, (0, None))(matrices, w)[:2])
            return equation.horizon * own.among(t, point(w), jet_of(matrix, w), others)

        return each(lambda own, matrix: expansion(partial(source, own, matrix)), equation, m, matrices) - level

    def attempt(state: tuple[Array, ...]) -> tuple[Array, ...]:
        matrix, tau, end, wanted, count = state
        h = jnp.minimum(wanted, end - tau)

        def stage(k: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
            start = matrix + h * jnp.tensordot(stages[k], found[1], 1)
            return start, found[1].at[k].set(rate(tau + h * stages[k].sum(), start))

        stepped, rates = jax.lax.fori_loop(0, 4, stage, (matrix, jnp.zeros((4, *matrix.shape), dtype)))
        miss = h * jnp.abs(jnp.tensordot(_ERROR.astype(dtype), rates, 1)).max()
        excess = miss / (tolerance * jnp.abs(stepped).max() + jnp.finfo(dtype).tiny)
        good, change = excess <= 1, jnp.minimum(jnp.fmax(_SAFETY / jnp.cbrt(excess), _SHRINK), _GROW)
        reached = jnp.where(good, jnp.where(h < end - tau, tau + h, end), tau)
        wanted = jnp.where(reached == end, jnp.maximum(wanted, h * change), h * change)
        return jnp.where(good, stepped, matrix), reached, end, wanted, count + 1

    def advance(carry: tuple[Array, ...], end: Array) -> tuple[Any, Array]:
        matrix, tau, _, wanted, _ = jax.lax.while_loop(
            lambda state: (state[1] < end) & (state[-1] < _MOST_STEPS) & jnp.isfinite(state[0].ravel()[0]),
            attempt,
            (*carry[:2], end, carry[2], jnp.int32(0)),
        )
        matrix = jnp.where(tau < end, jnp.nan, matrix)
        return (matrix, end, wanted), matrix

    def implicit(matrix: Array, h: Array) -> tuple[Array, None]:
        moving, push = jax.linearize(partial(rate, zero), matrix)
        return matrix + krylov.solved(lambda v: v / h - push(v), moving, jnp.ones_like(matrix), *_LINEAR), None

    zero, ends = jnp.zeros((), dtype), jnp.linspace(0, 1, _NODES + 1, dtype=dtype) ** 2
    first = each(lambda g: expansion(lambda w: g(point(w))), equation.terminal, m), zero, zero + 1
    _, history = jax.lax.scan(advance, first, ends * (_EVOLVED if equation.stationary else 1))
    if equation.stationary:
        rest = jax.lax.scan(implicit, _calmest(history, ends), jnp.array(_IMPLICIT, dtype))[0]
        history = unchanging(jnp.where(_approaches(history, rest), rest, jnp.nan))
    return Quadratic(history, centre, scale, None if m is None else jnp.asarray(FIRST), exponents)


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
