"""Pricing and portfolio problems on the whole state space, typed as a textbook prints them."""

from functools import cache

import jax.numpy as jnp
import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri
from scipy.stats import ncx2, qmc

from scripts.accuracy.families import references as ref
from scripts.accuracy.families.case import Case, family, log_uniform


@family(low=(2, 2, 3), high=(4, 6, 10))
def heston(rng, d):
    """A call under d - 1 square-root variance factors. Feller's condition may fail."""
    k = d - 1
    kappa, xi, rho = rng.uniform(0.5, 4, k), rng.uniform(0.2, 0.8, k) / k**0.5, rng.uniform(-0.9, 0.2, k)
    theta, v0 = rng.uniform(0.03, 0.12, (2, k)) / k
    r, K, T = rng.uniform(0, 0.06), rng.uniform(88, 110), log_uniform(rng, 0.25, 3)

    def generator(t, x, y, z, gamma):
        S, v = x[0], x[1:]
        second = S**2 * gamma[0, 0] / 2 + rho * xi * S * gamma[0, 1:] + xi**2 * jnp.diag(gamma)[1:] / 2
        return v @ second + (kappa * (theta - v)) @ z[1:] + r * (S * z[0] - y)

    def exact(x, tau):
        def transform(w):
            b = kappa - 1j * rho * xi * w
            root = np.sqrt(b * b + xi**2 * (1j * w + w * w))
            ratio, decay = (b - root) / (b + root), np.exp(-root * tau)
            level = kappa * theta * ((b - root) * tau - 2 * np.log((1 - ratio * decay) / (1 - ratio)))
            return np.exp(np.sum((level + x[1:] * (b - root) * (1 - decay) / (1 - ratio * decay)) / xi**2))

        return np.exp(-r * tau) * ref.fourier_call(transform, x[0] * np.exp(r * tau), K)

    return Case(generator, lambda x: jnp.maximum(x[0] - K, 0), np.append(100.0, v0), T, exact)


@family(low=(1, 2), high=(5, 20))
def cir_bond(rng, d):
    """A zero-coupon bond of up to 30 years, when the short rate is a sum of square-root factors."""
    kappa, sigma = log_uniform(rng, 0.1, 2, d), log_uniform(rng, 0.05, 0.5, d) / d**0.5
    theta, r0 = rng.uniform(0.02, 0.08, (2, d)) / d

    def generator(t, x, y, z, gamma):
        return (sigma**2 * x) @ jnp.diag(gamma) / 2 + (kappa * (theta - x)) @ z - x.sum() * y

    def exact(x, tau):
        root = np.sqrt(kappa**2 + 2 * sigma**2)
        below = 2 * root + (kappa + root) * np.expm1(root * tau)
        level = 2 * kappa * theta / sigma**2 * (np.log(2 * root / below) + (kappa + root) * tau / 2)
        return np.exp(np.sum(level - 2 * np.expm1(root * tau) / below * x))

    return Case(generator, lambda x: jnp.ones_like(x[0]), r0, rng.uniform(2, 30), exact)


@family(low=(1,))
def cev(rng, d):
    """A call under `dS = r S dt + σ S^β dW`. G is NaN below zero, which the price can reach."""
    beta, r, K = rng.uniform(0.3, 0.9), rng.uniform(0.01, 0.06), rng.uniform(80, 120)
    sigma = rng.uniform(0.2, 0.6) * 100 ** (1 - beta)

    def generator(t, x, y, z, gamma):
        return sigma**2 * x[0] ** (2 * beta) * gamma[0, 0] / 2 + r * (x[0] * z[0] - y)

    def exact(x, tau):
        unit = (1 - beta) * sigma**2 * -np.expm1(2 * r * (beta - 1) * tau) / (2 * r)
        paid = K * np.exp(-r * tau)
        a, b, c = paid ** (2 - 2 * beta) / unit, 1 / (1 - beta), x[0] ** (2 - 2 * beta) / unit
        return x[0] * ncx2.sf(a, b + 2, c) - paid * ncx2.cdf(c, b, a)

    return Case(generator, lambda x: jnp.maximum(x[0] - K, 0), np.array([100.0]), rng.uniform(0.5, 5), exact)


@family(low=(2,))
def asian(rng, d):
    """A call on the running average. Its second coordinate has no diffusion. The reference is Večeř's equation."""
    sigma, r, K, T = rng.uniform(0.2, 0.5), rng.uniform(0.01, 0.08), rng.uniform(92, 105), rng.uniform(0.5, 2)

    def generator(t, x, y, z, gamma):
        return sigma**2 * x[0] ** 2 * gamma[0, 0] / 2 + r * (x[0] * z[0] - y) + x[0] * z[1]

    def held(tau):
        return -np.expm1(-r * tau) / (r * T)

    @cache
    def line(tau):
        return ref.linear_line(
            lambda s, w: (sigma**2 * (held(s) - w) ** 2 / 2, 0, 0), lambda w: w.clip(0), -7, 1, tau, 4000
        )

    def exact(x, tau):
        return x[0] * line(tau)(held(tau) + np.exp(-r * tau) * (x[1] / T - K) / x[0])

    return Case(generator, lambda x: jnp.maximum(x[1] / T - K, 0), np.array([100.0, 0]), T, exact, 2e-6)


@family(low=(1,))
def american_put(rng, d):
    sigma, r, q = rng.uniform(0.15, 0.6), rng.uniform(0.02, 0.08), rng.uniform(0, 0.04)
    K = rng.uniform(90, 110)

    def generator(t, x, y, z, gamma):
        return sigma**2 * x[0] ** 2 * gamma[0, 0] / 2 + (r - q) * x[0] * z[0] - r * y

    def payoff(x):
        return jnp.maximum(K - x[0], 0)

    def exact(x, tau):
        return ref.american_put(x[0], K, r, q, sigma, tau)

    extra = lambda jp: {"obstacle": lambda t, x: payoff(x)}  # noqa: E731
    return Case(generator, payoff, np.array([100.0]), log_uniform(rng, 0.25, 3), exact, 1e-5, extra=extra)


@family(low=(1, 1, 2), high=(10, 40, 100), huge=(1000,))
def uncertain_book(rng, d):
    """The upper price of a book of butterflies, one on each asset, when each volatility lies in a range."""
    kind = np.arange(d) % 4
    low, ratio, wing = rng.uniform(0.12, 0.2, 4), rng.uniform(1.3, 2, 4), rng.uniform(10, 25, 4)
    high, r, T = low * ratio, rng.uniform(0, 0.05), rng.uniform(0.25, 1)

    def generator(t, x, y, z, gamma):
        q = x**2 * jnp.diag(gamma)
        return jnp.maximum(low[kind] ** 2 * q, high[kind] ** 2 * q).sum() / 2 + r * (x @ z - y)

    @cache
    def line(k, tau):
        reach = np.exp(0.25 + 5 * high[k] * T**0.5)
        return ref.uncertain_line(
            lambda s: (wing[k] - abs(s - 100)).clip(0), low[k], high[k], r, tau, 100 / reach, 100 * reach
        )

    def exact(x, tau):
        return np.mean([line(k, tau)(spot) for k, spot in zip(kind, x, strict=True)])

    x0 = rng.uniform(92, 108, d)
    return Case(generator, lambda x: jnp.maximum(wing[kind] - jnp.abs(x - 100), 0).mean(), x0, T, exact, 1e-6)


def one_factor(rng, d, rho):
    """Black and Scholes's generator for assets with their own volatilities and one correlation."""
    sigma, r = rng.uniform(0.15, 0.4, d), rng.uniform(0, 0.05)

    def generator(t, x, y, z, gamma):
        s = sigma * x
        common = rho * s @ gamma @ s if rho else 0
        return (common + (1 - rho) * s**2 @ jnp.diag(gamma)) / 2 + r * (x @ z - y)

    return generator, sigma, r


@family(high=(5, 20, 100), huge=(1000,))
def max_call(rng, d):
    rho = rng.uniform(0.1, 0.6) if d <= 20 else 0
    generator, sigma, r = one_factor(rng, d, rho)
    K = rng.uniform(95, 120)

    def exact(x, tau):
        common, weights = np.polynomial.hermite_e.hermegauss(48 if rho else 1)
        nodes, widths = np.polynomial.legendre.leggauss(400)
        level = np.log(K) + 2.5 * (nodes + 1)
        gap = (level[:, None] - np.log(x) - (r - sigma**2 / 2) * tau) / (sigma * tau**0.5)
        above = -np.expm1(log_ndtr((gap - rho**0.5 * common[:, None, None]) / (1 - rho) ** 0.5).sum(-1))
        return np.exp(-r * tau) * 2.5 * (weights / weights.sum()) @ above @ (widths * np.exp(level))

    return Case(generator, lambda x: jnp.maximum(x.max() - K, 0), rng.uniform(90, 110, d), rng.uniform(0.5, 2), exact)


@family(low=(2, 3), high=(5, 20, 50))
def basket(rng, d):
    """A call on a weighted sum. The reference integrates the common factor exactly, and the rest by Sobol points."""
    rho = rng.uniform(0.2, 0.7)
    generator, sigma, r = one_factor(rng, d, rho)
    weights, K = rng.dirichlet(np.full(d, 4.0)), rng.uniform(92, 108)

    def exact(x, tau):
        own = ndtri(qmc.Sobol(d, seed=0).random_base2(17))
        b = sigma * (rho * tau) ** 0.5
        c = weights * x * np.exp((r - sigma**2 / 2) * tau + sigma * ((1 - rho) * tau) ** 0.5 * own)
        edge = np.zeros((len(own), 1))
        for _ in range(8):
            terms = c * np.exp(b * edge)
            edge -= (np.log(terms.sum(1) / K) * terms.sum(1) / (terms @ b))[:, None]
        put = K * ndtr(edge[:, 0]) - (c * np.exp(b * b / 2) * ndtr(edge - b)).sum(1)
        return np.exp(-r * tau) * (put.mean() - K) + weights @ x

    x0, T = rng.uniform(95, 105, d), rng.uniform(0.5, 2)
    return Case(generator, lambda x: jnp.maximum(weights @ x - K, 0), x0, T, exact, 2e-5 if d > 3 else 3e-6)


@family(low=(1,))
def consumption(rng, d):
    """Merton's consumption and saving. G is undefined unless u is increasing and concave."""
    R, discount, r, sharpe = (
        rng.uniform(1.5, 5),
        rng.uniform(0.02, 0.08),
        rng.uniform(0.01, 0.04),
        rng.uniform(0.2, 0.4),
    )

    def generator(t, x, y, z, gamma):
        spending = R / (1 - R) * z[0] ** (1 - 1 / R)
        return spending + r * x[0] * z[0] - (sharpe * z[0]) ** 2 / (2 * gamma[0, 0]) - discount * y

    def exact(x, tau):
        nu = (discount - (1 - R) * (r + sharpe**2 / (2 * R))) / R
        return ((1 + (nu - 1) * np.exp(-nu * tau)) / nu) ** R * x[0] ** (1 - R) / (1 - R)

    return Case(generator, lambda x: x[0] ** (1 - R) / (1 - R), log_uniform(rng, 1, 100, 1), rng.uniform(5, 30), exact)


def reverting_premia(kappa, theta, nu, rho, r):
    """G for an investor in Kim and Omberg's market. Wealth comes first, and then the Sharpe ratios."""

    def generator(t, x, y, z, gamma):
        factors = (kappa * (theta - x[1:])) @ z[1:] + nu**2 @ jnp.diag(gamma)[1:] / 2
        return factors + r * x[0] * z[0] - jnp.sum((x[1:] * z[0] + rho * nu * gamma[0, 1:]) ** 2) / (2 * gamma[0, 0])

    return generator


@family(low=(2, 3), high=(5, 10, 20))
def portfolio(rng, d):
    """Kim and Omberg's investor, with d - 1 assets whose Sharpe ratios revert and move against their prices."""
    k = d - 1
    kappa, rho = rng.uniform(0.2, 1.5, k), rng.uniform(-0.9, 0, k)
    theta, start, nu = rng.uniform(0.15, 0.4, (3, k)) / k**0.5
    R, r = rng.uniform(2, 6), rng.uniform(0, 0.04)
    generator = reverting_premia(kappa, theta, nu, rho, r)

    def slope(w):
        (C, B, _), q = w.reshape(3, k), (1 - R) / R
        return np.concatenate([
            -2 * kappa * C + nu**2 * C**2 + q * (1 + rho * nu * C) ** 2,
            kappa * (theta * C - B) + nu**2 * B * C + q * rho * nu * B * (1 + rho * nu * C),
            kappa * theta * B + nu**2 * (C + B**2) / 2 + q * (rho * nu * B) ** 2 / 2,
        ])  # fmt: skip

    def exact(x, tau):
        C, B, A = ref.integrate(slope, np.zeros(3 * k), tau).reshape(3, k)
        return (x[0] * np.exp(r * tau)) ** (1 - R) / (1 - R) * np.exp(np.sum(A + B * x[1:] + C * x[1:] ** 2 / 2))

    return Case(generator, lambda x: x[0] ** (1 - R) / (1 - R), np.append(1.0, start), rng.uniform(1, 8), exact)
