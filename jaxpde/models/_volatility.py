"""Uncertain volatility, and G-expectation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpde._problem import Dynamics, LogCoordinates, Model, Problem, posed, start
from jaxpde._support import brief, checks, linalg
from jaxpde._tracing import frozen, total
from jaxpde.models._coefficients import sign_of
from jaxpde.models._maximise import quadratic_form
from jaxpde.models._sets import following_bounds, interval

# A matrix may be asymmetric or indefinite by this share of its largest entry, as rounded input often is.
_ROUNDING = 1e-6


class Volatility(NamedTuple):
    """The worst case, as `feedback` and `simulate` give it.

    Attributes:
        volatility: One for each asset.
        correlation: A scalar if it was uncertain, a matrix if `covariance` was, and else None.

    Example:
        ```python
        worst = jp.models.Volatility(jnp.array([0.1, 0.2]), None)
        print(worst.volatility)
        ```
    """

    volatility: Float[Array, " d"]
    correlation: Array | None


class _Bounds(eqx.Module):
    """A volatility range for each asset. `correlation` is None, a matrix, or two numbers for two assets."""

    low: Float[Array, " d"]
    high: Float[Array, " d"]
    correlation: Any

    def _choose(self, gamma: Array) -> tuple[Array, Any, Array]:
        """The volatilities, the correlation if it is a choice, and `ρ ∘ γ`."""
        chosen = None
        if isinstance(self.correlation, tuple):
            chosen = jnp.where(gamma[0, 1] > 0, self.correlation[1], self.correlation[0])
        form = self._matrix(chosen) * gamma
        return following_bounds(quadratic_form(*frozen((form, self.low, self.high))), self.low, self.high), chosen, form

    def _matrix(self, chosen: Any) -> Array:
        return self.correlation if chosen is None else jnp.where(np.eye(2, dtype=bool), 1, chosen)

    def largest(self, gamma: Array, x: Array, sign: int) -> Float[Array, ""]:
        """The supremum of `sign Σ covariance_ij x_i x_j γ_ij`."""
        if self.correlation is None:
            own = sign * x**2 * jnp.diag(gamma)
            return total(jnp.maximum(self.low**2 * own, self.high**2 * own))
        sigma, _, form = self._choose(sign * x[:, None] * x * gamma)
        return total(sigma[:, None] * form * sigma)

    def worst(self, gamma: Array, x: Array, sign: int) -> tuple[Array, Any]:
        """A root of the covariance that attains it, and what to report."""
        if self.correlation is None:
            sigma = jnp.where(sign * jnp.diag(gamma) >= 0, self.high, self.low)
            return sigma, Volatility(sigma, None)
        sigma, chosen, _ = self._choose(sign * x[:, None] * x * gamma)
        return sigma[:, None] * _root(self._matrix(chosen)), Volatility(sigma, chosen)


class _Between(eqx.Module):
    """All covariances between two matrices. With `upper - lower = R Rᵀ`, they are `lower + R P Rᵀ` for `0 ≤ P ≤ I`.

    The best P projects on the eigenvectors of `Rᵀ γ R` whose eigenvalues are positive.
    """

    lower: Float[Array, "d d"]
    upper: Float[Array, "d d"]

    def covariance(self, gamma: Array) -> Array:
        root = _root(self.upper - self.lower)
        values, vectors = linalg.eigh(frozen(root.T @ gamma @ root))
        kept = root @ vectors * (values > 0)
        return self.lower + kept @ kept.T

    def largest(self, gamma: Array, x: Array, sign: int) -> Float[Array, ""]:
        gamma = sign * x[:, None] * x * gamma
        return jnp.sum(self.covariance(gamma) * gamma)

    def worst(self, gamma: Array, x: Array, sign: int) -> tuple[Array, Any]:
        covariance = self.covariance(sign * x[:, None] * x * gamma)
        sigma = jnp.sqrt(jnp.diag(covariance))
        safe = jnp.where(sigma > 0, sigma, 1)
        return _root(covariance), Volatility(sigma, covariance / jnp.outer(safe, safe))


class _Market(Model):
    """`sign` is 1 for the upper price, and -1 for the lower."""

    uncertainty: _Bounds | _Between
    rate: Float[Array, ""]
    dividends: Float[Array, " d"]
    sign: int = eqx.field(static=True)

    def __call__(self, t: Array, x: Array, y: Array, z: Array, gamma: Array) -> Float[Array, ""]:
        largest = self.uncertainty.largest(gamma, x, self.sign)
        return self.sign * largest / 2 + total((self.rate - self.dividends) * x * z) - self.rate * y

    def dynamics(self, t: Array, x: Array, y: Array, z: Array, gamma: Array) -> Dynamics:
        root, control = self.uncertainty.worst(gamma, x, self.sign)
        diffusion = x * root if root.ndim == 1 else x[:, None] * root
        return Dynamics((self.rate - self.dividends) * x, diffusion, jnp.zeros_like(y), self.rate, control)


class _Sublinear(Model):
    """`sup covariance : γ / 2`, or the infimum if `sign` is -1."""

    uncertainty: _Between
    sign: int = eqx.field(static=True)

    def __call__(self, t: Array, x: Array, y: Array, z: Array, gamma: Array) -> Float[Array, ""]:
        return jnp.sum(self.uncertainty.covariance(self.sign * gamma) * gamma) / 2

    def dynamics(self, t: Array, x: Array, y: Array, z: Array, gamma: Array) -> Dynamics:
        covariance, zero = self.uncertainty.covariance(self.sign * gamma), jnp.zeros_like(y)
        return Dynamics(jnp.zeros_like(x), _root(covariance), zero, zero, covariance)


class _AtAnyTime(eqx.Module):
    payoff: Callable[..., Any]

    def __call__(self, t: Array, x: Array) -> Array:
        return self.payoff(x)


def uncertain_volatility(
    payoff: Callable[..., Any],
    *,
    spot: Any,
    horizon: Any,
    volatility: Any = None,
    correlation: Any = None,
    covariance: Any = None,
    rate: Any = 0.0,
    dividends: Any = 0.0,
    bound: str = "upper",
    american: bool = False,
    boundary: Any = None,
    events: Any = None,
    jumps: Any = None,
) -> Problem:
    """The highest or the lowest price of a claim, over all the ways in which volatility may move within its bounds.

    Args:
        payoff: A function of the prices, which have shape `(d,)`.
        spot: Today's prices.
        horizon: The maturity; or None for a perpetual claim, which pays when it is exercised or meets a wall.
        volatility: A tuple `(low, high)` of scalars or of vectors; or one value, for the Black-Scholes model.
        correlation: None for independent assets; a matrix, or one number for all pairs; or, for two assets, a tuple
            `(low, high)`. With a correlation and more than three assets, the worst case is searched for.
        covariance: In place of those two, a tuple `(lower, upper)` of matrices that bound the returns' covariance.
        rate: The interest rate.
        dividends: The dividend yield: a scalar or a vector.
        bound: "upper", the cost of super-hedging, or "lower".
        american: Whether the holder may take the payoff at any time.
        boundary: As in `Problem`: barriers.
        events: As in `Problem`: exercise dates and cash dividends.
        jumps: As in `Problem`. Nothing compensates their mean, so add that to `dividends`.

    Example:
        ```python
        jp.models.uncertain_volatility(lambda s: jnp.clip(s[0] - 90, 0, 20), spot=100, horizon=1, volatility=(0.1, 0.2))
        ```
    """
    spot, sign = start(spot, "spot"), sign_of("bound", bound, ("upper", "lower"))
    LogCoordinates().check("spot", spot)
    if (volatility is None) == (covariance is None) or (covariance is not None and correlation is not None):
        raise ValueError("Give either `volatility`, with `correlation` if there is any, or `covariance` alone.")
    uncertainty = _bounds(volatility, correlation, spot) if covariance is None else _between(covariance, spot)
    rate = checks.real_array("rate", rate).astype(spot.dtype)
    if rate.ndim:
        raise ValueError(f"`rate` must be a scalar, but has shape {rate.shape}.")
    generator = _Market(
        uncertainty, rate, _by_asset("dividends", checks.real_array("dividends", dividends), spot), sign
    )
    payoff = checks.function("payoff", payoff, "x")
    rest = {
        "obstacle": _AtAnyTime(payoff) if american else None,
        "boundary": boundary,
        "events": events,
        "jumps": jumps,
    }
    if horizon is None and not american and not boundary:
        raise ValueError("A claim with `horizon=None` never pays, unless it is `american` or has a `boundary`.")
    return posed(
        generator, None if horizon is None else payoff, x0=spot, horizon=horizon, coordinates=LogCoordinates(), **rest
    )


def g_expectation(
    terminal: Callable[..., Any],
    *,
    covariance: Any,
    x0: Any,
    horizon: Any,
    bound: str = "upper",
    boundary: Any = None,
    events: Any = None,
    jumps: Any = None,
) -> Problem:
    """The largest or the least `E g(X_T)` over martingales X whose covariance rate stays between two matrices.

    Args:
        terminal: `g(x)`.
        covariance: A tuple `(lower, upper)` of matrices, with `lower` and `upper - lower` positive semi-definite.
        x0: The start.
        horizon: The terminal time; or None to stop at the walls only, with `terminal` as a guess.
        bound: "upper" or "lower".
        boundary: As in `Problem`.
        events: As in `Problem`.
        jumps: As in `Problem`.

    Example:
        ```python
        jp.models.g_expectation(wave, covariance=(jnp.eye(2), 2 * jnp.eye(2)), x0=[0.0, 0.0], horizon=1.0)
        ```
    """
    generator = _Sublinear(_between(covariance, start(x0)), sign_of("bound", bound, ("upper", "lower")))
    return posed(generator, terminal, x0=x0, horizon=horizon, boundary=boundary, events=events, jumps=jumps)


def _root(matrix: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """A Cholesky factor, of a singular matrix too: a column whose pivot is lost in rounding is left at zero."""
    d = len(matrix)

    def column(rest: Array, j: Array) -> tuple[Array, Array]:
        usable = rest[j, j] > 4 * d * jnp.finfo(matrix.dtype).eps * matrix[j, j]
        found = jnp.where(usable & (jnp.arange(d) >= j), rest[j] / jnp.sqrt(jnp.where(usable, rest[j, j], 1)), 0)
        return rest - jnp.outer(found, found), found

    return jax.lax.scan(column, matrix, jnp.arange(d))[1].T


def _by_asset(name: str, value: Array, spot: Array) -> Float[Array, " d"]:
    if value.shape not in ((), spot.shape):
        raise ValueError(f"`{name}` must be a scalar or have shape {spot.shape}, like `spot`, not {value.shape}.")
    return jnp.broadcast_to(value, spot.shape).astype(spot.dtype)


def _bounds(volatility: Any, correlation: Any, spot: Array) -> _Bounds:
    d = len(spot)
    low, high = interval("volatility", volatility if isinstance(volatility, tuple) else (volatility,) * 2)
    if (known := checks.concrete(low)) is not None and (known < 0).any():
        raise ValueError(f"`volatility` cannot be negative, but its lower bound is {brief(known)}.")
    if isinstance(correlation, tuple):
        correlation = interval("correlation", correlation)
        if d != 2 or correlation[0].ndim:
            raise ValueError(
                f"An interval for `correlation` needs two assets and two numbers, but there are {d} assets and its "
                f"bounds have shape {correlation[0].shape}. Give a matrix, or bound `covariance` instead."
            )
        if any((known := checks.concrete(end)) is not None and abs(known) > 1 for end in correlation):
            raise ValueError(f"`correlation` must lie between -1 and 1, but is {tuple(map(brief, correlation))}.")
    elif correlation is not None:
        correlation = checks.real_array("correlation", correlation)
        with jax.ensure_compile_time_eval():
            correlation = correlation if correlation.ndim else jnp.where(np.eye(d, dtype=bool), 1, correlation)
        _check_semidefinite("`correlation`", correlation, d)
        if (known := checks.concrete(correlation)) is not None and not np.allclose(np.diag(known), 1):
            raise ValueError(f"`correlation` must have ones on its diagonal, but has {brief(np.diag(known))}.")
    correlation = jax.tree.map(lambda a: a.astype(spot.dtype), correlation)
    return _Bounds(_by_asset("volatility", low, spot), _by_asset("volatility", high, spot), correlation)


def _between(covariance: Any, x0: Array) -> _Between:
    if not isinstance(covariance, tuple) or len(covariance) != 2:
        raise TypeError(f"`covariance` must be a tuple (lower, upper) of matrices, but is {covariance!r}.")
    with jax.ensure_compile_time_eval():
        lower, upper = (jnp.atleast_2d(checks.real_array("covariance", bound)) for bound in covariance)
        _check_semidefinite("The lower `covariance`", lower, len(x0))
        _check_semidefinite("The upper `covariance`", upper, len(x0))
        _check_semidefinite(
            "Are the bounds on `covariance` in the wrong order? `upper - lower`", upper - lower, len(x0)
        )
    return _Between(lower.astype(x0.dtype), upper.astype(x0.dtype))


def _check_semidefinite(name: str, matrix: Array, d: int) -> None:
    if matrix.shape != (d, d):
        raise ValueError(f"{name} must have shape ({d}, {d}), one row for each coordinate, not {matrix.shape}.")
    known = checks.concrete(matrix)
    if known is None:
        return
    slack = _ROUNDING * np.abs(known).max()
    if not np.abs(known - known.T).max() <= slack:
        raise ValueError(f"{name} must be finite and symmetric, but is {brief(known)}.")
    if (least := np.linalg.eigvalsh(known)[0]) < -slack:
        raise ValueError(f"{name} must be positive semi-definite, but has the eigenvalue {least:.3g}.")
