"""The error of a figure, from the same figure on runs with fewer steps and on coarser grids."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxpde._methods.grid.arrays import where
from jaxpde._tracing import finite

# Of the runs with n, n/2 and n/4 steps. They cancel the terms in h² and h³.
RICHARDSON = np.array([32, -12, 1]) / 21
# Shares of the nodes on the coarser grids. Two of them show the order of convergence.
COARSER = (3 / 4, 1 / 2)
# Gaps between the grids are of second order if two extrapolations agree to this share; and then this share of what is
# removed stays in doubt.
_CONSISTENT, _LEFT = 0.35, 0.5
# Extrapolations that agree to one part in so many of the last two runs' gap are taken to do so by chance.
_BY_CHANCE = 20
# The least and the most of the gap between two extrapolations that counts at a point. Runs of second order give the
# first, and a higher order may be chance. Runs that do not converge get the second.
_SETTLED, _UNSETTLED = 0.25, 1.2
# The margin on the error that follows from the order that three runs show.
_MARGIN = 1.3


class Rivals(NamedTuple):
    """The snapshots of four other runs: with a quarter of the steps, then with a half on each of the three grids.

    `least` is as in `space_error`.
    """

    knots: list[Float[Array, "4 n"]]
    counts: Int[Array, "4 d"]
    values: Float[Array, "4 times *nodes"]
    least: Float[Array, ""]


def _gap(values: Float[Array, " 3"]) -> Array:
    return abs(4 * (values[0] - values[1]) - (values[1] - values[2])) / 3


def time_error(values: Float[Array, " 3"]) -> Array:
    """The gap between two extrapolations, which exceeds the error at any order from one up.

    The second term stands in where they agree by chance.
    """
    return jnp.maximum(_gap(values), abs(values[0] - values[1]) / _BY_CHANCE)


def pointwise_time_error(values: Float[Array, " 3"]) -> Array:
    """Closer to the truth than `time_error`, which also decides the steps and so has to be cautious.

    If each halving of the steps multiplies a run's error by q, `RICHARDSON` leaves `(8 - q) / 7(q - 1)` of the gap.
    """
    fine, coarse = values[0] - values[1], values[1] - values[2]
    q = finite(coarse / fine)
    share = where(q > 1, jnp.clip(_MARGIN * (8 - q) / (7 * (q - 1)), _SETTLED, _UNSETTLED), _UNSETTLED)
    return jnp.maximum(share * _gap(values), abs(fine) * _SETTLED / _BY_CHANCE)


def space_error(values: Float[Array, " 3"], least: Array | float) -> Array:
    """From the values on the three grids, the finest first.

    At first order the error is the far gap, which is then three times the near one; where the guard acts, the order
    is a little lower still. The faster that the gaps grow, the less of it is left.

    From order 2.4 up, the near gap exceeds the error. But either may be small by chance, so the share `least` of the
    far one always counts.
    """
    near, far = abs(values[1] - values[0]), abs(values[2] - values[0])
    share = jnp.minimum((3.3 * near / (far + jnp.finfo(far.dtype).tiny)) ** 4, 1.5)
    return jnp.maximum(near, far * jnp.maximum(share, least))


def without_second_order(values: Float[Array, " 3"], error: Array) -> tuple[Array, Array]:
    """The shift that removes it, if the three grids show such a term, and the error that is then left.

    A jump from g to a wall's value is unresolved at first. A linear G forgets that, but a nonlinear one does not.
    """
    near, far = ((values[0] - value) / (share**-2 - 1) for value, share in zip(values[1:], COARSER, strict=True))
    clear = abs(near - far) < _CONSISTENT * abs(near)
    return where(clear, near, 0), where(clear, abs(near - far) + _LEFT * abs(near), error)
