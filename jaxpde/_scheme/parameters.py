"""The parameters of the scheme, as the user gives them."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpde._problem import Chart, as_chart
from jaxpde._scheme.step import Local
from jaxpde._support import checks
from jaxpde._tracing import read

Parameter = Array | Callable[..., Any]


class Scheme(eqx.Module):
    """The trinomial scheme of Guo, Zhang and Zhuo: one step moves `x` to `x + √h σ0 ξ`.

    Args:
        p: The probability that a coordinate of ξ is not zero, in (0, 1). A constant or a function of `(t, x)`.
        sigma0: An invertible matrix, a vector for its diagonal, or a scalar. A constant or a function of `(t, x)`.
        epsilon: Regularises a degenerate equation: the scheme is applied to `G + Σ_i epsilon_i γ_ii`.
        drift: A constant velocity that is added to each move, and taken out of G. Functions `p` and `sigma0` are
            then given `x + drift · (horizon - t)`.
        coordinates: The variables in which the steps are taken, if not the problem's. The other parameters, and
            the `x` that they are given, are in those variables.

    Example:
        ```python
        print(jp.solve(problem, steps=32, scheme=jp.Scheme(1 / 3, 1.0)).value)  # ≈ 0.6065
        ```
    """

    p: Parameter
    sigma0: Parameter
    epsilon: Array
    drift: Array | None
    coordinates: Chart | None

    def __init__(
        self, p: Any, sigma0: Any, *, epsilon: Any = 0.0, drift: Any = None, coordinates: Chart | None = None
    ) -> None:
        self.drift = None if drift is None else checks.real_array("drift", drift)
        self.coordinates = as_chart(coordinates)
        self.p = _probability(p)
        self.sigma0 = _sigma0(sigma0)
        self.epsilon = checks.real_array("epsilon", epsilon)
        known = checks.concrete(self.epsilon)
        if known is not None and not ((known >= 0) & np.isfinite(known)).all():
            raise ValueError(f"`epsilon` must be finite and not negative, but is {known}.")

    @property
    def constant(self) -> bool:
        return not (callable(self.p) or callable(self.sigma0))

    def at(self, t: Array, x: Float[Array, " d"]) -> Local:
        """The parameters at one point."""
        p = _evaluate(self.p, t, x)
        if p.size != 1:
            raise ValueError(f"`p` must be a scalar, but has shape {p.shape}.")
        if self.epsilon.shape not in ((), x.shape):
            raise ValueError(f"`epsilon` must be a scalar or have shape {x.shape}, not {self.epsilon.shape}.")
        epsilon = jnp.broadcast_to(self.epsilon.astype(x.dtype), x.shape)
        return Local(p.reshape(()), _sigma0_at(self.sigma0, t, x), epsilon, gaussian=False)


class GaussianScheme(eqx.Module):
    """The scheme of Fahim, Touzi and Warin, in which ξ is standard normal.

    Args:
        sigma0: As in `Scheme`.

    Example:
        ```python
        print(jp.analyse(problem, jp.GaussianScheme(1.0), steps=32).monotone)
        ```
    """

    sigma0: Parameter

    def __init__(self, sigma0: Any) -> None:
        self.sigma0 = _sigma0(sigma0)

    @property
    def constant(self) -> bool:
        return not callable(self.sigma0)

    def at(self, t: Array, x: Float[Array, " d"]) -> Local:
        """The parameters at one point. The Gaussian kernels are the trinomial ones at `p = 1/3`."""
        return Local(jnp.asarray(1 / 3, x.dtype), _sigma0_at(self.sigma0, t, x), jnp.zeros_like(x), gaussian=True)


AnyScheme = Scheme | GaussianScheme


def read_scheme(scheme: AnyScheme | None, x0: Float[Array, " d"]) -> AnyScheme | None:
    """The same scheme with its functions as they now stand, in the form that compiled stages take."""
    point = checks.point_shapes(len(x0), x0.dtype)[:2]

    def field(value: Any) -> Any:
        if isinstance(value, Chart):
            return value.traced(len(x0), x0.dtype)
        return read(value, *point) if callable(value) else value

    return jax.tree.map(field, scheme, is_leaf=lambda node: node is not scheme)


def _evaluate(parameter: Parameter, t: Array, x: Array) -> Array:
    return jnp.asarray(parameter(t, x) if callable(parameter) else parameter).astype(x.dtype)


def _sigma0_at(sigma0: Parameter, t: Array, x: Array) -> Array:
    value, d = _evaluate(sigma0, t, x), len(x)
    if value.shape not in ((), (d,), (d, d)):
        raise ValueError(
            f"`sigma0` must be a scalar or have shape ({d},) or ({d}, {d}) to match `x0`, not {value.shape}."
        )
    return value if value.ndim else jnp.broadcast_to(value, (d,))


def _probability(p: Any) -> Parameter:
    if callable(p):
        return checks.function("p", p, "t, x")
    array = checks.real_array("p", p)
    if array.ndim:
        raise ValueError(f"`p` must be a scalar, but has shape {array.shape}.")
    known = checks.concrete(array)
    if known is not None and not 0 < known < 1:
        raise ValueError(f"`p` must lie strictly between 0 and 1, but is {known}. Values up to 1/3 are usual.")
    return array


def _sigma0(sigma0: Any) -> Parameter:
    if callable(sigma0):
        return checks.function("sigma0", sigma0, "t, x")
    array = checks.real_array("sigma0", sigma0)
    if array.ndim > 2 or array.shape[:1] != array.shape[-1:]:
        raise ValueError(f"`sigma0` must be a scalar, a vector or a square matrix, but has shape {array.shape}.")
    known = checks.concrete(array)
    if known is not None:
        matrix = known if known.ndim == 2 else np.diag(np.atleast_1d(known))
        lengths = np.abs(matrix).max(axis=1, keepdims=True)
        usable = np.isfinite(matrix).all() and lengths.all()
        if not usable or np.linalg.matrix_rank(matrix / lengths) < len(matrix):
            raise ValueError(
                "`sigma0` is singular or not finite, and the kernels need its inverse. Give every direction "
                "some volatility, even where the equation has none."
            )
    return array
