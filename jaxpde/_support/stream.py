"""Random numbers as a hash of the user's key and a counter.

`jax.random` would serve, but on a CPU each of its call sites takes half a second to compile, and its draws
cost several times the rest of a path's step.
"""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, UInt32

from jaxpde._tracing import stored

# Shifts and multipliers of the bijection `triple32`, which Chris Wellons's hash prospector found.
_ROUNDS = ((17, 0xED5AD4BB), (11, 0xAC4C1B51), (15, 0x31848BAB))
# Arbitrary, and distinct, so that a state of zeros is not a fixed point.
_SALTS = np.array([0x9E3779B9, 0x7F4A7C15], np.uint32)


def _mix(word: Array) -> Array:
    for shift, multiplier in _ROUNDS:
        word = (word ^ (word >> shift)) * np.uint32(multiplier)
    return word ^ (word >> 14)


class Stream(eqx.Module):
    """Like a key, it gives the same numbers each time. `child` gives independent streams."""

    state: UInt32[Array, " 2"]

    @classmethod
    def from_key(cls, key: Array | None) -> "Stream":
        """None stands for `jax.random.key(0)`."""
        stream = cls(jnp.asarray(_SALTS))
        for word in (0, 0) if key is None else jax.random.key_data(key):
            stream = stream.child(word)
        return stream

    def child(self, index: ArrayLike) -> "Stream":
        state = _mix(_mix(self.state + _SALTS + jnp.asarray(index).astype(jnp.uint32)) ^ self.state[::-1])
        # XLA would copy these hashes into each use, in a time exponential in their depth, unless they end in an
        # operation that counts as costly. So they are divided by one: only a zero is divided by two.
        return Stream(jax.lax.div(state, 1 + (state == 0).astype(jnp.uint32)))

    def bits(self, *shape: int) -> UInt32[Array, "*shape"]:
        counter = jax.lax.iota(jnp.uint32, math.prod(shape)).reshape(shape)
        return _mix(_mix(counter + self.state[0]) ^ self.state[1])

    def uniform(self, dtype: Any, *shape: int) -> Array:
        return stored((to_signed_uniform(self.bits(*shape)).astype(dtype) + 1) / 2)

    def normal(self, dtype: Any, *shape: int) -> Array:
        return stored(to_normal(self.bits(*shape)).astype(dtype))


def to_signed_uniform(bits: Array) -> Array:
    """One of 2^23 equally spaced float32 values, symmetric about zero and inside (-1, 1)."""
    return ((bits >> 9).astype(jnp.int32).astype(jnp.float32) - (2**22 - 0.5)) / 2**22


def to_normal(bits: Array) -> Array:
    return math.sqrt(2) * jax.lax.erf_inv(to_signed_uniform(bits))
