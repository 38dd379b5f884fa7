"""What a solution says about its model at one point."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpde._problem import Dynamics, Model, Problem, times
from jaxpde._solve import Solution, check_solution


def feedback(problem: Problem, solution: Solution, t: Any = 0.0, x: Any = None, *, extrapolate: bool = False) -> Any:
    """The best control at `(t, x)`, by default at the start. It is NaN outside the region that the solve covered.

    For a game it is the pair `(a, b)`; under uncertain volatility, a `Volatility`; for a G-expectation, the covariance.

    Args:
        problem: The one that was solved, from a builder.
        solution: Its solution.
        t: The time.
        x: The state; by default `x0`.
        extrapolate: Whether to answer outside the covered region too.

    Example:
        ```python
        pushes = jp.models.Finite([-1, 1])
        steering = jp.models.control(lambda t, x, a: a, 1.0, wave, controls=pushes, x0=0.5, horizon=1.0)
        print(jp.models.feedback(steering, jp.solve(steering), 0.5, 0.7))  # ≈ -1.0
        ```
    """
    y, _, local = _look(problem, solution, t, x, extrapolate)
    if local.control is None:
        raise TypeError("An FBSDE has no control. `models.pair` gives its Y and Z.")
    return jax.tree.map(lambda a: jnp.where(jnp.isnan(y), jnp.nan, a), local.control)


def pair(
    problem: Problem, solution: Solution, t: Any = 0.0, x: Any = None, *, extrapolate: bool = False
) -> tuple[Float[Array, ""], Float[Array, " m"]]:
    """Y and Z at `(t, x)`. With no point it gives `Y_0`, which is `solution.value`, and `Z_0`.

    Args:
        problem: The one that was solved, from a builder.
        solution: Its solution.
        t: The time.
        x: The state; by default `x0`.
        extrapolate: Whether to answer outside the covered region too.

    Example:
        ```python
        bsde = jp.models.fbsde(0.0, 1.0, 0.0, wave, x0=0.0, horizon=1.0)
        print(*jp.models.pair(bsde, jp.solve(bsde), 0.5, 0.3))  # ≈ 0.744 -0.230
        ```
    """
    y, z, local = _look(problem, solution, t, x, extrapolate)
    named = x is None and not getattr(problem, "ergodic", False)
    return jnp.where(named & (jnp.asarray(t) == 0), solution.value, y), times(local.diffusion.T, z)


def _look(problem: Problem, solution: Solution, t: Any, x: Any, extrapolate: bool) -> tuple[Array, Array, Dynamics]:
    check_solution(problem, solution)
    if not isinstance(problem.generator, Model):
        raise TypeError("`problem` must come from a builder in jaxpde.models: a plain generator names no control.")
    t, x = solution._point(t, problem.x0 if x is None else x)
    y, z, gamma = solution.derivatives(t, x, extrapolate=extrapolate)
    t = jnp.zeros_like(t) if problem.horizon is None else t
    return y, z, problem.generator.dynamics(t, x, y, z, gamma)
