"""What the drift asks of the scheme: a frame that moves with it, and steps short enough to follow it."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpde._problem import Equation
from jaxpde._scheme.probes import Survey
from jaxpde._tracing import finite

# The frame follows a coordinate that the drift carries further than this many standard deviations.
_CARRIED = 2.0


def frame_velocity(equation: Equation, found: Survey) -> Float[Array, " d"] | None:
    """None if G does not read `z`."""
    if not equation.generator.depends_on([3]):
        return None
    carried = found.cloud.mean[-1] - found.cloud.mean[0]
    far = jnp.isfinite(carried) & (carried**2 > _CARRIED**2 * found.cloud.variance[-1])
    return jnp.where(far, carried / equation.horizon, 0)


def reversion(equation: Equation, found: Survey) -> Float[Array, ""]:
    """The fastest rate at which the drift pulls a coordinate back, times the horizon."""
    _, x, _, slope = found.base
    # Pairs of probes at one time, so that a drift that only changes with time does not count.
    gaps, pulls = x[1::2] - x[::2], finite(slope.z[1::2] - slope.z[::2])
    return jnp.maximum(finite(-jnp.sum(gaps * pulls, axis=0) / jnp.sum(gaps**2, axis=0)).max(), 0) * equation.horizon
