"""Stationary problems, systems and jumps."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr
from scipy.linalg import expm, solve_continuous_are

from scripts.accuracy.families import references as ref
from scripts.accuracy.families.bounded import assets, geometric
from scripts.accuracy.families.case import Case, family
from scripts.accuracy.families.control import random_plant


@family(stationary=(1,))
def perpetual_put(rng, d):
    generator, r, _, vol = assets(rng, d)
    power = 2 * r / vol**2
    edge = 100 * power / (1 + power)

    def exact(x, _):
        return (100 - edge) * (x[0] / edge) ** -power

    extra = lambda jp: {"obstacle": lambda t, x: jnp.maximum(100 - x[0], 0)}  # noqa: E731
    return Case(generator, None, rng.uniform(90, 120, 1), None, exact, extra=extra)


@family(stationary=(1,))
def growth(rng, d):
    """Ramsey's economy with risky capital. Risk aversion equals capital's share, which gives a closed form."""
    share, discount, wear, risk = (
        rng.uniform(0.25, 0.5),
        rng.uniform(0.03, 0.06),
        rng.uniform(0.03, 0.1),
        rng.uniform(0, 0.2),
    )
    spent = (discount + (1 - share) * (wear + risk**2 * share / 2)) / share

    def generator(t, x, y, z, gamma):
        k, spending = x[0], share / (1 - share) * z[0] ** (1 - 1 / share)
        return spending + (k**share - wear * k) * z[0] + (risk * k) ** 2 * gamma[0, 0] / 2 - discount * y

    def exact(x, _):
        return spent**-share * (x[0] ** (1 - share) / (1 - share) + 1 / discount)

    return Case(
        generator, lambda x: x[0] ** (share * (1 - share)) / (1 - share) / discount, rng.uniform(1, 8, 1), None, exact
    )


def endless_regulator(rng, d, discount):
    A, B, Q = random_plant(rng, d)
    A, noise = A - 0.5 * np.eye(d), rng.uniform(0.2, 0.6, d)
    P = solve_continuous_are(A - discount / 2 * np.eye(d), B, Q, np.eye(B.shape[1]))

    def generator(t, x, y, z, gamma):
        return (A @ x) @ z + noise**2 @ jnp.diag(gamma) / 2 + x @ Q @ x - jnp.sum((z @ B) ** 2) / 4 - discount * y

    return generator, P, noise**2 @ np.diag(P)


@family(stationary=(2, 10, 50))
def discounted_regulator(rng, d):
    discount = rng.uniform(0.05, 0.5)
    generator, P, rate = endless_regulator(rng, d, discount)
    return Case(generator, None, rng.normal(size=d), None, lambda x, _: x @ P @ x + rate / discount)


@family(stationary=(1, 2, 10, 30))
def ergodic_wells(rng, d):
    """The least long-run cost of steering in double wells: a sum of Schrödinger ground-state energies."""
    depth = rng.uniform(0.5, 3, d)
    s, k = np.linspace(-5, 5, 128, endpoint=False), 2 * np.pi * np.fft.fftfreq(128, 10 / 128)
    kinetic = np.fft.ifft(k[:, None] ** 2 / 2 * np.fft.fft(np.eye(128), axis=0), axis=0).real
    rate = sum(np.linalg.eigvalsh(kinetic + np.diag(c * (s * s - 1) ** 2))[0] for c in depth)

    def generator(t, x, y, z, gamma):
        return (jnp.trace(gamma) - z @ z) / 2 + depth @ (x * x - 1) ** 2

    return Case(generator, None, np.zeros(d), None, lambda x, _: rate, extra=lambda jp: {"ergodic": True})


@family(stationary=(2, 3, 10))
def committor(rng, d):
    """The chance that a Brownian motion between two spheres meets the inner one first."""
    outer = rng.uniform(1.5, 3)

    def potential(r):
        return np.log(r) if d == 2 else r ** (2.0 - d)

    def exact(x, _):
        return (potential(np.linalg.norm(x)) - potential(outer)) / (potential(1.0) - potential(outer))

    def extra(jp):
        return {"boundary": (jp.Dirichlet(lambda x: x @ x - 1, 1.0), jp.Dirichlet(lambda x: outer**2 - x @ x, 0.0))}

    x0 = np.full(d, (1 + rng.uniform(0.3, 0.8) / d) / d**0.5)
    return Case(lambda t, x, y, z, gamma: jnp.trace(gamma) / 2, None, x0, None, exact, extra=extra)


def switching(rng, m):
    rates = rng.uniform(0.2, 3, (m, m)) * (1 - np.eye(m))
    return rates - np.diag(rates.sum(1))


@family(systems=(1, 5))
def regimes(rng, d):
    """A call on the geometric mean, when a Markov chain sets every asset's volatility."""
    m = int(rng.integers(2, 5))
    sigma, rates, r, K = rng.uniform(0.1, 0.5, m), switching(rng, m), rng.uniform(0, 0.05), rng.uniform(90, 102)

    def generator(t, x, y, z, gamma):
        return sigma**2 * (jnp.diagonal(gamma, axis1=1, axis2=2) @ x**2) / 2 + r * (z @ x - y) + rates @ y

    def price(x, tau, regime):
        def moment(w):
            return expm(tau * (rates - np.diag(sigma**2 * (1j * w + w * w / d) / 2)))[regime].sum()

        mean = moment(-1j).real
        forward = geometric(np, x) * np.exp(r * tau) * mean
        return np.exp(-r * tau) * ref.fourier_call(lambda w: moment(w) * mean ** (-1j * w), forward, K)

    def exact(x, tau):
        return np.array([price(x, tau, regime) for regime in range(m)])

    terminal, T = lambda x: jnp.full(m, jnp.maximum(geometric(jnp, x) - K, 0)), rng.uniform(0.5, 2)
    return Case(generator, terminal, np.full(d, 100.0), T, exact, extra=lambda jp: {"components": m})


@family(systems=(2, 10, 20))
def switching_regulator(rng, d):
    """A regulator whose plant switches between two sets of matrices."""
    A, B, Q = (np.stack(pair) for pair in zip(random_plant(rng, d), random_plant(rng, d), strict=True))
    rates, noise = switching(rng, 2), rng.uniform(0.2, 0.6, d)

    def generator(t, x, y, z, gamma):
        spread = jnp.diagonal(gamma, axis1=1, axis2=2) @ noise**2 / 2
        return ((A @ x) * z).sum(1) + spread + Q @ x @ x - (jnp.einsum("ki,kij->kj", z, B) ** 2).sum(1) / 4 + rates @ y

    def slope(w):
        P, c = w[:-2].reshape(2, d, d), w[-2:]
        own = A.mT @ P + P @ A + Q - P @ B @ B.mT @ P
        return np.append(own + np.tensordot(rates, P, 1), np.diagonal(P, 0, 1, 2) @ noise**2 + rates @ c)

    def exact(x, tau):
        w = ref.integrate(slope, np.append([np.eye(d)] * 2, [0, 0]), tau)
        return w[:-2].reshape(2, d, d) @ x @ x + w[-2:]

    x0, T = rng.normal(size=d), rng.uniform(0.5, 2)
    return Case(generator, lambda x: jnp.full(2, x @ x), x0, T, exact, extra=lambda jp: {"components": 2})


def with_jumps(rng, d, exponent, extra):
    """A call on the geometric mean, when all assets jump together. `exponent(w)` is the jumps' Lévy exponent."""
    plain, r, drift, vol = assets(rng, d)
    K, gain = rng.uniform(90, 100), exponent(-1j).real

    def exact(x, tau):
        def transform(w):
            return np.exp(tau * (exponent(w) - 1j * w * gain - vol**2 * (1j * w + w * w) / 2))

        return np.exp(-r * tau) * ref.fourier_call(transform, geometric(np, x) * np.exp((drift + vol**2 / 2) * tau), K)

    def generator(t, x, y, z, gamma):
        return plain(t, x, y, z, gamma) - gain * x @ z

    x0, T = np.full(d, 100.0), rng.uniform(0.25, 1.5)
    return Case(generator, lambda x: jnp.maximum(geometric(jnp, x) - K, 0), x0, T, exact, extra=extra)


@family(jumps=(1, 2, 10, 50))
def merton_jumps(rng, d):
    rate, mean, spread = rng.uniform(0.1, 2), rng.uniform(-0.3, 0), rng.uniform(0.1, 0.3)

    def extra(jp):
        return {"jumps": jp.Jumps(rate, lambda t, x, e: x * jnp.expm1(mean + spread * e[0]))}

    return with_jumps(rng, d, lambda w: rate * np.expm1(1j * w * mean - (spread * w) ** 2 / 2), extra)


@family(jumps=(1, 5))
def kou_jumps(rng, d):
    """Exponential jumps up and down."""
    rates, decays = rng.uniform(0.2, 1.5, 2), rng.uniform(5, 20, 2) * [1, -1]

    def extra(jp):
        moves = [lambda t, x, e, decay=decay: x * jnp.expm1(-log_ndtr(e[0]) / decay) for decay in decays]
        return {"jumps": tuple(jp.Jumps(rate, move) for rate, move in zip(rates, moves, strict=True))}

    return with_jumps(rng, d, lambda w: rates @ (decays / (decays - 1j * w) - 1), extra)
