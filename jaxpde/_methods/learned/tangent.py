"""How the built-in model would move with a parameter of the problem: a control variate for derivatives.

The forward pass's expectation does not depend on the model, to first order. Its sample mean on a grid of times does,
and a model that moves as the solution moves cancels most of a derivative's noise and time-step error. The move is
one linear least-squares fit of the linearised equation, so its transpose serves all parameters at once.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jaxpde._methods.learned import collocation
from jaxpde._methods.learned.least_squares import damped_step, normal_equations
from jaxpde._methods.learned.ridges import Motion, Ridges, Shape
from jaxpde._methods.sampling import Design
from jaxpde._problem import Equation
from jaxpde._support import Devices, Stream
from jaxpde._tracing import compiled, finite, frozen

# Derivatives barely change between 1e-10 and 1e-4.
_DAMPING = 1e-7


def with_tangent(equation: Equation, model: Ridges, design: Design, points: int, stream: Stream) -> Ridges:
    """The same model, with a derivative in whatever G, g, the obstacle and the horizon depend on."""

    @jax.custom_jvp
    def parameters(equation: Equation, model: Ridges, design: Design, stream: Stream) -> tuple[Shape, Motion]:
        return model.shape, model.motion

    @parameters.defjvp
    def follow(primals: Any, tangents: Any) -> tuple[tuple[Shape, Motion], Any]:
        equation, model, design, stream = primals
        _, change = jax.jvp(lambda moved: _refit(moved, model, design, stream, points), (equation,), tangents[:1])
        return (model.shape, model.motion), change

    anywhere = eqx.tree_at(lambda e: e.x0, equation, frozen(equation.x0))  # The model does not move with the start.
    return model.with_parameters(parameters(anywhere, model, design, stream))


@compiled()
def _refit(equation: Equation, model: Ridges, design: Design, stream: Stream, points: int) -> tuple[Shape, Motion]:
    """A Gauss-Newton step in which only the residuals are differentiated."""
    fixed, pattern, shard = frozen(equation), equation.pattern, Devices().shard(points)
    fractions, ends, weights = collocation.schedule(fixed, model.features, points, stream)
    fractions = jnp.where(ends, 1, fractions)
    x = design.draw(fractions, stream.child(0))
    sites = model.features.sites(fractions * fixed.horizon, x, pattern)
    found = collocation.Rows(fractions, x, ends, jax.vmap(fixed.terminal)(x), weights), *model.jets_at(sites, pattern)
    misses, operator = collocation.residuals(fixed, *found)
    # A row outside G's domain is replaced before it is differentiated, and counts for nothing.
    usable = jnp.isfinite(misses)
    rows, jets, rates = jax.tree.map(lambda a: a[jnp.where(usable, jnp.arange(points), usable.argmax())], found)
    misses, _ = collocation.residuals(equation, rows._replace(targets=jax.vmap(equation.terminal)(rows.x)), jets, rates)
    jacobian = jax.tree.map(lambda a: jnp.where(usable, finite(a), 0), model.jacobian(sites, *operator, pattern))
    system = normal_equations(jacobian, misses / model.features.height, shard)
    scales, unravel = ravel_pytree(model.scales())
    return unravel(-damped_step(system, scales, jnp.asarray(_DAMPING, scales.dtype), points))
