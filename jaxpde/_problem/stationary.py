"""A problem with no terminal time, as the user states it."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxpde._problem.coordinates import Chart
from jaxpde._problem.problem import Problem, start
from jaxpde._problem.walls import Dirichlet


class Stationary(Problem):
    """The equation `G(0, x, u, Du, D²u) = 0`. Of several solutions, it is the one that long horizons approach.

    Args:
        generator: As in `Problem`. It, and every other function, is called with `t = 0`. It may be a variational
            inequality, such as `max(waiting, 1 - z[0])`.
        x0: Where `u` is wanted.
        guess: A rough `u(x)` to start from. It is needed only if G is undefined at zero, or zero is an unstable
            solution. Where paths run off to infinity undiscounted, it is the value there.
        ergodic: Solve `G = λ` instead, with `u(x0) = 0`. The solution's `value` is then λ, the long-run mean reward.
        obstacle: As in `Problem`.
        boundary: As in `Problem`.
        jumps: As in `Problem`.
        components: As in `Problem`.
        coordinates: As in `Problem`.

    Example:
        ```python
        jp.Stationary(lambda t, x, y, z, gamma: gamma[0, 0] / 2 + wave(x) - 0.5 * y, x0=0.0)
        ```
    """

    ergodic: bool = eqx.field(static=True)

    def __init__(
        self,
        generator: Callable[..., Any],
        *,
        x0: Any,
        guess: Callable[..., Any] | None = None,
        ergodic: bool = False,
        obstacle: Callable[..., Any] | None = None,
        boundary: Any = None,
        jumps: Any = None,
        components: int | None = None,
        coordinates: Chart | None = None,
    ) -> None:
        if not isinstance(ergodic, bool):
            raise TypeError(f"`ergodic` must be True or False, but is {ergodic!r}.")
        self.x0, self.horizon, self.ergodic, self.events = start(x0), None, ergodic, ()
        terminal = "guess", _nothing if guess is None else guess
        self._state(generator, terminal, obstacle, coordinates, boundary, jumps, components)
        if ergodic and (obstacle is not None or any(isinstance(wall, Dirichlet) for wall in self.boundary)):
            raise ValueError(
                "An `ergodic` problem runs for ever, so it cannot have an `obstacle` or a `Dirichlet` wall, at which "
                "paths stop. Leave out `ergodic`, or use `Neumann` or `Periodic` walls."
            )

    @property
    def guess(self) -> Callable[..., Any]:
        return self.terminal


def _nothing(x: Array) -> Array:
    return jnp.zeros((), x.dtype)


def posed(generator: Any, terminal: Any, *, horizon: Any, events: Any, ergodic: bool = False, **rest: Any) -> Problem:
    """For the builders. With no horizon, `terminal` is the guess."""
    if horizon is not None:
        if ergodic:
            raise ValueError("An `ergodic` problem has no terminal time. Pass `horizon=None`.")
        if terminal is None:
            raise TypeError("With a `horizon`, `terminal` must be given: it is the reward at that time.")
        return Problem(generator, terminal, horizon=horizon, events=events, **rest)
    if events:
        raise ValueError("With `horizon=None` there is no time, and so there can be no `events`. Give a horizon.")
    return Stationary(generator, guess=terminal, ergodic=ergodic, **rest)
