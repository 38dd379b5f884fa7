"""Small problems with closed forms, and the scheme's step written out from its definition in NumPy."""

import itertools
import math
import re
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxpde as jp
from jaxpde._core import compiling

KEY = jax.random.key(0)
ROOT = Path(__file__).resolve().parents[1]


def code_blocks(page):
    """Pairs of a language and its code."""
    return re.findall(r"^```(\w*)\n(.*?)^```", (ROOT / page).read_text(), re.M | re.S)


def heat(t, x, y, z, gamma):
    return jnp.trace(gamma) / 2


def wave(x):
    return jnp.cos(x.sum())


def heat_problem(d=1, horizon=0.5):
    """Its value is `exp(-d · horizon / 2)`."""
    return jp.Problem(heat, wave, x0=np.zeros(d), horizon=horizon)


class Uncertain(eqx.Module):
    """Each coordinate's volatility lies between two bounds."""

    low: jax.Array
    high: jax.Array

    def __call__(self, t, x, y, z, gamma):
        q = jnp.diag(gamma)
        return jnp.sum(jnp.maximum(self.low**2 * q, self.high**2 * q)) / 2


def bachelier(forward, strike, deviation):
    s = (forward - strike) / deviation
    return deviation * (s * normal_cdf(s) + math.exp(-(s**2) / 2) / math.sqrt(2 * math.pi))


def normal_cdf(s):
    return math.erfc(-s / math.sqrt(2)) / 2


def outcomes(d, p):
    """All 3^d values of ξ, and their probabilities."""
    signs = np.array(list(itertools.product((-1, 0, 1), repeat=d)))
    return signs / math.sqrt(p), np.where(signs == 0, 1 - p, p / 2).prod(axis=1)


def kernels(xi, p, sigma0, h):
    inverse, outer = np.linalg.inv(sigma0), np.outer(xi, xi)
    middle = (1 - p) * outer - (1 - 3 * p) * np.diag(xi**2) - 2 * p * np.eye(len(xi))
    return inverse.T @ xi / math.sqrt(h), inverse.T @ middle @ inverse / ((1 - p) * h)


def moments(values, p, sigma0, h):
    """`D0`, `D1` and `D2` from a function's values at the outcomes, in the order that `outcomes` gives."""
    xis, probabilities = outcomes(len(sigma0), p)
    k1, k2 = map(np.array, zip(*(kernels(xi, p, sigma0, h) for xi in xis), strict=True))
    weighted = probabilities * values
    return weighted.sum(), weighted @ k1, np.tensordot(weighted, k2, 1)


def step(generator, t, x, values, p, sigma0, h):
    y, z, gamma = moments(values, p, sigma0, h)
    return y + h * (float(generator(t, x, y, z, gamma)) - np.sum(sigma0 @ sigma0.T * gamma) / 2)


def scheme_value(problem, p, sigma0, steps):
    """`u_h(0, x0)` by recursion over every path."""
    h = float(problem.horizon) / steps
    moves = math.sqrt(h) * outcomes(len(sigma0), p)[0] @ sigma0.T

    def u(i, x):
        if i == steps:
            return float(problem.terminal(x))
        return step(problem.generator, i * h, x, np.array([u(i + 1, x + move) for move in moves]), p, sigma0, h)

    return u(0, np.asarray(problem.x0))


class Compiles:
    """Counts the programs that XLA compiles inside a `with` block."""

    def __enter__(self):
        self.count, self.active = 0, True
        jax.monitoring.register_event_duration_secs_listener(self._listen)
        return self

    def __exit__(self, *_):
        self.active = False

    def _listen(self, event, duration, **_):
        self.count += self.active and event.endswith("backend_compile_duration")


def black_scholes(spot, strike, volatility, rate=0.0, horizon=1.0):
    """A call's price and delta."""
    deviation = volatility * math.sqrt(horizon)
    s = (math.log(spot / strike) + rate * horizon) / deviation + deviation / 2
    return spot * normal_cdf(s) - strike * math.exp(-rate * horizon) * normal_cdf(s - deviation), normal_cdf(s)


def quick_jit(function):
    """`jax.jit` with the options under which the package's own stages compile faster."""
    return jax.jit(function, compiler_options=compiling.compiler_options())
