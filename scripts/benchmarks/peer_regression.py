"""The benchmark's problems by the paper's plain least-squares Monte Carlo, in NumPy.

Each basis is chosen with knowledge of the solution, as the paper's are.
"""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Setup(NamedTuple):
    """Functions take a batch of points. The generator's last argument is the diagonal of γ."""

    x0: np.ndarray
    horizon: float
    p: float
    sigma0: float
    generator: Callable
    terminal: Callable
    basis: Callable


def example_3():
    def generator(t, x, z, q):
        trace, phase = q.sum(1), t + x.sum(1)
        return np.maximum(trace, 2 * trace) / 2 - np.cos(phase) + 6 * np.minimum(np.sin(phase), 2 * np.sin(phase))

    def basis(x):
        return np.column_stack([np.ones(len(x)), x, np.sin(x.sum(1)), np.cos(x.sum(1))])

    return Setup(np.arange(1.0, 13), 0.2, 1 / 13, 1, generator, lambda x: np.sin(0.2 + x.sum(1)), basis)


def geometric_spread():
    def generator(t, x, z, q):
        return np.maximum(0.01 * (q - z), 0.04 * (q - z)).sum(1) / 2

    def basis(x):
        return np.column_stack([np.ones(len(x)), np.tanh((x.mean(1)[:, None] - np.linspace(4.4, 4.8, 9)) / 0.05)])

    def terminal(x):
        return np.clip(np.exp(x.mean(1)) - 90, 0, 20)

    return Setup(np.full(5, math.log(100)), 1, 1 / 3, 0.2, generator, terminal, basis)


def quadratic_control():
    def generator(t, x, z, q):
        return q.sum(1) - 10 * (z**2).sum(1)

    def terminal(x):
        return np.log((1 + (x**2).sum(1)) / 2)

    def basis(x):
        return np.column_stack([np.ones(len(x)), x, terminal(x)])

    return Setup(np.zeros(100), 1, 1 / 3, 2**0.5, generator, terminal, basis)


def chain():
    def generator(t, x, z, q):
        return (q - z**2).sum(1) / 2

    def terminal(x):
        return ((x**2 - 1) ** 2).sum(1) + 0.4 * (np.diff(x) ** 2).sum(1)

    def basis(x):
        return np.column_stack([np.ones(len(x)), x**2, (x**4).sum(1), (np.diff(x) ** 2).sum(1)])

    return Setup(0.4 * np.sin(np.arange(20)), 0.5, 1 / 3, 1, generator, terminal, basis)


SETUPS = {
    "example-6.3": example_3,
    "geometric-spread-5": geometric_spread,
    "quadratic-control-10": quadratic_control,
    "chain": chain,
}
_CHUNK = 20000


def solve(setup, steps, chunks, rng):
    x0, horizon, p, sigma0, generator, later, basis = setup
    d, h, chances = len(x0), horizon / steps, [p / 2, 1 - p, p / 2]
    for i in reversed(range(steps)):
        gram, moments, law = 0, 0, np.polynomial.polynomial.polypow(chances, i).cumsum()
        for _ in range(chunks):
            x = x0 + math.sqrt(h / p) * sigma0 * (np.searchsorted(law, rng.random((_CHUNK, d))) - i)
            draw = rng.random((_CHUNK, d))
            xi = ((draw < p / 2) * 1.0 - (draw > 1 - p / 2)) / math.sqrt(p)
            second = 2 * p * (xi**2 - 1) / ((1 - p) * h * sigma0**2)
            kernels = np.column_stack([np.ones(_CHUNK), xi / (sigma0 * math.sqrt(h)), second])
            features = basis(x)
            gram += features.T @ features
            moments += (features.T * later(x + math.sqrt(h) * sigma0 * xi)) @ kernels

        def later(x, t=i * h, coefficients=np.linalg.lstsq(gram, moments, rcond=1e-12)[0]):  # noqa: B008
            y, z, q = np.split(basis(x) @ coefficients, [1, 1 + d], axis=1)
            return y[:, 0] + h * (generator(t, x, z, q) - sigma0**2 * q.sum(1) / 2)

    return later(x0[None]).item()


def ladder(name, seconds):
    """Pairs of a run's time and its value. As in the paper, twice the steps get four times the paths."""
    runs, steps, chunks = [], 3, 2
    while not runs or 8 * runs[-1][0] < seconds:
        started = time.perf_counter()
        value = solve(SETUPS[name](), steps, chunks, np.random.default_rng(0))
        runs.append((time.perf_counter() - started, value))
        steps, chunks = 2 * steps, 4 * chunks
    return runs
