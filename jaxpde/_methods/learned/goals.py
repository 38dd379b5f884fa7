"""The places where a control may want to take the state: the local minima of what it would cost to be there.

Paths run down the nearest slope, and a fit along them learns nothing of a better hollow further off. So the cost of
staying put is descended from many places: at random, and from the centre of each squared distance that it measures,
since in many dimensions chance seldom finds a hollow. All points here are at rest, whatever the frame.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpde._methods.base import Task
from jaxpde._methods.learned.quadratic import second_order
from jaxpde._problem import Equation, Jet
from jaxpde._scheme import terminal_jet
from jaxpde._support import Stream
from jaxpde._tracing import Distances, Traced, finite

# The most goals that are kept.
GOALS = 8
# The random starts hold so many coordinates in all, and lie within these octaves of the `reach`.
_COORDINATES, _OCTAVES = 2**11, (-3, 2)
# An axis that is not steered has a reach of so many times its own size.
_UNSTEERED = 8.0
# A descent takes so many steps. The first is short, to stay in a narrow hollow. Each then grows or shrinks by these.
_STEPS, _FIRST, _LONGER, _SHORTER = 100, 2.0**-10, 1.3, 0.5
# One that ends so many reaches away has found no goal: it gains without bound.
_RUNAWAY = 8.0
# Conjugate gradients take at most so many steps to a distance's centre.
_CONJUGATE = 32
# The shares of the way to a better goal at which a ridge is looked for, and its least height as a share of the size.
_BETWEEN, _RIDGE = (1 / 64, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 3 / 4), 1e-4
# A second difference below this share of the values is rounding.
_STRAIGHT = 1e-4
# A path may stop short of its goal, or be carried there. So goals are ranked with this share of the effort, and are
# worth trying with that.
_RANKED, _TRIED = 0.5, 0.25
# No path gets so many standard deviations away by chance.
_FAR = 4.0
# A start falls this share of the way short of its goal, which may be the tip of a cone and have no expansion.
SHORT = 1 / 64
# At twice the distance a bowl's side is four times as high, and a cone's twice. This tells them apart.
_ROUNDED = 3.0


class Goals(NamedTuple):
    """Those worth trying, with the likeliest first.

    Attributes:
        number: How many of the `places` are meant. It is zero if there is only one.
        far: Whether any, even a lone one, is beyond the noise.
        weighed: Whether g is a mixture's logarithm, whose terms a `Blend` weighs. Only far ones are then rivals.
        home: The one that the nearest slope leads to.
        gains: Roughly how much better each is than that. It is `rivalled` if any is.
        rounded: Whether each is still a bowl where its start falls `SHORT`, and neither a cone nor a needle.
        reach: Along each axis, a move that takes as much effort as the solution's size.
        sense: 1 if the control minimises, -1 if it maximises, and 0 in a game, which has no goals.
        temperature: If the noise enters as the control does, paths weigh as the exponentials of their costs over this.
            It is zero if some noise cannot be steered against.
    """

    places: Float[Array, "goals d"]
    number: Array
    far: Bool[Array, ""]
    rivalled: Bool[Array, ""]
    weighed: Bool[Array, ""]
    home: Float[Array, " d"]
    gains: Float[Array, " goals"]
    rounded: Bool[Array, " goals"]
    reach: Float[Array, " d"]
    sense: Float[Array, ""]
    temperature: Float[Array, ""]


def local_size(task: Task) -> Float[Array, ""]:
    """The magnitude that g and G give to `u` at the start, if any. The probes' own is too large if they ran away."""
    start, jet, generator = _at_start(task.equation)
    size = finite(jnp.abs(jet.y)) + task.equation.horizon * finite(jnp.abs(generator(start, 0 * jet.z)))
    return jnp.where(size > 0, jnp.minimum(size, task.size), task.size)


def static_cost(equation: Equation) -> Traced:
    """Of staying at a point with no control."""
    start, _, generator = _at_start(equation)

    def cost(x: Array) -> Array:
        return equation.terminal(x) + equation.horizon * generator(x, jnp.zeros_like(start))

    return Traced.of(cost, equation.dtype, (equation.d,))


def level_point(equation: Equation) -> Float[Array, " d"]:
    """Where that would be level if it were quadratic. A regulator heads there."""
    start = equation.at_rest(0, equation.x0)
    _, gradient, hessian = map(finite, second_order(equation, static_cost(equation), start))
    return start - finite(jnp.linalg.lstsq(hessian, gradient)[0])


def gains_of(equation: Equation) -> Float[Array, " d"]:
    """G's second derivative in each entry of `z`, at the start: about zero, or else about g's gradient."""
    start, jet, generator = _at_start(equation)

    def bends(z: Array) -> Array:
        return jnp.diag(second_order(equation, lambda w: generator(start, z + unit * w), 0 * z)[2]) / unit**2

    unit = jnp.where(jet.z.any(), jnp.abs(jet.z).max(), 1)
    near, far = finite(jax.vmap(bends)(jnp.stack([0 * jet.z, jet.z])))
    return jnp.where(near == 0, far, near)


def find_goals(equation: Equation, size: Array, cost: Traced, distances: Distances, mixture: bool) -> Goals:
    """From the `static_cost`, and the distances in it."""
    (start, jet, _), gains, horizon = _at_start(equation), gains_of(equation), equation.horizon
    gains = jnp.where(gains.any(), gains, _across_a_kink(equation))
    slope = equation.linearise(horizon / 2, equation.in_motion(horizon / 2, start), jet)[1]
    variances = 2 * finite(slope.gamma[: equation.d]).clip(0)
    sense = (gains <= 0).all().astype(start.dtype) - (gains >= 0).all().astype(start.dtype)
    reach = jnp.where(gains != 0, jnp.sqrt(2 * size * horizon * abs(gains)), _UNSTEERED * jnp.maximum(abs(start), 1))

    def point(w: Array) -> Array:
        return equation.at_rest(0, equation.confine(0 * horizon, equation.in_motion(0, start + reach * w)))

    def height(w: Array) -> Array:
        return sense * cost(point(w)) / size

    firsts = [0 * start[None], _scattered(equation)]
    if len(distances):
        firsts.append(_centres(lambda w: distances.at(cost, start + reach * w), len(distances), 0 * start))
    ends = jax.vmap(lambda w: (point(_descended(height, w)) - start) / reach)(jnp.concatenate(firsts))
    heights, efforts = jax.vmap(height)(ends), jnp.sum(ends**2, axis=1)
    bar = jnp.where(efforts[0] < _RUNAWAY**2, heights[0] + efforts[0], -jnp.inf)
    # On an axis that is not steered, distance is a poor guide: a swing may cost less than a short lift.
    direct = jnp.sum(jnp.where(gains != 0, ends, 0) ** 2, axis=1)
    worthwhile = (heights + _TRIED * direct <= bar) & (efforts < _RUNAWAY**2) & (sense != 0)
    scores = jnp.where(worthwhile & jnp.isfinite(heights), heights + _RANKED * efforts, jnp.inf)
    chosen, scores = _distinct(height, ends, heights, scores)
    moves, found = reach * ends[chosen], jnp.isfinite(scores)
    far = found & (jnp.where(moves == 0, 0, moves**2 / variances).sum(axis=1) > _FAR**2 * horizon)
    count = jnp.where(found[1], found.sum(dtype=jnp.int32), 0)
    # Home is spared as much of its effort, and is no rival to itself.
    away = (far if mixture else found) & found[1] & _parted(height, ends[chosen], heights[chosen], ends[0], heights[0])
    away &= (heights + _TRIED * efforts <= bar)[chosen]
    better = jnp.where(away, size * (heights[0] + _RANKED * efforts[0] - scores), -jnp.inf)
    temperature = finite(jnp.where(variances > 0, variances / abs(gains), 0).max())
    home, flags = start + reach * ends[0], (far.any(), better.max() > 0, jnp.array(mixture))
    nearer = 1 - SHORT * np.array([0.5, 1], start.dtype)[:, None, None]
    half, whole = jax.vmap(jax.vmap(height))(nearer * ends[chosen][None]) - heights[chosen][None]
    rounded = (half > 0) & (whole > _ROUNDED * half)
    return Goals(start + moves, count, *flags, home, better, rounded, reach, sense, temperature)


def _at_start(equation: Equation) -> tuple[Array, Jet, Callable[[Array, Array], Array]]:
    """That point, g's jet there, and G as a function of a point and of `z`."""
    start, t = equation.at_rest(0, equation.x0), equation.horizon / 2
    jet = terminal_jet(equation, start)
    return start, jet, lambda x, z: equation(t, equation.in_motion(t, x), jet._replace(z=z))


def _across_a_kink(equation: Equation) -> Float[Array, " d"]:
    """Gains by differences, for a control that only switches and so shows autodiff no bend."""
    start, jet, generator = _at_start(equation)
    steep, dtype = jnp.where(jet.z.any(), jnp.linalg.norm(jet.z), 1), equation.dtype
    pushes = steep * np.array([-1, 0, 1], dtype)[:, None, None] * jnp.eye(equation.d, dtype=dtype)[None]
    values = jax.vmap(jax.vmap(lambda z: generator(start, z)))(pushes)
    bends = jnp.diff(values, 2, axis=0)[0]
    return jnp.where(abs(bends) > _STRAIGHT * abs(values).max(axis=0), bends / steep**2, 0)


def _scattered(equation: Equation) -> Float[Array, "n d"]:
    count, d, dtype = max(_COORDINATES // equation.d, 1), equation.d, equation.dtype
    lengths = (2 ** np.linspace(*_OCTAVES, count) / d**0.5).astype(dtype)
    return lengths[:, None] * Stream.from_key(None).normal(dtype, count, d)


def _centres(quadratics: Callable[[Array], Array], count: int, zero: Array) -> Float[Array, "count d"]:
    """Where each is level, by conjugate gradients, which leave alone the coordinates that it does not read."""

    def centre(which: Array) -> Array:
        slope, curvature = jax.linearize(jax.grad(lambda w: quadratics(w) @ which), zero)

        def step(_: Any, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            w, left, direction = state
            change, square = curvature(direction), left @ left
            length = jnp.where(square > least, finite(square / (direction @ change)), 0)
            left -= length * change
            return w + length * direction, left, left + finite(left @ left / square) * direction * (length != 0)

        least = jnp.finfo(zero.dtype).eps * (slope @ slope)
        return jax.lax.fori_loop(0, min(len(zero), _CONJUGATE), step, (zero, -slope, -slope))[0]

    return jax.vmap(centre)(jnp.eye(count, dtype=zero.dtype))


def _descended(height: Callable[[Array], Array], first: Array) -> Array:
    """By the signs of the slope alone, as in Rprop. Far from a bump they are all that rounding leaves."""

    def step(_: Any, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        w, lengths, last = state
        signs = jnp.sign(finite(jax.grad(height)(w)))
        turned = signs * last < 0
        lengths = jnp.where(turned, _SHORTER * lengths, jnp.where(signs * last > 0, _LONGER * lengths, lengths))
        return w - lengths * signs, lengths, jnp.where(turned, 0, signs)

    return jax.lax.fori_loop(0, _STEPS, step, (first, jnp.full_like(first, _FIRST), 0 * first))[0]


def _distinct(height: Callable[[Array], Array], ends: Array, heights: Array, scores: Array) -> tuple[Array, Array]:
    """The best of each hollow, and its score."""

    def take(scores: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        best = jnp.argmin(scores)
        others = _parted(height, ends, heights, ends[best], heights[best])
        return jnp.where(others, scores, jnp.inf), (best, scores[best])

    return jax.lax.scan(take, scores, length=GOALS)[1]


def _parted(height: Callable[[Array], Array], ends: Array, heights: Array, other: Array, level: Array) -> Array:
    """Whether a ridge lies between each of these and the other. It is sought most closely near the higher one."""
    shares = np.array(_BETWEEN, ends.dtype)[:, None, None]
    along = jnp.where((heights > level)[None, :, None], shares, 1 - shares)
    ridges = jax.vmap(jax.vmap(height))(ends[None] + along * (other[None] - ends)[None]).max(axis=0)
    return ridges > jnp.maximum(heights, level) + _RIDGE
