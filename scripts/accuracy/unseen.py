"""Problems with known answers that are not in the gallery, for checking that the defaults carry over."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, stats

import jaxpde as jp
from jaxpde import gallery


def _entry(generator, terminal, x0, horizon, reference, target, uncertainty=0.0):
    problem = jp.Problem(generator, terminal, x0=x0, horizon=horizon)
    return gallery.Entry(problem, float(reference), "see scripts/accuracy/unseen.py", target, uncertainty)


def many_ridges():
    """Twelve ridges of four shapes in random directions of ten dimensions, with a source to match."""
    rng = np.random.RandomState(1)
    w, c, b = rng.normal(size=(12, 10)) / 3, rng.normal(size=12) / 2, rng.normal(size=12)
    speeds = rng.normal(size=12) / 2

    def profiles(s):
        return jnp.concatenate([jnp.tanh(s[:3]), jnp.sin(s[3:6]), jax.nn.softplus(s[6:9]), jnp.exp(-(s[9:] ** 2))])

    def slopes(s):
        return jax.jvp(profiles, (s,), (jnp.ones_like(s),))[1]

    def operator(z, q):
        return jnp.sum(jnp.maximum(0.2 * q, 0.5 * q)) - z @ z / 4

    def generator(t, x, y, z, gamma):
        s = w @ x + b + speeds * t
        first, second = jax.jvp(slopes, (s,), (jnp.ones_like(s),))
        return operator(z, jnp.diag(gamma)) - operator(c * first @ w, c * second @ w**2) - c * speeds @ first

    return _entry(generator, lambda x: c @ profiles(w @ x + b + speeds), np.zeros(10), 1, c @ profiles(b), 1e-3)


def rotated_options():
    """Long and short calls on rotated coordinates, each with its own volatility range.

    A long call takes the top of its range and a short one the bottom, so Bachelier's formula gives the value.
    """
    rng = np.random.RandomState(2)
    turn = np.linalg.qr(rng.normal(size=(6, 6)))[0]
    low, signs, strikes = np.linspace(0.1, 0.6, 6), np.array([1, -1, 1, 1, -1, 1]), rng.normal(size=6) / 10
    high = 1.6 * low

    def generator(t, x, y, z, gamma):
        q = jnp.diag(turn @ gamma @ turn.T)
        return jnp.sum(jnp.maximum(low**2 * q, high**2 * q)) / 2

    sigma = np.where(signs > 0, high, low)
    reference = signs @ (sigma * stats.norm.pdf(strikes / sigma) - strikes * stats.norm.cdf(-strikes / sigma))
    return _entry(generator, lambda x: signs @ jnp.maximum(turn @ x - strikes, 0), np.zeros(6), 1, reference, 1e-3)


def rotated_spreads():
    """The mean of eight call spreads under uncertain volatility, in a turned frame. Each has a known price."""
    turn, single = np.linalg.qr(np.random.RandomState(3).normal(size=(8, 8)))[0], gallery.load("mean-of-spreads")

    def generator(t, x, y, z, gamma):
        return single.problem.generator(t, turn @ x, y, turn @ z, turn @ gamma @ turn.T)

    known = single.reference, single.target, single.uncertainty
    return _entry(generator, lambda x: single.problem.terminal(turn @ x), turn.T @ single.problem.x0, 1, *known)


def anisotropic_control():
    """Drift control in 50 dimensions with unequal noise and cost. `exp(-u)` solves the heat equation."""
    a, c, x0 = np.geomspace(0.1, 2, 50), np.geomspace(3, 0.02, 50), np.linspace(-0.5, 0.5, 50)

    def laplace(s):
        spread = 1 + 4 * s * a * c
        return np.exp(-s - np.sum(s * c * x0**2 / spread + np.log(spread) / 2))

    reference = -math.log(2 * integrate.quad(laplace, 0, np.inf, epsabs=1e-13)[0])

    def generator(t, x, y, z, gamma):
        return a @ (jnp.diag(gamma) - z**2)

    return _entry(generator, lambda x: jnp.log((1 + c @ x**2) / 2), x0, 1, reference, 5e-4)


def best_of_five():
    """A call on the largest of five prices under constant volatility; the payoff is no sum of ridges."""
    reference = integrate.quad(lambda s: 1 - stats.norm.cdf(math.log(s / 100) / 0.2 + 0.1) ** 5, 100, 1000)[0]

    def generator(t, x, y, z, gamma):
        return 0.02 * jnp.sum(jnp.diag(gamma) - z)

    return _entry(generator, lambda x: jnp.maximum(jnp.exp(x.max()) - 100, 0), [math.log(100)] * 5, 1, reference, 2e-2)


def _steered(t, x, y, z, gamma):
    """`exp(-u)` solves the heat equation."""
    return (jnp.trace(gamma) - z @ z) / 2


def crowd():
    """Thirty particles in tilted wells, with a penalty on their mean. A Fourier integral makes them independent."""
    d, penalty, horizon = 30, 1.5, 0.6
    tilt, x0 = np.linspace(-0.3, 0.6, d), 0.3 + 0.4 * np.cos(np.arange(d))
    noise, weights = np.polynomial.hermite_e.hermegauss(120)
    ends, weights = x0[:, None] + horizon**0.5 * noise, weights / weights.sum()
    sites = weights * np.exp(-np.cos(2 * ends) - tilt[:, None] * ends)
    transforms = np.sum(sites * np.exp(1j * (2 * penalty / d) ** 0.5 * noise[:, None, None] * ends), axis=2)
    reference = -np.log(weights @ transforms.prod(axis=1).real)

    def terminal(x):
        return jnp.sum(jnp.cos(2 * x) + tilt * x) + penalty * d * x.mean() ** 2

    return _entry(_steered, terminal, x0, horizon, reference, 1e-3 * abs(reference))


def all_or_nothing():
    """Pays one if each of eight assets ends above its own barrier."""
    sigma, barriers, r = np.linspace(0.15, 0.35, 8), np.linspace(85, 65, 8), 0.03

    def generator(t, x, y, z, gamma):
        return (sigma * x) ** 2 @ jnp.diag(gamma) / 2 + r * (x @ z - y)

    gaps = (np.log(100 / barriers) + r - sigma**2 / 2) / sigma
    reference = math.exp(-r) * math.prod(math.erfc(-gap / 2**0.5) / 2 for gap in gaps)
    return _entry(generator, lambda x: jnp.all(x > barriers) * 1.0, np.full(8, 100.0), 1, reference, 1e-3 * reference)


def pairs():
    """Twelve pairs of coordinates, each steered onto a curved valley of its own depth."""
    depth, x0, horizon = np.linspace(0.5, 1.5, 12), 0.5 * np.sin(np.arange(24)), 0.5
    noise, weights = np.polynomial.hermite_e.hermegauss(80)
    a, b = (start[:, None] + horizon**0.5 * noise for start in np.split(x0, 2))
    costs = depth[:, None, None] * (b[:, None] - np.sin(2 * a[:, :, None])) ** 2
    reference = -np.log(np.exp(-costs) @ weights @ weights / weights.sum() ** 2).sum()
    return _entry(
        _steered, lambda x: depth @ (x[12:] - jnp.sin(2 * x[:12])) ** 2, x0, horizon, reference, 1e-3 * reference
    )


def rescaled(name, length, value):
    """A gallery problem with its state in units of `1 / length` and its value multiplied by `value`."""
    entry = gallery.load(name)
    inner = entry.problem

    def generator(t, x, y, z, gamma):
        diagonal = jnp.diag(jnp.diag(gamma) * length**2 / value)
        return value * inner.generator(t, x / length, y / value, z * length / value, diagonal)

    def terminal(x):
        return value * inner.terminal(x / length)

    known = (value * figure for figure in (entry.reference, entry.target, entry.uncertainty))
    return _entry(generator, terminal, inner.x0 * length, inner.horizon, *known)


PROBLEMS = {
    "crowd": crowd,
    "all-or-nothing": all_or_nothing,
    "pairs": pairs,
    "many-ridges": many_ridges,
    "rotated-options": rotated_options,
    "rotated-spreads": rotated_spreads,
    "anisotropic-control": anisotropic_control,
    "best-of-five": best_of_five,
    "large-state-small-value": lambda: rescaled("example-6.5", 1e3, 1e-3),
    "small-state-large-value": lambda: rescaled("geometric-spread-10", 1e-3, 1e3),
}
