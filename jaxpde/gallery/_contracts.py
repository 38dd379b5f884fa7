"""Options with barriers, dividends and exercise dates."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxpde._problem import Between, Dirichlet, Event, Exercise, Problem
from jaxpde.gallery._entry import Entry

# Becker, Cheridito and Jentzen's 95% intervals, from "Deep optimal stopping".
MAX_CALL_INTERVALS = {
    2: (13.880, 13.910),
    3: (18.673, 18.699),
    5: (26.138, 26.174),
    10: (38.300, 38.367),
    20: (51.549, 51.803),
    50: (69.560, 69.945),
}
_NODES = 200


def _market(volatility: float, rate: float, paid: float = 0.0) -> Callable[..., Array]:
    def generator(t: Array, x: Array, y: Array, z: Array, gamma: Array) -> Array:
        return (volatility * x) ** 2 @ jnp.diag(gamma) / 2 + (rate - paid) * x @ z - rate * y

    return generator


def _integral(function: Callable[[np.ndarray], np.ndarray], low: float, high: float) -> float:
    points, weights = np.polynomial.legendre.leggauss(_NODES)
    return float(weights @ function(low + (high - low) * (points + 1) / 2)) * (high - low) / 2


def _density(x: np.ndarray, mean: float, variance: float) -> np.ndarray:
    return np.exp(-((x - mean) ** 2) / (2 * variance)) / math.sqrt(2 * math.pi * variance)


def barrier_call(d: int) -> Entry:
    """Up and out at 125, on the geometric mean of the prices, whose volatility is 15% in any dimension."""
    rate, variance, top = 0.03, 0.15**2, math.log(1.25)
    volatility = math.sqrt(d * variance)
    paid, drift = (variance - volatility**2) / 2, rate - variance / 2

    def mean(x: Array) -> Array:
        return x[0] if d == 1 else jnp.exp(jnp.log(x).mean())

    def paid_out(s: np.ndarray) -> np.ndarray:
        image = math.exp(2 * drift * top / variance) * _density(s, 2 * top + drift, variance)
        return 100 * np.expm1(s) * (_density(s, drift, variance) - image)

    wall = Dirichlet(Between(0, high=125.0) if d == 1 else lambda x: 125 - mean(x))
    generator, reference = _market(volatility, rate, paid), math.exp(-rate) * _integral(paid_out, 0, top)
    problem = Problem(generator, lambda x: jnp.maximum(mean(x) - 100, 0), x0=[100.0] * d, horizon=1, boundary=wall)
    return Entry(problem, reference, "the method of images", (1e-5 if d == 1 else 1e-3) * reference)


def dividend_call() -> Entry:
    """The share pays 3 in cash after 0.4 years."""
    volatility, rate, date, cash = 0.25, 0.04, 0.4, 3.0
    normal_cdf = np.vectorize(lambda s: math.erfc(-s / math.sqrt(2)) / 2)

    def later(s: np.ndarray) -> np.ndarray:
        spot, deviation = 100 * np.exp(s) - cash, volatility * math.sqrt(1 - date)
        upper = (np.log(spot / 100) + rate * (1 - date)) / deviation + deviation / 2
        price = spot * normal_cdf(upper) - 100 * math.exp(-rate * (1 - date)) * normal_cdf(upper - deviation)
        return price * _density(s, (rate - volatility**2 / 2) * date, volatility**2 * date)

    dividend = Event(date, lambda t, x, u: u(jnp.maximum(x - cash, 0)))
    problem = Problem(
        _market(volatility, rate), lambda x: jnp.maximum(x[0] - 100, 0), x0=100, horizon=1, events=dividend
    )
    reference = math.exp(-rate * date) * _integral(later, -2, 2)
    return Entry(problem, reference, "quadrature of Black and Scholes's price", 1e-5 * reference)


def bermudan_max_call(d: int) -> Entry:
    """Nine dates in three years, on assets that yield 10%."""

    def payoff(x: Array) -> Array:
        return jnp.maximum(x.max() - 100, 0)

    (low, high), dates = MAX_CALL_INTERVALS[d], Exercise(np.arange(1, 10) / 3, lambda t, x: payoff(x))
    problem = Problem(_market(0.2, 0.05, 0.1), payoff, x0=[100.0] * d, horizon=3, events=dates)
    origin = "the middle of Becker, Cheridito and Jentzen's interval"
    return Entry(problem, (low + high) / 2, origin, (high - low) / 2, (high - low) / 2)
