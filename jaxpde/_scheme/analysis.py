"""What a set of probes says about a scheme: the paper's constants, and the weights themselves."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpde._problem import Equation, Jet
from jaxpde._scheme.margin import least_correlation, margin, tolerance, whiten
from jaxpde._scheme.parameters import AnyScheme, Scheme
from jaxpde._scheme.probes import Probes
from jaxpde._scheme.recommend import DEGENERATE
from jaxpde._support import brief, concrete, linalg, pick, table

# Halvings of the interval that holds the root of `h_max`.
_BISECTIONS = 24


class Witness(eqx.Module):
    """A point at which the generator was probed. Entries of `gamma` that it does not read are zero."""

    t: Float[Array, ""]
    x: Float[Array, " d"]
    y: Float[Array, ""]
    z: Float[Array, " d"]
    gamma: Float[Array, "d d"]

    @classmethod
    def of(cls, equation: Equation, t: Array, w: Array, jet: Jet) -> "Witness":
        """In the user's variables."""
        w, chart = equation.at_rest(t, w), equation.chart_at(t)
        y, z, gamma = chart.outer_jet(w, jet, equation.pattern)
        return cls(equation.user_time(t)[0], chart.outer(w), y, z, equation.pattern.matrix(gamma))

    def describe(self) -> str:
        return ", ".join(f"{name}={brief(value)}" for name, value in vars(self).items())


class Analysis(eqx.Module):
    """A check of monotonicity on sampled points. It is evidence, not a proof.

    Attributes:
        theta: The least θ with `diag(G̃) ≤ (1 + θ) G̃` at every probe, where `G̃ = σ0⁻¹ G_γ σ0⁻ᵀ`.
        Lambda: `alpha_max / alpha_min`.
        alpha_min: The least diagonal entry of `G̃`.
        alpha_max: The greatest.
        lambda_p: The paper's room for drift. Its theorem asks that this be positive.
        p_range: The interval of `p` with `lambda_p > 0`, or two NaNs if there is none.
        margin: The least weight over the probes and the outcomes of ξ, at the step that was analysed.
        h_max: The largest step, up to the horizon, whose margin is not negative. Zero if there is none.
        monotone: Whether the margin is at least zero, to rounding.
        degenerate: Whether the diffusion vanishes in some direction at some probe. The scheme then either
            regularises it (`scheme.epsilon > 0`) or, as a rule, is not monotone.
        witness: The probe with the least margin.
        scheme: The scheme that was analysed.

    Example:
        ```python
        print(jp.analyse(problem, jp.Scheme(0.3, 1.0), steps=32).Lambda)  # ≈ 1.00
        ```
    """

    theta: Float[Array, ""]
    Lambda: Float[Array, ""]
    alpha_min: Float[Array, ""]
    alpha_max: Float[Array, ""]
    lambda_p: Float[Array, ""]
    p_range: tuple[Float[Array, ""], Float[Array, ""]]
    margin: Float[Array, ""]
    h_max: Float[Array, ""]
    monotone: Bool[Array, ""]
    degenerate: Bool[Array, ""]
    witness: Witness
    scheme: AnyScheme

    def rows(self) -> dict[str, str]:
        """The lines of the printed summary."""
        scheme = self.scheme
        regularised = isinstance(scheme, Scheme) and np.any(concrete(scheme.epsilon))
        rows = {
            "p": brief(scheme.p) if isinstance(scheme, Scheme) else "none (Gaussian steps)",
            "sigma0": brief(scheme.sigma0),
            "theta": brief(self.theta),
            "Lambda": brief(self.Lambda),
            "monotone": f"{brief(self.monotone)} (least weight {brief(self.margin, 3)})",
        }
        if isinstance(scheme, Scheme) and scheme.coordinates is not None:
            rows["solved in"] = repr(scheme.coordinates)
        if isinstance(scheme, Scheme) and scheme.drift is not None and np.any(concrete(scheme.drift)):
            rows["drift"] = brief(scheme.drift)
        if regularised:
            rows["degenerate"] = f"regularised with epsilon = {brief(scheme.epsilon)}"  # type: ignore[union-attr]
        elif np.any(concrete(self.degenerate)):
            rows["degenerate"] = "run as it is, without regularising"
        return rows

    def __repr__(self) -> str:
        more = {
            "alpha": f"{brief(self.alpha_min)} to {brief(self.alpha_max)}",
            "lambda_p": brief(self.lambda_p),
            "p_range": " to ".join(brief(end) for end in self.p_range),
            "h_max": brief(self.h_max),
            "witness": self.witness.describe(),
        }
        return table(self.rows() | more)


def ellipticity(equation: Equation, probes: Probes) -> tuple[Float[Array, " n"], Float[Array, "n d"], Array]:
    """The least eigenvalue of `G_γ` at each probe and its eigenvector, in units of each axis's largest diffusion.

    Those units come last.
    """
    size = jnp.abs(probes.slope.gamma[:, : equation.d]).max(axis=0)
    size = jnp.where(size > 0, size, 1)
    if not equation.pattern.cross:
        shares = probes.slope.gamma / size
        return shares.min(axis=1), jax.nn.one_hot(shares.argmin(axis=1), equation.d, dtype=equation.dtype), size
    matrices = jax.vmap(equation.pattern.coefficient)(probes.slope.gamma) / jnp.sqrt(jnp.outer(size, size))
    values, vectors = jax.vmap(linalg.eigh)(matrices)
    return values[:, 0], vectors[:, :, 0], size


def assess(equation: Equation, scheme: AnyScheme, probes: Probes, h: Array) -> Analysis:
    d = equation.d
    local = jax.vmap(scheme.at)(probes.t, probes.x)
    inverse = local.inverse
    g = jax.vmap(partial(whiten, pattern=equation.pattern))(inverse, local.epsilon, probes.slope)
    least = jax.vmap(least_correlation)(g).min()
    theta = jnp.where(least > 0, jnp.maximum(1 / least - 1, 0), jnp.inf)
    alpha_min, alpha_max = g.alpha.min(), g.alpha.max()
    Lambda = jnp.where(alpha_min > 0, alpha_max / alpha_min, jnp.inf)
    slack = tolerance(probes.x)

    # The first pass is at `h`, the second at the horizon, and the rest bisect on √h.
    def bisect(bracket: tuple[Array, Array], i: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        low, high = bracket
        root = jnp.select([i == 0, i == 1], [jnp.sqrt(h), high], (low + high) / 2)
        margins = jax.vmap(margin, (0, None, 0))(local, root**2, g)
        holds = margins.min() >= -slack
        bracket = jnp.where(holds, jnp.maximum(low, root), low), jnp.where(holds, high, root)
        return bracket, (margins.min(), jnp.argmin(margins))

    start = jnp.zeros_like(h), jnp.sqrt(equation.horizon)
    (root, _), (margins, worst) = jax.lax.scan(bisect, start, jnp.arange(_BISECTIONS + 2))

    p = local.p
    c_squared = 2 * p * Lambda + (p * (2 + 3 * theta) - theta) / (p * (1 + theta)) - 2 * p
    norm = jnp.sqrt((inverse.reshape(len(p), -1) ** 2).sum(axis=1))
    room = ((1 - p + p * d) * c_squared - 2 * p * d * Lambda) * jnp.sqrt(p * alpha_min / c_squared) / norm
    return Analysis(
        theta=theta,
        Lambda=Lambda,
        alpha_min=alpha_min,
        alpha_max=alpha_max,
        lambda_p=jnp.where(jnp.isfinite(room), room, -jnp.inf).min(),
        p_range=_p_range(theta, Lambda, d),
        margin=margins[0],
        h_max=root**2,
        monotone=margins[0] >= -slack,
        degenerate=ellipticity(equation, probes)[0].min() < max(DEGENERATE, slack / 16),
        witness=Witness.of(equation, *pick(probes, worst[0])[:3]),
        scheme=scheme,
    )


def _p_range(theta: Array, Lambda: Array, d: int) -> tuple[Array, Array]:
    """Where `Λ < (1 + 1 / ((d - 1) p)) (1 - c / p)`, with `c = θ / (2 + 2θ)`: between the roots of a quadratic."""
    c = theta / (2 + 2 * theta)
    a, b = (Lambda - 1) * (d - 1), 1 - c * (d - 1)
    larger = b + jnp.sqrt(b**2 - 4 * a * c)
    low, high = 2 * c / larger, jnp.minimum(larger / (2 * a), 1 / 3)
    exists = (larger > 0) & (low < high)
    return jnp.where(exists, low, jnp.nan), jnp.where(exists, high, jnp.nan)
