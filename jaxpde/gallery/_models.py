"""Benchmarks stated through the builders, in their natural coordinates."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxpde import models
from jaxpde.gallery._entry import Entry

_FINITE_DIFFERENCES = "finite differences on the equivalent one-dimensional equation"


def outperformer() -> Entry:
    problem = models.uncertain_volatility(
        lambda s: jnp.maximum(s[1] - s[0], 0),
        spot=[100, 100],
        horizon=1,
        volatility=(0.1, 0.2),
        correlation=(-0.5, 0.5),
    )
    reference = 100 * math.erf(math.sqrt(0.12 / 8))
    return Entry(problem, reference, "Margrabe's formula at the worst case", 5e-4 * reference)


def outperformer_spread() -> Entry:
    def payoff(s: Array) -> Array:
        return jnp.maximum(s[1] - 0.9 * s[0], 0) - jnp.maximum(s[1] - 1.1 * s[0], 0)

    problem = models.uncertain_volatility(payoff, spot=[100, 100], horizon=1, volatility=(0.1, 0.2), correlation=-0.5)
    return Entry(problem, 11.410, _FINITE_DIFFERENCES, 1e-3 * 11.410, 1e-3)


def call_spread(bound: str) -> Entry:
    problem = models.uncertain_volatility(
        lambda s: jnp.clip(s[0] - 90, 0, 10), spot=90, horizon=0.5, volatility=(0.1, 0.4), rate=0.05, bound=bound
    )
    reference = {"upper": 6.153, "lower": 1.797}[bound]
    return Entry(problem, reference, "finite differences", 1e-3 * reference, 1e-3)


def barenblatt() -> Entry:
    spot = np.tile([1, 0.5], 50)
    problem = models.uncertain_volatility(lambda s: s @ s, spot=spot, horizon=1, volatility=(0.1, 0.4), rate=0.05)
    reference = math.exp(0.05 + 0.4**2) * float(spot @ spot)
    return Entry(problem, reference, "closed form", 5e-4 * reference)


def merton() -> Entry:
    """The control is the amount in an asset with unit volatility and a Sharpe ratio of 0.6."""
    problem = models.control(
        drift=lambda t, x, a: 0.6 * a,
        diffusion=lambda t, x, a: a,
        terminal=lambda x: -jnp.exp(-x[0] / 2),
        controls=models.Formula(lambda t, x, y, z, gamma: -0.6 * z[0] / gamma[0, 0]),
        x0=1,
        horizon=1,
    )
    reference = -math.exp(-0.5 - 0.6**2 / 2)
    return Entry(problem, reference, "closed form", -1e-4 * reference)


def no_leverage() -> Entry:
    """Wealth, and nine mean-reverting factors that set the Sharpe ratio. The data are Germain, Pham and Warin's."""
    premium = np.array([1.5, 1.1, 2.0, 0.8, 0.5, 1.7, 0.9, 1.0, 0.9])
    level = np.array([0.1, 0.2, 0.3, 0.4, 0.25, 0.15, 0.18, 0.08, 0.91])
    noise = np.array([0.2, 0.15, 0.25, 0.31, 0.4, 0.35, 0.22, 0.4, 0.15])
    speed = np.array([1.0, 0.8, 1.1, 1.3, 0.95, 0.99, 1.02, 1.06, 1.6])

    def sharpe(x: Array) -> Array:
        return jnp.linalg.norm(premium * x[1:])

    problem = models.control(
        drift=lambda t, x, a: jnp.append(a * sharpe(x), speed * (level - x[1:])),
        diffusion=lambda t, x, a: jnp.append(a, noise),
        terminal=lambda x: -jnp.exp(-x[0] / 2),
        controls=models.Formula(lambda t, x, y, z, gamma: -sharpe(x) * z[0] / gamma[0, 0]),
        x0=np.append(1, level),
        horizon=1,
    )
    return Entry(problem, -0.275099, "Riccati equations", 3e-3 * 0.275099, 1e-6)


def bender_zhang(d: int) -> Entry:
    def terminal(x: Array) -> Array:
        return jnp.sin(x).sum() / 10

    def driver(t: Array, x: Array, y: Array, z: Any) -> Array:
        return 0.3**2 / 2 * jnp.exp(-0.3 * (1 - t)) * terminal(x) ** 3 - 0.1 * y

    problem = models.fbsde(0, lambda t, x, y: 0.3 * y, driver, terminal, x0=np.full(d, np.pi / 2), horizon=1)
    reference = math.exp(-0.1) * d / 10
    return Entry(problem, reference, "closed form", 5e-4 * reference)


def american_put(d: int) -> Entry:
    problem = models.uncertain_volatility(
        lambda s: jnp.maximum(1 - s.prod(), 0), spot=np.ones(d), horizon=1, volatility=0.2, rate=0.05, american=True
    )
    reference = {1: 0.06090, 5: 0.10737, 10: 0.12996, 20: 0.15106}[d]
    return Entry(problem, reference, _FINITE_DIFFERENCES, 2e-3 * reference, 1e-5)
