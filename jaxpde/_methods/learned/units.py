"""The three shapes of ridge unit, and all their derivatives.

A ramp is a kink smoothed by a Gaussian, a step is a jump smoothed likewise, and a wave is a sine: each solves the
heat equation once its width or amplitude follows time. They are written as polynomials and one exponential,
because the CPU's own `sin` and `erf` are not vectorised and would take most of a solve.
"""

import math
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import Chebyshev, HermiteE, Polynomial

# These degrees give errors below 1e-10.
_MILLS_DEGREE, _SINE_DEGREE = 12, 6
# Beyond this, the normal density is zero to working precision.
_TAIL = 9.0


@cache
def _mills() -> list[float]:
    """`Φ(-s) exp(s² / 2)` as a polynomial in `(4 - s) / (4 + s)`, for `0 ≤ s ≤ _TAIL`."""

    def ratio(v: float) -> float:
        s = 4 * (1 - v) / (1 + v)
        return math.erfc(s / math.sqrt(2)) * math.exp(s**2 / 2) / 2

    fit = Chebyshev.interpolate(np.vectorize(ratio), _MILLS_DEGREE, [(4 - _TAIL) / (4 + _TAIL), 1])
    return np.real(fit.convert(kind=Polynomial).coef).tolist()


@cache
def _sine() -> list[float]:
    """`sin(π r) / r` as a polynomial in `r²`, for `|r| ≤ 1/2`."""
    fit = Chebyshev.interpolate(lambda square: np.pi * np.sinc(np.sqrt(square)), _SINE_DEGREE, [0, 0.25])
    return np.real(fit.convert(kind=Polynomial).coef).tolist()


def _horner(coefficients: list[float], x: Array) -> Array:
    value = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        value = value * x + coefficient
    return value


@partial(jax.custom_jvp, nondiff_argnums=(1, 2))
@partial(jax.jit, static_argnums=(1, 2))
def activation(s: Float[Array, "units n"], kinds: tuple[int, int], order: int) -> Float[Array, "units n"]:
    """The derivative of this order. Rows up to `kinds[0]` are ramps, up to `kinds[1]` steps, and the rest waves."""
    near = jnp.clip(s, -_TAIL, _TAIL)
    bell = jnp.exp(-(near**2) / 2)

    def ramp(order: int) -> Array:
        if order >= 2:
            hermite = HermiteE.basis(order - 2).convert(kind=Polynomial).coef * (-1) ** order / math.sqrt(2 * math.pi)
            return bell * _horner(hermite.tolist(), near)
        tail = bell * _horner(_mills(), (4 - jnp.abs(near)) / (4 + jnp.abs(near)))
        below = jnp.where(s > 0, 1 - tail, tail)
        return below if order else s * below + ramp(2)

    turns = s / math.pi + order / 2
    whole = jnp.floor(turns + 0.5)
    rest, sign = turns - whole, 1 - 2 * (whole - 2 * jnp.floor(whole / 2))
    rank = np.arange(len(s))[:, None]
    wave = sign * rest * _horner(_sine(), rest**2)
    return jnp.where(rank < kinds[0], ramp(order), jnp.where(rank < kinds[1], ramp(order + 1), wave))


@activation.defjvp
def _next_derivative(
    kinds: tuple[int, int], order: int, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    return activation(primals[0], kinds, order), activation(primals[0], kinds, order + 1) * tangents[0]
