"""The scheme that `solve` uses when it is given none: a small search over frames, scales and `p`."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpde._problem import Chart, Equation, times
from jaxpde._scheme.margin import Whitened, cross_losses, rescaled_margin, whiten
from jaxpde._scheme.parameters import Scheme
from jaxpde._scheme.probes import Survey
from jaxpde._tracing import finite

# A direction whose diffusion falls below this share of its largest value is degenerate. The same share is
# then added to it as ε, small enough that the bias stays under every other error.
DEGENERATE = 1e-6
# Margin kept in hand for the values that the solve will meet and the probes did not.
_SLACK = 0.03
# Shares of the largest `p` that the diffusion allows.
_P_SHARES = (1.0, 0.95, 0.85, 0.7, 0.55, 0.4, 0.25)
# Values of `2 α_min` above 1, which leave room for drift.
_WIDE_KAPPAS = (1.05, 1.1, 1.2, 1.35, 1.6, 2.0, 3.0)
# A sampled ξ that moves fewer coordinates than this on average says too little about the Hessian.
FEWEST_MOVES = 1 / 30
# Nor may a sampled move span more than this many radians of g's own waves along that axis.
_LONGEST_MOVE = 1.5
# Costs, in rising order, that rank whole classes of schemes ahead of their accuracy.
_NO_SLACK, _ONLY_FOR_SMALLER_STEPS = 1e3, 1e4


def recommend(equation: Equation, found: Survey, h: Array, *, sampled: bool) -> Scheme:
    """The most accurate constant scheme that is monotone on the probes.

    Failing that, one that is monotone for smaller steps; failing that too, `p = 1/3` with σ0 near the
    diffusion, which is linearly stable. `sampled` says that ξ will be drawn at random, not enumerated.
    """
    lengths = found.cloud.scale / jnp.sqrt(equation.horizon)
    if equation.pattern.cross:
        frames = _frames(equation, found, lengths)
        costs, *choices = jax.lax.map(lambda frame: _in_frame(equation, found, h, frame, sampled), frames)
        best = jnp.argmin(jnp.where(jnp.isnan(costs), jnp.inf, costs))
        p, sigma0, epsilon = (choice[best] for choice in choices)
    else:
        _, p, sigma0, epsilon = _in_frame(equation, found, h, lengths, sampled)
    coordinates = None if type(equation.chart) is Chart else equation.chart
    return Scheme(p, sigma0, epsilon=epsilon, drift=equation.velocity, coordinates=coordinates)


def _frames(equation: Equation, found: Survey, lengths: Array) -> Float[Array, "3 d d"]:
    """The axes; a root of the mean diffusion; and that root turned to diagonalise all the others, if any can."""
    d, dtype = equation.d, equation.dtype
    matrices = 2 * jax.vmap(equation.pattern.coefficient)(found.probes.slope.gamma) / jnp.outer(lengths, lengths)
    lift = np.sqrt(jnp.finfo(dtype).eps)
    root = jnp.linalg.cholesky(matrices.mean(axis=0) + lift * jnp.eye(d, dtype=dtype))
    # Matrices that share eigenvectors share them with any mixture. The small ramp settles ties.
    weights = jnp.cos(jnp.arange(len(matrices), dtype=dtype) ** 2)
    mixture = jnp.einsum("n,nij->ij", weights - weights.mean(), matrices) / np.sqrt(len(matrices)).item()
    inverse = jnp.linalg.inv(root)
    _, turn = jnp.linalg.eigh(inverse @ mixture @ inverse.T + lift * jnp.diag(jnp.arange(d, dtype=dtype)))
    return lengths[:, None] * jnp.stack([jnp.eye(d, dtype=dtype), root, root @ turn])


def _in_frame(
    equation: Equation, found: Survey, h: Array, frame: Array, sampled: bool
) -> tuple[Array, Array, Array, Array]:
    """Cost, `p`, σ0 and ε of the best scheme whose σ0 is `frame` with its columns rescaled."""
    d, dtype = equation.d, equation.dtype
    inverse = 1 / frame if frame.ndim == 1 else jnp.linalg.inv(frame)
    g = jax.vmap(lambda slope: whiten(inverse, jnp.zeros(d, dtype), slope, equation.pattern))(found.probes.slope)
    low, high = jnp.maximum(g.alpha.min(axis=0), 0), g.alpha.max(axis=0)
    # With no diffusion on an axis, space it so that central differences of its drift stay stable.
    high = jnp.where(high > DEGENERATE, high, jnp.maximum(equation.horizon * (g.drift**2).max(axis=0) / 6, 0.05))
    # ε is diagonal in the user's coordinates, so it is offered only in the frame of the axes.
    on_axes = True if frame.ndim == 1 else (frame == jnp.diag(jnp.diag(frame))).all()
    epsilon = jnp.where(on_axes & (low < DEGENERATE * high), DEGENERATE * high, 0)
    low = jnp.maximum(low + epsilon, DEGENERATE * high)
    typical = jnp.maximum(jnp.sqrt(low * high), high / 3)

    # Two more probes put every axis at its least diffusion, and at its greatest, at once.
    def extend(a: Array, *extremes: Array) -> Array:
        return jnp.concatenate([a, jnp.stack(extremes) if extremes else jnp.zeros_like(a[:2])])

    g = Whitened(
        extend(g.rate),
        extend(g.drift),
        extend(g.alpha + epsilon, low, high),
        None if g.cross is None else extend(g.cross),
    )
    eigen_loss = jax.vmap(cross_losses)(g)[:, -1]

    _, z, gamma = found.base.jet
    # The floor on the slope covers a start at the top of a wave, and an axis that g hardly depends on.
    slopes = jnp.mean(z**2, axis=0)
    slopes += jnp.mean(slopes * found.cloud.scale**2) / found.cloud.scale**2 / 10
    squared_frequency = finite(jnp.mean(gamma[:, :d] ** 2, axis=0) / slopes)

    def rate(variance: Array) -> tuple[Array, Array]:
        turn = (squared_frequency * times(frame**2, variance)).max()
        largest = jnp.minimum(1 / (1 + jnp.maximum(2 * high / variance - 1, 0).sum()), 1 / 3)

        def worst(p: Array, h: Array) -> Array:
            return rescaled_margin(g, eigen_loss, variance, p, h)

        def cost(p: Array) -> Array:
            # An axis has a Gaussian's kurtosis when it moves a third of the time, and F is small when 2α = 1.
            ratio = 2 * typical / variance
            inaccuracy = jnp.mean(jnp.log(3 * p * ratio) ** 2 + min(d - 1, 2) * (1 - 1 / ratio) ** 2)
            now, in_the_limit = jax.vmap(worst, (None, 0))(p, jnp.stack([h, 0 * h]))
            allowed = (p * d >= FEWEST_MOVES) & (turn * h <= _LONGEST_MOVE**2 * p) if sampled else True
            rank = jnp.select(
                [now >= _SLACK, now >= 0, in_the_limit > 0], [0, _NO_SLACK, _ONLY_FOR_SMALLER_STEPS], jnp.inf
            )
            return jnp.where(allowed, inaccuracy + rank, jnp.inf).astype(dtype)

        ps = largest * jnp.array(_P_SHARES, dtype)
        costs = jax.vmap(cost)(ps)
        return costs.min(), ps[jnp.argmin(costs)]

    # σ0 follows each axis's least diffusion, which allows the largest p, or its greatest, which spaces all alike.
    shapes = jnp.stack([low, high * (low / high).min()])
    kappas = jnp.array([*(1 - k / (5 * d) for k in range(5)), *_WIDE_KAPPAS], dtype)
    variances = (2 * shapes[:, None] / kappas[:, None]).reshape(-1, d)
    costs, ps = jax.lax.map(rate, variances)
    best = jnp.argmin(costs)
    cost, exists = costs[best], jnp.isfinite(costs[best])
    # Among frames with no monotone scheme, the one with the weakest cross terms comes first.
    cost = jnp.where(exists, cost, 10 * _ONLY_FOR_SMALLER_STEPS * (1 + (eigen_loss / high).max()))
    # Sampling is quietest when F is small, and the step stays linearly stable down to a third of the diffusion.
    usual = jax.vmap(lambda slope: whiten(inverse, jnp.zeros(d, dtype), slope, equation.pattern).alpha)(
        found.base.slope
    )
    fallback = jnp.clip(finite(usual).mean(axis=0), high / 3, high) if sampled else high
    sigma0 = frame * jnp.sqrt(jnp.where(exists, variances[best], 2 * fallback))
    diagonal = frame if frame.ndim == 1 else jnp.diag(frame)
    epsilon = jnp.where(cost < _ONLY_FOR_SMALLER_STEPS, epsilon * diagonal**2, 0)
    return cost, jnp.where(exists, ps[best], 1 / 3), sigma0, epsilon
