"""The path of a utility's pole, from the horizon back to time zero. If it has no speed, it stays where g has it."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxpde._problem import Bounds, FromPole, Pole, Problem, height
from jaxpde._scheme.utilities import Utility
from jaxpde._support import RESULTS, brief, concrete, either, only_if
from jaxpde._support.ode import integrate
from jaxpde._support.results import BadInputError
from jaxpde._tracing import finite

# The two estimates of its speed may differ by this share of its distance from zero, over the horizon.
_AGREEMENT = 0.02
# The pieces of its path by itemsize, besides those that dates cut off. They are shorter near the horizon. `error` does
# not count their slip, so there are as many as bring it down to about the rounding in their slopes.
_PIECES = {4: 48, 8: 192}
# A cubic's coefficients, from its values at 0, 1/3, 2/3 and 1.
_CUBIC = np.linalg.inv(np.vander(np.linspace(0, 1, 4), increasing=True))
# With no horizon, the pole has so many of the equation's own to come to rest in.
_EVOLVED = 64.0


class Followed(NamedTuple):
    """If the pole is not `present`, the chart has it at zero throughout. If `x0` is beyond it, the chart is NaN."""

    chart: FromPole
    present: Bool[Array, ""]
    tilts: Bool[Array, ""]

    def raise_if_beyond(self, x0: Array) -> None:
        if concrete(jnp.isnan(self.chart.pole.side)):
            axis, bound = self.chart.pole.axis, brief(-height(self.chart.place, x0))
            raise BadInputError(
                f"From `x0`, no control keeps the state where g is finite: `x0[{axis}]` is {brief(x0[axis])}, and the "
                f"limit is {bound}. That is the wealth that just pays for all that must be spent. Start beyond it.",
                RESULTS.terminal_not_finite,  # type: ignore[arg-type]
            )


def follow_pole(problem: Problem, utility: Utility, starts: Bounds) -> Followed:
    """Where the speed is not affine in the other coordinates, the plane is its tangent at those of `x0`."""
    equation, x0 = utility.equation(problem), problem.x0
    dtype, horizon, axis = equation.dtype, equation.horizon, utility.axes[0]
    knots = jnp.linspace(0, 1, _PIECES[dtype.itemsize] + 1, dtype=dtype) ** 2
    if equation.calendar is not None:
        knots = jnp.sort(jnp.concatenate([knots, 1 - equation.calendar.times / horizon]))
    nodes = knots[:-1, None] + jnp.diff(knots)[:, None] * jnp.linspace(0, 1, 4, dtype=dtype)
    span = horizon * (_EVOLVED if equation.stationary else 1)
    # The ODE is for the height at `x0`, and for its changes over these lengths. Last comes the estimates' disagreement,
    # on top of the unit, against which the steps' errors are then measured.
    lengths = jnp.where(x0 == 0, 1, jnp.abs(x0))

    def placed(state: Array) -> Array:
        return jnp.append(state[0] - state[1:-1] / lengths @ x0, state[1:-1] / lengths)

    def rate(left: Array, state: Array) -> Array:
        def speed(x: Array) -> tuple[Array, Array]:
            plain, hedged = utility.speeds(equation, (1 - left) * horizon * (not equation.stationary), placed(state), x)
            return hedged, jnp.abs(plain - hedged) * horizon / span

        (value, doubt), tilt = jax.value_and_grad(speed, has_aux=True)(x0)
        return span * jnp.concatenate([value[None], tilt * lengths, doubt[None]])

    first = jnp.concatenate([height(utility.place, x0)[None], utility.place[1:] * lengths, utility.unit[None]])
    states = only_if(utility.shifted, lambda: integrate(rate, first, nodes.ravel()))
    sizes, places = jnp.abs(states[:, :-1]).max(axis=0), jax.vmap(placed)(states)
    allowed = _AGREEMENT * sizes.max()
    present = utility.shifted & (states[-1, -1] - utility.unit < allowed)
    if equation.stationary:
        present &= jnp.abs(states[-1] - states[len(states) // 2])[:-1].max() < allowed
        knots, places = knots[np.array([0, -1])], jnp.tile(places[-1], (4, 1))

    def distances(x: Array) -> Array:
        return x[axis] + height(places[-1], x)

    corners = jnp.stack([jnp.where(sign * places[-1, 1:].at[axis].set(1) < 0, *starts) for sign in (1, -1)])
    side = jnp.where(utility.sided, utility.side, jnp.sign(distances(x0)))
    present &= utility.sided | (side * jax.vmap(distances)(jnp.vstack([corners, x0])) > 0).all()
    tilts = jnp.append(True, sizes[1:] > math.sqrt(jnp.finfo(dtype).eps) * sizes.max())
    places, last = (jnp.where(present & tilts, finite(a), 0) for a in (places, utility.place))
    present |= utility.clipped
    side = jnp.where(side * (x0[axis] + height(places[-1], x0)) > 0, side, jnp.nan)
    places = places.reshape(len(knots) - 1, 4, -1)
    pieces = (_CUBIC.astype(dtype) @ (places - places[:, :1])).at[:, 0].set(places[:, 0])
    side, power, bounds = either(present, (side, 1 - utility.aversion, utility.aversion > 0), (1, 0, False))
    pole = Pole(knots, pieces, last[: 1 if len(utility.axes) == 1 else None], side, power, bounds, axis)
    return Followed(FromPole(pole).level() if len(x0) == 1 else FromPole(pole), present, pieces[..., 1:].any())
