"""An identity at which XLA has to store an array.

On a CPU, XLA copies a formula into each loop that reads it, and into each broadcast of it, unless it ends in an
operation that counts as costly. A long formula is then compiled and computed many times over. Before jax 0.12 an
optimisation barrier is dropped too early to prevent that.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

_stored = Primitive("stored")


def stored(tree: Any) -> Any:
    """The same arrays of floats, worked out once; and so are their tangents and cotangents."""
    return jax.tree.map(_stored.bind, tree)


def _divided_by_one(array: Array) -> Array:
    """Only infinity is divided by two. XLA would turn a divisor that the entries share into a cheap product."""
    return jax.lax.div(array, jax.lax.select(array == jnp.inf, jnp.full_like(array, 2), jnp.ones_like(array)))


_stored.def_impl(lambda array: array)
_stored.def_abstract_eval(lambda shape: shape)
ad.deflinear2(_stored, lambda cotangent, _: [_stored.bind(cotangent)])
batching.primitive_batchers[_stored] = lambda arrays, axes: (_stored.bind(*arrays), *axes)
mlir.register_lowering(_stored, lambda _, array: [array])
mlir.register_lowering(_stored, mlir.lower_fun(_divided_by_one, multiple_results=False), platform="cpu")
