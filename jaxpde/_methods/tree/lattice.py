"""The recombining lattice `x0 + √(h/p) σ0 k`: the scheme's step on all its nodes at once, by stencils."""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpde._methods.interpolation import hat_points
from jaxpde._methods.tree import stencils
from jaxpde._methods.tree.stencils import Nodal, Orders
from jaxpde._problem import Equation, Pattern, times
from jaxpde._scheme import Local, Moments
from jaxpde._tracing import unrolled


def _orders(d: int, *axes: int) -> Orders:
    """Those of the derivative along these axes."""
    return tuple(axes.count(axis) for axis in range(d))


def on_nodes(function: Callable[..., Array], d: int) -> Callable[..., Array]:
    """Maps over `d` trailing axes. With the nodes last, XLA's loops run along contiguous memory."""
    for _ in range(d):
        function = jax.vmap(function, -1, -1)
    return function


class Lattice(eqx.Module):
    """The nodes with `|k_i| ≤ radius`, for the step `h`."""

    x0: Float[Array, " d"]
    local: Local
    h: Float[Array, ""]
    radius: int = eqx.field(static=True)

    @property
    def axes(self) -> Array:
        """The moves between neighbouring nodes, as the columns of a matrix or as its diagonal."""
        return jnp.sqrt(self.h / self.local.p) * self.local.sigma0

    def index(self, x: Float[Array, " d"]) -> Float[Array, " d"]:
        """The `k`, not a whole number in general, at which `x` lies."""
        return times(self.local.inverse, x - self.x0) * jnp.sqrt(self.local.p / self.h)

    def coordinates(self, radius: int) -> list[Nodal]:
        """Each coordinate of the nodes with `|k_i| ≤ radius`."""
        d = len(self.x0)
        ks = [jax.lax.broadcasted_iota(self.x0.dtype, [2 * radius + 1] * d, j) - radius for j in range(d)]
        if self.axes.ndim == 1:
            return [self.x0[i] + self.axes[i] * ks[i] for i in range(d)]
        return [self.x0[i] + sum(self.axes[i, j] * k for j, k in enumerate(ks)) for i in range(d)]

    def nodes(self, radius: int) -> Float[Array, "d *nodes"]:
        return jnp.stack(self.coordinates(radius))

    def _differences(self, u: Nodal, pattern: Pattern, reversible: bool) -> dict[Orders, Nodal]:
        """ξ has independent coordinates, so an expectation is one three-point stencil along each axis."""
        d = u.ndim
        pairs = (pattern if self.local.inverse.ndim == 1 else Pattern.full(d)).cross
        wanted = tuple(_orders(d, *axes) for axes in [(), *((i,) * k for k in (1, 2) for i in range(d)), *pairs])
        differences, _ = stencils.maps(reversible)
        return dict(zip(wanted, differences(u, self.local.outcomes()[1][2], wanted), strict=True))

    def _moments(self, differences: dict[Orders, Array], pattern: Pattern) -> Moments:
        """The exact `D0`, `D1` and `D2` at one node."""
        d, inverse = pattern.d, self.local.inverse
        outcomes, probabilities = self.local.outcomes()
        weights: list[Any] = [1, *(probabilities[2] * factor for factor in self.local.factors(self.h, outcomes[2]))]

        def whitened(*axes: int, factor: Any = 1) -> Array:
            orders = _orders(d, *axes)
            return math.prod([factor, *(weights[order] for order in orders)]) * differences[orders]

        entries = list(zip(pattern.rows, pattern.columns, strict=True))
        if inverse.ndim == 1:
            z: list[Any] = [whitened(i, factor=inverse[i]) for i in range(d)]
            gamma: list[Any] = [whitened(i, j, factor=inverse[i] * inverse[j]) for i, j in entries]
        else:
            pairs = list(itertools.product(range(d), repeat=2))
            z = [sum(whitened(k, factor=inverse[k, i]) for k in range(d)) for i in range(d)]
            gamma = [sum(whitened(k, m, factor=inverse[k, i] * inverse[m, j]) for k, m in pairs) for i, j in entries]
        trace = weights[2] * sum(differences[_orders(d, i, i)] for i in range(d))
        return Moments(differences[_orders(d)], jnp.stack(z), jnp.stack(gamma), jnp.asarray(trace))

    def moments(self, patch: Nodal, pattern: Pattern) -> Moments:
        """At the middle of a patch of `3^d` nodes."""
        return self._moments(jax.tree.map(jnp.squeeze, self._differences(patch, pattern, False)), pattern)

    def step(self, equation: Equation, t: Array, u: Nodal, reversible: bool = True) -> Nodal:
        """`T_h u`. The change is extrapolated linearly to the outermost nodes, which keeps g's curvature there."""

        def at_node(x: list[Array], differences: dict[Orders, Array]) -> Array:
            return self.local.step(equation, t, jnp.stack(x), self.h, self._moments(differences, equation.pattern))

        everywhere = partial(unrolled, at_node)
        for _ in range(u.ndim):
            everywhere = jax.vmap(everywhere)  # type: ignore[assignment]
        inner = everywhere(self.coordinates(self.radius - 1), self._differences(u, equation.pattern, reversible))
        _, extended = stencils.maps(reversible)
        return u + extended(inner - u[(slice(1, -1),) * u.ndim])

    def sample(self, function: Callable[[Array], Array], offset: Array | None = None) -> Nodal:
        """A function at every node, each shifted by `offset` cells."""
        shift = 0 if offset is None else times(self.axes, offset)
        return on_nodes(lambda x: function(x + shift), len(self.x0))(self.nodes(self.radius))

    def average(self, function: Callable[[Array], Array], count: int) -> Nodal:
        """A function's mean around every node, weighted by the hat that reaches its neighbours, from `count` points.

        The error from a kink then varies smoothly with `h`, wherever the kink falls between the nodes.
        """
        offsets = jnp.asarray(hat_points(len(self.x0), count), self.x0.dtype)
        centre = self.sample(function)

        @jax.checkpoint
        def change(offset: Array) -> Nodal:
            return self.sample(function, offset) - centre

        summed, _ = jax.lax.scan(lambda so_far, offset: (so_far + change(offset), None), 0 * centre, offsets)
        return centre + summed / len(offsets)
