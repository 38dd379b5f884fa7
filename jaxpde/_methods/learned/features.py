"""What the ridges see of the state, chosen by looking at g and G."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpde._methods.learned.blend import Blend
from jaxpde._methods.learned.curved import Bend, Extreme, Form, Sum, Whole
from jaxpde._problem import Equation, Jet, Pattern
from jaxpde._scheme import Cloud, terminal_jet
from jaxpde._support import Stream, normalised, pick, replaced
from jaxpde._tracing import FIRST, Pool, Traced, at_rows, each, finite, gathered, mine, pools_of

# Units see at most this many directions, so that their cost does not grow with the dimension.
MOST_DIRECTIONS = 20
# Beyond this dimension no feature costs more than d: there is no dense form, and g is not among them.
_LARGEST_DENSE = 128
# Points over which g's Hessian is averaged; and the most sums, and the most maxima, that are taken from g.
_HESSIANS, _SUMS, _EXTREMES = 64, 3, 2
# If g bends this many times more near the start than where the paths end, the model would spend itself
# cancelling g there, so it is not given g. That is usual for a radial g in many dimensions.
_ROUGHER = 3.0

Curved = Form | Sum | Extreme | Blend | Whole


class Sites(NamedTuple):
    """The features at some points, and the derivatives of each one that is not linear in `x`.

    `along` has, for each form `a·γ b` that is wanted, their derivatives along `a`, along `b`, and along both.
    """

    tau: Float[Array, " #n"]
    f: Float[Array, "features n"]
    bends: list[Bend]
    along: Float[Array, "forms 3 features n"] | None


class Features(eqx.Module):
    """`projection · (x - centre) / scale`, then the curved ones, each as `gain · (its value - offset - trend · τ)`.

    `level` and `height` are the typical value and spread of `u`. In a system, those and the three arrays before them
    have a first axis for the components, and `choice` is the one that is meant.
    """

    centre: Float[Array, " d"]
    scale: Float[Array, " d"]
    projection: Float[Array, "directions d"]
    curved: tuple[Curved, ...]
    gains: Float[Array, " curved"]
    offsets: Float[Array, " curved"]
    trends: Float[Array, " curved"]
    level: Float[Array, ""]
    height: Float[Array, ""]
    choice: Array | None = None

    def mine(self, stack: Array) -> Array:
        return mine(stack, self.choice)

    @property
    def gate(self) -> Array:
        """g's gain: zero if it is not a feature, and otherwise it is the last."""
        return self.gains[..., -1].min() * isinstance(self.curved[-1], Whole)

    @property
    def guess(self) -> Float[Array, " terms"]:
        """Coefficients of 1 and the features: g, if it is among them, and its blend's change since the horizon."""
        last = jnp.stack([*(kind.weight for kind in self.curved if isinstance(kind, Blend)), self.gate > 0])
        return jnp.pad(last.astype(self.gains.dtype), (1 + len(self.projection) + self.gains.shape[-1] - len(last), 0))

    @property
    def few(self) -> Array:
        """Whether the solution is known to vary in at most half of the directions."""
        return jnp.sum(self.projection**2) < min(len(self.scale), MOST_DIRECTIONS) / 2 + 0.25

    @property
    def pooled(self) -> list[int]:
        """The features that are g's own sums and maxima."""
        sizes = [3 if isinstance(kind, Extreme) else 1 for kind in self.curved]
        places = (len(self.projection) + sum(sizes[:k]) for k in range(len(sizes)))
        return [place for place, kind in zip(places, self.curved, strict=True) if isinstance(kind, Sum | Extreme)]

    def within(self, share: Array, after: Array) -> "Features":
        """For a period that lasts this share of the horizon, and has that share after it.

        Maxima come in twos there. The first is sharp at the period's end, and the second at the horizon.
        """
        later = itertools.cycle((0, 1))
        curved = tuple(
            replaced(kind, pace=share, least=kind.least + next(later) * after) if isinstance(kind, Extreme) else kind
            for kind in self.curved
        )
        return replaced(self, curved=curved, trends=share * self.trends, offsets=self.offsets + after * self.trends)

    def values(self, tau: Array, x: Float[Array, "n d"]) -> Float[Array, "features n"]:
        found = enumerate(value for kind in self.curved for value in kind.values(tau, x))
        gains, offsets, trends = map(self.mine, (self.gains, self.offsets, self.trends))
        curved = [gains[k] * (value - offsets[k] - trends[k] * tau) for k, value in found]
        return jnp.vstack([self.projection @ ((x - self.centre) / self.scale).T, *curved])

    def sites(self, tau: Array, x: Float[Array, "n d"], pattern: Pattern) -> Sites:
        bends = [bend for kind in self.curved for bend in kind.bends(tau, x, pattern)]
        gains, trends = self.mine(self.gains), self.mine(self.trends)
        bends = [
            Bend(gains[k] * gradient, gains[k] * hessian, gains[k] * (rate - trends[k]))
            for k, (gradient, hessian, rate) in enumerate(bends)
        ]

        def along(a: Array, b: Array) -> Array:
            (_, by_a), (by_b, by_both) = jax.jvp(lambda x: jax.jvp(partial(self.values, tau), (x,), (a,)), (x,), (b,))
            return finite(jnp.stack([by_a, by_b, by_both]))

        forms = None if pattern.pairs is None else jax.vmap(along)(*pattern.pairs.transpose(2, 1, 0, 3))
        return Sites(tau, self.values(tau, x), bends, forms)


def _unit(array: Array) -> Array:
    """Scaled to a Frobenius norm of one, unless it is zero."""
    largest = jnp.abs(array).max()
    array = array / jnp.where(largest > 0, largest, 1)
    return array / jnp.maximum(jnp.sqrt(jnp.sum(array**2)), 1)


def _principal(rows: Float[Array, "n d"], stream: Stream) -> tuple[Array, Float[Array, "axes d"]]:
    """The strengths and axes of `rowsᵀ rows`, rising. In many dimensions only the strongest, from a random sketch."""
    if rows.shape[1] <= _LARGEST_DENSE:
        strengths, axes = jnp.linalg.eigh(rows.T @ rows)
        return strengths, axes.T
    sketch = rows @ (rows.T @ stream.normal(rows.dtype, len(rows), 2 * MOST_DIRECTIONS))
    basis = jnp.linalg.qr(rows.T @ sketch)[0]
    strengths, axes = _principal(rows @ basis, stream)
    return strengths, axes @ basis.T


def _marks(equation: Equation) -> Callable[[Array, Array], Array]:
    """All that walls, updates, jumps and the other components' g read of the state."""
    landmarks = equation.landmarks() + ([equation.terminal] if equation.components else [])

    def marks(own: tuple[Equation, list[Any]], t: Array, x: Array) -> Array:
        (equation, landmarks), domain = own, own[0].domain
        walls = [domain.levels(x), domain.values(t, x)] if domain and domain.data else []
        for source in equation.jumps:
            landing = source.landing(t, x, jnp.linspace(0.5, 1, source.marks, dtype=x.dtype))
            walls.append(jnp.stack([source.rate(t, x), equation.terminal(landing)]))
        return jnp.concatenate([x[:0], *walls, *(landmark(x)[None] for landmark in landmarks)])

    return lambda t, x: each(lambda own: marks(own, t, x), (equation, landmarks), equation.components).ravel()


def _seamless(equation: Equation, x: Float[Array, "n d"], scale: Array, height: Array) -> Any:
    """Whether g and its slope go on across each period's seam. If not, it has a kink that its trace does not show."""
    if equation.domain is None or not equation.domain.cycles:
        return True
    on_axes = np.array(equation.domain.cycles)[:, None] == np.arange(equation.d)
    points = jnp.where(on_axes[:, None], equation.domain.seams.T[:, :, None, None], x[:_HESSIANS])
    values, slopes = jax.vmap(jax.value_and_grad(equation.terminal))(points.reshape(-1, equation.d))
    low, high = jnp.split(jnp.column_stack([values, slopes * scale]), 2)
    return (jnp.abs(low - high) <= jnp.finfo(x.dtype).eps ** 0.5 * height).all()


def _directions(
    equation: Equation, cloud: Cloud, probes: tuple[Array, Array, Jet], pulls: Array, height: Array, stream: Stream
) -> tuple[Float[Array, "directions d"], Array]:
    """The directions that the units see; and the projector on those along which the solution can vary.

    If g, G and the obstacle ignore a direction, then so does the solution, and the units are spared from fitting it.
    Gradients suggest such directions, and values confirm them, since a gradient misses a jump.
    """
    (t, x, jets), d, scale = probes, equation.d, cloud.scale
    eps, mean = float(jnp.finfo(x.dtype).eps), x.mean(axis=0)
    pulls = jnp.where(jnp.abs(pulls).max() > eps**0.5 * height, pulls, 0)  # Else they are rounding.
    rows, marks = [_unit(finite(jets.z) * scale), _unit(pulls)], _marks(equation)
    if equation.pinned:
        mixes = stream.child(7).normal(x.dtype, len(x), len(jax.eval_shape(marks, t[0], x[0])))
        slopes = finite(jax.vmap(jax.grad(lambda x, t, mix: mix @ marks(t, x)))(x, t, mixes)) * scale
        rows.append(_unit(normalised(slopes)))
    strengths, axes = _principal(jnp.concatenate(rows), stream.child(0))
    active = axes * (strengths >= 100 * eps * strengths[-1])[:, None]

    # g's own Hessian may be zero, which would hide how the diffusion depends on x.
    units = Jet(jnp.ones((), x.dtype), 1 / scale, 1 / equation.pattern.outer(scale, scale))
    jets = jax.tree.map(
        lambda a, unit: a + height * unit * stream.child(a.ndim).normal(a.dtype, *a.shape) / d, jets, units
    )

    def seen(t: Array, x: Array, jet: Jet) -> Array:
        def own(equation: Equation) -> Array:
            obstacle = [] if equation.obstacle is None else [equation.obstacle(t, x)]
            return jnp.stack([equation.terminal(x), equation.horizon * equation(t, x, jet), *obstacle])

        return jnp.concatenate([each(own, equation, equation.components).ravel(), finite(marks(t, x))])

    both = jnp.stack([x, mean + (x - mean) / scale @ active.T @ active * scale])
    whole, projected = jax.vmap(jax.vmap(seen), (None, 0, None))(t, both, jets)
    ignored = (jnp.abs(whole - projected) <= eps**0.5 * (height + jnp.abs(whole))).all() & (
        jnp.sum(active**2) < d - 0.5
    )
    projection = jnp.where(ignored, active, jnp.eye(d, dtype=x.dtype) if d <= MOST_DIRECTIONS else axes)
    if d > _LARGEST_DENSE:
        return projection[-MOST_DIRECTIONS:], jnp.where(ignored, 0, jnp.ones_like(scale))
    return projection[-MOST_DIRECTIONS:], jnp.where(ignored, active.T @ active, jnp.eye(d, dtype=x.dtype))


def _pools(equation: Equation) -> list[tuple[Traced, Pool]]:
    own = [(equation.terminal, pool) for pool in pools_of(equation.terminal, not equation.kinked)]
    return own + [(f, pool) for f in equation.landmarks() for pool in pools_of(f, False)]


def sums_of(equation: Equation) -> list[Sum]:
    """Those in g, then in the curved walls, then in the updates of g. Saved solutions rely on this order."""
    return [Sum(*pair, rank) for rank, pair in enumerate(pair for pair in _pools(equation) if pair[1].kind == "sum")]


def _curved(equation: Equation, span: Array, x: Float[Array, "n d"], centre: Array, cloud: Cloud) -> tuple[Curved, ...]:
    """Quadratic forms, g's sums, maxima and blend, and g."""
    g, whole = equation.terminal, not equation.kinked and equation.d <= _LARGEST_DENSE
    matrices, scale = [span], cloud.scale
    if whole:  # g's mean Hessian; and its square, which a quadratic term in G gives rise to.
        hessian = _unit(finite(jax.vmap(jax.hessian(g))(x[:_HESSIANS])).mean(axis=0) * jnp.outer(scale, scale))
        matrices += [hessian, hessian @ hessian]
    found, extremes = _pools(equation), ("max", "min")
    distinct = {(pool.kind, pool.owners): (f, pool) for f, pool in reversed(found) if pool.kind in extremes}
    chosen = [pair for pair in found if pair[0] is g and pair[1].kind in extremes]
    chosen += [pair for pair in distinct.values() if pair[0] is not g]
    softened = [Extreme.of(f, pool, equation.kinked, x, scale) for f, pool in chosen[:_EXTREMES]]
    return (
        *(Form(_unit(matrix) / 2**0.5, centre, scale) for matrix in matrices),
        *sums_of(equation)[:_SUMS],
        *[kind for kind in softened for _ in range(1 + equation.updated)],
        *[Blend.of(equation, pool, x, cloud) for _, pool in found if pool.kind == "blend" and whole],
        *([Whole(g)] if whole else []),
    )


def choose_features(
    equation: Equation,
    cloud: Cloud,
    t: Float[Array, " n"],
    x: Float[Array, "n d"],
    early: Float[Array, "m d"],
    stream: Stream,
) -> tuple[Features, Float[Array, "n d"]]:
    """From points `x` of the final cloud, and `early` ones near the start.

    Also gives, at each `x`, the gradient of the source that g sees, per standard deviation. In a system the first
    component chooses the features, each has its own scalings of them, and they share out the points `x`.
    """
    if (m := equation.components) is None:
        return _choose(equation, cloud, t, x, early, stream)
    stacked, pulls = each(lambda own: _choose(own, cloud, t, x, early, stream), equation, m)
    scalings = {name: getattr(stacked, name) for name in ("gains", "offsets", "trends", "level", "height")}
    features = replaced(pick(stacked, 0), **scalings, choice=jnp.asarray(FIRST))
    return features, at_rows(pulls * (stacked.height[0] / stacked.height)[:, None, None], jnp.arange(len(x)) % m)


def _choose(
    equation: Equation, cloud: Cloud, t: Array, x: Array, early: Array, stream: Stream
) -> tuple[Features, Array]:
    d, dtype, scale = equation.d, equation.dtype, cloud.scale
    centre, both = cloud.mean.mean(axis=0), jnp.concatenate([x, early])
    jets = jax.vmap(lambda x: terminal_jet(equation, x))(both)
    late, soon = (jnp.abs(part[:, :d] * scale**2).sum(axis=1).mean() for part in jnp.split(jets.gamma, [len(x)]))
    jets = jax.tree.map(lambda a: a[: len(x)], jets)
    sources, pulls = jax.vmap(jax.value_and_grad(lambda x, t, jet: equation(t, x, jet)))(x, t, jets)
    sources, pulls = equation.horizon * finite(sources), equation.horizon * finite(pulls) * scale
    values = finite(jets.y)
    height = jnp.maximum(values.std(), jnp.median(jnp.abs(sources - jnp.median(sources))) / 4)
    height = jnp.maximum(height, jnp.sqrt(jnp.finfo(dtype).eps) * (jnp.abs(values) + jnp.abs(sources)).mean())
    if equation.pinned:
        others = [finite(jax.vmap(f)(x)).std() for f in equation.updates_of_g()]
        if equation.domain and equation.domain.absorbing.any():
            gaps = finite(jax.vmap(equation.domain.values)(t, x) - values[:, None])
            others.append(jnp.abs(gaps[:, equation.domain.absorbing]).mean() / 2)
        if equation.stationary or equation.components or (equation.domain and equation.domain.absorbing.any()):
            others.append(jnp.median(jnp.abs(sources)) / 4)  # Here even a constant source bends the solution.
        height = jnp.stack([height, *others]).max()
    if equation.components:  # A component that only the others feed is about as large as they are.
        greatest = gathered(height).max()
        height = jnp.where(height > jnp.sqrt(jnp.finfo(dtype).eps) * greatest, height, greatest)
    height = jnp.where(height > 0, height, 1)

    projection, span = _directions(equation, cloud, (t, x, jets), pulls, height, stream)
    curved = _curved(equation, span, x, centre, cloud)
    tau, scalings = (jnp.arange(len(both)) >= len(x)).astype(dtype), []
    for kind in curved:
        for found in kind.values(tau, both):
            last, first = found[: len(x)], found[len(x) :]
            gain, trend = jnp.ones_like(height), first.mean() - last.mean()
            if isinstance(kind, Whole):
                gain, trend = (
                    jnp.where((soon <= _ROUGHER * late) & _seamless(equation, x, scale, height), 1 / height, 0),
                    0 * trend,
                )
            elif isinstance(kind, Blend):
                gain = 1 / height
            elif isinstance(kind, Sum):
                gain = finite(1 / last.std())
            scalings.append(jnp.stack([gain, last.mean(), trend]))
    gains, offsets, trends = jnp.stack(scalings, axis=1)
    return Features(centre, scale, projection, curved, gains, offsets, trends, values.mean(), height), pulls
