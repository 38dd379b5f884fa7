"""What stands in for `u` past the open ends of an axis. It comes from g, which a layer soon leaves behind."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxpde._methods.grid.arrays import where
from jaxpde._methods.grid.axes import Axis
from jaxpde._methods.grid.form import Form
from jaxpde._methods.grid.pointwise import Pointwise
from jaxpde._support import either
from jaxpde._tracing import finite, frozen

# Slopes on either side of an end differ by at most this factor. g's own may be nearly zero there.
_STEEPEST = 2.0


class Beyond(NamedTuple):
    """What stands in for the slope past each end of an axis: `follow · (the slope just inside) + low or high`.

    With `follow` at 0 it is g's slope, and the end reflects. With `follow` at 1 the end keeps g's curvature.
    """

    follow: Array
    low: Array
    high: Array

    @classmethod
    def of(cls, g: Array, k: int, axis: Axis, curved: Array) -> "Beyond":
        """From the parabola through g's three outermost values."""
        last = axis.last
        index = where(np.array([True, False]), np.arange(3)[:, None], last - np.arange(3)[:, None])
        w = axis.w.ravel().at[index].get(mode="promise_in_bounds")
        values = jnp.moveaxis(g, k, 0).at[index].get(mode="promise_in_bounds")
        w = jax.lax.expand_dims(w, range(2, values.ndim))
        outer, inner = ((values[i] - values[i + 1]) / (w[i] - w[i + 1]) for i in (0, 1))
        offsets = 2 * (outer - inner) * (w[0] - w[1]) / (w[0] - w[2]) + where(curved, 0, outer)
        return cls(curved.astype(g.dtype), *(jax.lax.expand_dims(offsets[side], [k]) for side in (0, 1)))


def first_beyond(functions: Pointwise, form: Form, g: Array, k: int, axis: Axis) -> Beyond:
    """At the horizon."""
    own = Beyond.of(g, k, axis, form.curved)
    if (layer := functions.layer) is None:
        return own
    linear = layer.ageing(0 * layer.horizon, form.sign)[0] == 0  # A logarithm's slopes do not age.
    scaled = layer.present & linear & ((layer.power > 0) | (not _fenced(functions, axis)))
    return either(scaled, _in_proportion(g, k, axis), own)


def beyond_at(functions: Pointwise, form: Form, t: Array, k: int, axis: Axis, first: Beyond) -> Beyond:
    """A fence fades with the layer, but only where diffusion feels it."""
    if functions.layer is None or not (_fenced(functions, axis) and functions.diffused[k]):
        return first
    gain = functions.layer.ageing(frozen(t), form.sign)[1]
    return Beyond(first.follow, gain * first.low, gain * first.high)


def _fenced(functions: Pointwise, axis: Axis) -> bool:
    """Whether a penalty's own steep slopes must keep the paths in.

    Slopes in proportion are unstable where a control heads out of the grid, as an `indirect` one does from some ends,
    and a pilot's rough one may.
    """
    return functions.indirect or axis.first is None


def _in_proportion(g: Array, k: int, axis: Axis) -> Beyond:
    """For a `u` that differs from g by a large factor: the slopes past and inside an end keep their ratio in g."""
    bends, slopes = (Beyond.of(g, k, axis, jnp.array(curved))[1:] for curved in (True, False))
    ratios = (1 + finite(frozen(bend / (slope - bend))) for bend, slope in zip(bends, slopes, strict=True))
    return Beyond(jnp.clip(where(axis.low_end, *ratios), 1 / _STEEPEST, _STEEPEST), *map(jnp.zeros_like, slopes))
