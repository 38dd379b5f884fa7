"""A step for paths whose drift along one axis depends on where they are on others, as in a rotation or a stiff lattice.

Euler's step makes every oscillation grow. So the drift is linearised about the paths' centre, and that part is
integrated by Padé's (2, 2) approximant of the exponential, which is of fourth order and stable at any stiffness. Noise
that comes early in a step has longer to be turned. That takes a second shock, with which a linear drift keeps its
stationary law exactly.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpde._problem import Argument, Equation, Jet
from jaxpde._support import linalg
from jaxpde._tracing import finite

# Each step inverts a matrix, which beyond this dimension costs more than the rest of it.
_LARGEST = 128


class Tangle(NamedTuple):
    """The drift's derivatives in the state and in time, at a fixed jet."""

    matrix: Float[Array, "d d"]
    trend: Float[Array, " d"]

    @classmethod
    def at(cls, equation: Equation, t: Array, x: Float[Array, "n d"], jets: Jet) -> "Tangle | None":
        """None if the trace shows that there is none."""
        if not (equation.reads_x and equation.components is None and 1 < equation.d <= _LARGEST):
            return None
        if Argument.X not in equation.generator.slopes_read([Argument.X, Argument.Z])[1]:
            return None
        centre, jet = jax.tree.map(lambda a: finite(a).mean(axis=0), (x, jets))
        slopes = finite(jax.jacfwd(lambda w: equation.linearise(w[0], w[1:], jet)[1].z)(jnp.append(t, centre)))
        return cls(slopes[:, 1:], slopes[:, 0])

    @property
    def across(self) -> Float[Array, "d d"]:
        return jnp.where(np.eye(len(self.matrix), dtype=bool), 0, self.matrix)

    @property
    def matters(self) -> Bool[Array, ""]:
        return self.across.any()

    def step(
        self, pull: Float[Array, " d"], dt: Array, drift: Array, shock: Array, second: Array
    ) -> tuple[Float[Array, "n d"], Float[Array, " d"]]:
        """The moves of paths that share `dt`; and the share of an axis's own shock that is in its move.

        `pull` takes the place of the matrix's diagonal.
        """
        z = dt * (self.across - jnp.diag(pull))
        damping = linalg.inverse(jnp.eye(len(z), dtype=z.dtype) - z / 2 + z @ z / 12)
        ageing = dt**2 * (self.trend / 2 - z @ self.trend / 12)
        return ((dt * drift + shock + second @ z.T / 12**0.5) + ageing[None]) @ damping.T, jnp.diag(damping)
