"""`gradient_error` and `error_at`, against a closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, Compiles, heat
from jax.scipy.stats import norm

import jaxpde as jp
from jaxpde._methods.grid.errors import RICHARDSON, pointwise_time_error
from jaxpde._methods.sampling.sampler import _apportioned

pytestmark = pytest.mark.filterwarnings("ignore::jaxpde.MonotonicityWarning", "ignore::jaxpde.AccuracyWarning")


def exact(t, x):
    """Bachelier's call on the first coordinate, and a wave in the last."""
    left = jnp.sqrt(1 - t)
    return x[0] * norm.cdf(x[0] / left) + left * norm.pdf(x[0] / left) + jnp.exp((t - 1) / 2) * jnp.sin(x[-1])


@pytest.mark.parametrize(
    "d, method, steps, widest",
    [
        (1, jp.Grid(), None, 1e-4),
        (1, jp.Tree(), 128, 1e-3),
        (2, jp.Regression(jp.Polynomial(3), 4096), 8, 3e-2),
        (2, jp.Regression(jp.LocalBasis(3), 4096), 8, 6e-2),
    ],
)
def test_they_cover_the_miss_and_are_not_much_wider(d, method, steps, widest):
    problem = jp.Problem(heat, lambda x: jnp.maximum(x[0], 0) + jnp.sin(x[-1]), x0=np.full(d, 0.3), horizon=1)
    solution = jp.solve(problem, method, steps=steps, key=KEY)
    miss = abs(solution.gradient - jax.grad(exact, 1)(0.0, problem.x0))
    assert (miss <= solution.gradient_error).all() and solution.gradient_error.max() <= widest

    rng = np.random.default_rng(0)
    t = rng.uniform(0, 0.95, 60)
    x = 0.3 + t[:, None] ** 0.5 * rng.normal(size=(60, d))
    misses, errors = abs(jax.vmap(solution.evaluate)(t, x) - jax.vmap(exact)(t, x)), jax.vmap(solution.error_at)(t, x)
    assert np.mean(misses <= errors) >= 0.9 and np.nanmedian(errors) <= 10 * np.nanmedian(misses)
    assert np.isnan(solution.error_at(0.5, np.full(d, 100.0)))


def test_a_poor_basis_has_its_gradient_corrected_once():
    problem = jp.Problem(heat, lambda x: jnp.sin(x[0]), x0=[0.3, 0.0], horizon=1)
    solution, truth = (
        jp.solve(problem, jp.Regression(jp.Polynomial(1), 4096), steps=8, key=KEY),
        np.exp(-0.5) * np.cos(0.3),
    )
    fitted, corrected = abs(solution.derivatives(0, problem.x0)[1][0] - truth), abs(solution.gradient[0] - truth)
    assert corrected <= solution.gradient_error[0] and corrected < fitted / 2
    with Compiles() as compiles:
        assert np.array_equal(solution.gradient, solution.gradient)
    assert not compiles.names


@pytest.mark.parametrize("direction", [np.eye(100)[3], np.full(100, 0.1), np.arange(100) / np.sqrt(328350)])
def test_a_bias_is_shared_out_between_the_axes(direction):
    """`0.01 sin(direction · x)` has slopes of at most `0.01 direction`, a vector of length 0.01."""
    shared = _apportioned(0.01, -7 * direction)
    assert (shared >= 0.00999 * direction).all() and np.linalg.norm(shared) <= 0.015
    np.testing.assert_allclose(_apportioned(0.01, 0 * direction), 0.001)


@pytest.mark.parametrize("order", [1, 1.5, 2, 2.5, 3.5])
def test_the_error_in_time_covers_runs_of_any_order(order):
    runs = np.array([1.0, 2.0, 4.0]) ** order
    assert abs(RICHARDSON @ runs) <= pointwise_time_error(jnp.asarray(runs))
    assert order >= 2 or pointwise_time_error(jnp.asarray(runs)) <= 1.5 * abs(RICHARDSON @ runs)


def test_levels_that_do_not_converge_are_not_extrapolated():
    entry = jp.gallery.load("call-spread-upper")
    solution = jp.solve(entry.problem, jp.Tree(), steps=64)
    assert abs(solution.value - entry.reference) < min(0.02, solution.error)
