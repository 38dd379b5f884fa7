"""A step for paths whose drift is stiff or couples the axes, as in a rotation or on a lattice.

Euler's step makes every oscillation grow, and a fast decay too. So the drift is linearised about the paths' centre, and
that part is integrated exactly. The step is halved until it is short, taken by Padé's (2, 2) approximant of the
exponential, and doubled back. A linear drift with constant noise then has its true law at any stiffness.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpde._problem import Argument, Equation, Jet
from jaxpde._support import linalg
from jaxpde._tracing import finite

# Each step multiplies and factors matrices. Beyond the first dimension that costs more than the rest of it, and is
# worth while only for a stiff drift. Beyond the second it takes minutes.
_CHEAP, _LARGEST = 128, 256
# A step is halved until it times the fastest rate is below this, but at most so often. Twins then share the error of
# the approximant, and cannot show it: a wave's phase is out by 3e-7 of itself.
_SHORT, _HALVINGS = 1 / 8, 40


class Flow(NamedTuple):
    """Over one step, a path moves by `gain` times Euler's move, by `ageing`, and by noise of covariance `scatter`.

    That last is independent of Euler's shock: it depends on when in the step the noise came. A gap between two paths
    is multiplied by `growth`.
    """

    growth: Float[Array, "d d"]
    gain: Float[Array, "d d"]
    ageing: Float[Array, " d"]
    scatter: Float[Array, "d d"]

    def scattered(self, noise: Float[Array, "n d"]) -> Float[Array, "n d"]:
        """The lifted diagonal lets through a covariance that is singular."""
        d, sizes = len(self.scatter), jnp.sqrt(jnp.diag(self.scatter).clip(0))
        lifted = 1 + 16 * d * jnp.finfo(sizes.dtype).eps
        correlation = jnp.where(np.eye(d, dtype=bool), lifted, finite(self.scatter / sizes[:, None] / sizes[None]))
        return noise @ (sizes[:, None] * finite(linalg.cholesky(correlation))).T


class Tangle(NamedTuple):
    """The drift's derivatives in the state and in time, at a fixed jet."""

    matrix: Float[Array, "d d"]
    trend: Float[Array, " d"]

    @staticmethod
    def possible(equation: Equation, least: int = 2) -> bool:
        """By the trace, and in at `least` so many dimensions."""
        if not (equation.reads_x and equation.components is None and least <= equation.d <= _LARGEST):
            return False
        return Argument.X in equation.generator.slopes_read([Argument.X, Argument.Z])[1]

    @classmethod
    def at(cls, equation: Equation, t: Array, x: Float[Array, "n d"], jets: Jet) -> "Tangle":
        centre, jet = jax.tree.map(lambda a: finite(a).mean(axis=0), (x, jets))
        slopes = finite(jax.jacfwd(lambda w: equation.linearise(w[0], w[1:], jet)[1].z)(jnp.append(t, centre)))
        # A layer's clock changes pace only as fast as the jets undo that.
        return cls(slopes[:, 1:], slopes[:, 0] * (equation.layer is None or ~equation.layer.present))

    @property
    def across(self) -> Float[Array, "d d"]:
        return jnp.where(np.eye(len(self.matrix), dtype=bool), 0, self.matrix)

    @property
    def rate(self) -> Float[Array, ""]:
        """About that of the fastest decay or oscillation."""
        return _rates(self.matrix).max()

    def matters(self, dt: Array) -> Bool[Array, ""]:
        return (self.across.any() & (len(self.matrix) <= _CHEAP)) | (dt * self.rate > 1)

    def fitted(self, x: Float[Array, "n d"], drift: Float[Array, "n d"], twins: int = 0) -> "Tangle":
        """With the pull that these paths show on its diagonal. That may push only as hard as other axes can undo."""
        own = pull(x, drift - (x - x.mean(axis=0)) @ self.across.T, twins, -jnp.diag(self.matrix))
        return self._replace(matrix=self.across + jnp.diag(jnp.minimum(-own, _rates(self.across))))

    def flow(self, dt: Array, roots: Float[Array, "n d *noises"]) -> Flow:
        """The noise has the mean covariance of these volatilities, each of which may be held as its diagonal."""
        one = jnp.eye(len(self.matrix), dtype=dt.dtype)
        summed = jnp.diag(jnp.sum(roots**2, axis=0)) if roots.ndim == 2 else jnp.tensordot(roots, roots, ((0, 2),) * 2)
        covariance = summed / len(roots)

        def doubled(_: Any, state: tuple[Array, Flow]) -> tuple[Array, Flow]:
            h, (growth, gain, ageing, scatter) = state
            later = growth @ gain
            scatter += growth @ scatter @ growth.T + h / 2 * (later - gain) @ covariance @ (later - gain).T
            ageing += growth @ ageing + h**2 * gain @ self.trend
            return 2 * h, Flow(growth @ growth, (later + gain) / 2, ageing, scatter)

        halvings = jnp.ceil(finite(jnp.log2(dt * self.rate / _SHORT))).clip(0, _HALVINGS)
        h = dt / 2**halvings
        z = h * self.matrix
        gain = linalg.inverse(one - z / 2 + z @ z / 12)
        change, ageing = gain @ z, h**2 * gain @ (self.trend / 2 - z @ self.trend / 12)
        first = Flow(one + change, gain, ageing, h / 12 * change @ covariance @ change.T)
        return jax.lax.fori_loop(0, halvings.astype(jnp.int32), doubled, (h, first))[1]


def _rates(matrix: Float[Array, "d d"]) -> Float[Array, " d"]:
    """About how fast each axis takes part in any change, whatever their units."""
    return jnp.sqrt(jnp.abs(matrix * matrix.T)).sum(axis=1)


def pull(x: Float[Array, "n d"], drift: Float[Array, "n d"], twins: int, otherwise: Array | int) -> Float[Array, " d"]:
    """The rate at which the drift draws paths together along each axis, where they stand apart.

    The last rows are `twins` of others. If they alone stand apart, that is the step's error, and shows no pull.
    """
    gaps = x - x.mean(axis=0)
    apart = x[: len(x) - twins].var(axis=0) > jnp.finfo(x.dtype).eps * jnp.mean(x**2, axis=0)
    found = -jnp.mean(gaps * (drift - drift.mean(axis=0)), axis=0) / jnp.mean(gaps**2, axis=0)
    return jnp.where(apart, found, otherwise)
