"""The gradient at the start with its error, and the error at any point. Each is compiled only when it is read."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpde._methods import Sampler, Surface
from jaxpde._problem import Pattern
from jaxpde._solve.surface import UserSurface
from jaxpde._support import replaced
from jaxpde._tracing import compiled, each, frozen, own_index, selected


def _gradient(solved: UserSurface, x0: Array) -> Float[Array, " d"]:
    t, jets = 0 * frozen(solved.equation.horizon), (Surface if solved.equation.updated else UserSurface).jets
    return jets(solved, t, x0[None], Pattern(len(x0)))[0].z[0]


def _doubt(solved: UserSurface, look: Callable[[UserSurface], Array]) -> Array:
    def own(solved: UserSurface) -> Array:
        return solved.surface.doubt(lambda surface: look(replaced(solved, surface=surface)))

    return each(own, frozen(solved), solved.equation.components)


@compiled(optimise=False)
def plain_gradient(solved: UserSurface, x0: Array) -> Float[Array, " d"]:
    """That of the surface, which `Grid` and `Tree` have extrapolated."""
    if x0.ndim > 1:
        return jax.vmap(plain_gradient)(solved, x0)
    return each(lambda own: _gradient(own, x0), solved, solved.equation.components)


@compiled(optimise=False)
def plain_gradient_error(solved: UserSurface, x0: Array) -> Float[Array, " d"]:
    if x0.ndim > 1:
        return jax.vmap(plain_gradient_error)(solved, x0)
    return _doubt(solved, lambda own: _gradient(own, frozen(x0)))


@compiled()
def corrected_gradient(solved: UserSurface, sampler: Sampler, x0: Array, value: Array) -> tuple[Array, Array]:
    """With its error. `value` is the corrected one."""
    if x0.ndim > 1:
        return jax.vmap(corrected_gradient)(solved, sampler, x0, value)
    solved, x0, value = frozen((solved, x0, value))
    chart, m, zero = solved.chart, solved.equation.components, 0 * solved.equation.horizon

    def one(k: Any) -> tuple[Array, Array]:
        own = selected(solved, k)
        equation, surface, start = own.equation, own.surface, own.equation.x0
        if equation.updated:
            z = jax.grad(own.before, 1)(zero, start)
        else:
            z = surface.jets(zero, start[None], Pattern(len(start)))[0].z[0]

        def model(w: Array) -> Array:
            if not sampler.smooth:
                return (w - start) @ z
            return jax.vmap(own.before, (None, 0))(zero, w) if equation.updated else surface.at_points(zero, w)

        change, error = sampler.slope(equation, surface, k, model)
        stretch, jacobian = chart.stretch(chart.inner_value(value)) if m is None else 1, jax.jacfwd(chart.inner)(x0)
        return stretch * (z + change) @ jacobian, stretch * error @ abs(jacobian)

    return one(None) if m is None else jax.lax.map(one, jnp.arange(m, dtype=jnp.int32))


@compiled(optimise=False)
def plain_error_at(solved: UserSurface, t: Array, x: Array) -> Array:
    return _doubt(solved, lambda own: own(*frozen((t, x))))


@compiled()
def sampled_error_at(solved: UserSurface, sampler: Sampler, t: Array, x: Array) -> Array:
    """How far a short forward pass from this point is from the model, and that pass's own error."""
    solved, t, x = frozen((solved, t, x))
    chart, m = solved.chart, solved.equation.components

    def one(own: UserSurface) -> Array:
        value, error = sampler.value(own.equation, own.surface, m and own_index(), *own.inner(t, x))
        return abs(chart.outer_value(value) - own(t, x)) + chart.stretch(value) * error

    return each(one, solved, m)
