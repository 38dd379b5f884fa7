"""Many dimensions, seen from the wrong axes: drifts that rotate or couple them, and sums over hidden factors."""

import jax.numpy as jnp
import numpy as np
from scipy import integrate, linalg, stats

from scripts.accuracy.families.case import Case, family
from scripts.accuracy.families.further import normal_rule


def gaussian_law(matrix, covariance, x, tau):
    """The mean and the covariance after so long, under a linear drift."""

    def added(t):
        flow = linalg.expm(matrix * t)
        return flow @ covariance @ flow.T

    return linalg.expm(matrix * tau) @ x, integrate.quad_vec(added, 0, tau, epsrel=1e-10)[0]


def second_differences(n):
    return np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)


@family(turning=(8, 16, 32))
def langevin(rng, d):
    """A chain of masses and springs, with a heat bath at each end and no other noise."""
    n, baths, heats = d // 2, np.zeros(d), np.zeros(d)
    baths[[n, -1]], heats[[n, -1]] = rng.uniform(0.5, 1.5, 2), rng.uniform(0.3, 1, 2)
    springs, none = rng.uniform(0.5, 2) * second_differences(n), np.zeros((n, n))
    matrix = np.block([[none, np.eye(n)], [springs, none]]) - np.diag(baths)

    def generator(t, x, y, z, gamma):
        return baths * heats @ jnp.diag(gamma) + matrix @ x @ z

    def exact(x, tau):
        mean, covariance = gaussian_law(matrix, np.diag(2 * baths * heats), x, tau)
        return np.sum(1 - (np.cos(mean) * np.exp(-np.diag(covariance) / 2))[:n])

    return Case(generator, lambda x: jnp.sum(1 - jnp.cos(x[:n])), rng.normal(size=d) / 2, rng.uniform(2, 5), exact)


@family(turning=(6, 10, 16))
def whirl(rng, d):
    """Steering two coordinates towards zero, in a flow that rotates them all."""
    spin, heat = rng.normal(size=(d, d)) * rng.uniform(0.5, 2) / d**0.5, rng.uniform(0.3, 0.7)
    matrix = spin - spin.T - rng.uniform(0.1, 0.5) * np.eye(d)

    def generator(t, x, y, z, gamma):
        return heat * jnp.trace(gamma) / 2 + matrix @ x @ z - z @ z / 2

    def exact(x, tau):
        (mean, covariance), (nodes, weights) = gaussian_law(matrix, heat * np.eye(d), x, tau), normal_rule(150)
        a, b = mean[:2, None] + covariance[0, 0] ** 0.5 * nodes
        return -heat * np.log(weights @ (1 + a[:, None] ** 2 + b**2) ** (-1 / heat) @ weights)

    return Case(generator, lambda x: jnp.log(1 + x[:2] @ x[:2]), rng.normal(size=d), rng.uniform(1, 2), exact)


@family(turning=(10, 24, 50))
def factor_wells(rng, d):
    """Most of d oblique factors end in a double well. The noise and the controls are independent along those."""
    factors, count = np.eye(d) + rng.normal(size=(d, d)) / (2 * d**0.5), rng.integers(d // 2, d + 1)
    covariance, seen, depths = np.linalg.inv(factors.T @ factors), factors[:count], rng.uniform(0.1, 0.5, count)

    def generator(t, x, y, z, gamma):
        return jnp.sum(covariance * gamma) / 2 - z @ covariance @ z / 2

    def exact(x, tau):
        nodes, weights = normal_rule(200)
        ends = (seen @ x)[:, None] + tau**0.5 * nodes
        return -np.log(np.exp(-depths[:, None] * (ends**2 - 1) ** 2) @ weights).sum()

    x0, horizon = rng.normal(size=d) / 2, rng.uniform(0.5, 1)
    return Case(generator, lambda x: depths @ ((seen @ x) ** 2 - 1) ** 2, x0, horizon, exact)


@family(turning=(8, 16, 32))
def factor_book(rng, d):
    """Calls on portfolios whose volatilities lie in ranges. A long one takes the top, and a short one the bottom."""
    turn, strikes = stats.ortho_group.rvs(d, random_state=rng), rng.normal(size=d) / 10
    low, sizes = rng.uniform(0.1, 0.3, d), rng.uniform(-0.5, 1.5, d)
    high = low * rng.uniform(1.3, 2, d)

    def generator(t, x, y, z, gamma):
        bends = jnp.diag(turn @ gamma @ turn.T)
        return jnp.sum(jnp.maximum(low**2 * bends, high**2 * bends)) / 2

    def exact(x, tau):
        deviations = np.where(sizes > 0, high, low) * tau**0.5
        s = (turn @ x - strikes) / deviations
        return sizes * deviations @ (s * stats.norm.cdf(s) + stats.norm.pdf(s))

    return Case(generator, lambda x: sizes @ jnp.maximum(turn @ x - strikes, 0), np.zeros(d), 1.0, exact)
