"""The three shapes of ridge unit, and all their derivatives.

A ramp is a kink smoothed by a Gaussian, a step is a jump smoothed likewise, and a wave is a sine: each solves the
heat equation once its width or amplitude follows time. They are written as polynomials, because XLA's own
`sin`, `erf` and `exp` would take most of a solve on a CPU.
"""

import itertools
import math
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import Chebyshev, HermiteE, Polynomial

from jaxpde._tracing import stored

# These degrees give errors below 1e-10.
_MILLS_DEGREE, _SINE_DEGREE, _EXP_DEGREE, _EXP_ROOT = 12, 6, 11, 32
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


def _polynomial(coefficients: list[Any], x: Array) -> Array:
    """By Estrin's scheme, whose products do not wait for each other as Horner's do."""
    while len(coefficients) > 1:
        pairs = itertools.zip_longest(coefficients[::2], coefficients[1::2])
        coefficients, x = [even if odd is None else even + odd * x for even, odd in pairs], x * x
    return jnp.broadcast_to(coefficients[0], x.shape).astype(x.dtype)


def _bell(s: Array) -> Array:
    """`exp(-s² / 2)`, for `|s| ≤ _TAIL`. Squaring would cost float32 too many digits."""
    if s.dtype != jnp.float64:
        return jnp.exp(-(s**2) / 2)
    root = _polynomial([1 / math.factorial(k) for k in range(_EXP_DEGREE + 1)], -(s**2) / 2 / _EXP_ROOT)
    return root**_EXP_ROOT


@partial(jax.custom_jvp, nondiff_argnums=(1, 2))
@partial(jax.jit, static_argnums=(1, 2))
def activations(s: Float[Array, "units n"], kinds: tuple[int, int], count: int) -> list[Float[Array, "units n"]]:
    """The units and their derivatives, `count` in all. Rows are ramps up to `kinds[0]`, then steps, then waves."""
    smoothed, turns = s[: kinds[1]], s[kinds[1] :] / math.pi
    near, whole = jnp.clip(smoothed, -_TAIL, _TAIL), jnp.floor(turns + 0.5)
    rest, sign = turns - whole, 1 - 2 * (whole - 2 * jnp.floor(whole / 2))
    mills = _polynomial(_mills(), (4 - jnp.abs(near)) / (4 + jnp.abs(near)))
    sine, cosine = (sign * r * _polynomial(_sine(), r**2) for r in (rest, 0.5 - jnp.abs(rest)))
    bell, mills, sine, cosine = stored((_bell(near), mills, sine, cosine))

    def ramp(order: int) -> Array:
        if order >= 2:
            hermite = HermiteE.basis(order - 2).convert(kind=Polynomial).coef * (-1) ** order / math.sqrt(2 * math.pi)
            return bell * _polynomial(hermite.tolist(), near)
        below = jnp.where(smoothed > 0, 1 - bell * mills, bell * mills)
        return below if order else smoothed * below + ramp(2)

    ramps, waves = np.arange(len(smoothed))[:, None] < kinds[0], [sine, cosine, -sine, -cosine]
    return stored([jnp.concatenate([jnp.where(ramps, ramp(k), ramp(k + 1)), waves[k % 4]]) for k in range(count)])


@activations.defjvp
def _next_derivatives(kinds: tuple[int, int], count: int, primals: Any, tangents: Any) -> tuple[Any, Any]:
    found = activations(primals[0], kinds, count + 1)
    return found[:-1], [derivative * tangents[0] for derivative in found[1:]]
