"""Problems with walls or dates."""

from functools import cache

import jax.numpy as jnp
import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq
from scipy.special import jv

from scripts.accuracy.families import references as ref
from scripts.accuracy.families.case import Case, family, log_uniform
from scripts.accuracy.families.control import steered


def assets(rng, d):
    """Independent assets' generator and rate, and the log drift and the volatility of their geometric mean."""
    sigma, r = rng.uniform(0.2, 0.45, d), rng.uniform(0.02, 0.07)

    def generator(t, x, y, z, gamma):
        return (sigma * x) ** 2 @ jnp.diag(gamma) / 2 + r * (x @ z - y)

    return generator, r, r - np.mean(sigma**2) / 2, np.linalg.norm(sigma) / d


def geometric(xp, x):
    return xp.exp(xp.log(x).mean())


@family(walls=(1, 1, 2, 5, 20))
def barrier(rng, d):
    """A call on the geometric mean that is knocked out above and below. Its payoff jumps at the upper wall."""
    generator, r, drift, vol = assets(rng, d)
    T = rng.uniform(0.25, 1)
    low, high = 100 * np.exp(drift * T / 2 + vol * T**0.5 * np.array([-1, 1]) * rng.uniform(1.2, 2.5, 2))
    K = 100 * np.exp(vol * T**0.5 * rng.uniform(-0.6, 0.1))

    def exact(x, tau):
        ends, payoff = np.log([low, high]), lambda s: (np.exp(s) - K).clip(0)
        return np.exp(-r * tau) * ref.by_images(payoff, np.log(x).mean(), *ends, vol**2 * tau, -1, drift / vol**2)

    def extra(jp):
        if d == 1:
            return {"boundary": jp.Dirichlet(jp.Between(0, low, high), 0.0)}
        walls = lambda x: geometric(jnp, x) - low, lambda x: high - geometric(jnp, x)
        return {"boundary": tuple(jp.Dirichlet(inside, 0.0) for inside in walls)}

    return Case(generator, lambda x: jnp.maximum(geometric(jnp, x) - K, 0), np.full(d, 100.0), T, exact, extra=extra)


@family(walls=(1,))
def uncertain_barrier(rng, d):
    """The upper price of an up-and-out call when the volatility lies in a range."""
    low, r, T, top = rng.uniform(0.12, 0.2), rng.uniform(0, 0.05), rng.uniform(0.25, 1), rng.uniform(120, 140)
    high = low * rng.uniform(1.3, 2)

    def generator(t, x, y, z, gamma):
        q = x[0] ** 2 * gamma[0, 0]
        return jnp.maximum(low**2 * q, high**2 * q) / 2 + r * (x[0] * z[0] - y)

    @cache
    def line(tau):
        bottom = 100 * np.exp(-5 * high * T**0.5)
        return ref.uncertain_line(
            lambda s: (s - 100).clip(0), low, high, r, tau, bottom, top, knock_out=True, nodes=700
        )

    def extra(jp):
        return {"boundary": jp.Dirichlet(jp.Between(0, high=top), 0.0)}

    terminal, exact = lambda x: jnp.maximum(x[0] - 100, 0), lambda x, tau: line(tau)(x[0])
    return Case(generator, terminal, np.array([100.0]), T, exact, 1e-6, extra=extra)


@family(walls=(1, 2, 3))
def plate(rng, d):
    """Heat in a box that is held along its first axis, insulated along its second and periodic along its third."""
    D, length, cold = log_uniform(rng, 0.05, 0.3), rng.uniform(1, 2, d), rng.uniform(0, 1)
    shapes = [lambda s: 1 + s, lambda s: 1 + s * s, lambda s: 1 + s * (length[-1] - s)][:d]

    def exact(x, tau):
        factors = zip(shapes, x, length, [-1, 1, 0], strict=False)
        return cold + np.prod([ref.by_images(f, at, 0, end, 2 * D * tau, sign) for f, at, end, sign in factors])

    def extra(jp):
        walls = [lambda side: jp.Dirichlet(side, cold), jp.Neumann, jp.Periodic]
        return {"boundary": tuple(walls[i](jp.Between(i, 0.0, length[i])) for i in range(d))}

    def terminal(x):
        return cold + jnp.prod(jnp.stack([f(x[i]) for i, f in enumerate(shapes)]))

    x0 = length * rng.uniform(0.1, 0.9, d)
    return Case(lambda t, x, y, z, gamma: D * jnp.trace(gamma), terminal, x0, rng.uniform(0.2, 1), exact, extra=extra)


@family(walls=(2, 3, 10, 20))
def ball(rng, d):
    """Steering to stay in the unit ball, with a fine for leaving it. The reference is a Bessel series."""
    fine, order = rng.uniform(0.5, 2), d / 2 - 1
    scan = np.arange(0.5, 300, 0.5)
    zeros = np.array(
        [brentq(lambda s: jv(order, s), a, a + 0.5) for a in scan if jv(order, a) * jv(order, a + 0.5) < 0]
    )

    def exact(x, tau):
        r = np.linalg.norm(x)
        stays = np.sum(
            2 * jv(order, zeros * r) / (r**order * zeros * jv(order + 1, zeros)) * np.exp(-(zeros**2) * tau / 2)
        )
        return -np.log(stays + np.exp(-fine) * (1 - stays))

    x0, T = np.full(d, rng.uniform(0.2, 0.6) / d**0.5), rng.uniform(0.6, 1.2) / d
    return Case(
        steered,
        lambda x: 0 * x[0],
        x0,
        T,
        exact,
        extra=lambda jp: {"boundary": jp.Dirichlet(lambda x: 1 - x @ x, fine)},
    )


@family(walls=(2, 10, 30))
def queues(rng, d):
    """Steering queues that reflect at zero, towards a level each."""
    level, weight = rng.uniform(0.3, 1.5, d), rng.uniform(0.5, 2, d)

    def exact(x, tau):
        rows = zip(level, weight, x, strict=True)
        return sum(ref.cole_hopf(lambda s, a=a, c=c: c * (abs(s) - a) ** 2, at, tau) for a, c, at in rows)

    def extra(jp):
        return {"boundary": tuple(jp.Neumann(jp.Between(i, low=0.0)) for i in range(d))}

    return Case(
        steered,
        lambda x: weight @ (x - level) ** 2,
        rng.uniform(0.1, 1, d),
        rng.uniform(0.5, 1),
        exact,
        2e-6,
        extra=extra,
    )


def on_dates(generator, payoff, update, dates, dynamics, d, T, extra, centre=100.0):
    line = cache(lambda tau: ref.between_dates(lambda s: payoff(np, s), update, dates, *dynamics, T, tau, centre))
    terminal, exact = lambda x: payoff(jnp, geometric(jnp, x)), lambda x, tau: line(tau)(geometric(np, x))
    return Case(generator, terminal, np.full(d, 100.0), T, exact, 2e-6, extra=extra)


@family(dates=(1, 2, 5, 20, 50))
def bermudan(rng, d):
    """A put on the geometric mean, which can be exercised on a few dates."""
    generator, *dynamics = assets(rng, d)
    K, T, count = rng.uniform(100, 104), rng.uniform(0.5, 3), rng.integers(4, 13)
    dates = T * np.arange(1, count) / count

    def payoff(xp, s):
        return xp.maximum(K - s, 0)

    def extra(jp):
        return {"events": jp.Exercise(dates, lambda t, x: payoff(jnp, geometric(jnp, x)))}

    return on_dates(generator, payoff, lambda s, u: np.maximum(u, K - s), dates, dynamics, d, T, extra)


@family(dates=(1,))
def dividends(rng, d):
    """A call on a share that pays cash on uneven dates."""
    generator, *dynamics = assets(rng, d)
    K, T, cash = rng.uniform(90, 105), rng.uniform(0.5, 3), rng.uniform(1, 4)
    dates = np.sort(rng.uniform(0.05, 0.95, rng.integers(1, 6))) * T

    def update(s, u):
        return CubicSpline(s, u)(np.maximum(s - cash, s[0]))

    def extra(jp):
        return {"events": jp.Event(dates, lambda t, x, u: u(jnp.maximum(x - cash, 0)))}

    return on_dates(generator, lambda xp, s: xp.maximum(s - K, 0), update, dates, dynamics, d, T, extra)


@family(dates=(1, 5))
def monitored(rng, d):
    """A call on the geometric mean that is knocked out if that is below a level on any of a few dates."""
    generator, *dynamics = assets(rng, d)
    T, count = rng.uniform(0.5, 1), rng.integers(4, 26)
    dates, level = T * np.arange(1, count) / count, 100 * np.exp(-dynamics[2] * rng.uniform(0.2, 0.6))

    def extra(jp):
        return {"events": jp.Event(dates, lambda t, x, u: jnp.where(geometric(jnp, x) > level, u(x), 0))}

    payoff, update = lambda xp, s: xp.maximum(s - 100, 0), lambda s, u: u * (s > level)
    return on_dates(generator, payoff, update, dates, dynamics, d, T, extra, level)


@family(dates=(1, 10))
def announcement(rng, d):
    """A call on the geometric mean, when every volatility is several times larger for one day."""
    sigma, wild, T = rng.uniform(0.15, 0.3), rng.uniform(1, 2), rng.uniform(0.25, 1)
    start = rng.uniform(0.1, 0.9) * T
    end = start + 1 / 365

    def generator(t, x, y, z, gamma):
        return jnp.where((start <= t) & (t < end), wild, sigma) ** 2 * x**2 @ jnp.diag(gamma) / 2

    def exact(x, tau):
        variance = sigma**2 * tau + (wild**2 - sigma**2) * np.clip(end - (T - tau), 0, end - start)
        return ref.black_scholes(geometric(np, x) * np.exp(variance * (1 / d - 1) / 2), 98, 0, variance / d, tau)

    terminal, extra = lambda x: jnp.maximum(geometric(jnp, x) - 98, 0), lambda jp: {"events": jp.Event((start, end))}
    return Case(generator, terminal, np.full(d, 100.0), T, exact, extra=extra)
