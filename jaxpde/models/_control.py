"""Stochastic control, and zero-sum games."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpde._problem import Dynamics, Model, Problem, posed
from jaxpde._support import checks
from jaxpde.models._coefficients import Coefficient, at, coefficient, diffusion_at, drift_at, scalar_at, sign_of
from jaxpde.models._sets import Controls, Point

# Random points at which a claim that the controls separate is tested.
_TRIALS = 4


class Controlled(Model):
    """Players choose in turn, each knowing the earlier choices. `signs`, in that order, is 1 for one who maximises.

    In a game, `sets` and the coefficients' arguments have the maximiser first, whoever moves first.
    """

    drift: Coefficient
    diffusion: Coefficient
    reward: Coefficient
    discount: Coefficient
    sets: tuple[Controls, ...]
    signs: tuple[int, ...] = eqx.field(static=True)

    def dynamics(self, t: Array, x: Array, y: Array, z: Array, gamma: Array) -> Dynamics:
        point = (t, x, y, z, gamma)
        members = tuple(controls.member(point) for controls in self.sets)
        # A search is opaque, so it is shown only the entries of γ that the diffusion can reach.
        read = jnp.diag(gamma) if self._under(t, x, members).diffusion.ndim == 1 else gamma
        order = 1 if self.signs[0] > 0 else -1

        def play(*chosen: Array) -> Point:
            """All the players' controls, given those of the first to move."""
            if len(chosen) == len(self.sets):
                return chosen[::order]
            controls, sign = self.sets[::order][len(chosen)], self.signs[len(chosen)]

            def gain(a: Array) -> Array:
                if controls.separable:
                    return sign * self._terms(t, x, z, read, play(*chosen, a), members)
                return sign * self._under(t, x, play(*chosen, a)).generator(y, z, read)

            return play(*chosen, controls.best(gain, point))

        played = play()
        return self._under(t, x, played)._replace(control=played if len(played) > 1 else played[0])

    def _under(self, t: Array, x: Array, controls: tuple[Array, ...]) -> Dynamics:
        reward = at(self.reward, t, x, *controls)
        if reward.size != 1 and reward.shape != x.shape:
            raise ValueError(f"`reward` must be a scalar, or one term for each coordinate, not shape {reward.shape}.")
        return Dynamics(
            drift_at(self.drift, t, x, *controls),
            diffusion_at(self.diffusion, t, x, *controls),
            jnp.sum(reward),
            scalar_at("discount", self.discount, t, x, *controls),
        )

    def _terms(
        self, t: Array, x: Array, z: Array, diagonal: Array, controls: Point, members: Point
    ) -> Float[Array, " d"]:
        """Each coordinate's share of the Hamiltonian, up to terms that no control changes."""
        drift, diffusion, *_ = self._under(t, x, controls)
        if diffusion.ndim > 1:
            raise ValueError("Separable controls need a diagonal `diffusion`: return a scalar or a vector.")
        reward = at(self.reward, t, x, *controls)
        if reward.shape != x.shape and callable(self.reward):

            def alone(own: Array) -> Array:
                return at(self.reward, t, x, *(jnp.where(own, a, b) for a, b in zip(controls, members, strict=True)))

            reward = jax.vmap(alone)(jnp.eye(len(x), dtype=bool)).reshape(x.shape)
        return drift * z + diffusion**2 * diagonal / 2 + reward

    def check_separable(self, x0: Array, horizon: Array) -> None:
        """Changing some coordinates' controls must change just their own terms, and G by the sum of those changes."""
        rng, d = np.random.default_rng(0), len(x0)

        def misses(x: Array, y: Array, z: Array, diagonal: Array, shares: np.ndarray, some: np.ndarray) -> Array:
            point = (horizon / 2, x, y, z, diagonal)
            members, first, second = (tuple(s.member(point, share) for s in self.sets) for share in (0.0, *shares))
            mixed = tuple(jnp.where(some, a, b) for a, b in zip(first, second, strict=True))
            terms = [self._terms(*point[:2], z, diagonal, played, members) for played in (first, second, mixed)]
            wholes = [self._under(*point[:2], played).generator(y, z, diagonal) for played in (first, mixed)]
            own = jnp.abs(terms[2] - jnp.where(some, terms[0], terms[1])).sum()
            whole = jnp.abs(wholes[1] - wholes[0] - jnp.sum(terms[2] - terms[0]))
            size = jnp.abs(jnp.stack(terms)).sum() + jnp.abs(wholes[0])
            return own + whole > 1e3 * jnp.finfo(x.dtype).eps * size

        def any_misses() -> Array:
            found = []
            for _ in range(_TRIALS):
                shift, z, diagonal = rng.normal(size=(3, d)).astype(x0.dtype)
                x, y = x0 + shift * jnp.where(x0 == 0, 1, x0) / 10, jnp.ones((), x0.dtype)
                found.append(misses(x, y, z, diagonal, rng.uniform(size=(2, d)), rng.permutation(d) < (d + 1) // 2))
            return jnp.stack(found).any()

        if checks.concrete(jax.jit(any_misses)()):
            raise ValueError(
                "The controls do not separate: entry i may enter only coordinate i's drift and diffusion, and a term "
                "of the reward that no other entry does. Leave out `separable=True`."
            )


def control(
    drift: Any,
    diffusion: Any,
    terminal: Callable[..., Any] | None = None,
    *,
    controls: Controls,
    x0: Any,
    horizon: Any,
    reward: Any = 0.0,
    discount: Any = 0.0,
    sense: str = "max",
    obstacle: Callable[..., Any] | None = None,
    boundary: Any = None,
    events: Any = None,
    jumps: Any = None,
    ergodic: bool = False,
) -> Problem:
    """The best expected discounted `∫ reward dt + terminal(X_T)`, where `dX = drift dt + diffusion dW`.

    Each of the four coefficients is a constant or a function of `(t, x, a)`.

    Args:
        drift: Of shape `(d,)`, or a scalar for all coordinates.
        diffusion: A matrix of shape `(d, m)`; or, much faster, a vector or a scalar if it is diagonal.
        terminal: `g(x)`. With no horizon it may be left out, and is the `guess` of `Stationary`.
        controls: `Finite`, `Box` or `Formula`.
        x0: The start.
        horizon: The terminal time, or None for a stationary problem.
        reward: The running reward, or cost: a scalar, or one term for each coordinate.
        discount: The discount rate.
        sense: "max" or "min".
        obstacle: As in `Problem`. Whoever may stop seeks the larger value, whatever `sense` is.
        boundary: As in `Problem`.
        events: As in `Problem`.
        jumps: As in `Problem`.
        ergodic: With no horizon, seek the best long-run mean of the reward.

    Example:
        ```python
        jp.models.control(
            drift=lambda t, x, a: a, diffusion=0.4, terminal=wave, controls=jp.models.Box(-1, 1), x0=0.0, horizon=1.0
        )
        ```
    """
    signs = (sign_of("sense", sense, ("max", "min")),)
    rest = {"x0": x0, "horizon": horizon, "obstacle": obstacle, "boundary": boundary, "events": events, "jumps": jumps}
    return _build(
        (drift, diffusion, reward, discount), {"controls": controls}, signs, terminal, ergodic=ergodic, **rest
    )


def game(
    drift: Any,
    diffusion: Any,
    terminal: Callable[..., Any] | None = None,
    *,
    maximiser: Controls,
    minimiser: Controls,
    x0: Any,
    horizon: Any,
    reward: Any = 0.0,
    discount: Any = 0.0,
    first: str = "maximiser",
    obstacle: Callable[..., Any] | None = None,
    boundary: Any = None,
    events: Any = None,
    jumps: Any = None,
    ergodic: bool = False,
) -> Problem:
    """A zero-sum game: as `control`, with coefficients of `(t, x, a, b)`, where `a` maximises and `b` minimises.

    The player who is `first` chooses without seeing the other's choice. So "maximiser" gives the lower value,
    `sup_a inf_b`, and "minimiser" the upper one.

    Args:
        drift: As in `control`.
        diffusion: As in `control`.
        terminal: As in `control`.
        maximiser: The set of `a`: `Finite`, `Box` or `Formula`.
        minimiser: The set of `b`.
        x0: As in `control`.
        horizon: As in `control`.
        reward: As in `control`.
        discount: As in `control`.
        first: "maximiser" or "minimiser".
        obstacle: As in `control`.
        boundary: As in `control`.
        events: As in `control`.
        jumps: As in `control`.
        ergodic: As in `control`.

    Example:
        ```python
        pushes = {"maximiser": jp.models.Finite([-1, 1]), "minimiser": jp.models.Finite([-0.5, 0.5])}
        jp.models.game(drift=lambda t, x, a, b: a + b, diffusion=0.4, terminal=wave, **pushes, x0=0.0, horizon=1.0)
        ```
    """
    sign = sign_of("first", first, ("maximiser", "minimiser"))
    sets = {"maximiser": maximiser, "minimiser": minimiser}
    rest = {"x0": x0, "horizon": horizon, "obstacle": obstacle, "boundary": boundary, "events": events, "jumps": jumps}
    return _build((drift, diffusion, reward, discount), sets, (sign, -sign), terminal, ergodic=ergodic, **rest)


def _build(
    coefficients: tuple[Any, ...],
    sets: dict[str, Controls],
    signs: tuple[int, ...],
    terminal: Callable[..., Any] | None,
    **rest: Any,
) -> Problem:
    for name, controls in sets.items():
        if not isinstance(controls, Controls):
            raise TypeError(f"`{name}` must be Finite(values), Box(low, high) or Formula(function), not {controls!r}.")
    separable = {controls.separable for controls in sets.values()}
    if len(separable) > 1:
        raise ValueError("Either both players' controls are separable, or neither's. Set `separable` alike on both.")
    names, arguments = ("drift", "diffusion", "reward", "discount"), "t, x, a" + ", b" * (len(sets) - 1)
    drift, diffusion, reward, discount = (
        coefficient(*pair, arguments) for pair in zip(names, coefficients, strict=True)
    )
    generator = Controlled(drift, diffusion, reward, discount, tuple(sets.values()), signs)
    problem = posed(generator, terminal, **rest)
    if True in separable:
        generator.check_separable(problem.x0, jnp.asarray(0 if problem.horizon is None else problem.horizon))
    return problem
