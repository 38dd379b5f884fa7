"""Whether g is a utility with a pole, and how fast that would move.

A utility's tolerance `g' / g''` is zero on its pole, and affine in the state close by, where it is like a power. There
`u` is singular as g is. So the plane moves at the limit of `G / u'` beside it: the best drift that a control can give
with no noise across it. If every control leaves some noise, there is no limit.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpde._problem import Argument, Equation, Jet, Problem, height
from jaxpde._support import Stream, either, pick, replaced
from jaxpde._tracing import entries_read, frozen

# Without one of these, g is no utility.
_POWERS = "pow", "integer_pow", "square", "log", "log1p", "sqrt", "rsqrt", "div"
# A pole's chart needs the entries of γ. If G reads only a few forms, that is too dear above so many dimensions.
_LARGEST_WITH_FORMS = 32
# The search for g's pole starts this many times `x0` away, and halves its distance at most so many times. It stops at
# this power of the rounding error, and is then off by at most so many times the square of that.
_FAR, _HALVINGS, _CLOSE, _ROUNDINGS = 100.0, 32, 1 / 4, 100.0
# What it finds is checked at so many points. g may be clipped within this many times the distance at which it stops.
_POINTS, _CLIP = 8, 4.0
# A risk aversion above this range is an exponential's, which has no pole. Below it, g is level or nearly straight.
_LEAST_AVERSE, _MOST_AVERSE = 0.01, 100.0
# One within this of one is a logarithm's.
_SAME_POWER = 1e-3
# At the distances ε, 2ε, 4ε and 8ε, each row of weights gives the limit of `c + a ε + b ε log ε`. The last also takes
# out a term in `1 / ε`, which is the noise that no control hedges.
_DISTANCES, _LIMITS = np.array([1, 2, 4, 8]), np.array([[4, -4, 1, 0], [-4, 12, -9, 2]])


class Utility(eqx.Module):
    """g is about `sign · s^(1 - aversion) / (1 - aversion)`, where s is the distance from its pole on that `side`.

    It is `sided` if the other side cannot be meant. `unit` is the size of wealth, and `shifted` says whether the pole
    is ever off zero. If it is `clipped`, g may hide a pole at zero, as `jnp.maximum(x, 1e-8)` does.
    """

    place: Float[Array, " d+1"]
    aversion: Float[Array, ""]
    side: Float[Array, ""]
    sign: Float[Array, ""]
    unit: Float[Array, ""]
    sided: Bool[Array, ""]
    clipped: Bool[Array, ""]
    shifted: Bool[Array, ""]
    axes: tuple[int, ...] = eqx.field(static=True)

    def equation(self, problem: Problem) -> Equation:
        """From a start inside g's pole. `x0` itself may be in debt, where g is undefined."""
        return Equation(replaced(problem, x0=_beside(self.place, self.axes[0], problem.x0, self.side * self.unit)))

    def speeds(self, equation: Equation, t: Array, place: Array, x: Array) -> Float[Array, " 2"]:
        """Two estimates of the rate at which `b + a · x` grows as time runs back."""
        dtype, axis, aversion = equation.dtype, self.axes[0], self.aversion
        size = frozen(self.unit + jnp.abs(height(place, x)))
        least = jnp.finfo(dtype).tiny ** (0.4 / (jnp.abs(aversion) + 1))  # Lest the square of a slope overflow.
        normal = self.side * place[1:].at[axis].set(1)

        def speed(distance: Array) -> Array:
            slope = self.sign * distance**-aversion
            y = slope * distance * jnp.where(jnp.abs(1 - aversion) < _SAME_POWER, jnp.log(distance), 1 / (1 - aversion))
            jet = Jet(y, slope * normal, -aversion * slope / distance * equation.pattern.outer(normal, normal))
            return equation(t, _beside(place, axis, x, self.side * distance), jet) / (slope * self.side)

        nearest = jnp.maximum(jnp.cbrt(jnp.finfo(dtype).eps) * size, least)
        return _LIMITS.astype(dtype) @ jax.vmap(speed)(nearest * _DISTANCES.astype(dtype))


def _wealth_axes(problem: Any) -> tuple[int, ...]:
    """By the trace: the one or two coordinates that g reads, if G may be an investor's or a saver's."""
    generator, g = frozen((problem.generator, problem.terminal))
    stated = problem.obstacle or problem.boundary or problem.jumps or problem.components or problem._dates(acting=True)
    if stated or problem._branches or getattr(problem, "ergodic", False) or not any(map(g.uses, _POWERS)):
        return ()
    axes = entries_read(g)
    if not 0 < len(axes) <= 2 or (generator.forms is not None and problem.dimension > _LARGEST_WITH_FORMS):
        return ()
    if generator.depends_on([Argument.GAMMA]):
        return axes if Argument.Z in generator.slopes_read([Argument.Z, Argument.GAMMA])[1] else ()
    saves = generator.depends_on([Argument.X, Argument.Y]) and not generator.quadratic_in([Argument.Z])
    return axes if saves and len(axes) == 1 else ()


def find_utility(problem: Problem, squares: bool) -> Utility | None:
    """None if the traces show that no pole can move. `squares` allows one at which g is level, as at a target."""
    if not (axes := _wealth_axes(problem)):
        return None
    x0, dtype = problem.x0, problem.x0.dtype
    plane, sizes = partial(_plane, problem.terminal, axes[0]), jnp.where(x0 == 0, 1, jnp.abs(x0))
    sides, along, eps = jnp.array([1, -1], dtype), np.arange(len(x0)) == axes[0], float(jnp.finfo(dtype).eps)

    def approach(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """It stays where g last had a tolerance, since the user may have clipped it."""
        x, place = state[0], plane(state[0])[0]
        gap = x[axes[0]] + height(place, x)
        nearer = jnp.where(along & (jnp.abs(gap) > eps**_CLOSE * (sizes + jnp.abs(x))), x - gap / 2, x)
        return either(jnp.isfinite(gap), (nearer, place, gap), state)

    far, unknown = jnp.where(along, x0 + _FAR * sizes * sides[:, None], x0), jnp.full(len(x0) + 1, jnp.nan, dtype)
    _, ends, gaps = jax.vmap(lambda x: jax.lax.fori_loop(0, _HALVINGS, approach, (x, unknown, unknown[0])))(far)
    place, side, gap = pick((ends, sides, gaps), jnp.isnan(gaps[0]).astype(int))
    unit = jnp.maximum(sizes[axes[0]], jnp.abs(height(place, x0)))
    scales, slight = jnp.append(1, sizes) / unit, _ROUNDINGS * eps ** (2 * _CLOSE)
    place = jnp.where(jnp.abs(place) * scales > slight / 10, place, 0)

    # A pole need be a power's only close up. Any smooth peak is a square there, so that is tried further off as well.
    noise = Stream.from_key(None).uniform(dtype, _POINTS, len(x0) + 1)
    distances = side * (1 + noise[:, 0]) * jnp.stack([jnp.abs(gap), unit])[:, None]
    others = jnp.broadcast_to(x0 + sizes * (noise[:, 1:] - 0.5), (2, _POINTS, len(x0)))
    points = jnp.vectorize(partial(_beside, place, axes[0]), signature="(d),()->(d)")(others, distances)
    places, aversions, slopes = jax.vmap(jax.vmap(plane))(points)
    close, wide = (jnp.abs(places - place) * scales < slight).all(axis=(1, 2))
    aversion, sign = aversions[0, 0], jnp.sign(side * slopes[0, 0])
    # If g is clipped, paths may cross the pole, unless g is next to infinite before then.
    crossable = jnp.isfinite(problem.terminal(_beside(place, axes[0], x0, -side * unit))) & (aversion < 1 - _SAME_POWER)
    close &= (jnp.abs(gap) < _CLIP * eps**_CLOSE * unit) & ~crossable
    fits = jnp.where(aversion > _LEAST_AVERSE, close & (aversion < _MOST_AVERSE), wide & squares)
    # A whole power is finite on both sides. If it rises and is concave above the pole, that side is meant.
    sided = jnp.isnan(gaps).any() | ((aversion > 0) & (sign > 0))
    found = Utility(place, aversion, side, sign, unit, sided, fits, fits, axes)

    equation = found.equation(problem)
    times = equation.horizon * jnp.linspace(0, 1, _POINTS, dtype=dtype) * (not equation.stationary)
    speeds = jax.vmap(lambda t, x: found.speeds(equation, t, place, x))(times, others[0])
    still, at_zero = (equation.horizon * jnp.abs(speeds) <= slight * unit).all(axis=0), ~place.any()
    clipped = fits & sided & (aversion > 0) & at_zero & still.all() & equation.kinked
    return replaced(found, clipped=clipped, shifted=fits & ~(still[1] & at_zero))


def _plane(g: Callable[[Array], Array], axis: int, x: Array) -> tuple[Array, Array, Array]:
    """The pole's place and the aversion, if the tolerance were affine; and g's slope."""
    along = (np.arange(len(x)) == axis).astype(x.dtype)

    def tolerance(x: Array) -> tuple[Array, Array]:
        slope, bend = jax.jvp(lambda x: jax.jvp(g, (x,), (along,))[1], (x,), (along,))
        return slope / bend, slope

    (value, slope), tilt = jax.value_and_grad(tolerance, has_aux=True)(x)
    return jnp.append(value - tilt @ x, tilt * (1 - along)) / tilt[axis], -1 / tilt[axis], slope


def _beside(place: Array, axis: int, x: Array, distance: Array) -> Array:
    """The point that is so far above a pole at that place, and has the other coordinates of `x`."""
    return jnp.where(np.arange(len(x)) == axis, distance - height(place, x), x)
