"""What G is asked about before there is a solution: g's own derivatives, and the same with other Hessians.

Those look for the far side of each kink. A guess counts only where `G_γ` is locally constant, as it is when the optimal
control sits at a bound. That keeps out the points where a generator such as `-z²/γ` is singular or flat, which its
solution never visits.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpde._problem import Equation, Jet
from jaxpde._tracing import finite

# A Hessian this many times the terminal function's is past every kink, and its square fits in float32.
_FAR = 1e6
# Slopes that agree this closely, when the Hessian is doubled, count as constant.
_CONSTANT = 1e-3
# Beyond this dimension, the diagonal of g's Hessian comes from so many products, each of which serves many axes.
# That is exact if g couples only near neighbours, and otherwise as good a guess at the solution's as g's own.
_EXACT_DIAGONAL, _PRODUCTS = 128, 16


def all_finite(*arrays: Array) -> Bool[Array, ""]:
    return jnp.stack([jnp.isfinite(array).all() for array in arrays]).all()


def terminal_jet(equation: Equation, x: Array) -> Jet:
    """g's jet, with zero for derivatives that do not exist."""
    if equation.d <= _EXACT_DIAGONAL or equation.pattern.cross:
        y, z, gamma = equation.pattern.jet(equation.terminal, x)
    else:
        (y, z), tangent = jax.linearize(jax.value_and_grad(equation.terminal), x)
        signs = np.random.default_rng(0).choice([-1, 1], equation.d)
        axes = jnp.asarray(signs * (np.arange(equation.d) % _PRODUCTS == np.arange(_PRODUCTS)[:, None]), x.dtype)
        gamma = jnp.sum(axes * jax.vmap(tangent)(axes)[1], axis=0)
    return Jet(y, finite(z), finite(gamma))


def guesses(equation: Equation, t: Array, x: Array, jet: Jet, noise: Array | None) -> tuple[Jet, Jet, Array, Array]:
    """The jet itself and its guesses, G's slopes at each, which are usable, and G at the jet itself."""
    d = equation.d
    identity = (jnp.arange(equation.pattern.size) < d).astype(x.dtype)
    far = _FAR * (1 + jnp.abs(jet.y) + jnp.abs(jet.z).max() + jnp.abs(jet.gamma).max())
    hessians = [jet.gamma, far * identity, -far * identity]
    if noise is not None:
        hessians += [far * noise, -jet.gamma, jnp.abs(jet.gamma).max() * noise]
    gammas = jnp.stack(hessians)
    count = len(gammas)
    values, slopes = jax.vmap(lambda gamma: equation.linearise(t, x, jet._replace(gamma=gamma)))(
        jnp.concatenate([gammas, 2 * gammas])
    )
    slope = jax.tree.map(lambda a: a[:count], slopes)

    def constant(a: Array) -> Array:
        a = a.reshape(2, count, -1)
        return (jnp.abs(a[0] - a[1]) <= _CONSTANT * jnp.abs(a).sum(axis=0)).all(axis=1)

    # `G_y` and `G_z` may grow with γ, which is harmless unless γ is far out.
    rank = jnp.arange(count)
    plausible = constant(slopes.gamma[:, :d]) & ((rank > 3) | (constant(slopes.y) & constant(slopes.z)))
    # Where the control is inside its bounds at the jet itself, the bounds say nothing about the solution.
    plausible &= (slope.gamma[:, :d] >= 0).all(axis=1) & (constant(slopes.gamma[:, :d])[0] | ~all_finite(values[0]))
    usable = jax.vmap(all_finite)(values[:count], *slope) & ((rank == 0) | plausible)
    return jax.vmap(lambda gamma: jet._replace(gamma=gamma))(gammas), slope, usable, values[0]


def diffusions(equation: Equation, t: Array, x: Array) -> tuple[Float[Array, "3 entries"], Bool[Array, " 3"]]:
    """G's slopes in γ at g's own jet and at the two extreme Hessians, and which of them are usable."""
    _, slopes, usable, _ = guesses(equation, t, x, terminal_jet(equation, x), None)
    return jnp.where(usable[:, None], slopes.gamma, 0), usable


def largest_diffusion(equation: Equation, t: Array, x: Array) -> Float[Array, " d"]:
    return diffusions(equation, t, x)[0][:, : equation.d].max(axis=0)
