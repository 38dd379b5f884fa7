"""Paths of the dynamics that a solution implies."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpde._core import checks
from jaxpde._core.compiling import compiled
from jaxpde._core.equation import Equation
from jaxpde._core.fingerprint import fingerprint
from jaxpde._core.problem import Problem
from jaxpde._core.results import RESULTS, SolveError, message_of
from jaxpde._core.stream import Stream
from jaxpde._core.traced import frozen, refuse_derivative
from jaxpde._failures import known_failure
from jaxpde._methods.dynamics import follow
from jaxpde._plan import check_arguments
from jaxpde._solution import Solution

_STEPS = 64
_MEMORY = 8e9


class Paths(eqx.Module):
    """Euler paths of `dX = G_z dt + √(2 G_γ) dW`, with G's derivatives taken along the solution.

    Attributes:
        times: Equal steps from 0 to the horizon.
        X: The state.
        Y: `u(t, X)`.
        Z: `Du(t, X)`, the generator's `z`. The martingale part of Y is `Z · diffusion dW`.
        drift: `G_z`.
    """

    times: Float[Array, " times"]
    X: Float[Array, "paths times d"]
    Y: Float[Array, "paths times"]
    Z: Float[Array, "paths times d"]
    drift: Float[Array, "paths times d"]
    _root: Array

    @property
    def diffusion(self) -> Float[Array, "paths times d d"]:
        """The lower triangular σ with `σ σᵀ = 2 G_γ`."""
        if self._root.ndim > self.X.ndim:
            return self._root
        return self._root[..., None] * jnp.eye(self.X.shape[-1], dtype=self.X.dtype)

    @property
    def volatility(self) -> Float[Array, "paths times d"]:
        """Each coordinate's own volatility. It takes `d` times less memory than `diffusion`."""
        return jnp.linalg.norm(self._root, axis=-1) if self._root.ndim > self.X.ndim else self._root


def simulate(problem: Problem, solution: Solution, *, key: Array, paths: int, steps: int = _STEPS) -> Paths:
    """Simulates from `x0`. For a control problem these are the optimally controlled paths.

    Args:
        problem: The problem that was solved.
        solution: Its solution.
        key: A JAX random key.
        paths: The number of paths.
        steps: The number of Euler steps.
    """
    check_arguments(problem, None)
    if not isinstance(solution, Solution):
        raise TypeError(f"`solution` must be what `solve` returned, not a {type(solution).__name__}.")
    if solution._x0.shape != problem.x0.shape:
        raise ValueError(
            f"`solution` has x0 of shape {solution._x0.shape}, but `problem` has {problem.x0.shape}. Pass the problem "
            "that was solved, and map over a batch of solutions with jax.vmap."
        )
    if known_failure(solution.result):
        raise SolveError(f"`solution` is that of a failed solve. {message_of(solution.result)}", solution.result)
    paths, steps = checks.whole_number("paths", paths), checks.whole_number("steps", steps)
    needed = 8 * paths * steps * problem.x0.nbytes
    if needed > _MEMORY:
        raise ValueError(f"The paths would take about {needed / 1e9:.3g} GB. Lower `paths`, and use several keys.")
    return _simulate(problem, solution, checks.prng_key(key), paths, steps, fingerprint(problem))


@compiled()
def _simulate(problem: Problem, solution: Solution, key: Array, paths: int, steps: int, _: bytes) -> Paths:
    reason = "`simulate` has no derivative: its paths follow a fitted solution. Differentiate `solution.value`."
    equation, surface = frozen(
        jax.tree.map(lambda a: refuse_derivative(a, reason), (Equation(problem), solution._surface))
    )
    starts = jnp.broadcast_to(equation.x0, (paths, equation.d))
    x, jets, local = follow(
        equation, lambda t, x: surface.jets(t, x, equation.pattern)[0], starts, steps, Stream.from_key(key)
    )
    trust = jnp.where(solution.result == RESULTS.successful, 1, jnp.nan).astype(equation.dtype)
    arrays = (trust * a.swapaxes(0, 1) for a in (x, jets.y, jets.z, local.drift, local.volatility))
    return Paths(jnp.linspace(0, equation.horizon, steps + 1, dtype=equation.dtype), *arrays)
