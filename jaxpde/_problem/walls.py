"""Walls as the user states them."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpde._problem.components import View
from jaxpde._support import brief, checks, replaced
from jaxpde._tracing import read

# A point is on a wall if it is within so many roundings of it.
ROUNDINGS = 16


class Between(eqx.Module):
    """The slab `low ≤ x[axis] ≤ high`.

    Args:
        axis: The index of a coordinate.
        low: Its least value, or None.
        high: Its greatest, or None.

    Example:
        ```python
        jp.Problem(heat, wave, x0=0.0, horizon=1.0, boundary=jp.Dirichlet(jp.Between(0, -1, 2)))
        ```
    """

    axis: int = eqx.field(static=True)
    low: Float[Array, ""] | None
    high: Float[Array, ""] | None

    def __init__(self, axis: int, low: Any = None, high: Any = None) -> None:
        self.axis = checks.whole_number("axis", axis, least=0)
        self.low, self.high = _end("low", low, -np.inf), _end("high", high, np.inf)
        if self.low is None and self.high is None:
            raise ValueError("`Between` needs a finite `low`, a finite `high`, or both.")
        known = [None if end is None else checks.concrete(end) for end in (self.low, self.high)]
        if known[0] is not None and known[1] is not None and known[0] >= known[1]:
            raise ValueError(f"{self!r} is empty: `low` must be below `high`.")

    @property
    def ends(self) -> list[tuple[int, Array]]:
        """Each with the direction in which the slab lies from it."""
        return [(sign, end) for sign, end in ((1, self.low), (-1, self.high)) if end is not None]

    def __repr__(self) -> str:
        ends = "".join(f", {'low' if sign > 0 else 'high'}={brief(end)}" for sign, end in self.ends)
        return f"Between({self.axis}{ends})"


class Dirichlet(eqx.Module):
    """`u = value` on a wall. Paths stop there.

    Args:
        inside: A `Between`, or a function `x -> scalar` that is positive inside and passes through zero on the wall.
        value: A constant, or a function of `(t, x)`. In a system it may have one entry for each component.

    Example:
        ```python
        disc = jp.Dirichlet(lambda x: 1 - x @ x, lambda t, x: x[0])
        jp.Problem(heat, wave, x0=[0.0, 0.5], horizon=1.0, boundary=disc)
        ```
    """

    inside: Between | Callable[..., Any]
    value: Any

    def __init__(self, inside: Between | Callable[..., Any], value: Any = 0.0) -> None:
        self.inside, self.value = _inside(inside), _datum("value", value)


class Neumann(eqx.Module):
    """The derivative of `u` along a wall's outward unit normal is `slope`. Paths reflect there.

    Args:
        inside: As in `Dirichlet`.
        slope: As `Dirichlet`'s `value`.

    Example:
        ```python
        jp.Problem(heat, wave, x0=0.0, horizon=1.0, boundary=jp.Neumann(jp.Between(0, low=-1)))
        ```
    """

    inside: Between | Callable[..., Any]
    slope: Any

    def __init__(self, inside: Between | Callable[..., Any], slope: Any = 0.0) -> None:
        self.inside, self.slope = _inside(inside), _datum("slope", slope)


class Periodic(eqx.Module):
    """The two faces of a `Between` are one. The problem's functions are called only between them.

    Args:
        between: One period, with both its ends.

    Example:
        ```python
        jp.Problem(heat, wave, x0=0.0, horizon=1.0, boundary=jp.Periodic(jp.Between(0, -jnp.pi, jnp.pi)))
        ```
    """

    between: Between

    def __init__(self, between: Between) -> None:
        if not isinstance(between, Between) or len(between.ends) < 2:
            raise TypeError(f"`Periodic` takes a Between(axis, low, high) with both ends, not {between!r}.")
        self.between = between


Wall = Dirichlet | Neumann | Periodic


def _end(name: str, value: Any, absent: float) -> Array | None:
    if value is None:
        return None
    known = checks.concrete(array := checks.real_array(name, value))
    if array.ndim:
        raise ValueError(f"`{name}` must be a scalar, but has shape {array.shape}. Give each axis its own `Between`.")
    if known is not None and not (np.isfinite(known) or known == absent):
        raise ValueError(f"`{name}` must be a number or None, but is {known}.")
    return None if known == absent else array


def _inside(inside: Any) -> Between | Callable[..., Any]:
    if not (isinstance(inside, Between) or callable(inside)):
        raise TypeError(f"`inside` must be a Between(axis, low, high) or a function of x, but is {inside!r}.")
    return inside if isinstance(inside, Between) else checks.function("inside", inside, "x")


def _datum(name: str, value: Any) -> Any:
    if callable(value):
        return checks.function(name, value, "t, x")
    known = checks.concrete(array := checks.real_array(name, value))
    if array.ndim > 1 or (known is not None and not np.isfinite(known).all()):
        raise ValueError(f"A wall's `{name}` must be one finite number or a function of (t, x), but is {value!r}.")
    return array


def datum_name(wall: Dirichlet | Neumann) -> str:
    return "value" if isinstance(wall, Dirichlet) else "slope"


def as_walls(boundary: Any, x0: Float[Array, " d"], components: int | None) -> tuple[Wall, ...]:
    """Checked against each other and against the start."""
    walls = () if boundary is None else tuple(boundary) if isinstance(boundary, tuple | list) else (boundary,)
    d, point = len(x0), checks.point_shapes(len(x0), x0.dtype)[:2]
    for wall in walls:
        if not isinstance(wall, Wall):
            raise TypeError(
                "`boundary` must be a Dirichlet(inside, value), a Neumann(inside, slope), a Periodic(between), or a "
                f"tuple of them, but holds {wall!r}."
            )
        inside = _region(wall)
        if not isinstance(inside, Between):
            checks.returns_scalar("inside", inside, d, point[1])
            if not jnp.issubdtype(jax.eval_shape(lambda x, f=inside: f(x), point[1]).dtype, jnp.floating):
                raise TypeError("`inside` must return a real number, not a comparison: for `x @ x < 1`, `1 - x @ x`.")
        elif inside.axis >= d:
            raise ValueError(f"The axis of {inside!r} is out of range: `x0` has {d} coordinates, counted from 0.")
        if not isinstance(wall, Periodic):
            if callable(datum := getattr(wall, name := datum_name(wall))):
                checks.returns_each(name, datum, d, components, *point)
            elif datum.shape not in ((), (components,)):
                raise ValueError(
                    f"A wall's `{name}` must be one finite number, or one for each of the `components` of a system, "
                    f"but has shape {datum.shape}."
                )
        _check_start(inside, x0)
    axes = [inside.axis for inside in map(_region, walls) if isinstance(inside, Between)]
    for wall in walls:
        if isinstance(wall, Periodic) and axes.count(wall.between.axis) > 1:
            raise ValueError(f"Axis {wall.between.axis} is periodic, so it cannot have another `Between`. Drop one.")
    return walls


def _region(wall: Wall) -> Between | Callable[..., Any]:
    return wall.between if isinstance(wall, Periodic) else wall.inside


def _check_start(inside: Between | Callable[..., Any], x0: Array) -> None:
    if (x := checks.concrete(x0)) is None:
        return
    slack = ROUNDINGS * np.finfo(x.dtype).eps * np.abs(x)
    if isinstance(inside, Between):
        ends, name = [(sign, checks.concrete(end)) for sign, end in inside.ends], repr(inside)
        outside = any(end is not None and sign * (x[inside.axis] - end) < -slack[inside.axis] for sign, end in ends)
    else:
        level, name = checks.concrete(inside(x0)), "a wall whose function must be positive inside"
        outside = level is not None and not level >= 0
        if outside and (slope := checks.concrete(jax.grad(lambda x: jnp.sum(inside(x)))(x0))) is not None:
            outside = not level >= -np.abs(slope) @ slack
    if outside:
        raise ValueError(f"`x0` is {brief(x)}, which is outside the domain, beyond {name}. Move the start or the wall.")


def read_wall(wall: Wall, d: int, dtype: Any, view: View) -> Wall:
    """With its functions read."""
    if isinstance(wall, Periodic):
        return wall
    point, name = checks.point_shapes(d, dtype)[:2], datum_name(wall)
    inside = wall.inside if isinstance(wall.inside, Between) else read(wall.inside, point[1], shape=())
    datum = getattr(wall, name)
    return replaced(wall, inside=inside, **{name: view.read(datum, *point) if callable(datum) or datum.ndim else datum})
