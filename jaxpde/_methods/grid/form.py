"""The variable in which the unknown is held."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxpde._methods.grid.arrays import along, where
from jaxpde._methods.grid.pointwise import Pointwise, over_nodes
from jaxpde._problem import Domain, Exponential, exponents
from jaxpde._support import replaced
from jaxpde._tracing import finite

# The exponential may be at most e to this power times its value at the start, or it needs more nodes than `u` does.
# What it leaves of the term in `|Du|²` must be as small, over the whole range of `u`.
_STEEPEST = 8.0


class Form(NamedTuple):
    """`v` is `u` itself, a logarithm of it, or an exponential.

    Attributes:
        sign: 1 to solve for `log u`, -1 for `-log(-u)`, or 0 for `u`. None if only the last is possible.
        homogeneous: Whether G scales with `u`. It is then called with `|u| = 1`, where nothing can underflow.
        curved: Whether an end keeps g's curvature, in place of g's slope. The slope makes the end reflect, which is
            monotone; but a G that divides by the curvature cannot bear the layer that this leaves.
        exponential: If given, it stands in place of the logarithm.
    """

    sign: Array | None
    homogeneous: Array
    curved: Array
    exponential: Exponential | None = None

    def inner(self, u: Array) -> Array:
        if self.sign is None:
            return self.exponential.inner(u) if self.exponential else u
        return where(self.sign == 0, u, self.sign * jnp.log(where(self.sign == 0, 1, self.sign * u)))

    def outer(self, v: Array) -> Array:
        if self.sign is None:
            return self.exponential.outer(v) if self.exponential else v
        return where(self.sign == 0, v, self.sign * self.stretch(v))

    def stretch(self, v: Array) -> Array:
        """`du/dv`."""
        if self.sign is None:
            return self.exponential.stretch(v) if self.exponential else jnp.ones_like(v)
        return jnp.exp(self.sign * v)

    def walled(self, domain: Domain) -> Domain:
        """With the walls' values in this variable."""
        if self.exponential is None:
            return domain
        data = (jax.tree_util.Partial(_held, self, a) if callable(a) else self.inner(a) for a in domain.data)
        return replaced(domain, data=tuple(data))

    def straightened(self, functions: Pointwise, t: Array, nodes: Array, extremes: Array) -> "Form":
        """With the exponential that suits a pilot's nodes and `extremes`."""
        if not functions.straightens:
            return self
        centre = finite(extremes[1])

        def at_node(x: Array) -> Array:
            return exponents(
                lambda z, gamma: functions.generator(t, *x, centre, *z, *gamma), functions.pattern, x.dtype
            )

        found = over_nodes(at_node, [along(x, k, len(nodes)) for k, x in enumerate(nodes)])
        kappa = jnp.maximum(jnp.nanmin(found), 0) + jnp.minimum(jnp.nanmax(found), 0)
        rise = jnp.maximum((kappa * (extremes - centre)).max(), jnp.nanmax(abs(found - kappa)) * jnp.ptp(extremes))
        return self._replace(exponential=Exponential(where(rise <= _STEEPEST, kappa, 0), centre))


def _held(form: Form, datum: jax.tree_util.Partial, t: Array, x: Array) -> Array:
    return form.inner(datum(t, x))
