"""Benchmarks whose solution is not a single wave."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxpde._problem import Problem
from jaxpde.gallery._entry import Entry

_ONE_DIMENSIONAL = "finite differences on the equivalent one-dimensional equation"
_SPREAD_PRICES = {1: 11.204560, 2: 10.501047, 5: 9.696508, 10: 9.553473, 20: 9.526132}


def _uncertain_volatility(t: Array, x: Array, y: Array, z: Array, gamma: Array) -> Array:
    """Independent assets in log prices, each with a volatility between 10% and 20%."""
    q = jnp.diag(gamma) - z
    return jnp.sum(jnp.maximum(0.01 * q, 0.04 * q)) / 2


def _call_spread(x: Array) -> Array:
    return jnp.clip(jnp.exp(x) - 90, 0, 20)


def geometric_spread(d: int) -> Entry:
    problem = Problem(_uncertain_volatility, lambda x: _call_spread(x.mean()), x0=[math.log(100)] * d, horizon=1)
    return Entry(problem, _SPREAD_PRICES[d], _ONE_DIMENSIONAL, 1e-4 * _SPREAD_PRICES[d], 5e-6)


def mean_of_spreads() -> Entry:
    problem = Problem(_uncertain_volatility, lambda x: _call_spread(x).mean(), x0=[math.log(100)] * 8, horizon=1)
    return Entry(problem, _SPREAD_PRICES[1], _ONE_DIMENSIONAL, 1e-3 * _SPREAD_PRICES[1], 5e-6)


def three_waves(d: int) -> Entry:
    """The source is chosen so that `u = Σ_k c_k sin(t + w_k·x + φ_k)`, with random directions `w_k`."""
    c, phi = np.array([1, -0.7, 0.5]), np.array([0.3, 1, 2])
    w = np.random.RandomState(0).normal(size=(3, d)) / math.sqrt(d)  # NumPy keeps this stream fixed.

    def diffusion(q: Array) -> Array:
        return jnp.sum(q / 2 + jnp.abs(q) / 4)

    def generator(t: Array, x: Array, y: Array, z: Array, gamma: Array) -> Array:
        phase = t + w @ x + phi
        return diffusion(jnp.diag(gamma)) - c @ jnp.cos(phase) - diffusion(-(c * jnp.sin(phase)) @ w**2)

    problem = Problem(generator, lambda x: c @ jnp.sin(1 + w @ x + phi), x0=np.zeros(d), horizon=1)
    return Entry(problem, float(c @ np.sin(phi)), "closed form", 1e-4)


def quadratic_control(strength: int) -> Entry:
    def generator(t: Array, x: Array, y: Array, z: Array, gamma: Array) -> Array:
        return jnp.trace(gamma) - strength * (z @ z)

    reference, share = {1: (4.590162, 2e-5), 10: (4.4929295, 2e-4)}[strength]
    problem = Problem(generator, lambda x: jnp.log((1 + x @ x) / 2), x0=np.zeros(100), horizon=1)
    return Entry(problem, reference, "quadrature after the Cole-Hopf transform", share * reference, 1e-6)


def allen_cahn() -> Entry:
    def generator(t: Array, x: Array, y: Array, z: Array, gamma: Array) -> Array:
        return jnp.trace(gamma) + y - y**3

    problem = Problem(generator, lambda x: 1 / (2 + 0.4 * (x @ x)), x0=np.zeros(100), horizon=0.3)
    return Entry(problem, 0.0527814, _ONE_DIMENSIONAL, 2e-4 * 0.0527814, 1e-7)
