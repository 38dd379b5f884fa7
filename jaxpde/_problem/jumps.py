"""Jumps as the user states them, and in the inner coordinates."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpde._problem.components import View
from jaxpde._problem.coordinates import Chart
from jaxpde._support import brief, checks, replaced
from jaxpde._tracing import Traced

# A jump that takes a price to zero lowers its logarithm by only this much.
_FARTHEST = 16.0


class Jumps(eqx.Module):
    """Adds `rate · E[u(t, x + move(t, x, e)) - u(t, x)]` to G. Any compensating drift belongs in G itself.

    Args:
        rate: Jumps per unit of time: a number, or a function of `(t, x)`.
        move: The change in `x`, of the same shape.
        marks: The length of `e`, whose entries are independent and standard normal.

    Example:
        ```python
        jp.Problem(heat, wave, x0=0.0, horizon=1.0, jumps=jp.Jumps(0.5, lambda t, x, e: -0.2 + 0.3 * e))
        ```
    """

    rate: Callable[..., Any] | Float[Array, ""]
    move: Callable[..., Any]
    marks: int = eqx.field(static=True)

    def __init__(self, rate: Any, move: Callable[..., Any], marks: int = 1) -> None:
        self.move, self.marks = checks.function("move", move, "t, x, e"), checks.whole_number("marks", marks)
        if callable(rate):
            self.rate = checks.function("rate", rate, "t, x")
            return
        self.rate = checks.real_array("rate", rate)
        if self.rate.ndim:
            raise ValueError(f"`rate` must be one number, but has shape {self.rate.shape}. Pass a Jumps for each.")
        if (known := checks.concrete(self.rate)) is not None and not 0 <= known < jnp.inf:
            raise ValueError(f"`rate` must be finite and not negative, but is {brief(known)}.")

    def _shapes(self, d: int, dtype: Any) -> tuple[jax.ShapeDtypeStruct, ...]:
        return *checks.point_shapes(d, dtype)[:2], jax.ShapeDtypeStruct((self.marks,), dtype)

    def _read(self, d: int, dtype: Any, view: View) -> "Jumps":
        shapes = self._shapes(d, dtype)
        rate = view.read(self.rate, *shapes[:2]) if callable(self.rate) else self.rate
        return replaced(self, rate=rate, move=view.read(self.move, *shapes, shape=(d,)))


def as_jumps(jumps: Any, x0: Float[Array, " d"]) -> tuple[Jumps, ...]:
    found, d = () if jumps is None else tuple(jumps) if isinstance(jumps, tuple | list) else (jumps,), len(x0)
    for source in found:
        if not isinstance(source, Jumps):
            raise TypeError(f"`jumps` must be a Jumps(rate, move) or a tuple of them, not {source!r}.")
        shapes = source._shapes(d, x0.dtype)
        if callable(source.rate):
            checks.returns_scalar("rate", source.rate, d, *shapes[:2])
            if (known := checks.concrete(source.rate(jnp.zeros((), x0.dtype), x0))) is not None and not known >= 0:
                raise ValueError(f"`rate` must not be negative, but is {brief(known)} at x0.")
        move = checks.output_of("move", lambda *point, f=source.move: jnp.asarray(f(*point)), d, *shapes)
        if move.size != d or move.ndim > 1 or jnp.issubdtype(move.dtype, jnp.complexfloating):
            raise ValueError(
                f"`move` must return the change in x, a real vector of shape {x0.shape}, but returned shape "
                f"{move.shape}. Give zeros for the coordinates that do not jump."
            )
    return found


class Source(eqx.Module):
    """`stated(t, w)` is the rate, of either sign. `landing(t, w, e)` is the point after a jump."""

    stated: Traced
    landing: Traced

    @classmethod
    def of(cls, jumps: Any, chart: Chart, wrapped: Callable[[Array], Array], x0: Array) -> "Source":
        """`jumps` has been read. `wrapped` brings a point between the seams of any period."""

        def rate(t: Array, w: Array) -> Array:
            return jumps.rate(t, chart.outer(wrapped(w))) if callable(jumps.rate) else jumps.rate

        def landing(t: Array, w: Array, e: Array) -> Array:
            move = jumps.move(t, chart.outer(wrapped(w)), e)
            new = chart.inner(chart.reachable(chart.outer(w) + move))
            return new if type(chart) is Chart else jnp.maximum(new, jnp.where(chart.unit(w) > 0, w - _FARTHEST, new))

        return cls(Traced.of(rate, x0.dtype, (), x0.shape), Traced.of(landing, x0.dtype, (), x0.shape, (jumps.marks,)))

    @property
    def marks(self) -> int:
        return self.landing.shapes[-1].size

    def rate(self, t: Array, w: Float[Array, " d"]) -> Float[Array, ""]:
        """Far from where the state goes, a negative one does no harm."""
        stated = self.stated(t, w)
        return jnp.where(stated >= 0, stated, 0)

    def on_clock(self, to_present: Callable[[Array], Any]) -> "Source":
        """As in `Equation._on_clock`."""
        dtype, shapes = self.landing.shapes[0].dtype, [shape.shape for shape in self.landing.shapes]
        return Source(
            Traced.of(lambda s, w: to_present(s)[1] * self.stated(to_present(s)[0], w), dtype, *shapes[:2]),
            Traced.of(lambda s, w, e: self.landing(to_present(s)[0], w, e), dtype, *shapes),
        )
