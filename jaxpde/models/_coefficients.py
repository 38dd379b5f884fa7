"""The user's drift, diffusion and rates: functions or constants, checked once and brought to one form."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxpde._support import checks

Coefficient = Array | Callable[..., Any]


def coefficient(name: str, value: Any, arguments: str) -> Coefficient:
    return checks.function(name, value, arguments) if callable(value) else checks.real_array(name, value)


def at(value: Coefficient, t: Array, x: Array, *rest: Any) -> Array:
    return jnp.asarray(value(t, x, *rest) if callable(value) else value).astype(x.dtype)


def drift_at(drift: Coefficient, t: Array, x: Array, *rest: Any) -> Array:
    value = at(drift, t, x, *rest)
    if value.shape not in ((), x.shape):
        raise ValueError(
            f"`drift` must be a scalar or have shape {x.shape}, like `x0`, but has shape {value.shape}. It needs one "
            "entry for each row of `diffusion`."
        )
    return jnp.broadcast_to(value, x.shape)


def diffusion_at(diffusion: Coefficient, t: Array, x: Array, *rest: Any) -> Array:
    """A matrix, or the diagonal of one."""
    value, d = at(diffusion, t, x, *rest), len(x)
    if value.ndim > 2 or value.shape[:1] not in ((), (d,)) or not value.size:
        raise ValueError(
            f"`diffusion` must be a scalar, a diagonal of shape ({d},) or a matrix of shape ({d}, m), with one row for "
            f"each entry of `x0` and of `drift`, but has shape {value.shape}."
        )
    return value if value.ndim else jnp.broadcast_to(value, x.shape)


def scalar_at(name: str, value: Coefficient, t: Array, x: Array, *rest: Any) -> Array:
    result = at(value, t, x, *rest)
    if result.size != 1:
        raise ValueError(f"`{name}` must be a scalar at each point, but has shape {result.shape}.")
    return result.reshape(())


def sign_of(name: str, value: Any, choices: tuple[str, str]) -> int:
    """1 for the first choice, and -1 for the second."""
    if value not in choices:
        raise ValueError(f"`{name}` must be {choices[0]!r} or {choices[1]!r}, but is {value!r}.")
    return 1 if value == choices[0] else -1
