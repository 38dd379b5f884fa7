"""The variable in which the unknown is held."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxpde._methods.grid.arrays import along, where
from jaxpde._methods.grid.pointwise import Pointwise, over_nodes
from jaxpde._problem import Domain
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
        kappa, centre: If given, `v = centre + expm1(κ (u - centre)) / κ`.
    """

    sign: Array | None
    homogeneous: Array
    curved: Array
    kappa: Array | None = None
    centre: Array | None = None

    def inner(self, u: Array) -> Array:
        if (kappa := self.kappa) is not None:
            grown = jnp.expm1(kappa * (u - self.centre))
            return where(kappa == 0, u, grown / where(kappa == 0, 1, kappa) + self.centre)
        if self.sign is None:
            return u
        return where(self.sign == 0, u, self.sign * jnp.log(where(self.sign == 0, 1, self.sign * u)))

    def outer(self, v: Array) -> Array:
        if (kappa := self.kappa) is not None:
            return where(kappa == 0, v, jnp.log1p(self._growth(v)) / where(kappa == 0, 1, kappa) + self.centre)
        return v if self.sign is None else where(self.sign == 0, v, self.sign * self.stretch(v))

    def stretch(self, v: Array) -> Array:
        """`du/dv`."""
        if self.kappa is not None:
            return 1 / (1 + self._growth(v))
        return jnp.ones_like(v) if self.sign is None else jnp.exp(self.sign * v)

    def _growth(self, v: Array) -> Array:
        """High-order differences can overshoot a zero of the exponential."""
        return jnp.maximum((v - self.centre) * self.kappa, float(jnp.finfo(v.dtype).eps) ** 0.5 - 1)

    def walled(self, domain: Domain) -> Domain:
        """With the walls' values in this variable."""
        if self.kappa is None:
            return domain
        data = (jax.tree_util.Partial(_held, self, a) if callable(a) else self.inner(a) for a in domain.data)
        return replaced(domain, data=tuple(data))

    def straightened(self, functions: Pointwise, t: Array, nodes: Array, extremes: Array) -> "Form":
        """Cole and Hopf's variable, which takes a term in `|Du|²` out of G, for a pilot's `extremes`.

        No grid resolves the jump from g to a wall's value at first. A linear G forgets that, but such a term does not.
        """
        domain, d = functions.domain, len(nodes)
        pushed = any(a and not b for a, b in zip(functions.steered, functions.conservative, strict=True))
        held = domain and domain.data and domain.absorbing.all()
        others = functions.obstacle or functions.jumps or (functions.calendar and functions.calendar.updates)
        if others or not (pushed and held):
            return self
        centre = finite(extremes[1])

        def ratios(x: Array) -> Array:
            def generator(z: Array, gamma: Array) -> Array:
                return functions.generator(t, *x, centre, *z, *gamma)

            flat = 0 * x, jnp.zeros(functions.pattern.size, x.dtype)
            return jnp.diag(jax.hessian(generator)(*flat)) / (2 * jax.grad(generator, 1)(*flat)[:d])

        found = over_nodes(ratios, [along(x, k, d) for k, x in enumerate(nodes)])
        common = jnp.maximum(jnp.nanmin(found), 0) + jnp.minimum(jnp.nanmax(found), 0)
        steepness = jnp.maximum(
            (common * (extremes - centre)).max(), jnp.nanmax(abs(found - common)) * jnp.ptp(extremes)
        )
        return self._replace(kappa=where(steepness <= _STEEPEST, common, 0), centre=centre)


def _held(form: Form, datum: jax.tree_util.Partial, t: Array, x: Array) -> Array:
    return form.inner(datum(t, x))
