"""A box of points at which to probe the generator."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxpde._support import Stream, checks

Bounds = tuple[Array, Array]


class Region(eqx.Module):
    """Ranges for some of the generator's arguments; those left out are probed as usual.

    Each is a tuple `(low, high)`, or a single value that pins the argument. Bounds are scalars, or arrays of
    the argument's shape.

    Args:
        t: The time.
        x: The state. It is the only one that `Grid` reads.
        y: The value.
        z: The gradient.
        gamma: The Hessian.

    Example:
        ```python
        print(jp.solve(problem, region=jp.Region(x=(-3.0, 3.0))).evaluate(0.0, 3.0))  # ≈ -0.6005
        ```
    """

    t: Bounds | None
    x: Bounds | None
    y: Bounds | None
    z: Bounds | None
    gamma: Bounds | None

    def __init__(self, *, t: Any = None, x: Any = None, y: Any = None, z: Any = None, gamma: Any = None) -> None:
        self.t = _bounds("t", t)
        self.x = _bounds("x", x)
        self.y = _bounds("y", y)
        self.z = _bounds("z", z)
        self.gamma = _bounds("gamma", gamma)

    def box(self, name: str, shape: tuple[int, ...], dtype: Any) -> Bounds | None:
        """One argument's bounds at its full shape."""
        bounds = getattr(self, name)
        if bounds is None:
            return None
        if any(bound.shape not in ((), shape) for bound in bounds):
            raise ValueError(
                f"The bounds on `{name}` in `region` must be scalars or have shape {shape}, but have shapes "
                f"{bounds[0].shape} and {bounds[1].shape}."
            )
        return jnp.broadcast_to(bounds[0], shape).astype(dtype), jnp.broadcast_to(bounds[1], shape).astype(dtype)


def as_region(region: Any) -> Region:
    if region is None or isinstance(region, dict):
        return Region(**(region or {}))
    if not isinstance(region, Region):
        raise TypeError(f"`region` must be a Region, such as Region(y=(-1, 1)), but is {region!r}.")
    return region


def fill(stream: Stream, bounds: Bounds, count: int) -> Array:
    """Points of a box: a uniform sample, a quarter of it pushed out to the corners."""
    low, high = bounds
    uniform = stream.uniform(low.dtype, count, *low.shape)
    rank = jnp.arange(count).reshape(-1, *[1] * low.ndim)
    return low + jnp.where(rank % 4 == 0, jnp.round(uniform), uniform) * (high - low)


def _bounds(name: str, value: Any) -> Bounds | None:
    if value is None:
        return None
    if isinstance(value, tuple) and len(value) != 2:
        raise ValueError(f"`{name}` in a Region must be a tuple (low, high) or one value, but is {value!r}.")
    low, high = (checks.real_array(name, bound) for bound in (value if isinstance(value, tuple) else [value] * 2))
    a, b = checks.concrete(low), checks.concrete(high)
    if a is not None and b is not None and (a.shape == b.shape or not a.ndim or not b.ndim) and not (a <= b).all():
        raise ValueError(f"`{name}` in a Region must be (low, high) with low ≤ high, but is ({a}, {b}).")
    return low, high
