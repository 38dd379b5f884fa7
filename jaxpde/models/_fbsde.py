"""Coupled forward-backward stochastic differential equations."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxpde._problem import Dynamics, Model, Problem, posed, times
from jaxpde.models._coefficients import Coefficient, coefficient, diffusion_at, drift_at, scalar_at


class ForwardBackward(Model):
    drift: Coefficient
    diffusion: Coefficient
    driver: Coefficient

    def dynamics(self, t: Array, x: Array, y: Array, z: Array, gamma: Array) -> Dynamics:
        sigma = diffusion_at(self.diffusion, t, x, y)
        point = t, x, y, times(sigma.T, z)
        return Dynamics(
            drift_at(self.drift, *point), sigma, scalar_at("driver", self.driver, *point), jnp.zeros_like(y)
        )


def fbsde(
    drift: Any,
    diffusion: Any,
    driver: Any,
    terminal: Callable[..., Any] | None = None,
    *,
    x0: Any,
    horizon: Any,
    obstacle: Callable[..., Any] | None = None,
    boundary: Any = None,
    events: Any = None,
    jumps: Any = None,
    ergodic: bool = False,
) -> Problem:
    """`dX = b dt + σ dW` and `dY = -f dt + Z·dW`, with `X_0 = x0` and `Y_T = g(X_T)`. Z is as in `Paths`.

    Args:
        drift: `b(t, x, y, z)`, of shape `(d,)`. Its `z` is Z, of shape `(m,)`. Each coefficient may be a constant.
        diffusion: `σ(t, x, y)`, of shape `(d, m)`; or, much faster, a vector or a scalar if it is diagonal.
        driver: `f(t, x, y, z)`, a scalar.
        terminal: `g(x)`. With no horizon it may be left out, and is the `guess` of `Stationary`.
        x0: The start.
        horizon: The terminal time, or None for a stationary problem.
        obstacle: A barrier `ψ(t, x)` at which Y is reflected upwards.
        boundary: As in `Problem`.
        events: As in `Problem`.
        jumps: As in `Problem`.
        ergodic: With no horizon, solve the ergodic BSDE, whose driver is `f - λ`.

    Example:
        ```python
        jp.models.fbsde(lambda t, x, y, z: y * z, 1.0, lambda t, x, y, z: -y, wave, x0=0.0, horizon=1.0)
        ```
    """
    generator = ForwardBackward(
        coefficient("drift", drift, "t, x, y, z"),
        coefficient("diffusion", diffusion, "t, x, y"),
        coefficient("driver", driver, "t, x, y, z"),
    )
    rest = {"obstacle": obstacle, "boundary": boundary, "events": events, "jumps": jumps, "ergodic": ergodic}
    return posed(generator, terminal, x0=x0, horizon=horizon, **rest)
