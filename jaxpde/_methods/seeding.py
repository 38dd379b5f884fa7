"""The first guess of the built-in model: units placed where g and the source bend."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxpde._core.equation import Equation
from jaxpde._core.stream import Stream
from jaxpde._methods.features import choose_features
from jaxpde._methods.ridges import Motion, Ridges, Shape, kinds
from jaxpde._methods.slices import Coverage

# g's gradient is compared at points this share of the cloud's scale apart. Few such pairs straddle two kinks.
_GAP = 0.06
# The first slope of a unit on a kink, and of any other, per standard deviation of the state.
_SHARP, _GENTLE = 8.0, 1.0
# The rate at which a unit's squared width grows, over its squared slope: about a logistic law's 3 / π².
_SPREADING = 0.3


def seed(equation: Equation, coverage: Coverage, t: Array, x: Array, units: int, stream: Stream) -> Ridges:
    """A model for points `(t, x)` spread over the cloud. Its amplitudes are zero, and it equals g if g is smooth."""
    features, pulls = choose_features(equation, coverage.cloud, t, x)
    dtype, flat, kinked = equation.dtype, len(features.projection), features.kinked
    nudge = _GAP * features.scale * stream.child(0).normal(dtype, *x.shape)
    up, down = jnp.split(jax.vmap(jax.grad(equation.terminal))(jnp.concatenate([x + nudge, x - nudge])), 2)
    bends = jnp.nan_to_num((up - down) * features.scale / (2 * _GAP), posinf=0, neginf=0)
    # A kink is a rare, large bend: its normal is the bend's direction. Sources count for less where there are any.
    candidates = jnp.concatenate([bends, pulls / (10 if kinked else 1)]) @ features.projection.T / features.height
    picked = _spread_out(candidates, units, stream.child(1))

    noise = stream.child(2).normal(dtype, units, flat + 8)
    directions = candidates[picked] + 1e-3 * noise[:, :flat]
    directions /= jnp.linalg.norm(directions, axis=1, keepdims=True)
    ramps, steps = kinds(units, kinked)
    rank = jnp.arange(units)
    sharp = kinked & (rank < ramps) & (rank % 3 != 2)
    slopes = jnp.where(sharp, _SHARP, _GENTLE * jnp.exp(0.4 * noise[:, flat]))
    f, terms = jax.vmap(features.values)(t[picked % len(t)], x[picked % len(t)])
    # Every fourth smooth unit starts on the curved features instead.
    on_curved = (~sharp & (rank % 4 == 3))[:, None]
    curved = jnp.where(on_curved, noise[:, flat + 1 : 1 + f.shape[1]] / 4, 0)
    weights = jnp.concatenate([jnp.where(on_curved, 0, slopes[:, None] * directions), curved], axis=1)
    bias = jnp.where(on_curved[:, 0] | (rank >= steps), noise[:, -1], -jnp.sum(weights * f, axis=1))

    linear = jnp.zeros_like(terms[0]).at[-1].set(0 if kinked else 1)
    zeros = jnp.zeros(units, dtype)
    spreading = _SPREADING**0.5 * jnp.linalg.norm(weights, axis=1)
    motion = Motion(zeros, spreading, jnp.zeros((3, units), dtype), jnp.zeros((2, len(linear)), dtype))
    return Ridges(Shape(weights, bias, zeros, linear), motion, features, coverage)


def _spread_out(vectors: Array, count: int, stream: Stream) -> Array:
    """Picks long vectors at random, each time discounting those that are parallel to the one just picked."""
    lengths = jnp.linalg.norm(vectors, axis=1) + 1e-6
    directions = vectors / lengths[:, None]

    def pick(scores: Array, _: None) -> tuple[Array, Array]:
        best = jnp.argmax(scores)
        return (scores - 1.5 * (directions @ directions[best]) ** 4).at[best].set(-jnp.inf), best

    scores = 2 * jnp.log(lengths) + stream.uniform(vectors.dtype, len(vectors))
    return jax.lax.scan(pick, scores, length=count)[1]
