"""Large problems whose solutions are not a few ridges: a maximum, a dense quadratic, a chain, an orthant."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxpde._problem import Problem
from jaxpde.gallery._entry import Entry


def max_call(d: int = 20) -> Entry:
    """Independent assets with their own volatilities, so that the maximum's law is a product."""
    sigma, r, strike = np.linspace(0.15, 0.35, d), 0.03, 110

    def generator(t: Array, x: Array, y: Array, z: Array, gamma: Array) -> Array:
        return (x * sigma) ** 2 @ jnp.diag(gamma) / 2 + r * (x @ z - y)

    nodes, widths = np.polynomial.legendre.leggauss(200)
    levels = strike * np.exp(1.5 * (nodes + 1))
    gaps = (np.log(levels / 100)[:, None] - r + sigma**2 / 2) / sigma
    below = np.vectorize(math.erfc)(-gaps / math.sqrt(2)).astype(float) / 2
    reference = 1.5 * math.exp(-r) * float(widths @ (levels * (1 - below.prod(axis=1))))
    problem = Problem(generator, lambda x: jnp.maximum(x.max() - strike, 0), x0=np.full(d, 100.0), horizon=1)
    return Entry(problem, reference, "quadrature of the maximum's law", 1e-3 * reference)


def dense_regulator(d: int = 40) -> Entry:
    """Random matrices, half as many controls as states, and noise in every other state."""
    rng = np.random.default_rng(0)
    plant, inputs, root = (rng.normal(size=(d, k)) / d**0.5 for k in (d, d // 2, d))
    cost, noise, x0, horizon = root @ root.T, 0.4 * (np.arange(d) % 2), rng.normal(size=d), 2

    def generator(t: Array, x: Array, y: Array, z: Array, gamma: Array) -> Array:
        return (plant @ x) @ z + noise**2 @ jnp.diag(gamma) / 2 + x @ cost @ x - jnp.sum((z @ inputs) ** 2) / 4

    # Riccati's equation is linear in a pair of matrices, so one exponential advances it exactly.
    steps, hamiltonian = 512, np.block([[-plant, inputs @ inputs.T], [cost, plant.T]])
    flow = sum(np.linalg.matrix_power(hamiltonian * horizon / steps, k) / math.factorial(k) for k in range(10))
    history = [np.eye(d)]
    for _ in range(steps):
        upper, lower = np.split(flow @ np.vstack([np.eye(d), history[-1]]), 2)
        history.append(lower @ np.linalg.inv(upper))
    simpson = np.array([1, *[4, 2] * (steps // 2 - 1), 4, 1]) * horizon / (3 * steps)
    reference = float(x0 @ history[-1] @ x0 + simpson @ np.diagonal(history, axis1=1, axis2=2) @ noise**2)
    problem = Problem(generator, lambda x: x @ x, x0=x0, horizon=horizon)
    return Entry(problem, reference, "Riccati's equation", 1e-6 * reference, 1e-9 * reference)


def chain(d: int = 20) -> Entry:
    """Steering Brownian particles into double wells, each tied to the next. `exp(-u)` solves the heat equation."""
    coupling, horizon, x0 = 0.4, 0.5, 0.4 * np.sin(np.arange(d))

    def generator(t: Array, x: Array, y: Array, z: Array, gamma: Array) -> Array:
        return (jnp.trace(gamma) - z @ z) / 2

    def terminal(x: Array) -> Array:
        return jnp.sum((x**2 - 1) ** 2) + coupling * jnp.sum(jnp.diff(x) ** 2)

    ends, width = np.linspace(-4, 4, 401, retstep=True)
    sites = np.exp(-((ends - x0[:, None]) ** 2) / (2 * horizon) - (ends**2 - 1) ** 2)
    sites *= width / math.sqrt(2 * math.pi * horizon)
    carried, link = sites[0], np.exp(-coupling * (ends[:, None] - ends) ** 2)
    for site in sites[1:]:
        carried = site * (link @ carried)
    reference = -math.log(carried.sum())
    return Entry(Problem(generator, terminal, x0=x0, horizon=horizon), reference, "transfer matrix", 1e-3 * reference)


def heston_factors(d: int = 5) -> Entry:
    """A call on a price whose variance is the sum of `d - 1` square-root factors. Feller's condition fails for all."""
    kappa, rho = np.linspace(0.5, 3, d - 1), np.linspace(-0.8, -0.2, d - 1)
    theta, xi, r = 0.06 / (d - 1), 0.35, 0.02

    def generator(t: Array, x: Array, y: Array, z: Array, gamma: Array) -> Array:
        s, v = x[0], x[1:]
        second = s**2 * gamma[0, 0] / 2 + rho * xi * s * gamma[0, 1:] + xi**2 * jnp.diag(gamma)[1:] / 2
        return v @ second + (kappa * (theta - v)) @ z[1:] + r * (s * z[0] - y)

    # Lewis's formula, on the line where the transform's argument has imaginary part -1/2.
    frequencies, width = np.linspace(0, 400, 8001, retstep=True)
    squares, b = frequencies[:, None] ** 2 + 1 / 4, kappa - rho * xi * (1j * frequencies[:, None] + 1 / 2)
    root = np.sqrt(b**2 + xi**2 * squares)
    ratio, decay = (b - root) / (b + root), np.exp(-root)
    level = kappa * (b - root - 2 * np.log((1 - ratio * decay) / (1 - ratio)))
    exponent = theta / xi**2 * np.sum(level + (b - root) * (1 - decay) / (1 - ratio * decay), axis=1)
    terms = np.exp(exponent + 1j * frequencies * r).real / squares[:, 0]
    reference = 100 * (1 - math.exp(-r / 2) / math.pi * float(width * (terms.sum() - terms[0] / 2)))
    problem = Problem(generator, lambda x: jnp.maximum(x[0] - 100, 0), x0=[100, *[theta] * (d - 1)], horizon=1)
    return Entry(problem, reference, "Fourier integral", 1e-3 * reference)
