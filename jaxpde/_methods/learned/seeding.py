"""The first guess of the built-in model: units placed where g and the source bend."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpde._methods.learned.features import Features, choose_features
from jaxpde._methods.learned.ridges import Motion, Ridges, Shape, map_own
from jaxpde._methods.learned.walls import nearest_walls, with_images
from jaxpde._methods.sampling import Design
from jaxpde._problem import Equation
from jaxpde._scheme import Cloud
from jaxpde._support import Stream, either, normalised, replaced
from jaxpde._tracing import Regularity, Traced, each, finite

# Segments searched for a kink, and the halvings that leave one kink in each.
_SEGMENTS, _HALVINGS = 256, 12
_EARLY = 128
# The first slope of a unit that sits on a kink, and the least slope of any other, per standard deviation.
_SHARP, _GENTLE = 40.0, 0.7
# The share of the units that are ramps, and that are ramps or steps. The rest are waves.
_KINDS = {
    Regularity.SMOOTH: (1 / 4, 1 / 2),
    Regularity.KINKS: (2 / 3, 11 / 12),
    Regularity.JUMPS: (1 / 3, 11 / 12),
}


def seed(equation: Equation, cloud: Cloud, design: Design, points: int, units: int, stream: Stream) -> Ridges:
    """Its amplitudes are zero, and it equals g if that is among its features."""
    t, late = stream.child(3).uniform(equation.dtype, points) * equation.horizon, jnp.arange(points + _EARLY) < points
    x, early = jnp.split(design.draw(equation, late.astype(t.dtype), stream.child(4)), [points])
    features, pulls = choose_features(equation, cloud, t, x, early, stream.child(5))
    return _placed(equation, features, x, pulls, units, stream)


def place_units(
    equation: Equation, features: Features, design: Design, points: int, units: int, stream: Stream, share: Array
) -> Ridges:
    """The same on features that are given, for a period that lasts this share of the horizon."""
    x = design.draw(equation, jnp.ones(points, equation.dtype), stream.child(4))
    ridges = _placed(equation, features, x, jnp.zeros_like(x), units, stream)
    return replaced(ridges, motion=ridges.motion._replace(spreading=jnp.sqrt(share) * ridges.motion.spreading))


def _placed(equation: Equation, features: Features, x: Array, pulls: Array, units: int, stream: Stream) -> Ridges:
    """A system's units are placed for a mixture of the components, with weights that cannot cancel by symmetry."""
    if (m := equation.components) is None:
        return _placed_for_one(equation, features, x, pulls, units, stream)
    weights = (1 + jnp.arange(m) / m) * features.height[0] / features.height / m
    mixture = Traced.of(lambda w: weights @ each(lambda g: g(w), equation.terminal, m), equation.dtype, (equation.d,))
    ridges = _placed_for_one(replaced(equation, terminal=mixture), features, x, pulls, units, stream)
    shape, motion = (map_own(lambda a: jnp.broadcast_to(a, (m, *a.shape)), half) for half in ridges.parameters)
    return ridges.with_parameters((shape, motion))


def _placed_for_one(
    equation: Equation, features: Features, x: Array, pulls: Array, units: int, stream: Stream
) -> Ridges:
    f = features.values(jnp.zeros(1, x.dtype), x)
    flat, dtype, rank = len(features.projection), equation.dtype, np.arange(units)
    noise = stream.child(0).normal(dtype, len(f) + 4, units)
    ramps, steps = (math.ceil(units * share) for share in _KINDS[equation.regularity])
    if equation.kinked:
        normals, places = _kinks(equation, features, x)
        both, targets = with_images(equation, x, features.scale)
        seen = features.values(jnp.zeros(1, x.dtype), both) if both is not x else f
        best = _most_useful(equation, normals @ seen - places[:, None], seen, targets, (units + 2) // 3)
        # A third of the units sit on the kinks. The rest lie beside them, blunter, for what diffusion adds.
        chosen, sharp = best[rank % len(best)], rank < len(best) * (2 if ramps < units / 2 else 1)
        slopes = jnp.where(sharp, _SHARP, 4 * jnp.exp(noise[-1]))
        directions, centres = normals[chosen], places[chosen] + jnp.where(sharp, 0, noise[-2] / slopes)
        on_curved = rank >= units - units // 16
        # The last few look where the source varies, if it does.
        on_source = (rank >= units - units // 6) & (jnp.abs(pulls).max() > 0)
        along_source = _widened(normalised(pulls[rank % len(x)] @ features.projection.T), len(f))
        directions = jnp.where(on_source[:, None], along_source, directions)
        # A wave never widens, so a short one would stay shorter than the scheme's jumps and feed on its own noise.
        slopes = jnp.where(on_source | (rank >= steps), _GENTLE * jnp.exp(noise[-1] / 2), slopes)
    else:
        nudges = features.scale * stream.child(1).normal(dtype, *x.shape)
        gradients, bends = jax.vmap(lambda x, nudge: jax.jvp(jax.grad(equation.terminal), (x,), (nudge,)))(x, nudges)
        gradients, bends = (finite(a * features.scale) for a in (gradients, bends))
        candidates = jnp.concatenate([bends, pulls]) @ features.projection.T / features.mine(features.height)
        chosen = _spread_out(candidates, units, stream.child(2))
        directions = _widened(normalised(candidates[chosen] + 1e-3 * noise[:flat].T), len(f))
        frequency = jnp.linalg.norm(bends) / jnp.linalg.norm(gradients)
        slopes = jnp.fmax(jnp.minimum(frequency, _SHARP), _GENTLE) * jnp.exp(noise[-1] / 2)
        centres = jnp.sum(directions * f[:, chosen % len(x)].T, axis=1)
        on_curved = rank % 4 == 3

    # Half of the units on curved features start as functions of one alone: g, or else one of its sums or maxima.
    curved, ones = noise[:-4].T / 4 * (np.arange(len(f)) >= flat), np.eye(len(f), dtype=dtype)
    if not equation.kinked:
        alone = jnp.where(features.gate > 0, ones[-1], ones[np.resize(features.pooled or [flat], units)])
        curved = jnp.where((rank % 8 == 3)[:, None], alone * (1 + noise[-3, :, None] / 2), curved)
    weights = jnp.where(on_curved[:, None], curved, slopes[:, None] * directions)
    bias = jnp.where(on_curved | (rank >= steps), noise[-4], -slopes * centres)
    linear = features.guess
    # The cloud's scale is that of the largest diffusion, under which spreading would equal the slope.
    spreading = jnp.linalg.norm(weights, axis=1) * (0.75 if equation.kinked else 0.4) * jnp.exp(noise[-3] / 6)
    zeros = jnp.zeros(units, dtype)
    motion = Motion(zeros, zeros, spreading, jnp.zeros((3, units), dtype), jnp.zeros((3, len(linear)), dtype))
    return Ridges(Shape(weights, bias, zeros, linear), motion, features, (ramps, steps))


def _widened(directions: Float[Array, "n flat"], features: int) -> Float[Array, "n features"]:
    return jnp.pad(directions, ((0, 0), (0, features - directions.shape[1])))


def _kinks(equation: Equation, features: Features, x: Array) -> tuple[Float[Array, "n f"], Float[Array, " n"]]:
    """Planes `normal · f = place` along which g may have a kink or a jump, found by halving segments between points.

    Through each point found there is a flat one, and a level set of each of g's sums and maxima.
    """
    jumps = equation.regularity == Regularity.JUMPS

    def look(x: Array) -> tuple[Array, Array, Array]:
        value, gradient = jax.vmap(jax.value_and_grad(equation.terminal))(x)
        return x, value, finite(gradient * features.scale)

    def change(a: tuple[Array, ...], b: tuple[Array, ...]) -> Array:
        return jnp.linalg.norm(a[2] - b[2], axis=1) + (jnp.abs(a[1] - b[1]) if jumps else 0)

    def halve(ends: tuple[tuple[Array, ...], tuple[Array, ...]], _: None) -> tuple[object, None]:
        a, b = ends
        middle = look((a[0] + b[0]) / 2)
        return jax.vmap(either)(change(a, middle) > change(middle, b), (a, middle), (middle, b)), None

    everywhere = look(x)
    ends = tuple(tuple(jnp.roll(a, k, axis=0)[:_SEGMENTS] for a in everywhere) for k in (0, 1))
    (a, b), _ = jax.lax.scan(halve, ends, length=_HALVINGS)  # type: ignore[arg-type]
    w = (x - features.centre) / features.scale
    # A jump shows no normal, and a flat stretch nothing at all. They take g's overall direction.
    overall = (everywhere[1] - features.mine(features.level)) @ (w - w.mean(axis=0)) / len(w)
    bend = b[2] - a[2]
    seen = jnp.linalg.norm(bend, axis=1, keepdims=True) > jnp.abs(a[1] - b[1])[:, None]
    normals = normalised(jnp.where(seen, bend, overall) @ features.projection.T)
    points = (a[0] + b[0]) / 2
    if equation.domain is not None and equation.domain.absorbing.any():  # Those segments all lie inside.
        near = nearest_walls(equation, x, features.scale, _SEGMENTS // 4, equation.domain.absorbing)
        across = jax.vmap(jax.grad(lambda w, wall: equation.domain.levels(w)[wall]))(near.feet, near.walls)  # type: ignore[union-attr]
        points = jnp.concatenate([points, near.feet])
        normals = jnp.concatenate([normals, normalised(finite(across) * features.scale @ features.projection.T)])
    f = features.values(jnp.zeros(1, x.dtype), points)
    pooled = [jnp.zeros_like(f.T).at[:, k].set(1) for k in features.pooled]
    normals = jnp.stack([_widened(normals, len(f)), *pooled])
    return normals.reshape(-1, len(f)), jnp.sum(normals * f.T, axis=2).ravel()


def _most_useful(equation: Equation, distances: Float[Array, "kinks n"], f: Array, g: Array, count: int) -> Array:
    """Picks kinks one by one, each time the one that best explains what the others leave of g."""
    jumps = equation.regularity == Regularity.JUMPS
    columns = (distances > 0).astype(g.dtype) if jumps else jnp.maximum(distances, 0)
    rows = jnp.concatenate([g[None], columns])
    affine = jnp.linalg.qr(jnp.concatenate([jnp.ones_like(f[:1]), f]).T)[0]
    rows -= rows @ affine @ affine.T
    products = rows @ rows.T
    # Damping keeps a copy of a chosen kink from passing for a new one, by the rounding between them.
    floor = 1e-4 * jnp.diag(products)[1:].max() + jnp.finfo(g.dtype).tiny

    def pick(products: Array, _: None) -> tuple[Array, Array]:
        best = jnp.argmax(products[0, 1:] ** 2 / (jnp.diag(products)[1:] + floor))
        row = products[best + 1]
        return products - jnp.outer(row, row / (row[best + 1] + floor / 100)), best

    return jax.lax.scan(pick, products, length=count)[1]


def _spread_out(vectors: Array, count: int, stream: Stream) -> Array:
    """Picks long vectors at random, each time discounting those that are parallel to the one just picked."""
    lengths = jnp.linalg.norm(vectors, axis=1) + 1e-6
    directions = vectors / lengths[:, None]

    def pick(scores: Array, _: None) -> tuple[Array, Array]:
        best = jnp.argmax(scores)
        return (scores - 1.5 * (directions @ directions[best]) ** 4).at[best].set(-jnp.inf), best

    scores = 2 * jnp.log(lengths) + stream.uniform(vectors.dtype, len(vectors))
    return jax.lax.scan(pick, scores, length=count)[1]
