"""Small decompositions that run one at a time under `vmap`.

jaxlib 0.10 spreads a batched LAPACK call over XLA's own threads and waits for them there. With two cores, two
such calls at once wait for each other for ever.
"""

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap, sequential_vmap
from jaxtyping import Array, Float

from jaxpde._support.branches import only_if
from jaxpde._tracing import usual_rules

# Matrices that differ by no more than so many roundings count as one.
_ALIKE = 64


@jax.custom_jvp
def inverse(matrix: Float[Array, "d d"]) -> Float[Array, "d d"]:
    return sequential_vmap(lambda matrix: jnp.linalg.inv(matrix))(matrix)


@inverse.defjvp
@usual_rules()
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    result = inverse(primals[0])
    return result, -result @ tangents[0] @ result


@sequential_vmap
def _cholesky(matrix: Float[Array, "d d"]) -> Float[Array, "d d"]:
    return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)


@custom_vmap
def cholesky(matrix: Float[Array, "d d"]) -> Float[Array, "d d"]:
    return _cholesky(matrix)


@cholesky.def_vmap
def _once_if_alike(size: int, batched: list[bool], matrices: Array) -> tuple[Array, bool]:
    """Paths often share one correlation matrix, to within rounding."""
    gap, rounding = jnp.abs(matrices - matrices[0]).max(), _ALIKE * jnp.finfo(matrices.dtype).eps
    first = jnp.broadcast_to(_cholesky(matrices[0]), matrices.shape)
    differ = ~(gap <= rounding * jnp.abs(matrices[0]).max())
    return only_if(differ, lambda: jax.vmap(_cholesky)(matrices), first), True


@sequential_vmap
def eigh(matrix: Float[Array, "d d"]) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
    values, vectors = jnp.linalg.eigh(matrix)
    return values, vectors


def normalised(vectors: Float[Array, "n m"]) -> Float[Array, "n m"]:
    """Rows of length one, unless they are zero."""
    vectors = vectors / jnp.maximum(jnp.abs(vectors).max(axis=1, keepdims=True), jnp.finfo(vectors.dtype).tiny)
    return vectors / jnp.maximum(jnp.linalg.norm(vectors, axis=1, keepdims=True), 1)


def inverted(matrices: Float[Array, "m m *batch"]) -> Float[Array, "m m *batch"]:
    """Many small ones at once, by Gauss and Jordan's elimination. It does not pivot, which a chain's has no need of."""
    rows = jax.lax.broadcasted_iota(int, matrices.shape[1:], 0)

    def eliminate(k: Array, a: Array) -> Array:
        row, column = jnp.where(rows == k, 1, a[k]) / a[k, k], a[:, k]
        return jnp.where((rows == k)[:, None], row, jnp.where(rows == k, 0, a) - column[:, None] * row)

    return 1 / matrices if len(matrices) == 1 else jax.lax.fori_loop(0, len(matrices), eliminate, matrices)
