"""Stiff drifts: partial differential equations on d nodes, with noise or a control; and fast and slow reactions."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, linalg, stats

from scripts.accuracy.families.case import Case, family, log_uniform
from scripts.accuracy.families.steering import PIECES, descended, runge_kutta
from scripts.accuracy.families.turning import gaussian_law, second_differences


def _nodes(d):
    """Their spacing, their places in (0, 1), and the Laplacian."""
    gap = 1 / (d + 1)
    return gap, gap * np.arange(1, d + 1), second_differences(d) / gap**2


@family(stiff=(16, 32, 64))
def rod(rng, d):
    """The stochastic heat equation."""
    gap, places, laplacian = _nodes(d)
    matrix, noise = log_uniform(rng, 0.05, 0.3) * laplacian, rng.uniform(0.1, 0.5) / gap

    def generator(t, x, y, z, gamma):
        return noise * jnp.trace(gamma) / 2 + matrix @ x @ z

    def exact(x, tau):
        rates, modes = np.linalg.eigh(matrix)
        means, widths = np.exp(rates * tau) * (x @ modes), 1 + gap * noise * np.expm1(2 * rates * tau) / rates
        return np.prod(np.exp(-gap * means**2 / widths) / np.sqrt(widths))

    return Case(generator, lambda x: jnp.exp(-gap * x @ x), np.sin(np.pi * places), rng.uniform(0.3, 1), exact)


@family(stiff=(12, 24, 48))
def heater(rng, d):
    """Three heaters bring a noisy rod to rest, at a quadratic cost."""
    gap, places, laplacian = _nodes(d)
    matrix, noise = log_uniform(rng, 0.1, 1) * laplacian + rng.uniform(0, 3) * np.eye(d), rng.uniform(0, 0.1) / gap
    heaters = 3 * np.exp(-(((places[:, None] - rng.uniform(0.1, 0.9, 3)) / 0.1) ** 2))

    def generator(t, x, y, z, gamma):
        return noise * jnp.trace(gamma) / 2 + matrix @ x @ z - jnp.sum((z @ heaters) ** 2) / 4 + gap * x @ x

    def exact(x, tau):
        hamiltonian = np.block([[-matrix, heaters @ heaters.T], [gap * np.eye(d), matrix.T]])
        weights, total = gap * np.eye(d), 0
        for length, steps in [(0.002 * tau, 2000), (0.998 * tau, 10000)]:  # The fast modes decay in the first.
            flow, traces = linalg.expm(length / steps * hamiltonian), [np.trace(weights)]
            for _ in range(steps):
                below, above = np.split(flow[:, :d] + flow[:, d:] @ weights, 2)
                weights = np.linalg.solve(below.T, above.T)
                traces.append(np.trace(weights))
            total += integrate.simpson(traces, dx=length / steps)
        return x @ weights @ x + noise * total

    return Case(generator, lambda x: gap * x @ x, 4 * places * (1 - places), rng.uniform(0.5, 1), exact, 1e-6)


@family(stiff=(16, 32, 64))
def string(rng, d):
    """A damped string that is shaken at random, and a call on its mean displacement."""
    n = d // 2
    gap, places, laplacian = _nodes(n)
    matrix = np.block([[np.zeros((n, n)), np.eye(n)], [laplacian, -rng.uniform(0.2, 2) * np.eye(n)]])
    noise, weights = np.repeat([0, rng.uniform(0.5, 2) / gap], n), np.repeat([gap, 0], n)

    def generator(t, x, y, z, gamma):
        return noise @ jnp.diag(gamma) / 2 + matrix @ x @ z

    def exact(x, tau):
        mean, covariance = gaussian_law(matrix, np.diag(noise), x, tau)
        deviation = (weights @ covariance @ weights) ** 0.5
        s = weights @ mean / deviation
        return deviation * (s * stats.norm.cdf(s) + stats.norm.pdf(s))

    x0 = np.append(np.sin(np.pi * places) / 3, np.zeros(n))
    return Case(generator, lambda x: jnp.maximum(weights @ x, 0), x0, rng.uniform(1.5, 2.5), exact)


@family(stiff=(6, 10, 20))
def reactions(rng, d):
    """Modes that relax at rates from one to ten thousand, seen along other axes."""
    modes = np.eye(d) + rng.normal(size=(d, d)) / (3 * d**0.5)
    rates = np.geomspace(0.5, log_uniform(rng, 300, 1e4), d)
    matrix, weights = -modes * rates @ np.linalg.inv(modes), rng.normal(size=d) / d**0.5
    noise = rng.uniform(0.3, 1, d)

    def generator(t, x, y, z, gamma):
        return noise @ jnp.diag(gamma) / 2 + matrix @ x @ z

    def exact(x, tau):
        flow, limit = linalg.expm(tau * matrix), linalg.solve_continuous_lyapunov(matrix, -np.diag(noise))
        return np.cos(3 * weights @ flow @ x) * np.exp(-4.5 * weights @ (limit - flow @ limit @ flow.T) @ weights)

    return Case(generator, lambda x: jnp.cos(3 * weights @ x), rng.normal(size=d) / 2, 1.0, exact, size=1.0)


def _steered(matrix, reaction, gain, gap, x0, horizon):
    """With no noise. The reference takes the linear part exactly, by Strang's splitting."""

    def generator(t, x, y, z, gamma):
        return (matrix @ x + reaction(x)) @ z - jnp.sum((z @ gain) ** 2) / 2 + gap * x @ x

    def exact(x, tau):
        def total(controls):
            controls = jnp.repeat(controls.reshape(-1, gain.shape[1]), 4, axis=0)
            h = tau / len(controls)
            flow = linalg.block_diag(linalg.expm(h / 2 * matrix), 1)

            def step(y, a):
                def rate(y):
                    return jnp.append(reaction(y[:-1]) + gain @ a, gap * y[:-1] @ y[:-1] + a @ a / 2)

                return flow @ runge_kutta(rate, flow @ y, h), None

            y = jax.lax.scan(step, jnp.append(x, 0), controls)[0]
            return y[-1] + gap * y[:-1] @ y[:-1]

        with jax.enable_x64(True):
            return descended(total, [np.zeros((PIECES, gain.shape[1]))])

    return Case(generator, lambda x: gap * x @ x, x0, horizon, exact, 1e-5)


@family(stiff=(10, 20, 32))
def phases(rng, d):
    """Allen and Cahn's equation, steered to its unstable rest from part of the interval."""
    gap, places, laplacian = _nodes(d)
    gain, growth = 3 * np.exp(-(((places[:, None] - rng.uniform(0.3, 0.7)) / 0.2) ** 2)), rng.uniform(2, 4)
    x0 = np.sin(np.pi * places) * (1 + rng.uniform(-1, 1) * np.cos(np.pi * places))
    return _steered(log_uniform(rng, 0.05, 0.3) * laplacian, lambda x: growth * (x - x**3), gain, gap, x0, 1.0)


@family(stiff=(10, 20, 32))
def viscous(rng, d):
    """Burgers's equation, calmed by two actuators."""
    gap, places, laplacian = _nodes(d)
    gain = 3 * np.exp(-(((places[:, None] - rng.uniform([0.2, 0.6], [0.4, 0.8])) / 0.15) ** 2))
    slopes, x0 = (np.eye(d, k=1) - np.eye(d, k=-1)) / (2 * gap), rng.uniform(1, 2) * np.sin(2 * np.pi * places)
    return _steered(log_uniform(rng, 0.05, 0.2) * laplacian, lambda x: -slopes @ x**2 / 2, gain, gap, x0, 1.0)
