"""Small problems with closed forms, and the scheme's step written out from its definition in NumPy."""

import itertools
import math
import re
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate

import jaxpde as jp
from jaxpde._solve.plan import make_plan
from jaxpde._solve.request import check
from jaxpde._tracing import compiling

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


def assert_solves(problem, reference, tolerance, method=None, **options):
    """The miss is within `error` and the tolerance, and `error` is not much wider."""
    solution = jp.solve(problem, method, key=KEY, **options)
    assert np.all(abs(solution.value - reference) <= np.minimum(solution.error, tolerance))
    assert np.all(solution.error <= 10 * tolerance)
    return solution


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
    """Lists the programs that XLA compiles inside a `with` block."""

    def __enter__(self):
        self.names, self.active = [], True
        jax.monitoring.register_event_duration_secs_listener(self._listen)
        return self

    def __exit__(self, *_):
        self.active = False

    def _listen(self, event, duration, fun_name=None, **_):
        if self.active and event.endswith("backend_compile_duration"):
            self.names.append(fun_name)


def black_scholes(spot, strike, volatility, rate=0.0, horizon=1.0):
    """A call's price and delta."""
    deviation = volatility * math.sqrt(horizon)
    s = (math.log(spot / strike) + rate * horizon) / deviation + deviation / 2
    return spot * normal_cdf(s) - strike * math.exp(-rate * horizon) * normal_cdf(s - deviation), normal_cdf(s)


def heston_call(kappa, theta, xi, rho, variance, rate=0.025, spot=100.0, strike=100.0):
    """For one year, by Lewis's Fourier integral."""

    def integrand(u):
        w = u - 0.5j
        b = kappa - 1j * rho * xi * w
        root = np.sqrt(b**2 + xi**2 * (w**2 + 1j * w))
        ratio, decay = (b - root) / (b + root), np.exp(-root)
        mean = kappa * theta * (b - root - 2 * np.log((1 - ratio * decay) / (1 - ratio)))
        exponent = (mean + variance * (b - root) * (1 - decay) / (1 - ratio * decay)) / xi**2
        return np.exp(exponent + 1j * u * (math.log(spot / strike) + rate)).real / (u**2 + 0.25)

    total = integrate.quad(integrand, 0, 2000, points=[1, 10, 100], epsabs=1e-12, limit=500)[0]
    return spot - math.sqrt(spot * strike * math.exp(-rate)) * total / math.pi


def heston(parameters, rate=0.025):
    """The same call as a problem."""
    kappa, theta, xi, rho, variance = parameters

    def generator(t, x, y, z, gamma):
        s, v = x
        second = s**2 * gamma[0, 0] / 2 + rho * xi * s * gamma[0, 1] + xi**2 * gamma[1, 1] / 2
        return v * second + rate * (s * z[0] - y) + kappa * (theta - v) * z[1]

    return jp.Problem(generator, lambda x: jnp.maximum(x[0] - 100, 0), x0=jnp.array([100.0, variance]), horizon=1)


def task_of(problem, method):
    """What `solve` would give the method."""
    options = dict.fromkeys(["steps", "scheme", "region", "tol"]) | {"budget": 1, "throw": True, "progress": False}
    return make_plan(check(problem, method, key=KEY, **options)).task


def quick_jit(function):
    """`jax.jit` with the options under which the package's own stages compile faster."""
    return jax.jit(function, compiler_options=compiling.compiler_options())
