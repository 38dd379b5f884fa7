"""Options with barriers, dividends, exercise dates and jumps."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxpde._problem import Between, Dirichlet, Event, Exercise, Jumps, Problem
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


def _normal_cdf(x: np.ndarray) -> np.ndarray:
    return np.vectorize(math.erfc)(-x / math.sqrt(2)) / 2


def _geometric_mean(x: Array) -> Array:
    return x[0] if len(x) == 1 else jnp.exp(jnp.log(x).mean())


def barrier_call(d: int) -> Entry:
    """Up and out at 125, on the geometric mean of the prices, whose volatility is 15% in any dimension."""
    rate, variance, top = 0.03, 0.15**2, math.log(1.25)
    volatility = math.sqrt(d * variance)
    paid, drift = (variance - volatility**2) / 2, rate - variance / 2

    def paid_out(s: np.ndarray) -> np.ndarray:
        image = math.exp(2 * drift * top / variance) * _density(s, 2 * top + drift, variance)
        return 100 * np.expm1(s) * (_density(s, drift, variance) - image)

    wall = Dirichlet(Between(0, high=125.0) if d == 1 else lambda x: 125 - _geometric_mean(x))
    generator, reference = _market(volatility, rate, paid), math.exp(-rate) * _integral(paid_out, 0, top)
    stated: Any = {"x0": [100.0] * d, "horizon": 1, "boundary": wall}
    problem = Problem(generator, lambda x: jnp.maximum(_geometric_mean(x) - 100, 0), **stated)
    return Entry(problem, reference, "the method of images", (1e-5 if d == 1 else 1e-3) * reference)


def dividend_call() -> Entry:
    """The share pays 3 in cash after 0.4 years."""
    volatility, rate, date, cash = 0.25, 0.04, 0.4, 3.0

    def later(s: np.ndarray) -> np.ndarray:
        spot, deviation = 100 * np.exp(s) - cash, volatility * math.sqrt(1 - date)
        upper = (np.log(spot / 100) + rate * (1 - date)) / deviation + deviation / 2
        price = spot * _normal_cdf(upper) - 100 * math.exp(-rate * (1 - date)) * _normal_cdf(upper - deviation)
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


def merton_put(d: int) -> Entry:
    """On the geometric mean of prices that crash together. Its volatility is 15% in any dimension."""
    rate, variance, horizon, crashes, mean, spread = 0.05, 0.15**2, 0.25, 0.1, -0.9, 0.45
    gain, n = math.expm1(mean + spread**2 / 2), np.arange(20)
    generator = _market(math.sqrt(d * variance), rate, crashes * gain + (1 - d) * variance / 2)
    jumps = Jumps(crashes, lambda t, x, e: x * jnp.expm1(mean + spread * e[0]))
    stated: Any = {"x0": [100.0] * d, "horizon": horizon, "jumps": jumps}
    problem = Problem(generator, lambda x: jnp.maximum(100 - _geometric_mean(x), 0), **stated)
    growth = math.exp((rate - crashes * gain) * horizon) * (1 + gain) ** n
    deviation = np.sqrt(variance * horizon + n * spread**2)
    upper = np.log(growth) / deviation + deviation / 2
    chances = math.exp(-crashes * horizon) * np.cumprod(np.append(1, crashes * horizon / n[1:]))
    reference = (
        100 * math.exp(-rate * horizon) * chances @ (_normal_cdf(deviation - upper) - growth * _normal_cdf(-upper))
    )
    return Entry(problem, float(reference), "Merton's series", (1e-5 if d == 1 else 1e-3) * float(reference))
