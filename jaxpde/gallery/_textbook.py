"""Problems in one and two dimensions, typed as a textbook prints them."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxpde._problem import Problem
from jaxpde.gallery._entry import Entry


def heston_call() -> Entry:
    """The first case of in 't Hout and Foulon (2010), at the money."""
    kappa, theta, xi, rho, r = 1.5, 0.04, 0.3, -0.9, 0.025

    def generator(t: Array, x: Array, y: Array, z: Array, gamma: Array) -> Array:
        s, v = x
        second = s**2 * gamma[0, 0] / 2 + rho * xi * s * gamma[0, 1] + xi**2 * gamma[1, 1] / 2
        return v * second + r * s * z[0] + kappa * (theta - v) * z[1] - r * y

    problem = Problem(generator, lambda x: jnp.maximum(x[0] - 100, 0), x0=[100, 0.04], horizon=1)
    return Entry(problem, 8.8948694, "Fourier integral", 1e-5 * 8.8948694, 1e-7)


def cir_bond() -> Entry:
    """Feller's condition fails, so the rate reaches zero."""
    kappa, theta, sigma, rate, horizon = 0.3, 0.05, 0.25, 0.03, 20

    def generator(t: Array, x: Array, y: Array, z: Array, gamma: Array) -> Array:
        return sigma**2 * x[0] * gamma[0, 0] / 2 + kappa * (theta - x[0]) * z[0] - x[0] * y

    root = math.sqrt(kappa**2 + 2 * sigma**2)
    below = 2 * root + (kappa + root) * math.expm1(root * horizon)
    level = (2 * root * math.exp((kappa + root) * horizon / 2) / below) ** (2 * kappa * theta / sigma**2)
    reference = level * math.exp(-2 * math.expm1(root * horizon) / below * rate)
    return Entry(
        Problem(generator, lambda x: 1.0, x0=rate, horizon=horizon), reference, "closed form", 1e-5 * reference
    )


def asian_call() -> Entry:
    """The state is the price and its integral so far."""

    def generator(t: Array, x: Array, y: Array, z: Array, gamma: Array) -> Array:
        return (0.5 * x[0]) ** 2 * gamma[0, 0] / 2 + 0.05 * (x[0] * z[0] - y) + x[0] * z[1]

    problem = Problem(generator, lambda x: jnp.maximum(x[1] - 2, 0), x0=[2, 0], horizon=1)
    return Entry(problem, 0.246416, "Linetsky's spectral expansion", 1e-4 * 0.246416, 5e-7)


def consumption() -> Entry:
    """Merton's investor, with power utility of spending and of the bequest."""
    aversion, discount, r, sharpe, wealth, horizon = 3, 0.04, 0.02, 0.3, 10, 25

    def generator(t: Array, x: Array, y: Array, z: Array, gamma: Array) -> Array:
        spending = aversion / (1 - aversion) * z[0] ** (1 - 1 / aversion)
        return spending + r * x[0] * z[0] - (sharpe * z[0]) ** 2 / (2 * gamma[0, 0]) - discount * y

    def utility(x: Array) -> Array:
        return x[0] ** (1 - aversion) / (1 - aversion)

    nu = (discount - (1 - aversion) * (r + sharpe**2 / (2 * aversion))) / aversion
    reference = ((1 + (nu - 1) * math.exp(-nu * horizon)) / nu) ** aversion * wealth ** (1 - aversion) / (1 - aversion)
    return Entry(Problem(generator, utility, x0=wealth, horizon=horizon), reference, "closed form", -1e-5 * reference)


def burgers() -> Entry:
    """A sine wave that has steepened into a shock at zero, seen from just beside it."""
    nu, start, horizon = 0.01 / math.pi, 0.02, 0.75

    def generator(t: Array, x: Array, y: Array, z: Array, gamma: Array) -> Array:
        return nu * gamma[0, 0] - y * z[0]

    moves = np.linspace(-3, 3, 6001)
    exponents = -(moves**2 / (2 * horizon) + np.cos(np.pi * (start - moves)) / np.pi) / (2 * nu)
    reference = float(np.average(moves, weights=np.exp(exponents - exponents.max()))) / horizon
    problem = Problem(generator, lambda x: -jnp.sin(jnp.pi * x[0]), x0=start, horizon=horizon)
    return Entry(problem, reference, "quadrature after the Cole-Hopf transform", 1e-4)
