"""Bases for `Regression`, and least squares on them that stays stable when features are collinear."""

import abc
import itertools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpde._problem import Equation
from jaxpde._support import checks, point_shapes
from jaxpde._tracing import Regularity, Traced, frozen, read

# Singular values below this many roundings of the largest carry no information.
_CUTOFF = 50.0
# A cell's fit leans on the global one as if on this many more points, so that an empty cell is harmless.
_PRIOR_POINTS = 0.01


class Layout(eqx.Module):
    """A basis at one time: some functions, in one cell or separately in each of many."""

    @abc.abstractmethod
    def __call__(self, x: Float[Array, " d"]) -> Float[Array, " functions"]: ...

    @property
    def cells(self) -> int:
        return 1

    def cell(self, x: Array) -> Array:
        return jnp.zeros((), int)

    def smooth(self) -> bool:
        return self.cells == 1


class Basis(eqx.Module):
    """A family of functions to regress on."""

    @abc.abstractmethod
    def size(self, d: int, dtype: Any) -> tuple[int, int]:
        """The number of cells, and of functions in each."""

    @abc.abstractmethod
    def layout(self, t: Array, x: Float[Array, "n d"]) -> Layout:
        """The basis at time `t`, adapted to this sample of the state."""

    def read(self, x0: Float[Array, " d"]) -> "Basis":
        """The same basis, in the form that compiled stages take."""
        return self

    def seen_from(self, equation: Equation) -> "Basis":
        """That form, in the equation's variables. `layout` needs it."""
        return self


class Monomials(Layout):
    centre: Float[Array, " d"]
    scale: Float[Array, " d"]
    degree: int = eqx.field(static=True)

    @classmethod
    def around(cls, x: Array, degree: int) -> "Monomials":
        spread = jnp.std(x - x[0], axis=0)
        return cls(x[0] + jnp.mean(x - x[0], axis=0), jnp.where(spread > 0, spread, 1), degree)

    def __call__(self, x: Array) -> Array:
        factors = jnp.append(1, (x - self.centre) / self.scale)
        choices = np.array(list(itertools.combinations_with_replacement(range(len(factors)), self.degree)))
        return math.prod((factors[column] for column in choices.T), start=jnp.ones(len(choices), x.dtype))


class Polynomial(Basis):
    """All polynomials up to a degree.

    Args:
        degree: The largest total degree.

    Example:
        ```python
        jp.Regression(jp.Polynomial(3))
        ```
    """

    degree: int = eqx.field(static=True)

    def __init__(self, degree: int = 2) -> None:
        self.degree = checks.whole_number("degree", degree, least=0)

    def size(self, d: int, dtype: Any) -> tuple[int, int]:
        return 1, math.comb(d + self.degree, d)

    def layout(self, t: Array, x: Array) -> Layout:
        return Monomials.around(x, self.degree)


class Cells(Layout):
    """`cuts[k]` holds, for each cell of the first `k` coordinates, where coordinate `k` is cut."""

    affine: Monomials
    cuts: list[Array]

    @property
    def cells(self) -> int:
        return (self.cuts[0].shape[-1] + 1) ** len(self.cuts)

    def __call__(self, x: Array) -> Array:
        return self.affine(x)

    def cell(self, x: Array) -> Array:
        index = jnp.zeros((), int)
        for coordinate, cuts in zip(x, self.cuts, strict=True):
            index = index * (cuts.shape[-1] + 1) + jnp.sum(coordinate > cuts[index])
        return index


class LocalBasis(Basis):
    """Bouchard and Warin's basis: an affine function in each of `partitions ** d` boxes of equal probability.

    Args:
        partitions: How many boxes there are along each axis.

    Example:
        ```python
        jp.Regression(jp.LocalBasis(4))
        ```
    """

    partitions: int = eqx.field(static=True)

    def __init__(self, partitions: int = 3) -> None:
        self.partitions = checks.whole_number("partitions", partitions)

    def size(self, d: int, dtype: Any) -> tuple[int, int]:
        return self.partitions**d, d + 1

    def layout(self, t: Array, x: Array) -> Layout:
        (count, d), m = x.shape, self.partitions
        groups, cuts = x[None, : count - count % m**d], []
        for k in range(d):
            order = jnp.argsort(groups[:, :, k], axis=1)
            parts = jnp.take_along_axis(groups, order[:, :, None], axis=1).reshape(len(groups), m, -1, d)
            cuts.append((parts[:, :-1, -1, k] + parts[:, 1:, 0, k]) / 2)
            groups = parts.reshape(len(groups) * m, -1, d)
        return Cells(Monomials.around(x, 1), cuts)


class AtTime(Layout):
    function: Traced
    t: Float[Array, ""]
    regularity: Regularity = eqx.field(static=True)

    def __call__(self, x: Array) -> Array:
        return self.function(self.t, x)

    def smooth(self) -> bool:
        return self.regularity == Regularity.SMOOTH


class FunctionBasis(Basis):
    """The user's own function `(t, x) -> (J,)`."""

    function: Callable[..., Any]
    regularity: Regularity = eqx.field(static=True, default=Regularity.JUMPS)

    def size(self, d: int, dtype: Any) -> tuple[int, int]:
        point = jax.ShapeDtypeStruct((), dtype), jax.ShapeDtypeStruct((d,), dtype)
        shape = jax.eval_shape(lambda t, x: jnp.asarray(self.function(t, x)), *point).shape
        if len(shape) != 1 or not shape[0]:
            raise ValueError(f"`basis` must return a vector of shape (J,) at one point, but returned shape {shape}.")
        return 1, shape[0]

    def read(self, x0: Array) -> "FunctionBasis":
        function = read(self.function, *point_shapes(len(x0), x0.dtype)[:2])
        return FunctionBasis(frozen(function), function.regularities[1])

    def seen_from(self, equation: Equation) -> "FunctionBasis":
        def inner(t: Array, w: Array) -> Array:
            return self.function(t, equation.chart_at(t).outer(equation.at_rest(t, w)))

        return FunctionBasis(frozen(Traced.of(inner, equation.dtype, (), (equation.d,))), self.regularity)

    def layout(self, t: Array, x: Array) -> Layout:
        assert isinstance(self.function, Traced)
        return AtTime(self.function, t, self.regularity)


class Expansion(eqx.Module):
    """Several fitted functions on one layout."""

    layout: Layout
    coefficients: Float[Array, "cells functions outputs"]

    def __call__(self, x: Float[Array, " d"]) -> Float[Array, " outputs"]:
        return self.layout(x) @ self.coefficients[self.layout.cell(x) if self.layout.cells > 1 else 0]


class Projection(eqx.Module):
    """Least squares by normal equations, which can be summed over chunks.

    The features are first made orthonormal on a sample, by a singular value decomposition that drops
    collinear directions. The normal equations are then close to the identity, so they lose no digits.
    """

    layout: Layout
    whitening: Float[Array, "functions functions"]

    def __init__(self, layout: Layout, x: Float[Array, "n d"]) -> None:
        features = jax.vmap(layout)(x)
        sizes = jnp.abs(features).max(axis=0)
        sizes = jnp.where(sizes > 0, sizes, 1)
        _, values, axes = jnp.linalg.svd(jnp.linalg.qr(features / sizes, mode="r") / len(x) ** 0.5)
        kept = values > _CUTOFF * jnp.finfo(x.dtype).eps ** 0.9 * values[0]
        self.layout = layout
        self.whitening = axes.T / sizes[:, None] * jnp.where(kept, 1 / jnp.where(kept, values, 1), 0)

    def sums(self, x: Float[Array, "n d"], targets: list[Float[Array, "n outputs"]], used: Array) -> Array:
        """`Eᵀ [E, *targets]` over the rows that are `used`, for each cell."""
        features = self.whitening.T @ jax.vmap(self.layout)(x).T * used
        if self.layout.cells == 1:
            return jnp.concatenate([features @ block for block in (features.T, *targets)], axis=1)[None]
        products = features.T[:, :, None] * jnp.concatenate([features.T, *targets], axis=1)[:, None]
        return jax.ops.segment_sum(products, jax.vmap(self.layout.cell)(x), self.layout.cells)

    def solve(self, sums: Array, count: int) -> Expansion:
        size = len(self.whitening)
        if self.layout.cells > 1:
            sums += _PRIOR_POINTS * sums.sum(axis=0) / count
        # Dropped directions have empty rows, which the small ridge sets to zero.
        ridge = jnp.finfo(sums.dtype).eps * jnp.abs(sums[:, :, :size]).max(axis=(1, 2), keepdims=True)
        gram = sums[:, :, :size] + (ridge + jnp.finfo(sums.dtype).tiny) * jnp.eye(size, dtype=sums.dtype)
        return Expansion(self.layout, self.whitening @ jnp.linalg.solve(gram, sums[:, :, size:]))
