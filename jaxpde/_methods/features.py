"""What the built-in model sees of the state, chosen by looking at g and G."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpde._analysis.probes import Cloud, terminal_jet
from jaxpde._core.equation import Equation
from jaxpde._core.pattern import Pattern
from jaxpde._core.traced import Regularity, Traced

# Units see at most this many directions, so that their cost does not grow with the dimension.
_MOST_DIRECTIONS = 20
# Points over which g's Hessian is averaged.
_HESSIANS = 64


class Site(NamedTuple):
    """The features at one point, and the derivatives of those that are not linear in `x`."""

    t: Float[Array, ""]
    f: Float[Array, " features"]
    terms: Float[Array, " terms"]
    gradients: Float[Array, "curved d"]
    hessians: Float[Array, "curved entries"]


class Features(eqx.Module):
    """With `w = (x - centre) / scale`, the features are `projection · w`, then the curved ones.

    Those are some quadratic forms in `w`, less their trend in time, and g itself if it is smooth.
    The terms, which enter the model linearly, are 1, each `w_i`, each `w_i² / d`, and the curved features.
    `level` and `height` are the typical value and spread of `u`.
    """

    centre: Float[Array, " d"]
    scale: Float[Array, " d"]
    projection: Float[Array, "directions d"]
    forms: Float[Array, "forms d d"]
    offsets: Float[Array, " forms"]
    trends: Float[Array, " forms"]
    level: Float[Array, ""]
    height: Float[Array, ""]
    terminal: Traced | None

    @property
    def kinked(self) -> bool:
        return self.terminal is None

    def values(self, t: Array, x: Array) -> tuple[Array, Array]:
        """The features and the terms."""
        w = (x - self.centre) / self.scale
        curved = jnp.sum(self.forms @ w * w, axis=1) - self.offsets - self.trends * t
        if self.terminal is not None:
            curved = jnp.append(curved, (self.terminal(x) - self.level) / self.height)
        terms = jnp.concatenate([jnp.ones_like(w[:1]), w, w**2 / len(w), curved])
        return jnp.concatenate([self.projection @ w, curved]), terms

    def speeds(self) -> tuple[Array, Array]:
        """The derivatives in time of the features and the terms."""
        curved = jnp.pad(-self.trends, (0, not self.kinked))
        return jnp.pad(curved, (len(self.projection), 0)), jnp.pad(curved, (1 + 2 * len(self.scale), 0))

    def site(self, t: Array, x: Array, pattern: Pattern) -> Site:
        gradients = 2 * self.forms @ ((x - self.centre) / self.scale) / self.scale
        hessians = 2 * jax.vmap(pattern.take)(self.forms) / pattern.outer(self.scale, self.scale)
        if self.terminal is not None:
            _, z, gamma = pattern.jet(self.terminal, x)
            gradients = jnp.concatenate([gradients, _finite(z)[None] / self.height])
            hessians = jnp.concatenate([hessians, _finite(gamma)[None] / self.height])
        return Site(t, *self.values(t, x), gradients, hessians)


def _finite(array: Array) -> Array:
    return jnp.where(jnp.isfinite(array), array, 0)


def _unit(array: Array) -> Array:
    """Scaled to a Frobenius norm of one, unless it is zero."""
    largest = jnp.abs(array).max()
    array = array / jnp.where(largest > 0, largest, 1)
    return array / jnp.maximum(jnp.sqrt(jnp.sum(array**2)), 1)


def choose_features(
    equation: Equation, cloud: Cloud, t: Float[Array, " n"], x: Float[Array, "n d"]
) -> tuple[Features, Float[Array, "n d"]]:
    """From points spread over the cloud. Also gives, at each, the gradient in `w` of the source that g sees."""
    d, dtype, scale = equation.d, equation.dtype, cloud.scale
    centre = cloud.mean.mean(axis=0)
    jets = jax.vmap(lambda x: terminal_jet(equation, x))(x)
    sources, pulls = jax.vmap(jax.value_and_grad(lambda x, t, jet: equation(t, x, jet)))(x, t, jets)
    sources, pulls, values = equation.horizon * _finite(sources), equation.horizon * _finite(pulls) * scale, _finite(jets.y)
    height = jnp.maximum(values.std(), jnp.median(jnp.abs(sources - jnp.median(sources))) / 4)
    height = jnp.maximum(height, jnp.sqrt(jnp.finfo(dtype).eps) * (jnp.abs(values) + jnp.abs(sources)).mean())

    projection = jnp.eye(d, dtype=dtype)
    if d > _MOST_DIRECTIONS:
        # The directions along which g and the source vary most.
        slopes = jnp.concatenate([_unit(jets.z * scale), _unit(pulls)])
        projection = jnp.linalg.eigh(slopes.T @ slopes)[1][:, -_MOST_DIRECTIONS:].T

    # The squared distance, g's mean Hessian, and its square, which a quadratic term in G gives rise to.
    hessian = jax.vmap(jax.hessian(equation.terminal))(x[:_HESSIANS])
    hessian = _unit(_finite(hessian).mean(axis=0) * jnp.outer(scale, scale))
    forms = jnp.stack([jnp.eye(d, dtype=dtype) / d**0.5, hessian, _unit(hessian @ hessian)]) / 2**0.5
    gaps = cloud.mean[jnp.array([0, -1])] - centre
    squares = (cloud.variance[jnp.array([0, -1])] + gaps**2) / scale**2
    first, last = squares @ jnp.diagonal(forms, axis1=1, axis2=2).T
    smooth = equation.terminal.regularity(0) == Regularity.SMOOTH
    features = Features(
        centre=centre,
        scale=scale,
        projection=projection,
        forms=forms,
        offsets=first,
        trends=(last - first) / equation.horizon,
        level=values.mean(),
        height=jnp.where(height > 0, height, 1),
        terminal=equation.terminal if smooth else None,
    )
    return features, pulls
