"""Bounds on a value with early exercise, by simulation along a solution."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpde._methods import PAIRS, Plan, Surface, walk
from jaxpde._problem import Argument, Equation, lean
from jaxpde._scheme import find_edges
from jaxpde._support import Stream, brief, replaced
from jaxpde._tracing import compiled, frozen

_CHUNKS, _STEPS = 64, 32
# An obstacle is looked at only on the steps, so it takes more.
_OBSTACLE_STEPS = 128


class Bounds(eqx.Module):
    """`lower ≤ u(0, x0) ≤ upper`, each up to its standard error and to the bias of Euler's steps.

    Attributes:
        lower: The mean reward of stopping when the solution says to.
        upper: That of stopping at the best time in hindsight, less the solution's own martingale (Rogers, 2002).
    """

    lower: Float[Array, ""]
    upper: Float[Array, ""]
    lower_standard_error: Float[Array, ""]
    upper_standard_error: Float[Array, ""]

    def __repr__(self) -> str:
        pairs = (self.lower, self.lower_standard_error), (self.upper, self.upper_standard_error)
        return "Bounds(lower={}, upper={})".format(*(f"{brief(a, 7)} ± {brief(b, 2)}" for a, b in pairs))


def has_bounds(equation: Equation) -> bool:
    """Whether it can stop early, and G is linear. Paths that are cut off at some time would give no upper bound."""
    if equation.components or equation.stationary:
        return False
    stops = equation.obstacle is not None or bool(equation.calendar and equation.calendar.exercise)
    generator = equation.generator
    blank = replaced(generator, constants=[jnp.zeros(a.shape, a.dtype) for a in generator.inputs])
    jet = [Argument.Y, Argument.Z, Argument.GAMMA]
    return stops and not (any(blank.slopes_read(jet)) or generator.uses("stop_gradient"))


@compiled()
def find_bounds(equation: Equation, surface: Surface, trust: Array) -> Bounds:
    """The paths have a fixed key, so they are independent of those that any fit saw."""
    if trust.ndim:
        return jax.vmap(find_bounds)(equation, surface, trust)
    equation, surface = frozen((equation, surface))
    equation = equation if equation.edges is not None else replaced(equation, edges=find_edges(equation))
    equation, smooth = lean(equation) if surface.lean else equation, surface.differentiable
    stream, steps = Stream.from_key(None).child(-13), _STEPS if equation.obstacle is None else _OBSTACLE_STEPS

    def chunk(c: Array) -> Any:
        offset = (c.astype(equation.dtype) + 0.5) / _CHUNKS
        found = walk(equation, surface, Plan(smooth, steps, offset, c % 2, offset, dual=True), stream.child(c))
        return jnp.stack([found.totals, found.hindsight])[:, : 2 * PAIRS].reshape(2, 2, PAIRS).mean(axis=1)

    pairs = jax.lax.map(chunk, jnp.arange(_CHUNKS))
    means = pairs.mean(axis=(0, 2)) + (surface(0 * equation.horizon, equation.x0) if smooth else 0)
    return Bounds(*(trust * means), *(trust * jnp.sqrt(pairs.var(axis=2, ddof=1).mean(axis=0) / (_CHUNKS * PAIRS))))
