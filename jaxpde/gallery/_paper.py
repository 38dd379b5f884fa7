"""The examples of section 6 of Guo, Zhang and Zhuo (2015). docs/paper.md lists where they depart from the print."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxpde._problem import Problem
from jaxpde._scheme import Scheme
from jaxpde.gallery._entry import Entry

_EXTRAPOLATED = "the scheme in one dimension, extrapolated from 640 and 1280 steps"


def _wave(
    generator: Callable[..., Array],
    x0: object,
    horizon: float,
    scheme: Scheme,
    direction: np.ndarray | None = None,
) -> Entry:
    """An example whose solution is `sin(t + w·x)`."""
    w = np.ones(np.size(x0)) if direction is None else direction  # type: ignore[arg-type]

    def phase(x: Array) -> Array:
        return horizon + (x.sum() if direction is None else x @ w)

    def basis(t: Array, x: Array) -> Array:
        return jnp.concatenate([jnp.ones_like(x[:1]), x, jnp.stack([jnp.sin(phase(x)), jnp.cos(phase(x))])])

    problem = Problem(generator, lambda x: jnp.sin(phase(x)), x0=x0, horizon=horizon)
    return Entry(problem, math.sin(w @ np.asarray(x0)), "closed form", 2e-5, scheme=scheme, basis=basis)


def _without_closed_form(entry: Entry, reference: float) -> Entry:
    return Entry(entry.problem, reference, _EXTRAPOLATED, 1e-4, 1e-5, entry.scheme, entry.basis)


def _largest(low: float, high: float, value: Array) -> Array:
    """The supremum of `a · value` over `low ≤ a ≤ high`."""
    return jnp.maximum(low * value, high * value)


def _formula(low: float, high: float) -> Scheme:
    """The choice of p and σ0 in the text of Example 6.1, for variances between `low` and `high`."""
    ratio = high / low
    p = min(1 / (2 * (ratio - 1)), 1 / 3)
    return Scheme(p, math.sqrt(low * (p * ratio + 1 - p)))


def example_1(high: float = 2.0, *, epsilon: float | None = None, low: float = 1.0) -> Entry:
    """With `epsilon`, the supremum starts at that volatility while the source keeps `low`, as in Figure 3."""
    floor = low if epsilon is None else epsilon**2

    def generator(t: Array, x: Array, y: Array, z: Array, gamma: Array) -> Array:
        return _largest(floor, high, jnp.trace(gamma)) / 2 - z.mean() - 1.5 * _largest(low, high, -y)

    entry = _wave(generator, [5, 6, 7], 0.5, _formula(floor, high) if floor else Scheme(1 / 3, math.sqrt(high)))
    if epsilon is None:
        return entry
    # The regularised equation is not solved by the sine exactly: G moves by at most 3 ε² / 2.
    return Entry(entry.problem, entry.reference, "closed form at ε = 0", 2e-5, 0.75 * floor, entry.scheme, entry.basis)


def example_2() -> Entry:
    def matrices(t: Array, x: Array) -> tuple[Array, Array, Array]:
        """`|sin|`, the lower volatility, and the upper diffusion in its frame."""
        s, c = jnp.sin(t + x.sum()), jnp.cos(t + x.sum())
        offset = np.subtract.outer(np.arange(4), np.arange(4))
        lower = jnp.where(offset < 0, 0, jnp.where(offset == 0, 1, jnp.where(offset == 2, c, s)))
        shape = jnp.where(offset == 0, 1, jnp.where(abs(offset) == 1, 2 * s / 27, s * c / 27))
        size = jnp.abs(s)
        return size, lower, 0.8 * (6 - size) * (3 - 2 * size) / (3 - size) ** 2 * shape

    def generator(t: Array, x: Array, y: Array, z: Array, gamma: Array) -> Array:
        _, lower, upper = matrices(t, x)

        def diffusion(gamma: Array) -> Array:
            turned = lower.T @ gamma @ lower
            return jnp.maximum(jnp.trace(turned), jnp.sum(upper * turned))

        return diffusion(gamma) - jnp.cos(t + x.sum()) - diffusion(jnp.full((4, 4), -jnp.sin(t + x.sum())))

    def p(t: Array, x: Array) -> Array:
        size = matrices(t, x)[0]
        theta = 2 * size / (9 - 2 * size)
        return (2 - theta) / (6 * (1 + theta))

    def sigma0(t: Array, x: Array) -> Array:
        size, lower, _ = matrices(t, x)
        return jnp.sqrt((1944 - 24 * size**2 - 1260 * size) / (270 * (3 - size))) * lower

    return _wave(generator, [2, 3, 4, 5], 0.1, Scheme(p, sigma0))


def _twelve(low: float, source: bool, scheme: Scheme) -> Entry:
    def generator(t: Array, x: Array, y: Array, z: Array, gamma: Array) -> Array:
        f = jnp.cos(t + x.sum()) + 6 * _largest(low, 2, -jnp.sin(t + x.sum())) if source else 0
        return _largest(low, 2, jnp.trace(gamma)) / 2 - f

    return _wave(generator, np.arange(1, 13), 0.2, scheme)


def example_3() -> Entry:
    return _twelve(1, True, Scheme(1 / 13, 1))


def example_3_without_source() -> Entry:
    return _without_closed_form(_twelve(1, False, Scheme(1 / 13, 1)), 0.22983)


def example_4() -> Entry:
    def generator(t: Array, x: Array, y: Array, z: Array, gamma: Array) -> Array:
        q = jnp.diag(gamma)
        u, v = jnp.clip(q, 0, 1), jnp.clip(-q, 0, 1)  # The two players' best replies.
        return jnp.sum((1 + u + v) * q / 2 - u**2 / 4 + v**2 / 4)

    x0 = 2 * np.pi * np.arange(1, 13) - (0.2 - np.pi / 2) / 12
    return _without_closed_form(_wave(generator, x0, 0.2, Scheme(1 / 13, 1)), 0.23252)


def example_5() -> Entry:
    def generator(t: Array, x: Array, y: Array, z: Array, gamma: Array) -> Array:
        s, c = jnp.sin(t + x.sum()), jnp.cos(t + x.sum())
        sigma = 1 + jnp.sin(x.mean() + y) / 3
        f = 6 * s * sigma**2 - z.mean() - 12 * c * jnp.cos(y + sigma * c)
        return sigma**2 * jnp.trace(gamma) / 2 + jnp.cos(y + sigma * z) @ z + f

    return _wave(generator, np.arange(2, 14), 0.2, Scheme(1 / 37, 2 / 3))


def example_6() -> Entry:
    return _twelve(0, True, Scheme(1 / 12, math.sqrt(2 * 2 / (2 - 1 / 12))))


# The data of Example 6.7: x0, and the lower triangles of the two bounds on σ², in hundredths, row by row.
_START = [0.8870626082, 1.8313582937, 2.1710945122, 2.3703744353, 1.2018847713]
_START += [2.6518851292, 2.2648022663, 1.9037585152, 2.336892572579084, 1.1590768112]
_UPPER = """229  7 182  -48 55 254  15 32 -35 171  89 28 14 -16 136  -6 8 -25 67 -47 260  14 -30 -31 20 -46 26 261
    31 -7 16 111 7 34 -26 266  59 -46 -71 -3 -7 -2 32 -19 180  -36 66 -10 -64 -3 -67 29 -178 -43 216"""
_LOWER = """153  -40 72  -30 58 155  -20 -6 -5 55  66 -15 -7 -14 61  -43 -28 -54 22 -50 127  38 -7 -3 -9 -9 15 178
    10 -14 -20 60 -10 34 13 104  84 -32 -51 -13 25 -6 -24 16 122  -31 42 38 -37 -12 -21 17 -94 -56 136"""


def matrix_bounds() -> tuple[np.ndarray, np.ndarray]:
    """The lower and the upper bound on σ² in Example 6.7."""
    triangles = np.zeros((2, 10, 10))
    triangles[:, *np.tril_indices(10)] = np.array([_LOWER.split(), _UPPER.split()], float) / 100
    lower, upper = triangles + np.tril(triangles, -1).transpose(0, 2, 1)
    return lower, upper


def example_7() -> Entry:
    lower, upper = matrix_bounds()
    w, root = 1 / np.arange(1, 11), np.linalg.cholesky(upper - lower)

    def generator(t: Array, x: Array, y: Array, z: Array, gamma: Array) -> Array:
        largest = jnp.sum(lower * gamma) + jnp.maximum(jnp.linalg.eigvalsh(root.T @ gamma @ root), 0).sum()
        f = jnp.cos(t + w @ x) + _largest(float(w @ lower @ w), float(w @ upper @ w), -jnp.sin(t + w @ x)) / 2
        return largest / 2 - f

    values, vectors = np.linalg.eigh(upper)
    return _wave(generator, _START, 0.5, Scheme(1 / 3, vectors * np.sqrt(values) @ vectors.T), w)


def example_8() -> Entry:
    def generator(t: Array, x: Array, y: Array, z: Array, gamma: Array) -> Array:
        s = jnp.sin(t + x.sum())
        f = 30 * s - 18 / jnp.sqrt(1 + s**2) - jnp.cos(t + x.sum())
        return 3 * jnp.trace(gamma) + 2 * jnp.sum(1 / jnp.sqrt(1 + jnp.diag(gamma, 1) ** 2)) + f

    return _wave(generator, np.arange(1, 11), 0.2, Scheme(1 / 41, 1))
