"""The user's functions as the numerics read them: one component at a time, and with no time if there is none."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpde._support import checks
from jaxpde._tracing import FIRST, Reading, entry, frozen, index_of, read

# Random points at which each component of G is tried on the others' Hessians.
_TRIALS = 16


class Others(NamedTuple):
    """The values and gradients of all the components; or G's slopes in those of the others."""

    y: Float[Array, " m"]
    z: Float[Array, "m d"]

    @classmethod
    def of(cls, jets: Any, m: int | None) -> "Others | None":
        """At each point, from jets whose axes are the components and then the points."""
        return None if m is None else cls(jets.y.T, jets.z.swapaxes(0, 1))


class View(NamedTuple):
    """What a problem does to each of its functions before it reads it."""

    components: int | None
    stationary: bool

    def read(
        self, function: Any, *shapes: Any, shape: tuple[int, ...] = (), timed: bool = True, **rest: Any
    ) -> Reading:
        """If it is `timed`, its first argument is `t`. One of another `shape` is the same for every component."""
        choice, timeless = None if shape or not self.components else FIRST, timed and self.stationary
        if not isinstance(function, Reading) and (timeless or choice is not None):
            function = _Seen(function, choice, timeless)
        return read(function, *shapes, shape=shape, **rest)


class _Seen(eqx.Module):
    function: Any
    choice: Any
    timeless: bool = eqx.field(static=True)

    def __call__(self, first: Array, *rest: Array) -> Array:
        found = self.function
        if callable(found):
            found = found(jnp.zeros_like(first) if self.timeless else first, *rest)
        found = jnp.asarray(found)
        return found if self.choice is None or found.size == 1 else entry(found, index_of(self.choice))


class Row(eqx.Module):
    """A system's G, with one component's jet apart from the `Others`. All components get its Hessian."""

    generator: Callable[..., Any]
    choice: Any

    def __call__(self, t: Array, x: Array, y: Array, z: Array, ys: Array, zs: Array, gamma: Array) -> Array:
        own, hessians = jnp.arange(len(ys)) == index_of(self.choice), jnp.broadcast_to(gamma, (len(ys), *gamma.shape))
        return self.generator(t, x, jnp.where(own, y, ys), jnp.where(own[:, None], z, zs), hessians)


def crossed_hessians(generator: Callable[..., Any], x0: Array, m: int) -> Bool[Array, "m m"]:
    """Whether component `k` of G was seen to read `gamma[j]`, for `j` other than `k`. If that is known, it raises."""
    d, rng = len(x0), np.random.default_rng(0)
    shapes = (), (d,), (m,), (m, d), (m, d, d), (m, d, d)
    draws = [rng.normal(size=(_TRIALS, *shape)).astype(x0.dtype) for shape in shapes]
    # Half of the points are positive and concave, as a utility is.
    for array, sign in zip(draws[2:5], (1, 1, -1), strict=True):
        array[::2] = sign * np.abs(array[::2])

    def tried(t: Array, shift: Array, y: Array, z: Array, gamma: Array, nudge: Array) -> Array:
        def change(own: Array) -> Array:
            def function(gamma: Array) -> Array:
                return jnp.reshape(jnp.asarray(generator(jnp.abs(t), x, y, z, gamma), x.dtype), m)

            return jnp.abs(jax.vjp(function, gamma)[1](own)[0] * nudge).sum(axis=(1, 2))

        x = x0 + shift * jnp.where(x0 == 0, 1, x0) / 4
        return jax.vmap(change)(jnp.eye(m, dtype=x0.dtype)) > 0

    found = jax.jit(lambda: frozen(jax.vmap(tried)(*map(jnp.asarray, draws))).any(axis=0) & ~np.eye(m, dtype=bool))()
    if (known := checks.concrete(found)) is not None and known.any():
        k, j = np.argwhere(known)[0]
        raise ValueError(
            f"Component {k} of `generator` reads gamma[{j}], another component's Hessian. Each may read all of `y` and "
            "`z`, but only its own `gamma[k]`. Change the unknowns so that the diffusion is diagonal in them."
        )
    return found
