"""The time over which a stationary problem forgets its start, judged along a few axes before solving.

A path is forgotten once it has been discounted, has met a wall, or has mixed. Only the order of magnitude matters.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpde._problem.domain import Domain
from jaxpde._problem.pattern import Argument, Pattern
from jaxpde._tracing import Traced, finite

# Distances from x0, in units of |x0| or of one; and the most axes along which they are tried.
_DISTANCES, _AXES = 2.0 ** np.arange(-10, 11), 16
# A rate below this share of that at which the state moves by its own size counts as none.
_SLOWEST = 1e-4
# With no discount, paths are at rest if they gather less than this share of the value in a horizon.
AT_REST = 1e-4
# Newton's steps towards the level at which G vanishes.
_ITERATIONS = 40


def time_scale(
    generator: Traced, guess: Traced, domain: Domain | None, pattern: Pattern, x0: Float[Array, " d"]
) -> Float[Array, ""]:
    """To hold the state within a distance L takes the drift, a control or the diffusion some rate each.

    The least over L of their sum is about the rate of mixing, as in a variational estimate of a ground state.
    """
    d, dtype, t = len(x0), x0.dtype, jnp.zeros((), x0.dtype)
    y, z, gamma = map(finite, pattern.jet(guess, x0))
    if generator.slopes_read([Argument.Y])[0]:
        y = balanced(lambda y: generator(t, x0, y, z, gamma), y)
    axes = np.unique(np.linspace(0, d - 1, _AXES).round().astype(int))
    unit = jnp.where(x0 == 0, 1, jnp.abs(x0))[axes]
    lengths = unit[:, None] * _DISTANCES.astype(dtype)
    source, (discount, drift, diffusion) = jax.value_and_grad(generator, (2, 3, 4))(t, x0, y, z, gamma)
    drift, diffusion = finite(drift)[axes], jnp.abs(finite(diffusion))[axes]

    def along(direction: Array, lengths: Array, drift: Array, diffusion: Array) -> tuple[Array, Array]:
        def pushed(x: Array, z: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda z: generator(t, x, y, z, gamma), (z,), (direction,))

        def at(step: Array) -> tuple[Array, ...]:
            value, moved = pushed(x0 + step * direction, z)
            rate = jnp.maximum((drift - moved) / step, 0)
            beyond = jnp.zeros(1, bool) if domain is None else ~(domain.levels(x0 + step * direction) >= 0)
            if domain is not None and domain.cycles:
                rate /= abs(step) * 2 <= jnp.min(jnp.diff(domain.seams)[:, 0] / direction[np.array(domain.cycles)])
            absorbed = beyond & (domain is not None and domain.absorbing)
            return rate + diffusion / step**2, steering * (source - value), beyond.any(), absorbed.any()

        steering = finite(jax.jvp(lambda z: pushed(x0, z)[1], (z,), (direction,))[1])
        rates, costs, beyond, absorbed = jax.vmap(jax.vmap(at))(jnp.stack([-lengths, lengths]))
        # A control holds the state only in a well. If one side is always better, as more wealth is, it lets it go.
        well = ((costs > 0) | beyond).any(axis=1).all()
        rates += well * jnp.sqrt(jnp.abs(costs)) / lengths
        mixing = jnp.nanmin(jnp.nanmean(jnp.where(beyond, jnp.nan, rates), axis=0))
        width = jnp.where(beyond, lengths, jnp.inf).min(axis=1).sum()
        return finite(mixing), absorbed.any() * np.pi**2 * diffusion / width**2

    mixing, leaving = jax.vmap(along)(jnp.asarray(axes[:, None] == np.arange(d), dtype), lengths, drift, diffusion)
    rate = jnp.abs(finite(discount)) + mixing.min() + d * leaving.mean()
    unit = jnp.maximum(unit, unit.max() / 100)  # A coordinate may start near zero by chance.
    own = (diffusion / unit**2 + jnp.abs(drift) / unit).max()
    rate = jnp.where(rate > _SLOWEST * own, rate, own / 4)
    return 1 / jnp.where(rate > 0, rate, 1)


def balanced(source: Callable[[Array], Array], guess: Float[Array, ""]) -> Float[Array, ""]:
    """A stable root of the source, or else the guess. Where the discount depends on `u`, a guess can be far off it."""

    def advance(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        y, limit = state[0], jnp.maximum(abs(state[0]), 1)
        value, slope = jax.value_and_grad(source)(y)
        step = jnp.clip(value / abs(slope), -limit, limit)
        return y + step, (slope < 0) & (abs(step) < jnp.finfo(y.dtype).eps ** 0.5 * limit)

    root, found = jax.lax.fori_loop(0, _ITERATIONS, advance, (guess, jnp.array(False)))
    return jnp.where(found, root, guess)
