"""`stored` is the identity, under every transformation."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxpde._tracing import stored


def test_it_changes_no_number():
    x = jnp.array([0, -0.0, 1 / 3, -1e300, jnp.inf, -jnp.inf, jnp.nan])
    assert np.asarray(jax.jit(stored)(x)).tobytes() == np.asarray(x).tobytes()


def test_derivatives_and_batches_pass_through():
    def cube(x):
        square, _ = stored((x**2, jnp.sin(x)))
        return square * x

    x = jnp.arange(3.0)
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(cube)))(x), 3 * x**2)
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.hessian(cube)))(x), 6 * x)
