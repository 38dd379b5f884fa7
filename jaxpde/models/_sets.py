"""Where a control may lie, and how the best one is found."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxpde._support import brief, checks
from jaxpde._tracing import Traced, frozen
from jaxpde.models import _maximise

Point = tuple[Array, ...]


class Controls(eqx.Module):
    """A set of controls. If `separable`, a control has one entry for each coordinate, and each is chosen alone."""

    separable: eqx.AbstractVar[bool]

    @abc.abstractmethod
    def best(self, gain: Callable[[Array], Array], point: Point) -> Array:
        """The control with the largest gain at `(t, x, y, z, gamma)`. A separable set gets one gain for each entry."""

    @abc.abstractmethod
    def member(self, point: Point, share: Any = 0.0) -> Array:
        """Some control. `share`, between 0 and 1, varies it."""


class Finite(Controls):
    """A list of controls, every one of which is tried.

    Args:
        values: The controls, along the first axis.
        separable: Whether each coordinate picks its own value. `values` then has shape `(k,)`, or `(k, d)`.

    Example:
        ```python
        jp.models.Finite([0.1, 0.2], separable=True)  # Each coordinate picks one of the two.
        ```
    """

    values: Array
    separable: bool = eqx.field(static=True)

    def __init__(self, values: Any, *, separable: bool = False) -> None:
        self.values, self.separable = checks.real_array("values", values), bool(separable)
        if not self.values.ndim:
            raise ValueError(f"`values` must list the controls, but is the single number {brief(self.values)}.")
        if not self.values.size:
            raise ValueError("The control set is empty. `values` must hold at least one control.")

    def _table(self, x: Array) -> Array:
        values = self.values.astype(x.dtype)
        return jax.vmap(lambda value: _for_each_coordinate(value, x))(values) if self.separable else values

    def best(self, gain: Callable[[Array], Array], point: Point) -> Array:
        table = self._table(point[1])
        index = jnp.argmax(jax.vmap(gain)(table), axis=0)
        return jnp.take_along_axis(table, index[None], axis=0)[0] if self.separable else table[index]

    def member(self, point: Point, share: Any = 0.0) -> Array:
        table = self._table(point[1])
        index = np.round(np.asarray(share) * (len(table) - 1)).astype(int)
        return table[index, np.arange(table.shape[1])] if index.ndim else table[index]


class Box(Controls):
    """All controls between two bounds, optimised inside G.

    A scalar or separable control is found by a grid and the secant method. Others are found by projected Newton
    steps, which reach a local maximum: the global one if the Hamiltonian is concave in the control.

    Args:
        low: The lower bounds: a scalar or a vector.
        high: The upper bounds.
        separable: Whether each coordinate has its own scalar control.

    Example:
        ```python
        jp.models.Box([-1, 0], [1, 2])  # Two controls, chosen together.
        ```
    """

    low: Array
    high: Array
    separable: bool = eqx.field(static=True)

    def __init__(self, low: Any, high: Any, *, separable: bool = False) -> None:
        self.low, self.high = interval("Box", (low, high))
        self.separable = bool(separable)
        if self.low.ndim > 1:
            raise ValueError(f"The bounds of a Box must be scalars or vectors, but have shape {self.low.shape}.")
        if not self.low.size:
            raise ValueError("The control set is empty: the bounds of the Box have no entries.")

    def _bounds(self, x: Array) -> list[Array]:
        bounds = [self.low.astype(x.dtype), self.high.astype(x.dtype)]
        return [_for_each_coordinate(bound, x) for bound in bounds] if self.separable else bounds

    def best(self, gain: Callable[[Array], Array], point: Point) -> Array:
        low, high = self._bounds(point[1])
        if self.separable or low.size == 1:
            return _envelope(_maximise.on_intervals, gain, low, high)
        return _envelope(_maximise.on_box, gain, low, high)

    def member(self, point: Point, share: Any = 0.0) -> Array:
        low, high = self._bounds(point[1])
        return low + (0.1 + 0.8 * jnp.asarray(share, low.dtype)) * (high - low)


class Formula(Controls):
    """The control that your own function gives. Nothing is optimised.

    Args:
        function: `(t, x, y, z, gamma) -> a`.

    Example:
        ```python
        jp.models.Formula(lambda t, x, y, z, gamma: -z / 2)  # The least of a @ z + a @ a.
        ```
    """

    function: Callable[..., Any]
    separable: bool = eqx.field(static=True)

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function, self.separable = checks.function("function", function, "t, x, y, z, gamma"), False

    def best(self, gain: Callable[[Array], Array], point: Point) -> Array:
        return self.member(point)

    def member(self, point: Point, share: Any = 0.0) -> Array:
        return jnp.asarray(self.function(*point))


def _envelope(search: Callable[..., Array], gain: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """The search's result, with no derivative except where it rests on a bound, which it then follows.

    By the envelope theorem, the gain there has the derivatives of the maximum.
    """
    return following_bounds(search(*frozen((Traced.of(gain, low.dtype, low.shape), low, high))), low, high)


def following_bounds(best: Array, low: Array, high: Array) -> Array:
    rounding = 4 * jnp.finfo(best.dtype).eps * (jnp.abs(low) + jnp.abs(high))
    return jnp.where(best >= high - rounding, high, jnp.where(best <= low + rounding, low, frozen(best)))


def _for_each_coordinate(value: Array, x: Array) -> Array:
    if value.shape not in ((), x.shape):
        raise ValueError(
            f"A separable control has one entry for each of the {len(x)} coordinates, but these have shape "
            f"{value.shape}."
        )
    return jnp.broadcast_to(value, x.shape)


def interval(name: str, bounds: Any) -> tuple[Array, Array]:
    """Finite bounds of one shape, the lower first."""
    if not isinstance(bounds, tuple) or len(bounds) != 2:
        raise TypeError(f"`{name}` must be a tuple (low, high), but is {bounds!r}.")
    low, high = (checks.real_array(name, bound) for bound in bounds)
    if low.ndim and high.ndim and low.shape != high.shape:
        raise ValueError(f"The bounds of `{name}` must have one shape, but have {low.shape} and {high.shape}.")
    a, b = checks.concrete(low), checks.concrete(high)
    if a is not None and b is not None:
        if not (np.isfinite(a).all() and np.isfinite(b).all()):
            raise ValueError(
                f"The bounds of `{name}` must be finite, but are {brief(a)} and {brief(b)}. For no limit, give "
                "bounds that the best choice never reaches."
            )
        if (a > b).any():
            raise ValueError(
                f"The bounds of `{name}` are in the wrong order: {brief(a)} exceeds {brief(b)}. Swap them."
            )
    with jax.ensure_compile_time_eval():
        return tuple(jnp.broadcast_arrays(low, high))  # type: ignore[return-value]
