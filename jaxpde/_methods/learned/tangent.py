"""How the built-in model would move with a parameter of the problem: a control variate for derivatives.

The forward pass's expectation does not depend on the model, to first order. Its sample mean on a grid of times does,
and a model that moves as the solution moves cancels most of a derivative's noise and time-step error. The move is
one linear least-squares fit of the linearised equation, so its transpose serves all parameters at once.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxpde._methods.learned import collocation
from jaxpde._methods.learned.least_squares import normal_equations, only_step
from jaxpde._methods.learned.model import Model
from jaxpde._methods.learned.ridges import Parameters
from jaxpde._methods.sampling import Design
from jaxpde._problem import Equation
from jaxpde._support import Devices, Stream, pick
from jaxpde._tracing import compiled, finite, frozen

# Derivatives barely change between 1e-10 and 1e-4.
_DAMPING = 1e-7


def with_tangent(equation: Equation, model: Model, design: Design, points: int, stream: Stream) -> Model:
    """The same model, with a derivative in whatever G, g, the obstacle and the horizon depend on."""

    @jax.custom_jvp
    def parameters(equation: Equation, model: Model, design: Design, stream: Stream) -> tuple[Parameters, Any]:
        return model.split()[1].parameters, model.used[-1]

    @parameters.defjvp
    def follow(primals: Any, tangents: Any) -> tuple[Any, Any]:
        equation, model, design, stream = primals
        _, change = jax.jvp(lambda moved: _refit(moved, model, design, stream, points), (equation,), tangents[:1])
        # Ridges that add nothing to the value still carry its derivative.
        needed, still = (None, None) if model.used[-1] is None else (jnp.array(True), np.zeros((), jax.dtypes.float0))
        return (model.split()[1].parameters, needed), (change, still)

    anywhere = eqx.tree_at(lambda e: e.x0, equation, frozen(equation.x0))  # The model does not move with the start.
    (known, ridges), (moving, needed) = model.split(), parameters(anywhere, model, design, stream)
    return known.plus(ridges.with_parameters(moving), needed)


@compiled()
def _refit(equation: Equation, model: Model, design: Design, stream: Stream, points: int) -> Parameters:
    """A Gauss-Newton step in which only the residuals are differentiated."""
    fixed, (known, ridges), shard = frozen(equation), model.split(), Devices().shard(points)
    rows = collocation.draw_rows(fixed, known, ridges, design, points, stream)
    sites = collocation.sites_of(fixed, ridges, rows)
    misses, slopes = collocation.residuals(fixed, rows, ridges, sites, shard)
    # A row outside G's domain is replaced before it is differentiated, and counts for nothing.
    usable = jnp.isfinite(misses)
    order = jnp.where(usable, jnp.arange(points), usable.argmax())
    safe = jax.tree.map(lambda a: a[..., order] if a.shape[-1] == points else a, sites)
    misses, _ = collocation.residuals(equation, pick(rows, order), ridges, safe, shard)
    jacobian = collocation.jacobian(fixed, ridges, sites, slopes, shard)
    jacobian = jax.tree.map(lambda a: jnp.where(usable, finite(a), 0), jacobian)
    system = normal_equations(jacobian, misses, shard)
    scales, unravel = ravel_pytree(ridges.scales())
    return unravel(-only_step(system, scales, _DAMPING, points))
