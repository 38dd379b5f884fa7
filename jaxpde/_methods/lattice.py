"""The recombining lattice `x0 + √(h/p) σ0 k`: the scheme's step on all its nodes at once, by stencils."""

import itertools
from collections.abc import Callable
from functools import cache

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpde._core.equation import Equation, times
from jaxpde._core.pattern import Pattern
from jaxpde._core.step import Local, Moments

Grid = Float[Array, "*nodes"]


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

    def nodes(self, radius: int) -> Float[Array, "d *nodes"]:
        d = len(self.x0)
        shape = (d, *[2 * radius + 1] * d)
        axes = self.axes if self.axes.ndim == 2 else jnp.diag(self.axes)
        column = (d, *[1] * d)
        ks = (jax.lax.broadcasted_iota(self.x0.dtype, shape, 1 + j) - radius for j in range(d))
        return self.x0.reshape(column) + sum(axes[:, j].reshape(column) * k for j, k in enumerate(ks))

    def moments(self, u: Grid, pattern: Pattern) -> Moments:
        """The exact `D0`, `D1` and `D2` at every node but the outermost, with components on the first axis."""
        d, local = u.ndim, self.local
        outcomes, probabilities = local.outcomes()
        weights = [probabilities, *(probabilities * factor for factor in local.factors(self.h, outcomes))]

        @cache
        def expectation(orders: tuple[int, ...]) -> Grid:
            """ξ has independent coordinates, so an expectation is one three-point stencil along each axis."""
            if not orders:
                return u
            inner, axis, order = expectation(orders[:-1]), len(orders) - 1, orders[-1]
            size = inner.shape[axis] - 2
            down, middle, up = (jax.lax.slice_in_dim(inner, i, i + size, axis=axis) for i in range(3))
            # As differences, so that the weights of a derivative sum to zero in float32 too.
            change = weights[order][2] * (up - down if order == 1 else (up - middle) + (down - middle))
            return change if order else middle + change

        def whitened(*axes: int) -> Grid:
            return expectation(tuple(axes.count(axis) for axis in range(d)))

        inverse, entries = local.inverse, list(zip(pattern.rows, pattern.columns, strict=True))
        if inverse.ndim == 1:
            z = [inverse[i] * whitened(i) for i in range(d)]
            gamma = [inverse[i] * inverse[j] * whitened(i, j) for i, j in entries]
        else:
            pairs = list(itertools.product(range(d), repeat=2))
            z = [sum(inverse[k, i] * whitened(k) for k in range(d)) for i in range(d)]  # type: ignore[misc]
            gamma = [sum(inverse[k, i] * inverse[m, j] * whitened(k, m) for k, m in pairs) for i, j in entries]  # type: ignore[misc]
        trace = sum((whitened(i, i) for i in range(1, d)), whitened(0, 0))
        return Moments(whitened(), jnp.stack(z), jnp.stack(gamma), trace)

    def step(self, equation: Equation, t: Array, u: Grid) -> Grid:
        """`T_h u`. The change is extrapolated linearly to the outermost nodes, which keeps g's curvature there."""
        apply = on_nodes(lambda x, moments: self.local.step(equation, t, x, self.h, moments), u.ndim)
        inner = apply(self.nodes(self.radius - 1), self.moments(u, equation.pattern))
        return u + jnp.pad(inner - u[(slice(1, -1),) * u.ndim], 1, mode="reflect", reflect_type="odd")

    def sample(self, function: Callable[[Array], Array], offset: Array | None = None) -> Grid:
        """A function at every node, each shifted by `offset` cells."""
        shift = 0 if offset is None else times(self.axes, offset)
        return on_nodes(lambda x: function(x + shift), len(self.x0))(self.nodes(self.radius))

    def average(self, function: Callable[[Array], Array], count: int) -> Grid:
        """A function's mean around every node, weighted by the hat that reaches its neighbours, from `count` points.

        The error from a kink then varies smoothly with `h`, wherever the kink falls between the nodes.
        """
        offsets = jnp.asarray(_hat_points(len(self.x0), count), self.x0.dtype)
        centre = self.sample(function)

        @jax.checkpoint
        def change(offset: Array) -> Grid:
            return self.sample(function, offset) - centre

        summed, _ = jax.lax.scan(lambda so_far, offset: (so_far + change(offset), None), 0 * centre, offsets)
        return centre + summed / len(offsets)


def _hat_points(d: int, count: int) -> np.ndarray:
    """A rank-one lattice rule, symmetric about zero, mapped to the density `Π_i (1 - |k_i|)`."""
    strides = 2 * (count / 2 * (np.arange(d) * (np.sqrt(5) - 1) / 2 % 1)).astype(int) + 1
    centred = 2 * ((np.arange(count)[:, None] * strides + strides // 2) % count + 0.5) / count - 1
    return np.sign(centred) * (1 - np.sqrt(1 - np.abs(centred)))
