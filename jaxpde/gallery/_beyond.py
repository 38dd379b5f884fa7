"""Stationary problems and systems."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxpde._problem import Dirichlet, Problem, Stationary
from jaxpde.gallery._entry import Entry


def _target(d: int, reference: float) -> float:
    return (1e-4 if d <= 3 else 1e-3) * abs(reference)


def perpetual_put() -> Entry:
    """McKean's: it is exercised at a fixed price, and falls as a power above that."""
    rate, volatility = 0.05, 0.3

    def generator(t: Array, x: Array, y: Array, z: Array, gamma: Array) -> Array:
        return (volatility * x[0]) ** 2 * gamma[0, 0] / 2 + rate * (x[0] * z[0] - y)

    power = 2 * rate / volatility**2
    edge = 100 * power / (1 + power)
    problem = Stationary(generator, x0=100, obstacle=lambda t, x: jnp.maximum(100 - x[0], 0))
    reference = (100 - edge) * (edge / 100) ** power
    return Entry(problem, reference, "closed form", _target(1, reference))


def growth() -> Entry:
    """Ramsey's economy with risky capital. Risk aversion equals capital's share, so a fixed part of it is consumed."""
    share, discount, wear, risk, capital = 0.3, 0.05, 0.05, 0.1, 4.0

    def generator(t: Array, x: Array, y: Array, z: Array, gamma: Array) -> Array:
        k, consuming = x[0], share / (1 - share) * z[0] ** (1 - 1 / share)
        return consuming + (k**share - wear * k) * z[0] + (risk * k) ** 2 * gamma[0, 0] / 2 - discount * y

    problem = Stationary(generator, x0=capital, guess=lambda x: x[0] ** (share * (1 - share)) / (1 - share) / discount)
    consumed = (discount + (1 - share) * (wear + risk**2 * share / 2)) / share
    reference = consumed**-share * (capital ** (1 - share) / (1 - share) + 1 / discount)
    return Entry(problem, reference, "closed form", _target(1, reference))


def ergodic_wells(d: int) -> Entry:
    """The least long-run cost of steering in double wells, which is a sum of ground-state energies."""
    depths = np.linspace(1, 2, d)

    def generator(t: Array, x: Array, y: Array, z: Array, gamma: Array) -> Array:
        return (jnp.trace(gamma) - z @ z) / 2 + depths @ (x * x - 1) ** 2

    nodes, waves = np.linspace(-5, 5, 128, endpoint=False), 2 * np.pi * np.fft.fftfreq(128, 10 / 128)
    kinetic = np.fft.ifft(waves[:, None] ** 2 / 2 * np.fft.fft(np.eye(128), axis=0), axis=0).real
    reference = float(sum(np.linalg.eigvalsh(kinetic + np.diag(c * (nodes**2 - 1) ** 2))[0] for c in depths))
    problem = Stationary(generator, x0=np.zeros(d), ergodic=True)
    return Entry(problem, reference, "eigenvalues of Schrödinger's operator", _target(d, reference))


def committor(d: int) -> Entry:
    """The chance that a Brownian motion between the spheres of radius 1 and 2 meets the inner one first."""
    radius, walls = 1 + 0.5 / d, (Dirichlet(lambda x: x @ x - 1, 1.0), Dirichlet(lambda x: 4 - x @ x, 0.0))
    problem = Stationary(lambda t, x, y, z, gamma: jnp.trace(gamma) / 2, x0=np.full(d, radius / d**0.5), boundary=walls)
    reference = (radius ** (2 - d) - 2.0 ** (2 - d)) / (1 - 2.0 ** (2 - d))
    return Entry(problem, reference, "closed form", _target(d, reference))


def regimes(d: int) -> Entry:
    """A call on the mean of Brownian motions whose variance switches between two values. It starts in the calm one."""
    variances, rate = np.array([0.04, 0.25]), 1.5

    def generator(t: Array, x: Array, y: Array, z: Array, gamma: Array) -> Array:
        return d * variances * jnp.trace(gamma, axis1=1, axis2=2) / 2 + rate * (y[::-1] - y)

    # At the money, Bachelier's price is the integral of `(1 - E exp(-k² V / 2)) / (π k²)`, with V the total variance.
    angles, weights = np.polynomial.legendre.leggauss(400)
    k = 3 * np.tan(np.pi * (angles + 1) / 4)
    values, vectors = np.linalg.eigh(rate * (1 - 2 * np.eye(2)) - k[:, None, None] ** 2 * np.diag(variances) / 2)
    kept = (vectors[:, 0] * np.exp(values) * vectors.sum(axis=1)).sum(axis=1)
    reference = float(weights @ ((1 - kept) / k**2 * (3 + k**2 / 3))) / 4
    problem = Problem(generator, lambda x: jnp.maximum(x.mean(), 0), x0=np.zeros(d), horizon=1, components=2)
    return Entry(problem, reference, "Fourier integral", _target(d, reference))
