"""The equation as the user states it."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jaxpde._core import checks
from jaxpde._core.summary import brief


class Problem(eqx.Module):
    """The equation `-u_t - G(t, x, u, Du, D²u) = 0` on `[0, horizon) × R^d`, with `u(horizon, ·) = g`.

    Args:
        generator: `G(t, x, y, z, gamma)` at one point, with `y = u`, `z = Du` of shape `(d,)` and
            `gamma = D²u` of shape `(d, d)`. It returns a scalar and must not decrease in `gamma`.
        terminal: `g(x)` at one point `x` of shape `(d,)`. It returns a scalar.
        x0: Where `u(0, ·)` is wanted. A scalar means `d = 1`. Its dtype is the working precision.
        horizon: The terminal time.
    """

    generator: Callable[..., Any]
    terminal: Callable[..., Any]
    x0: Float[Array, " d"]
    horizon: Float[Array, ""]

    def __init__(self, generator: Callable[..., Any], terminal: Callable[..., Any], *, x0: Any, horizon: Any) -> None:
        self.generator = checks.function("generator", generator, "t, x, y, z, gamma")
        self.terminal = checks.function("terminal", terminal, "x")
        self.x0 = _start(x0)
        self.horizon = _horizon(horizon, self.x0.dtype)
        d = self.dimension
        scalar, vector, matrix = (jax.ShapeDtypeStruct(s, self.x0.dtype) for s in [(), (d,), (d, d)])
        checks.returns_scalar("terminal", self.terminal, d, vector)
        checks.returns_scalar("generator", self.generator, d, scalar, vector, scalar, vector, matrix)

    @property
    def dimension(self) -> int:
        return self.x0.shape[-1]

    def __repr__(self) -> str:
        return f"Problem(d={self.dimension}, x0={brief(self.x0)}, horizon={brief(self.horizon)})"


def _start(x0: Any) -> Float[Array, " d"]:
    array = checks.real_array("x0", x0)
    if array.ndim > 1 or array.size == 0:
        raise ValueError(
            f"`x0` must be a scalar or a vector, but has shape {array.shape}. For many starts, use jax.vmap."
        )
    known = checks.concrete(array)
    if known is not None and not np.isfinite(known).all():
        raise ValueError(f"`x0` must be finite, but is {known}.")
    return array.reshape(-1)


def _horizon(horizon: Any, dtype: Any) -> Float[Array, ""]:
    array = checks.real_array("horizon", horizon)
    if array.ndim:
        raise ValueError(f"`horizon` must be a scalar, but has shape {array.shape}. For many, use jax.vmap.")
    known = checks.concrete(array)
    if known is not None and not 0 < known < np.inf:
        raise ValueError(f"`horizon` must be positive and finite, but is {known}.")
    return array.astype(dtype)
