"""Monte Carlo estimates of the scheme's moments, with nearly all of the noise taken out."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpde._problem import Equation, Jet, Pattern
from jaxpde._scheme import AnyScheme, Local, Moments

# From points and a length for each axis: about what a Taylor quadratic misses, that far up and down each one.
Misses = Callable[[Array, Array], Float[Array, "2 n d"]]


def sampled_step(
    equation: Equation, scheme: AnyScheme, t: Array, x: Array, h: Array, bits: Array, axial: Any, *functions: Any
) -> tuple[Float[Array, " n"], Jet]:
    """The scheme's step back to `t` at these points, and the jets that G was given. `functions` are as below."""
    local, (phi, guide, guide_jets) = jax.vmap(scheme.at, (None, 0))(t, x), functions
    moments = sample_moments(local, phi, guide, guide_jets, x, h, bits, equation.pattern, axial)
    return jax.vmap(lambda local, x, moments: local.step(equation, t, x, h, moments))(local, x, moments), moments.jet


def sample_moments(
    local: Local,
    phi: Callable[[Array], Array],
    guide: Callable[[Array], Array],
    guide_jets: Callable[[Array, Pattern], Jet],
    x: Float[Array, "n d"],
    h: Array,
    bits: Array,
    pattern: Pattern,
    axial: bool | Misses = False,
) -> Moments:
    """Unbiased estimates of the moments of `phi` at `n` points, whose noise does not grow as `h` shrinks.

    `local` holds the parameters at each point, and `bits`, of shape `(n, draws, d)`, gives ξ. Each draw is used
    with its mirror image. `guide` is any function close to `phi`: its Taylor quadratic is subtracted from the
    samples, and that quadratic's exact moments are added back. The functions take a batch of points.

    With `axial`, the same is done with what the quadratic misses when one coordinate of ξ moves alone. That
    takes `2d` more values of `phi`, and leaves no noise at all for a sum of functions of single coordinates. Where
    that is too many, `axial` can be a function that guesses those misses.
    """
    n, draws, d = bits.shape
    diagonal, guessed = local.sigma0.ndim == 2, None
    if callable(axial) and diagonal and not local.gaussian:
        guessed = axial(x, jnp.sqrt(h / local.p)[:, None] * local.sigma0).transpose(1, 0, 2)
    axial = axial is True and not local.gaussian
    xi = jax.vmap(Local.xi)(local, bits)
    if axial:
        xi = jnp.concatenate([xi, jnp.eye(d, dtype=x.dtype) / jnp.sqrt(local.p)[:, None, None]], axis=1)
    moves = jax.vmap(jax.vmap(Local.move, (None, None, 0)), (0, None, 0))(local, h, xi)
    values = phi(jnp.concatenate([x, (x[:, None] + moves).reshape(-1, d), (x[:, None] - moves).reshape(-1, d)]))
    ups, downs = values[n:].reshape(2, n, -1)
    drawn = moves[:, :draws].reshape(-1, d)
    curvatures = jax.jvp(lambda x: jax.jvp(guide, (x,), (drawn,))[1], (x.repeat(draws, axis=0),), (drawn,))[1]
    needed = pattern if diagonal else Pattern.full(d)

    def at_point(
        local: Local,
        jet: Jet,
        xi: Array,
        moves: Array,
        centre: Array,
        up: Array,
        down: Array,
        curvature: Array,
        guessed: Array | None,
    ) -> Moments:
        if diagonal:
            along, gamma = local.sigma0**2 * jet.gamma[:d], jet.gamma
        else:
            hessian = needed.matrix(jet.gamma)
            along, gamma = jnp.sum(hessian @ local.sigma0 * local.sigma0, axis=0), pattern.take(hessian)
        even, odd = (up + down) / 2 - centre, (up - down) / 2 - moves @ jet.z
        known = Moments(centre, jet.z, gamma, jnp.sum(along))
        xi, even_left, odd_left = xi[:draws], even[:draws] - curvature / 2, odd[:draws]
        if axial or guessed is not None:
            first, second = odd[draws:], even[draws:]
            if guessed is not None:
                first, second = (guessed[0] - guessed[1]) / 2, guessed.mean(axis=0)
            first, second = first * jnp.sqrt(local.p / h), 2 * local.p * second / h - (along if axial else 0)
            known = jax.tree.map(jnp.add, known, local.from_axes(first, second, pattern))
            even_left -= xi**2 @ second * h / 2
            odd_left -= xi @ first * jnp.sqrt(h)
        kernels = jax.vmap(lambda xi: local.kernels(h, xi, pattern))(xi)
        return Moments(
            centre + h * known.trace / 2 + even_left.mean(),
            known.z + odd_left @ kernels.z / draws,
            known.gamma + even_left @ kernels.gamma / draws,
            known.trace + even_left @ kernels.trace / draws,
        )

    return jax.vmap(at_point)(
        local, guide_jets(x, needed), xi, moves, values[:n], ups, downs, curvatures.reshape(n, draws), guessed
    )
