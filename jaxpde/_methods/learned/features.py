"""What the built-in model sees of the state, chosen by looking at g and G."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpde._problem import Equation, Jet, Pattern
from jaxpde._scheme import Cloud, terminal_jet
from jaxpde._support import Stream
from jaxpde._tracing import Traced, finite

# Units see at most this many directions, so that their cost does not grow with the dimension.
MOST_DIRECTIONS = 20
# Points over which g's Hessian is averaged.
_HESSIANS = 64
# If g bends this many times more near the start than where the paths end, the model would spend itself
# cancelling g there, so it is not given g. That is usual for a radial g in many dimensions.
_ROUGHER = 3.0


class Sites(NamedTuple):
    """The features at some points, and the derivatives of each one that is not linear in `x`."""

    t: Float[Array, " #n"]
    f: Float[Array, "features n"]
    terms: Float[Array, "terms n"]
    gradients: list[Float[Array, "d n"]]
    hessians: list[Float[Array, "entries #n"]]


def entries_of(pattern: Pattern, a: Float[Array, "d n"], b: Float[Array, "d n"]) -> Float[Array, "entries n"]:
    """The entries of `a bᵀ`, column by column."""
    return a[pattern.rows] * b[pattern.columns] if pattern.cross else a * b


def column_sums(array: Float[Array, "m n"]) -> Float[Array, " n"]:
    """As a product, since XLA's own sum down the columns is several times slower on a CPU."""
    return jnp.ones(len(array), array.dtype) @ array


class Features(eqx.Module):
    """With `w = (x - centre) / scale`, the features are `projection · w`, then the curved ones.

    Those are some quadratic forms in `w`, less their trend in time, and `gate · g` if g is smooth.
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
    gate: Float[Array, ""]

    @property
    def kinked(self) -> bool:
        return self.terminal is None

    def values(self, t: Array, x: Float[Array, "n d"]) -> tuple[Float[Array, "features n"], Float[Array, "terms n"]]:
        """The features and the terms."""
        w = ((x - self.centre) / self.scale).T
        curved = (
            jnp.stack([column_sums(form @ w * w) for form in self.forms])
            - self.offsets[:, None]
            - self.trends[:, None] * t
        )
        if self.terminal is not None:
            curved = jnp.concatenate([curved, self.gate * finite(jax.vmap(self.terminal)(x)[None] - self.level)])
        terms = jnp.concatenate([jnp.ones_like(w[:1]), w, w**2 / len(w), curved])
        return jnp.concatenate([self.projection @ w, curved]), terms

    def sites(self, t: Array, x: Float[Array, "n d"], pattern: Pattern) -> Sites:
        gradients = [2 * (form @ ((x - self.centre) / self.scale).T) / self.scale[:, None] for form in self.forms]
        hessians = list((2 * jax.vmap(pattern.take)(self.forms) / pattern.outer(self.scale, self.scale))[:, :, None])
        if self.terminal is not None:
            _, z, gamma = jax.vmap(lambda x: pattern.jet(self.terminal, x))(x)  # type: ignore[arg-type]
            gradients.append(self.gate * finite(z.T))
            hessians.append(self.gate * finite(gamma.T))
        return Sites(t, *self.values(t, x), gradients, hessians)


def _unit(array: Array) -> Array:
    """Scaled to a Frobenius norm of one, unless it is zero."""
    largest = jnp.abs(array).max()
    array = array / jnp.where(largest > 0, largest, 1)
    return array / jnp.maximum(jnp.sqrt(jnp.sum(array**2)), 1)


def _directions(
    equation: Equation, cloud: Cloud, probes: tuple[Array, Array, Jet], pulls: Array, height: Array, stream: Stream
) -> tuple[Float[Array, "directions d"], Float[Array, "d d"]]:
    """The directions in `w` that the units see, and the projector on those along which the solution can vary.

    If g, G and the obstacle ignore a direction, then so does the solution, and the units are spared from fitting it.
    Gradients suggest such directions, and values confirm them, since a gradient misses a jump.
    """
    (t, x, jets), d, scale = probes, equation.d, cloud.scale
    eps, identity = float(jnp.finfo(x.dtype).eps), jnp.eye(d, dtype=x.dtype)
    pulls = jnp.where(jnp.abs(pulls).max() > eps**0.5 * height, pulls, 0)  # Else they are rounding.
    slopes = jnp.concatenate([_unit(finite(jets.z) * scale), _unit(pulls)])
    strengths, axes = jnp.linalg.eigh(slopes.T @ slopes)
    active = (axes * (strengths >= 100 * eps * strengths[-1])).T
    span = active.T @ active

    # g's own Hessian may be zero, which would hide how the diffusion depends on x.
    units = Jet(jnp.ones((), x.dtype), 1 / scale, 1 / equation.pattern.outer(scale, scale))
    jets = jax.tree.map(
        lambda a, unit: a + height * unit * stream.child(a.ndim).normal(a.dtype, *a.shape) / d, jets, units
    )

    def seen(t: Array, x: Array, jet: Jet) -> Array:
        obstacle = [] if equation.obstacle is None else [equation.obstacle(t, x)]
        return jnp.stack([equation.terminal(x), equation.horizon * equation(t, x, jet), *obstacle])

    mean = x.mean(axis=0)
    both = jnp.stack([x, mean + (x - mean) / scale @ span * scale])
    whole, projected = jax.vmap(jax.vmap(seen), (None, 0, None))(t, both, jets)
    ignored = (jnp.abs(whole - projected) <= eps**0.5 * (height + jnp.abs(whole))).all() & (jnp.trace(span) < d - 0.5)
    projection = jnp.where(ignored, active, identity if d <= MOST_DIRECTIONS else axes.T)
    return projection[-MOST_DIRECTIONS:], jnp.where(ignored, span, identity)


def choose_features(
    equation: Equation,
    cloud: Cloud,
    t: Float[Array, " n"],
    x: Float[Array, "n d"],
    early: Float[Array, "m d"],
    stream: Stream,
) -> tuple[Features, Float[Array, "n d"]]:
    """From points `x` of the final cloud, and `early` ones near the start.

    Also gives, at each `x`, the gradient in `w` of the source that g sees.
    """
    d, dtype, scale = equation.d, equation.dtype, cloud.scale
    centre = cloud.mean.mean(axis=0)
    jets = jax.vmap(lambda x: terminal_jet(equation, x))(jnp.concatenate([x, early]))
    late, soon = (jnp.abs(part[:, :d] * scale**2).sum(axis=1).mean() for part in jnp.split(jets.gamma, [len(x)]))
    jets = jax.tree.map(lambda a: a[: len(x)], jets)
    sources, pulls = jax.vmap(jax.value_and_grad(lambda x, t, jet: equation(t, x, jet)))(x, t, jets)
    sources, pulls, values = (
        equation.horizon * finite(sources),
        equation.horizon * finite(pulls) * scale,
        finite(jets.y),
    )
    height = jnp.maximum(values.std(), jnp.median(jnp.abs(sources - jnp.median(sources))) / 4)
    height = jnp.maximum(height, jnp.sqrt(jnp.finfo(dtype).eps) * (jnp.abs(values) + jnp.abs(sources)).mean())
    height = jnp.where(height > 0, height, 1)

    projection, span = _directions(equation, cloud, (t, x, jets), pulls, height, stream)

    # The squared distance, g's mean Hessian, and its square, which a quadratic term in G gives rise to.
    hessian = jax.vmap(jax.hessian(equation.terminal))(x[:_HESSIANS])
    hessian = _unit(finite(hessian).mean(axis=0) * jnp.outer(scale, scale))
    forms = jnp.stack([_unit(span), hessian, _unit(hessian @ hessian)]) / 2**0.5
    gaps = cloud.mean[jnp.array([0, -1])] - centre
    squares = (cloud.variance[jnp.array([0, -1])] + gaps**2) / scale**2
    first, last = squares @ jnp.diagonal(forms, axis1=1, axis2=2).T
    smooth = not equation.kinked
    features = Features(
        centre=centre,
        scale=scale,
        projection=projection,
        forms=forms,
        offsets=first,
        trends=(last - first) / equation.horizon,
        level=values.mean(),
        height=height,
        terminal=equation.terminal if smooth else None,
        gate=jnp.where(soon <= _ROUGHER * late, 1 / height, 0),
    )
    return features, pulls
