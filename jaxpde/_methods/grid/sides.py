"""Slopes that look only one way, for a push to be valued along.

A push takes no time, so Howard's iteration would exploit without end any gain that the differences let it make. So
they are monotone, and their correction to a higher order is fixed beforehand. For the same reason they are differences
in `x`, in which a push is straight: in a logarithm, a trade and its reverse would between them make money.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxpde._methods.grid.arrays import where
from jaxpde._methods.grid.axes import Axis
from jaxpde._methods.grid.operator import Operator

# The correction is at most this share of a slope. Beside a kink it would be as large as the slope itself.
_LIMIT = 1 / 2


class Sides(NamedTuple):
    """Along one axis, in its variable `w`: the slopes from behind and from ahead, and the lengths of their chords."""

    behind: Array
    ahead: Array
    below: Array
    above: Array


def sides_of(operator: Operator, t: Array, u: Array, earlier: Array | None, k: int) -> Sides:
    """The chords of `u`, and the terms of the second and third order from an `earlier` solution."""
    axis, signs = operator.axes[k], (-1, 1)
    inner, side = ~(axis.end | axis.idle | operator.fixed), axis.warp.side
    gaps = [
        where(side == 0, gap, sign * side * jnp.expm1(sign * side * gap)) / axis.rate
        for sign, gap in zip(signs, (axis.below, axis.above), strict=True)
    ]

    def differences(u: Array) -> tuple[list[Array], Array]:
        seen = operator.walls.seen(t, u, k) if operator.walls else u
        before, after = axis.neighbours(seen, k, signs)
        chords = [where(axis.low_end, 0, (seen - before) / gaps[0]), where(axis.high_end, 0, (after - seen) / gaps[1])]
        return chords, where(inner, (chords[1] - chords[0]) / (gaps[0] + gaps[1]), 0)

    slopes = differences(u)[0]
    if earlier is not None:
        chords, bends = differences(earlier)
        for i, (sign, gap, most) in enumerate(zip(signs, gaps, (_LIMIT * abs(a) for a in chords), strict=True)):
            slopes[i] -= jnp.clip(sign * gap * _beyond(axis, k, sign, gap, bends, inner), -most, most)
    return Sides(*(slope / axis.rate for slope in slopes), *(gap * axis.rate for gap in gaps))


def _beyond(axis: Axis, k: int, sign: int, first: Array, bends: Array, inner: Array) -> Array:
    """The next two terms of Newton's polynomial through the nodes on one side, over the `first` gap."""
    (second, third), (near, far), both = (axis.neighbours(a, k, (sign, 2 * sign)) for a in (first, bends, inner))
    return near - where(both[0] & both[1], (far - near) * (first + second) / (first + second + third), 0)
