"""A set of Hessian entries, so that no d×d matrix is formed where a few entries will do."""

import dataclasses
import enum
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

# A pattern is narrow if each coordinate has cross entries with at most this share of the others.
_NARROW = 1 / 16


class Argument(enum.IntEnum):
    """The places of G's arguments."""

    T = 0
    X = 1
    Y = 2
    Z = 3
    GAMMA = 4


class Jet(NamedTuple):
    """A function's value, gradient and Hessian entries at a point; or G's derivatives in those three."""

    y: Float[Array, ""]
    z: Float[Array, " d"]
    gamma: Float[Array, " entries"]

    def dot(self, other: "Jet") -> Float[Array, ""]:
        return self.y * other.y + jnp.sum(self.z * other.z) + jnp.sum(self.gamma * other.gamma)


@dataclasses.dataclass(frozen=True)
class Pattern:
    """The whole diagonal, followed by the pairs `i < j` in `cross`.

    One that `Equation.pattern_at` made for some points may ask for forms `a·γ b` after those, with `pairs`.
    """

    d: int
    cross: tuple[tuple[int, int], ...] = ()
    pairs: Float[Array, "n forms 2 d"] | None = dataclasses.field(default=None, compare=False)

    @classmethod
    def full(cls, d: int) -> "Pattern":
        return cls(d, tuple((i, j) for i in range(d) for j in range(i + 1, d)))

    @classmethod
    def packing(cls, read: np.ndarray, dtype: Any) -> tuple["Pattern", jax.ShapeDtypeStruct, Callable[..., Any]]:
        """The pattern of a function that reads these entries, for `reading.read`."""
        pattern = cls(len(read), tuple((int(i), int(j)) for i, j in np.argwhere(np.triu(read | read.T, 1))))
        return pattern, jax.ShapeDtypeStruct((pattern.size,), dtype), pattern.fetch

    def fetch(self, entries: Float[Array, " entries"], index: np.ndarray) -> Array:
        """`matrix.flat[index]`."""
        position = np.maximum(self.position.ravel()[index], 0)
        flat = position.ravel()
        if flat.size and (np.diff(flat) == 1).all():  # A slice is far cheaper than a gather.
            return entries[int(flat[0]) : int(flat[-1]) + 1].reshape(position.shape)
        return entries[position]

    @property
    def size(self) -> int:
        return self.d + len(self.cross)

    @cached_property
    def rows(self) -> np.ndarray:
        return np.array([*range(self.d), *(i for i, _ in self.cross)])

    @cached_property
    def columns(self) -> np.ndarray:
        return np.array([*range(self.d), *(j for _, j in self.cross)])

    @cached_property
    def position(self) -> np.ndarray:
        """Where entry `(i, j)` is kept, or -1."""
        position = np.full((self.d, self.d), -1)
        position[self.rows, self.columns] = position[self.columns, self.rows] = np.arange(self.size)
        return position

    @property
    def forms(self) -> int:
        return 0 if self.pairs is None else self.pairs.shape[1]

    @cached_property
    def narrow(self) -> bool:
        return bool(self.cross) and np.bincount(np.ravel(self.cross)).max() <= _NARROW * self.d

    def with_forms(self, entries: Float[Array, "n entries"], form: Callable[[Array, Array], Array]) -> Array:
        """Appends `form(a, b)`, which takes arrays of shape `(forms, n, d)` and sums over the last axis."""
        return entries if self.pairs is None else jnp.hstack([entries, form(*self.pairs.transpose(2, 1, 0, 3)).T])

    def apply(self, slope: Float[Array, "entries *n"], vector: Float[Array, "d *n"]) -> Float[Array, "d *n"]:
        """`G_γ · vector`, with no matrix, for a narrow pattern. `slope` is as in `coefficient`."""
        crossed = (self.position >= self.d).astype(int)
        others = np.argsort(-crossed, axis=1)[:, : crossed.sum(axis=1).max()].T
        places = self.position[np.arange(self.d), others]
        padded, places = jnp.concatenate([slope, 0 * slope[:1]]), np.where(places >= self.d, places, self.size)
        return slope[: self.d] * vector + sum(padded[p] * vector[j] for p, j in zip(places, others, strict=True)) / 2

    def take(self, matrix: Float[Array, "d d"]) -> Float[Array, " entries"]:
        return matrix[self.rows, self.columns]

    def select(self, entries: Float[Array, " entries"], fewer: "Pattern") -> Array:
        """Those of these entries that are in `fewer`."""
        return entries if fewer == self else entries[self.position[fewer.rows, fewer.columns]]

    def outer(self, a: Float[Array, "*batch d"], b: Float[Array, "*batch d"]) -> Float[Array, "*batch entries"]:
        """The entries of `a bᵀ`."""
        return a[..., self.rows] * b[..., self.columns] if self.cross else a * b

    def matrix(self, entries: Float[Array, " entries"]) -> Float[Array, "d d"]:
        """The symmetric matrix with these entries and zeros elsewhere."""
        return jnp.where(self.position >= 0, entries[self.position], 0)

    def coefficient(self, slope: Float[Array, " entries"]) -> Float[Array, "d d"]:
        """`G_γ` from G's derivatives in the entries: each cross entry stands for two of the matrix."""
        return self.matrix(jnp.where(self.rows == self.columns, slope, slope / 2))

    def flat(self, dtype: Any) -> tuple[Float[Array, " d"], Float[Array, " entries"]]:
        """The gradient and Hessian of a constant."""
        return jnp.zeros(self.d, dtype), jnp.zeros(self.size, dtype)

    def jet(self, function: Callable[[Array], Array], x: Float[Array, " d"]) -> Jet:
        """A function's jet by autodiff."""
        (y, z), tangent = jax.linearize(jax.value_and_grad(function), x)
        axes = jnp.eye(self.d, dtype=x.dtype)
        if self.cross:
            return Jet(y, z, self.take(jax.vmap(tangent)(axes)[1]))
        # A loop never stores a d×d matrix, and stops XLA from evaluating the function again for each axis.
        return Jet(y, z, jax.lax.map(lambda i: tangent(axes[i])[1][i], jnp.arange(self.d)))
