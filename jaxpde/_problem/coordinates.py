"""Changes of variables. The numerics see the inner ones, `w` and `v`; the user sees the outer ones, `x` and `u`."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpde._problem.pattern import Jet, Pattern
from jaxpde._support import brief, checks
from jaxpde._tracing import frozen, read

# `inverse(forward(x0))` may miss `x0` by this share of its size.
_ROUND_TRIP = 1e-3


class Chart(eqx.Module):
    """No change at all. Subclasses replace what they change."""

    def check(self, name: str, x: Float[Array, " d"]) -> None:
        """Raises if this point, which the message calls `name`, has no inner coordinates."""

    def traced(self, d: int, dtype: Any) -> "Chart":
        """The same change with nothing but arrays for leaves. `u` does not depend on it, so it has no derivative."""
        return frozen(self)

    def at(self, t: Array | None, horizon: Any) -> "Chart":
        """The change at the user's time `t`, or for g if that is None. One that moves is otherwise as at time zero."""
        return self

    def carried(self, rate: Array, x: Array, z: Array) -> Array:
        """`rate`, plus what the chart's motion adds to `u_t` at a fixed `x`."""
        return rate

    def in_logarithms(self, logs: "LogCoordinates") -> "Chart":
        """With these in place of any of its own."""
        return logs

    def inner(self, x: Array) -> Array:
        return x

    def outer(self, w: Array) -> Array:
        return w

    def along(self, axes: np.ndarray, x: Array) -> Array:
        """`inner` for numbers on these axes, in a chart that treats each axis apart."""
        return x

    def reachable(self, x: Array) -> Array:
        """The nearest point that has inner coordinates."""
        return x

    def unit(self, w: Array) -> Array:
        """A rounding of `x` moves `w` by about a rounding of `|w|` plus this."""
        return jnp.zeros_like(w)

    def sparing(self, axes: list[int], d: int) -> "Chart | None":
        """As much of the change as leaves `u` and these axes alone."""
        return None if axes else self

    def inner_value(self, u: Array) -> Array:
        return u

    def outer_value(self, v: Array) -> Array:
        return v

    def stretch(self, v: Array) -> Array:
        """`du/dv`."""
        return jnp.ones_like(v)

    def inner_pattern(self, outer: Pattern) -> Pattern:
        """The inner Hessian entries that the outer ones depend on. The two jet maps take this pattern."""
        return outer

    def outer_jet(self, w: Array, jet: Jet, pattern: Pattern) -> Jet:
        return jet

    def inner_jet(self, x: Array, jet: Jet, pattern: Pattern) -> Jet:
        return jet


class LogCoordinates(Chart):
    """Solves in `log x_i`, where a diffusion proportional to `x_i` is constant.

    Args:
        state: Which coordinates to take the logarithm of: one bool for all, or one for each.
        value: 1 to solve for `log u` as well, or -1 for `-log(-u)`. It suits a `u` of one sign that spans many
            orders of magnitude, such as an exponential utility.

    Example:
        ```python
        jp.Problem(heat, wave, x0=[100.0, 0.0], horizon=1.0, coordinates=jp.LogCoordinates([True, False]))
        ```
    """

    state: Bool[Array, "*d"]
    value: Array | None

    def __init__(self, state: Any = True, *, value: Any = 0) -> None:
        flags, sign = checks.real_array("state", state), checks.real_array("value", value)
        known, known_sign = checks.concrete(flags), checks.concrete(sign)
        if flags.ndim > 1 or (known is not None and not np.isin(known, (0, 1)).all()):
            raise ValueError(f"`state` must be a bool, or one bool for each coordinate, but is {state!r}.")
        if sign.ndim or (known_sign is not None and known_sign not in (-1, 0, 1)):
            raise ValueError(f"`value` must be the sign of u, 1 or -1, or else 0, but is {value!r}.")
        with jax.ensure_compile_time_eval():
            self.state = flags > 0
            self.value = None if known_sign == 0 else sign.astype(jnp.int8)

    def check(self, name: str, x: Array) -> None:
        if self.state.shape not in ((), x.shape):
            raise ValueError(f"LogCoordinates has {len(self.state)} flags, but `{name}` has {len(x)} coordinates.")
        flags, point = checks.concrete(self.state), checks.concrete(x)
        if flags is not None and point is not None and (flags & ~(point > 0)).any():
            raise ValueError(
                f"Prices and other log coordinates must be positive, but coordinate {np.argmax(flags & ~(point > 0))} "
                f"of `{name}` is not: it is {brief(x)}."
            )

    def inner(self, x: Array) -> Array:
        return jnp.where(self.state, jnp.log(jnp.where(self.state, x, 1)), x)

    def outer(self, w: Array) -> Array:
        return jnp.where(self.state, self._lengths(w), w)

    def along(self, axes: np.ndarray, x: Array) -> Array:
        flags = self.state[axes] if self.state.ndim else self.state
        return jnp.where(flags, jnp.where(x > 0, jnp.log(jnp.where(x > 0, x, 1)), -jnp.inf), x)

    def reachable(self, x: Array) -> Array:
        return jnp.where(self.state, jnp.maximum(x, jnp.finfo(x.dtype).tiny ** 0.25), x)

    def unit(self, w: Array) -> Array:
        return self.state * jnp.ones_like(w)

    def sparing(self, axes: list[int], d: int) -> "LogCoordinates":
        with jax.ensure_compile_time_eval():
            return LogCoordinates(self.state & ~np.isin(np.arange(d), axes) if axes else self.state)

    def _lengths(self, w: Array) -> Array:
        """`dx_i/dw_i`."""
        return jnp.exp(jnp.where(self.state, w, 0))

    def inner_value(self, u: Array) -> Array:
        if self.value is None:
            return u
        return jnp.where(self.value == 0, u, self.value * jnp.log(jnp.where(self.value == 0, 1, self.value * u)))

    def outer_value(self, v: Array) -> Array:
        return v if self.value is None else jnp.where(self.value == 0, v, self.value * self.stretch(v))

    def stretch(self, v: Array) -> Array:
        return jnp.ones_like(v) if self.value is None else jnp.exp(self.value * v)

    def _bend(self, z: Array, pattern: Pattern) -> Array:
        return jnp.pad(jnp.where(self.state, z, 0), (0, len(pattern.cross)))

    def outer_jet(self, w: Array, jet: Jet, pattern: Pattern) -> Jet:
        y, z, gamma = jet
        if self.value is not None:
            z, gamma = self.stretch(y) * z, self.stretch(y) * (gamma + self.value * pattern.outer(z, z))
        shrink = self._lengths(-w)
        return Jet(self.outer_value(y), z * shrink, (gamma - self._bend(z, pattern)) * pattern.outer(shrink, shrink))

    def inner_jet(self, x: Array, jet: Jet, pattern: Pattern) -> Jet:
        lengths, y = jnp.where(self.state, x, 1), self.inner_value(jet.y)
        z = jet.z * lengths / self.stretch(y)
        gamma = jet.gamma * pattern.outer(lengths, lengths) / self.stretch(y) + self._bend(z, pattern)
        return Jet(y, z, gamma if self.value is None else gamma - self.value * pattern.outer(z, z))

    def __repr__(self) -> str:
        return f"LogCoordinates({brief(self.state)}{'' if self.value is None else f', value={brief(self.value)}'})"


class Coordinates(Chart):
    """Solves in `w = forward(x)`. Autodiff carries the equation over, and the results back.

    Args:
        forward: A smooth map from `x` to `w`, both of shape `(d,)`. Its values should fill all of `R^d`.
        inverse: The map from `w` back to `x`.

    Example:
        ```python
        jp.Problem(heat, wave, x0=0.0, horizon=1.0, coordinates=jp.Coordinates(jnp.arcsinh, jnp.sinh))
        ```
    """

    forward: Callable[..., Any]
    inverse: Callable[..., Any]

    def __init__(self, forward: Callable[..., Any], inverse: Callable[..., Any]) -> None:
        self.forward, self.inverse = checks.function("forward", forward, "x"), checks.function("inverse", inverse, "w")

    def check(self, name: str, x: Array) -> None:
        for label, function in vars(self).items():
            if (shape := jax.eval_shape(lambda x, function=function: jnp.asarray(function(x)), x).shape) != x.shape:
                raise ValueError(f"`{label}` must return shape {x.shape}, like `{name}`, but returned shape {shape}.")
        point, back = checks.concrete(x), checks.concrete(self.outer(self.inner(x)))
        if point is None or back is None:
            return
        if not (np.abs(back - point) <= _ROUND_TRIP * (np.abs(point).max() or 1)).all():
            raise ValueError(
                f"`inverse` must undo `forward`, but they take `{name}` from {brief(point)} to {brief(back)}. "
                "Check both maps, and that the point lies in their domain."
            )

    def traced(self, d: int, dtype: Any) -> "Coordinates":
        return frozen(Coordinates(*(read(f, jax.ShapeDtypeStruct((d,), dtype)) for f in (self.forward, self.inverse))))

    def inner(self, x: Array) -> Array:
        return jnp.asarray(self.forward(x))

    def outer(self, w: Array) -> Array:
        return jnp.asarray(self.inverse(w))

    def inner_pattern(self, outer: Pattern) -> Pattern:
        return Pattern.full(outer.d)

    def outer_jet(self, w: Array, jet: Jet, pattern: Pattern) -> Jet:
        return _composed(jet, self.inner, self.outer(w), pattern)

    def inner_jet(self, x: Array, jet: Jet, pattern: Pattern) -> Jet:
        return _composed(jet, self.outer, self.inner(x), pattern)

    def __repr__(self) -> str:
        return "Coordinates(forward, inverse)"


def _composed(jet: Jet, function: Callable[[Array], Array], point: Array, pattern: Pattern) -> Jet:
    """The jet of `f ∘ function` at `point`, from that of `f` at `function(point)`."""
    jacobian, bend = jax.jacfwd(function)(point), jax.hessian(lambda point: jet.z @ function(point))(point)
    return Jet(jet.y, jet.z @ jacobian, pattern.take(jacobian.T @ pattern.matrix(jet.gamma) @ jacobian + bend))


def as_chart(coordinates: Any) -> Chart | None:
    if coordinates is not None and not isinstance(coordinates, Chart):
        raise TypeError(
            f"`coordinates` must be LogCoordinates(), Coordinates(forward, inverse) or None, but is {coordinates!r}."
        )
    return coordinates
